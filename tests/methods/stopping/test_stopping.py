"""The particle Snell envelope against backward induction on finite chains and on a grid."""

import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats

import fkcore as fk

START = np.array([0.5, 0.3, 0.2])
MOVES = np.array([[0.6, 0.4, 0.0], [0.2, 0.3, 0.5], [0.3, 0.3, 0.4]])
PRIZES = np.array([0.2, 1.0, 3.0])
POTENTIALS = {
    "soft": np.array([1.2, 0.9, 0.5]),
    "hard": np.array([1.0, 0.0, 0.9]),
    "pairs": np.array([[1.3, 0.3, 1.0], [0.4, 1.2, 0.5], [0.9, 1.5, 0.2]]),
}


def prize(t, x):
    return PRIZES[x]


def induction(potential, horizon, reward=prize):
    """The value, and the value of going on at each time as a matrix [previous, x]."""
    sites = np.arange(3)
    envelope, going_on = np.tile(reward(horizon, sites), (3, 1)), {}
    for t in reversed(range(horizon)):
        going_on[t] = np.broadcast_to(potential, (3, 3)) * (MOVES * envelope).sum(axis=1)
        envelope = np.maximum(reward(t, sites), going_on[t])
    return START @ np.diag(envelope), going_on


def assert_close(estimate, exact, precision=0.015):
    assert abs(estimate.value - exact) < 4.5 * estimate.std_error
    assert estimate.relative_error < precision


def assert_brackets(result, exact, width):
    lower, upper = result.lower, result.upper
    assert exact * (1 - width) < lower.value < exact + 4.5 * lower.std_error
    assert exact - 4.5 * upper.std_error < upper.value < exact * (1 + width)


def walk(log_potential=lambda t, previous, x: np.zeros(len(x)), horizon=3, log_density=None):
    chain = fk.Chain(
        lambda rng, size: np.zeros(size),
        lambda rng, t, x: x + rng.normal(size=x.shape),
        log_density or (lambda t, previous, x: -((x - previous) ** 2) / 2),
    )
    return fk.FeynmanKac(chain, log_potential, horizon)


def positive_part(t, x):
    return np.maximum(x, 0)


@pytest.mark.parametrize("kind", POTENTIALS)
def test_finite_chain(kind):
    exact, going_on = induction(POTENTIALS[kind], 4)
    model = fk.FiniteModel(START, MOVES, POTENTIALS[kind], 4)
    result = fk.snell_envelope(model, prize, particles=200, replicates=50, rng=1)
    assert_close(result.upper, exact)
    assert_close(result.lower, exact)

    fine = fk.snell_envelope(model, prize, particles=600, qmc=True, rng=2)
    previous, x = np.divmod(np.arange(9), 3)
    for t, values in going_on.items():
        np.testing.assert_allclose(fine.continuation(t, x, previous), values.ravel(), rtol=0.03)
        clear = np.abs(prize(t, x) / np.maximum(values.ravel(), 1e-9) - 1) > 0.03
        assert (fine.stop(t, x, previous) == (prize(t, x) > values.ravel()))[clear].all()
    assert fine.stop(4, x).all()


def test_envelope_is_unbiased_if_stopping_early_is_forbidden():
    def late(t, x):
        return prize(t, x) - 2.5 if t == 3 else np.full(len(x), -np.inf)

    exact, _ = induction(POTENTIALS["pairs"], 3, late)
    model = fk.FiniteModel(START, MOVES, POTENTIALS["pairs"], 3)
    result = fk.snell_envelope(model, late, particles=12, replicates=400, rng=3)
    assert exact < 0
    assert_close(result.upper, exact, 0.03)
    assert_close(result.lower, exact, 0.03)


def test_bermudan_put_is_bracketed():
    dates, rate, volatility = 50, 0.06, 0.2
    drift, spread = (rate - volatility**2 / 2) / dates, volatility / np.sqrt(dates)
    chain = fk.Chain(
        lambda rng, size: np.full(size, np.log(36)),
        lambda rng, t, x: rng.normal(x + drift, spread),
        lambda t, previous, x: -(((x - previous - drift) / spread) ** 2) / 2,
    )
    model = fk.FeynmanKac(chain, lambda t, previous, x: np.full(len(x), -rate / dates), dates)
    options = {"particles": 200, "replicates": 10, "qmc": True, "rng": 4}
    result = fk.snell_envelope(model, lambda t, x: np.maximum(40 - np.exp(x), 0), **options)
    assert_brackets(result, 4.478, 0.06)  # Longstaff and Schwartz (2001), Table 1
    assert result.stop(25, np.log([31.0, 38.0])).tolist() == [True, False]


