"""Interacting islands against conjugate models and the Kalman likelihood on a grid."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats

import fkcore as fk

Y = np.array([0.3, 1.4, 1.1, 3.2, 4.4, 4.1, 6.0, 7.5])


def drifting(theta):
    """X_0 = 0 and X_t ~ N(X_{t-1} + drift, 1), seen through N(0, 1)."""
    (drift,) = theta.T
    chain = fk.Chain(lambda rng, size: np.zeros(size), lambda rng, t, x: rng.normal(x + drift))
    return fk.FeynmanKac(
        chain, lambda t, previous, x: -((Y[t] - x) ** 2 + np.log(2 * np.pi)) / 2, len(Y)
    )


def conjugate(count=None):
    """The evidence of the first observations, and the drift's posterior mean and variance."""
    y = Y[:count]
    t = np.arange(len(y))
    covariance = np.minimum.outer(t, t) + np.outer(t, t) + np.eye(len(y))
    gain = np.linalg.solve(covariance, t)
    return stats.multivariate_normal(cov=covariance).pdf(y), gain @ y, 1 - gain @ t


def assert_close(estimate, exact, precision=0.02):
    assert np.all(np.abs(estimate.value - exact) < 4.5 * estimate.std_error)
    assert np.all(estimate.relative_error < precision)


@pytest.mark.parametrize(
    "options",
    [
        {"particles": 4, "islands": 800},  # exact, however few the particles
        {"particles": 16, "islands": 300, "qmc": True},
        {"particles": 16, "islands": 300, "qmc": True, "order": lambda t, x: -x},
        {"particles": 16, "islands": 300, "ess_threshold": 1, "moves": 1},
        {"particles": 50, "islands": 700, "ess_threshold": 0},  # more rows than one slice
    ],
)
def test_conjugate_drift(options):
    evidence, mean, variance = conjugate()
    z = fk.parameter_posterior(drifting, [stats.norm()], replicates=40, rng=1, **options)
    assert_close(z, evidence, 0.025)
    assert_close(z.normalizers[3], conjugate(4)[0])
    assert_close(z.mean(z.states[:, 0]), mean)
    assert_close(z.mean((z.states[:, 0] - mean) ** 2), variance, 0.025)
    assert (len(z.move_times) == 0) == (options.get("ess_threshold") == 0)
    assert len(z.acceptance) == len(z.move_times)


def test_two_variances_on_a_bounded_prior():
    def family(theta):
        assert ((theta >= 0.2) & (theta <= 3.2)).all()
        noise, wander = theta.T

        def step(rng, t, x):
            x["level"] += np.sqrt(wander)[:, None] * rng.normal(size=x["level"].shape)
            return {"age": x["age"] + 1, "level": x["level"]}

        def log_potential(t, previous, x):
            assert (x["age"] == t).all()
            return -((Y[t] - x["level"][:, 0]) ** 2 / noise + np.log(2 * np.pi * noise)) / 2

        def initial(rng, size):
            return {"level": rng.normal(0, np.sqrt(wander))[:, None], "age": np.zeros(size, int)}

        return fk.FeynmanKac(fk.Chain(initial, step), log_potential, len(Y))

    axis = 0.2 + 3 * (np.arange(60) + 0.5) / 60
    grid = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    noise, wander = grid.T[:, :, None, None]
    variances = {"initial_variance": wander, "transition_variance": wander}
    exact = fk.exact.kalman(Y, initial_mean=0, observation_variance=noise, **variances)
    likelihood = np.exp(exact.log_likelihood)
    prior = [stats.uniform(0.2, 3)] * 2
    options = {"islands": 300, "particles": 20, "ess_threshold": 0.8, "replicates": 30}
    z = fk.parameter_posterior(family, prior, rng=2, **options)
    assert_close(z, likelihood.mean())
    assert_close(z.mean(z.states), likelihood @ grid / likelihood.sum())


def coin(theta):
    """Z_n(theta) = theta^n, by hard obstacles."""
    chain = fk.Chain(lambda rng, size: rng.random(size), lambda rng, t, x: rng.random(len(x)))
    return fk.FeynmanKac(chain, lambda t, previous, x: np.where(x < theta[:, 0], 0, -np.inf), 9)


def test_islands_that_die_count_as_zero_and_warn_of_nothing():
    z = fk.parameter_posterior(
        coin, [stats.uniform()], islands=500, particles=2, replicates=40, rng=3
    )
    assert_close(z, 1 / 10)
    assert_close(z.mean(z.states[:, 0]), 10 / 11)


def test_extinction():
    with pytest.warns(fk.EstimateWarning, match="Every island"):
        z = fk.parameter_posterior(coin, [stats.uniform(-2, 1)], islands=9, particles=3, rng=4)
    assert z.value == 0
    assert z.extinct_at.tolist() == [0]


def test_cost_counts_every_move_and_islands_move_together():
    calls = []

    def family(theta):
        model = drifting(theta)

        def step(rng, t, x):
            calls.append(len(x))
            return model.chain.step(rng, t, x)

        return fk.FeynmanKac(fk.Chain(model.chain.initial, step), model.log_potential, len(Y))

    z = fk.parameter_posterior(family, [stats.norm()], islands=100, particles=20, rng=5)
    assert z.cost == sum(calls)
    assert set(calls[3:]) == {2000}  # after the trial


def test_collapse_and_stuck_moves_warn():
    def noisy(theta):
        chain = fk.Chain(lambda rng, size: rng.normal(size=size), lambda rng, t, x: x)
        return fk.FeynmanKac(chain, lambda t, previous, x: 30 * x, 1)

    with pytest.warns(fk.EstimateWarning) as caught:
        fk.parameter_posterior(noisy, [stats.norm()], islands=500, particles=1, rng=6)
    messages = " ".join(str(warning.message) for warning in caught)
    assert "islands carry the weight" in messages
    assert "accepted only" in messages


def test_same_bits_with_any_workers():
    options = {"islands": 100, "particles": 10, "replicates": 3, "rng": 7}
    with ThreadPoolExecutor(2) as executor:
        runs = [
            fk.parameter_posterior(drifting, [stats.norm()], **options, **more)
            for more in ({}, {"workers": 2}, {"executor": executor})
        ]
    for run in runs[1:]:
        assert (run.log_samples == runs[0].log_samples).all()
        assert (run.states == runs[0].states).all()


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"prior": stats.norm()}, TypeError, "list of scipy.stats laws"),
        ({"prior": [stats.poisson]}, TypeError, r"prior\[0\] must be a scipy.stats law"),
        ({"prior": [stats.norm(0, -1)]}, TypeError, "valid"),
        ({"family": lambda theta: None}, TypeError, "FeynmanKac"),
        ({"islands": 1}, ValueError, "islands"),
        ({"moves": 0}, ValueError, "moves"),
        ({"ess_threshold": 50}, ValueError, "fraction of the islands"),
        ({"islands": 10**7, "particles": 10**7}, MemoryError, "GB"),
    ],
)
def test_bad_arguments(changes, error, message):
    arguments = {"family": drifting, "prior": [stats.norm()], "islands": 20, "particles": 5}
    with pytest.raises(error, match=message):
        fk.parameter_posterior(**(arguments | changes))
