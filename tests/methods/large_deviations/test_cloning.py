import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import fkcore as fk

WALK = fk.Chain(lambda rng, size: np.zeros(size), lambda rng, t, x: x + rng.normal(size=x.shape))


def move(t, previous, x):
    return x - previous


def at_origin(t, previous, x):
    return x == 0


def ring(sites):
    matrix = 0.3 * np.roll(np.eye(sites), 1, axis=1) + 0.7 * np.roll(np.eye(sites), -1, axis=1)
    return matrix, fk.FiniteModel(np.eye(sites)[0], matrix, np.ones(sites), 1).chain


def ring_scgf(sites, k):
    tilted = ring(sites)[0] * np.exp(k * (np.arange(sites) == 0))
    return np.log(np.linalg.eigvals(tilted).real.max())


def gaussian_pair(k):
    return lambda rng, t, x: rng.normal(x + k), lambda x: np.full(len(x), k**2 / 2)


def assert_close(estimate, exact):
    assert np.all(np.abs(estimate.value - exact) < 4.5 * estimate.std_error)
    assert np.all(estimate.std_error < 0.02 * np.abs(exact))


@pytest.mark.parametrize("sites", [5, 6])
@pytest.mark.parametrize("tilt", [False, True])
def test_ring_matches_its_eigenvalue(sites, tilt):
    matrix, chain = ring(sites)
    k = [-1, 0.5, 2]
    tilted = matrix if tilt else None
    result = fk.scgf(chain, at_origin, k, steps=999, particles=500, tilted=tilted, rng=1)
    assert_close(result, np.array([ring_scgf(sites, each) for each in k]))
    assert result.samples.shape == (1, 3)
    assert result.cost == 3 * 500 * (999 - tilt)


@pytest.mark.parametrize("options", [{"resampling": "systematic"}, {"ess_threshold": 0.5}])
def test_other_selections(options):
    assert_close(fk.scgf(WALK, move, 0.5, steps=1000, particles=500, rng=2, **options), 0.125)


@pytest.mark.parametrize("replicates", [1, 3])
def test_default_error_bar_is_calibrated_where_the_plain_average_is_biased(replicates):
    options = {"steps": 240, "particles": 40, "replicates": replicates}
    runs = [fk.scgf(WALK, move, 0.75, rng=seed, **options) for seed in range(100)]
    scores = np.array([(run.value - 0.75**2 / 2) / run.std_error for run in runs])
    plain = [(run.uncorrected.value - 0.75**2 / 2) / run.uncorrected.std_error for run in runs]
    assert abs(scores.mean()) < 4.5 / np.sqrt(100)
    assert abs(scores.std() - 1) < 4.5 / np.sqrt(200)
    assert np.mean(plain) < -0.7


def test_increments_are_summed_over_moves_one_to_steps():
    def clock(t, previous, x):
        return np.full(len(x), t)

    options = {"steps": 10, "particles": 4, "replicates": 2}
    assert fk.scgf(WALK, clock, 2, burn_in=0, **options).value == pytest.approx(11)
    with pytest.warns(fk.EstimateWarning, match="too short"):
        one = fk.scgf(WALK, clock, 1, steps=500, particles=4, burn_in=100)
    assert one.value == pytest.approx(300.5)


@pytest.mark.parametrize("tilt", [False, True])
def test_without_burn_in_the_product_is_unbiased_for_the_finite_sum(tilt):
    matrix, chain = ring(5)
    options = {"steps": 4, "burn_in": 0, "particles": 40, "tilted": matrix if tilt else None}
    result = fk.scgf(chain, at_origin, 0.7, replicates=4000, rng=3, **options)
    products = np.exp(4 * result.uncorrected.samples)
    exact = np.linalg.matrix_power(matrix * np.exp(0.7 * np.eye(5)[0]), 4)[0].sum()
    assert abs(products.mean() - exact) < 4.5 * products.std() / np.sqrt(4000)


def test_a_constant_tilted_potential_is_exact():
    result = fk.scgf(WALK, None, [0, 30], steps=100, particles=5, tilted=gaussian_pair)
    assert result.value == pytest.approx([0, 450])
    assert not result.std_error.any()


def test_same_bits_with_workers_and_executor():
    options = {"steps": 30, "particles": 300, "replicates": 12, "rng": 4}
    alone = fk.scgf(WALK, move, [0.1, 0.1], **options)
    with ThreadPoolExecutor(2) as pool:
        pooled = fk.scgf(WALK, move, [0.1, 0.1], executor=pool, **options)
    assert np.array_equal(alone.samples, pooled.samples)
    threaded = fk.scgf(WALK, move, [0.1, 0.1], workers=2, **options)
    assert np.array_equal(alone.samples, threaded.samples)
    assert alone.value[0] != alone.value[1]


