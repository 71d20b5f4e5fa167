"""Turn the forms in which users hold observations into one entry a time, and the gaps."""

import datetime
import math
import numbers
import sys
from collections.abc import Mapping, Sequence, Set
from typing import Any, NamedTuple

import numpy as np

_NUMERIC_KINDS = "biufc"
_PLAIN_NUMBERS = {bool, int, float, np.int64, np.float64}
_TO_NUMBERS = (
    "Keep the numeric columns only: rows are one step apart, whatever their dates. To observe "
    'durations, divide by a unit, as in y / np.timedelta64(1, "s"), or by '
    "datetime.timedelta(seconds=1) for Python objects and polars columns. To observe dates, first "
    "subtract a starting date. Mark a gap with NaN or None, not NaT."
)


class Form(NamedTuple):
    """How observations were read, so that later ones reach the likelihood in the same way."""

    as_given: bool
    axes: int | None  # of one observation, if they all agree


class Observations(NamedTuple):
    values: Any  # as from `read_observations`, or a list of the user's own entries
    missing: np.ndarray
    form: Form


def read_anything(observations: Any, earlier: Form | None = None) -> Observations:
    """Numbers of one shape become an array. Other entries, an empty one too, stay as they are."""
    _check_container(observations)
    table = bool(_columns(observations))
    if earlier and earlier.as_given and not table:
        read = _as_given(list(observations))
    else:
        try:
            values, missing = _as_numbers(observations)
            read = Observations(
                values, missing, Form(False, None if missing.all() else values.ndim - 1)
            )
        except (TypeError, ValueError):
            hollow = getattr(observations, "size", 1) == 0 and not earlier
            if table or hollow or _has_stray_text(list(observations)):
                raise
            rows = list(observations)
            if earlier and earlier.axes:  # the likelihood has had arrays so far
                rows = [np.array(row) if type(row) in (list, tuple) else row for row in rows]
            read = _as_given(rows)
    if earlier is None or earlier == (False, None):
        return read
    if None not in (earlier.axes, read.form.axes) and earlier.axes != read.form.axes:
        raise ValueError(
            f"Each new observation has ndim {read.form.axes}, but the earlier ones had ndim "
            f"{earlier.axes}. Give one entry a time: for a single observation y, pass [y]."
        )
    return read._replace(form=earlier)


