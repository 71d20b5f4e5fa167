"""What every result with a weighted sample offers: equally weighted draws, and a summary."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..core import states as layout
from ..core.random import Seed, generator
from ..core.selection import stratified
from ..core.states import State
from ..validation import checks
from . import tables
from .introspection import ResultType

_ROWS_PRINTED = 12


class Description(NamedTuple):
    """Of one number in a sample. ``low`` and ``high`` are the ends of its central interval."""

    mean: float
    std: float
    low: float
    high: float


class Summary(dict[str, Description]):
    """For each number in a sample, by name: its ``mean``, ``std``, ``low`` and ``high``."""

    level = 0.95

    def to_frame(self) -> Any:
        """A pandas DataFrame with a row a name."""
        return tables.import_pandas().DataFrame(list(self.values()), index=list(self))

    def __repr__(self) -> str:
        rows = [self._header(), *map(self._cells, list(self)[:_ROWS_PRINTED])]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        more = len(self) - _ROWS_PRINTED
        return "\n".join(lines + [f"and {more:,} more"] * (more > 0))

    def _repr_html_(self) -> str:
        names = list(self)
        rows = tables.few_rows(len(names), lambda k: self._cells(names[k]))
        return tables.table(self, header=self._header(), rows=rows)

    def _header(self) -> list[str]:
        return ["", "mean", "deviation", f"{100 * self.level:g}% interval"]

    def _cells(self, name: str) -> list[str]:
        mean, std, low, high = self[name]
        digits = int(np.clip(2 + np.log10(max(abs(mean), std) / std), 3, 9)) if std else 6
        return [name, f"{mean:.{digits}g}", f"{std:.2g}", f"{low:.{digits}g} to {high:.{digits}g}"]


class WeightedSample(metaclass=ResultType):
    """For a result that has ``states`` and ``weights``."""

    def resample(self, size: int | tuple[int, ...], rng: Seed = None) -> State:
        """Equally weighted draws from the sample, in the form of its ``states``.

        They hold no more information than the weighted sample, and may repeat.

        Parameters
        ----------
        size : int or tuple of int
            Their leading shape. ``(1, 4000)`` is one chain of 4,000 draws, as ArviZ takes it.
        rng : int, SeedSequence or Generator, optional

        Examples
        --------
        >>> import fkcore as fk
        >>> from scipy import stats
        >>> z = fk.anneal({"rate": stats.expon()}, lambda x: x["rate"], rng=1)
        >>> z.resample(500, rng=2)["rate"].shape
        (500,)
        """
        x, weights = self._weighted()
        shape = [checks.count("size", n) for n in (size if isinstance(size, tuple) else [size])]
        count, draws = int(np.prod(shape)), generator(rng)
        chosen = layout.take(x, draws.permutation(stratified(draws, weights, count)))
        return layout.apply(lambda part: part.reshape(*shape, *part.shape[1:]), chosen)

    def summary(self, level: float = 0.95) -> Summary:
        """A table of each number's mean, standard deviation and central interval in the sample.

        Parameters
        ----------
        level : float
            The share of the weight in the interval: for a posterior, a credible interval.

        Returns
        -------
        Summary
            A dict by name, which prints as a table and has ``to_frame()``. An entry of an array
            is named as it is picked: ``x[0]``, or ``rates[2]``.

        Examples
        --------
        >>> import fkcore as fk
        >>> from scipy import stats
        >>> z = fk.anneal({"rate": stats.expon()}, lambda x: x["rate"], rng=1)
        >>> round(z.summary()["rate"].mean, 1)
        0.5
        """
        checks.level(level)
        (x, weights), summary = self._weighted(), Summary()
        summary.level, ends = level, [(1 - level) / 2, (1 + level) / 2]
        for name, values in named_columns(x):
            mean = weights @ values
            low, high = np.quantile(values, ends, weights=weights, method="inverted_cdf")
            std = np.sqrt(weights @ (values - mean) ** 2)
            summary[name] = Description(*map(float, (mean, std, low, high)))
        if not summary:
            raise TypeError("The states hold no real numbers, so there is nothing to summarize.")
        return summary

    def _weighted(self) -> tuple[State, np.ndarray]:
        sample: Any = self
        if sample.weights is None:
            raise ValueError("This estimate kept no sample. Ask for one with keep_paths=True.")
        if not sample.weights.any():
            raise ValueError("No particle survived, so there is no sample. Use more particles.")
        return layout.rows(sample.states, sample.weights > 0), sample.weights[sample.weights > 0]


def named_columns(x: State, name: str = "") -> Iterator[tuple[str, np.ndarray]]:
    """Each real number of a state, with its values in all the rows."""
    if isinstance(x, dict):
        for key, part in x.items():
            yield from named_columns(part, f"{name}.{key}" if name else str(key))
    elif x.dtype.kind in "biuf":
        for index in np.ndindex(x.shape[1:]):
            yield f"{name or 'x'}{list(index) or ''}", x[:, *index].astype(float)
