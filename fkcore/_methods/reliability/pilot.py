"""The pilot that finds the failures: the cross-entropy method, with a search for modes.

The margin leads it down level by level. Some draws are always wide, and a failure among them that
no known mode explains is followed to a mode of its own.
"""

import numpy as np
from scipy.special import ndtr, ndtri_exp

from .fitting import WeightedPoints, beyond, clusters
from .limit_state import Safety
from .mixture import Mixture, Normal, very_wide, wide
from .mode_count import ModeCount
from .mode_search import ModeSearch
from .pool import Pool
from .proposals import FEW_DIMENSIONS, Fitter

_FIRST_DEPTH, _DEEPEST = 4.0, 37.0  # standard deviations
_WIDE_SHARE = 0.25
_SETTLED_SHARE = 0.25  # of a batch: the effective number of failures that ends the search
_A_FEW = 3  # effective failures, that tell roughly how rare they are
_MOST_ROUNDS, _MOST_IDLE_ROUNDS = 60, 4
_AUDIT_DRAWS, _COUNTING_DRAWS = 150, 75  # draws


def first_law(dimension: int) -> Mixture:
    nominal = 0.1 if dimension <= FEW_DIMENSIONS else 0.4
    broad = wide(dimension, _FIRST_DEPTH)
    return Mixture.of((nominal, Normal(np.zeros(dimension))), (1 - nominal, broad))


