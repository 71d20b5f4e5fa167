"""The finite oracle, against enumeration, closed forms and published values."""

import itertools
import math
import pickle

import numpy as np
import pytest
from finite_models import KINDS, enumerate_particles, random_example
from pytest import approx
from scipy import stats

import fkcore as fk
from fkcore.exact._logspace import log_matmul

HALF, M, G = [0.5, 0.5], np.array([[0.7, 0.3], [0.4, 0.6]]), np.array([1, 0.25])


def paths(example):
    """Every path, its probability, and its running products of potentials, from the empty one."""
    n = len(example.potentials)
    x = np.array(list(itertools.product(range(len(example.initial)), repeat=n + 1))).T
    chance = example.initial[x[0]] * np.prod(
        [example.transitions[t][x[t], x[t + 1]] for t in range(n)], axis=0
    )
    g = [example.potential(t, x[max(t - 1, 0)], x[t]) for t in range(n)]
    return x, chance, np.cumprod([np.ones(len(chance)), *g], axis=0)


def given(values, chance, x):
    """E[values | x], path by path."""
    return (np.bincount(x, chance * values) / np.bincount(x, chance))[x]


def test_two_state_reference_values():
    model = fk.FiniteModel(HALF, M, G, 10)
    assert math.exp(model.log_normalizer()) == approx(0.04548399267, rel=1e-9)
    expected = [2.925690321, 0.3540461742, 0.03162063595]
    assert model.relative_variance([2, 10, 100]) == approx(expected, rel=1e-9)
    assert isinstance(model.relative_variance(10), float)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("particles", "states", "horizon"), [(1, 3, 4), (2, 3, 2), (2, 2, 3), (3, 2, 2)]
)
@pytest.mark.parametrize("measure", ["gamma", "plain"])
def test_variance_against_every_history(kind, particles, states, horizon, measure):
    example = random_example(kind, particles, states, horizon)
    for f in np.ones(states), np.array([2.0, -0.7, 0.0])[:states]:
        mean, variance = enumerate_particles(example, particles, f, measure)
        assert example.model.expectation(f, measure=measure) == approx(mean, rel=1e-10)
        exact = example.model.relative_variance(particles, f, measure=measure)
        assert exact == approx(variance / mean**2, rel=1e-9)


@pytest.mark.parametrize("kind", KINDS)
def test_flows_against_every_path(kind):
    example = random_example(kind, 1, states=3, horizon=4)
    model, (x, chance, products) = example.model, paths(example)
    for t, updated in [*((t, False) for t in range(5)), *((t, True) for t in range(4))]:
        gamma = np.bincount(x[t], chance * products[t + updated])
        assert model.gamma(t, updated=updated) == approx(gamma)
        assert model.eta(t, updated=updated) == approx(gamma / gamma.sum())
        assert model.log_normalizer(t + updated) == approx(math.log(gamma.sum()))
    assert model.expectation(lambda x: x == 1, measure="eta") == approx(model.eta(4)[1])


def test_matrix_potential_is_a_vector_potential_on_pairs():
    """On enough states to leave the small-array paths of the arithmetic."""
    example, states = random_example("matrix", 2, states=6, horizon=7), 6
    transition = np.einsum("xv,xy->xvy", np.eye(states), example.transitions[0]).reshape(states, -1)
    pairs = fk.FiniteModel(
        np.diag(example.initial).ravel(),
        np.tile(transition, (states, 1)),
        example.potentials[0].ravel(),
        7,
    )
    f = np.arange(states) - 1.0
    for measure in "gamma", "plain":
        expected = pairs.relative_variance([2, 50], np.tile(f, states), measure=measure)
        assert example.model.relative_variance([2, 50], f, measure=measure) == approx(expected)


def test_coefficients_are_sums_over_coalescence_times():
    model, q = fk.FiniteModel(HALF, M, G, 4), G[:, None] * M
    expected = np.zeros(6)
    for merges in itertools.product([False, True], repeat=5):
        pair = np.outer(HALF, HALF)
        for t, merge in enumerate(merges):
            pair = q.T @ pair @ q if t else pair
            pair = np.diag(pair.sum(axis=1)) if merge else pair
        expected[sum(merges)] += pair.sum() / model.gamma().sum() ** 2 - 1
    assert model.coalescence_coefficients() == approx(expected)
    assert model.coalescence_coefficients(up_to=2) == approx(expected[:3])


