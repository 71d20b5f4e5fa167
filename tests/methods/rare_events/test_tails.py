import math
import re
from concurrent.futures import ThreadPoolExecutor

import cloudpickle
import numpy as np
import pytest
from scipy import stats
from tail_models import COINS, GAUSSIAN, TABLE_4, out_of_reach, state, walk

import fkcore as fk


@pytest.fixture(params=[{}, {"steer": False, "qmc": True}], ids=["default", "splitting"])
def method(request):
    return request.param


def table_4(score=state, threshold=15, chain=GAUSSIAN, **options):
    return fk.tail_probability(chain, score, threshold, **{"horizon": 10, "rng": 1} | options)


def assert_right(exact, chain, score, threshold, horizon, **options):
    error = 0.05 if options.get("steer") is False else 0.02
    p = table_4(score, threshold, chain, horizon=horizon, relative_error=error, **options)
    assert abs(p.log_value - math.log(exact)) < 4.5 * p.relative_error <= 4.5 * error
    return p


@pytest.mark.parametrize(
    ("steer", "qmc", "least", "most"),
    [
        (False, None, 0.4, 1.8),
        (False, True, 0, 0.5),
        (None, False, 0.01, 0.03),
        (None, None, 0, 0.012),
    ],
)
def test_table_4_against_the_optimum_of_selection(steer, qmc, least, most):
    exact = fk.exact.GaussianWalk(lambda x: x >= 15, horizon=10)
    runs = [
        assert_right(TABLE_4, GAUSSIAN, state, 15, 10, rng=s, steer=steer, qmc=qmc)
        for s in range(7)
    ]
    variance = np.median([len(p.samples) * p.particles * p.std_error**2 for p in runs])
    assert least < variance / exact.optimal_variance() < most


@pytest.mark.parametrize("steer", [False, None])
def test_the_learned_potentials_are_near_the_optimum(steer):
    exact = fk.exact.GaussianWalk(lambda x: x >= 15, horizon=10)
    models = [table_4(rng=seed, relative_error=0.3, steer=steer).model for seed in range(3)]
    variances = [exact.variance(model.log_potential) for model in models]
    assert np.median(variances) < 1.15 * exact.optimal_variance()


@pytest.mark.parametrize(("horizon", "exact"), [(1, 1e-3), (3, 0.6), (3, 0.05), (200, 1e-30)])
def test_from_common_to_very_rare(horizon, exact, method):
    assert_right(exact, GAUSSIAN, state, stats.norm.isf(exact) * horizon**0.5, horizon, **method)


@pytest.mark.parametrize(
    "transform",
    [
        lambda s: 1e-300 * s,
        lambda s: 1e300 * s,
        lambda s: s - 1e9,
        lambda s: s**3,
        lambda s: np.exp(20 * s),
        lambda s: -np.exp(-s),
        lambda s: np.floor(s).astype(int),
        lambda s: np.clip(s, 2, 15),
        lambda s: np.where(s > 0, s, -np.inf),
    ],
)
def test_any_increasing_transform_is_right_and_no_dearer(transform, method):
    threshold = transform(np.array(15.0))
    p = assert_right(TABLE_4, GAUSSIAN, lambda t, x: transform(x), threshold, 10, **method)
    assert p.cost < (3e6 if method else 1e6)


def test_units_do_not_change_a_bit(method):
    scaled = table_4(lambda t, x: 2.0**-70 * x, 15 * 2.0**-70, **method)
    np.testing.assert_array_equal(scaled.samples, table_4(**method).samples)


@pytest.mark.parametrize("early", [lambda x: 0 * x, lambda x: -x])
def test_an_early_score_that_is_constant_or_reversed(early, method):
    exact = stats.norm.sf(5.5 / 5**0.5)
    assert_right(exact, GAUSSIAN, lambda t, x: x if t == 5 else early(x), 5.5, 5, **method)


def test_skewed_increments(method):
    chain = walk(lambda rng, size: rng.exponential(size=size))
    assert_right(stats.gamma.sf(24, 10), chain, state, 24, 10, **method)


@pytest.mark.parametrize("heads", [24, 30])
def test_discrete_increments_to_the_end_of_their_range(heads):
    assert_right(stats.binom.sf(heads - 1, 30, 0.3), COINS, state, heads, 30)


