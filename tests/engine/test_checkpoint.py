"""checkpoint=: a stopped call goes on to the bits of an unbroken one, or its file is refused."""

import contextlib
import os
import pickle
import shutil
import signal
import sqlite3
import subprocess
import sys
import threading
import time
import uuid
from concurrent.futures import Executor, Future
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from examples import numbers
from fuses import Fuse, Stopped
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from scipy import stats

import fkcore as fk
from fkcore._engine.checkpoint import codec, journal, resume, store

SAMPLES = Path(__file__).parent / "checkpoints"


def walk(fuse, drift=0.0):
    return fk.Chain(lambda rng, size: np.zeros(size), fuse(lambda rng, t, x: rng.normal(x + drift)))


def tilted(chain):
    return fk.tilted_model(chain, lambda t, x: x, horizon=6, alpha=0.5)


def single(fuse):
    def step(rng, t, x):
        return [x[0] + rng.normal()]

    return fk.Chain(lambda rng: [0.0], fuse(step), vectorized=False)


CALLS = {
    "many blocks": lambda fuse, **o: fk.normalizer(
        tilted(walk(fuse)), particles=600, replicates=30, **o
    ),
    "one population": lambda fuse, **o: fk.run(tilted(walk(fuse)), particles=999, qmc=True, **o),
    "shifts": lambda fuse, **o: fk.tail_probability(walk(fuse), lambda t, x: x, 9, horizon=4, **o),
    "splitting": lambda fuse, **o: fk.tail_probability(
        walk(fuse), lambda t, x: x, 6, horizon=5, steer=False, relative_error=0.2, **o
    ),
    "hitting": lambda fuse, **o: fk.hitting_probability(
        walk(fuse), lambda t, x: x, 4, stop=lambda t, x: x < 0, keep_paths=True, **o
    ),
    "a filter": lambda fuse, **o: (
        fk.particle_filter(
            walk(fuse), lambda t, x, y: -((x - y) ** 2), [0, 1, None, 2, 1] * 3, particles=999, **o
        ).likelihood
    ),
    "subsets": lambda fuse, **o: fk.subset_simulation(fuse(lambda x: x[:, 0]), 3, inputs=2, **o),
    "a limit state": lambda fuse, **o: fk.failure_probability(
        fuse(lambda x: 4 - x[:, 0]), inputs=2, **o
    ),
    "annealing": lambda fuse, **o: fk.anneal(
        [stats.norm()], fuse(lambda x: x[:, 0] ** 2), particles=500, **o
    ),
    "objects": lambda fuse, **o: fk.estimate(
        fk.tilted_model(single(fuse), lambda t, x: x[0], horizon=5, alpha=1),
        sum,
        particles=50,
        replicates=4,
        **o,
    ),
}


@pytest.fixture
def all_slow(monkeypatch):
    """Keep every step, as for a slow model."""
    monkeypatch.setattr(resume, "_WORK_TO_SAVING", 1e-9)
    monkeypatch.setattr("fkcore._engine.by_particle.lifting._SLOW", 0)


@pytest.mark.parametrize("name", CALLS)
def test_stopped_at_random_moments_it_gives_the_same_bits_and_loses_little(
    name, tmp_path, all_slow
):
    expected, path = numbers(CALLS[name](whole := Fuse(), rng=1)), tmp_path / "run"
    limits = np.random.default_rng(1).uniform(0.2, 0.3, 3) * whole.rows
    for limit in limits:
        with pytest.raises(Stopped):
            CALLS[name](Fuse(limit), rng=1, checkpoint=path)
    assert numbers(CALLS[name](last := Fuse(), rng=1, checkpoint=path, workers=2)) == expected
    assert last.rows < 0.75 * whole.rows
    assert numbers(CALLS[name](again := Fuse(), rng=1, checkpoint=path)) == expected
    assert again.rows < 0.02 * whole.rows + 100  # the probes


