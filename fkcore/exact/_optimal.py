"""Theorem 3 of Chraibi, Dutfoy, Galtier and Garnier (2018) on a finite chain."""

import numpy as np

from ._coalescent import Estimator, Steps
from ._logspace import finite, log, log_sum


class OptimalPotentials:
    """G_t = r_t(x) / r_{t-1}(previous), where r_t(x)^2 = E[E[h(X_n) | X_{t+1}]^2 | X_t = x]."""

    def __init__(self, steps: Steps, horizon: int, h: np.ndarray, floor: float) -> None:
        self._log_m = lambda t: steps(t)[0]
        plain = Estimator(lambda t: (self._log_m(t), np.zeros(1)), horizon, h, power=1)
        self._log_roots = [
            np.logaddexp(
                log_sum(self._log_m(t) + 2 * plain.outlook[t + 1]) / 2, log(floor) + plain.log_mean
            )
            for t in range(1, horizon + 1)
        ]

    def __call__(self, t: int) -> np.ndarray:
        root = self._log_roots[t]
        before = self._log_roots[t - 1][:, None] if t else np.zeros((1, 1))
        # A move that the chain cannot make gets 0, since its ratio may overflow.
        possible = (self._log_m(t) > -np.inf) & (before > -np.inf)
        log_g = np.where(possible, root - finite(before), -np.inf)
        potential = np.exp(log_g - finite(log_g.max()))
        return potential if t else potential[0]
