"""What every public call promises, whatever its method. No test here needs an exact answer.

A call that gives a probability joins `ASK`, which puts one question to each in many ways. Every
call that runs is also taken from its docstring, by `examples`.
"""

import copy
import functools
import pickle
import warnings

import numpy as np
import pytest
from examples import CALLS, example_of, numbers

import fkcore as fk
from fkcore._engine.validation import checks

pytestmark = pytest.mark.filterwarnings("ignore::fkcore.EstimateWarning")  # read from the notes


def walk(dtype, drift=0.0, memory=1.0):
    def step(rng, t, x):
        if dtype is int:
            return x // (2 - int(memory)) + rng.binomial(4, 0.5 + drift / 4, len(x)) - 2
        return rng.normal(memory * x + drift).astype(dtype)

    return fk.Chain(lambda rng, size: np.zeros(size, dtype), step)


def queue():
    return fk.JumpProcess([0], [1, -1], lambda n: np.hstack([np.ones(n.shape), 3.0 * (n > 0)]))


def by_t(f):
    return lambda t, x: f(x.reshape(len(x)))


def game(f):
    def simulate(rng, report):
        coins = 0
        while coins >= 0:
            report(f(np.array([coins]))[0])
            coins += 1 if rng.random() < 0.3 else -1

    return simulate


def shake(rng, level, x):
    return 0.8 * x + 0.6 * rng.normal(size=len(x))


def one_at_a_time(call):
    """For a call that takes no list."""
    return lambda f, level, **options: call(f, float(level), **options)


# Each gives P(f(X) >= level), for an X that is rarely 4 or more, often 1, and never below -50.
ASK = {
    "tail_probability": lambda f, level, dtype=float, **options: fk.tail_probability(
        walk(dtype, -0.5), by_t(f), level, horizon=3, max_cost=1e6, **options
    ),
    "tail_probability of a process": lambda f, level, **options: fk.tail_probability(
        queue(), by_t(f), level, horizon=1, when="ever", max_cost=2e6, **options
    ),
    "hitting_probability": lambda f, level, dtype=float, **options: fk.hitting_probability(
        walk(dtype, -0.8), by_t(f), level, stop=lambda t, x: x < -1, relative_error=0.05,
        particles=200, max_cost=2e7, **options
    ),
    "hitting_probability of a process": lambda f, level, **options: fk.hitting_probability(
        queue(), by_t(f), level, stop=lambda t, x: x[:, 0] == 0, max_cost=4e6, **options
    ),
    "failure_probability": lambda f, level, **options: fk.failure_probability(
        lambda x: -f(x[:, 0]), inputs=2, threshold=-np.array(level), max_cost=20_000, **options
    ),
    "subset_simulation": lambda f, level, **options: fk.subset_simulation(
        lambda x: f(x[:, 0]), level, inputs=2, particles=200, replicates=10, max_cost=4e5, **options
    ),
    "subset_method": lambda f, level, **options: fk.subset_method(
        lambda rng, size: rng.normal(size=size), f, level, propose=shake, particles=200,
        replicates=10, max_cost=4e5, **options
    ),
    "simulation_probability": lambda f, level, **options: fk.simulation_probability(
        game(f), level, relative_error=0.15, max_cost=15_000, **options
    ),
    "stationary_probability": lambda f, level, **options: fk.stationary_probability(
        queue(), by_t(f), level, max_cost=8e6, **options
    ),
}  # fmt: skip
WITH_LISTS = [name for name in ASK if name.split("_")[0] in ("tail", "failure", "simulation")]
NO_PROBABILITY = """additive_functional anneal density estimate gradient_ascent ground_state
    interacting_mcmc iterated_filtering mean_hitting_time normalizer parameter_posterior particle_em
    particle_filter profile_likelihood run scgf semigroup_gradient sensitivity snell_envelope
    tail_quantile""".split()  # noqa: SIM905


def itself(x):
    return x


@functools.cache
def plain(name, level=4):
    p = ASK[name](itself, level, rng=1)
    assert not p.notes and is_sound(p)
    return p


def is_sound(p):
    low, high = p.interval()
    return np.all((low >= 0) & (low <= p.value) & (p.value <= high) & (low < high) & (high <= 1))


def agree(one, other):
    return abs(one.value - other.value) <= 4.5 * np.hypot(one.std_error, other.std_error)


def test_every_call_has_its_place():
    assert sorted(CALLS) == sorted({name.split()[0] for name in ASK} | {*NO_PROBABILITY})


@pytest.mark.parametrize("name", WITH_LISTS)
def test_a_list_agrees_with_each_alone(name):
    curve = ASK[name](itself, [4, 1, 4], rng=2)
    assert is_sound(curve) and curve.value[0] == curve.value[2]
    assert agree(curve[0], plain(name)) and agree(curve[1], plain(name, 1))


