"""What the estimates of probabilities share: their interval, their labels, and their pooling."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import logsumexp

from ..._engine.results.estimates import Estimate, Numbers, extend, plain
from ..._engine.results.pooling import from_logs
from ..._engine.results.tables import Fact
from .sizing import Replicates


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class AtMostOne(Estimate):
    def log_interval(self, level: float = 0.95) -> tuple[Numbers, Numbers]:
        """The logs of the ends of `interval`, which never passes 1."""
        low, high = super().log_interval(level)
        return low, plain(np.minimum(high, 0.0))


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Probability(AtMostOne):
    """Its interval allows for the replicates' skew, and for what the search may have missed."""

    _skewness: Numbers  # of a replicate
    _unseen_share: float = 0.0  # the most that ways to the event that were not found may hold
    _log_ceiling: float | None = None  # the upper end of the interval, where no hit was met

    def log_interval(self, level: float = 0.95) -> tuple[Numbers, Numbers]:
        """The logs of the ends of `interval`, which never passes 1."""
        low, high = super().log_interval(level)
        high = np.minimum(high - np.log1p(-self._unseen_share), 0.0)
        if self._log_ceiling is not None:
            missed = np.isneginf(self.log_value)
            low, high = np.where(missed, -np.inf, low), np.where(missed, self._log_ceiling, high)
        return plain(low), plain(high)

    def __getitem__(self, index: Any) -> "Probability":
        return extend(
            super().__getitem__(index),
            Probability,
            _skewness=plain(np.asarray(self._skewness)[index]),
            _unseen_share=self._unseen_share,
            _log_ceiling=self._log_ceiling,
        )

    def _stretch_for_skew(self, level: float) -> Numbers:
        """From the measured skew, since a lattice leaves far more than a lognormal law has.

        A run that lacks the rare large replicates has both its value and its error bar too small.
        So Student's quantile q gains the Cornish-Fisher term g (2 q^2 + 1) / (6 R^(1/2)), with g
        twice the sample skewness of the R replicates, since such a run understates that too.
        """
        quantile = self._quantile(level)
        term = (2 * quantile**2 + 1) / (6 * math.sqrt(len(self.samples)))
        return 2 * self._skewness * term / quantile


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class NamesItsMethod(Estimate):
    method: str

    def __repr__(self) -> str:
        return f"{super().__repr__()}\n  Method: {self.method}"

    def _facts(self) -> list[Fact]:
        return [*super()._facts(), ("method", self.method)]


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ByThreshold(NamesItsMethod, Probability):
    threshold: Numbers

    def _labels(self) -> dict[str, Numbers]:
        return {"threshold": self.threshold}


def sums_by_level(
    scores: np.ndarray,
    log_weights: np.ndarray,
    owners: np.ndarray,
    levels: np.ndarray,
    replicates: int,
) -> np.ndarray:
    """(replicates, levels): the log-weight of the scores that reach each increasing level."""
    sums = np.full((replicates, len(levels) + 1), -np.inf)
    np.logaddexp.at(sums, (owners, levels.searchsorted(scores, "right")), log_weights)
    return np.logaddexp.accumulate(sums[:, :0:-1], axis=1)[:, ::-1]


def pooled_probability(
    runs: Sequence[Replicates], count: int, entries: np.ndarray, cost: int, warn: bool = True
) -> Probability:
    """These ``entries`` of ``count``, of which the runs have the first ones and the rest are 0.

    Replicates can all agree, on a lattice or a likely event. So an error is at least one draw's.
    """
    logs, sizes, skewnesses = (
        np.concatenate(parts, axis=-1)
        for parts in zip(
            *((r.logs, np.full(r.logs.shape[1], r.size), r.skewnesses) for r in runs), strict=True
        )
    )
    lacking = count - len(sizes)
    logs = np.pad(logs, ((0, 0), (0, lacking)), constant_values=-np.inf)
    logs -= np.maximum(logsumexp(logs, axis=0) - math.log(len(logs)), 0)  # it cannot pass 1
    estimate = from_logs(logs[:, entries], cost=cost, warn=warn)
    least = 0.3 / np.pad(sizes, (0, lacking), "edge")[entries] / math.sqrt(len(logs))
    relative = np.maximum(estimate.relative_error, least)
    return extend(
        estimate,
        Probability,
        value=plain(np.minimum(estimate.value, 1)),
        log_value=plain(np.minimum(estimate.log_value, 0)),
        std_error=plain(relative * estimate.value),
        relative_error=plain(relative),
        _skewness=plain(np.pad(skewnesses, (0, lacking))[entries]),
    )
