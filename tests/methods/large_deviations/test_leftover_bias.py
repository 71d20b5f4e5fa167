"""Small populations: a bias that outgrows the error bar is warned of, and a smaller one is not."""

import numpy as np
import pytest

import fkcore as fk

TAU = 0.1
ENERGY = np.arccosh(1 + TAU**2 / 2) / (2 * TAU)
WALK = fk.Chain(lambda rng, size: np.zeros(size), lambda rng, t, x: rng.normal(x, TAU**0.5))
OSCILLATOR = fk.FeynmanKac(WALK, lambda t, previous, x: -TAU * x**2 / 2, 1000)


def errors_off(estimate, exact):
    return abs(estimate.value - exact) / estimate.std_error


@pytest.mark.parametrize("resampling", ["multinomial", "systematic"])
def test_five_walkers_warn(resampling):
    options = {"particles": 5, "replicates": 400, "resampling": resampling, "rng": 1}
    with pytest.warns(fk.EstimateWarning, match="With 5 particles, the bias left in the growth"):
        energy = fk.ground_state(OSCILLATOR, time_step=TAU, **options).energy
    assert energy.notes and errors_off(energy, ENERGY) > 3


def test_scgf_warns_at_the_biased_k_alone():
    options = {"steps": 1000, "particles": 10, "replicates": 100, "rng": 1}
    stays = fk.FiniteModel([0.5, 0.5], [[0.9, 0.1], [0.1, 0.9]], [1, 1], 1).chain
    with pytest.warns(fk.EstimateWarning, match="At k = -0.7: With 10 particles, the bias left"):
        rate = fk.scgf(stays, lambda t, previous, x: x, [-0.7, -0.05], **options)
    assert len(rate.notes) == 1


def test_biased_averages_warn_though_the_growth_rate_is_right():
    chain = fk.Chain(lambda rng, size: np.zeros(size), lambda rng, t, x: rng.normal(0.9 * x))
    model = fk.FeynmanKac(chain, lambda t, previous, x: 0.05 * x, 1000)
    with pytest.warns(fk.EstimateWarning, match="bias left in the observable's averages"):
        state = fk.ground_state(model, lambda x: x, particles=10, replicates=30, rng=1)
    assert errors_off(state.yaglom, 0.05 * 0.9 / (0.1 * 0.19)) > 4.5
    assert not state.log_eigenvalue.notes


def test_enough_walkers_are_right_and_silent():
    state = fk.ground_state(OSCILLATOR, np.square, particles=100, replicates=30, rng=1)
    assert errors_off(state.energy, ENERGY * TAU) < 4.5
    assert errors_off(state.yaglom, np.sqrt(1 + TAU**2 / 4) + TAU / 2) < 4.5
