"""The part of the journal that belongs to one run of `replicate`."""

import contextlib
from typing import Any

from .. import checks
from ..progress import Monitor
from . import codec
from .journal import Journal
from .slow_calls import SlowCalls


class Stage:
    """Without a journal, and in another process, it does nothing."""

    def __init__(self, journal: Journal | None = None, identity: Any = None) -> None:
        self._journal, self._key = journal, codec.digest(identity) if journal else b""

    def __reduce__(self) -> tuple[Any, ...]:
        return Stage, ()

    def finished(self, blocks: int) -> dict[int, Any]:
        if not self._journal or not self._journal.store.keys:
            return {}
        return {k: found for k in range(blocks) for found in self._journal.find(self._block(k))}

    def running(self, index: int) -> contextlib.AbstractContextManager[None]:
        calls = SlowCalls(self._journal, self._block(index)) if self._journal else None
        return checks.intercepted_by(calls)

    def keep(self, index: int, result: Any) -> None:
        if self._journal and self._journal.keep(self._block(index), b"", result):
            self._journal.store.forget(self._block(index))

    def note_progress(self, monitor: Monitor, finished: int, blocks: int) -> None:
        """In words, which any later release can show."""
        if self._journal:
            words = f"{finished:,} of the {blocks:,} blocks of {monitor.stage}"
            self._journal.store.note("so far", f"{words}. {monitor.so_far}".strip())

    def _block(self, index: int) -> bytes:
        return self._key + index.to_bytes(6)
