"""Selection up a ladder of ranks: its pilots, and the trials that size its final run."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ....._engine.running.blocks import Block
from ....._engine.running.memory import swarm_row_bytes
from ..budget import LEAST_PATHS, Budget
from ..event import Event, Tally
from ..replicates import LEAP, BlockEstimates, Plan, Replicates, run
from ..trail import Trail
from .guide import Guide, GuidedSwarm, Index
from .pilot import LadderPilot, PilotFit

FIRST_PILOT = 2048

_FIRST_REACH = 6.0  # a depth: a probability of 1e-9
_LINEAGES = 25  # a corridor fitted to k of them adds a few parts in k to the variance
_CLEAR_LEAD = 5  # times the lineages of another index
_TRIAL_REPLICATES = 64
_MOST_PARTICLES, _MOST_BYTES = 2**20, 2**28  # of one population
_STEADY = 0.25  # the largest relative variance of a replicate whose skew is harmless
_LATTICE_MARGIN = 1.6  # a lattice leaves mostly the variance of outliers, which trials often miss
_AIM = 0.85  # of the error asked for, since both the trial's error and the final one are noisy


@dataclass(frozen=True)
class Ladder:
    """The estimator (11) of Chraibi and others (2018), with the potentials frozen."""

    guide: Guide
    qmc: bool
    row_bytes: int
    kept_paths: int = 0
    least_rows = 1024

    @property
    def event(self) -> Event:
        return self.guide.event

    @property
    def endings(self) -> int:
        """Draws of the last move, which has the most variance and nearly all of the outliers."""
        return 1 if self.event.ever else math.isqrt(self.event.horizon)

    @property
    def path_cost(self) -> int:
        return self.event.horizon + self.endings - 1

    def largest(self, row_bytes: int) -> int:
        return _largest_population(row_bytes)

    def task(self, kept_paths: int) -> "Ladder":
        return replace(self, kept_paths=kept_paths)

    def __call__(self, block: Block) -> BlockEstimates:
        guide, event = self.guide, self.event
        guided = GuidedSwarm(event, guide.index, block, self.qmc)
        tally = Tally(event, block.replicates)
        trail = Trail(event.horizon) if self.kept_paths else None
        for t in block.steps(range(event.horizon + 1), guided, tally, trail):
            if t:
                guided.advance(guide.knots[t - 1], guide.log_products[t - 1])
            if trail:
                trail.record(guided.swarm.states, guided.swarm.ancestors)
            if not event.counts_at(t):
                continue
            if trail:
                trail.hit(*guided.reaching(event.threshold))
            for ending in range(self.endings):
                if ending:
                    guided.redraw()
                rows, owners, logs = guided.reaching(event.levels[0])
                tally.add(owners, logs, guided.peaks[rows], guided.scores[rows])
            if not guided.harvest():
                break
        sample = trail.sample(block.rng, self.kept_paths) if trail else None
        quasi = self.qmc and not guided.swarm.missed_quasi
        return BlockEstimates(tally.logs - math.log(self.endings), math.nan, quasi, sample)


class Pilots:
    """Ever larger populations, each guided by the one before.

    Attributes
    ----------
    fit : of the latest pilot that hit the event, or else of the latest.
    paths : of all the pilots.
    variance : N times the relative variance, as the pilots suggest it.
    """

    def __init__(
        self, event: Event, index: Index, budget: Budget, depth: float | None = None
    ) -> None:
        """Run a first pilot. ``depth`` is the event's, roughly."""
        self._event, self._reach = event, _FIRST_REACH if depth is None else depth + 0.5
        self.index = index
        self.row_bytes = swarm_row_bytes(event.chain, LEAST_PATHS) + 56
        self._pilot_bytes = self.row_bytes + 8 * event.horizon
        self._largest = _largest_population(self._pilot_bytes)
        self._size = max(min(FIRST_PILOT, budget.paths_left(event.horizon) // 2), 2)
        self._log_sum, self.paths = -np.inf, 0
        first = self._run(LadderPilot(event, index, None, self._reach), budget)
        self._growth = self._note(first, first=True)

    @property
    def log_probability(self) -> float:
        """From all the pilots together, or from the last alone once that is backed well enough."""
        return self.fit.log_probability if self.learned else self._log_sum - math.log(self.paths)

    @property
    def learned(self) -> bool:
        return self.fit.lineages >= _LINEAGES

    def go_on(self, budget: Budget) -> None:
        """Until enough lineages back the fit, or the budget or the memory is spent."""
        while not self.learned and (self._growth == 1 or self._size < self._largest):
            affordable = budget.paths_left(self._event.horizon)
            size = min(int(self._growth * self._size), self._largest, affordable)
            if size < self._size:
                return
            self._size, first = size, not self.fit.lineages
            pilot = LadderPilot(self._event, self.index, self.fit.corridor, self._reach)
            self._growth = self._note(self._run(pilot, budget), first)

    def guide(self) -> Guide:
        return self.fit.guide(self._event, self.index, self._reach)

    def _note(self, fit: PilotFit, first: bool) -> float:
        """Take in a pilot's findings, and return how many times larger the next should be."""
        if fit.lineages or first:
            self.fit = fit
        self._log_sum = np.logaddexp(self._log_sum, fit.log_probability + math.log(self._size))
        self.paths += self._size
        self.variance = self._size / (fit.lineages or 1)
        if fit.lineages:
            self._reach = fit.depth
            return 2 if first else min(max(1.5 * _LINEAGES / fit.lineages, 1.5), 4)
        if first and fit.depth > self._reach:
            self._reach = 1.5 * fit.depth
            return 1
        return 4

    def _run(self, pilot: LadderPilot, budget: Budget) -> PilotFit:
        sizes = {"steps": self._event.horizon, "row_bytes": self._pilot_bytes}
        return budget.run_one(pilot, self._size, **sizes)


def best_pilots(
    event: Event, indices: Sequence[Index], budget: Budget, depth: float | None = None
) -> Pilots:
    """Those of the index that keeps most lineages alive. A close race gets a second round."""
    rivals = [
        Pilots(event, index, budget.part(1 / (len(indices) - done)), depth)
        for done, index in enumerate(indices)
    ]
    best = _leader(rivals)
    if rest := [pilots.fit.lineages for pilots in rivals if pilots is not best]:
        close = best.fit.lineages < _CLEAR_LEAD * max(rest)
        if close and max(best.fit.lineages, *rest) < _LINEAGES / 2:
            for pilots in rivals:
                pilots.go_on(budget.part(1 / 4, 2 * FIRST_PILOT * event.horizon))
    return _leader(rivals)


def _leader(rivals: Sequence[Pilots]) -> Pilots:
    # An index that loses the paths to the event gives far too low an estimate.
    top = max(pilots.fit.log_probability for pilots in rivals)
    return max(rivals, key=lambda p: (p.fit.log_probability >= top - 2.5, p.fit.lineages))


def plan_ladder(
    pilots: Pilots, qmc: bool | None, error: float, budget: Budget, most: float
) -> Plan:
    """Run ever larger trials, of ``most`` moves in all at most, until one sizes the final run."""
    ladder = Ladder(pilots.guide(), qmc is not False, pilots.row_bytes)
    wanted, guess, cost = (_AIM * error) ** 2, pilots.variance, ladder.path_cost
    trials = budget.part(0.4, most)
    # A first guess: quasi-random noise gains most where many steps share the variance.
    factor = math.sqrt(40 / ladder.event.horizon) if ladder.qmc else 4
    paths = max(_TRIAL_REPLICATES * max(factor * guess, 64), guess / wanted / (4 * LEAP))
    paths = min(paths, max(budget.paths_left(cost) / 8, _TRIAL_REPLICATES))
    while True:
        trial = run(ladder, trials, min(paths, trials.paths_left(cost)), _TRIAL_REPLICATES)
        paths, needed = trial.paths, math.inf
        if qmc is None and ladder.qmc and not _lattice_helps(trial, guess):
            ladder, growth = replace(ladder, qmc=False), max(4 * guess / trial.particles, 1)
        elif trial.relative_variance > _STEADY:
            growth = min(2 * trial.relative_variance / _STEADY, 8)
        else:
            variance = trial.relative_variance * trial.particles
            leap = max(variance / wanted / paths * (_LATTICE_MARGIN if trial.quasi else 1), 1)
            if trial.quasi and variance < guess / 4:
                leap **= 0.7  # where a lattice gains, it gains more with more particles
            needed = leap * paths
            growth = min(leap, budget.paths_left(cost) / paths) / LEAP * 1.5
            if growth <= 1.5:
                return Plan(ladder, trial, needed)
        if trials.paths_left(cost) < paths:
            return Plan(ladder, trial, needed)
        paths *= growth


def _lattice_helps(trial: Replicates, variance: float) -> bool:
    """Whether the bulk of a quasi-random trial is narrower than the pilots led to expect."""
    ordered = np.sort(trial.logs)
    low, high = ordered[len(ordered) // 6], ordered[-1 - len(ordered) // 6]
    # A lattice can give so few values that their spread says nothing of the error.
    if not trial.quasi or low == -np.inf or np.unique(ordered.round(10)).size < ordered.size / 2:
        return False
    return ((high - low) / 2) ** 2 * trial.particles < variance


def _largest_population(row_bytes: int) -> int:
    return max(min(_MOST_PARTICLES, _MOST_BYTES // row_bytes), FIRST_PILOT)
