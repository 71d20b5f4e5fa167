"""Take a filter through some observations: its first ones, an update, or the gaps of a forecast."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..._engine.blocks import replicate
from ..._engine.findings import Findings
from ..._engine.memory import require_memory
from ..._engine.model import FeynmanKac
from ..._engine.observations import Form, Observations
from ..._engine.rehearsal import rehearse
from ..._engine.running import Running
from ..._engine.selection import Selection
from .forward_backward import Filter, Standing
from .model import HiddenModel, Potentials
from .moments import Watch
from .pooling import Past, pool_runs
from .portable import Portable
from .quantiles import too_far_out

Where = tuple[bool, bool]  # whether threads share the model, and whether it travels


@dataclass(frozen=True)
class Setup:
    """What every stage of one filter shares."""

    model: HiddenModel
    selection: Selection
    watch: Watch
    particles: int
    replicates: int
    row_bytes: int  # which decides the blocks, so it must not change


class Memo(NamedTuple):
    """What a stage leaves for the next one, besides its particles."""

    past: Past
    form: Form
    rehearsed: dict[Where, Findings]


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
    where, rehearsed = (running.threaded, running.travels), memo.rehearsed if memo else {}
    _rehearse_once(running, rehearsed, setup, model, past.steps + int(np.argmin(read.missing)))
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
        replicates=setup.replicates,
        row_bytes=setup.row_bytes,
        steps=times if standings else times - 1,
    )
    if doubt := too_far_out(setup.watch.levels, len(blocks[0].ess) * setup.particles):
        running.findings.warn(doubt)
    if model.horizon > 1:
        rehearsed = rehearsed | {where: replace(running.findings)}
    notes = running.findings.notes
    fields, past = pool_runs(blocks, setup.particles, read.missing, predicts, past, notes)
    clouds = [block.cloud for block in blocks]
    return fields | {
        "levels": setup.watch.levels,
        "_clouds": Portable(None if any(cloud is None for cloud in clouds) else clouds),
        "_memo": Memo(past, read.form, rehearsed),
    }


def _rehearse_once(
    running: Running, rehearsed: dict[Where, Findings], setup: Setup, model: FeynmanKac, t: int
) -> None:
    """Rehearse, unless an earlier stage has, with the hazards that this one has."""
    where = running.threaded, running.travels
    running.findings.notes = tuple(
        dict.fromkeys(note for found in rehearsed.values() for note in found.notes)
    )
    for earlier, found in rehearsed.items():
        if where in (earlier, (False, False)):
            running.findings.adopt(found)
            if found.buffered:
                running.stay_in_one_thread()
            return
    # A rehearsal makes move 1, for which a later stage's proposal has no observation.
    chain = setup.model.chain if rehearsed else model.chain
    rehearse(running, chain, lambda x: model.log_potential(t, x, x), moves=model.horizon > 1)
