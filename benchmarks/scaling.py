"""How fkcore's time and memory grow: with N and the horizon; start-up; and a Dask task's cost."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial

import numpy as np
import psutil
from arena import Contender, race, ratio, row, table

FIRST_ESTIMATE = """
import numpy as np, fkcore as fk
walk = fk.Chain(lambda rng, size: np.zeros(size), lambda rng, t, x: x + rng.normal(size=x.shape))
model = fk.FeynmanKac(walk, lambda t, previous, x: {alpha} * (x - previous), {horizon})
fk.estimate(model, lambda x: x >= 8, particles={particles}, replicates={replicates}, rng=1)
"""


def script(particles: int, horizon: int = 10, replicates: int = 1) -> str:
    alpha = 0.8 * 10 / horizon
    return FIRST_ESTIMATE.format(
        particles=particles, horizon=horizon, replicates=replicates, alpha=alpha
    )


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def in_new_process(code: str, **environment: str) -> float:
    command, env = [sys.executable, "-c", code], os.environ | environment
    return seconds(lambda: subprocess.run(command, env=env, check=True))


def peak_megabytes(code: str) -> float:
    """The highest resident memory seen, polling every millisecond."""
    process, peak = psutil.Popen([sys.executable, "-c", code]), 0
    while process.poll() is None:
        peak = max(peak, process.memory_info().rss)
        time.sleep(0.001)
    if process.returncode:
        sys.exit("The measured process failed.")
    return peak / 1e6


def growth() -> None:
    one = Contender("fkcore")
    usual = {"work": "walk", "particles": 20_000}
    small, large = race([(one, usual), (one, usual | {"particles": 2_000_000})], 15)
    row("a particle-step at N = 2e6, over one at 2e4", ratio(large, small) / 100)
    short, long = race([(one, usual | {"horizon": n, "alpha": 0.1}) for n in (100, 1000)], 9)
    row("time at horizon 1,000, over horizon 100", ratio(long, short))


def horizons() -> None:
    """A whole `tail_probability` call, against its own number of moves in plain NumPy."""
    import fkcore as fk

    chain = fk.Chain(
        lambda rng, size: np.zeros(size), lambda rng, t, x: 0.98 * x + rng.normal(size=len(x))
    )

    def plainly(moves: int) -> None:
        rng, x = np.random.default_rng(), np.zeros(10_000)
        for t in range(moves // len(x)):
            x = chain.step(rng, t, x)

    for horizon in (200, 800, 2000):
        rounds = []
        for seed in range(4):  # the first loads the kernels
            start, options = time.perf_counter(), {"when": "ever", "rng": seed}
            p = fk.tail_probability(chain, lambda t, x: x, 30, horizon=horizon, **options)
            rounds.append((time.perf_counter() - start, seconds(partial(plainly, p.cost))))
        ours, control = np.transpose(rounds[1:])
        row(f"`tail_probability` at {horizon:,} steps, seconds", np.median(ours))
        row("the same, over plain NumPy for as many moves", np.median(ours / control))


def memory() -> None:
    usual = peak_megabytes(script(200_000))
    row("peak memory at horizon 100, over horizon 10", peak_megabytes(script(200_000, 100)) / usual)
    row("peak memory of 10 replicates, over one", peak_megabytes(script(200_000, 10, 10)) / usual)
    row("peak memory of the process at N = 1e7, MB", peak_megabytes(script(10_000_000)))


def start_up() -> None:
    first, bare = script(1000), "import numba, scipy.special"
    ratios = [in_new_process(first) / in_new_process(bare) for _ in range(11)]
    row("import and first estimate, over `import numba, scipy.special`", np.median(ratios))
    least = "from fkcore._kernels.weights import *; has_nan_or_inf(np.zeros(1))"
    ratios = [in_new_process(least) / in_new_process(bare) for _ in range(11)]
    row("loading one tiny cached numba function, over the same", np.median(ratios))
    with tempfile.TemporaryDirectory() as empty:
        row(
            "first estimate with nothing compiled, seconds",
            in_new_process(first, NUMBA_CACHE_DIR=empty),
        )


def cluster() -> None:
    from distributed import Client, LocalCluster

    import fkcore as fk

    walk = fk.Chain(lambda rng, size: np.zeros(size), lambda rng, t, x: rng.normal(x))
    model = fk.FeynmanKac(walk, lambda t, previous, x: x - previous, 10)
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", **options) as local, Client(local) as client:
        executor = client.get_executor()
        fk.normalizer(model, particles=2000, replicates=100, executor=executor)  # warms up
        # The client and the scheduler share this process, so its CPU time is theirs.
        submitted, submit = [], executor.submit
        executor.submit = lambda *task: submitted.append(None) or submit(*task)
        start = time.process_time()
        fk.normalizer(
            fk.FeynmanKac(walk, model.log_potential, 0),
            particles=32_768,
            replicates=2000,
            executor=executor,
        )
        each = (time.process_time() - start) / len(submitted)
        row("CPU time of client and scheduler for one task, ms", 1000 * each)


if __name__ == "__main__":
    table("measure", "figure")
    for part in (growth, horizons, memory, start_up, cluster):
        if len(sys.argv) == 1 or part.__name__ in sys.argv:
            part()
