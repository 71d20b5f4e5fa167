"""A prior and an energy, in the real coordinates u where the default moves are made."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._engine.core import states
from ..._engine.core.states import State
from ..._engine.validation import checks
from ..._engine.validation.advice import row_as_text
from ..shared.laws import Laws
from .coordinates import Box, Plane

# The arrays "u", "x" (the user's own values), "log_prior" (a density in u) and "log_likelihood".
Points = dict[str, np.ndarray]
Initial = Callable[[np.random.Generator, int], State]


def log_likelihoods(energy: Callable[[State], Any], t: int, x: State, rows: int) -> np.ndarray:
    energies = checks.values("energy", t, checks.call("energy", t, energy, x), rows, scan=False)
    if not (energies > -np.inf).all():
        example = row_as_text(x, (energies > -np.inf).argmin())
        raise ValueError(
            f"energy returned NaN or -inf at step {t}. One had x = {example}. Look for an "
            "overflow, 0/0 or the log of a negative number. An energy of +inf forbids a state."
        )
    return -energies


@dataclass(frozen=True)
class LawsPrior:
    """The coordinates are the standard normals behind the laws, so there are no bounds."""

    laws: Laws

    def draw(self, rng: np.random.Generator, rows: int) -> Points:
        return self.at(0, rng.standard_normal((rows, self.laws.dimension)))

    def at(self, t: int, u: np.ndarray) -> Points:
        log_prior = -(np.einsum("ij,ij->i", u, u) + u.shape[1] * np.log(2 * np.pi)) / 2
        return {"u": u, "x": self.laws.matrix(u), "log_prior": log_prior}

    def named(self, x: np.ndarray) -> State:
        return self.laws.named(x)


@dataclass(frozen=True)
class DensityPrior:
    """The coordinates are those of the plane that holds the draws, or of the box around them."""

    initial: Initial
    log_prior: Callable[[np.ndarray], Any]
    shape: tuple[int, ...]
    frame: Plane | Box

    @classmethod
    def of(
        cls, initial: Initial, log_prior: Callable[[np.ndarray], Any], rng: np.random.Generator
    ) -> "DensityPrior":
        shape = _drawn(initial, rng, 4).shape[1:]
        rows = 1000 + 3 * math.prod(shape)
        draws = _drawn(initial, rng, rows).reshape(rows, -1)
        frame = Plane.through(draws) or Box.around(
            draws, lambda x: np.asarray(log_prior(x.reshape(len(x), *shape)))
        )
        return cls(initial, log_prior, shape, frame)

    def draw(self, rng: np.random.Generator, rows: int) -> Points:
        x = _drawn(self.initial, rng, rows).astype(float)
        points = self._with_density(0, self.frame.coordinates(x.reshape(rows, -1)), x)
        if points["log_prior"].min() == -np.inf:
            raise ValueError("log_prior is -inf at a draw of initial. They must describe one law.")
        return points

    def at(self, t: int, u: np.ndarray) -> Points:
        return self._with_density(t, u, self.frame.values(u).reshape(len(u), *self.shape))

    def named(self, x: np.ndarray) -> State:
        return x

    def _with_density(self, t: int, u: np.ndarray, x: np.ndarray) -> Points:
        logs = checks.values(
            "log_prior", t, checks.call("log_prior", t, self.log_prior, x), len(x), given=x
        )
        return {"u": u, "x": x, "log_prior": logs + self.frame.log_jacobian(u)}


def _drawn(initial: Initial, rng: np.random.Generator, rows: int) -> np.ndarray:
    x = states.drawn(initial, rng, rows)
    if isinstance(x, dict) or x.dtype.kind != "f":
        raise TypeError(
            "The default move needs initial to return one array of floats. For any other "
            "state, give move(rng, beta, x) instead of log_prior."
        )
    return x


@dataclass(frozen=True)
class Target:
    prior: LawsPrior | DensityPrior
    energy: Callable[[State], Any]

    def draw(self, rng: np.random.Generator, rows: int) -> Points:
        return self._with_energy(0, self.prior.draw(rng, rows))

    def at(self, t: int, u: np.ndarray) -> Points:
        return self._with_energy(t, self.prior.at(t, u))

    def _with_energy(self, t: int, points: Points) -> Points:
        """The energy is never asked outside the prior's support, where it may be undefined."""
        inside = np.flatnonzero(points["log_prior"] > -np.inf)
        logs = np.full(len(points["u"]), -np.inf)
        if inside.size:
            x = self.prior.named(points["x"][inside])
            logs[inside] = log_likelihoods(self.energy, t, x, inside.size)
        return points | {"log_likelihood": logs}


def log_target(points: Points, beta: float) -> np.ndarray:
    """For beta > 0."""
    with np.errstate(over="ignore"):
        return points["log_prior"] + beta * points["log_likelihood"]
