"""The subset method's two runs: a pilot that finds the stages, and replicates that follow them.

Every state that a chain visits counts, and the next chains start from some of those that pass
the next level (Au and Beck, 2001; the "waste-free" sampler of Dau and Chopin, 2022). That is
another algorithm than the engine's, whose particles keep only their last state.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._engine import checks, states
from .._engine.blocks import Block
from .._engine.states import State
from .moves import retuned, where
from .sampled import Outcome, splitting_error, spread, thin

_PASSING = 0.2  # the share of a stage's states that the next level aims to keep
_PASSING_LAST = 0.1  # the share at the threshold that makes one more level needless
_ACCEPTANCE = 0.4
_FIRST_STEP = 0.7


class Stage(NamedTuple):
    """Chains of ``length`` states in {score >= floor}, of which those at ``level`` or above pass.

    In the first stage the floor is -inf, and the states are independent draws.
    """

    floor: float
    level: float
    length: int
    step: float = 1.0


class Points(NamedTuple):
    x: State
    scores: np.ndarray

    def take(self, indices: np.ndarray) -> "Points":
        return Points(states.take(self.x, indices), self.scores[indices])


def _joined(parts: list[Points]) -> Points:
    return Points(
        states.concatenate([part.x for part in parts]),
        np.concatenate([part.scores for part in parts]),
    )


@dataclass(frozen=True)
class Problem:
    """``propose(rng, floor, step, x)`` is reversible for the law of ``initial``, and spares x."""

    initial: Callable[[np.random.Generator, int], State]
    propose: Callable[[np.random.Generator, float, float, State], State]
    score: Callable[[State], Any]
    threshold: float

    def draw(self, block: Block, rows: int) -> Points:
        x = checks.call("initial", 0, self.initial, block.rng, rows)
        return self._scored(block, 0, states.checked("initial", 0, x, rows), rows)

    def move(
        self, block: Block, t: int, floor: float, step: float, old: Points
    ) -> tuple[Points, np.ndarray]:
        """One Metropolis step within {score >= floor}, and the mask of the rows that moved."""
        rows = len(old.scores)
        if t == 0:
            return self.draw(block, rows), np.ones(rows, dtype=bool)
        x = checks.call("propose", t, self.propose, block.rng, floor, step, old.x)
        new = self._scored(block, t, states.checked("propose", t, x, rows, old.x), rows)
        inside = new.scores >= floor
        x = states.apply(lambda moved, still: where(inside, moved, still), new.x, old.x)
        return Points(x, np.where(inside, new.scores, old.scores)), inside

    def _scored(self, block: Block, t: int, x: State, rows: int) -> Points:
        block.advance(rows)
        scores = checks.values("score", t, checks.call("score", t, self.score, x), rows)
        return Points(x, np.minimum(scores, self.threshold))


def evaluations(stages: list[Stage]) -> int:
    """Of the score, for each particle. A chain's first state was scored in the stage before."""
    return 1 + sum(stage.length - 1 for stage in stages)


