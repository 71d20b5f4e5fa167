"""The answer at some levels: one final run for each stratum of the start, and their sum."""

import math
from dataclasses import dataclass, replace

import numpy as np

from .budget import Budget
from .event import log_sum
from .replicates import FINAL_REPLICATES, Plan, Replicates, run
from .solve import Options, Solver
from .steering.explore import explore
from .steering.paths import Setting
from .steering.record import Record
from .steering.search import NEGLIGIBLE

_MOST_SPLITS = 3
_UNMARKED_PATHS = 200_000  # a bound on what the unmarked cost, since they may never hit


@dataclass
class Stratum:
    """The paths with some rare marks at the start and without others. Mostly it is all paths."""

    log_chance: float
    solver: Solver
    plan: Plan
    latest: Replicates  # the last trial, until there is a final run

    @property
    def log_value(self) -> float:
        return self.log_chance + self.latest.log_value


class Answer:
    """Learns and tries the methods when it is made. `finish` then makes the runs that count."""

    def __init__(
        self, setting: Setting, plain: Record | None, options: Options, budget: Budget
    ) -> None:
        self.event, self._options = setting.event, options
        budget.running.announce(f"pilot runs for the threshold {self.event.threshold:g}")
        plain = plain and replace(plain, event=setting.event)
        self.strata = self._stratify(setting, plain, budget, 0.0, _MOST_SPLITS)

    def _stratify(
        self, setting: Setting, plain: Record | None, budget: Budget, log_chance: float, splits: int
    ) -> list[Stratum]:
        solver = Solver(setting, plain, self._options, budget)
        if not (mark := splits and solver.mark()):
            plan = solver.choose()
            return [Stratum(log_chance, solver, plan, plan.trial)]
        strata: list[Stratum] = []
        for marked in (True, False):
            most = math.inf if marked else 4 * budget.cost + _UNMARKED_PATHS * self.event.horizon
            part = budget.part(0.4 if marked else 0.6, most)
            given = explore(mark.given(setting, marked), True, part)
            strata += self._stratify(*given, part, log_chance + mark.log_chance(marked), splits - 1)
        return strata

    @property
    def log_value(self) -> float:
        return log_sum(np.array([stratum.log_value for stratum in self.strata]))

    def share(self, stratum: Stratum) -> float:
        return math.exp(stratum.log_value - self.log_value) if stratum.log_value > -np.inf else 0.0

    @property
    def logs(self) -> np.ndarray:
        """(FINAL_REPLICATES, levels), after `finish`."""
        parts = [s.log_chance + s.latest.merged(FINAL_REPLICATES) for s in self.strata]
        return np.logaddexp.reduce(parts, axis=0)

    @property
    def log_curve(self) -> np.ndarray:
        """The estimate at each level, from the latest runs."""
        return np.logaddexp.reduce(
            [s.log_chance + s.latest.merged(1)[0] for s in self.strata], axis=0
        )

    @property
    def skewnesses(self) -> np.ndarray:
        main = max(self.strata, key=self.share)
        return np.maximum(main.plan.trial.skewnesses, main.latest.skewnesses)

    def efforts(self) -> np.ndarray:
        """How many times the threshold's run each level would need, as the trials suggest it."""
        efforts = np.zeros(len(self.event.levels))
        for stratum in self.strata:
            trial = stratum.plan.trial
            if 0 < trial.relative_variance < math.inf:
                efforts = np.maximum(efforts, trial.relative_variances / trial.relative_variance)
        efforts[efforts == 0] = np.inf
        efforts[self.event.aimed_at] = 1
        return efforts

    def finish(self, effort: float, budget: Budget, keep_paths: bool = False) -> None:
        """Fix the size of every run, so many times what the threshold needs, and then make them."""
        budget.running.announce(f"final run for the threshold {self.event.threshold:g}")
        sizes = []
        for stratum in self.strata:
            method, trial, needed = stratum.plan
            share = self.share(stratum) if len(self.strata) > 1 else 1.0
            if share < NEGLIGIBLE * self._options.relative_error:
                needed = trial.paths
            elif share < 1:
                needed = max(needed * share, trial.paths)
            stratum.plan = Plan(method, trial, needed * effort)
            sizes.append(min(stratum.plan.cost, budget.left))
        affordable = min(budget.left / sum(sizes), 1)
        for stratum, moves in zip(self.strata, sizes, strict=True):
            setting, method = stratum.solver.setting, stratum.plan.method
            path_bytes = (self.event.horizon + 1) * (setting.state_bytes + 8) * keep_paths
            paths = affordable * moves / method.path_cost
            stratum.latest = run(method, budget, paths, FINAL_REPLICATES, path_bytes)

    @property
    def hopeless(self) -> bool:
        """Whether neither a trial nor a pilot has hit the event."""
        pilots = (stratum.solver.pilots for stratum in self.strata)
        return self.log_value == -np.inf and not any(p and p.fit.lineages for p in pilots)
