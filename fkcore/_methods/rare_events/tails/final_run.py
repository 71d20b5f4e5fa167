"""The final run for a threshold, and for the levels above it that the same paths cover."""

import math

import numpy as np

from ...shared.sizing import STEADY, Budget, extend_to
from .choice import Choice
from .planner import Planner
from .runs import FINAL_REPLICATES, MethodRun

_LEAST_FINAL = 2048
_LEAP = 16  # a final run starts with at most so many times the paths of the trial that sized it


class FinalRun:
    """A final run, aimed at the first of the ``levels`` and sized for the ``judged`` ones."""

    def __init__(
        self,
        planner: Planner,
        choice: Choice,
        levels: np.ndarray,
        judged: slice = slice(None),
        keep_paths: bool = False,
    ) -> None:
        assert choice.trial
        self.choice, self.levels, self._judged = choice, levels, judged
        self._problem, self._trial = planner.problem, choice.trial.sums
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
