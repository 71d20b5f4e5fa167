"""The user's laws of inputs or parameters, as one map from independent standard normals."""

import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._engine.core.random import stream
from ..._engine.core.states import State
from ..._engine.validation import checks
from .marginal import FARTHEST, NEAR, Marginal

GivenLaws = int | Sequence[Any] | Mapping[str, Any]

_STRAYS, _NEGLIGIBLE = 0.5, 0.1  # shares of a sample that may lie beyond a law's reach
_KINDS = (
    "a scipy.stats law of one variable with valid parameters, as stats.norm(3, 2) is, a finite "
    "number, or a stats.multivariate_normal(mean, cov) or stats.dirichlet(alpha)"
)


class _Entry(NamedTuple):
    """One law: ``transform`` maps its ``normals`` to its ``columns``."""

    name: str
    normals: slice
    columns: slice
    transform: Callable[[np.ndarray], np.ndarray]
    multivariate: bool


class Laws:
    """A count of standard normals, or a list or dict of laws and constants.

    Attributes
    ----------
    dimension : the number of standard normals behind a row.
    """

    def __init__(self, name: str, given: Any) -> None:
        self._keys = list(given) if isinstance(given, Mapping) else None
        self._entries: list[_Entry] = []
        if not isinstance(given, list | tuple | Mapping):
            if not isinstance(given, numbers.Real):
                raise TypeError(
                    f"{name} must be a count of standard normals, or a dict or list of "
                    f"scipy.stats laws, as [stats.norm(0, 1)] is, not {given!r}."
                )
            self.dimension = self._width = checks.count(f"{name} (or a list of laws)", given)
            self._shared: dict[Marginal, list[_Entry]] = {}
            return
        checks.count(f"the number of {name}", len(given))
        self.dimension = self._width = 0
        known: dict[int, tuple[Any, int, int]] = {}
        for key in self._keys or range(len(given)):
            law, label = given[key], f"{name}[{key!r}]"
            if id(law) not in known:
                known[id(law)] = _transform(label, law)
            self._add(label, *known[id(law)])
        if not self.dimension:
            raise ValueError(f"{name} holds only constants. Give at least one law.")
        self._shared = {}  # the entries of one law are mapped together, which is faster
        for entry in self._entries:
            if isinstance(entry.transform, Marginal):
                self._shared.setdefault(entry.transform, []).append(entry)

    def _add(self, label: str, transform: Any, normals: int, columns: int) -> None:
        spans = (
            slice(self.dimension, self.dimension + normals),
            slice(self._width, self._width + columns),
        )
        multivariate = isinstance(transform, _Correlated | _StickBreaking)
        self._entries.append(_Entry(label, *spans, transform, multivariate))
        self.dimension, self._width = self.dimension + normals, self._width + columns

    @property
    def some_normals(self) -> np.ndarray:
        """Two rows, always the same, to try a function on."""
        return stream([0], 0).standard_normal((2, self.dimension))

    def __call__(self, z: np.ndarray) -> State:
        """What the user's function is given: a matrix, or a dict of arrays."""
        return self.named(self.matrix(z))

    def matrix(self, z: np.ndarray) -> np.ndarray:
        if not self._entries:
            return z.copy()
        x = np.empty((len(z), self._width))
        for marginal, entries in self._shared.items():
            if len(entries) == self._width:
                return marginal(z)
            normals = z.take([entry.normals.start for entry in entries], axis=1)
            columns = [entry.columns.start for entry in entries]
            x[:, columns] = marginal(normals)
        for entry in self._entries:
            if not isinstance(entry.transform, Marginal):
                x[:, entry.columns] = entry.transform(z[:, entry.normals])
        return x

    def named(self, x: np.ndarray) -> State:
        """A matrix, or one row of it, in the form in which the laws were given."""
        if self._keys is None:
            return x
        return {
            key: x.T[entry.columns if entry.multivariate else entry.columns.start].T
            for key, entry in zip(self._keys, self._entries, strict=True)
        }

    def row(self, z: np.ndarray) -> State:
        """One row of normals as the user's inputs."""
        return self.for_reading(self.matrix(z[None])[0])

    def by_input(self, amounts: np.ndarray) -> State:
        """An amount for each normal, as one for each input. A Dirichlet's is shared evenly."""
        row = np.zeros(self._width) if self._entries else amounts
        for entry in self._entries:
            own, width = amounts[entry.normals], len(row[entry.columns])
            row[entry.columns] = own if len(own) == width else own.sum() / width
        return self.for_reading(row)

    def for_reading(self, row: np.ndarray) -> State:
        """One row of a matrix, with plain floats if it has names."""
        if self._keys is None:
            return row
        return {key: x if np.ndim(x) else float(x) for key, x in self.named(row).items()}

    def require_reach(self, z: np.ndarray, weights: np.ndarray | None = None) -> None:
        """Refuse a sample that rests on a tail which its law cannot compute.

        Without ``weights``, z is a population on its way, and may have more rows out there.
        """
        share = _STRAYS if weights is None else _NEGLIGIBLE
        if not self._shared or np.abs(z).max(initial=0) <= NEAR:
            return
        for marginal, entries in self._shared.items():
            for entry in entries:
                for tail, sign in ((marginal.lower, -1), (marginal.upper, 1)):
                    depths = sign * z[:, entry.normals.start]
                    reach = min(tail.reach, FARTHEST) if depths.max() > NEAR else NEAR
                    if np.average(depths > reach, None, weights) > share:
                        raise ValueError(_beyond_reach(entry.name, reach, sign > 0))


