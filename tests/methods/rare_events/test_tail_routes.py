"""Simulators on which the score alone misleads. Any warning fails a test."""

import numpy as np
import pytest
from scipy import linalg, stats
from scipy.stats import norm
from tail_models import (
    assert_close,
    first,
    first_passages,
    marked,
    out_of_reach,
    state,
    vector_walk,
    walk,
)

import fkcore as fk

SEEDS = range(3)


def check(exact, chain, score, threshold, horizon, seeds=SEEDS, **options):
    for seed in seeds:
        p = fk.tail_probability(chain, score, threshold, horizon=horizon, rng=seed, **options)
        assert_close(p, exact)
    return p


def late_wear(rng, t, mark):
    return rng.normal(size=len(mark)) + 2.0 * (t > 15) * mark


@pytest.mark.parametrize(("chance", "threshold"), [(1e-3, 30), (1e-6, 30)])
def test_a_defect_drawn_at_the_start(chance, threshold):
    exact = (1 - chance) * norm.sf(threshold / 5) + chance * norm.sf((threshold - 20) / 5)
    assert check(exact, marked(chance, late_wear), first, threshold, 25).cost < 25 * 40_000


def test_a_defect_and_a_compiled_step():
    exact = norm.sf(27 / 5) + 1e-6 * norm.sf(7 / 5)
    p = check(exact, out_of_reach(marked(1e-6, late_wear)), first, 27, 25, keep_paths=True)
    assert "Not searched: noise that does not come from a method of rng" in p.method
    share = p.mean(lambda x: x[:, 1])
    assert abs(share.value - 1e-6 * norm.sf(7 / 5) / exact) < 4.5 * share.std_error


@pytest.mark.parametrize(
    "shocks",
    [
        lambda rng, size: rng.random(size) < 1e-6,
        lambda rng, size: rng.random(size) > 1 - 1e-6,
        lambda rng, size: rng.poisson(1e-6, size),
        lambda rng, size: rng.choice([0, 1, 0], size, p=[0.4, 1e-6, 0.6 - 1e-6]),
        lambda rng, size: rng.multinomial(1, [0.5, 1e-6, 0.5 - 1e-6], size)[:, 1],
        lambda rng, size: rng.hypergeometric(1, 10**6 - 1, 1, size),
        lambda rng, size: rng.random(size, dtype=np.float32) < 1e-6,
        lambda rng, size: stats.bernoulli.rvs(1e-6, size=size, random_state=rng),
    ],
)
def test_a_shock_at_any_step(shocks):
    chain = walk(lambda rng, size: rng.normal(size=size) + 16 * shocks(rng, size))
    counts = np.arange(4)
    exact = stats.binom.pmf(counts, 25, 1e-6) @ norm.sf((29 - 16 * counts) / 5)
    check(exact, chain, state, 29, 25, [0, 1])


def test_a_shock_that_matters_at_one_step_only():
    def step(rng, t, x):
        return rng.normal(x) + 20 * (t == 11) * (rng.random(len(x)) < 1e-6)

    chain = fk.Chain(lambda rng, size: np.zeros(size), step)
    check(norm.sf(6) + 1e-6 * norm.sf(2), chain, state, 30, 25)


def test_both_sides_of_an_absolute_value():
    chain = fk.Chain(
        lambda rng, size: np.zeros(size),
        lambda rng, t, x: rng.normal(x + (0.8 if t <= 10 else -0.85)),
    )
    exact = norm.sf(np.array([24.5, 25.5]) / 20**0.5).sum()
    check(exact, chain, lambda t, x: abs(x), 25, 20)


def test_a_component_that_never_leads_in_plain_paths():
    p = check(
        2 * norm.sf(25 / 20**0.5),
        vector_walk(2),
        lambda t, x: np.maximum(x[:, 0], 4 * x[:, 1] - 75),
        25,
        20,
    )
    assert "2 modes" in p.method


@pytest.mark.parametrize("components", [4, 12])
def test_the_worst_of_many_components(components):
    exact = 1 - norm.cdf(5) ** components
    check(exact, vector_walk(components), lambda t, x: x.max(axis=1), 5 * 12**0.5, 12, [0])


def linear(matrix, noise, horizon):
    """The chain x' = matrix x + noise z from rest, and the deviation of its first coordinate."""
    covariance = np.zeros_like(matrix)
    for _ in range(horizon):
        covariance = matrix @ covariance @ matrix.T + noise @ noise.T

    def step(rng, t, x):
        return x @ matrix.T + rng.normal(size=(len(x), noise.shape[1])) @ noise.T

    return fk.Chain(lambda rng, size: np.zeros((size, len(matrix))), step), covariance[0, 0] ** 0.5


