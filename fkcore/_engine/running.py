"""How a call is run, as opposed to what it computes: its seed, its workers, its progress bar.

A public call takes these options as ``**options``, makes one `Running` of them, and hands that to
`blocks.replicate`. So a new option is added here, and every call has it.
"""

import contextlib
import functools
import inspect
import os
from collections.abc import Callable
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import Any, ParamSpec, TypedDict, TypeVar

from . import checks
from .by_particle.lifting import Lifted, chain_of
from .checkpoint.journal import Finished, Journal
from .context import Context
from .findings import Findings, reporting
from .limits import usable_cores
from .random import Seed, generator

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_BLOCKS_AT_ONCE = 4
_OF_A_STATE = (
    "h",
    "given",
    "score",
    "stop",
    "increment",
    "observable",
    "statistic",
    "reward",
    "order",
    "potential_score",
    "transition_score",
    "initial_score",
)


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
        self.rng, self.progress = generator(rng), progress
        self.threads, self.executor = _thread_count(workers, executor), executor
        self.context, self.is_pilot = Context.current(), False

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

    def stay_in_one_thread(self) -> None:
        if self.threaded:
            self.threads, self.executor = 1, None

    def in_this_thread(self) -> "Running":
        """The same streams and progress bar, for a pilot that is one population."""
        pilot = Running(self.rng, progress=self.progress)
        pilot.context, pilot.is_pilot = self.context, True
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
        if keywords.get("checkpoint") is None:
            return _make(call, bound.arguments)
        bound.apply_defaults()
        return _make_with_checkpoint(call, bound.arguments)

    checked.__signature__ = signature  # type: ignore[attr-defined]
    return checked


def _make_with_checkpoint(call: Callable[..., Result], arguments: dict[str, Any]) -> Result:
    journal = Journal(arguments["checkpoint"], call.__name__, arguments)
    try:
        return _make(call, arguments | {"rng": journal.rng}, journal)
    except Finished as finished:
        for note in getattr(getattr(finished.result, "likelihood", finished.result), "notes", ()):
            checks.warn(note)
        return finished.result
    finally:
        journal.store.close()


def _make(
    call: Callable[..., Result], arguments: dict[str, Any], journal: Journal | None = None
) -> Result:
    context = Context()
    context.journal = journal
    workers, executor = arguments.get("workers", 1), arguments.get("executor")
    if lifted := getattr(arguments.get("self"), "_lifted", None):
        lifted.share(_thread_count(workers, executor), executor)
    elif _by_particle(arguments):
        lifted = Lifted(arguments, _thread_count(workers, executor), executor)
        arguments = lifted.arguments
    if lifted:
        context.lifted = lifted
        lifted.journal, lifted.findings = journal, context.findings
        # The workers share the particles, and a few blocks at once fill the gaps between steps.
        threads = _BLOCKS_AT_ONCE if lifted.sharing.shared else 1
        arguments = arguments | {"workers": threads, "executor": None}
    context.executor = arguments.get("executor")
    context.functions = [arguments[name] for name in _OF_A_STATE if callable(arguments.get(name))]
    with context.entered(), context.lifted or contextlib.nullcontext():
        result = reporting(context.findings, lambda: call(**arguments))
        result = context.lifted.released(result) if context.lifted else result
        if journal:
            journal.finish(result)
    return result


def _by_particle(arguments: dict[str, Any]) -> bool:
    if "vectorized" in arguments and "limit_state" not in arguments:  # which has its own way
        return not checks.flag("vectorized", arguments["vectorized"])
    return getattr(chain_of(arguments), "vectorized", True) is False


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
        return usable_cores()
    return checks.count("workers (or -1 for all cores)", workers)
