"""Telling the user's ``discard`` of each state, once no particle and no result has it."""

import contextlib
import weakref
from collections import Counter, deque
from collections.abc import Callable
from pathlib import PurePath
from typing import Any

from .packing import Held


class Ownership:
    """Garbage collection only notes what is gone, since it may happen in any thread."""

    def __init__(self, discard: Callable[[Any], Any]) -> None:
        self._discard = discard
        self._owners = Counter[Any]()
        self._states: dict[Any, Any] = {}
        self._kept: set[Any] = set()
        self._gone: deque[Any] = deque()

    def add(self, held: Held) -> None:
        self._owners[identity := _identity(held.value)] += 1
        self._states[identity] = held.value
        weakref.finalize(held, self._gone.append, identity)

    def keep(self, held: Held) -> None:
        """For good, as a result has it."""
        self._kept.add(_identity(held.value))

    def discard_the_unowned(self, first: Callable[[], None]) -> None:
        if gone := [self._gone.popleft() for _ in range(len(self._gone))]:
            first()
            self._owners.subtract(gone)
            self._forget({identity for identity in gone if self._owners[identity] <= 0})

    def discard_all(self) -> None:
        self._forget(set(self._states))

    def _forget(self, identities: set[Any]) -> None:
        for identity in (identities & self._states.keys()) - self._kept:
            del self._owners[identity]
            with contextlib.suppress(FileNotFoundError):  # a run that goes on meets it again
                self._discard(self._states.pop(identity))


def _identity(state: Any) -> Any:
    return state if isinstance(state, str | PurePath) else id(state)
