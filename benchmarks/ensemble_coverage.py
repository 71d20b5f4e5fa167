"""Do the weighted ensembles keep their word? About three CPU-minutes a seed.

python benchmarks/ensemble_coverage.py [--seeds 4] [--only WORD] [--workers 2]
"""

import argparse
import functools
import itertools
import time
import warnings

import numpy as np
from loky import get_reusable_executor
from processes import CHAINS, PROCESSES

import fkcore as fk

CALLS = "tail_probability", "tail_probability", "mean_hitting_time", "stationary_probability"


def questions(name):
    """The arguments, the options and the exact answer of each call, or None."""
    if name in CHAINS:
        chain, threshold, *answers = CHAINS[name]
        given = chain, lambda t, x: x, threshold
        return [None, None, *(answer and (given, {}, answer) for answer in answers)]
    problem = PROCESSES[name]
    options = [{"horizon": problem.horizon, "when": when} for when in ("ever", "end")] + [{}, {}]
    found = [
        (problem[:3], own, problem.exact(call, **own))
        for call, own in zip(CALLS[: 4 - problem.absorbs], options, strict=False)
    ]
    return found + [None] * problem.absorbs


def attempt(call, question, seed):
    (given, options, exact), start = question, time.process_time()
    with warnings.catch_warnings(action="ignore", category=fk.EstimateWarning):
        result = getattr(fk, call)(*given, **options, rng=seed)
    low, high = result.interval()
    return (
        result.value / exact,
        low <= exact <= high,
        bool(result.notes),
        time.process_time() - start,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=4)
    parser.add_argument("--only", default="")
    parser.add_argument("--workers", type=int, default=2)
    arguments = parser.parse_args()
    pool, everything = (
        get_reusable_executor(arguments.workers, env={"OPENBLAS_NUM_THREADS": "1"}),
        [],
    )
    print("| model | by the horizon | at the horizon | mean time | long run |\n" + "|---" * 5 + "|")
    for row, name in enumerate(name for name in PROCESSES | CHAINS if arguments.only in name):
        cells = []
        for call, question in zip(CALLS, questions(name), strict=True):
            if not question:
                cells.append("")
                continue
            seeds = range(100 * row, 100 * row + arguments.seeds)
            runs = list(pool.map(functools.partial(attempt, call, question), seeds))
            ratios, _, warned, seconds = np.array(runs, float).T
            everything.append(runs)
            error = np.sqrt(np.mean((ratios - 1) ** 2))
            cells.append(f"{question[2]:.1e}, {error:.1%}, {seconds.mean():.0f} s")
            cells[-1] += f", {warned.mean():.0%} warned" * bool(warned.any())
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
    _, covered, warned, _ = np.array(list(itertools.chain(*everything)), float).T
    print(f"\nOf {len(covered)} runs, {covered.mean():.1%} covered and {warned.mean():.1%} warned.")
