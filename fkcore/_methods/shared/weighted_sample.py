"""An estimate that comes with a weighted sample: what the samplers and splitting return."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..._engine import checks, states
from ..._engine.estimates import Estimate, extend, with_warning
from ..._engine.pooling import OneRun, from_logs
from ..._engine.states import State

Sampled = TypeVar("Sampled", bound="SampledEstimate")

_SAMPLE_ROWS = 20_000  # past this, more replicates do not make the returned sample larger


class Outcome(NamedTuple):
    """What a block sends back."""

    log_stages: np.ndarray  # (replicates, stages): the estimate so far; the last is the answer
    errors: list[OneRun]  # of each stage, from the genealogy of a single run; else empty
    extinct_at: np.ndarray
    cost: int
    states: State  # some rows of the final populations
    log_weights: np.ndarray  # of those rows; a replicate's add up to its answer, on average
    families: np.ndarray  # each row's first ancestor, as an index among the block's rows


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SampledEstimate(Estimate):
    """An `Estimate` of a total mass, with a weighted sample of the measure that has that mass.

    Attributes
    ----------
    states : array or dict of arrays
        The sample, pooled over the replicates: at most about max(particles, 20,000) rows.
    weights : ndarray
        One a row, with sum 1. They are equal within a replicate that ends on a selection.
    """

    states: State
    weights: np.ndarray
    _groups: np.ndarray | None  # of each row: its replicate, or in a single run its family
    _log_stages: np.ndarray
    _errors: OneRun | None

    def mean(self, h: Any) -> Estimate:
        """Estimate the mean of h over the sample's law, sum(weights * h(states)).

        The rows are dependent, so the error bar comes from the replicates, or from the families
        of a single run. As for any ratio, the bias is of order 1 / (particles x replicates).

        Parameters
        ----------
        h : callable or array
            ``h(states)``, or its values: shape (rows,) or (rows, ...).

        Returns
        -------
        Estimate
            In the shape of one row of ``h``.

        Examples
        --------
        >>> import fkcore as fk
        >>> p = fk.subset_simulation(lambda x: x[:, 0], 4, inputs=1, rng=1)
        >>> round(p.mean(lambda x: x[:, 0]).value, 1)  # E[X | X >= 4]
        4.2
        """
        if not self.weights.size:
            raise ValueError("No particle survived, so there is no sample. Use more particles.")
        result = checks.call("h", None, h, states.copy(self.states)) if callable(h) else h
        values = checks.values("h", None, result, len(self.weights), columns=True)
        if values.size == 0 or values.min() == -np.inf:
            raise ValueError("h returned -inf or an empty row. Return numbers.")
        groups = np.zeros(len(values), int) if self._groups is None else self._groups
        shares: np.ndarray = np.bincount(groups, self.weights, len(self.samples))
        sums = np.zeros((len(shares), *values.shape[1:]))
        np.add.at(sums, groups, (self.weights * values.T).T)
        signed, one_run = values.min() < 0, None
        with np.errstate(divide="ignore", invalid="ignore"):
            if len(self.samples) == 1:
                if self._groups is not None:
                    one_run = _ratio_error(sums, shares, signed)
                sums, shares = sums.sum(axis=0, keepdims=True), np.ones(1)
            log_sums, log_shares = np.log(np.abs(sums)), np.log(shares)
        return from_logs(
            log_sums,
            cost=self.cost,
            signs=np.sign(sums) if signed else None,
            log_denominators=log_shares,
            one_run=one_run,
            extinct_at=self.extinct_at,
            zero_is_a_miss=bool(np.isin(values, (0, 1)).all()),
        )

    def _stages(self) -> Estimate:
        """Made on request, so that its warnings do not repeat those of the estimate itself."""
        return from_logs(self._log_stages, cost=self.cost, one_run=self._errors)


def _ratio_error(sums: np.ndarray, shares: np.ndarray, signed: bool) -> OneRun:
    """The error bar of a weighted mean, from the sums and the shares of one run's families."""
    deviations = sums - np.multiply.outer(shares, sums.sum(axis=0))
    ancestors = np.full(sums.shape[1:], 1 / np.square(shares).sum())
    if not signed:  # a rare event within the sample rests on the families that met it
        ancestors = np.fmin(ancestors, sums.sum(axis=0) ** 2 / np.square(sums).sum(axis=0))
    variance = np.square(deviations).sum(axis=0) / (1 - np.square(shares).sum())
    return OneRun(np.where(ancestors < 1.1, np.nan, np.log(variance) / 2), ancestors)


