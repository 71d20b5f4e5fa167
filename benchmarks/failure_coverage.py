"""Does `failure_probability` keep its word? Prints Markdown tables, in about half a CPU-hour.

    python benchmarks/failure_coverage.py [--seeds 40] [--only WORD] [--workers 2]

The held-out problems played no part in choosing the method's constants.
"""

import argparse
import functools
import warnings

import numpy as np
from limit_states import HELD_OUT, OWN, PUBLIC, TRAPS
from loky import get_reusable_executor

import fkcore as fk

MANY = ["4 redundant pairs", "fatigue, 13 inputs", "levee over 30 years", "3 out of 8"]


def attempt(problem, options, seed):
    with warnings.catch_warnings(action="ignore", category=fk.EstimateWarning):
        p = fk.failure_probability(problem.limit_state, inputs=problem.inputs, rng=seed, **options)
    low, high = p.interval(0.95)
    doubted = any("error bar holds" not in note for note in p.notes)
    distance = 0 if doubted else abs(p.value - problem.exact) / p.std_error
    return p.value / problem.exact, low <= problem.exact <= high, doubted, distance, p.cost


def study(title, problems, seeds, **options):
    chosen = {name: p for name, p in problems.items() if arguments.only in f"{title} {name}"}
    if not chosen:
        return
    print(
        f"\n| {title}, {seeds} seeds | p | true error | covered | doubted "
        "| worst undoubted, in standard errors | evaluations |\n" + "|---" * 7 + "|"
    )
    pool = get_reusable_executor(arguments.workers, env={"OPENBLAS_NUM_THREADS": "1"})
    coverages = []
    for name, problem in chosen.items():
        runs = pool.map(functools.partial(attempt, problem, options), range(1000, 1000 + seeds))
        ratios, covered, doubted, distances, costs = np.array(list(runs), dtype=float).T
        coverages.append(covered.mean())
        print(
            f"| {name} | {problem.exact:.0e} | {np.sqrt(np.mean((ratios - 1) ** 2)):.1%} "
            f"| {covered.mean():.0%} | {doubted.mean():.0%} | {distances.max():.1f} "
            f"| {np.median(costs):,.0f} |",
            flush=True,
        )
    print(f"| all | | | {np.mean(coverages):.1%} | | | |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=40, help="cheap problems get more")
    parser.add_argument("--only", default="", help="run the tables or problems named with this")
    parser.add_argument("--workers", type=int, default=2)
    arguments = parser.parse_args()
    seeds = arguments.seeds
    study("public, at max_cost=2000", PUBLIC | TRAPS, 5 * seeds, max_cost=2000, relative_error=1e-3)
    study("held out", HELD_OUT, 2 * seeds)
    study("held out, at max_cost=2000", HELD_OUT, 2 * seeds, max_cost=2000)
    study("hard", OWN, seeds)
    study("many modes, at max_cost=2000", {name: OWN[name] for name in MANY}, seeds, max_cost=2000)
