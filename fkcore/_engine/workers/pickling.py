"""Sending the user's functions to another process, and bringing back a result or an error."""

import functools
import hashlib
import io
import pickle
import site
import sys
import sysconfig
import threading
import traceback
import uuid
from collections.abc import Callable
from concurrent.futures import Executor, Future
from types import ModuleType
from typing import Any, NamedTuple

import cloudpickle

_SENT_EACH_TIME = 2**16  # bytes; a larger payload goes only to a worker that lacks it
_KEPT = 4  # payloads, in a worker

_INSTALLED = (sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages())

_registering = threading.Lock()
_opened = threading.local()  # threads of one worker must not share a simulator


class Failure(NamedTuple):
    """An error in another process, as it comes back. Its class may not survive the journey."""

    pickled: bytes
    traceback: str

    @classmethod
    def of(cls, error: Exception) -> "Failure":
        text = "".join(traceback.format_exception(error))
        try:
            return cls(_for_the_caller(error), text)
        except Exception:
            return cls(b"", text)

    def error(self) -> Exception:
        try:
            error = pickle.loads(self.pickled)
        except Exception:
            return RuntimeError(f"A worker raised an error.\n{self.traceback}")
        # The frames alone, since the message is printed with the error itself.
        frames = [line for line in self.traceback.splitlines() if line.startswith("  ")]
        error.__cause__ = RuntimeError("\n".join(["In the worker:", *frames]))
        return error


class Missing(Exception):
    """The worker does not have the payload yet."""


class CannotUnpack(RuntimeError):
    pass


class Payload:
    """A function that each worker unpacks once.

    With ``own_modules``, the modules that are not installed go with it as they are now. A worker
    that imported them would miss a parameter that was set, or a file that was edited, since.
    """

    def __init__(self, function: Callable[..., Any], own_modules: bool = False) -> None:
        self._modules = _users_modules() if own_modules else []
        try:
            self.pickled = self._dumps(function)
        except Exception:  # what cannot be sent may be in a module that the worker can import
            self._modules = []
            self.pickled = self._dumps(function)
        self._digest = hashlib.blake2b(self.pickled, digest_size=16).digest()

    def submit(self, executor: Executor, arguments: tuple[Any, ...], whole: bool = False) -> Future:
        """`result_of` reads the future. After `Missing`, submit again with ``whole``."""
        pickled = self.pickled if whole or len(self.pickled) <= _SENT_EACH_TIME else None
        # The last argument is there because Dask merges tasks that look identical.
        return executor.submit(
            _run, self._digest, pickled, self._dumps(arguments), uuid.uuid4().hex
        )

    def _dumps(self, thing: Any) -> bytes:
        with _registering:
            known = cloudpickle.list_registry_pickle_by_value()
            added = [module for module in self._modules if module.__name__ not in known]
            for module in added:
                cloudpickle.register_pickle_by_value(module)
            try:
                _Outward(file := io.BytesIO()).dump(thing)
                return file.getvalue()
            finally:
                for module in added:
                    cloudpickle.unregister_pickle_by_value(module)


def result_of(future: Future) -> Any:
    if (result := future.result()) is None:
        raise Missing
    if isinstance(result, Failure):
        raise result.error()
    return pickle.loads(result)


def _unpacked(pickled: bytes) -> Any:
    try:
        return pickle.loads(pickled)
    except Exception as error:
        raise CannotUnpack(f"A worker cannot load the model: {error!r}.") from error


def _run(digest: bytes, pickled: bytes | None, arguments: bytes, _: str) -> bytes | Failure | None:
    functions = vars(_opened).setdefault("functions", {})
    try:
        if digest not in functions:
            if pickled is None:
                return None
            if len(functions) == _KEPT:
                del functions[next(iter(functions))]
            functions[digest] = _unpacked(pickled)
        return _for_the_caller(functions[digest](*pickle.loads(arguments)))
    except Exception as error:
        return Failure.of(error)  # Dask would print it for every task that raised it


class _Outward(cloudpickle.Pickler):
    """Also sends a script's or a notebook's cached function, which a worker could not import."""

    def reducer_override(self, thing: Any) -> Any:
        if isinstance(thing, functools._lru_cache_wrapper):
            whole = {"__main__", *cloudpickle.list_registry_pickle_by_value()}
            if thing.__module__ in whole or "<locals>" in thing.__qualname__:
                return _cached, (thing.__wrapped__, thing.cache_parameters())
        return super().reducer_override(thing)


def _cached(function: Callable[..., Any], parameters: dict[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(function)


class _Homeward(cloudpickle.Pickler):
    """Names the caller's classes. Sent whole, a copy would overwrite the original's methods."""

    def reducer_override(self, thing: Any) -> Any:
        if isinstance(thing, type) and "<locals>" not in thing.__qualname__:
            reduced = super().reducer_override(thing)
            if reduced is not NotImplemented and thing.__module__ != "builtins":
                return _named, (thing.__module__, thing.__qualname__, cloudpickle.dumps(thing))
        return super().reducer_override(thing)


def _named(module: str, name: str, whole: bytes) -> Any:
    try:
        return functools.reduce(getattr, name.split("."), sys.modules[module])
    except (KeyError, AttributeError):
        return pickle.loads(whole)


def _for_the_caller(thing: Any) -> bytes:
    _Homeward(file := io.BytesIO()).dump(thing)
    return file.getvalue()


def _users_modules() -> list[ModuleType]:
    modules = list(sys.modules.items())
    return [m for name, m in modules if is_users_module(m) and m.__name__ == name != "__main__"]


def is_users_module(module: Any) -> bool:
    """Whether it is a file of Python that is not installed."""
    file = (vars(module).get("__file__") or "") if type(module) is ModuleType else ""
    ours = file.startswith(_INSTALLED) or "site-packages" in file
    return file.endswith(".py") and not ours and module.__name__.partition(".")[0] != "fkcore"