def test_mean_reverting_state_from_a_random_start(method):
    chain = fk.Chain(lambda rng, size: rng.normal(size=size), lambda rng, t, x: rng.normal(0.9 * x))
    variance = 0.81**10 + (1 - 0.81**10) / 0.19
    assert_right(stats.norm.sf(9 / variance**0.5), chain, state, 9, 10, **method)


def test_vector_state_updated_in_place(method):
    def step(rng, t, x):
        x += rng.normal(size=x.shape)
        return x

    chain = fk.Chain(lambda rng, size: np.zeros((size, 2)), step)
    assert_right(
        math.exp(-150 / 20), chain, lambda t, x: x[:, 0] ** 2 + x[:, 1] ** 2, 150, 10, **method
    )


def test_running_maximum_in_a_dict_and_its_model_runs_again():
    def step(rng, t, x):
        now = x["now"] + np.where(rng.random(len(x["now"])) < 0.5, 1, -1)
        return {"now": now, "record": np.maximum(now, x["record"])}

    chain = fk.Chain(lambda rng, size: {"now": np.zeros(size), "record": np.zeros(size)}, step)
    exact = 2 * stats.binom.sf(26, 30, 0.5)  # by reflection
    model = assert_right(exact, chain, lambda t, x: x["record"], 23, 30).model
    assert model.chain is chain
    model = cloudpickle.loads(cloudpickle.dumps(model))
    again = fk.estimate(model, lambda x: x["record"] >= 23, particles=4000, replicates=50, rng=2)
    assert abs(again.value - exact) < 4.5 * again.std_error < 0.15 * exact
    assert fk.run(model, particles=2000, rng=3).states["record"].max() >= 23
    with pytest.raises(ValueError, match="learned for steps 0 to 29"):
        fk.run(fk.FeynmanKac(chain, model.log_potential, 31), particles=10)


def test_a_step_without_quasi_draws_warns_only_if_asked():
    chain = out_of_reach(walk(lambda rng, size: rng.poisson(1.0, size)))
    assert_right(stats.poisson.sf(20, 10), chain, state, 21, 10)
    with pytest.warns(fk.EstimateWarning, match="no quasi-random draw"):
        table_4(state, 21, chain, qmc=True)


def test_replicates_that_tie_on_a_lattice_keep_an_error_bar():
    assert assert_right(0.5, GAUSSIAN, state, 0, 1, qmc=True).relative_error > 1e-4


@pytest.mark.filterwarnings("ignore::fkcore.EstimateWarning")
@pytest.mark.parametrize(("steer", "runs"), [(None, 150), (False, 400)])  # a run's error is 30%
def test_unbiased_with_a_starved_pilot(steer, runs):
    options = {"horizon": 3, "max_cost": 3000, "qmc": False, "steer": steer}
    values = [table_4(state, 3.5, rng=seed, **options).value for seed in range(runs)]
    exact = stats.norm.sf(3.5 / 3**0.5)
    assert abs(np.mean(values) - exact) < 4.5 * stats.sem(values) < 0.1 * exact


def test_interval_is_students_with_a_longer_upper_end():
    p = table_4()
    low, high = p.interval(0.9)
    margin = stats.t.ppf(0.95, len(p.samples) - 1) * p.relative_error
    assert low == pytest.approx(p.value * math.exp(-margin))
    assert 1.01 * margin < math.log(high / p.value) < 3 * margin


@pytest.mark.parametrize("when", ["end", "ever"])
def test_cost_counts_every_move_and_the_score_is_called_once_a_move(when, method):
    rows = {"initial": 0, "step": 0, "score": 0}

    def count(name, x):
        rows[name] += len(x)
        return x

    chain = fk.Chain(GAUSSIAN.initial, lambda rng, t, x: rng.normal(count("step", x)))
    p = table_4(
        lambda t, x: count("score" if t else "initial", x), chain=chain, when=when, **method
    )
    assert p.cost == rows["step"]
    assert 0.99 * p.cost < rows["score"] <= p.cost
    assert p.cost > 10 * p.particles * len(p.samples)


@pytest.mark.parametrize("when", ["end", "ever"])
def test_same_bits_with_workers_and_an_executor(when, method):
    options = {"when": when, "keep_paths": True, "relative_error": 0.05} | method
    alone = table_4(**options)
    with ThreadPoolExecutor(2) as pool:
        for shared in table_4(workers=2, **options), table_4(executor=pool, **options):
            np.testing.assert_array_equal(shared.samples, alone.samples)
            np.testing.assert_array_equal(shared.paths, alone.paths)
    assert table_4(rng=2, **options).samples[0] != alone.samples[0]


