"""The user's scipy.stats laws: as a prior with a density, or as a map from standard normals."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import ndtr

from ..._engine import checks

_SMALLEST_TAIL = 1e-300  # a quantile at 0 would be infinite
_REACH, _CELLS_A_UNIT = 6, 128  # of the table, along the normal variable
_TOLERANCE = 1e-6  # of a cell's height, which is to move the normal variable by under 1e-8


class Prior:
    """Independent scipy.stats laws, one for each coordinate of the parameter."""

    def __init__(self, laws: Sequence[Any]) -> None:
        if not isinstance(laws, list | tuple) or not laws:
            raise TypeError(
                "prior must be a list of scipy.stats laws, one for each parameter, as "
                f"[stats.norm(0, 1)] is, not {laws!r}."
            )
        for k, law in enumerate(laws):
            try:
                valid = np.ndim(law.median()) == 0 and not np.isnan(law.logpdf(law.median()))
            except (AttributeError, TypeError):
                valid = False
            if not valid:
                raise TypeError(
                    f"prior[{k}] must be a continuous scipy.stats law of one variable with valid "
                    f"parameters, as stats.norm(3, 2) is, not {law!r}."
                )
        self.laws = list(laws)

    def draw(self, rng: np.random.Generator, size: int) -> np.ndarray:
        uniforms = rng.random((len(self.laws), size))
        quantiles = (law.icdf if hasattr(law, "icdf") else law.ppf for law in self.laws)
        theta = np.column_stack([f(u) for f, u in zip(quantiles, uniforms, strict=True)])
        if not np.isfinite(self.log_density(theta)).all():
            raise ValueError(
                "A draw from the prior was rounded to the edge of its support. Use a less extreme "
                "prior, or put it on the log of the parameter."
            )
        return theta

    def log_density(self, theta: np.ndarray) -> np.ndarray:
        """-inf outside the support, and at a pole on its edge."""
        logs = np.array([law.logpdf(c) for law, c in zip(self.laws, theta.T, strict=True)])
        return np.where(np.isfinite(logs), logs, -np.inf).sum(axis=0)


class Marginals:
    """Maps a row of standard normals to a row of inputs, one quantile function a column."""

    def __init__(self, inputs: Any) -> None:
        self._laws: list[tuple[list[int], _Quantiles]] = []
        if not isinstance(inputs, list | tuple):
            self.count = checks.count("inputs (or a list of scipy.stats laws)", inputs)
            return
        self.count = checks.count("the number of inputs", len(inputs))
        shared: dict[int, list[int]] = {}
        for column, law in enumerate(inputs):
            shared.setdefault(id(law), []).append(column)
        for columns in shared.values():
            self._laws.append((columns, _Quantiles(f"inputs[{columns[0]}]", inputs[columns[0]])))

    def __call__(self, z: np.ndarray) -> np.ndarray:
        if len(self._laws) == 1:
            return self._laws[0][1](z.ravel()).reshape(z.shape)
        x = z.copy()
        for columns, quantiles in self._laws:
            x[:, columns] = quantiles(z.take(columns, axis=1).ravel()).reshape(-1, len(columns))
        return x


class _Quantiles:
    """z -> F^-1(Phi(z)), through the nearer tail so that no digit is lost.

    SciPy's quantiles would cost more than most scores, so a cubic through them stands in on each
    cell where it is seen to be accurate: not at a jump, a kink, or far in a tail.
    """

    def __init__(self, name: str, law: Any) -> None:
        names = ("icdf", "iccdf") if hasattr(law, "iccdf") else ("ppf", "isf")
        try:
            self._below, self._above = (getattr(law, method) for method in names)
            valid = np.ndim(median := self._below(0.5)) == 0 and np.isfinite(median)
        except (AttributeError, TypeError):
            valid = False
        if not valid:
            raise TypeError(
                f"{name} must be a scipy.stats law of one variable with valid parameters, as "
                f"stats.norm(3, 2) is, not {law!r}."
            )
        self._name = name
        halves = 2 * _REACH * _CELLS_A_UNIT
        values = self._exact(np.arange(-halves, halves + 1) / (2 * _CELLS_A_UNIT))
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
        position += _REACH * _CELLS_A_UNIT
        cells = position.astype(np.intp)
        position -= cells
        x = self._cubics[0].take(cells, mode="clip")
        for coefficients in self._cubics[1:]:
            x *= position
            x += coefficients.take(cells, mode="clip")
        if (missing := np.flatnonzero(np.isnan(x))).size:
            x[missing] = self._exact(z[missing])
        return x

    def _exact(self, z: np.ndarray) -> np.ndarray:
        tails, x = np.maximum(ndtr(-np.abs(z)), _SMALLEST_TAIL), np.empty(len(z))
        for side, quantile in ((z <= 0, self._below), (z > 0, self._above)):
            if side.any():
                x[side] = quantile(tails[side])
        if not np.isfinite(x).all():
            raise ValueError(
                f"{self._name} has no finite quantile at a tail of "
                f"{tails[~np.isfinite(x)].max():.1e}. The event may be impossible; if not, take "
                "standard normal inputs and transform them in the score."
            )
        return x
