"""Do `iterated_filtering` and `profile_likelihood` find the exact answers? About six CPU-minutes.

python benchmarks/fitting.py [--seeds 4] [--only WORD] [--workers 2]

`--only peers` times pypomp and statsmodels instead.
"""

import argparse
import functools
import time
import warnings

import numpy as np
from arena import Contender, race, row, table
from likelihoods import PROBLEMS
from loky import get_reusable_executor
from scipy import optimize

import fkcore as fk

PROFILES = {"Nile": "level", "Gompertz growth": "first", "switching counts": "down"}


def timed(call, name, *more, seed):
    problem, start = PROBLEMS[name], time.process_time()
    given = {"observations": problem.observations, "bounds": problem.bounds, "rng": seed}
    with warnings.catch_warnings(action="ignore", category=fk.EstimateWarning):
        result = call(problem.family, problem.start, *more, **given)
    return result, time.process_time() - start


def fit(name, seed):
    result, seconds = timed(fk.iterated_filtering, name, seed=seed)
    exact = PROBLEMS[name].log_likelihood(result.parameters)
    return exact, result.log_likelihood - exact, bool(result.notes), seconds


def profile(name, seed):
    result, seconds = timed(fk.profile_likelihood, name, PROFILES[name], seed=seed)
    return *result.confidence_interval(), bool(result.notes), seconds


def exact_ends(name, guesses):
    problem, parameter = PROBLEMS[name], PROFILES[name]
    cutoff = problem.maximum()[1] - 1.92

    def above(value):
        return problem.maximum(**{parameter: value})[1] - cutoff

    return [optimize.newton(above, guess, rtol=1e-3) for guess in guesses]


def against_peers(rounds):
    problem = PROBLEMS["Nile"]
    request = {
        "work": "nile",
        "observations": problem.observations.tolist(),
        "start": problem.start,
    }
    peer, entries = Contender("pypomp"), {"`iterated_filtering`": (Contender("fkcore"), request)}
    entries |= {f"pypomp, perturbed by {x}": (peer, request | {"size": x}) for x in (0.02, 0.2)}
    entries["statsmodels"] = Contender("statsmodels"), request
    table(f"Nile, {rounds} runs", "within 0.3", "worst gap to the maximum", "seconds")
    for name, side in zip(entries, race(list(entries.values()), rounds), strict=True):
        fits = [dict(zip(problem.start, end, strict=True)) for end in side.answers.reshape(-1, 2)]
        gaps = problem.maximum()[1] - np.array([problem.log_likelihood(fit) for fit in fits])
        row(name, f"{np.mean(gaps < 0.3):.0%}", f"{abs(gaps.max()):.2f}", np.median(side.seconds))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=4)
    parser.add_argument("--only", default="")
    parser.add_argument("--workers", type=int, default=2)
    arguments = parser.parse_args()
    if arguments.only == "peers":
        against_peers(arguments.seeds)
        parser.exit()
    pool = get_reusable_executor(arguments.workers, env={"OPENBLAS_NUM_THREADS": "1"})

    def runs(task, name, seeds):
        return np.array(list(pool.map(functools.partial(task, name), range(seeds))), float).T

    print(
        "| fit | parameters | worst gap to the maximum | worst error of `log_likelihood` ", end=""
    )
    print("| warned | seconds |\n" + "|---" * 6 + "|")
    for name, problem in PROBLEMS.items():
        if arguments.only in f"fit {name}":
            exact, errors, warned, seconds = runs(fit, name, arguments.seeds)
            top = (
                problem.log_likelihood(problem.near)
                if name == "influenza"
                else problem.maximum()[1]
            )
            print(
                f"| {name} | {len(problem.start)} | {max(top, *exact) - exact.min():.2f} "
                f"| {np.abs(errors).max():.2f} | {warned.mean():.0%} | {seconds.mean():.0f} |",
                flush=True,
            )
    print("\n| profile | exact interval | worst end, over the width | warned | seconds |")
    print("|---" * 5 + "|")
    for name, parameter in PROFILES.items():
        if arguments.only in f"profile {name}":
            *ends, warned, seconds = runs(profile, name, max(arguments.seeds // 2, 1))
            low, high = exact_ends(name, np.mean(ends, axis=1))
            miss = np.abs(np.transpose(ends) - [low, high]).max() / (high - low)
            print(
                f"| {name}, `{parameter}` | {low:.3g} to {high:.3g} | {miss:.1%} "
                f"| {warned.mean():.0%} | {seconds.mean():.0f} |",
                flush=True,
            )
