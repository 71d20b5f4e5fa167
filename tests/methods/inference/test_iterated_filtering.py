"""Iterated filtering and profiles, on models whose likelihood is known."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import optimize, stats

import fkcore as fk
from fkcore import plots

Y = np.random.default_rng(1).normal(300, 50, 20)
SMALL = {"iterations": 36, "particles": 500, "rng": 1}
START, BOUNDS = {"mean": 0, "spread": 1000}, {"spread": (0, None)}


def noisy(p):
    """Independent X_t ~ N(mean, spread^2), seen through N(0, 30^2)."""

    def draw(rng, *_):
        return rng.normal(p["mean"], p["spread"])

    return fk.Chain(
        draw, draw
    ), lambda t, x, y: -(((y - x) / 30) ** 2) / 2 - np.log(30 * (2 * np.pi) ** 0.5)


def exact(mean, spread):
    return stats.norm.logpdf(Y, mean, np.hypot(spread, 30)).sum()


TOP = stats.norm.logpdf(Y, Y.mean(), Y.std()).sum()


def still(log_likelihood):
    chain = fk.Chain(lambda rng, size: np.zeros(size), lambda rng, t, x: x)
    return lambda p: (chain, lambda t, x, y: log_likelihood(p, y) + 0 * x)


def test_a_poor_start_reaches_the_maximum_and_reports_the_models_own_likelihood():
    fit = fk.iterated_filtering(noisy, START, observations=Y, bounds=BOUNDS, **SMALL)
    assert exact(**fit.parameters) > TOP - 0.3
    assert abs(fit.log_likelihood - exact(**fit.parameters)) < 4.5 * fit.likelihood.relative_error
    assert "spread" in repr(fit) and "profile_likelihood" in fit._repr_html_()


def test_a_first_state_and_a_maximum_on_a_bound_in_an_array():
    def family(theta):
        first, drift = theta.T
        chain = fk.Chain(lambda rng, size: first + np.zeros(size), lambda rng, t, x: x + drift)
        return chain, lambda t, x, y: -((y - x) ** 2) / 2

    y = 7 + 1.2 * np.arange(10)
    fit = fk.iterated_filtering(family, [0, 0.5], observations=y, bounds=[None, (0, 1)], **SMALL)
    assert fit.log_likelihood > -5 * np.var(y - np.arange(10)) - 0.3 and fit.parameters[1] <= 1


def test_the_rate_of_a_jump_process():
    def family(rate):
        arrivals = fk.JumpProcess([0], [1], lambda n: rate + 0 * n[:, 0])
        return arrivals.chain(1.0), lambda t, x, y: -((y - x[:, 0]) ** 2) / 2

    fit = fk.iterated_filtering(family, 1.0, observations=[0, 3, 6, 9], bounds=(0, None), **SMALL)
    assert fit.parameters == pytest.approx(3, abs=0.4)  # within 0.1 of the top


def test_a_profiles_interval_and_its_plot():
    profile = fk.profile_likelihood(noisy, START, "mean", observations=Y, bounds=BOUNDS, **SMALL)

    def above(mean):
        return (
            stats.norm.logpdf(Y, mean, max(np.sqrt(np.mean((Y - mean) ** 2)), 30)).sum()
            - TOP
            + 1.92
        )

    ends = [optimize.brentq(above, Y.mean(), Y.mean() + side) for side in (-99, 99)]
    assert profile.confidence_interval() == pytest.approx(ends, abs=np.ptp(ends) / 10)
    figure, ax = plots.panels()
    assert plots.profile(ax, profile).get_ydata().max() == pytest.approx(TOP, abs=0.3)
    plt.close(figure)


def test_open_and_flat_profiles_are_said_to_be():
    family = still(lambda p, y: -p["rate"] - (p["other"] - y) ** 2)
    given = {"observations": [0, 1], "bounds": {"rate": (0, None), "idle": (0, 1)}, **SMALL}
    start = {"rate": 1, "other": 0, "idle": 0.5}
    with pytest.warns(fk.EstimateWarning, match="open below"):
        ends = fk.profile_likelihood(family, start, "rate", **given).confidence_interval()
    assert ends == pytest.approx((0, 0.96), abs=0.096)
    with pytest.warns(fk.EstimateWarning, match="flat"):
        fk.profile_likelihood(family, start, "idle", values=[0, 0.3, 0.6, 1], **given)


def test_a_fit_that_is_climbing_or_split_warns():
    with pytest.warns(fk.EstimateWarning, match="still climbing|different maxima"):
        family = still(lambda p, y: -((p - y) ** 2))
        fk.iterated_filtering(family, 1.0, observations=[1e6] * 2, **SMALL | {"iterations": 6})
    with pytest.warns(fk.EstimateWarning, match="different maxima"):
        family = still(lambda p, y: -20 * (p**2 - y) ** 2)
        fit = fk.iterated_filtering(family, 0.0, observations=[25] * 5, replicates=8, **SMALL)
    assert abs(fit.value) == pytest.approx(5, abs=0.01)


def test_failed_simulations_are_an_error_or_dropped():
    family = still(lambda p, y: np.where(p > 0, -((p - y) ** 2), np.nan))
    with pytest.raises(ValueError, match="NaN"):
        fk.iterated_filtering(family, 0.0, observations=[1, 2], **SMALL)
    fit = fk.iterated_filtering(family, 0.0, observations=[1, 2], drop_failed=True, **SMALL)
    assert fit.log_likelihood > -0.5 - 0.3
    halved = still(lambda p, y: np.where(p[:, 0] > 0, 0, np.nan))
    sizes = {"islands": 500, "particles": 2, "replicates": 10, "rng": 1}
    z = fk.parameter_posterior(halved, 1, observations=[1, 2], drop_failed=True, **sizes)
    assert abs(z.value - 0.5) < 4.5 * z.std_error and z.states.min() > 0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"bounds": {"spread": (0, 10)}}, "spread, 1000, is outside its bounds"),
        ({"bounds": {"sprad": (0, None)}}, "bounds names 'sprad'"),
        ({"bounds": {"spread": 0}}, "a pair"),
        ({"parameter": "men"}, r"no parameter 'men'.*\['mean', 'spread'\]"),
        ({"values": [1, 2]}, "4 or more"),
        ({"family": still(lambda p, y: np.where(y > 0, -np.inf, 0))}, "zero at the start"),
    ],
)
def test_bad_input_is_named(change, message):
    given = {"family": noisy, "start": START, "parameter": "mean", "bounds": BOUNDS}
    with pytest.raises(ValueError, match=message):
        fk.profile_likelihood(**given | change, observations=Y)
