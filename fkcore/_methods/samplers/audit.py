"""A search for a mode that cooling passes by, since it holds no mass until it is cold.

From a draw within its reach, a step towards the nearest known mode leads down. So the draws for
which that holds most are climbed to their peaks, and those are compared with the best one known.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from ..._engine.running.blocks import Block
from .normal_mixture import Component, NormalMixture
from .targets import Target, log_target

DRAWS = 2000
_CLIMBS, _SLOPES = 6, 25  # the slopes that each may measure
_STEP, _DIFFERENCE = 0.03, 1e-5
_LEAST_SHARE = 0.05  # of the mass of the known peak


class MissedPeak(NamedTuple):
    """A peak, in the user's values, and its mass over the known one's by Laplace's method."""

    x: np.ndarray
    log_multiple: float


def most_cost(dimension: int) -> int:
    return 2 * DRAWS + (_CLIMBS + 1) * ((_SLOPES + 12) * (dimension + 1) + 20)


@dataclass(frozen=True)
class PeakSearch:
    """The task that returns what was missed, and its cost. ``best`` is the run's best point."""

    target: Target
    beta: float
    law: NormalMixture
    best: np.ndarray

    def __call__(self, block: Block) -> tuple[MissedPeak | None, int]:
        u = self.target.prior.draw(block.rng, DRAWS)["u"]
        # In many dimensions a prior's draws lie on a shell, and a likelihood's modes far within it.
        centre = np.median(u, axis=0)
        u = centre + block.rng.random((DRAWS, 1)) * (u - centre)
        modes = self.law.components[:-1]  # the last is the wide one
        shape = min(modes, key=lambda mode: mode.distances(self.best[None])[0])
        known, top = self._climbed(block, shape, self.best)
        distances = np.array([mode.distances(u) for mode in modes])
        means = np.array([mode.mean for mode in modes])[distances.argmin(axis=0)]
        before, after = (top - self._heights(block, v) for v in (u, u + _STEP * (means - u)))
        gains = (before - after) / (np.abs(before) + len(centre))
        far = (distances.min(axis=0) > 4 * len(centre)) & (np.maximum(before, after) < 1e99)
        for row in np.flatnonzero(far)[np.argsort(gains[far])[:_CLIMBS]]:
            peak, height = self._climbed(block, shape, u[row])
            if height < top + 1:
                continue
            if self._heights(block, np.linspace(known, peak, 20)).min() < top - 2:
                widths = [self._log_width(block, shape, point) for point in (peak, known)]
                if (log_multiple := height - top + widths[0] - widths[1]) > np.log(_LEAST_SHARE):
                    x = self.target.prior.at(0, peak[None])["x"][0]
                    return MissedPeak(x, log_multiple), block.moves
        return None, block.moves

    def _heights(self, block: Block, u: np.ndarray) -> np.ndarray:
        """The run never needed these points, so the energy may be undefined at them."""
        block.advance(len(u))
        try:
            with np.errstate(all="ignore"):
                return np.fmax(log_target(self.target.at(0, u), self.beta), -1e100)
        except (ArithmeticError, ValueError):
            return np.full(len(u), -1e100)

    def _climbed(self, block: Block, shape: Component, u: np.ndarray) -> tuple[np.ndarray, float]:
        nudges = np.vstack([0 * u, _DIFFERENCE * shape.root])

        def depth_and_slope(white: np.ndarray) -> tuple[float, np.ndarray]:
            depths = -self._heights(block, u + white @ shape.root + nudges)
            return depths[0], (depths[1:] - depths[0]) / _DIFFERENCE

        limits = {"maxfun": _SLOPES, "maxls": 10, "gtol": 0.03}
        end = minimize(depth_and_slope, 0 * u, jac=True, method="L-BFGS-B", options=limits)
        return u + end.x @ shape.root, -end.fun

    def _log_width(self, block: Block, shape: Component, peak: np.ndarray) -> float:
        steps = 0.3 * shape.root
        heights = self._heights(block, peak + np.vstack([0 * peak, steps, -steps]))
        falls = 2 * heights[0] - heights[1:].reshape(2, -1).sum(axis=0)
        return float(-np.log(falls.clip(1e-3)).sum() / 2)
