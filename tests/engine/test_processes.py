"""workers=: a long job moves to processes if that changes nothing, and leaves none behind."""

import os
import signal
import subprocess
import sys
import threading
import time
import warnings

import numpy as np
import psutil
import pytest

import fkcore as fk
from fkcore._engine.parallel import handover


@pytest.fixture
def at_once(monkeypatch):
    """Every job counts as long, and waits until the processes are ready or ruled out."""
    monkeypatch.setattr(handover, "_WARM", (-1, -1))
    monkeypatch.setattr(handover, "_PATIENCE", -1)

    def start(crew):
        crew.asked = True
        crew._start()

    monkeypatch.setattr(handover.Crew, "start", start)


def places_and_processes(step, **where):
    """The result's bits, and whether some replicate ran in another process."""
    chain = fk.Chain(lambda rng, size: np.zeros(size), step)
    model = fk.FeynmanKac(chain, lambda t, previous, x: x - previous, 3)
    caller = os.getpid()

    def h(x):
        if len(x) > 100 and os.getpid() == caller:
            time.sleep(0.02 * bool(where))  # or the first thread would take every block
        return np.column_stack([x, np.full(len(x), len(x) > 100 and os.getpid() != caller)]) + 1

    with warnings.catch_warnings(action="ignore", category=fk.EstimateWarning):
        result = fk.estimate(model, h, measure="eta", particles=1024, replicates=8, rng=1, **where)
    return result.samples[:, 0].tolist(), bool((result.samples[:, 1] > 1.5).any())


def test_processes_change_no_bit_and_see_a_module_as_it_is_now(at_once, tmp_path, monkeypatch):
    source = "DRIFT = 0\ndef step(rng, t, x):\n    return rng.normal(x + DRIFT * (t == 3))\n"
    (tmp_path / "own_simulator.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    import own_simulator

    for own_simulator.DRIFT in (1, 2):  # at a step that no probe makes
        alone, _ = places_and_processes(own_simulator.step)
        assert places_and_processes(own_simulator.step, workers=2) == (alone, True)


def test_what_cannot_be_copied_stays_on_threads(at_once):
    lock, own, calls = threading.Lock(), np.random.default_rng(1), []

    def locked(rng, t, x):
        with lock:
            return rng.normal(x)

    assert places_and_processes(locked, workers=2) == places_and_processes(locked)
    for step in (
        lambda rng, t, x: own.normal(x),
        lambda rng, t, x: np.random.normal(x),  # noqa: NPY002 (as a user would)
        lambda rng, t, x: calls.append(t) or rng.normal(x),
    ):
        assert not places_and_processes(step, workers=2)[1]


def test_a_dead_process_changes_no_bit(at_once):
    caller = os.getpid()

    def step(rng, t, x):
        if t == 3 and os.getpid() != caller:
            os._exit(1)
        return rng.normal(x)

    with pytest.warns(UserWarning, match="A worker process died"):
        assert places_and_processes(step, workers=2) == places_and_processes(step)


def test_pilots_start_the_processes_for_the_runs_that_follow(at_once, tmp_path, monkeypatch):
    monkeypatch.setattr(handover, "_COLD", (-1, np.inf))
    monkeypatch.setattr(handover.Handover, "_repays", lambda *_: False)  # no one run would
    caller, mark, turn = os.getpid(), tmp_path / "elsewhere", sys.getswitchinterval()

    def step(rng, t, x):
        if os.getpid() == caller:
            time.sleep(0.01)  # or the first thread would take every block
        elif len(x) > 600:
            mark.touch()
        return rng.normal(x)

    def value(**where):
        chain = fk.Chain(lambda rng, size: np.zeros(size), step)
        return fk.tail_probability(chain, lambda t, x: x, 9, horizon=4, rng=1, **where).value

    assert value(workers=2) == value() and mark.exists() and sys.getswitchinterval() == turn


SCRIPT = """
import os, numpy as np, fkcore as fk
caller = os.getpid()
def step(rng, t, x):
    if t == 3 and os.getpid() != caller:
        print(os.getpid(), os.environ["OPENBLAS_NUM_THREADS"], flush=True)
    return rng.normal(x)
chain = fk.Chain(lambda rng, size: np.zeros(size), step)
endless = fk.FeynmanKac(chain, lambda t, previous, x: 0 * x, 10**8)
try:
    fk.normalizer(endless, particles=2000, replicates=4, workers=2)
except KeyboardInterrupt:
    input()
"""


@pytest.mark.skipif(os.name != "posix", reason="signals")
@pytest.mark.parametrize("stop", ["SIGINT", "SIGKILL"])
def test_a_script_needs_no_guard_and_leaves_no_process_behind(stop, tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    with subprocess.Popen(
        [sys.executable, tmp_path / "script.py"], env=environment, **pipes
    ) as script:
        try:
            worker, threads = script.stdout.readline().split()
            worker = psutil.Process(int(worker))
            script.send_signal(getattr(signal, stop))
            for _ in range(300):
                if not (alive := worker.is_running() and worker.status() != psutil.STATUS_ZOMBIE):
                    break
                time.sleep(0.1)
            assert not alive and threads == b"1"
        finally:
            script.kill()
