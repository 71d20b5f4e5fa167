"""What `keep_paths` keeps: every generation of a block, and then a sample of the paths that hit."""

from typing import NamedTuple

import numpy as np

from ...._engine.core import states
from ...._engine.core.selection import systematic
from ...._engine.core.states import State


class PathSample(NamedTuple):
    """One row a path. A path that hit before the horizon stays at the state of its hit."""

    paths: State
    times: np.ndarray
    log_weights: np.ndarray  # those of a replicate add up to its estimate
    owners: np.ndarray  # the replicate
    families: np.ndarray  # the row at time 0


class PathHistory:
    """Call `record` after each move, and `hit` for the rows that then meet the event."""

    def __init__(self, horizon: int) -> None:
        self._horizon = horizon
        self._generations: list[State] = []
        self._ancestors: list[np.ndarray] = []
        self._hits = [(*np.empty((3, 0), np.intp), np.empty(0))]

    def record(self, x: State, ancestors: np.ndarray) -> None:
        self._generations.append(states.copy(x))
        self._ancestors.append(ancestors)

    def hit(self, rows: np.ndarray, owners: np.ndarray, log_weights: np.ndarray) -> None:
        times = np.full(len(rows), len(self._generations) - 1)
        self._hits.append((times, rows, owners, log_weights))

    def sample(self, rng: np.random.Generator, most: int) -> PathSample:
        """At most so many paths of each replicate."""
        times, rows, owners, log_weights = map(np.concatenate, zip(*self._hits, strict=True))
        for owner in np.flatnonzero(np.bincount(owners) > most):
            own = owners == owner
            log_weights[own] = _thinned(rng, log_weights[own], most)
        kept = log_weights > -np.inf
        times, rows = times[kept], rows[kept]

        line, visited = np.zeros(len(rows), np.intp), []
        for t in reversed(range(len(self._generations))):
            line[times == t] = rows[times == t]
            visited.append(states.take(self._generations[t], line))
            if t:
                line = self._ancestors[t][line]
        steps = np.minimum(np.arange(self._horizon + 1), times[:, None])
        place = steps, np.arange(len(rows))[:, None]
        paths = states.apply(lambda *parts: np.stack(parts)[place], *visited[::-1])
        return PathSample(paths, times, log_weights[kept], owners[kept], line)


def _thinned(rng: np.random.Generator, log_weights: np.ndarray, most: int) -> np.ndarray:
    """Systematic selection, with the copies of a path merged into its weight."""
    weights = np.exp(log_weights - log_weights.max())
    copies = np.bincount(systematic(rng, weights, most), minlength=len(weights))
    with np.errstate(divide="ignore"):
        return log_weights.max() + np.log(copies * weights.sum() / most)
