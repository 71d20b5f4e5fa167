"""A law for each draw, as the chances of the bands of a standard normal. It is plain within each.

The best law is the plain one times the committor after the move. So a band's chance is raised by
the mean growth of the committor over the pilot's moves that drew it. That shifts a draw, widens it
or makes a rare one common, as each cell needs: a period, a stratum and a range of the committor.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ....._kernels.tables import invert_tables
from .keys import MOST_STRATA

_TAILS = np.concatenate(
    [
        [0],
        10 ** np.arange(-20, -2, 0.5),
        10 ** np.arange(-2, -1, 0.25),
        10 ** np.arange(-1, -0.3, 0.125),
        [0.5],
    ]
)
_SIDE = len(_TAILS) - 1  # bands, numbered upward
RARITIES = np.concatenate([_TAILS[1:], _TAILS[:0:-1]])  # the tail that each band begins
CHANCES = np.concatenate([np.diff(_TAILS), np.diff(_TAILS)[::-1]])
_SIGNS = np.repeat([1.0, -1.0], _SIDE)
_STARTS = np.concatenate([_TAILS[:-1], _TAILS[:0:-1]])

# Of the logs in a guide. Unrounded, each pilot would amplify the last bits of the one before, and
# so another processor would print other digits.
DECIMALS = 3
PERIODS, RANGES = 6, 12
CELLS = RANGES * PERIODS * MOST_STRATA
_FAR = 0.01  # a tail beyond which a band answers for its neighbours
_PRIOR_DRAWS = 3
_BY_CHANCE = 3  # squared standard errors
_INWARD = 0.25  # what a far band passes on to the next one in, in which the event may begin
_LEAST_RATIO = 0.03
_MOST_NUMBERS = 2**22


class Bands(NamedTuple):
    """``cumulative[tables[cell], column]`` adds up the chances. Table 0 is the plain law."""

    tables: np.ndarray
    cumulative: np.ndarray

    @classmethod
    def of(cls, tables: np.ndarray, chances: np.ndarray) -> "Bands":
        cumulative = np.concatenate([0 * chances[..., :1], chances.cumsum(axis=2)], axis=2)
        return cls(tables, cumulative / cumulative[..., -1:])

    @classmethod
    def plain(cls, columns: int) -> "Bands":
        return cls.of(np.zeros(CELLS + 1, np.int32), np.tile(CHANCES, (1, columns, 1)))

    def widened(self, rate: float, rarest: float, plain: float) -> "Bands":
        """For a pilot: a share ``plain``, and far draws down to ``rarest`` at this rate."""
        far = (RARITIES <= 0.1) & (rarest <= RARITIES)
        rate /= max(self.cumulative.shape[1], 1)
        chances = (1 - plain - rate) * np.diff(self.cumulative) + plain * CHANCES
        return Bands.of(self.tables, chances + rate * far / far.sum())

    def draw(self, cells: np.ndarray, uniforms: np.ndarray) -> tuple[np.ndarray, ...]:
        """Normals, their bands, and their plain densities over these. All are (columns, rows)."""
        bands, within, masses = invert_tables(self.cumulative, self.tables.take(cells), uniforms)
        signs, chances = _SIGNS.take(bands), CHANCES.take(bands)
        tails = np.maximum(_STARTS.take(bands) + signs * within * chances, 1e-300)
        return signs * ndtri(tails), bands, chances / masses


def cells_of(
    t: int, horizon: int, strata: np.ndarray, log_committors: np.ndarray, log_floor: float
) -> np.ndarray:
    """The periods are shorter near the horizon."""
    period = min(int(PERIODS * (1 - t / horizon) ** 0.5), PERIODS - 1)
    ranges = np.minimum(log_committors * (RANGES / log_floor), RANGES - 1).astype(np.intp)
    return (ranges * MOST_STRATA + strata) * PERIODS + period


def fit_bands(
    cells: np.ndarray,
    bands: np.ndarray,
    ratios: np.ndarray,
    weights: np.ndarray,
    growths: np.ndarray,
    log_floor: float,
) -> Bands:
    """From some moves. ``ratios`` is 0 for a draw that was not used, and in the ``weights``.

    Each group of cells starts from the larger one that holds it, and departs from that only as far
    as its own moves stand out from their noise.
    """
    every, size = np.arange(CELLS), len(CHANCES)
    factors, tables = np.ones((1, len(bands), size)), np.zeros(CELLS, np.intp)
    surprises = np.square(weights * (growths - 1))
    # The more columns, the more bands stand out by chance, and their harm multiplies.
    by_chance = _BY_CHANCE + 2 * np.log(max(len(bands), 1))
    for groups in (0 * every, every // (MOST_STRATA * PERIODS), every // PERIODS, every):
        seen = np.flatnonzero(np.bincount(groups[cells]))
        if len(factors) > 1 and len(seen) * factors[0].size > _MOST_NUMBERS:
            break
        own, members = seen.searchsorted(groups[cells]), groups.searchsorted(seen)
        variances = (np.bincount(own, surprises) / np.bincount(own, weights))[:, None]
        new = factors[tables[members]]
        for column, (band, ratio) in enumerate(zip(bands, ratios, strict=True)):
            places, others = own * size + band, weights / np.where(ratio > 0, ratio, np.inf)
            counts, sums = (
                np.bincount(places, terms, len(seen) * size).reshape(-1, size)
                for terms in (others, others * growths)
            )
            changes = (sums - counts * new[:, column]) / (counts + _PRIOR_DRAWS)
            noise = by_chance * variances / (counts + _PRIOR_DRAWS)
            new[:, column] += changes * (1 - noise / np.maximum(changes**2, noise + 1e-300))
        if len(factors) > 1 or groups.any():  # the committor cannot pass 1
            lowest = (members // (MOST_STRATA * PERIODS) + 1) * log_floor / RANGES
            new = np.minimum(new, np.exp(-lowest + 4 * (lowest <= log_floor))[:, None, None])
        known = np.isin(groups, seen)
        tables[known] = len(factors) + seen.searchsorted(groups[known])
        factors = np.concatenate([factors, new])
    return Bands.of(np.append(tables, 0).astype(np.int32), _guarded(factors))


def _guarded(factors: np.ndarray) -> np.ndarray:
    """The chances, with no band left out beside or beyond a far one that matters."""
    factors, far = np.maximum(factors, _LEAST_RATIO), int(np.sum(_TAILS[1:] <= _FAR * 1.001))
    for side in (factors[..., : far + 1], factors[..., : -far - 2 : -1]):
        side[..., ::-1] = np.maximum.accumulate(side[..., ::-1], axis=2)
        for band in range(1, far + 1):
            inward = _INWARD * CHANCES[band - 1] / CHANCES[band]
            np.maximum(side[..., band], inward * side[..., band - 1], out=side[..., band])
    return np.exp(np.log(factors).round(DECIMALS)) * CHANCES
