"""Choosing the method for one event: steering where it is seen to work, and else the ladder.

Each can go wrong in its own way, and a route that is missed always makes an estimate too low. So
unless the score is linear in the noise, each is checked against the other, and the higher wins.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .budget import Budget
from .ladder.estimator import FIRST_PILOT, Pilots, plan_ladder
from .ladder.guide import Index, by_score
from .marks import Mark, find_marks
from .replicates import Plan
from .steering.climb import depth_of
from .steering.estimator import Steering, plan_steering
from .steering.index import forecast_index
from .steering.paths import Setting
from .steering.record import Record
from .steering.route import Route
from .steering.search import Search

_COMMON = 0.1  # a likelier event gets plain Monte Carlo
_GOOD = 15  # a relative variance of a steered path that the ladder is not worth trying against
_POOR = 40  # and one at which the ladder may be tried first
_LADDER_PATHS = 16_000  # what its pilots may cost while they seem to do no better than steering
_SIGNIFICANT = 3.5  # standard errors
_NEGLIGIBLE = 1 / 8  # of the error asked for: a route with a smaller share is not learned
_MOST_MARKS = 6


@dataclass(frozen=True)
class Options:
    relative_error: float
    qmc: bool | None
    steer: bool | None


def ladder_indices(setting: Setting, plain: Record | None, budget: Budget) -> list[Index]:
    """The score, after a forecast from the whole state if that ranks the paths otherwise."""
    forecast = forecast_index(setting, plain, budget) if plain else None
    return [forecast, by_score] if forecast else [by_score]


class Solver:
    """Takes a first look at one event when it is made, and then can `choose` how to estimate it.

    Attributes
    ----------
    search : of steered routes. None if there is no noise to steer, or no need.
    pilots : of the ladder. None until it is tried.
    rival : the plan that was not chosen, if both methods came to a trial.
    """

    def __init__(
        self, setting: Setting, plain: Record | None, options: Options, budget: Budget
    ) -> None:
        self.setting, self._plain, self._options, self._budget = setting, plain, options, budget
        self._horizon = setting.event.horizon
        self.search: Search | None = None
        self.pilots: Pilots | None = None
        self.rival: Plan | None = None
        self._hit_rate = (
            len(plain.passages(setting.event.threshold)[1]) / plain.rows if plain else 0
        )
        # A small budget pays for one method only.
        self._compares = budget.paths_left(self._horizon) > 5 * FIRST_PILOT and not options.steer
        if plain and setting.layout.slots and self._hit_rate < _COMMON:
            search = self.search = Search(setting, plain, _NEGLIGIBLE * options.relative_error)
            search.climb(budget.part(0.35))
            if not search.found or (self._compares and not search.found[0].linear):
                self._learn_ladder(0 if search.variance < _GOOD else _LADDER_PATHS)
            if self._ladder_is_higher(search.log_probability):
                self._learn_ladder(math.inf if search.found else 4 * _LADDER_PATHS)

    def mark(self) -> Mark | None:
        """A rare mark at the start that matters, if the ladder may have to be used."""
        search, pilots = self.search, self.pilots
        if not (search and pilots and self._compares):
            return None
        if search.variance < _GOOD and not self._ladder_is_higher(search.log_probability):
            return None
        log_known, marks = max(search.log_probability, pilots.fit.log_probability), []
        with search.surviving():
            marks = list(itertools.islice(find_marks(self.setting), _MOST_MARKS))
        for mark in marks:
            least = log_known + math.log(
                max(_NEGLIGIBLE * self._options.relative_error / mark.chance, 3)
            )
            if least < 0:
                given = mark.given(self.setting, marked=True)
                pilot = Pilots(given, [pilots.fit.index], self._budget.part(1 / 8))
                if pilot.fit.log_probability > least:
                    return mark
        return None

    def choose(self) -> Plan:
        if self._hit_rate >= _COMMON:
            rate = self._hit_rate
            return self._plan_steering([], np.empty(0), math.log(rate), 1 / rate - 1)
        if not (search := self.search):
            return self._plan_ladder()
        leading = self._leading_ladder(search)
        search.scout(self._budget.part(0.45), leading.fit.log_probability if leading else -np.inf)
        if not search.found:
            return self._plan_ladder()

        ladder = self._plan_ladder() if leading and not search.by_scouts else None
        if ladder and ladder.needed < 8 * _LADDER_PATHS:
            return ladder
        steered = None
        with search.surviving():
            routes, most = (
                [found.route for found in search.found],
                ladder.cost / 4 if ladder else math.inf,
            )
            steered = self._plan_steering(
                routes, search.shares, search.log_probability, search.variance, most
            )
        if steered is None:
            return ladder or self._plan_ladder()
        if not (ladder := ladder or self._second_opinion(steered, search)):
            return steered
        chosen = _better(steered, ladder, bool(search.by_scouts))
        self.rival = steered if chosen is ladder else ladder
        return chosen

    def _leading_ladder(self, search: Search) -> Pilots | None:
        """The pilots, if they promise more than the first route does."""
        pilots = self.pilots
        if self._ladder_is_higher(search.log_probability):
            return pilots
        if not (pilots and pilots.learned) or search.variance < max(_POOR, pilots.variance / 1.5):
            return None
        return pilots if pilots.fit.log_probability > search.log_probability - 1 else None

    def _second_opinion(self, steered: Plan, search: Search) -> Plan | None:
        """The ladder's plan, if steering is in doubt and the ladder might do better."""
        trial = steered.trial
        unsteady = steered.needed == math.inf or search.log_missed > -np.inf
        variance = trial.paths / max(trial.effective_hits, 1) - 1
        wide = variance > _GOOD and not all(found.linear for found in search.found)
        if not self._compares or not (unsteady or wide or self._ladder_is_higher(trial.log_value)):
            return None
        pilots = self._learn_ladder(math.inf if steered.needed == math.inf else _LADDER_PATHS)
        if self._ladder_is_higher(trial.log_value):
            return self._plan_ladder()
        if unsteady or (pilots.learned and pilots.variance < 1.5 * variance):
            return self._plan_ladder(max(steered.cost / 3, _LADDER_PATHS * self._horizon))
        return None

    def _ladder_is_higher(self, log_steered: float) -> bool:
        """Whether the latest pilot puts the probability well above what steering does."""
        if not (self.pilots and (fit := self.pilots.fit).lineages):
            return False
        return fit.log_probability - log_steered > min(3 / math.sqrt(fit.lineages), 1.2)

    def _learn_ladder(self, paths: float) -> Pilots:
        """A first pilot if there is none yet, and more on up to so many paths in all."""
        if not self.pilots:
            self._for_pilots = self._budget.part(1 / 4)
            depth = (
                depth_of(self.search.log_probability) if self.search and self.search.found else None
            )
            indices = ladder_indices(self.setting, self._plain, self._for_pilots)
            self.pilots = Pilots(self.setting.event, indices, self._for_pilots, depth)
        most = min(paths * self._horizon - self._for_pilots.cost, self._budget.left / 2)
        self.pilots.go_on(self._for_pilots.part(1, most))
        return self.pilots

    def _plan_ladder(self, most: float = math.inf) -> Plan:
        pilots, qmc = self._learn_ladder(most / self._horizon), self._options.qmc
        if qmc is None and (self._options.steer is False or self.setting.layout.crossed):
            qmc = False
        return plan_ladder(pilots, qmc, self._options.relative_error, self._budget, most)

    def _plan_steering(
        self,
        routes: Sequence[Route],
        shares: np.ndarray,
        log_probability: float,
        variance: float,
        most: float = math.inf,
    ) -> Plan:
        qmc, error = self._options.qmc, self._options.relative_error
        # Paths that hit early are better dropped, which a lattice does not allow.
        lattice = (
            not self.setting.event.ever and bool(self.setting.layout.slots) if qmc is None else qmc
        )
        steering = Steering(self.setting, routes, shares, log_probability, lattice)
        return plan_steering(steering, qmc, variance, error, self._budget, most)


def _better(steered: Plan, ladder: Plan, scouts_found_more: bool) -> Plan:
    """The higher, or else the cheaper. That is no argument if the ladder may miss a known route."""
    if ladder.trial.exceeds(steered.trial, _SIGNIFICANT):
        return ladder
    if steered.trial.exceeds(ladder.trial, _SIGNIFICANT):
        return steered
    if steered.cost == math.inf and (scouts_found_more or ladder.cost == math.inf):
        return max(steered, ladder, key=lambda plan: plan.trial.log_value)
    return steered if scouts_found_more or steered.cost <= ladder.cost else ladder
