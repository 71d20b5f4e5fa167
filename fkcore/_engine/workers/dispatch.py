"""The one way in which work is shared out: blocks of replicates and single particles alike."""

import math
import multiprocessing
import time
import warnings
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    Executor,
    Future,
    ThreadPoolExecutor,
    wait,
)
from typing import Any

from ..validation import checks
from .pickling import CannotUnpack, Missing, Payload, result_of
from .processes import kill_pools, pool_of

Done = Callable[[range, list[Any]], None]  # some items, by their places, and their results

_TASK_SECONDS = 0.25  # far above the 20 ms that a scheduler spends on a task
_LEAST_SECONDS = 0.05  # of a task, unless a worker would then have none
_SECONDS_HERE = 1e-3
_POLL_SECONDS = 0.2  # an endless wait would not see Ctrl-C on Windows
_WORKERS_IF_UNKNOWN = 8
_DEMAND = 200  # tasks that a long job keeps waiting on a cluster, which grows by what it sees
_MOST_DEATHS = 3
_ON_ONE_CORE = (
    "The model cannot be sent to other processes, so it runs on one core. Have its functions open "
    "what they need when they are first called. {}"
)


class Job:
    """``function(*arguments, items)`` gives a result for each item. It is pickled once."""

    def __init__(self, function: Callable[..., list[Any]]) -> None:
        self.timed = _Timed(function)
        self.payload: Payload | None = None
        self.seconds: dict[Any, float] = {}  # of an item, by the first argument


class _Timed:
    def __init__(self, function: Callable[..., list[Any]]) -> None:
        self._function = function

    def __call__(self, *arguments: Any) -> tuple[list[Any], float]:
        start = time.perf_counter()
        results = self._function(*arguments)
        return results, (time.perf_counter() - start) / len(results)


class Workers:
    """Those of one call: the user's ``executor``, or else ``count`` processes.

    What cannot go to a process runs on as many threads if it is ``thread_safe``, or else here.
    """

    def __init__(self, count: int, executor: Executor | None, thread_safe: bool = True) -> None:
        if executor is not None and not isinstance(executor, Executor):
            raise TypeError(
                f"executor must be a concurrent.futures.Executor, not {type(executor).__name__}. "
                "For a Dask client, pass client.get_executor()."
            )
        if executor is not None and count != 1:
            raise ValueError("An executor brings its own workers. Give workers or executor.")
        self.count = checks.count("workers (or -1 for all cores)", count)
        self.executor, self._thread_safe = executor, thread_safe
        self._threads: Executor | None = None
        self._deaths = 0
        process = multiprocessing.current_process()
        # One that is inheriting is a worker too: it is importing its parent's script.
        if self.count > 1 and (process.daemon or getattr(process, "_inheriting", False)):
            self.avoid_processes("A worker of Dask or multiprocessing cannot start any.")

    @property
    def shared(self) -> bool:
        return self.executor is not None or self.count > 1

    @property
    def threaded(self) -> bool:
        """Whether several threads may come to be in one of the user's functions at once."""
        return self.count > 1 or isinstance(self.executor, ThreadPoolExecutor)

    @property
    def remote(self) -> bool:
        """Whether the user's executor works on copies of the functions."""
        return self.executor is not None and not self.threaded

    @property
    def in_processes(self) -> bool:
        return self.count > 1 and not self._threads

    def avoid_processes(self, reason: object = "") -> None:
        if self._thread_safe:
            self._threads = self._threads or ThreadPoolExecutor(self.count, "fkcore")
        else:
            warnings.warn(_ON_ONE_CORE.format(reason), stacklevel=1)
            self.count = 1

    def avoid_threads(self) -> None:
        if self.threaded:
            self.count, self.executor = 1, None

    def close(self) -> None:
        """After the call, the functions that its result keeps run here."""
        if self._threads:
            self._threads.shutdown(cancel_futures=True)
        self.count, self.executor, self._threads = 1, None, None

    def pack(self, job: Job) -> None:
        """If it is to travel. An executor of the user's own may need no pickle, or will say so."""
        if not job.payload and (self.remote or self.in_processes):
            try:
                job.payload = Payload(job.timed, own_modules=not self.remote)
            except Exception as error:
                if not self.remote:
                    self.avoid_processes(error)

    def call(self, function: Callable[[], Any], here: bool = False) -> Any:
        results: list[Any] = []
        job = Job(lambda items: [function()])
        self.map(job, (), [None], lambda places, new: results.extend(new), here)
        return results[0]

    def map(
        self,
        job: Job,
        arguments: tuple[Any, ...],
        items: Sequence[Any],
        done: Done,
        here: bool = False,
        refresh: Callable[[], None] = lambda: None,
    ) -> None:
        """Call ``done`` for each task as it ends, in any order. An error cancels the rest."""
        tasks = _Tasks(job, arguments, items, done)
        while tasks.waiting:
            if not here:
                self.pack(job)
            if here or not self.shared:
                tasks.run_here()
            elif not self.in_processes:
                executor: Any = self.executor or self._threads
                tasks.run_on(executor, job.payload if self.remote else None, refresh)
            else:
                self._run_in_processes(tasks, job.payload, refresh)

    def _run_in_processes(
        self, tasks: "_Tasks", payload: Payload | None, refresh: Callable[[], None]
    ) -> None:
        try:
            tasks.run_on(pool_of(self.count), payload, refresh)
        except CannotUnpack as error:
            self.avoid_processes(error)
        except BrokenExecutor:
            kill_pools(self.count)
            self._deaths += 1
            if self._thread_safe:
                self.avoid_processes()
            elif self._deaths == _MOST_DEATHS:
                raise
            warnings.warn("A worker process died. Its work is done again.", stacklevel=1)
        except BaseException as error:  # a process must not go on with work that nobody awaits
            # Ctrl-C may come within a submit, whose task then runs though it was never noted.
            if tasks.abandoned or isinstance(error, KeyboardInterrupt):
                kill_pools(self.count)
            raise


