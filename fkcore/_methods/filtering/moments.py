"""The moments and quantiles of weighted particles, time by time, and pooled over replicates."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._engine.core import states
from ..._engine.results.estimates import Estimate
from ..._engine.results.pooling import NO_ERROR_BAR
from ..._engine.running.memory import require_memory
from ..._engine.validation import checks
from ..._kernels.moments import moments_after_and_before, weighted_moments
from .quantiles import checked_levels, replicate_quantiles

Moment = Estimate | dict[str, "Moment"]  # laid out as the state is


class Watch(NamedTuple):
    """What the moments are taken of, and the levels of its quantiles."""

    statistic: Callable[[int, states.State], Any] | None
    levels: np.ndarray | None

    @classmethod
    def checked(cls, statistic: Any, quantiles: Any) -> "Watch":
        if statistic is not None:
            checks.function("statistic", statistic, "t, x")
        return cls(statistic, None if quantiles is None else checked_levels(quantiles))

    def __call__(self, t: int, x: states.State, like: states.State = None) -> states.State:
        if self.statistic is None:
            return x
        return states.evaluate("statistic", t, self.statistic, t, x, like=like)


class Tables(NamedTuple):
    """For each array of the state."""

    moments: states.State  # (2, replicates, T, ...), or 4 with the predicted mean and variance
    quantiles: states.State  # (replicates, T, levels, ...), or None


class Moments:
    """Fills the `Tables` of one block."""

    not_kept = ("_flat",)  # by a checkpoint: a view of the tables

    def __init__(
        self,
        like: states.State,
        replicates: int,
        times: int,
        levels: np.ndarray | None = None,
        predicts: bool = False,
    ) -> None:
        for part in states.arrays(like):
            if part.dtype.kind not in "biuf":
                raise TypeError(
                    f"A state of dtype {part.dtype} has no mean. Pass statistic(t, x), returning "
                    "the real numbers to average."
                )
        kinds, count = 4 if predicts else 2, 0 if levels is None else len(levels)
        numbers = sum(part[0].size for part in states.arrays(like)) * (kinds + count)
        require_memory(32 * replicates * times * numbers, "Pass a shorter statistic(t, x).")

        def zeros(*shape: int) -> states.State:
            return states.apply(lambda a: np.zeros((*shape, *a.shape[1:])), like)

        self.tables = Tables(
            zeros(kinds, replicates, times), zeros(replicates, times, count) if count else None
        )
        self._flat = states.apply(
            lambda a: a.reshape(kinds, replicates, times, -1), self.tables.moments
        )
        self._levels, self._predicts = levels, predicts

    def record(
        self, t: int, x: states.State, weights: np.ndarray, log_masses: Any, before: Any = None
    ) -> None:
        """``weights`` and those ``before`` the observation are (replicates, N), in any scale."""
        if self._predicts and type(x) is np.ndarray and x.dtype is checks.FLOAT:
            moments_after_and_before(weights, before, x.ravel(), self._flat, t)
        else:
            for out, part in zip(states.arrays(self._flat), self._parts(x), strict=True):
                if self._predicts:
                    moments_after_and_before(weights, before, part.ravel(), out, t)
                else:
                    weighted_moments(weights, part.ravel(), out, t)
        if self._levels is not None:
            for out, part in zip(states.arrays(self.tables.quantiles), self._parts(x), strict=True):
                out[:, t] = replicate_quantiles(part, weights, log_masses, self._levels)

    def _parts(self, x: states.State) -> Any:
        """In the order of the tables, whatever that of a dict's keys."""
        return states.arrays(states.apply(lambda _, a: np.asarray(a, float), self._flat, x))


def shares_of(log_masses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The replicates' masses over their mean, NaN once all are extinct, and the log of the mean."""
    with np.errstate(invalid="ignore"):
        top = log_masses.max(axis=0)
        shares = np.exp(log_masses - top)
        mean = shares.sum(axis=0) / len(shares)
        return shares / mean, np.where(top > -np.inf, top + np.log(mean), -np.inf)


def pool_moments(
    tables: list[Tables], shares: np.ndarray, run: Estimate, predicted: bool = False
) -> tuple[Moment, Moment]:
    """The means and variances of the mixture of the replicates; ``shares`` average to 1."""
    rows = slice(2, 4) if predicted else slice(0, 2)

    def pool(*parts: np.ndarray) -> tuple[Estimate, Estimate]:
        means, variances = np.concatenate([part[rows] for part in parts], axis=1)
        mean = _ratio(means, shares, run)
        return mean, _ratio(variances + (means - mean.value) ** 2, shares, run)

    with np.errstate(all="ignore"):
        both = states.apply(pool, *(table.moments for table in tables))
    return states.apply(lambda pair: pair[0], both), states.apply(lambda pair: pair[1], both)


def pool_laws(tables: list[Tables], shares: np.ndarray, run: Estimate) -> dict[str, Any]:
    """The ``means``, ``variances`` and ``quantiles`` of a result."""
    means, variances = pool_moments(tables, shares, run)
    quantiles = None
    if tables[0].quantiles is not None:
        with np.errstate(all="ignore"):
            quantiles = states.apply(
                lambda *parts: _ratio(np.concatenate(parts), shares, run),
                *(table.quantiles for table in tables),
            )
    return {"means": means, "variances": variances, "quantiles": quantiles}


def _ratio(samples: np.ndarray, shares: np.ndarray, run: Estimate) -> Estimate:
    """The weighted mean of the replicates, with the cost and the notes of their ``run``."""
    shares = shares.reshape(shares.shape + (1,) * (samples.ndim - 2))
    samples, count = np.where(shares > 0, samples, np.nan), len(samples)
    if count == 1:
        value, notes = samples[0].copy(), tuple(dict.fromkeys((NO_ERROR_BAR, *run.notes)))
        error = np.full(value.shape, np.nan)
    else:
        value, notes = np.where(shares == 0, 0.0, shares * samples).mean(axis=0), run.notes
        deviations = np.where(shares == 0, 0.0, shares * (samples - value))
        value = value + deviations.mean(axis=0)  # undoes rounding: equal samples give their value
        deviations = np.where(shares == 0, 0.0, shares * (samples - value))
        error = np.sqrt(np.square(deviations).sum(axis=0) / (count * (count - 1)))
    return Estimate(
        value=value,
        log_value=np.log(value),
        std_error=error,
        relative_error=np.where(error == 0, 0.0, error / np.abs(value)),
        samples=samples,
        log_samples=np.log(samples),
        cost=run.cost,
        extinct_at=run.extinct_at,
        notes=notes,
        _dof=max(count - 1, 1),
        _log_scale=False,
    )
