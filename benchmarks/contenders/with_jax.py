"""The benchmark's problems in JAX: a jitted scan in float64, with blackjax's resampling."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.smc import resampling as schemes
from protocol import FIBRE, VOLATILITY, WALK, fibre_section, length, returns, serve

jax.config.update("jax_enable_x64", True)
RETURNS = jnp.asarray(returns())
SEEDS = itertools.count()


def select(key: Any, log_weights: Any, resampling: str) -> tuple[Any, Any]:
    """The ancestors, and the log of the mean weight."""
    top = log_weights.max()
    weights = jnp.exp(log_weights - top)
    ancestors = getattr(schemes, resampling)(key, weights / weights.sum(), len(weights))
    return ancestors, top + jnp.log(weights.mean())


@functools.cache
def tilted(
    name: str, alpha: float, horizon: int, particles: int, resampling: str
) -> Callable[[Any], Any]:
    problem = WALK if name == "walk" else FIBRE
    score = (lambda x: x) if name == "walk" else functools.partial(length, jnp)

    def step(carry: Any, key: Any) -> tuple[Any, Any]:
        previous, x = carry
        selecting, moving = jax.random.split(key)
        ancestors, log_mean = select(selecting, alpha * (score(x) - score(previous)), resampling)
        x = x[ancestors]
        if name == "walk":
            return (x, x + jax.random.normal(moving, x.shape)), log_mean
        return (x, fibre_section(jnp, x, jax.random.uniform(moving, (particles, 2)))), log_mean

    def run(key: Any) -> Any:
        start = jnp.zeros(particles if name == "walk" else (particles, 3))
        keys = jax.random.split(key, horizon)
        (previous, x), log_means = jax.lax.scan(step, (start, start), keys)
        hit = score(x) >= problem["threshold"]
        return jnp.mean(hit * jnp.exp(log_means.sum() - alpha * score(previous)))

    return jax.jit(jax.vmap(run))


@functools.cache
def bootstrap(particles: int, resampling: str) -> Callable[[Any], Any]:
    mu, rho, sigma = VOLATILITY.values()

    def step(x: Any, inputs: Any) -> tuple[Any, Any]:
        key, y = inputs
        selecting, moving = jax.random.split(key)
        log_weights = -0.5 * (np.log(2 * np.pi) + x + y**2 * jnp.exp(-x))
        ancestors, log_mean = select(selecting, log_weights, resampling)
        return mu + rho * (x[ancestors] - mu) + sigma * jax.random.normal(moving, x.shape), log_mean

    def run(key: Any) -> Any:
        keys = jax.random.split(key, len(RETURNS) + 1)
        start = mu + sigma / np.sqrt(1 - rho**2) * jax.random.normal(keys[0], (particles,))
        return jax.lax.scan(step, start, (keys[1:], RETURNS))[1].sum()

    return jax.jit(run)


def fresh_keys(count: int) -> Any:
    return jax.random.split(jax.random.key(next(SEEDS)), count)


def walk(
    particles: int, resampling: str, replicates: int = 1, alpha: float = 1.4, horizon: int = 10
) -> Any:
    return tilted("walk", alpha, horizon, particles, resampling)(fresh_keys(replicates))


def fibre(particles: int, resampling: str) -> Any:
    return tilted("fibre", 3.0, int(FIBRE["horizon"]), particles, resampling)(fresh_keys(1))


def volatility(particles: int, resampling: str) -> Any:
    return bootstrap(particles, resampling)(jax.random.key(next(SEEDS)))


if __name__ == "__main__":
    serve(walk, fibre, volatility)
