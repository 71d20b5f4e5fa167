"""One block of particle filters: the forward pass, then paths drawn backward."""

from dataclasses import dataclass
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

from ..._engine.core import states
from ..._engine.core.model import Model
from ..._engine.core.selection import Selection
from ..._engine.core.swarm import Paused, Swarm
from ..._engine.results.pooling import OneRun, family_sums, one_run_error
from ..._engine.running.blocks import Block
from ..._kernels.rows import pick_in_rows
from ..smoothing.backward import BackwardKernel, draw_indices
from .hidden_states import KEPT_BYTES, Cloud
from .moments import Moments, Tables, Watch

_ENOUGH_ANCESTORS = 5


class Standing(NamedTuple):
    """Where a block has stopped."""

    swarm: Paused
    families: np.ndarray | None
    level: bool  # the last step left the weights equal


class FilterRuns(NamedTuple):
    """What a block sends back."""

    log_likelihoods: np.ndarray  # (replicates, T), of the observations so far
    log_predictions: np.ndarray  # the same before each observation: the mass of the predicted law
    ess: np.ndarray  # (replicates, T)
    failed: np.ndarray  # (T,)
    filtered: Tables
    smoothed: Tables | None
    paths: states.State
    cloud: Cloud | None
    extinct_at: np.ndarray
    cost: int
    missed_quasi: bool
    one_run: OneRun | None


class Generation(NamedTuple):
    x: states.State
    weights: np.ndarray
    ancestors: np.ndarray


@dataclass(frozen=True)
class Filter:
    """The task behind `fkcore.particle_filter`, which goes on from ``standings`` if it has some.

    It smooths if ``smooths``, by ``candidates``.
    """

    model: Model
    missing: list[bool]
    selection: Selection
    watch: Watch
    replicates: int
    drop_failed: bool
    predicts: bool
    smooths: bool
    candidates: int | None
    standings: list[Standing] | None

    def __call__(self, block: Block) -> FilterRuns:
        paused, families, level = None, None, False
        if self.standings:
            paused, families, level = self.standings[block.index]
        elif self.replicates == 1 and self.selection.independent:
            families = np.arange(block.particles)
        swarm = Swarm(self.model, block, self.selection, "log_likelihood", self.drop_failed, paused)
        times, watch = len(self.missing), self.watch
        tallies = np.zeros((times + 1, *swarm.tally.shape))
        tallies[0], tallies[1:, 1] = swarm.tally, -np.inf
        log_unfailed, failed = np.zeros((times, block.replicates)), np.zeros(times, np.int64)
        like = watch(swarm.t, swarm.states)
        moments = Moments(like, block.replicates, times, watch.levels, self.predicts)
        history: list[Generation] = []
        before = equal = np.ones(swarm.shape)
        level_after_gap = self.selection.always and not self.selection.qmc
        now = SimpleNamespace(families=families, level=level)
        gathered = tallies, log_unfailed, failed, moments, history
        for k in block.steps(range(times), swarm, now, gathered):
            if swarm.extinct:
                break
            if k or paused:  # the chain is never asked for a time beyond the data
                if now.level:
                    swarm.skip_selection()  # selecting on equal weights would only add noise
                else:
                    swarm.select()
                swarm.mutate()
                if now.families is not None:
                    now.families = _inherited(now.families, swarm)
            if swarm.carried is not None:
                before = np.exp(swarm.carried)
            if swarm.failed is not None:
                lost = swarm.failed.reshape(swarm.shape)
                failed[k] = lost[swarm.extinct_at < 0].sum()
                before = np.where(lost, 0.0, equal if swarm.carried is None else before)
                with np.errstate(divide="ignore"):
                    log_unfailed[k] = np.log(before.mean(axis=1))
            swarm.weigh()
            tallies[k + 1] = swarm.tally
            x = swarm.states if watch.statistic is None else watch(swarm.t, swarm.states, like)
            moments.record(k, x, swarm.scaled_weights, swarm.log_normalizer, before)
            if self.smooths:
                history.append(
                    Generation(states.copy(swarm.states), swarm.weights, swarm.ancestors.copy())
                )
            now.level = self.missing[k] and level_after_gap and not failed[k]

        families = now.families
        cloud = self._cloud(swarm, families, now.level)
        smoothed = paths = None
        if self.smooths:
            smoothed = Moments(like, block.replicates, times, watch.levels)
            if not swarm.extinct:
                paths = self._smooth(block, swarm, history, smoothed, like)
        return FilterRuns(
            tallies[1:, 1].T,
            (tallies[:-1, 1] + log_unfailed).T,
            tallies[1:, 4].T,
            failed,
            moments.tables,
            smoothed.tables if smoothed else None,
            paths,
            cloud,
            swarm.extinct_at,
            swarm.cost,
            swarm.missed_quasi,
            None if families is None or swarm.extinct else _likelihood_error(swarm, families),
        )

    def _cloud(self, swarm: Swarm, families: np.ndarray | None, level: bool) -> Cloud | None:
        """The last particles, unless those of all the replicates would take too much memory."""
        rows = self.replicates * swarm.shape[1]
        if self.replicates > 1 and rows * (states.row_bytes(swarm.states) + 8) > KEPT_BYTES:
            return None
        standing = Standing(swarm.pause(), families, level)
        return Cloud(swarm.states, swarm.scaled_weights, swarm.log_normalizer, standing)

    def _smooth(
        self,
        block: Block,
        swarm: Swarm,
        history: list[Generation],
        moments: Moments,
        like: states.State,
    ) -> states.State:
        """Draw N paths a replicate and record their moments. The first block returns some."""
        particles = swarm.shape[1]
        kernel = BackwardKernel(block, self.candidates, self.model.chain.log_density)
        living = np.flatnonzero(np.repeat(swarm.extinct_at < 0, particles))
        shown = slice(living[0], living[0] + particles)
        rows, equal = draw_indices(block, history[-1].weights), np.ones(swarm.shape)
        visited: list[states.State] = []
        rows[np.repeat(swarm.extinct_at >= 0, particles)] = rows[living[0]]
        for t in block.steps(range(len(history))[::-1], rows, moments, visited):
            now = history[t]
            x = states.take(now.x, rows)
            moments.record(t, self.watch(t, x, like), equal, swarm.log_normalizer)
            if block.index == 0:
                visited.append(states.copy(states.rows(x, shown)))
            if t > 0:
                rows[:] = now.ancestors[rows]
                for pairs in kernel.pairs(t, *history[t - 1][:2], x, rows, living):
                    uniforms = block.rng.random(len(pairs.parents))
                    rows[living[pairs.which]] = pick_in_rows(pairs.parents, pairs.chances, uniforms)
            del history[t:]
        if not visited:
            return None
        return states.apply(lambda *parts: np.stack(parts, axis=1), *reversed(visited))


def _inherited(families: np.ndarray, swarm: Swarm) -> np.ndarray | None:
    """Each row's ancestor of time 0, until too few are left for an error bar."""
    families = states.take(families, swarm.ancestors)
    few = swarm.t % 16 == 1 and len(family_sums(families, families)) < _ENOUGH_ANCESTORS
    return None if few else families


def _likelihood_error(swarm: Swarm, families: np.ndarray) -> OneRun | None:
    """One run's error bar. A long series leaves too few families for it, and that is healthy."""
    shares = family_sums(families, swarm.weights[0])
    error = one_run_error(shares, swarm.log_normalizer[0], swarm, shares)
    return error if error.ancestors >= _ENOUGH_ANCESTORS else None
