"""CPU seconds that `FiniteModel` takes for the exact variance of large models."""

import time

import numpy as np

import fkcore as fk


def dense(states: int, horizon: int) -> fk.FiniteModel:
    rng = np.random.default_rng(0)
    laws = rng.dirichlet(np.ones(states), states + 1)
    return fk.FiniteModel(laws[0], laws[1:], rng.random(states), horizon)


def tilted_walk(states: int, horizon: int) -> fk.FiniteModel:
    moves = 0.3 * np.eye(states, k=1) + 0.7 * np.eye(states, k=-1)
    moves[0, 0], moves[-1, -1] = 0.7, 0.3
    sites = np.arange(states)
    return fk.FiniteModel(sites == 0, moves, np.exp(0.8 * (sites - sites[:, None])), horizon)


if __name__ == "__main__":
    print("| model | states | steps | `asymptotic_variance` | `relative_variance` |")
    print("|---|---|---|---|---|")
    for build, states, horizon in (dense, 2, 10_000), (dense, 200, 1000), (tilted_walk, 200, 1000):
        model, start = build(states, horizon), time.process_time()
        model.asymptotic_variance(relative=True)
        middle = time.process_time()
        model.relative_variance(100)
        seconds = f"{middle - start:.1f} s | {time.process_time() - middle:.1f} s"
        print(f"| {build.__name__} | {states} | {horizon} | {seconds} |")
