"""Take a filter through some observations: its first ones, an update, or the gaps of a forecast."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..._engine.core.model import FeynmanKac
from ..._engine.core.selection import Selection
from ..._engine.results.portable import Portable
from ..._engine.running.blocks import replicate
from ..._engine.running.call import Running
from ..._engine.running.memory import require_memory
from ..._engine.running.trials import try_chain
from ..._engine.series.observations import Form, Observations
from ..._engine.trial.findings import Findings
from .forward_backward import Filter, Standing
from .model import HiddenModel, Potentials
from .moments import Watch
from .pooling import Past, pool_runs
from .quantiles import too_far_out

Where = tuple[bool, bool]  # whether threads share the model, and whether it travels


@dataclass(frozen=True)
class Setup:
    """What every stage of one filter shares."""

    model: HiddenModel
    selection: Selection
    watch: Watch
    particles: int
    totals: list[int]  # of the replicates, as the calls on one checkpoint asked for them
    row_bytes: int  # which decides the blocks, so it must not change

    @property
    def replicates(self) -> int:
        return self.totals[-1]


class Memo(NamedTuple):
    """What a stage leaves for the next one, besides its particles."""

    past: Past
    form: Form
    tried: dict[Where, Findings]


def run_stage(
    setup: Setup,
    read: Observations,
    running: Running,
    memo: Memo | None = None,
    standings: list[Standing] | None = None,
    *,
    smooths: bool = False,
    candidates: int | None = None,
) -> dict[str, Any]:
    """The fields of a `FilterResult` for these observations alone, but for the likelihood."""
    past, times = memo.past if memo else Past(), len(read.missing)
    require_memory(240 * setup.replicates * times, "Use fewer replicates.")
    potentials = Potentials(read, past.steps)
    model, predicts = setup.model.given(potentials), setup.model.proposal is None
    where, tried = (running.workers.threaded, running.workers.remote), memo.tried if memo else {}
    observed = past.steps + int(np.argmin(read.missing))
    _try_once(running, tried, setup, model, observed, smooths and candidates != 1)
    task = Filter(
        model,
        potentials.missing,
        setup.selection,
        setup.watch,
        setup.replicates,
        setup.model.drop_failed,
        predicts,
        smooths,
        candidates,
        standings,
    )
    blocks = replicate(
        task,
        running,
        particles=setup.particles,
        replicates=setup.totals,
        row_bytes=setup.row_bytes,
        steps=times if standings else times - 1,
    )
    if doubt := too_far_out(setup.watch.levels, len(blocks[0].ess) * setup.particles):
        running.findings.warn(doubt)
    if model.horizon > 1:
        tried = tried | {where: replace(running.findings)}
    notes = running.findings.notes
    fields, past = pool_runs(blocks, setup.particles, read.missing, predicts, past, notes)
    clouds = [block.cloud for block in blocks]
    return fields | {
        "levels": setup.watch.levels,
        "_clouds": Portable(None if any(cloud is None for cloud in clouds) else clouds),
        "_memo": Memo(past, read.form, tried),
    }


def _try_once(
    running: Running,
    tried: dict[Where, Findings],
    setup: Setup,
    model: FeynmanKac,
    t: int,
    density: bool,
) -> None:
    """Try the model, unless an earlier stage has, with the hazards that this one has."""
    where = running.workers.threaded, running.workers.remote
    running.findings.notes = tuple(
        dict.fromkeys(note for found in tried.values() for note in found.notes)
    )
    for earlier, found in tried.items():
        if where in (earlier, (False, False)):
            running.findings.adopt(found)
            if found.buffered:
                running.workers.avoid_threads()
            return
    # A trial makes move 1, for which a later stage's proposal has no observation.
    chain = setup.model.chain if tried else model.chain
    try_chain(
        running,
        chain,
        lambda x: model.log_potential(t, x, x),
        moves=model.horizon > 1,
        density_moves=(model.horizon - 1) * density,
    )
