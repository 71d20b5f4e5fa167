"""Jump processes against GillesPy2 and rebop, and from 40 units to 400. Ten minutes."""

import sys
import time
import tracemalloc

import numpy as np
from arena import Contender, race, require_agreement, row, table
from processes import PROCESSES, station

import fkcore as fk

# Runs, and their length. rebop's are long, or the time would go into making its results' tables.
RUNS = {"fkcore": (4000, 100), "gillespy2": (20, 100), "rebop": (100, 100_000)}
QUESTION = {"horizon": 100, "when": "ever"}


def plain_simulation() -> None:
    """Of the futile cycle, whose mean product and rate of jumps are the same at either length."""
    problem = PROCESSES["futile cycle"]
    requests = ({"work": "cycle", "runs": runs, "until": until} for runs, until in RUNS.values())
    sides = race(list(zip(map(Contender, RUNS), requests, strict=True)), 5)
    chain, rng = problem.process.chain(100), np.random.default_rng(0)
    rate = problem.process.rates(chain.step(rng, 1, chain.initial(rng, 20_000))).sum(axis=1).mean()
    needed = 1 / problem.exact("tail_probability", **QUESTION) / 0.05**2
    table("futile cycle", "millions of jumps a second", "seconds to 5%")
    for (name, (runs, until)), side in zip(RUNS.items(), sides, strict=True):
        require_agreement(sides[0].answers, side.answers, name)
        seconds = np.median(side.seconds) / (runs * until)
        row(f"{name}, plain runs", rate / seconds / 1e6, f"{100 * seconds * needed:,.0f}")
    start = time.perf_counter()
    p = fk.tail_probability(*problem[:3], **QUESTION, max_cost=1e9, rng=1)
    row(f"`tail_probability`, to {p.relative_error:.1%}", "", round(time.perf_counter() - start))


def growth() -> None:
    """Of a station of more and better units, which is asked for its long-run share."""
    table("units", "estimate over exact", "jumps", "seconds", "most MB")
    for times in (1, 3, 10):
        problem, start = station(times), time.perf_counter()
        tracemalloc.start()
        share = fk.stationary_probability(*problem[:3], rng=1)
        seconds, (_, most) = time.perf_counter() - start, tracemalloc.get_traced_memory()
        tracemalloc.stop()
        ratio = share.value / problem.exact("stationary_probability")
        row(40 * times, f"{ratio:.3f}", f"{share.cost:,}", round(seconds), round(most / 1e6))


if __name__ == "__main__":
    for part in (plain_simulation, growth):
        if len(sys.argv) == 1 or part.__name__ in sys.argv:
            part()