class _Tasks:
    """The items of one `Workers.map`, cut into tasks by their measured time."""

    def __init__(
        self, job: Job, arguments: tuple[Any, ...], items: Sequence[Any], done: Done
    ) -> None:
        self._job, self._arguments, self._items, self._done = job, arguments, items, done
        self._kind = arguments[:1]
        self.waiting = deque([range(len(items))] if items else [])
        self.abandoned = False  # whether some task was left running

    def run_here(self) -> None:
        places = self._next(0)
        self._finish(places, *self._job.timed(*self._given(places)))

    def run_on(
        self, executor: Executor, payload: Payload | None, refresh: Callable[[], None]
    ) -> None:
        def submit(places: range, whole: bool = False) -> None:
            self.waiting.append(places)  # until it is sure to have been sent
            if payload:
                pending[payload.submit(executor, self._given(places), whole)] = places
            else:
                pending[executor.submit(self._job.timed, *self._given(places))] = places
            self.waiting.pop()

        pending: dict[Future[Any], range] = {}
        # No executor has a public way to tell its size.
        client, started = getattr(executor, "_client", None), time.monotonic()
        size = sum(client.nthreads().values()) if client else getattr(executor, "_max_workers", 0)
        size = size or _WORKERS_IF_UNKNOWN
        try:
            while self.waiting or pending:
                long = client and time.monotonic() - started > 2 * _TASK_SECONDS
                while self.waiting and len(pending) < 2 * size + (_DEMAND if long else 0):
                    submit(self._next(size))
                for future in wait(pending, _POLL_SECONDS, FIRST_COMPLETED).done:
                    try:
                        outcome = result_of(future) if payload else future.result()
                    except Missing:
                        submit(pending.pop(future), whole=True)
                    else:
                        self._finish(pending.pop(future), *outcome)
                refresh()
        except Exception:
            wait(pending, _POLL_SECONDS)  # Dask logs an error if it cancels a task as it ends
            raise
        finally:
            self.waiting += pending.values()
            self.abandoned = not all([future.done() or future.cancel() for future in pending])

    def _next(self, workers: int) -> range:
        """Tasks shrink towards the end, so that the workers finish together."""
        places = self.waiting.popleft()
        each = max(self._job.seconds.get(self._kind, 1.0), 1e-7)
        if workers:
            least = min(_LEAST_SECONDS / each, math.ceil(len(self._items) / workers))
            wanted = min(_TASK_SECONDS / each, max(len(places) // (2 * workers), least))
        else:
            wanted = _SECONDS_HERE / each
        size = max(int(wanted), 1)
        if len(places) > size:
            self.waiting.appendleft(places[size:])
        return places[:size]

    def _given(self, places: range) -> tuple[Any, ...]:
        return *self._arguments, self._items[places.start : places.stop]

    def _finish(self, places: range, results: list[Any], seconds: float) -> None:
        self._job.seconds[self._kind] = seconds
        self._done(places, results)
