"""The pilot of the default moves: it anneals one population, and notes what worked."""

from dataclasses import dataclass
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

from ..._engine.core import states
from ..._engine.core.selection import systematic
from ..._engine.running.blocks import UNTIL_BREAK, Block
from .chains import Chains, Kernel, Temperature
from .normal_mixture import Component, NormalMixture
from .schedule import Cooling
from .shortcut import Shortcut
from .targets import LawsPrior, Points, Target

_LEAST_MOVES = 3
_MEMORY = 0.2  # the mean correlation of its states with its start that ends a chain
_STATES_KEPT = 12  # of each chain, at most
_MOST_REFITS = 60
_SHORTCUT_SHARE = 0.2  # its draws, against the moves at all the temperatures


class Plan(NamedTuple):
    """``first_draws`` is the number of draws of the prior for each particle."""

    first_draws: int
    schedule: list[Temperature]
    shortcut: Shortcut | None

    @property
    def cost(self) -> int:
        """For each particle."""
        moves = sum(temperature.moves for temperature in self.schedule)
        return self.first_draws + moves + (self.shortcut.draws if self.shortcut else 0)


class _Sample(NamedTuple):
    points: Points
    worth: float  # the share of its rows that are as good as independent


@dataclass
class _Descent:
    """How far a pilot has come."""

    sample: _Sample
    rows: int  # drawn for the sample, with those of infinite energy
    whole: Component
    spent: int  # moves for each particle
    schedule: list[Temperature]
    beta: float = 0.0
    noise: float = 0.0  # the relative variance so far, times the particles


