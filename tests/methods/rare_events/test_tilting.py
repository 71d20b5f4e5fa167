from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats

import fkcore as fk

WALK = fk.Chain(lambda rng, size: np.zeros(size), lambda rng, t, x: x + rng.normal(size=x.shape))
N_STEPS = 6
EDGES = np.array([3.0, 3.5, 5.0, 7.0])
EXACT = -np.diff(stats.norm.sf(EDGES / N_STEPS**0.5)) / np.diff(EDGES)


def position(t, x):
    return x


def tilted(**tilt):
    return fk.tilted_model(WALK, position, horizon=N_STEPS, **tilt)


def test_the_potentials_give_the_score_its_own_time():
    def score(t, x):
        return (t + 1) * x["v"]

    previous, x = {"v": np.array([1.0, 2.0])}, {"v": np.array([5.0, 3.0])}
    by_increment = fk.tilted_model(WALK, score, horizon=4, alpha=2).log_potential
    by_level = fk.tilted_model(WALK, score, horizon=4, beta=-0.5).log_potential
    assert by_increment(2, previous, x).tolist() == [26, 10]
    assert by_increment(0, x, x).tolist() == [10, 6]
    assert by_level(2, previous, x).tolist() == [-7.5, -4.5]


@pytest.mark.parametrize(
    ("tilt", "options"),
    [
        ({"alpha": 0.8}, {}),
        ({"beta": 0.2}, {}),
        ({"alpha": 0.8}, {"select_every": 4, "resampling": "systematic"}),
        ({"alpha": 0.8}, {"qmc": True}),
        ({"alpha": 0.0}, {"ess_threshold": 0}),
    ],
)
def test_the_density_is_unbiased_in_uneven_bins(tilt, options):
    p = fk.density(tilted(**tilt), position, EDGES, particles=500, replicates=800, rng=1, **options)
    assert (abs(p.value - EXACT) < 4.5 * p.std_error).all()
    assert p.relative_error.max() < 0.02
    assert p.centres.tolist() == [3.25, 4.25, 6.0]


@pytest.mark.parametrize("replicates", [1, 30])
def test_the_density_and_its_error_bar_are_those_of_estimate(replicates):
    def bins(x):
        return ((EDGES[:-1] <= x[:, None]) & (x[:, None] < EDGES[1:])) / np.diff(EDGES)

    options = {"particles": 3000, "replicates": replicates, "rng": 2}
    p = fk.density(tilted(alpha=0.8), position, EDGES, **options)
    same = fk.estimate(tilted(alpha=0.8), bins, **options)
    np.testing.assert_allclose(p.samples, same.samples)
    np.testing.assert_allclose(p.interval(), same.interval())
    assert p.cost == same.cost


def test_the_noise_ratio_is_formula_4_3():
    n, alpha, a = N_STEPS, 0.8, 4.0
    p = fk.density(
        tilted(alpha=alpha), position, [a - 0.05, a + 0.05], particles=20_000, replicates=50, rng=3
    )
    exponent = alpha**2 * (n - 1) / n + (a - alpha * (n - 1)) ** 2 / (2 * n)
    assert p.noise_ratio[0] ** 2 == pytest.approx(np.sqrt(2 * np.pi * n) * np.exp(exponent), 0.05)


def test_bins_are_open_on_the_right_and_an_empty_one_has_no_error_bar():
    still = fk.Chain(lambda rng, size: np.arange(size) % 2, lambda rng, t, x: x)
    model = fk.tilted_model(still, position, horizon=1, alpha=0)
    with pytest.warns(fk.EstimateWarning, match="In 1 of 2 entries: No particle hit"):
        p = fk.density(model, position, [-1, 0, 1], particles=100, replicates=2, ess_threshold=0)
    assert p.value == pytest.approx([0, 0.5])
    assert np.isnan(p.std_error[0])
    assert p.noise_ratio == pytest.approx([np.inf, 2**0.5])


def test_a_bin_far_lighter_than_its_neighbour_does_not_underflow():
    still = fk.Chain(lambda rng, size: np.arange(size) % 2, lambda rng, t, x: x)
    model = fk.tilted_model(still, position, horizon=1, alpha=2000)
    p = fk.density(model, position, [0, 1, 2], particles=100, replicates=2, ess_threshold=0)
    assert p.value == pytest.approx([0.5, 0.5])


@pytest.mark.parametrize("options", [{}, {"select_every": 2}])
def test_killed_paths_and_extinct_replicates_count_as_zero(options):
    model = fk.FeynmanKac(WALK, lambda t, previous, x: np.where(x >= 0, 0.0, -np.inf), 3)
    with pytest.warns(fk.EstimateWarning, match="leaves out the paths"):
        p = fk.density(model, position, [-50, 50], particles=2, replicates=20_000, rng=4, **options)
    assert (p.extinct_at >= 0).any()
    assert abs(100 * p.value[0] - 3 / 8) < 4.5 * 100 * p.std_error[0]  # Sparre Andersen


def test_total_extinction_is_a_result():
    model = fk.FeynmanKac(WALK, lambda t, previous, x: np.full(len(x), -np.inf), 3)
    with pytest.warns(fk.EstimateWarning, match="Every particle was killed"):
        assert not fk.density(model, position, EDGES, particles=10).value.any()


def test_workers_and_executors_change_no_bit():
    def samples(**options):
        model = tilted(alpha=0.8)
        p = fk.density(model, position, EDGES, particles=2000, replicates=40, rng=5, **options)
        return p.samples.tolist()

    with ThreadPoolExecutor(2) as executor:
        assert samples() == samples(workers=2) == samples(executor=executor)


@pytest.mark.parametrize("edges", [20, [1], [2, 1], [0, np.inf], [0, np.nan], [[0, 1]], "ab"])
def test_bad_edges_are_refused(edges):
    with pytest.raises(ValueError, match="finite, increasing"):
        fk.density(tilted(alpha=1), position, edges, particles=10)


@pytest.mark.parametrize("tilt", [{}, {"alpha": 1, "beta": 1}])
def test_exactly_one_tilt_is_needed(tilt):
    with pytest.raises(TypeError, match="exactly one"):
        tilted(**tilt)


@pytest.mark.parametrize(
    ("score", "message"),
    [
        (lambda t, x: x[:, None], "score returned shape"),
        (lambda t, x: x + (np.nan if t == 2 else 0), "score returned NaN at step 2"),
        (lambda t, x: x - np.inf, "score returned -inf at step 0"),
    ],
)
def test_a_bad_score_is_named(score, message):
    with pytest.raises(ValueError, match=message):
        fk.run(fk.tilted_model(WALK, score, horizon=4, alpha=1), particles=10)
