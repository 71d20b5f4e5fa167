"""The pilot of splitting by replay, which finds the levels, the redraws and the tilt."""

import math
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np

from ..._engine.running.blocks import UNTIL_BREAK, Block
from ..shared.moves import retuned
from ..shared.survivors import select_evenly
from .ascent import UNSTARTED, LevelPlan, Passage, SplittingByReplay, step
from .replay import Played, Player, WholeRuns
from .tilt import NO_TILT, Climb, fitted

PILOT_CHAINS = 50
_CLONES = 8  # of each of the pilot's chains, before any redraws
_PASSING = 0.2  # the share of the clones that a level aims to keep
_ENOUGH = 14  # of the pilot's chains, that must pass a level
_ACCEPTANCE = 0.4
_PATIENCE = 0.1  # the share of the pilot that may pass with no chain rising
_LAST_CLIMBS = 3  # of a run, to fit the first tilt: a long draw may pay off some levels later
_REFITS = 2


def _chosen(rng: np.random.Generator, runs: list[Played], count: int) -> list[Played]:
    return [runs[k] for k in select_evenly(rng, np.array([len(runs)]), np.array([count]))]


@dataclass(frozen=True)
class LevelSearch:
    """The task that returns a `LevelPlan`, within so many runs."""

    simulator: WholeRuns
    threshold: float
    most_runs: int

    def __call__(self, block: Block) -> LevelPlan:
        now = SimpleNamespace(chains=[UNSTARTED] * PILOT_CHAINS, highest=-math.inf, share=0.1)
        stages, climbs = list[Passage](), list[list[Climb]]()
        with self.simulator.player(block.rng) as player:
            for _ in block.steps(UNTIL_BREAK, now, stages, climbs):
                levels = [stage.level for stage in stages]
                if levels[-1:] == [self.threshold]:
                    break
                if not (stage := self._stage(player, block, now, levels, climbs)):
                    break
                stages.append(stage)
            now.plan = LevelPlan(stages, now.highest, fitted(climbs, NO_TILT), player.swallowed)
        for _ in block.steps(range(_REFITS), now):
            if now.plan.tilt.laws and now.plan.levels[-1] == self.threshold:
                now.plan = self._refitted(block, now.plan)
        return now.plan

    def _refitted(self, block: Block, plan: LevelPlan) -> LevelPlan:
        """To the hits of a tilted replicate, which has the long draws that plain clones miss."""
        tilted = plan.by_tilt_alone()
        if block.moves + PILOT_CHAINS * (tilted.lengths.sum() + 1) > self.most_runs:
            return plan
        hits = SplittingByReplay(self.simulator, tilted, np.empty(0), PILOT_CHAINS)(block).hits
        with self.simulator.player(block.rng) as player:
            block.advance(len(hits))
            climbs = [player.climbs_of(run, plan.levels)[1] for run in hits]
        return plan._replace(tilt=fitted(climbs, plan.tilt))

    def _stage(
        self,
        player: Player,
        block: Block,
        now: SimpleNamespace,
        levels: list[float],
        climbs: list[list[Climb]],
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
            ahead = [*levels, self.threshold]
            steps = [step(player, block, run, ahead, len(levels), share) for run in now.chains]
            now.chains = [new or run for new, run in zip(steps, now.chains, strict=True)]
            if share:
                taken = sum(map(bool, steps)) / PILOT_CHAINS
                now.share = min(retuned(share, taken, _ACCEPTANCE), 1.0)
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
        now.chains, seen = zip(
            *(player.climbs_of(run, [*levels, level]) for run in starts), strict=True
        )
        climbs += [own[-_LAST_CLIMBS:] for own in seen]
        counts, chance = np.bincount(chains, minlength=PILOT_CHAINS), len(runs) / states
        clumping = counts.var() / counts.mean()
        share = now.share * (rounds > _CLONES and bool(levels))
        if rounds == _CLONES:  # a start will have half as many clones as it had here
            clumping = (clumping + 1 - chance) / 2
        return Passage(level, share, chance, float(max(clumping, 1 - chance) / chance))

    def _rises(self, run: Played, floor: float) -> bool:
        return run.peak > floor or run.peak >= self.threshold


def _seldom_part(peaks: np.ndarray) -> bool:
    """Whether the start, a column, settles most of how high its clones rank."""
    ranks = np.sort(peaks, axis=None).searchsorted(peaks)
    return bool(ranks.mean(axis=0).var() >= 0.9 * ranks.var())