def test_memory_does_not_grow_with_steps():
    def live_bytes(steps):
        seen = []

        def watch(t, previous, x):
            if t == steps:
                seen.append(tracemalloc.get_traced_memory()[0])
            return x - previous

        tracemalloc.start()
        fk.scgf(WALK, watch, 0.1, steps=steps, particles=50, rng=5)
        tracemalloc.stop()
        return seen[0]

    live_bytes(100)
    assert live_bytes(4000) - live_bytes(1400) < 4 * 2600


def test_warnings():
    with pytest.warns(fk.EstimateWarning, match="k = 10: .* collapsed to one ancestor"):
        assert fk.scgf(WALK, move, [0.1, 10], steps=200, particles=100, rng=6).notes
    with pytest.warns(fk.EstimateWarning, match="Every increment was 0"):
        unseen = fk.scgf(WALK, lambda t, previous, x: x > 1e3, 1, steps=100, particles=10)
    assert np.isnan(unseen.std_error)
    with pytest.warns(fk.EstimateWarning, match="too short"):
        assert np.isnan(fk.scgf(WALK, move, 0.1, steps=5, particles=100).std_error)
    far = fk.Chain(lambda rng, size: np.full(size, 50.0), lambda rng, t, x: rng.normal(0.9 * x))
    with pytest.warns(fk.EstimateWarning, match="still drifting"):
        fk.scgf(far, lambda t, p, x: x, 0.01, steps=100, particles=100, replicates=30, rng=7)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"k": np.nan}, ValueError, "k must be a finite"),
        ({"k": []}, ValueError, "k must be a number or a list"),
        ({"burn_in": 20}, ValueError, "leaves none"),
        ({"particles": 1}, ValueError, "at least 2"),
        ({"increment": None}, TypeError, "increment must be a function"),
        ({"increment": lambda t, p, x: 1.0}, ValueError, "increment returned shape"),
        ({"increment": lambda t, p, x: x * np.nan}, ValueError, "increment returned NaN at step 1"),
        ({"tilted": True}, TypeError, "transition matrix"),
        ({"tilted": lambda k: k}, TypeError, "two functions"),
        ({"tilted": ring(5)[0].T}, ValueError, "not the chain's transition"),
        ({"tilted": ring(5)[0], "increment": lambda t, p, x: t * x}, ValueError, "x alone"),
        ({"tilted": ring(5)[0], "chain": WALK}, ValueError, "integers in 0..4"),
    ],
)
def test_bad_input(changes, error, message):
    good = {"chain": ring(5)[1], "increment": at_origin, "k": 1, "steps": 20, "particles": 10}
    with pytest.raises(error, match=message):
        fk.scgf(**good | changes)


def test_rate_function_of_a_coin_is_its_relative_entropy():
    coin = fk.Chain(lambda rng, size: np.zeros(size), lambda rng, t, x: rng.random(len(x)))
    k, a = np.linspace(-2, 2, 9), np.array([0.2, 0.3, 0.75])
    values = fk.scgf(coin, lambda t, previous, x: x < 0.5, k, steps=600, particles=2000, rng=8)
    rate = fk.rate_function(k, values, a)
    assert_close(rate, a * np.log(2 * a) + (1 - a) * np.log(2 - 2 * a))
    assert rate.k == pytest.approx(np.log(a / (1 - a)), abs=0.05)
    assert rate.cost == values.cost
    assert fk.rate_function(k, values).a.shape == (7,)
    with pytest.raises(ValueError, match=r"covers a from 0\.1"):
        fk.rate_function(k, values, 0.9)
    with pytest.raises(ValueError, match="increasing"):
        fk.rate_function(k[::-1], values)
    with pytest.warns(fk.EstimateWarning, match="convex"):
        fk.rate_function(k, values[[0, 1, 2, 3, 5, 4, 6, 7, 8]], 0.5)


def test_rate_function_counts_interpolation_in_its_error_bar():
    def pair(k):
        return WALK.step, lambda x: np.full(len(x), np.expm1(k))  # Poisson increments

    k = np.linspace(-2, 2, 7)
    rate = fk.rate_function(k, fk.scgf(WALK, None, k, steps=50, particles=2, tilted=pair), 3)
    assert 0.3 < abs(rate.value - (3 * np.log(3) - 2)) / rate.std_error < 3
