"""What the stages of one public call share: its display, workers, findings and checkpoint."""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

import numpy as np

from ..by_particle.lifting import Lifted
from ..checkpoint.journal import Journal, Request
from ..checkpoint.resume import current_progress
from ..trial.findings import Findings
from ..trial.fingerprint import Fingerprint
from ..workers.dispatch import Workers
from ..workers.pickling import Payload
from .progress import Display

_UNREPEATABLE = (
    "The model gave other numbers for the same seed, so a run that goes on from the checkpoint "
    "will not have the bits of an unbroken one. If it has a generator of its own with a fixed "
    "seed, that run would also repeat its draws. Draw from rng, or take the seed from it."
)

current_context: ContextVar["Context | None"] = ContextVar("context", default=None)


class Context:
    """``functions`` are the user's functions of a state, among the call's arguments."""

    def __init__(self, workers: Workers, display: Display, journal: Journal | None = None) -> None:
        self.workers, self.display, self.journal = workers, display, journal
        self.findings, self.functions = Findings(), list[Callable[..., Any]]()
        self.lifted: Lifted | None = None
        self.fingerprint: Fingerprint | None = None
        self.trial: Callable[[], None] | None = None
        self._begun = False

    @property
    def requests(self) -> list[Request]:
        """What has been asked of the call, in order, if it has a checkpoint."""
        return self.journal.requests if self.journal else []

    @contextlib.contextmanager
    def entered(self) -> Iterator[None]:
        """A call that another call's model makes is its own."""
        own, progress = current_context.set(self), current_progress.set(None)
        try:
            with self.lifted or contextlib.nullcontext():
                yield
        finally:
            current_context.reset(own)
            current_progress.reset(progress)
            self.display.close()
            self.workers.close()

    def begin(self) -> None:
        """Before the first move, once the arguments and the memory have been checked."""
        if self._begun:
            return
        self._begun = True
        if self.trial:
            self.trial()
        if self.journal:
            self.journal.begin(self._steady_fingerprint())
        if self.workers.in_processes and not self._can_be_copied():
            self.workers.avoid_processes()

    def _can_be_copied(self) -> bool:
        """A model that counts, records or has its own generator must stay one object.

        So must one that gives other numbers in a process.
        """
        if (fingerprint := self.fingerprint) is None:
            return False
        try:
            before, here = Payload(fingerprint, own_modules=True).pickled, fingerprint()
            unchanged = before == Payload(fingerprint, own_modules=True).pickled
        except Exception:
            return False
        return unchanged and here.size > 0 and np.array_equal(self.workers.call(fingerprint), here)

    def _steady_fingerprint(self) -> np.ndarray:
        """With NaN for what does not repeat."""
        if (fingerprint := self.fingerprint) is None or self.journal is None:
            return np.empty(0)
        first, second, objects = self.workers.call(
            lambda: (fingerprint(), fingerprint(), fingerprint.has_objects()),
            here=not self.workers.remote,
        )
        self.journal.objects |= objects
        if len(first) != len(second):  # a function raised once
            return max(first, second, key=len)
        if not np.array_equal(first, second):
            self.findings.warn(_UNREPEATABLE)
        return np.where(first == second, first, np.nan)
