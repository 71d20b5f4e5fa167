"""Tempered measures exp(-beta energy) prior, and the pilot that plans a way through them."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq

from ..._engine import checks, states
from ..._engine.blocks import Block
from ..._engine.states import State
from ..shared.moves import Evaluated, RandomWalk, metropolis, retuned

_ACCEPTANCE = 0.3
_LEAST_MOVES = 5
_TRAVEL = 3.0  # squared distance to cover at each temperature, in variances of the cloud
_MOST_DRAWS = 200  # populations to draw in search of finite energies


class Temperature(NamedTuple):
    """An inverse temperature, and how to move at it."""

    beta: float
    moves: int
    walk: RandomWalk | None = None


@dataclass(frozen=True)
class Tempering:
    """The user's functions. A state's log-likelihood is minus its energy."""

    initial: Callable[[np.random.Generator, int], State]
    energy: Callable[[State], Any]
    log_prior: Callable[[State], Any] | None
    move: Callable[[np.random.Generator, float, State], State] | None

    def draw(self, rng: np.random.Generator, rows: int) -> Evaluated:
        x = states.checked("initial", 0, checks.call("initial", 0, self.initial, rng, rows), rows)
        if self.move is None and (isinstance(x, dict) or x.dtype.kind != "f"):
            raise TypeError(
                "The default move needs initial to return one array of floats. For any other "
                "state, give move(rng, beta, x) instead of log_prior."
            )
        drawn = self.evaluate(0, x)
        if self.move is None and drawn["log_prior"].min() == -np.inf:
            raise ValueError("log_prior is -inf at a draw of initial. They must describe one law.")
        return drawn

    def evaluate(self, t: int, x: State) -> Evaluated:
        """The energy is never asked outside the prior's support, where it may be undefined."""
        rows = states.size(x)
        if self.log_prior is None:
            return {"x": x, "log_likelihood": -self._energy(t, x, rows)}
        log_prior = checks.values(
            "log_prior", t, checks.call("log_prior", t, self.log_prior, x), rows
        )
        inside, energies = np.flatnonzero(log_prior > -np.inf), np.full(rows, np.inf)
        if inside.size:
            part = x if inside.size == rows else states.take(x, inside)
            energies[inside] = self._energy(t, part, inside.size)
        return {"x": x, "log_prior": log_prior, "log_likelihood": -energies}

    def _energy(self, t: int, x: State, rows: int) -> np.ndarray:
        result = checks.call("energy", t, self.energy, x)
        energies = checks.values("energy", t, result, rows, scan=False)
        if not (energies > -np.inf).all():
            raise ValueError(
                f"energy returned NaN or -inf at step {t}. Look for an overflow, 0/0 or the log "
                "of a negative number. An energy of +inf is the way to forbid a state."
            )
        return energies

    def mutate(
        self, rng: np.random.Generator, t: int, temperature: Temperature, current: Evaluated
    ) -> Evaluated:
        """Make the moves of a temperature."""
        if temperature.walk is not None:
            for _ in range(temperature.moves):
                current, _moved = self.walk(rng, t, temperature.beta, temperature.walk, current)
            return current
        x, rows = current["x"], len(current["log_likelihood"])
        for _ in range(temperature.moves):
            moved = checks.call("move", t, self.move, rng, temperature.beta, x)
            x = states.checked("move", t, moved, rows, x)
        return self.evaluate(t, x) if temperature.moves else current

    def walk(
        self, rng: np.random.Generator, t: int, beta: float, walk: RandomWalk, current: Evaluated
    ) -> tuple[Evaluated, np.ndarray]:
        return metropolis(rng, current, walk, lambda x: self.evaluate(t, x), beta)


