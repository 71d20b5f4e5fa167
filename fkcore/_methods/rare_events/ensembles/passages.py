"""An ensemble of a process up to a horizon, or until its paths stop: the weight of each score."""

import math
from dataclasses import dataclass
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

from ...._engine.jumps import JumpProcess
from ...._engine.running.blocks import UNTIL_BREAK, Block
from ...._engine.validation import checks
from ...._engine.validation.advice import as_text
from .ensemble import Bins, Score, children_of, scores_of, thin

STEP_COST = 1000  # a step takes as long as so many jumps, however few it makes
_NEGLIGIBLE = 1e-4  # of the answer: a lighter particle plays Russian roulette
_LIGHTEST = 1e-280
_LATE_SHARE, _LATE_DECADES, _FEW_JUMPS = 0.3, 8, 30
_TIME_BINS = 12
_KEPT_HITS = 600


class Passed(NamedTuple):
    """What one replicate sends back. The weights of the scores above a level add up to its chance.

    A rise of a path's highest score is a weight at the new one, and its negative at the old.
    """

    scores: np.ndarray  # increasing
    weights: np.ndarray
    hits: np.ndarray  # some rows of a weight, a time and a state

    def chances(self, levels: np.ndarray) -> np.ndarray:
        above = np.append(np.cumsum(self.weights[::-1])[::-1], 0)
        return above[self.scores.searchsorted(levels)].clip(0)


@dataclass(frozen=True)
class Passages:
    """The task of one replicate. With ``ever``, a path ends at the last of the ``levels``.

    The answer that sets what is negligible is the chance of that level, or ``least`` if given.
    """

    process: JumpProcess
    score: Score
    levels: np.ndarray
    bins: Bins
    horizon: float
    ever: bool
    most_jumps: float
    stop: Score | None = None
    least: float = 0.0

    def __call__(self, block: Block) -> Passed:
        size, top, rng = block.particles, self.levels[-1], block.rng
        now = SimpleNamespace(x=self.process._start(rng, size), t=np.zeros(size), total=0.0)
        now.weights, now.peaks = np.full(size, 1 / size), np.full(size, -np.inf)
        now.masses, now.hits = [np.empty((2, 0))], [np.empty((0, 2 + now.x.shape[1]))]
        for step in block.steps(UNTIL_BREAK, now):
            scores = scores_of(self.score, now.t, now.x, self.levels)
            if self.ever:
                self._rise(now, scores, now.weights)
                now.peaks = np.maximum(now.peaks, scores)
            floor = max(_NEGLIGIBLE * (self.least or now.total), _LIGHTEST)
            going = (now.peaks < top) & (now.weights > floor * rng.random(len(scores)))
            if self.stop and step:
                going &= ~self._stops(now.t, now.x)
            if not going.any():
                break
            self._thin(block, now, np.flatnonzero(going), scores, floor)
            if max(block.moves, step * STEP_COST) > self.most_jumps:
                raise RuntimeError(self._unfinished(now, step))
            if not self._jump(block, now):
                break
            if len(now.masses) > 100:
                now.masses, now.hits = [_summed(now.masses)], [_some(rng, now.hits)]
        scores, weights = _summed(now.masses)
        return Passed(scores, weights, _some(rng, now.hits))

    def _rise(self, now: SimpleNamespace, scores: np.ndarray, weights: np.ndarray) -> None:
        rows = np.flatnonzero((scores > now.peaks) & (scores >= self.levels[0]) & (weights > 0))
        now.masses += [np.array([scores[rows], weights[rows]])]
        now.masses += [np.array([now.peaks[rows], -weights[rows]])]
        rows = rows[scores[rows] >= self.levels[-1]]
        now.total += weights[rows].sum()
        if self.stop:
            now.hits.append(np.column_stack([weights[rows], now.t[rows], now.x[rows]]))

    def _thin(
        self, block: Block, now: SimpleNamespace, rows: np.ndarray, scores: np.ndarray, floor: float
    ) -> None:
        x, t = now.x[rows], now.t[rows]
        bins = self.bins(scores[rows], x) * _TIME_BINS
        if not self.ever:  # what counts is where a path stands just before the horizon
            left = np.maximum(1 - t / self.horizon, 1e-30)
            bins += np.minimum(np.log(left) / -math.log(4), _TIME_BINS - 1).astype(int)
        weights, order = np.maximum(now.weights[rows], floor), t / (t.max() or 1)
        kept, now.weights = thin(block.rng, bins, weights, block.particles, x, order)
        now.x, now.t, now.peaks = x[kept], t[kept], now.peaks[rows[kept]]

    def _jump(self, block: Block, now: SimpleNamespace) -> bool:
        """Count the weight that stays until the horizon. The rest jumps, if any does."""
        rates, totals = self.process._rates(now.x)
        if self.horizon == math.inf:
            waits = block.rng.standard_exponential(len(totals)) / np.maximum(totals, 1e-300)
            factors = np.ones(len(totals))
        else:
            left = (self.horizon - now.t).clip(0)
            final = scores_of(self.score, np.full(len(left), self.horizon), now.x, self.levels)
            self._rise(now, final, now.weights * np.exp(-totals * left))
            waits, factors = _forced_waits(block.rng, totals, left, not self.ever)
        t = now.t + waits
        if self.stop:  # which may have come true while the path waited
            factors *= ~self._stops(t, now.x) | self._stops(now.t, now.x)
        parents, now.x, chances = children_of(self.process, block.rng, now.x, rates, totals)
        now.weights = (now.weights * factors)[parents] * chances
        now.t, now.peaks = t[parents], now.peaks[parents]
        block.advance(len(parents))
        return bool(len(parents))

    def _stops(self, t: np.ndarray, x: np.ndarray) -> np.ndarray:
        return checks.stops(None, self.stop, t, x)

    def _unfinished(self, now: SimpleNamespace, step: int) -> str:
        row = now.weights.argmax()
        remedy = "Check that stop(t, x) comes true" if self.stop else "The process may explode"
        if not (now.total or self.least):  # until then, no path is light enough to drop
            remedy = f"No path has reached the threshold, which may be impossible. {remedy}"
        return (
            f"A replicate spent its share of max_cost, and after {step:,} jumps its heaviest path "
            f"is at time {now.t[row]:.6g}, in the state {as_text(now.x[row])}. {remedy}. If the "
            "paths do end, raise max_cost. For a horizon of very many jumps, divide it by "
            "mean_hitting_time instead."
        )


