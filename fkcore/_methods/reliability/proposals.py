"""From the pool to the next law to draw from: a few normal laws for each cluster of failures."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .fitting import clusters, downhill, fit_normal, unit
from .mixture import Mixture, Normal, best_shares, wide
from .pool import Pool

FEW_DIMENSIONS = 6  # in which a mean needs no hint
_TEMPERING = 0.7  # small modes get more than their share, so that they are measured too
# Of the sample that counts: the clusters' laws as fitted, wider, and heavy-tailed; unit laws at the
# design points; one law for all the failures; and the three wide laws.
_PLAIN_SHARES = np.array([0.25, 0.2, 0.25, 0.05, 0.05, 0.08, 0.06, 0.06])
_BROAD_SHARES = np.array([0, 0, 0, 0, 0.6, 0.2, 0, 0.2])
_TUNED = 0.7  # the part of those shares that cross-validation decides

Fitted = list[tuple[float, Normal]]


@dataclass(frozen=True)
class Fitter:
    """``safeties`` has a row for each point of the pool, and a column for each margin."""

    pool: Pool
    safeties: np.ndarray
    modes: list[tuple[float, np.ndarray]]  # shares and design points, as descents found them
    depth: float

    @cached_property
    def _design_points(self) -> list[np.ndarray]:
        return [point for _, point in self.modes]

    @cached_property
    def _ordinary(self) -> np.ndarray:
        """The latest rows from which a slope can be told."""
        return np.flatnonzero(self.pool.ordinary(self.depth))[-(600 + 6 * self.pool.dimension) :]

    def by_cluster(self, rows: np.ndarray) -> Fitted:
        points, columns = self.pool.points(rows), self.safeties[rows].argmin(axis=1)
        modes = _nearest(points.z, self._design_points)
        parts = clusters(points, columns * (len(self.modes) + 1) + modes + 1)
        centres = np.array([unit(points.take(part).mean) for part in parts])
        owners = np.array([columns[part[0]] for part in parts])
        fitted, alignments = [], self.pool.z[self._ordinary] @ centres.T
        for k, part in enumerate(parts):
            own, hints = points.take(part), []
            if self.pool.dimension > FEW_DIMENSIONS:
                rivals = np.flatnonzero(owners == owners[k])
                near = self._ordinary[rivals[alignments[:, rivals].argmax(axis=1)] == k]
                near = near[-(150 + 3 * self.pool.dimension) :]
                slope = downhill(self.pool.z[near], self.safeties[near, owners[k]])
                hints = [hint for hint in (slope, *self._design_points) if hint is not None]
            fitted.append((own.weights.sum() ** _TEMPERING, fit_normal(own, hints)))
        return fitted

    def onward(self, rows: np.ndarray) -> Mixture:
        """For the next round of the search. A law that hugged its level would never pass it."""
        fitted = self.by_cluster(rows)
        laws = [(share, law.with_unit_spread_along_mean()) for share, law in fitted]
        laws += [(share, law.widened(1)) for share, law in fitted]
        if len(fitted) == 1:
            return Mixture.of(*laws)
        overall = fit_normal(self.pool.points(rows), []).widened(1)
        return Mixture.of((0.8, Mixture.of(*laws)), (0.2, overall))

    def final(self, rows: np.ndarray) -> Mixture:
        """For the sample that counts, with the shares that did best on failures left out of a fit.

        Where there are more modes than the pool has met, that favours the broader laws.
        """
        shares = _PLAIN_SHARES
        if len(rows) >= 8:
            folds = np.arange(len(rows)) % 4
            log_ratios = np.empty((len(shares), len(rows)))
            for fold in range(4):
                z = self.pool.z[rows[folds == fold]]
                families = self._families(rows[folds != fold])
                log_ratios[:, folds == fold] = [family.log_ratio(z) for family in families]
            tuned = best_shares(log_ratios, self.pool.log_weights[rows], shares)
            shares = _TUNED * tuned + (1 - _TUNED) * shares
        families = self._families(rows)
        # Among many modes there are always more, and no point of the pool may speak for them.
        unseen = min(max(len(families[0].shares), len(self.modes)) / 30, 0.7) ** 2
        shares = (1 - unseen) * shares + unseen * _BROAD_SHARES
        return Mixture.of(*zip(shares, families, strict=True))

    def _families(self, rows: np.ndarray) -> list[Mixture]:
        fitted = self.by_cluster(rows)
        families = [
            Mixture.of(*((share, law.widened(step)) for share, law in fitted))
            for step in (0, 0.5, 1)
        ]
        overall = fit_normal(self.pool.points(rows), []) if len(fitted) > 1 else fitted[0][1]
        others = [overall.widened(0.8), *wide(self.pool.dimension, self.depth).components]
        spots = [(share**_TEMPERING, Normal(point)) for share, point in self.modes]
        families.append(Mixture.of(*spots) if spots else families[-1])
        return families + [Mixture.of((1, law)) for law in others]


def _nearest(z: np.ndarray, points: list[np.ndarray]) -> np.ndarray:
    """For each row, the point whose plane it lies farthest past, or -1 if well short of all."""
    if not points:
        return np.full(len(z), -1)
    past = z @ np.array([unit(point) for point in points]).T - np.linalg.norm(points, axis=1)
    return np.where(past.max(axis=1) > -1.0, past.argmax(axis=1), -1)
