"""A quadrature rule that resolves a function's jumps, and sums in logs."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import Legendre

# Lobatto's seven points on [0, 1]. They include both ends, so no jump hides between panels.
_POLYNOMIAL = Legendre.basis(6)
_POINTS = np.concatenate([[-1.0], _POLYNOMIAL.deriv().roots(), [1.0]])
_NODES, _WEIGHTS = (_POINTS + 1) / 2, 1 / (42 * _POLYNOMIAL(_POINTS) ** 2)
_PANEL, _HALVINGS, _MAX_PANELS = 0.5, 30, 50_000


def adaptive_rule(
    f: Callable[[np.ndarray], np.ndarray], limit: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return nodes, weights and values of f, to integrate f times any smooth function.

    The rule covers [-limit, limit]. A panel is halved until its halves agree with it.
    """
    count = np.ceil(limit / _PANEL)
    left, width = _PANEL * np.arange(-count, count), _PANEL
    kept = []
    for halvings in range(_HALVINGS + 1):
        nodes = left[:, None] + width * np.concatenate([_NODES, _NODES / 2, (1 + _NODES) / 2])
        values = f(nodes.ravel()).reshape(len(left), 3, -1)
        whole, lower, upper = (values @ _WEIGHTS).T
        tolerance = 1e-9 * abs(values).max(axis=(1, 2)) + 1e-300
        done = (abs(whole - (lower + upper) / 2) <= tolerance) | (halvings == _HALVINGS)
        weights = np.tile(width * _WEIGHTS, (done.sum(), 1))
        kept.append(np.reshape([nodes[done, : len(_NODES)], weights, values[done, 0]], (3, -1)))
        width /= 2
        left = np.concatenate([left[~done], left[~done] + width])
        if not left.size:
            break
        if left.size > _MAX_PANELS:
            raise ValueError("h is too rough to integrate. Make it smooth between a few jumps.")
    nodes, weights, values = np.concatenate(kept, axis=1)
    return nodes, weights, values


def log_sum(logs: np.ndarray) -> np.ndarray:
    """scipy.special.logsumexp over the last axis, several times faster."""
    top = logs.max(axis=-1, keepdims=True)
    shifted = logs - np.where(top > -np.inf, top, 0.0)
    np.maximum(shifted, -700.0, out=shifted)  # exp is slow where it underflows
    return np.log(np.exp(shifted, out=shifted).sum(axis=-1)) + top[..., 0]
