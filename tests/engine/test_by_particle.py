"""Chain(vectorized=False): any object as a state, shared particle by particle."""

import functools
import math
import os
import shutil
import threading
import uuid
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import fkcore as fk
from fkcore._engine.by_particle import lifting

sf = stats.norm.sf
WALK = fk.Chain(lambda rng: 0, lambda rng, t, x: x + rng.normal(), vectorized=False)


def agrees(estimate, exact):
    return np.all(np.abs(estimate.value - exact) < 4.5 * estimate.std_error)


@dataclass
class Walker:
    place: float = 0.0
    visited: list = field(default_factory=list)

    def move(self, rng):
        self.place += rng.normal()
        self.visited.append(self.place)
        return self


def add(rng, t, x):
    x["place"] += rng.normal()
    x["trail"] = np.append(x["trail"], x["place"])
    return x


STATES = {
    "an instance": (lambda rng: Walker(), lambda rng, t, x: x.move(rng), lambda x: x.place),
    "a dict": (lambda rng: {"place": 0, "trail": np.empty(0)}, add, lambda x: x["place"]),
    "a list": (lambda rng: [], lambda rng, t, x: [*x, rng.normal()], sum),
    "text": (lambda rng: "0", lambda rng, t, x: str(float(x) + rng.normal()), float),
    "an array": (lambda rng: np.zeros(2), lambda rng, t, x: x + rng.normal(size=2), lambda x: x[1]),
}


def tilted(name):
    initial, step, place = STATES[name]
    chain = fk.Chain(initial, step, vectorized=False)
    return fk.tilted_model(chain, lambda t, x: place(x), horizon=3, alpha=0.7), place


@pytest.mark.parametrize("name", STATES)
def test_any_state_that_can_be_copied(name):
    model, place = tilted(name)
    mean = fk.estimate(model, place, measure="eta", particles=100, replicates=30, rng=1)
    assert agrees(mean, 1.4) and mean.std_error < 0.1


def test_results_hold_the_users_own_objects():
    population = fk.run(tilted("an instance")[0], particles=20, keep_paths=True, rng=1)
    for path, last in zip(population.paths, population.states, strict=True):
        assert last.visited == [walker.place for walker in path[1:]]


@pytest.mark.parametrize(
    ("draw", "threshold", "exact"),
    [
        (lambda rng: rng.normal(), 12, sf(12 / 3**0.5)),
        (lambda rng: -math.log(rng.random()), 14, stats.gamma.sf(14, 3)),
        (lambda rng: rng.poisson(1.0), 14, stats.poisson.sf(13, 3)),
    ],
)
def test_single_draws_are_steered(draw, threshold, exact):
    chain = fk.Chain(lambda rng: 0, lambda rng, t, x: x + draw(rng), vectorized=False)
    p = fk.tail_probability(
        chain, lambda t, x: x, threshold, horizon=3, relative_error=0.1, max_cost=20_000, rng=1
    )
    assert agrees(p, exact) and "importance sampling" in p.method
    assert "rng.normal" not in p.method  # which is only how the engine sees these draws


def test_single_draws_have_numpys_types():
    def draws(rng):
        return rng.random(), rng.gamma(2), rng.poisson(3), rng.integers(5), rng.choice(["a", "b"])

    def step(rng, t, x):
        assert list(map(type, draws(rng))) == list(map(type, draws(np.random.default_rng())))
        return x

    chain = fk.Chain(lambda rng: 0.0, step, vectorized=False)
    assert fk.run(fk.FeynmanKac(chain, lambda t, p, x: 0, 2), particles=3).cost == 6


def test_hitting_and_its_mean_act_on_one_particle():
    def step(rng, t, x):
        assert type(t) is type(x) is int
        return x + 1 if rng.random() < 0.4 else x - 1

    ruin = fk.Chain(lambda rng: 1, step, vectorized=False)
    p = fk.hitting_probability(ruin, lambda t, x: x, 6, stop=lambda t, x: x == 0, rng=1)
    assert agrees(p, 0.5 / (1.5**6 - 1))
    assert p.mean(lambda x: 2.0 if x == 6 else 0.0).value == pytest.approx(2)


