"""How a public call is run, as opposed to what it computes: its seed, workers and checkpoint.

A call takes these options as ``**options``, makes one `Running` of them, and hands that to
`blocks.replicate`. So a new option is added here, and every call has it.
"""

import contextlib
import functools
import inspect
import os
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any, ParamSpec, TypedDict, TypeVar

from ..by_particle.lifting import SIGNATURES, Lifted, acts_by_particle
from ..checkpoint.journal import Finished, Journal
from ..core.random import Seed, generator
from ..trial.findings import reporting
from ..validation import checks
from ..workers.dispatch import Workers
from .context import Context, current_context
from .interrupts import brief_interrupt, is_interrupt
from .limits import usable_cores
from .progress import Display

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_OF_STATES = [name for name, kinds in SIGNATURES.items() if set(kinds.split()) <= {"t", "x"}]


class RunningOptions(TypedDict, total=False):
    """The keywords of `Running`, for type checkers. `fkcore.normalizer` describes them."""

    workers: int
    executor: Executor | None
    progress: bool | None
    checkpoint: str | os.PathLike[str] | None


class Running:
    """One call. Each of its stages draws its streams from ``rng``.

    `with_running_options` has already acted on the options, and left the ``context``.
    """

    def __init__(
        self,
        rng: Seed = None,
        *,
        workers: int = 1,
        executor: Executor | None = None,
        progress: bool | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
    ) -> None:
        self.rng = generator(rng)
        self.context = current_context.get() or Context(Workers(1, None), Display())
        self.findings, self.workers = self.context.findings, self.context.workers

    def announce(self, activity: str) -> None:
        """Name the runs that follow, in the progress display."""
        self.context.display.activity = activity

    def asked(self, name: str, value: Any) -> list[Any]:
        """The values of an argument in the calls that led up to this one, ending with its own."""
        return [request[name] for request in self.context.requests[:-1]] + [value]

    def requests(self, error: float, max_cost: int) -> list[tuple[float, int]]:
        """The same of ``relative_error`` and ``max_cost``. A budget never falls."""
        budgets = [min(cost or max_cost, max_cost) for cost in self.asked("max_cost", max_cost)]
        return list(zip(self.asked("relative_error", error), budgets, strict=True))


def with_running_options(call: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Spell out a call's ``**options`` in its signature, and act on them."""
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
        bound.apply_defaults()
        path = bound.arguments.get("checkpoint")
        try:
            if path is None:
                return _make(call, bound.arguments, None)
            with contextlib.closing(Journal(path, call.__name__, bound.arguments)) as journal:
                return _make(call, bound.arguments | {"rng": journal.rng}, journal)
        except Finished as finished:
            for note in getattr(getattr(finished.result, "energy", finished.result), "notes", ()):
                checks.warn(note)
            return finished.result
        except (KeyboardInterrupt, SystemError) as error:
            if not is_interrupt(error):
                raise
            raise brief_interrupt(error, call.__name__, path is not None) from None

    checked.__signature__ = signature  # type: ignore[attr-defined]
    return checked


def _make(
    call: Callable[..., Result], arguments: dict[str, Any], journal: Journal | None
) -> Result:
    progress = checks.flag("progress", arguments["progress"], optional=True)
    count = usable_cores() if arguments["workers"] == -1 else arguments["workers"]
    lifted = getattr(arguments.get("self"), "_lifted", None)
    by_particle = lifted is not None or acts_by_particle(arguments)
    workers = Workers(count, arguments["executor"], thread_safe=not by_particle)
    # Workers share either the blocks or, within one block at a time, the particles.
    of_blocks = Workers(1, None) if by_particle else workers
    context = Context(of_blocks, Display(call.__name__, progress), journal)
    if by_particle:
        if not lifted:
            arguments = (lifted := Lifted(arguments)).arguments
        context.lifted = lifted.within(workers, journal, context.findings)
    context.functions = [arguments[name] for name in _OF_STATES if callable(arguments.get(name))]
    with context.entered():
        result = reporting(context.findings, lambda: call(**arguments))
        result = lifted.released(result) if lifted else result
        if journal:
            journal.finish(result)
    return result
