"""Additive functionals against a sum over every path, and against the Kalman smoother."""

import itertools
import tracemalloc

import numpy as np
import pytest

import fkcore as fk

START = np.array([0.5, 0.3, 0.2])
MOVE = np.array([[0.6, 0.4, 0.0], [0.2, 0.5, 0.3], [0.3, 0.1, 0.6]])
POTENTIAL = np.array([[1.0, 0.2, 1.0], [2.0, 0.5, 0.0], [0.3, 3.0, 1.0]])  # [previous, x]
MODEL = fk.FiniteModel(START, MOVE, POTENTIAL, 4)
METHODS = [{}, {"method": "backward"}, {"method": "backward", "candidates": None}]
NOISE = fk.Chain(
    lambda rng, size: rng.normal(size=size),
    lambda rng, t, x: rng.normal(0.5 * x),
    lambda t, previous, x: -((x - 0.5 * previous) ** 2) / 2,
)


def increment(t, previous, x):
    return np.stack([x == 0, t * (previous != x), previous - 2.0 * x], axis=-1)


def over_all_paths():
    paths = np.array(list(itertools.product(range(3), repeat=5)))
    before = np.column_stack([paths[:, 0], paths[:, :-1]])
    mass = START[paths[:, 0]] * MOVE[before, paths][:, 1:].prod(axis=1)
    mass *= POTENTIAL[before, paths][:, :-1].prod(axis=1)
    return mass @ sum(increment(t, before[:, t], paths[:, t]) for t in range(5)) / mass.sum()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("options", [{}, {"ess_threshold": 0.6, "resampling": "systematic"}])
def test_pooling_leaves_no_bias_even_with_three_particles(method, options):
    sums = fk.additive_functional(
        MODEL, increment, particles=3, replicates=30_000, rng=1, **method, **options
    )
    assert (sums.extinct_at >= 0).any()
    assert (sums.relative_error < 0.015).all()
    assert (abs(sums.value - over_all_paths()) < 4.5 * sums.std_error).all()


def test_one_run_has_a_calibrated_error_bar():
    runs = [fk.additive_functional(MODEL, increment, particles=1000, rng=k) for k in range(150)]
    errors = np.array([(run.value - over_all_paths()) / run.std_error for run in runs])
    assert (abs(errors.std(axis=0) - 1) < 4.5 / np.sqrt(300)).all()


def test_backward_variance_is_linear_in_time_and_genealogical_is_not():
    def variance(horizon, **method):
        model = fk.FeynmanKac(NOISE, lambda t, previous, x: -0.1 * x * x, horizon)
        options = {"particles": 60, "replicates": 200, "rng": 2} | method
        return fk.additive_functional(model, lambda t, p, x: x, **options).samples.var()

    backward = variance(60, method="backward")
    assert 2 < backward / variance(15, method="backward") < 8
    assert variance(60) > 4 * backward


def test_lagged_products_match_the_kalman_smoother_under_qmc():
    y = np.array([1.0, 2.0, 0.5, 2.5, 1.0])
    unit = {f"{name}_variance": 1 for name in ("initial", "transition", "observation")}
    exact = fk.exact.kalman([*y, None], initial_mean=0, transition_matrix=0.5, **unit)
    means = exact.smoothed_means
    model = fk.FeynmanKac(NOISE, lambda t, previous, x: -((y[t] - x) ** 2) / 2, len(y))
    options = {"particles": 300, "replicates": 60, "method": "backward", "qmc": True, "rng": 3}
    sums = fk.additive_functional(model, lambda t, previous, x: (t > 0) * previous * x, **options)
    truth = exact.lag_covariances.sum() + means[1:] @ means[:-1]
    assert abs(sums.value - truth) < 4.5 * sums.std_error < 0.05 * truth


@pytest.mark.parametrize("method", METHODS)
def test_no_function_sees_a_killed_particle(method):
    chain = fk.Chain(
        lambda rng, size: {"level": rng.normal(1, size=size)},
        lambda rng, t, x: {"level": rng.normal(np.sqrt(x["level"]))},
        lambda t, previous, x: -((x["level"] - np.sqrt(previous["level"])) ** 2) / 2,
    )
    model = fk.FeynmanKac(chain, lambda t, p, x: np.where(x["level"] > 0, 0, -np.inf), 4)

    def roots(t, previous, x):
        return np.sqrt((x if t < 4 else previous)["level"]) ** 0

    options = {"particles": 30, "replicates": 5, "ess_threshold": 0.5, "rng": 4} | method
    assert fk.additive_functional(model, roots, **options).value == pytest.approx(5)


def test_all_pairs_are_weighed_in_bounded_memory():
    model = fk.FeynmanKac(NOISE, lambda t, previous, x: 0 * x, 1)
    options = {"method": "backward", "candidates": None, "rng": 5}
    fk.additive_functional(model, lambda t, p, x: x, particles=10, **options)
    tracemalloc.start()
    fk.additive_functional(model, lambda t, p, x: x, particles=3000, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 3000**2 / 3


def test_workers_change_no_bit():
    options = {"particles": 500, "replicates": 8, "method": "backward", "rng": 6}
    one, two = (fk.additive_functional(MODEL, increment, workers=k, **options) for k in (1, 2))
    assert np.array_equal(one.samples, two.samples)


def test_extinction_warns():
    model = fk.FeynmanKac(NOISE, lambda t, previous, x: np.full(len(x), -np.inf if t else 0), 3)
    with pytest.warns(fk.EstimateWarning, match="killed, by step 1"):
        assert np.isnan(fk.additive_functional(model, lambda t, p, x: x, particles=10).value)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"method": "forward"}, "method must be one of"),
        ({"candidates": 8}, "candidates applies only"),
        ({"method": "backward", "candidates": 1}, "at least 2"),
        ({"method": "backward", "density": None}, "Give the Chain a log_density"),
        ({"method": "backward", "density": lambda t, p, x: x - np.inf}, "-inf at step 1"),
        ({"method": "backward", "density": lambda t, p, x: x * np.nan}, "log_density returned NaN"),
        ({"increment": lambda t, p, x: 1.0}, r"increment returned shape \(\) at step 0"),
        ({"increment": lambda t, p, x: x - np.inf}, "increment returned -inf"),
        ({"increment": lambda t, p, x: x[:, None] if t else x}, "Keep one shape"),
    ],
)
def test_bad_input(change, message):
    options = {"increment": lambda t, p, x: x, "density": NOISE.log_density} | change
    chain = fk.Chain(NOISE.initial, NOISE.step, options.pop("density"))
    with pytest.raises(ValueError, match=message):
        fk.additive_functional(fk.FeynmanKac(chain, lambda t, p, x: x, 2), particles=9, **options)
