"""The asymptotic variance of the particle estimator on a Gaussian walk, by quadrature."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from .._engine.core.model import Chain
from .._engine.validation import checks
from ._quadrature import adaptive_rule, log_sum

LogPotential = Callable[[int, np.ndarray, np.ndarray], ArrayLike]

# In standard deviations: how far the final state, and how far one step, may go.
_REACH, _WIDER_REACH = (30, 20), (40, 30)
_MAX_HORIZON = 1000
_LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)


class GaussianWalk:
    r"""Exact variances for estimating p = E[h(X_n)] on the Gaussian random walk.

    .. math:: X_0 = 0, \quad X_t = X_{t-1} + N(0, 1)

    With multinomial selection at every step, N times the variance of `fkcore.estimate` tends to

    .. math:: \sum_{k=1}^n \Big( E\big[\prod_{s<k} G_s\big]\;
              E\big[E[h(X_n) | X_k]^2 \prod_{s<k} G_s^{-1}\big] - p^2 \Big),

    which is (13) of Chraibi, Dutfoy, Galtier and Garnier (2018) and (3.9) of Del Moral and
    Garnier (2005).

    Parameters
    ----------
    h : callable
        ``h(x)``, shape (m,) to shape (m,), finite within 40 standard deviations of X_n. It may
        jump and change sign. A feature narrower than 0.05 can be missed.
    horizon : int
        The number of steps n, from 1 to 1000.
    spacing : float, optional
        The step of the grid of states, from 0.01 to 0.5; the cost grows like its inverse square.
        The default gives about six digits for smooth potentials and two or three for potentials
        with kinks. A potential that jumps does so halfway between two multiples of `spacing`.

    Attributes
    ----------
    chain : Chain
        The walk, to simulate.
    horizon : int

    Examples
    --------
    >>> import fkcore as fk
    >>> walk = fk.exact.GaussianWalk(lambda x: x >= 15, horizon=10)
    >>> print(f"{walk.expectation():.3e} {walk.optimal_variance():.3e}")
    1.051e-06 1.276e-10
    >>> print(f"{walk.variance(lambda t, previous, x: 1.4 * (x - previous)):.3e}")
    1.654e-10
    >>> best = fk.FeynmanKac(walk.chain, walk.optimal_log_potential, walk.horizon)
    """

    def __init__(
        self, h: Callable[[np.ndarray], ArrayLike], horizon: int, *, spacing: float = 0.25
    ) -> None:
        checks.function("h", h, "x")
        self.horizon = horizon = checks.count("horizon", horizon)
        checks.number("horizon", horizon, 1, _MAX_HORIZON)
        spacing = checks.number("spacing", spacing, 0.01, 0.5)
        self.chain = Chain(_start, _step)
        rule = adaptive_rule(lambda x: _evaluate(h, x), _WIDER_REACH[0] * math.sqrt(horizon))
        nodes, weights, values = rule
        with np.errstate(divide="ignore"):
            log_mass = np.log(weights) + np.log(abs(values)) - nodes**2 / (2 * horizon)
        if log_mass.max() < -340:
            raise ValueError(
                "GaussianWalk: E|h(X_n)| is zero or below 1e-150, so that the variance "
                "underflows. Choose a likelier event, at least 0.05 wide, or scale h up."
            )
        if log_mass[nodes**2 > _REACH[0] ** 2 * horizon].max() > log_mass.max() - 20:
            raise ValueError(
                f"GaussianWalk: h has weight beyond {_REACH[0]} standard deviations of X_n, "
                "where the grid ends. Use an h that grows more slowly."
            )
        self._mean = float(
            np.sum(np.sign(values) * np.exp(log_mass)) / math.sqrt(2 * math.pi * horizon)
        )
        self._grid = _Grid(rule, self.horizon, spacing, _REACH)
        self._coarse_grids = [_Grid(rule, self.horizon, 1.0, r) for r in (_REACH, _WIDER_REACH)]

    def __repr__(self) -> str:
        return f"GaussianWalk(horizon={self.horizon}, expectation={self._mean:.5g})"

    def expectation(self) -> float:
        """Return p = E[h(X_n)]."""
        return self._mean

    def variance(self, log_potential: LogPotential | None = None) -> float:
        """Return the limit of N times the variance under these potentials: formula (13).

        Parameters
        ----------
        log_potential : callable, optional
            ``log_potential(t, previous, x)``, as in `FeynmanKac`: shapes (m,) to shape (m,).
            A path that meets -inf counts as h = 0, as it does in `fkcore.estimate`.
            The default is no selection, that is, plain Monte Carlo: the variance of h(X_n).

        Returns
        -------
        float
            ``inf`` when the integrals diverge, which is taken to mean that they still grow when
            the states may go from 30 to 40 standard deviations, and a step from 20 to 30.
        """
        if log_potential is not None:
            checks.function("log_potential", log_potential, "t, previous, x")
        near, far = (grid.moments(log_potential)[0] for grid in self._coarse_grids)
        if far > near + 1e-3:
            return math.inf
        log_total, log_mean = self._grid.moments(log_potential)
        terms = 1 if log_potential is None else self.horizon
        with np.errstate(over="ignore"):
            return max(float(np.exp(log_total) - terms * np.exp(2 * log_mean)), 0.0)

    def optimal_variance(self) -> float:
        r"""Return the least value of `variance` over all potentials: formula (16).

        It is :math:`\sum_{t<n} (E[r_t(X_t)]^2 - p^2)`, with r as in `optimal_log_potential`.
        """
        grid = self._grid
        log_means = [self._log_roots[0, grid.origin]] + [
            log_sum(self._log_roots[t] - grid.x**2 / (2 * t))
            + math.log(grid.spacing / math.sqrt(2 * math.pi * t))
            for t in range(1, self.horizon)
        ]
        total = np.exp(2 * np.array(log_means)).sum()
        return max(float(total - self.horizon * self._mean**2), 0.0)

    def optimal_log_potential(self, t: int, previous: np.ndarray, x: np.ndarray) -> np.ndarray:
        r"""Return :math:`\log G^*_t` of Theorem 3, shape (m,), from a table: a ``log_potential``.

        The product of the potentials up to time t is
        :math:`r_t(x) = E[\,E[h(X_n) | X_{t+1}]^2 \mid X_t = x]^{1/2}`, so that
        :math:`G^*_t = r_t(x) / r_{t-1}(\text{previous})` and :math:`G^*_0 = r_0(x)`.
        """
        if not 0 <= t < self.horizon:
            raise ValueError(
                f"GaussianWalk.optimal_log_potential: t must be 0 to {self.horizon - 1}, not {t}. "
                f"Give the model horizon={self.horizon}."
            )
        log_root = self._grid.interpolate(self._log_roots[t], x)
        if t > 0:
            log_root -= self._grid.interpolate(self._log_roots[t - 1], previous)
        return log_root

    @cached_property
    def _log_roots(self) -> np.ndarray:
        """log r_t on the grid, shape (horizon, states)."""
        grid = self._grid
        parts, rows = grid.log_parts, [grid.log_square / 2]
        for _ in range(self.horizon - 1):
            rows.append(grid.average(2 * _log_difference(parts)) / 2)
            parts = grid.average(parts)
        return np.array(rows[::-1])


class _Grid:
    """Evenly spaced states. Arrays over moves are indexed [state, step]; all values are logs."""

    def __init__(
        self, rule: tuple[np.ndarray, ...], horizon: int, spacing: float, reach: tuple[int, int]
    ) -> None:
        self.horizon, self.spacing = horizon, spacing
        self.origin = math.ceil(reach[0] * math.sqrt(horizon) / spacing)
        self.band = math.ceil(reach[1] / spacing)
        self.x = spacing * np.arange(-self.origin, self.origin + 1)
        self.steps = spacing * np.arange(-self.band, self.band + 1)
        self.log_step = -(self.steps**2) / 2 - log_sum(-(self.steps**2) / 2)

        # The last step uses h's own rule, which resolves its jumps; all that follows is smooth.
        nodes, weights, values = rule
        inside = (values != 0) & (abs(nodes) <= self.x[-1])
        nodes, values, log_weights = nodes[inside], values[inside], np.log(weights[inside])

        def last_step(which: np.ndarray, power: int) -> np.ndarray:
            terms = log_weights[which] + power * np.log(abs(values[which])) - _LOG_SQRT_2PI
            blocks = np.array_split(self.x, len(self.x) // 32)
            rows = [log_sum(terms - (nodes[which] - x[:, None]) ** 2 / 2) for x in blocks]
            return np.concatenate(rows)

        signs = [which for which in (values > 0, values < 0) if which.any()]
        self.log_parts = np.array([last_step(which, 1) for which in signs])  # of h+ and of h-
        self.log_square = last_step(values != 0, 2)

    def neighbours(self, f: np.ndarray) -> np.ndarray:
        """f(state + step), and -inf off the grid."""
        padding = [(0, 0)] * (f.ndim - 1) + [(self.band, self.band)]
        padded = np.pad(f, padding, constant_values=-np.inf)
        return sliding_window_view(padded, len(self.steps), axis=-1)

    def average(self, f: np.ndarray, log_factor: np.ndarray | float = 0.0) -> np.ndarray:
        """E[factor(state, step) f(state + step)]."""
        return log_sum(self.neighbours(f) + (self.log_step + log_factor))

    def interpolate(self, table: np.ndarray, x: np.ndarray) -> np.ndarray:
        """np.interp without its search, which costs more than a whole particle step."""
        slopes = np.diff(table, append=table[-1]) / self.spacing
        slopes[0] = 0.0  # constant beyond both ends
        cell = (np.asarray(x) * (1 / self.spacing) + self.origin).astype(np.intp)
        values = slopes.take(cell, mode="clip")
        values *= x
        return values + (table - slopes * self.x).take(cell, mode="clip")

    def moments(self, log_potential: LogPotential | None) -> tuple[float, float]:
        """Return the logs of the sum of the second moments in (13), and of |p|."""
        parts, total = self.log_parts, self.log_square
        if log_potential is None:
            for _ in range(self.horizon - 1):
                parts, total = self.average(parts), self.average(total)
            return total[self.origin], _log_difference(parts)[self.origin]
        if _potential(log_potential, 0, np.zeros(1), np.zeros(1))[0] == -np.inf:
            return -np.inf, -np.inf

        here = np.repeat(self.x, len(self.steps)).reshape(len(self.x), -1)
        there = here + self.steps
        gamma = np.where(self.x == 0, 0.0, -np.inf)
        log_masses = [0.0, 0.0]  # of gamma_k; G_0 is a constant, which cancels
        for t in range(1, self.horizon):  # the step is symmetric, so `there` may be the past
            gamma = self.average(gamma, _potential(log_potential, t, there, here))
            log_masses.append(float(log_sum(gamma)))

        total = total + log_masses[-1]
        for t in range(self.horizon - 1, 0, -1):
            log_g = _potential(log_potential, t, here, there)
            killed = log_g == -np.inf
            alive = np.where(killed, -np.inf, 0.0) if killed.any() else 0.0
            total = np.logaddexp(
                self.average(2 * _log_difference(parts) + log_masses[t], alive),
                self.average(total, np.where(killed, -np.inf, -log_g)),
            )
            parts = self.average(parts, alive)
        return total[self.origin], _log_difference(parts)[self.origin]


def _log_difference(parts: np.ndarray) -> np.ndarray:
    """log |a - b| from the rows log a and log b; b may be missing."""
    if len(parts) == 1:
        return parts[0]
    high, low = parts.max(axis=0), parts.min(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(high == low, -np.inf, high + np.log(-np.expm1(low - high)))


def _evaluate(h: Callable[[np.ndarray], ArrayLike], x: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        values = np.asarray(h(x.copy()), dtype=float)
    if values.shape != x.shape:
        raise ValueError(
            f"GaussianWalk: h returned shape {values.shape} for states of shape {x.shape}. "
            "Return one number a state."
        )
    if not np.isfinite(values).all():
        raise ValueError(
            f"GaussianWalk: h is not finite at x = {x[~np.isfinite(values)][0]:.4g}. "
            f"Make it finite within {_WIDER_REACH[0]} standard deviations of X_n."
        )
    return values


def _potential(function: LogPotential, t: int, previous: np.ndarray, x: np.ndarray) -> np.ndarray:
    values = np.asarray(function(t, previous.flatten(), x.flatten()), dtype=float)
    if values.shape != (x.size,):
        raise ValueError(
            f"GaussianWalk.variance: log_potential returned shape {values.shape} at step {t}, "
            f"for states of shape ({x.size},). Return one number a state."
        )
    if not values.max() < np.inf:
        row = np.argmin(values < np.inf)
        raise ValueError(
            f"GaussianWalk.variance: log_potential returned {values[row]} at step {t}, for the "
            f"move from {previous.flat[row]:.4g} to {x.flat[row]:.4g}. The quadrature goes far "
            "into the tails: work in logs throughout (scipy.special.log_ndtr, np.logaddexp)."
        )
    return values.reshape(x.shape)


def _start(rng: np.random.Generator, size: int) -> np.ndarray:
    return np.zeros(size)


def _step(rng: np.random.Generator, t: int, x: np.ndarray) -> np.ndarray:
    return x + rng.standard_normal(x.shape)
