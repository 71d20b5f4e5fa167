"""How every kernel is compiled.

A kernel never calls one from another file: numba's disk cache would not see the callee change.
"""

from collections.abc import Callable
from typing import Any

import numba


def kernel(function: Callable[..., Any], fastmath: tuple[str, ...] = ("contract",)) -> Any:
    """Compile without the GIL or division checks (which stop vectorising), and cache on disk."""
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": set(fastmath)}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no writable folder anywhere: compile in each process
        return numba.njit(**options)(function)


def summing_kernel(function: Callable[..., Any]) -> Any:
    """A kernel whose sums may be reordered, and so vectorised. NaN and inf keep their meaning."""
    return kernel(function, fastmath=("contract", "reassoc"))


def inlined(function: Callable[..., Any]) -> Any:
    """A scalar helper, compiled into the loops that call it."""
    return numba.njit(inline="always")(function)
