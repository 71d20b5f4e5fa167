"""The mistakes that newcomers make in a simulator: each is harmless, or is named."""

import math
import time
from concurrent.futures import Executor, Future, ThreadPoolExecutor

import cloudpickle
import numba
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fkcore as fk
from fkcore._engine.core.random import stream

SMALL = {"particles": 50, "replicates": 4, "rng": 1}


def from_zero(step, *shape):
    return fk.Chain(lambda rng, size: np.zeros((size, *shape)), step)


def plain(chain, horizon=2):
    return fk.FeynmanKac(chain, lambda t, previous, x: np.zeros(len(x)), horizon)


def agrees(estimate, exact):
    return np.all(np.abs(estimate.value - exact) < 4.5 * estimate.std_error)


def messages(call):
    with pytest.warns(fk.EstimateWarning) as caught:
        call()
    return " ".join(str(warning.message) for warning in caught)


class Copying(Executor):
    """Runs each task on a copy, as a process pool does."""

    def submit(self, task, *arguments):
        future = Future()
        future.set_result(cloudpickle.loads(cloudpickle.dumps(task))(*arguments))
        return future


def into_one_buffer(function):
    buffer = np.empty(2**16)

    def buffered(*arguments):
        result = function(*arguments)
        buffer[: len(result)] = result
        time.sleep(0)  # lets another thread in
        return buffer[: len(result)]

    return buffered


def gaussian(rng, t, x):
    return x + rng.normal(size=x.shape)


def filtered(chain, log_likelihood, **options):
    return fk.particle_filter(chain, log_likelihood, [0.0, 1.0, 3.0], **SMALL, **options)


CALLS = {
    "estimate": lambda chain, wrap, **options: fk.estimate(
        fk.FeynmanKac(chain, wrap(lambda t, previous, x: x - previous), 4),
        lambda paths: paths,
        paths=True,
        particles=600,
        replicates=8,
        rng=1,
        **options,
    ),
    "tail_probability": lambda chain, wrap, **options: fk.tail_probability(
        chain, wrap(lambda t, x: x), 9, horizon=6, relative_error=0.1, steer=False, rng=1, **options
    ),
    "hitting_probability": lambda chain, wrap, **options: fk.hitting_probability(
        chain, wrap(lambda t, x: x), 4, stop=lambda t, x: x < -1, particles=300, rng=1, **options
    ),
    "particle_filter": lambda chain, wrap, **options: (
        filtered(
            chain, wrap(lambda t, x, y: -((x - y) ** 2) / 9), smoothing="genealogical", **options
        ).smoothed_means
    ),
    "scgf": lambda chain, wrap, **options: fk.scgf(
        chain, wrap(lambda t, previous, x: x - previous), 0.3, steps=200, **SMALL, **options
    ),
}


@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.parametrize("name", CALLS)
def test_functions_that_fill_one_buffer_change_no_bit(name, workers):
    expected = CALLS[name](from_zero(gaussian), lambda function: function)
    chain = fk.Chain(into_one_buffer(lambda rng, n: np.zeros(n)), into_one_buffer(gaussian))
    result = CALLS[name](chain, into_one_buffer, workers=workers)
    np.testing.assert_array_equal(result.samples, expected.samples)


def test_a_limit_state_that_fills_one_buffer_changes_no_bit_on_threads():
    def margin(x):
        return 4 - x[:, 0]

    buffered = fk.failure_probability(into_one_buffer(margin), inputs=2, workers=2, rng=1)
    assert buffered.value == fk.failure_probability(margin, inputs=2, rng=1).value


def test_a_dict_that_is_filled_again_changes_no_bit():
    kept = {}

    def step(rng, t, x):
        level = kept.setdefault(len(x["level"]), np.empty(len(x["level"])))
        return {"level": np.add(x["level"], rng.normal(size=len(level)), out=level)}

    def paths(step):
        chain = fk.Chain(lambda rng, size: {"level": np.zeros(size)}, step)
        model = fk.FeynmanKac(chain, lambda t, previous, x: x["level"], 4)
        return fk.run(model, particles=30, keep_paths=True, rng=1).paths["level"]

    fresh = paths(lambda rng, t, x: {"level": gaussian(rng, t, x["level"])})
    np.testing.assert_array_equal(paths(step), fresh)


SHARED = {
    "no size": (lambda rng, t, x: x + rng.normal(), "normal"),
    "the size of one row": (lambda rng, t, x: x + rng.normal(size=2), "normal"),
    "a rare jump": (lambda rng, t, x: x + (rng.random() < 1e-3), "random"),
    "a category": (lambda rng, t, x: x + rng.choice([-1, 1]), "choice"),
    "scipy": (lambda rng, t, x: x + stats.gamma(2).rvs(random_state=rng), "standard_gamma"),
    "a vector": (
        lambda rng, t, x: x + rng.multivariate_normal([0, 0], np.eye(2)),
        "multivariate_normal",
    ),
    "beside a row's own": (
        lambda rng, t, x: rng.lognormal() * rng.normal(size=x.shape),
        "lognormal",
    ),
}


