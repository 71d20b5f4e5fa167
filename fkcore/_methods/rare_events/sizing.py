"""Trials that size a run of excursion splitting.

Splitting is unbiased at any size. But if the score ranks states badly, a small population owes
its mean to runs that are too rare to be seen, and its replicates look as if they agreed on far
less. That shows as a wide spread of their logs, and as an estimate that rises with the size.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._engine.results.estimates import Estimate
from .excursions import Hits

_TRIAL_REPLICATES, _FINAL_REPLICATES = 16, 32
_STEADY = 0.5  # the largest variance of a replicate, relative or of its log, with a harmless skew
_GROWTH = 4
_AIM = 0.8  # of the error asked for, since both the trial's error and the final one are noisy
_MOST_BYTES = 2**30  # of one population


class Spread(NamedTuple):
    """What the replicates of one run show."""

    log_value: float
    variance: float  # of one replicate: relative, or of its log if that is larger
    replicates: int

    @classmethod
    def of(cls, logs: np.ndarray) -> "Spread":
        log_value = float(np.logaddexp.reduce(logs)) - math.log(len(logs))
        if logs.min() == -np.inf:
            return cls(log_value, math.inf, len(logs))
        variance = max(np.exp(logs - log_value).var(ddof=1), logs.var(ddof=1))
        return cls(log_value, float(variance), len(logs))

    def agrees_with(self, earlier: "Spread") -> bool:
        """Whether neither estimate is well above the other."""
        variances = (min(run.variance, 2) / run.replicates for run in (self, earlier))
        return abs(self.log_value - earlier.log_value) <= 4 * math.sqrt(sum(variances)) + 1e-9


class Size(NamedTuple):
    """Of a run, with the ``cost`` of the trials before it and the ``last`` of them."""

    particles: int
    replicates: int
    cost: int = 0
    last: Spread | None = None

    def doubt(self, estimate: Estimate, asked: float, max_cost: int) -> str | None:
        """Why a final run that was sized by trials cannot be taken at face value."""
        final, reached = Spread.of(estimate.log_samples), estimate.relative_error
        if self.last is None or final.log_value == -np.inf:
            return None
        if final.variance > 2 * _STEADY or not final.agrees_with(self.last):
            return (
                f"hitting_probability did not converge within max_cost={max_cost:,}: replicates of "
                f"{self.particles:,} particles are not yet steady, so the estimate and its error "
                "bar may both be far too small. Give a score that ranks the states better by their "
                "chance of the hit, or raise max_cost."
            )
        if reached > 1.5 * asked:
            needed = max(estimate.cost * (reached / asked / _AIM) ** 2, 2 * max_cost)
            return (
                f"hitting_probability did not converge: the relative error is {reached:.2g}, not "
                f"{asked:g}. Run again with a max_cost of about {needed:.0e}."
            )
        return None


def size_by_trials(
    run: Callable[[Size], list[Hits]], first: Size, error: float, max_cost: int, row_bytes: int
) -> Size:
    """Ever larger trials, until two in a row agree and the second is steady."""
    size, heights = Size(first.particles, _TRIAL_REPLICATES), []
    while True:
        blocks, before = run(size), size.last
        trial = Spread.of(np.concatenate([block.sample.log_stages[:, -1] for block in blocks]))
        cost = sum(block.sample.cost for block in blocks)
        size = size._replace(cost=size.cost + cost, last=trial)
        heights.append(max(block.highest for block in blocks))
        stuck = trial.log_value == -np.inf and len(heights) > 2 and heights[-1] <= heights[-3]
        steady = before is not None and trial.variance <= _STEADY and trial.agrees_with(before)
        # In trials of this size. The cost of a run is random, so some is held back.
        left = 0.7 * (max_cost - size.cost) / max(cost, 1)
        full = _GROWTH * size.particles * row_bytes > _MOST_BYTES
        if steady or stuck or full or left < 2 * _GROWTH:
            break
        size = size._replace(particles=_GROWTH * size.particles)

    replicates = max(first.replicates, _FINAL_REPLICATES)
    needed = 0 if stuck else trial.variance / (_AIM * error) ** 2
    total = min(max(needed, replicates), left * _TRIAL_REPLICATES) * size.particles
    replicates = max(replicates, math.ceil(total * row_bytes / _MOST_BYTES))
    return size._replace(particles=max(int(total / replicates), 2), replicates=replicates)
