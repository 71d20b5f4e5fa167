"""Putting the trial of a model before a call's first run."""

from ..core import states
from ..core.model import Chain, Model
from ..trial.fingerprint import Fingerprint
from ..trial.trial import ChainTrial, Reader, fills_a_buffer
from .call import Running


def try_chain(
    running: Running,
    chain: Chain,
    *readers: Reader,
    name: str = "step",
    moves: bool = True,
    splits: bool = False,
    density_moves: int = 0,
) -> Running:
    """Return ``running``, which now tries the chain just before its first run.

    ``readers`` are the model's functions of a state. With an executor the trial is a task, since a
    simulator may work only there. ``splits`` says that the method relies on clones parting, and
    ``density_moves`` over how many moves it relies on their density.
    """
    context, workers = running.context, running.workers
    where = workers.threaded, workers.remote
    trial = ChainTrial(chain, readers, name, moves, *where, min(density_moves, 3))

    def perform() -> None:
        found = workers.call(trial, here=not workers.remote)
        running.findings.adopt(found)
        if found.buffered:
            workers.avoid_threads()

    running.findings.splits = splits
    context.fingerprint = Fingerprint([*readers, *context.functions], chain, moves)
    if not context.lifted:  # which makes a survey of its own
        context.trial = perform
    return running


def try_model(running: Running, model: Model, *readers: Reader, density: bool = False) -> Running:
    if not model.horizon:
        return try_chain(running, model.chain, *readers, moves=False)
    readers = lambda x: model.log_potential(0, x, x), *readers
    return try_chain(running, model.chain, *readers, density_moves=model.horizon * density)


def try_function(running: Running, reader: Reader, x: states.State) -> None:
    """For a model that is one function of its inputs, of which ``x`` holds a few rows."""
    running.context.fingerprint = Fingerprint([reader], x=x)
    if running.workers.threaded and fills_a_buffer(reader, x):
        running.workers.avoid_threads()