@pytest.mark.parametrize("kind", KINDS)
def test_coefficients_and_the_limit_match_the_variance(kind):
    model, s = random_example(kind, 3, states=4, horizon=6).model, np.arange(8)
    v = model.coalescence_coefficients()
    assert v @ (0.8 ** (7 - s) * 0.2**s) == approx(model.relative_variance(5))
    assert v[1] == approx(model.asymptotic_variance(relative=True))
    f = [1.0, -2.0, 0.5, 3.0]
    for measure in "gamma", "plain":
        limit = 1e15 * model.relative_variance(1e15, f, measure=measure)
        mean = model.expectation(f, measure=measure)
        assert model.asymptotic_variance(f, measure=measure) == approx(limit * mean**2)


def test_independent_draws_in_closed_form_over_a_long_horizon():
    model = fk.FiniteModel(HALF, [HALF, HALF], [3e-3, 1e-3], 10_000)
    assert model.log_normalizer() == approx(10_000 * math.log(2e-3), rel=1e-13)
    assert model.eta() == approx(HALF)
    logs = model.relative_variance([2, 10**6], log=True)
    assert logs[0] == approx(10_000 * math.log1p(0.25 / 2), rel=1e-11)
    assert math.exp(logs[1]) == approx(math.expm1(10_000 * math.log1p(0.25e-6)), rel=1e-9)
    assert fk.FiniteModel(HALF, [HALF, HALF], [3, 1], 0).relative_variance(5) == 0
    assert fk.FiniteModel(HALF, M, [3, 3], 20).relative_variance(5) == 0


def test_a_state_far_below_underflow_can_come_back():
    model = fk.FiniteModel(HALF, np.eye(2), lambda t: [1, 1e-200] if t < 5 else [1e-250, 1], 10)
    assert model.log_normalizer() == approx(math.log(0.5) - 1000 * math.log(10))
    assert model.eta() == approx([0, 1])
    assert model.relative_variance(1) == approx(1)  # one particle: a fair coin


def test_log_matmul_keeps_entries_that_underflow():
    rng = np.random.default_rng(4)
    left, right = rng.normal(0, 2000, (2, 12, 12)), rng.normal(0, 2000, (12, 12))
    left[:, :4, :6] = right[6:, :4] = -np.inf
    expected = np.logaddexp.reduce(left[..., None] + right, axis=2)
    np.testing.assert_allclose(log_matmul(left, right), expected, rtol=1e-12)


def test_eta_variance_without_mixing():
    """Without moves the error at each step is binomial, and is carried on by a known slope."""
    model, p = fk.FiniteModel(HALF, np.eye(2), [1, 0.8], 6), 1 / (1 + 0.8 ** np.arange(7))
    expected = (p[-1] * (1 - p[-1])) ** 2 * np.sum(1 / (p * (1 - p)))
    assert model.asymptotic_variance([1, 0], measure="eta") == approx(expected)


@pytest.mark.parametrize("kind", ["vector", "matrix"])
def test_chraibi_13_and_16_against_every_path(kind):
    example, h = random_example(kind, 5, states=3, horizon=4), np.array([0.0, -0.5, 2.0])
    model, (x, chance, products) = example.model, paths(example)
    p, outlook = chance @ h[x[-1]], [given(h[x[-1]], chance, now) for now in x]
    terms = [(chance @ g) * (chance @ (u**2 / g)) for g, u in zip(products, outlook, strict=True)]
    assert model.asymptotic_variance(h, measure="plain") == approx(sum(terms) - 5 * p**2)
    roots = [chance @ np.sqrt(given(outlook[k] ** 2, chance, x[k - 1])) for k in range(1, 5)]
    optimum = chance @ outlook[0] ** 2 + np.sum(np.square(roots)) - 5 * p**2
    assert model.optimal_variance(h) == approx(optimum)
    assert model.optimal_variance(h, relative=True) == approx(optimum / p**2)
    assert model.asymptotic_variance(h, measure="plain") > optimum


