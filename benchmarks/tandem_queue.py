"""`hitting_probability` on a score that ranks states badly. About three CPU-minutes a seed.

    python benchmarks/tandem_queue.py [--seeds 4] [--workers 2]

Customers arrive at rate 1 and are served at rates 2 and 3, in a row. From one customer, the second
queue reaches 25 before both are empty. The score is the second queue alone.
"""

import argparse
import warnings

import numpy as np

import fkcore as fk

LEVEL, ROOM = 25, 150  # the exact answer holds the first queue below ROOM
RATES = np.array([1, 2, 3]) / 6


def after(event: np.ndarray, x: np.ndarray) -> np.ndarray:
    """An arrival (0), or a service at the first (1) or the second queue (2)."""
    passing = (event == 1) & (x[:, 0] > 0)
    x[:, 0] += (event == 0).astype(int) - passing
    x[:, 1] += passing.astype(int) - ((event == 2) & (x[:, 1] > 0))
    return x


def exact() -> float:
    states = np.indices((ROOM, LEVEL)).reshape(2, -1).T
    matrix, hit, rows = np.eye(len(states)), np.zeros(len(states)), np.arange(len(states))
    for event, rate in enumerate(RATES):
        first, second = after(np.full(len(states), event), states.copy()).T
        hit += rate * (second == LEVEL)
        going = (second < LEVEL) & (first + second > 0)
        matrix[rows[going], (np.minimum(first, ROOM - 1) * LEVEL + second)[going]] -= rate
    return float(np.linalg.solve(matrix, hit)[LEVEL])


def step(rng: np.random.Generator, t: np.ndarray, x: np.ndarray) -> np.ndarray:
    u = rng.random(len(x))
    return after((u > RATES[0]).astype(int) + (u > 1 - RATES[2]), x)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=4)
    parser.add_argument("--workers", type=int, default=2)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", fk.EstimateWarning)  # they are read from the notes
    chain, truth = fk.Chain(lambda rng, size: np.tile([1, 0], (size, 1)), step), exact()
    print(f"Exactly {truth:.5g}.\n")
    print("| `relative_error` | over the truth | moves | warned |\n|---|---|---|---|")
    for seed in range(arguments.seeds):
        for error in (None, 0.2):
            p = fk.hitting_probability(
                chain,
                lambda t, x: x[:, 1],
                LEVEL,
                stop=lambda t, x: (x[:, 0] == 0) & (x[:, 1] == 0),
                relative_error=error,
                rng=seed,
                workers=arguments.workers,
            )
            ratio = f"{p.value / truth:.2f} ± {p.std_error / truth:.2f}"
            print(
                f"| {error} | {ratio} | {p.cost:.1e} | {'yes' if p.notes else 'no'} |", flush=True
            )
