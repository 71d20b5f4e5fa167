"""The pilot that finds the failures, and fits the law that will be sampled.

It is the cross-entropy method, with every point ever evaluated weighed against all the laws tried
(Cornuet, Marin, Mira and Robert, 2012). The margin leads it down level by level. Some draws are
always wide, and a failure among them that no known mode explains is followed to its own mode.
"""

import numpy as np
from scipy.special import log_ndtr, logsumexp, ndtri_exp

from .design_points import RAY_COST, Descent
from .fitting import Cloud, beyond, clusters, downhill, fit_normal
from .limit_state import LimitState, Safety
from .mixture import Mixture, Normal, wide

_FIRST_DEPTH, _DEEPEST = 4.0, 37.0  # standard deviations
_WIDE_IN_SEARCH, _WIDE_AT_LAST = 0.25, 0.1
_LEVEL_SHARE = 0.05  # of a batch: the effective number of points that a level must keep
_SETTLED_SHARE = 0.25  # and that the failures must reach
_MOST_ROUNDS, _MOST_IDLE_ROUNDS = 60, 6
_MOST_NUMBERS = 2**25  # in the pool
_MOST_FITTED = 2000  # rows
_MOST_DESCENTS, _MOST_FRUITLESS = 24, 3
_NEGLIGIBLE = np.log(1e-3)
_FEW_DIMENSIONS = 6  # in which a mean needs no hint


class Pool:
    """Every point of the pilot, with its weight under the mixture of all the laws drawn from."""

    def __init__(self, limit_state: LimitState, rng: np.random.Generator) -> None:
        self.limit_state, self.rng = limit_state, rng
        self.z = np.empty((0, limit_state.laws.dimension))
        self.margins, self.log_weights = np.empty((0, 0)), np.empty(0)
        self._drawn: list[tuple[int, Mixture]] = []

    def draw(self, mixture: Mixture, rows: int) -> None:
        z = mixture.draw(self.rng, rows, self.z.shape[1])
        self.add(mixture, z, self.limit_state(z))

    def add(self, mixture: Mixture, z: np.ndarray, margins: np.ndarray) -> None:
        self._drawn.append((len(z), mixture))
        old = np.logaddexp(-self.log_weights, np.log(len(z)) + mixture.log_ratio(self.z))
        new = logsumexp([np.log(rows) + law.log_ratio(z) for rows, law in self._drawn], axis=0)
        self.z, self.log_weights = np.vstack([self.z, z]), -np.concatenate([old, new])
        self.margins = np.vstack([self.margins.reshape(-1, margins.shape[1]), margins])

    @property
    def full(self) -> bool:
        return self.z.size >= _MOST_NUMBERS

    def log_mass(self, rows: np.ndarray) -> float:
        return float(logsumexp(self.log_weights[rows])) if rows.any() else -np.inf

    def cloud(self, rows: np.ndarray) -> Cloud:
        logs = self.log_weights[rows]
        return Cloud(self.z[rows], np.maximum(np.exp(logs - logs.max()), 1e-100))


def first_pool(limit_state: LimitState, rng: np.random.Generator, batch: int) -> Pool:
    pool, dimension = Pool(limit_state, rng), limit_state.laws.dimension
    nominal = 0.1 if dimension <= _FEW_DIMENSIONS else 0.4
    start = (nominal, Normal(np.zeros(dimension))), (1 - nominal, wide(dimension, _FIRST_DEPTH))
    pool.draw(Mixture.of(*start), batch)
    return pool


