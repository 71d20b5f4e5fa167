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
from .ladder.estimator import FIRST_PILOT, Pilots, best_pilots, plan_ladder
from .ladder.guide import Index, by_score
from .marks import Mark, find_marks
from .replicates import LEAP, Plan
from .steering.climb import depth_of
from .steering.estimator import Steering, plan_steering
from .steering.index import forecast_index
from .steering.paths import Setting
from .steering.record import Record
from .steering.route import Route
from .steering.search import NEGLIGIBLE, Search

_COMMON = 0.1  # a likelier event gets plain Monte Carlo
# Relative variances of a steered path. Above the first, pushes are a poor fit, and can miss a tenth
# of the probability in paths that they never draw, such as those that linger before they rise.
_SUSPECT = 7
_GOOD = 15  # below this, jumps are not worth a ladder's trial
_POOR = 40  # above this, the ladder may be tried first
_LADDER_PATHS = 16_000  # what its pilots may cost while they seem to do no better than steering
_SIGNIFICANT = 3.5  # standard errors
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
        self._hit_rate = 0.0
        if plain:
            self._hit_rate = len(plain.passages(setting.event.threshold)[1]) / plain.rows
        # A small budget pays for one method only.
        self._compares = budget.paths_left(self._horizon) > 5 * FIRST_PILOT and not options.steer
        if plain and setting.layout.slots and self._hit_rate < _COMMON:
            search = self.search = Search(setting, plain, options.relative_error)
            search.climb(budget.part(0.4))
            if not search.found or (self._compares and not search.linear):
                self._learn_ladder(0 if search.variance < _GOOD else _LADDER_PATHS)
            self._confirm_ladder(search.log_probability)

    def mark(self) -> Mark | None:
        """A rare mark at the start that matters, if the ladder may have to be used."""
        search, pilots = self.search, self.pilots
        if not (search and pilots and self._compares):
            return None
        if search.variance < _SUSPECT and not self._ladder_is_higher(search.log_probability):
            return None
        log_known, marks = max(search.log_probability, pilots.fit.log_probability), []
        with search.surviving():
            marks = list(itertools.islice(find_marks(self.setting), _MOST_MARKS))
        for mark in marks:
            # How many times likelier the event must be with the mark, for it to matter.
            boost = max(NEGLIGIBLE * self._options.relative_error / mark.chance, 3)
            least = log_known + math.log(boost)
            if least < 0:
                given = mark.given(self.setting, marked=True)
                pilot = Pilots(given, pilots.index, self._budget.part(1 / 8))
                if pilot.fit.log_probability > least:
                    return mark
        return None

    def choose(self) -> Plan:
        """Send the scouts, and try what is worth trying."""
        if self._hit_rate >= _COMMON and (self.setting.layout.slots or not self._options.qmc):
            rate = self._hit_rate
            return self._plan_steering([], np.empty(0), math.log(rate), 1 / rate - 1)
        if not (search := self.search):
            return self._plan_ladder()
        leading = self._leading_ladder(search)
        search.scout(self._budget.part(0.45), leading.fit.log_probability if leading else -np.inf)
        if not search.found:
            return self._plan_ladder()

        ladder = self._plan_ladder() if leading and not search.by_scouts else None
        pushing = search.found[0].route.pushes
        if ladder and ladder.needed < (math.inf if pushing else 8 * _LADDER_PATHS):
            return ladder
        if not self._compares:
            steered = self._plan_routes(search, math.inf)
            if steered and ladder:
                return self._decide(steered, ladder, search)
            return steered or ladder or self._plan_ladder()
        return self._compare(search, ladder)

    def _compare(self, search: Search, ladder: Plan | None) -> Plan:
        """Steering gets a short trial first, and longer ones only if it is still in the running."""
        steered = self._plan_routes(search, math.inf if search.linear else _LADDER_PATHS)
        if steered is None:
            return ladder or self._plan_ladder()
        if ladder := ladder or self._second_opinion(steered, search):
            if steered.cost == math.inf and (search.by_scouts or ladder.cost == math.inf):
                steered = self._plan_routes(search, 8 * _LADDER_PATHS, steered) or steered
            if self._decide(steered, ladder, search) is ladder:
                return ladder
        if not search.linear and steered.needed > LEAP * steered.trial.paths:
            return self._plan_routes(search, math.inf, steered) or steered
        return steered

    def _decide(self, steered: Plan, ladder: Plan, search: Search) -> Plan:
        """The higher, or else the safer, or else the cheaper."""
        safer = _suspect(steered, search) and ladder.cost < self._budget.left
        if steered.trial.exceeds(ladder.trial, _SIGNIFICANT):
            use_ladder = False
        elif safer or ladder.trial.exceeds(steered.trial, _SIGNIFICANT):
            use_ladder = True
        elif steered.cost == math.inf:
            use_ladder = ladder.cost < math.inf or ladder.trial.exceeds(steered.trial, 0)
        else:  # the ladder may miss what it took scouts to find
            use_ladder = not search.by_scouts and ladder.cost < steered.cost
        self.rival = steered if use_ladder else ladder
        return ladder if use_ladder else steered

    def _plan_routes(
        self, search: Search, most_paths: float, earlier: Plan | None = None
    ) -> Plan | None:
        """None if the simulator refuses to be steered."""
        routes, variance = [found.route for found in search.found], search.variance
        if earlier:
            variance = max(variance, earlier.trial.path_variance)
        with search.surviving():
            most = most_paths * self._horizon
            return self._plan_steering(
                routes, search.shares, search.log_probability, variance, most
            )
        return None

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
        trial, variance = steered.trial, steered.trial.path_variance
        if _suspect(steered, search) and self._learn_ladder(2 * _LADDER_PATHS).learned:
            return self._plan_ladder(max(steered.cost, 20 * _LADDER_PATHS * self._horizon))
        missed = search.log_missed > -np.inf
        unsteady, wide = missed or steered.cost == math.inf, variance > _GOOD and not search.linear
        if not (unsteady or wide or self._ladder_is_higher(trial.log_value)):
            return None
        pilots = self._learn_ladder(4 * _LADDER_PATHS if unsteady else _LADDER_PATHS)
        if self._confirm_ladder(trial.log_value):
            return self._plan_ladder()
        dear = variance / self._options.relative_error**2 > 12 * _LADDER_PATHS
        if pilots.learned and (dear or missed or pilots.variance < 1.5 * variance):
            return self._plan_ladder(max(steered.cost / 3, _LADDER_PATHS * self._horizon))
        return None

    def _ladder_is_higher(self, log_steered: float) -> bool:
        """Whether the pilots put the probability well above what steering does."""
        if not (self.pilots and (fit := self.pilots.fit).lineages):
            return False
        return self.pilots.log_probability - log_steered > min(3 / math.sqrt(fit.lineages), 1.2)

    def _confirm_ladder(self, log_steered: float) -> bool:
        """Whether the ladder stays higher as its pilots grow. One lucky lineage does not."""
        for paths in (_LADDER_PATHS, 4 * _LADDER_PATHS):
            if self._ladder_is_higher(log_steered):
                self._learn_ladder(paths)
        return self._ladder_is_higher(log_steered)

    def _learn_ladder(self, paths: float) -> Pilots:
        """A first pilot if there is none yet, and more on up to so many paths in all."""
        if not self.pilots:
            self._for_pilots = self._budget.part(1 / 4)
            depth = (
                depth_of(self.search.log_probability) if self.search and self.search.found else None
            )
            indices = ladder_indices(self.setting, self._plain, self._for_pilots)
            self.pilots = best_pilots(self.setting.event, indices, self._for_pilots, depth)
        most = min(paths * self._horizon - self._for_pilots.cost, self._budget.left / 2)
        self.pilots.go_on(self._for_pilots.part(1, most))
        return self.pilots

    def _plan_ladder(self, most: float = math.inf) -> Plan:
        pilots, qmc = self._learn_ladder(most / self._horizon), self._options.qmc
        layout = self.setting.layout
        unreached = layout.examined and not (layout.slots or layout.left_alone)
        if qmc is None and (self._options.steer is False or layout.crossed or unreached):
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


def _suspect(steered: Plan, search: Search) -> bool:
    """Whether steering rests on pushes that fit poorly, and has no route that a ladder misses."""
    if any(found.rare_draw for found in search.by_scouts):
        return False
    pushing = any(found.route.pushes and not found.linear for found in search.found)
    return pushing and max(steered.trial.path_variance, search.variance) > _SUSPECT
