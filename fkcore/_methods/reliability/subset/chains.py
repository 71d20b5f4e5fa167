"""The subset method's two runs: a pilot that finds the stages, and replicates that follow them.

Every state that a chain visits counts, and the next chains start from some of those that pass
the next level (Au and Beck, 2001; the "waste-free" sampler of Dau and Chopin, 2022). That is
another algorithm than the engine's, whose particles keep only their last state.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from ...._engine.core import states
from ...._engine.core.states import State
from ...._engine.results.pooling import OneRun
from ...._engine.running.blocks import UNTIL_BREAK, Block
from ...._engine.validation import checks
from ...shared.moves import crank_nicolson, retuned
from ...shared.survivors import select_evenly, splitting_error, thin
from ...shared.weighted_sample import BlockSample
from .surrogate import Surrogate

# The share of a stage's states that its level aims to keep. The first states are independent and
# can bear a harsh cut; later ones inherit their seeds' errors, so that gentler cuts do better.
_PASSING = (0.07, 0.12, 0.15, 0.2)
_NEAR_ENOUGH = 0.4  # a threshold that keeps this much of the aim is worth no level before it
_ACCEPTANCE = 0.42
_LEAST_PASSING = 0.5  # states a chain, on average: past a plateau, chains lengthen to give this
_COST_OF_A_DECADE, _DECADES_IN_DOUBT = 1.5, 20  # in levels; and more than most events are rare
_FIRST_STEP = 0.7


class OutOfEvaluations(RuntimeError):
    """The pilot's budget did not reach the threshold."""


class Stage(NamedTuple):
    """Chains of ``length`` states in {score >= floor}, of which those at ``level`` or above pass.

    In the first stage the floor is -inf, and the states are independent draws.
    """

    floor: float
    level: float
    length: int
    step: float = 1.0
    surrogate: Surrogate | None = None


class Points(NamedTuple):
    x: State
    scores: np.ndarray
    given: np.ndarray  # to the score, where that is kept; else it has no columns

    def take(self, indices: np.ndarray) -> "Points":
        return Points(states.take(self.x, indices), self.scores[indices], self.given[indices])


def _joined(parts: list[Points]) -> Points:
    x, scores, given = zip(*parts, strict=True)
    return Points(states.concatenate(list(x)), np.concatenate(scores), np.concatenate(given))


@dataclass(frozen=True)
class LevelSets:
    """``propose(rng, floor, step, x)`` is reversible for the law of ``initial``, and spares x."""

    initial: Callable[[np.random.Generator, int], State]
    propose: Callable[[np.random.Generator, float, float, State], State]
    score: Callable[[State], Any]
    threshold: float
    inputs: Callable[[Any], Any] | None = None  # from standard normals x to what the score is given
    keeps_given: bool = False

    @classmethod
    def of_normals(
        cls,
        dimension: int,
        inputs: Callable[[Any], Any],
        score: Callable[[Any], Any],
        threshold: float,
        keeps_given: bool = False,
    ) -> "LevelSets":
        return cls(
            lambda rng, size: rng.standard_normal((size, dimension)),
            lambda rng, level, step, z: crank_nicolson(rng, step, z),
            score,
            threshold,
            inputs,
            keeps_given,
        )

    def draw(self, block: Block, rows: int) -> Points:
        block.advance(rows)
        return self._scored(0, states.drawn(self.initial, block.rng, rows), rows)

    def move(self, block: Block, t: int, stage: Stage, old: Points) -> tuple[Points, Points]:
        """One Metropolis step within {score >= floor}: the new points, and those evaluated."""
        rows = len(old.scores)
        if t == 0:
            new = self.draw(block, rows)
            return new, new
        block.advance(rows)
        x = checks.call("propose", t, self.propose, block.rng, stage.floor, stage.step, old.x)
        x, tried = states.checked("propose", t, x, rows, old.x, given=old.x), np.arange(rows)
        if stage.surrogate:
            tried = stage.surrogate.tried(block.rng, old.x, x)
            x = states.take(x, tried)
        new = self._scored(t, x, tried.size) if tried.size else old.take(tried)
        inside, sources = np.flatnonzero(new.scores >= stage.floor), np.arange(rows)
        sources[tried[inside]] = rows + inside
        return _joined([old, new]).take(sources), new

    def _scored(self, t: int, x: State, rows: int) -> Points:
        given = self.inputs(x) if self.inputs else x
        result = checks.call("score", t, self.score, given)
        scores = checks.scores(t, result, rows, given, self.threshold)
        return Points(x, scores, np.asarray(given) if self.keeps_given else np.empty((rows, 0)))


