"""Feeding blocks to an executor: a bounded number of tasks, each long enough to be worth it."""

import functools
import pickle
import time
import traceback
import uuid
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from typing import Any, NamedTuple

from .progress import Monitor

Work = Callable[[range], tuple[list[Any], int]]

_TASK_SECONDS = 0.2  # about a hundred times what a Dask scheduler spends on a task
_LEAST_PENDING = 16
_POLL_SECONDS = 0.2  # an endless wait would not see Ctrl-C on Windows


class _Failure(NamedTuple):
    """An error in another process, as it comes back. Its class may not survive the journey."""

    pickled: bytes
    traceback: str

    @classmethod
    def of(cls, error: Exception) -> "_Failure":
        import cloudpickle

        text = "".join(traceback.format_exception(error))
        try:
            return cls(cloudpickle.dumps(error), text)
        except Exception:
            return cls(b"", text)

    def error(self) -> Exception:
        try:
            error = pickle.loads(self.pickled)
        except Exception:
            return RuntimeError(f"A worker raised an error.\n{self.traceback}")
        # The frames alone, since the message is printed with the error itself.
        frames = [line for line in self.traceback.splitlines() if line.startswith("  ")]
        error.__cause__ = RuntimeError("\n".join(["In the worker:", *frames]))
        return error


class _Task:
    """Runs some blocks and times them. It crosses to a process even if it holds lambdas."""

    def __init__(self, work: Work, travelled: bool = False) -> None:
        self._work, self._travelled = work, travelled

    def __call__(self, indices: range, call_id: str) -> "tuple[list[Any], int, float] | _Failure":
        start = time.perf_counter()
        try:
            summaries, moves = self._work(indices)
        except Exception as error:
            if not self._travelled:
                raise
            return _Failure.of(error)  # Dask would print it for every task that raised it
        unreported = moves if self._travelled else 0
        return summaries, unreported, time.perf_counter() - start

    @functools.cached_property
    def _pickled(self) -> bytes:
        import cloudpickle

        return cloudpickle.dumps(self._work)

    def __reduce__(self) -> tuple[Any, ...]:
        return _arrive, (self._pickled,)


def _arrive(pickled: bytes) -> _Task:
    return _Task(pickle.loads(pickled), travelled=True)


def _least_pending(executor: Executor) -> int:
    """Enough to keep every worker fed. No executor has a public way to tell how many it has."""
    if client := getattr(executor, "_client", None):
        return max(4 * sum(client.nthreads().values()), 8)
    return max(2 * getattr(executor, "_max_workers", 0), _LEAST_PENDING)


def dispatch(work: Work, blocks: int, executor: Executor, monitor: Monitor) -> list[Any]:
    """The summaries of blocks 0..blocks-1, in order. On any error, the rest are cancelled."""
    task, call_id = _Task(work), uuid.uuid4().hex  # Dask merges tasks that look identical
    pending: dict[Future[Any], range] = {}
    summaries: list[Any] = [None] * blocks
    sent = finished = 0
    started, busy_seconds = time.perf_counter(), 0.0
    least = _least_pending(executor)
    window, batch = least, 1
    try:
        while finished < blocks:
            while sent < blocks and len(pending) < window:
                # Tasks shrink towards the end, so that the workers finish together.
                indices = range(sent, sent + max(min(batch, (blocks - sent) // window), 1))
                pending[executor.submit(task, indices, call_id)] = indices
                sent = indices.stop
            for future in wait(pending, _POLL_SECONDS, FIRST_COMPLETED).done:
                indices = pending.pop(future)
                if isinstance(result := future.result(), _Failure):
                    wait(pending, _POLL_SECONDS)  # Dask logs an error if it cancels one that ends
                    raise result.error()
                summaries[indices.start : indices.stop], moves, seconds = result
                monitor.advance(moves)
                finished, busy_seconds = finished + len(indices), busy_seconds + seconds
            monitor.refresh()
            if busy_seconds:
                # A cluster may grow, and the work done per second tells its size.
                workers_seen = busy_seconds / (time.perf_counter() - started)
                window = max(least, int(4 * workers_seen))
                batch = int(_TASK_SECONDS * finished / busy_seconds)
    finally:
        for future in pending:
            future.cancel()
    return summaries
