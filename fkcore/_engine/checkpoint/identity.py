"""What makes two calls the same: their arguments by value, and each function by its code and by
the values that it reaches.

An identity maps the path of each part, such as ``chain.step.chance``, to a short text.
"""

import dis
import functools
import hashlib
import inspect
import numbers
import sys
import types
from collections.abc import Iterator, Mapping
from pathlib import PurePath
from typing import Any

import numpy as np

from ..workers.pickling import is_users_module

Identity = dict[str, str]
Parts = Iterator[tuple[str, Any]]

PYTHON = f" in Python {sys.version_info.major}.{sys.version_info.minor}"
_LONGEST_PATH, _DEEPEST, _MOST_PARTS = 8, 40, 200  # past the first or last, parts share a digest
_SHOWN = 40  # characters of a value
# Their objects say how a program runs, not what it computes.
_MACHINERY = (
    *("logging", "threading", "_thread", "queue", "socket", "_io", "concurrent", "multiprocessing"),
    *("random", "numpy.random", "tqdm", "distributed", "IPython", "ipywidgets", "matplotlib"),
)
# Instructions that depend on a function's layout and surroundings.
_IDLE = {"NOP", "RESUME", "EXTENDED_ARG", "PUSH_NULL", "COPY_FREE_VARS", "MAKE_CELL"}
_ALIKE = {"LOAD_METHOD": "LOAD_ATTR", "LOAD_DEREF": "LOAD_GLOBAL", "STORE_DEREF": "STORE_GLOBAL"}


def identity_of(arguments: Mapping[str, Any]) -> Identity:
    texts: dict[str, list[str]] = {}
    seen: dict[int, Any] = {}  # which keeps each alive, so that its id stays its own

    def visit(value: Any, path: str, depth: int, merged: bool) -> None:
        if (text := _as_text(value)) is not None:
            return texts.setdefault(path, []).append(text)
        if id(value) not in seen and depth < _DEEPEST:
            seen[id(value)] = value
            parts = list(_parts(value))
            merged |= depth >= _LONGEST_PATH or len(parts) > _MOST_PARTS
            for name, part in parts:
                if merged:
                    texts.setdefault(path, []).append(name)
                visit(part, path if merged else path + name, depth + 1, merged)

    for name, value in arguments.items():
        visit(value, name, 0, False)
    return {path: _short(" ".join(found)) for path, found in texts.items()}


def changing_parts(before: Identity, after: Identity) -> set[str]:
    """What a simulator changed by running, such as a counter, or a cache with all its entries."""
    changed = {path for path in before.keys() | after if before.get(path) != after.get(path)}
    grown = (path.rpartition("[")[0] for path in before.keys() ^ after if path.endswith("]"))
    caches = {f"{path}[" for path in grown}
    return caches | {path for path in changed if f"{path.rpartition('[')[0]}[" not in caches}


def differences(old: Identity, new: Identity, changing: set[str], alike: bool) -> list[str]:
    """In words. Unless the releases and Pythons are ``alike``, a part that one lacks is none."""
    caches = tuple(path for path in changing if path.endswith("["))
    found, lacking = [], []
    for path in {**old, **new}:
        cached = f"{path}[".startswith(caches)
        if path in changing or old.get(path) == new.get(path) or f"{path}[" in caches:
            continue
        if path in old and path in new:
            shown = "#" not in old[path][:1] + new[path][:1]
            words = f"was {old[path]}, and is now {new[path]}" if shown else "differs"
            found.append(f"{path.removesuffix(PYTHON)} {words}")
        elif alike and not cached:
            lacking.append(f"{path.removesuffix(PYTHON)} is {'new' if path in new else 'gone'}")
    return found + lacking


def _short(text: str) -> str:
    return text if len(text) <= _SHOWN else _digest(text.encode(errors="backslashreplace"))


def _digest(content: Any) -> str:
    return "#" + hashlib.blake2b(content, digest_size=16).hexdigest()


def _as_text(value: Any) -> str | None:
    """Of a value without parts. 2e4 and 20_000 are one, and so are a list and its array."""
    if isinstance(value, numbers.Real | np.bool_):
        number: Any = value
        return repr(int(number) if abs(number) < np.inf and number % 1 == 0 else float(number))
    if value is None or isinstance(value, str | bytes | numbers.Number | PurePath):
        return str(value)
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind != "O":
        if value.size <= _MOST_PARTS or np.ma.isMA(value):
            return _as_text(value.tolist())
        return _digest(repr(value.shape).encode() + np.ascontiguousarray(value).tobytes())
    if isinstance(value, list | tuple | range | set | frozenset):
        texts: list[Any] = [_as_text(entry) for entry in value]
        ordered = sorted if isinstance(value, set | frozenset) else list
        return None if None in texts else f"[{', '.join(ordered(texts))}]"
    if isinstance(value, types.ModuleType):
        return value.__name__
    if f"{type(value).__module__}.".startswith(tuple(f"{name}." for name in _MACHINERY)):
        return type(value).__name__
    return None


