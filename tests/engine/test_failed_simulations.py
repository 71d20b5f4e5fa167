"""NaN, infinities, ragged states and spent budgets: the right value, or advice that is true."""

import re

import numpy as np
import pytest
from scipy import integrate, stats

import fkcore as fk

sf = stats.norm.sf


def agrees(estimate, exact):
    return np.all(np.abs(estimate.value - exact) < 4.5 * estimate.std_error)


def diverging(level, result=np.inf):
    return lambda t, x: np.where(x >= level, result, x)


@pytest.mark.parametrize("steer", [None, False])
def test_an_infinite_score_is_a_hit_of_tail_probability(walk, steer):
    p = fk.tail_probability(walk, diverging(12), [10, 50], horizon=9, steer=steer, rng=1)
    assert agrees(p, [sf(10 / 3), sf(4)])


def test_an_infinite_score_lies_above_every_quantile(walk):
    level = fk.tail_quantile(walk, diverging(13), sf(4), horizon=9, rng=1)
    assert agrees(level, 12)


def test_an_infinite_score_is_a_hit_of_splitting():
    p = fk.subset_simulation(lambda x: diverging(4)(0, x[:, 0]), 4.2, inputs=1, rng=1)
    assert agrees(p, sf(4))
    ruin = fk.Chain(
        lambda rng, size: np.ones(size),
        lambda rng, t, x: x + np.where(rng.random(len(x)) < 1 / 3, 1, -1),
    )
    p = fk.hitting_probability(ruin, diverging(10), 99, stop=lambda t, x: x == 0, rng=1)
    assert agrees(p, 1 / (2**10 - 1))


def shown(error):
    return float(re.search(r"One had x = \[?(?:load=)?(-?\d+\.?\d*)", str(error.value))[1])


@pytest.mark.parametrize(
    "call",
    [
        lambda walk, score: fk.tail_probability(walk, score, 9, horizon=9, rng=1),
        lambda walk, score: fk.hitting_probability(walk, score, 9, stop=lambda t, x: x < -1, rng=1),
        lambda walk, score: fk.subset_simulation(
            lambda x: score(0, x["load"]), 9, inputs={"load": stats.norm(4, 1)}, rng=1
        ),
    ],
)
def test_a_score_of_nan_shows_its_input_and_is_never_told_to_count_as_safe(walk, call):
    with pytest.raises(
        ValueError, match=r"score returned NaN.*return inf, which is a hit"
    ) as error:
        call(walk, diverging(6, np.nan))
    assert shown(error) >= 6 and "-inf" not in str(error.value)


def failing_above(level):
    def step(rng, t, x):
        return np.where(x > level, np.nan, x + rng.normal(size=len(x)))

    return fk.Chain(lambda rng, size: rng.normal(size=size), step)


def log_likelihood(t, x, y):
    assert np.isfinite(x).all()
    return stats.norm.logpdf(y, x)


def test_a_failed_step_shows_the_state_that_it_started_from():
    with pytest.raises(ValueError, match=r"step returned NaN at step 1.*drop_failed=True") as error:
        fk.particle_filter(failing_above(1), log_likelihood, [0, 0], particles=100, rng=1)
    assert shown(error) > 1


@pytest.mark.parametrize("options", [{}, {"ess_threshold": 0.3}, {"qmc": True}])
@pytest.mark.parametrize("second", [1.0, None])
def test_a_filter_drops_and_counts_the_particles_that_failed(options, second):
    result = fk.particle_filter(
        failing_above(0.5),
        log_likelihood,
        [0.0, second],
        particles=1000,
        replicates=30,
        drop_failed=True,
        rng=1,
        **options,
    )

    def density(x):
        return stats.norm.pdf(x) ** 2 * (stats.norm.pdf(1, x, 2**0.5) if second else 1)

    assert agrees(result.likelihood, integrate.quad(density, -9, 0.5)[0])
    assert result.log_increments.sum() == pytest.approx(result.log_likelihood)
    share = sf(0.5) if "ess_threshold" in options else sf(0.5 * 2**0.5)  # unselected, or selected
    assert result.failed[0] == 0 and result.failed[1] == pytest.approx(30_000 * share, rel=0.07)
    assert "failed particles dropped" in repr(result)


def test_a_failure_in_a_gap_at_the_start_or_in_the_likelihood_is_dropped_too():
    def initial(rng, size):
        return np.where(rng.random(size) < 0.5, np.inf, 0.0)

    def step(rng, t, x):
        return np.where((t == 1) & (rng.random(len(x)) < 0.5), np.nan, rng.random(len(x)))

    result = fk.particle_filter(
        fk.Chain(initial, step),
        lambda t, x, y: np.where(x > 0.5, np.nan, 0.0),
        [0, None, 0],
        particles=500,
        replicates=30,
        drop_failed=True,
        rng=1,
    )
    assert agrees(result.likelihood, 1 / 8) and agrees(result.means[1:], [0.5, 0.25])


def test_a_guided_filter_drops_its_failed_proposals():
    chain = fk.Chain(
        lambda rng, size: np.zeros(size),
        lambda rng, t, x: rng.normal(x),
        lambda t, previous, x: stats.norm.logpdf(x, previous),
    )
    result = fk.particle_filter(
        chain,
        log_likelihood,
        [None, 1.0],
        proposal=lambda rng, t, x, y: diverging(0.5, np.nan)(t, rng.normal(x + y)),
        proposal_log_density=lambda t, previous, x, y: stats.norm.logpdf(x, previous + y),
        particles=1000,
        replicates=30,
        drop_failed=True,
        rng=1,
    )
    assert agrees(result.likelihood, stats.norm.pdf(1, 0, 2**0.5) / 2)


def test_a_ragged_state_gets_our_message():
    chain = fk.Chain(lambda rng, size: [[0.0] * (k + 1) for k in range(size)], lambda rng, t, x: x)
    with pytest.raises(ValueError, match=r"initial returned rows of unequal length.*Pad them"):
        fk.run(fk.FeynmanKac(chain, lambda t, previous, x: x, 1), particles=5)


def test_a_spent_budget_says_what_would_fit_and_that_fits():
    def call(max_cost):
        return fk.subset_simulation(lambda x: x[:, 0], 2.5, inputs=2, max_cost=max_cost, rng=1)

    with pytest.raises(RuntimeError, match="It met the event") as error:
        call(20_000)
    assert agrees(call(float(re.search(r"max_cost=(\S+) should", str(error.value))[1])), sf(2.5))
    with pytest.raises(RuntimeError, match="each factor of 10") as error:
        call(2000)
    assert "impossible" not in str(error.value)


def test_a_spent_budget_does_not_doubt_a_target_that_was_reached(walk):
    with pytest.raises(RuntimeError, match="though it reached the target"):
        fk.hitting_probability(
            walk, lambda t, x: x, 2, stop=lambda t, x: x < -9, levels=[2], max_cost=10_000, rng=1
        )
