"""The last particles, bands, predictions, updates and forecasts, against Kalman's filter."""

import copy
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import fkcore as fk
from fkcore import plots
from fkcore._methods.filtering import forward_backward


def log_normal(x, mean, variance=1.0):
    return -0.5 * ((x - mean) ** 2 / variance + np.log(2 * np.pi * variance))


CHAIN = fk.Chain(
    lambda rng, size: rng.normal(size=size),
    lambda rng, t, x: rng.normal(0.8 * x + np.cos(t)),
    lambda t, previous, x: log_normal(x, 0.8 * previous + np.cos(t)),
)
GUIDED = {
    "proposal": lambda rng, t, previous, y: rng.normal((0.8 * previous + y) / 2),
    "proposal_log_density": lambda t, previous, x, y: log_normal(x, (0.8 * previous + y) / 2),
}
Y, LEVELS = [1.0, 2.2, None, 0.4, -1.5], [0.05, 0.5, 0.9]


def run(observations=Y, **options):
    defaults = {"chain": CHAIN, "log_likelihood": lambda t, x, y: log_normal(y, x)}
    defaults |= {"particles": 100, "rng": 1, "quantiles": LEVELS}
    return fk.particle_filter(observations=observations, **defaults | options)


def kalman(observations):
    unit = {f"{name}_variance": 1 for name in ("initial", "transition", "observation")}
    exact = fk.exact.kalman(
        observations, initial_mean=0, transition_matrix=0.8, control=np.cos, **unit
    )
    quantiles = stats.norm.ppf(LEVELS, exact.means[:, None], exact.variances[:, None] ** 0.5)
    return {"means": exact.means, "variances": exact.variances, "quantiles": quantiles}


def assert_close(estimate, exact, most=0.02):
    assert (abs(estimate.value - exact) <= 4.5 * estimate.std_error).all()
    assert (estimate.std_error < most * np.maximum(abs(exact), 0.5)).all()


@pytest.mark.parametrize("options", [{}, {"ess_threshold": 0.5}, GUIDED])
def test_tiny_populations_give_exact_bands_and_forecasts(options):
    result = run(Y[:2], particles=12, replicates=20_000, **options).update(Y[2:])
    ahead = result.forecast(3)
    for name, exact in kalman([*Y, None, None, None]).items():
        assert_close(getattr(result, name), exact[:5])
        assert_close(getattr(ahead, name), exact[5:])
    assert ahead.index.tolist() == [5, 6, 7]
    for laws in result, ahead:
        assert laws.states.shape == laws.weights.shape == (240_000,)
        assert_allclose(laws.weights @ laws.states, laws.means.value[-1])
    if "proposal" in options:
        assert result.predicted_means is None
        return
    for name in "means", "variances":
        exact = [kalman([*Y[:t], None])[name][-1] for t in range(5)]
        assert_close(getattr(result, f"predicted_{name}"), np.array(exact))


@pytest.mark.parametrize(("particles", "replicates"), [(30, 30), (600, 12)])
def test_the_error_bars_of_quantiles_are_calibrated(particles, replicates):
    runs = [run(Y[:2], particles=particles, replicates=replicates, rng=k) for k in range(150)]
    errors = np.array([r.quantiles.value for r in runs]) - kalman(Y[:2])["quantiles"]
    claimed = np.mean([r.quantiles.std_error**2 for r in runs], axis=0)
    assert abs(np.sqrt(np.mean(errors**2 / claimed)) - 1) < 4.5 / np.sqrt(2 * 150 * 3)


def test_a_quantile_beyond_the_particles_warns_once():
    with pytest.warns(fk.EstimateWarning, match="beyond the quantile 0.9999"):
        result = run(quantiles=[0.5, 0.9999], replicates=20)
    assert "beyond the quantile" in repr(result.update([0.0]))


def test_one_run_gives_numpys_quantiles_of_its_particles():
    chain = fk.Chain(
        lambda rng, size: {"x": rng.normal(size=(size, 2)), "n": rng.poisson(3, size)},
        lambda rng, t, x: {"n": x["n"] + 1, "x": rng.normal(x["x"])},
    )
    result = run(chain=chain, log_likelihood=lambda t, x, y: log_normal(y, x["x"][:, 0]))
    for name, x in result.states.items():
        exact = np.quantile(x, LEVELS, axis=0, weights=result.weights, method="inverted_cdf")
        assert_array_equal(result.quantiles[name].value[-1], exact)
    assert {"mean[x][1]", "quantile_0.05[n]"} < set(result.to_frame())


def sometimes_fails(rng, t, x):
    return np.where(rng.random(len(x)) < 0.1, np.nan, CHAIN.step(rng, t, x))


@pytest.mark.parametrize(
    "options",
    [
        {"particles": 1000},
        {"replicates": 30},
        {"ess_threshold": 0.5, "resampling": "residual"},
        {"qmc": True, "replicates": 3},
        {"chain": fk.Chain(CHAIN.initial, lambda rng, t, x: rng.spawn(1)[0].normal(x))},
        {"statistic": lambda t, x: np.column_stack([x > 0, x + t])},
        {"chain": fk.Chain(CHAIN.initial, sometimes_fails), "drop_failed": True},
        {"log_likelihood": lambda t, x, y: np.where(abs(x - y) < 2, 0.0, -np.inf)}
        | {"particles": 4, "replicates": 600},
        GUIDED,
    ],
)
def test_one_observation_at_a_time_gives_the_single_calls_result(options):
    whole, result = run(**options), run(Y[:1], **options)
    for y in Y[1:]:
        result = result.update([y])
    for name in "likelihood", "means", "variances", "quantiles", "predicted_means":
        if (estimate := getattr(whole, name)) is not None:
            for part in "value", "std_error", "samples":
                ours = getattr(getattr(result, name), part)
                assert_allclose(ours, getattr(estimate, part), rtol=1e-10, atol=1e-13)
    for name in "states", "failed", "index":
        assert_array_equal(getattr(result, name), getattr(whole, name))
    assert_allclose(result.log_increments, whole.log_increments, atol=1e-13)
    assert repr(result) == repr(whole)
    assert result.likelihood.cost == whole.likelihood.cost


