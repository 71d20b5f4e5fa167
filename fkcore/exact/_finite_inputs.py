"""The inputs of a finite model: checked, indexed by time, and ready to be simulated."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._logspace import log

_ROW_SUM_TOLERANCE = 1e-9
_CACHED_ENTRIES = 4_000_000  # matrix entries that a function of t may keep in memory


class Table:
    """A checked vector or matrix of non-negative numbers."""

    def __init__(self, values: np.ndarray) -> None:
        values.setflags(write=False)
        self.values = values

    @cached_property
    def logs(self) -> np.ndarray:
        return log(self.values)

    @cached_property
    def _cumulative(self) -> np.ndarray:
        """Each row's distribution function, padded with ones to a power of two."""
        sums = np.atleast_2d(self.values).cumsum(axis=1)
        states = sums.shape[1]
        padded = np.ones((len(sums), 1 << (states - 1).bit_length()))
        padded[:, :states] = sums / sums[:, -1:]
        return padded

    def draw(self, rows: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
        """Invert the distribution function of each row, by bisection on all rows at once."""
        width = self._cumulative.shape[1]
        flat = self._cumulative.ravel()
        position = np.multiply(rows, width, dtype=np.intp)
        half = width
        while half := half // 2:
            position += half * (flat[half - 1 :].take(position) <= uniforms)
        return position & (width - 1)


def real_array(values: Any, name: str) -> np.ndarray:
    """A float copy of the user's array."""
    try:
        return np.asarray(values).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        raise TypeError(
            f"FiniteModel: {name} must be a dense, rectangular array of real numbers, "
            f"got {type(values).__name__}"
        ) from None


def _non_negative(values: Any, name: str, shapes: list[tuple[int, ...]]) -> np.ndarray:
    array = real_array(values, name)
    if array.shape not in shapes:
        raise ValueError(
            f"FiniteModel: {name} has shape {array.shape}, but the {shapes[0][0]} states "
            f"of `initial` need {' or '.join(map(str, shapes))}"
        )
    valid = (array >= 0) & (array < np.inf)
    if not valid.all():
        index = tuple(np.argwhere(~valid)[0])
        place = f"row {index[0]}" + (f", column {index[1]}" if array.ndim == 2 else "")
        raise ValueError(
            f"FiniteModel: {name} is {array[index]} in {place}; "
            "give finite, non-negative numbers, not their logarithms"
        )
    return array


def _stochastic(values: Any, name: str, shape: tuple[int, ...]) -> Table:
    array = _non_negative(values, name, [shape])
    sums = array.sum(axis=-1, keepdims=True)
    wrong = np.flatnonzero(abs(sums - 1) > _ROW_SUM_TOLERANCE)
    if wrong.size:
        place = f"row {wrong[0]} of {name}" if array.ndim == 2 else name
        raise ValueError(
            f"FiniteModel: {place} sums to {sums.flat[wrong[0]]:.12g}, not 1; "
            "divide it by its sum, or move the missing mass into the potential"
        )
    return Table(array / sums)  # rounding in the sums would compound over a long horizon


def check_initial(values: Any) -> Table:
    array = real_array(values, "initial")
    if array.ndim != 1 or not array.size:
        raise ValueError(
            f"FiniteModel: initial has shape {array.shape}; give one probability for each state"
        )
    return _stochastic(array, "initial", array.shape)


def check_transition(values: Any, name: str, states: int) -> Table:
    return _stochastic(values, name, (states, states))


def check_potential(values: Any, name: str, states: int) -> Table:
    return Table(_non_negative(values, name, [(states,), (states, states)]))


class Schedule:
    """A table for each time: one constant, or the checked values of a function of t."""

    def __init__(
        self,
        source: ArrayLike | Callable[[int], ArrayLike],
        name: str,
        check: Callable[[Any, str, int], Table],
        states: int,
    ) -> None:
        self._source, self._name, self._check, self._states = source, name, check, states
        self._cache: dict[int, Table] = {}
        self.constant = None if callable(source) else check(source, name, states)

    def __call__(self, t: int) -> Table:
        if self.constant is not None:
            return self.constant
        if t in self._cache:
            return self._cache[t]
        assert callable(self._source)
        table = self._check(self._source(t), f"{self._name}({t})", self._states)
        if len(self._cache) * max(self._states**2, 256) < _CACHED_ENTRIES:
            self._cache[t] = table
        return table


class FiniteChain:
    """The three functions of a `Chain` on the states 0..S-1."""

    def __init__(self, initial: Table, transitions: Schedule) -> None:
        self._initial, self._transitions = initial, transitions

    def initial(self, rng: np.random.Generator, size: int) -> np.ndarray:
        return self._initial.draw(np.zeros(size, np.intp), rng.random(size))

    def step(self, rng: np.random.Generator, t: Any, x: np.ndarray) -> np.ndarray:
        return self._at(t, Table.draw, x, rng.random(len(x)))

    def log_density(self, t: Any, previous: np.ndarray, x: np.ndarray) -> np.ndarray:
        return self._at(t, lambda table, rows, columns: table.logs[rows, columns], previous, x)

    def _at(self, t: Any, function: Callable[..., np.ndarray], *arrays: np.ndarray) -> np.ndarray:
        """Apply the transition of time t, which splitting methods give row by row."""
        if np.ndim(t) == 0:
            return function(self._transitions(int(t)), *arrays)
        if self._transitions.constant is not None or not len(t):
            return function(self._transitions(1), *arrays)
        parts = [
            function(self._transitions(int(time)), *(array[t == time] for array in arrays))
            for time in np.unique(t)
        ]
        return np.concatenate(parts)[np.argsort(np.argsort(t, kind="stable"))]
