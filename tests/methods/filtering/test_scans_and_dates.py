"""Observations that are no table of numbers, and rows that have dates."""

import datetime

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fkcore as fk

WALK = fk.Chain(lambda rng, size: rng.normal(size=size), lambda rng, t, x: rng.normal(x))
SCANS = [np.array([0.5, 1.5]), np.empty(0), None, np.array([1.0]), np.empty(0)]


def log_scan(t, x, y):
    """A Poisson number of echoes about x, more of them when x is high."""
    rate = 3 / (1 + np.exp(-x))
    return (np.log(rate) + stats.norm.logpdf(np.reshape(y, (-1, 1)), x)).sum(axis=0) - rate


def received(first, *later):
    seen = {}

    def keep(t, x, y):
        seen[t] = y
        return np.zeros(len(x))

    result = fk.particle_filter(WALK, keep, first, particles=5)
    for more in later:
        result = result.update(more)
    return seen


def dated(observations):
    return fk.particle_filter(
        WALK, lambda t, x, y: -((x - np.mean(y)) ** 2), observations, particles=50, rng=1
    )


def test_scans_match_a_grid_and_an_empty_one_is_evidence():
    grid, width = np.linspace(-12, 12, 401, retstep=True)
    mass, move = stats.norm.pdf(grid) * width, stats.norm.pdf(grid, grid[:, None]) * width
    for t, y in enumerate(SCANS):
        mass = (mass @ move if t else mass) * (1 if y is None else np.exp(log_scan(t, grid, y)))
    sizes = {"particles": 2000, "replicates": 50, "rng": 1}
    whole = fk.particle_filter(WALK, log_scan, SCANS, **sizes)
    fed = fk.particle_filter(WALK, log_scan, SCANS[:1], **sizes)
    for scan in SCANS[1:]:
        fed = fed.update([scan])
    for result in whole, fed:
        z, mean = result.likelihood, result.means[-1]
        assert abs(z.log_value - np.log(mass.sum())) < 4.5 * z.relative_error < 0.05
        assert abs(mean.value - mass @ grid / mass.sum()) < 4.5 * mean.std_error < 0.06


@pytest.mark.parametrize(
    "entries",
    [
        [[1, 2], [], [3]],
        [[], []],
        [np.ones((2, 3)), np.ones((0, 3)), np.ones((2, 2))],
        [{"range": 1.0, "at": datetime.date(2020, 1, 1)}, {}],
        [("radar", np.ones(2)), ("sonar", 1.0)],
        [{1, 2}, object()],
        ["heads", "tails"],
    ],
)
@pytest.mark.parametrize("container", [list, lambda rows: pd.Series(rows, dtype=object)])
def test_entries_arrive_as_they_are(entries, container):
    seen = received(container([*entries, None, np.nan]), entries[:1])
    assert list(seen) == [*range(len(entries)), len(entries) + 2]
    assert all(y is entry for y, entry in zip(seen.values(), entries * 2, strict=False))


def test_a_likelihood_that_has_had_arrays_keeps_getting_them():
    seen = received([[1.0, 2.0]], [[]], [[3.0], [4.0, 5.0]])
    assert [y.shape for y in seen.values()] == [(2,), (0,), (1,), (2,)]
    with pytest.raises(ValueError, match=r"pass \[y\]"):
        received(SCANS, SCANS[0])


@pytest.mark.parametrize("entries", [[1.0, "n/a"], ["1.5", "2"], pd.DataFrame({"a": ["x"]})])
def test_a_badly_read_file_is_still_refused(entries):
    with pytest.raises(TypeError, match="not a number"):
        received(entries)


DAYS = pd.date_range("2021-03-01", periods=40)
MARKET = pd.bdate_range("2020-12-01", periods=60).delete([18, 23, 34])


@pytest.mark.parametrize(
    "index",
    [
        DAYS,
        DAYS.tz_localize("Europe/Paris"),
        pd.Index(DAYS.date),
        DAYS - DAYS[0],
        DAYS.to_period("D"),
        MARKET,
        pd.date_range("2020-01-31", periods=20, freq="ME"),
        pd.date_range("2020-01-01", periods=20, freq="MS") + pd.Timedelta(days=14),
        pd.Index(range(1871, 1900, 2), name="year"),
        pd.Index(np.arange(10) / 4),
    ],
)
def test_a_calendar_is_kept_and_carried_on(index):
    series = pd.Series(0.0, index[np.arange(len(index))], name="flow")  # this drops its freq
    result = dated(series.iloc[:-5]).update(series.iloc[-5:-4]).update([0.0])
    assert result.index.equals(index[:-3]) and result.index.name == index.name
    assert result.forecast(3).to_frame().index.equals(index[-3:])
    assert "dates" not in repr(result)
    frame = result.to_frame()
    assert frame["flow"].equals(series.iloc[:-3])
    assert frame["mean"].tolist() == result.means.value.tolist()


@pytest.mark.parametrize(
    ("index", "remark"),
    [
        (DAYS.delete([7, 8, 20]), "unevenly spaced.*one step.*asfreq"),
        (DAYS.to_period("D").delete(3), "unevenly"),
        (MARKET.delete(slice(10, 25)), "unevenly"),
        (DAYS[::-1], "do not increase"),
    ],
)
def test_dates_that_no_calendar_explains_are_remarked_on(index, remark):
    series = pd.Series(0.0, index)
    fed = dated(series.iloc[:1])
    for t in range(1, len(series)):
        fed = fed.update(series.iloc[t : t + 1])
    unit = {f"{name}_variance": 1 for name in ("initial", "transition", "observation")}
    for result in dated(series), fed, fk.exact.kalman(series, initial_mean=0, **unit):
        assert pd.Series([repr(result)]).str.contains(remark).all()
        assert result.index.equals(index)
    assert fed.forecast(2).index.tolist() == [len(index), len(index) + 1]
    assert "now numbered" in repr(fed.update([0.0]))


def test_column_names_are_kept_and_checked():
    table = pd.DataFrame({"north": [1, 2, 3], "east": [0, 1, 2]}, DAYS[:3])
    frame = dated(table[:2]).update(table[2:]).update([None]).to_frame()
    assert frame[["north", "east"]][:3].equals(table.astype(float))
    assert frame["north"].isna().tolist() == [False] * 3 + [True]
    with pytest.raises(ValueError, match="same columns, in the same order"):
        dated(table).update(table[["east", "north"]])
