"""The top eigenvalue and eigenvectors of a non-negative matrix, by repeated squaring in logs.

Squaring never subtracts, so each entry keeps its relative accuracy. A general eigensolver
does not: a walk with a drift on a few hundred states is too far from normal for it.
"""

import numpy as np

from ._logspace import log, log_matmul, log_sum

_SQUARINGS = 64


def _high_power(log_q: np.ndarray) -> tuple[float, np.ndarray]:
    """log of the spectral radius (Gelfand's formula), and a high power scaled to maximum 1."""
    log_radius, previous = 0.0, None
    for squarings in range(_SQUARINGS):
        scale = log_q.max()
        if scale == -np.inf:
            return -np.inf, log_q
        log_q = log_q - scale
        log_radius += scale / 2.0**squarings
        if previous is not None and np.allclose(log_q, previous, rtol=1e-15, atol=1e-14):
            # Every later scale is the same, and their series is geometric.
            return float(log_radius + scale / 2.0**squarings), log_q
        previous, log_q = log_q, log_matmul(log_q, log_q)
    return float(log_radius), log_q - log_q.max()


def log_top_eigenvalue(log_q: np.ndarray) -> float:
    return _high_power(log_q)[0]


def top_eigenvectors(log_q: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Left, with sum 1, and right, with maximum 1."""
    log_radius = log_top_eigenvalue(log_q)
    if log_radius == -np.inf:
        raise ValueError(
            "FiniteModel.top_eigenvectors: every path is killed, so the top eigenvalue is 0; "
            "give a potential that is positive along some cycle"
        )
    # Adding the identity keeps the eigenvectors and removes any period.
    _, projector = _high_power(np.logaddexp(log_q - log_radius, log(np.eye(len(log_q)))))
    left, right = log_sum(projector, 0), log_sum(projector, 1)
    return np.exp(left - log_sum(left)), np.exp(right - right.max())
