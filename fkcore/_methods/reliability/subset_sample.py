"""The subset method as a `Sample`, for failures that no mixture of normal laws can cover."""

from collections.abc import Callable

import numpy as np

from ..._engine.running.blocks import replicate
from ..._engine.running.call import Running
from ..shared.moves import crank_nicolson
from ..shared.survivors import select_evenly
from .limit_state import LimitState
from .sampling import Sample, Weighted
from .subset_chains import AdaptiveLevels, LevelSets, OutOfEvaluations, Stage, evaluations

_MOVES, _PILOT_CHAINS = 10, 100
Score = Callable[[np.ndarray], np.ndarray]  # of the margins; at least 0 on the rarest failure


def pilot_stages(
    limit_state: LimitState, score: Score, allowance: float, rng: np.random.Generator
) -> list[Stage] | None:
    """The levels up to failure, or None if the allowance of evaluations does not reach it."""
    dimension = limit_state.laws.dimension
    problem = LevelSets(
        lambda rng, size: rng.standard_normal((size, dimension)),
        lambda rng, level, step, z: crank_nicolson(rng, step, z),
        lambda z: np.minimum(score(limit_state(z)), 0.0),
        0.0,
        screened=True,
    )
    pilot = AdaptiveLevels(problem, _MOVES, allowance / _PILOT_CHAINS, int(allowance))
    try:
        [(stages, _)] = replicate(pilot, Running(rng), particles=_PILOT_CHAINS, here=True)
    except OutOfEvaluations:
        return None
    return stages


class SubsetSample(Sample):
    """A draw is a chain. The states that stay below each level weigh the shell that they lie in."""

    method = "the subset method"
    least_draws = 20  # a small population gives a very skewed estimate

    def __init__(
        self,
        stages: list[Stage],
        score: Score,
        limit_state: LimitState,
        thresholds: np.ndarray,
        replicates: int,
        rng: np.random.Generator,
    ) -> None:
        super().__init__(limit_state, thresholds, replicates, rng)
        self._stages, self._score, self.draw_cost = stages, score, evaluations(stages)

    @property
    def effective_failures(self) -> np.ndarray:
        """A replicate's failures are kin, so only the agreement of the replicates tells."""
        return np.nan_to_num(0.5 / np.maximum(self.relative_errors, 1e-9) ** 2)

    def _draw(self, draws: int) -> None:
        owners = np.repeat(np.arange(self.replicates), draws)
        z = self.rng.standard_normal((len(owners), self.limit_state.laws.dimension))
        chains = Weighted(z, self.limit_state(z), np.zeros(len(z)), owners)
        for stage in self._stages:
            chains = chains._replace(log_weights=chains.log_weights - np.log(stage.length))
            passed = []
            for position in range(stage.length):
                chains = self._moved(chains, stage) if position else chains
                onward = (self._score(chains.margins) >= stage.level) & (stage.level < 0)
                self._count(chains.take(~onward))
                passed.append(chains.take(onward))
            seeds = Weighted.joined(passed)
            if not len(seeds.z):
                return
            counts = np.bincount(seeds.replicates, minlength=self.replicates)
            chosen = select_evenly(self.rng, counts, np.where(counts > 0, draws, 0))
            chains = seeds.take(np.argsort(seeds.replicates, kind="stable")[chosen])
            chains.log_weights[:] += np.log(counts[chains.replicates] / draws)

    def _moved(self, chains: Weighted, stage: Stage) -> Weighted:
        step = 1.0 if stage is self._stages[0] else stage.step
        proposal, tried = crank_nicolson(self.rng, step, chains.z), np.arange(len(chains.z))
        if stage.screen:
            tried = stage.screen.tried(self.rng, chains.z, proposal)
        z, margins = chains.z.copy(), chains.margins.copy()
        if tried.size:
            new = self.limit_state(proposal[tried])
            inside = self._score(new) >= stage.floor
            z[tried[inside]], margins[tried[inside]] = proposal[tried[inside]], new[inside]
        return chains._replace(z=z, margins=margins)
