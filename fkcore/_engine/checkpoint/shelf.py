"""Things kept by key in a store, each for the block that it serves."""

from typing import Any

from . import codec
from .store import Store


class Shelf:
    """``objects`` says that states need pickle. Without a store, it finds and keeps nothing."""

    discards = False  # whether the user's `discard` is told of the states that no particle has

    def __init__(self, store: Store | None, objects: bool, fast_functions: set[str]) -> None:
        self.store, self.objects = store, objects
        self.fast_functions = fast_functions  # by their last call, in any block

    def writable(self) -> Store | None:
        return self.store

    def has_work_of(self, owner: bytes) -> bool:
        return self.store is not None and self.store.has_work_of(owner)

    def find(self, key: bytes) -> list[Any]:
        """What was kept under this key, in a list of one entry or none."""
        if self.store is None or (content := self.store.get(key)) is None:
            return []
        try:
            return [codec.decode(content, self.objects)]
        except codec.NeedsPickle:
            raise self.refusal("a model whose states are objects, which need pickle") from None

    def keep(self, key: bytes, owner: bytes, thing: Any) -> int:
        """The bytes kept: 0 for what cannot be, which is then computed again."""
        if (store := self.writable()) is None:
            return 0
        try:
            content = codec.encode(thing, self.objects)
        except codec.NeedsPickle:
            return 0
        store.put(key, owner, content)
        return len(content)

    def refusal(self, what: str) -> ValueError:
        assert self.store is not None
        return ValueError(
            f"The checkpoint {self.store.path} is from a call with {what}. It is left as it is. "
            "Make that call again, or name another file."
        )
