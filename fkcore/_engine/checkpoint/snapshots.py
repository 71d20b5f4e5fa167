"""Work that is too fast to be kept move by move: a long loop is saved whole, every few seconds.

Without a checkpoint, `resumable` is its range and `remembered` is a plain call.
"""

import contextlib
import math
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeVar

from .. import checks
from . import codec
from .changes import Changes
from .shelf import Shelf

Result = TypeVar("Result")

UNTIL_BREAK = range(sys.maxsize)

_SECONDS = 2.0
_BETWEEN_LOOKS = 0.02  # seconds. Until the next look, a step only reads the clock
_WORTH_REMEMBERING = 0.2  # seconds
_MOST_SHARE = 0.04  # of the run's time
_BYTES_A_SECOND = 1e8  # at which a snapshot is taken to be written
_MOST_BYTES = 2**29
_TOO_LARGE = (
    "A population takes over half a gigabyte, which is too much for the checkpoint to save while "
    "it runs. It is safe only when it has ended. Use more replicates of fewer particles."
)
_MOST_BYTES_OF_CALLS = 2**30  # for one block
_FULL = (
    "The checkpoint holds a gigabyte of one population's moves, and keeps no more of them. The "
    "rest is safe only when that population has ended. Use more replicates of fewer particles."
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
    loop: bytes  # the path of the innermost one, or of the block
    step: int | None = None
    last_loop: tuple[bytes, int] = b"", 0  # where the last one began, and how many have there
    moves: int = 0
    bytes_of_calls: int = 0  # kept since the last snapshot
    unwatched: set[str] = field(default_factory=set)  # functions found fast since the last look

    @property
    def path(self) -> bytes:
        return self.loop if self.step is None else self.loop + self.step.to_bytes(8)

    @contextlib.contextmanager
    def within_a_loop(self) -> Iterator[bytes]:
        outer, here = (self.loop, self.step), self.path
        count = self.last_loop[1] + 1 if self.last_loop[0] == here else 1
        self.loop, self.step = here + count.to_bytes(4), None
        try:
            yield self.loop
        finally:
            (self.loop, self.step), self.last_loop = outer, (here, count)

    def keep(self, key: bytes, result: Any) -> None:
        """That of one call or one move, until a snapshot or the block's end replaces it."""
        if self.bytes_of_calls < _MOST_BYTES_OF_CALLS:
            self.bytes_of_calls += self.shelf.keep(key, self.path, result)
            if self.bytes_of_calls >= _MOST_BYTES_OF_CALLS:
                checks.warn(_FULL)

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
current_place = _place.get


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
        clock, interval = time.monotonic, _SECONDS
        saved_at = clock()
        next_look = saved_at + _BETWEEN_LOOKS
        for step in steps[first:]:
            if (now := clock()) >= next_look:
                next_look = now + _BETWEEN_LOOKS
                place.unwatched.clear()
                if now >= saved_at + interval:
                    snapshot = steps.index(step), place.moves, changes.so_far()
                    interval = max(_repaid_in(snapshot), _SECONDS)
                    if now >= saved_at + interval:
                        saved, saved_at = place.save(path, snapshot), clock()
                        repaid = (saved_at - now) / _MOST_SHARE if saved else math.inf
                        interval = max(interval, repaid)
                    del snapshot  # or its arrays would outlive their step
            place.step = step
            yield step
