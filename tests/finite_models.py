"""Random finite models, and the law of their particle system by brute force."""

import itertools
from dataclasses import dataclass

import numpy as np

import fkcore as fk

KINDS = ["vector", "matrix", "obstacle", "varying"]


@dataclass
class Example:
    """Plain arrays: transitions[t - 1] leads to X_t, and potentials[t] is G_t."""

    initial: np.ndarray
    transitions: list
    potentials: list

    @property
    def model(self):
        return fk.FiniteModel(
            self.initial,
            lambda t: self.transitions[t - 1],
            lambda t: self.potentials[t],
            len(self.potentials),
        )

    def potential(self, t, previous, x):
        g = self.potentials[t]
        return g[x] if g.ndim == 1 else g[previous, x]


def random_example(kind, seed, states, horizon, low=0.2, high=2.0):
    rng = np.random.default_rng([seed, KINDS.index(kind)])

    def law(*rows):
        return rng.dirichlet(np.full(states, 2.0), rows or None)

    def potential(t):
        matrix = kind == "matrix" or (kind == "varying" and t % 2 == 1)
        g = rng.uniform(low, high, (states,) * (1 + matrix))
        if kind == "obstacle" or (kind == "varying" and matrix):
            g.flat[rng.integers(g.size)] = 0
        return g

    if kind == "varying":
        times = range(horizon)
        return Example(law(), [law(states) for _ in times], [potential(t) for t in times])
    return Example(law(), [law(states)] * horizon, [potential(0)] * horizon)


def enumerate_particles(example, particles, f, measure="gamma", alpha=0.0):
    """The mean and variance of the estimate, summed over every history of the N particles."""
    states = len(example.initial)
    x = previous = np.array(list(itertools.product(range(states), repeat=particles)))
    chance, normalizer = example.initial[x].prod(axis=1), np.ones(len(x))
    carried = np.ones(x.shape)
    choices = np.array(list(itertools.product(range(particles * states), repeat=particles)))
    parent, child = np.divmod(choices, states)
    for t, transition in enumerate(example.transitions):
        g = example.potential(t, previous, x)
        alive = g.any(axis=1)  # an extinct history has the estimate 0 and adds to neither moment
        g, x, chance, normalizer, carried = (a[alive] for a in (g, x, chance, normalizer, carried))
        stay = (alpha * g / np.maximum(1, g.max(axis=1, keepdims=True)))[:, None, :]
        drawn = (g / g.sum(axis=1, keepdims=True))[:, parent]
        selection = stay * (parent == np.arange(particles)) + (1 - stay) * drawn
        previous = x[:, parent]
        chance = (chance[:, None] * (selection * transition[previous, child]).prod(axis=2)).ravel()
        normalizer = np.repeat(normalizer * g.mean(axis=1), len(choices))
        carried = (carried / np.where(g > 0, g, 1))[:, parent].reshape(-1, particles)
        x, previous = np.tile(child, (len(x), 1)), previous.reshape(-1, particles)
    estimate = normalizer * (f[x] * (carried if measure == "plain" else 1)).mean(axis=1)
    mean = chance @ estimate
    return mean, chance @ estimate**2 - mean**2