def test_failed_moves_are_left_out_of_predictions_and_forecasts():
    chain = fk.Chain(CHAIN.initial, sometimes_fails)
    result = run([2.0, None], chain=chain, drop_failed=True, replicates=1000)
    exact = kalman([2.0, None, None])["means"]
    assert_close(result.predicted_means[1:], exact[1:2])
    assert_close(result.forecast(1).means, exact[2:])
    assert "given that nothing fails" in repr(result.forecast(1))


def test_an_update_leaves_earlier_results_valid_and_shares_their_past():
    trunk = run(Y[:2]).update(Y[2:4])
    before = trunk.to_frame()
    trunk.states[:] = 0
    one, other = trunk.update([1.0]), trunk.update([-1.0])
    assert trunk.to_frame().equals(before)
    for branch, y in (one, 1.0), (other, -1.0):
        assert branch.to_frame().equals(run([*Y[:4], y]).to_frame())
    assert np.shares_memory(one.means.samples, trunk.means.samples)
    assert not one.means.value.flags.writeable


def test_an_update_makes_its_own_move_and_no_other():
    moves = []

    def step(rng, t, x):
        moves.append((t, len(x)))
        return CHAIN.step(rng, t, x)

    result = run(chain=fk.Chain(CHAIN.initial, step))
    moves.clear()
    result.update([0.0]).update([0.0]).forecast(1)
    assert moves == [(5, 100), (6, 100), (7, 100)]


def test_a_step_that_the_first_call_never_made_is_tried_once():
    result = run([1.0], chain=fk.Chain(CHAIN.initial, lambda rng, t, x: x + rng.normal()))
    with pytest.warns(fk.EstimateWarning, match="same draw"):
        result = result.update([1.0])
    assert "same draw" in repr(result.update([1.0]))


def test_workers_change_no_bit_of_an_update():
    result = run(Y[:2], particles=600, replicates=6)
    with ThreadPoolExecutor(2) as pool:
        places = {}, {"workers": 2}, {"executor": pool}
        alone, *others = (result.update(Y[2:], **where).quantiles.samples for where in places)
    for other in others:
        assert_array_equal(other, alone)


def test_a_result_survives_pickling_whatever_its_model_holds():
    result = run(Y[:2]).update(Y[2:3])
    for twin in pickle.loads(pickle.dumps(result)), copy.deepcopy(result):
        assert_array_equal(twin.update(Y[3:]).means.value, run().means.value)
    lock = threading.Lock()
    locked = pickle.loads(pickle.dumps(run(statistic=lambda t, x: x + lock.locked())))
    assert_array_equal(locked.states, run().states)
    with pytest.raises(RuntimeError, match="pickled without its model"):
        locked.forecast(1)


def test_an_outlier_in_an_update_warns_once_with_its_step():
    with pytest.warns(fk.EstimateWarning, match="Observation 5 left"):
        result = run().update([1000.0])
    assert "Observation 5 left" in repr(result.update([None]))


def test_nothing_goes_on_from_an_impossible_observation():
    result = run(log_likelihood=lambda t, x, y: np.where(x > y - 20, 0.0, -np.inf))
    with pytest.warns(fk.EstimateWarning, match="Observation 6 is impossible"):
        dead = result.update([0.0, 100.0, 0.0])
    assert dead.states.size == dead.weights.size == 0
    assert np.isnan(dead.quantiles.value[:, 0]).tolist() == [False] * 6 + [True] * 2
    with pytest.raises(ValueError, match="Observation 6 was impossible"):
        dead.forecast(1)


def test_smoothing_ends_at_an_update_and_says_so():
    result = run(Y[:3], smoothing="backward").update(Y[3:])
    assert result.smoothed_means is None and "does not smooth" in repr(result)
    assert_array_equal(result.states, run().states)


def test_too_many_particles_are_not_kept(monkeypatch):
    monkeypatch.setattr(forward_backward, "KEPT_BYTES", 1000)
    assert run().states.shape == (100,)
    with pytest.raises(ValueError, match="fewer replicates"):
        run(replicates=2).update([1.0])


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: run(quantiles=[5, 95]), ValueError, "between 0 and 1"),
        (lambda: run(quantiles="band"), ValueError, "between 0 and 1"),
        (lambda: run().update(1.0), TypeError, r"pass \[y\]"),
        (lambda: run().update([[1.0, 2.0]]), ValueError, "earlier ones had ndim 0"),
        (lambda: run().forecast(0), ValueError, "steps must be"),
        (lambda: plots.band(None, run(quantiles=None)), ValueError, "ask for quantiles"),
        (lambda: plots.band(None, run(), Y[:2]), ValueError, "data has shape"),
        (lambda: plots.band(None, run(), component=1), ValueError, "component must"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_the_band_is_drawn_between_the_outer_quantiles():
    result = run(statistic=lambda t, x: np.column_stack([x, -x]), quantiles=[0.9, 0.1, 0.5])
    figure, ax = plots.panels()
    line = plots.band(ax, result, Y, component=1)
    plt.close(figure)
    [band] = ax.collections
    assert set(band.get_paths()[0].vertices[:, 1]) == set(result.quantiles.value[:, :2, 1].flat)
    assert_array_equal(line.get_ydata(), result.means.value[:, 1])
    assert_array_equal(ax.lines[1].get_ydata(), np.array(Y, float))