@pytest.mark.parametrize("name", SHARED)
def test_a_draw_that_all_rows_share_is_named_and_the_call_goes_on(name):
    step, law = SHARED[name]
    with pytest.warns(fk.EstimateWarning, match=rf"same draw of rng.{law}\b.*size=len\(x\)"):
        result = fk.normalizer(plain(from_zero(step, 2)), **SMALL)
    assert result.value == 1 and "same draw" in result.notes[0]


@pytest.mark.parametrize("name", ["estimate", "hitting_probability", "particle_filter", "scgf"])
def test_every_call_on_a_chain_names_a_shared_draw(name):
    chain = from_zero(lambda rng, t, x: gaussian(rng, t, x) + 0.01 * rng.normal())
    assert "same draw of rng.normal" in messages(lambda: CALLS[name](chain, lambda f: f))


def test_a_shared_draw_is_named_in_initial_and_in_a_move():
    chain = fk.Chain(lambda rng, size: np.full(size, rng.normal()), gaussian)
    assert "initial gives every row" in messages(lambda: fk.run(plain(chain), particles=5))
    assert "move gives every row" in messages(
        lambda: fk.anneal(
            [stats.norm()],
            lambda x: x[:, 0] ** 2,
            move=lambda rng, beta, x: x * 0 + rng.normal(),
            particles=50,
            rng=1,
        )
    )


@numba.njit
def compiled_step(rng, x):
    return x + rng.standard_normal(x.shape)


def some_jump(chance):
    def step(rng, t, x):
        jumping = rng.random(len(x)) < chance
        x[jumping] += rng.exponential(size=(jumping.sum(), 2))
        return x

    return step


def choose_who_jumps(rng, t, x):
    x[rng.choice(len(x), rng.binomial(len(x), 1e-3), replace=False)] += 1
    return x


def random_scan(rng, t, x):
    x[:, rng.integers(2)] = rng.normal(size=len(x))
    return x


HEALTHY = {
    "normal": gaussian,
    "by broadcasting": lambda rng, t, x: rng.normal(x),
    "a loop over the rows": lambda rng, t, x: np.array([row + rng.normal() for row in x]),
    "a seed from rng": lambda rng, t, x: gaussian(np.random.default_rng(rng.integers(2**63)), t, x),
    "a seed, and rare jumps": lambda rng, t, x: (
        x + (np.random.default_rng(rng.integers(2**31)).random(x.shape) < 1e-4)
    ),
    "a child": lambda rng, t, x: gaussian(rng.spawn(1)[0], t, x),
    "numba": lambda rng, t, x: compiled_step(rng, x),
    "a lattice": lambda rng, t, x: x + rng.integers(-1, 2, x.shape),
    "deterministic": lambda rng, t, x: np.sin(x + 1) @ [[0.3, 0.7], [0.1, 0.9]],
    "who jumps": choose_who_jumps,
    "a random scan": random_scan,
} | {f"jumps, {chance:.2f}": some_jump(chance) for chance in np.linspace(0.02, 0.9, 12)}


@pytest.mark.parametrize("name", HEALTHY)
def test_a_healthy_step_stays_silent(name):
    for options in ({}, {"executor": Copying()} if name != "numba" else {}):
        assert not fk.normalizer(plain(from_zero(HEALTHY[name], 2)), **SMALL, **options).notes


def test_a_trial_that_cannot_run_is_a_note_but_no_warning():
    only_all_rows = from_zero(lambda rng, t, x: x + rng.normal(size=(200, 2)), 2)
    [note] = fk.normalizer(plain(only_all_rows), **SMALL).notes
    assert "was not checked" in note


def test_a_healthy_step_is_tried_on_seven_rows():
    rows = []
    chain = from_zero(lambda rng, t, x: rows.append(len(x)) or gaussian(rng, t, x))
    assert sum(rows) == 0 and fk.normalizer(plain(chain), **SMALL).cost == sum(rows) - 7


@pytest.mark.parametrize(
    "step",
    [
        lambda rng, t, x: gaussian(np.random.default_rng(t), t, x),
        lambda rng, t, x: x + np.random.RandomState(0).choice([-1, 1], x.shape),
        lambda rng, t, x: np.column_stack(
            [gaussian(rng, t, x[:, 0]), gaussian(np.random.default_rng(t), t, x[:, 1])]
        ),
    ],
)
def test_noise_from_a_fixed_seed_is_named(step):
    with pytest.warns(fk.EstimateWarning, match=r"same noise at every call.*Draw from rng"):
        fk.normalizer(plain(from_zero(step, 2)), **SMALL)


