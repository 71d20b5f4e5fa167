"""The journal of one call: whose it is, its finished blocks, and at last its result."""

import contextlib
import os
import re
import shutil
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ... import __version__
from ..core.random import generator
from ..results.portable import without_portables
from . import earlier
from .identity import PYTHON, changing_parts, differences, identity_of
from .resume import BlockFiles
from .store import Store

Request = dict[str, Any]  # the values of the arguments by which a call can be asked for more

_RESULT, _NUMBERS = b"result", b"numbers"  # the second is a result without its functions
_HOW_IT_RUNS = ("workers", "executor", "progress", "checkpoint")
_MORE = {"replicates": 1, "max_cost": 1, "relative_error": -1}  # the side on which each asks it
_IF_HARMLESS = " If the change does not alter the model, first call fk.trust_checkpoint(path)."


class Finished(BaseException):
    """Ends a call whose result the journal holds, once its model has been checked."""

    def __init__(self, result: Any) -> None:
        self.result = result


def trust_checkpoint(path: str | os.PathLike[str]) -> None:
    """Let the next call go on from this checkpoint, though its functions have been edited.

    For an edit that cannot change the model's law, such as a line of logging. That call's
    functions become the file's. Its other arguments must still be the same.

    Parameters
    ----------
    path : path
        As it was given to ``checkpoint=``.

    Examples
    --------
    >>> import fkcore as fk
    >>> fk.trust_checkpoint("dam.checkpoint")  # doctest: +SKIP
    """
    if not (file := Path(path).expanduser()).is_file():
        raise FileNotFoundError(f"There is no checkpoint {file}.")
    with contextlib.closing(Store(file)) as store:
        store.note("trusted", True)


