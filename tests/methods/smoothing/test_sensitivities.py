"""Derivatives against differences of exact values, and against products of mean Jacobians."""

import itertools

import numpy as np
import pytest

import fkcore as fk

HORIZON = 4
PATHS = np.array(list(itertools.product(range(2), repeat=HORIZON + 1)))
THETA = np.array([0.3, 0.35, 0.8])  # P(X_0 = 1), the chance of a switch, the potential's rate


def parts(theta):
    one, switch, rate = theta
    move = np.array([[1 - switch, switch], [switch, 1 - switch]])
    return np.array([1 - one, one]), move, np.exp(rate * np.arange(2))


def exact_gradient(of_mass):
    def value(theta):
        start, move, potential = parts(theta)
        moves = move[PATHS[:, :-1], PATHS[:, 1:]].prod(axis=1)
        return of_mass(start[PATHS[:, 0]] * moves * potential[PATHS[:, :-1]].prod(axis=1))

    return np.stack([value(THETA + 1e-20j * axis).imag * 1e20 for axis in np.eye(3)], axis=-1)


def bernoulli_score(k, outcome):
    return np.outer(np.where(outcome, 1 / THETA[k], -1 / (1 - THETA[k])), np.eye(3)[k])


MODEL = fk.FiniteModel(*parts(THETA), HORIZON)
SCORES = {
    "initial_score": lambda x: bernoulli_score(0, x == 1),
    "transition_score": lambda t, previous, x: bernoulli_score(1, x != previous),
    "potential_score": lambda t, previous, x: np.outer(x, [0, 0, 1]),
}
SMALL = {"particles": 5, "replicates": 20_000, "rng": 1}


def assert_close(estimate, truth, precision=0.02):
    assert np.shape(estimate.value) == np.shape(truth)
    assert np.all(abs(estimate.value - truth) <= 4.5 * estimate.std_error)
    assert np.max(estimate.std_error) < precision * np.max(np.abs(truth))


@pytest.mark.parametrize("method", ["genealogical", "backward"])
def test_gradients_of_the_constant_and_of_a_mean(method):
    options = SCORES | SMALL | {"method": method}
    assert_close(fk.sensitivity(MODEL, **options), exact_gradient(lambda m: np.log(m.sum())))
    both = exact_gradient(lambda m: m @ np.eye(2)[PATHS[:, -1]] / m.sum())
    assert_close(fk.sensitivity(MODEL, lambda x: np.eye(2)[x], **options), both, 0.025)


def test_a_function_of_the_path_in_one_run():
    truth = exact_gradient(lambda m: m @ PATHS.sum(axis=1) / m.sum())
    options = SCORES | {"paths": True, "particles": 200_000, "rng": 2}
    assert_close(fk.sensitivity(MODEL, lambda paths: paths.sum(axis=1), **options), truth)


def test_a_transition_score_alone_sets_the_shape():
    truth = exact_gradient(lambda m: np.log(m.sum())) * [0, 1, 0]
    options = SMALL | {"transition_score": SCORES["transition_score"], "method": "backward"}
    assert_close(fk.sensitivity(MODEL, **options), truth, 0.1)


def test_bad_sensitivity_input():
    with pytest.raises(TypeError, match="where the parameter acts"):
        fk.sensitivity(MODEL, particles=10)
    with pytest.raises(ValueError, match="paths=True needs"):
        fk.sensitivity(MODEL, np.sum, particles=10, paths=True, method="backward", **SCORES)
    with pytest.raises(ValueError, match=r"potential_score returned rows of shape \(\) at step 0"):
        fk.sensitivity(MODEL, particles=10, **SCORES | {"potential_score": lambda t, p, x: x})


def test_signs_in_one_dimension():
    def step(rng, t, x):
        slope = rng.normal(-1.0, 0.6, size=x.shape)
        return slope * x, slope

    options = {"horizon": 15, "particles": 1000, "replicates": 300, "rng": 3}
    assert_close(fk.semigroup_gradient(step, np.ones_like, 2.0, **options), -1.0)


def test_a_flat_map_kills_without_bias_or_warning():
    def step(rng, t, x):
        moved = rng.normal(x)
        return np.maximum(moved, 0), moved > 0

    options = {"horizon": 3, "particles": 1000, "replicates": 50, "rng": 4}
    assert_close(fk.semigroup_gradient(step, np.ones_like, 0.0, **options), 5 / 16)  # Andersen


def test_matrices_that_do_not_commute():
    means = np.array([[[1, 0.8], [0, -1]], [[0.5, 0], [1, 1]], [[0, -1], [1.2, 0.3]]])

    def step(rng, t, x):
        jacobian = rng.normal(means[t - 1], 0.3, size=(len(x), 2, 2))
        return np.einsum("nij,nj->ni", jacobian, x), jacobian

    slope, direction = np.array([1.0, -2.0]), np.array([3.0, -1.0])
    truth = slope @ means[2] @ means[1] @ means[0]
    problem = step, lambda x: np.tile(slope, (len(x), 1)), [1.0, 1.0]
    options = {"horizon": 3, "particles": 1000, "replicates": 60, "rng": 5}
    assert_close(fk.semigroup_gradient(*problem, **options), truth)
    assert_close(fk.semigroup_gradient(*problem, direction=direction, **options), truth @ direction)


def test_a_constant_jacobian_and_a_component_that_is_exactly_zero():
    problem = lambda rng, t, x: (rng.normal(0.5 * x), 0.5 * np.eye(2)), lambda x: x * [2, 0], [4, 1]
    gradient = fk.semigroup_gradient(*problem, horizon=2, particles=500, replicates=40, rng=6)
    assert_close(gradient, [0.5, 0.0])


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"step": lambda rng, t, x: x}, TypeError, r"pair \(x, jacobian\)"),
        ({"step": lambda rng, t, x: (x, x)}, ValueError, "jacobian of shape"),
        ({"step": lambda rng, t, x: (x, np.eye(2) * np.nan)}, ValueError, "NaN or inf at step 1"),
        ({"gradient": lambda x: x[:, 0]}, ValueError, "gradient returned rows of shape"),
        ({"start": [[1, 2]]}, ValueError, "start must be"),
        ({"direction": [0, 0]}, ValueError, "direction must be"),
        ({"horizon": -1}, ValueError, "horizon must be"),
    ],
)
def test_bad_semigroup_input(change, error, message):
    good = {"step": lambda rng, t, x: (x, np.eye(2)), "gradient": np.ones_like, "start": [1, 2]}
    with pytest.raises(error, match=message):
        fk.semigroup_gradient(**good | {"horizon": 2, "particles": 10} | change)
