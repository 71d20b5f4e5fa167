"""The numbers of a state that a forecast is learned from."""

import math
from dataclasses import dataclass

import numpy as np

from ....._engine.core import states

MOST_COORDINATES = 600
_LOWEST = -1e305  # stands in for -inf, which states and scores may hold


@dataclass(frozen=True)
class Features:
    """The state's real coordinates, and the score if those are not the whole state."""

    coordinates: int
    with_score: bool
    logged: tuple[int, ...] = ()  # positive ones that are read as logs, as a price should be

    @classmethod
    def of(cls, x: states.State, most: int) -> "Features":
        parts = list(states.arrays(x))
        real = [part for part in parts if part.dtype.kind in "biuf"]
        coordinates = sum(math.prod(part.shape[1:]) for part in real)
        if not 0 < coordinates <= min(most, MOST_COORDINATES):
            return cls(0, True)
        return cls(coordinates, len(real) < len(parts))

    @property
    def count(self) -> int:
        return self.coordinates + self.with_score

    def __call__(self, x: states.State, scores: np.ndarray) -> np.ndarray:
        """(count, rows)."""
        features, start = np.empty((self.count, len(scores))), 0
        for part in states.arrays(x) if self.coordinates else ():
            if part.dtype.kind in "biuf" and part.size:
                columns = part.reshape(len(scores), -1).T
                features[start : start + len(columns)] = columns
                start += len(columns)
        if self.with_score:
            features[-1] = scores
        return self.with_logs(np.maximum(features, _LOWEST, out=features))

    def with_logs(self, features: np.ndarray) -> np.ndarray:
        if self.logged and len(features):
            features, logged = features.copy(), list(self.logged)
            features[logged] = np.log(np.maximum(features[logged], 1e-300))
        return features
