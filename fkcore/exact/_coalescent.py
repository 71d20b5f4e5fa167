"""First and second moments of the particle system of a finite model, all in logarithms.

Step t takes a particle from u to x with probability M_t(u, x) and weighs it by G_t(u, x).
Step 0 starts from a single dummy state, and step n has G_n = 1. Two particles drawn from
the population are distinct with probability 1 - 1/N and the same with probability 1/N, so the
second moment W_t(x, y) of the weighted population obeys

    W_t = (1 - 1/N) Q' W_{t-1} Q + (1/N) diag((W_{t-1} 1)' (M G^2)),      Q = M G entrywise.

This is (3.4) of Cérou, Del Moral and Guyader (2008), run forward. The variance is summed over
the steps, as martingale increments, because subtracting the squared mean from the second
moment would lose every digit at large N.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ._logspace import finite, log, log_matmul, log_sum

# t -> (log M_t, log G_t), which broadcast against each other
Steps = Callable[[int], tuple[np.ndarray, np.ndarray]]

_ROUNDING = 1e-14  # a step's variance, over its second moment, that is taken for zero


@dataclass(frozen=True)
class Flow:
    """Row t holds log eta_t, its update by G_t, and log eta_t(G_t)."""

    predicted: np.ndarray
    updated: np.ndarray
    growth: np.ndarray


def forward_flow(steps: Steps, horizon: int, states: int) -> Flow:
    predicted, updated = np.empty((2, horizon + 1, states))
    growth = np.empty(horizon + 1)
    law = np.zeros(1)
    for t in range(horizon + 1):
        log_m, log_g = steps(t)
        joint = law[:, None] + log_m
        predicted[t] = log_sum(joint, 0)
        law = predicted[t] + log_g if log_g.ndim == 1 else log_sum(joint + log_g, 0)
        growth[t] = log_sum(law)
        updated[t] = law = law - finite(growth[t])
    return Flow(predicted, updated, growth)


def _kernel(log_m: np.ndarray, log_g: np.ndarray, power: int) -> np.ndarray:
    """log(M G^power). A path that meets G = 0 is dead, whatever the power."""
    return log_m + (
        log_g if power == 1 else np.where(log_g > -np.inf, power * finite(log_g), log_g)
    )


class Estimator:
    """The particle estimate of E[f(X_n) (G_0 ... G_{n-1})^power], for a power of 1 or 0.

    With power 0 each particle carries the inverse of the potentials that it met. A pair that
    has merged then carries the inverse square, and needs a second matrix of its own.
    """

    def __init__(self, steps: Steps, horizon: int, f: np.ndarray, power: int) -> None:
        self.steps, self.horizon, self.power = steps, horizon, power
        # Entry t is the expected outcome before step t, as a logarithm and a sign.
        self.outlook: list[np.ndarray] = [log(abs(f))]
        self.signs: list[np.ndarray] = [np.sign(f)]
        parts = log(np.maximum([f, -f], 0) if (f < 0).any() else [f])
        for t in range(horizon, -1, -1):
            parts = log_sum(_kernel(*steps(t), power) + parts[:, None, :])
            size, sign = parts[0], np.ones(parts.shape[1])
            if len(parts) == 2:
                scale = finite(parts.max(axis=0))
                difference = np.exp(parts[0] - scale) - np.exp(parts[1] - scale)
                size, sign = scale + log(abs(difference)), np.sign(difference)
            self.outlook.append(size)
            self.signs.append(sign)
        self.outlook.reverse()
        self.signs.reverse()
        self.log_mean, self.sign = float(self.outlook[0][0]), float(self.signs[0][0])

    def log_asymptotic_variance(self) -> float:
        """The limit of N times the variance: one merger at most, so vectors are enough."""
        carried, mass, terms = np.zeros(1), np.zeros(1), []
        for t in range(self.horizon + 1):
            log_m, log_g = self.steps(t)
            merged = log_sum(carried[:, None] + _kernel(log_m, log_g, 2 * self.power), 0)
            second = log_sum(mass) + log_sum(merged + 2 * self.outlook[t + 1])
            terms.append(_log_excess(second, np.exp(2 * self.log_mean - finite(second))))
            carried = log_sum(carried[:, None] + _kernel(log_m, log_g, 2 * self.power - 1), 0)
            mass = log_sum(mass[:, None] + log_m + log_g, 0) if not self.power else carried
        return float(log_sum(np.array(terms)))

    def log_variance(self, particles: np.ndarray) -> np.ndarray:
        """The variance for each N of a vector."""
        log_same, log_distinct = -np.log(particles)[:, None], log(1 - 1 / particles)[:, None, None]
        terms = self._increments(
            np.zeros(len(particles)),
            lambda apart, merged: _add_diagonal(apart + log_distinct, merged + log_same),
        )
        return log_sum(terms, 0) + log_same[:, 0]

    def log_coefficients(self, degree: int) -> np.ndarray:
        """The coefficients of (1 - 1/N)^(n+1-s) N^-s in the variance, for s = 0..degree."""
        no_merger = log(np.arange(degree + 1) == 0)
        terms = self._increments(no_merger, lambda apart, merged: _add_diagonal(apart, _up(merged)))
        total = np.full(degree + 1, -np.inf)
        for term in terms:  # multiply what came before by (1 - 1/N) + 1/N, to equalise degrees
            total = np.logaddexp(total, _up(np.logaddexp(total, term)))
        return total

    def _increments(
        self, start: np.ndarray, combine: Callable[[np.ndarray, np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """N times the variance that each step adds, for a batch of pair matrices."""
        pairs = carried = start[:, None, None]
        terms = np.empty((self.horizon + 1, len(start)))
        for t in range(self.horizon + 1):
            log_m, log_g = self.steps(t)
            merged = log_sum(
                log_sum(carried)[:, :, None] + _kernel(log_m, log_g, 2 * self.power), 1
            )
            second = log_sum(merged + 2 * self.outlook[t + 1])
            size, sign = self.outlook[t], self.signs[t]
            share = np.exp(pairs + size[:, None] + size - finite(second)[:, None, None])
            terms[t] = _log_excess(second, share @ sign @ sign)
            kernel = _kernel(log_m, log_g, self.power)
            pairs = combine(log_matmul(kernel.T, log_matmul(pairs, kernel)), merged)
            if self.power:
                carried = pairs
            else:
                apart = log_matmul(_kernel(log_m, log_g, -1).T, log_matmul(carried, log_m + log_g))
                carried = combine(apart, merged)
        return terms


def _log_excess(log_total: np.ndarray, share: np.ndarray) -> np.ndarray:
    """log(total - share * total)."""
    return log_total + log(np.where(share < 1 - _ROUNDING, 1 - share, 0.0))


def _add_diagonal(matrices: np.ndarray, diagonals: np.ndarray) -> np.ndarray:
    view = np.einsum("...ii->...i", matrices)
    np.logaddexp(view, diagonals, out=view)
    return matrices


def _up(coefficients: np.ndarray) -> np.ndarray:
    """Count one more merger: shift along the first axis."""
    return np.concatenate([np.full_like(coefficients[:1], -np.inf), coefficients[:-1]])
