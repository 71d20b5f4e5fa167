"""`Estimate`: a number, its error bar, and what there is to say against it."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from ..validation import checks
from . import tables
from .introspection import ResultType

Numbers = float | np.ndarray  # a float for a single number
Result = TypeVar("Result", bound="Estimate")

_ROWS_SHOWN = 12
_LOG_OF_RANGE = 690  # beyond it, a float loses digits or overflows
HEADINGS = ("value", "95% interval", "relative error")


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Estimate(metaclass=ResultType):
    """A Monte Carlo estimate of a number, or of an array of them; ``estimate[i]`` picks one.

    The logs and ``relative_error`` stay exact where ``value`` underflows.

    Attributes
    ----------
    value, log_value : float or ndarray
        The mean over the replicates, and its log (never the mean of logs; NaN if negative).
    std_error, relative_error : float or ndarray
        The standard error, and that over ``abs(value)``. NaN where none can honestly be given.
    samples, log_samples : ndarray
        One value a replicate, shape (replicates, ...).
    cost : int
        Single-particle moves simulated, pilot runs included.
    extinct_at : ndarray
        The step at which each replicate lost its last particle, or -1.
    notes : tuple of str
        The warnings that came with the estimate, and why an error bar is missing.

    Examples
    --------
    >>> import numpy as np, fkcore as fk
    >>> coin = fk.Chain(lambda rng, size: rng.random(size), lambda rng, t, x: x)
    >>> model = fk.FeynmanKac(coin, lambda t, previous, x: np.log(x) - 2000, horizon=1)
    >>> z = fk.normalizer(model, particles=1000, replicates=50, rng=1)
    >>> z.value, round(z.log_value, 1)  # exactly, -2000 - log 2
    (0.0, -2000.7)
    """

    value: Numbers
    log_value: Numbers
    std_error: Numbers
    relative_error: Numbers
    samples: np.ndarray
    log_samples: np.ndarray
    cost: int
    extinct_at: np.ndarray
    notes: tuple[str, ...]
    _dof: Numbers  # of Student's law for the error bar
    _log_scale: bool  # a positive quantity, whose skewed replicates call for a log-scale interval
    _cost_unit: str = "move"

    def interval(self, level: float = 0.95) -> tuple[Numbers, Numbers]:
        r"""A confidence interval (low, high): NaN where there is no standard error.

        With q the quantile of Student's law, it is :math:`v \pm q s` for a signed value v with
        standard error s. A positive one has skewed replicates, and with :math:`m = q s / v` its
        interval runs from :math:`v \exp(-m)` to :math:`v \exp(m + m \min(m, 2) / 2)`.
        """
        if self._log_scale:
            with np.errstate(over="ignore"):
                low, high = (np.exp(end) for end in self.log_interval(level))
        else:
            margin = self._quantile(level) * self.std_error
            return plain(self.value - margin), plain(self.value + margin)
        return plain(low), plain(high)

    def log_interval(self, level: float = 0.95) -> tuple[Numbers, Numbers]:
        """The logs of the ends of `interval`, also where those underflow."""
        margin = self._quantile(level) * self.relative_error
        if self._log_scale:
            down, up = -margin, margin * (1 + self._stretch_for_skew(level))
        else:
            with np.errstate(divide="ignore", invalid="ignore"):
                down, up = np.log1p(-margin), np.log1p(margin)
        return plain(self.log_value + down), plain(self.log_value + up)

    def to_frame(self) -> Any:
        """A pandas DataFrame with a row an entry, indexed as the entries are.

        The columns are ``value``, ``std_error``, ``relative_error``, the ends ``low`` and ``high``
        of the 95% `interval`, and ``log_value``. What the entries stand for comes first, where
        the result knows it: a ``threshold``, a bin's ``centre``, or ``a`` and ``k``.

        Examples
        --------
        >>> import fkcore as fk
        >>> p = fk.failure_probability(lambda x: x[:, 0], inputs=1, threshold=[-1, 0],
        ...                            relative_error=0.01, rng=1)
        >>> p.to_frame()[["threshold", "value"]].round(1)
           threshold  value
        0       -1.0    0.2
        1        0.0    0.5
        """
        pandas, shape = tables.import_pandas(), np.shape(self.value)
        with np.errstate(all="ignore"):
            low, high = self.interval()
        columns = self._labels() | {
            "value": self.value,
            "std_error": self.std_error,
            "relative_error": self.relative_error,
            "low": low,
            "high": high,
            "log_value": self.log_value,
        }
        return pandas.DataFrame(
            {name: np.broadcast_to(column, shape).ravel() for name, column in columns.items()},
            index=pandas.MultiIndex.from_product(map(range, shape)) if len(shape) > 1 else None,
        )

    def _labels(self) -> dict[str, Numbers]:
        """What the entries stand for: arrays in the shape of ``value``."""
        return {}

    def _entry_name(self, index: tuple[int, ...]) -> str:
        return str(list(index))

    def _stretch_for_skew(self, level: float) -> Numbers:
        """By what share of the margin m the skew of the replicates lengthens the upper end.

        In the Edgeworth expansion of a lognormal mean, skew moves that end by m^2. The log scale
        alone provides half of that.
        """
        return np.minimum(self._quantile(level) * self.relative_error, 2) / 2

    def _quantile(self, level: float) -> Numbers:
        from scipy.special import stdtrit

        return stdtrit(self._dof, (1 + checks.level(level)) / 2)

    def __float__(self) -> float:
        return float(self.value)

    def __getitem__(self, index: Any) -> "Estimate":
        if np.ndim(self.value) == 0:
            raise TypeError("This estimate is a single number: it has no entries to pick.")
        picked = np.arange(np.size(self.value)).reshape(np.shape(self.value))[index]
        parts = {field.name: getattr(self, field.name) for field in dataclasses.fields(Estimate)}
        for name in ("value", "log_value", "std_error", "relative_error", "_dof"):
            parts[name] = plain(np.broadcast_to(parts[name], np.shape(self.value))[index])
        for name in ("samples", "log_samples"):
            parts[name] = parts[name].reshape(len(parts[name]), -1)[:, picked]
        return Estimate(**parts)

    def __repr__(self) -> str:
        replicates, dead = len(self.samples), self.extinct_at[self.extinct_at >= 0]
        footing = f"{counted(replicates, 'replicate')}, {counted(self.cost, self._cost_unit)}"
        if dead.size:
            footing += f", {dead.size:,} extinct, the first at step {dead.min()}"
        if np.ndim(self.value) == 0:
            lines = [f"{type(self).__name__}({self._number()}; {footing})"]
        else:
            indices = list(np.ndindex(np.shape(self.value)))
            lines = [f"{type(self).__name__}(shape {np.shape(self.value)}; {footing})"]
            lines += [f"  {self._entry_name(i)} {self[i]._number()}" for i in indices[:_ROWS_SHOWN]]
            if len(indices) > _ROWS_SHOWN:
                lines.append(f"  and {len(indices) - _ROWS_SHOWN} more")
        return "\n".join([*lines, *(f"  Note: {note}" for note in self.notes)])

    def _repr_html_(self) -> str:
        shape, labels = np.shape(self.value), self._labels()
        if not shape:
            given = [(name, tables.number(label)) for name, label in labels.items()]
            facts = [*given, *zip(HEADINGS, self._cells(), strict=True), *self._facts()]
            return tables.table(self, facts, notes=self.notes)

        def row(index: tuple[int, ...]) -> list[str]:
            names = [tables.number(np.asarray(label)[index]) for label in labels.values()]
            return [*(names or [self._entry_name(index)]), *self._cells(index)]

        header, rows = [*(labels or ["entry"]), *HEADINGS], _few_entries(shape, row)
        return tables.table(self, self._facts(), header=header, rows=rows, notes=self.notes)

    def _facts(self) -> list[tables.Fact]:
        """The lines of the table that hold for all the entries."""
        replicates, dead = len(self.samples), self.extinct_at[self.extinct_at >= 0]
        cost = f"{counted(self.cost, self._cost_unit)}, {counted(replicates, 'replicate')}"
        extinct = (
            [("extinct", f"{dead.size:,}, the first at step {dead.min()}")] if dead.size else []
        )
        return [("cost", cost), *extinct]

    def _cells(self, index: tuple[int, ...] = ()) -> list[str]:
        """One entry under `HEADINGS`."""
        entry = self[index] if index else self
        with np.errstate(all="ignore"):
            ends = entry.log_interval() if entry._beyond_floats else entry.interval()
        low, high = map(float, ends)
        relative, digits = float(entry.relative_error), entry._digits
        if relative < 1e-13 or math.isnan(high) or low == high:
            interval = "none"
        elif entry._beyond_floats:
            start = _from_log(low, digits) if math.isfinite(low) else "below 0"
            interval = f"{start} to {_from_log(high, digits)}"
        else:
            interval = f"{low:.{digits}g} to {high:.{digits}g}"
        percent = f"{float(f'{100 * relative:.2g}'):g}%" if 1e-13 <= relative < math.inf else "none"
        return [entry._number().replace("+-", "±"), interval, percent]

    @property
    def _digits(self) -> int:
        relative = float(self.relative_error)
        if not 0 < relative < math.inf:
            return 6
        return min(max(2 - math.floor(math.log10(relative)), 3), 9)

    @property
    def _beyond_floats(self) -> bool:
        return _LOG_OF_RANGE < abs(float(self.log_value)) < math.inf

    def _number(self) -> str:
        """The value to the second digit of its error bar, even beyond the range of floats."""
        relative, digits = float(self.relative_error), self._digits
        value, error = f"{self.value:.{digits}g}", f"{self.std_error:.2g}"
        if self._beyond_floats:
            value = _from_log(float(self.log_value), digits)
            error = _from_log(float(self.log_value), 2, times=relative)
        elif self.value == 0 and 0 < relative < math.inf:
            value, error = "a negative number too small for a float", f"{relative:.1%}"
        if math.isnan(relative) and math.isnan(self.std_error):
            return f"{value}, no error bar"
        if relative < 1e-13 or (self.value == 0 == self.std_error and math.isnan(relative)):
            return f"{value}, no variation seen"
        return f"{value} +- {error}"


def _from_log(log: float, digits: int, times: float = 1.0) -> str:
    exponent, fraction = divmod(log / math.log(10), 1)
    return f"{10**fraction * times:.{digits}g}e{exponent:+.0f}"


def _few_entries(
    shape: tuple[int, ...], row: Callable[[tuple[int, ...]], list[str]]
) -> list[list[str]]:
    return tables.few_rows(
        math.prod(shape), lambda flat: row(tuple(map(int, np.unravel_index(flat, shape))))
    )


def table_of_parts(result: object, parts: dict[str, Estimate | None]) -> str:
    """The table of a result that is several estimates from one run."""
    given = {name: part for name, part in parts.items() if part is not None}

    def rows(name: str, part: Estimate) -> list[list[str]]:
        return _few_entries(
            np.shape(part.value), lambda index: [f"{name}{list(index) or ''}", *part._cells(index)]
        )

    return tables.table(
        result,
        max(given.values(), key=lambda part: part.cost)._facts(),
        header=["", *HEADINGS],
        rows=[row for name, part in given.items() for row in rows(name, part)],
        notes=dict.fromkeys(note for part in given.values() for note in part.notes),
    )


def lowest(ess: np.ndarray) -> str:
    return f"{ess.min():,.0f} at step {ess.argmin()}"


def counted(number: int, noun: str) -> str:
    return f"1 {noun}" if number == 1 else f"{number:,} {noun}s"


def plain(array: Any) -> Numbers:
    """A Python float for a single number, and otherwise the array."""
    return float(array) if np.ndim(array) == 0 else array


def extend(estimate: Estimate, kind: type[Result], **more: Any) -> Result:
    """The same estimate as a ``kind``, with the fields that both have, and further or new ones."""
    shared = kind.__dataclass_fields__.keys() & estimate.__dataclass_fields__.keys()
    return kind(**({name: getattr(estimate, name) for name in shared} | more))


def with_warning(estimate: Result, *messages: str | None) -> Result:
    """Issue a warning for each different message that there is, and keep it in the notes."""
    issued = tuple(dict.fromkeys(filter(None, messages)))
    for message in issued:
        checks.warn(message)
    return dataclasses.replace(estimate, notes=(*estimate.notes, *issued)) if issued else estimate
