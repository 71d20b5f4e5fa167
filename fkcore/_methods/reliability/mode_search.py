"""Finding the failure modes that the margin does not lead to, by their design points."""

import numpy as np
from scipy.special import log_ndtr

from .design_points import RAY_COST, Descent
from .fitting import beyond, downhill, unit
from .limit_state import Safety
from .mixture import wide
from .pool import Pool
from .proposals import FEW_DIMENSIONS

_MOST_IN_VAIN = 3
_MOST_COLUMNS = 200
_PAST = 1.3  # times a mode's distance; farther modes hardly count
_SLACK = 0.2  # short of a design point's plane. Its law would weigh a farther mode too heavily
_NEGLIGIBLE = np.log(1e-3)
_MEASURABLE = np.log(1e4)  # the weight of a draw, over the probability
_PERSISTENCE = 4  # times as many descents, where the wide laws are of no use


class ModeSearch:
    """``design_points`` holds those of the modes found, that mattered when they were found."""

    def __init__(self, pool: Pool, safety: Safety) -> None:
        self._pool, self._safety = pool, safety
        self.design_points: list[np.ndarray] = []
        self._ends: list[np.ndarray] = []  # of all descents
        self._starts: list[int] = []
        self._in_vain = 0.0  # descents since the last new mode
        self._many = 8 + 5000 // (pool.dimension + 40)  # descents, which cost as much as wide draws
        self._left_to_wide_laws = False
        self._tried_mirror = pool.dimension <= FEW_DIMENSIONS  # where wide draws do as well
        self._tried_columns = pool.margins.shape[1] == 1

    @property
    def exhausted(self) -> bool:
        """Whether no mode is left that the wide laws would not measure."""
        return self._left_to_wide_laws or self._in_vain >= _MOST_IN_VAIN

    @property
    def _enough(self) -> bool:
        return self._left_to_wide_laws or len(self._ends) >= _PERSISTENCE * self._many

    def weighty(self, log_probability: float) -> list[tuple[float, np.ndarray]]:
        """The design points that still matter, each with its share by FORM."""
        logs = [log_ndtr(-np.linalg.norm(point)) for point in self.design_points]
        top = max([log_probability, *logs])
        pairs = zip(logs, self.design_points, strict=True)
        return [(np.exp(log - top), point) for log, point in pairs if log > top + _NEGLIGIBLE]

    def unexplained(self, failed: np.ndarray, centres: list[np.ndarray]) -> np.ndarray:
        """Which rows of the pool are failures that no known mode explains."""
        unexplained = failed.copy()
        unexplained[self._starts] = False
        for point, slack in [(c, 0.8) for c in centres] + [(end, _SLACK) for end in self._ends]:
            unexplained &= ~beyond(self._pool.z, point, slack)
        return unexplained

    def descend_from_unexplained(
        self, failed: np.ndarray, centres: list[np.ndarray], usual_cost: float, most_cost: float
    ) -> None:
        """While the budget allows."""
        z, limit_state = self._pool.z, self._pool.limit_state
        one_slope = self._pool.dimension + 1 + 2 * RAY_COST
        unexplained = self.unexplained(failed, centres)
        while unexplained.any() and not (self.exhausted or self._enough):
            allowance = (usual_cost - limit_state.cost) / 3
            # The first slope may take far more than its third, as it may be the whole answer.
            if not self._ends and not centres and one_slope < most_cost - limit_state.cost:
                allowance = max(allowance, one_slope)
            if allowance < one_slope:
                return
            rows = np.flatnonzero(unexplained)
            self._starts.append(rows[np.linalg.norm(z[rows], axis=1).argmin()])
            descent = Descent(lambda z: self._safety(limit_state(z)), allowance)
            self._record(descent.from_failure(z[self._starts[-1]]), failed, centres)
            unexplained &= ~beyond(z, self._ends[-1], _SLACK)
            unexplained[self._starts[-1]] = False

    def try_mirror(self, failed: np.ndarray, centres: list[np.ndarray], most_cost: float) -> None:
        """Once, look opposite the first mode: what fails one way often fails the other."""
        limit_state, known = self._pool.limit_state, [*self.design_points, *centres]
        if self._tried_mirror or not known or limit_state.cost + RAY_COST >= most_cost:
            return
        self._tried_mirror, far = True, -_PAST * min(known, key=np.linalg.norm)
        if any(beyond(far, point, 0.5) for point in known):
            return
        if self._safety(limit_state(far[None]))[0] <= 0:
            descent = Descent(lambda z: self._safety(limit_state(z)), RAY_COST)
            self._record(descent.nearer(far, far), failed, centres)

    def try_columns(
        self, failed: np.ndarray, centres: list[np.ndarray], depth: float, usual_cost: float
    ) -> None:
        """Once, when the pool can tell each column's slope: look down it, a little past depth."""
        pool, limit_state = self._pool, self._pool.limit_state
        rows = np.flatnonzero(pool.ordinary(depth))[-(200 + 3 * pool.dimension) :]
        if self._tried_columns or len(rows) < 1.5 * pool.dimension + 20:
            return
        self._tried_columns, safeties = True, self._safety.by_column(pool.margins)
        for column in np.argsort(safeties.min(axis=0), kind="stable")[:_MOST_COLUMNS]:
            slope = downhill(pool.z[rows], safeties[rows, column])
            if limit_state.cost + RAY_COST >= usual_cost or self._enough:
                return
            known = (*centres, *self._ends)
            if slope is None or any(unit(slope) @ unit(point) > 0.93 for point in known):
                continue

            def margin(z: np.ndarray, column: int = column) -> np.ndarray:
                return self._safety.by_column(limit_state(z))[:, column]

            far = (depth + 2) * unit(slope)
            if margin(far[None])[0] <= 0:
                descent = Descent(margin, (usual_cost - limit_state.cost) / 8 + RAY_COST)
                self._record(descent.from_failure(far), failed, centres)

    def _record(self, point: np.ndarray, failed: np.ndarray, centres: list[np.ndarray]) -> None:
        self._ends.append(point)
        if len(self._ends) == self._many:
            self._left_to_wide_laws = self._wide_laws_measure(failed)
        known = [(c, 0.5) for c in centres] + [(other, _SLACK) for other in self.design_points]
        if any(beyond(point, other, slack) for other, slack in known):
            self._in_vain += 1
        elif log_ndtr(-np.linalg.norm(point)) < self._pool.log_mass(failed) + _NEGLIGIBLE:
            self._in_vain += 0.5
        else:
            self.design_points.append(point)
            self._in_vain = 0

    def _wide_laws_measure(self, failed: np.ndarray) -> bool:
        """Whether they draw the known modes often enough, and so any others too."""
        pool, points = self._pool, np.array(self._ends)
        depths, z = np.linalg.norm(points, axis=1), pool.rng.standard_normal(points.shape)
        z += points * (1 - (z * points).sum(axis=1) / depths**2)[:, None]  # on each mode's plane
        log_weight = -np.median(wide(pool.dimension, depths.min()).log_ratio(z))
        log_known = max(pool.log_mass(failed), np.logaddexp.reduce(log_ndtr(-depths)))
        return bool(log_weight < log_known + _MEASURABLE)