@dataclass(frozen=True)
class Pilot:
    """The task that climbs to the threshold, choosing each level and step as it goes."""

    problem: Problem
    moves: int
    allowance: float  # evaluations for each particle
    max_cost: int

    def __call__(self, block: Block) -> tuple[list[Stage], int]:
        """The stages, and the evaluations that it took to find them."""
        problem, size = self.problem, block.particles
        stages: list[Stage] = []
        points, spent = problem.draw(block, size), 1
        floor, step, log_mass = -math.inf, _FIRST_STEP, 0.0
        while floor < problem.threshold:
            t, visited, length = len(stages), [points], 1
            lowest, level, above = None, None, 0
            # On a plateau, the chains go on until enough of their states have left it.
            while level is None:
                batch = visited if lowest is None else []
                for _ in range(self.moves):
                    if spent + 1 > self.allowance:
                        raise RuntimeError(self._why_spent(floor, log_mass, [points, *visited]))
                    points, moved = problem.move(block, t, floor, step, points)
                    spent, length = spent + 1, length + 1
                    step = min(retuned(step, moved.mean(), _ACCEPTANCE), 1.0) if t else step
                    batch.append(points)
                seen = _joined(batch)
                if lowest is None:
                    lowest, visited = seen.scores.min(), []
                higher = np.flatnonzero((seen.scores > lowest) | (seen.scores == problem.threshold))
                if higher.size:
                    visited.append(seen.take(higher))
                    above += higher.size
                if above >= size // 4:
                    seen = _joined(visited)
                    level = _next_level(seen.scores, length * size, size // 4, problem.threshold)
            passed = np.flatnonzero(seen.scores >= level)
            share = passed.size / (length * size)
            stages.append(Stage(floor, level, max(self.moves + 1, math.ceil(1 / share)), step))
            points = seen.take(passed[spread(block.rng, np.array([passed.size]), np.array([size]))])
            floor, log_mass = level, log_mass + math.log10(share)
        return stages, spent * size

    def _why_spent(self, floor: float, log_mass: float, seen: list[Points]) -> str:
        highest = max(points.scores.max() for points in seen)
        reached = f", at level {floor:.6g} (probability about 1e{round(log_mass)})"
        return (
            f"The pilot spent its share of max_cost={self.max_cost:,} evaluations"
            f"{reached if floor > -math.inf else ''}. The highest score reached is {highest:.6g}, "
            f"and the threshold is {self.problem.threshold:.6g}. The event may be impossible, or "
            "the score flat or at a local maximum there. If not, raise max_cost."
        )


def _next_level(scores: np.ndarray, visited: int, least: int, threshold: float) -> float:
    """The score that ``least`` states reach, and a share of those visited nearest the aim."""
    levels, ties = np.unique(scores, return_counts=True)
    passing = np.cumsum(ties[::-1])[::-1]
    if levels[-1] == threshold and passing[-1] >= _PASSING_LAST * visited:
        return threshold
    misfit = np.abs(np.log(passing / (_PASSING * visited)))
    return float(levels[np.argmin(np.where(passing >= least, misfit, np.inf))])


@dataclass(frozen=True)
class Climb:
    """The task that follows fixed stages. Nothing in it adapts, so it is unbiased."""

    problem: Problem
    stages: list[Stage]
    replicates: int

    def __call__(self, block: Block) -> Outcome:
        particles, rows = block.particles, block.replicates * block.particles
        log_stages = np.full((block.replicates, len(self.stages)), -np.inf)
        log_mass, extinct_at = np.zeros(block.replicates), np.full(block.replicates, -1)
        points, families = self.problem.draw(block, rows), np.arange(rows)
        counts, errors, cost = np.zeros(0, dtype=int), [], rows
        for t, stage in enumerate(self.stages):
            if t:
                seeds = spread(block.rng, counts, np.where(counts > 0, particles, 0))
                points, families = points.take(seeds), families[seeds]
            if families.size:
                cost += families.size * (stage.length - 1)
                points, chains = self._passing(block, t, points)
                families = families[chains]
            counts = np.bincount(families // particles, minlength=block.replicates)
            extinct_at[(counts == 0) & (extinct_at < 0)] = t
            with np.errstate(divide="ignore"):
                log_mass += np.log(counts / (particles * stage.length))
            log_stages[:, t] = log_mass
            if self.replicates == 1:
                errors.append(splitting_error(families, particles, log_mass[0]))
        kept, log_shares = thin(block.rng, counts, particles, self.replicates)
        families = families[kept]
        log_weights = log_mass[families // particles] + log_shares
        x = states.take(points.x, kept)
        return Outcome(log_stages, errors, extinct_at, cost, x, log_weights, families)

    def _passing(self, block: Block, t: int, points: Points) -> tuple[Points, np.ndarray]:
        """Run a chain from each point. Return the states that pass, and the chain of each."""
        floor, level, length, step = self.stages[t]
        passed, chains = [], []
        for position in range(length):
            if position:
                points, _ = self.problem.move(block, t, floor, step, points)
            chains.append(np.flatnonzero(points.scores >= level))
            passed.append(points.take(chains[-1]))
        chain = np.concatenate(chains)
        order = np.argsort(chain, kind="stable")
        return _joined(passed).take(order), chain[order]
