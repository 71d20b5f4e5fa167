"""An ensemble in the long run: the flows between its bins, and their equilibrium.

A second basin fills only at its own slow rate. But the flows out of each bin, for each unit of its
weight, are right as soon as the law within it has settled, and they alone fix the equilibrium.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ...._engine.core import states
from ...._engine.core.model import Chain
from ...._engine.core.states import State
from ...._engine.equilibrium import equilibrium
from ...._engine.jumps import JumpProcess
from ...._engine.running.blocks import Block
from ...._engine.validation.advice import as_text, row_as_text
from ...._kernels.ensembles import add_moments
from ...._kernels.jumps import jump
from .ensemble import Bins, Score, children_of, scores_of, thin

Dynamics = Chain | JumpProcess

PLAIN_ROWS = 32
_MOVING = 0.8  # the share of a process's weight that jumps in a step. The rest breaks any period
_LIGHTEST = 1e-280
_MOST_COORDINATES = 50
_MOST_RESTARTS = 10_000


class Absorbed(Exception):
    """The ensemble met a state with no way out. The argument shows it."""


def start_of(model: Dynamics, rng: np.random.Generator, size: int) -> State:
    if isinstance(model, JumpProcess):
        return model._start(rng, size)
    return states.drawn(model.initial, rng, size)


def time_of(model: Dynamics, x: State, t: int = 1) -> Any:
    return np.full(states.size(x), float(t)) if isinstance(model, JumpProcess) else t


def plain_scores(
    model: Dynamics, score: Score, levels: Any, rng: Any, steps: int, until: float = math.inf
) -> np.ndarray:
    """Along the later half of some plain paths of so many moves."""
    x, t, found = start_of(model, rng, PLAIN_ROWS), np.zeros(PLAIN_ROWS), []
    for _ in range(steps):
        if isinstance(model, JumpProcess):
            noise = rng.standard_exponential(PLAIN_ROWS), rng.random(PLAIN_ROWS)
            jump(*model._rates(x), model._changes.astype(x.dtype), *noise, until, t, x)
        else:
            x = states.moved(model.step, rng, 1, x)
        found.append(scores_of(score, time_of(model, x, 0), x, levels))
    return np.concatenate(found[steps // 2 :])


class Flows(NamedTuple):
    """Sums over some steps, for each of the ``bins``."""

    bins: np.ndarray
    between: np.ndarray  # (bins, bins)
    sums: np.ndarray  # (bins, 2): the time spent; the weight of the hits, or the time in the event
    moments: np.ndarray  # (bins, 2, coordinates)

    def on(self, bins: np.ndarray) -> "Flows":
        """For these sorted bins, which hold its own."""
        rows, size = bins.searchsorted(self.bins), len(bins)
        wider = Flows(
            bins,
            np.zeros((size, size)),
            np.zeros((size, 2)),
            np.zeros((size, *self.moments.shape[1:])),
        )
        wider.between[np.ix_(rows, rows)] = self.between
        wider.sums[rows], wider.moments[rows] = self.sums, self.moments
        return wider

    def law(self) -> np.ndarray:
        """Each bin's weight in equilibrium. NaN if some leaks to bins that send none back."""
        visits = self.between.sum(axis=1)
        seen, law = np.flatnonzero(visits), np.zeros(len(visits))
        chances = sparse.csr_array(self.between[np.ix_(seen, seen)] / visits[seen, None])
        labels = csgraph.connected_components(chances, connection="strong")[1]
        inside = labels == np.bincount(labels, visits[seen]).argmax()
        law[seen[inside]] = equilibrium(chances[inside][:, inside])
        # A bin that a few particles have just reached has had no time to send any back.
        inflows = self.between[np.ix_(seen[inside], seen[~inside])].sum(axis=0)
        return (
            law * np.nan if ((inflows > 0) & (visits[seen[~inside]] > 30 * inflows)).any() else law
        )

    def in_equilibrium(self) -> np.ndarray:
        """The log of the ratio of the two sums, and those of the coordinates' variances."""
        factors = self.law() / np.maximum(self.between.sum(axis=1), 1e-300)
        time, counted = factors @ self.sums
        means, squares = np.tensordot(factors, self.moments, 1) / time
        with np.errstate(divide="ignore"):
            return np.log(
                [counted / time, *np.maximum(squares - means**2, 1e-9 * squares) + 1e-300]
            )

    def reweighted(self, ensembles: list["Ensemble"], bins: Bins) -> tuple["Ensemble", ...]:
        """With each bin's weight as in equilibrium, so that the law within it comes right too.

        Done at every step this would amplify the noise. Done after ever longer stages, it does not.
        """
        rows = [self.bins.searchsorted(bins(own.scores, own.x)) for own in ensembles]
        weights = np.concatenate([own.weights for own in ensembles]) / len(ensembles)
        masses, law = np.bincount(np.concatenate(rows), weights, len(self.bins)), self.law()
        factors = np.where((law > 0) & (masses > 0), law / np.maximum(masses, 1e-300), 1.0)
        pairs = zip(ensembles, rows, strict=True)
        return tuple(own._replace(weights=own.weights * factors[row]) for own, row in pairs)


