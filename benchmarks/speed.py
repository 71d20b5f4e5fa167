"""fkcore against `particles` and JAX, side by side on one thread."""

import argparse
from typing import Any

import numpy as np
from arena import Contender, race, ratio, require_agreement, row, table
from scipy.special import ndtr

LONG_WALK = {"work": "walk", "particles": 20_000, "horizon": 100, "alpha": 0.15}
SYSTEMATIC = {"resampling": "systematic"}
# Name, request, steps, rounds.
WORK: list[tuple[str, dict[str, Any], int, int]] = [
    ("walk, N = 2e4", {"work": "walk", "particles": 20_000}, 10, 61),
    ("walk, N = 2e4, 100 steps", LONG_WALK, 100, 21),
    ("walk, N = 2e5", {"work": "walk", "particles": 200_000}, 10, 21),
    ("walk, N = 2,000 x 200", {"work": "walk", "particles": 2000, "replicates": 200}, 10, 11),
    ("walk, N = 100 x 2,000", {"work": "walk", "particles": 100, "replicates": 2000}, 10, 7),
    ("filter, N = 100", {"work": "volatility", "particles": 100}, 1000, 21),
    ("filter, N = 1e4", {"work": "volatility", "particles": 10_000}, 1000, 9),
    ("walk, systematic, N = 2e4", {"work": "walk", "particles": 20_000} | SYSTEMATIC, 10, 61),
    ("walk, systematic, N = 2e4, 100 steps", LONG_WALK | SYSTEMATIC, 100, 21),
    ("fibre, N = 2e4", {"work": "fibre", "particles": 20_000}, 15, 21),
]


def steps(ours: Contender, avx2: bool) -> None:
    """The cost of a particle-step."""
    peers = [Contender("particles", avx2), Contender("jax", avx2)]
    table("work", "fkcore, ns", "`particles`, ns", "JAX, ns", "against `particles`", "against JAX")
    for name, request, horizon, rounds in WORK:
        request = {"resampling": "multinomial"} | request
        mine, *theirs = race([(who, request) for who in (ours, *peers)], rounds)
        for peer in theirs:
            require_agreement(mine.answers, peer.answers, name)
        moves = request["particles"] * request.get("replicates", 1) * horizon
        costs = [np.median(side.seconds) / moves * 1e9 for side in (mine, *theirs)]
        row(name, *costs, *(ratio(peer, mine) for peer in theirs))
    floor = race([(ours, {"work": "floor", "particles": 20_000})], 21)[0].answers
    row("floor, N = 2e4", np.median(floor) * 1e9, "", "", "", "")


def precision(ours: Contender, avx2: bool) -> None:
    """Seconds to a 1% and a 0.1% standard error on P(Z_10 >= 15), from the errors actually made."""
    peer, exact = Contender("particles", avx2), ndtr(-15 / np.sqrt(10))
    walk = {"work": "walk", "alpha": 1.1, "particles": 20_000, "replicates": 20}
    entries = {
        "`particles`, alpha = 1.1": (peer, walk | {"resampling": "multinomial"}),
        "`particles`, its SQMC": (peer, walk | {"qmc": True}),
        "fkcore, alpha = 1.1": (ours, walk),
        "fkcore, `qmc=True`": (ours, walk | {"qmc": True}),
    }
    errors = 0.01, 0.001
    tails = [(ours, {"work": "tail", "relative_error": error}) for error in errors]
    timings = race([*entries.values(), *tails], 30)
    for error, tail in zip(errors, timings[len(entries) :], strict=True):
        results = {}
        for name, side in zip(entries, timings, strict=False):
            runs = np.mean((side.answers / exact - 1) ** 2) / error**2
            results[name] = runs * np.median(side.seconds) / 20, runs * 20_000 * 10
        # A call is not credited with an error below the one asked for, but pays for one above.
        values, costs = tail.answers.reshape(-1, 2).T
        calls = max(np.mean((values / exact - 1) ** 2) / error**2, 1.0)
        results["`tail_probability`, pilots included"] = (
            calls * np.median(tail.seconds),
            calls * np.median(costs),
        )
        table(
            f"to an error of {error:.1%}",
            "seconds",
            "simulator calls",
            "times sooner",
            "than its SQMC",
        )
        plain, sqmc, *_ = (seconds for seconds, _ in results.values())
        for name, (seconds, moves) in results.items():
            row(name, seconds, moves, plain / seconds, sqmc / seconds)


def main() -> None:
    parts = {"steps": steps, "precision": precision}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=list(parts), help="one table instead of both")
    parser.add_argument("--avx2", action="store_true", help="hold every side to AVX2")
    arguments = parser.parse_args()
    ours = Contender("fkcore", arguments.avx2)
    for name in [arguments.only] if arguments.only else parts:
        parts[name](ours, arguments.avx2)


if __name__ == "__main__":
    main()
