"""Does `tail_probability` keep its word? Prints Markdown tables, in about 8 CPU-minutes.

    python benchmarks/tail_coverage.py [--seeds 200] [--first-seed 1000] [--only WORD]

The held-out problems played no part in choosing the method's constants.
"""

import argparse
import warnings

import numpy as np
import tail_problems as make
from scipy import stats
from tail_problems import Problem

import fkcore as fk

# name: (problem, options)
TUNING = {
    "Gaussian walk": (make.gaussian(10, 1.05e-6), {"relative_error": 0.03}),
    "the same, `qmc=False`": (make.gaussian(10, 1.05e-6), {"relative_error": 0.05, "qmc": False}),
    "one Gaussian step": (make.gaussian(1, 1e-3), {"relative_error": 0.05}),
    "sum of exponentials": (make.exponentials(12, 28), {"relative_error": 0.1}),
    "all coins heads": (make.coins(30, 0.3, 30), {"relative_error": 0.03}),
    "AR(1), random start": (make.mean_reverting(15, 0.9, 4.5), {"relative_error": 0.1}),
    "running maximum of an AR(1)": (make.running_maximum(20, 0.9, 9), {"relative_error": 0.1}),
}
HELD_OUT = {
    "Poisson arrivals": (make.arrivals(10, 45), {"relative_error": 0.1}),
    "price crash": (make.crash(12, 40), {"relative_error": 0.05}),
    "queue": (make.queue(25, 17), {"relative_error": 0.03}),
    "error bursts, hidden regime": (make.bursts(20, 16), {"relative_error": 0.05}),
    "sum of uniforms": (make.uniforms(12, 1.5), {"relative_error": 0.01}),
    "branching outbreak": (make.outbreak(8, 15), {"relative_error": 0.05}),
    "the lower of two walks": (make.both(8, 7), {"relative_error": 0.05}),
}
# These get a tenth of the seeds.
COSTLY = {
    "Gaussian walk, long": (make.gaussian(200, 1e-30), {"relative_error": 0.05}),
    "position, hidden velocity": (make.linear([[1, 1], [0, 1]], 12, 1e-4), {"relative_error": 0.1}),
    "distance in three dimensions": (make.distance(15, 3, 1e-8), {"relative_error": 0.05}),
}
# These get a fifth of the seeds, and a small budget.
UNSUITED = {
    "Cauchy steps": make.cauchy(10, 1e3),
    "Cauchy steps, far": make.cauchy(10, 1e7),
    "Pareto(2.5) steps": make.heavy_sum(stats.pareto(2.5), 10, 100),
    "Pareto(6) steps": make.heavy_sum(stats.pareto(6), 10, 40),
    "five Gaussian steps": make.gaussian(5, 1e-30),
}
SMALL_BUDGET = {"relative_error": 0.2, "max_cost": 2_000_000}


def attempts(problem: Problem, options: dict, seeds: range) -> dict[str, np.ndarray]:
    """One entry a seed. A run that raises neither covers nor has a value."""
    rows = []
    for seed in seeds:
        try:
            p = fk.tail_probability(*problem[:3], horizon=problem.horizon, rng=seed, **options)
        except RuntimeError as error:
            rows.append((np.nan, np.nan, np.nan, False, "subset_simulation" in str(error)))
            continue
        low, high = p.interval(0.95)
        said = any("did not converge" in note and "subset_simulation" in note for note in p.notes)
        rows.append((p.value, p.relative_error, p.cost, low <= problem.exact <= high, said))
    return dict(zip(("value", "error", "cost", "covered", "said"), np.array(rows).T, strict=True))


def coverage(title: str, problems: dict, seeds: range) -> None:
    print(
        f"\n| {title}, {len(seeds)} seeds | n | p | error asked | covered | true error / asked "
        "| stated error within 1.3 | warned | mean / p | moves |\n" + "|---" * 10 + "|"
    )
    covered = []
    for name, (problem, options) in problems.items():
        runs, asked = attempts(problem, options, seeds), options["relative_error"]
        ratios = runs["value"] / problem.exact
        covered.append(runs["covered"].mean())
        print(
            f"| {name} | {problem.horizon} | {problem.exact:.0e} | {asked:.0%} | {covered[-1]:.1%} "
            f"| {np.sqrt(np.mean((ratios - 1) ** 2)) / asked:.2f} "
            f"| {np.mean(runs['error'] <= 1.3 * asked):.1%} | {runs['said'].mean():.1%} "
            f"| {ratios.mean():.3f} ± {stats.sem(ratios):.3f} | {np.median(runs['cost']):.1e} |",
            flush=True,
        )
    print(f"| all | | | | {np.mean(covered):.1%} | | | | | |")


def honesty(problems: dict, seeds: range) -> None:
    print(f"\n| unsuited, {len(seeds)} seeds | n | p | covered | did not converge | either |")
    print("|---" * 6 + "|")
    for name, problem in problems.items():
        runs = attempts(problem, SMALL_BUDGET, seeds)
        shares = runs["covered"], runs["said"], np.maximum(runs["covered"], runs["said"])
        cells = " | ".join(f"{share.mean():.0%}" for share in shares)
        print(f"| {name} | {problem.horizon} | {problem.exact:.0e} | {cells} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--only", default="", help="run the problems whose name holds this")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", fk.EstimateWarning)  # they are read from the notes

    def chosen(problems: dict) -> dict:
        return {name: entry for name, entry in problems.items() if arguments.only in name}

    def seeds(divisor: int) -> range:
        return range(
            arguments.first_seed, arguments.first_seed + max(arguments.seeds // divisor, 2)
        )

    groups = ("tuning", TUNING, 1), ("held out", HELD_OUT, 1), ("costly", COSTLY, 10)
    for title, group, divisor in groups:
        if chosen(group):
            coverage(title, chosen(group), seeds(divisor))
    if chosen(UNSUITED):
        honesty(chosen(UNSUITED), seeds(5))
