"""Single states as rows and back. Numbers become arrays, so that methods can learn from them."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from ..core.states import State

# The shape of a number or an array, a dict of layouts, or None for any object.
Layout = tuple[int, ...] | dict[Any, "Layout"] | None


class Held:
    """An object that its clones share, since only `step` may change it, and gets a copy.

    ``name`` stands for its history in a checkpoint.
    """

    def __init__(self, value: Any, name: bytes = b"") -> None:
        self.value, self.name = value, name

    def __repr__(self) -> str:
        return repr(self.value)

    def __deepcopy__(self, memo: Any) -> "Held":
        return self


def layout_of(samples: Sequence[Any]) -> Layout:
    """The most that these states have in common."""
    first = samples[0]
    if all(type(x) is dict and x and x.keys() == first.keys() for x in samples):
        return {key: layout_of([x[key] for x in samples]) for key in first}
    if all(_is_numeric(x) and np.shape(x) == np.shape(first) for x in samples):
        return np.shape(first)
    return None


def _is_numeric(x: Any) -> bool:
    plain = type(x) in (bool, int, float, complex, np.ndarray) or isinstance(x, np.generic)
    return plain and np.asarray(x).dtype.kind in "bifc" + "u" * (type(x) is not int)


def has_objects(layout: Layout) -> bool:
    return any(map(has_objects, layout.values())) if isinstance(layout, dict) else layout is None


def pack(name: str, rows: Sequence[Any], layout: Layout, hold: Callable[[int, Any], Held]) -> State:
    """``hold(index, value)`` wraps an object."""
    if layout is None:
        packed = np.empty(len(rows), object)
        packed[:] = [hold(index, row) for index, row in enumerate(rows)]
        return packed
    if isinstance(layout, dict):
        if all(isinstance(row, dict) and row.keys() == layout.keys() for row in rows):
            return {
                key: pack(name, [row[key] for row in rows], layout[key], hold) for key in layout
            }
    elif all(_is_numeric(row) and np.shape(row) == layout for row in rows):
        return np.array(rows)
    raise ValueError(
        f"{name} returned a state whose keys, shape or type differ from those of the first moves. "
        "Keep them the same, or put what changes in a list or an object of your own."
    )


def unpack(x: State, held: Callable[[Held], Any] = lambda part: part.value) -> list[Any]:
    """One state a row. A number is Python's own."""
    if isinstance(x, dict):
        columns = [unpack(part, held) for part in x.values()]
        return [dict(zip(x, row, strict=True)) for row in zip(*columns, strict=True)]
    if x.dtype.kind == "O":
        x = _mapped(x, lambda part: held(part) if isinstance(part, Held) else part)
    return x.tolist() if x.ndim == 1 else [row.copy() for row in x]


def released(result: Any, held: Callable[[Held], Any]) -> Any:
    """A call's result with the user's own objects in it. Nothing else in it is copied."""
    if isinstance(result, np.ndarray) and result.dtype.kind == "O":
        return _mapped(result, lambda part: held(part) if isinstance(part, Held) else part)
    if type(result) is list:
        return [released(part, held) for part in result]
    if type(result) is dict:
        return {key: released(part, held) for key, part in result.items()}
    if dataclasses.is_dataclass(result):
        for name in ("states", "paths", "_generations"):
            if name in vars(result):
                vars(result)[name] = released(vars(result)[name], held)
    return result


def held_within(thing: Any) -> Iterator[Held]:
    """The objects in a block's summary."""
    if isinstance(thing, Held):
        yield thing
    elif isinstance(thing, np.ndarray):
        yield from held_within(thing.tolist()) if thing.dtype.kind == "O" else ()
    elif isinstance(thing, dict):
        yield from held_within(list(thing.values()))
    elif isinstance(thing, list | tuple):
        for part in thing:
            yield from held_within(part)
    elif dataclasses.is_dataclass(thing):
        yield from held_within(vars(thing))


def _mapped(array: np.ndarray, function: Callable[[Any], Any]) -> np.ndarray:
    mapped = np.empty(array.shape, object)
    for index in np.ndindex(array.shape):
        mapped[index] = function(array[index])
    return mapped