def test_optimal_potentials_that_kill_lose_nothing_and_a_floor_costs_little():
    climb = 0.8 * np.eye(9) + 0.2 * np.eye(9, k=1)
    climb[-1, -1] = 1
    model, h = fk.FiniteModel(np.eye(9)[0], climb, np.ones(9), 8), lambda x: x >= 6
    assert model.optimal_model(h).expectation(h) == approx(stats.binom.sf(5, 8, 0.2))
    assert model.optimal_model(h).expectation(np.ones(9)) < 0.9
    floored = [model.optimal_model(h, floor=floor) for floor in (1, 1e-2, 1e-7)]
    assert floored[0].expectation(np.ones(9)) == approx(1)
    costs = [m.asymptotic_variance(h, measure="plain") / model.optimal_variance(h) for m in floored]
    assert costs[0] > costs[1] > costs[2] > 1
    assert costs[2] == approx(1)


def test_mixing_constants_by_hand():
    model = fk.FiniteModel(HALF, M, G, 10)
    plain, hat = model.mixing_constants(), model.mixing_constants(hat=True)
    assert plain.factors == approx(np.full(11, 4 * 2))
    assert plain.product_bound(100) == approx((1 + 8 / 99) ** 11 - 1)
    assert (plain.linear_bound(89), plain.linear_bound(80)) == approx((4 * 88 / 89, math.inf))
    assert model.mixing_constants(2).factors == approx(np.full(11, 16 * 0.48 / 0.39))
    assert hat.delta == approx(np.full(11, 0.775 / 0.55))
    assert hat.beta == approx(np.full(11, (0.15 / 0.55) / (0.075 / 0.775)))
    assert hat.delta_tilde == approx(np.full(11, 4))


def test_mixing_constants_where_the_conditions_fail():
    wall = fk.FiniteModel([0.01, 0.99], [[0.01, 0.99]] * 2, [1, 0], 1)
    assert wall.mixing_constants().product_bound(100) == math.inf
    assert wall.mixing_constants(hat=True).factors == approx([100, 100])
    still = fk.FiniteModel(HALF, np.eye(2), G, 3)
    assert np.isinf(still.mixing_constants(3).beta).all()
    doomed = fk.FiniteModel(HALF, [[0, 1], [0, 1]], [1, 0], 3)
    assert np.isinf(doomed.mixing_constants(hat=True).factors).all()


@pytest.mark.parametrize(("kind", "hat"), [("vector", False), ("vector", True), ("obstacle", True)])
@pytest.mark.parametrize("m", [1, 2])
def test_bounds_hold(kind, hat, m):
    for seed in range(5):
        model = random_example(kind, seed, states=3, horizon=4).model
        constants = model.mixing_constants(m, hat=hat)
        particles = 2 + int(constants.factors.sum())
        bounds = constants.product_bound(particles), constants.linear_bound(particles)
        assert model.relative_variance(particles) < bounds[0] < bounds[1] < math.inf


@pytest.mark.parametrize("shape", [(6,), (6, 6)])
@pytest.mark.parametrize("laziness", [0.0, 0.5])
def test_top_eigenpair_on_a_ring(shape, laziness):
    ring = 0.3 * np.roll(np.eye(6), 1, axis=1) + 0.7 * np.roll(np.eye(6), -1, axis=1)
    transition = laziness * np.eye(6) + (1 - laziness) * ring
    g = np.random.default_rng(6).uniform(0.1, 3, shape)
    model, q = fk.FiniteModel(np.eye(6)[0], transition, g, 1), g.reshape(6, -1) * transition
    value, (left, right) = model.top_eigenvalue(), model.top_eigenvectors()
    assert value == approx(np.linalg.eigvals(q).real.max(), rel=1e-12)
    assert left @ q == approx(value * left, rel=1e-12)
    assert q @ right == approx(value * right, rel=1e-12)
    assert (left.sum(), right.max()) == approx((1, 1))


def test_top_eigenpair_of_a_drifting_walk_between_walls():
    sites, up = 150, 0.1
    walk = up * np.eye(sites + 2, k=1) + (1 - up) * np.eye(sites + 2, k=-1)
    walk[[0, -1]] = np.eye(sites + 2)[[0, -1]]
    model = fk.FiniteModel(np.eye(sites + 2)[1], walk, np.pad(np.ones(sites), 1), 1)
    angle, x = math.pi / (sites + 1), np.arange(1, sites + 1)
    assert model.top_eigenvalue() == approx(0.6 * math.cos(angle), rel=1e-12)
    ground = 3.0**x * np.sin(angle * x)
    np.testing.assert_allclose(model.top_eigenvectors()[1][1:-1], ground / ground.max(), rtol=1e-8)


