"""Sums and products of non-negative arrays that are stored as their logarithms."""

import numpy as np
from numpy.typing import ArrayLike

_SMALL = 512  # up to this many terms, one slow ufunc call beats several fast ones
_UNSAFE = 1e-280  # a scaled product below this may have lost terms to underflow


def log(values: ArrayLike) -> np.ndarray:
    """The logarithm, with log 0 = -inf and no warning."""
    with np.errstate(divide="ignore"):
        return np.log(values)


def exp(values: ArrayLike) -> np.ndarray:
    """The exponential, which overflows to inf with no warning."""
    with np.errstate(over="ignore"):
        return np.exp(values)


def finite(values: np.ndarray) -> np.ndarray:
    """Replace log 0 by 0, so that the result can be subtracted as a scale."""
    return np.where(values > -np.inf, values, 0.0)


def log_sum(values: np.ndarray, axis: int = -1) -> np.ndarray:
    """log(sum(exp(values))); SciPy's has too much overhead to be called at every step."""
    if values.size <= _SMALL:
        return np.logaddexp.reduce(values, axis=axis)
    scale = finite(values.max(axis=axis, keepdims=True))
    return log(np.exp(values - scale).sum(axis=axis)) + scale.squeeze(axis)


def log_matmul(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """log(exp(left) @ exp(right)), accurate in every entry however small it is."""
    if max(left.size * right.shape[-1], right.size * left.shape[-2]) <= _SMALL:
        return np.logaddexp.reduce(left[..., :, :, None] + right[..., None, :, :], axis=-2)
    rows = finite(left.max(axis=-1, keepdims=True))
    columns = finite(right.max(axis=-2, keepdims=True))
    scaled = np.exp(left - rows) @ np.exp(right - columns)
    product = log(scaled) + rows + columns
    doubtful = scaled < _UNSAFE
    if doubtful.any():
        doubtful &= (left > -np.inf).astype("f4") @ (right > -np.inf).astype("f4") > 0
        batch = product.shape[:-2]
        left = np.broadcast_to(left, batch + left.shape[-2:])
        right = np.broadcast_to(right, batch + right.shape[-2:]).swapaxes(-1, -2)
        for row in zip(*np.nonzero(doubtful.any(axis=-1)), strict=True):
            wanted = doubtful[row]
            product[row][wanted] = log_sum(left[row] + right[row[:-1]][wanted])
    return product
