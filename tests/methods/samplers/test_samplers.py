"""Interacting MCMC, annealing and their default move, against closed forms and enumeration."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats

import fkcore as fk


def assert_close(estimate, exact, precision=0.022):
    """Within 4.5 standard errors, which the default precision keeps below 10%."""
    assert np.all(np.abs(estimate.value - exact) <= 4.5 * estimate.std_error)
    assert np.all(estimate.relative_error < precision)


def uniform(rng, size):
    return rng.random(size)


def unit_interval(x):
    return np.where((x > 0) & (x < 1), 0, -np.inf)


def normal(rng, size):
    return rng.normal(size=(size, 3))


def log_normal(x):
    return -np.sum(x**2, axis=1) / 2


def lazy_beta(rng, t, x):
    return np.where(rng.random(len(x)) < 0.3, rng.beta(t + 1, 1, len(x)), x)


@pytest.mark.parametrize(
    "options", [{}, {"resampling": "systematic"}, {"ess_threshold": 0.5}, {"particles": 50}]
)
def test_interacting_mcmc_gives_every_constant_and_the_last_measure(options):
    options = {"particles": 300, "replicates": 200, "rng": 1} | options
    z = fk.interacting_mcmc(uniform, lambda t, x: np.log(x), move=lazy_beta, horizon=6, **options)
    assert_close(z, 1 / 7)
    assert_close(z.normalizers, 1 / np.arange(2, 8))
    assert_close(z.mean(lambda x: 1 - x), 1 / 8)


def test_one_run_has_an_error_bar_or_says_why_not():
    options = {"move": lazy_beta, "horizon": 3, "particles": 1000}
    runs = [
        fk.interacting_mcmc(uniform, lambda t, x: np.log(x), rng=seed, **options)
        for seed in range(200)
    ]
    for estimates, exact in ((runs, 1 / 4), ([z.mean(z.states) for z in runs], 4 / 5)):
        errors = [(estimate.value - exact) / estimate.std_error for estimate in estimates]
        assert abs(np.std(errors) - 1) < 4.5 / math.sqrt(2 * len(runs))
    z = fk.interacting_mcmc(uniform, lambda t, x: np.log(x), resampling="systematic", **options)
    for estimate in (z, z.mean(z.states)):
        assert math.isnan(estimate.std_error) and "no error bar" in estimate.notes[0]


def test_extinction_counts_as_zero():
    options = {"move": lambda rng, t, x: x, "horizon": 2, "particles": 2, "rng": 2}
    z = fk.interacting_mcmc(
        uniform, lambda t, x: unit_interval(x * (t + 2)), replicates=20_000, **options
    )
    assert_close(z, 1 / 3)
    assert_close(z.mean(z.states), 1 / 6)
    with pytest.warns(fk.EstimateWarning, match="killed, by step 1"):
        z = fk.interacting_mcmc(uniform, lambda t, x: unit_interval(x + t), **options)
    assert z.value == 0 and math.isnan(z.std_error)


def test_evidence_and_posterior_of_a_badly_scaled_correlated_model():
    design = np.array([[30.0, 30, 0], [0.5, -0.5, 0], [0, 0, 4]])
    y = np.array([20.0, 1, -3])
    seen = []

    def energy(x):
        seen.append(len(x))
        return np.sum((x @ design.T - y) ** 2, axis=1) / 2

    z = fk.anneal(normal, energy, log_prior=log_normal, particles=1000, replicates=30, rng=3)
    marginal = stats.multivariate_normal(cov=design @ design.T + np.eye(3))
    assert_close(z, marginal.pdf(y) * (2 * math.pi) ** 1.5)
    posterior_mean = np.linalg.solve(design.T @ design + np.eye(3), design.T @ y)
    assert_close(z.mean(z.states + 1), posterior_mean + 1)
    assert z.betas[-1] == 1 and (np.diff(z.betas) > 0).all()
    assert z.cost == sum(seen)


def test_fifty_particles_are_unbiased_at_every_temperature():
    z = fk.anneal(
        normal, lambda x: -log_normal(x), log_prior=log_normal, beta=8, particles=50,
        replicates=600, rng=4,
    )  # fmt: skip
    assert_close(z.normalizers, (1 + z.betas) ** -1.5, 0.01)


def test_two_modes_keep_their_weights():
    def energy(x):
        return -np.logaddexp(stats.norm.logpdf(x, 0.2, 0.01), np.log(3) - (x - 0.8) ** 2 / 2e-3)

    z = fk.anneal(uniform, energy, log_prior=unit_interval, particles=1000, replicates=30, rng=5)
    total = 1 + 3 * math.sqrt(2e-3 * math.pi)
    assert_close(z, total)
    assert_close(z.mean(z.states < 0.5), 1 / total)


@pytest.mark.parametrize("wall", [np.inf, 1e300])
def test_the_schedule_advances_when_most_energies_are_infinite(wall):
    def energy(x):
        assert ((x > 0) & (x < 1)).all()
        return np.where(x < 0.02, 500 * x, wall)

    z = fk.anneal(uniform, energy, log_prior=unit_interval, replicates=60, rng=6)
    assert_close(z, -math.expm1(-10) / 500, 0.04)


def test_the_schedule_says_why_it_cannot_advance():
    with pytest.raises(RuntimeError, match=r"finite for 0 of .* cannot leave beta = 0"):
        fk.anneal(uniform, lambda x: x + np.inf, log_prior=unit_interval)
    with pytest.raises(RuntimeError, match="max_cost=200,000 moves at beta = "):
        fk.anneal(normal, lambda x: 4 * log_normal(x), log_prior=log_normal, max_cost=2e5, rng=7)


def test_a_constant_energy_takes_one_step():
    z = fk.anneal(uniform, lambda x: 0 * x + 2000, log_prior=unit_interval, replicates=2)
    assert z.betas.tolist() == [1] and z.log_value == pytest.approx(-2000)


def test_the_global_minimum_among_many():
    def rastrigin(x):
        return np.sum((x - 1) ** 2 + 10 * (1 - np.cos(2 * np.pi * (x - 1))), axis=1)

    z = fk.anneal(normal, rastrigin, log_prior=log_normal, beta=1e4, replicates=2, rng=8)
    assert z.best_energy == rastrigin(z.best_state[None])[0] < 1e-4
    assert np.abs(z.best_state - 1).max() < 1e-3


@pytest.mark.parametrize("beta", [1.5, [0, 0.3, 0.8, 1.5]])
def test_discrete_states_with_their_own_move(beta):
    def heat_bath(rng, beta, x):
        rows = len(x["spins"])
        up = rng.random(rows) < 1 / (1 + math.exp(beta))
        x["spins"][np.arange(rows), rng.integers(8, size=rows)] = up
        return x

    z = fk.anneal(
        lambda rng, size: {"spins": rng.integers(2, size=(size, 8))},
        lambda x: x["spins"].sum(axis=1),
        move=heat_bath, beta=beta, moves=3, particles=1000, replicates=30, rng=9,
    )  # fmt: skip
    assert_close(z.normalizers, ((1 + np.exp(-z.betas)) / 2) ** 8)
    assert z.best_energy == 0 and z.best_state["spins"].shape == (8,)
    assert np.ndim(beta) == 0 or z.betas.tolist() == beta


def test_a_given_schedule_with_the_default_move():
    betas = np.array([0, 1, 3, 6])
    z = fk.anneal(
        uniform, lambda x: x, log_prior=unit_interval, beta=betas, moves=2, replicates=30, rng=10
    )
    assert_close(z.normalizers, [1, *(-np.expm1(-betas[1:]) / betas[1:])])


def test_workers_and_executors_change_no_bit():
    options = {"log_prior": unit_interval, "beta": 9, "replicates": 4, "rng": 11}
    alone = fk.anneal(uniform, lambda x: x, **options)
    with ThreadPoolExecutor(3) as executor:
        for running in ({"workers": 2}, {"executor": executor}):
            shared = fk.anneal(uniform, lambda x: x, **options, **running)
            assert np.array_equal(alone.samples, shared.samples)
            assert np.array_equal(alone.states, shared.states)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"log_prior": None}, TypeError, "exactly one"),
        ({"move": lazy_beta}, TypeError, "exactly one"),
        ({"initial": lambda rng, size: np.ones(size, int)}, TypeError, "array of floats"),
        ({"initial": lambda rng, size: rng.normal(size=size)}, ValueError, "one law"),
        ({"energy": lambda x: x * np.nan}, ValueError, "energy returned NaN"),
        ({"energy": lambda x: x - np.inf}, ValueError, "energy returned NaN or -inf"),
        ({"beta": -1}, ValueError, "beta"),
        ({"beta": [1, 0.5]}, ValueError, "increasing"),
        ({"beta": [0.5, 1], "ess_fraction": 0.5}, ValueError, "ess_fraction"),
        ({"ess_fraction": 1}, ValueError, "ess_fraction"),
        ({"log_prior": None, "move": lambda rng, beta, x: x[1:]}, ValueError, "move returned"),
    ],
)
def test_bad_arguments(change, error, message):
    arguments = {"initial": uniform, "energy": lambda x: x, "log_prior": unit_interval}
    with pytest.raises(error, match=message):
        fk.anneal(**arguments | change)
