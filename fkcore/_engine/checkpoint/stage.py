"""The part of the journal that belongs to one run of `replicate`."""

import contextlib
import math
import time
from collections.abc import Iterator, Sequence
from typing import Any

from .. import checks
from ..progress import Monitor
from . import codec
from .journal import Journal
from .slow_calls import SlowCalls
from .snapshots import Place, standing_at

_BRIEF = 0.5  # seconds of a block that are not worth saving while it runs
_BETWEEN_NOTES = 1.0  # seconds


class Stage:
    """Without a journal it does nothing. In another process it has only the annexes."""

    def __init__(self, journal: Journal | None = None, identity: Any = None) -> None:
        self._journal, self._key = journal, codec.digest(identity) if journal else b""
        self._annexes = journal.annexes if journal else None
        self._goes_on, self._noted_at = bool(journal and journal.has_work), -math.inf
        self._longest: float | None = None  # the seconds of a block, among those run from the start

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
        """While all blocks have been brief, the next is kept only when it ends."""
        block, journal, annexes = self._block(index), self._journal, self._annexes
        start, lent = time.monotonic(), self._has_annex(block)
        resumes = lent or bool(journal and journal.has_work_of(block))
        with contextlib.ExitStack() as stack:
            place = None
            if annexes and (resumes or not self._brief or (journal and journal.discards)):
                shelf = journal if journal and not lent else stack.enter_context(annexes.of(block))
                place = Place(shelf, block)
            with standing_at(place), checks.intercepted_by(SlowCalls(place) if place else None):
                yield place
        if not resumes:
            self._longest = max(self._longest or 0, time.monotonic() - start)

    def keep(self, index: int, result: Any) -> None:
        block = self._block(index)
        if self._journal and self._journal.keep(block, b"", result):
            self._journal.store.forget(block)
            if self._annexes and self._has_annex(block):
                self._journal.store.write()
                with contextlib.suppress(OSError):  # a lost task may still have it open
                    self._annexes.path(block).unlink()

    def note_progress(self, monitor: Monitor, finished: int, blocks: int) -> None:
        """In words, which any later release can show."""
        due = time.monotonic() >= self._noted_at + _BETWEEN_NOTES
        if self._journal and (due or finished == blocks):
            self._noted_at = time.monotonic()
            words = f"{finished:,} of the {blocks:,} blocks ({monitor.stage})"
            self._journal.store.note("so far", f"{words}. {monitor.so_far}".strip())

    @property
    def _brief(self) -> bool:
        return self._longest is not None and self._longest < _BRIEF

    def _has_annex(self, block: bytes) -> bool:
        """Brief blocks make none, and to ask the disk would cost them a hundredth of their time."""
        asks = self._goes_on or not self._brief
        return asks and self._annexes is not None and self._annexes.has(block)

    def _block(self, index: int) -> bytes:
        return self._key + index.to_bytes(6)