def test_a_filter_agrees_with_kalman():
    data, unit = [0.5, None, 2.0], {"transition_variance": 1, "observation_variance": 1}
    chain = fk.Chain(lambda rng: rng.normal(), WALK.step, vectorized=False)
    result = fk.particle_filter(
        chain,
        lambda t, x, y: -((x - y) ** 2 + math.log(2 * math.pi)) / 2,
        data,
        particles=200,
        replicates=15,
        rng=1,
    )
    exact = fk.exact.kalman(data, initial_mean=0, initial_variance=1, **unit)
    assert agrees(result.likelihood, math.exp(exact.log_likelihood))
    assert agrees(result.means, exact.means)


def test_a_filter_of_objects_goes_on_and_keeps_the_states_that_it_needs():
    discarded = set()

    def step(rng, t, x):
        assert x.visited[-1:] != ["discarded"]
        return x.move(rng)

    def discard(x):
        discarded.add(x.place)
        x.visited.append("discarded")

    def run(data):
        chain = fk.Chain(lambda rng: Walker(), step, vectorized=False, discard=discard)
        options = {"statistic": lambda t, x: x.place, "particles": 40, "rng": 1}
        return fk.particle_filter(chain, lambda t, x, y: -((x.place - y) ** 2), data, **options)

    first = run([0, 1])
    with ThreadPoolExecutor(2) as threads:
        later = first.update([2], executor=threads).update([1])
    assert first.forecast(2).index.tolist() == [2, 3] and len(discarded) > 40
    assert later.states.tolist() == run([0, 1, 2, 1]).states.tolist()
    assert all(len(walker.visited) == 1 for walker in first.states)


def test_functions_of_inputs_take_one_sample():
    inputs = {"a": stats.norm(), "b": stats.norm()}
    p = fk.subset_simulation(
        lambda x: max(x["a"], x["b"]), 3, inputs=inputs, vectorized=False, rng=1
    )
    assert agrees(p, 1 - (1 - sf(3)) ** 2)
    z = fk.anneal([stats.norm()], lambda x: math.pow(x[0], 2) / 2, vectorized=False, rng=1)
    assert agrees(z, 0.5**0.5)


def test_no_bit_depends_on_the_workers(client, monkeypatch, tmp_path):
    model, place = tilted("an instance")
    step = model.chain.step

    def noting(rng, t, x):
        (tmp_path / str(os.getpid())).touch()
        return step(rng, t, x)

    chain = fk.Chain(model.chain.initial, noting, vectorized=False)
    model = fk.FeynmanKac(chain, model.log_potential, 3)

    def places(**where):
        return [place(x) for x in fk.run(model, particles=30, rng=1, **where).states]

    monkeypatch.setattr(lifting, "_SLOW", 0)
    with ThreadPoolExecutor(3) as threads:
        assert places() == places(executor=threads) == places(workers=2)
    assert len(list(tmp_path.iterdir())) > 1  # one population, in several processes
    numbers = fk.FeynmanKac(WALK, lambda t, previous, x: (x - previous) / 9, 3)
    alone, shared = (
        fk.normalizer(numbers, particles=20, replicates=9, rng=1, **where).value
        for where in ({}, {"executor": client.get_executor()})
    )
    assert alone == shared


def test_a_cached_function_travels_and_what_cannot_runs_here(monkeypatch):
    monkeypatch.setattr(lifting, "_SLOW", 0)

    def places(step):
        chain = fk.Chain(WALK.initial, step, vectorized=False)
        return fk.run(fk.FeynmanKac(chain, lambda t, p, x: 0, 2), particles=9, workers=2).states

    opened, lock = functools.cache(lambda: os.getpid()), threading.Lock()
    assert os.getpid() not in places(lambda rng, t, x: opened())
    with pytest.warns(UserWarning, match="runs on one core"):
        assert set(places(lambda rng, t, x: lock.locked() or os.getpid())) == {os.getpid()}


