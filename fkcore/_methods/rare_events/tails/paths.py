"""Weighted paths of the chain: the one loop that every method runs."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ...._engine.core import states
from ...._engine.core.quasi import QuasiGenerator, sorting_permutation
from ...._engine.running.blocks import Block
from .event import Event
from .features import Features
from .history import PathHistory
from .noise import replay
from .noise.layout import Layout
from .noise.simulator import Simulator

_ESS_FRACTION = 0.85
_MOST_PROBES = 64


@dataclass(frozen=True)
class Setting:
    """An event, with what can be reached of its chain's noise and read of its state."""

    event: Event
    layout: Layout
    features: Features
    state_bytes: int

    @property
    def columns(self) -> int:
        return max(self.layout.width(0), self.layout.width(1))

    @property
    def row_bytes(self) -> int:
        """Of one path while it runs."""
        return 3 * self.state_bytes + 16 * self.features.size + 64 * self.columns + 160

    def least_rows(self, rows: int) -> int:
        """Of a block, among so many. Workers need two, but over many steps their overhead tells."""
        return min(-(-rows // 2), 1024) if self.event.horizon <= 100 else 4096

    def at(self, levels: Any) -> "Setting":
        return replace(self, event=self.event.at(levels))


class Peaks(NamedTuple):
    """The paths that met the event. A replicate's weights add up to its estimate."""

    peaks: np.ndarray
    log_weights: np.ndarray
    owners: np.ndarray


class Paths:
    """The paths of one block. At each of the `steps`, a method may `select`, and must `move`.

    ``now`` is a state with a row a path. It has the chain's state "x" and its "score"; the "peak"
    of the earlier scores that count; the "log_weight", which the method keeps up; the replicate
    that is its "owner"; whether it is "live"; and whatever else the method carries along.

    A path ends at the event's highest level, or when its simulation fails. That is an error once
    the failed paths weigh more than exp(``log_negligible``). An ended path is dropped, or with
    ``fixed_rows`` goes on from its last state and counts for nothing. With ``quasi``, the rows of a
    replicate take the points of a shifted lattice, in the order of the method's keys.
    """

    not_kept = ("block", "_moved", "_previous")  # by a checkpoint

    def __init__(
        self,
        setting: Setting,
        block: Block,
        *,
        fixed_rows: bool = False,
        quasi: bool = False,
        probed: bool = False,
        history: PathHistory | None = None,
        log_negligible: float = math.inf,
    ) -> None:
        self.setting = setting
        self.block = block
        self.simulator = Simulator(setting.event, setting.layout)
        self._fixed_rows, self._probed, self._history = fixed_rows, probed, history
        self._log_negligible, self._log_lost = log_negligible, -math.inf
        self.lattice = QuasiGenerator(block.rng.bit_generator) if quasi else None
        rows = np.arange(block.replicates * block.particles)
        self.now: dict[str, Any] = {
            "score": np.zeros(len(rows)),
            "peak": np.full(len(rows), -np.inf),
            "log_weight": np.zeros(len(rows)),
            "owner": rows // block.particles,
            "live": np.ones(len(rows), bool),
        } | ({"row": rows} if history else {})
        self.probes: list[replay.Probe] = []
        self._hits = [Peaks(np.empty(0), np.empty(0), np.empty(0, np.intp))]

    @property
    def rows(self) -> int:
        return len(self.now["score"])

    @property
    def hits(self) -> Peaks:
        return Peaks(*map(np.concatenate, zip(*self._hits, strict=True)))

    @property
    def seeking(self) -> np.ndarray:
        """Which paths have yet to meet the event."""
        return self.now["live"] & (self.now["peak"] < self.setting.event.threshold)

    @property
    def failed(self) -> np.ndarray:
        """Which rows did in the latest move."""
        return self._moved.failed

    def features(self, t: int) -> np.ndarray:
        """Before the move to X_t."""
        if t == 0:
            return np.empty((0, self.rows))
        return self.setting.features.read(self.now["x"], self.now["score"])

    def steps(self, *gathered: Any) -> Iterator[int]:
        """Given all that the caller's loop changes, a stopped run can take it up again."""
        for t in self.block.steps(range(self.setting.event.horizon + 1), self, gathered):
            yield t
            self._end_paths(t)
            if not self.rows:
                return

    def draw(self, law: str, t: int, keys: np.ndarray) -> np.ndarray:
        """Noise of this law of the generator's, (columns, rows)."""
        columns, shape = self.simulator.widths[t > 0], (self.block.replicates, self.block.particles)
        if not (self.lattice and columns and self.rows == math.prod(shape)):
            return getattr(self.block.rng, law)((columns, self.rows))
        self.lattice.new_points(*shape)
        self.lattice.aim(0, self.rows)
        noise = np.empty((columns, self.rows))
        noise[:, sorting_permutation(keys, shape[0])] = getattr(self.lattice, law)(
            noise.shape[::-1]
        ).T
        return noise

    def move(self, t: int, z: np.ndarray) -> np.ndarray:
        """To X_t, by these normals. Returns which of them were used."""
        now = self.now
        self._previous = {"x": now.get("x"), "score": now["score"]}
        self._moved = moved = self.simulator.move(self.block.rng, t, now.get("x"), z)
        self.block.advance(self.rows * (t > 0))
        if moved.x is None:
            raise moved.error  # type: ignore[misc]
        now["x"], now["score"] = moved.x, moved.scores
        if self._probed and self.rows >= replay.ROWS:
            self._probe(t, z)
        return moved.used

    def select(self, log_potentials: np.ndarray, keys: np.ndarray) -> np.ndarray:
        """Systematically, in the order of the keys, once the weights times these are uneven.

        Returns those products afterwards, up to a factor.
        """
        now, size = self.now, self.block.particles
        logs, owners = now["log_weight"] + log_potentials, now["owner"]
        weights = np.exp(logs - (top := logs.max()))
        totals, squares = np.bincount(owners, weights), np.bincount(owners, weights * weights)
        living = np.flatnonzero(squares)
        if (
            not self.lattice
            and (totals[living] ** 2 / squares[living]).mean() > _ESS_FRACTION * size
        ):
            return weights
        order = np.lexsort((keys, owners))
        passed = (weights / np.where(squares > 0, totals, np.inf)[owners])[order].cumsum()
        points = np.arange(len(living) * size) + self.block.rng.random(len(living)).repeat(size)
        chosen = order[passed.searchsorted(points / size).clip(max=len(order) - 1)]
        self.now = now = states.take(now, chosen)
        now["log_weight"] = top + np.log(totals[now["owner"]] / size) - log_potentials[chosen]
        return np.ones(len(chosen))

    def _end_paths(self, t: int) -> None:
        now, event, failed = self.now, self.setting.event, self._moved.failed
        log_size, ended = math.log(self.block.particles), failed
        if self._moved.error:
            lost = np.logaddexp.reduce(now["log_weight"][failed & now["live"]])
            self._log_lost = float(np.logaddexp(self._log_lost, lost))
            if self._log_lost - log_size - math.log(self.block.replicates) > self._log_negligible:
                raise self._moved.error
        if self._history:
            self._history.record(now["x"], now["row"])
            now["row"] = np.arange(self.rows)
        if event.counts_at(t):
            now["peak"] = np.where(failed, -np.inf, np.maximum(now["peak"], now["score"]))
            ended = failed | (now["peak"] >= event.levels[-1]) | (t == event.horizon)
        if not ended.any():
            return
        hit = np.flatnonzero(ended & now["live"] & ~failed & (now["peak"] >= event.threshold))
        self._hits.append(
            Peaks(now["peak"][hit], now["log_weight"][hit] - log_size, now["owner"][hit])
        )
        if self._history:
            self._history.hit(hit, self._hits[-1].owners, self._hits[-1].log_weights)
        if not self._fixed_rows or t == event.horizon or (t == 0 and ended.all()):
            self.now = states.take(now, np.flatnonzero(~ended))
            return
        now["live"], now["peak"] = now["live"] & ~ended, np.where(ended, -np.inf, now["peak"])
        moved = {"x": now["x"], "score": now["score"]}
        if t:
            now |= states.put(states.copy(moved), ended, states.rows(self._previous, ended))
        else:
            now |= states.take(moved, np.where(ended, ended.argmin(), np.arange(self.rows)))

    def _probe(self, t: int, z: np.ndarray) -> None:
        """Keep the move of a few rows, in no order but that the highest and the fastest lead."""
        horizon = self.setting.event.horizon
        if t and (horizon - t) % -(-horizon // _MOST_PROBES):
            return
        ranks = np.linspace(self.rows - 1, 0, replay.ROWS).astype(int)
        rows = self.now["score"].argsort()[ranks[5 * np.arange(replay.ROWS) % replay.ROWS]]
        with np.errstate(invalid="ignore"):
            rows[1] = np.argmax(self.now["score"] - self._previous["score"])
        previous = states.take(self._previous["x"], rows) if t else None
        used = np.asarray(self._moved.used.any(axis=1))
        self.probes.append(replay.Probe(t, previous, z[:, rows], used))
