import numpy as np
import pytest
from scipy import integrate, stats

import fkcore as fk
from fkcore.exact import GaussianWalk


def increments(alpha):
    return lambda t, previous, x: alpha * (x - previous)


def chernoff(gap, n=10):
    def log_potential(t, previous, x):
        return gap(previous) ** 2 / (2 * (n - t + 2)) - gap(x) ** 2 / (2 * (n - t + 1))

    return log_potential


@pytest.fixture(scope="module")
def walk():
    return GaussianWalk(lambda x: x >= 15, 10)


def test_exponential_h_has_the_closed_forms_of_chraibi():
    n, a, b = 10, 40, 0.5
    walk = GaussianWalk(lambda x: np.exp(b * (x - a)), n)
    p = np.exp(n * b**2 / 2 - a * b)
    assert walk.expectation() / p == pytest.approx(1)
    assert walk.optimal_variance() / p**2 == pytest.approx(n * np.expm1(b**2))
    assert walk.variance(increments(b)) / p**2 == pytest.approx(n * np.expm1(b**2))
    assert walk.variance() / p**2 == pytest.approx(np.expm1(n * b**2))
    previous, x = np.array([0.3, -4.1]), np.array([1.7, -5.0])
    assert walk.optimal_log_potential(4, previous, x) == pytest.approx(
        b * (x - previous) - b**2 / 2
    )


@pytest.mark.parametrize(("low", "high"), [(14.0, np.inf), (13.97, 14.13)])
def test_a_jump_off_the_grid_matches_one_dimensional_integrals(low, high):
    n, alpha = 15, 1.0

    def mass(mean, variance):
        return -np.diff(stats.norm.sf([low, high], mean, np.sqrt(variance)))[0]

    def second_moment(k):
        drift = -alpha * (k - 1)
        if k == n:
            return mass(drift, n)
        x = np.linspace(-40, 40, 801)
        chance = stats.norm.sf(low, x, (n - k) ** 0.5) - stats.norm.sf(high, x, (n - k) ** 0.5)
        return integrate.trapezoid(chance**2 * stats.norm.pdf(x, drift, k**0.5), x)

    p = mass(0, n)
    exact = sum(np.exp(alpha**2 * (k - 1)) * second_moment(k) - p**2 for k in range(1, n + 1))
    walk = GaussianWalk(lambda x: (low <= x) & (x < high), n)
    assert walk.expectation() / p == pytest.approx(1)
    assert walk.variance(increments(alpha)) / exact == pytest.approx(1)


def test_the_optimal_potentials_attain_the_optimum_and_others_do_not(walk):
    best = walk.optimal_variance()
    assert walk.variance(walk.optimal_log_potential) / best == pytest.approx(1, abs=1e-5)
    for power in (0.95, 1.05):
        changed = walk.variance(lambda *move, c=power: c * walk.optimal_log_potential(*move))
        assert changed > 1.001 * best


def test_the_two_sided_chernoff_potential_has_infinite_variance(walk):
    assert walk.variance(chernoff(lambda x: 15 - x)) == np.inf
    one_sided = walk.variance(chernoff(lambda x: np.maximum(15 - x, 0)))
    assert 1 < one_sided / walk.optimal_variance() < 1.1


def test_a_potential_without_a_mean_has_infinite_variance(walk):
    assert walk.variance(lambda t, previous, x: 0.5 * (x - previous) ** 2) == np.inf


def test_the_optimal_potentials_hold_far_in_the_tail():
    walk = GaussianWalk(lambda x: x >= 20 * 5**0.5, 5)
    assert walk.expectation() / stats.norm.sf(20) == pytest.approx(1)
    ratio = walk.variance(walk.optimal_log_potential) / walk.optimal_variance()
    assert ratio == pytest.approx(1, abs=1e-5)


def test_h_may_change_sign():
    walk = GaussianWalk(lambda x: x - 1, 4)
    assert walk.expectation() == pytest.approx(-1)
    assert walk.variance() == pytest.approx(4)
    assert walk.variance(increments(0)) == pytest.approx(1 + 2 + 3 + 4)


def test_one_step_leaves_nothing_to_select():
    walk = GaussianWalk(lambda x: x > 1, 1)
    bernoulli = stats.norm.sf(1) * stats.norm.cdf(1)
    assert walk.variance(increments(3)) == pytest.approx(bernoulli)
    assert walk.optimal_variance() == pytest.approx(bernoulli)


def test_killed_paths_count_as_zero():
    # Splitting at X_1 > 0.125 with h = 1 counts the survivors of one Bernoulli trial.
    walk = GaussianWalk(np.ones_like, 2)
    variance = walk.variance(lambda t, previous, x: np.where((t == 0) | (x > 0.125), 0, -np.inf))
    assert variance == pytest.approx(stats.norm.sf(0.125) * stats.norm.cdf(0.125), rel=1e-3)


def test_the_engine_has_the_predicted_mean_and_variance():
    walk = GaussianWalk(lambda x: x >= 4, 4)
    model = fk.FeynmanKac(walk.chain, walk.optimal_log_potential, walk.horizon)
    p = fk.estimate(model, lambda x: x >= 4, particles=500, replicates=6000, rng=1)
    assert abs(p.value - walk.expectation()) < 4.5 * p.std_error
    squares = 500 * (p.samples - walk.expectation()) ** 2
    assert abs(squares.mean() - walk.optimal_variance()) < 4.5 * stats.sem(squares)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda w: GaussianWalk(15, 10), TypeError, "h must be a function"),
        (lambda w: GaussianWalk(np.sin, 2.5), ValueError, "whole number"),
        (lambda w: GaussianWalk(np.sin, 10**6), ValueError, "1 and 1000"),
        (lambda w: GaussianWalk(np.sin, 3, spacing=0), ValueError, "spacing"),
        (lambda w: GaussianWalk(lambda x: x > 1000, 3), ValueError, "zero or below"),
        (lambda w: GaussianWalk(lambda x: 1.0, 3), ValueError, "one number a state"),
        (lambda w: GaussianWalk(lambda x: np.exp(x**2), 3), ValueError, "not finite"),
        (lambda w: w.variance(1.1), TypeError, "must be a function"),
        (lambda w: w.variance(lambda t, p, x: x * np.nan), ValueError, "nan at step 0"),
        (lambda w: w.variance(lambda t, p, x: x[:1]), ValueError, "shape .* at step 1"),
        (lambda w: w.optimal_log_potential(10, 0.0, 0.0), ValueError, "horizon=10"),
    ],
)
def test_bad_input_is_refused(walk, call, error, message):
    with pytest.raises(error, match=message):
        call(walk)
