"""The journal of one call: whose it is, its finished blocks, and at last its result."""

import contextlib
import os
from pathlib import Path
from typing import Any

import numpy as np

from ... import __version__
from ..random import Seed, generator
from . import codec, identity
from .store import Store

_RESULT = b"result"
_SHOWN = 60  # characters of an argument


class Finished(BaseException):
    """Ends a call whose result the journal holds, once its model has been checked."""

    def __init__(self, result: Any) -> None:
        self.result = result


class Journal:
    """``rng`` is the generator for the call. ``objects`` says that its states need pickle."""

    def __init__(self, path: Any, call: str, arguments: dict[str, Any]) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be the path of a file, not {path!r}.")
        given: Seed = arguments["rng"]
        self.rng, self.objects = generator(given), False
        self.fast_functions: set[str] = set()  # by their last call, in any block
        self._call = {"the function": call, **identity.described(arguments)}
        self._call["rng"] = "None" if given is None else identity.seed_text(self.rng)
        self.store = Store(Path(path).expanduser().absolute())
        self._has_work = bool(self.store.keys or "result" in self.store.facts)
        self._begun, self._seed = False, None
        try:
            if self._has_work:
                self._check_arguments()
            if given is None:
                self._seed = self.store.facts["seed"] if self._has_work else _new_seed()
                self.rng = generator(self._seed)
        except BaseException:
            self.store.close()
            raise

    def begin(self, probe: np.ndarray) -> None:
        """Before the first block. ``probe`` is what the model's functions give on a few rows."""
        self._begun, facts = True, self.store.facts
        if not self._has_work:
            self.store.note("release", __version__)
            self.store.note("call", self._call)
            self.store.note("seed", self._seed)
            self.store.note("probe", probe.tolist())
            return self.store.write()
        if not identity.same_probe(facts["probe"], probe):
            raise self._refusal("another model: its functions gave other numbers on a few rows")
        with contextlib.suppress(LookupError, codec.NeedsPickle):
            if (content := self.store.get(_RESULT)) is not None:
                result = codec.decode(content, self.objects)
                self.rng.bit_generator.state = facts["generator"]
                raise Finished(result)
        if facts["release"] != __version__:
            finished = facts.get("result") or facts.get("so far", "no block")
            raise ValueError(
                f"The checkpoint {self.store.path} is from fkcore {facts['release']}, whose random "
                f"streams may differ from those of {__version__}. It is left as it is: install "
                f"that release to go on. It had finished: {finished}"
            )

    def find(self, key: bytes) -> list[Any]:
        """What was kept under this key, in a list of one entry or none."""
        if (content := self.store.get(key)) is None:
            return []
        try:
            return [codec.decode(content, self.objects)]
        except codec.NeedsPickle:
            raise self._refusal("a model whose states are objects, which need pickle") from None

    def keep(self, key: bytes, owner: bytes, thing: Any) -> int:
        """The bytes kept: 0 for what cannot be, which is then computed again."""
        try:
            content = codec.encode(thing, self.objects)
        except codec.NeedsPickle:
            return 0
        self.store.put(key, owner, content)
        return len(content)

    def finish(self, result: Any) -> None:
        """A result that holds functions is not kept. It is quickly made again from its parts."""
        if not self._begun:
            return
        self.store.note("result", repr(result))
        self.store.note("generator", _lists(self.rng.bit_generator.state))
        with contextlib.suppress(codec.NeedsPickle):
            content = codec.encode(result, self.objects)
            self.store.replace(_RESULT, b"", content)

    def _check_arguments(self) -> None:
        old, new = self.store.facts["call"], self._call
        # An argument that only one release has is not a change.
        if changed := [name for name in new if name in old and old[name] != new[name]]:
            name = changed[0]
            shown = len(old[name]) != 32 and len(old[name]) < _SHOWN  # not a digest
            detail = f" was {old[name]}, and is now {new[name]}" if shown else " differs"
            raise self._refusal(f"other arguments: {name}{detail}")

    def _refusal(self, what: str) -> ValueError:
        return ValueError(
            f"The checkpoint {self.store.path} is from a call with {what}. It is left as it is. "
            "Make that call again, or name another file."
        )


def _new_seed() -> int:
    return int(np.random.SeedSequence().entropy)  # type: ignore[arg-type]


def _lists(state: Any) -> Any:
    if isinstance(state, dict):
        return {key: _lists(part) for key, part in state.items()}
    return state.tolist() if isinstance(state, np.ndarray | np.generic) else state
