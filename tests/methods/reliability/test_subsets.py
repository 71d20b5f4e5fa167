"""The subset method and subset simulation, against closed forms."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats

import fkcore as fk
from fkcore._methods.reliability.subset.surrogate import Surrogate
from fkcore._methods.shared.laws import Laws


def first(x):
    return x[:, 0]


def assert_close(estimate, exact, precision=0.022):
    """Within 4.5 standard errors, which the default precision keeps below 10%."""
    assert np.all(np.abs(estimate.value - exact) <= 4.5 * estimate.std_error)
    assert np.all(estimate.relative_error < precision)


def test_gaussian_tail_its_levels_and_the_law_given_the_event():
    p = fk.subset_simulation(first, 4.5, inputs=2, replicates=60, rng=1)
    assert_close(p, stats.norm.sf(4.5))
    assert p.levels[-1] == 4.5 and (np.diff(p.levels) > 0).all()
    assert_close(p.level_probabilities, stats.norm.sf(p.levels))
    assert p.states.shape == (len(p.weights), 2) and p.states[:, 0].min() >= 4.5
    assert p.weights.sum() == pytest.approx(1)
    assert_close(p.mean(lambda x: x**2), [stats.truncnorm(4.5, np.inf).moment(2), 1], 0.05)


def test_fifty_particles_are_unbiased():
    p = fk.subset_simulation(first, 4, inputs=1, particles=50, replicates=1500, rng=2)
    assert_close(p, stats.norm.sf(4), 0.012)


def test_a_probability_of_1e_minus_40():
    p = fk.subset_simulation(first, stats.norm.isf(1e-40), inputs=1, replicates=30, rng=3)
    assert_close(p, 1e-40, 0.08)


def test_events_that_are_not_rare_or_are_certain():
    assert_close(
        fk.subset_simulation(first, -0.5, inputs=1, replicates=30, rng=4), 0.691462461, 0.002
    )
    for replicates in (1, 5):
        p = fk.subset_simulation(first, -100, inputs=1, replicates=replicates, rng=4)
        assert (p.value, p.std_error) == (1, 0)


def test_an_integer_count():
    p = fk.subset_simulation(lambda x: (x > 1).sum(axis=1), 6, inputs=7, replicates=70, rng=5)
    assert_close(p, stats.binom.sf(5, 7, stats.norm.sf(1)))


@pytest.mark.parametrize(
    "score",
    [
        lambda x: x[:, 0] >= 3,
        lambda x: np.where(x[:, 0] < 2.5, -np.inf, x[:, 0] / 3),
        lambda x: np.where(x[:, 0] < 3, np.minimum(x[:, 0], 0.5), 7),
    ],
    ids=["indicator", "minus infinity", "plateau on the way"],
)
def test_plateaus(score):
    p = fk.subset_simulation(score, 1, inputs=1, particles=200, replicates=240, rng=6)
    assert_close(p, stats.norm.sf(3))


def test_separate_failure_regions_get_their_shares():
    p = fk.subset_simulation(
        lambda x: np.maximum(x[:, 0] - 4, -x[:, 0] - 3.7), 0, inputs=1, replicates=40, rng=7
    )
    right, left = stats.norm.sf([4, 3.7])
    assert_close(p, right + left)
    assert_close(p.mean(p.states[:, 0] < 0), left / (right + left))


def test_a_surrogate_spares_evaluations_and_a_wrong_one_adds_no_bias(monkeypatch):
    good = fk.subset_simulation(first, 3.5, inputs=2, replicates=40, rng=17)
    monkeypatch.setattr(
        Surrogate, "fit", lambda z, scores, floor: Surrogate(np.ones(2), 0.1, floor + 1)
    )
    wrong = fk.subset_simulation(first, 3.5, inputs=2, replicates=60, rng=17)
    for p in (good, wrong):
        assert_close(p, stats.norm.sf(3.5))
    assert good.cost < 0.8 * 40 * 1000 * 10 * len(good.levels)


def test_a_thousand_dimensions_cost_no_precision():
    p = fk.subset_simulation(
        lambda x: x.sum(axis=1) / math.sqrt(1000), 4, inputs=1000, particles=400, rng=8
    )
    assert_close(p, stats.norm.sf(4), 0.2)
    assert len(np.unique(p.states[:, 0])) > 200


@pytest.mark.parametrize("sign", [1, -1])
def test_both_far_tails_of_a_law_keep_their_precision(sign):
    law = stats.expon()
    edge = law.isf(1e-20) if sign == 1 else law.ppf(1e-20)
    p = fk.subset_simulation(
        lambda x: sign * x[:, 0], sign * edge, inputs=[law], particles=6000, rng=9
    )
    assert_close(p, 1e-20, 0.1)
    assert (sign * p.states >= sign * edge).all()


@pytest.mark.parametrize(
    "law",
    [
        stats.lognorm(2),
        stats.uniform(100, 1),
        stats.cauchy(),
        stats.laplace(),
        stats.poisson(3),
        stats.binom(10**6, 0.5),
        stats.rv_discrete(values=([0.5, 1.25], [0.3, 0.7])),
        stats.rv_histogram(([1, 0, 3], [0, 1, 2, 3])),
    ],
)
def test_tabulated_quantiles_are_those_of_a_normal_within_1e_minus_7(law):
    def exact(z):
        return np.where(z > 0, law.isf(stats.norm.sf(z)), law.ppf(stats.norm.cdf(z)))

    z = np.random.default_rng(0).uniform(-7, 7, (5000, 1))
    x = Laws("inputs", [law])(z)
    rounding = 1e-15 * np.abs(x)
    assert ((exact(z - 1e-7) - rounding <= x) & (x <= exact(z + 1e-7) + rounding)).all()


def test_each_input_has_its_own_law():
    load = stats.norm(2, 0.5)
    p = fk.subset_simulation(
        lambda x: x[:, 0] + x[:, 2] - x[:, 1],
        0,
        inputs=[load, stats.norm(7, 1), load],
        replicates=30,
        rng=10,
    )
    assert_close(p, stats.norm.sf(3 / math.sqrt(1.5)))


def test_one_run_has_an_error_bar_of_the_right_size():
    runs = [fk.subset_simulation(first, 3, inputs=1, particles=300, rng=s) for s in range(150)]
    means = [p.mean(first) for p in runs]
    for estimates, exact in ((runs, stats.norm.sf(3)), (means, stats.truncnorm(3, np.inf).mean())):
        errors = [(estimate.value - exact) / estimate.std_error for estimate in estimates]
        assert abs(np.std(errors) - 1) < 4.5 / math.sqrt(2 * len(runs))


def test_one_run_with_few_ancestors_says_so():
    with pytest.warns(fk.EstimateWarning, match="one ancestor or very few"):
        fk.subset_simulation(first, 13, inputs=1, particles=50, rng=11)


def bits(rng, size):
    return {"bits": rng.random((size, 16)) < 0.5}


def ones(x):
    return x["bits"].sum(axis=1)


def redraw_in_place(rng, level, x):
    rows = len(x["bits"])
    x["bits"][np.arange(rows), rng.integers(16, size=rows)] = rng.random(rows) < 0.5
    return x


@pytest.mark.parametrize("levels", [None, [10, 12, 13, 14]])
def test_counting_on_a_dict_of_discrete_states(levels):
    p = fk.subset_method(
        bits, ones, 15, propose=redraw_in_place, levels=levels, replicates=60, rng=12
    )
    assert_close(p, 17 / 2**16)
    assert ones(p.states).min() == 15
    assert levels is None or p.levels.tolist() == [*levels, 15]


def test_extinct_replicates_count_as_zero():
    p = fk.subset_method(
        bits, ones, 13, propose=redraw_in_place, levels=[12], particles=3, replicates=20_000, rng=13
    )
    assert_close(p, stats.binom.sf(12, 16, 0.5))
    assert np.array_equal(p.samples == 0, p.extinct_at >= 0) and set(p.extinct_at) == {-1, 0, 1}


def test_the_cost_counts_every_evaluation():
    seen = []
    p = fk.subset_simulation(lambda x: seen.append(len(x)) or x[:, 0], 3, inputs=1, replicates=3)
    assert p.cost == sum(seen)


def test_an_impossible_event_ends_at_the_budget_with_the_level_reached():
    with pytest.raises(RuntimeError, match=r"max_cost=10,600,000 .* level 0\.5 "):
        fk.subset_simulation(lambda x: np.minimum(x[:, 0], 0.5), 1, inputs=1, rng=14)
    seen = []
    with pytest.raises(RuntimeError, match=r"max_cost=200,000 .* level 0\.99"):
        fk.subset_simulation(
            lambda x: seen.append(len(x)) or np.tanh(x[:, 0]), 2, inputs=1, max_cost=2e5, rng=14
        )
    assert sum(seen) <= 200_000


def test_an_impossible_event_on_given_levels_is_zero_with_the_level_reached():
    with pytest.warns(fk.EstimateWarning, match="from level 12 to level 17"):
        p = fk.subset_method(bits, ones, 17, propose=redraw_in_place, levels=[12], rng=15)
    assert p.value == 0 and math.isnan(p.std_error)
    with pytest.raises(ValueError, match="no sample"):
        p.mean(ones)


def test_workers_and_executors_change_no_bit():
    options = {"inputs": 2, "particles": 600, "replicates": 5, "rng": 16}
    alone = fk.subset_simulation(first, 3, **options)
    with ThreadPoolExecutor(3) as executor:
        for running in ({"workers": 2}, {"executor": executor}):
            shared = fk.subset_simulation(first, 3, **options, **running)
            assert np.array_equal(alone.samples, shared.samples)
            assert np.array_equal(alone.states, shared.states)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"score": lambda x: x}, ValueError, "score returned shape"),
        ({"score": lambda x: np.full(len(x), np.nan)}, ValueError, "score returned NaN"),
        ({"threshold": np.inf}, ValueError, "threshold"),
        ({"inputs": 0}, ValueError, "inputs"),
        ({"inputs": stats.norm()}, TypeError, "list of scipy.stats laws"),
        ({"inputs": [stats.norm(), "3"]}, TypeError, r"inputs\[1\]"),
        ({"inputs": [stats.norm(0, -1)]}, TypeError, "valid parameters"),
        ({"particles": 1}, ValueError, "particles"),
        ({"particles": 1e13}, MemoryError, "fewer particles"),
        ({"moves": 0}, ValueError, "moves"),
    ],
)
def test_bad_arguments(change, error, message):
    with pytest.raises(error, match=message):
        fk.subset_simulation(**{"score": first, "threshold": 3, "inputs": 2, **change})


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"levels": [12, 10]}, ValueError, "increasing"),
        ({"levels": [12, 16]}, ValueError, "must not pass"),
        ({"levels": [12], "max_cost": 100}, RuntimeError, "need up to 21,000"),
        ({"propose": lambda rng, level, x: x["bits"]}, ValueError, "propose returned"),
    ],
)
def test_bad_levels_and_proposals(change, error, message):
    with pytest.raises(error, match=message):
        fk.subset_method(bits, ones, 15, **{"propose": redraw_in_place, **change})
