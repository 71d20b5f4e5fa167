"""workers=: the work goes to processes if that changes nothing, and leaves none behind."""

import multiprocessing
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


def places_and_processes(step, **where):
    """The result's bits, and whether some replicate ran in another process."""
    chain = fk.Chain(lambda rng, size: np.zeros(size), step)
    model = fk.FeynmanKac(chain, lambda t, previous, x: x - previous, 3)
    caller = os.getpid()

    def h(x):
        return np.column_stack([x, np.full(len(x), len(x) > 100 and os.getpid() != caller)]) + 1

    with warnings.catch_warnings(action="ignore", category=fk.EstimateWarning):
        result = fk.estimate(model, h, measure="eta", particles=1024, replicates=8, rng=1, **where)
    return result.samples[:, 0].tolist(), bool((result.samples[:, 1] > 1.5).any())


def test_processes_change_no_bit_and_see_a_module_as_it_is_now(tmp_path, monkeypatch):
    source = "DRIFT = 0\ndef step(rng, t, x):\n    return rng.normal(x + DRIFT * (t == 3))\n"
    (tmp_path / "own_simulator.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    import own_simulator

    for own_simulator.DRIFT in (1, 2):  # at a step that no probe makes
        alone, _ = places_and_processes(own_simulator.step)
        assert places_and_processes(own_simulator.step, workers=2) == (alone, True)


def test_what_cannot_be_copied_stays_on_threads():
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


def test_a_dead_process_changes_no_bit():
    caller = os.getpid()

    def step(rng, t, x):
        if t == 3 and os.getpid() != caller:
            os._exit(1)
        return rng.normal(x)

    with pytest.warns(UserWarning, match="A worker process died"):
        assert places_and_processes(step, workers=2) == places_and_processes(step)


def in_a_daemon(results):
    chain = fk.Chain(lambda rng: 0.0, lambda rng, t, x: x + rng.normal(), vectorized=False)
    model = fk.FeynmanKac(chain, lambda t, previous, x: 0, 2)
    with warnings.catch_warnings(record=True, action="always") as caught:
        states = fk.run(model, particles=5, rng=1, workers=2).states
    results.put((states.tolist() == fk.run(model, particles=5, rng=1).states.tolist(), len(caught)))


def test_within_another_programs_worker_it_runs_on_one_core_and_says_so():
    spawn = multiprocessing.get_context("spawn")
    spawn.Process(target=in_a_daemon, args=(results := spawn.Queue(),), daemon=True).start()
    assert results.get(timeout=120) == (True, 1)


HANGING = """
import os, signal, time, fkcore as fk
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits none
caller = os.getpid()
def step(rng, t, x):
    if os.getpid() != caller:
        print(flush=True)
        time.sleep(1000)
    return x + rng.normal()
model = fk.FeynmanKac(fk.Chain(lambda rng: 0.0, step, vectorized=False), lambda t, p, x: 0, 2)
fk.run(model, particles=4, workers=2)
"""


@pytest.mark.skipif(os.name != "posix", reason="signals")
def test_after_ctrl_c_python_exits_though_a_worker_hangs_in_its_first_call():
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, "-c", HANGING], **pipes) as script:
        try:
            assert script.stdout.readline()
            script.send_signal(signal.SIGINT)
            assert script.wait(timeout=60)
        finally:
            script.kill()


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