@dataclass(frozen=True)
class AdaptiveTempering:
    """The task that anneals one population, and notes the temperatures and moves that it used."""

    tempering: Tempering
    betas: np.ndarray  # the given schedule, or only its end
    ess_fraction: float | None  # None if the schedule is given
    moves: int | None
    allowance: float  # moves for each particle
    max_cost: int

    def __call__(self, block: Block) -> tuple[list[Temperature], int]:
        """The schedule, and the moves that it took to find them."""
        rng, size, end = block.rng, block.particles, self.betas[-1]
        current, spent = self._finite_start(block)
        schedule = [Temperature(0.0, 0)] if self.betas[0] == 0 else []
        beta, scale = 0.0, None
        while beta < end:
            t, logs = len(schedule) + 1, current["log_likelihood"] - current["log_likelihood"].max()
            if self.ess_fraction is None:
                colder = float(self.betas[t - 1])
            else:
                colder = _next_beta(logs, beta, float(end), self.ess_fraction)
            weights = _weights(logs, colder - beta)
            current = states.take(current, rng.choice(len(logs), size, p=weights / weights.sum()))
            if self.tempering.move is None:
                current, temperature = self._tune(rng, t, colder, scale, current)
                scale = temperature.walk.scale if temperature.walk else None
            else:
                temperature = Temperature(colder, self.moves or 1)
                current = self.tempering.mutate(rng, t, temperature, current)
            block.advance(size * temperature.moves)
            if (spent := spent + temperature.moves) > self.allowance:
                raise RuntimeError(
                    f"The pilot spent its share of max_cost={self.max_cost:,} moves at beta = "
                    f"{beta:.6g}, on its way to {end:.6g}. Check that exp(-beta energy) can be "
                    "integrated; if so, raise max_cost or lower ess_fraction."
                )
            schedule.append(temperature)
            beta = colder
        return schedule, spent * size

    def _finite_start(self, block: Block) -> tuple[Evaluated, int]:
        """Draws of finite energy, as no other survives any cooling, and the populations drawn."""
        found: list[Evaluated] = []
        count = 0
        while count < block.particles // 5 and len(found) < min(_MOST_DRAWS, self.allowance):
            drawn = self.tempering.draw(block.rng, block.particles)
            found.append(states.rows(drawn, drawn["log_likelihood"] > -np.inf))
            count += states.size(found[-1])
            block.advance(block.particles)
        if count < 5:
            raise RuntimeError(
                f"The energy is finite for {count} of {len(found) * block.particles:,} draws of "
                "initial, so the schedule cannot leave beta = 0. Start from a law closer to the "
                "allowed states, or replace the infinite energy by a penalty that grows."
            )
        return states.concatenate(found), len(found)

    def _tune(
        self, rng: np.random.Generator, t: int, beta: float, scale: float | None, current: Evaluated
    ) -> tuple[Evaluated, Temperature]:
        """Walk until the particles have crossed their cloud, correcting the step on the way."""
        walk = RandomWalk.fit(current["x"], scale)
        most = self.moves or 10 + 5 * len(walk.factor)  # separate modes are never crossed
        moves, travelled = 0, 0.0
        while moves < most and (self.moves or moves < _LEAST_MOVES or travelled < _TRAVEL):
            current, moved = self.tempering.walk(rng, t, beta, walk, current)
            moves, travelled = moves + 1, travelled + moved.mean() * walk.scale**2
            walk = dataclasses.replace(walk, scale=retuned(walk.scale, moved.mean(), _ACCEPTANCE))
        return current, Temperature(beta, moves, walk)


def _weights(logs: np.ndarray, increment: float) -> np.ndarray:
    with np.errstate(over="ignore", under="ignore"):
        return np.exp(increment * logs)


def _next_beta(logs: np.ndarray, beta: float, end: float, ess_fraction: float) -> float:
    """The beta whose weights have this effective share of the rows of finite energy."""
    logs = logs[logs > -np.inf]

    def surplus(log_increment: float) -> float:
        weights = _weights(logs, math.exp(log_increment))
        return weights.sum() ** 2 / np.square(weights).sum() / len(logs) - ess_fraction

    if surplus(math.log(end - beta)) >= 0:
        return end
    # Here no two weights are further apart than a factor ess_fraction, so the surplus is positive.
    safe = math.log(-math.log(ess_fraction)) - math.log(-logs.min())
    colder = min(beta + math.exp(brentq(surplus, safe, math.log(end - beta))), end)
    if colder == beta:
        raise RuntimeError(
            f"The schedule cannot pass beta = {beta:.6g}: the energies span {-logs.min():.3g}, so "
            "the next step is lost in rounding. Check that the energy is bounded below, and that "
            "move leaves exp(-beta energy) invariant."
        )
    return colder
