"""The one way in which a run is sized to an error: a trial, then a final run that can be extended.

The trial fixes the size of the final run, with a margin, so that the estimate is unbiased. A run
that still misses the error is extended, which leaves a bias of the order of the error squared.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from scipy.special import logsumexp

from ..._engine.results.estimates import Numbers
from ..._engine.running.blocks import Block, replicate
from ..._engine.running.call import Running

Summary = TypeVar("Summary")

STEADY = 0.5  # the largest variance of a replicate, relative or of its log, with a harmless skew
_AIM = 0.8  # of the error asked for, since both the trial's error and the final one are noisy
_GROWTH = 4
BETTER_SCORE = "Give a score that ranks better by the chance of the event, or raise max_cost."


class Budget:
    """``cost`` is spent, of ``max_cost``. Each run draws fresh streams from ``running``."""

    def __init__(self, max_cost: float, running: Running, within: "Budget | None" = None) -> None:
        self.max_cost, self.running, self.cost, self._within = max_cost, running, 0, within

    @property
    def left(self) -> float:
        return max(self.max_cost - self.cost, 0)

    def part(self, share: float) -> "Budget":
        """A share of what is left. What it spends is spent here too."""
        return Budget(share * self.left, self.running, self)

    def spend(self, cost: int) -> None:
        self.cost += cost
        if self._within:
            self._within.spend(cost)

    def run(self, task: Callable[[Block], Summary], **sizes: Any) -> list[Summary]:
        """`replicate`, paid for by the move."""
        blocks = replicate(_Counted(task), self.running, **sizes)
        self.spend(sum(moves for _, moves in blocks) + self.running.findings.take_moves())
        return [summary for summary, _ in blocks]


@dataclass(frozen=True)
class _Counted:
    task: Callable[[Block], Any]

    def __call__(self, block: Block) -> tuple[Any, int]:
        return self.task(block), block.moves


class Replicates:
    """Independent, unbiased estimates of some positive numbers, each from ``size`` draws."""

    def __init__(self) -> None:
        self.size, self._log_sums = 0, np.array(-np.inf)

    def add(self, logs: np.ndarray, size: int) -> "Replicates":
        """Further estimates, (replicates, entries), each from so many draws."""
        self._log_sums = np.logaddexp(self._log_sums, logs + math.log(size))
        self.size += size
        return self

    @property
    def logs(self) -> np.ndarray:
        return self._log_sums - math.log(self.size)

    @property
    def log_values(self) -> np.ndarray:
        return logsumexp(self.logs, axis=0) - math.log(len(self.logs))

    @property
    def variances(self) -> np.ndarray:
        """Of one replicate, relative. Infinite where all are 0."""
        return np.nan_to_num(self._ratios.var(axis=0, ddof=1), nan=np.inf)

    @property
    def errors(self) -> np.ndarray:
        return np.sqrt(self.variances / len(self.logs))

    @property
    def spreads(self) -> np.ndarray:
        """The variances, or those of the logs if larger, as where a few replicates lead."""
        with np.errstate(invalid="ignore"):
            return np.fmax(self.variances, np.log(self._ratios.clip(0.01)).var(axis=0, ddof=1))

    @property
    def skewnesses(self) -> np.ndarray:
        """Of one replicate, where positive."""
        third = np.mean((self._ratios - 1) ** 3, axis=0)
        return np.fmax(third / np.maximum(self.variances, 1e-20) ** 1.5, 0)

    @property
    def _ratios(self) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return np.exp(self.logs - self.log_values)

    def exceeds(self, other: "Replicates", errors: float) -> np.ndarray:
        """Where these are the higher by so many standard errors, in the entries that both have."""
        both = slice(min(len(self.errors), len(other.errors)))
        with np.errstate(invalid="ignore", over="ignore"):
            ratios = np.exp(other.log_values[both] - self.log_values[both])
            theirs = np.nan_to_num(other.errors[both] * ratios, posinf=0)
            return 1 - ratios > errors * np.hypot(self.errors[both], theirs)

    def needed(
        self, error: Numbers, replicates: int, entries: Any = slice(None), aim: float = _AIM
    ) -> float:
        """The size of each of so many replicates that are steady, and reach this error."""
        by_error = np.max(self.variances[entries] / (aim * error) ** 2) / replicates
        return self.size * max(by_error, 2 * self.spreads[entries].max() / STEADY)


def steady_trial(run: Callable[[int], Replicates], size: int, largest: float) -> Replicates:
    """Ever larger trials, until the first entry is steady or the next would pass ``largest``."""
    trial = run(size)
    while trial.spreads[0] > STEADY and 2 * trial.size <= largest:
        trial = run(int(min(_GROWTH * trial.size, largest)))
    return trial


def extend_to(
    error: Numbers,
    final: Replicates,
    run: Callable[[int], Any],
    affordable: Callable[[], int],
    entries: Any = slice(None),
    aim: float = _AIM,
) -> None:
    """``run(size)`` adds to ``final``. It stops early if the budget could never make it steady."""
    while np.any(final.errors[entries] > error) or final.spreads[entries].max() > STEADY:
        most, spread = affordable(), final.spreads[entries].max()
        if most < final.size / 10 or spread * final.size > 2 * STEADY * (final.size + most):
            return
        # Large steps, so that a run seldom stops on an error bar that is small by luck.
        needed = final.needed(error, len(final.logs), entries, aim)
        more = min(max(needed, final.size / aim**2) - final.size, 16 * final.size)
        run(most if more > 0.7 * most else math.ceil(more))


def doubt_of_convergence(
    call: str, steady: bool, reached: float, asked: float, cost: int, max_cost: float, remedy: str
) -> str | None:
    """The warning of a run that has ended, if its error bar is in doubt or too wide."""
    if not steady:
        return (
            f"{call} did not converge, after {cost:,} of max_cost={max_cost:,.0f}: a few "
            "replicates carry the estimate, so it and its error bar may both be far too small. "
            + remedy
        )
    return shortfall_of(call, reached, asked, cost, max_cost)


def shortfall_of(call: str, reached: float, asked: float, cost: int, max_cost: float) -> str | None:
    """The warning of a steady run, if its budget ended before its error was reached."""
    if not reached > 1.05 * asked:
        return None
    needed = max(cost * (reached / asked / _AIM) ** 2, 2 * max_cost)
    return (
        f"{call} did not converge within max_cost={max_cost:,.0f}: the relative error is "
        f"{reached:.2g}, and {asked:g} needs a max_cost of about {needed:.0e}. The wider error bar "
        "holds."
    )
