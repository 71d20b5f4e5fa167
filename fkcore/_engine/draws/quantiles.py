"""A law's quantile function as a fast map from standard normals."""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtr

_SMALLEST_TAIL = 1e-300  # a quantile at 0 would be infinite
_REACH, _CELLS_A_UNIT = 6, 128  # of the first table, along the normal variable
_FAR_SPACING = 2  # between the centres of the tables beyond it
_TOLERANCE = 1e-6  # of a cell's height, which is to move the normal variable by under 1e-8


def tail_beyond(z: np.ndarray) -> np.ndarray:
    """The chance of a standard normal further out than z, on z's own side."""
    return np.maximum(ndtr(-np.abs(z)), _SMALLEST_TAIL)


class Quantiles:
    """z -> F^-1(Phi(z)), given an ``exact`` but slow function for it.

    SciPy's quantiles would cost more than most scores, so a cubic through them stands in on each
    cell where it is seen to be accurate: not at a jump or a kink. The tables of the far tails are
    made when they are first needed.
    """

    def __init__(self, exact: Callable[[np.ndarray], np.ndarray]) -> None:
        self._exact, self._near = exact, _Table(exact, 0, _REACH)
        self._far: dict[float, _Table | None] = {}

    def __call__(self, z: np.ndarray) -> np.ndarray:
        x = self._near(z)
        if (missing := np.flatnonzero(np.isnan(x))).size:
            far = missing[np.abs(z[missing]) > _REACH]
            centres = _FAR_SPACING * np.round(z[far].clip(-40, 40) / _FAR_SPACING)
            for centre in np.unique(centres):
                if table := self._far_table(centre):
                    x[far[centres == centre]] = table(z[far[centres == centre]])
            if (missing := missing[np.isnan(x[missing])]).size:
                x[missing] = self._exact(z[missing])
        return x

    def _far_table(self, centre: float) -> "_Table | None":
        if centre not in self._far:
            try:
                self._far[centre] = _Table(self._exact, centre, 0.5625 * _FAR_SPACING)
            except ValueError:  # a quantile that is not finite, which may never be asked for
                self._far[centre] = None
        return self._far[centre]


class _Table:
    """Cubics within ``reach`` of a ``centre``. It gives NaN elsewhere, and where they are poor."""

    def __init__(
        self, exact: Callable[[np.ndarray], np.ndarray], centre: float, reach: float
    ) -> None:
        self._offset = (reach - centre) * _CELLS_A_UNIT
        halves = round(2 * reach * _CELLS_A_UNIT)
        values = exact(centre + np.arange(-halves, halves + 1) / (2 * _CELLS_A_UNIT))
        knots, middles = values[::2], values[3:-2:2]
        start = knots[1:-2]
        before, end, after = knots[:-3] - start, knots[2:-1] - start, knots[3:] - start
        square, cube = (before + end) / 2, (after - before) / 6 - end / 2
        cubics = np.array([cube, square, end - square - cube, start])
        accurate = np.abs(np.polyval(cubics, 0.5) - middles) <= _TOLERANCE * end
        if (values == np.round(values)).all() or (np.diff(values) == 0).mean() > 0.5:
            accurate &= end == 0  # a discrete law, whose jumps might look like a slope
        cubics[:, ~accurate] = np.nan
        self._cubics = np.pad(cubics, ((0, 0), (1, 1)), constant_values=np.nan)

    def __call__(self, z: np.ndarray) -> np.ndarray:
        position = z * _CELLS_A_UNIT
        position += self._offset
        cells = position.astype(np.intp)
        position -= cells
        x = self._cubics[0].take(cells, mode="clip")
        for coefficients in self._cubics[1:]:
            x *= position
            x += coefficients.take(cells, mode="clip")
        return x
