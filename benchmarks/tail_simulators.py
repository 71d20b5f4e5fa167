"""Simulators as users bring them: the score is the quantity of interest, never a clever guide.

Each function builds one problem with its exact answer. The method was tuned on these.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import tail_exact as exact
from scipy import linalg, stats
from tail_problems import Problem, gaussian, state, walk

import fkcore as fk

normal = stats.norm.sf


def column_0(t: int, x: np.ndarray) -> np.ndarray:
    return x[:, 0]


def at_rest(*shape: int) -> Callable[[np.random.Generator, int], np.ndarray]:
    return lambda rng, size: np.zeros((size, *shape))


def system(dynamics: Any, forcing: Any, watched: int, horizon: int, probability: float) -> Problem:
    """A linear system that starts at rest. One coordinate ends so far out."""
    dynamics, forcing = np.asarray(dynamics, float), np.asarray(forcing, float)
    responses = [np.linalg.matrix_power(dynamics, k)[watched] @ forcing for k in range(horizon)]

    def step(rng: np.random.Generator, t: int, x: np.ndarray) -> np.ndarray:
        return x @ dynamics.T + rng.normal(size=(len(x), forcing.shape[1])) @ forcing.T

    threshold = stats.norm.isf(probability) * np.linalg.norm(responses)
    chain = fk.Chain(at_rest(len(dynamics)), step)
    return Problem(chain, lambda t, x: x[:, watched], threshold, horizon, probability)


def oscillator() -> Problem:
    """A period of 20 steps, damped at 2% of critical, and kicked in its velocity."""
    omega = 2 * np.pi
    flow = linalg.expm(np.array([[0, 1], [-(omega**2), -0.04 * omega]]) / 20)
    return system(flow, flow[:, 1:] / 20**0.5, 0, 200, 1e-7)


def heat_wave() -> Problem:
    """The sum of an anomaly that decays over 25 steps."""
    decay = np.exp(-0.04)
    return system([[decay, 0], [decay, 1]], [[0.277], [0.277]], 1, 500, 1e-7)


def advection() -> Problem:
    flow = np.diag(np.full(40, 0.45)) + np.diag(np.full(39, 0.6), -1)
    return system(flow, np.identity(40), 39, 60, 1e-6)


def double_well() -> Problem:
    def drifted(x: np.ndarray) -> np.ndarray:
        return x * (1.01 - 0.01 * x**2)

    tail = exact.normal_tail(drifted, lambda x: 0.018)
    chance = exact.on_a_line(tail, np.linspace(-1.5, 1.5, 601), -1, 0.5, 1000)
    chain = fk.Chain(
        lambda rng, size: np.full(size, -1.0), lambda rng, t, x: rng.normal(drifted(x), 0.018)
    )
    return Problem(chain, state, 0.5, 1000, chance)


def first_excursion(both: bool = False) -> Problem:
    """A lightly damped oscillator of standard deviation 1 ever reaches 5."""
    a, b, noise = 1.8901991716, -0.9875122565, 0.0486923169

    def step(rng: np.random.Generator, t: int, x: np.ndarray) -> np.ndarray:
        return np.stack([rng.normal(a * x[:, 0] + b * x[:, 1], noise), x[:, 0]], axis=1)

    chance = exact.second_order_passage(a, b, noise, 5, 300, both)
    score = (lambda t, x: np.abs(x[:, 0])) if both else column_0
    return Problem(fk.Chain(at_rest(2), step), score, 5, 300, chance, "ever")


def dam() -> Problem:
    """Half full, with a gamma inflow and a fixed release, it ever overflows in a year."""

    def day(rng: np.random.Generator, t: int, level: np.ndarray) -> np.ndarray:
        return (level - 2.5 + rng.gamma(2, size=len(level))).clip(0)

    edges = np.linspace(0, 101, 1011)
    chance = exact.on_a_line(lambda x, y: stats.gamma.sf(y - x + 2.5, 2), edges, 50, 100, 365, True)
    return Problem(
        fk.Chain(lambda rng, size: np.full(size, 50.0), day), state, 100, 365, chance, "ever"
    )


def repairable() -> Problem:
    """Three units and one repair crew. All are ever down at once."""

    def hour(rng: np.random.Generator, t: int, down: np.ndarray) -> np.ndarray:
        u = rng.random(len(down))
        failed, mended = u < 1e-4 * (3 - down), (down > 0) & (u > 0.95)
        return down + failed - mended

    move = np.diag([3e-4, 2e-4, 1e-4], 1) + np.diag([0.05] * 3, -1)
    move += np.diag(1 - move.sum(axis=1))
    chance = exact.finite(move, np.arange(4) == 3, 500, ever=True)[0]
    return Problem(
        fk.Chain(lambda rng, size: np.zeros(size, int), hour), state, 3, 500, chance, "ever"
    )


def ruin(draw: Callable, law: Any, premium: int, capital: int, horizon: int) -> Problem:
    """Claims are rounded up to whole numbers."""
    chain = walk(lambda rng, size: np.ceil(draw(rng, size)) - premium)
    return Problem(
        chain, state, capital, horizon, exact.ruin(law.sf, premium, capital, horizon), "ever"
    )


def credit() -> Problem:
    """A thousand loans over twenty quarters, whose chance of default shares one factor."""

    def chance_given(factor: np.ndarray) -> np.ndarray:
        return stats.norm.cdf(stats.norm.ppf(0.0005) + 0.15**0.5 * factor, scale=0.85**0.5)

    def initial(rng: np.random.Generator, size: int) -> dict:
        return {"chance": chance_given(rng.normal(size=size)), "lost": np.zeros(size, int)}

    def quarter(rng: np.random.Generator, t: int, x: dict) -> dict:
        x["lost"] += rng.binomial(1000 - x["lost"], x["chance"])
        return x

    factors = np.arange(0, 9, 0.002)
    given = stats.binom.sf(649, 1000, 1 - (1 - chance_given(factors)) ** 20)
    chance = 0.002 * stats.norm.pdf(factors) @ given
    return Problem(fk.Chain(initial, quarter), lambda t, x: x["lost"], 650, 20, chance)


def two_kinds(share: float, increment: Callable) -> fk.Chain:
    """Column 1 marks this share of the paths. Column 0 adds ``increment(noise, t, mark)``."""

    def step(rng: np.random.Generator, t: int, x: np.ndarray) -> np.ndarray:
        x[:, 0] += increment(rng.normal(size=len(x)), t, x[:, 1])
        return x

    return fk.Chain(lambda rng, size: np.c_[np.zeros(size), rng.random(size) < share], step)


def latent_defect(share: float = 1e-3) -> Problem:
    chain = two_kinds(share, lambda noise, t, mark: noise + mark * (1.6 if t > 35 else 0))
    chance = np.dot([1 - share, share], normal(42, [0, 24], 50**0.5))
    return Problem(chain, column_0, 42, 50, chance)


def volatile_regime() -> Problem:
    chain = two_kinds(1e-4, lambda noise, t, mark: noise * (1 + mark / 2))
    chance = np.dot([1 - 1e-4, 1e-4], normal(38, 0, 50**0.5 * np.array([1, 1.5])))
    return Problem(chain, column_0, 38, 50, chance)


def two_sides() -> Problem:
    """The drift leads towards the likelier side only after it has led away from it."""
    chain = fk.Chain(at_rest(), lambda rng, t, x: rng.normal(x + (-0.44 if t > 25 else 0.4)))
    return Problem(chain, lambda t, x: np.abs(x), 42, 50, normal([41, 43], 0, 50**0.5).sum())


def shock(size: float, rate: float = 1e-6) -> Problem:
    """A walk that may also jump, at any step."""
    chain = walk(lambda rng, rows: rng.normal(size=rows) + size * (rng.random(rows) < rate))
    counts = np.arange(5)
    chance = stats.binom.pmf(counts, 50, rate) @ normal(42, size * counts, 50**0.5)
    return Problem(chain, state, 42, 50, chance)


def worst_of(components: int) -> Problem:
    chain = fk.Chain(at_rest(components), lambda rng, t, x: rng.normal(x))
    return Problem(chain, lambda t, x: x.max(axis=1), 25, 20, components * normal(25 / 20**0.5))


def compiled(problem: Problem) -> Problem:
    """The steps draw their noise where nothing can steer it, as compiled code does."""

    def step(rng: np.random.Generator, t: int, x: Any) -> Any:
        return problem.chain.step(np.random.Generator(rng.bit_generator), t, x)

    return problem._replace(chain=fk.Chain(problem.chain.initial, step))


SMOOTH = {
    "Table 4": lambda: gaussian(10, normal(15 / 10**0.5)),
    "five steps": lambda: gaussian(5, 1e-30),
    "oscillator": oscillator,
    "hidden driver": lambda: system([[0.98, 0], [0.5, 0.5]], np.diag([0.2, 0.45]), 1, 100, 1e-8),
    "heat wave": heat_wave,
    "advection, 40 cells": advection,
}
HARD = {
    "double well": double_well,
    "first excursion": first_excursion,
    "dam": dam,
    "repairable system": repairable,
    "ruin, light tails": lambda: ruin(
        lambda rng, size: rng.exponential(10, size), stats.expon(0, 10), 13, 400, 100
    ),
    "ruin, heavy tails": lambda: ruin(
        lambda rng, size: 10 * rng.lognormal(size=size), stats.lognorm(1, 0, 10), 21, 2500, 50
    ),
    "credit": credit,
    "latent defect": latent_defect,
    "volatile regime": volatile_regime,
    "two sides": two_sides,
}
TRAPS = {
    "defect in 1 of 1e6": lambda: latent_defect(1e-6),
    "shock of 1e-6 at any step": lambda: shock(15),
    "excursion to either side": lambda: first_excursion(both=True),
    "worst of 30 components": lambda: worst_of(30),
    "compiled oscillator": lambda: compiled(oscillator()),
    "compiled, with a defect": lambda: compiled(latent_defect(1e-6)),
}