def read_observations(observations: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return ``(values, missing)``, of shapes (T, ...) and (T,).

    `missing` marks the rows with no entry at all, whose `values` are not to be read. The gaps of
    a partly missing row are NaN. Integers stay integers unless such a row needs that NaN.
    """
    _check_container(observations)
    return _as_numbers(observations)


def _as_given(rows: list[Any]) -> Observations:
    missing = [_is_a_gap(row) for row in rows]
    axes = {_axes(row) for row, gap in zip(rows, missing, strict=True) if not gap} - {-1}
    return Observations(rows, np.array(missing), Form(True, axes.pop() if len(axes) == 1 else None))


def _is_a_gap(row: Any) -> bool:
    """A marker, or some entries that are all markers. A row without entries is evidence."""
    if isinstance(row, np.ndarray) and row is not np.ma.masked:
        return row.size > 0 and all(map(_is_missing, row.flat))
    if isinstance(row, list | tuple):
        return len(row) > 0 and all(map(_is_a_gap, row))
    return _is_missing(row)


def _axes(row: Any) -> int | None:
    """-1 for an empty row, which fits any others, and None for an object."""
    if isinstance(row, np.ndarray):
        return row.ndim if row.size else -1
    if type(row) in (list, tuple):
        return -1 if not row else 1 + max(_axes(row[0]) or 0, 0)
    return 0 if isinstance(row, numbers.Number) else None


def _has_stray_text(rows: list[Any]) -> bool:
    """Text among numbers, or numbers written as text: a file that was read wrongly."""

    def is_number(row: Any) -> bool:
        try:
            return isinstance(row, str | numbers.Real) and not math.isnan(float(row))
        except ValueError:
            return False

    return any(isinstance(row, str) for row in rows) and any(map(is_number, rows))


def _as_numbers(observations: Any) -> tuple[np.ndarray, np.ndarray]:
    values, gaps = _values_and_gaps(observations)
    if values.size == 0:
        raise ValueError(f"observations has shape {values.shape}: its rows hold no number.")
    if values.dtype.kind in "fc":
        gaps = gaps | np.isnan(values)
    missing = np.asarray(gaps.reshape(len(gaps), -1).all(axis=1))
    if values.dtype.kind in "fc" or gaps[~missing].any():
        values = np.where(gaps, np.nan, values)
    else:
        values = values.copy()
    values.flags.writeable = False  # every replicate reads the same rows
    return values, missing


def _check_container(observations: Any) -> None:
    if isinstance(observations, str | bytes | Mapping | Set) or not _has_length(observations):
        raise TypeError(
            "observations must be a list, an array or a pandas object with one entry a time, not "
            f"{type(observations).__name__}. For a single observation y, pass [y]."
        )
    if _holds_times(observations):
        raise TypeError(f"{_place_of_times(observations)} is not a number. {_TO_NUMBERS}")
    if len(observations) == 0:
        raise ValueError("observations is empty: give at least one, with None for a missing one.")


def _values_and_gaps(observations: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return a numeric array and the mask of the entries that were None, NA or masked."""
    if hasattr(observations, "isna") and not _has_numpy_dtypes(observations):
        observations = observations.astype(object)  # keeps nullable integers whole
    if hasattr(observations, "__array__"):
        if np.asarray(observations).dtype.kind in _NUMERIC_KINDS:
            gaps = np.ma.getmaskarray(observations) if np.ma.isMA(observations) else None
            values = np.asarray(observations)
            return values, np.zeros(values.shape, bool) if gaps is None else gaps
        observations = np.asanyarray(observations)
    rows = list(observations)
    if set(map(type, rows)) <= _PLAIN_NUMBERS:
        return np.array(rows), np.zeros(len(rows), bool)
    return _stack(rows)


def _stack(rows: list[Any]) -> tuple[np.ndarray, np.ndarray]:
    """Stack rows one by one; a bare missing marker stands for a row of any shape."""
    present = {t: _row(t, row) for t, row in enumerate(rows) if not _is_missing(row)}
    present = {t: row for t, row in present.items() if row[1].size == 0 or not row[1].all()}
    first = next(iter(present), None)
    shape = () if first is None else present[first][0].shape
    dtypes = {row.dtype for row, _ in present.values()} or {np.dtype(float)}
    values = np.zeros((len(rows), *shape), np.result_type(*dtypes))
    gaps = np.ones(values.shape, bool)
    for t, (row, row_gaps) in present.items():
        if row.shape != shape:
            raise ValueError(
                f"observation {t} has shape {row.shape}, but observation {first} has shape "
                f"{shape}. This call needs one shape, with NaN or None for a missing entry."
            )
        values[t], gaps[t] = row, row_gaps
    return values, gaps


def _row(t: int, row: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return observation t as numbers, with a filler in its gaps, and the mask of those gaps."""
    if type(row) is np.ndarray and row.dtype == np.float64:
        return row, np.isnan(row)
    entries = np.array(row, dtype=object)
    gaps = np.array([_is_missing(entry) for entry in entries.flat], bool).reshape(entries.shape)
    if np.ma.isMA(row):
        gaps |= np.ma.getmaskarray(row)
    for entry in entries[~gaps]:
        if not isinstance(entry, numbers.Number | np.bool_):
            raise TypeError(
                f"observation {t} holds {entry!r}, which is not a number. Keep the numeric "
                "columns only, and code categories as integers."
            )
    entries[gaps] = False  # the one filler that widens no dtype
    values = np.array(entries.tolist())
    return (values if values.dtype.kind in _NUMERIC_KINDS else values.astype(float)), gaps


def _holds_times(value: Any) -> bool:
    """Asked before any conversion, since NumPy and polars turn times into counts of some unit."""
    if type(value) in _PLAIN_NUMBERS or isinstance(value, str | bytes):
        return False
    if isinstance(value, datetime.date | datetime.time | datetime.timedelta):
        return True
    if _columns(value):
        return any(_holds_times(column) for _, column in _columns(value))
    if _is_time(getattr(value, "dtype", None)):
        return True
    if hasattr(value, "__array__"):
        array = np.asarray(value)
        return (
            any(map(_holds_times, array.flat)) if array.dtype == object else _is_time(array.dtype)
        )
    if isinstance(value, Sequence):
        return not set(map(type, value)) <= _PLAIN_NUMBERS and any(map(_holds_times, value))
    return isinstance(value, getattr(sys.modules.get("pandas"), "Period", ()))


def _is_time(dtype: Any) -> bool:
    if hasattr(dtype, "is_temporal"):  # polars, whose lists and structs hold other dtypes
        parts = [field.dtype for field in getattr(dtype, "fields", ())]
        return dtype.is_temporal() or any(map(_is_time, [*parts, getattr(dtype, "inner", None)]))
    return getattr(dtype, "kind", None) in ("m", "M")


def _columns(table: Any) -> list[tuple[Any, Any]]:
    """The names and columns of a table or a structured array; of anything else, none."""
    if hasattr(table, "iloc"):  # by position, since pandas lets a name repeat
        return list(table.items()) if table.ndim == 2 else []
    names = getattr(getattr(table, "dtype", None), "names", None)
    names = names or getattr(table, "column_names", None) or getattr(table, "columns", ())
    return [(name, table[name]) for name in names]


def _place_of_times(observations: Any) -> str:
    for name, column in _columns(observations):
        if _holds_times(column):
            return f"Column {name!r} of the observations holds a date or a duration, which"
    for t, row in enumerate(observations):
        if _holds_times(row):
            return f"observation {t} holds a date or a duration, which"
    return "observations has a dtype of dates or durations, and such an entry"


def _is_missing(entry: Any) -> bool:
    if entry is None or entry is np.ma.masked:
        return True
    if isinstance(entry, float | np.floating):
        return bool(entry != entry)
    pandas = sys.modules.get("pandas")  # whoever holds an NA has imported it
    return pandas is not None and entry is pandas.NA


def _has_length(observations: Any) -> bool:
    return hasattr(observations, "__len__") and getattr(observations, "ndim", 1) > 0


def _has_numpy_dtypes(table: Any) -> bool:
    dtypes = table.dtypes if table.ndim == 2 else [table.dtype]
    return all(isinstance(dtype, np.dtype) for dtype in dtypes)