def test_a_slow_energy_is_kept_move_by_move_within_a_temperature(tmp_path, all_slow):
    def call(fuse, **options):
        energy = fuse(lambda x: x[:, 0] ** 2)
        options |= {"beta": [1], "moves": 20, "particles": 5000, "replicates": 1, "rng": 1}
        return fk.anneal([stats.norm()], energy, **options)

    expected = call(whole := Fuse())
    with pytest.raises(Stopped):
        call(Fuse(0.7 * whole.rows), checkpoint=tmp_path / "run")
    assert numbers(call(last := Fuse(), checkpoint=tmp_path / "run")) == numbers(expected)
    assert last.rows < 0.35 * whole.rows


def test_a_fast_model_keeps_its_blocks_alone_and_a_finished_file_is_small(tmp_path):
    call, path = CALLS["many blocks"], tmp_path / "run"
    expected = numbers(call(whole := Fuse(), rng=1))
    with pytest.raises(Stopped):
        call(Fuse(0.8 * whole.rows), rng=1, checkpoint=path)
    assert numbers(call(last := Fuse(), rng=1, checkpoint=path)) == expected
    assert last.rows < 0.3 * whole.rows and path.stat().st_size < 50_000


class Elsewhere(Executor):
    """Runs a copy of each task, as another process would."""

    def submit(self, task, /, *arguments):
        future = Future()
        future.set_result(pickle.loads(pickle.dumps(task))(*arguments))
        return future


FUSE = Fuse()


def burn(x):
    """Found by name, so that a copy of the model burns the same fuse."""
    return FUSE(lambda x: x)(x)


@pytest.mark.parametrize("away", [(0, 0, 1), (1, 1, 0), (1, 0, 1)])
def test_a_block_goes_on_wherever_it_ran_before(away, tmp_path, all_slow):
    chain = fk.Chain(lambda rng, size: np.zeros(size), lambda rng, t, x: rng.normal(burn(x)))
    model = fk.tilted_model(chain, lambda t, x: x, horizon=40, alpha=0.1)

    def call(limit=np.inf, away=False, **options):
        FUSE.__init__(limit)
        options["executor"] = Elsewhere() if away else None
        return numbers(fk.normalizer(model, particles=300, rng=1, **options))

    expected, whole, path = call(), FUSE.rows, tmp_path / "run"
    for place in away[:2]:
        with pytest.raises(Stopped):
            call(0.4 * whole, place, checkpoint=path)
    assert call(away=away[2], checkpoint=path) == expected and FUSE.rows < 0.35 * whole
    assert list(tmp_path.iterdir()) == [path]


def test_a_filter_from_its_blocks_can_still_be_updated(tmp_path):
    def call(fuse, **options):
        options |= {"particles": 600, "replicates": 8, "qmc": True, "rng": 1}
        return fk.particle_filter(walk(fuse), lambda t, x, y: -((x - y) ** 2), [0, 1], **options)

    first, again = (
        call(Fuse(), checkpoint=tmp_path / "run"),
        call(fuse := Fuse(), checkpoint=tmp_path / "run"),
    )
    assert fuse.rows < 50 and numbers(again.update([2]).means) == numbers(first.update([2]).means)


def test_without_rng_the_seed_is_kept_and_a_given_generator_moves_on_alike(tmp_path):
    call, path = CALLS["many blocks"], tmp_path / "run"
    with pytest.raises(Stopped):
        call(Fuse(50_000), checkpoint=path)
    copy = shutil.copy(path, tmp_path / "copy")
    assert numbers(call(Fuse(), checkpoint=path)) == numbers(call(Fuse(), checkpoint=copy))
    generators = [np.random.default_rng(1) for _ in range(3)]
    for rng, checkpoint in zip(generators, [None, *[tmp_path / "other"] * 2], strict=True):
        call(Fuse(), rng=rng, checkpoint=checkpoint)
    assert len({rng.random() for rng in generators}) == 1


PROGRAM = """
import sys, time, numpy as np, fkcore as fk
def step(rng, t, x):
    print(flush=True)
    time.sleep(0.06 if sys.argv[2:] else 0.003)
    return rng.normal(x)
chain = fk.Chain(lambda rng, size: np.zeros(size), step)
p = fk.tail_probability(chain, lambda t, x: x, 9, horizon=4, rng=1, checkpoint=sys.argv[1])
print(p.value.hex(), p.cost)
"""


