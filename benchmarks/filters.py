"""Where a small filter's time goes, and the cost of an update early and late. In CPU time."""

import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from arena import row, table

import fkcore as fk
from fkcore._engine.core.random import stream
from fkcore._kernels.random import fill_spacings
from fkcore._kernels.resampling import multinomial
from fkcore._kernels.weights import weigh

sys.path.insert(0, str(Path(__file__).parent / "contenders"))
from protocol import returns
from with_fkcore import volatility_model

CHAIN, LOG_LIKELIHOOD = volatility_model()
PARTICLES = 100


def seconds(work: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    start = time.process_time()
    result = work(*arguments)
    return time.process_time() - start, result


def run(y: Any, **options: Any) -> fk.FilterResult:
    return fk.particle_filter(CHAIN, LOG_LIKELIHOOD, y, particles=PARTICLES, **options)


def model_alone(observations: np.ndarray) -> None:
    rng, x = stream([1], 0), np.zeros(PARTICLES)
    for t, y in enumerate(observations):
        x = CHAIN.step(rng, t, x)
        LOG_LIKELIHOOD(t, x, y)


def bare_loop(observations: np.ndarray) -> None:
    """The likelihood from our kernels, with no check, no moment and no result."""
    rng, x, ancestors = stream([1], 0), np.zeros(PARTICLES), np.arange(PARTICLES)
    weights, tally = np.empty((1, PARTICLES)), np.zeros((5, 1))
    spacings = np.empty((1, PARTICLES + 1))
    flat = spacings.ravel()
    for t, y in enumerate(observations):
        x = CHAIN.step(rng, t, x[ancestors])
        weigh(LOG_LIKELIHOOD(t, x, y), weights, tally)
        fill_spacings(rng._stream, flat)
        multinomial(weights, spacings, ancestors)


def small_filter() -> None:
    y = returns()
    works = {
        "the model's two functions alone": lambda: model_alone(y),
        "with weighing and selection, in a bare loop": lambda: bare_loop(y),
        "`particle_filter`": lambda: run(y),
        "`particle_filter` on two observations": lambda: run(y[:2]),
    }
    times = np.array([[seconds(work)[0] for work in works.values()] for _ in range(61)])[1:]
    table("N = 100, 1,000 observations", "ms", "share of the call")
    for name, column in zip(works, times.T, strict=True):
        row(name, 1e3 * np.median(column), f"{np.median(column / times[:, 2]):.0%}")


def updates() -> None:
    """Each late update is followed by a young filter's 10th, so that both meet the same host."""
    y = returns(10_101)
    dated = pd.Series(y, pd.date_range("2000-01-01", periods=len(y)))
    cases: dict[str, tuple[Any, dict[str, Any]]] = {
        "one run": (y, {}),
        "with dates and two quantiles": (dated, {"quantiles": [0.05, 0.95]}),
        "20 replicates": (y, {"replicates": 20}),
    }
    table("an update, N = 100", "10th, ms", "10,000th, ms", "late over early")
    for name, (data, options) in cases.items():

        def step(result: fk.FilterResult, data: Any = data) -> fk.FilterResult:
            t = len(result.ess)
            return result.update(data[t : t + 1])

        old, times = run(data[:1], **options), []
        while len(old.ess) < 9_900:
            old = step(old)
        while len(old.ess) < 10_100:
            young = run(data[:1], **options)
            while len(young.ess) < 10:
                young = step(young)
            late, old = seconds(step, old)
            times.append((seconds(step, young)[0], late))
        early, late = np.transpose(times)
        row(name, 1e3 * np.median(early), 1e3 * np.median(late), np.median(late / early))


if __name__ == "__main__":
    warnings.simplefilter("ignore", fk.EstimateWarning)  # so long a series needs more particles
    small_filter()
    updates()
