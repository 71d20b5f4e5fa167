"""A model's fingerprint: the numbers that its functions give on a few fixed rows.

It tells whether another process computes the same, and whether a checkpoint is of this model.
Checkpoints hold these numbers, so they must never change.
"""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core import states
from ..core.model import Chain
from ..core.random import stream

_ROWS = 2
_SCALES = np.outer([1, -1], 1.25 ** np.arange(24)).ravel()  # to meet the edge of a rare event
_MOST_NUMBERS = 200  # of one result


@dataclass(frozen=True)
class Fingerprint:
    """The rows are those of the ``chain`` if there is one, and otherwise ``x``."""

    functions: Sequence[Callable[..., Any]]  # of x, or t and x, or t and two states
    chain: Chain | None = None
    moves: bool = True
    x: states.State = None

    def __call__(self) -> np.ndarray:
        results, x = [], self.x
        with np.errstate(all="ignore"):
            with contextlib.suppress(Exception):  # it fails in the run too, with its own message
                if self.chain:
                    rng = stream([0], 0)
                    x = states.checked("", 0, self.chain.initial(rng, _ROWS), _ROWS, scan=False)
                    for t in (1, 2) if self.moves else ():
                        results.append(_numbers(x))
                        moved = self.chain.step(rng, t, states.copy(x))
                        x = states.copy(states.checked("", t, moved, _ROWS, scan=False))
            if self.chain and self.moves and len(results) < 2:
                return np.empty(0)  # its first move failed, so nothing is known of it
            results.append(_numbers(x))
            for rows in [] if x is None else [x, *self._stretched(x)]:
                results += [_numbers(_tried(function, rows)) for function in self.functions]
        return np.concatenate([np.empty(0), *results])

    def has_objects(self) -> bool:
        try:
            x = self.chain.initial(stream([0], 0), 1) if self.chain else self.x
            return any(np.asarray(part).dtype.kind in "OV" for part in states.arrays(x))
        except Exception:
            return False

    def _stretched(self, x: states.State) -> list[states.State]:
        if not self.chain or any(part.dtype.kind not in "biuf" for part in states.arrays(x)):
            return []
        rows = states.take(x, np.zeros(len(_SCALES), np.intp))
        return [states.apply(lambda a: (a.T * _SCALES).T if a.dtype.kind == "f" else a, rows)]


def _tried(function: Callable[..., Any], x: states.State) -> Any:
    for times, copies in ((0, 1), (1, 1), (1, 2)):
        with contextlib.suppress(Exception):
            pair = [states.copy(x), states.apply(lambda part: part[::-1].copy(), x)]
            return function(*[1] * times, *pair[:copies])
    return None


def _numbers(result: Any) -> np.ndarray:
    if isinstance(result, dict):
        return np.concatenate([np.empty(0), *map(_numbers, result.values())])
    try:
        array = np.asarray(result)
    except ValueError:
        return np.empty(0)
    if array.dtype.kind not in "biuf":
        return np.empty(0)
    numbers = array.ravel()[:: array.size // _MOST_NUMBERS + 1].astype(float)
    return np.nan_to_num(numbers, nan=1e300, posinf=2e300, neginf=-2e300)
