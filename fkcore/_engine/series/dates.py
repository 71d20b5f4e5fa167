"""What a pandas index says of time: whether its rows are one step apart, and what comes next."""

import sys
import warnings
from typing import Any

import numpy as np

_EVEN = 1.3  # longest gap over shortest: months differ, and so do days when the clocks change
_LONGEST_HOLIDAY, _SHARE_OF_HOLIDAYS = 6, 0.12  # in working days

UNEVEN = (
    "The dates are unevenly spaced, but each row counted as one step. Give each skipped date a row "
    'of its own, as series.asfreq("D") does, or let the move at step t use the time between rows '
    "t - 1 and t."
)
UNORDERED = (
    "The dates do not increase, but each row counted as one step after the row before it. Use "
    "sort_index(), and give each date one row."
)


def index_of(observations: Any) -> Any:
    """The index of a Series or a DataFrame, and otherwise None."""
    pandas = sys.modules.get("pandas")  # whoever holds one has imported it
    labelled = pandas is not None and isinstance(observations, pandas.Series | pandas.DataFrame)
    return observations.index if labelled else None


def remark_on(index: Any) -> str | None:
    """What to say if these labels are dates that no calendar puts one step apart."""
    dates = _as_dates(index)
    if dates is None or len(dates) < 2:
        return None
    gaps = np.diff(dates.asi8)
    if dates.hasnans or gaps.min() <= 0:
        return UNORDERED
    even = gaps.max() <= _EVEN * gaps.min()
    return None if even or _frequency(dates) is not None else UNEVEN


def following(index: Any, steps: int) -> Any:
    """The next labels, or None if these show no rule."""
    pandas, ahead = sys.modules["pandas"], np.arange(1, steps + 1)
    if isinstance(index, pandas.RangeIndex):
        return pandas.Index(index[-1] + index.step * ahead, name=index.name)
    if isinstance(index, pandas.PeriodIndex):
        gaps = set(np.diff(index.asi8) // index.freq.n) or {1}
        return index[[-1] * steps] + gaps.pop() * ahead if len(gaps) == 1 else None
    if (dates := _as_dates(index)) is not None:
        if (frequency := _frequency(dates)) is None:
            return None
        make = pandas.date_range if dates.dtype.kind == "M" else pandas.timedelta_range
        later = make(dates[-1], periods=steps + 1, freq=frequency, name=index.name)[1:]
        return pandas.Index(later.date, name=index.name) if index.inferred_type == "date" else later
    if index.dtype.kind in "iuf" and len(index) > 1:
        gaps = np.diff(index.to_numpy())
        if gaps[0] > 0 and np.allclose(gaps, gaps[0], atol=0):
            return pandas.Index(index[-1] + gaps[0] * ahead, name=index.name)
    return None


def _as_dates(index: Any) -> Any:
    pandas = sys.modules["pandas"]
    if isinstance(index, pandas.PeriodIndex):
        return index.to_timestamp()
    if isinstance(index, pandas.DatetimeIndex | pandas.TimedeltaIndex):
        return index
    if index.dtype == object and index.inferred_type in ("date", "datetime"):
        return pandas.to_datetime(index, utc=any(getattr(d, "tzinfo", None) for d in index))
    return None


def _frequency(dates: Any) -> Any:
    if dates.hasnans or not (dates.is_monotonic_increasing and dates.is_unique):
        return None
    if dates.freq is not None or len(dates) < 2:
        return dates.freq
    with warnings.catch_warnings(action="ignore"):  # that the string will be an offset: both serve
        if inferred := dates.inferred_freq:
            return inferred
    if dates.dtype.kind == "M":
        offsets, months = sys.modules["pandas"].offsets, np.diff(12 * dates.year + dates.month)
        if np.ptp(months) == 0 < months[0] and np.ptp(dates.day) == 0:
            return offsets.DateOffset(months=int(months[0]))
        if len(dates) > 2 and _are_working_days(dates.tz_localize(None).to_numpy("datetime64[D]")):
            return offsets.BusinessDay()
    return dates[1] - dates[0] if len(dates) == 2 else None


def _are_working_days(days: np.ndarray) -> bool:
    """Whether these are the weekdays less a few holidays, as a market's are."""
    skipped = np.busday_count(days[:-1], days[1:]) - 1
    few = skipped.sum() <= min(len(days) // 4, _LONGEST_HOLIDAY) + _SHARE_OF_HOLIDAYS * len(days)
    short = 0 <= skipped.min() <= skipped.max() <= _LONGEST_HOLIDAY
    return bool(few and short and np.is_busday(days).all())
