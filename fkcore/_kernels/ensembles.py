"""The selection and the sums of a weighted ensemble."""

import math

import numpy as np

from .compile import kernel


@kernel
def copies_by_state(bins: np.ndarray, masses: np.ndarray, each: int, most: int) -> np.ndarray:
    """The mean copies of some states, in order of bin: ``each`` a bin, in proportion to mass.

    No state gets over ``most``, unless there are too few, and what it would have had goes to the
    lighter ones (Fearnhead and Clifford, 2003).
    """
    copies, first = np.zeros(len(bins)), 0
    while first < len(bins):
        last = first + 1
        while last < len(bins) and bins[last] == bins[first]:
            last += 1
        cap = max(most, each // (last - first)) if most > 1 else 1
        left, capped = float(each), True
        while capped:
            rest, capped = 0.0, False
            for k in range(first, last):
                rest += masses[k] * (copies[k] < cap)
            scale = left / rest
            for k in range(first, last):
                if copies[k] < cap:
                    copies[k] = min(masses[k] * scale, cap)
                    capped |= copies[k] == cap
                    left -= cap * (copies[k] == cap)
            capped &= left > 0
        first = last
    return np.maximum(copies, 1e-100)


@kernel
def add_moments(rows: np.ndarray, weights: np.ndarray, x: np.ndarray, sums: np.ndarray) -> None:
    """To ``sums[rows]``, (bins, 2, coordinates): the weighted x, and its squares."""
    for i in range(len(rows)):
        for k in range(x.shape[1]):
            sums[rows[i], 0, k] += weights[i] * x[i, k]
            sums[rows[i], 1, k] += weights[i] * x[i, k] * x[i, k]


@kernel
def eliminate(band: np.ndarray) -> np.ndarray:
    """The equilibrium of the rates ``band[i, j - i + width]``, up to a factor. It spends them.

    The elimination of Grassmann, Taksar and Heyman (1985) never subtracts, so the smallest
    probabilities are as accurate as the largest. Every state must lead to the first.
    """
    size, width = len(band), band.shape[1] // 2
    outflows = np.ones(size)
    for k in range(size - 1, 0, -1):
        low = max(k - width, 0)
        down = band[k, low - k + width : width]
        outflows[k] = down.sum()
        for i in range(low, k):
            share = band[i, k - i + width] / outflows[k]
            if share > 0:
                row = band[i, low - i + width : k - i + width]
                for j in range(k - low):
                    row[j] += share * down[j]
    law = np.zeros(size)
    law[0] = 1.0
    for k in range(1, size):
        for i in range(max(k - width, 0), k):
            law[k] += law[i] * band[i, k - i + width] / outflows[k]
        if law[k] > 1e150:
            law /= law[k]
    return law


@kernel
def sweep(
    starts: np.ndarray,
    sources: np.ndarray,
    rates: np.ndarray,
    outflows: np.ndarray,
    law: np.ndarray,
) -> float:
    """Gauss and Seidel's step to the equilibrium, up and back, from each state's inflows.

    Returns the largest relative change.
    """
    change, size = 0.0, len(law)
    for step in range(2 * size):
        k, inflow = min(step, 2 * size - 1 - step), 0.0
        for place in range(starts[k], starts[k + 1]):
            inflow += law[sources[place]] * rates[place]
        new = inflow / outflows[k]
        change = max(change, math.fabs(new - law[k]) / max(new, 1e-290))
        law[k] = new
    return change
