"""What workers gain, each figure beside a control. Prints Markdown tables, in ten minutes.

    python benchmarks/workers.py [cores] [busy] [adaptive] [overheads]

The control for two workers is two plain processes, which each make the whole call at once.
"""

import functools
import os
import random
import sys
import tempfile
import threading
import time
import warnings
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import dask
import numpy as np
from distributed import Client, LocalCluster
from loky import ProcessPoolExecutor

import fkcore as fk

WALK = fk.Chain(lambda rng, size: np.zeros(size), lambda rng, t, x: x + rng.normal(size=x.shape))
MODEL = fk.FeynmanKac(WALK, lambda t, previous, x: 1.4 * (x - previous), 10)
ROUNDS = 3


def many_replicates(**where):
    return fk.estimate(MODEL, lambda x: x >= 15, particles=2000, replicates=15_000, **where)


def costly_step(rng, t, x):
    """A vectorized simulator of some 60 microseconds a move."""
    for _ in range(6000):
        np.cos(x)
    return x + rng.normal(size=x.shape)


def mostly_pilots(**where):
    chain = fk.Chain(WALK.initial, costly_step)
    return fk.tail_probability(chain, lambda t, x: x, 15, horizon=10, **where)


def slow_move(rng, t, x):
    """Of one particle, in about a millisecond."""
    sum(k * k for k in range(20_000))
    return x + rng.normal()


def one_at_a_time(**where):
    chain = fk.Chain(lambda rng: 0.0, slow_move, vectorized=False)
    options = {"horizon": 4, "relative_error": 0.1, "max_cost": 8000}
    return fk.tail_probability(chain, lambda t, x: x, 10, **options, **where)


CALLS = {
    "`estimate`, of many replicates": many_replicates,
    "`tail_probability`, of a costly vectorized step": mostly_pilots,
    "`tail_probability`, of a move of 1 ms with `vectorized=False`": one_at_a_time,
}


def typical(ratios):
    """The geometric mean over the rounds, with its standard error."""
    logs = np.log(ratios)
    mean = np.exp(logs.mean())
    return f"{mean:.2f} +- {mean * logs.std(ddof=1) / np.sqrt(len(logs)):.2f}"


def timed(call, **where):
    start = time.perf_counter()
    call(rng=1, progress=False, **where)
    return time.perf_counter() - start


def in_turns(way, control, rounds):
    """The seconds of each round, and of the controls on both sides of it, since the host drifts."""
    way(), control()  # which start the processes and load the kernels
    seconds = np.array([(way if k % 2 else control)() for k in range(2 * rounds + 1)])
    return seconds[1::2], np.sqrt(seconds[:-1:2] * seconds[2::2])


def cluster(workers):
    # Dask's own monitors, in 16 workers, would take both cores of a small machine.
    dask.config.set(
        {
            "distributed.worker.profile.enabled": False,
            "distributed.admin.tick.interval": "1s",
            "distributed.admin.system-monitor.interval": "10s",
            "distributed.admin.system-monitor.gil.enabled": False,
        }
    )
    options = {
        "threads_per_worker": 1,
        "dashboard_address": None,
        "silence_logs": 50,
        "memory_limit": 0,
    }
    return LocalCluster(n_workers=workers, host="127.0.0.1", **options)


def cores():
    print(
        "| call | seconds alone | two plain processes gain | `workers=2`, as a share of that",
        end="",
    )
    print(" | two Dask workers, as a share |\n|---|---|---|---|---|")
    with ProcessPoolExecutor(2) as plain:
        for name, call in CALLS.items():

            def control(call=call):
                return np.mean(list(plain.map(timed, [call] * 2))) / 2

            alone, beside = in_turns(functools.partial(timed, call), control, ROUNDS)
            ours = in_turns(functools.partial(timed, call, workers=2), control, ROUNDS)
            # Only now, since its scheduler's threads would run in the process of `workers=2`.
            with cluster(2) as local, Client(local) as client:
                way = functools.partial(timed, call, executor=client.get_executor())
                on_dask = in_turns(way, control, ROUNDS)
            ratios = alone / beside, ours[1] / ours[0], on_dask[1] / on_dask[0]
            figures = " | ".join(map(typical, ratios))
            print(f"| {name} | {np.median(alone):.1f} | {figures} |", flush=True)


