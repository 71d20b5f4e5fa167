"""Importance sampling along the routes that were found, and the trials that size it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from types import SimpleNamespace

import numpy as np

from ....._engine.running.blocks import Block
from ..budget import Budget
from ..event import Event, Tally, log_sum
from ..replicates import LEAP, BlockEstimates, Plan, run
from ..trail import Trail
from .paths import Paths, Setting
from .route import Mixture, Route

LEAST_FINAL_PATHS = 2048

_TRIAL_PATHS, _TRIAL_REPLICATES = 2048, 32
_STEADY_HITS = 100  # effective ones, from which the variance of the weights can be trusted
_FINAL_HITS = 300  # the fewest that a final run is sized for
_AIM = 0.78  # of the error asked for, since a trial tends to miss the largest weights
_SHORT_HORIZON = 100
_MARGIN_PATHS = 16_000
_LATTICE_GAIN = 0.6  # of the variance: a lattice that leaves more is dropped
_MOST_PARTICLES, _MOST_BYTES = 8192, 2**26


@dataclass(frozen=True)
class Steering:
    """The routes, frozen. With none, this is plain Monte Carlo."""

    setting: Setting
    routes: Sequence[Route]
    shares: np.ndarray
    log_probability: float  # roughly
    lattice: bool
    kept_paths: int = 0

    @property
    def event(self) -> Event:
        return self.setting.event

    @property
    def path_cost(self) -> int:
        return self.event.horizon

    @property
    def least_rows(self) -> int:
        """Two workers can share even the smallest run, unless its steps' overhead adds up."""
        return LEAST_FINAL_PATHS // (2 if self.event.horizon <= _SHORT_HORIZON else 1)

    @property
    def row_bytes(self) -> int:
        return self.setting.row_bytes + 16 * len(self.routes) * self.setting.layout.columns

    def largest(self, row_bytes: int) -> int:
        return max(min(_MOST_PARTICLES, _MOST_BYTES // row_bytes), 1)

    def task(self, kept_paths: int) -> "Steering":
        return replace(self, kept_paths=kept_paths)

    def __call__(self, block: Block) -> BlockEstimates:
        event, log_size = self.event, math.log(block.particles)
        noise = Mixture(self.routes, self.shares, block, self.lattice)
        # Even if every path failed at this weight, the estimate would lose a thousandth.
        negligible = self.log_probability - math.log(1000)
        paths = Paths(self.setting, noise, block, retire=not self.lattice, negligible=negligible)
        tally = Tally(event, block.replicates)
        trail = Trail(event.horizon) if self.kept_paths else None
        now = SimpleNamespace(log_squares=-np.inf, recorded_rows=paths.rows)
        for t in paths.steps(tally, trail, now):
            if trail:
                trail.record(paths.states, np.searchsorted(now.recorded_rows, paths.rows))
                now.recorded_rows = paths.rows
            if (rows := paths.reaching(t, event.levels[0])).size:
                owners, logs = (
                    paths.rows[rows] // block.particles,
                    noise.log_weights(rows) - log_size,
                )
                tally.add(owners, logs, paths.peaks[rows], paths.scores[rows])
                hit = paths.scores[rows] >= event.threshold
                now.log_squares = np.logaddexp(now.log_squares, log_sum(2 * logs[hit]))
                if trail:
                    trail.hit(rows[hit], owners[hit], logs[hit])
        sample = trail.sample(block.rng, self.kept_paths) if trail else None
        quasi = noise.lattice is not None and noise.lattice.drew
        return BlockEstimates(tally.logs, now.log_squares, quasi, sample)


def plan_steering(
    steering: Steering, qmc: bool | None, variance: float, error: float, budget: Budget, most: float
) -> Plan:
    """Run ever larger trials, of ``most`` moves in all at most, until one sizes the final run.

    ``variance`` is a first guess at the relative variance of a path.
    """
    horizon, wanted = steering.path_cost, (_AIM * error) ** 2
    affordable = budget.paths_left(horizon)
    trials = budget.part(1 / 3, most)
    paths = min(max(_TRIAL_PATHS, 1.2 * _STEADY_HITS * variance), max(affordable / 6, 64))
    while True:
        trial = run(steering, trials, min(paths, trials.paths_left(horizon)), _TRIAL_REPLICATES)
        paths, hits = trial.paths, trial.effective_hits
        independent = paths / hits - 1 if hits else math.inf
        needed, growth = math.inf, 3.0
        if hits >= min(_STEADY_HITS, paths / 25):
            replicated = trial.relative_variance * trial.particles
            ties = np.unique(trial.logs.round(10)).size < trial.logs.size / 2
            helps = trial.quasi and replicated < _LATTICE_GAIN * independent and not ties
            steering = replace(steering, lattice=steering.lattice and (helps or bool(qmc)))
            needed = max(independent, min(variance, 2 * independent)) / wanted
            if helps:
                # A lattice gains more with more particles, and leaves mostly outliers.
                leap = 1.25 * replicated / wanted / paths
                needed = min(needed, paths * (leap**0.85 if leap > 1 else leap))
            if any(route.jumps for route in steering.routes):
                # Their weights have longer tails than a trial shows, and the margin costs little.
                needed = max(needed, min(2 * needed, _MARGIN_PATHS))
            elif sum(route.corrections is not None for route in steering.routes) > 1:
                # Pushes that needed a second route may leave more out than a small run would meet.
                needed = max(needed, _MARGIN_PATHS)
            needed = max(needed, _FINAL_HITS * (1 + independent), LEAST_FINAL_PATHS)
            growth = min(needed, affordable) / paths / LEAP * 1.5
        if growth <= 1.5 or trials.paths_left(horizon) < 1.5 * paths:
            return Plan(steering, trial, needed)
        paths *= growth
