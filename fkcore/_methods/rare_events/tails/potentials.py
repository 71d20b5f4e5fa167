"""Potentials on the chain's own states that lead to the event, for `TailEstimate.model`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np

from ...._engine.core.model import Chain, FeynmanKac
from ...._engine.core.random import Seed
from ...._engine.core.states import State
from ...._engine.running.call import Running, RunningOptions, with_running_options
from ...._kernels.tables import interpolate, locate
from ...shared.sizing import Budget
from .event import Event
from .paths import Setting
from .planner import Planner
from .problem import Options, Problem
from .splitting.guide import Guide
from .splitting.learning import Learning
from .survey import Survey, first_look


@dataclass(frozen=True, eq=False, repr=False)
class LearnedPotentials:
    """A ``log_potential``. Its sum up to t is read from the guide's table, at the key of X_t."""

    setting: Setting
    guide: Guide

    def __call__(self, t: int, previous: State, x: State) -> np.ndarray:
        if not 0 <= t < (horizon := self.setting.event.horizon):
            raise ValueError(
                f"These potentials were learned for steps 0 to {horizon - 1}, not {t}. "
                "Call tail_probability again for another horizon."
            )
        logs = self._log_product(t, x)
        return logs - self._log_product(t - 1, previous) if t else logs

    def __repr__(self) -> str:
        return f"<potentials learned for score >= {self.setting.event.threshold:g}>"

    def _log_product(self, t: int, x: State) -> np.ndarray:
        scores, table = self.setting.event.scores(t, x), self.guide.tables[t + 1]
        keys = self.guide.keys.of_rows(t + 1, self.setting.features.read(x, scores), scores)
        return np.where(
            np.isnan(keys),
            np.nan,
            interpolate(table.log_potentials, locate(table.knots, np.nan_to_num(keys))),
        )


@with_running_options
def learn_model(
    chain: Chain,
    score: Callable[[int, State], Any],
    threshold: float,
    horizon: int,
    when: str,
    max_cost: int,
    steer: bool | None,
    rng: Seed = None,
    **options: Unpack[RunningOptions],
) -> FeynmanKac:
    def learn(problem: Problem, survey: Survey) -> FeynmanKac:
        if not survey.keys:  # every start is a hit
            return FeynmanKac(chain, lambda t, previous, x: 0 * event.scores(t, x), horizon)
        learning = Learning(problem, survey.keys[0], None)
        learning.pilot = replace(learning.pilot, spread_share=0.02, second_moments=True)
        learning.settle()
        learning.again(8)
        learning.again(3)
        return FeynmanKac(chain, LearnedPotentials(problem.setting, learning.latest.guide), horizon)

    event = Event(chain, score, np.array([threshold], float), int(horizon), when == "ever")
    budget = Budget(max_cost, Running(rng, **options))
    planner = Planner(first_look(event, Options(0.05, False, steer), budget))
    return planner.learn(learn, event.levels, budget)