class CrossEntropyPilot:
    """The search for the failures at one threshold, in a pool that others may share."""

    def __init__(self, pool: Pool, threshold: float, batch: int) -> None:
        self.pool, self._batch = pool, batch
        self.safety = Safety.fit(threshold, pool.margins[:batch])
        self._modes = ModeSearch(pool, self.safety)
        self._depth = _FIRST_DEPTH  # about how far out the failures are
        self._level = np.inf  # the safety to go on from; 0 once that is failure
        self._measured = np.inf  # the least safety that enough of the pool reaches
        self._counting_draws = 0
        self._read_pool()

    def run(self, usual_cost: float, most_cost: float) -> None:
        """Search until the count of evaluations is the usual, or without failures the most."""
        limit_state, idle, best, on_target = self.pool.limit_state, 0, (np.inf, 0.0), False
        self._read_pool()
        for _ in range(_MOST_ROUNDS):
            found = self._find_modes(usual_cost, most_cost)
            found |= self._count_modes((usual_cost + most_cost) / 2)
            settled = on_target and self._failures >= _SETTLED_SHARE * self._batch
            if settled and not found and not self._audit(usual_cost):
                break
            left = (usual_cost if self._failures > _A_FEW else most_cost) - limit_state.cost
            if left < self._batch / 2 or idle == _MOST_IDLE_ROUNDS or self.pool.full:
                break
            on_target = self._level == 0
            self.pool.draw(self._next_law(), int(min(self._batch, left)))
            self._read_pool()
            log_level = self.log_level_probability
            if log_level < best[0] - 1 or self._failures > 1.5 * best[1] + 1:
                idle, best = 0, (min(log_level, best[0]), max(self._failures, best[1]))
            else:
                idle += 1
                plateau = np.sum(self._safeties == self._measured) > _A_FEW
                if plateau and not self._failures:  # only wider draws can find a way down
                    self._depth = min(1.6 * self._depth, _DEEPEST)

    @property
    def log_probability(self) -> float:
        return self.pool.log_mass(self.safety(self.pool.margins) <= 0)

    @property
    def log_level_probability(self) -> float:
        """Of a level that holds the failures, and that the pool has measured."""
        return self.pool.log_mass(self._safeties <= self._measured)

    @property
    def frontier(self) -> WeightedPoints:
        """The points at the lowest level reached."""
        return self.pool.points(self.pool.heaviest(self._safeties <= self._level))

    @property
    def mode_count(self) -> ModeCount:
        if self.pool.dimension <= FEW_DIMENSIONS or self._modes.exhausted:
            return ModeCount([], 0, 0, 0, 0)  # the wide laws of the sample answer for the rest
        centres = self._centres()
        far = ~self.pool.ordinary(self._depth)
        hits = far & self._failed
        return ModeCount(
            modes=max(self._modes.design_points, centres, key=len),
            misses=int(np.sum(far & ~hits)),
            hits=int(hits.sum()),
            unexplained=int(self._modes.unexplained(hits, centres).sum()),
            draws=self._counting_draws,
        )

    def final_law(self) -> Mixture:
        self._read_pool()
        if self._failures <= _A_FEW:
            return self._next_law()
        parts = [(1.0, self._fitter().final(self.pool.heaviest(self._failed)))]
        spots = [(0.3 * share**0.7, Normal(point)) for share, point in self._unmeasured()]
        if spots:
            parts.append((min(sum(share for share, _ in spots), 0.5), Mixture.of(*spots)))
        return Mixture.of(*parts)

    def _read_pool(self) -> None:
        self._by_column = self.safety.by_column(self.pool.margins)
        self._safeties = self._by_column.min(axis=1).clip(0)
        self._failed = self._safeties == 0
        self._failures = self.pool.effective_size(self._failed)
        self._lower_the_level()
        log_rarity = min(self.log_level_probability, -1.0)
        if self._failures > _A_FEW and self.log_probability > log_rarity - 7:
            self._depth = max(0.3 - ndtri_exp(min(self.log_probability, log_rarity)), 2.0)
        else:
            self._depth = min(max(self._depth, 1 - ndtri_exp(log_rarity)), _DEEPEST)

    def _lower_the_level(self) -> None:
        """To the first that is too thinly reached, so that far failures do not hide nearer ones."""
        order = np.argsort(self._safeties, kind="stable")
        safeties, logs = self._safeties[order], self.pool.log_weights[order]
        sizes = np.exp(2 * np.logaddexp.accumulate(logs) - np.logaddexp.accumulate(2 * logs))
        ends = np.flatnonzero(np.append(safeties[1:] > safeties[:-1], True))
        ends = ends[safeties[ends] <= self._measured]
        enough = min(4 + self.pool.dimension / 10, self._batch / 20 + 1)
        thin = np.flatnonzero(sizes[ends[:-1]] < enough)
        self._level = float(safeties[ends[thin[-1] if thin.size else 0]])
        self._measured = float(safeties[ends[thin[-1] + 1 if thin.size else 0]])

    def _fitter(self) -> Fitter:
        modes = self._modes.weighty(self.log_probability)
        return Fitter(self.pool, self._by_column, modes, self._depth)

    def _next_law(self) -> Mixture:
        parts, leading, fitter = [], self._safeties <= self._level, self._fitter()
        if self._level == 0 or not leading.all():
            parts.append((1.0, fitter.onward(self.pool.heaviest(leading))))
        if self._level > 0 and self._failures and self.pool.dimension <= FEW_DIMENSIONS:
            parts.append((0.5, fitter.onward(self.pool.heaviest(self._failed))))
        if spots := [(share**0.5, Normal(point)) for share, point in self._unmeasured()]:
            parts.append((min(sum(share for share, _ in spots), 0.7), Mixture.of(*spots)))
        broad = wide(self.pool.dimension, self._depth)
        if not parts:
            return broad
        return Mixture.of((1 - _WIDE_SHARE, Mixture.of(*parts)), (_WIDE_SHARE, broad))

    def _unmeasured(self) -> list[tuple[float, np.ndarray]]:
        """The design points with too few failures around them for a fit, and their shares."""
        return [
            (share, point)
            for share, point in self._modes.weighty(self.log_probability)
            if self.pool.effective_size(self._failed & beyond(self.pool.z, point, 0.3)) < 5
        ]

    def _find_modes(self, usual_cost: float, most_cost: float) -> bool:
        """Whether a new mode was found."""
        before, centres = len(self._modes.design_points), self._centres()
        if self._failures > _A_FEW:
            self._modes.try_columns(self._failed, centres, self._depth, usual_cost)
        self._modes.descend_from_unexplained(self._failed, centres, usual_cost, most_cost)
        self._modes.try_mirror(self._failed, centres, most_cost)
        return len(self._modes.design_points) > before

    def _audit(self, usual_cost: float) -> bool:
        """In many dimensions, the few wide draws of the rounds can miss a mode."""
        affordable = usual_cost - self.pool.limit_state.cost > 4 * (_AUDIT_DRAWS + self._batch)
        if self.pool.dimension <= FEW_DIMENSIONS or not affordable:
            return False
        return self._draw_wide(_AUDIT_DRAWS, usual_cost)

    def _count_modes(self, most_cost: float) -> bool:
        found, limit_state = False, self.pool.limit_state
        while limit_state.cost + _COUNTING_DRAWS < most_cost and self.mode_count.wants_draws:
            self._counting_draws += _COUNTING_DRAWS
            found |= self._draw_wide(_COUNTING_DRAWS, most_cost)
        return found

    def _draw_wide(self, draws: int, most_cost: float) -> bool:
        distances = np.array([np.linalg.norm(point) for point in self._modes.design_points])
        depth = max(self._depth, 1.2 * min(distances, default=0))
        law = very_wide(self.pool.dimension, float(depth))
        # A draw that lies in several known modes could hide one that is not known.
        while ndtr(-distances / law.bulk).sum() > 1 and law.bulk > 1.5:
            law = Normal(law.mean, 0.95 * law.bulk)
        self.pool.draw(Mixture.of((1, law)), draws)
        self._read_pool()
        return self._find_modes(most_cost, most_cost)

    def _centres(self) -> list[np.ndarray]:
        """Of the clusters of failures that a fit can place without a descent."""
        if not self._failures or self._modes.exhausted:
            return []
        points = self.pool.points(rows := self.pool.heaviest(self._failed))
        parts = [points.take(part) for part in clusters(points, np.zeros(len(rows)))]
        placed = [part.mean for part in parts if part.size >= self.pool.dimension / 3]
        return [centre for centre in placed if np.linalg.norm(centre) > 1.5]
