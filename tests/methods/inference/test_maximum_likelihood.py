"""Particle EM and gradient ascent against the exact likelihood's maximum."""

import numpy as np
import pytest
from scipy import optimize

import fkcore as fk

Y = np.array([1.3, 2.4, 0.1, 3.2, 2.4, 1.1])


def family(theta):
    """X_0 ~ N(theta, 1) and X_t ~ N(X_{t-1} / 2 + theta, 1), seen through N(0, 1)."""
    chain = fk.Chain(
        lambda rng, size: rng.normal(theta, 1, size),
        lambda rng, t, x: rng.normal(x / 2 + theta),
        lambda t, previous, x: -((x - previous / 2 - theta) ** 2) / 2,
    )
    return fk.FeynmanKac(chain, lambda t, previous, x: -((Y[t] - x) ** 2) / 2, len(Y))


def innovation(t, previous, x):
    return x - previous / 2 if t else x


def score(t, previous, x, theta):
    return innovation(t, previous, x) - theta


def exact():
    """The log-likelihood is -curvature (theta - best)^2 / 2, up to a constant."""
    lags = np.subtract.outer(np.arange(len(Y)), np.arange(len(Y)))
    response = np.tril(0.5**lags)
    slope = response.sum(axis=1)
    weighted = np.linalg.solve(response @ response.T + np.eye(len(Y)), slope)
    return weighted @ Y / (weighted @ slope), weighted @ slope


def em(**options):
    return fk.particle_em(family, innovation, lambda total: total / len(Y), **options)


def assert_close(estimate, reference):
    assert np.all(np.abs(estimate.value - reference) < 4.5 * estimate.std_error)
    assert np.all(estimate.relative_error < 0.01)


@pytest.mark.parametrize("options", [{}, {"method": "backward", "qmc": True}])
def test_em_reaches_the_maximum(options):
    fit = em(start=-1, iterations=12, burn_in=9, particles=1000, replicates=20, rng=1, **options)
    assert_close(fit, exact()[0])
    assert fit.iterates.shape == (20, 13)
    assert fit.cost == 20 * 12 * 1000 * len(Y)
    assert (fit.log_likelihoods[:, -1] > fit.log_likelihoods[:, 0]).all()


def test_one_step_is_the_step_size_times_the_gradient():
    best, curvature = exact()
    options = {"start": 0.5, "iterations": 1, "particles": 4000, "replicates": 30, "rng": 2}
    fit = fk.gradient_ascent(family, score, step_size=lambda k: 2 / (k + 1), **options)
    assert_close(fit, 0.5 + curvature * (best - 0.5))


def test_both_fit_a_finite_hidden_chain():
    seen = np.array([0, 0, 0, 1, 1, 1, 1, 0, 1, 1, 0, 0])

    def hidden(logits):
        stay = 1 / (1 + np.exp(-logits))
        moves = [[stay[0], 1 - stay[0]], [1 - stay[1], stay[1]]]
        sensor = np.array([[0.95, 0.05], [0.05, 0.95]])
        return fk.FiniteModel([0.5, 0.5], moves, lambda t: sensor[seen[t]], len(seen))

    def counts(t, previous, x):  # [stayed or left, from which state]
        table = np.zeros((len(x), 2, 2))
        table[np.arange(len(x)), (x != previous).astype(int), previous] = t > 0
        return table

    def logit_score(t, previous, x, logits):
        table = counts(t, previous, x)
        return table[:, 0] - table.sum(axis=1) / (1 + np.exp(-logits))

    best = optimize.minimize(lambda logits: -hidden(logits).log_normalizer(), [0, 0]).x
    options = {"start": [0, 0], "iterations": 12, "particles": 2000, "replicates": 16, "rng": 3}
    assert_close(fk.particle_em(hidden, counts, lambda n: np.log(n[0] / n[1]), **options), best)
    assert_close(fk.gradient_ascent(hidden, logit_score, step_size=[0.9, 0.8], **options), best)


def test_drift_warns():
    options = {"start": 0.0, "iterations": 6, "particles": 500, "replicates": 10, "rng": 4}
    with pytest.warns(fk.EstimateWarning, match="still drifting"):
        fk.gradient_ascent(family, score, step_size=0.02, **options)


def test_same_bits_with_any_workers():
    options = {"start": 1, "iterations": 2, "particles": 50, "replicates": 3, "rng": 5}
    assert (em(**options).iterates == em(workers=2, **options).iterates).all()


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"start": "a"}, TypeError, "start must be a number"),
        ({"start": np.nan}, ValueError, "start must be finite"),
        ({"burn_in": 3}, ValueError, "burn_in must be below"),
        ({"step_size": -1}, ValueError, "step_size"),
        ({"step_size": [1, 1]}, ValueError, "step_size"),
        (
            {"score": lambda t, previous, x, theta: np.ones((len(x), 2))},
            ValueError,
            "rows of shape",
        ),
        ({"score": lambda t, previous, x, theta: x * np.nan}, ValueError, "(?s)NaN.*iteration 1"),
        ({"family": lambda theta: None}, TypeError, "FeynmanKac"),
    ],
)
def test_bad_ascent(changes, error, message):
    arguments = {"family": family, "score": score, "start": 0.0, "step_size": 0.1}
    with pytest.raises(error, match=message):
        fk.gradient_ascent(**(arguments | changes), iterations=3, particles=20, rng=6)


def test_bad_em():
    options = {"start": 0.0, "iterations": 2, "particles": 20, "rng": 7}
    with pytest.raises(ValueError, match="shaped like start"):
        fk.particle_em(family, innovation, lambda total: [total, total], **options)
    with pytest.raises(ValueError, match="maximize must be finite"):
        fk.particle_em(family, innovation, lambda total: np.nan, **options)

    def impossible(theta):
        return fk.FeynmanKac(family(theta).chain, lambda t, previous, x: x - np.inf, 2)

    with pytest.raises(ValueError, match="killed at step 0"):
        fk.particle_em(impossible, innovation, lambda total: total, **options)
