"""Integrating a function against the final population, replicate by replicate."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._kernels.weights import drop_unless, weigh
from .core import quasi, states
from .core.genealogy import Genealogy, trace_lineages, trace_paths
from .core.model import Model
from .core.selection import Selection
from .core.swarm import Swarm, slices
from .results.estimates import Estimate, with_warning
from .results.pooling import OneRun, family_sums, from_logs, one_run_error
from .running.blocks import Block
from .running.memory import require_memory
from .validation import checks

_KILLED = (
    "A potential was zero for some particles. It cannot be divided out, so the paths that it "
    'killed count as h = 0. Keep the potentials positive, or use measure="gamma".'
)


class Sums(NamedTuple):
    """What a block sends back. The arrays have one row a replicate."""

    log_sizes: np.ndarray
    signs: np.ndarray
    log_denominators: np.ndarray | None
    extinct_at: np.ndarray
    cost: int
    one_run: OneRun | None = None
    signed: bool = False
    indicator: bool = True
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Integral:
    """The task behind `fkcore.estimate`, and with ``h=None`` behind `fkcore.normalizer`."""

    model: Model
    selection: Selection
    one_run: bool
    h: Callable[[states.State], Any] | None = None
    measure: str = "gamma"
    given: Callable[[states.State], Any] | None = None
    paths: bool = False

    def __call__(self, block: Block) -> Sums:
        swarm = Swarm(self.model, block, self.selection)
        plain = self.measure == "plain"
        genealogy = Genealogy(swarm, products=plain, families=self.one_run, paths=self.paths)
        genealogy.follow()
        swarm.forget_parents()
        warnings = run_warnings(swarm, _KILLED if plain else None)
        ratio = self.given is not None or self.measure == "eta"
        if swarm.extinct:
            logs = np.full((block.replicates, *self._shape_of_h(block)), -np.inf)
            below = swarm.log_normalizer if ratio else None
            return Sums(
                logs, np.zeros_like(logs), below, swarm.extinct_at, swarm.cost, warnings=warnings
            )

        values, event = self._evaluate(swarm, genealogy)
        flat = values.reshape(swarm.rows, -1)
        hits: Any = flat[:, 0] != 0 if flat.shape[1] == 1 else flat.any(axis=1)
        log_scale, weights = _final_weights(swarm, genealogy, event if ratio else hits)
        sums = np.einsum("rn,rnk->rk", weights, flat.reshape(*swarm.shape, -1))
        totals = weights.sum(axis=1)
        shape = values.shape[1:]
        with np.errstate(divide="ignore", invalid="ignore"):
            one_run = None
            if self.one_run:
                carriers = by_family = family_sums(genealogy.families, weights.T * flat)
                log_unit = log_scale[0]
                if ratio:
                    shares = family_sums(genealogy.families, weights.T)
                    by_family, log_unit = by_family - shares * sums / totals, -np.log(totals[0])
                    # A rare event within the condition rests on the families that met both.
                    carriers = np.where((carriers >= 0).all(axis=0) & (sums != 0), carriers, shares)
                one_run = one_run_error(by_family, log_unit, swarm, carriers)
                one_run = OneRun(*(part.reshape(shape) for part in one_run))
            return Sums(
                (log_scale[:, None] + np.log(np.abs(sums))).reshape(-1, *shape),
                np.sign(sums).reshape(-1, *shape),
                log_scale + np.log(totals) if ratio else None,
                swarm.extinct_at,
                swarm.cost,
                one_run,
                signed=bool(flat.min() < 0),
                # A zero entry is a miss among bins, but exact among means (as that of X_0 = 0).
                indicator=flat.shape[1] == 1 or not sums.any() or _looks_like_bins(flat),
                warnings=warnings,
            )

    def _evaluate(self, swarm: Swarm, genealogy: Genealogy) -> tuple[np.ndarray, np.ndarray]:
        """h and the event ``given`` on every row."""
        event = np.ones(swarm.rows, dtype=bool)
        if self.h is None:
            return np.ones(swarm.rows), event
        t, values = swarm.t, np.empty(0)
        for part in slices(swarm.rows):
            rows = part.stop - part.start
            if self.paths:
                lineages = trace_lineages(genealogy.ancestors, np.arange(part.start, part.stop))
                x = trace_paths(genealogy.generations, lineages)
            else:
                x = states.rows(swarm.states, part)
            if self.given is not None:
                met = checks.values("given", t, checks.call("given", t, self.given, x), rows)
                if ((met != 0) & (met != 1)).any():
                    raise ValueError("given must return True or False for each particle.")
                event[part] = met
            piece = states.evaluate("h", t, self.h, x, like=values if part.start else None)
            if part.start == 0:
                require_memory(16 * swarm.rows * piece[0].size, "Have h return shorter rows.")
                values = np.empty((swarm.rows, *piece.shape[1:]))
            values[part] = piece
        return values, event

    def _shape_of_h(self, block: Block) -> tuple[int, ...]:
        """With no survivor to ask, ask a particle that stands still at X_0."""
        if self.h is None:
            return ()
        x = states.checked(
            "initial", 0, self.model.chain.initial(block.rng, block.particles), block.particles
        )
        if self.paths:
            x = trace_paths(
                [x] * (self.model.horizon + 1), np.zeros((1, self.model.horizon + 1), int)
            )
        with np.errstate(all="ignore"):
            return np.shape(self.h(x))[1:]


def run_warnings(swarm: Swarm, if_killed: str | None) -> tuple[str, ...]:
    """What there is to say against a finished swarm."""
    warnings = []
    if if_killed and swarm.killed:
        warnings.append(if_killed)
    if swarm.missed_quasi:
        warnings.append(quasi.NO_QUASI_DRAW)
    return tuple(warnings)


def _looks_like_bins(values: np.ndarray) -> bool:
    return bool(2 * np.count_nonzero(values) <= values.size or np.isin(values[:100], (0, 1)).all())


def _final_weights(
    swarm: Swarm, genealogy: Genealogy, relevant: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A log scale for each replicate, and in its units the weights of the ``relevant`` rows.

    The other rows are dropped first, or a heavy miss could make every hit underflow.
    """
    logs, tally = genealogy.log_products, np.zeros((5, swarm.shape[0]))
    logs = np.zeros(swarm.rows) if logs is None else np.negative(logs, out=logs)
    if swarm.carried is not None:
        logs += swarm.carried.reshape(-1)
    drop_unless(relevant, logs)
    weigh(logs, swarm.scaled_weights, tally)
    return swarm.log_normalizer + tally[2] - np.log(swarm.shape[1]), swarm.scaled_weights


def pool(blocks: list[Sums]) -> Estimate:
    """The blocks' sums as one estimate."""

    signs = np.concatenate([block.signs for block in blocks])
    below = [block.log_denominators for block in blocks if block.log_denominators is not None]
    estimate = from_logs(
        np.concatenate([block.log_sizes for block in blocks]),
        signs=signs if any(block.signed for block in blocks) else None,
        log_denominators=np.concatenate(below) if below else None,
        one_run=blocks[0].one_run,
        extinct_at=np.concatenate([block.extinct_at for block in blocks]),
        cost=sum(block.cost for block in blocks),
        zero_is_a_miss=all(block.indicator for block in blocks),
    )
    return with_warning(estimate, *(message for block in blocks for message in block.warnings))
