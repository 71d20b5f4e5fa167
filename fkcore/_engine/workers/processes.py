"""The processes behind ``workers=``: loky's, which need no guard in the user's script."""

import atexit
import os
import signal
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
_pools: dict[tuple[Any, ...], Any] = {}


def pool_of(size: int) -> Any:
    """That of an earlier call, unless the folder, the import path or the environment has changed.

    loky's own reusable executor is one for the whole program, and may be the user's.
    """
    from loky import ProcessPoolExecutor

    key = os.getpid(), size, os.getcwd(), tuple(sys.path), frozenset(os.environ.items())
    with _lock:
        if key not in _pools:
            for stale in [old for old in _pools if old[:2] == key[:2]]:
                _pools.pop(stale).shutdown(wait=False)
            start = {"initializer": _end_with, "initargs": (os.getpid(),), "env": _ONE_THREAD}
            _pools[key] = ProcessPoolExecutor(size, timeout=_IDLE_SECONDS, **start)
        return _pools[key]


@atexit.register  # loky prints an error for a pool that outlives its own module
def kill_pools(size: int | None = None) -> None:
    """Those of this size, or all."""
    with _lock:
        for key in [key for key in _pools if key[:2] == (os.getpid(), size or key[1])]:
            _pools.pop(key).shutdown(kill_workers=True)


def _end_with(caller: int) -> None:
    """In a worker: leave Ctrl-C to the caller, and do not outlive it if it is killed."""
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
