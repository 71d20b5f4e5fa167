"""The stages of `tail_probability`, and how each sizes the next within the budget."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...._engine.blocks import Block, replicate
from ...._engine.memory import swarm_row_bytes
from ...._engine.running import Running
from .guide import Event, Guide, SteeredSwarm
from .pilot import PilotFit, Route, RoutePilot

LEAST_PATHS = 512  # that a budget must pay for

_FIRST_PILOT, _FIRST_REACH = 2048, 6.0  # particles, and a depth: a probability of 1e-9
_LINEAGES = 25  # a route fitted to k of them adds a few parts in k to the variance
_TRIAL_REPLICATES = 64
_FEWEST_REPLICATES = 48  # of the final run: few and large, which suits quasi-random noise
_MOST_PARTICLES, _MOST_BYTES = 2**20, 2**28  # of one population
_STEADY = 0.25  # the largest relative variance of a replicate whose skew is harmless
_LEAP = 16  # the final run is at most this many times the trial that sized it
_LATTICE_MARGIN = 1.6  # a lattice leaves mostly the variance of outliers, which trials often miss
_AIM = 0.85  # of the error asked for, since both the trial's error and the final one are noisy


class Replicates(NamedTuple):
    """The logs of independent estimates, each from so many particles."""

    logs: np.ndarray
    particles: int
    quasi: bool  # whether the step took quasi-random draws

    @property
    def relative_variance(self) -> float:
        """Of one replicate; infinite with no hit."""
        if self.logs.max() == -np.inf:
            return math.inf
        return float(self._deviations.var(ddof=1))

    @property
    def skewness(self) -> float:
        if not 1e-20 < self.relative_variance < math.inf:
            return 0.0
        return float(np.mean(self._deviations**3) / self._deviations.var() ** 1.5)

    @property
    def _deviations(self) -> np.ndarray:
        values = np.exp(self.logs - self.logs.max())
        return values / values.mean() - 1

    @property
    def paths(self) -> int:
        return self.particles * len(self.logs)


@dataclass(frozen=True)
class _Estimator:
    """The task of (11) of Chraibi and others (2018), with the potentials frozen."""

    guide: Guide
    qmc: bool
    endings: int

    def __call__(self, block: Block) -> tuple[np.ndarray, bool]:
        guide = self.guide
        steered = SteeredSwarm(guide.event, block, self.qmc)
        for row in zip(guide.knots, guide.log_products, strict=True):
            steered.advance(*row)
        logs = steered.log_estimates(self.endings)
        return logs, self.qmc and not steered.swarm.missed_quasi


class Stages:
    """Pilots, trials and the final run of one call. Each draws fresh streams from ``rng``.

    Attributes
    ----------
    cost, path_cost : the moves so far, and those of one particle in a trial or the final run.
    qmc : True, False, or None while quasi-random noise is in use and may yet be dropped.
    fit : of the latest pilot that hit the event, or else of the latest.
    """

    def __init__(self, event: Event, max_cost: int, qmc: bool | None, running: Running) -> None:
        self.event, self.max_cost, self.qmc, self._running = event, max_cost, qmc, running
        # The last move has the largest share of the variance, and nearly all of the outliers.
        self._endings = math.isqrt(event.horizon)
        self.cost, self.path_cost = 0, event.horizon + self._endings - 1
        self.fit: PilotFit
        self._row_bytes = swarm_row_bytes(event.chain, LEAST_PATHS) + 40
        self._variance = 0.0  # N times the relative variance, as the pilots suggest it

    def learn(self) -> Guide:
        """Run ever larger pilots, on a quarter of the budget at most, until the route is known."""
        row_bytes = self._row_bytes + 8 * self.event.horizon
        largest = _largest_population(row_bytes)
        route: Route | None = None
        reach, size = _FIRST_REACH, min(_FIRST_PILOT, self._paths_left(1 / 8), largest)
        while True:
            (found,) = self._run(
                RoutePilot(self.event, route, reach), size, 1, self.event.horizon, row_bytes
            )
            if found.route or not route:
                self.fit = found
            if found.route:
                self._variance = size / found.route.lineages
                growth = min(max(1.5 * _LINEAGES / found.route.lineages, 1.5), 4) if route else 2
                route, reach = found.route, found.route.means[-1]
                if route.lineages >= _LINEAGES:
                    break
            elif not route and found.scales[-1].depths[-1] > reach:
                growth, reach = 1, 1.5 * found.scales[-1].depths[-1]
            else:
                growth, self._variance = 4, size
            if growth > 1 and size == largest:
                break
            previous, size = size, min(int(growth * size), largest, self._paths_left(1 / 4))
            if size < previous:
                break
        return self.fit.guide(self.event, reach)

    def plan(self, guide: Guide, relative_error: float) -> tuple[Replicates, float]:
        """Run ever larger trials, up to half of the budget, until one can size the final run.

        Returns the last trial, and the particles that the final run needs in all.
        """
        wanted = (_AIM * relative_error) ** 2
        # A first guess: quasi-random noise gains most where many steps share the variance.
        factor = 4 if self.qmc is False else math.sqrt(40 / self.event.horizon)
        particles = max(factor * self._variance, 64)
        paths = max(_TRIAL_REPLICATES * particles, self._variance / wanted / (4 * _LEAP))
        paths = min(paths, max(self._paths_left(1) / 8, _TRIAL_REPLICATES))
        while True:
            trial = self.estimate(guide, min(paths, self._paths_left(1 / 2)), _TRIAL_REPLICATES)
            paths, needed = trial.paths, math.inf
            if self.qmc is None and not self._lattice_helps(trial):
                self.qmc, growth = False, max(4 * self._variance / trial.particles, 1)
            elif trial.relative_variance > _STEADY:
                growth = min(2 * trial.relative_variance / _STEADY, 8)
            else:
                variance = trial.relative_variance * trial.particles
                leap = max(variance / wanted / paths * (_LATTICE_MARGIN if trial.quasi else 1), 1)
                if trial.quasi and variance < self._variance / 4:
                    leap **= 0.7  # where a lattice gains, it gains more with more particles
                needed = leap * paths
                growth = min(leap, self._paths_left(1) / paths) / _LEAP * 1.5
                if growth <= 1.5:
                    return trial, needed
            if self._paths_left(1 / 2) < paths:
                return trial, needed
            paths *= growth

    def finish(self, guide: Guide, needed: float) -> Replicates:
        """The final run, with what is needed or else with what is left."""
        return self.estimate(guide, min(needed, self._paths_left(1)), _FEWEST_REPLICATES)

    def estimate(self, guide: Guide, paths: float, fewest: int) -> Replicates:
        """Share ``paths`` particles between at least ``fewest`` replicates."""
        replicates = max(fewest, math.ceil(paths / _largest_population(self._row_bytes)))
        particles = int(paths / replicates)
        task = _Estimator(guide, self.qmc is not False, self._endings)
        blocks = self._run(task, particles, replicates, self.path_cost, self._row_bytes)
        logs, quasi = zip(*blocks, strict=True)
        return Replicates(np.concatenate(logs), particles, any(quasi))

    def _lattice_helps(self, trial: Replicates) -> bool:
        """Whether the bulk of a quasi-random trial is narrower than the pilots led to expect."""
        ordered = np.sort(trial.logs)
        low, high = ordered[len(ordered) // 6], ordered[-1 - len(ordered) // 6]
        # A lattice can give so few values that their spread says nothing of the error.
        if (
            not trial.quasi
            or low == -np.inf
            or np.unique(ordered.round(10)).size < ordered.size / 2
        ):
            return False
        return ((high - low) / 2) ** 2 * trial.particles < self._variance

    def _paths_left(self, share: float) -> int:
        """How many particles can still be run before this share of the budget is spent."""
        return int(share * self.max_cost - self.cost) // self.path_cost

    def _run(
        self, task: Any, particles: int, replicates: int, steps: int, row_bytes: int
    ) -> list[Any]:
        self.cost += particles * replicates * steps
        return replicate(
            task,
            self._running,
            particles=particles,
            replicates=replicates,
            steps=steps,
            row_bytes=row_bytes,
        )


def _largest_population(row_bytes: int) -> int:
    return max(min(_MOST_PARTICLES, _MOST_BYTES // row_bytes), _FIRST_PILOT)
