"""`anneal` against `particles` 0.4, and its coverage. Prints Markdown tables, in a CPU-hour.

    python benchmarks/evidence.py [--runs 40] [--only peer|coverage] [--against PYTHON_PATH]

The figure is the mean squared error of log Z times the mean evaluations of the likelihood, pilots
included. The peer runs waste-free adaptive tempering with independent proposals, in several
settings, and its best counts. The exit status is 1 unless both ways of giving the prior are twice
as good as that, and cover in 90% of runs. `--against` adds another checkout of fkcore.
"""

import argparse
import itertools
import json
import os
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from posteriors import MANY_MODES, OTHERS, REGRESSIONS, UNSUITED

REQUIREMENTS = ["particles==0.4"]
PROBLEMS = REGRESSIONS | MANY_MODES | OTHERS | UNSUITED
PEER_SETTINGS = ["1000 x 5", "1000 x 20", "200 x 50"]  # chains, and states a chain
FORMS = ["laws", "log_prior"]


def ours(problem, form, seed):
    import fkcore as fk

    given = {} if form == "laws" else {"log_prior": problem.log_prior}
    with warnings.catch_warnings(action="ignore", category=fk.EstimateWarning):
        z = fk.anneal(
            problem.initial if given else problem.prior, problem.energy, rng=seed, **given
        )
    low, high = z.log_interval(0.95)
    covered = bool(low <= problem.log_evidence <= high)
    return z.log_value - problem.log_evidence, z.cost, covered, bool(z.notes)


def peer(problem, setting, seed):
    import particles
    from particles import distributions, smc_samplers

    chains, length = map(int, setting.split(" x "))
    dimension, cost = len(problem.prior), 0

    class Model(smc_samplers.StaticModel):
        def loglik(self, theta, t=None):
            nonlocal cost
            cost += len(theta)
            return problem.log_likelihood(theta["x"])

    np.random.seed(seed)  # noqa: NPY002 (the peer draws from the global state)
    prior = distributions.StructDist({"x": distributions.MvNormal(cov=np.eye(dimension))})
    move = smc_samplers.MCMCSequenceWF(smc_samplers.ArrayIndependentMetropolis(), length)
    model = smc_samplers.AdaptiveTempering(Model(prior=prior), len_chain=length, move=move)
    run = particles.SMC(fk=model, N=chains)
    run.run()
    return run.logLt - problem.log_evidence, cost, False, False


def measured(job):
    """The error in log Z, the cost, and whether it covered and warned: one column a run."""
    name, side = job
    environment = {**os.environ, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    python = sys.executable
    if side in PEER_SETTINGS:
        from environments import peer_python

        python = peer_python("particles", REQUIREMENTS)
    elif side == "other":
        environment["PYTHONPATH"] = arguments.against
    command = [python, Path(__file__).resolve(), "--job", name, side, "--runs", str(arguments.runs)]
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE, env=environment).stdout
    return np.array(json.loads(output.splitlines()[-1])).T


def product(runs):
    return np.mean(runs[0] ** 2) * runs[1].mean()


def table(header, rows):
    print(f"\n| {' | '.join(header)} |\n{'|---' * len(header)}|")
    print("\n".join(f"| {' | '.join(row)} |" for row in rows), flush=True)


def main():
    results, met = {}, True

    def measure(names, sides):
        jobs = [job for job in itertools.product(names, sides) if job not in results]
        with ThreadPoolExecutor(2) as pool:
            results.update(zip(jobs, pool.map(measured, jobs), strict=True))

    def compare(names, sides, titles):
        measure(names, sides)
        figures = [[product(results[name, side]) for side in sides] for name in names]
        rows = zip(names, figures, strict=True)
        table(["problem", *titles], [[name, *(f"{x:,.1f}" for x in row)] for name, row in rows])
        return np.array(figures)

    if arguments.only != "coverage":
        measured((next(iter(REGRESSIONS)), PEER_SETTINGS[0]))  # installs it, once
        titles = FORMS + [f"`particles`, {setting}" for setting in PEER_SETTINGS]
        figures = compare(REGRESSIONS, FORMS + PEER_SETTINGS, titles)
        met &= bool((2 * figures[:, :2].max(axis=1) <= figures[:, 2:].min(axis=1)).all())
        if arguments.against:
            compare(MANY_MODES, [*FORMS, "other"], [*FORMS, "the other checkout"])
    if arguments.only != "peer":
        measure(PROBLEMS, FORMS)
        rows = []
        for name, form in itertools.product(PROBLEMS, FORMS):
            errors, costs, covered, warned = results[name, form]
            met &= name in UNSUITED or covered.mean() >= 0.9
            shares = f"{covered.mean():.0%}", f"{warned.mean():.0%}"
            error = f"{np.sqrt(np.mean(errors**2)):.3f}"
            rows.append([name, form, error, *shares, f"{costs.mean():,.0f}"])
        table(["problem", "prior as", "error of log Z", "covered", "warned", "evaluations"], rows)
    print(f"\nTargets {'met' if met else 'MISSED'}.")
    return 0 if met else 1


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=40)
    parser.add_argument("--only", choices=["peer", "coverage"])
    parser.add_argument("--against")
    parser.add_argument("--job", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.job is None:
        sys.exit(main())
    name, side = arguments.job
    run = peer if side in PEER_SETTINGS else ours
    print(json.dumps([run(PROBLEMS[name], side, 1000 + k) for k in range(arguments.runs)]))
