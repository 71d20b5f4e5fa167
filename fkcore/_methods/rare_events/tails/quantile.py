"""`tail_quantile`: the level that is exceeded with a given small probability."""

import functools
import math
from collections.abc import Callable
from typing import Any, Unpack

import numpy as np

from ...._engine.core.model import Chain
from ...._engine.core.random import Seed
from ...._engine.core.states import State
from ...._engine.results.estimates import Estimate, with_warning
from ...._engine.results.pooling import from_samples
from ...._engine.running.call import Running, RunningOptions, with_running_options
from ...._engine.running.trials import try_chain
from ...._engine.validation import checks
from . import report
from .answer import Answer
from .arguments import checked_question
from .budget import LEAST_PATHS, Budget
from .curve import Curve, survey
from .steering.explore import explore

_LEVELS = 24
_AIMED, _OTHER_END = 0.7, 2.0  # how far the levels of a run reach from the probability, in logs
_MOST_ATTEMPTS = 8
_MOST_EFFORT = 12
_ERRORS = 2.5  # the level's error is read off the curve over so many of the probability's


@with_running_options
def tail_quantile(
    chain: Chain,
    score: Callable[[int, State], Any],
    probability: float,
    *,
    horizon: int,
    when: str = "end",
    relative_error: float = 0.05,
    max_cost: int = 200_000_000,
    qmc: bool | None = None,
    steer: bool | None = None,
    rng: Seed = None,
    **options: Unpack[RunningOptions],
) -> Estimate:
    r"""Estimate the level a that a chain's score reaches with a given probability: a return level.

    .. math:: P(\text{score}(n, X_n) \ge a) = \text{probability}

    Pilots find roughly where it lies. A run of `tail_probability` then measures the exceedance
    curve around it, and the level and its error bar are read off that curve (Woodruff, 1952).

    Parameters
    ----------
    chain, score, horizon, when, max_cost, qmc, steer, rng, workers, executor, progress, checkpoint
        As in `tail_probability`. With ``when="ever"`` it is a quantile of the highest score.
    probability : float
        Strictly between 0 and 1.
    relative_error : float
        Of the probability at that level, so that it means the same in any units of the score.
        The level's own relative error is mostly far smaller.

    Returns
    -------
    Estimate
        For a score that takes separate values, the highest whose chance of being reached is at
        least ``probability``. Its error bar is 0 if no neighbour comes into question.

    Raises
    ------
    RuntimeError
        If no run reaches the levels where the pilots put it.

    Warns
    -----
    EstimateWarning
        As `tail_probability` does.

    Examples
    --------
    >>> import numpy as np, fkcore as fk
    >>> walk = fk.Chain(lambda rng, size: np.zeros(size), lambda rng, t, x: rng.normal(x))
    >>> level = fk.tail_quantile(walk, lambda t, x: x, 1e-9, horizon=25, rng=1)
    >>> round(level.value)  # exactly, 29.99
    30
    """
    event, settings, max_cost = checked_question(
        chain, score, horizon, when, relative_error, max_cost, qmc, steer, runs=4
    )
    if not 0 < checks.number("probability", probability) < 1:
        raise ValueError(f"probability must lie strictly between 0 and 1, not {probability}.")
    running = try_chain(Running(rng, **options), chain, functools.partial(score, 0), splits=True)
    wanted, budget = math.log(probability), Budget(max_cost, running)
    setting, plain_paths = explore(event.at(np.inf), settings.steer is not False, budget)
    curve = survey(setting, plain_paths, wanted, budget.part(1 / 4))

    for attempt in range(1, _MOST_ATTEMPTS + 1):
        levels = _levels(curve, wanted, event.ever)
        answer = Answer(setting.at(event.at(levels)), plain_paths, settings, budget.part(1 / 2))
        curve = curve.amended(levels, answer.log_curve)
        nearest = int(np.abs(answer.log_curve - wanted).argmin())
        effort = answer.efforts()[nearest]
        if curve.discrete:
            settled = curve.levels[np.abs(curve.logs - wanted).argmin()] in levels
        else:
            settled = levels[0] <= curve.level(wanted) <= levels[-1] and effort <= _MOST_EFFORT
        last = attempt == _MOST_ATTEMPTS or budget.paths_left(horizon) < 2 * LEAST_PATHS
        if (settled and answer.log_value > -np.inf) or last:
            break
    answer.finish(min(max(effort, 1), _MOST_EFFORT), budget)
    if answer.log_value == -np.inf:
        raise RuntimeError(report.out_of_reach(answer, budget, "tail_quantile"))

    estimate, reached = _read_off(
        curve.amended(levels, answer.log_curve), answer, wanted, budget.cost
    )
    doubts = report.doubts(answer, reached, settings, max_cost, "tail_quantile")
    if not curve.discrete and abs(answer.log_curve - wanted).min() > max(reached, 0.25):
        doubts.append(
            f"tail_quantile did not converge within max_cost={max_cost:,}: no run came near the "
            "probability, so the level is extrapolated and its error bar is too small. Raise "
            "max_cost, or call tail_probability at levels around it."
        )
    return functools.reduce(with_warning, doubts, estimate)


def _levels(curve: Curve, wanted: float, ever: bool) -> np.ndarray:
    """Around the quantile, with the end that a run aims at the nearer to it."""
    likelier, rarer = (_OTHER_END, _AIMED) if ever else (_AIMED, _OTHER_END)
    if curve.discrete:
        near = (curve.logs < wanted + likelier) & (curve.logs > wanted - rarer)
        near[np.abs(curve.logs - wanted).argmin()] = True
        return curve.levels[near]
    logs = np.linspace(min(wanted + likelier, wanted / 3), wanted - rarer, _LEVELS)
    return np.unique([curve.level(log) for log in logs])


def _read_off(curve: Curve, answer: Answer, wanted: float, cost: int) -> tuple[Estimate, float]:
    """The level, with each replicate's first-order effect on it, and the probability's error."""
    logs = answer.logs[:, np.abs(answer.log_curve - wanted).argmin()]
    deviations = np.exp(logs - logs.max())
    deviations = deviations / deviations.mean() - 1
    error = float(deviations.std(ddof=1)) / math.sqrt(len(logs))
    level, margin = curve.level(wanted), max(_ERRORS * error, 1e-9)
    down, up = level - curve.level(min(wanted + margin, 0)), curve.level(wanted - margin) - level
    # On a staircase the level is either right or a whole step off.
    width = max(down, up) * _ERRORS / 2 if curve.discrete else (down + up) / 2
    return from_samples(level + deviations * width / margin, cost=cost), error
