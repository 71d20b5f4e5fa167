import numpy as np
import pytest

import fkcore as fk
from fkcore._engine.results.pooling import from_samples

X = np.array([0.1, 0.2, 0.4, 0.8])


def noisy(rng, means, replicates=30):
    return [
        from_samples(rng.normal(mean, 0.1 * (1 + i), (replicates, *np.shape(mean))), cost=5)
        for i, mean in enumerate(means)
    ]


@pytest.mark.parametrize("degree", [0, 1, 2, 3])
def test_agrees_with_a_weighted_polyfit(degree):
    points = noisy(np.random.default_rng(1), np.ones(4))
    weights = [1 / point.std_error for point in points]
    fit = fk.extrapolate(X, points, degree=degree)
    expected = np.polyfit(X, [point.value for point in points], degree, w=weights)[::-1]
    assert fit.coefficients.value == pytest.approx(expected)
    assert fit.samples.mean() == pytest.approx(fit.value)
    assert fit.cost == 20


def test_interval_covers_entry_by_entry():
    entries = 20_000
    points = noisy(np.random.default_rng(2), np.outer(3 - 2 * X, np.ones(entries)))
    with pytest.warns(fk.EstimateWarning, match="misses"):
        fk.extrapolate(X, points, degree=0)
    low, high = fk.extrapolate(X, points).interval()
    assert abs(np.mean((low < 3) & (high > 3)) - 0.95) < 4.5 * np.sqrt(0.95 * 0.05 / entries)


def test_exact_estimates_and_unequal_replicates():
    points = [from_samples(np.full(2 + 2 * i, 1.0 + i), cost=0) for i in range(3)]
    fit = fk.extrapolate([1, 2, 3], points)
    assert (fit.value, fit.std_error) == pytest.approx((0, 0))


def test_removes_the_bias_of_a_small_population():
    model = fk.FiniteModel([0.5, 0.5], [[0.6, 0.4], [0.4, 0.6]], [1, 0.5], horizon=200)
    sizes = np.array([8, 16, 64])
    runs = [fk.ground_state(model, particles=n, replicates=200, rng=n) for n in sizes]
    biased = [run.log_eigenvalue.uncorrected for run in runs]
    fit, exact = fk.extrapolate(1 / sizes, biased), np.log(model.top_eigenvalue())
    assert abs(fit.value - exact) < 4.5 * fit.std_error < exact - biased[0].value


def test_bad_input():
    points = noisy(np.random.default_rng(3), np.ones(4))
    for x, estimates, error, message in [
        (X[:3], points, ValueError, "one number for each"),
        (np.ones(4), points, ValueError, "2 different values"),
        (X * np.nan, points, ValueError, "finite"),
        (X, [1, 2, 3, 4], TypeError, "list of Estimates"),
        (X, [*points[:3], from_samples(np.ones(1), cost=0)], ValueError, "3 has no finite"),
        (X, [*points[:3], from_samples(np.ones(2), cost=0)], ValueError, "cannot be weighted"),
    ]:
        with pytest.raises(error, match=message):
            fk.extrapolate(x, estimates)
