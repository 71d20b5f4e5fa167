"""Work within each row of a matrix, where NumPy is slow because the rows are short or many."""

import math

import numpy as np

from .compile import kernel, summing_kernel


def softmax_rows(logs: np.ndarray) -> None:
    """Replace each row, which holds a finite entry, by its exponentials over their sum."""
    _subtract_maxima(logs)
    np.exp(logs, out=logs)  # vectorised, as a compiled call of exp is not
    _divide_by_sums(logs)


@kernel
def _subtract_maxima(rows: np.ndarray) -> None:
    for i in range(rows.shape[0]):
        top = -math.inf
        for j in range(rows.shape[1]):
            top = max(top, rows[i, j])
        for j in range(rows.shape[1]):
            rows[i, j] -= top


@summing_kernel
def _divide_by_sums(rows: np.ndarray) -> None:
    for i in range(rows.shape[0]):
        total = 0.0
        for j in range(rows.shape[1]):
            total += rows[i, j]
        scale = 1 / total
        for j in range(rows.shape[1]):
            rows[i, j] *= scale


@kernel
def shuffle_rows(rows: np.ndarray, uniforms: np.ndarray) -> None:
    """Fisher and Yates's shuffle, from one uniform an entry."""
    for i in range(rows.shape[0]):
        for j in range(1, rows.shape[1]):
            k = min(int(uniforms[i, j] * (j + 1)), j)
            rows[i, j], rows[i, k] = rows[i, k], rows[i, j]


@kernel
def pick_in_rows(rows: np.ndarray, chances: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
    """One entry of each row, drawn by its chance. An entry of chance 0 is never drawn."""
    picked = np.empty(len(rows), rows.dtype)
    for i in range(rows.shape[0]):
        passed, choice = 0.0, 0
        for j in range(rows.shape[1]):
            choice = j if (chances[i, j] > 0) & (passed <= uniforms[i]) else choice
            passed += chances[i, j]
        picked[i] = rows[i, choice]
    return picked