class Ensemble(NamedTuple):
    x: State
    weights: np.ndarray
    scores: np.ndarray


@dataclass(frozen=True)
class LongRunEnsemble:
    """The task that takes each replicate's ensemble some ``steps`` further."""

    model: Dynamics
    score: Score
    threshold: float
    bins: Bins
    restarts: bool  # whether a hit starts again
    steps: int = 0
    ensembles: tuple[Ensemble, ...] = ()

    def __call__(self, block: Block) -> tuple[Ensemble, Flows]:
        size = block.particles
        if self.ensembles:
            ensemble = self.ensembles[block.index]
        else:
            x, scores, _ = self._started(block, size)
            ensemble = Ensemble(x, np.full(size, 1 / size), scores)
        width = _coordinates(ensemble.x).shape[1]
        now = [
            ensemble,
            Flows(np.empty(0, int), np.empty((0, 0)), np.empty((0, 2)), np.empty((0, 2, width))),
        ]
        for _ in block.steps(range(self.steps), now):
            now[:] = self._step(block, *now)  # type: ignore[arg-type]
        return now[0], now[1]  # type: ignore[return-value]

    def _step(self, block: Block, old: Ensemble, flows: Flows) -> tuple[Ensemble, Flows]:
        parents, x, weights, times = self._children(block, old)
        scores, counted = self._scores(x), times * (old.scores >= self.threshold)
        block.advance(len(parents))
        if self.restarts and (rows := np.flatnonzero(scores >= self.threshold)).size:
            starts, scores[rows], hits = self._started(block, len(rows))
            x = states.put(x, rows, starts)
            counted = np.bincount(parents[rows], weights[rows] * (1 + hits), len(times))
        here, there = self.bins(old.scores, old.x), self.bins(scores, x)
        met = np.flatnonzero(np.bincount(np.append(here, there)))
        if not np.isin(met, flows.bins, kind="table").all():
            flows = flows.on(np.union1d(met, flows.bins))
        rows = flows.bins.searchsorted(here)
        np.add.at(
            flows.between.reshape(-1),
            rows[parents] * len(flows.bins) + flows.bins.searchsorted(there),
            weights,
        )
        np.add.at(flows.sums[:, 0], rows, times)
        np.add.at(flows.sums[:, 1], rows, counted)
        add_moments(rows, times, _coordinates(old.x), flows.moments)
        equal = x if isinstance(self.model, JumpProcess) else None
        kept, weights = thin(
            block.rng, there, np.maximum(weights, _LIGHTEST), block.particles, equal
        )
        return Ensemble(states.take(x, kept), weights, scores[kept]), flows

    def _children(
        self, block: Block, old: Ensemble
    ) -> tuple[np.ndarray, State, np.ndarray, np.ndarray]:
        """Their parents, states and weights, and the weighted time that each parent takes."""
        own = np.arange(len(old.weights))
        if not isinstance(self.model, JumpProcess):
            return own, states.moved(self.model.step, block.rng, 1, old.x), old.weights, old.weights
        rates, totals = self.model._rates(old.x)
        if not totals.all():
            raise Absorbed(as_text(old.x[totals.argmin()]))
        parents, x, chances = children_of(self.model, block.rng, old.x, rates, totals)
        moving = _MOVING * old.weights
        weights = np.append(moving[parents] * chances, old.weights - moving)
        return np.append(parents, own), np.vstack([x, old.x]), weights, moving / totals

    def _scores(self, x: State) -> np.ndarray:
        return scores_of(self.score, time_of(self.model, x), x, self.threshold)

    def _started(self, block: Block, size: int) -> tuple[State, np.ndarray, np.ndarray]:
        """New starts and their scores. Where hits restart, also the hits that came before each."""
        x, hits = states.copy(start_of(self.model, block.rng, size)), np.zeros(size)
        scores = self._scores(x)
        while self.restarts and (rows := np.flatnonzero(scores >= self.threshold)).size:
            hits[rows] += 1
            if hits.max() > _MOST_RESTARTS:
                raise ValueError(f"Nearly every start is a hit, as {row_as_text(x, rows[0])} is.")
            x = states.put(x, rows, new := start_of(self.model, block.rng, len(rows)))
            scores[rows] = self._scores(new)
        return x, scores, hits


def _coordinates(x: State) -> np.ndarray:
    size = states.size(x)
    parts = [part.reshape(size, -1) for part in states.arrays(x) if part.dtype.kind in "biuf"]
    return np.hstack([np.empty((size, 0)), *(part[:, :_MOST_COORDINATES] for part in parts)])
