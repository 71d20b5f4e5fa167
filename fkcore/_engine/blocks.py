"""Independent replicates, cut into blocks that depend on the arguments alone."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from . import checks
from .dispatch import dispatch
from .memory import require_memory
from .progress import Monitor
from .random import Generator, entropy, stream
from .running import Running

Summary = TypeVar("Summary")

_BLOCK_ROWS = 32_768  # enough to bury Python's overhead, few enough to stay in cache
_BLOCK_BYTES = 2**25
_BLOCKS_TO_SHARE = 16  # small calls are cut this finely, so that workers can share a slow model
_SUMMARY_BYTES = 64  # the least that a replicate leaves behind
_REMEDY = "Use fewer particles and more replicates, fewer workers, or keep no paths."

# Freeing one large, untouched array makes glibc keep freed memory from then on, where it would
# otherwise hand each step's temporaries back to the system and fault them in again.
np.empty(30 * 2**20, np.uint8)


@dataclass(frozen=True)
class Block:
    """Some replicates that run together, with a stream of their own.

    A task calls ``advance(moves)`` as it goes (`Swarm` does): that feeds the progress bar, and
    raises if the call was interrupted. ``index`` is 0 for the block that holds replicate 0.
    ``fixed_lengths`` are those of the model's draws that do not grow with the rows.
    """

    index: int
    replicates: int
    particles: int
    rng: Generator
    advance: Callable[[int], None]
    fixed_lengths: frozenset[int] = frozenset()


@dataclass(frozen=True)
class _Plan(Generic[Summary]):
    """All that a worker needs to run any of the blocks."""

    task: Callable[[Block], Summary]
    root: list[int]
    replicates: int
    particles: int
    blocks: int
    block_bytes: int
    monitor: Monitor
    fixed_lengths: frozenset[int]

    def __call__(self, indices: range) -> tuple[list[Summary], int]:
        """The summaries of these blocks, and the moves that they took."""
        require_memory(self.block_bytes, _REMEDY)
        summaries, moves = [], 0

        def advance(more: int) -> None:
            nonlocal moves
            moves += more
            self.monitor.advance(more)

        for index in indices:
            start, stop = (self.replicates * k // self.blocks for k in (index, index + 1))
            rng = stream(self.root, index)
            block = Block(index, stop - start, self.particles, rng, advance, self.fixed_lengths)
            summaries.append(self.task(block))
        return summaries, moves


def replicate(
    task: Callable[[Block], Summary],
    running: Running,
    *,
    particles: int,
    replicates: int = 1,
    row_bytes: int = 80,
    steps: int | None = None,
    batched: bool = True,
    least_rows: int = 1024,
) -> list[Summary]:
    """Run ``task`` on each block of replicates, and return its summaries in the blocks' order.

    ``row_bytes`` is the memory that a particle needs (see `memory.swarm_row_bytes`), and
    ``steps`` its number of moves, if known. With ``batched`` off, each block is one replicate;
    otherwise replicates are put together until a block has at least ``least_rows`` rows.
    A task may run in another process, so it should return its warnings, not issue them.
    """
    particles = checks.count("particles", particles)
    replicates = checks.count("replicates", replicates)
    rows = min(max(particles * replicates // _BLOCKS_TO_SHARE, least_rows), _BLOCK_ROWS)
    together = max(min(rows, _BLOCK_BYTES // row_bytes) // particles, 1) if batched else 1
    blocks = -(-replicates // together)
    threads = min(running.threads, blocks)
    block_bytes = min(together, replicates) * particles * row_bytes
    require_memory(replicates * _SUMMARY_BYTES, "Use fewer replicates.")
    if running.executor is None:
        require_memory(threads * block_bytes, _REMEDY)
    running.findings.settle()
    threads = min(running.threads, threads)

    monitor = Monitor(running.progress, None if steps is None else replicates * particles * steps)
    root, lengths = entropy(running.rng), running.findings.fixed_lengths
    plan = _Plan(task, root, replicates, particles, blocks, block_bytes, monitor, lengths)
    pool = ThreadPoolExecutor(threads, "fkcore") if threads > 1 else None
    try:
        if chosen := running.executor or pool:
            return dispatch(plan, blocks, chosen, monitor)
        return plan(range(blocks))[0]
    finally:
        monitor.close()
        if pool:
            pool.shutdown(cancel_futures=True)
