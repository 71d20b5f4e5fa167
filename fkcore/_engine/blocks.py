"""Independent replicates, cut into blocks that depend on the arguments alone."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from . import checks
from .allocator import keep_freed_memory
from .checkpoint.stage import Stage
from .memory import require_memory
from .parallel.dispatch import Done, dispatch
from .parallel.handover import Handover
from .progress import Monitor
from .random import Generator, entropy, stream
from .running import Running

Summary = TypeVar("Summary")

_BLOCK_ROWS = 32_768  # enough to bury Python's overhead, few enough to stay in cache
_BLOCK_BYTES = 2**25
_BLOCKS_TO_SHARE = 16  # small calls are cut this finely, so that workers can share a slow model
_SUMMARY_BYTES = 64  # the least that a replicate leaves behind
_REMEDY = "Use fewer particles and more replicates, fewer workers, or keep no paths."

keep_freed_memory()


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
    """All that a worker needs to run any of the blocks that are ``missing``."""

    task: Callable[[Block], Summary]
    root: list[int]
    replicates: int
    particles: int
    blocks: int
    block_bytes: int
    monitor: Monitor
    fixed_lengths: frozenset[int]
    missing: Sequence[int]
    stage: Stage

    def __call__(
        self, places: range, watch: Callable[[int], None] | None = None
    ) -> tuple[list[tuple[Summary, int]], int]:
        """The summary and the moves of each block at these places in ``missing``, and all moves."""
        require_memory(self.block_bytes, _REMEDY)
        results = [self._run(self.missing[place], watch) for place in places]
        return results, sum(moves for _, moves in results)

    def _run(self, index: int, watch: Callable[[int], None] | None) -> tuple[Summary, int]:
        moves = 0

        def advance(more: int) -> None:
            nonlocal moves
            moves += more
            if place:
                place.moves = moves
            self.monitor.advance(more)
            if watch:
                watch(more)

        start, stop = (self.replicates * k // self.blocks for k in (index, index + 1))
        rng = stream(self.root, index)
        with self.stage.running(index) as place:
            summary = self.task(
                Block(index, stop - start, self.particles, rng, advance, self.fixed_lengths)
            )
        return summary, moves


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
    log_estimates: Callable[[Summary], np.ndarray] | None = None,
    depends_on: Any = None,
) -> list[Summary]:
    """Run ``task`` on each block of replicates, and return its summaries in the blocks' order.

    ``row_bytes`` is the memory that a particle needs (see `memory.swarm_row_bytes`), and
    ``steps`` its number of moves, if known. With ``batched`` off, each block is one replicate;
    otherwise replicates are put together until a block has at least ``least_rows`` rows.
    A task may run in another process, or be found in a checkpoint, so it should return its
    warnings, not issue them. A long loop in it should be `resumable`.

    ``log_estimates`` reads one a replicate from a summary, for the progress bar. A checkpoint
    knows a block by its seed and sizes, and by the arrays in ``depends_on``.
    """
    particles = checks.count("particles", particles)
    replicates = checks.count("replicates", replicates)
    rows = min(max(particles * replicates // _BLOCKS_TO_SHARE, least_rows), _BLOCK_ROWS)
    together = max(min(rows, _BLOCK_BYTES // row_bytes) // particles, 1) if batched else 1
    blocks = -(-replicates // together)
    if blocks > 2:  # so that two or four workers end together
        blocks = min(4 * -(-blocks // 4), replicates)
    block_bytes = min(together, replicates) * particles * row_bytes
    require_memory(replicates * _SUMMARY_BYTES, "Use fewer replicates.")
    if running.executor is None:
        require_memory(min(running.threads, blocks) * block_bytes, _REMEDY)
    context = running.context
    context.begin()

    root, total = entropy(running.rng), None if steps is None else replicates * particles * steps
    stage = Stage(context.journal, (root, particles, replicates, blocks, steps, depends_on))
    results: dict[int, tuple[Summary, int]] = stage.finished(blocks)
    missing = [k for k in range(blocks) if k not in results] if results else range(blocks)
    if context.lifted:
        context.lifted.adopt(results)
    elif running.threads > 1 or running.executor:
        stage.lend(missing)
    monitor = context.monitor(running, total, sum(moves for _, moves in results.values()))

    def done(places: range, new: list[tuple[Summary, int]]) -> None:
        for place, result in zip(places, new, strict=True):
            results[missing[place]] = result
            stage.keep(missing[place], result)
            if log_estimates:
                monitor.include(log_estimates(result[0]))
        if context.lifted:  # a run that goes on would never hear of these blocks' states
            context.lifted.discard_the_unowned()
        stage.note_progress(monitor, len(results), blocks)

    lengths = context.findings.fixed_lengths
    plan = _Plan(
        task, root, replicates, particles, blocks, block_bytes, monitor, lengths, missing, stage
    )
    try:
        for summary, _ in results.values() if log_estimates else ():
            monitor.include(log_estimates(summary))  # type: ignore[misc]
        _run_all(plan, running, total, done)
    finally:
        monitor.close()
    return [results[index][0] for index in range(blocks)]


def _run_all(plan: _Plan[Any], running: Running, total: int | None, done: Done) -> None:
    count = len(plan.missing)
    if running.executor:
        context, moves = running.context, (total or 0) / plan.blocks
        guess = moves * context.move_seconds
        seconds = dispatch(plan, count, running.executor, plan.monitor, done, guess)
        context.move_seconds = seconds / moves if moves else 0.0
    elif (threads := min(running.threads, count)) > 1:
        crew = running.context.crew(running.threads - 1)
        # With a second thread to feed it, a process need not wait for its next task.
        feeding = crew.size if crew.pool and count > 8 * threads else 0
        pool = ThreadPoolExecutor(threads + feeding, "fkcore")
        handover = Handover(plan, count, crew, plan.monitor, total)
        try:
            dispatch(handover, count, pool, plan.monitor, done)
        finally:
            plan.monitor.close()
            handover.close()
            with running.context.interrupted():
                pool.shutdown(cancel_futures=True)
    else:
        idle = running.pilot_of.threads - 1 if running.pilot_of else 0
        watch = running.context.crew(idle).start_during_a_pilot() if idle else None
        for place in range(count):
            done(places := range(place, place + 1), plan(places, watch)[0])
