"""What qmc=True does to the variance: where it gains much, little and nothing."""

from typing import Any

import numpy as np
from arena import row, table
from contenders.protocol import FIBRE, fibre_section, length

import fkcore as fk

TABLE_4 = fk.exact.GaussianWalk(lambda x: x >= 15, 10)


def chernoff(t: int, previous: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Chraibi and others' (34), made one-sided."""
    now = -(np.maximum(15 - x, 0) ** 2) / (2 * (11 - t))
    return now + np.maximum(15 - previous, 0) ** 2 / (2 * (12 - t)) if t else now


def variance(model: fk.FeynmanKac, h: Any, particles: int, **options: Any) -> tuple[float, float]:
    """N times the variance, and the relative error of that."""
    samples = fk.estimate(model, h, particles=particles, rng=1, workers=-1, **options).samples
    squares = (samples - samples.mean()) ** 2
    return particles * squares.mean(), squares.std() / squares.mean() / np.sqrt(squares.size)


def compare(name: str, model: fk.FeynmanKac, h: Any, order: Any = None, **sizes: int) -> None:
    plain, first = variance(model, h, **sizes)
    quasi, second = variance(model, h, qmc=True, order=order, **sizes)
    row(name, sizes["particles"], plain / quasi, f"{np.hypot(first, second):.0%}")


def main() -> None:
    table("Table 4", "N", "times below the optimum (16)", "+-")
    for name, potential in (
        ("one-sided Chernoff", chernoff),
        ("alpha = 1.1", lambda t, p, x: 1.1 * (x - p)),
    ):
        model = fk.FeynmanKac(TABLE_4.chain, potential, 10)
        for particles, replicates in ((2000, 20_000), (20_000, 6000)):
            ours, error = variance(
                model, lambda x: x >= 15, particles, replicates=replicates, qmc=True
            )
            row(name, particles, TABLE_4.optimal_variance() / ours, f"{error:.0%}")

    table("problem", "N", "times below independent noise", "+-")
    fibre = fk.Chain(
        lambda rng, size: np.zeros((size, 3)),
        lambda rng, t, r: fibre_section(np, r, rng.random((len(r), 2))),
    )
    tilted = fk.tilted_model(fibre, lambda t, r: length(np, r), horizon=15, alpha=4.0)
    for name, order in (("Hilbert curve", None), ("its delay", lambda t, r: length(np, r))):
        sizes = {"particles": 5000, "replicates": 1000}
        compare(
            f"fibre, by {name}",
            tilted,
            lambda r: length(np, r) >= FIBRE["threshold"],
            order,
            **sizes,
        )
    # Each step is a product of 20 signs, which no few of them say anything about.
    tangled = fk.Chain(
        lambda rng, size: np.zeros(size),
        lambda rng, t, x: x + np.sign(rng.random((len(x), 20)) - 0.5).prod(axis=1),
    )
    tilted = fk.tilted_model(tangled, lambda t, x: x, horizon=10, alpha=1.0)
    compare(
        "a step that 20 draws decide together",
        tilted,
        lambda x: x >= 8,
        particles=1000,
        replicates=3000,
    )


if __name__ == "__main__":
    main()
