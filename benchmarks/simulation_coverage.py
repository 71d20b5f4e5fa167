"""Does `simulation_probability` keep its word, and what does it save? Five CPU-minutes a seed.

python benchmarks/simulation_coverage.py [--seeds 12] [--only WORD] [--workers 2]

`--only long` runs the dearer models, `--only time` measures the library's own time, and
`--only pyREVS` the peer.
"""

import argparse
import contextlib
import functools
import random
import time
import warnings
from array import array

import numpy as np
from arena import Contender, race, row, table
from loky import get_reusable_executor
from whole_runs import LONG, QUICK, counters

import fkcore as fk

HOURS = 40


def of_streams(rng):
    door, desk = rng.spawn(2)
    return lambda: door.exponential(0.5), lambda: desk.exponential(0.25)


def of_random(rng):
    return lambda: random.expovariate(2), lambda: random.expovariate(1.5)


def attempt(problem, seed):
    with warnings.catch_warnings(action="ignore", category=fk.EstimateWarning):
        start = time.perf_counter()
        p = fk.simulation_probability(
            problem.simulate, problem.threshold, reseed=problem.reseed, rng=seed
        )
    seconds, (low, high) = time.perf_counter() - start, p.interval()
    return p.value / problem.exact, low <= problem.exact <= high, bool(p.notes), p.cost, seconds


def own_time():
    """Against the very same runs, made again from lists of their times, beside plain draws."""
    table("draws", "a run, ms", "our time, as a share of the simulator's")
    for name, (laws, servers) in {
        "spawned streams": (of_streams, 1),
        "`random`": (of_random, 3),
    }.items():
        runs = []

        def simulate(rng, report, laws=laws, servers=servers):
            counters(*laws(rng), report, servers, HOURS)

        def recorded(rng, report, laws=laws, servers=servers, runs=runs):
            (gap, service), times, scores = laws(rng), array("d"), array("d")
            runs.append((times, scores))
            counters(
                lambda: times.append(x := gap()) or x,
                lambda: times.append(x := service()) or x,
                lambda score: scores.append(score) or report(score),
                servers,
                HOURS,
            )

        def alone(laws=laws, servers=servers, runs=runs):
            start, draw = time.process_time(), laws(np.random.default_rng(1))[0]
            for times, scores in runs:
                following, left = (draw() and x for x in times).__next__, iter(scores[1:])
                with contextlib.suppress(RuntimeError):  # when the reports run out
                    counters(following, following, lambda _, left=left: next(left), servers, HOURS)
            return (time.process_time() - start) / len(runs)

        fk.simulation_probability(recorded, 18, rng=1)
        before, start = alone(), time.process_time()
        cost = fk.simulation_probability(simulate, 18, rng=1).cost
        ours, plain = (time.process_time() - start) / cost, np.sqrt(before * alone())
        row(name, 1000 * plain, f"{ours / plain - 1:.0%}")


def study(problems, seeds):
    pool = get_reusable_executor(arguments.workers, env={"OPENBLAS_NUM_THREADS": "1"})
    columns = "true error", "covered", "warned", "runs", "most runs", "plain runs", "seconds"
    table(f"model, {seeds} seeds", "p", *columns)
    coverages = []
    for index, (name, problem) in enumerate(problems.items()):
        runs = pool.map(functools.partial(attempt, problem), 1000 * (index + 1) + np.arange(seeds))
        ratios, covered, warned, costs, seconds = np.array(list(runs), float).T
        coverages.append(covered.mean())
        row(
            name,
            f"{problem.exact:.0e}",
            f"{np.sqrt(np.mean((ratios - 1) ** 2)):.1%}",
            f"{covered.mean():.0%}",
            f"{warned.mean():.0%}",
            f"{np.median(costs):,.0f}",
            f"{costs.max():,.0f}",
            f"{100 / problem.exact:.0e}",
            round(np.median(seconds)),
        )
    row("all", "", "", f"{np.mean(coverages):.1%}", *[""] * 5)


def against_pyrevs(rounds):
    """Both split the diffusion. Each is judged by the errors that it made."""
    request, exact = {"work": "well"}, QUICK["diffusion"].exact
    sides = race([(Contender(name), request) for name in ("fkcore", "pyrevs")], rounds)
    table(f"diffusion, {rounds} runs", "true error", "seconds", "seconds for 10%")
    for name, side in zip(("`simulation_probability`", "pyREVS"), sides, strict=True):
        error, seconds = np.sqrt(np.mean((side.answers / exact - 1) ** 2)), side.seconds.mean()
        row(name, f"{error:.0%}", seconds, round(seconds * (error / 0.1) ** 2))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=12)
    parser.add_argument("--only", default="")
    parser.add_argument("--workers", type=int, default=2)
    arguments = parser.parse_args()
    if arguments.only == "pyREVS":
        against_pyrevs(arguments.seeds)
    elif arguments.only == "long":
        study(LONG, arguments.seeds)
    elif arguments.only == "time":
        own_time()
    else:
        study({name: QUICK[name] for name in QUICK if arguments.only in name}, arguments.seeds)
