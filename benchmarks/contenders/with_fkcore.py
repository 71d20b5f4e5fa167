"""The benchmark's problems in fkcore, and the floor under any NumPy model."""

import functools
import runpy
import time
from pathlib import Path
from typing import Any

import numpy as np
from protocol import FIBRE, VOLATILITY, WALK, WELL, fibre_section, length, returns, serve

import fkcore as fk

RETURNS = returns()
GAUSSIAN = fk.Chain(
    initial=lambda rng, size: np.zeros(size),
    step=lambda rng, t, x: x + rng.normal(size=x.shape),
)


def walk(alpha: float = 1.4, horizon: int = 10, **options: Any) -> Any:
    model = fk.FeynmanKac(GAUSSIAN, lambda t, previous, x: alpha * (x - previous), horizon)
    return fk.estimate(model, lambda x: x >= WALK["threshold"], **options).samples


def fibre(alpha: float = 3.0, **options: Any) -> Any:
    chain = fk.Chain(
        initial=lambda rng, size: np.zeros((size, 3)),
        step=lambda rng, t, r: fibre_section(np, r, rng.random((len(r), 2))),
    )
    model = fk.FeynmanKac(
        chain,
        lambda t, previous, r: alpha * (length(np, r) - length(np, previous)),
        int(FIBRE["horizon"]),
    )
    return fk.estimate(model, lambda r: length(np, r) >= FIBRE["threshold"], **options).samples


def volatility_model() -> tuple[fk.Chain, Any]:
    mu, rho, sigma = VOLATILITY.values()
    chain = fk.Chain(
        initial=lambda rng, size: rng.normal(mu, sigma / np.sqrt(1 - rho**2), size),
        step=lambda rng, t, x: rho * x + rng.normal(mu * (1 - rho), sigma, x.shape),
    )
    log_two_pi = np.log(2 * np.pi)

    def log_likelihood(t: int, x: np.ndarray, y: float) -> np.ndarray:
        return -0.5 * (log_two_pi + x + y**2 * np.exp(-x))

    return chain, log_likelihood


def volatility(**options: Any) -> float:
    return fk.particle_filter(*volatility_model(), RETURNS, **options).log_likelihood


def tail(**options: Any) -> list[float]:
    result = fk.tail_probability(
        GAUSSIAN, lambda t, x: x, WALK["threshold"], horizon=int(WALK["horizon"]), **options
    )
    return [result.value, result.cost]


def well() -> float:
    def diffusion(rng: np.random.Generator, report: Any) -> None:
        x = 0.0
        for _ in range(int(WELL["steps"])):
            report(x := WELL["memory"] * x + WELL["noise"] * rng.standard_normal())

    return fk.simulation_probability(diffusion, WELL["level"]).value


@functools.cache
def problems(module: str) -> dict[str, Any]:
    return runpy.run_path(str(Path(__file__).parents[1] / f"{module}.py"))


def cycle(runs: int, until: float) -> np.ndarray:
    chain = problems("processes")["PROCESSES"]["futile cycle"].process.chain(until)
    rng = np.random.default_rng()
    return chain.step(rng, 1, chain.initial(rng, runs))[:, 4]


def nile(observations: list[float], start: dict[str, float]) -> list[float]:
    problem = problems("likelihoods")["PROBLEMS"]["Nile"]
    given = {"observations": observations, "bounds": problem.bounds}
    return list(fk.iterated_filtering(problem.family, start, **given).parameters.values())


def floor(particles: int) -> float:
    """Seconds a particle-step to draw the noise, exponentiate and copy the states."""
    seconds = []

    def initial(rng: np.random.Generator, size: int) -> np.ndarray:
        x = np.zeros(particles)
        start = time.perf_counter()
        for _ in range(20):
            np.exp(rng.normal(size=particles))
            x.copy()
        seconds.append((time.perf_counter() - start) / (20 * particles))
        return np.zeros(size)

    still = fk.FeynmanKac(fk.Chain(initial, GAUSSIAN.step), lambda t, previous, x: x, 0)
    fk.run(still, particles=1)  # only to borrow the engine's generator
    return seconds[-1]


if __name__ == "__main__":
    serve(walk, fibre, volatility, tail, well, cycle, nile, floor)
