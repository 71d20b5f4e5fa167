"""Checks of arguments and of what users' functions return. Each error names its remedy."""

import math
import numbers
import os
import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ..._kernels.weights import has_nan_or_inf
from . import advice

PACKAGE = str(Path(__file__).parents[2]) + os.sep
FLOAT = np.dtype(np.float64)


class EstimateWarning(UserWarning):
    """A result or its error bar cannot be taken at face value. The message says why.

    Examples
    --------
    >>> import warnings, fkcore as fk
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", fk.EstimateWarning)  # here, a doubt is an exception
    """


def warn(message: str) -> None:
    """Issue an `EstimateWarning` that points at the user's line."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, EstimateWarning, stacklevel=level)


def count(name: str, value: Any, minimum: int = 1) -> int:
    """A whole number, which may be written 2e4."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if not math.isfinite(value) or value != math.floor(value) or value < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, not {value}.")
    return int(value)  # type: ignore[call-overload]


def number(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    """A finite real number in [low, high]."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    if not (math.isfinite(value) and low <= float(value) <= high):
        within = "" if (low, high) == (-math.inf, math.inf) else f" between {low:g} and {high:g}"
        raise ValueError(f"{name} must be a finite number{within}, not {value}.")
    return float(value)


def level(value: Any) -> float:
    """Of an interval."""
    if not 0 < number("level", value) < 1:
        raise ValueError(f"level must lie strictly between 0 and 1, as 0.95 does, not {value}.")
    return float(value)


def flag(name: str, value: Any, optional: bool = False) -> Any:
    """True or False, or if ``optional`` None."""
    if isinstance(value, bool | np.bool_ | int) and value in (0, 1):
        return bool(value)
    if value is not None or not optional:
        allowed = "True, False or None" if optional else "True or False"
        raise TypeError(f"{name} must be {allowed}, not {value!r}.")
    return None


def choice(name: str, value: Any, choices: tuple[str, ...]) -> str:
    """One of a few words."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
    return value


def function(name: str, value: Any, arguments: str) -> None:
    """Something to call, as ``name(arguments)``."""
    if not callable(value):
        raise TypeError(f"{name} must be a function {name}({arguments}), not {value!r}.")


def at_step(t: int | None) -> str:
    return "" if t is None else f" at step {t}"


def call(name: str, t: int | None, user_function: Any, *arguments: Any) -> Any:
    """Call a user's function. If it raises, the traceback gains its name and the step.

    Its next call cannot change the arrays that are returned, even if it writes into one buffer.
    """
    try:
        result = user_function(*arguments)
    except Exception as error:
        advice.explain_rows(name, error)
        error.add_note(f"Raised by {name}{at_step(t)}.")
        raise
    if type(result) is np.ndarray and result.base is None and sys.getrefcount(result) == _ALONE:
        return result
    return _detached(result, arguments)


def _references_to_a_new_array() -> int:
    result = np.empty(1)
    return sys.getrefcount(result)


_ALONE = _references_to_a_new_array()  # what is counted depends on Python's version


def _detached(result: Any, arguments: tuple[Any, ...]) -> Any:
    if isinstance(result, np.ndarray):
        ours = any(result is given or result.base is given is not None for given in arguments)
        return result if ours else result.copy()
    if isinstance(result, dict):
        return {key: _detached(part, arguments) for key, part in result.items()}
    if type(result) is tuple:
        return tuple(_detached(part, arguments) for part in result)
    return result


def as_array(name: str, t: int | None, result: Any) -> np.ndarray:
    """A copy, since a list or a table may be one that the function fills again."""
    try:
        return np.asarray(result).copy()
    except ValueError:
        raise ValueError(
            f"{name} returned rows of unequal length{at_step(t)}. Pad them to one length and keep "
            "their counts in another entry of a dict, or return an array of dtype object, with "
            "one object a particle."
        ) from None


def values(
    name: str,
    t: int | None,
    result: Any,
    rows: int,
    *,
    columns: bool = False,
    scan: bool = True,
    given: Any = None,
) -> np.ndarray:
    """What ``name`` returned, as contiguous floats: one a particle, or with ``columns`` a row.

    NaN and +inf are refused, unless ``scan`` is off because the caller will meet them anyway.
    The refusal shows a row of ``given``, the state that the function got.
    """
    if not (type(result) is np.ndarray and result.dtype is FLOAT and result.flags.c_contiguous):
        array = result if type(result) is np.ndarray else as_array(name, t, result)
        if np.ma.is_masked(result) or array.dtype.kind not in "biuf":
            raise TypeError(
                f"{name} returned {_describe(result)}{at_step(t)}. "
                "Return a plain array of real numbers, one a particle."
            )
        result = np.asarray(array, dtype=FLOAT, order="C")
    if (result.shape[:1] if columns else result.shape) != (rows,):
        raise ValueError(
            f"{name} returned shape {result.shape}{at_step(t)} for {rows} particles. Return one "
            f"value{' or one row' if columns else ''} a particle: shape ({rows},). Take the count "
            "from len(x), as a call may hold several replicates or a part of one."
        )
    if scan:
        refuse_nan_or_inf(name, t, result, given)
    return result


def on_levels(result: Any, levels: Any) -> Any:
    """Values of low precision, made to compare with these levels as NumPy would compare them."""
    if not isinstance(result, np.ndarray) or result.dtype.kind != "f" or result.itemsize >= 8:
        return result
    exact = result.astype(FLOAT)
    with np.errstate(over="ignore"):
        for value in np.ravel(levels):
            exact[result == result.dtype.type(value)] = value
    return exact


def scores(t: int | None, result: Any, rows: int, given: Any, ceiling: float) -> np.ndarray:
    """What a score returned, cut at the ``ceiling`` that makes a hit. So +inf is one."""
    array = np.minimum(values("score", t, on_levels(result, ceiling), rows, scan=False), ceiling)
    refuse_nan_or_inf("score", t, array, given, advice.FAILED_SCORE)
    return array


def stops(t: int | None, stop: Any, times: np.ndarray, x: Any) -> np.ndarray:
    """Call ``stop``, which must say True or False of each row."""
    stopped = np.asarray(call("stop", t, stop, times, x))
    if stopped.dtype != bool or stopped.shape != times.shape:
        raise ValueError(
            f"stop returned dtype {stopped.dtype} and shape {stopped.shape}{at_step(t)}. "
            f"Return True or False for each particle: shape {times.shape}."
        )
    return stopped


def finite_rows(
    name: str,
    t: int | None,
    result: Any,
    rows: int,
    like: np.ndarray | None = None,
    given: Any = None,
) -> np.ndarray:
    """What ``name`` returned: a finite number or row a particle, shaped as the rows of ``like``."""
    array = values(name, t, result, rows, columns=True, given=given)
    if array.size == 0 or array.min() == -np.inf:
        raise ValueError(f"{name} returned -inf or an empty row{at_step(t)}. Return numbers.")
    if like is not None and array.shape[1:] != like.shape[1:]:
        raise ValueError(
            f"{name} returned rows of shape {array.shape[1:]}{at_step(t)}, where "
            f"{like.shape[1:]} was expected. Keep one shape, with zeros for a term that is absent."
        )
    return array


def refuse_nan_or_inf(
    name: str, t: int | None, array: np.ndarray, given: Any = None, remedy: str | None = None
) -> None:
    """Raise if an array of any dtype holds NaN or +inf, and show that row of ``given``."""
    if array.dtype is FLOAT:
        if not has_nan_or_inf(array if array.ndim == 1 else array.ravel("K")):
            return
    elif array.dtype.kind not in "fc" or (array.real < np.inf).all():
        return
    bad = ~(array.real < np.inf).reshape(len(array), -1).all(axis=1)
    example = "" if given is None else f" One had x = {advice.row_as_text(given, bad.argmax())}."
    raise ValueError(
        f"{name} returned {'NaN' if np.isnan(array).any() else '+inf'}{at_step(t)}, for "
        f"{bad.sum()} of {len(array)} particles.{example} Look for an overflow, 0/0, inf - inf or "
        f"the log or root of a negative number. {remedy or advice.if_not_finite(name)}"
    )


def _describe(result: Any) -> str:
    if np.ma.is_masked(result):
        return "masked entries"
    return f"dtype {result.dtype}" if isinstance(result, np.ndarray) else type(result).__name__
