"""Which of a simulator's draws can be steered: those with a fixed share for each row.

A draw is known by its law and by how many draws of that law came before it in the same move. It
is reached if its first or last axis is the rows, if its shape never changes, and if what is drawn
for one row moves no other. Any other draw is served by the plain generator.
"""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ....._engine.core import states
from ....._engine.core.model import Chain
from ....._engine.core.random import Generator, stream
from ....._engine.core.states import State
from ....._engine.draws.inversion import InverseGenerator, Shape
from ....._engine.validation import checks

Key = tuple[str, str, int]  # "initial" or "step", the law, and the draws of it before this one
Draw = Callable[[slice], np.ndarray]  # standard normals for these columns, (columns, rows)

MOST_COLUMNS = 1000
REPLAY_ROWS = 13


class Slot(NamedTuple):
    """One draw: its columns of the noise, and the shape of one row's share."""

    columns: slice
    share: Shape
    rows_first: bool

    def shape(self, rows: int) -> Shape:
        return (rows, *self.share) if self.rows_first else (*self.share, rows)

    def shaped(self, z: np.ndarray) -> np.ndarray:
        """A copy that the simulator may overwrite."""
        return (z.T if self.rows_first else z).copy().reshape(self.shape(z.shape[1]))


@dataclass
class Layout:
    """The draws that are reached, and the names of the others.

    It takes new draws up to ``most_columns``, and none once that is set to 0.
    """

    most_columns: int = 0
    slots: dict[Key, Slot] = field(default_factory=dict)
    left_alone: set[Key] = field(default_factory=set)
    columns: int = 0
    examined: bool = False
    crossed: bool = False  # a draw with one entry a row was seen to move other rows
    other_noise: bool = False  # the simulator was seen to draw from something else

    def find(self, key: Key, shape: Shape, rows: int) -> Slot | None:
        slot = self.slots.get(key)
        if slot and slot.shape(rows) == shape:
            return slot
        if not self.most_columns or key in self.left_alone:
            return None
        width = math.prod(shape) // rows
        fits = shape.count(rows) == 1 and rows in (shape[0], shape[-1])
        if slot or not fits or not 0 < width <= min(self.most_columns, MOST_COLUMNS) - self.columns:
            self.leave_alone(key)
            return None
        rows_first = shape[0] == rows
        share = shape[1:] if rows_first else shape[:-1]
        self.slots[key] = Slot(slice(self.columns, self.columns + width), share, rows_first)
        self.columns += width
        return self.slots[key]

    def leave_alone(self, key: Key) -> None:
        self.slots.pop(key, None)
        self.left_alone.add(key)

    def name(self, column: int) -> str:
        """What the simulator calls this column of the noise."""
        for (function, law, _), slot in self.slots.items():
            if slot.columns.start <= column < slot.columns.stop:
                return f"rng.{law} in {function}"
        return "a draw"

    def reached(self) -> np.ndarray:
        """A mask of the columns, since a draw that is later left alone keeps its place."""
        mask = np.zeros(self.columns, bool)
        for slot in self.slots.values():
            mask[slot.columns] = True
        return mask


class Simulator:
    """Moves a chain, with the draws in the layout coming from ``draw``."""

    def __init__(self, chain: Chain, layout: Layout, rng: Generator, draw: Draw) -> None:
        self._chain, self._layout, self._draw = chain, layout, draw
        untouched = not (layout.slots or layout.most_columns)
        self._rng = rng if untouched else InverseGenerator(rng, self._serve)
        self._earlier: Counter[str] = Counter()

    def move(self, t: int, previous: State, rows: int) -> State:
        """X_t, which may hold NaN or +inf. ``previous`` is left as it is."""
        self._function, self._rows = "step" if t else "initial", rows
        self._earlier.clear()
        if t:
            x = checks.call("step", t, self._chain.step, self._rng, t, states.copy(previous))
        else:
            x = checks.call("initial", t, self._chain.initial, self._rng, rows)
        return states.copy(states.checked(self._function, t, x, rows, previous, scan=False))

    def _serve(self, law: str, shape: Shape) -> np.ndarray | None:
        if self._rng.rewinds:
            return None
        slot = self._layout.find((self._function, law, self._earlier[law]), shape, self._rows)
        self._earlier[law] += 1
        return slot.shaped(self._draw(slot.columns)) if slot else None


class Replay:
    """Makes one move of a few rows again and again, to see which rows a draw really moves.

    A simulator that sorts its rows, say, uses the draws in another order than they are served.
    Their likelihood ratios would then go to the wrong rows.
    """

    def __init__(self, chain: Chain, layout: Layout, t: int, previous: State) -> None:
        self._chain, self._layout, self._t, self._previous = chain, layout, t, previous
        self._noise = stream([0], 0).normal(size=(layout.columns, REPLAY_ROWS))
        self._changed = np.arange(REPLAY_ROWS) % 3 == 1
        self.moves = 0
        self._plain = self._move(self._noise)

    def repeats(self) -> bool:
        """False if the simulator has a source of noise other than ``rng``."""
        return not self._differences(self._noise).any()

    def has_other_noise(self) -> bool:
        """Whether the move depends on draws that are neither reached nor known by name."""
        if self._layout.left_alone:
            return not self.repeats()
        return bool(self._differences(self._noise, seed=2).any())

    def crosses_rows(self, columns: slice) -> bool:
        """Whether a large change in these columns, for some rows, moves any other row."""
        noise = self._noise.copy()
        noise[columns, self._changed] = [3.5, -3.5, 3.5, -3.5]
        return bool(self._differences(noise)[~self._changed].any())

    def _differences(self, noise: np.ndarray, seed: int = 1) -> np.ndarray:
        different = np.zeros(REPLAY_ROWS, bool)
        for old, new in zip(self._plain, self._move(noise, seed), strict=True):
            same = np.isclose(old, new, rtol=1e-9, atol=0, equal_nan=True)
            different |= ~same.reshape(REPLAY_ROWS, -1).all(axis=1)
        return different

    def _move(self, noise: np.ndarray, seed: int = 1) -> list[np.ndarray]:
        """The numbers of the new state."""
        self.moves += REPLAY_ROWS if self._t else 0
        simulator = Simulator(self._chain, self._layout, stream([0], seed), noise.__getitem__)
        x = simulator.move(self._t, self._previous, REPLAY_ROWS)
        return [part for part in states.arrays(x) if part.dtype.kind in "biufc"]
