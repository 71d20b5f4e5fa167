"""The Kalman recursions against one dense Gaussian conditioning."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

from fkcore.exact import kalman

LEVEL = dict(initial_mean=0.5, initial_variance=2, transition_variance=0.3, observation_variance=1)
TRACK = dict(
    initial_mean=np.array([1.0, -1.0, 0.5]),
    initial_variance=np.diag([2.0, 1.0, 0.0]),
    transition_matrix=np.array([[0.9, 0.5, 0.0], [-0.2, 0.7, 0.3], [0.0, 0.0, 1.0]]),
    transition_variance=np.array([[0.5, 0.1, 0.0], [0.1, 0.3, 0.0], [0.0, 0.0, 0.0]]),
    observation_matrix=np.array([[1.0, 0.0, 1.0], [0.5, 2.0, 0.0]]),
    observation_variance=np.array([[1.0, 0.4], [0.4, 0.8]]),
)


def condition(y, model):
    """Return log p(y), and the mean (T, d) and covariance (T, d, T, d) of all states given y."""
    T, d, A = len(y), len(model["initial_mean"]), model["transition_matrix"]
    power = np.linalg.matrix_power
    lift = np.block([[power(A, max(t - s, 0)) * (s <= t) for s in range(T)] for t in range(T)])
    noise = linalg.block_diag(model["initial_variance"], *[model["transition_variance"]] * (T - 1))
    mean, covariance = lift[:, :d] @ model["initial_mean"], lift @ noise @ lift.T
    seen = ~np.isnan(y.ravel())
    H = np.kron(np.eye(T), model["observation_matrix"])[seen]
    S = H @ covariance @ H.T + np.kron(np.eye(T), model["observation_variance"])[seen][:, seen]
    gain = covariance @ H.T @ np.linalg.inv(S)
    return (
        stats.multivariate_normal(H @ mean, S).logpdf(y.ravel()[seen]),
        (mean + gain @ (y.ravel()[seen] - H @ mean)).reshape(T, d),
        (covariance - gain @ H @ covariance).reshape(T, d, T, d),
    )


def test_matches_dense_conditioning_with_gaps_and_singular_noise():
    y = np.random.default_rng(0).normal(size=(6, 2))
    y[2] = y[4, 0] = np.nan
    exact = kalman(y, **TRACK)
    log_likelihood, mean, covariance = condition(y, TRACK)
    t = np.arange(6)
    assert exact.log_likelihood == pytest.approx(log_likelihood)
    assert_allclose(exact.smoothed_means, mean)
    assert_allclose(exact.smoothed_covariances, covariance[t, :, t], atol=1e-12)
    assert_allclose(exact.smoothed_variances, np.einsum("titi->ti", covariance), atol=1e-12)
    assert_allclose(exact.lag_covariances, covariance[t[:-1], :, t[1:]], atol=1e-12)
    for t in range(6):
        log_likelihood, mean, covariance = condition(y[: t + 1], TRACK)
        assert exact.log_increments[: t + 1].sum() == pytest.approx(log_likelihood)
        assert_allclose(exact.means[t], mean[t])
        assert_allclose(exact.covariances[t], covariance[t, :, t], atol=1e-12)


def test_a_stack_equals_its_models_one_by_one():
    y, variances = [1, None, 3, 2], np.array([0.1, 1.0, 5.0])
    stack = kalman(y, **LEVEL | {"transition_variance": variances[:, None, None]})
    for b, variance in enumerate(variances):
        for name, value in vars(kalman(y, **LEVEL | {"transition_variance": variance})).items():
            assert_allclose(getattr(stack, name)[b], value, strict=True)


def test_components_of_very_different_scales_are_smoothed_alike():
    y, scale = np.array([1.0, 0.2, 3.0, 2.0]), np.array([1e-6, 1e6])
    model = {name: value * np.diag(scale**2) for name, value in LEVEL.items()}
    both = kalman(y[:, None] * scale, **model | {"initial_mean": 0.5 * scale})
    assert_allclose(both.smoothed_means, kalman(y, **LEVEL).smoothed_means[:, None] * scale)


def test_one_observation_and_none():
    one = kalman([2.0], **LEVEL)
    assert one.log_likelihood == pytest.approx(stats.norm(0.5, 3**0.5).logpdf(2))
    assert one.lag_covariances.shape == (0,)
    assert "observations=1" in repr(one)
    blind = kalman([None, None], **LEVEL, smooth=False)
    assert blind.log_likelihood == 0
    assert blind.smoothed_means is None
    assert_allclose(blind.variances, [2, 2.3])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"transition_variance": -1}, "transition_variance must be symmetric"),
        ({"initial_mean": np.nan}, "initial_mean must be finite"),
        ({"observation_variance": [1, 2]}, r"observation_variance has shape \(2,\)"),
        ({"initial_mean": [0, 0]}, r"observation_matrix has shape \(\)"),
        ({"initial_variance": 0, "observation_variance": 0}, "observation 0 has a singular"),
        ({"initial_mean": np.ones((2, 1)), "initial_variance": np.ones((3, 1, 1))}, "common"),
        ({"observations": [1, np.inf]}, "finite real"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(ValueError, match=message):
        kalman(**LEVEL | {"observations": [1.0, 2.0]} | change)
