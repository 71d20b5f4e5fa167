"""Results as Jupyter shows them, and as DataFrames."""

import dataclasses
import inspect
import sys
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import fkcore as fk
from fkcore._engine.results.pooling import from_logs, from_samples

MARKUP = "<script>$x$ & y</script>"
WALK = fk.Chain(
    lambda rng, size: rng.normal(size=size),
    lambda rng, t, x: rng.normal(x),
    lambda t, previous, x: -((x - previous) ** 2) / 2,
)
FINITE = fk.FiniteModel([0.5, 0.5], [[0.7, 0.3], [0.4, 0.6]], [1, 0.5], horizon=400)


def rows(result):
    """The texts of the table. Markup that was not escaped would be missing from them."""
    return [[cell.text or "" for cell in row] for row in parsed(result).iter("tr")]


def parsed(result):
    return ElementTree.fromstring(result._repr_html_())


def test_a_number_shows_its_interval_cost_and_notes():
    estimate = dataclasses.replace(from_samples([1, 2, 3], cost=1200), notes=(MARKUP,))
    assert rows(estimate) == [
        ["value", "2 ± 0.58"],
        ["95% interval", "-0.484 to 4.48"],
        ["relative error", "29%"],
        ["cost", "1,200 moves, 3 replicates"],
        ["note", MARKUP],
    ]


@pytest.mark.parametrize(
    ("logs", "sign", "expected"),
    [
        ([0.0], None, ["1, no error bar", "none", "none"]),
        ([0.0, 0.0], None, ["1, no variation seen", "none", "none"]),
        ([-np.inf] * 2, None, ["0, no error bar", "none", "none"]),
        (
            [-2000, -2000.01],
            None,
            ["2.5637e-869 ± 0.013e-869", "2.4059e-869 to 2.7374e-869", "0.5%"],
        ),
        ([2000, 2001], 1, ["7.22e+868 ± 3.3e+868", "below 0 to 4.96e+869", "46%"]),
        ([-2000, -2001], -1, ["a negative number too small for a float ± 46.2%", "none", "46%"]),
    ],
)
def test_awkward_numbers(logs, sign, expected):
    signs = None if sign is None else np.full(len(logs), sign)
    estimate = from_logs(np.array(logs), cost=1, signs=signs, warn=False)
    assert [text for _, text in rows(estimate)[:3]] == expected


def test_a_long_array_shows_both_ends():
    estimate = from_samples(np.arange(200).reshape(2, 50, 2), cost=1)
    header, *entries, _ = rows(estimate)
    assert header == ["entry", "value", "95% interval", "relative error"]
    assert [row[:2] for row in entries[2::2]] == [
        ["[1, 0]", "52 ± 50"],
        ["[48, 1]", "147 ± 50"],
        ["[49, 1]", "149 ± 50"],
    ]
    assert entries[3] == ["…", "94 more", "", ""]


def test_a_curve_is_labelled_and_keeps_its_own_interval():
    p = fk.failure_probability(
        lambda x: x[MARKUP], inputs={MARKUP: norm()}, threshold=[-3, -2], rng=1
    )
    header, first, _, cost, _, mode = rows(p)
    assert (header[0], first[0]) == ("threshold", "-3")
    assert float(first[2].split()[-1]) == pytest.approx(p.interval()[1][0], rel=1e-3)
    assert "evaluations" in cost[1]
    assert MARKUP in mode[1]
    assert MARKUP in dict(rows(p.modes[0]))["point"]
    frame = p.to_frame()
    assert frame["threshold"].tolist() == [-3, -2]
    assert frame["high"].tolist() == p.interval()[1].tolist()
    assert frame["high"].tolist() == [p[k].interval()[1] for k in range(2)]


def test_results_over_time_show_their_labels():
    flow = pd.Series([1.0, 2.0], [MARKUP, "b"])
    result = fk.particle_filter(
        WALK,
        lambda t, x, y: -((x - y) ** 2) / 2,
        flow,
        statistic=lambda t, x: np.outer(x, np.arange(50)),
        particles=100,
        replicates=20,
        rng=1,
    )
    header, first, _, likelihood, *_ = rows(result)
    assert (header[:2], header[-1], first[0]) == (["time", "mean[0]"], "…", MARKUP)
    assert "95% interval" in likelihood[1]
    assert rows(result.forecast(1))[1][0] == "2"
    variances = {f"{name}_variance": 1 for name in ("initial", "transition", "observation")}
    assert rows(fk.exact.kalman(flow, initial_mean=0, **variances))[1][:3] == [MARKUP, "0.5", "0.5"]


def test_results_of_several_parts():
    ground = fk.ground_state(FINITE, lambda x: np.eye(2)[x], particles=200, rng=1)
    assert [row[0] for row in rows(ground)[3:6]] == ["energy", "yaglom[0]", "yaglom[1]"]
    model = fk.FeynmanKac(WALK, lambda t, previous, x: 0 * x, horizon=2)
    stopping = fk.snell_envelope(model, lambda t, x: x, particles=50, rng=1)
    assert [row[0] for row in rows(stopping)] == ["", "upper", "lower", "cost", "note"]
    assert dict(rows(fk.run(model, particles=50)))["particles"] == "50"
    assert rows(FINITE.mixing_constants())[-1][:2] == ["400", "2"]


def test_whatever_a_call_returns_has_a_table():
    calls = filter(inspect.isfunction, (getattr(fk, name) for name in fk.__all__))
    kinds = {inspect.signature(call).return_annotation for call in calls}
    assert {kind for kind in kinds if not hasattr(kind, "_repr_html_")} == {fk.FeynmanKac, None}


@pytest.mark.parametrize("shape", [(), (0,), (3,), (2, 3, 4)])
def test_a_frame_has_a_row_an_entry(shape):
    estimate = from_samples(np.random.default_rng(1).normal(size=(5, *shape)), cost=1)
    frame = estimate.to_frame()
    assert list(frame) == ["value", "std_error", "relative_error", "low", "high", "log_value"]
    assert len(frame) == np.size(estimate.value)
    for index in np.ndindex(shape):
        row = frame.loc[index[0] if len(index) == 1 else index or 0]
        entry = estimate[index] if index else estimate
        assert (row["value"], row["low"], row["high"]) == (entry.value, *entry.interval())
    assert parsed(estimate).findtext(".//b") == "Estimate"
    frame.iloc[:, 0] = np.nan
    assert np.isfinite(estimate.value).all()


def test_only_the_frame_needs_pandas(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    estimate = from_samples(np.eye(2), cost=1)
    assert rows(estimate)
    with pytest.raises(ImportError, match="pip install pandas"):
        estimate.to_frame()
