"""One model for the filter and for the fits, and the hidden state under the posterior."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import fkcore as fk

Y = pd.Series([0.3, 1.9, None, 3.2, 5.4], pd.period_range("2001", periods=5, freq="Y"))
QUANTILE_OF_90 = 1.2815515655


def drifting(theta, last=np.inf):
    (drift,) = theta.T

    def step(rng, t, x):
        assert t <= last
        return rng.normal(x + drift + np.cos(t))

    def log_density(t, previous, x):
        assert t <= last
        return -((x - previous - drift - np.cos(t)) ** 2) / 2

    chain = fk.Chain(lambda rng, size: rng.normal(size=size), step, log_density)
    return chain, lambda t, x, y: -((y - x) ** 2 + np.log(2 * np.pi)) / 2


def kalman(y, prior_variance=1.0):
    """The drift is a second component of the state, which never moves."""
    return fk.exact.kalman(
        y,
        initial_mean=[0, 0],
        initial_variance=np.diag([1, prior_variance]),
        transition_matrix=[[1, 1], [0, 1]],
        transition_variance=np.diag([1, 0]),
        observation_matrix=[[1, 0]],
        observation_variance=1,
        control=lambda t: [np.cos(t), 0],
    )


def posterior(family=drifting, **options):
    defaults = {"observations": Y, "islands": 100, "particles": 10, "rng": 1}
    return fk.parameter_posterior(family, 1, **defaults | options)


def test_the_hidden_state_and_its_forecast_carry_the_doubt_about_the_parameter():
    z = posterior(islands=1000, replicates=40, quantiles=[0.9], ess_threshold=0.7)
    exact = kalman([*Y, None, None, None])
    assert len(z.move_times)
    assert abs(z.log_value - exact.log_likelihood) < 4.5 * z.relative_error < 0.08
    means, variances = exact.means[:, 0], exact.variances[:, 0]
    quantiles = (means + QUANTILE_OF_90 * variances**0.5)[:, None]
    for laws, times in (z.filtered, slice(5)), (z.forecast(3), slice(5, 8)):
        for name, truth in ("means", means), ("variances", variances), ("quantiles", quantiles):
            estimate = getattr(laws, name)
            assert (abs(estimate.value - truth[times]) < 4.5 * estimate.std_error).all(), name
            assert (estimate.std_error < 0.02 * abs(truth[times])).all(), name
        last = laws.means[-1]
        assert abs(laws.weights @ laws.states - last.value) < 4.5 * last.std_error
    assert z.forecast(2).to_frame().index.year.tolist() == [2006, 2007]


def test_the_same_family_serves_the_filter_and_the_maximum():
    def family(theta):  # no time beyond the data
        return drifting(theta, last=4)

    best = kalman(Y, prior_variance=1e8).means[-1, 1]
    assert fk.particle_filter(*family(np.array([best])), Y, particles=100).ess[2] == 100
    assert posterior(family).filtered.index.equals(Y.index)

    def moved(t, previous, x):
        return (x - previous - np.cos(t) * (t > 0))[:, None]

    options = {"start": [best], "iterations": 4, "particles": 2000, "replicates": 12, "rng": 1}
    options |= {"observations": Y, "method": "backward"}
    em = fk.particle_em(family, moved, lambda total: total / 4, **options)
    ascent = fk.gradient_ascent(
        family, lambda t, p, x, theta: moved(t, p, x) - theta * (t > 0), step_size=0.2, **options
    )
    for fit in em, ascent:
        assert abs(fit.value - best) < 4.5 * fit.std_error < 0.02 * best


def test_a_forecast_is_the_same_on_threads_and_after_pickling():
    z = posterior(replicates=3, statistic=lambda t, x: x > t)
    for other in z.forecast(2, workers=2), pickle.loads(pickle.dumps(z)).forecast(2):
        assert_array_equal(other.means.samples, z.forecast(2).means.samples)


def plain(theta):
    return fk.FeynmanKac(drifting(theta)[0], lambda t, previous, x: -(x**2), 2)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: posterior(observations=None), TypeError, "also pass observations="),
        (lambda: posterior(plain), TypeError, r"pair \(chain, log_likelihood\)"),
        (lambda: posterior(plain, observations=None, quantiles=[0.5]), ValueError, "only with"),
        (lambda: posterior(plain, observations=None).forecast(1), ValueError, "observations="),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()
