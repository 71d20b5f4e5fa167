"""Annealing in which every state of every chain counts (Dau and Chopin, 2022).

That is a Feynman-Kac model whose particle is a whole chain. Its potential is the mean weight of the
chain's states, and it hands on one of them, chosen by weight. So no chain has to be stored.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._engine import states
from ..._engine.blocks import Block
from ..._engine.model import Chain, FeynmanKac
from ..._engine.pooling import OneRun
from ..._engine.selection import Selection
from ..._engine.states import State
from ..._engine.swarm import Swarm
from ..shared.weighted_sample import BlockSample
from .chains import Chains
from .interacting_mcmc import Sampler
from .shortcut import Term
from .targets import Points, Target
from .tuning import Plan


class Annealed(NamedTuple):
    """What a block sends back. The two terms estimate one mass: by draws, and by the particles."""

    sample: BlockSample
    best_energy: float
    best_state: State
    covered: tuple[Term, Term] | None = None


@dataclass(frozen=True)
class WasteFree:
    """The task that follows a plan. Nothing in it adapts, so it is unbiased."""

    target: Target
    plan: Plan
    selection: Selection
    replicates: int

    def __call__(self, block: Block) -> Annealed:
        model = _Model(self.target, self.plan, _Noise() if self.replicates == 1 else None)
        sample = Sampler(model.build(), self.selection, self.replicates)(block, model)
        noise, left_out, shortcut = model.noise or _Noise(), model.left_out, self.plan.shortcut
        errors, log_stages, covered = noise.errors(sample.log_stages[0]), sample.log_stages, None
        if shortcut and left_out is not None:
            drawn = shortcut.covered(self.target, block)
            with np.errstate(divide="ignore"):
                rest, own = log_stages[:, -1] + np.log([left_out, 1 - left_out])
            covered = drawn, Term(own, np.full(len(own), noise.variances[-2] if errors else np.nan))
            log_stages[:, -1] = np.logaddexp(drawn.logs, rest)
            if errors:
                errors[-1] = noise.error_of_sum(drawn, rest[0], left_out[0])
        sample = sample._replace(
            log_stages=log_stages,
            errors=errors,
            cost=block.replicates * block.particles * self.plan.cost,
            states=sample.states["x"],
        )
        return Annealed(sample, -model.best_log_likelihood + 0.0, model.best_x, covered)


class _Model:
    """The chains of one block, and the best state that they have seen.

    At the horizon, ``left_out`` has each replicate's share of the mass that a shortcut misses.
    """

    def __init__(self, target: Target, plan: Plan, noise: "_Noise | None") -> None:
        self._target, self._plan, self.noise = target, plan, noise
        self.left_out: np.ndarray | None = None
        self._increments = np.diff([0.0] + [temperature.beta for temperature in plan.schedule])
        self.best_log_likelihood, self.best_x = -np.inf, None

    def build(self) -> FeynmanKac:
        chain = Chain(self._initial, self._step)
        return FeynmanKac(chain, lambda t, previous, x: x["log_mean"], len(self._increments))

    def see(self, swarm: Swarm, families: np.ndarray) -> None:
        if self.noise:
            self.noise.record(swarm, families)
        if swarm.t == swarm.horizon:
            self.left_out = swarm.states["left_out"].reshape(swarm.shape).mean(axis=1)

    def _initial(self, rng: np.random.Generator, rows: int) -> Points:
        draws = (self._target.draw(rng, rows) for _ in range(self._plan.first_draws))
        return self._summary(rng, 0, draws)

    def _step(self, rng: np.random.Generator, t: int, start: Points) -> Points:
        beta, moves, kernel = self._plan.schedule[t - 1]
        rows, shortcut = len(start["u"]), self._plan.shortcut
        if kernel is None:
            return self._summary(rng, t, (self._target.draw(rng, rows) for _ in range(moves)))
        chains = Chains(lambda u: self._target.at(t, u), beta, kernel.law, start)

        def visited() -> Iterator[Points]:
            # The start was counted at the last temperature, and again would compound its weight.
            for _ in range(moves):
                chains.step(rng, kernel)
                yield chains.points

        if t < len(self._increments):
            return self._summary(rng, t, visited())
        left_out = np.zeros(rows)
        for points in visited():
            self._note_the_best(points)
            left_out += shortcut.left_out(chains.log_ratios) / moves if shortcut else 0
        return chains.points | {"log_mean": np.zeros(rows), "left_out": left_out}

    def _summary(self, rng: np.random.Generator, t: int, visited: Iterator[Points]) -> Points:
        """The mean of each row's weights, and one of its states, by reservoir sampling."""
        increment = self._increments[t] if t < len(self._increments) else 0.0
        chosen: Points = {}
        for count, points in enumerate(visited, 1):  # noqa: B007
            self._note_the_best(points)
            with np.errstate(over="ignore"):
                logs = (
                    increment * points["log_likelihood"]
                    if increment
                    else np.zeros(len(points["u"]))
                )
            if not chosen:
                chosen, log_sums = states.copy(points), logs
                continue
            log_sums = np.logaddexp(log_sums, logs)
            taken = logs > log_sums - rng.standard_exponential(len(logs))
            for key, values in chosen.items():
                values[taken] = points[key][taken]
        return chosen | {"log_mean": log_sums - np.log(count), "left_out": np.zeros(len(log_sums))}

    def _note_the_best(self, points: Points) -> None:
        row = points["log_likelihood"].argmax()
        if points["log_likelihood"][row] > self.best_log_likelihood:
            self.best_log_likelihood = float(points["log_likelihood"][row])
            self.best_x = points["x"][row].copy()


