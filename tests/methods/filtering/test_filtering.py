"""The particle filter and smoother against Kalman's, and against a finite hidden chain."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import fkcore as fk


def log_normal(x, mean, variance=1.0):
    return -0.5 * ((x - mean) ** 2 / variance + np.log(2 * np.pi * variance))


def log_likelihood(t, x, y):
    return log_normal(y, x)


CHAIN = fk.Chain(
    lambda rng, size: rng.normal(size=size),
    lambda rng, t, x: rng.normal(0.8 * x),
    lambda t, previous, x: log_normal(x, 0.8 * previous),
)
UNIT = {f"{name}_variance": 1 for name in ("initial", "transition", "observation")}
Y = [1.0, 2.2, None, 0.4, -1.5, None]
EXACT = fk.exact.kalman(Y, initial_mean=0, transition_matrix=0.8, **UNIT)
GUIDED = {
    "proposal": lambda rng, t, previous, y: rng.normal((0.8 * previous + y) / 2, 0.5**0.5),
    "proposal_log_density": lambda t, previous, x, y: log_normal(x, (0.8 * previous + y) / 2, 0.5),
}


def run(observations=Y, **options):
    defaults = {"chain": CHAIN, "log_likelihood": log_likelihood, "particles": 100, "rng": 1}
    return fk.particle_filter(observations=observations, **defaults | options)


def assert_matches(result, exact):
    error = result.likelihood.relative_error
    assert abs(result.log_likelihood - exact.log_likelihood) < 4.5 * error < 0.09
    for name in ("means", "variances", "smoothed_means", "smoothed_variances"):
        estimate = getattr(result, name)
        assert (abs(estimate.value - getattr(exact, name)) < 4.5 * estimate.std_error).all(), name
        assert (estimate.std_error < 0.02 * exact.variances.max()).all(), name


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"smoothing": "genealogical"},
        {"candidates": None},
        {"ess_threshold": 0.5, "resampling": "systematic"},
        {"qmc": True},
        GUIDED,
    ],
)
def test_matches_kalman_with_few_particles_and_many_replicates(options):
    result = run(**{"particles": 12, "replicates": 6000, "smoothing": "backward"} | options)
    assert_matches(result, EXACT)
    assert_allclose(result.log_increments, EXACT.log_increments, atol=0.05)
    assert result.paths.shape == (12, 6)


def test_vector_states_and_partly_missing_observations():
    A = np.array([[0.7, 0.4], [-0.3, 0.6]])
    chain = fk.Chain(
        lambda rng, size: rng.normal(size=(size, 2)),
        lambda rng, t, x: rng.normal(x @ A.T),
        lambda t, previous, x: log_normal(x, previous @ A.T).sum(axis=1),
    )
    table = pd.DataFrame({"a": [1.0, None, None, 0.5], "b": [0.0, 1.5, None, -1.0]})
    options = {"chain": chain, "particles": 1000, "replicates": 60, "smoothing": "backward"}
    result = run(table, log_likelihood=lambda t, x, y: np.nansum(log_normal(y, x), 1), **options)
    assert_matches(result, fk.exact.kalman(table, initial_mean=[0, 0], transition_matrix=A, **UNIT))
    with pytest.raises(ValueError, match="step 1, whose observation is partly missing"):
        run(table, log_likelihood=lambda t, x, y: log_normal(y, x).sum(axis=1), **options)


@pytest.mark.parametrize("ess_threshold", [None, 0.7])
def test_finite_chain_with_integer_symbols_and_extinctions(ess_threshold):
    start, move = np.array([0.5, 0.5]), np.array([[0.8, 0.2], [0.3, 0.7]])
    emit, symbols = np.array([[0.7, 0.3, 0.0], [0.1, 0.4, 0.5]]), [0, 2, None, 1, 0]
    factors = [np.ones(2) if y is None else emit[:, y] for y in symbols]
    forward, backward = [start * factors[0]], [np.ones(2)]
    for early, late in zip(factors[1:], factors[:0:-1], strict=True):
        forward.append(forward[-1] @ move * early)
        backward.insert(0, move @ (late * backward[0]))
    forward, total = np.array(forward), forward[-1].sum()
    logs = np.log(emit, where=emit > 0, out=np.full(emit.shape, -np.inf))
    result = run(
        pd.Series(symbols, dtype="Int64"),
        chain=fk.FiniteModel(start, move, np.ones(2), 4).chain,
        log_likelihood=lambda t, x, y: logs[x, y],
        statistic=lambda t, x: x == 1,
        smoothing="backward",
        ess_threshold=ess_threshold,
        particles=4,
        replicates=20_000,
    )
    assert (result.likelihood.extinct_at == 1).any()
    assert abs(result.likelihood.value - total) < 4.5 * result.likelihood.std_error < 0.08 * total
    for estimate, mass in ((result.means, forward), (result.smoothed_means, forward * backward)):
        gaps = estimate.value - mass[:, 1] / mass.sum(axis=1)
        assert (abs(gaps) < 4.5 * estimate.std_error + 1e-12).all()


def test_every_form_of_the_observations_gives_the_same_bits():
    floats = np.array(Y, dtype=float)
    dated = pd.Series(Y, index=pd.date_range("2001-01-01", periods=6), dtype="Float64")
    masked = np.ma.array(np.nan_to_num(floats), mask=np.isnan(floats))
    for form in (floats, tuple(Y), masked, list(masked), dated, dated.to_frame()):
        assert_array_equal(run(form).means.value, run().means.value)


def test_a_dict_state_stepped_in_place_gives_the_same_bits():
    def step(rng, t, x):
        x["level"][:] = rng.normal(0.8 * x["level"])
        x["age"] += 1
        return x

    chain = fk.Chain(
        lambda rng, size: {"level": rng.normal(size=size), "age": np.zeros(size, int)},
        step,
        lambda t, previous, x: CHAIN.log_density(t, previous["level"], x["level"]),
    )
    result = run(
        chain=chain, log_likelihood=lambda t, x, y: log_normal(y, x["level"]), smoothing="backward"
    )
    assert_array_equal(result.paths["level"], run(smoothing="backward").paths)
    assert_allclose(result.means["age"].value, np.arange(6))
    assert_allclose(result.smoothed_means["level"].value, result.paths["level"].mean(axis=0))


def test_workers_change_no_bit():
    one, two = (run(particles=600, replicates=6, smoothing="backward", workers=k) for k in (1, 2))
    assert_array_equal(one.smoothed_means.samples, two.smoothed_means.samples)
    assert_array_equal(one.paths, two.paths)


def test_one_observation_needs_no_move():
    chain = fk.Chain(CHAIN.initial, lambda rng, t, x: pytest.fail("moved"), CHAIN.log_density)
    result = run([1.0], chain=chain, particles=20_000, smoothing="backward")
    error = result.log_likelihood - stats.norm(0, 2**0.5).logpdf(1)
    assert abs(error) < 4.5 * result.likelihood.relative_error < 0.03
    assert type(result.log_likelihood) is float
    assert (result.likelihood.cost, result.paths.shape) == (0, (20_000, 1))
    assert "1 observation," in repr(result)


def test_a_gap_selects_nothing():
    still = fk.Chain(CHAIN.initial, lambda rng, t, x: x)
    result = run([None] * 5, chain=still)
    assert result.log_likelihood == 0
    assert np.ptp(result.means.value) == 0
    assert_array_equal(result.ess, 100)


def test_one_run_has_a_calibrated_error_bar_while_families_last():
    runs = [run(particles=1000, rng=k).likelihood for k in range(200)]
    errors = [(z.log_value - EXACT.log_likelihood) / z.relative_error for z in runs]
    assert abs(np.std(errors) - 1) < 4.5 / np.sqrt(400)
    assert np.isnan(run(np.zeros(1000)).likelihood.relative_error)


def test_backward_paths_stay_diverse_where_ancestral_lines_merge():
    lines, redrawn = (run(np.zeros(200), smoothing=s).paths for s in ("genealogical", "backward"))
    assert len(np.unique(lines[:, 0])) <= 3
    assert len(np.unique(redrawn[:, 0])) >= 30


@pytest.mark.parametrize("particles", [10, 100, 10_000])
def test_an_outlier_warns_and_stays_finite(particles):
    with pytest.warns(fk.EstimateWarning, match="Observation 2 left an effective") as caught:
        result = run([0.0, 0.5, 1000.0], particles=particles)
    assert len(caught) == 1
    assert -5.1e5 < result.log_likelihood < -1e5
    assert np.isfinite(result.means.value).all()


@pytest.mark.parametrize("replicates", [1, 30])
def test_an_impossible_observation_warns_with_its_index(replicates):
    with pytest.warns(fk.EstimateWarning, match="Observation 2 is impossible") as caught:
        result = run(
            [1, 0, -3, 2],
            log_likelihood=lambda t, x, y: stats.poisson.logpmf(y, np.exp(x)),
            replicates=replicates,
            smoothing="backward",
        )
    assert len(caught) == 1
    assert result.log_likelihood == result.log_increments[2] == -np.inf
    assert np.isnan(result.likelihood.std_error)
    assert np.isnan(result.means.value).tolist() == [False, False, True, True]
    assert np.isnan(result.smoothed_means.value).all()
    assert "impossible" in repr(result)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"observations": []}, ValueError, "empty"),
        ({"chain": CHAIN.step}, TypeError, "chain must be a Chain"),
        ({"log_likelihood": lambda t, x, y: 0.0}, ValueError, "log_likelihood returned shape"),
        ({"log_likelihood": lambda t, x, y: x * np.nan}, ValueError, "log_likelihood returned NaN"),
        ({"smoothing": True}, ValueError, "smoothing must be one of"),
        ({"candidates": None}, ValueError, "candidates applies only"),
        ({"proposal": GUIDED["proposal"]}, TypeError, "proposal_log_density must be a function"),
        (GUIDED | {"chain": fk.Chain(CHAIN.initial, CHAIN.step)}, ValueError, "Chain a log_dens"),
        (GUIDED | {"proposal": lambda rng, t, x, y: y}, ValueError, "proposal returned"),
        (GUIDED | {"proposal_log_density": lambda t, p, x, y: x - np.inf}, ValueError, "one law"),
        ({"particles": 1e12}, MemoryError, "GB"),
    ],
)
def test_bad_input(change, error, message):
    with pytest.raises(error, match=message):
        run(**change)
