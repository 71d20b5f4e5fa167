"""Pilots, each guided by the one before, until a guide leads to the event."""

import math
from dataclasses import replace

from ..importance.search import FittedShifts
from ..problem import Problem
from .keys import Keys
from .pilot import Pilot, PilotResult

PILOT_PATHS = 2048
_FIRST_REACH = math.log(1e-12)
_MARGIN = 4  # how far the log of a pilot's reach lies below that of the probability
_MOST_STALLS = 3
_NOISE = 0.02  # a noisier committor has dips, whose paths a short trial would not meet
_PATIENCE = 0.01  # the share of the budget for which slow progress is enough


class Learning:
    """``latest`` is that of the latest pilot, of ``rows`` paths. The first audits ``found``."""

    def __init__(
        self,
        problem: Problem,
        keys: Keys,
        found: FittedShifts | None,
        log_guess: float | None = None,
        most_moves: float = math.inf,
    ) -> None:
        self._last_cost = problem.budget.cost + most_moves
        self._problem, self.rows = problem, PILOT_PATHS
        self._step_bytes = 130 + 10 * problem.setting.layout.width(1)
        steers = bool(problem.setting.layout.slots) and problem.options.steer is not False
        log_guess = found.log_probability if found else log_guess
        reach = _FIRST_REACH if log_guess is None else self._reach(log_guess)
        if push := keys.push:
            aim = push.forecast.pieces.height(problem.setting.event.threshold)
            keys = keys._replace(
                push=push._replace(aim=aim if push.forecast.distance(aim) < 12 else push.aim)
            )
        self.pilot = Pilot(keys, None, reach, steers, problem.options.relative_error)
        self.latest = self._run(replace(self.pilot, audited=found), uniforms=True)

    @property
    def reaches(self) -> bool:
        return self.latest.level >= self._problem.setting.event.threshold

    @property
    def affordable(self) -> bool:
        budget = self._problem.budget
        return budget.cost < budget.max_cost / 2 and self._size() >= 64

    def settle(self) -> None:
        """Go on until a pilot has followed a guide to the event precisely, or progress ends."""
        budget, stalls, growth = self._problem.budget, 0, 1
        while self.affordable and stalls < _MOST_STALLS:
            before, reached = self.latest, self.reaches
            self.again(growth)
            if reached and self.reaches and self.latest.noise < _NOISE:
                return
            higher = self.latest.level > before.level
            rarer = self.latest.log_probability < before.log_probability - 2
            fast = higher and (rarer or self.reaches)
            patient = budget.cost < _PATIENCE * budget.max_cost
            growth = 1 if fast else 2 if self.reaches else 4
            stalls += not (fast or (higher and patient))

    def again(self, growth: float, audited: FittedShifts | None = None) -> None:
        self.rows, latest = int(self.rows * growth), self.latest
        reach = self._reach(latest.log_probability * (1 if self.reaches else 1.5))
        reach = reach if self.reaches else min(reach, self.pilot.log_reach)
        self.pilot = replace(self.pilot, earlier=latest.guide, log_reach=max(reach, -550))
        self.latest = self._run(replace(self.pilot, audited=audited))

    def _reach(self, log_probability: float) -> float:
        event = self._problem.setting.event
        return log_probability - _MARGIN - event.ever * math.log(event.horizon) / 2

    def _size(self) -> int:
        problem = self._problem
        left = (self._last_cost - problem.budget.cost) / problem.setting.event.horizon
        return problem.pilot_size(1 / 8, min(self.rows, max(left, 0)), self._step_bytes)

    def _run(self, pilot: Pilot, uniforms: bool = False) -> PilotResult:
        self.rows = max(self._size(), 2)
        return self._problem.pilot(pilot, self.rows, self._step_bytes, uniforms=uniforms)
