"""Error bars of time averages, from their sums over consecutive batches of steps."""

from typing import NamedTuple

import numpy as np

from ..._engine.results.estimates import Estimate, Numbers, extend, plain
from ..._engine.results.pooling import from_samples

FEWEST_BATCHES = 8
_BATCHES_IN_ALL = 512
_ENOUGH_DOF = 24
# At this correlation between neighbours, batches four times as long miss a fifth of the variance.
_CORRELATED = 0.45
_UNCORRELATED = 0.15
_SKEW_ERRORS = 5


class BatchError(NamedTuple):
    """The error bar of a time average."""

    error: Numbers
    dof: int
    batches: int  # a replicate, once merged
    correlated: bool  # the batches are too short, and nothing longer was to be had


def period(steps: int) -> int:
    """Batches hold a multiple of this, so that a periodic chain's cycles cancel within each."""
    return next((unit for unit in (12, 6) if steps >= 128 * unit), 2 if steps >= 64 else 1)


def batch_lengths(steps: int, replicates: int) -> np.ndarray:
    """Nearly equal parts of ``steps``, a power of two of them."""
    unit = period(steps)
    most = min(steps // unit, max(_BATCHES_IN_ALL // replicates, FEWEST_BATCHES))
    batches = 1 << (most.bit_length() - 1)
    edges = unit * (steps // unit * np.arange(batches + 1) // batches)
    edges[-1] = steps
    return np.diff(edges)


def batch_error(deviations: np.ndarray, steps: int, *, log_weights: bool = False) -> BatchError:
    """The error of a mean over ``steps`` steps, from (replicates, batches, ...) centred sums.

    Batches are merged until about 30 remain, so that many replicates are their own batches. The
    variance of ``log_weights`` is also used to remove a bias, which takes more batches when it
    is large.
    """
    replicates, finest = deviations.shape[:2]
    if replicates == 1 and finest < FEWEST_BATCHES:
        return BatchError(np.full(deviations.shape[2:], np.nan), 1, finest, True)
    if replicates > 1:  # what all replicates share at a given time is not noise
        deviations = deviations - deviations.mean(axis=0)

    def merged(batches: int) -> np.ndarray:
        return deviations.reshape(replicates, batches, -1, *deviations.shape[2:]).sum(axis=2)

    def dof(batches: int) -> int:
        return batches * (replicates - 1) if replicates > 1 else batches - 1

    def variance(batches: int) -> np.ndarray:
        return np.square(merged(batches)).sum(axis=(0, 1)) / dof(batches)

    def correlation(batches: int) -> float:
        """Between neighbouring quarters of these batches: the median over the entries."""
        parts = merged(min(4 * batches, finest))
        size = np.square(parts).sum(axis=(0, 1))
        shared = (parts[:, 1:] * parts[:, :-1]).sum(axis=(0, 1))
        return float(np.median(shared[size > 0] / size[size > 0])) if size.any() else 0.0

    batches = 1
    while batches < finest and dof(batches) < _ENOUGH_DOF:
        batches *= 2
    while log_weights and batches < finest and variance(batches) > 0.5:
        if correlation(2 * batches) > _UNCORRELATED:
            break
        batches *= 2
    while replicates > 1 and batches > 1 and correlation(batches) > _CORRELATED:
        batches //= 2
    # Few batches can look correlated by chance.
    correlated = replicates == 1 and correlation(batches) > max(_CORRELATED, 4 / finest**0.5)
    if replicates == 1 and batches > FEWEST_BATCHES and correlation(batches) > _UNCORRELATED:
        batches //= 2
    error = np.sqrt(variance(batches) * batches / replicates) / steps
    return BatchError(error, dof(batches), batches, correlated)


def third_cumulant(deviations: np.ndarray, steps: int) -> float:
    """That of a step, from (replicates, batches) centred sums; 0 unless they are clearly skewed."""
    if len(deviations) > 1:
        deviations = deviations - deviations.mean(axis=0)
    second, third = np.mean(deviations**2), np.mean(deviations**3)
    skewed = third**2 > _SKEW_ERRORS**2 * 6 * second**3 / deviations.size
    return float(third * deviations.shape[1] / steps) if skewed else 0.0


def with_error_bar(
    value: Numbers,
    error: Numbers,
    dof: Numbers,
    samples: np.ndarray,
    *,
    cost: int,
    extinct_at: np.ndarray | None = None,
) -> Estimate:
    """A signed estimate whose error bar is not simply the spread of its samples."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return extend(
            from_samples(samples, cost=cost, extinct_at=extinct_at),
            Estimate,
            value=plain(value),
            log_value=plain(np.log(value)),
            std_error=plain(error),
            relative_error=plain(np.where(error == 0, 0.0, error / np.abs(value))),
            notes=(),
            _dof=plain(dof),
        )
