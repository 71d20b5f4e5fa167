"""Feeding blocks to an executor: a bounded number of tasks, each long enough to be worth it."""

import functools
import pickle
import time
import uuid
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from typing import Any

from ..progress import Monitor
from .parcels import Failure, Parcel

Work = Callable[[range], tuple[list[Any], int]]
Done = Callable[[range, list[Any]], None]

# The longest and the shortest task. A Dask client and its scheduler spend 10 to 20 ms on each.
_SECONDS_ON_THREADS, _SECONDS_ELSEWHERE = (0.5, 0.02), (1.0, 0.15)
_WORKERS_IF_UNKNOWN = 8
POLL_SECONDS = 0.2  # an endless wait would not see Ctrl-C on Windows


class _Task:
    """Runs some blocks and times them. It crosses to a process even if it holds lambdas."""

    def __init__(self, work: Work, travelled: bool = False) -> None:
        self._work, self._travelled = work, travelled

    def __call__(self, indices: range, call_id: str) -> "tuple[list[Any], int, float] | Failure":
        start = time.perf_counter()
        try:
            summaries, moves = self._work(indices)
        except Exception as error:
            if not self._travelled:
                raise
            return Failure.of(error)  # Dask would print it for every task that raised it
        unreported = moves if self._travelled else 0
        return summaries, unreported, time.perf_counter() - start

    @functools.cached_property
    def _pickled(self) -> bytes:
        return Parcel(self._work).pickled

    def __reduce__(self) -> tuple[Any, ...]:
        return _arrive, (self._pickled,)


def _arrive(pickled: bytes) -> _Task:
    return _Task(pickle.loads(pickled), travelled=True)


def executor_size(executor: Executor) -> int:
    """Its workers, or 0 if unknown. No executor has a public way to tell."""
    if client := getattr(executor, "_client", None):
        return sum(client.nthreads().values())
    return getattr(executor, "_max_workers", 0)


def dispatch(
    work: Work, blocks: int, executor: Executor, monitor: Monitor, done: Done, guess: float = 0.0
) -> float:
    """Run blocks 0..blocks-1, and return the seconds of one. On any error, the rest are cancelled.

    ``done`` is told of each task as it ends. A ``guess`` at those seconds sizes the first tasks.
    """
    task, call_id = _Task(work), uuid.uuid4().hex  # Dask merges tasks that look identical
    pending: dict[Future[Any], range] = {}
    sent = finished = 0
    started, busy_seconds, block_seconds = time.perf_counter(), 0.0, guess
    workers = executor_size(executor) or _WORKERS_IF_UNKNOWN
    window = 2 * workers  # one running, and one waiting
    longest, shortest = (
        _SECONDS_ON_THREADS if isinstance(executor, ThreadPoolExecutor) else _SECONDS_ELSEWHERE
    )
    try:
        while finished < blocks:
            while sent < blocks and len(pending) < window:
                size = 1
                if block_seconds:  # tasks shrink towards the end, so that workers finish together
                    most = min(longest / block_seconds, (blocks - sent) / window)
                    fewest = min(shortest / block_seconds, blocks / workers)
                    size = int(max(most, fewest, 1))
                indices = range(sent, min(sent + size, blocks))
                pending[executor.submit(task, indices, call_id)] = indices
                sent = indices.stop
            for future in wait(pending, POLL_SECONDS, FIRST_COMPLETED).done:
                indices = pending.pop(future)
                if isinstance(result := future.result(), Failure):
                    wait(pending, POLL_SECONDS)  # Dask logs an error if it cancels one that ends
                    raise result.error()
                summaries, moves, seconds = result
                monitor.advance(moves)
                done(indices, summaries)
                finished, busy_seconds = finished + len(indices), busy_seconds + seconds
            monitor.refresh()
            if busy_seconds:
                # A cluster may grow, and the work done per second tells its size.
                workers_seen = busy_seconds / (time.perf_counter() - started)
                window = max(2 * workers, int(3 * workers_seen))
                block_seconds = busy_seconds / finished
    finally:
        for future in pending:
            future.cancel()
    return block_seconds
