"""`tail_quantile`: the level that is exceeded with a given small probability."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Unpack

import numpy as np

from ...._engine.core.model import Chain
from ...._engine.core.random import Seed
from ...._engine.core.states import State
from ...._engine.jumps import JumpProcess
from ...._engine.results.estimates import with_warning
from ...._engine.running.call import Running, RunningOptions, with_running_options
from ...shared.arguments import checked_numbers
from ...shared.probability import sums_by_level
from ...shared.sizing import Budget, Replicates, shortfall_of
from ..ensembles import questions
from . import report
from .choice import COMMON
from .exceedance import Exceedance, QuantileEstimate, pool_quantiles
from .final_run import FinalRun
from .planner import Planner, checked_planner
from .problem import Options, Problem
from .runs import FINAL_REPLICATES
from .splitting.learning import Learning
from .survey import Survey

# A run aims at a level that is likelier than the quantile: by this factor, or within these.
_AIM, _LEAST, _MOST = 2.5, 1.3, 12
_SHARED = 4  # a run covers the probabilities within this factor
_MOST_ATTEMPTS = 6
_MOST_PATHS = 2e7  # whose peaks are all kept


class QuantileRun(NamedTuple):
    """A final run, the probabilities that it covers, and an atom just below its level, if any."""

    final: FinalRun
    probabilities: np.ndarray
    atom: float | None


@with_running_options
def tail_quantile(
    chain: Chain | JumpProcess,
    score: Callable[[int, State], Any],
    probability: float | Sequence[float] | np.ndarray,
    *,
    horizon: float,
    when: str = "end",
    relative_error: float = 0.05,
    max_cost: int = 200_000_000,
    qmc: bool | None = None,
    steer: bool | None = None,
    rng: Seed = None,
    **options: Unpack[RunningOptions],
) -> QuantileEstimate:
    r"""Estimate the level a that a chain's score reaches with a given probability: a return level.

    .. math:: P(\text{score}(n, X_n) \ge a) = \text{probability}

    Pilots find a level a little below it. A run of `tail_probability` there gives a weighted sample
    of the scores above, from which the quantile and its error bar are read (Woodruff, 1952).

    Parameters
    ----------
    chain, score, horizon, when, max_cost, qmc, steer, rng, workers, executor, progress, checkpoint
        As in `tail_probability`. With ``when="ever"`` it is a quantile of the highest score.
    probability : float or sequence of float
        Strictly between 0 and 1.
    relative_error : float
        Of the probability at that level, or of 1 less it if that is smaller. So it means the same
        in any units of the score. The level's own relative error is mostly far smaller.

    Returns
    -------
    QuantileEstimate
        The highest level whose chance of being reached is at least ``probability``, with the
        expected ``shortfall``. On an atom, its error bar is 0 if no neighbour comes into question.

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
    given, running = checked_numbers("probability", probability), Running(rng, **options)
    if not ((given > 0) & (given < 1)).all():
        raise ValueError(f"probability must lie strictly between 0 and 1, not {probability}.")
    if isinstance(chain, JumpProcess):
        questions.refuse_options(qmc=qmc, steer=steer)
        asked = horizon, when, relative_error, max_cost, running
        return questions.quantile(chain, score, given, *asked)
    wanted, settings = np.unique(given)[::-1], Options(relative_error, qmc, steer)
    planner, requests = checked_planner(
        chain, score, np.inf, horizon, when, settings, max_cost, 3 + len(wanted), running
    )
    budget, runs = planner.problem.budget, list[QuantileRun]()
    for error, budget.max_cost in requests:
        runs = _final_runs(planner, runs, wanted, error)
    curves = [(Exceedance.of(run.final.run, run.atom), run.probabilities) for run in runs]
    problem, finals = planner.problem, [run.final for run in runs]
    estimate = pool_quantiles(curves, given, budget.cost, report.describe(problem, finals))
    doubts: list[str | None] = [*report.doubts_of_noise(problem, finals)]
    for (curve, probabilities), final in zip(curves, finals, strict=True):
        doubts += report.doubts(problem, final, error, "tail_quantile")
        paths, highest = final.run.sums.size * FINAL_REPLICATES, probabilities[0]
        if (reached := (paths * (1 - highest)) ** -0.5) > 2 * error and highest > 0.5:
            doubts.append(shortfall_of("tail_quantile", reached, error, budget.cost, max_cost))
        if not curve.spans(highest):
            doubts.append(
                "tail_quantile did not converge: the quantile lies below the level that the run "
                "aimed at, so it is too high. Raise max_cost, or call tail_probability below it."
            )
    return with_warning(estimate, *doubts)


