"""The pilot of the default moves: it anneals one population, and notes what worked."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._engine import states
from ..._engine.blocks import Block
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


@dataclass(frozen=True)
class Tuning:
    """The task that returns a plan, and the moves that it took to find it."""

    target: Target
    cooling: Cooling

    def __call__(self, block: Block) -> tuple[Plan, int]:
        cooling, least = self.cooling, self.cooling.moves or _LEAST_MOVES
        drawn, spent = cooling.finite_start(self.target.draw, block, min(least, 8))
        sample, whole = _Sample(drawn, 1.0), Component.around(drawn["u"])
        first_draws, schedule, beta = spent, [], 0.0
        if cooling.betas[0] == 0:
            first_draws, schedule = 1, [Temperature(0.0, spent)]
        kernel, rows, noise = None, spent * block.particles, 0.0
        while beta < cooling.betas[-1]:
            colder, weights = cooling.colder(beta, sample.points["log_likelihood"])
            noise += (weights @ weights - 1 / rows) * block.particles / sample.worth
            law, whole = _fitted(sample, weights, whole)
            start = Temperature(colder, 0, kernel._replace(law=law) if kernel else Kernel(law))
            sample, temperature = self._run(block, len(schedule) + 1, start, sample, weights)
            cooling.require_budget(spent := spent + temperature.moves, beta)
            schedule.append(temperature)
            beta, kernel, rows = colder, temperature.kernel, len(sample.points["u"])
        if beta == 0:
            return Plan(first_draws, schedule, None), spent * block.particles

        sample, schedule[-1], more = self._settled(
            block, len(schedule), schedule[-1], sample, whole
        )
        if isinstance(prior := self.target.prior, LawsPrior):
            prior.laws.require_reach(sample.points["u"], np.ones(len(sample.points["u"])))
        kernel = schedule[-1].kernel
        assert kernel is not None
        draws = max(round(_SHORTCUT_SHARE * Plan(first_draws, schedule, None).cost), 2)
        last = states.take(
            sample.points, np.arange(-2 * block.particles, 0) % len(sample.points["u"])
        )
        shortcut = Shortcut.plan(self.target, kernel.law, beta, last, draws, noise, block.rng)
        return Plan(first_draws, schedule, shortcut), (spent + more + 2) * block.particles

    def _settled(
        self, block: Block, t: int, temperature: Temperature, sample: _Sample, whole: Component
    ) -> tuple[_Sample, Temperature, int]:
        """Refit and move at the last temperature, for as long as the energies drift."""
        spent, tops = 0, list[float]()
        for _ in range(_MOST_REFITS):
            assert temperature.kernel is not None
            before, rows = sample.points["log_likelihood"], len(sample.points["u"])
            law, whole = _fitted(sample, np.full(rows, 1 / rows), whole)
            start = temperature._replace(kernel=temperature.kernel._replace(law=law))
            sample, temperature = self._run(block, t, start, sample, np.full(rows, 1 / rows))
            spent, after = spent + temperature.moves, sample.points["log_likelihood"]
            tops.append(np.quantile(before, 0.9))
            if np.mean(after > tops[len(tops) // 2 - (len(tops) > 1)]) < 0.13:
                break
        return sample, temperature, spent

    def _run(
        self, block: Block, t: int, start: Temperature, sample: _Sample, weights: np.ndarray
    ) -> tuple[_Sample, Temperature]:
        """Run chains until they forget their starts, correcting the kernel on the way."""
        rng, size = block.rng, block.particles
        assert start.kernel is not None
        kernel = start.kernel
        chosen = np.searchsorted(
            np.cumsum(weights)[:-1], (np.arange(size) + rng.random()) / size, "right"
        )
        first = states.take(sample.points, chosen)
        chains = Chains(lambda u: self.target.at(t, u), start.beta, kernel.law, first)
        most = self.cooling.moves or 10 + 5 * first["u"].shape[1]  # some modes are never crossed
        visited, stride, moves, memory = list[Points](), 1, 0, 1.0
        while moves < most and (self.cooling.moves or moves < _LEAST_MOVES or memory > _MEMORY):
            kernel = kernel.retuned(*chains.step(rng, kernel))
            block.advance(size)
            moves += 1
            memory += (_memory(first, chains.points) - memory) / moves
            if moves % stride == 0:
                visited.append(states.copy(chains.points))
            if len(visited) == _STATES_KEPT:
                visited, stride = visited[1::2], 2 * stride
        independent_states = max(moves / (1 + 2 * moves * max(memory, 0)), 1)
        worth = min(independent_states / len(visited), 1.0)
        return _Sample(states.concatenate(visited), worth), Temperature(start.beta, moves, kernel)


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
