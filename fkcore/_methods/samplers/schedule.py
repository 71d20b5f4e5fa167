"""Choosing the temperatures: what the pilots of both kinds of move share."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from ..._engine.core import states
from ..._engine.running.blocks import Block
from ..shared.moves import Evaluated

_MOST_DRAWS = 200  # populations to draw in search of finite energies


@dataclass(frozen=True)
class Cooling:
    """What was asked of a pilot."""

    betas: np.ndarray  # the given schedule, or only its end
    ess_fraction: float | None  # None if the schedule is given
    moves: int | None
    allowance: float  # moves for each particle of the pilot
    max_cost: int

    def finite_start(
        self, draw: Callable[[np.random.Generator, int], Evaluated], block: Block, least: int = 1
    ) -> tuple[Evaluated, int]:
        """Draws of finite energy, as no other survives any cooling, and the populations drawn."""
        found: list[Evaluated] = []
        count = 0
        while len(found) < least or (
            count < block.particles // 5 and len(found) < min(_MOST_DRAWS, self.allowance)
        ):
            drawn = draw(block.rng, block.particles)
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

    def colder(self, beta: float, log_likelihoods: np.ndarray) -> tuple[float, np.ndarray]:
        """The temperature after beta, and the weights, of sum 1, that take a sample there."""
        logs = log_likelihoods - log_likelihoods.max()
        if self.ess_fraction is None:
            colder = float(self.betas[self.betas > beta][0])
        else:
            colder = _next_beta(logs, beta, float(self.betas[-1]), self.ess_fraction)
        weights = _weights(logs, colder - beta)
        return colder, weights / weights.sum()

    def require_budget(self, spent: float, beta: float) -> None:
        if spent > self.allowance:
            raise RuntimeError(
                f"The pilot spent its share of max_cost={self.max_cost:,} moves at beta = "
                f"{beta:.6g}, on its way to {self.betas[-1]:.6g}. Check that exp(-beta energy) can "
                "be integrated; if so, raise max_cost or lower ess_fraction."
            )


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
