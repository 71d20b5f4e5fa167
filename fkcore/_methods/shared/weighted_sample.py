"""An estimate that comes with a weighted sample: what the samplers and splitting return."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ..._engine.by_particle.packing import unpack
from ..._engine.core import states
from ..._engine.core.states import State
from ..._engine.results.estimates import Estimate, extend, with_warning
from ..._engine.results.pooling import OneRun, from_logs
from ..._engine.results.samples import Summary, WeightedSample
from ..._engine.results.tables import Fact
from ..._engine.validation import checks

Sampled = TypeVar("Sampled", bound="SampledEstimate")

HEAVY_TAIL = (
    "The values have so heavy a tail that their mean may have no variance, or not exist. Both the "
    "mean and its error bar may be far too small. Use quantiles, or cap the values."
)
_CHECKED_COLUMNS, _SHOWN_COLUMNS = 20, 100


class BlockSample(NamedTuple):
    """What a block sends back."""

    log_stages: np.ndarray  # (replicates, stages): the estimate so far; the last is the answer
    errors: list[OneRun]  # of each stage, from the genealogy of a single run; else empty
    extinct_at: np.ndarray
    cost: int
    states: State  # some rows of the final populations
    log_weights: np.ndarray  # of those rows; a replicate's add up to its answer, on average
    families: np.ndarray  # each row's first ancestor, as an index among the block's rows


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SampledEstimate(Estimate, WeightedSample):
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
    _by_particle: bool = False

    def mean(self, h: Callable[[State], ArrayLike] | ArrayLike) -> Estimate:
        """Estimate the mean of h over the sample's law, ``sum(weights * h(states))``.

        The rows are dependent, so the error bar comes from the replicates, or from the families
        of a single run. As for any ratio, the bias is of order 1 / (particles x replicates).

        Parameters
        ----------
        h : callable or array
            ``h(states)``, or its values: shape (rows,) or (rows, ...). After a call with
            ``vectorized=False``, ``h`` gets one state at a time.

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
        self._weighted()
        if callable(h) and self._by_particle:
            h = [checks.call("h", None, h, x) for x in unpack(self.states)]
        result = checks.call("h", None, h, states.copy(self.states)) if callable(h) else h
        values = checks.finite_rows("h", None, result, len(self.weights))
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
        mean = from_logs(
            log_sums,
            cost=self.cost,
            signs=np.sign(sums) if signed else None,
            log_denominators=log_shares,
            one_run=one_run,
            extinct_at=self.extinct_at,
            zero_is_a_miss=bool(np.isin(values, (0, 1)).all()),
        )
        mean = extend(mean, Estimate, _cost_unit=self._cost_unit)
        columns = values.reshape(len(values), -1).T[:_CHECKED_COLUMNS]
        heavy = any(is_heavy(np.abs(x - np.median(x)), self.weights) for x in columns)
        return with_warning(mean, HEAVY_TAIL) if heavy else mean

    def _stages(self) -> Estimate:
        """Made on request, so that its warnings do not repeat those of the estimate itself."""
        stages = from_logs(self._log_stages, cost=self.cost, one_run=self._errors)
        return extend(stages, Estimate, _cost_unit=self._cost_unit)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SamplerEstimate(SampledEstimate):
    """A normalizing constant, with a sample of its measure (``states``, ``weights``, `mean`)."""

    @property
    def normalizers(self) -> Estimate:
        """Z_1, ..., Z_n: the constant after each factor. The last is the estimate itself."""
        return self._stages()


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Posterior(SamplerEstimate):
    """It prints the log of its constant, and the summary of its sample."""

    def __repr__(self) -> str:
        name, log = self._facts()[0]
        lines = [super().__repr__(), f"{name.capitalize()}: {log.replace('±', '+-')}"]
        return "\n  ".join(lines + str(self._shown() or "").splitlines())

    def _repr_html_(self) -> str:
        summary = self._shown()
        return super()._repr_html_() + (summary._repr_html_() if summary else "")

    def _facts(self) -> list[Fact]:
        error = f" ± {self.relative_error:.2g}" if self.relative_error > 1e-13 else ""
        return [("log evidence", f"{self.log_value:.7g}{error}"), *super()._facts()]

    def _shown(self) -> Summary | None:
        """None if it would be empty, or too long to wait for."""
        numbers = [part for part in states.arrays(self.states) if part.dtype.kind in "biuf"]
        if not self.weights.any() or not 0 < sum(x[0].size for x in numbers) <= _SHOWN_COLUMNS:
            return None
        return self.summary()


