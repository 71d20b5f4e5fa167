"""The matrices of `kalman`, checked: constant, stacked, or functions of time."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._engine.validation import checks

Given = ArrayLike | Callable[[int], ArrayLike]
Check = Callable[[str, Any, int, int], np.ndarray]


def over_time(
    check: Check, name: str, given: Any, times: Sequence[int], rows: int, columns: int
) -> dict[int, np.ndarray]:
    """The matrix at each of these times."""
    if not callable(given):  # with one at 0 too, so that a stack shows even if no time needs it
        return dict.fromkeys([0, *times], check(name, given, rows, columns))
    return {t: check(f"{name}({t})", checks.call(name, t, given, t), rows, columns) for t in times}


def controls(control: Any, matrix: Any, times: int, d: int) -> dict[int, np.ndarray]:
    """B u_t for each move, as a column. Without a control, none."""
    moves = range(1, times)
    if control is None:
        if matrix is not None:
            raise ValueError("kalman: control_matrix multiplies an input. Also pass control.")
        return {}
    if callable(control):
        inputs = [finite(f"control({t})", checks.call("control", t, control, t)) for t in moves]
    else:
        table = np.asarray(control, dtype=float)
        if table.shape[:1] != (times,):
            raise ValueError(
                f"kalman: control has shape {table.shape}. Give one row for each of the {times} "
                "observations, where row t enters the move into X_t, or a function of t."
            )
        inputs = list(finite("control", table[1:]))
    if not inputs:
        return {}
    if inputs[0].ndim > 1 or len({u.shape for u in inputs}) > 1:
        raise ValueError("kalman: control must give a number or a vector of one length at each t.")
    given = 1.0 if matrix is None else matrix
    B = over_time(checked_matrix, "control_matrix", given, moves, d, inputs[0].size)
    return {t: B[t] @ u.reshape(-1, 1) for t, u in zip(moves, inputs, strict=True)}


def finite(name: str, value: Any) -> np.ndarray:
    if callable(value):
        raise TypeError(f"kalman: {name} must be a number or an array, not a function.")
    array = np.array(value, dtype=float)
    if not np.isfinite(array).all():
        raise ValueError(f"kalman: {name} must be finite.")
    return array


def checked_matrix(name: str, value: Any, rows: int, columns: int) -> np.ndarray:
    matrix = finite(name, value)
    if matrix.ndim == 0 and rows == columns:
        return matrix * np.eye(rows)
    if matrix.ndim not in (2, 3) or matrix.shape[-2:] != (rows, columns):
        raise ValueError(
            f"kalman: {name} has shape {matrix.shape}, but initial_mean and the observations "
            f"call for ({rows}, {columns}), or (models, {rows}, {columns}) for a stack. A matrix "
            "that changes with time is a function of t."
        )
    return matrix


def checked_variance(name: str, value: Any, rows: int, columns: int) -> np.ndarray:
    matrix = checked_matrix(name, value, rows, columns)
    rounding = 1e-10 * np.abs(matrix).max(initial=0, axis=(-2, -1), keepdims=True)
    lowest = np.linalg.eigvalsh(matrix)[..., :1, None]
    if (np.abs(matrix - matrix.mT) > rounding).any() or (lowest < -rounding).any():
        raise ValueError(f"kalman: {name} must be symmetric, with no negative eigenvalue.")
    return matrix
