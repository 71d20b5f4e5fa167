"""subset_simulation against OpenTURNS' SubsetSampling, on three standard reliability problems.

    python benchmarks/openturns_subset.py [--runs 500]

Both get the same vectorised NumPy function and their default settings, which evaluate about
10,000 points a level, and run on one thread. The error is the mean squared relative error of the
runs against the exact answer. Evaluations and CPU seconds are those of one run, our pilot
included. The exit status is 1 unless error x evaluations is no worse than OpenTURNS', and
error x seconds at least 5 times better, on every problem.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

REQUIREMENTS = ["openturns==1.28", "numpy"]
TARGETS = {"evaluations": 1, "seconds": 5}


def four_branch(x):
    along, across = (x[:, 0] + x[:, 1]) / np.sqrt(2), x[:, 0] - x[:, 1]
    return -np.minimum(3 + 0.1 * across**2 - np.abs(along), 7 / np.sqrt(2) - np.abs(across))


# Name: score, threshold, the law of each input, and their number.
PROBLEMS = {
    "four-branch system": (four_branch, 0.0, "normal", 2),
    "sum of 10 normals": (lambda x: x.sum(axis=1) / np.sqrt(10), 5.0, "normal", 10),
    "sum of 20 exponentials": (lambda x: -x.sum(axis=1), -8.951, "exponential", 20),
}


def exact_answers():
    from scipy import integrate, stats

    def curved_branches(v):
        return 2 * stats.norm.pdf(v) * stats.norm.sf(3 + 0.2 * v**2)

    branches = 2 * stats.norm.sf(3.5) + integrate.quad(curved_branches, -3.5, 3.5)[0]
    return [branches, stats.norm.sf(5), stats.gamma.cdf(8.951, 20)]


def fkcore_solver(score, threshold, law, count):
    from scipy import stats

    import fkcore as fk

    inputs = count if law == "normal" else [stats.expon()] * count
    return lambda seed: fk.subset_simulation(score, threshold, inputs=inputs, rng=seed).value


def openturns_solver(score, threshold, law, count):
    import openturns as ot

    ot.TBB.Disable()
    marginal = ot.Normal() if law == "normal" else ot.Exponential()
    function = ot.PythonFunction(count, 1, func_sample=lambda x: score(np.asarray(x))[:, None])
    inputs = ot.RandomVector(ot.JointDistribution([marginal] * count))
    event = ot.ThresholdEvent(ot.CompositeRandomVector(function, inputs), ot.Greater(), threshold)

    def solve(seed):
        ot.RandomGenerator.SetSeed(seed)
        algorithm = ot.SubsetSampling(event)
        algorithm.setMaximumOuterSampling(10)  # the default 10,000 points, a block at a time
        algorithm.setBlockSize(1000)
        algorithm.run()
        return algorithm.getResult().getProbabilityEstimate()

    return solve


def measure(solver, problem, runs):
    """Each run's answer, and the evaluations and CPU seconds of one, after a run to warm up."""
    score, *rest = problem
    sizes = []

    def counted(x):
        sizes.append(len(x))
        return score(x)

    solve = solver(counted, *rest)
    solve(runs)
    sizes.clear()
    start = time.process_time()
    values = [solve(seed) for seed in range(runs)]
    seconds = time.process_time() - start
    return {"values": values, "evaluations": sum(sizes) / runs, "seconds": seconds / runs}


def measure_with(python, side, runs):
    command = [python, Path(__file__).resolve(), "--side", side, "--runs", str(runs)]
    one_thread = {**os.environ, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE, env=one_thread).stdout
    return json.loads(output.splitlines()[-1])


def compare(runs):
    from environments import peer_python

    pythons = {"fkcore": sys.executable, "openturns": peer_python("openturns", REQUIREMENTS)}
    results = {side: measure_with(python, side, runs) for side, python in pythons.items()}
    print("| problem | tool | relative error | evaluations | seconds | ", end="")
    print(f"error x evaluations | error x seconds |\n{'|---' * 7}|")
    met, gains = True, []
    for name, exact in zip(PROBLEMS, exact_answers(), strict=True):
        products, noise = {}, 0.0
        for side in pythons:
            result = results[side][name]
            squares = (np.array(result["values"]) / exact - 1) ** 2
            noise += squares.var() / squares.mean() ** 2 / runs
            products[side] = {cost: squares.mean() * result[cost] for cost in TARGETS}
            print(
                f"| {name}, {exact:.2e} | {side} | {np.sqrt(squares.mean()):.1%} "
                f"| {result['evaluations']:,.0f} | {result['seconds']:.4f} "
                f"| {products[side]['evaluations']:,.0f} | {products[side]['seconds']:.1e} |"
            )
        gain = {cost: products["openturns"][cost] / products["fkcore"][cost] for cost in TARGETS}
        met &= all(gain[cost] >= TARGETS[cost] for cost in TARGETS)
        gains.append(
            f"{name}: {gain['evaluations']:.1f} times better in evaluations and "
            f"{gain['seconds']:.0f} in seconds, each +- {np.sqrt(noise):.0%}."
        )
    print("", *gains, f"Targets {'met' if met else 'MISSED'}.", sep="\n")
    return 0 if met else 1


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=500)
    parser.add_argument("--side", choices=["fkcore", "openturns"], help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.side is None:
        return compare(arguments.runs)
    solver = fkcore_solver if arguments.side == "fkcore" else openturns_solver
    results = {name: measure(solver, problem, arguments.runs) for name, problem in PROBLEMS.items()}
    print(json.dumps(results))
    return 0


if __name__ == "__main__":
    sys.exit(main())
