"""The answer at a threshold, and at the levels above it that the same paths serve."""

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from ...._engine.core.model import Chain, check_chain
from ...._engine.running.call import Running
from ...._engine.running.trials import try_chain
from ...._engine.validation import checks
from ...shared.arguments import checked_error
from ...shared.sizing import STEADY, Budget, extend_to
from .choice import Choice, choose
from .event import Event
from .problem import MisalignedError, Options, Problem
from .runs import FINAL_REPLICATES, MethodRun
from .survey import Survey, first_look, survey

Learned = TypeVar("Learned")

_LEAST_PATHS = 512  # that a budget must pay for
_LEAST_FINAL = 2048
_LEAP = 16  # a final run starts with at most so many times the paths of the trial that sized it


class Question:
    """A simulator, surveyed when it is first asked about a level."""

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

    def part(self, questions: int) -> Budget:
        """For the first of so many. It may answer others too, but must leave enough for each."""
        budget, horizon = self.problem.budget, self.problem.setting.event.horizon
        spare = 1 - (questions - 1) * _LEAST_PATHS * horizon / max(budget.left, 1)
        return budget.part(max(min(spare, 1 / 3), 1 / questions))

    def choose(self, levels: Any, budget: Budget) -> Choice:
        budget.running.announce(f"pilot runs for the threshold {levels[0]:g}")
        return self.learn(choose, levels, budget)


def first_pilots(
    chain: Chain,
    score: Any,
    levels: Any,
    horizon: Any,
    when: str,
    options: Options,
    max_cost: int,
    runs: int,
    running: Running,
) -> tuple[Question, list[tuple[float, int]]]:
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
    return Question(first_look(event, Options(error, qmc, steer), Budget(cost, running))), requests


class Answer:
    """A final run, aimed at the first of the ``levels`` and sized for the ``judged`` ones."""

    def __init__(
        self,
        question: Question,
        choice: Choice,
        levels: np.ndarray,
        judged: slice = slice(None),
        keep_paths: bool = False,
    ) -> None:
        assert choice.trial
        self.choice, self.levels, self._judged = choice, levels, judged
        self._problem, self._trial = question.problem, choice.trial.sums
        self.run = MethodRun(choice.trial.method, FINAL_REPLICATES, keep_paths)

    @property
    def steady(self) -> bool:
        """Enough for its error bar to hold, though a run aims at half that spread."""
        return bool(self.run.sums.spreads[self._judged].max() <= 2 * STEADY)

    @property
    def error(self) -> float:
        return float(self.run.sums.errors[self._judged].max())

    def complete(self, error: float, budget: Budget, needed: float = 0, least: float = 0) -> None:
        """A replicate has ``needed`` paths as a trial has it, and all have at ``least`` so many."""
        problem, run = self._problem.at(self.levels, budget), self.run
        budget.running.announce(f"final run for the threshold {self.levels[0]:g}")

        def affordable() -> int:
            return problem.paths() // FINAL_REPLICATES

        size = max(
            min(needed, _LEAP * self._trial.size), max(least, _LEAST_FINAL) / FINAL_REPLICATES
        )
        if (size := math.ceil(size) - run.sums.size) > 0 and (affordable() or not run.sums.size):
            run.add(problem, max(affordable() if size > 0.7 * affordable() else size, 1))
        extend_to(error, run.sums, lambda size: run.add(problem, size), affordable, self._judged)
