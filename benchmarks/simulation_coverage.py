"""Does `simulation_probability` keep its word, and what does it save? Two CPU-minutes a seed.

python benchmarks/simulation_coverage.py [--seeds 12] [--only WORD] [--workers 2]

`--only long` runs three SimPy models once each, in 20 CPU-minutes, and `--only pyREVS` the peer.
"""

import argparse
import functools
import inspect
import time
import warnings

import numpy as np
from arena import Contender, race, row, table
from loky import get_reusable_executor
from whole_runs import LONG, QUICK

import fkcore as fk


def attempt(problem, seed):
    inside = 0.0

    @functools.wraps(problem.simulate)
    def timed(*arguments):
        nonlocal inside
        start = time.perf_counter()
        try:
            return problem.simulate(*arguments)
        finally:
            inside += time.perf_counter() - start

    timed.__signature__, start = inspect.signature(problem.simulate), time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=fk.EstimateWarning):
        p = fk.simulation_probability(timed, problem.threshold, reseed=problem.reseed, rng=seed)
    seconds, (low, high) = time.perf_counter() - start, p.interval()
    covered = low <= problem.exact <= high
    return p.value / problem.exact, covered, bool(p.notes), p.cost, seconds, inside


def study(problems, seeds):
    pool = get_reusable_executor(arguments.workers, env={"OPENBLAS_NUM_THREADS": "1"})
    columns = "true error", "covered", "warned", "runs", "plain runs", "microseconds a run"
    table(f"model, {seeds} seeds", "p", *columns, "of them outside `simulate`")
    coverages = []
    for index, (name, problem) in enumerate(problems.items()):
        runs = pool.map(functools.partial(attempt, problem), 1000 * (index + 1) + np.arange(seeds))
        ratios, covered, warned, costs, seconds, inside = np.array(list(runs), float).T
        coverages.append(covered.mean())
        row(
            name,
            f"{problem.exact:.0e}",
            f"{np.sqrt(np.mean((ratios - 1) ** 2)):.1%}",
            f"{covered.mean():.0%}",
            f"{warned.mean():.0%}",
            f"{np.median(costs):,.0f}",
            f"{100 / problem.exact:.0e}",
            round(1e6 * seconds.sum() / costs.sum()),
            round(1e6 * (seconds - inside).sum() / costs.sum()),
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
        study(LONG, 1)
    else:
        study({name: QUICK[name] for name in QUICK if arguments.only in name}, arguments.seeds)
