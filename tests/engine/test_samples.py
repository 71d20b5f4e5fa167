"""A weighted sample as equal draws and as a table, and smoothed quantiles."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import fkcore as fk
from fkcore import plots

PRIOR = {"rate": stats.expon(), "<shares>": stats.dirichlet([1, 3])}
RATE = stats.gamma(4, scale=0.5)  # its posterior


@pytest.fixture(scope="module")
def posterior():
    return fk.anneal(PRIOR, lambda x: -stats.poisson.logpmf(3, x["rate"]), replicates=10, rng=1)


def test_the_summary_is_the_posteriors_and_is_printed(posterior):
    summary = posterior.summary(0.9)
    assert list(summary) == ["rate", "<shares>[0]", "<shares>[1]"]
    assert summary["rate"] == pytest.approx((2, 1, *RATE.interval(0.9)), rel=0.04)
    assert summary.to_frame().loc["rate", "std"] == summary["rate"].std
    assert "Log evidence: -2.77" in repr(posterior) and "<shares>[1]" in repr(posterior)
    assert "&lt;shares&gt;[1]" in posterior._repr_html_()


def test_draws_follow_the_weights_in_the_form_of_the_states():
    p = fk.failure_probability(lambda x: 4 - x["load"], inputs={"load": stats.norm()}, rng=1)
    draws, mean = p.resample((2, 5000), rng=1)["load"], p.mean(lambda x: x["load"])
    assert (
        draws.shape == (2, 5000)
        and abs(draws[0].mean() - mean.value) < 4.5 * draws.std() / 5000**0.5
    )
    assert abs(p.states["load"].mean() - mean.value) > 0.1  # so the weights did matter


def test_a_posterior_goes_into_arviz(posterior):
    with warnings.catch_warnings(action="ignore"):
        arviz = pytest.importorskip("arviz")
        table = arviz.summary(posterior.resample((4, 1000), rng=1), kind="stats")
    assert table.loc["rate", "mean"] == pytest.approx(2, abs=0.08)


def test_smoothed_quantiles_are_those_of_all_the_replicates():
    level = fk.Chain(
        lambda rng, size: rng.normal(size=size),
        lambda rng, t, x: rng.normal(x),
        lambda t, previous, x: -((x - previous) ** 2) / 2,
    )
    y, levels = np.array([1.0, 3.0, 2.0]), [0.1, 0.9]
    options = {"particles": 200, "replicates": 100, "quantiles": levels, "smoothing": "backward"}
    result = fk.particle_filter(level, lambda t, x, y: -((x - y) ** 2) / 2, y, **options, rng=1)
    variance = np.linalg.inv(np.linalg.inv(np.minimum.outer([1, 2, 3], [1, 2, 3])) + np.eye(3))
    exact = stats.norm.ppf([levels], (variance @ y)[:, None], variance.diagonal()[:, None] ** 0.5)
    found = result.smoothed_quantiles
    assert (
        np.abs(found.value - exact) < 4.5 * found.std_error
    ).all() and found.std_error.max() < 0.03
    figure, ax = plots.panels()
    assert (plots.band(ax, result, smoothed=True).get_ydata() == result.smoothed_means.value).all()
    plt.close(figure)
