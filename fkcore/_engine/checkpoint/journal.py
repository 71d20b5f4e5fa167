"""The journal of one call: whose it is, its finished blocks, and at last its result."""

import contextlib
import os
import shutil
from pathlib import Path
from typing import Any

import numpy as np

from ... import __version__
from .. import checks
from ..random import Seed, generator
from . import codec, identity
from .annex import Annexes
from .shelf import Shelf
from .store import Store

_RESULT, _NUMBERS = b"result", b"numbers"
_SHOWN = 60  # characters of an argument
_NUMBERS_ALONE = (
    "This result is from a checkpoint of fkcore {}. It has all its numbers, but not the model that "
    "`update`, `forecast` or `model` would need. For those, install that release."
)


class Finished(BaseException):
    """Ends a call whose result the journal holds, once its model has been checked."""

    def __init__(self, result: Any) -> None:
        self.result = result


class Journal(Shelf):
    """``rng`` is the generator for the call."""

    store: Store

    def __init__(self, path: Any, call: str, arguments: dict[str, Any]) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be the path of a file, not {path!r}.")
        given: Seed = arguments["rng"]
        self.rng = generator(given)
        self._call = {"the function": call, **identity.described(arguments)}
        self._call["rng"] = "None" if given is None else identity.seed_text(self.rng)
        super().__init__(Store(Path(path).expanduser().absolute()), False, set())
        self.has_work = bool(self.store.keys or "result" in self.store.facts)
        self.has_work |= self.annexes.folder.exists()
        self.begun, self._seed = False, None
        try:
            if self.has_work:
                self._check_arguments()
            if given is None:
                self._seed = self.store.facts["seed"] if self.has_work else _new_seed()
                self.rng = generator(self._seed)
        except BaseException:
            self.store.close()
            raise

    @property
    def annexes(self) -> Annexes:
        """Their folder's name is this run's own, so that it never meets those of a deleted one."""
        path = self.store.path
        folder = path.with_name(f"{path.name}.blocks-{self.store.facts.get('run', '')}")
        return Annexes(path, folder, self.objects, self.fast_functions)

    def begin(self, probe: np.ndarray) -> None:
        """Before the first block. ``probe`` is what the model's functions give on a few rows."""
        self.begun, facts = True, self.store.facts
        if not self.has_work:
            self.store.note("release", __version__)
            self.store.note("call", self._call)
            self.store.note("seed", self._seed)
            self.store.note("run", os.urandom(6).hex())
            self.store.note("probe", probe.tolist())
            return self.store.write()
        same_release = facts["release"] == __version__
        if identity.same_probe(facts["probe"], probe):
            self._return_what_is_finished(same_release)
        elif same_release:
            raise self.refusal("another model: its functions gave other numbers on a few rows")
        if not same_release:
            finished = facts.get("result") or facts.get("so far", "no block")
            raise ValueError(
                f"The checkpoint {self.store.path} is from fkcore {facts['release']}, whose random "
                f"streams may differ from those of {__version__}. It is left as it is: install "
                f"that release to go on. It had finished: {finished}"
            )

    def finish(self, result: Any) -> None:
        """A result that holds functions is quickly made again from its blocks, by this release.

        For later ones, its numbers are kept.
        """
        if not self.begun:
            return
        self.store.note("result", repr(result))
        self.store.note("generator", _lists(self.rng.bit_generator.state))
        try:
            self.store.replace(_RESULT, b"", codec.encode(result, self.objects))
        except codec.NeedsPickle:
            with contextlib.suppress(codec.NeedsPickle):
                self.store.put(_NUMBERS, b"", codec.encode(result, self.objects, whole=False))
        if (folder := self.annexes.folder).exists():
            self.store.write()
            shutil.rmtree(folder, ignore_errors=True)

    def _return_what_is_finished(self, same_release: bool) -> None:
        for key in [_RESULT] if same_release else [_RESULT, _NUMBERS]:
            with contextlib.suppress(LookupError, codec.NeedsPickle):
                if (content := self.store.get(key)) is not None:
                    result = codec.decode(content, self.objects)
                    self.rng.bit_generator.state = self.store.facts["generator"]
                    if key == _NUMBERS:
                        checks.warn(_NUMBERS_ALONE.format(self.store.facts["release"]))
                    raise Finished(result)

    def _check_arguments(self) -> None:
        old, new = self.store.facts["call"], self._call
        # An argument that only one release has is not a change.
        if changed := [name for name in new if name in old and old[name] != new[name]]:
            name = changed[0]
            shown = len(old[name]) != 32 and len(old[name]) < _SHOWN  # not a digest
            detail = f" was {old[name]}, and is now {new[name]}" if shown else " differs"
            raise self.refusal(f"other arguments: {name}{detail}")


def _new_seed() -> int:
    return int(np.random.SeedSequence().entropy)  # type: ignore[arg-type]


def _lists(state: Any) -> Any:
    if isinstance(state, dict):
        return {key: _lists(part) for key, part in state.items()}
    return state.tolist() if isinstance(state, np.ndarray | np.generic) else state
