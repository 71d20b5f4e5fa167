"""What makes two calls the same: their arguments, and what their functions do on a few rows."""

import functools
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from . import codec

_HOW_IT_RUNS = ("rng", "workers", "executor", "progress", "checkpoint")
_DEEPEST = 6


def described(arguments: Mapping[str, Any]) -> dict[str, str]:
    """Each argument as short text. Functions are left to the probe."""
    return {
        name: _short(_plain(value, 0))
        for name, value in arguments.items()
        if name not in _HOW_IT_RUNS
    }


def seed_text(rng: np.random.Generator) -> str:
    return _short(_plain(rng.bit_generator.state, 0))


def same_probe(old: list[float], new: np.ndarray) -> bool:
    """To rounding, since a run may go on on another processor. NaN marks what does not repeat."""
    if len(old) != len(new):
        return False
    with np.errstate(invalid="ignore"):
        return bool((np.isclose(old, new, rtol=1e-7, atol=1e-12) | np.isnan(old + new)).all())


def _short(plain: Any) -> str:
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
