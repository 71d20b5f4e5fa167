"""Conditions (H)_m and (H-hat)_m of Cérou, Del Moral and Guyader (2008), and their bounds."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce

import numpy as np

from .._engine.results import tables
from .._engine.validation import checks
from ._logspace import exp, finite, log_matmul, log_sum

LogTable = Callable[[int], np.ndarray]


@dataclass(frozen=True)
class MixingConstants:
    r"""The constants of a mixing condition: arrays of shape (horizon + 1,), inf where it fails.

    Attributes
    ----------
    delta : ndarray
        :math:`\delta_s^{(m)}`: the product of max G / min G over the m steps from s (G-hat for the
        hat).
    beta : ndarray
        :math:`\beta_s^{(m)}`: the largest ratio of two entries in one column of the m-step
        transition.
    delta_tilde : ndarray
        max G_s / min G_s where G_s > 0, for the hat condition; otherwise 1.
    survival : ndarray
        eta_s(G_s > 0), for the hat condition; otherwise 1.
    """

    delta: np.ndarray
    beta: np.ndarray
    delta_tilde: np.ndarray
    survival: np.ndarray

    @property
    def factors(self) -> np.ndarray:
        """a_s = ``delta_tilde * delta * beta / survival``: the most that a coalescence costs."""
        with np.errstate(divide="ignore", over="ignore"):
            return self.delta_tilde * self.delta * self.beta / self.survival

    def product_bound(self, particles: int) -> float:
        r"""Theorem 5.1: the relative variance is at most :math:`\prod (1 + a_s / (N - 1)) - 1`."""
        particles = checks.count("particles", particles, minimum=2)
        with np.errstate(over="ignore"):
            return float(np.expm1(np.log1p(self.factors / (particles - 1)).sum()))

    def linear_bound(self, particles: int) -> float:
        r"""Corollary 5.2: at most :math:`4 \sum a_s / N` if :math:`N > \sum a_s`, else inf."""
        particles = checks.count("particles", particles, minimum=2)
        total = float(self.factors.sum())
        return 4 * total / particles if particles > total else math.inf

    def _repr_html_(self) -> str:
        columns = vars(self) | {"factors": self.factors}

        def row(s: int) -> list[str]:
            return [str(s), *(tables.number(column[s]) for column in columns.values())]

        return tables.table(self, header=["s", *columns], rows=tables.few_rows(len(self.beta), row))


def _log_spread(logs: np.ndarray) -> float:
    """log of the largest max / min in a column. Columns of zeros do not count."""
    if not (logs > -np.inf).any():
        return math.inf
    top = logs.max(axis=0)
    return float(np.where(top > -np.inf, finite(top) - logs.min(axis=0), 0.0).max())


def mixing_constants(
    log_m: LogTable, log_g: LogTable, log_eta: np.ndarray, m: int, hat: bool
) -> MixingConstants:
    """The constants at each time that has a row in log_eta; the tables reach m steps further."""

    def potential(t: int) -> np.ndarray:
        return log_sum(log_m(t + 1) + log_g(t + 1))[log_g(t) > -np.inf] if hat else log_g(t)

    def transition(t: int) -> np.ndarray:
        if not hat:
            return log_m(t)
        weighted = log_m(t) + log_g(t)
        return weighted - finite(log_sum(weighted))[:, None]

    constants = np.zeros((4, len(log_eta)))
    for s, law in enumerate(log_eta):
        alive = log_g(s) > -np.inf if hat else np.ones(len(law), bool)
        ahead = reduce(log_matmul, (transition(t) for t in range(s + 1, s + m + 1)))
        constants[0, s] = sum(_log_spread(potential(t)) for t in range(s, s + m))
        constants[1, s] = _log_spread(ahead[alive])
        if hat:
            constants[2:, s] = _log_spread(log_g(s)[alive]), log_sum(law[alive])
    return MixingConstants(*exp(constants))
