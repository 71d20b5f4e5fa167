"""``workers=``: threads, which hand their blocks over to processes once a job proves long.

Threads start at once, but wait for each other between short array calls. Processes take a second
or two to start. One thread always stays, since alone it is as fast as a process.
"""

import contextlib
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor
from typing import Any

import numpy as np

from ..progress import Monitor
from .parcels import Parcel, result_of
from .processes import Pool

Probe = Callable[[], np.ndarray]
Plan = Callable[..., tuple[list[Any], int]]  # of some blocks, and a function to call at each move

_COLD, _WARM = (0.2, 3.0), (0.01, 0.2)  # seconds: to have run, and to be expected in all
_PATIENCE = 6.0  # seconds of short jobs, after which the processes start anyway
_LARGEST_PARCEL = 2**28
_SHORT_TURN = 1e-4  # seconds, where Python's own are 5e-3

_seconds_on_threads, _turning = 0.0, threading.Lock()


class _HandedOver(BaseException):
    pass


@contextlib.contextmanager
def _short_turns() -> Iterator[None]:
    """Have Python pass the GIL on sooner.

    To start processes takes hundreds of system calls. After each, this thread would wait a whole
    turn for a simulator that holds the GIL: seconds in all.
    """
    with _turning:
        usual = sys.getswitchinterval()
        sys.setswitchinterval(min(usual, _SHORT_TURN))
        try:
            yield
        finally:
            sys.setswitchinterval(usual)


class Crew:
    """The processes of one call. They are used only if they are seen to compute what it does."""

    def __init__(self, size: int, probe: Probe | None) -> None:
        self.size, self.probe = size, probe
        self.pool: Pool | None = None  # once it is ready
        self.asked = False
        self.seconds = 0.0  # that the call's earlier stages have taken
        self._starting: Pool | None = None

    def start(self) -> None:
        self.asked = True
        threading.Thread(target=self._start, name="fkcore-start", daemon=True).start()

    def start_during_a_pilot(self) -> Callable[[int], None]:
        """To be called at each of its moves. The other cores are idle, and longer runs follow."""
        began = time.monotonic() - self.seconds

        def watch(moves: int) -> None:
            self.seconds = time.monotonic() - began
            if not self.asked and self.seconds > _COLD[0]:
                self.start()

        return watch

    def dismiss(self) -> None:
        pool, self._starting, self.pool = self._starting, None, None
        if pool:
            pool.kill()

    def _start(self) -> None:
        if self.probe is None:
            return
        try:
            parcel, expected = Parcel(self.probe, own_modules=True), self.probe()
            if not expected.size or self._has_changed(parcel):
                return
            with _short_turns():
                pool = self._starting = Pool.of(self.size)
                answer = parcel.submit(pool.executor, (), whole=True)
            same = np.array_equal(result_of(answer), expected)
            if same and not self._has_changed(parcel):  # the threads have been at it meanwhile
                pool.was_used()
                self.pool = self._starting
        except BrokenExecutor:
            self.dismiss()
        except Exception:  # it cannot be sent, or does not work there: the threads go on
            return

    def _has_changed(self, parcel: Parcel) -> bool:
        """A model that counts, records or has its own generator must stay one object."""
        assert self.probe is not None
        return parcel.pickled != Parcel(self.probe, own_modules=True).pickled


class Handover:
    """The work of one stage, as the threads call it. ``moves`` is its total, if known."""

    def __init__(
        self, plan: Plan, blocks: int, crew: Crew, monitor: Monitor, moves: int | None
    ) -> None:
        self._plan, self._crew, self._monitor, self._total = plan, crew, monitor, moves
        self._started, self._moves, self._finished = time.monotonic(), 0, 0
        self._blocks = blocks
        self._first_thread = threading.Lock()
        self._stays = threading.local()
        self._parcel: Parcel | None = None
        self._unsendable, self._away = False, 0

    def __call__(self, indices: range) -> tuple[list[Any], int]:
        if self._first_thread.acquire(blocking=False):
            self._stays.here = True
        stays = hasattr(self._stays, "here")
        while True:
            if not stays and (pool := self._ready()) and (result := self._send(pool, indices)):
                break
            try:
                result = self._plan(indices, self._count if stays else self._count_or_leave)
                break
            except _HandedOver:
                continue
        self._finished += len(indices)
        return result

    def close(self) -> None:
        """After an error or Ctrl-C, a process must not go on with work that nobody awaits."""
        global _seconds_on_threads
        seconds = time.monotonic() - self._started
        _seconds_on_threads += seconds
        self._crew.seconds += seconds
        if self._away:
            self._crew.dismiss()

    def _count(self, moves: int) -> None:
        self._moves += moves

    def _count_or_leave(self, moves: int) -> None:
        """A block is begun again in a process only if it is so long that none has ended yet."""
        self._count(moves)
        early = not self._finished and 3 * self._moves < (self._total or np.inf)
        if self._ready() and early:
            raise _HandedOver

    def _ready(self) -> Pool | None:
        crew, elapsed = self._crew, time.monotonic() - self._started
        if not crew.asked and elapsed > _WARM[0] and self._repays(elapsed):
            crew.start()
        return None if self._unsendable else crew.pool

    def _repays(self, elapsed: float) -> bool:
        expected = elapsed * max(self._blocks / (self._finished + self._crew.size + 1), 2)
        if self._total and self._moves:
            expected = elapsed * self._total / self._moves
        if expected < _WARM[1]:
            return False
        cold = _seconds_on_threads + elapsed > _PATIENCE or (
            elapsed > _COLD[0] and self._crew.seconds + expected > _COLD[1]
        )
        return cold or Pool.is_warm(self._crew.size)

    def _send(self, pool: Pool, indices: range) -> tuple[list[Any], int] | None:
        try:
            self._parcel = self._parcel or Parcel(self._plan, own_modules=True)
        except Exception:
            self._parcel = None
        if self._parcel is None or len(self._parcel.pickled) > _LARGEST_PARCEL:
            self._unsendable = True
            return None
        self._away += 1
        try:
            summaries, moves = self._parcel.call(pool.executor, indices)
        except BrokenExecutor:
            if self._crew.pool:
                self._crew.dismiss()
                warnings.warn("A worker process died. Threads do its work again.", stacklevel=1)
            return None
        except Exception:  # if it is the model's own error, the thread meets it too
            self._unsendable = True
            return None
        finally:
            self._away -= 1
        pool.was_used()
        self._monitor.advance(moves)
        return summaries, moves
