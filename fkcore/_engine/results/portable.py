"""A result holds the user's functions, and must still be picklable."""

import dataclasses
import pickle
from typing import Any, Generic, TypeVar

Held = TypeVar("Held")


class Portable(Generic[Held]):
    """Travels by cloudpickle, and is unpacked at its first use. Only that use can fail."""

    def __init__(self, held: Held) -> None:
        self._held: list[Held] = [held]
        self._packed: bytes | str = b""  # or why it could not be

    def get(self) -> Held:
        if not self._held:
            if isinstance(self._packed, str):
                raise RuntimeError(
                    "This result was pickled without its model or its particles, which could not "
                    f"be ({self._packed}). Use the original result, or make the call again."
                )
            self._held = [pickle.loads(self._packed)]
        return self._held[0]

    def __deepcopy__(self, memo: Any) -> "Portable[Held]":
        return self

    def __getstate__(self) -> dict[str, Any]:
        import cloudpickle

        try:
            packed = cloudpickle.dumps(self._held[0]) if self._held else self._packed
        except Exception as error:
            packed = str(error)
        return {"_held": [], "_packed": packed}


def without_portables(result: Any) -> Any:
    """A copy with None for what may hold functions, so that it is plain data."""
    if isinstance(result, Portable) or not dataclasses.is_dataclass(result):
        return None if isinstance(result, Portable) else result
    bare = object.__new__(type(result))
    vars(bare).update({name: without_portables(part) for name, part in vars(result).items()})
    return bare
