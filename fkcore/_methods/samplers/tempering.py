"""Annealing with the user's own move, on any kind of state."""

from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np

from ..._engine.core import states
from ..._engine.core.model import Chain, FeynmanKac
from ..._engine.core.selection import Selection
from ..._engine.core.states import State
from ..._engine.core.swarm import Swarm
from ..._engine.running.blocks import UNTIL_BREAK, Block
from ..._engine.validation import checks
from ..shared.moves import Evaluated
from .chains import Temperature
from .interacting_mcmc import Sampler
from .schedule import Cooling
from .targets import Initial, log_likelihoods
from .tuning import Plan
from .waste_free import Annealed


@dataclass(frozen=True)
class Tempering:
    """The user's functions. A state's log-likelihood is minus its energy."""

    initial: Initial
    energy: Callable[[State], Any]
    move: Callable[[np.random.Generator, float, State], State]

    def draw(self, rng: np.random.Generator, rows: int) -> Evaluated:
        x = states.drawn(self.initial, rng, rows)
        return {"x": x, "log_likelihood": log_likelihoods(self.energy, 0, x, rows)}

    def mutate(
        self, block: Block, t: int, temperature: Temperature, current: Evaluated
    ) -> Evaluated:
        """Make the moves of a temperature."""
        if not temperature.moves:
            return current
        now, rows = SimpleNamespace(x=current["x"]), len(current["log_likelihood"])
        for _ in block.steps(range(temperature.moves), now):
            moved = checks.call("move", t, self.move, block.rng, temperature.beta, now.x)
            now.x = states.checked("move", t, moved, rows, now.x)
        return {"x": now.x, "log_likelihood": log_likelihoods(self.energy, t, now.x, rows)}


@dataclass(frozen=True)
class AdaptiveTempering:
    """The task that anneals one population. It returns its plan, and the moves that it made."""

    tempering: Tempering
    cooling: Cooling

    def __call__(self, block: Block) -> tuple[Plan, int]:
        cooling, size = self.cooling, block.particles
        drawn, spent = cooling.finite_start(self.tempering.draw, block)
        now = SimpleNamespace(rows=drawn, spent=spent, beta=0.0)
        schedule = [Temperature(0.0, 0)] if cooling.betas[0] == 0 else []
        for _ in block.steps(UNTIL_BREAK, now, schedule):
            if now.beta >= cooling.betas[-1]:
                break
            colder, weights = cooling.colder(now.beta, now.rows["log_likelihood"])
            chosen = states.take(now.rows, block.rng.choice(len(weights), size, p=weights))
            schedule.append(Temperature(colder, cooling.moves or 1))
            now.rows = self.tempering.mutate(block, len(schedule), schedule[-1], chosen)
            block.advance(size * schedule[-1].moves)
            now.spent += schedule[-1].moves
            cooling.require_budget(now.spent, now.beta)
            now.beta = colder
        return Plan(1, schedule, None), now.spent * size


@dataclass
class _Lowest:
    """The lowest energy up to step ``t``, and its state."""

    energy: float = np.inf
    state: State = None
    t: int = 0

    def see(self, swarm: Swarm, families: np.ndarray) -> None:
        self.t, current = swarm.t, swarm.states
        row = current["log_likelihood"].argmax()
        if (energy := 0.0 - float(current["log_likelihood"][row])) < self.energy:
            one = states.take(current["x"], np.array([row]))
            self.energy, self.state = energy, states.apply(lambda part: part[0], one)


@dataclass(frozen=True)
class FixedTempering:
    """The task that follows a schedule, and remembers the lowest energy."""

    tempering: Tempering
    plan: Plan
    selection: Selection
    replicates: int

    def __call__(self, block: Block) -> Annealed:
        lowest, rows = _Lowest(), block.replicates * block.particles
        sample = Sampler(self._model(block), self.selection, self.replicates)(block, lowest)
        cost = rows * Plan(1, self.plan.schedule[: lowest.t], None).cost
        sample = sample._replace(states=sample.states["x"], cost=cost)
        return Annealed(sample, lowest.energy, lowest.state)

    def _model(self, block: Block) -> FeynmanKac:
        tempering, schedule = self.tempering, self.plan.schedule
        increments = np.diff([0.0] + [temperature.beta for temperature in schedule])

        def log_factor(t: int, previous: Evaluated, current: Evaluated) -> np.ndarray:
            logs = current["log_likelihood"]
            with np.errstate(over="ignore"):
                return increments[t] * logs if increments[t] else np.zeros(len(logs))

        def step(rng: np.random.Generator, t: int, current: Evaluated) -> Evaluated:
            return tempering.mutate(block, t, schedule[t - 1], current)

        return FeynmanKac(Chain(tempering.draw, step), log_factor, len(schedule))
