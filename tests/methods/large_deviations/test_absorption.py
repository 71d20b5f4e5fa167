import numpy as np
import pytest

import fkcore as fk

SITES = np.arange(7)


def killed_walk(horizon):
    """A lazy walk that dies on the first and last sites."""
    matrix = 0.5 * np.eye(7) + 0.25 * (np.eye(7, k=1) + np.eye(7, k=-1))
    matrix[[0, -1], [0, -1]] = 0.75
    return fk.FiniteModel(np.eye(7)[1], matrix, SITES % 6 > 0, horizon)


def assert_close(estimate, exact):
    assert np.all(np.abs(estimate.value - exact) < 4.5 * estimate.std_error)
    assert np.all(estimate.std_error < 0.02 * np.abs(exact))


@pytest.mark.parametrize("options", [{}, {"replicates": 4, "ess_threshold": 0.7}])
def test_killed_walk_has_a_sine_for_its_ground_state(options):
    model = killed_walk(2000)
    state = fk.ground_state(model, lambda x: x[:, None] == SITES, particles=500, rng=1, **options)
    eigenvalue, sine = (1 + np.cos(np.pi / 6)) / 2, np.sin(np.pi * SITES[1:-1] / 6)
    assert_close(state.eigenvalue, eigenvalue)
    assert_close(state.log_eigenvalue, np.log(eigenvalue))
    assert_close(state.updated[1:-1], sine / sine.sum())
    wall = (1 - eigenvalue) / 2
    assert_close(state.yaglom, np.r_[wall, eigenvalue * sine / sine.sum(), wall])
    assert state.updated.value[0] == 0
    assert np.isnan(state.updated.std_error[0])
    assert "yaglom" in repr(state)


def test_oscillator():
    tau = 0.25
    walk = fk.Chain(lambda rng, size: np.zeros(size), lambda rng, t, x: rng.normal(x, tau**0.5))
    model = fk.FeynmanKac(walk, lambda t, previous, x: -tau * x**2 / 2, 2000)
    options = {"particles": 1000, "time_step": tau, "resampling": "systematic", "rng": 2}
    state = fk.ground_state(model, np.square, **options)
    assert_close(state.energy, np.arccosh(1 + tau**2 / 2) / (2 * tau))
    assert state.energy.uncorrected.value > state.energy.value
    assert_close(state.yaglom, np.sqrt(1 + tau**2 / 4) + tau / 2)
    assert_close(state.updated, np.sqrt(1 + tau**2 / 4) - tau / 2)


def test_averages_lose_their_population_bias():
    matrix, potential = np.array([[0.7, 0.3], [0.3, 0.7]]), np.array([1, 0.6])
    model = fk.FiniteModel([0.5, 0.5], matrix, potential, 300)
    state = fk.ground_state(model, lambda x: x, particles=20, replicates=2000, rng=3)
    values, vectors = np.linalg.eig((potential[:, None] * matrix).T)
    law = vectors[:, values.argmax()]
    assert_close(state.yaglom, law[1] / law.sum())
    assert_close(state.eigenvalue, values.max())
    plain = state.log_eigenvalue.uncorrected
    assert plain.value < np.log(values.max()) - 20 * plain.std_error


def test_same_bits_with_workers():
    options = {"particles": 300, "replicates": 8, "rng": 4}
    one, two = (fk.ground_state(killed_walk(200), np.sqrt, workers=w, **options) for w in (1, 2))
    assert np.array_equal(one.yaglom.samples, two.yaglom.samples)


@pytest.mark.parametrize("horizon", [100, 5000])
def test_extinction_is_reported(horizon):
    with pytest.warns(fk.EstimateWarning, match="killed in .* first at step"):
        state = fk.ground_state(killed_walk(horizon), np.sqrt, particles=2, replicates=20, rng=5)
    dead = state.eigenvalue.extinct_at >= 0
    assert np.array_equal(state.eigenvalue.samples == 0, dead)
    assert (state.eigenvalue.value == 0) == dead.all()
    assert np.isnan([state.eigenvalue.std_error, state.yaglom.value]).all()


def test_slow_mixing_warns_in_one_run():
    model = fk.FiniteModel([0.5, 0.5], [[0.99, 0.01], [0.01, 0.99]], [1, 0.98], 400)
    with pytest.warns(fk.EstimateWarning, match="too short"):
        fk.ground_state(model, particles=100, rng=6)


def test_bad_input():
    model = killed_walk(50)
    with pytest.raises(TypeError, match="model must be"):
        fk.ground_state(model.chain, particles=10)
    with pytest.raises(ValueError, match="observable returned shape"):
        fk.ground_state(model, np.mean, particles=10)
    with pytest.raises(ValueError, match="time_step must be positive"):
        fk.ground_state(model, particles=10, time_step=0)
    with pytest.raises(ValueError, match="raise the horizon"):
        fk.ground_state(model, particles=10, burn_in=50)
    with pytest.raises(ValueError, match="horizon"):
        fk.ground_state(killed_walk(0), particles=10)