def test_knock_out_that_plain_paths_never_survive():
    horizon, edges = 30, np.linspace(-1, 1, 401)
    grid = (edges[1:] + edges[:-1]) / 2

    def reward(t, x):
        return (1 + x) * (np.abs(x) < 1) * (t >= horizon - 3)

    envelope, kernel = reward(horizon, grid), np.diff(stats.norm.cdf(edges - grid[:, None]))
    for t in reversed(range(horizon)):
        envelope = np.maximum(reward(t, grid), kernel @ envelope)
    exact = np.interp(0, grid, envelope)
    model = walk(lambda t, previous, x: np.where(np.abs(x) < 1, 0.0, -np.inf), horizon)
    result = fk.snell_envelope(model, reward, particles=150, replicates=30, qmc=True, rng=5)
    assert exact < 1e-5
    assert_close(result.upper, exact, 0.02)
    assert_close(result.lower, exact, 0.02)


def test_states_may_be_dicts_of_vectors():
    def step(rng, t, x):
        x["at"] += rng.normal(size=x["at"].shape)
        return x

    chain = fk.Chain(
        lambda rng, size: {"at": np.zeros((size, 2))},
        step,
        lambda t, previous, x: -np.sum((x["at"] - previous["at"]) ** 2, axis=1) / 2,
    )
    model = fk.FeynmanKac(chain, lambda t, previous, x: np.zeros(len(x["at"])), 2)
    result = fk.snell_envelope(
        model, lambda t, x: np.sum(x["at"] ** 2, axis=1), particles=200, replicates=60, rng=6
    )
    assert_brackets(result, 4.0, 0.06)  # a submartingale: never stop early
    assert result.stop(1, {"at": [[0.1, 0.0]]}).tolist() == [False]


def test_pairs_are_visited_in_blocks():
    tracemalloc.start()
    fk.snell_envelope(walk(horizon=1), positive_part, particles=4000, rng=7)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4000**2 * 8 / 4


def test_horizon_zero_and_extinction():
    still = fk.snell_envelope(walk(horizon=0), lambda t, x: x - 2, particles=5)
    assert still.upper.value == pytest.approx(-2) == still.lower.value
    doomed = walk(lambda t, previous, x: np.full(len(x), -np.inf if t == 1 else 0.0))
    with pytest.warns(fk.EstimateWarning, match="killed, by step 1"):
        result = fk.snell_envelope(doomed, lambda t, x: np.full(len(x), t + 1), particles=50, rng=8)
    assert result.upper.value == pytest.approx(2) == result.lower.value


def test_same_bits_with_any_workers():
    with ThreadPoolExecutor(2) as executor:
        runs = [
            fk.snell_envelope(walk(), positive_part, particles=30, replicates=4, rng=9, **more)
            for more in ({}, {"workers": 2}, {"executor": executor})
        ]
    for run in runs[1:]:
        assert (run.upper.samples == runs[0].upper.samples).all()
        assert (run.lower.samples == runs[0].lower.samples).all()
        assert run.continuation(1, [0.3]) == runs[0].continuation(1, [0.3])


@pytest.mark.parametrize(
    ("model", "reward", "message"),
    [
        (walk(), lambda t, x: np.full(len(x), np.nan), "reward returned NaN at step 0"),
        (walk(), lambda t, x: 1.0, "reward returned shape"),
        (walk(), lambda t, x: x - np.inf, "-inf at step 3, the horizon"),
        (walk(log_density=lambda t, previous, x: x - np.inf), positive_part, "move that step made"),
        (walk(lambda t, previous, x: x + 800), positive_part, "overflows"),
        (walk(lambda t, previous, x: x + 300, 5), positive_part, "overflows"),
    ],
)
def test_bad_functions(model, reward, message):
    with pytest.raises(ValueError, match=message):
        fk.snell_envelope(model, reward, particles=20, rng=10)


def test_bad_arguments():
    model = walk()
    bare = fk.FeynmanKac(fk.Chain(model.chain.initial, model.chain.step), model.log_potential, 3)
    with pytest.raises(ValueError, match="log_density"):
        fk.snell_envelope(bare, positive_part, particles=10)
    with pytest.raises(ValueError, match="limit"):
        fk.snell_envelope(model, positive_part, particles=10**7)
    result = fk.snell_envelope(model, positive_part, particles=20, rng=11)
    with pytest.raises(ValueError, match="at most 2"):
        result.continuation(3, [0.0])
    with pytest.raises(ValueError, match="one row a point"):
        result.stop(1, 0.0)


def test_the_array_that_a_potential_returns_is_left_alone():
    die = fk.FiniteModel(np.full(6, 1 / 6), np.full((6, 6), 1 / 6), np.ones(6), horizon=2)
    zeros = np.zeros(40_000)
    model = fk.FeynmanKac(die.chain, lambda t, previous, x: zeros[: len(x)], 2)
    fk.snell_envelope(model, lambda t, x: x + 1, particles=100, rng=1)
    assert not zeros.any()
