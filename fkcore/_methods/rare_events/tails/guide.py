"""Potentials given by a table of the score at each step, and a swarm steered by them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...._engine import checks, states
from ...._engine.blocks import Block
from ...._engine.model import Chain, Unweighted
from ...._engine.selection import Selection
from ...._engine.swarm import Swarm, slices
from ...._kernels.tables import interpolate


@dataclass(frozen=True)
class Event:
    """score(horizon, X_horizon) >= threshold, along the chain."""

    chain: Chain
    score: Callable[[int, states.State], Any]
    threshold: float
    horizon: int

    def scores(self, t: int, x: states.State) -> np.ndarray:
        result = checks.call("score", t, self.score, t, x)
        return checks.values("score", t, result, states.size(x))


def look_up(knots: np.ndarray, values: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The table at x, and the place of x among the knots: a key that has no units."""
    out, places = np.empty(x.size), np.empty(x.size)
    interpolate(knots, values, x, out, places)
    return out, places


@dataclass(frozen=True, eq=False, repr=False)
class Guide:
    """A ``log_potential``: log G_0 + ... + log G_t is row t of a table, read at the score.

    ``knots`` (scores) and ``log_products`` have shape (horizon, KNOTS).
    """

    event: Event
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
        return look_up(self.knots[t], self.log_products[t], self.event.scores(t, x))[0]


class SteeredSwarm:
    """A `Swarm` under such potentials that calls the score once a move, where `Guide` needs two.

    Attributes
    ----------
    scores : (rows,) at the swarm's time.
    log_weights : (rows,) that take each row back to the plain chain, up to its replicate's
        ``swarm.log_normalizer``.
    """

    def __init__(self, event: Event, block: Block, qmc: bool) -> None:
        self._event, self._keys = event, np.empty(0)
        selection = Selection("systematic", qmc=qmc, order=self._order if qmc else None)
        self.swarm = Swarm(Unweighted(event.chain, event.horizon), block, selection)
        self.log_weights = np.zeros(self.swarm.rows)
        self._score()

    def advance(self, knots: np.ndarray, log_products: np.ndarray) -> None:
        """Select by one row of a guide's table, and move."""
        swarm = self.swarm
        logs, self._keys = look_up(knots, log_products, self.scores)
        swarm.weigh(logs + self.log_weights)
        swarm.select()
        self.log_weights = states.take(np.negative(logs, out=logs), swarm.ancestors)
        swarm.mutate()
        self._score()

    def log_estimates(self, endings: int) -> np.ndarray:
        """At the horizon, each replicate's log p, averaged over so many draws of the last move."""
        swarm, hits = self.swarm, self.hits.astype(np.intp)
        for _ in range(endings - 1):
            swarm.redraw()
            self._score()
            hits += self.hits
        log_shares = np.append(-np.inf, np.log(np.arange(1, endings + 1) / endings))
        swarm.weigh(self.log_weights + log_shares.take(hits))
        return swarm.log_normalizer.copy()

    @property
    def hits(self) -> np.ndarray:
        return self.scores >= self._event.threshold

    def _order(self, t: int, x: states.State) -> np.ndarray:
        return self._keys

    def _score(self) -> None:
        swarm = self.swarm
        self.scores = np.empty(swarm.rows)
        for part in slices(swarm.rows):
            self.scores[part] = self._event.scores(swarm.t, states.rows(swarm.states, part))
