"""The part of the journal that belongs to one run of `replicate`."""

import contextlib
import time
from collections.abc import Iterator, Sequence
from typing import Any

from .. import checks
from ..progress import Monitor
from . import codec
from .journal import Journal
from .slow_calls import SlowCalls
from .snapshots import Place, standing_at

_BRIEF = 1.0  # seconds that are not worth keeping


class Stage:
    """Without a journal it does nothing. In another process it has only the annexes."""

    def __init__(self, journal: Journal | None = None, identity: Any = None) -> None:
        self._journal, self._key = journal, codec.digest(identity) if journal else b""
        self._annexes = journal.annexes if journal else None
        self._brief, self._noted_at = False, -_BRIEF

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_journal": None}

    def finished(self, blocks: int) -> dict[int, Any]:
        if not self._journal or not self._journal.store.keys:
            return {}
        return {k: found for k in range(blocks) for found in self._journal.find(self._block(k))}

    def lend(self, indices: Sequence[int]) -> None:
        """Move what the journal has of these blocks to where any process can go on with it."""
        if not self._journal or not self._annexes or not self._journal.store.keys:
            return
        for block in filter(self._journal.has_work_of, map(self._block, indices)):
            handed_over = self._annexes.has(block)  # and then the annex is the newer
            if not handed_over and (annex := self._annexes.open(block)):
                with contextlib.closing(annex):
                    for row in self._journal.store.work_of(block):
                        annex.put(*row)
                self._journal.store.forget(block)

    @contextlib.contextmanager
    def running(self, index: int) -> Iterator[Place | None]:
        """A stage's blocks are alike, so after a brief one the next is kept only when it ends."""
        start = time.monotonic()
        with contextlib.ExitStack() as stack:
            block, shelf = self._block(index), None
            if self._annexes and (not self._brief or (self._journal and self._journal.discards)):
                here = self._journal and not self._annexes.has(block)
                shelf = self._journal if here else stack.enter_context(self._annexes.of(block))
            place = Place(shelf, block) if shelf else None
            with standing_at(place), checks.intercepted_by(SlowCalls(place) if place else None):
                yield place
        self._brief = time.monotonic() - start < _BRIEF

    def keep(self, index: int, result: Any) -> None:
        block = self._block(index)
        if self._journal and self._journal.keep(block, b"", result):
            self._journal.store.forget(block)
            if self._annexes and self._annexes.has(block):
                self._journal.store.write()
                with contextlib.suppress(OSError):  # a lost task may still have it open
                    self._annexes.path(block).unlink()

    def note_progress(self, monitor: Monitor, finished: int, blocks: int) -> None:
        """In words, which any later release can show."""
        if self._journal and (time.monotonic() >= self._noted_at + _BRIEF or finished == blocks):
            self._noted_at = time.monotonic()
            words = f"{finished:,} of the {blocks:,} blocks of {monitor.stage}"
            self._journal.store.note("so far", f"{words}. {monitor.so_far}".strip())

    def _block(self, index: int) -> bytes:
        return self._key + index.to_bytes(6)
