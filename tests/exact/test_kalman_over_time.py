"""Matrices that change with time, and a control, against one joint Gaussian law."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

from fkcore.exact import kalman

LEVEL = {"initial_mean": 0} | {f"{n}_variance": 1 for n in ("initial", "transition", "observation")}


def test_against_conditioning_the_whole_path():
    rng, times = np.random.default_rng(1), 5
    A, B, roots = rng.normal(size=(3, times, 2, 2))
    H, u, y = rng.normal(size=(times, 1, 2)), rng.normal(size=(times, 2)), rng.normal(size=times)
    Q, R = roots @ roots.mT, rng.uniform(0.5, 2, times)
    y[2] = np.nan
    exact = kalman(
        y,
        initial_mean=B[0] @ u[0],
        initial_variance=Q[0],
        transition_matrix=lambda t: A[t],
        transition_variance=lambda t: Q[t],
        observation_matrix=lambda t: H[t],
        observation_variance=lambda t: R[t],
        control=u,
        control_matrix=lambda t: B[t],
    )
    moves = np.eye(2 * times)
    moves[2:, :-2] -= linalg.block_diag(*A[1:])
    path, seen = np.linalg.inv(moves), ~np.isnan(y)
    mean, covariance = path @ (B @ u[..., None]).ravel(), path @ linalg.block_diag(*Q) @ path.T
    look = linalg.block_diag(*H)[seen]
    spread = look @ covariance @ look.T + np.diag(R[seen])
    gain = covariance @ look.T @ np.linalg.inv(spread)
    after = covariance - gain @ look @ covariance
    assert_allclose(
        exact.log_likelihood, stats.multivariate_normal(look @ mean, spread).logpdf(y[seen])
    )
    assert_allclose(exact.smoothed_means.ravel(), mean + gain @ (y[seen] - look @ mean))
    assert_allclose(exact.smoothed_variances.ravel(), np.diag(after))
    assert_allclose(exact.lag_covariances[1], after[2:4, 4:6])


def test_a_function_may_give_a_stack():
    y, scales = [1.0, 2.0, None, 0.5], np.array([0.5, 3.0])
    model = LEVEL | {"control": [np.nan, 1, 2, 3]}
    stack = kalman(y, **model | {"transition_variance": lambda t: t * scales[:, None, None]})
    second = kalman(y, **model | {"transition_variance": lambda t: t * scales[1]})
    assert_allclose(stack.smoothed_means[1], second.smoothed_means)
    assert_allclose(stack.to_frame()["mean[1]"], second.means)
    assert "Note" not in repr(stack)


def test_a_stack_as_long_as_the_data_says_what_it_is():
    y = pd.Series([1.0, 2.0, 3.0], [2001, 2002, 2003])
    stack = kalman(y, **LEVEL | {"observation_variance": np.ones((3, 1, 1))})
    assert "3 models, each constant in time" in repr(stack)
    assert pickle.loads(pickle.dumps(stack)).index.equals(y.index)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"observation_variance": [1, 2, 3]}, "changes with time is a function of t"),
        ({"transition_variance": lambda t: 1 - t}, r"transition_variance\(2\) must be symmetric"),
        ({"control": [1, 2]}, "one row for each of the 3"),
        ({"control": np.ones((3, 2))}, "control_matrix has shape"),
        ({"control_matrix": 2}, "Also pass control"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(ValueError, match=message):
        kalman([1, 2, 3], **LEVEL | change)
