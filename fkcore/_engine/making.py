"""What surrounds every public call: its context, its checkpoint, and ``vectorized=False``."""

import contextlib
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any, TypeVar

from . import checks
from .by_particle.lifting import SIGNATURES, Lifted, chain_of
from .checkpoint.journal import Finished, Journal
from .context import Context
from .findings import reporting
from .limits import usable_cores
from .progress import Display

Result = TypeVar("Result")

_BLOCKS_AT_ONCE = 4
_OF_STATES = [name for name, kinds in SIGNATURES.items() if set(kinds.split()) <= {"t", "x"}]


def make_with_checkpoint(call: Callable[..., Result], arguments: dict[str, Any]) -> Result:
    journal = Journal(arguments["checkpoint"], call.__name__, arguments)
    try:
        return make(call, arguments | {"rng": journal.rng}, journal)
    except Finished as finished:
        for note in getattr(getattr(finished.result, "likelihood", finished.result), "notes", ()):
            checks.warn(note)
        return finished.result
    finally:
        journal.store.close()


def make(
    call: Callable[..., Result], arguments: dict[str, Any], journal: Journal | None = None
) -> Result:
    context = Context(Display(call.__name__, arguments.get("progress")))
    context.journal = journal
    workers, executor = arguments.get("workers", 1), arguments.get("executor")
    if lifted := getattr(arguments.get("self"), "_lifted", None):
        lifted.share(worker_count(workers, executor), executor)
    elif _by_particle(arguments):
        lifted = Lifted(arguments, worker_count(workers, executor), executor)
        arguments = lifted.arguments
    if lifted:
        context.lifted = lifted
        lifted.journal, lifted.findings = journal, context.findings
        # The workers share the particles, and a few blocks at once fill the gaps between steps.
        threads = _BLOCKS_AT_ONCE if lifted.sharing.shared else 1
        arguments = arguments | {"workers": threads, "executor": None}
    context.executor = arguments.get("executor")
    context.functions = [arguments[name] for name in _OF_STATES if callable(arguments.get(name))]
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


def worker_count(workers: int, executor: Executor | None) -> int:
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
