"""Normal laws for a weighted sample of failures, keeping only what stands out from its noise.

An error of e in a mean multiplies the variance of the weights by exp(|e|^2), and n points leave
|e|^2 = d / n. So in many dimensions, what the sample cannot tell must be left at N(0, I).
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from .mixture import Normal

_MOST_CLUSTERS = 24
_LEAST_SHARE = 0.002  # of a cluster worth having
_SPLIT_ABOVE = 1.5  # a variance; in a convex set, N(0, I) has none above 1
_NARROWEST = 1e-4


class WeightedPoints(NamedTuple):
    """Points with weights, in any unit."""

    z: np.ndarray
    weights: np.ndarray

    def take(self, rows: np.ndarray) -> "WeightedPoints":
        return WeightedPoints(self.z[rows], self.weights[rows])

    @property
    def size(self) -> float:
        """The effective number of points."""
        scaled = self.weights / self.weights.max()
        return float(scaled.sum() ** 2 / (scaled @ scaled))

    @property
    def mean(self) -> np.ndarray:
        return self.weights @ self.z / self.weights.sum()

    def evened(self) -> "WeightedPoints":
        """With the heaviest weights cut, since one heavy point would pass for a wide direction."""
        weights = np.minimum(self.weights / self.weights.sum(), 1 / self.size)
        return WeightedPoints(self.z, weights / weights.sum())

    @property
    def noise_edge(self) -> float:
        """The largest variance that such a sample of N(0, I) would show (Marchenko and Pastur)."""
        dimension, heaviest = self.z.shape[1], self.weights.max() / self.weights.sum()
        return float(1 + 2 * np.sqrt(dimension / self.size) + dimension * heaviest)

    def principal_axes(self) -> tuple[np.ndarray, np.ndarray]:
        """The variances, largest first, and their axes. Both may be fewer than the dimension."""
        rows = (self.z - self.mean) * np.sqrt(self.weights / self.weights.sum())[:, None]
        tall = len(rows) >= rows.shape[1]
        variances, vectors = np.linalg.eigh(rows.T @ rows if tall else rows @ rows.T)
        variances, vectors = variances[::-1].clip(0), vectors.T[::-1]
        return variances, vectors if tall else vectors @ rows / np.sqrt(variances + 1e-30)[:, None]


def unit(vector: np.ndarray) -> np.ndarray:
    return vector / (np.linalg.norm(vector) or 1.0)


def beyond(z: np.ndarray, point: np.ndarray, slack: float) -> np.ndarray:
    """Which rows lie past the plane through ``point`` that faces the origin, or within slack."""
    return z @ unit(point) >= np.linalg.norm(point) - slack


def denoised(vector: np.ndarray, noise: float) -> np.ndarray:
    """Keep the entries that stand out from ``noise``, and shrink the rest (James and Stein)."""
    small = np.abs(vector) < noise * np.sqrt(2 * np.log(len(vector)) + 2)
    if small.sum() <= 2:
        return vector
    by_chance = (small.sum() - 2 + np.sqrt(2 * small.sum())) * noise**2
    kept = 1 - by_chance / max(vector[small] @ vector[small], 1e-300)
    return np.where(small, max(kept, 0.0) * vector, vector)


def clusters(points: WeightedPoints, labels: np.ndarray) -> list[np.ndarray]:
    """The rows of each part that one normal law can cover. No part mixes two ``labels``."""
    least = _LEAST_SHARE * points.weights.sum()
    waiting = [np.flatnonzero(labels == label) for label in np.unique(labels)]
    found: list[np.ndarray] = []
    while waiting:
        waiting.sort(key=lambda rows: points.weights[rows].sum())
        rows = waiting.pop()
        if points.weights[rows].sum() < least and found:
            break
        room = len(found) + len(waiting) + 1 < _MOST_CLUSTERS
        apart = _apart(points.take(rows)) if room else np.zeros(len(rows), bool)
        if apart.any() and not apart.all():
            waiting += [rows[apart], rows[~apart]]
        else:
            found.append(rows)
    return _reassigned(points, labels, _reassigned(points, labels, found))


def _reassigned(
    points: WeightedPoints, labels: np.ndarray, parts: list[np.ndarray]
) -> list[np.ndarray]:
    """A step of k-means, since a split by one plane cuts the edges off other clusters."""
    if len(parts) == 1:
        return parts
    groups, rows = [points.take(part) for part in parts], np.concatenate(parts)
    centres = np.array([denoised(own.mean, own.size**-0.5) for own in groups])
    offsets = np.log([own.weights.sum() for own in groups]) - np.square(centres).sum(axis=1) / 2
    allowed = labels[rows, None] == labels[[part[0] for part in parts]]
    best = np.where(allowed, points.z[rows] @ centres.T + offsets, -np.inf).argmax(axis=1)
    return [rows[best == k] for k in np.unique(best)]


def _apart(points: WeightedPoints) -> np.ndarray:
    """The rows to split off: one end of a direction that is too wide, or else the stragglers."""
    even = points.evened()
    (variances, axes), centre = even.principal_axes(), even.mean
    dimension = points.z.shape[1]
    bulk = max((variances.sum() - variances[0]) / dimension, 1.0)
    if variances[0] > _SPLIT_ABOVE + bulk * (1.05 * even.noise_edge - 1):
        apart = (points.z - centre) @ axes[0] > 0
        for _ in range(3):
            if apart.any() and not apart.all():
                one, other = even.take(apart).mean, even.take(~apart).mean
                apart = (points.z - (one + other) / 2) @ (one - other) > 0
        return apart
    centre = denoised(points.mean, points.size**-0.5)
    along = np.sqrt(even.weights @ np.square((points.z - even.mean) @ unit(centre)))
    return ~beyond(points.z, centre, 1 + 2 * min(along, 1.0))


def fit_normal(points: WeightedPoints, hints: list[np.ndarray]) -> Normal:
    """``hints`` are directions in which the mean may lie, known better than the points tells."""
    dimension, size = points.z.shape[1], points.size
    mean = np.zeros(dimension)
    if hints:
        mean = max((unit(hint) * (unit(hint) @ points.mean) for hint in hints), key=np.linalg.norm)
    mean += denoised(points.mean - mean, size**-0.5)
    first = unit(mean) if mean.any() else np.eye(1, dimension)[0]
    even = points.evened()
    heights = points.z @ first
    along = _moderated(
        points.weights @ (heights - mean @ first) ** 2 / points.weights.sum(), size - 1
    )
    if dimension == 1 or even.size < 2:
        return Normal(mean, 1.0, first[None], np.sqrt([along]))

    variances, axes = WeightedPoints(
        even.z - np.outer(heights, first), even.weights
    ).principal_axes()
    variances = variances[: dimension - 1] * even.size / (even.size - 1)
    ratio = (dimension - 1) / even.size
    scaled = variances / max(variances.sum() / (dimension - 1), _NARROWEST**2)
    too_narrow = (scaled < 0.7 * (1 - np.sqrt(ratio)) ** 2) & (ratio < 0.5)
    kept = np.flatnonzero((scaled > 1.15 * even.noise_edge) | too_narrow)
    others = dimension - 1 - len(kept)
    bulk = 1.0
    if others:
        bulk = _moderated((variances.sum() - variances[kept].sum()) / others, others * even.size)
    # Noise alone adds about ratio * bulk to a large variance.
    own = np.where(too_narrow, variances / (1 - min(ratio, 0.5)), variances - ratio * bulk)[kept]
    spreads = np.sqrt([along, *(_moderated(variance, even.size) for variance in own)])
    return Normal(mean, np.sqrt(bulk), np.vstack([first, axes[kept]]), spreads)


def _moderated(variance: float, points: float) -> float:
    """Drawn towards 1 where few points tell it: too narrow costs far more than too wide."""
    trust = points / (points + 4)
    return float(max(variance, _NARROWEST**2) ** trust * (1 + 1 / (points + 1)) ** (variance < 1))


def downhill(z: np.ndarray, safeties: np.ndarray) -> np.ndarray | None:
    """The direction in which safety falls, by a regression that sees only its ranks.

    Each pass gives the ranks the values that the last one fitted, so any monotone function of
    a plane and a sphere is found almost exactly.
    """
    from scipy.linalg import cho_factor, cho_solve

    rows, dimension = z.shape
    _, ranks, ties = np.unique(safeties, return_inverse=True, return_counts=True)
    if rows < 1.2 * dimension + 20 or len(ties) < 2:
        return None
    features = np.column_stack([z, np.einsum("ij,ij->i", z, z) / np.sqrt(2 * dimension)])
    features -= features.mean(axis=0)
    factor = cho_factor(features.T @ features + 1e-9 * np.eye(dimension + 1))
    order = np.argsort(ranks, kind="stable")
    heights = ndtri((np.arange(rows) + 0.5) / rows)
    for _ in range(8):
        response = (np.bincount(ranks[order], heights) / ties)[ranks]
        slopes = cho_solve(factor, features.T @ response)
        heights = np.sort(fitted := features @ slopes)
    noise = np.std(response - fitted) * np.sqrt(rows) / (rows - dimension - 2)
    return -denoised(slopes[:-1], noise)