def busy():
    """A move sleeps for 20 to 200 ms, and notes for how long."""

    def question(folder, **where):
        def step(rng, t, x):
            if folder:
                seconds = random.SystemRandom().uniform(0.02, 0.2)
                time.sleep(seconds)
                with open(Path(folder, str(os.getpid())), "a") as file:
                    print(seconds, file=file)
            return x + rng.normal()

        chain = fk.Chain(lambda rng: 0.0, step, vectorized=False)
        options = {"horizon": 4, "relative_error": 0.1, "max_cost": 12_000, "rng": 1}
        return fk.tail_probability(chain, lambda t, x: x, 10, progress=False, **options, **where)

    expected = question(None)
    with cluster(16) as local, Client(local) as client, tempfile.TemporaryDirectory() as folder:
        client.run(lambda: fk.run(MODEL, particles=2).cost)  # start-up is no part of a call
        victim = next(iter(client.run(os.getpid).values()))
        threading.Timer(20, os.kill, [victim, 9]).start()
        start = time.perf_counter()
        result = question(folder, executor=client.get_executor())
        seconds = time.perf_counter() - start
        slept = sum(np.loadtxt(path).sum() for path in Path(folder).iterdir())
        # The control: as many independent tasks as the cluster can take, for ten seconds.
        naps, start = np.random.default_rng(1).uniform(0.02, 0.2, 1500), time.perf_counter()
        client.gather(client.map(time.sleep, naps))
        control = naps.sum() / (time.perf_counter() - start) / 16
    print("\n| 16 Dask workers, one of them killed | |\n|---|---|")
    print(f"| moves, and seconds | {result.cost:,}, and {seconds:.0f} |")
    print(f"| busy, over the whole `tail_probability` call | {slept / seconds / 16:.0%} |")
    print(f"| busy, on independent tasks of the same lengths | {control:.0%} |")
    print(f"| the same bits as on one core | {np.array_equal(result.samples, expected.samples)} |")


def adaptive():
    """A cluster that grows by the demand that its scheduler sees, on 400 naps of 0.1 s."""
    chain = fk.Chain(
        lambda rng: 0.0, lambda rng, t, x: time.sleep(0.1) or rng.normal(x), vectorized=False
    )
    model = fk.FeynmanKac(chain, lambda *_: 0, 2)
    ways = {
        "`normalizer`": lambda client: fk.normalizer(
            model, particles=200, executor=client.get_executor(), progress=False
        ),
        "a plain `map`": lambda client: client.gather(
            client.map(time.sleep, [0.1] * 400, pure=False)
        ),
    }
    print("\n| on `adapt(minimum=1, maximum=16)` | seconds | workers at the end |\n|---|---|---|")
    for name, way in ways.items():
        with cluster(1) as local, Client(local) as client:
            local.adapt(minimum=1, maximum=16)
            start = time.perf_counter()
            way(client)
            print(f"| {name} | {time.perf_counter() - start:.0f} | {len(client.nthreads())} |")


def overheads():
    def tiny(**where):
        return fk.normalizer(MODEL, particles=100, replicates=20, **where)

    alone, shared = np.median([(timed(tiny), timed(tiny, workers=2)) for _ in range(300)], axis=0)
    print(f"\nA whole small call, trial included: {1000 * alone:.1f} ms.", end=" ")
    print(f"With `workers=2`: {1000 * shared:.1f} ms.")

    for law, step in {
        "normal": lambda rng, t, x: x + rng.normal(),
        "gamma": lambda rng, t, x: x + rng.gamma(2) - 2,
    }.items():
        model = fk.FeynmanKac(fk.Chain(lambda rng: 0.0, step, vectorized=False), lambda *_: 0, 10)
        seconds = timed(functools.partial(fk.normalizer, model, particles=2000))
        print(f"A move of one {law} draw with `vectorized=False`: {seconds / 20:.2f} ms.")


if __name__ == "__main__":
    warnings.simplefilter("ignore", fk.EstimateWarning)
    for part in (cores, busy, adaptive, overheads):
        if len(sys.argv) == 1 or part.__name__ in sys.argv:
            part()
