"""The subset method as a `Sample`, for failures that no mixture of normal laws can cover."""

import numpy as np

from ...._engine.core.random import Generator
from ...._engine.running.blocks import Block
from ..limit_state import LimitState, Safety
from ..sampling import Sample, Weighted
from .chains import (
    AdaptiveLevels,
    FixedLevels,
    LevelSets,
    OutOfEvaluations,
    Points,
    Stage,
    evaluations,
)

_MOVES, _PILOT_CHAINS = 10, 100


def pilot_stages(
    limit_state: LimitState, safety: Safety, allowance: float, rng: Generator
) -> list[Stage] | None:
    """The levels up to failure, or None if the allowance of evaluations does not reach it."""
    problem = _level_sets(limit_state, safety)
    pilot = AdaptiveLevels(problem, _MOVES, allowance / _PILOT_CHAINS, int(allowance))
    try:
        return pilot(Block(0, 1, _PILOT_CHAINS, rng))[0]
    except OutOfEvaluations:
        return None


class SubsetSample(Sample):
    """A draw is a chain. The states that stay below each level weigh the shell that they lie in."""

    method = "the subset method"
    least_draws = 20  # a small population gives a very skewed estimate

    def __init__(
        self,
        stages: list[Stage],
        safety: Safety,
        limit_state: LimitState,
        replicates: int,
        rng: Generator,
    ) -> None:
        super().__init__(limit_state, replicates, rng)
        self._task = FixedLevels(_level_sets(limit_state, safety), stages, replicates, self._shell)
        self.draw_cost = evaluations(stages)

    def _draw(self, draws: int) -> None:
        self._task(Block(0, self.replicates, draws, self.rng))

    def _shell(self, points: Points, log_weights: np.ndarray, replicates: np.ndarray) -> None:
        self._count(Weighted(np.asarray(points.x), points.given, log_weights, replicates))


def _level_sets(limit_state: LimitState, safety: Safety) -> LevelSets:
    dimension = limit_state.laws.dimension
    return LevelSets.of_normals(dimension, limit_state, lambda m: -safety(m), 0.0, keeps_given=True)
