"""The unfinished work of one block, which it keeps in a file of its own, wherever it runs."""

import contextlib
import math
import os
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..validation import checks
from . import codec
from .changes import Changes
from .store import Store

_WORK_TO_SAVING = 25  # a loop is saved once it has worked so many times as long as that takes
_LEAST_SAVING = 1e-3  # seconds
_BYTES_A_SECOND = 1e8  # at which the disk is taken to write
_MOST_BYTES = 2**30
_TOO_LARGE = (
    "A population takes over a gigabyte, which is too much for the checkpoint to save while it "
    "runs. It is safe only when it has ended. Use more replicates of fewer particles."
)

current_progress: ContextVar["BlockProgress | None"] = ContextVar("progress", default=None)


@dataclass(frozen=True)
class BlockFiles:
    """The folder for them, beside the checkpoint. ``objects`` says that states need pickle."""

    folder: Path
    objects: bool
    discards: bool  # whether the user's `discard` is told of the states that no particle has
    caller: int  # its process

    @contextlib.contextmanager
    def of(self, block: bytes) -> Iterator["BlockProgress | None"]:
        """None while a lost task still has the file, or if it is damaged. A worker needs none."""
        try:
            store = Store(self.folder / block.hex(), lazy=True, optional=os.getpid() != self.caller)
        except (OSError, RuntimeError, ValueError):
            yield None
            return
        token = current_progress.set(progress := BlockProgress(store, self))
        try:
            yield progress
            if not self.discards:  # the caller has the result, and will soon have written it
                store.drop_waiting()
        finally:
            current_progress.reset(token)
            store.close()


class BlockProgress:
    """Where a block stands among its nested loops.

    What it keeps is owned by that place. A loop's place begins those of all within it, so its
    snapshot replaces all that they have kept.
    """

    def __init__(self, store: Store, files: BlockFiles) -> None:
        self.store, self._files = store, files
        self.moves = 0
        self.repeats = Counter[bytes]()  # of the moves of single particles, by key
        self._place, self._last_loop, self._bytes = b"", (b"", 0), 0

    def steps(self, steps: range, changing: Any, advance: Callable[[int], None]) -> Iterator[int]:
        """Those that are left, once the ``changing`` objects are as they were at the first."""
        outer, count = self._place, 1 + self._last_loop[1] * (self._last_loop[0] == self._place)
        loop, changes, first = outer + count.to_bytes(4), Changes(changing), 0
        for first, moves, changed in self.find(loop):  # noqa: B007
            changes.repeat(changed)
            advance(moves - self.moves)
        saved_at, wait = time.monotonic(), _WORK_TO_SAVING * _LEAST_SAVING
        try:
            for done, step in enumerate(steps[first:], first):
                if (now := time.monotonic()) >= saved_at + wait:
                    saving = self._save(loop, (done, self.moves, changes.so_far()), now - saved_at)
                    wait = _WORK_TO_SAVING * max(saving, _LEAST_SAVING)
                    saved_at = now if wait <= now - saved_at else saved_at
                self._place = loop + done.to_bytes(8)
                yield step
        finally:
            self._place, self._last_loop = outer, (outer, count)

    def find(self, key: bytes) -> list[Any]:
        return self.store.find(key, self._files.objects)

    def keep(self, key: bytes, result: Any) -> None:
        """That of one particle's move, until a snapshot or the block's end replaces it."""
        if self._bytes < _MOST_BYTES:
            self._bytes += self.store.keep(key, result, self._files.objects, self._place)
            if self._bytes >= _MOST_BYTES:
                checks.warn(_TOO_LARGE)

    def _save(self, loop: bytes, snapshot: Any, worked: float) -> float:
        """If the work since the last one repays it. Returns the seconds that saving takes."""
        start, size = time.monotonic(), codec.array_bytes(snapshot)
        if size > _MOST_BYTES:
            checks.warn(_TOO_LARGE)
            return math.inf
        if worked < _WORK_TO_SAVING * size / _BYTES_A_SECOND:
            return size / _BYTES_A_SECOND
        # A state on disk may be discarded, so only the moves that lead to it can be kept.
        objects = self._files.objects and not self._files.discards
        if not self.store.keep(loop, snapshot, objects, loop, replace=True):
            return math.inf
        self._bytes = 0
        return min(max(time.monotonic() - start, size / _BYTES_A_SECOND), worked / _WORK_TO_SAVING)
