"""Problems that were written after the method and its constants were fixed, with exact answers."""

import numpy as np
import tail_exact as exact
from scipy import special, stats
from tail_applications import starting_at
from tail_problems import Problem, state, walk
from tail_simulators import at_rest, system

import fkcore as fk


def swaying_building() -> Problem:
    """Three storeys, shaken at the ground. The roof ends far out."""
    stiffness = 0.3 * np.array([[2, -1, 0], [-1, 2, -1], [0, -1, 1]])
    damping = 0.98 * np.eye(3)
    flow = np.block([[np.eye(3) - stiffness, damping], [-stiffness, damping]])
    return system(flow, [[1], [0], [0], [1], [0], [0]], 2, 80, 1e-10)


def knock_out() -> Problem:
    """A share price ever falls to 40% of its start."""
    barrier = -np.log(0.4)
    tail = exact.normal_tail(lambda x: x - 0.001, lambda x: 0.02)
    chance = exact.on_a_line(tail, barrier + np.arange(-440, 2) / 250, 0, barrier, 60, ever=True)
    chain = starting_at(100.0, lambda rng, t, x: x * np.exp(rng.normal(0.001, 0.02, len(x))))
    return Problem(chain, lambda t, x: -x, -40, 60, chance, "ever")


def call_centre() -> Problem:
    """Poisson calls, and a fixed number served each minute. The backlog is ever long."""
    backlog = np.arange(41)
    tails = stats.poisson.sf(backlog - backlog[:, None] + 4, 3.6)
    tails[:, 0] = 1
    chance = exact.finite(-np.diff(tails, append=0), backlog == 40, 60, ever=True)[0]
    chain = starting_at(0, lambda rng, t, x: np.maximum(x + rng.poisson(3.6, len(x)) - 5, 0))
    return Problem(chain, state, 40, 60, chance, "ever")


def sensor_drift() -> Problem:
    """An error that reverts to zero, until a rare fault gives it a bias for good."""

    def step(rng, t, x):
        faulty = x["faulty"] | (rng.random(len(x["error"])) < 2e-6)
        return {"faulty": faulty, "error": rng.normal(0.9 * x["error"] + 0.8 * faulty)}

    chain = fk.Chain(
        lambda rng, size: {"faulty": np.zeros(size, bool), "error": np.zeros(size)}, step
    )
    deviation, biases = np.sqrt((1 - 0.81**40) / 0.19), 8 * (1 - 0.9 ** np.arange(1, 41))
    chance = stats.norm.sf(11.5, 0, deviation) + 2e-6 * stats.norm.sf(11.5, biases, deviation).sum()
    return Problem(chain, lambda t, x: x["error"], 11.5, 40, chance)


def weakest_link() -> Problem:
    """Four parts wear by exponential amounts, at their own rates. Any one wears out."""
    scales = np.array([1, 0.98, 0.95, 0.8])
    chain = fk.Chain(at_rest(4), lambda rng, t, x: x + rng.exponential(scales, x.shape))
    return Problem(
        chain, lambda t, x: x.max(axis=1), 62, 25, stats.gamma.sf(62, 25, 0, scales).sum()
    )


def cracks() -> Problem:
    """A flaw of Weibull size grows by lognormal factors."""
    chain = fk.Chain(
        lambda rng, size: rng.weibull(1.2, size),
        lambda rng, t, x: x * rng.lognormal(0.02, 0.05, len(x)),
    )
    z, weights = special.roots_hermitenorm(200)
    beyond = stats.weibull_min.sf(45 / np.exp(0.6 + 0.05 * 30**0.5 * z), 1.2)
    return Problem(chain, state, 45, 30, weights @ beyond / weights.sum())


def missed_target() -> Problem:
    """A position in the plane, under a correlated wind, ends outside a square."""
    wind = stats.multivariate_normal(cov=[[1, -0.3], [-0.3, 0.9]])
    chain = fk.Chain(
        at_rest(2), lambda rng, t, x: x + wind.rvs(len(x), random_state=rng).reshape(-1, 2)
    )
    chance = 2 * stats.norm.sf(22, 0, np.sqrt([16, 14.4])).sum()
    return Problem(chain, lambda t, x: np.abs(x).max(axis=1), 22, 16, chance)


def laplace_losses() -> Problem:
    """A sum of Laplace terms is the difference of two gammas."""
    gains = np.arange(0.005, 80, 0.01)
    chance = 0.01 * stats.gamma.pdf(gains, 20) @ stats.gamma.sf(45 + gains, 20)
    return Problem(walk(lambda rng, size: rng.laplace(size=size)), state, 45, 20, chance)


HELD_OUT = {
    "swaying building": swaying_building,
    "knock-out barrier": knock_out,
    "call centre": call_centre,
    "sensor drift": sensor_drift,
    "weakest link": weakest_link,
    "cracks": cracks,
    "missed target": missed_target,
    "Laplace losses": laplace_losses,
}
