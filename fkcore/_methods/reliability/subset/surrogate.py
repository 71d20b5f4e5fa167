"""A cheap guess at a level set, which spares the score most proposals that would leave it."""

from typing import NamedTuple

import numpy as np

_CROSSING = 0.1  # the chance that a proposal across the guessed boundary is tried all the same
_LEFT_OUT = 0.02  # the share of the pilot's states that may lie outside the guess
_POINTS_A_SLOPE = 5


class Surrogate(NamedTuple):
    """The guess {slopes . z + curvature |z|^2 >= edge}: a half-space, a ball or its outside.

    A proposal across its boundary is usually refused unseen. That is equally likely in either
    direction, so the chain stays reversible: a wrong guess slows it, and cannot bias it (delayed
    acceptance; Christen and Fox, 2005).
    """

    slopes: np.ndarray
    curvature: float
    edge: float

    @classmethod
    def fit(cls, z: np.ndarray, scores: np.ndarray, floor: float) -> "Surrogate | None":
        """Regress the ranks of the proposals' scores on z and |z|^2, if there are enough."""
        inside = scores >= floor
        if inside.all() or inside.sum() < 1 / _LEFT_OUT or len(z) < _POINTS_A_SLOPE * z.shape[1]:
            return None
        features = np.column_stack([z, np.einsum("ij,ij->i", z, z)])
        centred = features - features.mean(axis=0)
        ranks = np.sort(scores).searchsorted(scores)
        fitted = np.linalg.lstsq(centred.T @ centred, centred.T @ ranks)[0]
        heights = np.sort(features[inside] @ fitted)
        return cls(fitted[:-1], fitted[-1], heights[int(_LEFT_OUT * len(heights))])

    def tried(self, rng: np.random.Generator, z: np.ndarray, proposal: np.ndarray) -> np.ndarray:
        """The rows whose proposal is worth an evaluation."""
        same_side = self._holds(z) == self._holds(proposal)
        return np.flatnonzero(same_side | (rng.random(len(z)) < _CROSSING))

    def _holds(self, z: np.ndarray) -> np.ndarray:
        return z @ self.slopes + self.curvature * np.einsum("ij,ij->i", z, z) >= self.edge
