"""The Nile of `likelihoods.py` in pypomp, by 200 iterations with perturbations of a given size."""

import functools
import itertools

import jax
import jax.numpy as jnp
import pandas as pd
import pypomp as pp
from protocol import serve
from pypomp.types import (
    CovarDict,
    InitialTimeFloat,
    ObservationDict,
    ParamDict,
    RNGKey,
    StateDict,
    StepSizeFloat,
    TimeFloat,
)

SEEDS = itertools.count()


def initial(theta: ParamDict, key: RNGKey, covars: CovarDict, t0: InitialTimeFloat):
    return {"x": 1100 + 200 * jax.random.normal(key)}


def step(
    state: StateDict,
    theta: ParamDict,
    key: RNGKey,
    covars: CovarDict,
    t: TimeFloat,
    dt: StepSizeFloat,
):
    return {"x": state["x"] + jnp.exp(theta["level"] / 2) * jax.random.normal(key)}


def log_likelihood(
    seen: ObservationDict, state: StateDict, theta: ParamDict, covars: CovarDict, t: TimeFloat
):
    return jax.scipy.stats.norm.logpdf(seen["y"], state["x"], jnp.exp(theta["error"] / 2))


@functools.cache
def model(observations, start):
    """Its parameters are the logarithms of the variances."""
    theta = pp.PompParameters({name: float(jnp.log(value)) for name, value in start})
    ys = pd.DataFrame({"y": observations}, index=1.0 + jnp.arange(len(observations)))
    return pp.Pomp(ys, theta, ["x"], 0.0, initial, step, dmeas=log_likelihood, nstep=1), theta


def nile(observations, start, size):
    pomp, theta = model(tuple(observations), tuple(start.items()))
    perturbations = pp.RWSigma(dict.fromkeys(start, size)).geometric_cooling(0.5)
    pomp.mif(1000, 200, perturbations, key=jax.random.key(next(SEEDS)), theta=theta)
    return jnp.exp(jnp.array([pomp.theta[0][name] for name in start]))


if __name__ == "__main__":
    serve(nile)