def test_kill_9_changes_no_bit(tmp_path):
    expected = CALLS["shifts"](Fuse(), rng=1)
    command = [sys.executable, "-c", PROGRAM, tmp_path / "run"]
    for calls in np.random.default_rng(1).integers(15, 25, 2):
        with subprocess.Popen([*command, "slowly"], stdout=subprocess.PIPE) as process:
            assert all(process.stdout.readline() == b"\n" for _ in range(calls))
            process.send_signal(getattr(signal, "SIGKILL", signal.SIGTERM))
    output = subprocess.check_output(command, text=True).split()
    assert output == [expected.value.hex(), str(expected.cost)]


def test_a_population_too_large_to_save_warns(tmp_path, monkeypatch, all_slow):
    monkeypatch.setattr(resume, "_MOST_BYTES", 1000)
    with pytest.warns(fk.EstimateWarning, match="too much for the checkpoint"):
        CALLS["one population"](Fuse(), rng=1, checkpoint=tmp_path / "run")


ON_DISK = {
    "normalizer": lambda chain, score, **o: fk.normalizer(
        fk.tilted_model(chain, score, horizon=8, alpha=1), particles=10, replicates=3, **o
    ),
    "shifts": lambda chain, score, **o: fk.tail_probability(
        chain, score, 5, horizon=2, relative_error=0.3, max_cost=2400, **o
    ),
    "splitting": lambda chain, score, **o: fk.tail_probability(
        chain, score, 3, horizon=2, relative_error=0.3, max_cost=2400, steer=False, **o
    ),
    "hitting": lambda chain, score, **o: fk.hitting_probability(
        chain, score, 1, stop=lambda t, x: score(t, x) < 0, particles=8, relative_error=0.5, **o
    ),
}


@pytest.mark.filterwarnings("ignore::fkcore.EstimateWarning")  # the runs are small
@pytest.mark.parametrize("name", ON_DISK)
def test_restart_files_survive_a_stop_and_are_cleaned_up_after_it(name, tmp_path, monkeypatch):
    monkeypatch.setattr("fkcore._engine.workers.dispatch._SECONDS_HERE", 0)  # one in flight

    def call(fuse, folder, **options):
        def new(value):
            (path := folder / uuid.uuid4().hex).write_text(repr(value))
            return path

        folder.mkdir(exist_ok=True)
        step = fuse(lambda rng, t, x: new(float(x.read_text()) + rng.normal()))
        chain = fk.Chain(lambda rng: new(0.0), step, vectorized=False, discard=os.remove)
        result = ON_DISK[name](chain, lambda t, x: float(x.read_text()), rng=1, **options)
        held = getattr(result, "states", None)
        left = set(folder.iterdir()) - set(() if held is None else held)
        return list(result.samples), len(left)

    expected, left = call(whole := Fuse(), tmp_path / "unbroken")
    assert not left
    for _ in range(3):
        with pytest.raises(Stopped):
            call(Fuse(0.3 * whole.rows), tmp_path / "states", checkpoint=tmp_path / "run")
    samples, left = call(last := Fuse(), tmp_path / "states", checkpoint=tmp_path / "run")
    assert samples == expected and last.rows < 0.3 * whole.rows and not left


def test_a_step_that_turns_slow_loses_only_the_move_in_flight(tmp_path):
    def step(rng, t, x):
        fuse(times.append)(np.full(len(x), t))
        time.sleep(0.06 * (t > 3))
        return rng.normal(x)

    def call(**options):
        chain = fk.Chain(lambda rng, size: np.zeros(size), step)
        model = fk.tilted_model(chain, lambda t, x: x, horizon=9, alpha=0.1)
        return fk.normalizer(model, particles=500, rng=1, **options).value

    times, fuse = [], Fuse(7.5 * 500)
    with pytest.raises(Stopped):
        call(checkpoint=tmp_path / "run")
    times, fuse = [], Fuse()
    value = call(checkpoint=tmp_path / "run")
    assert [t[0] for t in times if len(t) == 500] == [8, 9] and value == call()


@pytest.fixture
def begun(tmp_path):
    with pytest.raises(Stopped):
        tail(Fuse(50_000), checkpoint=tmp_path / "run")
    return tmp_path / "run"


