"""failure_probability against exact answers, and the audit of subset_simulation."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, signal, stats

import fkcore as fk
from fkcore._methods.reliability import strategy
from fkcore._methods.reliability.fitting import WeightedPoints, fit_normal
from fkcore._methods.reliability.mixture import Mixture, wide

sf = stats.norm.sf
short_budget = pytest.mark.filterwarnings("ignore:.*did not converge")


def agrees(estimate, exact):
    return np.all(np.abs(estimate.value - exact) < 4.5 * estimate.std_error)


def either(p, q):
    return p + q - p * q


def axes(count, dimension):
    return np.linalg.qr(np.random.default_rng(0).standard_normal((dimension, count)))[0].T


def unlike_units(dimension):
    normals = axes(2, dimension)
    return lambda x: (([5, 4] - x @ normals.T) * [1, 100]).min(axis=1)


def plane(x):
    return 4 - x @ [0.8, 0.6]


TWO_MODES = either(sf(5), sf(4))
PROBLEMS = {
    "one input": (lambda x: 7 - x[:, 0], 1, sf(7)),
    "1e-30": (lambda x: 11.5 - x @ axes(1, 10)[0], 10, sf(11.5)),
    "not rare": (lambda x: x.sum(axis=1), 3, 0.5),
    "300 inputs": (lambda x: np.expm1(5 - x.sum(axis=1) / 300**0.5), 300, sf(5)),
    "unlike units": (unlike_units(2), 2, TWO_MODES),
    "unlike units, 40 inputs": (unlike_units(40), 40, TWO_MODES),
    "cliff": (lambda x: np.where(x[:, 1] > 4, -1.0, 5 - x[:, 0]), 20, TWO_MODES),
    "infinite margins": (lambda x: np.where(x[:, 1] > 4, -np.inf, np.inf), 3, sf(4)),
    "a sphere": (lambda x: 40 - (x**2).sum(axis=1), 4, stats.chi2.sf(40, 4)),
    "exponentials": (lambda x: x.sum(axis=1) - 7, [stats.expon()] * 20, stats.gamma.cdf(7, 20)),
    "a far binomial tail": (
        lambda x: 60 - x[:, 0],
        [stats.binom(100, 0.1)],
        stats.binom.sf(59, 100, 0.1),
    ),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_it_reaches_the_error_asked_and_counts_every_evaluation(name):
    limit_state, inputs, exact = PROBLEMS[name]
    rows = []
    p = fk.failure_probability(
        lambda x: rows.append(len(x)) or limit_state(x), inputs=inputs, rng=1
    )
    assert agrees(p, exact) and p.relative_error <= 0.05
    assert p.cost == sum(rows) < 30_000 and p.method == "importance sampling"


@short_budget
def test_a_short_budget_is_unbiased_and_its_intervals_cover():
    runs = [
        fk.failure_probability(unlike_units(2), inputs=2, max_cost=600, rng=seed)
        for seed in range(40)
    ]
    values = np.array([p.value for p in runs])
    assert max(p.cost for p in runs) <= 600
    assert abs(values.mean() - TWO_MODES) < 4 * values.std() / 40**0.5
    assert sum(p.interval()[0] <= TWO_MODES <= p.interval()[1] for p in runs) >= 33


def redundant_pairs(x):
    return 3.3 - x.reshape(len(x), -1, 2).min(axis=2).max(axis=1)


@pytest.mark.parametrize("seed", range(3))
def test_every_one_of_several_like_modes_is_found(seed):
    p = fk.failure_probability(redundant_pairs, inputs=8, rng=seed)
    assert agrees(p, 4 * sf(3.3) ** 2)
    assert {np.argmax(mode.point) // 2 for mode in p.modes} == {0, 1, 2, 3}


def test_the_search_goes_on_among_many_modes_that_wide_draws_cannot_measure():
    normals = axes(80, 80)
    p = fk.failure_probability(
        lambda x: 5.5 - (x @ normals.T).max(axis=1), inputs=80, relative_error=0.1, rng=1
    )
    assert agrees(p, 80 * sf(5.5)) and p.cost < 50_000


def test_each_step_of_a_first_excursion_gets_a_law_though_neighbours_are_close():
    x = np.arange(11 - 0.01, -15, -0.02)
    moves, density = 0.02 * stats.norm.pdf(x - 0.9 * x[:, None]), 0.02 * stats.norm.pdf(x)
    exact = sf(11)
    for _ in range(29):
        density, exact = density @ moves, exact + density @ sf(11 - 0.9 * x)

    def margin(z):
        return 11 - signal.lfilter([1], [1, -0.9], z).max(axis=1)

    runs = [fk.failure_probability(margin, inputs=30, rng=seed) for seed in range(5)]
    assert all(agrees(p, exact) for p in runs) and np.median([p.cost for p in runs]) < 10_000


@short_budget
def test_a_budget_that_ends_among_new_modes_says_so_and_raises_the_upper_end():
    with pytest.warns(fk.EstimateWarning, match="still have been finding failure modes"):
        runs = [
            fk.failure_probability(redundant_pairs, inputs=24, max_cost=2000, rng=seed)
            for seed in range(10)
        ]
    exact = 12 * sf(3.3) ** 2
    low = [p for p in runs if p.value + 4.5 * p.std_error < exact]
    assert len(low) >= 3  # twelve modes are too many for this budget
    assert all(p.notes and "error bar holds" not in p.notes[-1] for p in low)
    cut_short = [p for p in runs if "still have been finding" in p.notes[-1]]
    assert all(p.interval()[1] > 4 * p.value for p in cut_short)


@short_budget
@pytest.mark.filterwarnings("ignore:max_cost=1,200 ended the search")  # in one run of a hundred
def test_the_mirror_image_of_a_mode_is_tried():
    for seed in range(20):
        p = fk.failure_probability(
            lambda x: 4.5 - np.abs(x.mean(axis=1)) * 50**0.5, inputs=50, max_cost=1200, rng=seed
        )
        assert {np.sign(mode.point.sum()) for mode in p.modes} == {-1, 1}


@pytest.mark.parametrize("max_cost", [20, 60, 200])
@pytest.mark.parametrize("inputs", [2, 50])
def test_a_tiny_budget_warns_and_is_kept(max_cost, inputs):
    with pytest.warns(fk.EstimateWarning, match="max_cost"):
        p = fk.failure_probability(lambda x: 5 - x[:, 0], inputs=inputs, max_cost=max_cost, rng=1)
    assert p.cost <= max_cost and 0 <= p.interval()[0] < p.interval()[1] <= 1


@pytest.mark.parametrize("margin", [lambda x: 1 + x[:, 0] ** 2, lambda x: np.ones(len(x))])
def test_an_impossible_failure_gives_zero_with_a_warning(margin):
    with pytest.warns(fk.EstimateWarning, match="No failure at threshold 0"):
        p = fk.failure_probability(margin, inputs=2, rng=1)
    assert p.value == 0 == p.interval()[0] and p.modes == () and p.cost < 200_000


def test_a_certain_failure_has_probability_one():
    p = fk.failure_probability(lambda x: -np.ones(len(x)), inputs=2, rng=1)
    assert agrees(p, 1) and p.interval()[1] <= 1


def test_modes_have_their_shares_columns_and_design_points_in_the_users_units():
    inputs = {"a": stats.norm(10, 2), "b": stats.norm(0, 1e6), "idle": stats.expon(), "c": 3}
    p = fk.failure_probability(
        lambda x: np.column_stack([18.4 - x["a"], 4e6 - x["b"] + 0 * x["c"]]),
        inputs=inputs,
        relative_error=0.02,
        rng=1,
    )
    first, second = p.modes
    share = sf(4) / (sf(4) + sf(4.2))
    assert agrees(p, either(sf(4), sf(4.2))) and (first.column, second.column) == (1, 0)
    assert agrees(in_first := p.mean(lambda x: x["b"] >= 4e6), share)
    assert first.share == pytest.approx(in_first.value, abs=0.002)
    assert first.point["b"] == pytest.approx(4e6, rel=0.005) and first.point["c"] == 3
    assert first.point["a"] == pytest.approx(10, abs=0.1)
    assert second.reliability_index == pytest.approx(4.2, abs=0.02)
    assert p.importance["b"] > p.importance["a"] > 0.2 > 0.01 > p.importance["idle"]
    assert "b=4" in repr(p) and "evaluations" in repr(p)


def test_modes_within_one_column_are_told_apart():
    p = fk.failure_probability(lambda x: 4.5 - x.max(axis=1), inputs=6, rng=1)
    assert sorted(mode.point.argmax() for mode in p.modes) == list(range(6))
    assert sum(mode.share for mode in p.modes) == pytest.approx(1, abs=0.01)


def test_importance_and_the_sample_of_a_plane():
    p = fk.failure_probability(plane, inputs=2, relative_error=0.005, rng=1)
    assert np.allclose(p.importance, [0.64, 0.36], atol=0.02)
    assert (plane(p.states) <= 0).all() and p.weights.sum() == pytest.approx(1)
    assert agrees(p.mean(lambda x: x), stats.norm.pdf(4) / sf(4) * np.array([0.8, 0.6]))


def test_a_list_of_thresholds_gives_the_curve_in_its_order():
    thresholds = np.array([0, 3, -2, 1, 0])
    p = fk.failure_probability(plane, inputs=2, threshold=thresholds, rng=1)
    assert agrees(p, sf(4 - thresholds)) and (p.relative_error <= 0.05).all()
    assert (p.threshold == thresholds).all() and (plane(p.states) <= -2).all()


def test_an_impossible_threshold_spares_the_rest_of_the_curve():
    with pytest.warns(fk.EstimateWarning, match="No failure at threshold -1"):
        p = fk.failure_probability(
            lambda x: x[:, 0], inputs=[stats.expon()], threshold=[-1, 1e-4, 0.1], rng=1
        )
    assert p.value[0] == 0 and agrees(p[1:], stats.expon.cdf([1e-4, 0.1]))


def test_the_subset_method_takes_over_where_no_normal_law_fits():
    exact = integrate.quad(lambda s: stats.chi.pdf(s, 20) * sf(24 / s), 0, 40, epsabs=0)[0]
    p = fk.failure_probability(
        lambda x: 24 - (x[:, :20] * x[:, 20:]).sum(axis=1), inputs=40, relative_error=0.1, rng=1
    )
    assert p.method == "the subset method" and agrees(p, exact)


def test_the_subset_method_gives_the_whole_curve(monkeypatch):
    monkeypatch.setattr(strategy.Strategy, "_struggles", lambda *_: True)
    monkeypatch.setattr(strategy.Sample, "variance", property(lambda own: own.draw_cost == 1))
    p = fk.failure_probability(plane, inputs=2, threshold=[0, 1, 3], relative_error=0.03, rng=1)
    assert p.method == "the subset method" and agrees(p, sf([4, 3, 1]))
    assert agrees(p.mean(lambda x: x[:, 0]), 0.8 * stats.norm.pdf(4) / sf(4))


def test_one_sample_a_call_and_any_workers_give_the_same_bits():
    inputs = {"a": stats.norm(), "b": stats.gumbel_r()}
    call = {"inputs": inputs, "max_cost": 1500, "relative_error": 0.1, "rng": 1}
    one = fk.failure_probability(lambda x: min(4 - x["a"], 11 - x["b"]), vectorized=False, **call)
    with ThreadPoolExecutor(2) as pool:
        shared = fk.failure_probability(
            lambda x: min(4 - x["a"], 11 - x["b"]), vectorized=False, executor=pool, **call
        )
    assert one.value == shared.value and agrees(one, either(sf(4), stats.gumbel_r.sf(11)))


def test_undefined_margins_are_an_error_only_where_they_matter():
    def rows(edge):
        return lambda x: 3 - x[:, 0] + 0 * np.sqrt(edge + x[:, 1])

    def single(edge):
        return lambda x: 3 - x[0] + 0 * math.sqrt(edge + x[1])

    assert agrees(fk.failure_probability(rows(6), inputs=2, rng=1), sf(3))
    assert agrees(fk.failure_probability(single(6), inputs=2, vectorized=False, rng=1), sf(3))
    with pytest.raises(ValueError, match=r"returned NaN. Such inputs would make up \d\d%"):
        fk.failure_probability(rows(3), inputs=2, rng=1)
    with pytest.raises(ValueError, match=r"math domain error|nonnegative") as raised:
        fk.failure_probability(single(3), inputs=2, vectorized=False, rng=1)
    assert "Such inputs" in raised.value.__notes__[-1]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"limit_state": 3}, "must be a function"),
        ({"limit_state": lambda x: x[:, 0] > 3}, "True and False"),
        ({"limit_state": lambda x: [x[:, 0], x[:, 1]]}, "column_stack"),
        ({"limit_state": lambda x: x.sum()}, "returned shape"),
        ({"limit_state": lambda x: x[:, :, None]}, "one for each failure mode"),
        ({"limit_state": lambda x: np.full(len(x), np.nan)}, "returned NaN"),
        ({"limit_state": lambda x: None, "vectorized": False}, "real numbers"),
        ({"limit_state": lambda x: x["a"], "vectorized": False}, "indices"),
        ({"threshold": []}, "empty list"),
        ({"threshold": [0, np.nan]}, "finite"),
        ({"max_cost": 5}, "at least 20"),
        ({"relative_error": 5}, "between 0 and 1"),
        ({"inputs": 10**6}, "up to 5,000"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises((TypeError, ValueError, IndexError), match=message):
        fk.failure_probability(**{"limit_state": plane, "inputs": 2, "rng": 1} | change)


@settings(max_examples=15)
@given(st.integers(1, 12), st.integers(1, 200), st.integers(0, 2**32))
def test_a_fitted_mixture_draws_from_the_density_that_it_reports(dimension, points, seed):
    rng = np.random.default_rng(seed)
    z = rng.normal(size=(points, dimension)) * rng.uniform(0.5, 1.5, dimension) + 1 / dimension
    law = fit_normal(WeightedPoints(z, rng.random(points)), [])
    mixture = Mixture.of((1, law), (1, law.widened(1)), (1, wide(dimension, 2)))
    ratios = np.exp(-mixture.log_ratio(mixture.draw(rng, 4000, dimension)))
    assert abs(ratios.mean() - 1) < 5 * ratios.std() / 4000**0.5


@pytest.mark.parametrize("dimension", [2, 30])
def test_subset_simulation_is_right_or_warns_of_the_mode_that_its_score_hides(dimension, recwarn):
    margin = unlike_units(dimension)
    runs = [
        fk.subset_simulation(lambda x: -margin(x), 0, inputs=dimension, rng=seed)
        for seed in range(8)
    ]
    assert any("Wide draws" in note for p in runs for note in p.notes)
    assert all(p.notes or agrees(p, TWO_MODES) for p in runs)


def guarded(score, limit):
    def with_a_table(x):
        if np.abs(x[:, -1]).max() > limit:
            raise ValueError("outside the table")
        return score(x)

    return with_a_table


def test_the_audit_goes_on_past_inputs_that_the_score_refuses():
    score = guarded(lambda x: np.where(x[:, 1] > 4.9, 9, x[:, 0]), 7)
    with pytest.warns(fk.EstimateWarning, match="Wide draws"):
        fk.subset_simulation(score, 6, inputs=3, particles=100, replicates=5, rng=1)


def test_an_audit_that_the_budget_leaves_no_room_for_is_a_note():
    def call(**options):
        return fk.subset_simulation(lambda x: x[:, 0], 1, inputs=1, rng=1, **options)

    assert not call().notes and "no search was made" in call(max_cost=11_900).notes[0]


@pytest.mark.parametrize("thresholds", [[0, 0.2], [0, 0.05, 0.15, 0.2, 2]])
def test_a_mode_of_a_milder_threshold_alone_is_found(thresholds):
    def margin(x):
        return np.minimum(5 - x[:, :25].sum(1) / 5, np.where(x[:, 25:].sum(1) / 5 > 4.2, 0.1, 9))

    thresholds = np.array(thresholds)
    p = fk.failure_probability(margin, inputs=50, threshold=thresholds, relative_error=0.1, rng=1)
    assert agrees(p, either(sf(5 - thresholds), sf(4.2) * (thresholds >= 0.1)))
