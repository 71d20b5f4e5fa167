"""Jump processes against GillesPy2 and rebop, and from 40 units to 400. Five minutes."""

import time
import tracemalloc

import numpy as np
from arena import Contender, race, require_agreement, row, table
from processes import PROCESSES, station

import fkcore as fk

RUNS = {"fkcore": 4000, "gillespy2": 20, "rebop": 4000}
UNTIL = 100


def plain_simulation() -> None:
    """Of the futile cycle, to the horizon of its rare event."""
    problem = PROCESSES["futile cycle"]
    entries = [(Contender(name), {"work": "cycle", "until": UNTIL}) for name in RUNS]
    sides = race(
        [(who, ask | {"runs": n}) for (who, ask), n in zip(entries, RUNS.values(), strict=True)], 5
    )
    snapshots, rng = problem.process.chain(UNTIL / 200), np.random.default_rng(0)
    x, rates = snapshots.initial(rng, 500), []
    for t in range(200):
        rates.append(problem.process.rates(x := snapshots.step(rng, t + 1, x)).sum(axis=1).mean())
    jumps, exact = UNTIL * np.mean(rates), problem.exact("tail_probability", **QUESTION)
    table("futile cycle", "millions of jumps a second", "seconds to 5%")
    for (name, runs), side in zip(RUNS.items(), sides, strict=True):
        require_agreement(sides[0].answers, side.answers, name)
        seconds = np.median(side.seconds) / runs
        row(f"{name}, plain runs", jumps / seconds / 1e6, f"{seconds / exact / 0.05**2:,.0f}")
    start = time.perf_counter()
    fk.tail_probability(*problem[:3], **QUESTION, rng=1)
    row("`tail_probability`", "", round(time.perf_counter() - start))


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


QUESTION = {"horizon": UNTIL, "when": "ever"}

if __name__ == "__main__":
    plain_simulation()
    growth()
