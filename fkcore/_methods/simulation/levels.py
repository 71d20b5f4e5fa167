"""Splitting by replay: a pilot that finds the levels, and replicates that climb them.

At a level, each of some runs that reached it starts a Markov chain on such runs, and every state
of a chain counts (Au and Beck, 2001; Dau and Chopin, 2022). A step draws all that comes after the
level afresh. It may also redraw earlier draws, and is then refused if the level is not reached.
"""

import math
from dataclasses import dataclass
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

from ..._engine.running.blocks import UNTIL_BREAK, Block
from ..shared.moves import retuned
from ..shared.survivors import select_evenly
from .replay import NOT_REPEATED, Played, Player, WholeRuns

PILOT_CHAINS = 50
_CLONES = 8  # of each of the pilot's chains, before any redraws
_PASSING = 0.2  # the share of the clones that a level aims to keep
_ENOUGH = 14  # of the pilot's chains, that must pass a level
_ACCEPTANCE = 0.4
_LEAST_LENGTH = 4
_PATIENCE = 0.1  # the share of the pilot that may pass with no chain rising
_EMPTY = Played([], -math.inf, [])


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
        """Relative, of the estimate from one chain at each level."""
        return float(np.sum([stage.variance for stage in self.stages] / self.lengths))


def _step(
    player: Player, block: Block, run: Played, levels: list[float], goal: float, share: float
) -> tuple[Played, bool]:
    """From a run that has reached all the ``levels``. Also says whether the step was taken."""
    block.advance(1)
    past = run.tape[: len(levels)]
    if share:
        past = [None if part is None else _redrawn(block.rng, part, share) for part in past]
    new = player.run(past, [*levels, goal], goal)
    if not share and new.checks[: len(levels)] != run.checks[: len(levels)]:
        raise RuntimeError(NOT_REPEATED)
    return (new, True) if len(new.checks) >= len(levels) else (run, False)


def _redrawn(rng: np.random.Generator, part: np.ndarray, share: float) -> np.ndarray:
    return np.where(rng.random(len(part)) < share, rng.bit_generator.random_raw(len(part)), part)


def _chosen(rng: np.random.Generator, runs: list[Played], count: int) -> list[Played]:
    return [runs[k] for k in select_evenly(rng, np.array([len(runs)]), np.array([count]))]


