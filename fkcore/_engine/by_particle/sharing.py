"""Sharing the particles of one call of a function between workers, as each becomes free."""

import threading
import warnings
from collections import deque
from collections.abc import Callable
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    CancelledError,
    Executor,
    Future,
    ThreadPoolExecutor,
    wait,
)
from typing import Any

from ..parallel.dispatch import POLL_SECONDS, executor_size
from ..parallel.parcels import CannotUnpack, Missing, Parcel, result_of
from ..parallel.processes import Pool
from .single import Draws, Functions

Done = Callable[[range, list[Any], float], None]  # some rows, their results, and a row's seconds

_TASK_SECONDS = 0.25  # far above what a scheduler spends on a task
_CHEAP = 2e-4  # seconds a row, below which to send it would cost more than to compute it
_PATIENCE = 0.3  # seconds of work, before processes are started for it
_MOST_DEATHS = 3
_ON_ONE_CORE = (
    "The model cannot be sent to other processes, so it runs on one core. Have its functions open "
    "what they need when they are first called. {}"
)


class Sharing:
    """Runs ``functions`` on the executor, on ``workers`` processes, or here."""

    def __init__(self, functions: Functions, workers: int, executor: Executor | None) -> None:
        self._functions, self._workers, self._executor = functions, workers, executor
        self._seconds: dict[str, float] = {}  # of a row, by function
        self._lock, self._worked, self._deaths, self._away = threading.RLock(), 0.0, 0, 0
        self._pool: Pool | None = None
        self._parcel: Parcel | None = None
        self._stopped = False
        # Packed before any call, since a simulator may then hold something that cannot be sent.
        if executor and not isinstance(executor, ThreadPoolExecutor):
            self._parcel = Parcel(functions)
        elif workers > 1:
            self._parcel = _for_our_processes(functions)
            self._workers = workers if self._parcel else 1

    @property
    def copies(self) -> bool:
        """Whether other processes may run the functions."""
        return self._parcel is not None

    @property
    def shared(self) -> bool:
        return self._executor is not None or self._workers > 1

    def survey(self) -> Any:
        if self._executor and self._parcel:
            return self._parcel.call(self._executor, "survey")
        return self._functions("survey")

    def run(self, name: str, draws: Draws, rows: list[tuple[Any, ...]], done: Done) -> None:
        """Call ``done`` for each piece of the rows as it ends, in any order."""
        waiting = deque([range(len(rows))] if rows else [])
        while waiting:
            if self._stopped:
                raise CancelledError
            if executor := self._where(name):
                self._run_on(executor, name, draws, rows, waiting, done)
            else:
                piece = self._next(name, waiting, 1)
                with self._lock:
                    results, seconds = self._functions(name, draws, rows[piece.start : piece.stop])
                self._seconds[name], self._worked = seconds, self._worked + seconds * len(piece)
                done(piece, results, seconds)

    def stop(self) -> None:
        """End the threads that still wait for workers, and our processes if they are busy."""
        self._stopped = True
        if self._away and (pool := self._pool):
            self._pool = None
            pool.kill()

    def go_on(self) -> None:
        """Once those threads have ended. A method may survive an error of the simulator."""
        self._stopped, self._away = False, 0

    def go_on_here(self) -> None:
        """After the call, for the functions that its result keeps."""
        self._executor, self._workers = None, 1
        self.go_on()

    def _where(self, name: str) -> Executor | None:
        cheap = self._seconds.get(name, _CHEAP) < _CHEAP
        if self._executor:  # a simulator may work only there, but a cheap score needs none
            return None if cheap and name not in ("initial", "step") else self._executor
        if self._workers == 1 or (self._seconds.get(name, 0) < _CHEAP / 4):
            return None
        with self._lock:
            if not self._pool and (self._worked > _PATIENCE or Pool.is_warm(self._workers)):
                self._pool = Pool.of(self._workers)
            return self._pool.executor if self._pool else None

    def _next(self, name: str, waiting: deque[range], workers: int) -> range:
        """Pieces shrink towards the end, so that the workers finish together."""
        rows = waiting.popleft()
        size = int(_TASK_SECONDS / max(self._seconds.get(name, 1.0), 1e-7))
        size = max(min(size, len(rows) // (2 * workers) if workers > 1 else size), 1)
        if len(rows) > size:
            waiting.appendleft(rows[size:])
        return rows[:size]

    def _run_on(
        self,
        executor: Executor,
        name: str,
        draws: Draws,
        rows: list[tuple[Any, ...]],
        waiting: deque[range],
        done: Done,
    ) -> None:
        def submit(piece: range, whole: bool = False) -> None:
            arguments = name, draws, rows[piece.start : piece.stop]
            waiting.append(piece)  # until it is sure to have been sent
            if self._parcel:
                pending[self._parcel.submit(executor, arguments, whole)] = piece
            else:
                pending[executor.submit(self._functions, *arguments)] = piece
            waiting.pop()

        pending: dict[Future, range] = {}
        workers, pool = executor_size(executor) or 16, self._pool
        self._away += 1
        try:
            while (waiting or pending) and not self._stopped:
                while waiting and len(pending) < 2 * workers:
                    submit(self._next(name, waiting, workers))
                for future in wait(pending, POLL_SECONDS, FIRST_COMPLETED).done:
                    try:
                        results, seconds = result_of(future) if self._parcel else future.result()
                    except Missing:
                        submit(pending.pop(future), whole=True)
                        continue
                    self._seconds[name] = (self._seconds.get(name, seconds) + seconds) / 2
                    done(pending.pop(future), results, seconds)
            if self._stopped:
                raise CancelledError
            if pool:
                pool.was_used()
        except (BrokenExecutor, CannotUnpack) as error:
            if not pool or self._stopped or not self._recover(pool, error):
                raise
            waiting += pending.values()
            pending.clear()
        finally:
            self._away -= not pending
            for future in pending:
                future.cancel()

    def _recover(self, broken: Pool, error: Exception) -> bool:
        with self._lock:
            if isinstance(error, CannotUnpack):
                if self._workers > 1:
                    warnings.warn(_ON_ONE_CORE.format(error), stacklevel=1)
                self._workers = 1
            elif self._pool is broken:
                broken.kill()
                self._pool, self._deaths = None, self._deaths + 1
                warnings.warn("A worker process died. Its moves are made again.", stacklevel=1)
            return self._deaths < _MOST_DEATHS


def _for_our_processes(functions: Functions) -> Parcel | None:
    for own_modules in (True, False):
        try:
            return Parcel(functions, own_modules)
        except Exception as error:
            reason = error
    warnings.warn(_ON_ONE_CORE.format(reason), stacklevel=1)
    return None
