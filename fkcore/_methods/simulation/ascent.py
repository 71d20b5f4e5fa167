"""One replicate of splitting by replay, on levels that are frozen.

A run that reaches a level keeps its own future, and shares its mass with its clones. Where earlier
draws are redrawn too, the clones are the states of a Markov chain, and each of them counts (Au and
Beck, 2001; Dau and Chopin, 2022).
"""

import math
from dataclasses import dataclass
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

from ..._engine.core.selection import systematic
from ..._engine.running.blocks import Block
from .replay import NOT_REPEATED, Played, Player, Segment, WholeRuns
from .tilt import Tilt

UNSTARTED = Played([], -math.inf, [], {})
_LEAST_LENGTH = 4

Particle = tuple[float, Played]  # its mass at a level is this factor times its weight there


class Passage(NamedTuple):
    """On the way to ``level``. ``share`` of the earlier draws are redrawn in a step."""

    level: float
    share: float
    chance: float  # that a state passes
    variance: float  # relative, of a state, with its correlation


class LevelPlan(NamedTuple):
    """If the last stage falls short of the threshold, the pilot stalled there."""

    stages: list[Passage]
    highest: float
    tilt: Tilt
    swallowed: bool = False

    @property
    def levels(self) -> list[float]:
        return [stage.level for stage in self.stages]

    @property
    def lengths(self) -> np.ndarray:
        """Of the chains: in proportion to the deviations, which is the cheapest."""
        deviations = np.sqrt([stage.variance for stage in self.stages]).clip(2)
        return np.ceil(_LEAST_LENGTH * deviations / 2).astype(int)

    @property
    def variance(self) -> float:
        """Relative, of the estimate from one chain at each level, without the tilt."""
        return float(np.sum([stage.variance for stage in self.stages] / self.lengths))

    def by_tilt_alone(self) -> "LevelPlan":
        """Without redraws, whose resampling drops the light runs that a tilt makes."""
        stages = [stage._replace(share=0.0, variance=1 / stage.chance) for stage in self.stages]
        return self._replace(stages=stages)


class Ascent(NamedTuple):
    """What one replicate sends back."""

    logs: np.ndarray  # of the probability of each threshold
    hits: list[Played]
    swallowed: bool


@dataclass(frozen=True)
class SplittingByReplay:
    """The task of one replicate, which draws so many ``hits``. Nothing in it adapts."""

    simulator: WholeRuns
    plan: LevelPlan
    thresholds: np.ndarray
    hits: int = 1

    def __call__(self, block: Block) -> Ascent:
        levels, sums = self.plan.levels, np.zeros(len(self.thresholds))
        now = SimpleNamespace(particles=[(1.0, UNSTARTED)])
        with self.simulator.player(block.rng, self.plan.tilt) as player:
            for t in block.steps(range(len(levels)), now, sums):
                if now.particles:
                    now.particles = self._stage(player, block, now.particles, t, sums)
        hits = _resampled(block.rng, now.particles, levels[-1], self.hits)
        with np.errstate(divide="ignore"):
            return Ascent(np.log(sums), [run for _, run in hits], player.swallowed)

    def _stage(
        self, player: Player, block: Block, parents: list[Particle], t: int, sums: np.ndarray
    ) -> list[Particle]:
        """Those that reach level t. What reaches a threshold on the way is added to ``sums``."""
        levels, share = self.plan.levels, self.plan.stages[t].share
        floor = levels[t - 1] if t else -math.inf
        within = np.flatnonzero((floor < self.thresholds) & (self.thresholds <= levels[t]))
        if share:  # a chain whose length depended on its start would be biased
            parents = _resampled(block.rng, parents, floor, block.particles)
        masses, passed = _masses(parents, floor), list[Particle]()
        # A light run is kept, which costs nothing: it may hold a long draw that has yet to pay.
        expected = np.maximum(block.particles * self.plan.lengths[t] * masses / masses.sum(), 1)
        counts = np.diff(np.floor(block.rng.random() + np.cumsum([0, *expected]))).clip(1)
        owners = np.arange(len(parents)).repeat(counts.astype(int))
        now = SimpleNamespace(factor=0.0, run=UNSTARTED)
        for place in block.steps(range(len(owners)), now, passed, sums):
            k = owners[place]
            if first := place == 0 or owners[place - 1] != k:
                now.factor, now.run = parents[k][0] / counts[k], parents[k][1]
            if not (first and t) and (new := step(player, block, now.run, levels, t, share)):
                now.factor, now.run = masses[k] / counts[k], new
            for j in within:
                sums[j] += now.factor * now.run.weights.get(self.thresholds[j], 0)
            if now.run.peak >= levels[t]:
                passed.append((now.factor, now.run))
        return passed


def _masses(particles: list[Particle], level: float) -> np.ndarray:
    return np.array([factor * run.weights.get(level, 1) for factor, run in particles])


def _resampled(
    rng: np.random.Generator, particles: list[Particle], level: float, count: int
) -> list[Particle]:
    """Systematically, to equal masses at the level."""
    if not particles:
        return []
    masses = _masses(particles, level)
    each, runs = masses.sum() / count, [particles[k][1] for k in systematic(rng, masses, count)]
    return [(each / run.weights[level], run) for run in runs]


def step(
    player: Player, block: Block, run: Played, levels: list[float], reached: int, share: float
) -> Played | None:
    """A clone of a run that has ``reached`` so many levels, or None if it is refused."""
    block.advance(1)
    past = (run.tape + [None] * reached)[:reached]
    if share:
        past = [part and _redrawn(block.rng, part, share) for part in past]
    new = player.run(past, levels, levels[-1])
    if not share and new.checks[:reached] != run.checks[:reached]:
        raise RuntimeError(NOT_REPEATED)
    return new if len(new.checks) >= reached else None


def _redrawn(rng: np.random.Generator, segment: Segment, share: float) -> Segment:
    """At even spaces: one draw alone then changes more often than if each were picked by chance.

    Half the time, normals keep a part of their values, in a Crank-Nicolson step. One large draw
    that carries a run could never grow otherwise.
    """
    words, normals, offset = segment.words.copy(), list(segment.normals), rng.random()
    places = (np.arange(offset, share * len(words)) / share).astype(int).clip(max=len(words) - 1)
    words[places] = rng.bit_generator.random_raw(len(places))
    angle = min(rng.random(), 0.5) * math.pi
    while (place := int(offset / share)) < len(normals):
        normals[place] = math.cos(angle) * normals[place] + math.sin(angle) * rng.standard_normal()
        offset += 1
    return Segment(words, normals)