def _beyond_reach(name: str, depth: float, upper: bool) -> str:
    from scipy.special import ndtr

    return (
        f"The answer depends on the {'upper' if upper else 'lower'} tail of {name} beyond "
        f"{ndtr(-depth):.0e}, where SciPy's functions for that law are lost in rounding. Give a "
        "standard normal in its place, and transform that in your function."
    )


def _transform(name: str, law: Any) -> tuple[Callable[[np.ndarray], np.ndarray], int, int]:
    """A law's map, with the numbers of normals that it takes and of columns that it gives."""
    from scipy import stats

    if isinstance(law, numbers.Real) and np.isfinite(float(law)):
        return lambda z: np.full((len(z), 1), float(law)), 0, 1
    if isinstance(law, type(stats.multivariate_normal())):
        return _Correlated(law.mean, law.cov), law.dim, law.dim
    if isinstance(law, type(stats.dirichlet([1, 1]))):
        return _StickBreaking(name, law.alpha), len(law.alpha) - 1, len(law.alpha)
    try:
        below, _above = (law.icdf, law.iccdf) if hasattr(law, "iccdf") else (law.ppf, law.isf)
        valid = np.ndim(median := below(0.5)) == 0 and np.isfinite(median)
    except (AttributeError, TypeError):
        valid = False
    if not valid:
        raise TypeError(f"{name} must be {_KINDS}, not {law!r}.")
    return Marginal(name, law), 1, 1


class _Correlated:
    """The symmetric root of the correlations ties each normal most closely to its own input."""

    def __init__(self, mean: np.ndarray, covariance: np.ndarray) -> None:
        spread = np.sqrt(covariance.diagonal())
        unit = np.where(spread > 0, spread, 1.0)
        variances, axes = np.linalg.eigh(covariance / np.outer(unit, unit))
        self._mean, self._root = mean, (axes * np.sqrt(variances.clip(0))) @ axes.T * spread

    def __call__(self, z: np.ndarray) -> np.ndarray:
        return self._mean + z @ self._root


class _StickBreaking:
    """Each proportion of a Dirichlet is a beta share of what the earlier ones left."""

    def __init__(self, name: str, alpha: np.ndarray) -> None:
        from scipy import stats

        later = np.cumsum(alpha[::-1])[::-1][1:]
        # What is left has a law of its own, since 1 - share would lose its digits.
        self._breaks = [
            (Marginal(name, stats.beta(own, rest)), Marginal(name, stats.beta(rest, own)))
            for own, rest in zip(alpha[:-1], later, strict=True)
        ]

    def __call__(self, z: np.ndarray) -> np.ndarray:
        x = np.ones((len(z), len(self._breaks) + 1))
        for k, (share, rest) in enumerate(self._breaks):
            x[:, k], x[:, -1] = x[:, -1] * share(z[:, k]), x[:, -1] * rest(-z[:, k])
        return np.maximum(x / x.sum(axis=1, keepdims=True), np.finfo(float).tiny)
