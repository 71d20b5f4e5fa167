"""Threads, processes and a real Dask cluster: the same bits, and a clean stop."""

import _thread
import multiprocessing
import os
import threading
import time
import traceback
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest

import fkcore as fk

SIZES = {"particles": 500, "replicates": 150, "rng": 1}


def samples(model, **options):
    return fk.estimate(model, lambda x: x[:, None] > [6, 8], **(SIZES | options)).samples.tolist()


def with_hook(model, hook):
    def step(rng, t, x):
        hook()
        return model.chain.step(rng, t, x)

    return fk.FeynmanKac(fk.Chain(model.chain.initial, step), model.log_potential, model.horizon)


@pytest.mark.parametrize("options", [{}, {"qmc": True}, {"ess_threshold": 0.5}], ids=str)
def test_threads_change_no_bit(tilted_walk, options):
    expected = samples(tilted_walk, **options)
    assert len(np.unique(expected, axis=0)) == 150
    assert samples(tilted_walk, workers=3, **options) == expected
    assert samples(tilted_walk, workers=-1, **options) == expected
    with ThreadPoolExecutor(2) as pool:
        assert samples(tilted_walk, executor=pool, **options) == expected


def test_an_executor_of_the_users_own_needs_no_pickle(tilted_walk):
    class Inline(Executor):
        def submit(self, task, /, *arguments):
            future = Future()
            future.set_result(task(*arguments))
            return future

    def h(x, lock=threading.Lock()):  # noqa: B008
        with lock:
            return x

    sizes = {"particles": 100, "replicates": 30, "rng": 1}
    model = fk.FeynmanKac(tilted_walk.chain, lambda t, previous, x: 0 * x, 3)
    assert (
        fk.estimate(model, h, executor=Inline(), **sizes).value
        == fk.estimate(model, h, **sizes).value
    )


def test_process_pools_change_no_bit(tilted_walk):
    loky = pytest.importorskip("loky")
    spawn = multiprocessing.get_context("spawn")
    for pool in (loky.ProcessPoolExecutor(2), ProcessPoolExecutor(1, spawn)):
        with pool:
            assert samples(tilted_walk, executor=pool) == samples(tilted_walk)


def test_dask_changes_no_bit_even_if_a_worker_dies(tilted_walk, client, tmp_path):
    expected, marker = samples(tilted_walk), tmp_path / "died"
    assert samples(tilted_walk, executor=client.get_executor()) == expected

    def die_once():
        try:
            marker.touch(exist_ok=False)
        except FileExistsError:
            return
        os._exit(1)

    assert samples(with_hook(tilted_walk, die_once), executor=client.get_executor()) == expected
    assert marker.exists()


def test_an_adaptive_cluster_sees_the_demand(walk):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}

    def slow(t, previous, x):
        time.sleep(0.3 * (len(x) > 100))
        return 0 * x

    with distributed.LocalCluster(1, threads_per_worker=1, processes=False, **local) as cluster:
        cluster.adapt(minimum=1, maximum=16, interval="100ms", target_duration="1s")
        with distributed.Client(cluster) as client:
            sizes = {"particles": 32_768, "replicates": 40}
            fk.normalizer(fk.FeynmanKac(walk, slow, 1), **sizes, executor=client.get_executor())
            assert max(advice.get("n", 0) for _, advice in cluster._adaptive.log) > 4


def test_a_remote_error_brings_its_traceback_and_cancels_the_rest(tilted_walk, client, tmp_path):
    def broken_simulator():
        (tmp_path / os.urandom(8).hex()).touch()
        raise ZeroDivisionError("in the model")

    model = with_hook(tilted_walk, broken_simulator)
    with pytest.raises(ZeroDivisionError, match="in the model") as caught:
        samples(model, replicates=1_000_000, executor=client.get_executor())
    report = "".join(traceback.format_exception(caught.value))
    assert "broken_simulator" in report
    assert "Raised by step at step 1" in report
    assert samples(tilted_walk, executor=client.get_executor()) == samples(tilted_walk)
    assert len(list(tmp_path.iterdir())) <= 16