class _Noise:
    """The variance of one run's log-normalizer, from what each family has added to it.

    A step adds the mean of (weight / mean weight - 1) over the particles. Families are nearly
    independent, so the variance is the sum of the squares of their running totals.
    """

    def __init__(self) -> None:
        self.variances: list[float] = []
        self._ancestors: list[float] = []
        self._totals: np.ndarray | float = 0.0

    def record(self, swarm: Swarm, families: np.ndarray) -> None:
        """At the horizon, two entries: for the masses that a shortcut covers and leaves out."""
        last = swarm.t == swarm.horizon
        sizes = np.bincount(families, minlength=swarm.rows) / swarm.rows
        left_out, before = swarm.states["left_out"], self._totals
        for weights in (1 - left_out, left_out) if last else swarm.weights:
            shares: np.ndarray = np.bincount(families, weights, swarm.rows)
            shares = shares / shares.sum() if shares.any() else sizes
            # Deviations from the run's own mean are too small, by this factor.
            self._totals = before + (shares - sizes) / np.sqrt(max(1 - float(sizes @ sizes), 1e-3))
            self.variances.append(float(np.square(self._totals).sum()))
            self._ancestors.append(1 / float(sizes @ sizes if last else shares @ shares))

    def errors(self, log_stages: np.ndarray) -> list[OneRun]:
        """Of each stage; empty unless this is the call's only run."""
        errors = [OneRun(np.nan, np.nan)] * (len(log_stages) if self.variances else 0)
        for t, variance in enumerate(self.variances[: len(log_stages)]):
            with np.errstate(divide="ignore"):
                errors[t] = OneRun.resting_on(
                    self._ancestors[t], log_stages[t] + np.log(variance) / 2
                )
        return errors

    def error_of_sum(self, drawn: Term, log_rest: float, left_out: float) -> OneRun:
        # A run that is low by chance must not shrink its own error bar.
        with np.errstate(divide="ignore"):
            expected = drawn.logs[0] + np.log(left_out) - np.log(max(1 - left_out, 0.2))
            logs = np.array([drawn.logs[0], max(log_rest, expected)])
            log_variances = 2 * logs + np.log([drawn.variances[0], self.variances[-1]])
        return OneRun.resting_on(self._ancestors[-1], np.logaddexp(*log_variances) / 2)
