"""The moves that one call may simulate, and the runs that spend them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

from ...._engine.running.blocks import Block, replicate
from ...._engine.running.call import Running

Summary = TypeVar("Summary")

LEAST_PATHS = 512  # that a budget must pay for


class Budget:
    """``cost`` moves are spent, of ``max_cost``. Each run draws fresh streams from ``running``."""

    not_kept = ("running",)  # by a checkpoint

    def __init__(self, max_cost: int, running: Running, within: "Budget | None" = None) -> None:
        self.max_cost, self.running, self.cost, self._within = max_cost, running, 0, within

    @property
    def left(self) -> int:
        return self.max_cost - self.cost

    def part(self, share: float = 1.0, most: float = math.inf) -> "Budget":
        """A share of what is left, up to ``most`` moves. What it spends is spent here too."""
        return Budget(int(min(share * self.left, most)), self.running, self)

    def paths_left(self, path_cost: int, share: float = 1.0) -> int:
        """How many paths can still be run before this share of the budget is spent."""
        return max(int(share * self.max_cost - self.cost) // path_cost, 0)

    def spend(self, moves: int) -> None:
        self.cost += moves
        if self._within:
            self._within.spend(moves)

    def run(
        self, task: Callable[[Block], Summary], particles: int, replicates: int, **sizes: Any
    ) -> list[Summary]:
        """`replicate`, paid for by the move. A run that fails is paid for in full."""
        most = particles * replicates * sizes["steps"]
        self.spend(most)
        counts: Any = {"replicates": [replicates], "here": replicates == 1}
        blocks = replicate(_Counted(task), self.running, particles=particles, **counts, **sizes)
        self.spend(sum(moves for _, moves in blocks) - most + self.running.findings.take_moves())
        return [summary for summary, _ in blocks]

    def learn(self, work: Callable[[], Summary], *changing: Any) -> Summary:
        return work()

    def run_one(self, task: Callable[[Block], Summary], particles: int, **sizes: Any) -> Summary:
        """One population in this thread, where what it learns is needed."""
        return self.run(task, particles, 1, **sizes)[0]


@dataclass(frozen=True)
class _Counted:
    task: Callable[[Block], Any]

    def __call__(self, block: Block) -> tuple[Any, int]:
        return self.task(block), block.moves
