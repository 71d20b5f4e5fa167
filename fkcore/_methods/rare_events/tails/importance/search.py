"""Finding the shifts to the event: a climb by levels, then an audit in every direction."""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, ndtri_exp

from ....shared.audit import effective_size, log_negligible_share, unsampled
from ..paths import Paths
from ..problem import Problem
from .forecast import Forecast, fit_forecast
from .pieces import EXACT
from .proposal import Push, Shifts, mixed
from .record import Record, rows_to_regress, step_bytes

_PATHS, _WIDE_PATHS = 512, 1024
_ELITE = 0.1  # the share of the paths that sets the next level
_STRIDE = 2.5  # standard deviations from that level to the next aim
_MOST_ROUNDS, _MOST_REFITS, _MOST_MODES = 12, 2, 4
_GOOD = 4  # a relative variance that is not worth another round
_UNEXPLAINED = 0.7  # a forecast that leaves more than this is mostly its own sampling error
_WINDOWS, _MOST_DIRECTIONS = (1, 3), 60


class FittedShifts(NamedTuple):
    """A proposal, and what a pilot showed of the event."""

    proposal: Shifts
    log_probability: float
    variance: float  # of one path, relative
    modes: int = 1


class Round(NamedTuple):
    level: float
    log_probability: float
    variance: float
    evenness: float  # the effective share of the paths that reached the level
    forecast: Forecast


def is_linear(forecast: Forecast) -> bool:
    return forecast.pieces.exact and forecast.unexplained < 1e3 * EXACT


def depth_of(log_probability: float) -> float:
    """How many standard deviations out a normal tail has this probability."""
    return float(-ndtri_exp(min(log_probability, math.log(0.5))))


def push_beyond(forecast: Forecast, level: float, threshold: float) -> Push:
    """At the threshold if the score is linear, and otherwise at most a stride past the level."""
    aim = forecast.pieces.height(threshold)
    if not is_linear(forecast):
        reached = max(forecast.distance(forecast.pieces.height(level)), 0)
        aim = min(aim, forecast.height(min(reached, 40) + _STRIDE))
    return Push(forecast, aim, min(max(forecast.distance(aim), 0), 40) + 3)


def climb(problem: Problem, forecast: Forecast, level: float) -> FittedShifts | None:
    """Push, refit the forecast where the paths then go, and aim higher, up to the threshold."""
    threshold, best, refits, uneven = problem.setting.event.threshold, None, 0, 0
    last = problem.budget.cost + problem.budget.left / 3
    for _ in range(_MOST_ROUNDS):
        if forecast.unexplained > _UNEXPLAINED or problem.budget.cost > last:
            break
        proposal = Shifts((push_beyond(forecast, level, threshold),), shares=np.ones(1))
        if not (run := _follow(problem, proposal)) or run.level <= level < threshold:
            break
        if run.level == threshold:
            found, refits = FittedShifts(proposal, run.log_probability, run.variance), refits + 1
            best = found if best is None or found.variance < 1.5 * best.variance else best
            if found.variance < _GOOD or is_linear(forecast) or refits > _MOST_REFITS:
                break
        if (uneven := uneven + (run.evenness < 0.08)) == 2:
            break
        forecast, level = run.forecast, run.level
    return best


def audit(
    problem: Problem, found: FittedShifts | None, slopes: np.ndarray
) -> tuple[FittedShifts | None, float]:
    """Add the modes that paths shifted in other directions find. Also gives the log of any left.

    ``slopes`` are the directions that move each coordinate of the state most.
    """
    error = problem.options.relative_error
    for _ in range(_MOST_MODES):
        wide = _wide(problem, slopes, found)
        if (rows := problem.pilot_size(1 / 16, _WIDE_PATHS, 8)) < 32:
            return found, -math.inf
        parts = problem.pilots(functools.partial(_hits, found, wide), rows, 8)
        log_missed, owed = _missed(found, wide, np.concatenate(parts), rows, error)
        # A mode is cheap to add, so one of half a negligible share is taken too.
        least = found.log_probability + log_negligible_share(error) if found else -math.inf
        if log_missed <= least - math.log(2):
            return found, -math.inf
        best = np.argsort(-owed)[:3]
        mode = Shifts((), wide.directions[:, :, best], owed[best] / owed[best].sum())
        if (run := _follow(problem, mode)) and run.forecast.unexplained <= _UNEXPLAINED:
            push = push_beyond(run.forecast, run.level, problem.setting.event.threshold)
            mode = Shifts.of((1, mode), (3, Shifts((push,), shares=np.ones(1))))
        share = math.exp(min(log_missed - found.log_probability, 3) / 2) if found else 1
        mixture = Shifts.of((max(share, 0.2), mode), *([(1, found.proposal)] if found else []))
        if not (run := _follow(problem, mixture)) or run.level < problem.setting.event.threshold:
            break
        found = FittedShifts(
            mixture, run.log_probability, run.variance, 1 + (found.modes if found else 0)
        )
        if run.variance > 10 * _GOOD:
            break
    return found, log_missed


