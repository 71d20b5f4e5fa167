"""Appending to a result's arrays without copying their past."""

import dataclasses
import threading
from typing import Any

import numpy as np

from ..._engine.results.estimates import Estimate

_CLAIMING = threading.Lock()
_TIME_AXES = {"value": 0, "log_value": 0, "std_error": 0, "relative_error": 0}
_TIME_AXES |= {"samples": 1, "log_samples": 1}


class Ledger:
    """Arrays with spare rows, shared by a line of updates. Each sees the rows that it knows."""

    def __init__(self, rows: int = 0) -> None:
        self._rows = rows
        self._arrays: dict[str, np.ndarray] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Ledger, ()

    def claim(self, known: int, more: int) -> "Ledger":
        """Where to write ``more`` rows: here, unless another update has taken the place."""
        with _CLAIMING:
            if self._rows != known:
                return Ledger(known + more)
            self._rows += more
            return self

    def join(self, name: str, past: Any, new: Any) -> Any:
        """``past`` and then ``new``: arrays, Estimates or dicts of them. Arrays are read-only."""
        if past is None:
            return None
        if isinstance(past, dict):
            return {key: self.join(f"{name}.{key!r}", past[key], new[key]) for key in past}
        if isinstance(past, Estimate):
            parts: dict[str, Any] = {
                part: self._join(f"{name}.{part}", getattr(past, part), getattr(new, part), axis)
                for part, axis in _TIME_AXES.items()
            }
            return dataclasses.replace(new, **parts)
        return self._join(name, past, new, 0)

    def _join(self, name: str, past: np.ndarray, new: np.ndarray, axis: int) -> np.ndarray:
        past, new = past.swapaxes(0, axis), new.swapaxes(0, axis)
        array, rows = self._arrays.get(name), len(past) + len(new)
        if array is None or len(array) < rows or not np.can_cast(new.dtype, array.dtype):
            array = np.empty((2 * rows, *past.shape[1:]), np.result_type(past, new))
            array[: len(past)] = past
            self._arrays[name] = array
        array[len(past) : rows] = new
        whole = array[:rows].swapaxes(0, axis)
        whole.flags.writeable = False
        return whole
