"""Keeping freed memory in the process, which glibc would hand back and fault in at every step."""

import ctypes
import os
import platform

import numpy as np

_LARGEST = 30 * 2**20  # bytes of an array that is kept
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def keep_freed_memory() -> None:
    """Freeing one large, untouched array raises glibc's thresholds, unless one has been set.

    Dask sets one for its workers, and for any process started later, which makes a step four
    times as slow. So its value, and only that, is replaced.
    """
    np.empty(_LARGEST, np.uint8)
    if os.environ.get("MALLOC_TRIM_THRESHOLD_") == "65536" and platform.libc_ver()[0] == "glibc":
        libc = ctypes.CDLL(None)
        libc.mallopt(_M_MMAP_THRESHOLD, _LARGEST)
        libc.mallopt(_M_TRIM_THRESHOLD, 2 * _LARGEST)
