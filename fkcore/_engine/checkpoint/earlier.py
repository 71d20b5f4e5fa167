"""Files from other releases: how version 1 knew a call, and which calls can still go on.

Version 1 knew a model by its `Fingerprint` alone. That, and all that `described` reads of fkcore's
own classes, must stay as they are.
"""

import functools
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from . import codec

_DEEPEST = 6
# Their methods have changed since these releases, so their blocks are of no use to this one.
_CHANGED = {"0.1.0": {"tail_probability", "tail_quantile", "failure_probability"}}
_CHANGED_IF_SIZED = {"0.1.0": {"hitting_probability"}}


def can_go_on(release: str, call: str, arguments: Mapping[str, Any]) -> bool:
    if release not in _CHANGED or call in _CHANGED[release]:
        return False
    return call not in _CHANGED_IF_SIZED[release] or arguments["relative_error"] is None


def changed_arguments(old: Mapping[str, str], new: Mapping[str, Any]) -> list[str]:
    """In words, from what version 1 kept of them. One that only one release has is no change."""
    texts = {name: described(value) for name, value in new.items() if name in old}
    texts["the function"] = new["the function"]
    return [
        f"{name} differs" if len(old[name]) >= 32 else f"{name} was {old[name]}, and is now {text}"
        for name, text in texts.items()
        if old[name] != text
    ]


def described(value: Any) -> str:
    plain = _plain(value, 0)
    return repr(plain) if isinstance(plain, str | int | float | None) else codec.digest(plain).hex()


def _is_cached(owner: Any, name: str) -> bool:
    return isinstance(getattr(type(owner), name, None), functools.cached_property)


def _plain(value: Any, depth: int) -> Any:
    if isinstance(value, numbers.Real):  # 2e4 and 20_000 are one argument
        return int(value) if value % 1 == 0 else float(value)  # type: ignore[call-overload]
    if value is None or isinstance(value, str):
        return value and str(value)
    if depth == _DEEPEST:
        return type(value).__name__
    if type(value).__module__.startswith("fkcore."):  # a model, a chain, a FiniteModel's tables
        parts = getattr(value, "__dict__", {}).items()
        return _plain({name: part for name, part in parts if not _is_cached(value, name)}, depth)
    if callable(value) and not hasattr(value, "rvs"):
        return "a function"
    if isinstance(value, Mapping):
        return [[str(key), _plain(entry, depth + 1)] for key, entry in value.items()]
    if hasattr(value, "__array__"):
        array = (
            np.ma.filled(value.astype(float), np.nan) if np.ma.isMA(value) else np.asarray(value)
        )
        return (
            _plain(array.tolist(), depth)
            if array.dtype.kind in "OUV" or array.size < 1000
            else np.ascontiguousarray(array)
        )
    if isinstance(value, list | tuple | range):
        return [_plain(entry, depth + 1) for entry in value]
    return type(value).__name__
