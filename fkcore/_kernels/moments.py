"""Weighted means and variances, one population a row."""

import numpy as np

from .compile import summing_kernel


@summing_kernel
def _of_numbers(weights: np.ndarray, values: np.ndarray) -> tuple[float, float]:
    total = first = second = 0.0
    for i in range(weights.size):
        value = values[i]
        total += weights[i]
        first += weights[i] * (value if weights[i] > 0 else 0.0)
    mean = first / total
    for i in range(weights.size):
        gap = values[i] - mean
        second += weights[i] * (gap * gap if weights[i] > 0 else 0.0)
    return mean, second / total


@summing_kernel
def _of_rows(weights: np.ndarray, rows: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> None:
    total = 0.0
    for i in range(weights.size):
        total += weights[i]
    for i in range(weights.size):
        if weights[i] > 0:
            for k in range(mean.size):
                mean[k] += weights[i] / total * rows[i, k]
    for i in range(weights.size):
        if weights[i] > 0:
            for k in range(mean.size):
                variance[k] += weights[i] / total * (rows[i, k] - mean[k]) ** 2


@summing_kernel
def weighted_moments(weights: np.ndarray, values: np.ndarray, out: np.ndarray, t: int) -> None:
    """Write the means and variances into the zeros of ``out[:, :, t]``, (2, populations, T, d).

    ``weights`` is (populations, particles) and ``values`` is flat, d numbers a particle. A
    particle of weight 0 is ignored, whatever it holds.
    """
    populations, particles = weights.shape
    d = out.shape[3]
    for r in range(populations):
        own = values[r * particles * d : (r + 1) * particles * d]
        if d == 1:
            out[0, r, t, 0], out[1, r, t, 0] = _of_numbers(weights[r], own)
        else:
            _of_rows(weights[r], own.reshape(particles, d), out[0, r, t], out[1, r, t])


@summing_kernel
def moments_after_and_before(
    after: np.ndarray, before: np.ndarray, values: np.ndarray, out: np.ndarray, t: int
) -> None:
    """`weighted_moments` under two sets of weights, into ``out`` (4, populations, T, d)."""
    weighted_moments(after, values, out[:2], t)
    weighted_moments(before, values, out[2:], t)