def _final_runs(
    planner: Planner, earlier: list[QuantileRun], wanted: np.ndarray, error: float
) -> list[QuantileRun]:
    """From the likeliest down. Steady earlier runs are extended."""
    runs, kept = [], {run.probabilities[0]: run for run in earlier if run.final.steady}
    while wanted.size:
        budget, covered = planner.part(wanted.size), wanted[wanted >= wanted[0] / _SHARED]
        most = _MOST_PATHS * planner.problem.setting.event.horizon
        budget = budget.part(min(most / max(budget.left, 1), 1))
        run, needed = (
            (kept[covered[0]], 0.0) if covered[0] in kept else _aim(planner, covered, error, budget)
        )
        least = 1 / (1 - covered[0]) / error**2 if covered[0] > 0.5 else 0
        run.final.complete(error, budget, needed, least)
        if run.final.run.sums.log_values[0] == -np.inf:
            level, choice = run.final.levels[0], run.final.choice
            raise RuntimeError(report.out_of_reach(planner.problem, level, choice, "tail_quantile"))
        runs.append(run)
        wanted = wanted[len(covered) :]
    return runs


def _aim(
    planner: Planner, covered: np.ndarray, error: float, budget: Budget
) -> tuple[QuantileRun, float]:
    """Try levels until one has the right probability. Also gives a replicate's size."""
    log_wanted, found = math.log(covered[0]), None
    curve = levels, logs = planner.learn(
        functools.partial(_rough_curve, covered[0]), np.inf, budget.part(1 / 4)
    )
    for attempt in range(_MOST_ATTEMPTS):
        level, atom = _level_on(curve[0], curve[1], log_wanted)
        choice = planner.choose([level, np.inf], budget.part(1 / 2 if attempt < 2 else 1 / 4))
        if not choice.trial or choice.trial.sums.log_values[0] == -np.inf:
            lower = levels < level
            if found or not lower.any():
                break
            curve = levels, logs = levels[lower], logs[lower] - (0 if atom is not None else 1.5)
            continue
        found, exceedance = (choice, level, atom), Exceedance.of(choice.trial, atom)
        excess = choice.trial.sums.log_values[0] - log_wanted
        if excess > math.log(_MOST) and level > -np.inf and exceedance.level(covered[0]) > level:
            curve = exceedance.curve()
        elif excess < math.log(_LEAST) and atom is None and level > -np.inf:
            curve = levels, logs = (
                levels,
                logs + excess + log_wanted - np.interp(level, levels, logs),
            )
        else:
            break
    if not found:
        raise RuntimeError(report.out_of_reach(planner.problem, level, choice, "tail_quantile"))
    choice, level, atom = found
    quantiles = [max(exceedance.level(probability), level) for probability in covered]
    judged_at = np.array([level, *quantiles, np.inf])
    trial = Replicates().add(
        sums_by_level(
            exceedance.hits.peaks,
            exceedance.hits.log_weights,
            exceedance.hits.owners,
            judged_at,
            exceedance.replicates,
        ),
        exceedance.size,
    )
    final = FinalRun(planner, choice, judged_at, judged := slice(1, -1))
    return QuantileRun(final, covered, atom), trial.needed(error, FINAL_REPLICATES, judged)


def _rough_curve(probability: float, problem: Problem, survey: Survey) -> tuple[np.ndarray, ...]:
    """Rising levels and the logs of their chances, from pilots that go well past this one."""
    if _AIM * probability >= COMMON or not survey.keys:
        return np.array([-np.inf]), np.zeros(1)
    learning = Learning(problem, survey.keys[0], None, math.log(probability))
    while learning.latest.log_probability > math.log(probability) and learning.affordable:
        level = learning.latest.level
        learning.again(2)
        if learning.latest.level <= level:
            break
    if not learning.latest.curve[0].size:
        raise ValueError("score returned -inf for every path, so it has no quantile.")
    return learning.latest.curve


def _level_on(
    levels: np.ndarray, logs: np.ndarray, log_wanted: float
) -> tuple[float, float | None]:
    """Where to aim. If an atom there is far too likely, just above it, and then also the atom."""
    place = int(np.sum(logs >= log_wanted + math.log(_AIM))) - 1
    if place < 0:
        return -np.inf if logs[0] > math.log(COMMON / 10) else levels[0], None
    if logs[place] > log_wanted + math.log(_MOST) and place + 1 < len(levels):
        return float(np.nextafter(levels[place], np.inf)), float(levels[place])
    return float(levels[place]), None