def test_a_remote_error_is_not_raised_in_the_workers_which_would_print_it(walk, client):
    def log_potential(t, previous, x):
        raise KeyError("no such valve")

    def failures_logged():
        return sum(
            "Compute Failed" in line for log in client.get_worker_logs().values() for _, line in log
        )

    before, model = failures_logged(), fk.FeynmanKac(walk, log_potential, 2)
    with pytest.raises(KeyError, match="no such valve"):
        fk.normalizer(model, particles=2000, replicates=8, executor=client.get_executor())
    assert failures_logged() == before


def test_a_million_replicates_are_never_many_pending_tasks(walk):
    class Counting(ThreadPoolExecutor):
        futures, most = [], 0

        def submit(self, *arguments):
            self.futures.append(super().submit(*arguments))
            self.most = max(self.most, sum(not future.done() for future in self.futures))
            return self.futures[-1]

    model = fk.FeynmanKac(walk, lambda t, previous, x: 0 * x, 0)
    with Counting(2) as pool:
        z = fk.normalizer(model, particles=20, replicates=1_000_000, executor=pool)
    assert z.samples.shape == (1_000_000,)
    assert pool.most <= 16


@pytest.mark.parametrize("workers", [1, 2])
def test_ctrl_c_stops_every_thread(tilted_walk, workers):
    calls = []

    def interrupt_once():
        calls.append(None)
        if calls[9:] and first.acquire(blocking=False):
            _thread.interrupt_main()

    first, endless = threading.Lock(), 10**9
    model = fk.FeynmanKac(
        with_hook(tilted_walk, interrupt_once).chain, lambda t, p, x: 0 * x, endless
    )
    with pytest.raises(KeyboardInterrupt):
        fk.normalizer(model, particles=2000, replicates=8, workers=workers)
    for thread in threading.enumerate():
        if thread.name.startswith("fkcore"):
            thread.join(timeout=60)  # the horizon would take days
            assert not thread.is_alive()


def test_workers_and_executor_do_not_mix(tilted_walk):
    with ThreadPoolExecutor(1) as pool, pytest.raises(ValueError, match="workers or executor"):
        samples(tilted_walk, workers=2, executor=pool)


@pytest.mark.parametrize("workers", [1, 2])
def test_progress_shows_when_asked_or_watched(tilted_walk, workers, capsys, monkeypatch):
    monkeypatch.setattr("fkcore._engine.running.progress._PATIENCE", 0)
    samples(tilted_walk, workers=workers)
    assert capsys.readouterr().err == ""
    samples(tilted_walk, workers=workers, progress=True)
    shown = capsys.readouterr().err
    assert "estimate: " in shown and "%" in shown
    assert "\n" not in shown and not shown.rstrip("\r").rpartition("\r")[2].strip()  # wiped
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    samples(tilted_walk, workers=workers)
    assert "estimate: " in capsys.readouterr().err


@pytest.mark.parametrize("within_a_kernel", [False, True])
def test_an_interrupt_shows_the_users_frames_alone(within_a_kernel):
    def step(rng, t, x):
        if t == 8 and within_a_kernel:  # as numba reports it
            raise SystemError from KeyboardInterrupt()
        if t == 8:
            raise KeyboardInterrupt
        return x + rng.normal(size=x.shape)

    chain = fk.Chain(lambda rng, size: np.zeros(size), step)
    with pytest.raises(KeyboardInterrupt, match="tail_probability was stopped") as caught:
        fk.tail_probability(chain, lambda t, x: x, 20, horizon=10, rng=1)
    assert [entry.name for entry in caught.traceback][-1] == "step"
    assert len(caught.traceback) == 3  # this test, the call and the step
