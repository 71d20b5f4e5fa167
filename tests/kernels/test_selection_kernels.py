import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import special, stats

from fkcore._engine.core.random import stream
from fkcore._engine.core.selection import SCHEMES, Selection
from fkcore._kernels import quasi, resampling, tables, weights

SELECTIONS = [*map(Selection, SCHEMES), Selection(mckean_alpha=0.7)]
awkward = st.sampled_from([0.0, 0.0, 1.0, 1e-300, 1e-17, 0.1]) | st.floats(1e-20, 1)
weight_rows = arrays(float, st.tuples(st.integers(1, 3), st.integers(1, 60)), elements=awkward)
extreme_uniforms = st.sampled_from([2.0**-53, 1 - 2.0**-53, 0.5]) | st.floats(1e-9, 1 - 1e-9)


def select(selection, w, rng):
    ancestors = np.full(w.size, -1)
    scratch = np.empty((len(w), w.shape[1] + 1))
    selection.draw(rng, w.copy(), np.zeros(len(w)), w.sum(axis=1), scratch, ancestors)
    return ancestors.reshape(w.shape)


def assert_valid(w, ancestors):
    for r in np.flatnonzero(w.any(axis=1)):
        chosen = ancestors.reshape(w.shape)[r] - r * w.shape[1]
        assert chosen.min() >= 0
        assert (w[r, chosen] > 0).all()
        assert (np.diff(chosen) >= 0).all()


@pytest.mark.parametrize("selection", SELECTIONS)
@given(w=weight_rows, seed=st.integers(0, 1000))
def test_no_zero_weight_is_chosen_and_no_index_strays(selection, w, seed):
    assert_valid(w, select(selection, w, stream([seed], 0)))


@given(weight_rows, st.data())
def test_nor_with_the_most_extreme_draws(w, data):
    u = data.draw(arrays(float, (len(w), w.shape[1] + 1), elements=extreme_uniforms))
    ancestors = np.full(w.size, -1)
    resampling.multinomial(w.copy(), -np.log(u), ancestors)
    assert_valid(w, ancestors)
    for offsets, rounding in itertools.product((u[:, :1], u[:, 1:]), (1 - 1e-15, 1 + 1e-15)):
        resampling.stratified(w.copy(), w.sum(axis=1) * rounding, offsets.copy(), ancestors)
        assert_valid(w, ancestors)


@given(st.integers(1, 3000), st.floats(0, 8), st.integers(0, 1000))
def test_kernels_invert_the_cumulative_weights(size, spread, seed):
    rng = np.random.default_rng(seed)
    w, ancestors = np.exp(spread * rng.normal(size=(1, size))), np.empty(size, np.int64)
    cumulative = w.cumsum() / w.sum()
    spacings = rng.exponential(size=(1, size + 1))
    expected = np.searchsorted(cumulative, spacings.cumsum()[:-1] / spacings.sum())
    resampling.multinomial(w.copy(), spacings, ancestors)
    assert (ancestors == expected).all()
    for u in (rng.random((1, 1)), rng.random((1, size))):
        resampling.stratified(w.copy(), w.sum(axis=1), u, ancestors)
        assert (ancestors == np.searchsorted(cumulative, (np.arange(size) + u[0]) / size)).all()


@pytest.mark.parametrize("selection", SELECTIONS)
def test_mean_offspring_is_proportional_to_weight(selection):
    w, runs = np.array([0.05, 1, 0, 0.3, 0.62]), 100_000
    ancestors = select(selection, np.tile(w, (runs, 1)), stream([1], 0))
    children = np.bincount(ancestors.ravel(), minlength=5 * runs).reshape(runs, 5)
    error = children.std(axis=0) / np.sqrt(runs)
    assert (np.abs(children.mean(axis=0) - 5 * w / w.sum()) <= 4.5 * error).all()
    if selection.resampling in ("systematic", "residual"):
        assert (children >= np.floor(5 * w / w.sum())).all()


def test_multinomial_counts_have_the_multinomial_law():
    w, runs = np.array([0.2, 0.5, 0.3]), 200_000
    ancestors = select(Selection(), np.tile(w, (runs, 1)), stream([2], 0))
    children = np.bincount(ancestors.ravel(), minlength=3 * runs).reshape(runs, 3)
    outcomes, seen = np.unique(children, axis=0, return_counts=True)
    assert stats.chisquare(seen, runs * stats.multinomial(3, w).pmf(outcomes)).pvalue > 1e-5


