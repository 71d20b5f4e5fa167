"""Independent replicates, cut into blocks that depend on the arguments alone."""

import contextlib
import itertools
import sys
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from ..checkpoint import codec
from ..checkpoint.resume import BlockFiles, BlockProgress
from ..core.random import Generator, entropy, stream
from ..validation import checks
from ..workers.dispatch import Job
from .allocator import keep_freed_memory
from .call import Running
from .memory import require_memory
from .progress import Monitor

Summary = TypeVar("Summary")

UNTIL_BREAK = range(sys.maxsize)

_BLOCK_ROWS = 32_768  # enough to bury Python's overhead, few enough to stay in cache
_BLOCK_BYTES = 2**25
_BLOCKS_TO_SHARE = 16  # small calls are cut this finely, so that workers can share a slow model
_SUMMARY_BYTES = 64  # the least that a replicate leaves behind
_REMEDY = "Use fewer particles and more replicates, fewer workers, or keep no paths."

keep_freed_memory()


@dataclass
class Block:
    """Some replicates that run together, with a stream of their own.

    ``index`` is 0 for the block that holds replicate 0. ``fixed_lengths`` are those of the model's
    draws that do not grow with the rows.
    """

    index: int
    replicates: int
    particles: int
    rng: Generator
    fixed_lengths: frozenset[int] = frozenset()
    _moves: list[int] = field(default_factory=lambda: [0])  # shared with copies of other shapes
    _monitor: Monitor = field(default_factory=Monitor)
    _progress: BlockProgress | None = None

    not_kept = ("_moves", "_monitor", "_progress")  # in a snapshot

    @property
    def moves(self) -> int:
        return self._moves[0]

    def advance(self, moves: int) -> None:
        """A task counts its moves as it goes. This raises if the call was interrupted."""
        self._moves[0] += moves
        if self._progress:
            self._progress.moves = self.moves
        self._monitor.advance(moves)

    def steps(self, steps: range, *changing: Any) -> Iterable[int]:
        """The steps of a long loop, from where the checkpoint has it.

        All that one step hands to a later one must be within the ``changing`` objects, which are
        put as they were then. A local variable is not: make it an attribute.
        """
        if self._progress is None:
            return steps
        return self._progress.steps(steps, (self.rng, *changing), self.advance)


class _Part(NamedTuple):
    """What makes one block."""

    number: int
    replicates: int
    key: bytes


@dataclass(frozen=True)
class _Runner(Generic[Summary]):
    """All that a worker needs to run any block of a stage."""

    task: Callable[[Block], Summary]
    root: list[int]
    particles: int
    row_bytes: int
    fixed_lengths: frozenset[int]
    monitor: Monitor
    files: BlockFiles | None

    def __call__(self, parts: Sequence[_Part]) -> list[tuple[Summary, int]]:
        """The summary and the moves of each."""
        require_memory(parts[0].replicates * self.particles * self.row_bytes, _REMEDY)
        return [self._run(*part) for part in parts]

    def _run(self, index: int, replicates: int, key: bytes) -> tuple[Summary, int]:
        with self.files.of(key) if self.files else contextlib.nullcontext() as progress:
            given = stream(self.root, index), self.fixed_lengths, [0], self.monitor, progress
            block = Block(index, replicates, self.particles, *given)
            return self.task(block), block.moves


