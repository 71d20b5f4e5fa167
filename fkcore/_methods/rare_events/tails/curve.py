"""The exceedance curve, roughly: where to aim for the level that has a given probability."""

import functools
import math
from typing import NamedTuple

import numpy as np

from ...._engine.running.blocks import Block
from .budget import Budget
from .event import Event, log_sum
from .ladder.estimator import FIRST_PILOT
from .ladder.guide import GuidedSwarm, Index
from .ladder.pilot import measure
from .solve import ladder_indices
from .steering.climb import Climb, depth_of
from .steering.paths import Setting
from .steering.record import Record
from .steering.search import Search

_POINTS = 120  # that one sample gives


class Curve(NamedTuple):
    """log P(the score reaches the level), at ascending levels. It never rises."""

    levels: np.ndarray
    logs: np.ndarray
    discrete: bool  # the score takes no values between these

    def level(self, log_probability: float) -> float:
        """The highest level that is so likely. Beyond the curve's ends, it is extended straight."""
        levels, logs = self.levels[self.logs > -np.inf], self.logs[self.logs > -np.inf]
        if self.discrete or logs[0] == logs[-1]:
            return float(levels[max(int(np.sum(logs >= log_probability)) - 1, 0)])
        if log_probability >= logs[-1]:
            return float(np.interp(-log_probability, -logs, levels))
        inner = max(int(np.sum(logs > logs[-1] + 1)) - 1, 0)
        slope = (levels[-1] - levels[inner]) / (logs[inner] - logs[-1])
        return float(levels[-1] + slope * (logs[-1] - log_probability))

    def amended(self, levels: np.ndarray, logs: np.ndarray) -> "Curve":
        """With better values at these levels, and the rest moved to join them."""
        if not (logs > -np.inf).any():
            kept = self.levels < levels[0]
            kept[0] = True
            return Curve(self.levels[kept], self.logs[kept], self.discrete)
        levels, logs = levels[logs > -np.inf], np.minimum.accumulate(logs[logs > -np.inf])
        moves = logs[[0, -1]] - np.interp(levels[[0, -1]], self.levels, self.logs)
        if levels[0] > self.levels[-1]:
            moves[0] = 0.0
        below, above = self.levels < levels[0], self.levels > levels[-1]
        joined = np.clip(self.logs[below] + moves[0], logs[0], 0), logs, self.logs[above] + moves[1]
        levels = np.concatenate([self.levels[below], levels, self.levels[above]])
        return Curve(levels, np.minimum.accumulate(np.concatenate(joined)), self.discrete)


class _Rises(NamedTuple):
    """Each new high of some weighted paths. It counts for the levels that it passes."""

    peaks: np.ndarray
    scores: np.ndarray
    log_weights: np.ndarray

    def curve(self) -> Curve:
        ordered = np.sort(self.scores)
        distinct = np.unique(ordered)
        from_the_top = np.geomspace(len(ordered), min(4, len(ordered)), _POINTS).astype(int)
        levels = distinct if len(distinct) <= _POINTS else np.unique(ordered[-from_the_top])
        passed = ((self.peaks < level) & (level <= self.scores) for level in levels)
        logs = np.minimum([log_sum(self.log_weights[rises]) for rises in passed], 0)
        top = ordered[-max(len(ordered) // 4, 1) :]
        return Curve(
            levels, np.maximum.accumulate(logs[::-1])[::-1], 2 * len(np.unique(top)) < len(top)
        )


def _rises(sample: Record) -> _Rises:
    scores = sample.counted_scores
    peaks = np.vstack([np.full(sample.rows, -np.inf), np.maximum.accumulate(scores)[:-1]])
    new = scores > peaks
    return _Rises(peaks[new], scores[new], sample.log_weights[new] - math.log(sample.rows))


def _up_a_ladder(event: Event, index: Index, depth: float, block: Block) -> _Rises:
    guided, rises = GuidedSwarm(event, index, block, qmc=False), list[tuple[np.ndarray, ...]]()
    for t in block.steps(range(event.horizon + 1), guided, rises):
        if t:
            scale = measure(guided.indices, guided.log_weights)
            guided.advance(scale.knots, scale.log_products(t, None, depth))
        if event.counts_at(t):
            _, _, logs = guided.reaching(-np.inf)
            new = guided.scores > guided.peaks
            rises.append((guided.peaks[new], guided.scores[new], logs[new]))
    return _Rises(*map(np.concatenate, zip(*rises, strict=True)))


def survey(setting: Setting, plain: Record | None, log_probability: float, budget: Budget) -> Curve:
    """The curve down to about this probability: the highest that steering or a ladder sees."""
    samples = [_rises(plain)] if plain else []
    if plain and setting.layout.slots and log_probability < -2:

        def rare_enough(sample: Record, log_reached: float) -> bool:
            samples.append(_rises(sample))
            return log_reached < log_probability - 1

        with Search(setting, plain, 0).surviving():
            Climb(setting, [], budget.part(1 / 2)).run(None, plain, rare_enough, samples)
    depth = depth_of(log_probability - 3 - setting.event.ever * math.log(setting.event.horizon))
    for index in ladder_indices(setting, plain, budget.part(1 / 4)):
        size = max(min(FIRST_PILOT, budget.paths_left(setting.event.horizon) // 2), 8)
        ladder = functools.partial(_up_a_ladder, setting.event, index, depth)
        samples.append(
            budget.run_one(ladder, size, steps=setting.event.horizon, row_bytes=setting.row_bytes)
        )

    curves = [sample.curve() for sample in samples if sample.scores.size]
    if not curves:
        raise ValueError("score returned -inf for every path, so it has no quantile.")
    levels = np.unique(np.concatenate([curve.levels for curve in curves]))
    # Below its own levels a sample says nothing, and too little of those that it overshot.
    logs = [np.interp(levels, c.levels, c.logs, left=-np.inf, right=-np.inf) for c in curves]
    highest = np.maximum.accumulate(np.max(logs, axis=0)[::-1])[::-1]
    return Curve(levels, highest, all(curve.discrete for curve in curves))
