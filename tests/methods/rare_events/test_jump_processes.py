"""Jump processes and weighted ensembles, against closed forms and the exact module."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, sparse, stats

import fkcore as fk
from fkcore._engine import equilibrium
from fkcore._kernels.jumps import branch
from fkcore._methods.rare_events.ensembles.ensemble import thin

seeded = settings(max_examples=15, deadline=None, derandomize=True)


def count(t, x):
    return x[:, 0]


def agrees(estimate, exact):
    return np.all(np.abs(estimate.value - exact) <= 4.5 * estimate.std_error)


def plant(units, failures, repairs):
    one, units = np.eye(len(units)), np.array(units)
    return fk.JumpProcess(
        0 * units,
        np.vstack([one, -one]),
        lambda x: np.hstack([(units - x) * failures, x * repairs]),
    )


def line(start, up, down):
    return fk.JumpProcess([start], [1, -1], lambda n: np.hstack([up(n) + 0 * n, down(n) + 0 * n]))


SIX = plant([6], 1e-5, 0.1)
QUEUE = line(0, lambda n: 1.0, lambda n: 2.0 * (n > 0))


def test_snapshots_have_the_law_of_the_generator():
    chain, rng = plant([3], 1.0, 2.0).chain(0.4), np.random.default_rng(1)
    x = chain.step(rng, 2, chain.step(rng, 1, chain.initial(rng, 100_000)))
    expected = 100_000 * stats.binom.pmf(range(4), 3, (1 - np.exp(-3 * 0.8)) / 3)
    assert stats.chisquare(np.bincount(x[:, 0]), expected).pvalue > 1e-4


def test_exact_answers_have_their_closed_forms():
    down = 1e-5 / (1e-5 + 0.1)
    tiny = {"rel": 1e-9, "abs": 0}
    assert fk.exact.stationary_probability(SIX, count, 4) == pytest.approx(
        stats.binom.sf(3, 6, down), **tiny
    )
    for horizon in (7.0, 3e3, 1e12):
        exact = stats.binom.sf(3, 6, -down * np.expm1(-0.10001 * horizon))
        assert fk.exact.tail_probability(SIX, count, 4, horizon=horizon) == pytest.approx(
            exact, **tiny
        )
    assert fk.exact.mean_hitting_time(QUEUE, count, 50) == pytest.approx(2.0**51 - 52, **tiny)
    arrivals = line(0, lambda n: 1.0, lambda n: 0.0)
    p = fk.exact.tail_probability(arrivals, count, 1500, horizon=1200, when="ever")
    assert p == pytest.approx(stats.poisson.sf(1499, 1200), **tiny)


def test_too_many_states_are_refused():
    with pytest.raises(ValueError, match="over 150,000 states"):
        fk.exact.stationary_probability(plant([1] * 40, 1e-3, 1), count, 1)


@seeded
@given(st.integers(0, 2**32), st.integers(2, 12))
def test_elimination_and_iteration_balance_the_flows(seed, size):
    rng = np.random.default_rng(seed)
    rates = rng.random((size, size)) * (rng.random((size, size)) < 0.3) + np.roll(
        np.eye(size), 1, 1
    )
    np.fill_diagonal(rates, 0)
    exact = linalg.null_space((rates - np.diag(rates.sum(axis=1))).T)[:, 0]
    for solve in (equilibrium.equilibrium, equilibrium._iterated):
        law = solve(sparse.csr_array(rates))
        assert law / law.sum() == pytest.approx(exact / exact.sum(), rel=1e-8)


@seeded
@given(st.integers(0, 2**32), st.integers(1, 9))
def test_sampled_jumps_keep_their_chances(seed, most):
    rates = np.random.default_rng(seed).random(8) ** 9 * (np.arange(8) != 3)
    rows = np.tile(rates, (20_000, 1))
    _, jumps, chances = branch(rows, rows.sum(axis=1), most, (np.arange(20_000) + 0.5) / 20_000)
    assert np.bincount(jumps, chances) / 20_000 == pytest.approx(rates / rates.sum(), rel=0.01)


@seeded
@given(st.integers(0, 2**32), st.booleans())
def test_thinning_keeps_each_states_weight_on_average(seed, merges):
    rng = np.random.default_rng(seed)
    x, weights = rng.integers(8, size=(40, 1)), 0.1 + rng.random(40) ** 4
    draws = (
        thin(rng, x[:, 0] // 4, weights, 6, x, None if merges else rng.random(40))
        for _ in range(200)
    )
    sums = np.array([np.bincount(x[rows, 0], new, 8) for rows, new in draws])
    gaps = np.abs(sums.mean(axis=0) - np.bincount(x[:, 0], weights, 8))
    assert (gaps <= 5 * sums.std(axis=0) / 200**0.5 + 0.02 * sums.mean(axis=0)).all()


@pytest.mark.parametrize(
    ("process", "score", "threshold"),
    [
        (SIX, count, 4),
        (plant([2, 7], [1e-8, 1e-3], [1, 0.1]), lambda t, x: (x == [2, 7]).any(axis=1), 1),
        (
            fk.JumpProcess(
                [0], [1, -1, 3], lambda n: np.hstack([1e-4 * (4 - n), n, 1e-11 * (n < 2)])
            ),
            count,
            4,
        ),
    ],
    ids=["stiff", "yes or no", "common cause"],
)
def test_the_three_questions(process, score, threshold):
    for call, options in [
        ("tail_probability", {"horizon": 500.0, "when": "ever", "relative_error": 0.02}),
        ("tail_probability", {"horizon": 500.0, "relative_error": 0.1}),
        ("mean_hitting_time", {}),
        ("stationary_probability", {}),
    ]:
        found = getattr(fk, call)(process, score, threshold, **options, rng=1)
        options.pop("relative_error", None)
        assert agrees(found, getattr(fk.exact, call)(process, score, threshold, **options))


def test_many_jumps_are_sampled_without_bias():
    units = plant([1] * 60, 0.01, 1.0)
    p = fk.tail_probability(units, lambda t, x: x.sum(axis=1), 4, horizon=0.5, when="ever", rng=1)
    assert agrees(
        p, fk.exact.tail_probability(plant([60], 0.01, 1.0), count, 4, horizon=0.5, when="ever")
    )


def test_a_hit_before_a_stop_or_a_deadline():
    ruin = line(1, lambda n: 1.0, lambda n: 2.0)
    p = fk.hitting_probability(
        ruin, count, 12, stop=lambda t, x: x[:, 0] == 0, relative_error=0.02, rng=1
    )
    assert agrees(p, 1 / (2**12 - 1)) and (p.states == 12).all()
    arrivals = line(0, lambda n: 1.0, lambda n: 0.0)
    p = fk.hitting_probability(arrivals, count, 4, stop=lambda t, x: t > 2, rng=1)
    assert agrees(p, stats.poisson.sf(3, 2)) and p.times.max() <= 2


@pytest.mark.parametrize("when", ["end", "ever"])
def test_the_quantile_of_a_count(when):
    arrivals = line(0, lambda n: 2.0, lambda n: 0.0)
    level = fk.tail_quantile(arrivals, count, [0.2, 1e-6], horizon=1.5, when=when, rng=1)
    assert (level.value == stats.poisson.isf([0.2, 1e-6], 3)).all()
    tail = stats.poisson.expect(lambda n: np.maximum(n - level.value[1], 0), (3,))
    assert agrees(level.shortfall[1], level.value[1] + tail / 1e-6)


def test_a_random_start_counts_its_hits_at_once():
    process = fk.JumpProcess(lambda rng, size: 4 * rng.integers(2, size=size), [1, -1], QUEUE.rates)
    assert agrees(fk.mean_hitting_time(process, count, 4, rng=1), (2**5 - 6) / 2)
    assert fk.mean_hitting_time(QUEUE, count, 0).value == 0


def test_a_chains_mean_time_and_share():
    def step(rng, t, x):
        return np.maximum(x + np.where(rng.random(len(x)) < 1 / 3, 1, -1), 0)

    chain, options = (
        fk.Chain(lambda rng, size: np.zeros(size, int), step),
        {"relative_error": 0.02, "rng": 1},
    )
    assert agrees(fk.stationary_probability(chain, lambda t, x: x, 14, **options), 2.0**-14)
    assert agrees(fk.mean_hitting_time(chain, lambda t, x: x, 14, **options), 3 * (2**15 - 16))


def test_a_second_well_that_would_take_a_million_steps_to_fill():
    well = fk.Chain(
        lambda rng, n: -np.ones(n), lambda rng, t, x: rng.normal(x + 0.04 * (x - x**3), 0.045)
    )
    assert agrees(fk.stationary_probability(well, lambda t, x: x, 0, rng=1), 0.5)


def test_what_has_no_long_run_says_so():
    free = line(0, lambda n: 1.0, lambda n: 1.0 * (n > 0))
    with pytest.warns(fk.EstimateWarning, match="no equilibrium"):
        fk.stationary_probability(free, count, 3, max_cost=2e7, rng=1)
    seasons = fk.Chain(lambda rng, n: np.zeros(n), lambda rng, t, x: rng.normal(x / 2 + (t > 100)))
    with pytest.raises(ValueError, match="not the same at time 183"):
        fk.mean_hitting_time(seasons, lambda t, x: x, 5)
    mortal = line(3, lambda n: 1.0 * n, lambda n: 2.0 * n)
    with pytest.warns(fk.EstimateWarning, match="infinite"):
        assert fk.mean_hitting_time(mortal, count, 9).value == np.inf
    assert fk.exact.mean_hitting_time(mortal, count, 9) == np.inf
    with pytest.raises(ValueError, match="no way out"):
        fk.stationary_probability(mortal, count, 9)


def test_an_explosion_meets_the_budget():
    births = line(1, lambda n: 1.0 * n**2, lambda n: 0.0)
    with pytest.raises(RuntimeError, match="may explode"):
        fk.tail_probability(births, count, 10, horizon=9, max_cost=1e7)


@pytest.mark.parametrize(
    ("rates", "message"),
    [
        (
            lambda n: np.hstack([2.5 - n, 0 * n]),
            r"jump 0, which adds \[1\], is -0.5 in the state \[3\]",
        ),
        (lambda n: np.hstack([1 + n, np.where(n > 1, np.nan, 0)]), "jump 1.* is nan"),
        (lambda n: np.hstack([1 + n, np.where(n > 1, np.inf, 0)]), "jump 1.* is inf"),
        (lambda n: n + 1, r"returned shape \(\d+, 1\)"),
        (lambda n: [n[:, 0], n[:, 0]], "returned a list"),
    ],
)
def test_bad_rates_are_named(rates, message):
    with pytest.raises(ValueError, match=message):
        fk.mean_hitting_time(fk.JumpProcess([0], [1, -1], rates), count, 9)


def test_rates_take_no_time():
    with pytest.raises(TypeError, match=r"rates\(x\)"):
        fk.JumpProcess([0], [1], lambda t, x: x)


def test_cloning_gives_the_current_of_a_tasep_ring_and_a_time_integral():
    one = np.eye(6)
    ring = fk.JumpProcess(
        [1, 1, 1, 0, 0, 0], np.roll(one, 1, 1) - one, lambda x: x * (1 - np.roll(x, -1, 1))
    )
    for increment, integrand in [
        (lambda t, previous, x: np.ones(len(x)), None),
        (None, lambda x: x[:, 0]),
    ]:
        exact = [fk.exact.scgf(ring, increment, k, integrand=integrand) for k in (-0.7, 0.5)]
        options = {"integrand": integrand, "duration": 150, "particles": 1000, "rng": 1}
        rate = fk.scgf(ring, increment, [-0.7, 0.5], **options)
        assert agrees(rate, exact) and rate.relative_error.max() < 0.02
