"""Results as bytes that can be read without executing anything: JSON, and then raw arrays.

Only fkcore's own records are rebuilt, field by field. Anything else needs pickle.
"""

import dataclasses
import hashlib
import json
import pickle
import sys
from typing import Any

import numpy as np

_PLAIN_KINDS = "biufcmMSU"

_RENAMED = {"Screen": "Surrogate", "screen": "surrogate"}  # records and fields, since version 1


class NeedsPickle(Exception):
    pass


def encode(thing: Any, objects: bool = False) -> bytes:
    """With ``objects``, the entries of an array of objects are pickled."""
    buffers: list[bytes] = []

    def keep(content: bytes) -> int:
        buffers.append(content)
        return len(content)

    def tree(part: Any) -> Any:
        if type(part) in (type(None), bool, int, float, str):
            return part
        if type(part) is np.ndarray or isinstance(part, np.generic):
            if part.ndim > 1 and not part.flags.c_contiguous:  # its sums depend on its layout
                axes = np.argsort(np.negative(np.abs(part.strides)), kind="stable")
                inner = np.ascontiguousarray(np.transpose(part, axes))
                return ["transposed", np.argsort(axes).tolist(), tree(inner)]
            if part.dtype.kind in _PLAIN_KINDS:
                kind = "array" if type(part) is np.ndarray else "scalar"
                return [kind, part.dtype.str, part.shape, keep(part.tobytes())]
            if objects:
                return ["pickle", keep(_pickled(part))]
        elif type(part) in (list, tuple):
            return [type(part).__name__, [tree(entry) for entry in part]]
        elif type(part) is dict:
            return ["dict", [[tree(key), tree(entry)] for key, entry in part.items()]]
        elif type(part) is np.random.SeedSequence:
            return ["seed", tree(part.state)]
        elif names := _fields(type(part)):
            fields = {name: tree(getattr(part, name)) for name in names}
            return ["record", type(part).__module__, type(part).__name__, fields]
        raise NeedsPickle(type(part).__name__)

    head = json.dumps(tree(thing)).encode()
    return b"".join([head, b"\0", *buffers])


def decode(content: bytes, objects: bool = False) -> Any:
    start = content.index(b"\0")
    head, rest = json.loads(content[:start]), memoryview(content)[start + 1 :]

    def take(size: int) -> memoryview:
        nonlocal rest
        taken, rest = rest[:size], rest[size:]
        return taken

    def built(node: Any) -> Any:
        match node:
            case ["array" | "scalar" as kind, dtype, shape, size]:
                array = np.frombuffer(take(size), np.dtype(dtype)).reshape(shape).copy()
                return array if kind == "array" else array[()]
            case ["transposed", axes, array]:
                return built(array).transpose(axes)
            case ["pickle", size]:
                if not objects:
                    raise NeedsPickle("an object")
                return pickle.loads(take(size))
            case ["list" | "tuple" as kind, entries]:
                return (list if kind == "list" else tuple)(map(built, entries))
            case ["dict", pairs]:
                return {built(key): built(entry) for key, entry in pairs}
            case ["seed", state]:
                return np.random.SeedSequence(**built(state))
            case ["record", _, name, fields]:
                return _record(name, {key: built(part) for key, part in fields.items()})
        return node

    return built(head)


def array_bytes(thing: Any) -> int:
    """Most of what `encode` would make, without a copy."""
    if isinstance(thing, dict):
        thing = list(thing.values())
    elif dataclasses.is_dataclass(thing):
        thing = [getattr(thing, name) for name in _fields(type(thing))]
    if isinstance(thing, list | tuple):
        return sum(map(array_bytes, thing))
    return getattr(thing, "nbytes", 0)


def digest(*parts: Any) -> bytes:
    """Raises NeedsPickle, as `encode` does."""
    return hashlib.blake2b(encode(parts), digest_size=16).digest()


def _pickled(thing: Any) -> bytes:
    try:
        return pickle.dumps(thing)
    except Exception:  # a class that was defined in a function, say
        import cloudpickle

        try:
            return cloudpickle.dumps(thing)
        except Exception as error:
            raise NeedsPickle(str(error)) from None


def _fields(kind: Any) -> list[str]:
    if not isinstance(kind, type) or not kind.__module__.startswith("fkcore."):
        return []
    if dataclasses.is_dataclass(kind):
        return [field.name for field in dataclasses.fields(kind)]
    return list(getattr(kind, "_fields", ()))


def _record(name: str, fields: dict[str, Any]) -> Any:
    """By the class's name, which is the only one so named, whichever module now has it."""
    name, fields = _RENAMED.get(name, name), {_RENAMED.get(n, n): v for n, v in fields.items()}
    modules = (module for key, module in list(sys.modules.items()) if key.startswith("fkcore._"))
    kind: Any = next(filter(_fields, (vars(module).get(name) for module in modules)), None)
    names = _fields(kind)  # one that a later release added has its default on the class
    defaults = kind._field_defaults if names and issubclass(kind, tuple) else dir(kind)
    if not fields or not {*names} - {*defaults} <= fields.keys() <= {*names}:
        raise LookupError(f"This release of fkcore has no record {name} with those fields.")
    if issubclass(kind, tuple):
        return kind(**fields)
    record = object.__new__(kind)
    vars(record).update(fields)
    return record