def tail(fuse=None, drift=0.0, level=5, particles=600, rng=1, **options):
    model = tilted(walk(fuse or Fuse(), drift))
    return fk.estimate(
        model, lambda x: x >= level, particles=particles, replicates=30, rng=rng, **options
    )


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"particles": 601}, "other arguments: particles was 600, and is now 601"),
        ({"rng": 2}, "other arguments: rng"),
        ({"qmc": True}, "other arguments: qmc was"),
        ({"drift": 1e-4}, "another model"),
        ({"level": 7}, "another model"),
    ],
)
def test_another_call_is_refused_by_name_and_the_file_left_whole(begun, change, words):
    before = begun.read_bytes()
    with pytest.raises(ValueError, match=f"checkpoint {begun} is from a call with {words}"):
        tail(checkpoint=begun, **change)
    assert (
        begun.read_bytes() == before and tail(checkpoint=begun, particles=6e2).value == tail().value
    )


def test_a_damaged_file_is_refused_and_left_whole_or_does_no_harm(begun):
    whole, expected, refused = begun.read_bytes(), tail().value, 0
    rng = np.random.default_rng(1)
    damaged = [whole[: len(whole) // 2], b"x", b"results of last week\n" * 99]
    for place in rng.choice(np.flatnonzero(np.frombuffer(whole, np.uint8)), 25):
        damaged.append(whole[:place] + bytes([whole[place] ^ 0x10]) + whole[place + 1 :])
    for content in damaged:
        begun.write_bytes(content)
        try:
            assert tail(checkpoint=begun).value == expected
        except ValueError as error:
            assert str(begun) in str(error) and begun.read_bytes() == content
            refused += 1
    assert refused >= 20


def test_a_file_in_use_is_refused(tmp_path):
    errors = []

    def meanwhile(step):
        def hooked(rng, t, x):
            if len(x) > 100 and not errors:
                thread = threading.Thread(target=second_run)
                thread.start()
                thread.join()
            return step(rng, t, x)

        return hooked

    def second_run():
        with pytest.raises(RuntimeError) as error:
            tail(checkpoint=tmp_path / "run")
        errors.append(str(error.value))

    assert tail(meanwhile, checkpoint=tmp_path / "run").value == tail().value
    assert "in use by another run" in errors[0]


def test_a_full_disk_stops_the_run_and_loses_nothing(begun, monkeypatch, all_slow):
    connect = sqlite3.connect

    def on_a_full_disk(*arguments, **options):
        database = connect(*arguments, **options)
        database.execute("PRAGMA max_page_count = 1")  # or as many as it has
        return database

    def call(**options):
        return fk.run(tilted(walk(Fuse())), particles=9999, rng=1, **options)

    path = begun.with_name("other")
    with pytest.raises(Stopped):
        fk.run(tilted(walk(Fuse(30_000))), particles=9999, rng=1, checkpoint=path)
    with monkeypatch.context() as patch:
        patch.setattr(sqlite3, "connect", on_a_full_disk)
        patch.setattr("fkcore._engine.checkpoint.store._MOST_WAITING", 0)
        with pytest.raises(OSError, match=r"Cannot write the checkpoint .* What it held is safe"):
            call(checkpoint=path)
    assert numbers(call(checkpoint=path)) == numbers(call())


def test_a_result_larger_than_a_value_of_sqlite_is_kept_in_parts(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "_PART_BYTES", 1000)
    call, path = CALLS["one population"], tmp_path / "run"
    expected = numbers(call(Fuse(), rng=1, checkpoint=path))
    assert numbers(call(Fuse(100), rng=1, checkpoint=path)) == expected


def test_a_disk_without_locks_is_named(tmp_path, monkeypatch):
    class WithoutLocks(sqlite3.Connection):
        def execute(self, statement, *values):
            if statement.startswith("BEGIN"):
                error = sqlite3.OperationalError("database is locked")
                error.sqlite_errorname = "SQLITE_BUSY"
                raise error
            return super().execute(statement, *values)

    monkeypatch.setattr(sqlite3, "connect", partial(sqlite3.connect, factory=WithoutLocks))
    with pytest.raises(OSError, match="has no file locks"):
        tail(checkpoint=tmp_path / "run")


def test_a_worker_that_cannot_write_beside_the_file_goes_on(tmp_path, client):
    def call(**options):
        slow = walk(lambda step: lambda *given: time.sleep(0.2) or step(*given))
        return fk.normalizer(tilted(slow), particles=50, rng=1, **options).value

    def without_the_disk(dask_worker):
        dask_worker.connect, sqlite3.connect = sqlite3.connect, lambda *_, **__: open("/no/disk")  # noqa: SIM115

    client.run(without_the_disk)
    try:
        value = call(checkpoint=tmp_path / "run", executor=client.get_executor())
    finally:
        client.run(lambda dask_worker: setattr(sqlite3, "connect", dask_worker.connect))
    assert value == fk.normalizer(tilted(walk(Fuse())), particles=50, rng=1).value


@pytest.mark.filterwarnings("ignore::fkcore.EstimateWarning")
@pytest.mark.parametrize("name", ["many blocks", "shifts", "a limit state", "objects"])
@pytest.mark.parametrize("share", [0, 0.001, 0.1, 0.7])
def test_one_passing_exception_spoils_no_file(name, share, tmp_path):
    expected, path = CALLS[name](whole := Fuse(), rng=1), tmp_path / "run"
    fuse = Fuse(share * whole.rows, OSError("the licence server is busy"), once=True)
    with contextlib.suppress(OSError):
        CALLS[name](fuse, rng=1, checkpoint=path)
    assert CALLS[name](fuse, rng=1, checkpoint=path).value == expected.value


def test_a_refused_call_leaves_no_file(tmp_path):
    with pytest.raises(ValueError, match="particles"):
        tail(particles=0, checkpoint=tmp_path / "run")
    with pytest.raises(OSError, match="a folder that exists"):
        tail(checkpoint=tmp_path / "nowhere" / "run")
    assert not list(tmp_path.iterdir())


def test_the_committed_samples_open(tmp_path):
    """Both are in format 1, from `sample_call`. Never make them anew."""
    finished, stopped = (shutil.copy(SAMPLES / name, tmp_path) for name in ("finished", "stopped"))
    assert sample_call(Fuse(100), finished).value == pytest.approx(0.5)
    assert sample_call(Fuse(2 * 1024 * 9 + 100), stopped).value == pytest.approx(0.5)


def test_another_release_returns_the_numbers_of_a_result_that_held_its_model(tmp_path, monkeypatch):
    expected = numbers(CALLS["shifts"](Fuse(), rng=1, checkpoint=tmp_path / "run"))
    monkeypatch.setattr(journal, "__version__", "a later one")
    assert numbers(CALLS["shifts"](Fuse(100), rng=1, checkpoint=tmp_path / "run")) == expected


def sample_call(fuse, path):
    """It uses no random number, so it is the same model whatever the streams of a release."""
    chain = fk.Chain(lambda rng, size: np.zeros(size), fuse(lambda rng, t, x: x + 1))
    model = fk.FeynmanKac(chain, lambda t, previous, x: -x * np.log(2), 2)
    return fk.normalizer(model, particles=1024, replicates=15, rng=1, checkpoint=path)


VALUES = st.recursive(
    st.none() | st.integers() | st.floats(allow_nan=False) | st.text() | st.booleans(),
    lambda inner: st.lists(inner) | st.tuples(inner, inner) | st.dictionaries(st.text(), inner),
    max_leaves=8,
)


@settings(max_examples=30)
@given(VALUES, arrays.arrays(arrays.scalar_dtypes(), arrays.array_shapes(min_dims=0, min_side=0)))
def test_the_codec_returns_what_it_was_given(value, array):
    same, other = codec.decode(codec.encode((value, array.T)))
    assert repr(same) == repr(value)
    assert (other.dtype, other.shape, other.tobytes()) == (
        array.dtype,
        array.T.shape,
        array.T.tobytes(),
    )


def test_numeric_states_load_without_executing_anything():
    with pytest.raises(codec.NeedsPickle):
        codec.decode(codec.encode(np.array([print], object), objects=True))
    with pytest.raises(LookupError):
        codec.decode(b'["record", "subprocess", "Popen", {"args": "true"}]\0')
