"""Runs that would agree on a wrong answer, and what each says instead."""

import numpy as np
import pytest
from scipy import stats

import fkcore as fk


def walk(step):
    return fk.Chain(lambda rng, size: np.zeros(size), step)


@pytest.mark.parametrize("replicates", [5, 20])
def test_growth_rates_and_averages_that_have_not_settled(replicates):
    slow, sizes = walk(lambda rng, t, x: rng.normal(0.98 * x)), {"particles": 2000, "rng": 1}
    with pytest.warns(fk.EstimateWarning, match="growth rate was still drifting"):
        fk.scgf(slow, lambda t, previous, x: x, 0.004, steps=100, replicates=replicates, **sizes)
    model = fk.FeynmanKac(slow, lambda t, previous, x: 0 * x, 50)
    with pytest.warns(fk.EstimateWarning, match="average was still drifting"):
        fk.ground_state(model, np.square, replicates=replicates, **sizes)


def test_a_fit_that_is_still_climbing():
    def family(theta):
        chain = fk.Chain(
            lambda rng, n: rng.normal(theta, size=n), lambda rng, t, x: rng.normal(theta + 0 * x)
        )
        return chain, lambda t, x, y: -((y - x) ** 2) / 50

    sizes = {"iterations": 40, "particles": 500, "replicates": 5, "rng": 1}
    with pytest.warns(fk.EstimateWarning, match="still drifting"):
        fk.particle_em(
            family, lambda t, p, x: x, lambda s: s / 20, observations=[2] * 20, start=0, **sizes
        )


@pytest.mark.parametrize("share", [0, 0.5])
def test_backward_smoothing_of_a_move_with_no_density(share):
    def step(rng, t, x):
        push = rng.normal(size=len(x))
        return np.column_stack([x[:, 0] + x[:, 1] + share * push, x[:, 1] + push])

    def blind(t, previous, x):
        return -((x[:, 1] - previous[:, 1]) ** 2) / 2

    def strict(t, previous, x):
        gaps = x[:, 0] - previous.sum(axis=1) - share * (x[:, 1] - previous[:, 1])
        return np.where(np.abs(gaps) < 1e-9, blind(t, previous, x), -np.inf)

    def smooth(density):
        chain = fk.Chain(lambda rng, size: np.zeros((size, 2)), step, density)
        seen = lambda t, x, y: -((y - x[:, 0]) ** 2) / 2  # noqa: E731
        return fk.particle_filter(
            chain, seen, [0, 1, 2, 3], particles=200, smoothing="backward", rng=1
        )

    with pytest.warns(fk.EstimateWarning, match="no density"):
        smooth(blind)
    assert not smooth(strict).likelihood.notes


def test_a_narrow_heavy_mode_that_cooling_passes_by():
    def energy(x):
        wide, narrow = (
            stats.norm.logpdf(x, *law).sum(axis=1) for law in ((-0.5, 0.1), (0.5, 0.05))
        )
        return -np.logaddexp(wide + np.log(0.1), narrow + np.log(0.9))

    with pytest.warns(fk.EstimateWarning, match=r"missed a higher mode near \[0\.(49|5)"):
        fk.anneal([stats.uniform(-2, 4)] * 16, energy, particles=300, replicates=4, rng=1)


def test_splitting_gives_up_early_on_one_rare_jump():
    chain = walk(lambda rng, t, x: rng.normal(x - 0.5) + 30 * (rng.random(len(x)) < 2e-6))
    sizes = {"relative_error": 0.1, "particles": 50, "max_cost": 2e8, "rng": 1}
    with pytest.warns(fk.EstimateWarning) as caught:
        p = fk.hitting_probability(chain, lambda t, x: x, 20, stop=lambda t, x: x < -3, **sizes)
    assert "splitting is unsuited" in str(caught[-1].message) and p.cost < 4e7


@pytest.mark.parametrize("law", [stats.logser(0.9), stats.zipf(3.5), stats.yulesimon(4)])
def test_a_discrete_law_whose_own_far_quantiles_fail(law):
    inputs, counts = {"n": law, "z": stats.norm()}, np.arange(1, 10**6)
    p = fk.failure_probability(lambda x: 6 - 0.01 * x["n"] - x["z"], inputs=inputs, rng=1)
    assert abs(p.value - law.pmf(counts) @ stats.norm.sf(6 - 0.01 * counts)) < 4.5 * p.std_error
