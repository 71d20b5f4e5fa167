"""A linear forecast of the score from the whole state, and its slope in each draw.

Going backward, the forecast after a move is regressed on the state before it and on the move's
noise together. That gives the forecast before the move, how much each draw adds to it, and the
variance that is still to come. A *target* is one piece of the score at one step where the event
counts, and its chance is taken to be normal: Phi(-D) at a distance of D standard deviations.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ....._kernels.steering import push
from .pieces import Pieces, fit_pieces
from .record import Record
from .regression import regress

# Every step so near is a target. One that is k times as far stands in for k of its neighbours.
# With fewer, targets come into view abruptly, and the weights of an oscillator's paths jump.
_NEAR_STEPS, _FEWEST_NEAR_STEPS = 48, 8
_WORK = 3000  # near targets times the numbers in each, which is what a push costs
_JUMP = 3.7
_GOLDEN = (math.sqrt(5) - 1) / 2


class Targets(NamedTuple):
    """What is forecast before one move, one row a target, in its own standard deviations."""

    intercepts: np.ndarray
    coefficients: np.ndarray  # of the features
    slopes: np.ndarray  # in the move's noise
    precisions: np.ndarray  # one over the standard deviation, in heights
    multiplicities: np.ndarray


@dataclass(frozen=True)
class Forecast:
    """``targets[t]`` is read before the move to X_t."""

    pieces: Pieces
    targets: list[Targets]
    unexplained: float  # the share of the variance that no slope accounts for

    def push(
        self, t: int, features: np.ndarray, aim: float, limit: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """For a height ``aim``: the shifts of the noise, (columns, rows), and the least D."""
        intercepts, coefficients, slopes, precisions, multiplicities = self.targets[t]
        rows = features.shape[1]
        pushes, nearest = np.empty((slopes.shape[1], rows)), np.empty(rows)
        gaps = aim * precisions - intercepts
        push(features, gaps, coefficients, slopes, multiplicities, limit, pushes, nearest)
        return pushes, nearest

    def lean(self, t: int) -> np.ndarray:
        """(columns, 1): the shift that raises the forecast by a standard deviation over a path."""
        targets, precision = self.targets[t], self.targets[0].precisions.min()
        return (targets.slopes * (precision / targets.precisions[:, None])).mean(axis=0)[:, None]

    def distance(self, aim: float) -> float:
        """The least D at the start."""
        start = self.targets[0]
        return float((aim * start.precisions - start.intercepts).min())

    def height(self, distance: float) -> float:
        """The aim that is so far from the start."""
        start = self.targets[0]
        return float(((distance + start.intercepts) / start.precisions).max())


def fit_forecast(record: Record) -> Forecast:
    horizon, ever = record.event.horizon, record.event.ever
    first = 0 if ever else horizon
    pieces = fit_pieces(record.features[first:], record.scores[first:])

    coefficients = np.empty((0, len(record.features[0])))
    intercepts, variances, explained, times = np.empty((4, 0))
    width = len(pieces.intercepts[0]) * (len(record.features[0]) + record.served.shape[1] + 10)
    near = min(max(_WORK // width, _FEWEST_NEAR_STEPS), _NEAR_STEPS)
    targets = []
    for t in reversed(range(horizon + 1)):
        if t >= first:
            new = pieces.intercepts[t - first]
            intercepts, times = np.append(intercepts, new), np.append(times, 0 * new + t)
            variances = np.append(variances, 0 * new + pieces.variance)
            explained = np.append(explained, 0 * new)
            coefficients = np.vstack([coefficients, pieces.coefficients[t - first]])
        multiplicities = np.maximum((times - t + 1) / near, 1) if ever else 0 * times + 1
        if not (kept := (horizon - times) * _GOLDEN % 1 * multiplicities < 1).all():
            intercepts, coefficients, times = intercepts[kept], coefficients[kept], times[kept]
            variances, explained = variances[kept], explained[kept]
            multiplicities = multiplicities[kept]

        added, coefficients, slopes, residuals = _step_back(record, t, coefficients)
        by_noise = np.einsum("ij,ij->i", slopes, slopes)
        intercepts, explained = intercepts + added, explained + by_noise
        variances = variances + by_noise + residuals
        precisions = 1 / np.sqrt(variances + 1e-24)
        scaled = (
            np.ascontiguousarray(part * precisions[:, None]) for part in (coefficients, slopes)
        )
        targets.append(Targets(intercepts * precisions, *scaled, precisions, multiplicities))  # type: ignore[call-arg]
    unexplained = 1 - explained.sum() / (variances.sum() + 1e-24)
    return Forecast(pieces, targets[::-1], float(unexplained))


def coordinate_slopes(record: Record, coordinates: np.ndarray) -> np.ndarray:
    """(n + 1, columns, coordinates): the slopes in the noise of these features at the horizon."""
    slopes = np.empty((*record.served.shape, len(coordinates)))
    sizes = np.abs(record.features[-1][coordinates]).max(axis=1, initial=1e-300)
    coefficients = np.eye(len(record.features[-1]))[coordinates] / sizes[:, None]
    for t in reversed(range(len(slopes))):
        _, coefficients, slopes[t].T[:], _ = _step_back(record, t, coefficients)
    return slopes


def _step_back(record: Record, t: int, coefficients: np.ndarray) -> tuple[np.ndarray, ...]:
    """Linear functions of X_t as intercepts, coefficients at t - 1, slopes, and variances left."""
    before, served = record.earlier_features[t], record.served[t]
    z, after = record.noise[t, served], record.features[t]
    regressors = np.concatenate([before, z])
    # A slope is for the usual draws. What a jump does is seen in the state that follows it.
    usual = (np.abs(z) < _JUMP) | (np.abs(z - z.mean(axis=1, keepdims=True)) < _JUMP)
    if not usual.all() and 2 * (usual := usual.all(axis=0)).sum() > len(usual) + len(regressors):
        regressors, after = regressors[:, usual], after[:, usual]
    intercepts, fitted, variances = regress(regressors, coefficients @ after)
    slopes = np.zeros((len(coefficients), len(served)))
    slopes[:, served] = fitted[:, len(before) :]
    return intercepts, fitted[:, : len(before)], slopes, variances
