"""Quantiles and shortfalls, read from a weighted sample of the scores above some level."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...._engine.results.estimates import Estimate, Numbers, extend, plain
from ...._engine.results.pooling import from_samples
from ...._engine.validation import checks
from ...shared.probability import NamesItsMethod
from ...shared.weighted_sample import HEAVY_TAIL, is_heavy
from .paths import Peaks
from .runs import MethodRun

_ERRORS = 2.5  # the level's error is read off the curve over so many of the probability's


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class QuantileEstimate(NamesItsMethod):
    """The `Estimate` of `tail_quantile`: a scalar, or one entry a probability.

    Attributes
    ----------
    probability : float or ndarray
    method : str
        As in `TailEstimate`.
    """

    probability: Numbers
    _shortfall: Estimate

    @property
    def shortfall(self) -> Estimate:
        """The expected shortfall: the mean score in the worst share ``probability`` of outcomes.

        Its error bar includes the quantile's. It warns if the tail is too heavy for one.
        """
        for note in self._shortfall.notes:
            checks.warn(note)
        return extend(self._shortfall, Estimate, notes=(*self.notes, *self._shortfall.notes))

    def _labels(self) -> dict[str, Numbers]:
        return {"probability": self.probability}


class Exceedance:
    """A run's hits, the highest first. Below them lies the ``atom``, if there is one."""

    def __init__(
        self, hits: Sequence[Peaks], size: int, replicates: int, atom: float | None
    ) -> None:
        """The weights of a replicate's ``hits`` add up to ``size`` times its estimate."""
        peaks, log_weights, owners = map(np.concatenate, zip(*hits, strict=True))
        order, self.size, self.replicates = np.argsort(-peaks), size, replicates
        self.hits = Peaks(peaks[order], log_weights[order] - math.log(self.size), owners[order])
        self._weights, self._atom = np.exp(self.hits.log_weights), atom
        self._chances = self._weights.cumsum() / self.replicates

    @classmethod
    def of(cls, run: MethodRun, atom: float | None) -> "Exceedance":
        return cls(run.hits, run.sums.size, run.replicates, atom)

    def spans(self, probability: float) -> bool:
        return self._atom is not None or self._chances[-1] >= probability * (1 - 1e-9)

    def level(self, probability: float) -> float:
        """The highest that is reached with at least this probability."""
        if (place := self._chances.searchsorted(probability * (1 - 1e-12))) < len(self._chances):
            return float(self.hits.peaks[place])
        return float(self.hits.peaks[-1] if self._atom is None else self._atom)

    def curve(self) -> tuple[np.ndarray, np.ndarray]:
        """Rising levels and the logs of their chances, short of the few highest hits."""
        peaks = self.hits.peaks[min(10, len(self._chances) - 1) :]
        levels = np.unique(peaks)
        return levels, np.log(self._chances[(-self.hits.peaks).searchsorted(-levels, "right") - 1])

    def quantiles(self, probability: float) -> np.ndarray:
        """One a replicate: the level, moved by that replicate's first-order effect on it."""
        level, peaks = self.level(probability), self.hits.peaks
        # On a staircase the level is either right or a whole step off, and either edge may decide.
        on_atom = self._atom == level or np.sum(peaks == level) > len(peaks) / 100
        edges = [self._by_replicate(peaks > level), self._by_replicate(peaks >= level)]
        chances = min(edges, key=lambda edge: abs(edge.mean() - probability))
        spread = max(chances.std(ddof=1), probability / self.size / 3)
        margin = _ERRORS * spread / math.sqrt(self.replicates)
        ends = self.level(probability + margin), self.level(max(probability - margin, 0))
        down, up = (0.0 if end == level else abs(end - level) for end in ends)
        error = max(down, up) / 2 if on_atom else (down + up) / 2 / _ERRORS
        deviations = (chances - chances.mean()) / (chances.std(ddof=1) or np.inf)
        return level + deviations * min(error, 1e300) * math.sqrt(self.replicates)

    def shortfalls(self, probability: float) -> tuple[np.ndarray, bool]:
        """One a replicate, and whether the tail is heavy.

        It is a + E[(X - a)^+] / p, which is least at the quantile a, so that an error in a has no
        first-order effect (Rockafellar and Uryasev, 2000).
        """
        level, peaks = self.level(probability), self.hits.peaks
        excesses = np.subtract(peaks, level, out=np.zeros(len(peaks)), where=peaks > level)
        above = excesses > 0
        heavy = above.any() and is_heavy(excesses[above], self._weights[above])
        return level + self._by_replicate(excesses) / probability, bool(heavy)

    def _by_replicate(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.hits.owners, self._weights * values, self.replicates)


def pool_quantiles(
    curves: Sequence[tuple[Exceedance, np.ndarray]], given: np.ndarray, cost: int, method: str
) -> QuantileEstimate:
    """From the runs with the probabilities that each covers, in the shape of those ``given``."""
    curve_of = {p: curve for curve, probabilities in curves for p in probabilities}
    shape, wanted = (-1, *given.shape), given.ravel()
    levels = np.reshape([curve_of[p].level(p) for p in wanted], given.shape)
    quantiles = np.transpose([curve_of[p].quantiles(p) for p in wanted]).reshape(shape)
    shortfalls, heavy = zip(*(curve_of[p].shortfalls(p) for p in wanted), strict=True)
    shortfall = from_samples(np.transpose(shortfalls).reshape(shape), cost=cost)
    return extend(
        from_samples(quantiles, cost=cost),
        QuantileEstimate,
        value=plain(levels),  # which is an atom's own value, without the rounding of a mean
        probability=plain(given),
        method=method,
        _shortfall=extend(shortfall, Estimate, notes=(HEAVY_TAIL,) * any(heavy)),
    )