def test_a_certain_event_says_how_sure_that_is():
    with pytest.warns(fk.EstimateWarning, match="paths met the event"):
        p = table_4(state, 0, COINS)
    assert p.value == pytest.approx(1, abs=1e-12)
    assert 0.99 < p.interval()[0] < p.interval()[1] == 1


def test_impossible_event_says_how_far_it_got():
    with pytest.raises(RuntimeError, match=r"a score of 10 at step 10, .* near 1e-[56]"):
        table_4(state, 11, COINS, max_cost=1e6)
    with pytest.raises(RuntimeError, match="a score of 0 at"):
        table_4(lambda t, x: 0 * x, 1, max_cost=5120)


def test_an_event_out_of_reach_of_unseen_noise_points_to_rng():
    with pytest.raises(RuntimeError, match="draw the noise from a method of rng"):
        table_4(state, 1000, out_of_reach(GAUSSIAN), max_cost=1e5)


def test_short_budget_is_kept_and_names_the_one_needed():
    with pytest.warns(fk.EstimateWarning, match="did not converge within max_cost") as caught:
        p = table_4(relative_error=0.005, max_cost=2e6, steer=False)
    assert 1.9e6 < p.cost <= 2e6
    assert abs(p.value - TABLE_4) < 4.5 * p.std_error
    assert 4e6 < float(re.search(r"about (\S+)\. ", p.notes[0])[1]) < 1e9
    assert caught[0].filename == __file__


@pytest.mark.filterwarnings("ignore::fkcore.EstimateWarning")
@pytest.mark.parametrize(
    ("chain", "threshold", "horizon"),
    [
        (walk(lambda rng, size: rng.standard_cauchy(size)), 1e7, 10),
        (walk(lambda rng, size: rng.pareto(4, size)), 100, 10),
        (GAUSSIAN, stats.norm.isf(1e-30) * 5**0.5, 5),
    ],
)
def test_hopeless_cases_point_to_subset_simulation(chain, threshold, horizon):
    chain = out_of_reach(chain)
    for seed in range(3):
        try:
            message = table_4(state, threshold, chain, horizon=horizon, max_cost=1e6, rng=seed)
        except RuntimeError as error:
            message = error
        assert re.search("did not converge.*subset_simulation", str(message))


@pytest.mark.parametrize(
    ("options", "error", "text"),
    [
        ({"chain": state}, TypeError, "chain must be a Chain"),
        ({"score": 3}, TypeError, r"score\(t, x\)"),
        ({"score": lambda t, x: x[:, None]}, ValueError, "score returned shape .* at step 0"),
        (
            {"score": lambda t, x: x + (np.nan if t == 4 else 0)},
            ValueError,
            "score .* NaN at step 4",
        ),
        ({"threshold": np.nan}, ValueError, "threshold"),
        ({"horizon": 0}, ValueError, "horizon"),
        ({"relative_error": 5}, ValueError, "0.05 is 5%"),
        ({"relative_error": 0}, ValueError, "relative_error"),
        ({"max_cost": 100}, ValueError, "max_cost.* at least 5120"),
        ({"qmc": "yes"}, TypeError, "qmc"),
        ({"steer": "yes"}, TypeError, "steer must be True, False or None"),
        ({"keep_paths": "yes"}, TypeError, "keep_paths must be True or False"),
        ({"when": "always"}, ValueError, "'end', 'ever'"),
        ({"threshold": []}, ValueError, "empty list"),
        ({"threshold": "15"}, TypeError, "threshold must be a number"),
        ({"threshold": [1, np.inf]}, ValueError, r"threshold\[1\]"),
        ({"threshold": [[1, 2]]}, TypeError, r"threshold\[0\]"),
        ({"threshold": [1, 2], "keep_paths": True}, ValueError, "single threshold"),
        ({"threshold": [1, 2], "max_cost": 6000}, ValueError, "at least 10240"),
        ({"workers": 0}, ValueError, "workers"),
    ],
)
def test_bad_input(options, error, text):
    with pytest.raises(error, match=text):
        table_4(**options)
