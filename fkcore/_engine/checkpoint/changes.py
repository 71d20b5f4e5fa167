"""What a piece of work has changed in some objects, and doing the same to their twins.

A call that is made again builds the same objects, functions and all. So only what has changed since
then needs to be kept, and that is plain data.

Arrays, lists, deques, dicts, tuples and generators are looked into, and so are fkcore's own
objects, but for the attributes that they name in ``not_kept``. Anything else is taken to be
constant: a function, a frozen record, a set.
"""

import weakref
from collections import deque
from types import SimpleNamespace
from typing import Any

import numpy as np

from ..core.random import Generator

_PLAIN = {type(None), bool, int, float}  # simply kept, changed or not
_GROWING, _SEQUENCES = (list, deque, dict), (list, deque, tuple)


class Changes:
    """Made before the work starts. `so_far` gives what `repeat` takes."""

    def __init__(self, thing: Any, known: "dict[int, Changes] | None" = None) -> None:
        known = {} if known is None else known
        known[id(thing)] = self
        # An array that the work drops must be freed.
        self._thing: Any = weakref.ref(thing) if isinstance(thing, np.ndarray) else lambda: thing
        self._parts: dict[Any, Changes] = {}
        for name, part in _parts(thing).items():
            if type(part) not in _PLAIN:
                self._parts[name] = known.get(id(part)) or Changes(part, known)

    def so_far(self, told: "set[Changes] | None" = None) -> Any:
        """It shares the objects' arrays: encode it before the work goes on."""
        thing, told = self._thing(), set() if told is None else told
        if self in told:
            return None
        told.add(self)
        if isinstance(thing, np.ndarray):
            return thing if thing.flags.writeable else None
        parts = {}
        for name, part in _parts(thing).items():
            same = part is not None and name in self._parts and self._parts[name]._thing() is part
            parts[name] = same, self._parts[name].so_far(told) if same else part
        position = _position(thing)
        return (parts, position) if parts or position or isinstance(thing, _GROWING) else None

    def repeat(self, changes: Any) -> None:
        thing = self._thing()
        if changes is None:
            return
        if isinstance(thing, np.ndarray):
            thing[...] = changes  # in place, since others may hold it, or a view of it
            return
        parts, position = changes
        now = {}
        for name, (same, part) in parts.items():
            now[name] = self._parts[name]._thing() if same else part
            if same:
                self._parts[name].repeat(part)
        if isinstance(thing, _GROWING):
            thing.clear()
            thing.update(now) if isinstance(thing, dict) else thing.extend(now.values())
        elif now and not isinstance(thing, tuple):
            vars(thing).update(now)
        if isinstance(thing, Generator):
            thing.go_to(position)
        elif position:
            thing.bit_generator.state = position


def _parts(thing: Any) -> dict[Any, Any]:
    if isinstance(thing, dict):
        return thing
    if isinstance(thing, _SEQUENCES):
        return dict(enumerate(thing))
    if isinstance(thing, SimpleNamespace) or _is_ours(thing):
        skipped = getattr(thing, "not_kept", ())
        return {name: part for name, part in vars(thing).items() if name not in skipped}
    return {}


def _is_ours(thing: Any) -> bool:
    """Whether it is an object of fkcore's that can change."""
    if not type(thing).__module__.startswith("fkcore.") or callable(thing):
        return False
    frozen = getattr(getattr(thing, "__dataclass_params__", None), "frozen", False)
    return hasattr(thing, "__dict__") and not frozen


def _position(thing: Any) -> Any:
    if isinstance(thing, Generator):
        return thing.position
    return thing.bit_generator.state if isinstance(thing, np.random.Generator) else None
