"""Every point that the pilot has evaluated, weighed against all the laws that it has drawn from.

That is adaptive multiple importance sampling (Cornuet, Marin, Mira and Robert, 2012).
"""

import numpy as np
from scipy.special import logsumexp

from ..shared.audit import effective_size
from .fitting import WeightedPoints
from .limit_state import LimitState
from .mixture import Mixture

_MOST_NUMBERS = 2**25
_MOST_FITTED = 4000  # rows


class Pool:
    """Normals ``z`` with their ``margins``. Over any set, the weights add up to its probability."""

    def __init__(self, limit_state: LimitState, rng: np.random.Generator) -> None:
        self.limit_state, self.rng, self.dimension = limit_state, rng, limit_state.laws.dimension
        self.z = np.empty((0, self.dimension))
        self.margins, self.log_weights = np.empty((0, 0)), np.empty(0)
        self._drawn: list[tuple[int, Mixture]] = []

    def draw(self, mixture: Mixture, rows: int) -> None:
        z = mixture.draw(self.rng, rows, self.dimension)
        self.add(mixture, z, self.limit_state(z))

    def add(self, mixture: Mixture, z: np.ndarray, margins: np.ndarray) -> None:
        self._drawn.append((len(z), mixture))
        old = np.logaddexp(-self.log_weights, np.log(len(z)) + mixture.log_ratio(self.z))
        new = logsumexp([np.log(rows) + law.log_ratio(z) for rows, law in self._drawn], axis=0)
        self.z, self.log_weights = np.vstack([self.z, z]), -np.concatenate([old, new])
        self.margins = np.vstack([self.margins.reshape(-1, margins.shape[1]), margins])

    @property
    def full(self) -> bool:
        return self.z.size + self.margins.size >= _MOST_NUMBERS

    def log_mass(self, chosen: np.ndarray) -> float:
        return float(logsumexp(self.log_weights[chosen])) if chosen.any() else -np.inf

    def effective_size(self, chosen: np.ndarray) -> float:
        return effective_size(self.log_weights[chosen])

    def heaviest(self, chosen: np.ndarray) -> np.ndarray:
        """The indices of those chosen rows that weigh enough to be worth fitting."""
        rows = np.flatnonzero(chosen)
        rows = rows[self.log_weights[rows] > self.log_weights[rows].max() - 14]
        return rows[np.sort(np.argsort(-self.log_weights[rows], kind="stable")[:_MOST_FITTED])]

    def points(self, rows: np.ndarray) -> WeightedPoints:
        logs = self.log_weights[rows]
        return WeightedPoints(self.z[rows], np.exp(logs - logs.max()))

    def ordinary(self, depth: float) -> np.ndarray:
        """Which rows are no farther out than failures at this depth would be."""
        squares = np.einsum("ij,ij->i", self.z, self.z)
        return squares < depth**2 + 1.3 * self.dimension + 4 * np.sqrt(self.dimension)
