"""What the stages of one public call share: its findings, its checkpoint and its processes."""

import contextlib
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextvars import ContextVar
from typing import Any

import numpy as np

from . import checks
from .by_particle.lifting import Lifted
from .checkpoint import codec
from .checkpoint.journal import Journal
from .checkpoint.snapshots import Place, standing_at
from .findings import Findings
from .parallel.handover import Crew
from .parallel.parcels import Parcel
from .probing import Probe
from .progress import Display, Monitor

_UNREPEATABLE = (
    "The model gave other numbers for the same seed, so a run that goes on from the checkpoint "
    "will not have the bits of an unbroken one. If it has a generator of its own with a fixed "
    "seed, that run would also repeat its draws. Draw from rng, or take the seed from it."
)

_current: ContextVar["Context"] = ContextVar("context")


class Context:
    """``functions`` are the user's functions of a state, among the call's arguments."""

    def __init__(self, display: Display | None = None) -> None:
        self.display = display or Display()
        self.findings, self.functions = Findings(), list[Callable[..., Any]]()
        self.executor: Executor | None = None
        self.journal: Journal | None = None
        self.lifted: Lifted | None = None
        self.probe: Probe | None = None
        self.rehearsal: Callable[[], None] | None = None
        self.move_seconds = 0.0  # on the executor, in the last stage, if known
        self._begun = False
        self._crew: Crew | None = None

    @classmethod
    def current(cls) -> "Context":
        return _current.get(None) or cls()

    @contextlib.contextmanager
    def entered(self) -> Iterator[None]:
        token = _current.set(self)
        try:
            # A call made by another call's model is its own.
            place = Place(self.journal, codec.digest("the call")) if self.journal else None
            with checks.intercepted_by(None), standing_at(place):
                yield
        finally:
            _current.reset(token)
            self.display.close()

    def begin(self) -> None:
        """Before the first move, once the arguments and the memory have been checked."""
        if self._begun:
            return
        self._begun = True
        if self.rehearsal:
            self.rehearsal()
        if self.journal:
            self.journal.begin(self._fingerprint())

    def on_a_worker(self, function: Callable[[], Any]) -> Any:
        """With an executor it is a task, since a simulator may work only there."""
        if self.executor is None or isinstance(self.executor, ThreadPoolExecutor):
            return function()
        try:
            parcel = Parcel(function)
        except Exception:  # an executor of the user's own may need no pickle, or will say so
            return function()
        return parcel.call(self.executor)

    def monitor(self, running: Any, total: int | None, moves: int) -> Monitor:
        usual = "pilot run" if running.pilot_of else "simulating"
        return Monitor(self.display, self.display.activity or usual, total, moves)

    def crew(self, size: int) -> Crew:
        self._crew = self._crew or Crew(size, None if self.lifted else self.probe)
        return self._crew

    @contextlib.contextmanager
    def interrupted(self) -> Iterator[None]:
        """Meanwhile, no thread goes on waiting for single particles."""
        if self.lifted:
            self.lifted.sharing.stop()
        yield
        if self.lifted:
            self.lifted.sharing.go_on()

    def _fingerprint(self) -> np.ndarray:
        if (probe := self.probe) is None:
            return np.empty(0)
        first, second, objects = self.on_a_worker(lambda: (probe(), probe(), probe.has_objects()))
        assert self.journal is not None
        self.journal.objects |= objects
        if np.array_equal(first, second):
            return first
        self.findings.warn(_UNREPEATABLE)
        return np.where(first == second, first, np.nan) if len(first) == len(second) else first[:0]
