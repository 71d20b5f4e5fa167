"""Potentials given by a table of the index at each step, and a swarm guided by them."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ....._engine.core import states
from ....._engine.core.model import Unweighted
from ....._engine.core.selection import Selection
from ....._engine.core.swarm import Swarm, slices
from ....._engine.running.blocks import Block
from ....._kernels.tables import interpolate
from ..event import Event

#: What ranks the particles before the horizon, from t, the states and their scores.
Index = Callable[[int, states.State, np.ndarray], np.ndarray]


def by_score(t: int, x: states.State, scores: np.ndarray) -> np.ndarray:
    return scores


def look_up(knots: np.ndarray, values: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The table at x, and the place of x among the knots: a key that has no units."""
    out, places = np.empty(x.size), np.empty(x.size)
    interpolate(knots, values, x, out, places)
    return out, places


@dataclass(frozen=True, eq=False, repr=False)
class Guide:
    """A ``log_potential``: log G_0 + ... + log G_t is row t of a table, read at the index.

    ``knots`` (indices) and ``log_products`` have shape (horizon, KNOTS).
    """

    event: Event
    index: Index
    knots: np.ndarray
    log_products: np.ndarray

    def __call__(self, t: int, previous: states.State, x: states.State) -> np.ndarray:
        if not 0 <= t < len(self.knots):
            raise ValueError(
                f"These potentials were learned for steps 0 to {len(self.knots) - 1}, not {t}. "
                "Call tail_probability again for another horizon."
            )
        logs = self._log_product(t, x)
        return logs - self._log_product(t - 1, previous) if t else logs

    def __repr__(self) -> str:
        return f"<potentials learned for score >= {self.event.threshold:g}>"

    def _log_product(self, t: int, x: states.State) -> np.ndarray:
        indices = self.index(t, x, self.event.scores(t, x))
        return look_up(self.knots[t], self.log_products[t], indices)[0]


class GuidedSwarm:
    """A `Swarm` under such potentials that calls the score once a move, where `Guide` needs two.

    Attributes
    ----------
    scores, indices : (rows,) at the swarm's time. At the horizon the index is the score.
    peaks : (rows,) each row's highest score before that, at the steps where the event counts.
    log_weights : (rows,) that take each row back to the plain chain, up to its replicate's
        ``swarm.log_normalizer``. A row that has met the event gets -inf from `harvest`.
    """

    def __init__(self, event: Event, index: Index, block: Block, qmc: bool) -> None:
        self._event, self._index, self._keys = event, index, np.empty(0)
        selection = Selection("systematic", qmc=qmc, order=self._order if qmc else None)
        self.swarm = Swarm(Unweighted(event.chain, event.horizon), block, selection)
        self.log_weights = np.zeros(self.swarm.rows)
        self.peaks = np.full(self.swarm.rows, -np.inf)
        self._score()

    def advance(self, knots: np.ndarray, log_products: np.ndarray) -> None:
        """Select by one row of a guide's table, and move."""
        swarm = self.swarm
        logs, self._keys = look_up(knots, log_products, self.indices)
        swarm.weigh(logs + self.log_weights)
        swarm.select()
        self.log_weights = states.take(np.negative(logs, out=logs), swarm.ancestors)
        if self._event.ever:
            self.peaks = states.take(np.maximum(self.peaks, self.scores), swarm.ancestors)
        swarm.mutate()
        self._score()

    def redraw(self) -> None:
        self.swarm.redraw()
        self._score()

    def reaching(self, level: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rows at this level or above, their replicates, and the logs of what they add to p."""
        rows = np.flatnonzero(self.scores >= level)
        particles = self.swarm.shape[1]
        owners = rows // particles
        logs = self.swarm.log_normalizer[owners] + self.log_weights[rows] - math.log(particles)
        return rows, owners, logs

    def harvest(self) -> bool:
        """End the paths that have met the event. Returns whether any path goes on."""
        self.log_weights[self.scores >= self._event.threshold] = -np.inf
        left = self.log_weights.reshape(self.swarm.shape).max(axis=1) + self.swarm.log_normalizer
        return bool(left.max() > -np.inf)

    def _order(self, t: int, x: states.State) -> np.ndarray:
        return self._keys

    def _score(self) -> None:
        swarm = self.swarm
        self.scores = self.indices = np.empty(swarm.rows)
        for part in slices(swarm.rows):
            self.scores[part] = self._event.scores(swarm.t, states.rows(swarm.states, part))
        if swarm.t < swarm.horizon:
            self.indices = self._index(swarm.t, swarm.states, self.scores)