class Search:
    """The search for the failures at one threshold.

    Attributes
    ----------
    level : the least safety that enough of the pool reaches; 0 once that is failure.
    """

    def __init__(self, pool: Pool, threshold: float, batch: int) -> None:
        self.pool, self._batch, self._dimension = pool, batch, pool.z.shape[1]
        self.safety = Safety.fit(threshold, pool.margins[:batch])
        self._design_points: list[np.ndarray] = []  # of the modes that descents have found
        self._explained: list[np.ndarray] = []  # those, and where fruitless descents ended
        self._starts: list[int] = []
        self._depth = _FIRST_DEPTH
        self._read_pool()

    def run(self, usual_cost: float, most_cost: float) -> None:
        """Search until the count of evaluations is the usual, or without failures the most."""
        limit_state, idle, best, on_target = self.pool.limit_state, 0, (np.inf, 0.0), False
        for _ in range(_MOST_ROUNDS):
            found = self._descend(usual_cost, most_cost)
            if on_target and not found and self.settled:
                break
            left = (usual_cost if self._effective_failures() > 3 else most_cost) - limit_state.cost
            if left < self._batch / 2 or idle == _MOST_IDLE_ROUNDS or self.pool.full:
                break
            on_target = self.level == 0
            self.pool.draw(self._next_mixture(), int(min(self._batch, left)))
            self._read_pool()
            log_level, failures = self.log_level_probability, self._effective_failures()
            if log_level < best[0] - 0.5 or failures > 1.3 * best[1] + 1:
                idle, best = 0, (min(log_level, best[0]), max(failures, best[1]))
            else:
                idle += 1
                if not failures:  # on a plateau, only wider draws can find a way down
                    self._depth = min(1.4 * self._depth, _DEEPEST)

    @property
    def settled(self) -> bool:
        return self.level == 0 and self._effective_failures() >= _SETTLED_SHARE * self._batch

    @property
    def log_probability(self) -> float:
        return self.pool.log_mass(self._failed)

    @property
    def log_level_probability(self) -> float:
        """Of a level that holds the failures, and that the pool has measured."""
        return self.pool.log_mass(self._safeties <= self._measured)

    @property
    def frontier(self) -> Cloud:
        """The points at the lowest level reached."""
        return self.pool.cloud(self._safeties <= self.level)

    def mixture(self) -> Mixture:
        """The law for the sample that counts."""
        self._read_pool()
        if self._effective_failures() <= 3:
            return self._next_mixture()
        fitted = self._fitted(self._failed)
        heavy_tailed = [(share, law.no_narrower_than_nominal()) for share, law in fitted]
        broad = wide(self._dimension, self._depth)
        plain = Mixture.of(
            (0.45, Mixture.of(*fitted)), (0.45, Mixture.of(*heavy_tailed)), (0.1, broad)
        )
        rows = self._heaviest(self._failed)
        tuned = plain.tuned(self.pool.z[rows], self.pool.log_weights[rows])
        # The tuning flatters laws that were fitted to the same points.
        blend = Mixture(plain.components, (plain.shares + tuned.shares) / 2)
        return Mixture.of((1 - _WIDE_AT_LAST / 2, blend), (_WIDE_AT_LAST / 2, broad))

    def _read_pool(self) -> None:
        self._by_column = self.safety.by_column(self.pool.margins)
        self._safeties = self._by_column.min(axis=1).clip(0)
        self._failed = self._safeties == 0
        order = np.argsort(self._safeties, kind="stable")
        safeties, logs = self._safeties[order], self.pool.log_weights[order]
        sizes = np.exp(2 * np.logaddexp.accumulate(logs) - np.logaddexp.accumulate(2 * logs))
        ends = np.flatnonzero(np.append(safeties[1:] > safeties[:-1], True))
        # The first level from the top that is too thin: far failures must not hide nearer ones.
        thin = np.flatnonzero(sizes[ends[:-1]] < _LEVEL_SHARE * self._batch)
        self.level = float(safeties[ends[thin[-1] if thin.size else 0]])
        self._measured = safeties[ends[thin[-1] + 1 if thin.size else 0]]
        log_rarity = min(self.log_level_probability, -1.0)
        if self._effective_failures() > 3:
            self._depth = max(0.3 - ndtri_exp(min(self.log_probability, log_rarity)), 2.0)
        else:
            self._depth = min(max(self._depth, 1 - ndtri_exp(log_rarity)), _DEEPEST)

    def _effective_failures(self) -> float:
        return self.pool.cloud(self._failed).size if self._failed.any() else 0.0

    def _next_mixture(self) -> Mixture:
        parts: list[tuple[float, Normal | Mixture]] = []
        log_failures = self.log_probability
        leading = self._safeties <= self.level
        if self.level > 0 and not leading.all():
            fitted = self._fitted(leading)
            onward = [(share, _wide_along_mean(law)) for share, law in fitted]
            onward += [(share, law.no_narrower_than_nominal()) for share, law in fitted]
            parts.append((1, Mixture.of(*onward)))
        if self._failed.any() and (self.level == 0 or self._dimension <= _FEW_DIMENSIONS):
            fitted = self._fitted(self._failed)
            heavy_tailed = [(2 * share, law.no_narrower_than_nominal()) for share, law in fitted]
            parts.append((1 if self.level == 0 else 0.5, Mixture.of(*fitted, *heavy_tailed)))
        log_masses = [log_ndtr(-np.linalg.norm(point)) for point in self._design_points]
        least = max([log_failures, *log_masses]) + _NEGLIGIBLE
        pairs = zip(self._design_points, log_masses, strict=True)
        if unvisited := [(1.0, Normal(p)) for p, log in pairs if log > least and self._new(p)]:
            parts.append((0.7, Mixture.of(*unvisited)))
        broad = wide(self._dimension, self._depth)
        if not parts:
            return broad
        return Mixture.of((1 - _WIDE_IN_SEARCH, Mixture.of(*parts)), (_WIDE_IN_SEARCH, broad))

    def _new(self, point: np.ndarray) -> bool:
        """Whether the pool has yet to measure the failures around a design point."""
        around = self._failed & beyond(self.pool.z, point, 1.0)
        return not around.any() or self.pool.cloud(around).size < 5

    def _heaviest(self, chosen: np.ndarray) -> np.ndarray:
        rows = np.flatnonzero(chosen)
        logs = self.pool.log_weights[rows]
        rows = rows[logs > logs.max() - 14]
        if len(rows) <= _MOST_FITTED:
            return rows
        return rows[np.sort(np.argsort(-self.pool.log_weights[rows])[: 4 * _MOST_FITTED])]

    def _fitted(self, chosen: np.ndarray) -> list[tuple[float, Normal]]:
        """A normal law for each cluster of these rows, with its share."""
        rows = self._heaviest(chosen)
        cloud, columns = self.pool.cloud(rows), self._by_column[rows].argmin(axis=1)
        modes = _nearest(cloud.z, self._design_points)
        parts = clusters(cloud, columns * (len(self._design_points) + 1) + modes + 1)
        centres = np.array([cloud.take(part).mean for part in parts])
        owners = np.array([columns[part[0]] for part in parts])
        fitted = []
        for k, part in enumerate(parts):
            own, hints = cloud.take(part), []
            if self._dimension > _FEW_DIMENSIONS:
                rivals = np.flatnonzero(owners == owners[k])
                slope = self._downhill(centres[rivals], int(np.searchsorted(rivals, k)), owners[k])
                hints = [hint for hint in (slope, *self._design_points) if hint is not None]
            # Small modes get more than their share, so that they are measured too.
            fitted.append((own.weights.sum() ** 0.7, fit_normal(own, hints)))
        return fitted

    def _downhill(self, centres: np.ndarray, k: int, column: int) -> np.ndarray | None:
        """The slope of one margin, on the latest ordinary points nearest to centre k."""
        z = self.pool.z
        squares = np.einsum("ij,ij->i", z, z)
        ordinary = squares < self._depth**2 + 1.3 * self._dimension + 4 * np.sqrt(self._dimension)
        own = np.flatnonzero(ordinary & ((z @ _units(centres).T).argmax(axis=1) == k))
        own = own[-max(self._batch, 3 * self._dimension) :]
        return downhill(z[own], self._by_column[own, column])

    def _descend(self, usual_cost: float, most_cost: float) -> bool:
        """Follow the failures that no known mode explains. Returns whether that found a mode."""
        limit_state, found = self.pool.limit_state, False
        known = self._known_centres()
        while (
            len(self._explained) < _MOST_DESCENTS
            and len(self._explained) - len(self._design_points) < _MOST_FRUITLESS
        ):
            # A third of what is left. The first slope may take far more, as it may be the answer.
            allowance, least = (usual_cost - limit_state.cost) / 3, self._dimension + 2 * RAY_COST
            if not self._explained and not known and least + 1 < most_cost - limit_state.cost:
                allowance = max(allowance, least + 1)
            strays = self._failed.copy()
            strays[self._starts] = False
            for point in (*known, *self._explained):
                strays &= ~beyond(self.pool.z, point, 1.0)
            if allowance <= least or not strays.any():
                break
            rows = np.flatnonzero(strays)
            self._starts.append(rows[np.linalg.norm(self.pool.z[rows], axis=1).argmin()])
            descent = Descent(lambda z: self.safety(limit_state(z)), allowance)
            point = descent.from_failure(self.pool.z[self._starts[-1]])
            familiar = any(beyond(point, other, 0.5) for other in (*known, *self._design_points))
            log_mass = log_ndtr(-np.linalg.norm(point))
            self._explained.append(point)
            if not familiar and log_mass > self.log_probability + _NEGLIGIBLE:
                self._design_points.append(point)
                found = True
        return found

    def _known_centres(self) -> list[np.ndarray]:
        """Of the clusters of failures that a fit can place without a descent."""
        if not self._failed.any():
            return []
        cloud = self.pool.cloud(rows := self._heaviest(self._failed))
        parts = [cloud.take(part) for part in clusters(cloud, np.zeros(len(rows)))]
        placed = [part.mean for part in parts if part.size >= self._dimension / 3]
        return [centre for centre in placed if np.linalg.norm(centre) > 1.5]


def _units(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True).clip(1e-300)


def _nearest(z: np.ndarray, points: list[np.ndarray]) -> np.ndarray:
    """For each row, the point whose plane it lies farthest past, or -1 if well short of all."""
    if not points:
        return np.full(len(z), -1)
    past = z @ _units(np.array(points)).T - np.linalg.norm(points, axis=1)
    return np.where(past.max(axis=1) > -1.5, past.argmax(axis=1), -1)


def _wide_along_mean(law: Normal) -> Normal:
    """A fitted law hugs its level, and would never reach the next."""
    return Normal(law.mean, law.bulk, law.axes, np.append(max(law.spreads[0], 1), law.spreads[1:]))
