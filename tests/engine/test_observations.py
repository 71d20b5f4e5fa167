"""Observations in the forms that users hold them."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from fkcore._engine.series.observations import read_observations

MASKED = np.ma.masked_equal([3, -99, 5], -99)
MASKED_ROWS = np.ma.masked_equal([[1, 2], [-99, -99], [-99, 4]], -99)
DATES = pd.date_range("2020-01-01", periods=3)


@pytest.mark.parametrize(
    ("observations", "kind"),
    [
        ([3.0, None, 5.0], "f"),
        ((3.0, float("nan"), 5), "f"),
        ([3, None, 5], "i"),
        ([3, pd.NA, 5], "i"),
        ([Decimal(3), None, Decimal(5)], "f"),
        (np.array([3, np.nan, 5], np.float32), "f"),
        (np.array([3, None, 5]), "i"),
        (MASKED, "i"),
        (list(MASKED), "i"),
        (MASKED.astype(float), "f"),
        (pd.Series([3, None, 5], index=DATES), "f"),
        (pd.Series([3, None, 5], index=[2, 0, 1], dtype="Int64"), "i"),
        (pd.Series([3, None, 5], dtype="Float64"), "f"),
        (pd.Series([3, pd.NA, 5]), "i"),
        (pd.array([3, None, 5]), "i"),
    ],
)
def test_scalars(observations, kind):
    values, missing = read_observations(observations)
    assert missing.tolist() == [False, True, False]
    assert values[~missing].tolist() == [3, 5]
    assert values.dtype.kind == kind


@pytest.mark.parametrize(
    "observations",
    [
        [[1, 2], None, [None, 4]],
        [(1, 2), (pd.NA, None), (np.nan, 4)],
        [np.array([1, 2]), np.nan, np.array([np.nan, 4])],
        MASKED_ROWS,
        list(MASKED_ROWS),
        [list(row) for row in MASKED_ROWS],
        pd.DataFrame({"a": [1, None, None], "b": [2, None, 4]}, index=DATES),
        pd.DataFrame({"a": [1, None, None], "b": [2, None, 4]}).convert_dtypes(),
        pd.Series([[1, 2], None, [None, 4]]),
    ],
)
def test_a_partly_missing_vector_is_kept(observations):
    values, missing = read_observations(observations)
    assert missing.tolist() == [False, True, False]
    assert_array_equal(values[~missing], [[1, 2], [np.nan, 4]])


def test_the_users_array_is_left_alone():
    counts = np.arange(3)
    values, missing = read_observations(counts)
    assert counts.flags.writeable and not values.flags.writeable
    assert values.dtype == counts.dtype and not missing.any()


@pytest.mark.parametrize(
    ("observations", "error", "message"),
    [
        ([], ValueError, "empty"),
        (pd.Series([], dtype=float), ValueError, "empty"),
        (np.empty((3, 0)), ValueError, "no number"),
        (2.5, TypeError, r"pass \[y\]"),
        (np.array(2.5), TypeError, r"pass \[y\]"),
        ({0: 1.0}, TypeError, "not dict"),
        (iter([1.0]), TypeError, "must be a list"),
        ([1.0, "n/a"], TypeError, "observation 1 holds 'n/a'"),
        (pd.DataFrame({"day": DATES, "y": [1, 2, 3]}), TypeError, "numeric columns"),
        (pd.Series(DATES.as_unit("ns")), TypeError, "not a number"),
        ([[1, 2], [3]], ValueError, r"observation 1 has shape \(1,\)"),
    ],
)
def test_bad_input(observations, error, message):
    with pytest.raises(error, match=message):
        read_observations(observations)