def is_heavy(values: np.ndarray, weights: np.ndarray) -> bool:
    """Whether the upper tail falls as a power of about 2.5 or less.

    Then its quantiles spread out, and the mean excess over them grows (Embrechts, Klüppelberg and
    Mikosch, 1997, section 6.2). A far mode of a light tail does only the second.
    """
    order = np.argsort(-values)
    values, weights = values[order], weights[order] / weights.sum()
    levels = values[weights.cumsum().searchsorted([0.3, 0.1, 0.03, 0.01]).clip(max=len(order) - 1)]
    if values[0] == np.inf or np.sum(values > levels[2]) < 10:
        return bool(values[0] == np.inf)
    near, far = (
        np.average(values[values > a] - a, weights=weights[values > a]) for a in levels[::2]
    )
    gaps = np.diff(levels)
    return bool(far > 2.5 * near and gaps[1] > 1.3 * gaps[0] > 0 and gaps[2] > gaps[1])


def _ratio_error(sums: np.ndarray, shares: np.ndarray, signed: bool) -> OneRun:
    """The error bar of a weighted mean, from the sums and the shares of one run's families."""
    deviations = sums - np.multiply.outer(shares, sums.sum(axis=0))
    ancestors = np.full(sums.shape[1:], 1 / np.square(shares).sum())
    if not signed:  # a rare event within the sample rests on the families that met it
        ancestors = np.fmin(ancestors, sums.sum(axis=0) ** 2 / np.square(sums).sum(axis=0))
    variance = np.square(deviations).sum(axis=0) / (1 - np.square(shares).sum())
    return OneRun.resting_on(ancestors, np.log(variance) / 2)


def pool_samples(
    blocks: Sequence[BlockSample],
    kind: type[Sampled],
    *,
    particles: int,
    pilot_cost: int = 0,
    if_extinct: str,
    **more: Any,
) -> Sampled:
    """The blocks' samples as one result. ``if_extinct`` is the warning if no replicate lived."""
    log_stages = np.concatenate([block.log_stages for block in blocks])
    extinct_at = np.concatenate([block.extinct_at for block in blocks])
    errors = blocks[0].errors if len(log_stages) == 1 else []
    extinct = bool((extinct_at >= 0).all())
    estimate = from_logs(
        log_stages[:, -1],
        cost=pilot_cost + sum(block.cost for block in blocks),
        one_run=errors[-1] if errors else None,
        zero_is_a_miss=False,
    )
    if extinct:
        estimate = extend(estimate, Estimate, std_error=np.nan, relative_error=np.nan, notes=())
        estimate = with_warning(estimate, if_extinct)

    groups = blocks[0].families if errors else None
    if len(log_stages) > 1:
        firsts = np.cumsum([0] + [len(block.extinct_at) for block in blocks[:-1]])
        groups = np.concatenate(
            [first + b.families // particles for first, b in zip(firsts, blocks, strict=True)]
        )
    log_weights = np.concatenate([block.log_weights for block in blocks])
    weights = np.exp(log_weights - log_weights.max(initial=-np.inf))
    return extend(
        estimate,
        kind,
        extinct_at=extinct_at,
        states=states.concatenate([block.states for block in blocks]),
        weights=weights / weights.sum(),
        _groups=groups,
        _log_stages=log_stages,
        _errors=OneRun(*np.array(errors, dtype=float).T) if errors else None,
        **more,
    )
