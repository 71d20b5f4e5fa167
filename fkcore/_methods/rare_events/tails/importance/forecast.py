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

from ....._kernels.noise import push
from .pieces import Pieces, fit_pieces
from .record import Record
from .regression import regress

# Every step so near is a target. One that is k times as far stands in for k of its neighbours.
# With fewer, targets come into view abruptly, and the weights of an oscillator's paths jump.
_NEAR_STEPS, _FEWEST_NEAR_STEPS = 48, 8
_WORK = 3000  # near targets times the numbers in each, which is what a push costs
_BLUR = 0.2  # of the standard deviation at the start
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

    def blurred(self) -> "Forecast":
        """As if some noise were always yet to come, so that D stays in proportion to the gap."""
        blur, steps = _BLUR / self.targets[0].precisions.min(), []
        for *parts, multiplicities in self.targets:
            factors = 1 / np.hypot(1, blur * parts[-1])
            scaled = (np.ascontiguousarray((part.T * factors).T) for part in parts)
            steps.append(Targets(*scaled, multiplicities))  # type: ignore[call-arg]
        return Forecast(self.pieces, steps, self.unexplained)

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
    scores = record.scores[first:]
    top = scores[scores < np.inf].max(initial=-1e300)
    pieces = fit_pieces(record.features[first:], np.minimum(scores, top))

    coefficients = np.empty((0, len(record.features[0])))
    intercepts, variances, explained, times = np.empty((4, 0))
    width = len(pieces.intercepts[0]) * (len(record.features[0]) + len(record.noise[-1]) + 10)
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
    slopes = np.zeros((len(record.noise), max(map(len, record.noise)), len(coordinates)))
    sizes = np.abs(record.features[-1][coordinates]).max(axis=1, initial=1e-300)
    coefficients = np.eye(len(record.features[-1]))[coordinates] / sizes[:, None]
    for t in reversed(range(len(slopes))):
        _, coefficients, own, _ = _step_back(record, t, coefficients)
        slopes[t, : own.shape[1]] = own.T
    return slopes


def _step_back(record: Record, t: int, coefficients: np.ndarray) -> tuple[np.ndarray, ...]:
    """Linear functions of X_t as intercepts, coefficients at t - 1, slopes, and variances left."""
    before = record.earlier_features[t]
    regressors = np.concatenate([before, record.noise[t]])
    intercepts, fitted, variances = regress(regressors, coefficients @ record.features[t])
    return intercepts, fitted[:, : len(before)], fitted[:, len(before) :], variances
