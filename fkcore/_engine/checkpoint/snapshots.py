"""Work that is too fast to be kept move by move: a long loop is saved whole, every few seconds.

Without a checkpoint, `resumable` is its range and `remembered` is a plain call.
"""

import contextlib
import math
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

from .. import checks
from . import codec
from .changes import Changes
from .shelf import Shelf

Result = TypeVar("Result")

UNTIL_BREAK = range(sys.maxsize)

_SECONDS = 2.0
_WORTH_REMEMBERING = 0.2  # seconds
_MOST_SHARE = 0.04  # of the run's time
_BYTES_A_SECOND = 1e8  # at which a snapshot is taken to be written
_MOST_BYTES = 2**29
_TOO_LARGE = (
    "A population takes over half a gigabyte, which is too much for the checkpoint to save while "
    "it runs. It is safe only when it has ended. Use more replicates of fewer particles."
)


class Moving(Protocol):
    """A `Block`."""

    @property
    def rng(self) -> Any: ...
    @property
    def advance(self) -> Callable[[int], None]: ...


@dataclass
class Place:
    """Where a block, or the call itself, stands among its nested loops.

    What is kept there has ``path`` as its owner. A loop's path begins those of all within it, so
    its snapshot replaces all that they have kept.
    """

    shelf: Shelf
    path: bytes
    loops: int = 0  # begun at this path
    moves: int = 0
    bytes_of_calls: int = 0  # kept since the last snapshot

    @contextlib.contextmanager
    def within_a_loop(self) -> Iterator[bytes]:
        outer, loops = self.path, self.loops + 1
        self.path, self.loops = outer + loops.to_bytes(4), 0
        try:
            yield self.path
        finally:
            self.path, self.loops = outer, loops

    def save(self, path: bytes, snapshot: Any) -> bool:
        if codec.array_bytes(snapshot) > _MOST_BYTES:
            checks.warn(_TOO_LARGE)
            return False
        try:  # a state on disk may be discarded, so only the moves that lead to it can be kept
            content = codec.encode(snapshot, self.shelf.objects and not self.shelf.discards)
        except codec.NeedsPickle:
            return False
        if len(content) > _MOST_BYTES:  # of objects, whose size only pickle tells
            return False
        if store := self.shelf.writable():
            store.replace(path, path, content)
        self.bytes_of_calls = 0
        return True


_place: ContextVar[Place | None] = ContextVar("place", default=None)


@contextlib.contextmanager
def standing_at(place: Place | None) -> Iterator[None]:
    token = _place.set(place)
    try:
        yield
    finally:
        _place.reset(token)


def resumable(steps: range, block: Moving, *changing: Any) -> Iterable[int]:
    """The steps of a loop, from where the checkpoint has it.

    All that one step hands to a later one must be within the ``changing`` objects, which are put
    as they were then. A local variable is not: make it an attribute.
    """
    place = _place.get()
    return steps if place is None else _resumed(place, steps, block, (block.rng, *changing))


def remembered(work: Callable[[], Result], *changing: Any) -> Result:
    """Do some work between blocks, or else repeat what it did to the ``changing`` objects."""
    if (place := _place.get()) is None:
        return work()
    with place.within_a_loop() as path:
        changes, start = Changes(changing), time.monotonic()
        for result, changed in place.shelf.find(path):
            changes.repeat(changed)
            return result
        result = work()
        if (seconds := time.monotonic() - start) >= _WORTH_REMEMBERING:
            snapshot = result, changes.so_far()
            if seconds >= _repaid_in(snapshot):
                place.save(path, snapshot)
        return result


def _repaid_in(snapshot: Any) -> float:
    """The seconds of work that make it worth writing."""
    return codec.array_bytes(snapshot) / _BYTES_A_SECOND / _MOST_SHARE


def _resumed(place: Place, steps: range, block: Moving, changing: Any) -> Iterator[int]:
    with place.within_a_loop() as path:
        changes, first = Changes(changing), 0
        for first, moves, changed in place.shelf.find(path):  # noqa: B007
            changes.repeat(changed)
            block.advance(moves - place.moves)
        saved_at, interval = time.monotonic(), _SECONDS
        for index in range(first, len(steps)):
            if index > first and (now := time.monotonic()) >= saved_at + interval:
                snapshot = index, place.moves, changes.so_far()
                interval = max(_repaid_in(snapshot), _SECONDS)
                if now >= saved_at + interval:
                    saved = place.save(path, snapshot)
                    saved_at = time.monotonic()
                    interval = max(interval, (saved_at - now) / _MOST_SHARE) if saved else math.inf
                del snapshot  # or its arrays would outlive their step
            place.path, place.loops = path + index.to_bytes(8), 0
            yield steps[index]
