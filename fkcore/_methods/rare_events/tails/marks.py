"""Rare marks drawn at the start, such as a defect in one part in a million.

Selection loses the few marked particles before they show what they can do. So where the ladder
has to be used, the marked and the unmarked are estimated apart, and added.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from ...._engine.core import states
from ...._engine.core.model import Chain
from ...._engine.core.random import stream
from ...._engine.core.states import State
from .event import Event
from .steering.layout import Layout, Simulator
from .steering.paths import Setting

_COMMONEST, _RAREST = 0.03, 1e-15
_GRID = 67
_MOST_COLUMNS = 64


@dataclass(frozen=True)
class Mark:
    """One column of the start's noise lies on this ``side``, in the tail of this ``chance``."""

    column: int
    side: int
    chance: float

    def log_chance(self, marked: bool) -> float:
        return math.log(self.chance) if marked else math.log1p(-self.chance)

    def given(self, setting: Setting, marked: bool) -> Event:
        """The event, along a chain whose paths are all marked, or all unmarked."""
        event = setting.event
        initial = _Conditioned(event.chain, setting.layout, self, marked)
        return replace(event, chain=Chain(initial, event.chain.step))


@dataclass(frozen=True)
class _Conditioned:
    chain: Chain
    layout: Layout
    mark: Mark
    marked: bool

    def __call__(self, rng: Any, size: int) -> State:
        column, side, chance = self.mark.column, self.mark.side, self.mark.chance

        def draw(columns: slice) -> np.ndarray:
            z = rng.standard_normal((size, columns.stop - columns.start)).T
            if columns.start <= column < columns.stop:
                outward = side * z[column - columns.start]
                if self.marked:
                    outward = -ndtri(chance * ndtr(-outward))
                else:
                    nearer = -ndtri(chance + (1 - chance) * ndtr(-outward))
                    outward = np.where(outward > 0, nearer, ndtri((1 - chance) * ndtr(outward)))
                z[column - columns.start] = side * outward
            return z

        return Simulator(self.chain, self.layout, rng, draw).move(0, None, size)


def find_marks(setting: Setting) -> Iterator[Mark]:
    """The places in the tails of the start's draws where X_0 changes by a step. No move is made."""
    slots = (slot for key, slot in setting.layout.slots.items() if key[0] == "initial")
    columns = [c for slot in slots for c in range(slot.columns.start, slot.columns.stop)]
    for column in columns[:_MOST_COLUMNS]:
        for side in (-1, 1):
            chances = np.geomspace(_COMMONEST, _RAREST, _GRID)
            changes = _changes(setting, column, side, chances)
            if not 0 < len(changes) < _GRID // 2:
                continue
            for _ in range(3):
                chances = np.geomspace(chances[changes[0]], chances[changes[0] + 1], _GRID)
                changes = np.append(_changes(setting, column, side, chances), 0)
            yield Mark(column, side, float(chances[changes[0]]))


def _changes(setting: Setting, column: int, side: int, chances: np.ndarray) -> np.ndarray:
    """After which of these tails of one draw X_0 changes, with the other draws held still."""
    z = np.full((setting.layout.columns, len(chances)), 0.1)
    z[column] = -side * ndtri(chances)
    simulator = Simulator(setting.event.chain, setting.layout, stream([0], 0), z.__getitem__)
    with np.errstate(all="ignore"):
        x = simulator.move(0, None, len(chances))
    changed = np.zeros(len(chances) - 1, bool)
    for part in states.arrays(x):
        if part.dtype.kind != "O":
            changed |= (part[1:] != part[:-1]).reshape(len(changed), -1).any(axis=1)
    return np.flatnonzero(changed)
