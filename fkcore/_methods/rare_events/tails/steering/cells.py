"""The cells of a route's tables: by period, by range of the score, and by phase.

The phase is whether the path has had a rare draw yet. Before a shock, a path should move as one
that is going to have it, and afterwards it needs no second one.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

_PERIODS, _RANGES = 8, 7


def rare_edge(served: np.ndarray) -> float:
    """The size of a draw that a plain path has in one column, at any step, once in fifty."""
    return float(-ndtri(0.01 / max(served.sum(axis=0).max(initial=0), 5)))


@dataclass(frozen=True)
class Cells:
    """Cell 0 is the start."""

    periods: np.ndarray  # of each step, from 0. They are shorter near the horizon
    edges: np.ndarray  # between the ranges
    rare: np.ndarray  # a mask of the columns whose draws beyond ``edge`` change the phase
    edge: float

    @classmethod
    def of_time_alone(cls, served: np.ndarray) -> "Cells":
        to_go = np.linspace(1, 0, len(served))
        periods = np.minimum(_PERIODS * np.sqrt(to_go), _PERIODS - 1).astype(np.intp)
        return cls(periods, np.empty(0), np.zeros(served.shape[1], bool), rare_edge(served))

    @classmethod
    def fitted(
        cls,
        served: np.ndarray,
        scores: np.ndarray,
        z: np.ndarray,
        counted: np.ndarray,
        weights: np.ndarray,
        rare: np.ndarray,
    ) -> "Cells":
        """To some paths: their earlier scores and their noise, at the steps that are counted."""
        plain = cls.of_time_alone(served)
        beyond = (np.abs(z) > plain.edge) & counted[:, None]
        beyond[0] = False
        periods = plain.periods
        # A step that takes many of the rare draws is a period of its own.
        by_step = beyond[:, rare].any(axis=1) @ weights
        special = np.flatnonzero(by_step > max(0.2, 4 * by_step.mean()))
        periods[special] = _PERIODS + np.arange(len(special))
        return cls(periods, _edges(scores[1:], counted[1:]), rare, plain.edge)

    @property
    def _shape(self) -> tuple[int, int, int]:
        return self.periods.max() + 1, len(self.edges) + 1, 2

    @property
    def count(self) -> int:
        return 1 + int(np.prod(self._shape))

    def __call__(self, t: int, earlier_scores: np.ndarray, jumped: np.ndarray) -> np.ndarray:
        if t == 0:
            return np.zeros(len(earlier_scores), np.intp)
        first = 1 + 2 * self.periods[t] * (len(self.edges) + 1)
        return first + 2 * np.searchsorted(self.edges, earlier_scores, "right") + jumped

    def are_jumps(self, columns: slice, z: np.ndarray) -> np.ndarray:
        """Which paths have a rare draw among these, (..., columns, paths)."""
        return (np.abs(z[..., self.rare[columns], :]) > self.edge).any(axis=-2)

    def jumped_before(self, z: np.ndarray) -> np.ndarray:
        """The phase at each step, from all the noise of some paths."""
        jumps = self.are_jumps(slice(None), z)
        return jumps.cumsum(axis=0) > jumps

    def groups(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The groups that each cell is in: its phase, and within that its range and its period.

        The start is alone in group 0.
        """
        period, place, phase = np.unravel_index(np.arange(self.count - 1), self._shape)
        phases, ranges, periods = (np.append(0, 1 + phase + 2 * k) for k in (0, place, period))
        return phases, ranges, periods


def _edges(scores: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """Ranges that share out the paths' time, and their new highs, which take little of it."""
    if not counted.any():
        return np.empty(0)
    highs = counted[1:] & (scores[1:] > np.maximum.accumulate(scores)[:-1])
    shares = np.arange(1, _RANGES) / _RANGES
    samples = [np.sort(sample) for sample in (scores[counted], scores[1:][highs]) if sample.size]
    return np.unique([sample[(shares * sample.size).astype(int)] for sample in samples])
