"""Dates and durations are no numbers until the user chooses their unit."""

import datetime
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import fkcore as fk
from fkcore._engine.series.observations import read_observations

WAITS = np.array([10**9, "NaT", 3 * 10**9], "timedelta64[ns]")
DAYS = np.array(["2020-01-01", "NaT", "2020-01-03"], "datetime64[ns]")
FLOAT, DATE = (SimpleNamespace(is_temporal=lambda t=t: t) for t in (False, True))
STRUCT = SimpleNamespace(is_temporal=lambda: False, fields=[SimpleNamespace(dtype=DATE)])


class Polars:
    """As a polars column or frame, it gives NumPy its dates as plain floats."""

    def __init__(self, dtype=None, **columns):
        vars(self).update({"columns": columns} if columns else {"dtype": dtype})

    def __len__(self):
        return 2

    def __iter__(self):
        return iter([])

    def __getitem__(self, name):
        return self.columns[name]

    def __array__(self, dtype=None, copy=None):
        return np.array([[18262.0, 1.0], [18263.0, 2.0]])


@pytest.mark.parametrize(
    "observations",
    [
        *(WAITS, WAITS.astype("m8[s]"), DAYS, DAYS.astype("M8[D]")),
        *(list(WAITS), list(DAYS), [WAITS, WAITS], [[DAYS], [DAYS]], np.ma.array(WAITS)),
        *([1.0, np.timedelta64("NaT", "s")], [1.0, pd.NaT], [(1.0, WAITS[0])]),
        np.array([1.0, WAITS[0]], object),
        *([datetime.timedelta(1)], [datetime.date(2020, 1, 1)], [datetime.time(1)]),
        *(pd.Series(WAITS), pd.Index(WAITS), pd.Series(WAITS, dtype="category")),
        pd.Series(DAYS).dt.tz_localize("UTC"),
        pd.period_range("2020", periods=2, freq="M"),
        Polars(STRUCT),
    ],
)
def test_times_are_refused_with_the_conversion(observations):
    with pytest.raises(TypeError, match=r'dates? or .* y / np.timedelta64\(1, "s"\)'):
        read_observations(observations)


@pytest.mark.parametrize(
    "table",
    [
        pd.DataFrame({"when": WAITS}),
        pd.DataFrame({"y": [1, 2, 3], "when": DAYS}),
        np.rec.fromarrays([[1, 2, 3], DAYS], names="y,when"),
        Polars(y=Polars(FLOAT), when=Polars(DATE)),
    ],
)
def test_the_column_is_named(table):
    with pytest.raises(TypeError, match="Column 'when' of the observations holds a date"):
        read_observations(table)


def test_every_call_refuses_them(walk):
    with pytest.raises(TypeError, match="observation 0 holds a date or a duration"):
        fk.particle_filter(walk, lambda t, x, y: -((x - y) ** 2), WAITS, particles=10)
    variances = dict.fromkeys(
        ["initial_variance", "transition_variance", "observation_variance"], 1
    )
    with pytest.raises(TypeError, match="observation 0 holds a date or a duration"):
        fk.exact.kalman(WAITS, initial_mean=0, **variances)


@pytest.mark.parametrize("waits", [WAITS, WAITS.astype("m8[ms]"), pd.Series(WAITS, index=DAYS)])
def test_the_conversion_gives_seconds_and_gaps(waits):
    values, missing = read_observations(waits / np.timedelta64(1, "s"))
    assert_array_equal(values, [1, np.nan, 3])
    assert_array_equal(missing, [False, True, False])