@dataclass(frozen=True)
class LevelSearch:
    """The task that returns a `LevelPlan`, within so many runs."""

    simulator: WholeRuns
    threshold: float
    most_runs: int

    def __call__(self, block: Block) -> LevelPlan:
        now = SimpleNamespace(chains=[_EMPTY] * PILOT_CHAINS, highest=-math.inf, share=0.1)
        stages: list[Passage] = []
        with self.simulator.player(block.rng) as player:
            for _ in block.steps(UNTIL_BREAK, now, stages):
                levels = [stage.level for stage in stages]
                if levels[-1:] == [self.threshold]:
                    break
                if not (stage := self._stage(player, block, now, levels)):
                    break
                stages.append(stage)
            return LevelPlan(stages, now.highest, player.swallowed)

    def _stage(
        self, player: Player, block: Block, now: SimpleNamespace, levels: list[float]
    ) -> Passage | None:
        """Go on until enough chains have risen, and make ``now.chains`` those of the next level."""
        peaks, risen = list[list[float]](), list[tuple[int, Played]]()  # a row a round; by chain
        own = SimpleNamespace(floor=math.inf, least_rounds=_CLONES)
        for rounds in block.steps(UNTIL_BREAK, now, own, peaks, risen):
            if rounds == _CLONES and levels and _seldom_part(np.array(peaks)):
                own.least_rounds = 3 * _CLONES
            higher = [pair for pair in risen if self._rises(pair[1], own.floor)]
            if rounds >= own.least_rounds and len({k for k, _ in higher}) >= _ENOUGH:
                break
            stalled = not higher and rounds * PILOT_CHAINS > _PATIENCE * self.most_runs
            if stalled or block.moves + 2 * PILOT_CHAINS > self.most_runs:
                return None
            share = now.share if rounds >= _CLONES and levels else 0.0
            steps = [_step(player, block, run, levels, self.threshold, share) for run in now.chains]
            now.chains, taken = zip(*steps, strict=True)
            if share:
                now.share = min(retuned(share, float(np.mean(taken)), _ACCEPTANCE), 1.0)
            peaks += [[run.peak for run in now.chains]] * (rounds < _CLONES)
            own.floor = min(own.floor, *(run.peak for run in now.chains))
            risen += [
                (k, run)
                for k, run in enumerate(now.chains)
                if rounds < _CLONES or self._rises(run, own.floor)
            ]
            now.highest = max(now.highest, *(run.peak for run in now.chains))

        higher.sort(key=lambda pair: pair[1].peak)
        bests, states = sorted({k: run.peak for k, run in higher}.values()), rounds * PILOT_CHAINS
        level = min(higher[-int(_PASSING * states) :][0][1].peak, bests[-_ENOUGH], self.threshold)
        chains, runs = zip(
            *sorted((p for p in higher if p[1].peak >= level), key=lambda p: p[0]), strict=True
        )
        # They passed the level before it was chosen, so they are made again, to stop there.
        block.advance(PILOT_CHAINS)
        starts = _chosen(block.rng, list(runs), PILOT_CHAINS)
        now.chains = [player.run(run.tape, [*levels, level], level) for run in starts]
        counts, chance = np.bincount(chains, minlength=PILOT_CHAINS), len(runs) / states
        clumping, share = (
            counts.var() / counts.mean(),
            now.share * (rounds > _CLONES and bool(levels)),
        )
        if rounds == _CLONES:  # a start will have half as many clones as it had here
            clumping = (clumping + 1 - chance) / 2
        return Passage(level, share, chance, float(max(clumping, 1 - chance) / chance))

    def _rises(self, run: Played, floor: float) -> bool:
        return run.peak > floor or run.peak >= self.threshold


def _seldom_part(peaks: np.ndarray) -> bool:
    """Whether the start, a column, settles most of how high its clones rank."""
    ranks = np.sort(peaks, axis=None).searchsorted(peaks)
    return bool(ranks.mean(axis=0).var() >= 0.9 * ranks.var())


class Ascent(NamedTuple):
    """What one replicate sends back."""

    logs: np.ndarray  # of the probability of each threshold
    hit: Played | None
    swallowed: bool


@dataclass(frozen=True)
class Ascending:
    """The task of one replicate. Nothing in it adapts, so it is unbiased."""

    simulator: WholeRuns
    plan: LevelPlan
    thresholds: np.ndarray

    def __call__(self, block: Block) -> Ascent:
        levels, size = self.plan.levels, block.particles
        now = SimpleNamespace(passed=[_EMPTY], log_mass=0.0)
        logs = np.full(len(self.thresholds), -np.inf)
        with self.simulator.player(block.rng) as player:
            for t in block.steps(range(len(levels)), now, logs):
                if not now.passed:
                    break
                stage, length = self.plan.stages[t], int(self.plan.lengths[t])
                starts, passed, counts = (
                    _chosen(block.rng, now.passed, size),
                    list[Played](),
                    0 * self.thresholds,
                )
                for k in block.steps(range(size), passed, counts):
                    run = starts[k]
                    for move in range(length):  # the first has the start's future still to draw
                        share = stage.share if move else 0.0
                        run, _ = _step(player, block, run, levels[:t], stage.level, share)
                        counts += self.thresholds <= run.peak
                        passed += [run] * (run.peak >= stage.level)
                within = (self.thresholds <= stage.level) & (
                    self.thresholds > max(levels[:t], default=-np.inf)
                )
                with np.errstate(divide="ignore"):
                    logs[within] = now.log_mass + np.log(counts[within] / (size * length))
                    now.log_mass += np.log(len(passed) / (size * length))
                now.passed = passed
            hit = now.passed[block.rng.integers(len(now.passed))] if now.passed else None
            return Ascent(logs, hit, player.swallowed)