@dataclass(frozen=True)
class Tuning:
    """The task that returns a plan, and the moves that it took to find it."""

    target: Target
    cooling: Cooling

    def __call__(self, block: Block) -> tuple[Plan, int]:
        cooling, least = self.cooling, self.cooling.moves or _LEAST_MOVES
        drawn, spent = cooling.finite_start(self.target.draw, block, min(least, 8))
        first_draws, schedule = spent, []
        if cooling.betas[0] == 0:
            first_draws, schedule = 1, [Temperature(0.0, spent)]
        whole = Component.around(drawn["u"])
        descent = _Descent(_Sample(drawn, 1.0), spent * block.particles, whole, spent, schedule)
        for _ in block.steps(UNTIL_BREAK, descent):
            if descent.beta >= cooling.betas[-1]:
                break
            self._cool(block, descent)
        if (beta := descent.beta) == 0:
            return Plan(first_draws, schedule, None), spent * block.particles

        self._settle(block, descent)
        sample, noise = descent.sample, descent.noise
        if isinstance(prior := self.target.prior, LawsPrior):
            prior.laws.require_reach(sample.points["u"], np.ones(len(sample.points["u"])))
        kernel = schedule[-1].kernel
        assert kernel is not None
        draws = max(round(_SHORTCUT_SHARE * Plan(first_draws, schedule, None).cost), 2)
        last = states.take(
            sample.points, np.arange(-2 * block.particles, 0) % len(sample.points["u"])
        )
        shortcut = Shortcut.plan(self.target, kernel.law, beta, last, draws, noise, block.rng)
        return Plan(first_draws, schedule, shortcut), (descent.spent + 2) * block.particles

    def _cool(self, block: Block, descent: _Descent) -> None:
        """By one temperature."""
        sample, schedule = descent.sample, descent.schedule
        colder, weights = self.cooling.colder(descent.beta, sample.points["log_likelihood"])
        descent.noise += (weights @ weights - 1 / descent.rows) * block.particles / sample.worth
        law, descent.whole = _fitted(sample, weights, descent.whole)
        kernel = schedule[-1].kernel if schedule else None
        start = Temperature(colder, 0, kernel._replace(law=law) if kernel else Kernel(law))
        descent.sample, temperature = self._run(block, len(schedule) + 1, start, sample, weights)
        descent.spent += temperature.moves
        self.cooling.require_budget(descent.spent, descent.beta)
        schedule.append(temperature)
        descent.beta, descent.rows = colder, len(descent.sample.points["u"])

    def _settle(self, block: Block, descent: _Descent) -> None:
        """Refit and move at the last temperature, for as long as the energies drift."""
        schedule, tops = descent.schedule, list[float]()
        for _ in block.steps(range(_MOST_REFITS), descent, tops):
            sample, last = descent.sample, schedule[-1]
            assert last.kernel is not None
            even = np.full(len(sample.points["u"]), 1 / len(sample.points["u"]))
            law, descent.whole = _fitted(sample, even, descent.whole)
            start = last._replace(kernel=last.kernel._replace(law=law))
            descent.sample, schedule[-1] = self._run(block, len(schedule), start, sample, even)
            descent.spent += schedule[-1].moves
            tops.append(np.quantile(sample.points["log_likelihood"], 0.9))
            after = descent.sample.points["log_likelihood"]
            if np.mean(after > tops[len(tops) // 2 - (len(tops) > 1)]) < 0.13:
                break

    def _run(
        self, block: Block, t: int, start: Temperature, sample: _Sample, weights: np.ndarray
    ) -> tuple[_Sample, Temperature]:
        """Run chains until they forget their starts, correcting the kernel on the way."""
        rng, size = block.rng, block.particles
        assert start.kernel is not None
        kernel = start.kernel
        first = states.take(sample.points, systematic(rng, weights, size))
        chains = Chains(lambda u: self.target.at(t, u), start.beta, kernel.law, first)
        most = self.cooling.moves or 10 + 5 * first["u"].shape[1]  # some modes are never crossed
        visited, now = list[Points](), SimpleNamespace(kernel=kernel, stride=1, moves=0, memory=1.0)
        for moves in block.steps(range(1, most + 1), chains, visited, now):
            now.kernel, now.moves = now.kernel.retuned(*chains.step(rng, now.kernel)), moves
            block.advance(size)
            now.memory += (_memory(first, chains.points) - now.memory) / moves
            if moves % now.stride == 0:
                visited.append(states.copy(chains.points))
            if len(visited) == _STATES_KEPT:
                visited[:], now.stride = visited[1::2], 2 * now.stride
            if not self.cooling.moves and moves >= _LEAST_MOVES and now.memory <= _MEMORY:
                break
        independent_states = max(now.moves / (1 + 2 * now.moves * max(now.memory, 0)), 1)
        sample = _Sample(states.concatenate(visited), min(independent_states / len(visited), 1.0))
        return sample, Temperature(start.beta, now.moves, now.kernel)


def _fitted(
    sample: _Sample, weights: np.ndarray, whole: Component
) -> tuple[NormalMixture, Component]:
    """The mixture, and the single normal law that takes over from ``whole``."""
    u, effective = sample.points["u"], 1 / (weights @ weights)
    points = 1 / (1 / effective + (1 / sample.worth - 1) / len(u))
    whole = whole.refitted(u, weights, points)
    return NormalMixture.fit(u, weights, points, whole), whole


def _memory(first: Points, now: Points) -> float:
    """The correlation of the states with their starts, or of their energies if that is higher."""
    median = np.median(first["log_likelihood"])
    energies = [(points["log_likelihood"] > median)[:, None] * 1.0 for points in (first, now)]
    return max(_correlation(first["u"], now["u"]), _correlation(*energies))


def _correlation(a: np.ndarray, b: np.ndarray) -> float:
    """Averaged over the columns."""
    a, b = a - a.mean(axis=0), b - b.mean(axis=0)
    scales = np.sqrt(np.square(a).sum(axis=0)) * np.sqrt(np.square(b).sum(axis=0))
    return float(np.mean((a * b).sum(axis=0) / np.where(scales > 0, scales, 1.0)))
