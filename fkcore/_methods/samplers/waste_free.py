"""Annealing in which every state of every chain counts (Dau and Chopin, 2022).

That is a Feynman-Kac model whose particle is a whole chain. Its potential is the mean weight of the
chain's states, and it hands on one of them, chosen by weight. So no chain has to be stored.
"""

from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from ..._engine.core import states
from ..._engine.core.model import Chain, FeynmanKac
from ..._engine.core.selection import Selection
from ..._engine.core.states import State
from ..._engine.core.swarm import Swarm
from ..._engine.results.pooling import OneRun
from ..._engine.running.blocks import Block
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
    best_u: np.ndarray | None = None


@dataclass(frozen=True)
class WasteFree:
    """The task that follows a plan. Nothing in it adapts, so it is unbiased."""

    target: Target
    plan: Plan
    selection: Selection
    replicates: int

    def __call__(self, block: Block) -> Annealed:
        model = _Model(self.target, self.plan, block, _Noise() if self.replicates == 1 else None)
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
        return Annealed(
            sample, -model.best_log_likelihood + 0.0, model.best_x, covered, model.best_u
        )


class _Model:
    """The chains of one block, and the best state that they have seen.

    At the horizon, ``left_out`` has each replicate's share of the mass that a shortcut misses.
    """

    not_kept = ("_block",)

    def __init__(self, target: Target, plan: Plan, block: Block, noise: "_Noise | None") -> None:
        self._target, self._plan, self._block, self.noise = target, plan, block, noise
        self.left_out: np.ndarray | None = None
        self._increments = np.diff([0.0] + [temperature.beta for temperature in plan.schedule])
        self.best_log_likelihood, self.best_x, self.best_u = -np.inf, None, None

    def build(self) -> FeynmanKac:
        chain = Chain(self._initial, self._step)
        return FeynmanKac(chain, lambda t, previous, x: x["log_mean"], len(self._increments))

    def see(self, swarm: Swarm, families: np.ndarray) -> None:
        if self.noise:
            self.noise.record(swarm, families)
        if swarm.t == swarm.horizon:
            self.left_out = swarm.states["left_out"].reshape(swarm.shape).mean(axis=1)

    def _initial(self, rng: np.random.Generator, rows: int) -> Points:
        return self._summary(rng, 0, self._plan.first_draws, lambda: self._target.draw(rng, rows))

    def _step(self, rng: np.random.Generator, t: int, start: Points) -> Points:
        beta, moves, kernel = self._plan.schedule[t - 1]
        rows, shortcut = len(start["u"]), self._plan.shortcut
        if kernel is None:
            return self._summary(rng, t, moves, lambda: self._target.draw(rng, rows))
        chains = Chains(lambda u: self._target.at(t, u), beta, kernel.law, start)

        def visit() -> Points:
            # The start was counted at the last temperature, and again would compound its weight.
            chains.step(rng, kernel)
            return chains.points

        if t < len(self._increments):
            return self._summary(rng, t, moves, visit, chains)
        left_out = np.zeros(rows)
        for _ in self._block.steps(range(moves), self, chains, left_out):
            self._note_the_best(visit())
            left_out += shortcut.left_out(chains.log_ratios) / moves if shortcut else 0
        return chains.points | {"log_mean": np.zeros(rows), "left_out": left_out}

    def _summary(
        self,
        rng: np.random.Generator,
        t: int,
        count: int,
        visit: Callable[[], Points],
        *changing: Any,
    ) -> Points:
        """The mean of each row's weights, and one of its states, by reservoir sampling."""
        increment = self._increments[t] if t < len(self._increments) else 0.0
        now = SimpleNamespace(chosen=None, log_sums=None)
        for _ in self._block.steps(range(count), self, now, changing):
            self._note_the_best(points := visit())
            logs = points["log_likelihood"]
            with np.errstate(over="ignore"):
                logs = increment * logs if increment else np.zeros(len(logs))
            if not now.chosen:
                now.chosen, now.log_sums = states.copy(points), logs
                continue
            now.log_sums = np.logaddexp(now.log_sums, logs)
            taken = logs > now.log_sums - rng.standard_exponential(len(logs))
            for key, values in now.chosen.items():
                values[taken] = points[key][taken]
        log_means = now.log_sums - np.log(count)
        return now.chosen | {"log_mean": log_means, "left_out": np.zeros(len(log_means))}

    def _note_the_best(self, points: Points) -> None:
        row = points["log_likelihood"].argmax()
        if points["log_likelihood"][row] > self.best_log_likelihood:
            self.best_log_likelihood = float(points["log_likelihood"][row])
            self.best_x, self.best_u = points["x"][row].copy(), points["u"][row].copy()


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
