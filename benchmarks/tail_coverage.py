"""Does `tail_probability` keep its word? Prints Markdown tables, in about a CPU-hour.

    python benchmarks/tail_coverage.py [--seeds 40] [--first-seed 1000] [--only WORD] [--workers 2]

The held-out problems played no part in choosing the method's constants.
"""

import argparse
import functools
import warnings
from collections import Counter
from typing import NamedTuple

import numpy as np
import tail_problems as make
from loky import get_reusable_executor
from scipy import stats
from tail_applications import APPLICATIONS, UNSUITED
from tail_harder import HARDER
from tail_held_out import HELD_OUT
from tail_problems import Problem
from tail_simulators import HARD, SMOOTH, TRAPS

import fkcore as fk

# name: (problem, relative error asked for)
SHORT = {
    "Gaussian walk": (make.gaussian(10, 1.05e-6), 0.03),
    "one Gaussian step": (make.gaussian(1, 1e-3), 0.05),
    "sum of exponentials": (make.exponentials(12, 28), 0.1),
    "all coins heads": (make.coins(30, 0.3, 30), 0.03),
    "AR(1), random start": (make.mean_reverting(15, 0.9, 4.5), 0.1),
    "running maximum of an AR(1)": (make.running_maximum(20, 0.9, 9), 0.1),
    "Poisson arrivals": (make.arrivals(10, 45), 0.1),
    "price crash": (make.crash(12, 40), 0.05),
    "queue": (make.queue(25, 17), 0.03),
    "error bursts, hidden regime": (make.bursts(20, 16), 0.05),
    "sum of uniforms": (make.uniforms(12, 1.5), 0.01),
    "branching outbreak": (make.outbreak(8, 15), 0.05),
    "the lower of two walks": (make.both(8, 7), 0.05),
    "Gaussian walk, long": (make.gaussian(200, 1e-30), 0.05),
    "position, hidden velocity": (make.linear([[1, 1], [0, 1]], 12, 1e-4), 0.1),
    "distance in three dimensions": (make.distance(15, 3, 1e-8), 0.05),
    "Cauchy steps": (make.cauchy(10, 1e7), 0.05),
    "Pareto(6) steps": (make.heavy_sum(stats.pareto(6), 10, 40), 0.05),
}
QUANTILES = {
    "Gaussian walk, at 0.95": make.gaussian(10, 0.95),
    "Gaussian walk, at 0.05": make.gaussian(10, 0.05),
    "Gaussian walk, at 1e-12": make.gaussian(25, 1e-12),
} | {
    name: SHORT[name][0]
    for name in (
        "sum of exponentials",
        "running maximum of an AR(1)",
        "price crash",
        "the lower of two walks",
        "Pareto(6) steps",
    )
}


class Run(NamedTuple):
    """One that raises has no value, covers nothing, and counts as warned."""

    ratio: float = np.nan
    error: float = np.nan
    paths: float = np.nan
    covered: bool = False
    warned: bool = True
    method: str = "none"


def attempt(problem: Problem, options: dict, seed: int) -> Run:
    """With ``inverse`` among the options, the threshold is sought from its probability."""
    options = options | {"horizon": problem.horizon, "when": problem.when, "rng": seed}
    call, given, exact = fk.tail_probability, problem.threshold, problem.exact
    if options.pop("inverse"):
        call, given, exact = fk.tail_quantile, exact, given
    with warnings.catch_warnings(action="ignore", category=fk.EstimateWarning):
        try:
            p = call(problem.chain, problem.score, given, **options)
        except RuntimeError:
            return Run()
    low, high = p.interval(0.95)
    method = getattr(p, "method", "").partition(" ")[0].strip(",.").lower()
    paths, covered = p.cost / problem.horizon, low <= exact <= high
    return Run(p.value / exact, p.relative_error, paths, covered, bool(p.notes), method)


def study(
    title: str, problems: dict, seeds: range, most_paths: int | None = None, inverse: bool = False
) -> None:
    """``problems`` maps a name to a problem, or to a function that makes one, and the error."""
    chosen = {
        name: entry for name, entry in problems.items() if arguments.only in f"{title} {name}"
    }
    if not chosen:
        return
    print(
        f"\n| {title}, {len(seeds)} seeds | n | p | asked | true error | covered | warned "
        "| worst unwarned, in standard errors | paths | most paths | method |\n" + "|---" * 11 + "|"
    )
    pool = get_reusable_executor(arguments.workers, env={"OPENBLAS_NUM_THREADS": "1"})
    coverages = []
    for name, (given, asked) in chosen.items():
        problem = given() if callable(given) else given
        options = {"relative_error": asked, "inverse": inverse}
        if most_paths:
            options["max_cost"] = most_paths * problem.horizon
        runs = pool.map(functools.partial(attempt, problem, options), seeds)
        ratios, errors, paths, covered, warned, methods = map(np.array, zip(*runs, strict=True))
        worst = np.abs((ratios - 1) / (ratios * errors))[~warned].max(initial=0)
        coverages.append(covered.mean())
        print(
            f"| {name} | {problem.horizon} | {problem.exact:.0e} | {asked:.0%} "
            f"| {np.sqrt(np.nanmean((ratios - 1) ** 2)):.1%} | {covered.mean():.0%} "
            f"| {warned.mean():.0%} | {worst:.1f} | {np.nanmedian(paths):,.0f} "
            f"| {np.nanmax(paths):,.0f} | {Counter(methods).most_common(1)[0][0]} |",
            flush=True,
        )
    print(f"| all | | | | | {np.mean(coverages):.1%} | | | | | |")


def asking(error: float, problems: dict) -> dict:
    return {name: (problem, error) for name, problem in problems.items()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=40, help="cheap problems get more")
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--only", default="", help="run the tables or problems named with this")
    parser.add_argument("--workers", type=int, default=2)
    arguments = parser.parse_args()
    few, many = (
        range(arguments.first_seed, arguments.first_seed + k * arguments.seeds) for k in (1, 3)
    )
    study("held out", asking(0.05, HELD_OUT), few)
    study("smooth", asking(0.02, SMOOTH), many)
    study("smooth, within 2,000 paths", asking(0.1, SMOOTH), many, most_paths=2000)
    study("hard", asking(0.05, HARD), few)
    study("traps", asking(0.05, TRAPS), few[::2])
    study("short", SHORT, many)
    study("applications", asking(0.05, APPLICATIONS), few[::2])
    study("harder", asking(0.05, HARDER), few[::4])
    study("quantiles", asking(0.05, QUANTILES), few, inverse=True)
    study("unsuited, within 100,000 paths", asking(0.05, UNSUITED), few[::4], most_paths=100_000)
