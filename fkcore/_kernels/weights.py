"""From log-potentials to weights and normalizing constants, one population a row."""

import math

import numpy as np
from numpy import float64, int64

from .compile import inlined, kernel, summing_kernel

# What `weigh` met, in rising order of gravity.
ALL_POSITIVE, SOME_ZERO, EXTINCTION, INVALID = range(4)

_EXP = tuple(1 / math.factorial(k) for k in range(12, -1, -1))
_LOG2_HIGH = math.floor(math.log(2) * 2**32) / 2**32  # so that k * _LOG2_HIGH is exact
_LOG2_LOW = math.log(2) - _LOG2_HIGH + 2.3190468138462996e-17  # with what a float drops of log 2
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits
_MAGNITUDE = 2**63 - 1
_INF_RANK = int(float64(np.inf).view(int64))


@inlined
def _exp(x: float) -> float:
    """exp x for x <= 0, without the libm call that would keep a loop scalar."""
    shifted = x * (1 / math.log(2)) + _ROUNDER
    k = shifted - _ROUNDER
    r = x - k * _LOG2_HIGH - k * _LOG2_LOW
    total = _EXP[0]
    for degree in range(1, len(_EXP)):
        total = total * r + _EXP[degree]
    two_to_k = int64((float64(shifted).view(int64) + 1023) << 52).view(float64)
    return total * two_to_k if x > -708.0 else 0.0


@inlined
def _rank(bits: int) -> int:
    """Integers in the order of the floats with these bits, NaN outside; its own inverse."""
    return bits ^ ((bits >> 63) & _MAGNITUDE)


@kernel
def _extremes(values: np.ndarray) -> tuple[float, float]:
    """Minimum and maximum, the latter NaN if any value is. Integer comparisons vectorise."""
    low, high = _MAGNITUDE, -_MAGNITUDE
    for i in range(values.size):
        rank = _rank(float64(values[i]).view(int64))
        low, high = min(low, rank), max(high, rank)
    top = int64(_rank(high)).view(float64) if low >= ~_INF_RANK else math.nan
    return int64(_rank(low)).view(float64), top


@kernel
def has_nan_or_inf(values: np.ndarray) -> bool:
    """Whether a flat array holds NaN or +inf."""
    count = 0
    for i in range(values.size):
        count += not values[i] < math.inf
    return count > 0


@kernel
def _exponentiate(logs: np.ndarray, top: float, out: np.ndarray) -> None:
    for i in range(logs.size):
        out[i] = _exp(logs[i] - top)


@summing_kernel
def _sum_and_squares(values: np.ndarray) -> tuple[float, float]:
    total = squares = 0.0
    for i in range(values.size):
        total += values[i]
        squares += values[i] * values[i]
    return total, squares


@kernel
def weigh(logs: np.ndarray, weights: np.ndarray, tally: np.ndarray) -> int:
    """Write exp(logs) over its maximum into ``weights`` (populations, particles).

    ``logs`` is flat. The rows of ``tally`` (5, populations) become the log of the mean of
    exp(logs), its running sum over calls, the maximum of ``logs``, the sum of ``weights`` and
    the effective sample size.
    """
    populations, particles = weights.shape
    met = ALL_POSITIVE
    for r in range(populations):
        row = logs[r * particles : (r + 1) * particles]
        low, top = _extremes(row)
        if not top < math.inf:
            return INVALID
        if low == -math.inf:
            met = max(met, EXTINCTION if top == -math.inf else SOME_ZERO)
        _exponentiate(row, top, weights[r])
        total, squares = _sum_and_squares(weights[r])
        tally[0, r] = top + math.log(total / particles)
        tally[1, r] += tally[0, r]
        tally[2, r], tally[3, r] = top, total
        tally[4, r] = total * total / squares if total > 0 else 0.0
    return met


@kernel
def drop_unless(keep: np.ndarray, logs: np.ndarray) -> None:
    """Set logs to -inf where ``keep`` is false. NumPy's masked writes branch on each element."""
    for i in range(logs.size):
        logs[i] = logs[i] if keep[i] else -math.inf