def _follow(problem: Problem, proposal: Shifts) -> Round | None:
    size = step_bytes(problem.setting)
    wanted = max(problem.paths(1 / 30, _PATHS), 1.5 * rows_to_regress(problem.setting), 64)
    rows = problem.pilot_size(1 / 8, wanted, size)
    if rows < 32:
        return None
    return problem.pilot(functools.partial(_round, proposal), rows, size, fixed_rows=True)


def _round(proposal: Shifts, paths: Paths) -> Round | None:
    record = Record.of(proposal, paths)
    peaks = np.sort(record.counted_scores.max(axis=0))
    level = min(float(peaks[-max(int(_ELITE * len(peaks)), 5)]), record.event.threshold)
    if level == -math.inf or len(record.noise) <= record.event.horizon:
        return None
    logs = record.passages(level)
    size, log_probability = effective_size(logs), logsumexp(logs) - math.log(len(peaks))
    return Round(
        level, log_probability, len(peaks) / size - 1, size / len(logs), fit_forecast(record)
    )


def _wide(problem: Problem, slopes: np.ndarray, found: FittedShifts | None) -> Shifts:
    """Either way along each slope, and along each column for all or part of the time."""
    layout, horizon = problem.setting.layout, problem.setting.event.horizon
    spans = [(0, 1, layout.width(0))] + [
        (1 + horizon * k // parts, 1 + horizon * (k + 1) // parts, layout.width(1))
        for parts in _WINDOWS
        for k in range(parts)
    ]
    windows = [(*span, column) for *span, width in spans for column in range(width)]
    windows = windows[:_MOST_DIRECTIONS]
    directions = np.concatenate([slopes, np.zeros((*slopes.shape[:2], len(windows)))], axis=2)
    for k, (start, stop, column) in enumerate(windows, slopes.shape[2]):
        directions[start:stop, column, k] = 1
    lengths = np.sqrt(np.square(directions).sum(axis=(0, 1)))
    directions = directions[:, :, lengths > 1e-6] / lengths[lengths > 1e-6]
    depths = [depth_of(found.log_probability) + more for more in (0, 1.5)] if found else [4, 6, 9]
    scaled = [sign * depth * directions for depth in depths for sign in (-1, 1)]
    count = len(scaled) * directions.shape[2]
    return Shifts((), np.concatenate(scaled, axis=2), np.full(count, 1 / count))


def _hits(found: FittedShifts | None, wide: Shifts, paths: Paths) -> np.ndarray:
    """Of wide paths: their log-densities in each component of the proposal, and of their own."""
    both = Shifts.of((0, found.proposal if found else Shifts()), (1, wide))
    hits, event = [np.empty((0, len(both.shares)))], paths.setting.event
    for t in paths.steps(hits):
        both.advance(t, paths)
        if event.counts_at(t):
            hits.append(paths.now["log_ratios"][paths.now["score"] >= event.threshold])
    return np.concatenate(hits)


def _missed(
    found: FittedShifts | None, wide: Shifts, hits: np.ndarray, rows: int, error: float
) -> tuple[float, np.ndarray]:
    """The log of the probability that the proposal leaves out, and each direction's part."""
    known, own = np.hsplit(hits, [-len(wide.shares)])
    if found and len(hits):
        log_weights = -mixed(known, found.proposal.shares)
        own = own[unsampled(log_weights, found.log_probability, found.variance, error)]
    if not len(own):
        return -math.inf, np.empty(0)
    log_weights = -mixed(own, wide.shares)
    owed = np.exp(own + 2 * log_weights[:, None] - log_weights.max()).sum(axis=0)
    # A lucky hit or two must not raise an alarm: they count as the next one does.
    log_weights = np.minimum(log_weights, np.sort(log_weights)[-3:][0])
    return float(logsumexp(log_weights)) - math.log(rows), owed
