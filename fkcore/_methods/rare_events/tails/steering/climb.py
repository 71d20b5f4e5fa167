"""Learning one route: run, fit to the paths that got highest, and run again, up to the event."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import ndtri_exp

from ..budget import Budget
from .cross_entropy import corrected, effective_size, widened
from .forecast import fit_forecast
from .jumps import RARITIES, Jumps, band_of
from .paths import Setting
from .pieces import EXACT
from .record import RECORD_BYTES, Record, record, record_bytes
from .route import Mixture, Route, mixed

Until = Callable[[Record, float], bool]

_PATHS = 512
_ELITE = 0.15  # the share of the paths that sets the next level
_STRIDE = 1.5  # standard deviations from that level to the next aim
_MOST_ROUNDS, _MOST_REFITS, _MOST_WIDENINGS = 30, 3, 3
_GOOD = 4  # a relative variance that is not worth another round
_PROFILES = 8


@dataclass(frozen=True)
class Found:
    """A route, and what its last run showed of the part of the event that is its own."""

    route: Route
    log_probability: float
    variance: float  # of one path, relative
    profiles: np.ndarray  # (n + 1, columns, some): the shifts of a few paths that hit
    linear: bool  # the forecast is exact
    rare_draw: tuple[int, int] | None  # the column and band, if most of its paths jump


def is_linear(route: Route) -> bool:
    return route.forecast.pieces.exact and route.forecast.unexplained < 1e3 * EXACT


def depth_of(log_probability: float) -> float:
    """How many standard deviations out a normal tail has this probability."""
    return float(-ndtri_exp(min(log_probability, math.log(0.5))))


def round_size(setting: Setting, budget: Budget, growth: int = 1) -> int:
    """Paths enough to regress on, as far as the budget and the memory allow."""
    features, columns = setting.features.count, setting.layout.columns
    horizon = setting.event.horizon
    wanted = max(growth * _PATHS, 2 * (features + columns))
    roomy = RECORD_BYTES // record_bytes(horizon, features, columns)
    return min(wanted, roomy, budget.max_cost // horizon // 5, budget.paths_left(horizon))


def fit_route(
    sample: Record, level: float, times: np.ndarray, rows: np.ndarray, log_weights: np.ndarray
) -> Route:
    """A route fitted to these passages of a level, and aimed some way beyond it."""
    forecast = fit_forecast(sample)
    aim, goal = (forecast.pieces.height(a) for a in (level, sample.event.threshold))
    distance = max(forecast.distance(aim), 0)
    route = corrected(Route(forecast, aim, min(distance, 30) + 3), sample, times, rows, log_weights)
    # Aim further only as far as the forecast and the weights have earned it.
    trust = (1 - forecast.unexplained) ** 2 * min(2 * effective_size(log_weights) / len(rows), 1)
    further = max(forecast.height(distance + _STRIDE * trust), aim)
    return replace(route, aim=min(goal, further), limit=route.limit + _STRIDE * (aim < goal))


def first_route(plain: Record) -> Route | None:
    """If the score is linear in the noise, the push alone is all but the best law."""
    forecast = fit_forecast(plain)
    aim = forecast.pieces.height(plain.event.threshold)
    distance = forecast.distance(aim)
    route = Route(forecast, aim, max(distance, 0) + 3)
    return route if is_linear(route) and distance < 40 else None


class Climb:
    """The rounds that learn one route, for the paths that the ``others`` do not account for.

    ``level`` is the highest that was reached, and ``log_probability`` its estimate. A climb
    ``at_the_top`` has larger rounds, and refits at the threshold however few paths reach it.
    """

    def __init__(
        self, setting: Setting, others: Sequence[Found], budget: Budget, at_the_top: bool = False
    ) -> None:
        self._setting, self._others, self._budget = setting, others, budget
        self._log_masses = np.array([found.log_probability for found in others])
        self._own_mass = self._log_masses.max(initial=-np.inf)
        self.level, self.log_probability = -np.inf, 0.0
        self._growth, self._refits, self._widenings = 4 if at_the_top else 1, 0, 0
        self._enough_hits = 5 if at_the_top else 40
        self._best: Found | None = None
        self._evenness: list[float] = []
        self._reached: list[float] = []

    def run(
        self,
        route: Route | None,
        sample: Record,
        until: Until | None = None,
        gathered: Any = None,
    ) -> Found | None:
        """From a route to start with, or else from this sample of plain paths.

        ``until`` is shown each round and the log-probability of its level, and may end the climb.
        What it changes must be in ``gathered``.
        """
        if route is None:
            self.level = float(np.sort(sample.counted_scores.max(axis=0))[sample.rows // 2])

        def rounds(route: Route | None) -> None:
            for _ in range(_MOST_ROUNDS):
                work = partial(self._round, route, sample, until)
                if (route := self._budget.learn(work, self, gathered)) is None:
                    return

        # Also as a whole, since a large route is not worth keeping after one short round.
        self._budget.learn(partial(rounds, route), self, gathered)
        return self._best

    def _round(self, route: Route | None, sample: Record, until: Until | None) -> Route | None:
        """The next route to follow, if the climb goes on."""
        if route:
            if (rows := round_size(self._setting, self._budget, self._growth)) < 32:
                return None
            sample = self._follow(route, rows)
        if (level := self._next_level(sample)) is None:
            self._widenings += 1
            if self._widenings > _MOST_WIDENINGS:
                return None
            self._growth = 2 if self._widenings > 1 else 1
            return widened(route or _still(sample), sample, 10.0 ** (-4 * self._widenings - 4))
        times, hits, log_weights = self._own_passages(sample, level)
        self.level = level
        self.log_probability = np.logaddexp.reduce(log_weights) - math.log(sample.rows)
        if level == self._setting.event.threshold and route:
            if self._settles(self._found(route, sample, times, hits, log_weights)):
                return None
        elif self._stalls(route, log_weights) or (until and until(sample, self.log_probability)):
            return None
        return fit_route(sample, level, times, hits, log_weights)

    def _settles(self, found: Found) -> bool:
        """Take in a route that reaches the event, and say whether to stop refitting."""
        self._own_mass = max(found.log_probability, self._log_masses.max(initial=-np.inf) - 3)
        if self._best is None or found.variance < 2 * self._best.variance:
            self._best = found
        if found.linear and not found.route.corrections and not self._setting.event.ever:
            good = found.variance < 8 * _GOOD
        else:  # the first to arrive was fitted at a lower level
            good = self._refits > 0 and found.variance < _GOOD
        self._refits += 1
        # Rates of jumps gain much from more hits. Poor pushes are left to the ladder.
        wanted = math.ceil(60 * (1 + found.variance) / _PATHS)
        self._growth = min(wanted, 6 if found.route.jumps else 2)
        return good or self._refits > _MOST_REFITS

    def _stalls(self, route: Route | None, log_weights: np.ndarray) -> bool:
        """Whether the weights have degenerated on the way up, or the levels get no rarer."""
        self._evenness.append(effective_size(log_weights) / len(log_weights))
        self._reached.append(self.log_probability)
        if self._best or len(self._reached) < 3:
            return False
        rounds, least = (3, 0.1) if route and route.jumps else (2, 0.25)
        if max(self._evenness[-rounds:]) < least:
            return True
        return len(self._reached) > 5 and min(self._reached[-4:]) > min(self._reached[:-4]) - 1

    def _follow(self, route: Route, rows: int) -> Record:
        routes = [route, *(found.route for found in self._others)]
        shares = np.eye(len(routes))[0]
        return record(self._setting, lambda b: Mixture(routes, shares, b), rows, self._budget)

    def _next_level(self, sample: Record) -> float | None:
        """What the best paths reach, or None if hardly any passes a plateau at the last level."""
        threshold = self._setting.event.threshold
        peaks = np.sort(sample.counted_scores.max(axis=0))
        if peaks[-min(max(int(_ELITE * len(peaks)), 5), self._enough_hits)] >= threshold:
            return threshold
        level = float(peaks[-max(int(_ELITE * len(peaks)), 5)])
        plateau = np.count_nonzero(peaks == level) > 2
        if level > -np.inf and (level > self.level or not plateau):
            return level
        above = peaks[peaks > level]
        return min(float(above[0]), threshold) if len(above) >= 4 else None

    def _own_passages(self, sample: Record, level: float) -> tuple[np.ndarray, ...]:
        """Times, rows and log-weights, of which the other routes have taken their shares."""
        times, rows = sample.passages(level)
        log_weights = sample.log_weights[times, rows]
        if self._others:
            claims = sample.log_ratios[times, :, rows].T
            masses = np.append(self._own_mass, self._log_masses)
            shares = np.exp(masses - masses.max())
            log_weights = log_weights + claims[0] + math.log(shares[0]) - mixed(claims, shares)
        return times, rows, log_weights

    def _found(
        self, route: Route, sample: Record, times: np.ndarray, rows: np.ndarray, logs: np.ndarray
    ) -> Found:
        below = np.exp(logs - logs.max()).cumsum()
        typical = np.searchsorted(below, (np.arange(_PROFILES) + 0.5) / _PROFILES * below[-1])
        rows, profiles = rows[typical], np.zeros((*sample.served.shape, _PROFILES))
        jumped = np.zeros((len(profiles), _PROFILES), bool)
        if route.corrections:
            jumped = route.corrections.cells.jumped_before(sample.noise[:, :, rows])
        for t in range(times[typical].max() + 1):
            features = sample.earlier_features[t].take(rows, axis=1)
            means = route.law(t, features, sample.earlier_scores[t, rows], jumped[t]).means
            profiles[t] = means * sample.served[t, :, None] * (t <= times[typical])
        noise = sample.noise[:, :, rows]
        rare_draw = _rare_draw(route.jumps, noise, times[typical]) if route.jumps else None
        variance = sample.rows / effective_size(logs) - 1
        return Found(route, self.log_probability, variance, profiles, is_linear(route), rare_draw)


def _rare_draw(jumps: Jumps, noise: np.ndarray, times: np.ndarray) -> tuple[int, int] | None:
    """The column of these paths' rarest draws and their usual band, if those are rare indeed."""
    before_the_hit = np.arange(len(noise))[:, None, None] <= times
    counted = before_the_hit & jumps.rates.any(axis=1, keepdims=True)
    sizes = np.abs(noise * counted).max(axis=0)
    column = int(sizes.mean(axis=1).argmax())
    band = int(jumps.bands[column].argmax())
    draws = np.count_nonzero(noise[:, column, 0])
    usual = RARITIES[band_of(np.median(sizes.max(axis=0)))]
    return (column, band) if usual * draws < 0.2 else None


def _still(sample: Record) -> Route:
    """A route that pushes nothing."""
    return Route(fit_forecast(sample), aim=-1e100, limit=1.0)
