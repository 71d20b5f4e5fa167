"""Which of a simulator's draws can be reached: those of which each row has a known share.

A draw is known by its function, its law, and how many draws of that law came before it in the
move. Its first or last axis is the rows. Or its length is the sum of a mask or of counts that the
step has just worked out, as when only the rows that jump draw a size.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ....._engine.draws.inversion import Shape

Key = tuple[str, str, int]

_MOST_ENTRIES = 6  # of one row's in a counted draw; further ones are left alone


class Slot(NamedTuple):
    """The columns of one draw. With ``counted``, a row has up to so many entries in it."""

    first: int
    share: Shape  # of a row, or of an entry
    rows_first: bool
    counted: int

    @property
    def columns(self) -> slice:
        return slice(self.first, self.first + math.prod(self.share) * max(self.counted, 1))

    def shape(self, rows: int) -> Shape:
        return (rows, *self.share) if self.rows_first else (*self.share, rows)


class Layout(NamedTuple):
    slots: dict[Key, Slot]

    @classmethod
    def of(cls, seen: dict[Key, list[tuple[Shape, Any]]], rows: int, most: int) -> "Layout":
        """From the shapes of each draw in some plain moves, and the counts that explain them."""
        layout = cls({})
        for key, draws in seen.items():
            shape, first = draws[0][0], layout.width(key[0] == "step")
            if all(other == shape for other, _ in draws) and rows in shape[:1] + shape[-1:]:
                rows_first = shape[0] == rows
                slot = Slot(first, shape[1:] if rows_first else shape[:-1], rows_first, 0)
            elif all(counts and other[1:] == shape[1:] for other, counts in draws):
                masks = all(any(c.dtype == bool for c in counts) for _, counts in draws)
                slot = Slot(first, shape[1:], True, 1 if masks else _MOST_ENTRIES)
            else:
                continue
            if first < slot.columns.stop <= most:
                layout.slots[key] = slot
        return layout

    def of_move(self, t: int) -> dict[Key, Slot]:
        return {key: slot for key, slot in self.slots.items() if (key[0] == "step") == (t > 0)}

    def width(self, t: int) -> int:
        """The columns of the move to X_t. Those of the start are not those of the steps."""
        return max((slot.columns.stop for slot in self.of_move(t).values()), default=0)

    def without(self, keys: Any) -> "Layout":
        return Layout({key: slot for key, slot in self.slots.items() if key not in keys})


def name_of(key: Key) -> str:
    return f"rng.{key[1]} in {key[0]}"


class Traced(np.ndarray):
    """An array whose masks and counts, and those of all that is made from it, are ``noted``."""

    noted: list[np.ndarray] | None

    def __array_finalize__(self, parent: Any) -> None:
        self.noted = getattr(parent, "noted", None)
        if self.noted is not None and self.ndim and self.dtype.kind in "biu":
            self.noted.append(self.view(np.ndarray))

    def __array_wrap__(self, array: Any, context: Any = None, scalar: bool = False) -> Any:
        return super().__array_wrap__(array, context) if array.ndim else array[()]


def traced(array: Any, noted: list[np.ndarray]) -> Any:
    if not isinstance(array, np.ndarray):
        return array
    view = array.view(Traced)
    view.noted = noted
    return view.view(Traced)


def counts_of(noted: list[np.ndarray], rows: int, total: int) -> list[np.ndarray]:
    """The different ways in which the noted arrays share out so many entries among the rows."""
    found: list[np.ndarray] = []
    for array in noted:
        if len(array) == rows and array.sum() == total and array.min(initial=0) >= 0:
            counts = array if array.ndim == 1 else array.reshape(rows, -1).sum(axis=1)
            if not any(np.array_equal(counts, other) for other in found):
                found.append(counts)
    return found
