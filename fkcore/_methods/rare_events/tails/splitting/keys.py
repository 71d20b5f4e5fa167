"""A state as one number: its stratum, and within that its index, the score or a forecast.

The strata part the states by the coordinates that take few values, such as a hidden defect or the
units that are down, and perhaps by ranges of a few others. Those decide the future in ways that the
index may not show.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..importance.proposal import Push

SPACING = 2000.0  # of the strata, which no arcsinh of a float spans
MOST_STRATA = 256
_MOST_VALUES, _MOST_DEPARTURES = 4, 7
_DEVIATIONS = {
    1: [0.7, 1.5, 2.5, 4],
    2: [1, 2.5],
    3: [1.5],
}  # of the edges, by the coordinates ranged
MOST_RANGED = len(_DEVIATIONS)


class Strata(NamedTuple):
    """Each pattern of some coordinates' ranges, or if there are too many, how many are unusual."""

    coordinates: list[int]
    edges: list[np.ndarray]  # of the ranges
    usual: list[int]  # the commonest range

    @classmethod
    def of(cls, plain: np.ndarray, rare: np.ndarray, ranged: Sequence[int] = ()) -> "Strata":
        """From the features of some plain states, and of some starts with rare draws."""
        strata = cls([], [], [])
        for k, (usual, others) in enumerate(zip(plain, rare, strict=True)):
            values, counts = np.unique(usual, return_counts=True)
            if len(values) < _MOST_VALUES:
                known = np.union1d(values, others)
                known = known if len(known) <= _MOST_VALUES else values
                edges = known[1:] / 2 + known[:-1] / 2
                if len(known) == 1:  # any other value is news
                    edges = known + np.array([-1e-9, 1e-9]) * (abs(known) or 1)
            elif k in ranged:
                half = np.array(_DEVIATIONS[len(ranged)])
                edges = usual.mean() + usual.std() * np.concatenate([-half[::-1], [0], half])
            else:
                continue
            commonest = int(edges.searchsorted(values[counts.argmax()]))
            for part, entry in zip(strata, (k, edges, commonest), strict=True):
                part.append(entry)  # type: ignore[attr-defined]
        return strata

    @property
    def are_patterns(self) -> bool:
        return math.prod(len(edges) + 1 for edges in self.edges) <= MOST_STRATA

    def of_rows(self, features: np.ndarray) -> np.ndarray:
        strata, patterns = np.zeros(features.shape[1], np.intp), self.are_patterns
        for k, edges, usual in zip(*self, strict=True):
            own = edges.searchsorted(features[k])
            strata = (len(edges) + 1) * strata + own if patterns else strata + (own != usual)
        return strata if patterns else np.minimum(strata, _MOST_DEPARTURES)


class Keys(NamedTuple):
    """The index is the forecast of the ``push``, or else the score in these units."""

    strata: Strata
    centre: float
    unit: float
    push: Push | None = None

    @property
    def need_features(self) -> bool:
        return bool(self.push or self.strata.coordinates)

    def of_rows(self, t: int, features: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """Of X_{t-1}, before the move to X_t."""
        with np.errstate(over="ignore"):
            index = (
                -self.push.at(t, features)[1] if self.push else (scores - self.centre) / self.unit
            )
        keys = np.arcsinh(index.clip(-1e300, 1e300))
        return keys + SPACING * self.strata.of_rows(features) if self.strata.coordinates else keys


def stratum_of(keys: np.ndarray) -> np.ndarray:
    return (keys / SPACING + 0.5).astype(np.intp)
