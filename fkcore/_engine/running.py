"""How a call is run, as opposed to what it computes: its seed, its workers, its progress bar.

A public call takes these options as ``**options``, makes one `Running` of them, and hands that to
`blocks.replicate`. So a new option is added here, and every call has it.
"""

import functools
import inspect
import os
from collections.abc import Callable
from concurrent.futures import Executor
from typing import ParamSpec, TypedDict, TypeVar

from . import checks
from .random import Seed, generator

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class RunningOptions(TypedDict, total=False):
    """The keywords of `Running`, for type checkers. `fkcore.normalizer` describes them."""

    workers: int
    executor: Executor | None
    progress: bool | None


class Running:
    """The options of one call, checked. Each of its stages draws its streams from ``rng``."""

    def __init__(
        self,
        rng: Seed = None,
        *,
        workers: int = 1,
        executor: Executor | None = None,
        progress: bool | None = None,
    ) -> None:
        if progress not in (None, True, False):
            raise TypeError(f"progress must be True, False or None, not {progress!r}.")
        self.rng, self.progress = generator(rng), progress
        self.threads, self.executor = _thread_count(workers, executor), executor

    def in_this_thread(self) -> "Running":
        """The same streams and progress bar, for a pilot that is one population."""
        return Running(self.rng, progress=self.progress)


def with_running_options(call: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Spell out a call's ``**options`` in its signature, and refuse any other keyword."""
    signature = inspect.signature(call)
    *own, _ = signature.parameters.values()
    _, *options = inspect.signature(Running).parameters.values()
    signature = signature.replace(parameters=[*own, *options])

    @functools.wraps(call)
    def checked(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        for name in keywords:
            if name not in signature.parameters:
                raise TypeError(f"{call.__name__}() got an unexpected keyword argument {name!r}")
        return call(*arguments, **keywords)

    checked.__signature__ = signature  # type: ignore[attr-defined]
    return checked


def _thread_count(workers: int, executor: Executor | None) -> int:
    if executor is not None:
        if not isinstance(executor, Executor):
            raise TypeError(
                f"executor must be a concurrent.futures.Executor, not {type(executor).__name__}. "
                "For a Dask client, pass client.get_executor()."
            )
        if workers != 1:
            raise ValueError("An executor brings its own workers. Give workers or executor.")
    if workers == -1:
        usable = getattr(os, "sched_getaffinity", None)
        return len(usable(0)) if usable else os.cpu_count() or 1
    return checks.count("workers (or -1 for all cores)", workers)