def evaluations(stages: list[Stage]) -> int:
    """At most, for each particle. A chain's first state was scored in the stage before."""
    return 1 + sum(stage.length - 1 for stage in stages)


@dataclass
class _Ascent:
    """How far a pilot has come."""

    stages: list[Stage]
    next: Stage
    points: Points
    spent: int = 1  # evaluations for each particle
    log_mass: float = 0.0  # to the base 10


@dataclass(frozen=True)
class AdaptiveLevels:
    """The task that climbs to the threshold, choosing each level and step as it goes."""

    problem: LevelSets
    moves: int
    allowance: float  # evaluations for each particle
    max_cost: int

    def __call__(self, block: Block) -> tuple[list[Stage], int]:
        """The stages, and the evaluations that it took to find them."""
        first = Stage(-math.inf, self.problem.threshold, 1, _FIRST_STEP)
        ascent = _Ascent([], first, self.problem.draw(block, block.particles))
        for _ in block.steps(UNTIL_BREAK, ascent):
            if ascent.next.floor >= self.problem.threshold:
                break
            self._climb(block, ascent)
        return ascent.stages, ascent.spent * block.particles

    def _climb(self, block: Block, ascent: _Ascent) -> None:
        """By one level."""
        problem, size, t = self.problem, block.particles, len(ascent.stages)
        now = SimpleNamespace(lowest=None, length=1)
        visited, proposed, risen = [ascent.points], list[Points](), list[Points]()
        for _ in block.steps(UNTIL_BREAK, ascent, now, visited, proposed, risen):
            stage = ascent.next
            # On a plateau, the chains go on until enough of their states have risen above it.
            if sum(len(part.scores) for part in risen) >= size // 4:
                break
            if ascent.spent + 1 > self.allowance:
                seen = _joined([ascent.points, *risen])
                raise OutOfEvaluations(self._why_spent(stage.floor, ascent.log_mass, seen.scores))
            ascent.points, new = problem.move(block, t, stage, ascent.points)
            ascent.spent, now.length = ascent.spent + 1, now.length + 1
            if t:
                step = retuned(stage.step, (new.scores >= stage.floor).mean(), _ACCEPTANCE)
                ascent.next = stage._replace(step=min(step, 1.0))
            visited.append(ascent.points)
            if now.lowest is None:
                proposed.append(new)
            if (now.length - 1) % self.moves == 0:
                seen = _joined(visited)
                visited.clear()
                now.lowest = seen.scores.min() if now.lowest is None else now.lowest
                higher = (seen.scores > now.lowest) | (seen.scores == problem.threshold)
                if higher.any():
                    risen.append(seen.take(np.flatnonzero(higher)))
        seen, aim = _joined(risen), _PASSING[min(t, len(_PASSING) - 1)] * now.length * size
        level = _next_level(seen.scores, aim, size // 4, problem.threshold)
        passed = np.flatnonzero(seen.scores >= level)
        share = passed.size / (now.length * size)
        length = max(self.moves + 1, math.ceil(_LEAST_PASSING / share))
        z, scores, _ = _joined(proposed)
        surrogate = Surrogate.fit(np.asarray(z), scores, stage.floor) if problem.inputs else None
        ascent.stages.append(stage._replace(level=level, length=length, surrogate=surrogate))
        seeds = select_evenly(block.rng, np.array([passed.size]), np.array([size]))
        ascent.next, ascent.points = stage._replace(floor=level), seen.take(passed[seeds])
        ascent.log_mass += math.log10(share)

    def _why_spent(self, floor: float, log_mass: float, scores: np.ndarray) -> str:
        threshold = self.problem.threshold
        reached = f", at level {floor:.6g} (probability about 1e{round(log_mass)})"
        spent = (
            f"The pilot spent its share of max_cost={self.max_cost:,} evaluations"
            f"{reached if floor > -math.inf else ''}."
        )
        decade = _COST_OF_A_DECADE * self.moves * self.max_cost / self.allowance
        other = "Fewer particles cost less, and failure_probability works within any budget."
        if (top := scores.max()) >= threshold:
            decades = 2 - log_mass - math.log10(np.mean(scores >= threshold))
            return f"{spent} It met the event: max_cost={decades * decade:.1e} should do. {other}"
        highest = f"The highest score reached is {top:.6g}, and the threshold is {threshold:.6g}."
        if self.max_cost < _DECADES_IN_DOUBT * decade:
            return (
                f"{spent} {highest} Raise max_cost: each factor of 10 in the probability takes "
                f"about {decade:.1e}. {other}"
            )
        return (
            f"{spent} {highest} The event may be impossible, or the score flat or at a local "
            "maximum there. If not, raise max_cost."
        )


def _next_level(scores: np.ndarray, aim: float, least: int, threshold: float) -> float:
    """The score that about ``aim`` of the states reach, and no fewer than ``least``."""
    levels, ties = np.unique(scores, return_counts=True)
    passing = np.cumsum(ties[::-1])[::-1]
    if levels[-1] == threshold and passing[-1] >= max(_NEAR_ENOUGH * aim, least):
        return threshold
    misfit = np.abs(np.log(passing / aim))
    return float(levels[np.argmin(np.where(passing >= least, misfit, np.inf))])


@dataclass(frozen=True)
class FixedLevels:
    """The task that follows fixed stages. Nothing in it adapts, so it is unbiased.

    ``shell`` is shown the states that go no further, with their log weights and their replicates.
    """

    problem: LevelSets
    stages: list[Stage]
    replicates: int
    shell: Callable[[Points, np.ndarray, np.ndarray], None] | None = None

    def __call__(self, block: Block) -> BlockSample:
        particles, rows = block.particles, block.replicates * block.particles
        log_stages = np.full((block.replicates, len(self.stages)), -np.inf)
        log_mass, extinct_at = np.zeros(block.replicates), np.full(block.replicates, -1)
        now = SimpleNamespace(points=self.problem.draw(block, rows), families=np.arange(rows))
        counts, errors, cost = np.zeros(block.replicates, int), list[OneRun](), np.array(rows)
        gathered = log_stages, log_mass, extinct_at, counts, errors, cost
        for t in block.steps(range(len(self.stages)), now, gathered):
            if t:
                seeds = select_evenly(block.rng, counts, np.where(counts > 0, particles, 0))
                now.points, now.families = now.points.take(seeds), now.families[seeds]
            if now.families.size:
                owners = now.families // particles
                now.points, chains, spent = self._passing(block, t, now.points, owners, log_mass)
                now.families = now.families[chains]
                cost += spent
            counts[:] = np.bincount(now.families // particles, minlength=block.replicates)
            extinct_at[(counts == 0) & (extinct_at < 0)] = t
            with np.errstate(divide="ignore"):
                log_mass += np.log(counts / (particles * self.stages[t].length))
            log_stages[:, t] = log_mass
            if self.replicates == 1:
                errors.append(splitting_error(now.families, particles, log_mass[0]))
        kept, log_shares = thin(block.rng, counts, particles, self.replicates)
        families = now.families[kept]
        log_weights = log_mass[families // particles] + log_shares
        x = states.take(now.points.x, kept)
        return BlockSample(log_stages, errors, extinct_at, int(cost), x, log_weights, families)

    def _passing(
        self, block: Block, t: int, points: Points, owners: np.ndarray, log_mass: np.ndarray
    ) -> tuple[Points, np.ndarray, int]:
        """Run a chain from each point: the states that pass, the chain of each, and the cost."""
        stage, passed, chains = self.stages[t], list[Points](), list[np.ndarray]()
        now = SimpleNamespace(points=points, cost=0)
        for position in block.steps(range(stage.length), now, passed, chains):
            if position:
                now.points, evaluated = self.problem.move(block, t, stage, now.points)
                now.cost += len(evaluated.scores)
            chains.append(np.flatnonzero(now.points.scores >= stage.level))
            passed.append(now.points.take(chains[-1]))
            if self.shell:
                ends = np.flatnonzero(
                    (now.points.scores < stage.level) | (stage is self.stages[-1])
                )
                log_weights = log_mass[owners[ends]] - math.log(stage.length)
                self.shell(now.points.take(ends), log_weights, owners[ends])
        chain = np.concatenate(chains)
        order = np.argsort(chain, kind="stable")
        return _joined(passed).take(order), chain[order], now.cost
