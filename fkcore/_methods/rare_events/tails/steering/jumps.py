"""Rare draws made common: the part of a route that one large claim or one failure needs.

Each tail of a standard normal is cut into *bands* of half a decade. A draw that jumps is given a
band, and then follows the normal law within it.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from ....._engine.core.random import Generator

_TAILS = 10.0 ** -np.arange(1.5, 30.1, 0.5)
CENTRE = len(_TAILS)  # the band between the tails. Bands are numbered upward
BANDS = 2 * CENTRE + 1
RARITIES = np.concatenate([_TAILS[::-1], [1.0], _TAILS])  # the tail beyond a band's inner edge
_BEYOND = np.concatenate([[0.0], _TAILS[:0:-1], [2 * _TAILS[0]], _TAILS[1:], [0.0]])
CHANCES = RARITIES - _BEYOND
_EDGES = np.concatenate([ndtri(_TAILS[::-1]), -ndtri(_TAILS)])


def band_of(z: np.ndarray) -> np.ndarray:
    return np.searchsorted(_EDGES, z)


@dataclass(frozen=True)
class Jumps:
    """The chance that a draw jumps, (columns, cells), and the law of its band, (columns, BANDS)."""

    rates: np.ndarray
    bands: np.ndarray

    def redraw(self, rng: Generator, columns: slice, rates: np.ndarray, z: np.ndarray) -> None:
        """Let the draws z of these columns jump, each at its rate."""
        jumping, rows = np.nonzero(rng.random(z.shape) < rates)
        if rows.size:
            choice, within = rng.random((2, rows.size))
            below = self.bands[columns].cumsum(axis=1)[jumping]
            bands = (below < choice[:, None] * below[:, -1:]).sum(axis=1)
            tails = _BEYOND[bands] + within * CHANCES[bands]
            z[jumping, rows] = np.sign(CENTRE - bands) * ndtri(tails)

    def log_ratios(
        self, columns: slice, rates: np.ndarray, z: np.ndarray, otherwise: np.ndarray
    ) -> np.ndarray:
        """log of each draw's density over the plain one, which is ``otherwise`` with no jumps."""
        logs = otherwise + np.log1p(-rates)
        column, row = np.nonzero((np.abs(z) > _EDGES[CENTRE]) & (rates > 0))
        bands = band_of(z[column, row])
        ratios = rates[column, row] * self.bands[columns][column, bands] / CHANCES[bands]
        logs[column, row] = np.logaddexp(logs[column, row], np.log(ratios))
        return logs
