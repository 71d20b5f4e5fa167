"""A route to the event as a law of the noise, and importance sampling from several routes.

Along a route each draw is normal, with a mean that depends on the step and on the state: the
forecast's push, times a gain, plus a drift. Gains and drifts are read from tables (see `cells`),
and mend what a linear forecast gets wrong. Some draws may jump instead.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ....._engine.core.quasi import QuasiGenerator, sorting_permutation
from ....._engine.running.blocks import Block
from .cells import Cells
from .forecast import Forecast
from .jumps import Jumps
from .paths import Noise

_UNEXPLAINED = 0.7  # a forecast that leaves more than this is mostly its own sampling error


@dataclass(frozen=True)
class Corrections:
    """Of the push. Tables have one column a cell, and one row a column of the noise."""

    cells: Cells
    gains: np.ndarray
    drifts: np.ndarray
    spreads: np.ndarray  # (columns, 1): standard deviations, never below 1
    jumps: Jumps | None


class Law(NamedTuple):
    """Of the noise of one move: arrays with one column a row."""

    means: np.ndarray
    rates: np.ndarray | None
    distances: np.ndarray


@dataclass(frozen=True)
class Route:
    """A push of at most ``limit`` towards the height ``aim``, and its corrections if any."""

    forecast: Forecast
    aim: float
    limit: float
    corrections: Corrections | None = None

    @property
    def jumps(self) -> Jumps | None:
        return self.corrections.jumps if self.corrections else None

    @property
    def pushes(self) -> bool:
        return self.forecast.unexplained <= _UNEXPLAINED

    def push(
        self, t: int, features: np.ndarray, cells: Cells, jumped: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Rows whose rare draw is yet to come only lean: they are not behind, whatever D says."""
        if not self.pushes:
            return np.zeros((len(cells.rare), len(jumped))), np.zeros(len(jumped))
        pushes, distances = self.forecast.push(t, features, self.aim, self.limit)
        if cells.rare.any():
            np.copyto(pushes, self.forecast.lean(t) * ~cells.rare[:, None], where=~jumped)
        return pushes, distances

    def law(self, t: int, features: np.ndarray, scores: np.ndarray, jumped: np.ndarray) -> Law:
        if not (corrections := self.corrections):
            means, distances = self.forecast.push(t, features, self.aim, self.limit)
            return Law(means, None, distances)
        means, distances = self.push(t, features, corrections.cells, jumped)
        cells = corrections.cells(t, scores, jumped)
        means *= corrections.gains.take(cells)
        means += corrections.drifts.take(cells, axis=1)
        rates = corrections.jumps.rates.take(cells, axis=1) if corrections.jumps else None
        return Law(means, rates, distances)

    def log_ratios(self, law: Law, columns: slice, z: np.ndarray) -> np.ndarray:
        """log of the density of each row's draws, over the plain one."""
        means, corrections = law.means[columns], self.corrections
        if corrections and (spreads := corrections.spreads[columns]).max() > 1:
            logs = (z**2 - ((z - means) / spreads) ** 2) / 2 - np.log(spreads)
        else:
            logs = means * (z - means / 2)
        if self.jumps and law.rates is not None and law.rates[columns].any():
            logs = self.jumps.log_ratios(columns, law.rates[columns], z, logs)
        return logs.sum(axis=0)


class Watched(Noise):
    """Noise whose density under each of some routes is kept, in ``log_ratios``."""

    def __init__(self, routes: Sequence[Route], block: Block) -> None:
        super().__init__(block.rng, block.replicates * block.particles)
        self.routes, self.log_ratios = routes, np.zeros((len(routes), self.rows))
        self._jumped = np.zeros(self.log_ratios.shape, bool)

    def prepare(self, t: int, features: np.ndarray, scores: np.ndarray, live: np.ndarray) -> None:
        self.laws = [
            route.law(t, features, scores, jumped)
            for route, jumped in zip(self.routes, self._jumped, strict=True)
        ]
        self.live = live

    def draw(self, columns: slice) -> np.ndarray:
        z = self.sample(columns)
        for r, route in enumerate(self.routes):
            self.log_ratios[r] += route.log_ratios(self.laws[r], columns, z)
            if route.corrections and route.corrections.cells.rare[columns].any():
                self._jumped[r] |= route.corrections.cells.are_jumps(columns, z)
        return z

    def keep(self, rows: np.ndarray) -> None:
        super().keep(rows)
        self._jumped = self._jumped[:, rows]

    def sample(self, columns: slice) -> np.ndarray:
        return super().draw(columns)


def mixed(log_ratios: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """log sum_r shares[r] exp(log_ratios[r]). Minus that is a path's log-weight in the mixture."""
    used = shares > 0
    return np.logaddexp.reduce(log_ratios[used] + np.log(shares[used])[:, None], axis=0)


class Mixture(Watched):
    """Each path follows one route, and is weighed by the density of all of them together.

    That is the balance heuristic (Veach and Guibas, 1995): unbiased, and a path has a large weight
    only if no route would draw it. With ``lattice``, the rows of a replicate are ranked by their
    forecasts at each step, and take the points of a shifted lattice in that order.
    """

    def __init__(
        self, routes: Sequence[Route], shares: np.ndarray, block: Block, lattice: bool = False
    ) -> None:
        super().__init__(routes, block)
        self._shares, self._shape = shares, (block.replicates, block.particles)
        places = (np.arange(block.particles) + self.rng.random((block.replicates, 1))).ravel()
        self._followed = np.searchsorted(shares.cumsum()[:-1], places / block.particles)
        self.lattice = QuasiGenerator(self.rng.bit_generator) if lattice else None

    def prepare(self, t: int, features: np.ndarray, scores: np.ndarray, live: np.ndarray) -> None:
        super().prepare(t, features, scores, live)
        if self.lattice:
            self.lattice.new_points(*self._shape)
            self.lattice.aim(0, self.rows)
            keys = self.laws[0].distances if self.laws else scores
            for r, law in enumerate(self.laws[1:], 1):
                keys = np.where(
                    self._followed == r, np.clip(law.distances, -40, 40) - 100 * r, keys
                )
            self._order = sorting_permutation(keys, self._shape[0])

    def sample(self, columns: slice) -> np.ndarray:
        if self.lattice:
            z = np.empty((columns.stop - columns.start, self.rows))
            z[:, self._order] = self.lattice.standard_normal(z.shape[::-1]).T
        else:
            z = super().sample(columns)
        for r in np.flatnonzero(self._shares).tolist():
            corrections, law = self.routes[r].corrections, self.laws[r]
            own = self.live if self._shares[r] == 1 else self.live & (self._followed == r)
            if corrections and corrections.spreads[columns].max() > 1:
                z *= np.where(own, corrections.spreads[columns], 1)
            z += law.means[columns] * own
            if corrections and corrections.jumps and law.rates is not None:
                corrections.jumps.redraw(self.rng, columns, law.rates[columns] * own, z)
        return z

    def log_weights(self, rows: np.ndarray) -> np.ndarray:
        if not self.routes:
            return super().log_weights(rows)
        return -mixed(self.log_ratios[:, rows], self._shares)

    def keep(self, rows: np.ndarray) -> None:
        super().keep(rows)
        self._followed = self._followed[rows]
