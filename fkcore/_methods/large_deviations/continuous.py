"""Cloning in continuous time: a process as a chain of snapshots that carry what they have added.

The snapshots are exact, so the time between two selections changes only the noise.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._engine.core.model import Chain
from ..._engine.core.random import stream
from ..._engine.core.states import State
from ..._engine.jumps import JumpProcess
from ..._engine.validation import checks

_LEAST_STEPS, _MOST_STEPS = 240, 10**7
_SPREAD = 0.5  # of the log-weights that one interval gives
_PILOT_ROWS, _PILOT_STEPS = 200, 6


@dataclass(frozen=True)
class Additive:
    """The sum of ``increment`` over a process's jumps, plus the integral of ``integrand``."""

    process: JumpProcess
    increment: Callable[[Any, np.ndarray, np.ndarray], Any] | None
    integrand: Callable[[np.ndarray], Any] | None

    def __post_init__(self) -> None:
        if self.increment is not None or self.integrand is None:
            checks.function("increment", self.increment, "t, previous, x")
        if self.integrand is not None:
            checks.function("integrand", self.integrand, "x")

    def chain(self, dt: float) -> Chain:
        """Its state holds the process's, and what was "added" in the last interval."""

        def initial(rng: np.random.Generator, size: int) -> State:
            return {"x": self.process._start(rng, size), "added": np.zeros(size)}

        def step(rng: np.random.Generator, t: int, old: State) -> State:
            added, until = np.zeros(len(old["x"])), t * dt

            def add(since: np.ndarray, before: np.ndarray, now: np.ndarray, x: np.ndarray) -> None:
                if self.integrand:
                    heights = checks.call("integrand", None, self.integrand, before)
                    spans = np.minimum(now, until) - np.minimum(since, until)
                    added[:] += spans * checks.values(
                        "integrand", None, heights, len(x), given=before
                    )
                if self.increment and (rows := np.flatnonzero(now < until)).size:
                    gains = checks.call(
                        "increment", None, self.increment, now[rows], before[rows], x[rows]
                    )
                    added[rows] += checks.values("increment", None, gains, len(rows), given=x[rows])

            return {
                "x": self.process._advance(rng, old["x"], until - dt, until, add),
                "added": added,
            }

        return Chain(initial, step)

    def steps(self, k: float, duration: float) -> int:
        """Enough for the weights of one interval to be even, as some plain paths tell."""
        steps, rng = _LEAST_STEPS, stream([0], 0)
        while steps < _MOST_STEPS:
            chain = self.chain(duration / steps)
            x, spreads = chain.initial(rng, _PILOT_ROWS), []
            for t in range(1, _PILOT_STEPS + 1):
                x = chain.step(rng, t, x)
                weights = np.exp(k * x["added"] - np.max(k * x["added"]))
                spreads.append(weights.std() / weights.mean())
            if (spread := float(np.mean(spreads))) <= 1.2 * _SPREAD:
                break
            steps = _LEAST_STEPS * math.ceil(
                steps * min((spread / _SPREAD) ** 2, 16) / _LEAST_STEPS
            )
        return steps
