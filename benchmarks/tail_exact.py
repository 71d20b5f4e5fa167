"""Exact answers for chains whose state is one number or two, by recursion on a grid."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import stats

Map = Callable[[np.ndarray], Any]


def finite(move: np.ndarray, event: np.ndarray, horizon: int, ever: bool = False) -> np.ndarray:
    """The chance of the event from each state of a finite chain."""
    chances = event * 1.0
    for _ in range(horizon):
        chances = np.where(event & ever, 1.0, move @ chances)
    return chances


def on_a_line(
    tail: Callable[[np.ndarray, np.ndarray], np.ndarray],
    edges: np.ndarray,
    start: float,
    threshold: float,
    horizon: int,
    ever: bool = False,
) -> float:
    """``tail(x, y)`` is P(next >= y | x). The threshold is an edge; the outer cells are open.

    The error of midpoints falls as the square of the spacing, so two grids cancel most of it.
    """

    def solve(edges: np.ndarray) -> float:
        middles = (edges[1:] + edges[:-1]) / 2
        tails = tail(np.append(middles, start)[:, None], edges)
        tails[:, 0], tails[:, -1] = 1, 0
        move = -np.diff(tails)
        return float(move[-1] @ finite(move[:-1], middles > threshold, horizon - 1, ever))

    fine = np.sort(np.append(edges, (edges[1:] + edges[:-1]) / 2))
    return float(np.exp((4 * np.log(solve(fine)) - np.log(solve(edges))) / 3))


def normal_tail(mean: Map, deviation: Map) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    return lambda x, y: stats.norm.sf(y, mean(x), deviation(x))


def ruin(sf: Map, premium: int, capital: int, horizon: int) -> float:
    """Whole claims C with P(C > k) = sf(k), less a premium, ever add up to the capital."""
    room = np.arange(1, capital + premium * horizon + 1)  # the distance from ruin
    sizes = np.arange(len(room) + premium + 1)
    masses, chances = -np.diff(sf(sizes), prepend=1), np.zeros(len(room))
    for _ in range(horizon):
        later = np.convolve(masses, chances)[premium : premium + len(room)]
        chances = sf(room + premium - 1) + later
    return float(chances[capital - 1])


def second_order_passage(
    a: float, b: float, noise: float, level: float, horizon: int, both: bool = False
) -> float:
    """x_t = a x_(t-1) + b x_(t-2) + noise z, from rest, ever reaches the level (or minus it).

    Gauss-Legendre quadrature on the pairs of successive values that have stayed inside.
    """
    low = -level if both else -1.3 * level
    nodes, weights = np.polynomial.legendre.leggauss(int(1.7 * (level - low) / noise))
    nodes, weights = (level + low) / 2 + (level - low) / 2 * nodes, (level - low) / 2 * weights
    means = a * nodes[:, None] + b * nodes  # by the last value, and the one before
    move = weights * stats.norm.pdf(nodes, means[:, :, None], noise)
    out = stats.norm.sf(level, means, noise) + both * stats.norm.cdf(-level, means, noise)
    first = weights * stats.norm.pdf(nodes, 0, noise)
    mass, total = first * weights[:, None] * stats.norm.pdf(nodes[:, None], a * nodes, noise), 0.0
    for _ in range(horizon - 2):
        total += np.sum(mass * out)
        mass = (mass[:, None] @ move)[:, 0].T
    return float(total)