def _parts(value: Any) -> Parts:
    if isinstance(value, Mapping):
        yield from ((f"[{_as_text(key) or type(key).__name__}]", value[key]) for key in list(value))
    elif isinstance(value, list | tuple | np.ndarray):
        yield from (
            (f"[{place}]", entry)
            for place, entry in enumerate(
                np.ravel(value) if isinstance(value, np.ndarray) else value
            )
        )
    elif isinstance(value, types.FunctionType):
        yield from _function_parts(value)
    elif isinstance(value, types.MethodType):
        yield from (("", value.__func__), (".self", value.__self__))
    elif isinstance(value, type):
        yield from _class_parts(value)
    elif isinstance(value, property | functools.cached_property):
        yield "", getattr(value, "fget", None) or getattr(value, "func", None)
    elif _is_law(value):
        yield "", value.dist.name
        yield from ((".parameters", (value.args, value.kwds)), (".law", type(value.dist)))
        yield ".table", getattr(value.dist, "_updated_ctor_param", dict)() | {"seed": None}
    elif (wrapped := inspect.getattr_static(value, "py_func", None)) is not None:  # of numba
        yield "", wrapped
    elif isinstance(value, functools._lru_cache_wrapper | staticmethod | classmethod):
        yield "", value.__wrapped__
    elif hasattr(type(value), "to_numpy") and hasattr(value, "axes"):  # of pandas
        yield from (("", value.to_numpy()), (".labels", [axis.to_numpy() for axis in value.axes]))
    else:
        yield from _object_parts(value)


def _is_law(value: Any) -> bool:
    return any(kind.__name__ == "rv_frozen" for kind in type(value).__mro__)


def _is_users(value: Any) -> bool:
    module = sys.modules.get(name := value.__module__ or "")
    return name == "__main__" or module is None or is_users_module(module)


def _function_parts(function: types.FunctionType) -> Parts:
    """One from an installed package is known by its name, and by the values that it was given."""
    code, reached = function.__code__, {}
    names = {name for inner in _codes(code) for name in inner.co_names}
    if _is_users(function):
        steps = [step for inner in _codes(code) for step in _instructions(inner)]
        used = {repr(value) for kind, value in steps if "CONST" in kind or "SMALL_INT" in kind}
        yield ": its constants", _digest(repr(sorted(used - {"None"})).encode())
        yield f": its code{PYTHON}", _digest(repr(steps).encode())
        loaded = dict.fromkeys(value for kind, value in steps if kind == "LOAD_GLOBAL")
        reached = {
            name: function.__globals__[name] for name in loaded if name in function.__globals__
        }
    else:
        yield "", function.__qualname__
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        reached[name] = cell.cell_contents if cell != types.CellType() else None
    positional = code.co_varnames[: code.co_argcount]
    reached |= dict(zip(positional[::-1], (function.__defaults__ or ())[::-1], strict=False))
    reached |= (function.__kwdefaults__ or {}) | vars(function)
    for name, value in reached.items():
        yield from _within(f".{name}", value, sorted(names))


def _within(path: str, value: Any, names: list[str]) -> Parts:
    """Of a module of the user's, only the ``names`` that the code could take from it."""
    if not (isinstance(value, types.ModuleType) and is_users_module(value)):
        yield path, value
        return
    for name in (name for name in names if name in vars(value)):
        others = [other for other in names if other != name]
        yield from _within(f"{path}.{name}", vars(value)[name], others)


def _codes(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        yield from _codes(constant) if isinstance(constant, types.CodeType) else ()


def _instructions(code: types.CodeType) -> Iterator[tuple[str, Any]]:
    """Without line numbers, docstrings or the names of local variables."""
    kept = [step for step in dis.get_instructions(code) if step.opname not in _IDLE]
    offsets = [step.offset for step in kept]
    for step in kept:
        if step.opcode in dis.hasjrel:
            yield step.opname, int(np.searchsorted(offsets, step.argval))
        elif step.opcode in dis.haslocal:
            yield step.opname, step.arg
        else:
            yield _ALIKE.get(step.opname, step.opname), _as_text(step.argval)


def _class_parts(kind: type) -> Parts:
    yield "", kind.__name__
    for base in filter(_is_users, kind.__mro__[::-1]):
        for name, member in vars(base).items():
            if callable(member) or not name.startswith(("__", "_abc_")):
                yield f".{name}", member


def _object_parts(value: Any) -> Parts:
    """Its class, and its attributes or else what pickle would keep of it."""
    yield "", type(value)
    if not (attributes := getattr(value, "__dict__", None)):
        try:
            reduced = value.__reduce_ex__(4)
        except Exception:  # a lock, a connection or a solver's handle
            return
        if isinstance(reduced, str):  # its name
            yield ".name", reduced
        else:
            yield (
                ".state",
                [list(part) if isinstance(part, Iterator) else part for part in reduced[1:]],
            )
        return
    if isinstance(value, functools.partial):
        attributes = {"function": value.func, "arguments": value.args, **value.keywords}
    for name, part in list(attributes.items()):
        if not isinstance(getattr(type(value), name, None), functools.cached_property):
            yield f".{name}", part
