"""First passages, lists of thresholds, quantiles and paths, by each method."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats
from scipy.stats import norm
from tail_models import COINS, GAUSSIAN, assert_close, first_passages, state, walk

import fkcore as fk
from fkcore import plots

REVERTING = fk.Chain(GAUSSIAN.initial, lambda rng, t, x: rng.normal(0.8 * x))
SINKING = fk.Chain(GAUSSIAN.initial, lambda rng, t, x: rng.normal(x - 0.5))

pytestmark = pytest.mark.parametrize("steer", [None, False])


def passage(threshold=8, chain=REVERTING, **options):
    return fk.tail_probability(
        chain, state, threshold, **{"horizon": 40, "when": "ever", "rng": 1} | options
    )


@pytest.mark.parametrize("level", [2, 8])
def test_ever(level, steer):
    assert_close(passage(level, steer=steer), first_passages(0.8, 0, level, 40).sum())


def test_ever_with_a_moving_barrier(steer):
    p = fk.tail_probability(
        GAUSSIAN, lambda t, x: x - t / 2, 12, horizon=40, when="ever", steer=steer, rng=1
    )
    assert_close(p, first_passages(1, -0.5, 12, 40).sum())


def test_ever_counts_the_start(steer):
    chain = fk.Chain(lambda rng, size: rng.normal(size=size), lambda rng, t, x: x - 1)
    assert_close(passage(2.8, chain, horizon=3, steer=steer), norm.sf(2.8))
    with pytest.warns(fk.EstimateWarning, match="paths met the event"):
        assert passage(-1, steer=steer).value == pytest.approx(1)


def test_ever_moves_no_path_that_has_hit(steer):
    def step(rng, t, x):
        assert (x < 8).all()
        return REVERTING.step(rng, t, x)

    assert "raised" not in passage(chain=fk.Chain(GAUSSIAN.initial, step), steer=steer).method


def test_paths_of_a_first_passage(steer):
    p = passage(12, SINKING, keep_paths=True, steer=steer)
    rows = np.arange(len(p.weights))
    assert p.paths.shape == (len(rows), 41)
    assert p.weights.sum() == pytest.approx(1)
    np.testing.assert_array_equal((p.paths >= 12).argmax(axis=1), p.times)
    np.testing.assert_array_equal(p.paths[rows, p.times], p.states)
    assert np.abs(np.diff(p.paths)).max() < 12  # every row is one path
    assert len(np.unique(p.paths[:, 1])) > 200
    chances, time = first_passages(1, -0.5, 12, 40), p.mean(p.times)
    assert abs(time.value - chances @ np.arange(41) / chances.sum()) < 4.5 * time.std_error < 2


def test_paths_in_a_dict_follow_the_bridge(steer):
    chain = fk.Chain(
        lambda rng, size: {"x": np.zeros(size)}, lambda rng, t, x: {"x": rng.normal(x["x"])}
    )
    p = fk.tail_probability(
        chain, lambda t, x: x["x"], 15, horizon=10, keep_paths=True, steer=steer, rng=1
    )
    end = stats.truncnorm.mean(15 / 10**0.5, np.inf) * 10**0.5
    path = p.mean(p.paths["x"][:, 1:])
    assert (np.abs(path.value - end * np.arange(1, 11) / 10) < 4.5 * path.std_error).all()
    assert p.mean(lambda x: x["x"]).value == pytest.approx(path.value[-1])
    assert (p.times == 10).all()


def test_few_lineages_warn_and_no_paths_is_an_error(steer):
    with pytest.warns(fk.EstimateWarning) as caught:
        fk.tail_probability(
            COINS, state, 14, horizon=16, keep_paths=True, max_cost=1500 * 16, steer=steer, rng=1
        )
    assert any("independent lineages" in str(warning.message) for warning in caught)
    with pytest.raises(ValueError, match="keep_paths=True"):
        passage(2, steer=steer).mean(lambda x: x)


def test_a_list_in_any_order_with_repeats(steer):
    thresholds = np.array([15, 3, 9, 15, 9.2, 18])
    p = fk.tail_probability(GAUSSIAN, state, list(thresholds), horizon=10, steer=steer, rng=1)
    assert_close(p, norm.sf(thresholds / 10**0.5))
    assert p.value[0] == p.value[3]
    assert p[1].value == p.value[1]
    assert (p.interval()[1] > p.value).all()
    assert "18" in repr(pickle.loads(pickle.dumps(p)).model.log_potential)
    figure, ax = plots.panels()
    line = plots.exceedance(ax, p).lines[0]
    np.testing.assert_array_equal(line.get_xdata(), np.sort(thresholds))
    np.testing.assert_array_equal(line.get_ydata(), np.sort(p.value)[::-1])
    plt.close(figure)


def test_close_thresholds_share_a_run(steer):
    thresholds = np.linspace(7, 8, 12)
    p = passage(thresholds, steer=steer)
    assert_close(p, [first_passages(0.8, 0, level, 40).sum() for level in thresholds])
    assert p.cost < 5 * passage(steer=steer).cost


def test_an_impossible_threshold_does_not_lose_the_others(steer):
    with pytest.warns(fk.EstimateWarning, match="In 1 of 2 entries: No particle hit"):
        p = fk.tail_probability(COINS, state, [8, 11], horizon=10, max_cost=2e6, steer=steer, rng=1)
    assert_close(p[0], stats.binom.sf(7, 10, 0.3))
    assert p.value[1] == 0


@pytest.mark.parametrize("probability", [0.99, 0.7, 0.01, 1e-9])
def test_quantile(probability, steer):
    level = fk.tail_quantile(GAUSSIAN, state, probability, horizon=16, steer=steer, rng=1)
    exact = 4 * norm.isf(probability)
    assert abs(level.value - exact) < 4.5 * level.std_error
    assert level.std_error < 0.1 * min(probability, 1 - probability) / norm.pdf(exact, scale=4)
    shortfall = level.shortfall
    assert abs(shortfall.value - 4 * norm.pdf(exact / 4) / probability) < 4.5 * shortfall.std_error


def test_a_list_of_probabilities(steer):
    chances = np.array([1e-5, 0.2, 2e-5, 1e-3])
    level = fk.tail_quantile(GAUSSIAN, state, chances, horizon=16, steer=steer, rng=1)
    assert (np.abs(level.value - 4 * norm.isf(chances)) < 4.5 * level.std_error).all()
    assert level.shortfall.value.shape == (4,) and "probability" in level._repr_html_()


@pytest.mark.parametrize(
    ("loss", "probability"),
    [
        (lambda x: np.maximum(x - 12, 0), 1e-5),
        (lambda x: np.maximum(x - 12, 0), 2e-4),
        (lambda x: np.maximum(x - 12, 0), 5e-5),
        (lambda x: np.minimum(x, 12), 5e-5),
        (lambda x: np.minimum(x, 12), 1e-7),
    ],
)
def test_quantile_of_a_loss_with_a_floor_or_a_cap(loss, probability, steer):
    level = fk.tail_quantile(
        GAUSSIAN, lambda t, x: loss(x), probability, horizon=10, steer=steer, rng=1
    )
    assert abs(level.value - loss(10**0.5 * norm.isf(probability))) <= 4.5 * level.std_error < 0.3


def test_a_shortfall_warns_of_a_tail_too_heavy_for_a_mean(steer):
    chain = walk(lambda rng, size: rng.pareto(0.9, size))
    level = fk.tail_quantile(chain, state, 0.01, horizon=1, steer=steer, rng=1)
    assert abs(level.value - stats.lomax.isf(0.01, 0.9)) < 4.5 * level.std_error
    with pytest.warns(fk.EstimateWarning, match="so heavy a tail"):
        assert level.shortfall.notes


def test_quantile_of_the_highest_score(steer):
    chance = first_passages(0.8, 0, 8, 40).sum()
    level = fk.tail_quantile(REVERTING, state, chance, horizon=40, when="ever", steer=steer, rng=1)
    assert abs(level.value - 8) < 4.5 * level.std_error < 0.2


def test_quantile_of_a_count(steer):
    chain = walk(lambda rng, size: rng.poisson(1, size))
    between = np.sqrt(stats.poisson.sf(27, 10) * stats.poisson.sf(28, 10))
    assert fk.tail_quantile(
        chain, state, between, horizon=10, steer=steer, rng=1
    ).value == pytest.approx(28)


@pytest.mark.parametrize("probability", [0, 1, 5, np.nan])
def test_quantile_refuses_what_is_no_probability(probability, steer):
    with pytest.raises(ValueError, match="probability"):
        fk.tail_quantile(GAUSSIAN, state, probability, horizon=3, steer=steer)
