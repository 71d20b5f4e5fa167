"""Choosing the method for one threshold.

Shifts are cheapest where they fit, and splitting assumes less. Each errs by missing part of the
event, so where several are tried, a significantly higher estimate wins.
"""

import math
from typing import NamedTuple

import numpy as np

from ...._engine.results.estimates import counted
from ...shared.audit import log_negligible_share
from ...shared.sizing import STEADY, Replicates, steady_trial
from .importance.proposal import Shifts
from .importance.search import FittedShifts, audit, climb, is_linear
from .problem import Problem
from .runs import FINAL_REPLICATES, TRIAL_REPLICATES, Method, MethodRun
from .splitting.learning import Learning
from .splitting.pilot import PilotResult
from .survey import Survey

COMMON = 0.1  # a likelier event gets plain Monte Carlo
_GOOD, _POOR = 8, 60  # relative variances of a path
_SIGNIFICANT = 3.5  # standard errors
_TRIAL_PATHS = 1024
_SMALL_PART = 6  # a pilot is worth enlarging while the final run would be so many times its size
_LARGEST_PILOT = 50_000


class Choice(NamedTuple):
    """The chosen method's last trial. There is none if no pilot reached the event."""

    trial: MethodRun | None
    pilot: PilotResult | None = None
    log_missed: float = -math.inf  # of what the shifts leave out, as an audit saw it
    rivals: tuple[MethodRun, ...] = ()


def choose(problem: Problem, survey: Survey) -> Choice:
    threshold, (error, qmc, steer) = problem.setting.event.threshold, problem.options
    if (rate := np.mean(survey.peaks >= threshold)) >= COMMON:
        plain = Method(Shifts(), bool(qmc), math.log(rate), "plain Monte Carlo")
        return Choice(_trial(problem, plain, 2 * _TRIAL_PATHS))
    found, log_missed = None, -math.inf
    if problem.setting.layout.slots and steer is not False:
        found = climb(problem, survey.forecast, survey.peaks[-len(survey.peaks) // 10])
        found, log_missed = audit(problem, found, survey.slopes)
    learning = Learning(problem, survey.keys[0], found)
    log_share, negligible = learning.latest.log_missed, log_negligible_share(error)
    if found and _fits(found) and log_share > negligible and learning.affordable:
        learning.again(1, found)  # one lucky hit can fault them, so a guided pilot must agree
        log_share = min(log_share, learning.latest.log_missed if learning.reaches else 0)
    faulted = log_missed > -math.inf or log_share > negligible
    if found and not faulted and (_fits(found) or steer):
        return Choice(_shifted(problem, found), learning.latest)
    trials, first = _split(problem, learning), learning
    for keys in survey.keys[1:]:
        if (least := min(map(_variance, trials), default=math.inf)) > _POOR and first.affordable:
            log_guess = learning.latest.log_probability if learning.reaches else None
            # Other keys are worth about the final run that they might shorten.
            worth = max(least / error**2 * problem.setting.event.horizon, problem.budget.cost)
            trials += _split(problem, learning := Learning(problem, keys, None, log_guess, worth))
    if found and not any(_beats(trial, found) for trial in trials):
        if not any(map(_steady, trials)):  # which would hold what its pilot saw
            log_missed = max(log_missed, found.log_probability + min(log_share, 0))
        trials.append(_shifted(problem, found))

    def merit(trial: MethodRun) -> tuple[bool, float]:
        outdone = any(other.sums.exceeds(trial.sums, _SIGNIFICANT)[0] for other in trials)
        doubted = faulted and isinstance(trial.method.sampler, Shifts)
        return outdone, _variance(trial) * (100 if doubted else 1)

    ranked = sorted(trials, key=merit)
    return Choice(ranked[0] if ranked else None, learning.latest, log_missed, tuple(ranked[1:]))


def _fits(found: FittedShifts) -> bool:
    pushes = found.proposal.pushes
    linear = pushes and all(is_linear(push.forecast) for push in pushes)
    return found.variance < (_POOR if linear else _GOOD)


def _beats(trial: MethodRun, found: FittedShifts) -> bool:
    """Whether shifts promise neither fewer paths nor a higher estimate."""
    cheaper = _variance(trial) < max(found.variance, _GOOD)
    return cheaper and trial.sums.log_values[0] > found.log_probability - 0.25


def _shifted(problem: Problem, found: FittedShifts) -> MethodRun:
    # Paths that hit early are better dropped, which a lattice does not allow.
    quasi = not problem.setting.event.ever if problem.options.qmc is None else problem.options.qmc
    name = f"importance sampling by shifts of the noise, to {counted(found.modes, 'mode')}"
    return _trial(problem, Method(found.proposal, quasi, found.log_probability, name), 4096)


def _split(problem: Problem, learning: Learning) -> list[MethodRun]:
    """The trials of ever better guides, for as long as a larger pilot may repay its cost."""
    learning.settle()
    trials, (error, qmc, _) = list[MethodRun](), problem.options
    while learning.latest.best_score >= problem.setting.event.threshold:
        guide, log_probability = learning.latest.guide, learning.latest.log_probability
        name = f"splitting on {'a forecast of ' if guide.keys.push else ''}the score"
        name += ", with importance sampling of the noise" if guide.bands else ""
        method = Method(guide, bool(qmc), log_probability, name)
        trials.append(trial := _trial(problem, method, 2 * learning.rows))
        needed = FINAL_REPLICATES * trial.sums.needed(error, FINAL_REPLICATES, [0])
        stalled = (
            len(trials) > 1 and _steady(trial) and _variance(trial) > 0.7 * _variance(trials[-2])
        )
        spent = (
            problem.budget.cost > problem.budget.max_cost / 5 or 3 * learning.rows > _LARGEST_PILOT
        )
        if needed < _SMALL_PART * learning.rows or stalled or spent or not learning.affordable:
            break
        learning.again(3)
    return trials


def _trial(problem: Problem, method: Method, most: int) -> MethodRun:
    runs: list[MethodRun] = []

    def run(size: int) -> Replicates:
        runs.append(MethodRun(method, TRIAL_REPLICATES).add(problem, size))
        return runs[-1].sums

    largest = max(min(problem.paths(1 / 8, most), problem.paths() // 4) // TRIAL_REPLICATES, 1)
    steady_trial(run, min(max(_TRIAL_PATHS, most // 4) // TRIAL_REPLICATES, largest), largest)
    return runs[-1]


def _steady(trial: MethodRun) -> bool:
    return bool(trial.sums.spreads[0] <= STEADY)


def _variance(trial: MethodRun) -> float:
    """Of one path. An unsteady trial hides much of it."""
    return float(trial.sums.spreads[0] * trial.sums.size * (1 if _steady(trial) else 3))
