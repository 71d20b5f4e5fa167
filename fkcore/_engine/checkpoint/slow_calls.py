"""Within a block that has not ended: the results of the user's functions, where they are slow.

A call is known by its arguments and its generator's state, so one that differs in any way is simply
computed. A fast call is not kept, since to make it again costs no more than to read it. Nor is its
function timed again, until a `resumable` loop clears the `unwatched`, some 50 times a second.
"""

import contextlib
import time
from collections.abc import Callable
from typing import Any

from ..random import Generator
from . import codec
from .snapshots import Place

_PURE = {"step", "move", "propose", "score", "stop", "energy", "limit_state"}
_PURE |= {"log_potential", "log_factor", "log_likelihood"}
_SLOW = 0.002  # seconds
_BYTES_A_SECOND = 4e6  # of a call's own time; hashing and writing are a hundred times faster


class SlowCalls:
    """Stands between `checks.call` and the user's functions, in the thread of one block."""

    def __init__(self, place: Place) -> None:
        self._place, self._block, self.shelf = place, place.path, place.shelf
        # Whether the call under way is kept in parts: its rows, or the calls that it makes itself.
        self.in_parts = False
        self._fast, self.unwatched = self.shelf.fast_functions, place.unwatched

    def __call__(self, name: str, function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
        if name not in _PURE:
            self.unwatched.add(name)
            return function(*arguments)
        rng = arguments[0] if isinstance(arguments[0], Generator) else None
        resuming = self.shelf.has_work_of(self._place.path)
        key = self._key(name, rng, arguments) if resuming or name not in self._fast else None
        self.in_parts = True  # for a method's own step, if that makes this call
        if key and (found := self.shelf.find(key)):
            [(result, tape)] = found
            if rng:
                rng.play(tape)
            return result
        unwatched = set(self.unwatched)
        self.unwatched.clear()  # or this call might be kept whole, though it makes others
        taping: Any = rng.taped() if rng and key else contextlib.nullcontext([])
        self.in_parts, start = False, time.perf_counter()
        with taping as tape:
            result = function(*arguments)
        seconds, whole, self.in_parts = time.perf_counter() - start, not self.in_parts, True
        self.unwatched.clear()
        self.unwatched |= unwatched
        if seconds < _SLOW or codec.array_bytes(result) > seconds * _BYTES_A_SECOND:
            self._fast.add(name)
            if not resuming:
                self.unwatched.add(name)
        else:
            self._fast.discard(name)
            if key and whole:
                self._place.keep(key, (result, tape))
        return result

    def _key(self, name: str, rng: Generator | None, arguments: tuple[Any, ...]) -> bytes | None:
        try:
            return codec.digest(
                self._block.hex(), name, rng and rng.position, arguments[bool(rng) :]
            )
        except codec.NeedsPickle:
            return None
