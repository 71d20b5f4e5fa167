"""Chains for the tests of `tail_probability`, and exact answers that share no code with it."""

import numpy as np
from scipy import stats

import fkcore as fk


def walk(draw):
    return fk.Chain(lambda rng, size: np.zeros(size), lambda rng, t, x: x + draw(rng, len(x)))


def state(t, x):
    return x


GAUSSIAN = walk(lambda rng, size: rng.normal(size=size))
COINS = walk(lambda rng, size: rng.random(size) < 0.3)
TABLE_4 = stats.norm.sf(15 / 10**0.5)


def out_of_reach(chain):
    """The chain with its steps' noise drawn where no proposal sees it, as in compiled code."""
    return fk.Chain(
        chain.initial, lambda rng, t, x: chain.step(np.random.Generator(rng.bit_generator), t, x)
    )


def first(t, x):
    return x[:, 0]


def vector_walk(dimension):
    return fk.Chain(lambda rng, size: np.zeros((size, dimension)), lambda rng, t, x: rng.normal(x))


def marked(chance, step):
    """Column 0 moves by ``step(rng, t, mark)``. Column 1 is a mark drawn at the start."""

    def move(rng, t, x):
        x[:, 0] += step(rng, t, x[:, 1])
        return x

    return fk.Chain(
        lambda rng, size: np.column_stack([np.zeros(size), rng.random(size) < chance]), move
    )


def first_passages(memory, drift, level, horizon):
    """P(x first reaches the level at t), t = 0..n, for x' = memory x + drift + noise from 0."""
    nodes, weights = np.polynomial.legendre.leggauss(500)
    half = (level + 50) / 2
    nodes, weights = level - half + half * nodes, half * weights
    means = memory * nodes + drift
    move = weights[:, None] * stats.norm.pdf(nodes[:, None] - means)
    mass, chances = weights * stats.norm.pdf(nodes - drift), [0, stats.norm.sf(level - drift)]
    for _ in range(horizon - 1):
        chances.append(mass @ stats.norm.sf(level - means))
        mass = move @ mass
    return np.array(chances)


def assert_close(estimate, exact, asked=0.05):
    """Within 4.5 standard errors, each no wider than twice what was asked."""
    assert np.all(estimate.relative_error < 2 * asked)
    assert np.all(np.abs(estimate.log_value - np.log(exact)) < 4.5 * estimate.relative_error)
