"""How a call is run, as opposed to what it computes: its seed, its workers, its progress bar.

A public call takes these options as ``**options``, makes one `Running` of them, and hands that to
`blocks.replicate`. So a new option is added here, and every call has it.
"""

import functools
import inspect
import os
from collections.abc import Callable
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import ParamSpec, TypedDict, TypeVar

from .context import Context
from .findings import Findings
from .interrupts import brief_interrupt, is_interrupt
from .making import make, make_with_checkpoint, worker_count
from .random import Seed, generator

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class RunningOptions(TypedDict, total=False):
    """The keywords of `Running`, for type checkers. `fkcore.normalizer` describes them."""

    workers: int
    executor: Executor | None
    progress: bool | None
    checkpoint: str | os.PathLike[str] | None


class Running:
    """The options of one call, checked. Each of its stages draws its streams from ``rng``."""

    def __init__(
        self,
        rng: Seed = None,
        *,
        workers: int = 1,
        executor: Executor | None = None,
        progress: bool | None = None,
        checkpoint: str | os.PathLike[str] | None = None,  # opened by `with_running_options`
    ) -> None:
        if progress not in (None, True, False):
            raise TypeError(f"progress must be True, False or None, not {progress!r}.")
        self.rng = generator(rng)
        self.threads, self.executor = worker_count(workers, executor), executor
        self.context = Context.current()
        self.pilot_of: Running | None = None

    @property
    def findings(self) -> Findings:
        return self.context.findings

    @property
    def threaded(self) -> bool:
        """Whether several threads may be in one of the user's functions at once."""
        return self.threads > 1 or isinstance(self.executor, ThreadPoolExecutor)

    @property
    def travels(self) -> bool:
        """Whether tasks work on copies of the user's functions."""
        return self.executor is not None and not self.threaded

    def announce(self, activity: str) -> None:
        """Name the runs that follow, in the progress display."""
        self.context.display.activity = activity

    def stay_in_one_thread(self) -> None:
        if self.threaded:
            self.threads, self.executor = 1, None

    def in_this_thread(self) -> "Running":
        """The same streams and progress bar, for a pilot that is one population."""
        pilot = Running(self.rng)
        pilot.context, pilot.pilot_of = self.context, self
        return pilot


def with_running_options(call: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Spell out a call's ``**options`` in its signature, and refuse any other keyword."""
    signature = inspect.signature(call)
    *own, _ = signature.parameters.values()
    _, *options = inspect.signature(Running).parameters.values()
    if own[0].name == "self":  # a result's method, whose start no file could tell from another
        options = [option for option in options if option.name != "checkpoint"]
    signature = signature.replace(parameters=[*own, *options])

    @functools.wraps(call)
    def checked(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        for name in keywords:
            if name not in signature.parameters:
                raise TypeError(f"{call.__name__}() got an unexpected keyword argument {name!r}")
        try:
            bound = signature.bind(*arguments, **keywords)
        except TypeError as error:
            raise TypeError(f"{call.__name__}() {error}") from None
        has_checkpoint = keywords.get("checkpoint") is not None
        try:
            if not has_checkpoint:
                return make(call, bound.arguments)
            bound.apply_defaults()
            return make_with_checkpoint(call, bound.arguments)
        except (KeyboardInterrupt, SystemError) as error:
            if not is_interrupt(error):
                raise
            raise brief_interrupt(error, call.__name__, has_checkpoint) from None

    checked.__signature__ = signature  # type: ignore[attr-defined]
    return checked
