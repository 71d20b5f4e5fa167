"""The user's scipy.stats laws: as a prior with a density, or as a map from standard normals."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._engine import checks
from .quantiles import Quantiles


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
        self._laws: list[tuple[list[int], Quantiles]] = []
        if not isinstance(inputs, list | tuple):
            self.count = checks.count("inputs (or a list of scipy.stats laws)", inputs)
            return
        self.count = checks.count("the number of inputs", len(inputs))
        shared: dict[int, list[int]] = {}
        for column, law in enumerate(inputs):
            shared.setdefault(id(law), []).append(column)
        for columns in shared.values():
            self._laws.append((columns, _quantiles(f"inputs[{columns[0]}]", inputs[columns[0]])))

    def __call__(self, z: np.ndarray) -> np.ndarray:
        if len(self._laws) == 1:
            return self._laws[0][1](z.ravel()).reshape(z.shape)
        x = z.copy()
        for columns, quantiles in self._laws:
            x[:, columns] = quantiles(z.take(columns, axis=1).ravel()).reshape(-1, len(columns))
        return x


def _quantiles(name: str, law: Any) -> Quantiles:
    names = ("icdf", "iccdf") if hasattr(law, "iccdf") else ("ppf", "isf")
    try:
        below, above = (getattr(law, method) for method in names)
        valid = np.ndim(median := below(0.5)) == 0 and np.isfinite(median)
    except (AttributeError, TypeError):
        valid = False
    if not valid:
        raise TypeError(
            f"{name} must be a scipy.stats law of one variable with valid parameters, as "
            f"stats.norm(3, 2) is, not {law!r}."
        )
    return Quantiles(name, below, above)
