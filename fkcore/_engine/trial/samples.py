"""A user's random function, tried on a few throwaway rows by a generator that notes each draw."""

import io
import pickle
import random
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..core import states
from ..core.random import PCG64DXSM, Generator

Sampler = Callable[[np.random.Generator, int], states.State]  # of a number of rows

_SEED_ABOVE = 2**16
_ROUNDINGS = 1000  # by which one sum may differ from itself, in another row or on other threads
_PRIVATE = ("bit_generator", "spawn")


class Draw(NamedTuple):
    """One call of the generator. ``numbers`` holds its arguments that are single numbers."""

    law: str
    shape: tuple[int, ...]
    numbers: tuple[float, ...]
    seeds: bool  # whether what it gave looks like a seed for another generator


class _Witness(Generator):
    def __init__(self, bit_generator: np.random.BitGenerator) -> None:
        super().__init__(bit_generator)
        self.draws: list[Draw] = []
        self.busy = False  # one law may call another


def _noted(law: str) -> Callable[..., Any]:
    method = getattr(Generator, law)

    def noted(self: _Witness, *arguments: Any, **keywords: Any) -> Any:
        inner, self.busy = self.busy, True
        try:
            result = method(self, *arguments, **keywords)
        finally:
            self.busy = inner
        if not inner and result is not None:
            given = (*arguments, *keywords.values())
            numbers = tuple(float(x) for x in given if isinstance(x, int | float | np.integer))
            wide = law in ("integers", "uniform") and max(numbers, default=0) > _SEED_ABOVE
            self.draws.append(Draw(law, np.shape(result), numbers, wide or law == "bytes"))
        return result

    return noted


for _law in dir(np.random.Generator):
    if not _law.startswith("_") and _law not in _PRIVATE:
        setattr(_Witness, _law, _noted(_law))


class Trial:
    """One call. ``numbers`` is its result as a matrix, with no column if it holds other things."""

    def __init__(self, sampler: Sampler, rows: int, seed: int) -> None:
        bits = PCG64DXSM(seed)
        rng = _Witness(bits)
        before = bits.state
        self.result = states.checked("trial", None, sampler(rng, rows), rows, scan=False)
        self.draws = [draw for draw in rng.draws if 0 not in draw.shape]
        spawned = bits.seed_seq.n_children_spawned  # type: ignore[attr-defined]
        self.drew = bool(rng.draws or spawned or bits.state != before)  # numba goes round the rng
        parts = [part.reshape(rows, -1) for part in states.arrays(self.result)]
        numeric = all(part.dtype.kind in "biuf" for part in parts)
        self.numbers = (
            np.concatenate(parts, axis=1, dtype=float) if numeric else np.empty((rows, 0))
        )
        precisions = [np.finfo(part.dtype).eps for part in parts if part.dtype.kind == "f"]
        self._tolerance = _ROUNDINGS * max(precisions, default=0.0)

    def differs(self, numbers: np.ndarray) -> np.ndarray:
        """Which columns differ from these, in some row, by more than rounding."""
        size = np.fmax.reduce(np.abs(self.numbers), axis=None, initial=0.0)
        return (np.abs(self.numbers - numbers) > self._tolerance * size).any(axis=0)

    @property
    def spread(self) -> np.ndarray:
        """Which columns differ between the rows."""
        return self.differs(self.numbers[0])


def generator_states(function: Any) -> list[bytes]:
    """Of NumPy's global generator, and of each one that would travel with this function."""
    import cloudpickle

    found = [pickle.dumps(np.random.get_state())]  # noqa: NPY002 (only read)

    class Finder(cloudpickle.Pickler):
        def persistent_id(self, part: Any) -> int | None:
            if isinstance(part, np.random.Generator | np.random.RandomState | random.Random):
                found.append(pickle.dumps(part))
                return 0
            return 0 if isinstance(part, np.ndarray) else None

    try:
        Finder(io.BytesIO()).dump(function)
    except Exception:  # it cannot be sent either, so it is never copied
        return []
    return found
