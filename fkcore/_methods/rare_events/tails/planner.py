"""The pilots of one call, which share a survey of the simulator and a budget."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from ...._engine.core.model import Chain, check_chain
from ...._engine.running.call import Running
from ...._engine.running.trials import try_chain
from ...._engine.validation import checks
from ...shared.arguments import checked_error
from ...shared.sizing import Budget
from .choice import Choice, choose
from .event import Event
from .problem import MisalignedError, Options, Problem
from .survey import Survey, first_look, survey

Learned = TypeVar("Learned")

_LEAST_PATHS = 512  # that a budget must pay for


class Planner:
    """It surveys the simulator when it is first given a level."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._survey: Survey | None = None

    def learn(
        self, work: Callable[[Problem, Survey], Learned], levels: Any, budget: Budget
    ) -> Learned:
        """The work is begun again without any draws that prove to move other rows than theirs."""
        while True:
            try:
                if self._survey is None:
                    setting, self._survey = survey(replace(self.problem, budget=budget))
                    self.problem = replace(self.problem, setting=setting)
                return work(self.problem.at(levels, budget), self._survey)
            except MisalignedError:
                setting, self._survey = self.problem.setting, None
                layout = setting.layout.without(self.problem.remarked("crossing"))
                self.problem = replace(self.problem, setting=replace(setting, layout=layout))

    def part(self, count: int) -> Budget:
        """For the first of so many levels. It may cover others, but must leave enough for each."""
        budget, horizon = self.problem.budget, self.problem.setting.event.horizon
        spare = 1 - (count - 1) * _LEAST_PATHS * horizon / max(budget.left, 1)
        return budget.part(max(min(spare, 1 / 3), 1 / count))

    def choose(self, levels: Any, budget: Budget) -> Choice:
        budget.running.announce(f"pilot runs for the threshold {levels[0]:g}")
        return self.learn(choose, levels, budget)


def checked_planner(
    chain: Chain,
    score: Any,
    levels: Any,
    horizon: Any,
    when: str,
    options: Options,
    max_cost: int,
    runs: int,
    running: Running,
) -> tuple[Planner, list[tuple[float, int]]]:
    """Check a call that needs so many runs. Also gives the errors and budgets to meet in turn."""
    check_chain(chain)
    checks.function("score", score, "t, x")
    horizon = checks.count("horizon", horizon)
    ever = checks.choice("when", when, ("end", "ever")) == "ever"
    error = checked_error(options.relative_error)
    needs = f"{horizon} steps" + (f" and {runs} runs" if runs > 1 else "")
    max_cost = checks.count(f"max_cost, for {needs},", max_cost, _LEAST_PATHS * horizon * runs)
    qmc, steer = checks.flag("qmc", options.qmc, True), checks.flag("steer", options.steer, True)
    try_chain(running, chain, functools.partial(score, 0), splits=True)
    (error, cost), *_ = requests = running.requests(error, max_cost)
    event = Event(chain, score, np.array(levels, ndmin=1), horizon, ever)
    return Planner(first_look(event, Options(error, qmc, steer), Budget(cost, running))), requests
