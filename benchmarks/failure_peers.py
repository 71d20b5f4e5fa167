"""failure_probability against OpenTURNS' NAIS and cross-entropy, at 2,000 evaluations.

    python benchmarks/failure_peers.py [--runs 100]

The figure is the mean squared relative error times the mean evaluations, pilots included. A peer
has no budget of its own, so it gets the points a level that bring its cost nearest to 2,000. It
has finished a problem if nine runs in ten end within 20,000 evaluations. The exit status is 1
unless we are 2.5 times below NAIS and below cross-entropy (geometric means over the problems that
the peer finishes), and no worse than subset_simulation on RP54 and RP63.
"""

import argparse
import json
import os
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
from limit_states import PUBLIC, TRAPS

REQUIREMENTS = ["openturns==1.28", "numpy", "scipy"]
BUDGET, GIVING_UP = 2000, 20_000
TARGETS = {"NAIS": 2.5, "cross-entropy": 1}
PROBLEMS = PUBLIC | TRAPS


def ours(problem, seed, subsets):
    import fkcore as fk

    g, inputs, _ = problem
    with warnings.catch_warnings(action="ignore", category=fk.EstimateWarning):
        if subsets:
            p = fk.subset_simulation(lambda x: -g(x), 0, inputs=inputs, rng=seed)
        else:
            p = fk.failure_probability(
                g, inputs=inputs, max_cost=BUDGET, relative_error=1e-3, rng=seed
            )
    return p.value, p.cost


def peer(name, problem, seed, points):
    """OpenTURNS gets the problem in standard normal space, where both its methods do best."""
    import openturns as ot
    from scipy.special import ndtr

    g, inputs, _ = problem
    dimension, cost = inputs if isinstance(inputs, int) else len(inputs), 0

    def margins(z):
        nonlocal cost
        x, cost = np.asarray(z), cost + len(z)
        if cost > GIVING_UP:
            raise RuntimeError("too many evaluations")
        if not isinstance(inputs, int):
            pairs = zip(inputs, x.clip(-30, 30).T, strict=True)
            x = np.column_stack(
                [np.where(c > 0, law.isf(ndtr(-c)), law.ppf(ndtr(c))) for law, c in pairs]
            )
        return g(x)[:, None]

    ot.TBB.Disable()
    ot.Log.Show(ot.Log.NONE)
    ot.RandomGenerator.SetSeed(seed)
    function = ot.PythonFunction(dimension, 1, func_sample=margins)
    output = ot.CompositeRandomVector(function, ot.RandomVector(ot.Normal(dimension)))
    method = ot.NAIS if name == "NAIS" else ot.StandardSpaceCrossEntropyImportanceSampling
    algorithm = method(ot.ThresholdEvent(output, ot.LessOrEqual(), 0.0), 0.25)
    algorithm.setMaximumOuterSampling(points // 50)
    algorithm.setBlockSize(50)
    algorithm.setMaximumCoefficientOfVariation(0.0)
    try:
        algorithm.run()
    except (RuntimeError, TypeError, ValueError):
        return np.nan, cost
    return algorithm.getResult().getProbabilityEstimate(), cost


def measure(side, problem, runs):
    if side not in TARGETS:
        return [ours(problem, seed, side == "subset_simulation") for seed in range(runs)]
    trials = np.array([peer(side, problem, runs + seed, 400) for seed in range(5)])
    if np.isnan(trials[:, 0]).all():
        return trials.tolist()
    cost = np.median(trials[~np.isnan(trials[:, 0]), 1])
    points = max(round(400 * BUDGET / cost / 50), 4) * 50
    return [peer(side, problem, seed, points) for seed in range(runs)]


def product(results, exact):
    """The figure and the mean evaluations, or NaN for a problem that was not finished."""
    values, costs = np.array(results).T
    ended = ~np.isnan(values)
    if ended.mean() < 0.9:
        return np.nan, np.nan
    return np.mean((values[ended] / exact - 1) ** 2) * costs[ended].mean(), costs[ended].mean()


def compare(runs):
    from environments import peer_python

    pythons = dict.fromkeys(["failure_probability", "subset_simulation"], sys.executable)
    pythons |= dict.fromkeys(TARGETS, peer_python("openturns-scipy", REQUIREMENTS))
    one_thread = {**os.environ, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    figures = {}
    for side, python in pythons.items():
        command = [python, Path(__file__).resolve(), "--side", side, "--runs", str(runs)]
        output = subprocess.run(command, check=True, stdout=subprocess.PIPE, env=one_thread).stdout
        results = json.loads(output.splitlines()[-1])
        figures[side] = {name: product(results[name], p.exact) for name, p in PROBLEMS.items()}
    print(f"| problem | p | {' | '.join(figures)} |\n{'|---' * (len(figures) + 2)}|")
    for name, problem in PROBLEMS.items():
        cells = [figures[side][name] for side in figures]
        shown = [f"{x:,.1f} ({cost:,.0f})" if cost > 0 else "unfinished" for x, cost in cells]
        print(f"| {name} | {problem.exact:.0e} | {' | '.join(shown)} |")
    own, subsets = figures["failure_probability"], figures["subset_simulation"]
    met = all(own[name][0] <= subsets[name][0] for name in ("RP54", "RP63"))
    for side, target in TARGETS.items():
        logs = np.log([figures[side][name][0] / own[name][0] for name in PUBLIC])
        gain, finished = np.exp(np.nanmean(logs)), np.isfinite(logs).sum()
        print(f"\n{gain:.1f} times below {side}, on the {finished} public problems it finishes.")
        met &= gain >= target
    print(f"\nTargets {'met' if met else 'MISSED'}.")
    return 0 if met else 1


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--side", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.side is None:
        sys.exit(compare(arguments.runs))
    runs = arguments.runs
    print(json.dumps({name: measure(arguments.side, p, runs) for name, p in PROBLEMS.items()}))
