"""What the contenders share: the problems' constants, and a loop that times requests."""

import json
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np

WALK = {"horizon": 10, "threshold": 15.0}
FIBRE = {"horizon": 15, "threshold": 5.2, "sigma": 0.5}
VOLATILITY = {"mu": -1.02, "rho": 0.9702, "sigma": 0.178}  # the defaults of `particles`
WELL = {"steps": 50, "memory": 0.95, "noise": 0.3, "level": 4.0}  # Euler steps of a diffusion
CYCLE = {  # the futile cycle of Kuwahara and Mura (2008), as rate, reactants and products
    "start": {"first": 1, "substrate": 50, "loaded": 0, "second": 1, "product": 50, "bound": 0},
    "reactions": [
        (1.0, ["first", "substrate"], ["loaded"]),
        (1.0, ["loaded"], ["first", "substrate"]),
        (0.1, ["loaded"], ["first", "product"]),
        (1.0, ["second", "product"], ["bound"]),
        (1.0, ["bound"], ["second", "product"]),
        (0.1, ["bound"], ["second", "substrate"]),
    ],
}


def returns(count: int = 1000) -> np.ndarray:
    """Observations of the stochastic-volatility model, the same in every environment."""
    mu, rho, sigma = VOLATILITY.values()
    noise = np.random.default_rng(0).normal(size=(2, count))
    x = np.empty(count)
    x[0] = mu + sigma / np.sqrt(1 - rho**2) * noise[0, 0]
    for t in range(1, count):
        x[t] = mu + rho * (x[t - 1] - mu) + sigma * noise[0, t]
    return np.exp(x / 2) * noise[1]


def fibre_section(xp: Any, r: Any, u: Any) -> Any:
    """One section of Del Moral and Garnier's (5.5), in NumPy or JAX, from (rows, 2) uniforms."""
    along = 4 * u[:, 0] - 2  # one uniform gives both cos(theta) and the sign of sin(theta)
    cos = xp.abs(along) - 1
    sin = xp.copysign(xp.sqrt(1 - cos**2), along)
    turn_cos = xp.cos(2 * np.pi * u[:, 1])
    turn_sin = xp.copysign(xp.sqrt(1 - turn_cos**2), 0.5 - u[:, 1])
    x, y, z = r[:, 0], r[:, 1], r[:, 2]
    axial, across = cos * x + sin * y + FIBRE["sigma"], cos * y - sin * x
    across, z = turn_cos * across - turn_sin * z, turn_sin * across + turn_cos * z
    return xp.stack([cos * axial - sin * across, sin * axial + cos * across, z], axis=1)


def length(xp: Any, r: Any) -> Any:
    return xp.sqrt(r[:, 0] ** 2 + r[:, 1] ** 2 + r[:, 2] ** 2)


def serve(*works: Callable[..., Any]) -> None:
    """Answer each line of JSON, which names a work and its options, with its time and result."""
    by_name = {work.__name__: work for work in works}
    for line in sys.stdin:
        options = json.loads(line)
        work = by_name[options.pop("work")]
        start = time.perf_counter()
        answer = np.asarray(work(**options), dtype=float)
        seconds = time.perf_counter() - start
        print(json.dumps({"seconds": seconds, "answer": answer.ravel().tolist()}), flush=True)
