"""One block of particle filters: the forward pass, then paths drawn backward."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._engine import checks, states
from ..._engine.blocks import Block
from ..._engine.genealogy import family_sums, one_run_error
from ..._engine.memory import require_memory
from ..._engine.model import Model
from ..._engine.pooling import OneRun
from ..._engine.selection import Selection
from ..._engine.swarm import Swarm
from ..._kernels.moments import weighted_moments
from ..._kernels.rows import pick_in_rows
from ..smoothing.backward import BackwardKernel, draw_indices

_ENOUGH_ANCESTORS = 5


class FilterRuns(NamedTuple):
    """What a block sends back. A moment is (2, replicates, T, ...) for each array of the state."""

    log_likelihoods: np.ndarray  # (replicates, T), of the observations so far
    ess: np.ndarray  # (replicates, T)
    failed: np.ndarray  # (T,)
    moments: states.State
    smoothed_moments: states.State
    paths: states.State
    extinct_at: np.ndarray
    cost: int
    missed_quasi: bool
    one_run: OneRun | None


class Generation(NamedTuple):
    x: states.State
    weights: np.ndarray
    ancestors: np.ndarray


class _Moments:
    """The weighted means and variances of a state, time by time."""

    def __init__(self, like: states.State, replicates: int, times: int) -> None:
        for part in states.arrays(like):
            if part.dtype.kind not in "biuf":
                raise TypeError(
                    f"A state of dtype {part.dtype} has no mean. Pass statistic(t, x), returning "
                    "the real numbers to average."
                )
        numbers = sum(part[0].size for part in states.arrays(like))
        require_memory(80 * replicates * times * numbers, "Pass a shorter statistic(t, x).")
        self.table = states.apply(lambda a: np.zeros((2, replicates, times, *a.shape[1:])), like)
        self._flat = states.apply(lambda a: a.reshape(2, replicates, times, -1), self.table)

    def record(self, t: int, weights: np.ndarray, x: states.State) -> None:
        if type(x) is np.ndarray and x.dtype is checks.FLOAT:
            weighted_moments(weights, x.ravel(), self._flat, t)
        else:
            states.apply(
                lambda out, part: weighted_moments(weights, part.astype(float).ravel(), out, t),
                self._flat,
                x,
            )


@dataclass(frozen=True)
class Filter:
    """The task behind `fkcore.particle_filter`. It smooths if ``smooths``, by ``candidates``."""

    model: Model
    missing: list[bool]
    selection: Selection
    statistic: Callable[[int, states.State], Any] | None
    smooths: bool
    candidates: int | None
    one_run: bool
    drop_failed: bool

    def __call__(self, block: Block) -> FilterRuns:
        swarm = Swarm(self.model, block, self.selection, "log_likelihood", self.drop_failed)
        times = len(self.missing)
        log_likelihoods = np.full((times, block.replicates), -np.inf)
        ess = np.zeros((times, block.replicates))
        failed = np.zeros(times, np.int64)
        like = self._watched(0, swarm.states)
        moments = _Moments(like, block.replicates, times)
        families = np.arange(swarm.rows) if self.one_run else None
        history: list[Generation] = []
        level_after_gap = self.selection.always and not self.selection.qmc
        for t, missing in enumerate(self.missing):
            if swarm.failed is not None:
                failed[t] = swarm.failed.reshape(swarm.shape)[swarm.extinct_at < 0].sum()
            swarm.weigh()
            if swarm.extinct:
                break
            log_likelihoods[t], ess[t] = swarm.log_normalizer, swarm.ess
            moments.record(t, swarm.scaled_weights, self._watched(t, swarm.states, like))
            if self.smooths:
                history.append(
                    Generation(states.copy(swarm.states), swarm.weights, swarm.ancestors.copy())
                )
            if t == times - 1:  # the chain is never asked for a time beyond the data
                break
            if missing and level_after_gap and not failed[t]:
                swarm.skip_selection()  # selecting on equal weights would only add noise
            else:
                swarm.select()
            swarm.mutate()
            if families is not None:
                families = states.take(families, swarm.ancestors)
                if t % 16 == 0 and len(family_sums(families, families)) < _ENOUGH_ANCESTORS:
                    families = None

        smoothed = paths = None
        if self.smooths:
            smoothed = _Moments(like, block.replicates, times)
            if not swarm.extinct:
                paths = self._smooth(swarm, history, smoothed, like)
        return FilterRuns(
            log_likelihoods.T,
            ess.T,
            failed,
            moments.table,
            smoothed and smoothed.table,
            paths,
            swarm.extinct_at,
            swarm.cost,
            swarm.missed_quasi,
            None if families is None or swarm.extinct else _likelihood_error(swarm, families),
        )

    def _watched(self, t: int, x: states.State, like: states.State = None) -> states.State:
        """What the moments are taken of."""
        if self.statistic is None:
            return x
        return states.evaluate("statistic", t, self.statistic, t, x, like=like)

    def _smooth(
        self, swarm: Swarm, history: list[Generation], moments: _Moments, like: states.State
    ) -> states.State:
        """Draw N paths a replicate and record their moments. The first block returns some."""
        block, particles = swarm.block, swarm.shape[1]
        kernel = BackwardKernel(block, self.candidates, self.model.chain.log_density)
        living = np.flatnonzero(np.repeat(swarm.extinct_at < 0, particles))
        shown = slice(living[0], living[0] + particles)
        rows, equal, visited = draw_indices(block, history[-1].weights), np.ones(swarm.shape), []
        rows[np.repeat(swarm.extinct_at >= 0, particles)] = rows[living[0]]
        for t in reversed(range(len(history))):
            now = history.pop()
            x = states.take(now.x, rows)
            moments.record(t, equal, self._watched(t, x, like))
            if block.index == 0:
                visited.append(states.copy(states.rows(x, shown)))
            if t > 0:
                rows = now.ancestors[rows]
                for pairs in kernel.pairs(t, *history[-1][:2], x, rows, living):
                    uniforms = block.rng.random(len(pairs.parents))
                    rows[living[pairs.which]] = pick_in_rows(pairs.parents, pairs.chances, uniforms)
        if not visited:
            return None
        return states.apply(lambda *parts: np.stack(parts, axis=1), *reversed(visited))


def _likelihood_error(swarm: Swarm, families: np.ndarray) -> OneRun | None:
    """One run's error bar. A long series leaves too few families for it, and that is healthy."""
    shares = family_sums(families, swarm.weights[0])
    error = one_run_error(shares, swarm.log_normalizer[0], swarm, shares)
    return error if error.ancestors >= _ENOUGH_ANCESTORS else None