@given(arrays(float, st.integers(1, 70), elements=st.floats(-2000, 2000) | st.just(-np.inf)))
def test_weights_match_logsumexp(logs):
    w, tally = np.empty((1, logs.size)), np.zeros((5, 1))
    met = weights.weigh(logs, w, tally)
    assert met == int(np.isinf(logs).any()) + int(np.isinf(logs).all())
    if met == weights.EXTINCTION:
        assert (tally[0, 0], tally[4, 0], w.sum()) == (-np.inf, 0, 0)
    else:
        assert w[0] == pytest.approx(np.exp(logs - logs.max()), rel=1e-15, abs=1e-307)
        assert tally[0, 0] == pytest.approx(special.logsumexp(logs) - np.log(logs.size), abs=1e-12)
        assert tally[4, 0] == pytest.approx(w.sum() ** 2 / (w**2).sum())


@given(st.integers(0, 69), st.sampled_from([np.nan, -np.nan, np.inf]))
def test_nan_and_inf_are_found_anywhere(place, bad):
    logs = np.linspace(-5, 5, 70)
    logs[place] = bad
    assert weights.has_nan_or_inf(logs)
    assert weights.weigh(logs, np.empty((2, 35)), np.zeros((5, 2))) == weights.INVALID


@given(
    st.integers(1, 2000),
    st.sampled_from([np.positive, np.round, np.exp, np.reciprocal, lambda x: np.log(x > 0)]),
)
def test_near_sort_is_near_whatever_the_scale(size, transform):
    with np.errstate(divide="ignore"):
        keys = transform(100 * np.random.default_rng(size).normal(size=(2, size))).astype(float)
    order = np.empty(2 * size, np.int64)
    quasi.nearly_sort(keys.ravel(), size, order)
    assert (np.sort(order.reshape(2, -1)).ravel() == np.arange(2 * size)).all()
    found = keys.ravel()[order].reshape(2, -1)
    assert (
        np.maximum.accumulate(found, axis=1)[:, : -quasi.CROWD] <= found[:, quasi.CROWD :]
    ).all()


@pytest.mark.parametrize(("dimensions", "bits"), [(2, 4), (3, 3), (5, 1), (4, 2)])
def test_the_hilbert_curve_visits_every_cell_by_unit_steps(dimensions, bits):
    cells = np.indices([2**bits] * dimensions).reshape(dimensions, -1)
    keys = quasi.hilbert_keys(cells.astype(np.uint32), bits)
    assert (np.sort(keys) == np.arange(keys.size)).all()
    assert (np.abs(np.diff(cells[:, keys.argsort()])).sum(axis=0) == 1).all()


@given(st.integers(1, 70), st.integers(0, 99))
def test_tables_are_read_as_numpy_interpolates(size, seed):
    rng = np.random.default_rng(seed)
    knots, values, x = (
        np.sort(rng.normal(size=size)),
        rng.normal(size=size),
        3 * rng.normal(size=600),
    )
    x = np.concatenate([x, knots])
    found = tables.interpolate(values, places := tables.locate(knots, x))
    np.testing.assert_allclose(found, np.interp(x, knots, values), atol=1e-12)
    hats = np.maximum(1 - np.abs(places - np.arange(size)[:, None]), 0) * (
        weights := rng.random(len(x))
    )
    np.testing.assert_allclose(
        tables.knot_means(places, weights, x, size), hats @ x / hats.sum(axis=1)
    )


@given(st.integers(1, 99), st.integers(0, 99))
def test_each_cells_table_is_inverted(size, seed):
    rng = np.random.default_rng(seed)
    cumulative = np.insert(rng.random((3, 2, size)).cumsum(axis=2), 0, 0, axis=2)
    cumulative /= cumulative[..., -1:]
    cells, uniforms = rng.integers(3, size=50), rng.random((2, 50))
    bands, within, masses = tables.invert_tables(cumulative, cells, uniforms)
    starts = cumulative[cells, np.arange(2)[:, None], bands]
    np.testing.assert_allclose(starts + within * masses, uniforms)
    assert ((within >= 0) & (within < 1)).all()