class OwnGenerator:
    def __init__(self, chance=None):
        self.generator, self.chance = np.random.default_rng(5), chance

    def __call__(self, rng, t, x):
        if self.chance:
            return x + (self.generator.random(x.shape) < self.chance)
        return gaussian(self.generator, t, x)


@pytest.mark.parametrize("chance", [None, 1e-6])
def test_a_generator_of_its_own_is_named_where_tasks_copy_it(chance):
    with pytest.warns(fk.EstimateWarning, match="generator of its own"):
        fk.normalizer(plain(from_zero(OwnGenerator(chance))), **SMALL, executor=Copying())


def test_a_generator_of_its_own_is_right_in_one_process():
    model = plain(from_zero(OwnGenerator()))
    with ThreadPoolExecutor(2) as pool:
        for options in ({}, {"workers": 2}, {"executor": pool}):
            square = fk.estimate(model, np.square, particles=1100, replicates=40, **options)
            assert agrees(square, 2)


def logistic(rng, t, x):
    return 4 * x * (1 - x)


def test_a_deterministic_step_is_named_when_the_call_fails():
    chain = fk.Chain(lambda rng, size: rng.random(size), logistic)
    with pytest.raises(RuntimeError, match=r"clones never part.*perturbation") as caught:
        fk.tail_probability(chain, lambda t, x: x, 2, horizon=5, max_cost=20_000, rng=1)
    assert "is possible" not in str(caught.value)
    assert "clones never part" in messages(
        lambda: fk.scgf(chain, lambda t, previous, x: x, 0.5, steps=100, **SMALL)
    )


def test_a_deterministic_step_with_a_random_start_stays_usable():
    chain = fk.Chain(lambda rng, size: rng.normal(size=size), lambda rng, t, x: 2 * x)
    p = fk.tail_probability(chain, lambda t, x: x, 40, horizon=3, rng=1)
    assert agrees(p, stats.norm.sf(5))


@pytest.mark.parametrize(
    "step", [lambda rng, t, x: x + 1 if x > 0 else x, lambda rng, t, x: math.exp(x)]
)
def test_a_function_of_one_number_is_told_about_rows(step):
    with pytest.raises((ValueError, TypeError)) as caught:
        fk.normalizer(plain(from_zero(step)), **SMALL)
    assert str(caught.value).count("step gets many rows at once") == 1
    with pytest.raises((ValueError, TypeError), match="or pass vectorized=False"):
        fk.failure_probability(lambda x: step(None, 0, x[:, 0]), inputs=1)


@pytest.mark.filterwarnings("ignore:qmc=True gained little")
@pytest.mark.parametrize(
    "noise",
    [
        lambda rng, rows: rng.normal(size=(64, rows)),
        lambda rng, rows: rng.normal(size=(64, 2 * rows))[:, :rows],
        lambda rng, rows: np.transpose([rng.normal(size=64) for _ in range(rows)]),
    ],
)
def test_substeps_as_many_as_the_rows_are_not_mistaken_for_them(noise):
    model = plain(from_zero(lambda rng, t, x: x + noise(rng, len(x)).sum(axis=0) / 8), horizon=1)
    squares = [
        np.mean(fk.run(model, particles=64, qmc=True, rng=seed).states ** 2) for seed in range(100)
    ]
    assert abs(np.mean(squares) - 1) < 4.5 * np.std(squares) / 10


@pytest.mark.parametrize("law", ["normal", "uniform"])
def test_a_series_gives_an_array_and_its_labels_play_no_part(law):
    first, second = pd.Series([1.0, 2.0], index=[7, 3]), pd.Series([10.0, 20.0], index=[3, 7])
    result = getattr(stream([1], 0), law)(first, second)
    assert type(result) is type(stream([1], 0).exponential(first)) is np.ndarray
    expected = getattr(stream([1], 0), law)(first.to_numpy(), second.to_numpy())
    np.testing.assert_array_equal(result, expected)


def test_a_restored_state_repeats_every_kind_of_draw():
    rng = stream([1], 0)
    state = rng.bit_generator.state

    def draws():
        return [*rng.normal(size=5), rng.random(), *rng.gamma(2, size=3), *rng.random(2)]

    first = draws()
    assert draws() != first
    rng.bit_generator.state = state
    assert draws() == first
    np.random.PCG64DXSM().state = state  # NumPy's own class still takes it


def test_a_restored_state_repeats_under_steering_and_qmc():
    def step(rng, t, x):
        state = rng.bit_generator.state
        first = rng.normal(size=len(x))
        rng.bit_generator.state = state
        return x + (first + rng.normal(size=len(x))) / 2

    p = fk.tail_probability(from_zero(step), lambda t, x: x, 9, horizon=9, rng=1)
    assert agrees(p, stats.norm.sf(3))
