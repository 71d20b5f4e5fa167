"""Short chains whose score foretells the event, for `tail_coverage.py`. No answer uses fkcore."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

import fkcore as fk


class Problem(NamedTuple):
    chain: fk.Chain
    score: Callable[[int, Any], Any]
    threshold: float
    horizon: int
    exact: float
    when: str = "end"


def state(t: int, x: np.ndarray) -> np.ndarray:
    return x


def walk(draw: Callable[[np.random.Generator, int], np.ndarray]) -> fk.Chain:
    return fk.Chain(lambda rng, size: np.zeros(size), lambda rng, t, x: x + draw(rng, len(x)))


def gaussian(horizon: int, probability: float) -> Problem:
    threshold = stats.norm.isf(probability) * horizon**0.5
    chain = walk(lambda rng, size: rng.normal(size=size))
    return Problem(chain, state, threshold, horizon, probability)


def exponentials(horizon: int, threshold: float) -> Problem:
    chain = walk(lambda rng, size: rng.exponential(size=size))
    return Problem(chain, state, threshold, horizon, stats.gamma.sf(threshold, horizon))


def coins(horizon: int, chance: float, heads: int) -> Problem:
    chain = walk(lambda rng, size: rng.random(size) < chance)
    return Problem(chain, state, heads, horizon, stats.binom.sf(heads - 1, horizon, chance))


def mean_reverting(horizon: int, memory: float, threshold: float) -> Problem:
    """A stationary AR(1) of variance 1, from a random start."""
    chain = fk.Chain(
        lambda rng, size: rng.normal(size=size),
        lambda rng, t, x: memory * x + (1 - memory**2) ** 0.5 * rng.normal(size=x.shape),
    )
    return Problem(chain, state, threshold, horizon, stats.norm.sf(threshold))


def running_maximum(horizon: int, memory: float, threshold: float) -> Problem:
    """The record of an AR(1) with unit noise. The answer sums first passages, by quadrature."""

    def step(rng: np.random.Generator, t: int, x: dict) -> dict:
        now = memory * x["now"] + rng.normal(size=len(x["now"]))
        return {"now": now, "record": np.maximum(x["record"], now)}

    nodes, weights = np.polynomial.legendre.leggauss(400)
    half = (threshold + 30) / 2
    nodes, weights = threshold - half + half * nodes, half * weights
    move = weights[:, None] * stats.norm.pdf(nodes[:, None] - memory * nodes)
    mass, exact = weights * stats.norm.pdf(nodes), stats.norm.sf(threshold)
    for _ in range(horizon - 1):
        exact += mass @ stats.norm.sf(threshold - memory * nodes)
        mass = move @ mass
    chain = fk.Chain(lambda rng, size: {"now": np.zeros(size), "record": np.zeros(size)}, step)
    return Problem(chain, lambda t, x: x["record"], threshold, horizon, exact)


def linear(matrix: Any, horizon: int, probability: float) -> Problem:
    """Position and velocity, with noise on the velocity. The score sees the position alone."""
    matrix, covariance = np.array(matrix), np.zeros((2, 2))
    for _ in range(horizon):
        covariance = matrix @ covariance @ matrix.T + np.diag([0, 1])

    def step(rng: np.random.Generator, t: int, x: np.ndarray) -> np.ndarray:
        x = x @ matrix.T
        x[:, 1] += rng.normal(size=len(x))
        return x

    threshold = stats.norm.isf(probability) * covariance[0, 0] ** 0.5
    chain = fk.Chain(lambda rng, size: np.zeros((size, 2)), step)
    return Problem(chain, lambda t, x: x[:, 0], threshold, horizon, probability)


def distance(horizon: int, dimension: int, probability: float) -> Problem:
    """How far a Gaussian walk in several dimensions ends from its start."""
    chain = fk.Chain(
        lambda rng, size: np.zeros((size, dimension)),
        lambda rng, t, x: x + rng.normal(size=x.shape),
    )
    threshold = horizon * stats.chi2.isf(probability, dimension)
    return Problem(chain, lambda t, x: np.einsum("ij,ij->i", x, x), threshold, horizon, probability)


def cauchy(horizon: int, threshold: float) -> Problem:
    chain = walk(lambda rng, size: rng.standard_cauchy(size))
    return Problem(chain, state, threshold, horizon, stats.cauchy.sf(threshold / horizon))


def heavy_sum(law: Any, horizon: int, threshold: float) -> Problem:
    """A sum of positive terms. P(S_k > x) is built up on a grid, from sums of positive numbers."""
    edges = np.linspace(0, threshold, 8001)
    masses, tails = -np.diff(law.sf(edges)), law.sf(edges)
    for _ in range(horizon - 1):
        spread = np.convolve(masses, (tails[1:] + tails[:-1]) / 2)[: masses.size]
        tails = law.sf(edges) + np.append(0, spread)
    chain = walk(lambda rng, size: law.isf(1 - rng.random(size)))
    return Problem(chain, state, threshold, horizon, tails[-1])


def arrivals(horizon: int, threshold: int) -> Problem:
    """Poisson counts at a rate that swings with time."""
    rates = 2 + np.sin(np.arange(horizon + 1))
    chain = fk.Chain(
        lambda rng, size: np.zeros(size, int), lambda rng, t, x: x + rng.poisson(rates[t], len(x))
    )
    exact = stats.poisson.sf(threshold - 1, rates[1:].sum())
    return Problem(chain, state, threshold, horizon, exact)


def crash(horizon: int, floor: float) -> Problem:
    """A price with a random start and a rising volatility ends below a floor."""
    volatility = np.linspace(0.03, 0.08, horizon + 1)
    chain = fk.Chain(
        lambda rng, size: 100 * np.exp(volatility[0] * rng.normal(size=size)),
        lambda rng, t, x: x * np.exp(rng.normal(0.01, volatility[t], len(x))),
    )
    exact = stats.norm.cdf(np.log(floor / 100), 0.01 * horizon, np.linalg.norm(volatility))
    return Problem(chain, lambda t, x: -x, -floor, horizon, exact)


def queue(horizon: int, length: int) -> Problem:
    """A queue that gains a customer with chance 0.3, and else loses one if it has any."""
    law = np.eye(horizon + 2)[0]
    for _ in range(horizon):
        law = 0.3 * np.append(0, law[:-1]) + 0.7 * np.r_[law[0] + law[1], law[2:], 0]
    chain = fk.Chain(
        lambda rng, size: np.zeros(size, int),
        lambda rng, t, x: np.maximum(x + np.where(rng.random(len(x)) < 0.3, 1, -1), 0),
    )
    return Problem(chain, state, length, horizon, law[length:].sum())


def bursts(horizon: int, errors: int) -> Problem:
    """Errors on a channel whose good or bad regime the score does not see."""
    turn_bad, error = np.array([0.05, 0.7]), np.array([0.05, 0.5])  # by regime: good, bad
    law = np.zeros((2, horizon + 1))
    law[0, 0] = 1
    for _ in range(horizon):
        law = np.array([1 - turn_bad, turn_bad]) @ law
        law = (1 - error[:, None]) * law + error[:, None] * np.roll(law, 1, axis=1)

    def step(rng: np.random.Generator, t: int, x: dict) -> dict:
        bad = (rng.random(len(x["bad"])) < turn_bad[x["bad"]]).astype(int)
        return {"bad": bad, "errors": x["errors"] + (rng.random(len(bad)) < error[bad])}

    chain = fk.Chain(lambda rng, size: dict.fromkeys(("bad", "errors"), np.zeros(size, int)), step)
    return Problem(chain, lambda t, x: x["errors"], errors, horizon, law[:, errors:].sum())


def uniforms(horizon: int, gap: float) -> Problem:
    """A sum of uniforms within ``gap`` of its maximum."""
    chain = walk(lambda rng, size: rng.random(size))
    terms = [(-1) ** k * math.comb(horizon, k) * (gap - k) ** horizon for k in range(int(gap) + 1)]
    return Problem(chain, state, horizon - gap, horizon, sum(terms) / math.factorial(horizon))


def outbreak(horizon: int, cases: int) -> Problem:
    """A generation of a branching process with Poisson(0.8) offspring, which mostly dies out."""
    sizes = np.arange(10 * cases)
    move, law = stats.poisson.pmf(sizes, 0.8 * sizes[:, None]), sizes == 1
    for _ in range(horizon):
        law = law @ move
    chain = fk.Chain(lambda rng, size: np.ones(size, int), lambda rng, t, x: rng.poisson(0.8 * x))
    return Problem(chain, state, cases, horizon, law[cases:].sum())


def both(horizon: int, threshold: float) -> Problem:
    """Two independent walks both end above the threshold."""
    chain = fk.Chain(
        lambda rng, size: np.zeros((size, 2)), lambda rng, t, x: x + rng.normal(size=x.shape)
    )
    exact = stats.norm.sf(threshold / horizon**0.5) ** 2
    return Problem(chain, lambda t, x: np.minimum(x[:, 0], x[:, 1]), threshold, horizon, exact)