SAME_EVENT = {
    "rescaled and shifted": (lambda x: 1e6 * x - 3e9, 4e6 - 3e9),
    "tiny": (lambda x: x / 2**40, 4 / 2**40),
    "stretched": (lambda x: np.exp(2.0 * x), np.exp(8.0)),
    "with a floor": (lambda x: np.maximum(x, 0.5), 4),
    "with a cap": (lambda x: np.minimum(x, 4), 4),
    "with atoms": (np.floor, 4),
    "on an atom in float32": (lambda x: np.floor(x + 3).astype(np.float32) / np.float32(10), 0.7),
}


@pytest.mark.parametrize("how", SAME_EVENT)
@pytest.mark.parametrize("name", ASK)
def test_the_same_event_has_the_same_answer(name, how):
    p = ASK[name](*SAME_EVENT[how], rng=3)
    assert is_sound(p) and agree(p, plain(name))


@pytest.mark.parametrize("name", ["failure_probability", "subset_simulation", "subset_method"])
def test_a_mirrored_problem_has_the_same_answer(name):
    assert agree(ASK[name](np.negative, 4, rng=4), plain(name))


@pytest.mark.parametrize("name", ["tail_probability", "hitting_probability"])
def test_a_state_may_be_float32_or_whole(name):
    assert agree(ASK[name](itself, 4, dtype=np.float32, rng=5), plain(name))
    whole, halved = (ASK[name](lambda x, k=k: x / k, 4 / k, dtype=int, rng=k) for k in (1, 2))
    assert is_sound(whole) and agree(whole, halved)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *(("tail_probability", {name: on}) for name in ("qmc", "steer") for on in (True, False)),
        ("tail_probability", {"keep_paths": True}),
        ("hitting_probability", {"keep_paths": True}),
        ("hitting_probability", {"levels": [1, 2, 3]}),
        ("subset_method", {"levels": [1, 2, 2.7, 3.4]}),
        ("subset_simulation", {"moves": 4}),
    ],
)
def test_an_option_changes_no_answer(name, options):
    assert agree(ASK[name](itself, 4, rng=6, **options), plain(name))


@pytest.mark.parametrize("name", ASK)
def test_a_likely_event_and_a_sure_one(name):
    for level in (-3.5, -50):
        p = ASK[name](itself, level, rng=7)
        low, high = p.interval()
        assert 0 <= low <= p.value <= high <= 1 and p.value > 0.8
    assert high == pytest.approx(1)


@pytest.mark.parametrize("name", ASK)
def test_an_impossible_event_is_said_to_be(name):
    try:
        p = ASK[name](lambda x: np.minimum(x, 2), 3, rng=8)
    except RuntimeError as error:
        assert "highest score" in str(error) or "possible" in str(error)
    else:
        assert p.value == 0 and "possible" in " ".join(p.notes).replace("out of reach", "possible")


@pytest.mark.parametrize("name", ASK)
def test_a_function_that_raises_far_from_the_event_changes_nothing_silently(name):
    def guarded(x):
        if (x < -9).any():
            raise ValueError("outside the table")
        return x

    try:
        p = ASK[name](guarded, 4, rng=9)
    except ValueError as error:
        assert "outside the table" in str(error)
    else:
        assert agree(p, plain(name))


@pytest.mark.parametrize("probability", [0.9, 0.02, 1e-6])
@pytest.mark.parametrize("when", ["end", "ever"])
def test_a_quantile_agrees_with_the_probability_that_it_inverts(when, probability):
    given = {"chain": walk(float, 1.0), "score": by_t(itself), "horizon": 3, "when": when}
    level = fk.tail_quantile(**given, probability=probability, rng=1)
    p = fk.tail_probability(**given, threshold=level.interval(0.9999), relative_error=0.01, rng=2)
    assert p.interval(0.9999)[1][0] > probability > p.interval(0.9999)[0][1]


@functools.cache
def example(name):
    call, arguments, options = example_of(name, replicates=3, relative_error=0.1)
    return lambda: call(*arguments, **copy.deepcopy(options))


@pytest.mark.parametrize("name", CALLS)
def test_every_result_pickles_and_one_passing_exception_changes_nothing_silently(name, monkeypatch):
    count, failing, call = [0], None, checks.call

    def counted(*arguments):
        count[0] += 1
        if count[0] == failing:
            raise OSError("the licence server is busy")
        return call(*arguments)

    monkeypatch.setattr(checks, "call", counted)
    result = example(name)()
    with warnings.catch_warnings(action="error"):
        copied = pickle.loads(pickle.dumps(result))
    assert numbers(copied) == numbers(result) and repr(copied) == repr(result)

    count[0], failing = 0, count[0] // 2
    try:
        again = example(name)()
    except OSError as error:
        assert "licence" in str(error)
    else:
        assert numbers(again) == numbers(result) or agree(again, result)
