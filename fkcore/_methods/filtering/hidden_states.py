"""The laws of a hidden state over time: what a filter, a forecast and a fit have in common."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._engine.by_particle.packing import released
from ..._engine.core import states as layout
from ..._engine.core.states import State
from ..._engine.results.estimates import Estimate, counted
from ..._engine.results.portable import Portable
from ..._engine.results.samples import WeightedSample
from ..._engine.results.tables import Fact
from ..._engine.series.timeline import Column, Timeline
from .moments import Moment

KEPT_BYTES = 2**28  # of the last particles of all the replicates


class Cloud(NamedTuple):
    """The last particles of a block."""

    states: State
    weights: np.ndarray  # (replicates, N), in any scale
    log_masses: np.ndarray  # (replicates,)
    standing: Any = None  # what else it takes to go on from here


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class HiddenStates(WeightedSample):
    """The law of a hidden state, or of a statistic of it, at each of T times.

    Attributes
    ----------
    means, variances : Estimate
        (T, ...), of each component; read them with ``.value``. A dict state gives a dict of
        Estimates.
    quantiles : Estimate or None
        (T, levels, ...), if the call had ``quantiles``.
    levels : ndarray or None
        The levels of those quantiles.
    index : pandas Index or ndarray
        (T,), the labels of the observations, carried on into a forecast if they follow a
        calendar. Otherwise the steps t.
    states, weights : array or dict of arrays, and ndarray
        The particles of the last time, from all the replicates, and their weights, of sum 1. They
        are empty if none is left.

    Examples
    --------
    >>> import fkcore as fk
    >>> level = fk.Chain(lambda rng, size: rng.normal(size=size), lambda rng, t, x: rng.normal(x))
    >>> result = fk.particle_filter(level, lambda t, x, y: -((x - y) ** 2) / 2, [2.0],
    ...                             particles=100_000, quantiles=[0.16, 0.84], rng=1)
    >>> ahead = result.forecast(2)
    >>> ahead.index, ahead.quantiles.value.round(1)[0]
    (array([1, 2]), array([-0.2,  2.2]))
    """

    means: Moment
    variances: Moment
    quantiles: Moment | None
    levels: np.ndarray | None
    _timeline: Timeline
    _clouds: Portable[list[Cloud] | None]
    _remarks: tuple[str, ...] = ()

    @property
    def index(self) -> Any:
        return self._timeline.index

    @property
    def states(self) -> State:
        return self._sample[0]

    @property
    def weights(self) -> np.ndarray:
        return self._sample[1]

    def to_frame(self) -> Any:
        """A pandas DataFrame with a row a time: the observations, then the estimates.

        A component is named as it is picked, ``mean[0]`` or ``mean[level]``.

        Examples
        --------
        >>> import pandas as pd, fkcore as fk
        >>> level = fk.Chain(lambda rng, n: rng.normal(size=n), lambda rng, t, x: rng.normal(x))
        >>> flow = pd.Series([1.0, 2.0], pd.period_range("2001", periods=2, freq="Y"), name="flow")
        >>> result = fk.particle_filter(level, lambda t, x, y: -((x - y) ** 2) / 2, flow,
        ...                             particles=100_000, rng=1)
        >>> result.to_frame()[["flow", "mean"]].round(1)
              flow  mean
        2001   1.0   0.5
        2002   2.0   1.4
        """
        return self._timeline.frame(self._columns())

    def __repr__(self) -> str:
        start, length = self._timeline.start, self._timeline.length
        return f"HiddenStates({counted(length, 'step')} from step {start}){self._printed()}"

    def _repr_html_(self) -> str:
        return self._timeline.table(self, self._columns(), self._facts(), self._notes())

    @property
    def _main_estimate(self) -> Estimate:
        """The one whose cost and notes stand for the run."""
        return next(layout.arrays(self.means))  # type: ignore[return-value]

    def _facts(self) -> list[Fact]:
        return self._main_estimate._facts()

    def _notes(self) -> Iterator[str]:
        return filter(None, (*self._main_estimate.notes, self._timeline.remark, *self._remarks))

    def _printed(self) -> str:
        return "".join(f"\n  Note: {note}" for note in self._notes())

    def _columns(self) -> Iterator[Column]:
        yield from columns("mean", self.means)
        yield from columns("mean_std_error", self.means, "std_error")
        yield from columns("variance", self.variances)
        yield from self._by_level("quantile", self.quantiles)

    def _by_level(self, kind: str, quantiles: Moment | None) -> Iterator[Column]:
        for k, level in enumerate(() if self.levels is None else self.levels):
            for name, values in columns(f"{kind}_{level:g}", quantiles):
                yield name, values[:, k]

    @property
    def _held(self) -> list[State]:
        """The states that this result still needs, which must not be discarded."""
        return [cloud.states for cloud in self._clouds.get() or ()]

    def _kept(self) -> list[Cloud]:
        if (clouds := self._clouds.get()) is None:
            raise ValueError(
                f"The replicates' last particles take over {KEPT_BYTES >> 20} MB, so they were not "
                "kept. For states, weights, update or forecast, use fewer replicates."
            )
        return clouds

    @functools.cached_property
    def _sample(self) -> tuple[State, np.ndarray]:
        clouds = self._kept()
        x = layout.concatenate([cloud.states for cloud in clouds])
        x = released(layout.copy(x), lambda held: held.value)
        log_masses = np.concatenate([cloud.log_masses for cloud in clouds])
        if log_masses.max() == -np.inf:
            return layout.rows(x, slice(0)), np.empty(0)
        weights = np.concatenate([cloud.weights for cloud in clouds])
        totals = np.where(log_masses > -np.inf, weights.sum(axis=1), 1.0)
        weights *= (np.exp(log_masses - log_masses.max()) / totals)[:, None]
        return x, weights.ravel() / weights.sum()


def columns(name: str, moment: Moment | None, part: str = "value") -> Iterator[Column]:
    if isinstance(moment, dict):
        for key, entry in moment.items():
            yield from columns(f"{name}[{key}]", entry, part)
    elif moment is not None:
        yield name, getattr(moment, part)