def replicate(
    task: Callable[[Block], Summary],
    running: Running,
    *,
    particles: int,
    replicates: int | Sequence[int] = 1,
    row_bytes: int = 80,
    steps: int | None = None,
    batched: bool = True,
    least_rows: int = 1024,
    here: bool = False,
    log_estimates: Callable[[Summary], np.ndarray] | None = None,
    depends_on: Any = None,
) -> list[Summary]:
    """Run ``task`` on each block of replicates, and return its summaries in the blocks' order.

    ``row_bytes`` is the memory that a particle needs (see `memory.swarm_row_bytes`), and
    ``steps`` its number of moves, if known. With ``batched`` off, each block is one replicate;
    otherwise replicates are put together until a block has at least ``least_rows`` rows.
    A task may run in another process, or be found in a checkpoint, so it should return its
    warnings, not issue them. A pilot runs ``here``, since what it fits depends on BLAS's threads.

    ``replicates`` is the call's own argument, unless it runs ``here``. The blocks of earlier calls
    on the same checkpoint then come first. Any other count is a list of the totals so far.

    ``log_estimates`` reads one a replicate from a summary, for the progress display. A checkpoint
    knows a block by its seed and sizes, and by the arrays in ``depends_on``.
    """
    context, particles = running.context, checks.count("particles", particles)
    if not isinstance(replicates, list):
        replicates = [replicates] if here else running.asked("replicates", replicates)  # type: ignore[list-item]
    totals = sorted({checks.count("replicates", total) for total in replicates})
    require_memory(totals[-1] * _SUMMARY_BYTES, "Use fewer replicates.")
    most_rows = min(_BLOCK_ROWS, _BLOCK_BYTES // row_bytes) if batched else 1
    cuts = [
        _cut(after - before, particles, least_rows, most_rows)
        for before, after in itertools.pairwise([0, *totals])
    ]
    if context.workers.executor is None:
        at_once = 1 if here else min(context.workers.count, len(cuts[-1]))
        require_memory(at_once * max(cuts[-1]) * particles * row_bytes, _REMEDY)
    context.begin()

    root, journal, parts = entropy(running.rng), context.journal, list[_Part]()
    for total, sizes in zip(totals, cuts, strict=True):
        key = (
            codec.digest((root, particles, total, len(sizes), steps, depends_on))
            if journal
            else b""
        )
        parts += [_Part(k, size, key + k.to_bytes(6)) for k, size in enumerate(sizes, len(parts))]
    activity = context.display.activity or ("pilot run" if here else "simulating")
    monitor = Monitor(context.display, activity, steps and steps * totals[-1] * particles)
    results: dict[int, Summary] = {}

    def take(index: int, summary: Summary, moves: int) -> None:
        results[index] = summary
        monitor.include(log_estimates(summary) if log_estimates else np.empty(0), moves)

    def done(places: range, new: list[tuple[Summary, int]]) -> None:
        for place, result in zip(places, new, strict=True):
            take(missing[place].number, *result)
            if journal:
                journal.keep(missing[place].key, result)
        if context.lifted:  # a run that goes on would never hear of these blocks' states
            context.lifted.discard_the_unowned()
        if journal:  # in words, which any later release can show
            words = f"{len(results):,} of the {len(parts):,} blocks ({activity}). {monitor.so_far}"
            journal.store.note("so far", words.strip())

    for part in parts if journal else ():
        for found in journal.store.find(part.key, journal.objects):  # type: ignore[union-attr]
            take(part.number, *found)
    if context.lifted:
        context.lifted.adopt(results)
    missing = [part for part in parts if part.number not in results]
    files, lengths = journal.files if journal else None, context.findings.fixed_lengths
    job = Job(_Runner(task, root, particles, row_bytes, lengths, monitor, files))
    try:
        here |= len(missing) == 1 and context.workers.executor is None
        context.workers.map(job, (), missing, done, here, monitor.refresh)
    finally:
        monitor.close()
    return [results[part.number] for part in parts]


def _cut(replicates: int, particles: int, least_rows: int, most_rows: int) -> list[int]:
    """The replicates in each block."""
    rows = min(max(particles * replicates // _BLOCKS_TO_SHARE, least_rows), most_rows)
    blocks = -(-replicates // max(rows // particles, 1))
    if blocks > 2:  # so that two or four workers end together
        blocks = min(4 * -(-blocks // 4), replicates)
    return np.diff(replicates * np.arange(blocks + 1) // blocks).tolist()