class Journal:
    """``rng`` is the call's generator, and ``requests`` all that has been asked of it, in order."""

    objects = False  # whether states need pickle
    discards = False  # whether the user's `discard` is told of the states that no particle has

    def __init__(self, path: Any, call: str, arguments: dict[str, Any]) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be the path of a file, not {path!r}.")
        path = Path(path).expanduser().absolute()
        if path.is_dir() or not path.parent.is_dir():
            raise OSError(f"checkpoint must name a file in a folder that exists, not {path}.")
        self.rng, self._call = generator(arguments["rng"]), call
        self._given = {"the function": call, **arguments}
        self._given["rng"] = None if arguments["rng"] is None else self.rng.bit_generator.state
        for name in _HOW_IT_RUNS:
            del self._given[name]
        self._request = {name: arguments[name] for name in _MORE if name in arguments}
        self._identity, self._is_new = self._identify(), not path.exists()
        self.store, self.begun = Store(path), False
        facts = self.store.facts
        self._has_work = bool(self.store.keys or "result" in facts or self.files.folder.exists())
        fresh: Any = np.random.SeedSequence().entropy
        self._seed = facts["seed"] if self._has_work else fresh
        if arguments["rng"] is None:
            self.rng = generator(self._seed)
        self.requests: list[Request] = facts.get("requests", []) if self._has_work else []
        if self._request in self.requests:
            self.requests = self.requests[: self.requests.index(self._request) + 1]
        else:
            self.requests = [*self.requests, self._request]

    @property
    def files(self) -> BlockFiles:
        """Their folder's name is this run's own, so that it never meets those of a deleted one."""
        path = self.store.path
        folder = path.with_name(f"{path.name}.blocks-{self.store.facts.get('run', '')}")
        return BlockFiles(folder, self.objects, self.discards, os.getpid())

    def begin(self, fingerprint: np.ndarray) -> None:
        """Before the first block: refuse the call, end it with its result, or let it go on."""
        store = self.store
        self._changing = changing_parts(self._identity, self._identify())
        if self._has_work:
            self._changing |= {*store.facts.get("changing", ())}
            self._refuse_another_call(fingerprint)
            if store.facts["release"] != __version__:
                self._open_another_release()
        else:
            store.note("seed", self._seed)
            store.note("run", os.urandom(6).hex())
        self.begun = True
        if not self._has_work or store.facts.get("trusted") or store.version == 1:
            store.upgrade()
            store.note("release", __version__)
            store.note("python", PYTHON)
            store.note("identity", self._identity)
            store.note("probe", fingerprint.tolist())
            store.note("trusted", False)
        if self._request not in store.facts.get("requests", []) or not self._has_work:
            store.note("requests", _plain(self.requests))
        self._note_what_changes()
        store.write()
        if store.facts.get("answered") == len(self.requests):
            self._return(_RESULT)

    def keep(self, block: bytes, summary: Any) -> None:
        file = self.files.folder / block.hex()
        if self.store.keep(block, summary, self.objects) and file.exists():
            self.store.write()
            with contextlib.suppress(OSError):  # a lost task may still have it open
                file.unlink()

    def finish(self, result: Any) -> None:
        """A result that holds functions is quickly made again from its blocks, by this release.

        For later ones its numbers are kept. The blocks stay if more can be asked of the call.
        """
        store = self.store
        if not self.begun or len(self.requests) <= store.facts.get("answered", 0):
            return
        try:
            if not store.keep(_RESULT, result, self.objects, replace=not self._request):
                store.keep(_NUMBERS, without_portables(result), self.objects)
            store.note("result", repr(result))
            store.note("answered", len(self.requests))
            store.note("generator", _plain(self.rng.bit_generator.state))
            store.write()
        except OSError as error:
            warnings.warn(f"The result is returned, but not kept. {error}", stacklevel=1)
        else:
            shutil.rmtree(self.files.folder, ignore_errors=True)

    def close(self) -> None:
        try:
            if self.begun and not self.store.frozen:
                self._changing |= changing_parts(self._identity, self._identify())
                self._note_what_changes()
        finally:
            self.store.close()
        if self._is_new and not self.store.facts:  # the call was refused before it began
            self.store.path.unlink(missing_ok=True)

    def _identify(self) -> dict[str, str]:
        return identity_of({name: v for name, v in self._given.items() if name not in _MORE})

    def _note_what_changes(self) -> None:
        if not self._changing <= {*self.store.facts.get("changing", ())}:
            self.store.note("changing", sorted(self._changing))

    def _refuse_another_call(self, fingerprint: np.ndarray) -> None:
        facts, trusted = self.store.facts, self.store.facts.get("trusted")
        if self.store.version == 1:
            arguments, model = earlier.changed_arguments(facts["call"], self._given), []
        else:
            alike = (facts["release"], facts["python"]) == (__version__, PYTHON)
            found = differences(facts["identity"], self._identity, self._changing, alike)
            code = {name for name, value in self._given.items() if _has_code(value)}
            model = [words for words in found if _argument(words) in code]
            arguments = [words for words in found if words not in model] + self._asks_for_less()
        if arguments:
            raise self.store.refusal(f"other arguments: {arguments[0]}")
        if not _agree(facts["probe"], fingerprint):
            model.append("its functions gave other numbers on a few rows")
        if model and not trusted:
            raise self.store.refusal(f"another model: {model[0]}", _IF_HARMLESS)

    def _asks_for_less(self) -> list[str]:
        last, found = self.store.facts["requests"][-1], []
        for name, new in self._request.items() if self._request not in self.requests[:-1] else ():
            old = last.get(name, new)
            if self._request in self.store.facts["requests"] or old == new:
                continue
            if None not in (old, new) and (new - old) * _MORE[name] > 0:
                continue
            if name != "max_cost" or None not in (old, new):  # whose default depends on the call
                found.append(f"{name} was {old}, and is now {new}")
        return found

    def _open_another_release(self) -> None:
        store = self.store
        goes_on = earlier.can_go_on(store.facts["release"], self._call, self._given)
        if "result" in store.facts and len(self.requests) == store.facts.get("answered", 1):
            store.frozen = True
            self._return(_RESULT)
            if not goes_on:  # which would make it again from its blocks
                self._return(_NUMBERS)
        if not goes_on:
            raise ValueError(
                f"The checkpoint {store.path} is from fkcore {store.facts['release']}, and "
                f"{__version__} computes {self._call} otherwise. It is left as it is: install that "
                "release to go on, or name another file. It had finished: "
                f"{store.facts.get('result') or store.facts.get('so far', 'no block')}"
            )

    def _return(self, key: bytes) -> None:
        for result in self.store.find(key, self.objects):
            self.rng.bit_generator.state = self.store.facts["generator"]
            lacks_model = key == _NUMBERS and hasattr(result, "_with_model")
            raise Finished(result._with_model(self._given) if lacks_model else result)


def _argument(words: str) -> str:
    return re.split(r"[.:\[ ]", words)[0]


def _has_code(value: Any) -> bool:
    return callable(value) or any(
        hasattr(value, part) for part in ("step", "rates", "log_potential")
    )


def _agree(old: list[float], new: np.ndarray) -> bool:
    """To rounding, since a run may go on on another processor. NaN marks what does not repeat.

    Where a function raised, fingerprints differ in length, and tell nothing.
    """
    if len(old) != len(new):
        return True
    with np.errstate(invalid="ignore"):
        return bool((np.isclose(old, new, rtol=1e-7, atol=1e-12) | np.isnan(old + new)).all())


def _plain(state: Any) -> Any:
    if isinstance(state, dict):
        return {key: _plain(part) for key, part in state.items()}
    if isinstance(state, list):
        return [_plain(part) for part in state]
    return state.tolist() if isinstance(state, np.ndarray | np.generic) else state