def test_a_dead_process_changes_no_bit(monkeypatch, tmp_path):
    caller = os.getpid()

    def step(rng, t, x):
        if t == 2 and os.getpid() != caller and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os._exit(1)
        return x + rng.normal()

    monkeypatch.setattr(lifting, "_SLOW", 0)
    model = fk.FeynmanKac(fk.Chain(WALK.initial, step, vectorized=False), lambda t, p, x: x, 3)
    with pytest.warns(UserWarning, match="A worker process died"):
        shared = fk.run(model, particles=30, rng=1, workers=2)
    assert np.array_equal(shared.states, fk.run(model, particles=30, rng=1).states)


@pytest.mark.parametrize("in_place", [False, True])
def test_restart_files_are_copied_and_cleaned_up(tmp_path, in_place):
    most = []

    def new(value):
        (path := tmp_path / uuid.uuid4().hex).write_text(repr(value))
        return str(path)

    def read(name):
        return float(Path(name).read_text())

    def step(rng, t, name):
        most.append(len(os.listdir(tmp_path)))
        if not in_place:
            return new(read(name) + rng.normal())
        Path(name).write_text(repr(read(name) + rng.normal()))
        return name

    copy = (lambda name: shutil.copy(name, tmp_path / uuid.uuid4().hex)) if in_place else None
    chain = fk.Chain(lambda rng: new(0.0), step, vectorized=False, copy=copy, discard=os.remove)
    model = fk.tilted_model(chain, lambda t, name: read(name), horizon=12, alpha=1)
    population = fk.run(model, particles=20, rng=1)
    expected = fk.run(
        fk.tilted_model(WALK, lambda t, x: x, horizon=12, alpha=1), particles=20, rng=1
    )
    assert list(map(read, population.states)) == list(expected.states)
    assert set(map(Path, population.states)) == set(tmp_path.iterdir()) and max(most) <= 3 * 20


def test_a_simulator_that_refuses_to_be_steered_far_gives_the_same_bits_on_workers():
    def step(rng, t, x):
        if abs(noise := rng.normal()) > 5.5:
            raise ArithmeticError("no convergence")
        return x + noise

    def call(**where):
        options = {"horizon": 3, "relative_error": 0.2, "max_cost": 15_000, "rng": 1, **where}
        chain = fk.Chain(WALK.initial, step, vectorized=False)
        with warnings.catch_warnings(action="ignore", category=fk.EstimateWarning):
            return fk.tail_probability(chain, lambda t, x: x, 5, **options)

    with ThreadPoolExecutor(2) as threads:
        alone, shared = call(), call(executor=threads)
    assert alone.value == shared.value and agrees(alone, sf(5 / 3**0.5))


def test_mistakes_are_named():
    def run(step, **options):
        chain = fk.Chain(lambda rng: np.zeros(1), step, vectorized=False)
        fk.run(fk.FeynmanKac(chain, lambda t, previous, x: 0, 3), particles=3, **options)

    with pytest.raises(ValueError, match="step returned None"):
        run(lambda rng, t, x: None)
    with pytest.raises(ValueError, match="keys, shape or type differ"):
        run(lambda rng, t, x: np.zeros(t))
    own = np.random.default_rng(1)
    with pytest.warns(fk.EstimateWarning, match="generator of its own"):
        run(lambda rng, t, x: x + own.normal(), workers=2)
    with pytest.raises(TypeError, match="tilted cannot act on one particle"):
        fk.scgf(WALK, lambda t, p, x: x, 1, steps=9, particles=9, tilted=lambda k: None)
    with pytest.raises(TypeError, match="discard is for the states of"):
        fk.Chain(WALK.initial, WALK.step, discard=print)
    with pytest.raises(TypeError, match="give the Chain vectorized=False"):
        fk.tail_probability(fk.Chain(WALK.initial, WALK.step), lambda t, x: x, 1, horizon=2)
