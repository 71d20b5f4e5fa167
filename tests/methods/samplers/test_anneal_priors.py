"""anneal with laws, bounds and constraints, against exact evidences."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import fkcore as fk
from fkcore._methods.samplers.chains import Chains, Kernel
from fkcore._methods.samplers.coordinates import Box
from fkcore._methods.samplers.normal_mixture import Component, NormalMixture

COUNTS, HOURS = np.array([5, 1, 14, 1]), np.array([94.3, 15.7, 126, 1.05])
VAGUE, VOTES = stats.gamma(0.1, scale=10), np.array([20, 5, 1])
LOG_VOTES = np.log(2) + special.gammaln(VOTES + 1).sum() - special.gammaln(VOTES.sum() + 3)


def agrees(estimate, exact, precision=0.02):
    close = np.abs(estimate.value - exact) < 4.5 * estimate.std_error
    return np.all(close & (estimate.relative_error < precision))


def on_the_simplex(x):
    return np.where((x > 0).all(axis=1), 0.0, -np.inf)


# Name: a law, how many of it, its log-density up to a constant, the energy and the evidence.
PROBLEMS = {
    "vague rates": (
        VAGUE,
        4,
        lambda x: VAGUE.logpdf(x).sum(axis=1) + 7,
        lambda x: -stats.poisson.logpmf(COUNTS, x * HOURS).sum(axis=1),
        stats.nbinom(0.1, 0.1 / (0.1 + HOURS)).pmf(COUNTS).prod(),
    ),
    "piled at a bound": (
        stats.uniform(),
        1,
        lambda x: stats.uniform.logpdf(x[:, 0]),
        lambda x: 0.85 * np.log(x[:, 0]) - 3 * np.log1p(-x[:, 0]),
        special.beta(0.15, 4),
    ),
    "proportions": (
        stats.dirichlet([1, 1, 1]),
        1,
        on_the_simplex,
        lambda x: -np.log(x) @ VOTES,
        np.exp(LOG_VOTES),
    ),
}


@pytest.mark.parametrize("as_laws", [True, False])
@pytest.mark.parametrize("name", PROBLEMS)
def test_bounds_and_constraints_need_no_thought(name, as_laws):
    law, count, log_prior, energy, exact = PROBLEMS[name]

    def initial(rng, size):
        return np.column_stack([law.rvs(size, random_state=rng) for _ in range(count)])

    if as_laws:
        assert agrees(fk.anneal([law] * count, energy, rng=1), exact)
    else:
        assert agrees(fk.anneal(initial, energy, log_prior=log_prior, rng=1), exact)


def test_named_laws_give_named_states():
    prior = {"mean": stats.norm(0, 2), "noise": 0.5, "shares": stats.dirichlet([1, 1, 1])}
    z = fk.anneal(
        prior,
        lambda x: ((x["mean"] - 1) / x["noise"]) ** 2 / 2 - np.log(x["shares"]) @ VOTES,
        rng=1,
    )
    assert agrees(z, np.exp(LOG_VOTES) * stats.norm.pdf(1, 0, 4.25**0.5) * (np.pi / 2) ** 0.5)
    assert agrees(z.mean(lambda x: x["shares"]), (VOTES + 1) / 29, 0.03)
    assert z.best_state["noise"] == 0.5 and z.best_state["mean"] == pytest.approx(1, abs=0.1)


def test_laws_with_the_users_own_move():
    z = fk.anneal(
        [stats.norm()],
        lambda x: x[:, 0] ** 2 / 2,
        move=lambda rng, beta, x: rng.normal(size=x.shape) / np.sqrt(1 + beta),
        beta=3,
        rng=1,
    )
    assert agrees(z, 0.5, 0.05)


def test_a_regression_needs_few_evaluations():
    rng = np.random.default_rng(0)
    design = rng.normal(size=(40, 12)).cumsum(axis=1)
    y = design @ rng.normal(size=12) + rng.normal(size=40)
    z = fk.anneal(12, lambda x: np.square(y - x @ design.T).sum(axis=1) / 2, rng=1)
    marginal = stats.multivariate_normal(cov=np.eye(40) + design @ design.T)
    assert agrees(z, marginal.pdf(y) * (2 * np.pi) ** 20) and z.relative_error**2 * z.cost < 20


@pytest.mark.parametrize("resampling", ["multinomial", "systematic"])
def test_one_run_has_error_bars_of_the_right_size(resampling):
    scores = []
    for seed in range(15):
        z = fk.anneal(
            2, lambda x: 10 * (x**2).sum(axis=1), particles=300, resampling=resampling, rng=seed
        )
        stages = z.normalizers
        scores.append(((stages.value - 1 / (1 + 20 * z.betas)) / stages.std_error)[-2:])
    low, high = stats.chi2.ppf([1e-4, 1 - 1e-4], 15)
    assert np.all((low < np.square(scores).sum(axis=0)) & (np.square(scores).sum(axis=0) < high))


def test_a_density_that_is_not_that_of_the_draws_warns():
    with pytest.warns(fk.EstimateWarning, match="log_prior is the density of initial"):
        fk.anneal(
            lambda rng, size: rng.normal(size=(size, 3)),
            lambda x: 8 * np.square(x - 1.5).sum(axis=1),
            log_prior=lambda x: -np.square(x).sum(axis=1) / 8,
            rng=1,
        )


@pytest.mark.parametrize(
    ("prior", "more", "message"),
    [
        (stats.norm(), {}, "list of scipy.stats laws|list or dict of laws|dict or list"),
        (stats.norm, {}, "list or dict of laws"),
        ([stats.norm()], {"log_prior": np.sum}, "Drop log_prior"),
        ([stats.norm(-60, 1)], {"particles": 50}, r"upper tail of initial\[0\]"),
    ],
)
def test_a_bad_prior_is_named(prior, more, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fk.anneal(prior, lambda x: 50 * x[:, 0] ** 2, ess_fraction=0.3, rng=1, **more)


def test_only_bounds_that_hold_everywhere_become_coordinates():
    draws = np.sort(np.random.default_rng(0).random((500, 2)), axis=1)
    box = Box.around(draws, lambda x: np.log((x[:, 0] > 0) & (x[:, 0] < x[:, 1]) & (x[:, 1] < 1)))
    assert np.allclose(box.values(box.coordinates(draws)), draws)
    far = box.values(np.array([[-50.0, -50.0], [50.0, 50.0]]))
    assert 0 < far[0, 0] < 1e-20 and far[0, 1] < 1 and far[1, 0] > 1 and far[1, 1] < 0


@settings(max_examples=10)
@given(st.integers(1, 5), st.integers(0, 2**32))
def test_the_moves_keep_their_target_whatever_law_they_were_given(dimension, seed):
    rng = np.random.default_rng(seed)
    wrong = rng.normal(size=(400, dimension)) * rng.uniform(0.3, 2) + rng.choice([-2, 1], (400, 1))
    law = NormalMixture.fit(wrong, np.ones(400), 400, Component.around(wrong))

    def at(u):
        logs = -np.square(u).sum(axis=1) / 2
        return {"u": u, "x": u, "log_prior": logs / 2, "log_likelihood": logs}

    chains = Chains(at, 0.5, law, at(rng.standard_normal((5000, dimension))))
    moved = sum(chains.step(rng, Kernel(law, (0.3, 0.4, 0.3)))[1].sum() for _ in range(6))
    assert moved > 1000 and stats.kstest(chains.points["u"].ravel(), "norm").pvalue > 1e-5
