"""Checks of the levels and budgets that adaptive methods take."""

from typing import Any

import numpy as np

from ..._engine.validation import checks


def increasing(name: str, given: Any) -> np.ndarray:
    """A strictly increasing list of finite numbers."""
    try:
        array = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a list of numbers, not {given!r}.") from None
    if array.ndim != 1 or not np.isfinite(array).all() or (np.diff(array) <= 0).any():
        raise ValueError(f"{name} must be a strictly increasing list of finite numbers: {given!r}.")
    return array


def checked_levels(levels: Any, name: str, top: float) -> np.ndarray:
    """The user's levels, ending with ``top``."""
    array = increasing("levels", levels)
    if (array > top).any():
        raise ValueError(f"levels must not pass the {name}, {top:g}, but reach {array[-1]:g}.")
    return np.append(array[array < top], top)


def checked_numbers(name: str, given: Any) -> np.ndarray:
    """A number as an array of no axes, or a list of numbers as one of one axis."""
    if isinstance(given, str) or not np.iterable(given):
        return np.array(checks.number(name, given))
    if not (numbers := [checks.number(f"{name}[{k}]", entry) for k, entry in enumerate(given)]):
        raise ValueError(f"{name} is an empty list. Give a number, or a list of numbers.")
    return np.array(numbers)


def checked_error(relative_error: Any) -> float:
    if not 0 < (error := checks.number("relative_error", relative_error)) < 1:
        raise ValueError(
            f"relative_error must lie strictly between 0 and 1 (0.05 is 5%), not {relative_error}."
        )
    return error


def budget(max_cost: Any, default: int) -> int:
    return default if max_cost is None else checks.count("max_cost", max_cost)
