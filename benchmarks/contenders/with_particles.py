"""The benchmark's problems in `particles` (Chopin), written as its tutorials write models."""

from typing import Any

import numpy as np
import particles as smc
from particles import state_space_models
from protocol import FIBRE, VOLATILITY, WALK, fibre_section, length, returns, serve
from scipy.special import ndtri

RETURNS = returns()
ALWAYS = 2.0  # an ESS threshold that every step falls below


class Tilted(smc.FeynmanKac):
    """Potentials on the increments of a score. T counts times, so n moves are T = n + 1."""

    def __init__(self, alpha: float, problem: dict[str, float]) -> None:
        super().__init__(T=int(problem["horizon"]) + 1)
        self.alpha, self.threshold = alpha, problem["threshold"]

    def score(self, x: np.ndarray) -> np.ndarray:
        return x

    def logG(self, t: int, xp: np.ndarray, x: np.ndarray) -> np.ndarray:
        if t in (0, self.T - 1):
            return np.zeros(len(x))
        return self.alpha * (self.score(x) - self.score(xp))

    def probability(self, particles: int, **options: Any) -> float:
        run = smc.SMC(fk=self, N=particles, ESSrmin=ALWAYS, collect="off", **options)
        run.run()
        hit = self.score(run.X) >= self.threshold
        return np.mean(hit * np.exp(run.logLt - self.alpha * self.score(run.Xp)))


class Walk(Tilted):
    du = 1

    def M0(self, N: int) -> np.ndarray:
        return np.zeros(N)

    def M(self, t: int, xp: np.ndarray) -> np.ndarray:
        return xp + np.random.normal(size=xp.shape)  # noqa: NPY002, as its tutorials do

    def Gamma0(self, u: np.ndarray) -> np.ndarray:
        return np.zeros(len(u))

    def Gamma(self, t: int, xp: np.ndarray, u: np.ndarray) -> np.ndarray:
        return xp + ndtri(u)


class Fibre(Tilted):
    def score(self, x: np.ndarray) -> np.ndarray:
        return length(np, x)

    def M0(self, N: int) -> np.ndarray:
        return np.zeros((N, 3))

    def M(self, t: int, xp: np.ndarray) -> np.ndarray:
        return fibre_section(np, xp, np.random.random((len(xp), 2)))  # noqa: NPY002


def walk(alpha: float = 1.4, horizon: int = 10, replicates: int = 1, **options: Any) -> list[float]:
    problem = WALK | {"horizon": horizon}
    return [Walk(alpha, problem).probability(**options) for _ in range(replicates)]


def fibre(alpha: float = 3.0, **options: Any) -> float:
    return Fibre(alpha, FIBRE).probability(**options)


def volatility(particles: int, resampling: str) -> float:
    model = state_space_models.Bootstrap(state_space_models.StochVol(**VOLATILITY), RETURNS)
    run = smc.SMC(fk=model, N=particles, resampling=resampling, ESSrmin=ALWAYS, collect="off")
    run.run()
    return run.logLt


if __name__ == "__main__":
    serve(walk, fibre, volatility)