def pool(
    outcomes: Sequence[Outcome],
    kind: type[Sampled],
    *,
    particles: int,
    pilot_cost: int = 0,
    if_extinct: str,
    **more: Any,
) -> Sampled:
    """The blocks' outcomes as one result. ``if_extinct`` is the warning if no replicate lived."""
    log_stages = np.concatenate([outcome.log_stages for outcome in outcomes])
    extinct_at = np.concatenate([outcome.extinct_at for outcome in outcomes])
    errors, extinct = outcomes[0].errors, bool((extinct_at >= 0).all())
    estimate = from_logs(
        log_stages[:, -1],
        cost=pilot_cost + sum(outcome.cost for outcome in outcomes),
        one_run=errors[-1] if errors else None,
        zero_is_a_miss=False,
    )
    if extinct:
        estimate = extend(estimate, Estimate, std_error=np.nan, relative_error=np.nan, notes=())
        estimate = with_warning(estimate, if_extinct)

    groups = outcomes[0].families if errors else None
    if len(log_stages) > 1:
        firsts = np.cumsum([0] + [len(outcome.extinct_at) for outcome in outcomes[:-1]])
        groups = np.concatenate(
            [first + o.families // particles for first, o in zip(firsts, outcomes, strict=True)]
        )
    log_weights = np.concatenate([outcome.log_weights for outcome in outcomes])
    weights = np.exp(log_weights - log_weights.max(initial=-np.inf))
    return extend(
        estimate,
        kind,
        extinct_at=extinct_at,
        states=states.concatenate([outcome.states for outcome in outcomes]),
        weights=weights / weights.sum(),
        _groups=groups,
        _log_stages=log_stages,
        _errors=OneRun(*np.array(errors, dtype=float).T) if errors else None,
        **more,
    )


def spread(rng: np.random.Generator, counts: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Systematic selection among equals: ``wanted[r]`` of the ``counts[r]`` rows of replicate r.

    The rows are in order of replicate, and so are the indices returned.
    """
    owner = np.repeat(np.arange(len(counts)), wanted)
    rank = np.arange(len(owner)) - (np.cumsum(wanted) - wanted)[owner]
    offset = rng.integers(np.maximum(counts, 1))[owner]
    return (np.cumsum(counts) - counts)[owner] + (rank * counts[owner] + offset) // wanted[owner]


def thin(
    rng: np.random.Generator, counts: np.ndarray, particles: int, replicates: int
) -> tuple[np.ndarray, np.ndarray]:
    """The final rows to send back, and the log of the share of its replicate that each is."""
    wanted = np.minimum(counts, min(particles, -(-max(particles, _SAMPLE_ROWS) // replicates)))
    return spread(rng, counts, wanted), -np.log(np.repeat(wanted, wanted))


def splitting_error(families: np.ndarray, particles: int, log_value: float) -> OneRun:
    """The error bar of one run of splitting, from the families of its equal survivors.

    Systematic selection gives each survivor all but a fixed number of children, so the families
    are nearly independent, and the estimate is the mean of their contributions.
    """
    if not families.size:
        return OneRun(np.nan, np.nan)
    counts = np.bincount(families, minlength=particles)
    squares = np.square(counts / families.size).sum()
    if squares > 1 / 1.1:
        return OneRun(np.nan, 1 / squares)
    with np.errstate(divide="ignore"):
        variance = particles * counts.var() / families.size**2 / (1 - squares)
        return OneRun(log_value + np.log(variance) / 2, 1 / squares)


def increasing(name: str, given: Any) -> np.ndarray:
    """A strictly increasing list of finite numbers."""
    try:
        array = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a list of numbers, not {given!r}.") from None
    if array.ndim != 1 or not np.isfinite(array).all() or (np.diff(array) <= 0).any():
        raise ValueError(f"{name} must be a strictly increasing list of finite numbers: {given!r}.")
    return array


def ladder(levels: Any, name: str, top: float) -> np.ndarray:
    """The user's levels, ending with ``top``."""
    array = increasing("levels", levels)
    if (array > top).any():
        raise ValueError(f"levels must not pass the {name}, {top:g}, but reach {array[-1]:g}.")
    return np.append(array[array < top], top)


def budget(max_cost: Any, default: int) -> int:
    return default if max_cost is None else checks.count("max_cost", max_cost)
