"""Independent paths of the chain, under some law of its noise."""

import functools
import weakref
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ....._engine.core import states
from ....._engine.core.random import Generator
from ....._engine.core.states import State
from ....._engine.running.blocks import Block
from ....._engine.validation import checks
from ....._engine.validation.advice import FAILED_SCORE
from ..event import Event
from .features import Features
from .layout import Layout, Simulator


@dataclass(frozen=True)
class Setting:
    """An event, with what can be reached of its chain's noise and read of its state."""

    event: Event
    layout: Layout
    features: Features
    state_bytes: int

    @property
    def row_bytes(self) -> int:
        """Of one path while it runs."""
        return 3 * self.state_bytes + 16 * self.features.count + 64 * self.layout.columns + 160

    def at(self, event: Event) -> "Setting":
        return replace(self, event=event)


class Noise:
    """The plain law of the noise. A subclass draws from another, and keeps the rows' weights."""

    def __init__(self, rng: Generator, rows: int) -> None:
        self.rng, self.rows = rng, rows
        self.log_ratios = np.zeros((0, rows))  # of each route's density to the plain one

    def prepare(self, t: int, features: np.ndarray, scores: np.ndarray, live: np.ndarray) -> None:
        """Look at X_{t-1}, before the move to X_t."""

    def draw(self, columns: slice) -> np.ndarray:
        return self.rng.standard_normal((columns.stop - columns.start, self.rows))

    def log_weights(self, rows: np.ndarray) -> np.ndarray:
        """log of the plain density of these rows' noise so far, over that it was drawn from."""
        return np.zeros(len(rows))

    def keep(self, rows: np.ndarray) -> None:
        self.rows, self.log_ratios = len(rows), self.log_ratios[:, rows]


class Paths:
    """The paths of one block. Its attributes describe the latest move, at each of the `steps`.

    A path ends when it meets the event, or when its simulation fails. Steering visits states
    that the simulator would never see, so a failure is an error only if the path's log-weight
    is above ``negligible``. With ``retire`` the ended paths are dropped. Without, they go on
    unsteered from their last state below the threshold, and count for nothing.

    Attributes
    ----------
    rows : each row's index among those that started.
    live : which rows had not ended before this move, and did not fail in it.
    states, scores, features : at t. The features have one column a row.
    earlier_scores, earlier_features : at t - 1.
    peaks : each row's highest score before t, at the steps where the event counts.
    drawn : the (columns, normals) that the move was served.
    """

    not_kept = "_simulator", "_previous", "earlier_features", "drawn"  # by a checkpoint

    def __init__(
        self,
        setting: Setting,
        noise: Noise,
        block: Block,
        *,
        retire: bool,
        negligible: float = np.inf,
    ) -> None:
        self._setting, self._noise, self._block = setting, noise, block
        self._retire, self._negligible = retire, negligible
        # In a cycle of references, states on disk would wait for the garbage collector.
        draw = functools.partial(Paths._draw, weakref.proxy(self))
        self._simulator = Simulator(setting.event.chain, setting.layout, block.rng, draw)
        self.rows, self.live = np.arange(noise.rows), np.ones(noise.rows, bool)
        self.states: State = None
        self.scores, self.peaks = np.zeros(noise.rows), np.full(noise.rows, -np.inf)
        self.features = np.empty((0, noise.rows))
        self.drawn: list[tuple[slice, np.ndarray]] = []

    def steps(self, *gathered: Any) -> Iterator[int]:
        """Given all that the caller's loop changes, they are `resumable`."""
        event = self._setting.event
        times = range(event.horizon + 1)
        for t in self._block.steps(times, self, gathered) if gathered else times:
            self._previous, self.drawn = self.states, []
            self.earlier_scores, self.earlier_features = self.scores, self.features
            with np.errstate(all="ignore"):
                self._move(t)
            self._block.advance(len(self.rows) if t else 0)
            yield t
            if event.ever:
                self.peaks = np.maximum(self.peaks, self.scores)
                if (over := self.scores >= event.threshold).any():
                    self.live = self.live & ~over
                    if t:
                        self._undo(over)
                        self.features = np.where(over, self.earlier_features, self.features)
            if self._retire and 16 * np.count_nonzero(self.live) < 15 * len(self.rows):
                if not self.live.any():
                    return
                self._keep(np.flatnonzero(self.live))

    def reaching(self, t: int, level: float) -> np.ndarray:
        """The live rows whose scores reach this level, if the event counts at t."""
        if not self._setting.event.counts_at(t):
            return np.empty(0, np.intp)
        return np.flatnonzero(self.live & (self.scores >= level))

    def _draw(self, columns: slice) -> np.ndarray:
        self.drawn.append((columns, self._noise.draw(columns)))
        return self.drawn[-1][1]

    def _move(self, t: int) -> None:
        self._noise.prepare(t, self.features, self.scores, self.live)
        self.states = self._simulator.move(t, self._previous, len(self.rows))
        if (failed := states.failed_rows(self.states)) is not None:
            if self._matters(failed):
                name = "step" if t else "initial"
                states.checked(name, t, self.states, len(self.rows), given=self._previous)
            self._give_up(failed)
        self.scores = self._setting.event.scores(t, self.states, scan=False).copy()
        if (failed := states.failed_rows(self.scores)) is not None:
            if self._matters(failed):
                checks.refuse_nan_or_inf("score", t, self.scores, self.states, FAILED_SCORE)
            self._give_up(failed)
        self.features = self._setting.features(self.states, self.scores)

    def _matters(self, failed: np.ndarray) -> bool:
        if self._previous is None and failed.all():
            return True
        log_weights = self._noise.log_weights(np.flatnonzero(failed & self.live))
        return bool((log_weights > self._negligible).any())

    def _give_up(self, failed: np.ndarray) -> None:
        self.live = self.live & ~failed
        if self._previous is not None:
            return self._undo(failed)
        sound = np.where(failed, failed.argmin(), np.arange(len(failed)))
        self.states, self.scores = states.take(self.states, sound), self.scores[sound]

    def _undo(self, rows: np.ndarray) -> None:
        earlier = states.rows(self._previous, rows)
        self.states = states.put(states.copy(self.states), rows, earlier)
        self.scores = np.where(rows, self.earlier_scores, self.scores)

    def _keep(self, rows: np.ndarray) -> None:
        self._noise.keep(rows)
        self.states, self.features = states.take(self.states, rows), self.features.take(rows, 1)
        self.rows, self.live = self.rows[rows], self.live[rows]
        self.scores, self.peaks = self.scores[rows], self.peaks[rows]