@pytest.mark.parametrize("states", [1, 2, 5, 8, 37])
def test_step_inverts_the_distribution_function_with_one_uniform(states):
    rng = np.random.default_rng(states)
    weights = rng.random((states, states)) * (rng.random((states, states)) < 0.6) + np.eye(states)
    transition = weights / weights.sum(axis=1, keepdims=True)
    chain = fk.FiniteModel(transition[0], transition, np.ones(states), 1).chain
    ours, twin = np.random.default_rng(1), np.random.default_rng(1)
    x = chain.initial(ours, 2000)
    assert (x == np.searchsorted(transition[0].cumsum(), twin.random(2000))).all()
    y = chain.step(ours, 1, x)
    assert (y == (transition.cumsum(axis=1)[x] <= twin.random((2000, 1))).sum(axis=1)).all()
    assert ours.random() == twin.random()
    assert chain.log_density(1, x, y) == approx(np.log(transition[x, y]))


def test_step_takes_a_time_for_each_row():
    model = fk.FiniteModel(np.eye(5)[0], lambda t: np.roll(np.eye(5), t, axis=1), np.ones(5), 4)
    t, x = np.array([3, 1, 2, 1, 3]), np.array([0, 1, 2, 3, 4])
    assert (model.chain.step(np.random.default_rng(0), t, x) == (x + t) % 5).all()


def test_model_keeps_its_own_copy_and_pickles():
    transition = M.copy()
    model = fk.FiniteModel(HALF, transition, G, 10)
    transition[:] = 0.5
    assert pickle.loads(pickle.dumps(model)).relative_variance(10) == approx(0.3540461742)


def test_a_model_that_kills_everything():
    model = fk.FiniteModel([1, 0], [[0, 1], [0, 1]], [1, 0], 3)
    assert model.log_normalizer() == -math.inf
    assert model.gamma().sum() == model.top_eigenvalue() == model.expectation([1, 1]) == 0
    assert model.eta(1) == approx([0, 1])
    for call in model.eta, model.asymptotic_variance, lambda: model.relative_variance(5):
        with pytest.raises(ValueError, match="every path at step 1"):
            call()


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ((HALF, [[0.7, 0.3], [0.4, 0.5]], G, 3), ValueError, "row 1 of transition sums to 0.9"),
        ((HALF, [[1.5, -0.5], HALF], G, 3), ValueError, "-0.5 in row 0, column 1"),
        ((HALF, lambda t: M * (t < 3), G, 3), ValueError, r"row 0 of transition\(3\)"),
        ((HALF, M, [1, -1], 3), ValueError, "potential is -1.0 in row 1"),
        ((HALF, M, lambda t: [1, np.nan], 3), ValueError, r"potential\(0\) is nan"),
        ((HALF, M, [1, 1, 1], 3), ValueError, r"need \(2,\) or \(2, 2\)"),
        ((HALF, M, [1j, 1], 3), TypeError, "real numbers"),
        (([0.5, 0.6], M, G, 3), ValueError, "initial sums to 1.1"),
        ((0, M, G, 3), ValueError, "one probability for each state"),
        ((HALF, M, G, -1), ValueError, "horizon"),
    ],
)
def test_bad_models_are_refused(arguments, error, message):
    with pytest.raises(error, match=message):
        fk.FiniteModel(*arguments)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model: model.relative_variance(0), "whole numbers"),
        (lambda model: model.relative_variance(2.5), "whole numbers"),
        (lambda model: model.relative_variance(5, measure="eta"), "ratio"),
        (lambda model: model.relative_variance(5, [0, 0]), "mean is 0"),
        (lambda model: model.expectation([1, 2, 3]), "each of the 2 states"),
        (lambda model: model.expectation([1, 2], measure="nu"), "measure"),
        (lambda model: model.eta(4), "between 0 and 3"),
        (lambda model: model.eta(updated=True), "no potential at the horizon"),
        (lambda model: model.optimal_model([0, 1], floor=-1), "floor"),
        (lambda model: model.optimal_model([0, 1]).top_eigenvalue(), "change with time"),
        (lambda model: model.optimal_model([0, 1]).mixing_constants(), "vector potential"),
        (lambda _: fk.FiniteModel(HALF, M, G, 10**6).coalescence_coefficients(), "up_to"),
    ],
)
def test_bad_questions_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call(fk.FiniteModel(HALF, M, G, 3))
