"""Coordinates u without bounds or constraints, for a prior known by its draws and its density.

Everything here is a matrix, with one row a particle.
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from ..shared.marginal import bisect_floats

_WITNESSES = 8  # draws from which a bound must look the same
_MOST_PROBED = 300  # coordinates
_LEAST_GAP = 1e-300


class Plane(NamedTuple):
    """x = origin + u @ basis: as for proportions, which add up to 1."""

    origin: np.ndarray
    basis: np.ndarray
    inverse: np.ndarray

    @classmethod
    def through(cls, draws: np.ndarray) -> "Plane | None":
        """None if the draws fill their space."""
        rounding, draws = 100 * np.finfo(draws.dtype).eps, draws.astype(float)
        spread = np.ptp(draws, axis=0)
        if not (varies := spread > 0).any():
            raise ValueError("initial returned the same state in every row. Draw them from rng.")
        origin, unit = np.where(varies, draws.mean(axis=0), draws[0]), np.where(varies, spread, 1)
        _, sizes, axes = np.linalg.svd((draws - origin) / unit, full_matrices=False)
        noise = rounding * np.sqrt(len(draws)) * (np.abs(draws).max(axis=0) / unit)[varies].max()
        # A prior far from 0 for its width has much rounding, which must not pass for a constraint.
        axes = axes[sizes > min(noise, 1e-4 * sizes[0])]
        return cls(origin, axes * spread, (axes / unit).T) if len(axes) < len(origin) else None

    def coordinates(self, x: np.ndarray) -> np.ndarray:
        return (x - self.origin) @ self.inverse

    def values(self, u: np.ndarray) -> np.ndarray:
        return self.origin + u @ self.basis

    def log_jacobian(self, u: np.ndarray) -> np.ndarray:
        return np.zeros(len(u))


class Box:
    """A probit between two bounds, the log of the distance to one, or else the value itself."""

    def __init__(self, low: np.ndarray, high: np.ndarray) -> None:
        self._both = np.isfinite(low) & np.isfinite(high)
        self._one = np.isfinite(low) ^ np.isfinite(high)
        self._low, self._high = low[self._both], high[self._both]
        self._bound = np.where(np.isfinite(low), low, high)[self._one]
        self._inward = np.where(np.isfinite(low), 1.0, -1.0)[self._one]
        # Off the bounds, where the prior may be finite and the energy not.
        self._inside = (
            np.maximum(np.nextafter(np.nextafter(low, high), high), low + _LEAST_GAP),
            np.minimum(np.nextafter(np.nextafter(high, low), low), high - _LEAST_GAP),
        )

    @classmethod
    def around(cls, draws: np.ndarray, log_prior: Callable[[np.ndarray], np.ndarray]) -> "Box":
        """With the bounds past which ``log_prior`` is -inf, whatever the other coordinates are."""
        draws, unknown = draws.astype(float), np.full(draws.shape[1], np.inf)
        if draws.shape[1] > _MOST_PROBED:
            return cls(-unknown, unknown)
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
                return cls(_bounds(draws, log_prior, -1), _bounds(draws, log_prior, 1))
        except Exception:  # it need not be defined where no move would ever go
            return cls(-unknown, unknown)

    def coordinates(self, x: np.ndarray) -> np.ndarray:
        u = x.clip(*self._inside)
        inner, width = u[:, self._both], self._high - self._low
        below, above = (inner - self._low) / width, (self._high - inner) / width
        u[:, self._both] = np.where(below < above, 1, -1) * ndtri(np.minimum(below, above))
        u[:, self._one] = np.log(np.abs(u[:, self._one] - self._bound))
        return u

    def values(self, u: np.ndarray) -> np.ndarray:
        x, inner = u.copy(), u[:, self._both]
        gaps = (self._high - self._low) * ndtr(-np.abs(inner))
        x[:, self._both] = np.where(inner < 0, self._low + gaps, self._high - gaps)
        x[:, self._one] = self._bound + self._inward * np.exp(np.minimum(u[:, self._one], 200))
        return x.clip(*self._inside, out=x)

    def log_jacobian(self, u: np.ndarray) -> np.ndarray:
        """Up to a constant."""
        logs = u[:, self._one]
        squares = np.square(u[:, self._both]).sum(axis=1)
        return np.where(logs < 200, logs, -np.inf).sum(axis=1) - squares / 2


def _bounds(
    draws: np.ndarray, log_prior: Callable[[np.ndarray], np.ndarray], side: int
) -> np.ndarray:
    """Of each coordinate on one side; infinite where there is none, or it depends on the others."""
    dimension = draws.shape[1]
    rows = np.tile(draws[:_WITNESSES], (dimension, 1))
    columns = np.arange(dimension).repeat(_WITNESSES)

    def outside(values: np.ndarray) -> np.ndarray:
        probes = rows.copy()
        probes[np.arange(len(rows)), columns] = values
        return log_prior(probes) == -np.inf

    extremes = side * (side * draws).max(axis=0)
    far = (extremes + side * 3 * np.ptp(draws, axis=0))[columns]
    bounded = outside(far).reshape(dimension, -1).all(axis=1)
    if not bounded.any():
        return np.full(dimension, side * np.inf)
    edges = bisect_floats(outside, extremes[columns], far).reshape(dimension, -1)
    bounded &= (np.ptp(edges, axis=1) == 0) & (side * edges[:, 0] > side * extremes)
    # A bound that the other coordinates set would show at the extreme of the draws.
    bounded &= ~outside(extremes[columns]).reshape(dimension, -1).any(axis=1)
    return np.where(bounded, edges[:, 0], side * np.inf)