SPRING = linalg.expm(np.array([[0, 0.4], [-0.4, -0.02]])), np.array([[0.0], [1.0]])
CONVEYOR = 0.4 * np.eye(120) + 0.6 * np.eye(120, k=1), np.eye(120)


@pytest.mark.parametrize(("model", "horizon"), [(SPRING, 60), (CONVEYOR, 12)])
def test_a_state_that_knows_more_than_the_score(model, horizon):
    chain, deviation = linear(*model, horizon)
    assert check(norm.sf(6), chain, first, 6 * deviation, horizon, [0]).cost < 20_000 * horizon


def test_splitting_takes_a_forecast_if_the_noise_is_out_of_reach():
    chain, deviation = linear(*SPRING, 60)
    assert (
        "splitting on a forecast"
        in check(norm.sf(5), out_of_reach(chain), first, 5 * deviation, 60).method
    )


def test_a_barrier_that_shifts_would_cross_too_late():
    def drift(x):
        return x + 0.05 * (x - x**3)

    edges = np.linspace(-1.8, 1.8, 1441)
    middles = (edges[1:] + edges[:-1]) / 2
    move = -np.diff(norm.sf((edges - drift(middles)[:, None]) / 0.045))
    law = -np.diff(norm.sf((edges + 1) / 0.045))
    for _ in range(199):
        law = law @ move
    chain = fk.Chain(
        lambda rng, size: -np.ones(size), lambda rng, t, x: rng.normal(drift(x), 0.045)
    )
    check(law[middles > 0.5].sum(), chain, state, 0.5, 200, [0, 1])


def test_few_steps_and_one_big_jump():
    check(1e-30, walk(lambda rng, size: rng.normal(size=size)), state, norm.isf(1e-30) * 5**0.5, 5)
    check(stats.cauchy.sf(1e8), walk(lambda rng, size: rng.standard_cauchy(size)), state, 1e9, 10)


def test_a_price_is_read_in_logs_even_on_a_small_budget():
    chain = fk.Chain(
        lambda rng, size: np.ones(size), lambda rng, t, x: x * rng.lognormal(0, 0.2, len(x))
    )
    check(norm.sf(6), chain, state, np.exp(6), 25, max_cost=2000 * 25)


def test_a_state_too_large_to_regress_on_is_read_by_its_score():
    chain = fk.Chain(
        lambda rng, size: np.zeros((size, 700)), lambda rng, t, x: x + rng.normal(size=(len(x), 1))
    )
    assert "only the score" in check(norm.sf(5), chain, first, 10, 4, [0]).method


def test_several_rare_failures():
    chain = fk.Chain(
        lambda rng, size: np.zeros((size, 4), bool),
        lambda rng, t, x: x | (rng.random(x.shape) < 1e-5),
    )
    exact = stats.binom.sf(2, 4, 1 - (1 - 1e-5) ** 30)
    check(exact, chain, lambda t, x: x.sum(axis=1), 3, 30, when="ever")


def test_a_score_that_is_only_an_indicator():
    check(norm.sf(5), walk(lambda rng, size: rng.normal(size=size)), lambda t, x: x > 20, 1, 16)


def test_a_small_budget_gives_an_honest_tenth():
    chain, deviation = linear(*SPRING, 60)
    options = {"horizon": 60, "relative_error": 0.1, "max_cost": 2000 * 60}
    runs = [fk.tail_probability(chain, first, 6 * deviation, rng=s, **options) for s in range(16)]
    errors = np.array([p.value / norm.sf(6) - 1 for p in runs])
    stated = np.array([p.relative_error for p in runs])
    assert max(p.cost for p in runs) <= 2000 * 60
    assert stated.max() < 0.1
    assert stats.chi2.sf(np.sum((errors / stated) ** 2), len(runs)) > 1e-4


def test_a_route_to_the_milder_of_two_thresholds():
    def step(rng, t, x):
        return np.c_[rng.normal(x[:, 0]), rng.random(len(x)) < 1e-5]

    chain = fk.Chain(lambda rng, size: np.zeros((size, 2)), step)
    exact = [first_passages(1, 0, 14.5, 10).sum() + 1e-4, first_passages(1, 0, 15, 10).sum()]
    check(
        exact, chain, lambda t, x: np.maximum(x[:, 0], 14.7 * x[:, 1]), [14.5, 15], 10, when="ever"
    )


def test_noise_that_must_be_widened():
    chain = walk(lambda rng, size: rng.normal(size=size) ** 2)
    assert check(stats.chi2.sf(100, 30), chain, state, 100, 30).cost < 30 * 40_000
