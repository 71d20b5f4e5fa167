"""A prior and an energy, in the real coordinates u where the default moves are made."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._engine import checks, states
from ..._engine.states import State
from ..shared.laws import Laws

# The arrays "u", "x" (the user's own values), "log_prior" (a density in u) and "log_likelihood".
Points = dict[str, np.ndarray]
Initial = Callable[[np.random.Generator, int], State]


def log_likelihoods(energy: Callable[[State], Any], t: int, x: State, rows: int) -> np.ndarray:
    energies = checks.values("energy", t, checks.call("energy", t, energy, x), rows, scan=False)
    if not (energies > -np.inf).all():
        raise ValueError(
            f"energy returned NaN or -inf at step {t}. Look for an overflow, 0/0 or the log "
            "of a negative number. An energy of +inf is the way to forbid a state."
        )
    return -energies


@dataclass(frozen=True)
class LawsPrior:
    """The coordinates are the standard normals behind the laws, so there are no bounds."""

    laws: Laws
    normalized = True

    def draw(self, rng: np.random.Generator, rows: int) -> Points:
        return self.at(0, rng.standard_normal((rows, self.laws.dimension)))

    def at(self, t: int, u: np.ndarray) -> Points:
        log_prior = -(np.einsum("ij,ij->i", u, u) + u.shape[1] * np.log(2 * np.pi)) / 2
        return {"u": u, "x": self.laws.matrix(u), "log_prior": log_prior}

    def named(self, x: np.ndarray) -> State:
        return self.laws.named(x)


class _Span(NamedTuple):
    """The plane x = origin + u @ basis, and the way back from it."""

    origin: np.ndarray
    basis: np.ndarray
    inverse: np.ndarray


@dataclass(frozen=True)
class DensityPrior:
    """The coordinates are the user's own, or those of the plane that holds all the draws."""

    initial: Initial
    log_prior: Callable[[np.ndarray], Any]
    shape: tuple[int, ...]
    span: _Span | None
    normalized = False

    @classmethod
    def of(
        cls, initial: Initial, log_prior: Callable[[np.ndarray], Any], rng: np.random.Generator
    ) -> "DensityPrior":
        x = _drawn(initial, rng, 4)
        rows = 1000 + 3 * x[0].size
        return cls(
            initial, log_prior, x.shape[1:], _span(_drawn(initial, rng, rows).reshape(rows, -1))
        )

    def draw(self, rng: np.random.Generator, rows: int) -> Points:
        x = _drawn(self.initial, rng, rows)
        u = x.reshape(rows, -1).astype(float)
        points = self._with_density(
            0, (u - self.span.origin) @ self.span.inverse if self.span else u, x
        )
        if points["log_prior"].min() == -np.inf:
            raise ValueError("log_prior is -inf at a draw of initial. They must describe one law.")
        return points

    def at(self, t: int, u: np.ndarray) -> Points:
        x = self.span.origin + u @ self.span.basis if self.span else u.copy()
        return self._with_density(t, u, x.reshape(len(u), *self.shape))

    def named(self, x: np.ndarray) -> State:
        return x

    def _with_density(self, t: int, u: np.ndarray, x: np.ndarray) -> Points:
        logs = checks.values("log_prior", t, checks.call("log_prior", t, self.log_prior, x), len(x))
        return {"u": u, "x": x.astype(float, copy=False), "log_prior": logs.copy()}


def _drawn(initial: Initial, rng: np.random.Generator, rows: int) -> np.ndarray:
    x = states.checked("initial", 0, checks.call("initial", 0, initial, rng, rows), rows)
    if isinstance(x, dict) or x.dtype.kind != "f":
        raise TypeError(
            "The default move needs initial to return one array of floats. For any other "
            "state, give move(rng, beta, x) instead of log_prior."
        )
    return x


def _span(draws: np.ndarray) -> _Span | None:
    """The plane of the draws, as of proportions that add up to 1, or None if they fill space."""
    rounding = 100 * np.finfo(draws.dtype).eps
    draws = draws.astype(float)
    origin, spread = np.median(draws, axis=0), np.ptp(draws, axis=0)
    if not spread.any():
        raise ValueError("initial returned the same state in every row. Draw them from rng.")
    unit = np.where(spread > 0, spread, 1.0)
    centred = (draws - draws.mean(axis=0)) / unit * (spread > 0)
    _, sizes, axes = np.linalg.svd(centred, full_matrices=False)
    noise = rounding * np.sqrt(len(draws)) * (np.abs(draws).max(axis=0) / unit)[spread > 0].max()
    axes = axes[: max(int(np.sum(sizes > noise)), 1)]
    if len(axes) == draws.shape[1]:
        return None
    origin = np.where(spread > 0, draws.mean(axis=0), origin)
    return _Span(origin, axes * spread, (axes / unit).T)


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
        inside, logs = (
            np.flatnonzero(points["log_prior"] > -np.inf),
            np.full(len(points["u"]), -np.inf),
        )
        if inside.size:
            x = self.prior.named(points["x"][inside])
            logs[inside] = log_likelihoods(self.energy, t, x, inside.size)
        return points | {"log_likelihood": logs}


def log_target(points: Points, beta: float) -> np.ndarray:
    """For beta > 0."""
    with np.errstate(over="ignore"):
        return points["log_prior"] + beta * points["log_likelihood"]