def _forced_waits(
    rng: np.random.Generator, totals: np.ndarray, left: np.ndarray, favour_late: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Waits within the time ``left``, and the ratios of their exponential density to their own."""
    chances, u = -np.expm1(-totals * left), rng.random(len(left))
    waits = np.minimum(-np.log1p(-chances * u) / np.maximum(totals, 1e-300), left)
    if not favour_late:
        return waits, chances
    # Some leave a time that is even in its log, so that brief states are seen at the horizon.
    shares = _LATE_SHARE * (totals * left < _FEW_JUMPS) * (totals < totals.max() / _FEW_JUMPS)
    waits = np.where(rng.random(len(u)) < shares, left * (1 - 10 ** (-_LATE_DECADES * u)), waits)
    rest, usual = left - waits, totals * np.exp(-totals * waits)
    with np.errstate(all="ignore"):
        late = (rest > left / 10**_LATE_DECADES) / (rest * _LATE_DECADES * math.log(10))
        return waits, np.nan_to_num(
            1 / ((1 - shares) / chances + np.nan_to_num(shares * late / usual))
        )


def _summed(masses: list[np.ndarray]) -> np.ndarray:
    scores, weights = np.hstack(masses)
    distinct, places = np.unique(scores, return_inverse=True)
    return np.array([distinct, np.bincount(places, weights, len(distinct))])


def _some(rng: np.random.Generator, hits: list[np.ndarray]) -> np.ndarray:
    rows = np.vstack(hits)
    if len(rows) <= _KEPT_HITS:
        return rows
    kept, weights = thin(rng, np.zeros(len(rows), np.int64), rows[:, 0], _KEPT_HITS)
    return np.column_stack([weights, rows[kept, 1:]])
