"""The loop of excursion splitting: move to the next level, then replace the stopped paths.

A particle waits as soon as it reaches the current level. It then stands exactly where a clone
of it must branch, so no past state is stored, and memory does not grow with the paths.

With h(t, x) the chance of the hit from (t, x), the total of weight x h over the particles is a
martingale under a move of any particle, and under a selection. So the estimate is unbiased
however the levels are chosen from the past, which is the argument of Bréhier, Gazeau, Goudenège,
Lelièvre and Rousset (2016).
"""

from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from ..._engine.core import states
from ..._engine.core.model import Chain
from ..._engine.core.states import State
from ..._engine.running.blocks import UNTIL_BREAK, Block
from ..._engine.validation import checks
from ..shared.survivors import select_evenly, splitting_error, thin
from ..shared.weighted_sample import BlockSample
from .path_tree import PathTree

_STEP_OVERHEAD = 2000  # what a step costs however few rows it moves, in moves of one row


class Hits(NamedTuple):
    """What a block sends back. ``times`` and ``paths`` go with the sample's rows."""

    sample: BlockSample
    times: np.ndarray
    paths: list[State]
    highest: float


@dataclass(frozen=True)
class Splitting:
    """The task behind `fkcore.hitting_probability`, where its fields are described."""

    chain: Chain
    score: Callable[[np.ndarray, State], Any]
    target: float
    stop: Callable[[np.ndarray, State], Any]
    levels: np.ndarray | None
    replicates: int
    keep_paths: bool
    max_cost: int
    max_steps: int

    def __call__(self, block: Block) -> Hits:
        run = _Excursions(self, block)
        log_mass, extinct_at = np.zeros(block.replicates), np.full(block.replicates, -1)
        for stage in block.steps(UNTIL_BREAK, run, log_mass, extinct_at):
            run.advance(None if self.levels is None else self.levels[stage])
            counts = run.alive.reshape(run.shape).sum(axis=1)
            extinct_at[(counts == 0) & (extinct_at < 0)] = stage
            unfinished = counts > (run.best == self.target).reshape(run.shape).sum(axis=1)
            if not unfinished.any():
                break
            log_mass[unfinished] += np.log(counts[unfinished] / block.particles)
            run.select(unfinished, counts)

        with np.errstate(divide="ignore"):
            log_mass += np.log(counts / block.particles)
        hits, errors = np.flatnonzero(run.alive), []
        if self.replicates == 1:
            errors = [splitting_error(run.families[hits], block.particles, log_mass[0])]
        sampled, log_shares = thin(block.rng, counts, block.particles, self.replicates)
        hits = hits[sampled]
        log_weights = log_mass[hits // block.particles] + log_shares
        x, families = states.take(run.x, hits), run.families[hits]
        sample = BlockSample(
            log_mass[:, None], errors, extinct_at, run.cost, x, log_weights, families
        )
        return Hits(sample, run.t[hits], run.tree.paths(hits) if run.tree else [], run.highest)


class _Excursions:
    """The replicates of one block. ``best`` is a row's highest score so far, -inf once stopped."""

    def __init__(self, task: Splitting, block: Block) -> None:
        self.task, self.block = task, block
        self.shape = block.replicates, block.particles
        rows = block.replicates * block.particles
        self.x = states.copy(states.drawn(task.chain.initial, block.rng, rows))
        self.t, self.families = np.zeros(rows, dtype=np.int64), np.arange(rows)
        self.best = self._scores(0, self.t.copy(), self.x)
        self.alive = np.ones(rows, dtype=bool)
        self.tree = PathTree(states.copy(self.x)) if task.keep_paths else None
        self.cost, self.highest = 0, float(self.best.max())

    def advance(self, given: float | None) -> None:
        """Move every particle until it stops or reaches the level.

        An adaptive level stays just above the median of its replicate's best scores, with the
        stopped particles counted lowest. It stops rising once the moving rows have halved, as
        each further rise would start new excursions for the others to wait for.
        """
        levels = np.full(self.shape[0], -np.inf if given is None else given)
        now = SimpleNamespace(rows=self._below(levels, given is None), work=0, rising=given is None)
        at_first = now.rows.size
        for _ in self.block.steps(UNTIL_BREAK, self, levels, now):
            if not now.rows.size:
                return
            goals = levels[0] if self.shape[0] == 1 else levels[now.rows // self.shape[1]]
            now.work += now.rows.size + _STEP_OVERHEAD
            now.rows = self._move(now.rows, goals)
            if now.rising and now.work >= self.alive.size:  # medians must not outweigh the moves
                now.rows, now.work = self._below(levels, True), 0
                now.rising = 2 * now.rows.size > at_first

    def _below(self, levels: np.ndarray, rise: bool) -> np.ndarray:
        """The living rows below their ``levels``, which may first rise in place."""
        best = self.best.reshape(self.shape)
        if rise:
            middle = (self.shape[1] - 1) // 2
            medians = np.sort(best, axis=1)[:, middle]  # np.partition is far slower on ties
            np.maximum(levels, np.nextafter(medians, self.task.target), out=levels)
        return np.flatnonzero((best < levels[:, None]).ravel() & self.alive)

    def _move(self, rows: np.ndarray, goals: Any) -> np.ndarray:
        """Move these rows once, and return those that must move again."""
        task, t = self.task, self.t[rows] + 1
        self.t[rows] = t
        latest = int(t.max())
        self._spend(rows.size, latest)
        previous = states.take(self.x, rows)
        x = checks.call("step", latest, task.chain.step, self.block.rng, t, previous)
        x = states.checked("step", latest, x, rows.size, previous, scan=False)
        if states.failed_rows(x) is not None:  # the step may have changed `previous`
            states.checked("step", latest, x, rows.size, given=states.take(self.x, rows))
        self.x = states.put(self.x, rows, x)
        if self.tree:
            self.tree.record(rows, x)

        scores = self._scores(latest, t, x)
        self.highest = max(self.highest, scores.max())
        going = ~checks.stops(latest, task.stop, t, x) | (scores == task.target)
        self.best[rows] = np.maximum(self.best[rows], scores)
        if not going.all():
            lost = rows[~going]
            self.best[lost], self.alive[lost] = -np.inf, False
        return rows.compress(going & (scores < goals))

    def _scores(self, latest: int, t: np.ndarray, x: State) -> np.ndarray:
        scores = checks.call("score", latest, self.task.score, t, x)
        return checks.scores(latest, scores, len(t), x, self.task.target)

    def _spend(self, moves: int, time: int) -> None:
        task = self.task
        self.cost += moves
        self.block.advance(moves)
        if time > task.max_steps:
            spent, limit = f"A path ran for max_steps={task.max_steps:,} steps", "max_steps"
        elif self.cost * task.replicates > task.max_cost * self.shape[0]:
            spent = f"A replicate spent its share of max_cost={task.max_cost:,} moves"
            limit = "max_cost"
        else:
            return
        if self.highest < task.target:
            raise RuntimeError(
                f"{spent} without finishing. The highest level reached is {self.highest:.6g}, and "
                f"the target is {task.target:.6g}. Check that stop(t, x) comes true and that the "
                f"target can be reached; if so, raise {limit}."
            )
        remedy = "Check that stop(t, x) comes true on every path; if so, raise max_steps"
        if limit == "max_cost":
            remedy = f"Try max_cost={3 * task.max_cost:,}, or a third of the particles"
        raise RuntimeError(f"{spent} without finishing, though it reached the target. {remedy}.")

    def select(self, unfinished: np.ndarray, counts: np.ndarray) -> None:
        """In these replicates, keep each living particle and share the free rows among them."""
        parents = np.arange(self.alive.size).reshape(self.shape)
        chosen = select_evenly(self.block.rng, counts, np.where(unfinished, self.shape[1], 0))
        parents[unfinished] = np.flatnonzero(self.alive)[chosen].reshape(-1, self.shape[1])
        rows = parents.ravel()
        if self.tree:
            self.tree.inherit(rows)
        self.x = states.take(self.x, rows)
        self.t, self.best = self.t[rows], self.best[rows]
        self.alive, self.families = self.alive[rows], self.families[rows]
