"""From any failure to the nearest one around it: the most likely point of its mode."""

from collections.abc import Callable

import numpy as np

from .fitting import unit

_STRETCHES = (1.0, 1.2, 1.6, 2.5)
_BISECTIONS = 9
_DIFFERENCE = 1e-3
_ROUNDS = 4
RAY_COST = len(_STRETCHES) + _BISECTIONS


class Descent:
    """Spends up to ``allowance`` evaluations of ``safety``, which is at most 0 on failure."""

    def __init__(self, safety: Callable[[np.ndarray], np.ndarray], allowance: float) -> None:
        self._function, self._left = safety, allowance

    def from_failure(self, z: np.ndarray) -> np.ndarray:
        """A failing point no farther from the origin than the failing point z."""
        return self.along_the_boundary(self.nearer(z, z))

    def along_the_boundary(self, best: np.ndarray) -> np.ndarray:
        for _ in range(_ROUNDS):
            before = np.linalg.norm(best)
            best, settled = self._down_the_slope(best)
            if not settled and np.linalg.norm(best) > 0.98 * before:
                best = self._without_idle_inputs(best)
            if settled or np.linalg.norm(best) > 0.98 * before:
                break
        return best

    def nearer(self, best: np.ndarray, guess: np.ndarray) -> np.ndarray:
        """The first failure on the ray through ``guess``, if that beats ``best``."""
        if self._left < RAY_COST or not guess.any():
            return best
        fails = (stretch for stretch in _STRETCHES if self._safety(stretch * guess[None])[0] <= 0)
        low, high = 0.0, next(fails, 0.0)
        if not high:
            return best
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            failed = self._safety(middle * guess[None])[0] <= 0
            low, high = (low, middle) if failed else (middle, high)
        return min(best, high * guess, key=np.linalg.norm)

    def _safety(self, z: np.ndarray) -> np.ndarray:
        self._left -= len(z)
        return self._function(z)

    def _down_the_slope(self, z: np.ndarray) -> tuple[np.ndarray, bool]:
        """The step of Hasofer and Lind (1974), and whether its plane proved to be the boundary."""
        if self._left < len(z) + 1 + RAY_COST:
            return z, True
        heights = self._safety(np.vstack([z, z + _DIFFERENCE * np.eye(len(z))]))
        if not np.isfinite(heights).all() or np.ptp(heights) == 0:
            return z, False
        normal = unit((heights[0] - heights[1:]) / np.ptp(heights))
        distance = normal @ z
        if distance <= 0:
            return z, False
        best = self.nearer(z, 1.02 * distance * normal)
        if abs(np.linalg.norm(best) / distance - 1) < 0.005:
            return best, True
        return (self.nearer(z, (z + distance * normal) / 2) if best is z else best), False

    def _without_idle_inputs(self, z: np.ndarray) -> np.ndarray:
        """Where there is no slope: keep only the inputs whose return to 0 ends the failure."""
        if self._left < len(z) + RAY_COST:
            return z
        needed = self._safety(z - np.diag(z)) > 0
        return z if needed.all() else self.nearer(z, np.where(needed, z, 0.0))
