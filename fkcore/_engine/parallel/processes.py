"""The processes behind ``workers=``: started when a job repays them, and kept for the next."""

import atexit
import os
import sys
import threading
import time
from typing import Any

_IDLE_SECONDS = 300  # after which a worker ends
_ONE_THREAD = dict.fromkeys(
    [f"{name}_NUM_THREADS" for name in ("OMP", "OPENBLAS", "MKL", "BLIS", "NUMEXPR", "NUMBA")]
    + ["VECLIB_MAXIMUM_THREADS"],
    "1",
)

_lock = threading.Lock()
_pools: dict[tuple[Any, ...], "Pool"] = {}


class Pool:
    """loky's processes, which do not run the user's script again, so it needs no guard."""

    def __init__(self, size: int) -> None:
        from loky import ProcessPoolExecutor

        self.size, self._used = size, -float("inf")
        self.executor = ProcessPoolExecutor(
            size,
            timeout=_IDLE_SECONDS,
            initializer=_end_with,
            initargs=(os.getpid(),),
            env=_ONE_THREAD,
        )

    @classmethod
    def of(cls, size: int) -> "Pool":
        with _lock:
            if (key := _key(size)) not in _pools:
                for stale in [old for old in _pools if old[:2] == key[:2]]:
                    _pools.pop(stale).executor.shutdown(wait=False)
                _pools[key] = cls(size)
            return _pools[key]

    @staticmethod
    def is_warm(size: int) -> bool:
        pool = _pools.get(_key(size))
        return pool is not None and time.monotonic() - pool._used < _IDLE_SECONDS

    def was_used(self) -> None:
        self._used = time.monotonic()

    def kill(self) -> None:
        with _lock:
            for key in [key for key, pool in _pools.items() if pool is self]:
                del _pools[key]
        self.executor.shutdown(kill_workers=True)


@atexit.register
def _close_all() -> None:
    """loky prints an error for a pool that is still there when its own module is torn down."""
    for key, pool in list(_pools.items()):
        if key[1] == os.getpid():
            pool.kill()


def _key(size: int) -> tuple[Any, ...]:
    """A worker keeps the folder, the import path and the environment that it was started with."""
    variables = frozenset(os.environ.items())
    return size, os.getpid(), os.getcwd(), tuple(sys.path), variables


def _end_with(caller: int) -> None:
    """In a worker: leave Ctrl-C to the caller, and do not outlive it if it is killed."""
    import signal

    import psutil

    def watch() -> None:
        try:
            process = psutil.Process(caller)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.5)
        finally:
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()
