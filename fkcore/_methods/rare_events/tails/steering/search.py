"""Finding every route: a first one from plain paths, then one for each thing that scouts find."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import log_ndtr

from ..budget import Budget
from .climb import Climb, Found, first_route, fit_route, round_size
from .estimator import LEAST_FINAL_PATHS
from .jumps import RARITIES
from .paths import Setting
from .record import Record, record
from .route import mixed
from .scout import Scouting, Scouts, Sightings, Territory, Ventures, coordinate_profiles

MOST_ROUTES = 6
NEGLIGIBLE = 1 / 8  # of the relative error: a route with a smaller share is not learned

_SCOUTS, _SCOUTS_A_COLUMN, _MOST_SCOUTS = 3000, 500, 6000
_FOREIGN = 30  # times the weight of a hit that the variance leads one to expect
_WORTH_A_LOOK = 1e-3  # of the probability, in one scout: one that overshoots weighs little
_LEADS_OF_A_KIND = 2
_UNSEEN = 300  # a ladder misses a rare draw only if it makes the event so many times likelier


class Search:
    """The routes to one event.

    Attributes
    ----------
    found, by_scouts : the routes so far, and those of them that scouts led to.
    log_missed : an estimate of what scouts saw and no route could be fitted to.
    scouted : how many scouts ran, and ``rarest``, the rarest draw among them.
    failure : an error that the simulator raised under steered noise, which ended that stage.
    """

    def __init__(self, setting: Setting, plain: Record, error: float) -> None:
        self._setting, self._plain, self._error = setting, plain, error
        self.found: list[Found] = []
        self.by_scouts: list[Found] = []
        self.log_missed, self.scouted, self.rarest = -np.inf, 0, 1.0
        self.log_reached = 0.0  # the probability of the highest level of the first climb
        self.failure: Exception | None = None

    @property
    def log_probability(self) -> float:
        return float(np.logaddexp.reduce([found.log_probability for found in self.found]))

    @property
    def linear(self) -> bool:
        """Whether every route's forecast is exact."""
        return all(found.linear for found in self.found)

    @property
    def shares(self) -> np.ndarray:
        """Of the paths, by route: as its standard deviation, and never very few."""
        logs = np.array([f.log_probability + math.log1p(f.variance) / 2 for f in self.found])
        shares = np.exp(logs - logs.max(initial=-np.inf))
        shares = np.maximum(shares / shares.sum(), 0.04)
        return shares / shares.sum()

    @property
    def variance(self) -> float:
        """Of one path, relative, as the climbs suggest it."""
        masses = np.exp([found.log_probability - self.log_probability for found in self.found])
        squares = masses**2 * [1 + found.variance for found in self.found]
        return max(float((squares / self.shares).sum()) - 1, 0) if self.found else math.inf

    @contextmanager
    def surviving(self) -> Iterator[None]:
        """A simulator may refuse states that only steering leads to. That ends one stage."""
        try:
            yield
        except Exception as error:
            if not any("Raised by" in note for note in getattr(error, "__notes__", ())):
                raise
            self.failure = error

    def climb(self, budget: Budget) -> None:
        """The first route."""
        climb = Climb(self._setting, [], budget)
        with self.surviving():
            route = budget.learn(lambda: first_route(self._plain))
            if found := climb.run(route, self._plain):
                self.found.append(found)
        self.log_reached = climb.log_probability

    def scout(self, budget: Budget, log_elsewhere: float = -np.inf) -> None:
        """Add routes until scouts see nothing more that matters.

        If the ladder has the probability at ``log_elsewhere``, look only for what a ladder
        cannot see, which is a route that begins with a rare draw.
        """
        others = budget.learn(lambda: coordinate_profiles(self._plain, budget.running.rng))
        with self.surviving():
            while budget.learn(lambda: self._scout_once(budget, others, log_elsewhere), self):
                pass

    def _scout_once(self, budget: Budget, others: np.ndarray, log_elsewhere: float) -> bool:
        setting, horizon = self._setting, self._setting.event.horizon
        log_known = max(self.log_probability, log_elsewhere)
        wanted = min(_SCOUTS + _SCOUTS_A_COLUMN * (setting.layout.columns - 1), _MOST_SCOUTS)
        if (paths := min(wanted, budget.paths_left(horizon) // 3)) < 32:
            return False
        known = np.concatenate([others[:, :, :0], *(f.profiles for f in self.found)], axis=2)
        log_guess = log_known if log_known > -np.inf else min(self.log_reached - 3, -12)
        jumps_only = log_elsewhere > -np.inf
        territory = Territory(self._plain.served, known, others, min(log_guess, -1), jumps_only)
        task = Scouting(setting, territory, [found.route for found in self.found])
        sizes = {"steps": horizon, "row_bytes": setting.row_bytes, "least_rows": 1500}
        seen = Sightings.joined(budget.run(task, paths // 4, 4, **sizes))
        self.scouted, self.rarest = self.scouted + paths // 4 * 4, territory.rarest

        logs = np.where(self._foreign(seen.log_ratios.T), seen.log_weights, -np.inf)
        if jumps_only:
            columns, log_tails = seen.ventures.jump_column, log_ndtr(-np.abs(seen.ventures.jump))
            logs[(columns < 0) | self._ladder_sees(logs - log_known, columns, log_tails)] = -np.inf
        logs[logs <= log_known + math.log(_WORTH_A_LOOK)] = -np.inf
        return any(
            budget.learn(partial(self._follow, lead, territory, budget, log_known), self)
            for lead in _leads(seen.ventures, logs)
        )

    def _follow(
        self, lead: Ventures, territory: Territory, budget: Budget, log_known: float
    ) -> bool:
        """Send scouts where this one went. If they find enough, learn its route."""
        setting, routes = self._setting, [found.route for found in self.found]
        if (rows := round_size(setting, budget)) < 32:
            return False
        sample = record(setting, lambda block: Scouts(territory, routes, block, lead), rows, budget)
        times, hits = sample.passages(setting.event.threshold)
        foreign = self._foreign(sample.log_ratios[times, :, hits].T)
        times, hits = times[foreign], hits[foreign]
        log_weights = sample.log_weights[times, hits]
        log_mass = float(np.logaddexp.reduce(log_weights)) - math.log(rows)
        # The smallest final run may be more precise than was asked, and its error bar must hold.
        error = min(self._error, math.sqrt(self.variance / LEAST_FINAL_PATHS) + 1e-9)
        if log_mass <= log_known + math.log(NEGLIGIBLE * error):
            return False
        if territory.jumps_only:
            shares = np.exp(log_weights - log_mass) / rows
            sizes = np.abs(sample.noise[:, lead.jump_column[0], hits]).max(axis=0)
            if self._ladder_sees(
                log_mass - log_known, lead.jump_column[0], shares @ log_ndtr(-sizes)
            ):
                return False
        if len(self.found) < MOST_ROUTES:
            seed = fit_route(sample, setting.event.threshold, times, hits, log_weights)
            found = Climb(setting, self.found, budget).run(seed, sample)
            # On its way up from a lower level, a climb can lose the rare draw that it began with.
            found = found or Climb(setting, self.found, budget, at_the_top=True).run(seed, sample)
            if found and (not territory.jumps_only or self._is_hidden(found, log_known)):
                self.found.append(found)
                self.by_scouts.append(found)
                self.log_missed = -np.inf
                return True
        self.log_missed = max(self.log_missed, log_mass)
        return False

    def _is_hidden(self, found: Found, log_known: float) -> bool:
        """Whether a route needs a draw that a ladder misses."""
        if not found.rare_draw:
            return False
        column, band = found.rare_draw
        log_share = found.log_probability - log_known
        return not self._ladder_sees(log_share, column, math.log(RARITIES[band]))

    def _ladder_sees(
        self, log_share: ArrayLike, column: ArrayLike, log_tail: ArrayLike
    ) -> np.ndarray:
        """Whether so rare a draw in this column is common for the share of the event it has."""
        draws = self._plain.served.sum(axis=0).take(column)
        return np.subtract(log_share, log_tail) < np.log(_UNSEEN * np.maximum(draws, 1))

    def _foreign(self, log_ratios: np.ndarray) -> np.ndarray:
        """Which paths the routes would draw too seldom for an error bar to know of them."""
        if not self.found:
            return np.ones(log_ratios.shape[1], bool)
        usual = self.log_probability + math.log1p(self.variance)
        return -mixed(log_ratios, self.shares) > usual + math.log(_FOREIGN)


def _leads(ventures: Ventures, log_weights: np.ndarray) -> Iterator[Ventures]:
    """The heaviest hits, no two alike. Their kinds take turns, as their weights do not compare."""
    jumping, burst = ventures.jump_column >= 0, ventures.jump_last > ventures.jump_first
    for kind in (~jumping, jumping & ~burst, jumping & burst) * _LEADS_OF_A_KIND:
        logs = np.where(kind, log_weights, -np.inf)
        if logs.max(initial=-np.inf) == -np.inf:
            continue
        yield (lead := ventures.take(np.array([logs.argmax()])))
        alike = (ventures.profile == lead.profile) & (ventures.column == lead.column)
        alike &= ventures.sign == lead.sign
        if lead.jump_column[0] >= 0:
            alike = (ventures.jump_column == lead.jump_column) & (ventures.jump * lead.jump > 0)
        log_weights = np.where(alike & kind, -np.inf, log_weights)
