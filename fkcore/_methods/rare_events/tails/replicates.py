"""Independent estimates from a frozen method: the trials, and the final run that they size."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from ...._engine.running.blocks import Block
from .budget import Budget
from .event import Event
from .trail import PathSample

FINAL_REPLICATES = 48  # few and large, which suits quasi-random noise
LEAP = 16  # the final run is at most this many times the trial that sized it

_SAMPLE_ROWS, _SAMPLE_BYTES = 20_000, 2**28  # of the paths that are kept


class BlockEstimates(NamedTuple):
    logs: np.ndarray  # (replicates, levels)
    log_squares: float  # of the sum of the hits' squared weights, if the paths are independent
    quasi: bool  # whether the step took quasi-random draws
    sample: PathSample | None


class Method(Protocol):
    """Steering or the ladder, once it has learned."""

    @property
    def event(self) -> Event: ...
    @property
    def path_cost(self) -> int: ...
    @property
    def row_bytes(self) -> int: ...
    @property
    def least_rows(self) -> int: ...

    def largest(self, row_bytes: int) -> int:
        """The most particles in a replicate."""

    def task(self, kept_paths: int) -> Callable[[Block], BlockEstimates]:
        """Keeps up to so many paths of each replicate."""


@dataclass(frozen=True)
class Replicates:
    """The blocks of one run. What is not by level is about the threshold that it aimed at."""

    event: Event
    blocks: list[BlockEstimates]
    logs_by_level: np.ndarray
    particles: int

    @property
    def logs(self) -> np.ndarray:
        return self.logs_by_level[:, self.event.aimed_at]

    @property
    def paths(self) -> int:
        return self.particles * len(self.logs)

    @property
    def quasi(self) -> bool:
        return any(block.quasi for block in self.blocks)

    @property
    def log_value(self) -> float:
        return float(np.logaddexp.reduce(self.logs)) - math.log(len(self.logs))

    @property
    def relative_variances(self) -> np.ndarray:
        """Of one replicate, by level; infinite with no hit."""
        return np.nan_to_num(self._deviations.var(axis=0, ddof=1), nan=np.inf)

    @property
    def relative_variance(self) -> float:
        return float(self.relative_variances[self.event.aimed_at])

    @property
    def relative_error(self) -> float:
        return math.sqrt(self.relative_variance / len(self.logs))

    @property
    def skewnesses(self) -> np.ndarray:
        """Of one replicate, by level; never below 0."""
        variances = self._deviations.var(axis=0)
        third = np.mean(self._deviations**3, axis=0)
        return np.fmax(third / np.where(variances > 1e-20, variances, np.inf) ** 1.5, 0)

    @property
    def effective_hits(self) -> float:
        """Of independent paths: as many hits of equal weight would give the same variance."""
        if self.log_value == -np.inf:
            return 0.0
        log_squares = np.logaddexp.reduce([block.log_squares for block in self.blocks])
        return math.exp(2 * np.logaddexp.reduce(self.logs) - log_squares)

    @property
    def path_variance(self) -> float:
        """Relative, of one independent path. With no hit, the least that it can be."""
        return self.paths / max(self.effective_hits, 1) - 1

    @property
    def _deviations(self) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            values = np.exp(self.logs_by_level - self.logs_by_level.max(axis=0))
        return values / values.mean(axis=0) - 1

    def merged(self, count: int) -> np.ndarray:
        """(count, levels): the logs of the means of equal groups of replicates."""
        groups = self.logs_by_level.reshape(count, -1, len(self.event.levels))
        return np.logaddexp.reduce(groups, axis=1) - math.log(groups.shape[1])

    def exceeds(self, other: "Replicates", errors: float) -> bool:
        """Whether this estimate is the higher by more than so many standard errors."""
        if other.log_value == -np.inf:
            return self.log_value > -np.inf
        error = math.hypot(self.relative_error, other.relative_error)
        return self.log_value - other.log_value > errors * error


class Plan(NamedTuple):
    """A method's last trial, and the paths that a final run needs: infinite if it is unsteady."""

    method: Method
    trial: Replicates
    needed: float

    @property
    def cost(self) -> float:
        return self.needed * self.method.path_cost


def run(
    method: Method, budget: Budget, paths: float, groups: int, path_bytes: int = 0
) -> Replicates:
    """Share ``paths`` between a multiple of ``groups`` replicates.

    Given the size of a path, a sample of the paths is kept.
    """
    row_bytes = method.row_bytes + 2 * path_bytes
    replicates = groups * math.ceil(max(paths, 1) / groups / method.largest(row_bytes))
    particles = max(int(paths / replicates), 1)
    kept = max(min(_SAMPLE_ROWS, _SAMPLE_BYTES // path_bytes) // replicates, 2) if path_bytes else 0
    blocks = budget.run(
        method.task(kept),
        particles,
        replicates,
        steps=method.path_cost,
        row_bytes=row_bytes,
        least_rows=method.least_rows,
        log_estimates=lambda counted: counted[0].logs[:, method.event.aimed_at],
    )
    logs = np.concatenate([block.logs for block in blocks])
    return Replicates(method.event, blocks, logs, particles)
