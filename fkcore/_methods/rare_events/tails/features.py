"""The numbers of a state that a method can learn from."""

import numbers
from typing import Any, NamedTuple

import numpy as np

from ...._engine.by_particle.packing import Held
from ...._engine.core import states

_MOST_COORDINATES, _MOST_ATTRIBUTES = 600, 32
_LARGEST = 1e305  # stands in for infinity, which states and scores may hold


class Features(NamedTuple):
    """The state's real coordinates, and the score if those may not be the whole state.

    The coordinates of an object are the numbers among its attributes or entries.
    """

    coordinates: int
    with_score: bool
    attributes: tuple[tuple[Any, ...], ...] = ()  # their names, for each array of objects
    logged: tuple[int, ...] = ()  # positive ones that are read as logs, as a price should be

    @classmethod
    def of(cls, x: states.State, most: int) -> "Features":
        parts = list(states.arrays(x))
        objects = [part.flat[0] for part in parts if part.dtype.kind == "O" and part.ndim == 1]
        names = tuple(tuple(_numbers_of(thing))[:_MOST_ATTRIBUTES] for thing in objects)
        real = [part[0].size for part in parts if part.dtype.kind in "biuf"]
        if not 0 < (count := sum(real) + sum(map(len, names))) <= min(most, _MOST_COORDINATES):
            return cls(0, True)
        return cls(count, len(real) < len(parts), names)

    @property
    def size(self) -> int:
        return self.coordinates + self.with_score

    def read(self, x: states.State, scores: np.ndarray) -> np.ndarray:
        """(size, rows)."""
        parts, attributes = [], iter(self.attributes)
        for part in states.arrays(x) if self.coordinates else ():
            if part.dtype.kind in "biuf":
                parts.append(part.reshape(len(scores), -1).T)
            elif part.dtype.kind == "O" and part.ndim == 1 and (names := next(attributes)):
                found = map(_numbers_of, part)
                parts.append(np.transpose([[row.get(name, 0) for name in names] for row in found]))
        features = np.concatenate(parts + [scores[None]] * self.with_score, dtype=float)
        features = np.ascontiguousarray(features)
        return self.with_logs(features.clip(-_LARGEST, _LARGEST, out=features))

    def with_logs(self, features: np.ndarray) -> np.ndarray:
        if self.logged and len(features):
            features, logged = features.copy(), list(self.logged)
            features[logged] = np.log(np.maximum(features[logged], 1e-300))
        return features


def _numbers_of(thing: Any) -> dict[Any, float]:
    thing = thing.value if isinstance(thing, Held) else thing
    if isinstance(thing, list | tuple):
        thing = dict(enumerate(thing[:_MOST_ATTRIBUTES]))
    named = thing if isinstance(thing, dict) else getattr(thing, "__dict__", {})
    real = numbers.Real | np.bool_
    return {name: float(x) for name, x in named.items() if isinstance(x, real) and x == x}
