"""The score as the largest of a few linear functions of the state, where the event counts.

One piece serves a linear score or any increasing function of one. |x| takes two, the worst of
several components one each, and a radius as many as are allowed.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from .regression import regress

EXACT = 1e-9  # an unexplained share of the variance that is only rounding

_MOST_PIECES = 24
_MOST_POINTS = 2048


@dataclass(frozen=True)
class Pieces:
    """At step t the score rises with max_j (intercepts[t][j] + coefficients[t][j] . features).

    That is the score's *height*. If ``exact``, it is the score itself or its log, less ``origin``,
    in a ``unit``. Otherwise the sorted ``scores`` and ``heights`` of the sample go together.
    """

    intercepts: list[np.ndarray]
    coefficients: list[np.ndarray]
    variance: float  # of the height that the score calls for, about the fitted one
    exact: bool
    origin: float
    unit: float
    log_sign: int  # the sign of the score if its log is taken, and otherwise 0
    scores: np.ndarray
    heights: np.ndarray

    def height(self, level: float) -> float:
        """Of this level of the score. Infinite if the sample does not tell."""
        if self.exact:
            if self.log_sign:
                level = self.log_sign * math.log(max(self.log_sign * level, 1e-300))
            return min((level - self.origin) / self.unit, 1e100)
        place = int(np.searchsorted(self.scores, level))
        if place == len(self.scores):
            return np.inf
        return float(self.heights[max(place - 1, 0) : place + 1].mean())


def fit_pieces(features: list[np.ndarray], scores: np.ndarray) -> Pieces:
    """From the features and the scores of some paths, at each of the steps given."""
    steps, flat = len(scores), scores.ravel()
    x, y = np.concatenate(features, axis=1), flat
    origin, unit = float(flat.max()), 1.0
    if finite := bool(flat.min() > -np.inf):
        unit = float(origin / 2 - flat.min() / 2) or 1.0
        y = flat / unit - origin / unit

    def exactly(intercepts: list[np.ndarray], coefficients: list[np.ndarray]) -> Pieces:
        return Pieces(intercepts, coefficients, 0.0, True, origin, unit, 0, flat[:0], flat[:0])

    # An odd stride does not pick the same few paths at every step.
    some = slice(None, None, (len(flat) // _MOST_POINTS) | 1)
    spread = float(y[some].var()) if finite else 0.0
    if spread:
        intercept, coefficient, variance = regress(x[:, some], y[None, some])
        if variance[0] < EXACT * spread:
            return exactly([intercept] * steps, [coefficient] * steps)
        if steps > 1 and (moving := _linear_at_each_step(features, y.reshape(scores.shape))):
            return exactly(*moving)
        if flat.min() > 0 or flat.max() < 0:
            sign = int(np.sign(origin))
            logs = sign * np.log(sign * flat[some])
            intercept, coefficient, variance = regress(x[:, some], logs[None])
            if variance[0] < EXACT * logs.var():
                fit = exactly([intercept] * steps, [coefficient] * steps)
                return replace(fit, origin=0.0, unit=1.0, log_sign=sign)

    intercept, coefficient = _grow(x[:, some], _normal_scores(flat[some]))
    if spread and len(intercept) > 1:
        raw = _alternate(x[:, some], y[some], intercept, coefficient)
        if np.mean((_heights(x[:, some], *raw) - y[some]) ** 2) < EXACT * spread:
            return exactly([raw[0]] * steps, [raw[1]] * steps)
    heights = _heights(x, intercept, coefficient)
    order = np.lexsort((heights[some], flat[some]))
    misplaced = float(np.mean((heights[some][order] - np.sort(heights[some])) ** 2))
    intercepts, coefficients = [intercept] * steps, [coefficient] * steps
    return Pieces(
        intercepts, coefficients, misplaced, False, origin, unit, 0, np.sort(flat), np.sort(heights)
    )


def _linear_at_each_step(features: list[np.ndarray], y: np.ndarray) -> tuple[list, list] | None:
    """The fit of a score that is linear but changes with time, as at a moving barrier."""
    intercepts, coefficients = [], []
    for x, at_step in zip(features[::-1], y[::-1], strict=True):
        intercept, coefficient, variance = regress(x, at_step[None])
        if variance[0] > EXACT * at_step.var() + 1e-24:
            return None
        intercepts.append(intercept)
        coefficients.append(coefficient)
    return intercepts[::-1], coefficients[::-1]


def _normal_scores(values: np.ndarray) -> np.ndarray:
    """The normal quantiles of the ranks. Ties share one."""
    ordered = np.sort(values)
    ranks = np.searchsorted(ordered, values) + np.searchsorted(ordered, values, "right")
    return ndtri(ranks / (2 * len(values)))


def _heights(x: np.ndarray, intercepts: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    return (intercepts[:, None] + coefficients @ x).max(axis=0)


def _grow(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Add a piece around the point that is most underrated, while that puts the ranks in order."""

    def disorder(fit: tuple[np.ndarray, np.ndarray]) -> float:
        return float(np.mean((np.sort(y)[_heights(x, *fit).argsort().argsort()] - y) ** 2))

    intercept, coefficient, _ = regress(x, y[None])
    best = intercept, coefficient
    least, near = disorder(best), max(3 * (len(x) + 1), len(y) // 12)
    failures = 0
    while least > 1e-3 and len(best[0]) < _MOST_PIECES and 3 * near < len(y) and failures < 2:
        underrated = np.argsort(_heights(x, *best) - y * 1.5)[failures * 3]
        # How far each point lies in that one's direction, whatever the units and correlations.
        _, towards, _ = regress(x, (np.arange(len(y)) == underrated)[None] * 1.0)
        side = np.argsort(towards[0] @ x)[-near:]
        intercept, coefficient, _ = regress(x[:, side], y[None, side])
        more = np.append(best[0], intercept), np.vstack([best[1], coefficient])
        more = _alternate(x, y, *more)
        if len(more[0]) > len(best[0]) and disorder(more) < least * (0.95 - 3 * len(x) / len(y)):
            best, least, failures = more, disorder(more), 0
        else:
            failures += 1
    return best


def _alternate(
    x: np.ndarray, y: np.ndarray, intercepts: np.ndarray, coefficients: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give each point to its highest piece, and refit the pieces (Magnani and Boyd, 2009)."""
    owners = np.empty(0)
    for _ in range(8):
        before, owners = owners, (intercepts[:, None] + coefficients @ x).argmax(axis=0)
        kept = np.flatnonzero(np.bincount(owners) > len(x) + 2)
        if np.array_equal(before, owners) or not kept.size:
            break
        fits = [regress(x[:, owners == piece], y[None, owners == piece]) for piece in kept]
        intercepts, coefficients, _ = map(np.concatenate, zip(*fits, strict=True))
    return intercepts, coefficients
