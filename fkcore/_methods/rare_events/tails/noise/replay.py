"""Moves of a few rows that a run has visited, made again to see what each draw really does."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ....._engine.core import states
from ....._engine.core.random import stream
from ....._engine.core.states import State
from ....._engine.running.blocks import Block
from .layout import name_of
from .simulator import Simulator

ROWS = 13
_PROBES = 4  # that are replayed for the rows' alignment
_CHANGED = np.arange(ROWS) % 3 == 1
_GRID = np.concatenate([[1e-15], np.linspace(0.003, 0.997, ROWS - 2), [1 - 1e-15]])
_NARROW = 1e-4


class Probe(NamedTuple):
    """A move of ROWS rows, and the columns that it used."""

    t: int
    previous: State
    z: np.ndarray
    used: np.ndarray


class Replay:
    """Adds to the simulator's remarks, for up to ``allowance`` moves."""

    def __init__(self, simulator: Simulator, block: Block, allowance: float) -> None:
        self._simulator, self._block, self._left = simulator, block, allowance
        self._quiet = Simulator(simulator.event, simulator.layout)

    def check_alignment(self, probes: list[Probe]) -> None:
        """A step that sorts its rows, say, would send the likelihood ratios to the wrong ones."""
        remarks, tested = self._simulator.remarks, set[tuple[bool, bytes]]()
        spaced = {probe.t for probe in probes[:: -max(len(probes) // _PROBES, 1)][:_PROBES]}
        for probe in probes[::-1]:
            if (draws := (probe.t > 0, probe.used.tobytes())) in tested and probe.t not in spaced:
                continue
            tested.add(draws)
            plain = self._numbers(probe, probe.z)
            if _differ(plain, self._numbers(probe, probe.z, seed=2)).any():
                remarks["other noise", None] = None
                if _differ(plain, self._numbers(probe, probe.z)).any():
                    continue  # it has a generator of its own
            if self._crosses(probe, plain, slice(None)):
                slots = self._simulator.layout.of_move(probe.t)
                keys = [k for k in slots if self._crosses(probe, plain, slots[k].columns)]
                remarks |= {("crossing", key): None for key in keys or slots}
                return

    def check_uniforms(self, probes: list[Probe]) -> None:
        """A proposal reaches the tails of a uniform draw, and not a narrow range within it.

        Such a range shows as a third outcome between two others, or as a draw with no effect.
        """
        for key, slot in self._simulator.layout.slots.items():
            if key[1] not in ("random", "integers"):
                continue
            own = [p for p in probes[::-1] if (p.t > 0) == (key[0] == "step")]
            own = [probe for probe in own if probe.used[slot.columns].any()]
            # It may matter only after another rare draw.
            far = [probe._replace(z=0 * probe.z + z) for probe in own[:2] for z in (-8, 8)]
            for row, probe in itertools.product((0, 1, 2), own[:1] + far + own[1:]):
                outcomes = self._outcomes(probe, row, slot.columns, _GRID)
                if (changes := np.flatnonzero(_differ(outcomes[1:], outcomes[:-1]))).size:
                    inner = [k for k in changes if 0 < k < ROWS - 2 and len(changes) < ROWS // 2]
                    if any(self._hides(probe, row, slot.columns, *_GRID[k : k + 2]) for k in inner):
                        self._simulator.remarks["narrow", name_of(key)] = None
                    break
            else:
                if own and self._left > 0 and outcomes.size:
                    self._simulator.remarks["idle", name_of(key)] = None

    def _hides(self, probe: Probe, row: int, columns: slice, low: float, high: float) -> bool:
        """Whether an outcome that is not that of either end has only a narrow range between."""
        for _ in range(12):
            grid = np.linspace(low, high, ROWS)
            outcomes = self._outcomes(probe, row, columns, grid)
            changes = np.flatnonzero(_differ(outcomes[1:], outcomes[:-1]))
            if len(changes) != 1:
                return 1 < len(changes) < ROWS // 2 and bool(np.ptp(grid[changes]) < _NARROW)
            low, high = grid[changes[0] : changes[0] + 2]
        return False

    def _outcomes(self, probe: Probe, row: int, columns: slice, uniforms: np.ndarray) -> np.ndarray:
        same = np.full(ROWS, row)
        z, previous = probe.z[:, same], states.take(probe.previous, same) if probe.t else None
        z[columns] = ndtri(uniforms)
        return self._numbers(probe._replace(previous=previous), z)

    def _crosses(self, probe: Probe, plain: np.ndarray, columns: slice) -> bool:
        """Whether a large change in these columns, for some rows, moves any other row."""
        z = probe.z.copy()
        z[columns, _CHANGED] = [3.5, -3.5, 3.5, -3.5]
        return bool(_differ(plain, self._numbers(probe, z))[~_CHANGED].any())

    def _numbers(self, probe: Probe, z: np.ndarray, seed: int = 1) -> np.ndarray:
        """Of the new states, or else their scores. There are none if the move cannot be made."""
        if self._left <= 0:
            return np.empty((ROWS, 0))
        self._left -= ROWS
        self._block.advance(ROWS * (probe.t > 0))
        try:
            with np.errstate(all="ignore"):
                x, _ = self._quiet.step(stream([0], seed), probe.t, probe.previous, z, hold=True)
                parts = list(states.arrays(x))
                if any(part.dtype.kind not in "biuf" for part in parts):
                    parts = [self._quiet.event.scores(probe.t, x)]
        except Exception:
            return np.empty((ROWS, 0))
        return np.hstack([part.reshape(ROWS, -1) for part in parts], dtype=float)


def _differ(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Which rows do, by more than rounding."""
    if one.shape != other.shape:
        return np.zeros(len(one), bool)
    return ~np.isclose(one, other, rtol=1e-9, atol=0, equal_nan=True).all(axis=1)
