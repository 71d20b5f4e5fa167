"""What importance sampling does at every step: shift the noise, and turn noise into counts."""

import math

import numpy as np

from .compile import inlined, kernel

_BATCH = 128
_FAR = 1e6  # standard deviations: a target further off than this is as good as impossible
_NEGLIGIBLE = 1e-13  # a count's chance, as a share of the tail that is being inverted
_WIDEST = 1e6  # the largest variance of a count: the work grows as its square root


@inlined
def _hazard(distance: float) -> float:
    """phi(d) / Phi(-d), within 2% for d >= 0 (Boyd, 1959). It falls to 0 below d = -1.3."""
    return max((math.pi - 1) * distance + math.sqrt(distance**2 + 2 * math.pi), 0.0) / math.pi


@inlined
def _rough_exp(x: float) -> float:
    """For x <= 0, by five squarings, which vectorise."""
    y = max(1 + x / 32, 0.0)
    for _ in range(5):
        y *= y
    return y


@kernel
def push(
    features: np.ndarray,
    gaps: np.ndarray,
    coefficients: np.ndarray,
    slopes: np.ndarray,
    multiplicities: np.ndarray,
    limit: float,
    pushes: np.ndarray,
    nearest: np.ndarray,
) -> None:
    """The gradient in the noise of log sum_j m_j Phi(-D_j), cut to a length of ``limit``.

    Target j is D_j = gaps[j] - coefficients[j] . features standard deviations away, and a unit of
    noise brings it nearer by slopes[j]. ``features`` and ``pushes`` have one column a row of the
    population. ``nearest`` receives each row's least D_j. Any push leaves the estimate unbiased,
    so rough functions will do.
    """
    targets, rows = gaps.size, features.shape[1]
    distances = np.empty((targets, _BATCH))
    totals, pulls = np.empty(_BATCH), np.empty(_BATCH)
    for start in range(0, rows, _BATCH):
        size = min(_BATCH, rows - start)
        part = slice(start, start + size)
        least = nearest[part]
        least[:] = _FAR
        for j in range(targets):
            distance = distances[j]
            distance[:] = gaps[j]
            for f in range(features.shape[0]):
                coefficient, feature = coefficients[j, f], features[f, part]
                for i in range(size):
                    distance[i] -= coefficient * feature[i]
            for i in range(size):
                distance[i] = max(distance[i], -_FAR) if distance[i] < _FAR else _FAR
                least[i] = min(least[i], distance[i])

        pushes[:, part] = 0.0
        totals[:] = 0.0
        for j in range(targets):
            distance, multiplicity = distances[j], multiplicities[j]
            for i in range(size):
                ahead, hazard = max(distance[i], 0.0), _hazard(distance[i])
                density = multiplicity * _rough_exp((max(least[i], 0.0) ** 2 - ahead**2) / 2)
                chance = density / max(hazard, 0.8)
                totals[i] += chance
                pulls[i] = chance * hazard
            for column in range(pushes.shape[0]):
                slope, out = slopes[j, column], pushes[column, part]
                for i in range(size):
                    out[i] += slope * pulls[i]

        pulls[:] = 0.0
        for column in range(pushes.shape[0]):
            out = pushes[column, part]
            for i in range(size):
                pulls[i] += out[i] ** 2
        for i in range(size):
            pulls[i] = 1 / max(totals[i], math.sqrt(pulls[i]) / limit)
        for column in range(pushes.shape[0]):
            out = pushes[column, part]
            for i in range(size):
                out[i] *= pulls[i]


@kernel
def invert_counts(
    a: np.ndarray, b: np.ndarray, tails: np.ndarray, upper: np.ndarray, out: np.ndarray
) -> None:
    """Quantiles of the laws with P(k + 1) / P(k) = (a - b k) / (k + 1), exact far into each tail.

    Those are the Poisson, binomial and negative binomial laws (Panjer, 1981). ``tails`` is the
    chance above the quantile where ``upper`` is set, and otherwise below it. A law that is too
    wide or degenerate gets -1.
    """
    for i in range(out.size):
        rate, slope = a[i], b[i]
        if not (0 <= rate / (1 + slope) ** 2 <= _WIDEST and slope < 1e12):
            out[i] = -1
            continue
        # Chances are in units of the mode's. Find where each side ends, and the total.
        low = high = max(math.floor((rate + slope) / (1 + slope)), 0)
        at_low = at_high = total = 1.0
        least = _NEGLIGIBLE * (tails[i] if upper[i] else 1.0)
        while at_high > least and rate - slope * high > 1e-12 * rate:
            at_high *= (rate - slope * high) / (high + 1)
            high += 1
            total += at_high
        least = _NEGLIGIBLE * (1.0 if upper[i] else tails[i])
        while at_low > least and low > 0:
            at_low *= low / (rate - slope * (low - 1))
            low -= 1
            total += at_low
        # Come back from the far end, adding the smallest terms first.
        left = tails[i] * total
        if upper[i]:
            while at_high <= left and high > low:
                left -= at_high
                at_high = max(at_high, 1e-320) * high / (rate - slope * (high - 1))
                high -= 1
            out[i] = high
        else:
            while at_low < left and low < high:
                left -= at_low
                at_low = max(at_low, 1e-320) * (rate - slope * low) / (low + 1)
                low += 1
            out[i] = low
