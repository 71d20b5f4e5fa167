"""The hidden state under the posterior: all the islands' particles, as one weighted sample."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._engine.core import states
from ..._engine.core.selection import stratified
from ..._engine.core.swarm import SLICE_ROWS, Swarm
from ..._engine.results.estimates import Estimate, extend
from ..._engine.results.portable import Portable
from ..._engine.running.blocks import Block, replicate
from ..._engine.running.call import Running
from ..._engine.running.trials import try_chain
from ..._engine.series.timeline import Timeline
from ..._engine.validation import checks
from ..filtering.hidden_states import Cloud, HiddenStates
from ..filtering.moments import Moments, Tables, Watch, pool_laws, shares_of
from ..shared.laws import Laws
from .family import ObservedFamily, RowModels

_KEPT_ROWS, _LEAST_ROWS = 2**20, 256  # for a forecast: of all the replicates, and of each


class Track(NamedTuple):
    """What one replicate sends back."""

    tables: Tables
    rows: states.State  # equally weighted draws of "theta" and of the last "x"


class Tracker:
    """Follows the islands of one replicate."""

    def __init__(self, watch: Watch, swarm: Swarm) -> None:
        self._watch, self._like = watch, watch(0, swarm.states["x"])
        self._moments = Moments(self._like, 1, swarm.horizon, watch.levels)

    def record(self, swarm: Swarm, island_weights: np.ndarray) -> None:
        """After `weigh`."""
        weights = (swarm.weights * island_weights[:, None]).reshape(1, -1)
        x = self._watch(swarm.t, swarm.states["x"], self._like)
        self._moments.record(swarm.t, x, weights, np.zeros(1))

    def finish(self, swarm: Swarm, island_weights: np.ndarray, replicates: int) -> Track:
        """At the horizon, where the particles of an island weigh the same."""
        count = min(swarm.rows, SLICE_ROWS, max(_KEPT_ROWS // replicates, _LEAST_ROWS))
        # Evenly spaced points could meet every island at the same places.
        chosen = stratified(swarm.run.rng, np.repeat(island_weights, swarm.shape[1]), count)
        return Track(self._moments.tables, states.take(swarm.states, chosen))


@dataclass(frozen=True)
class Forecaster:
    """Moves each living replicate's rows on, every row by its own parameter."""

    family: ObservedFamily
    prior: Laws
    watch: Watch
    rows: list[states.State]
    log_evidences: np.ndarray
    seed: np.random.SeedSequence

    def __call__(self, steps: int, evidence: Estimate, **options: Any) -> HiddenStates:
        count, running = states.size(self.rows[0]), Running(self.seed, **options)
        if running.workers.threaded or running.workers.remote:  # which the fit may not have had
            models = RowModels(self.family, self.prior.named, self.family.potentials.horizon)
            try_chain(running, models.fixed(self.rows[0]["theta"][0]).chain)
        runs = replicate(
            lambda block: self._move(block, steps),
            running,
            particles=count,
            replicates=[len(self.rows)],
            row_bytes=4 * states.row_bytes(self.rows[0]),
            steps=steps,
            batched=False,
        )
        tables, last = map(list, zip(*runs, strict=True))
        run = extend(evidence, Estimate, cost=evidence.cost + len(runs) * count * steps)
        timeline = self.family.timeline.ahead(steps)
        return pooled(tables, last, self.log_evidences[:, None], run, self.watch, timeline)

    def _move(self, block: Block, steps: int) -> tuple[Tables, states.State]:
        theta, x = self.rows[block.index]["theta"].view(), self.rows[block.index]["x"]
        theta.flags.writeable = False
        living = self.log_evidences[block.index] > -np.inf
        start, equal = self.family.timeline.length, np.ones((1, len(theta)))
        chain = checks.call("family", start, self.family.hidden, self.prior.named(theta)).chain
        like = self.watch(start - 1, x)
        moments = Moments(like, 1, steps, self.watch.levels)
        for t in range(start, start + steps) if living else ():
            x = states.moved(chain.step, block.rng, t, x)
            moments.record(t - start, self.watch(t, x, like), equal, np.zeros(1))
            block.advance(len(theta))
        return moments.tables, x


def pooled(
    tables: list[Tables],
    last: list[states.State],
    log_evidences: np.ndarray,
    run: Estimate,
    watch: Watch,
    timeline: Timeline,
) -> HiddenStates:
    """The replicates count by their evidence, (replicates, T) or (replicates, 1)."""
    clouds = [
        Cloud(x, np.ones((1, states.size(x))), logs[-1:])
        for x, logs in zip(last, log_evidences, strict=True)
    ]
    laws = pool_laws(tables, shares_of(log_evidences)[0], run)
    return HiddenStates(**laws, levels=watch.levels, _timeline=timeline, _clouds=Portable(clouds))
