"""The unfinished work of a block that runs in another process, which cannot reach the journal.

It has a file of its own, in a folder beside the checkpoint, until its result is in the journal.
"""

import contextlib
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from .shelf import Shelf
from .store import Store

_PATIENCE = 1.0  # seconds. Most blocks end sooner, and never need a file


@dataclass(frozen=True)
class Annexes:
    """Those of one call. ``objects`` and ``fast_functions`` are as its journal has them."""

    checkpoint: Path
    folder: Path
    objects: bool
    fast_functions: set[str]

    def path(self, block: bytes) -> Path:
        return self.folder / block.hex()

    def has(self, block: bytes) -> bool:
        return self.folder.exists() and self.path(block).exists()

    def open(self, block: bytes) -> Store | None:
        """None on a machine without this disk, or while a lost task still has the file."""
        if not self.checkpoint.exists():
            return None
        self.folder.mkdir(exist_ok=True)
        try:
            store = Store(self.path(block))
        except RuntimeError:
            return None
        store.note("block of", self.checkpoint.name)
        return store

    @contextlib.contextmanager
    def of(self, block: bytes) -> Iterator[Shelf]:
        annex = _Annex(self, block)
        try:
            yield annex
        finally:
            if annex.store:
                annex.store.close()


class _Annex(Shelf):
    def __init__(self, annexes: Annexes, block: bytes) -> None:
        store = annexes.open(block) if annexes.has(block) else None
        super().__init__(store, annexes.objects, annexes.fast_functions)
        self._annexes, self._block = annexes, block
        self._opens_at = time.monotonic() + _PATIENCE

    def writable(self) -> Store | None:
        if not self.store and time.monotonic() >= self._opens_at:
            self.store, self._opens_at = self._annexes.open(self._block), float("inf")
        return self.store
