"""The backward kernel: how likely each particle of time t - 1 is as a parent of one of time t."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._engine.core import states
from ..._engine.core.model import Chain, PairFunction
from ..._engine.core.selection import Selection
from ..._engine.core.swarm import SLICE_ROWS, Run
from ..._engine.validation import checks
from ..._kernels.rows import shuffle_rows, softmax_rows

CANDIDATES = 4
_MOST_NUMBERS = 2**20  # in the values of one batch of pairs


def checked_candidates(name: str, method: Any, candidates: Any, chain: Chain) -> int | None:
    """How many parents a particle weighs under the option ``name``: 1 is its own, None is all."""
    if checks.choice(name, method, ("genealogical", "backward")) == "genealogical":
        if candidates != CANDIDATES:
            raise ValueError(f'candidates applies only with {name}="backward". Drop it.')
        return 1
    if chain.log_density is None:
        raise ValueError(
            f'{name}="backward" needs the density of a move. Give the Chain a '
            f'log_density(t, previous, x), or use {name}="genealogical".'
        )
    return None if candidates is None else checks.count("candidates", candidates, minimum=2)


def draw_indices(block: Run, weights: np.ndarray) -> np.ndarray:
    """Flat indices, drawn independently and in no order, by each replicate's row of weights."""
    indices = np.arange(weights.size)  # what an extinct replicate keeps
    scratch = np.empty((len(weights), weights.shape[1] + 1))
    unused = np.zeros(len(weights))
    Selection().draw(block.rng, weights.copy(), unused, weights.sum(axis=1), scratch, indices)
    shuffle_rows(indices.reshape(weights.shape), block.rng.random(weights.shape))
    return indices


class Pairs(NamedTuple):
    """Some m children, each with K candidate parents."""

    which: slice  # of the children
    parents: np.ndarray  # (m, K) flat indices
    chances: np.ndarray  # (m, K), each row summing to 1
    possible: slice | np.ndarray  # the flat pairs of positive chance
    previous: states.State  # the two ends of those pairs
    x: states.State


@dataclass(frozen=True)
class BackwardKernel:
    """Parent j of x has a chance in proportion to W_{t-1}^j M_t(x_j, x) G_t(x_j, x).

    With a number of ``candidates``, a child weighs only its true parent and others drawn by W.
    The true parent is already a draw from the kernel, and choosing among the candidates by M G
    leaves that law invariant (Dau and Chopin, 2023), so no bound on the density is needed.
    """

    block: Run
    candidates: int | None
    log_density: PairFunction | None

    def pairs(
        self,
        t: int,
        parents: states.State,
        weights: np.ndarray,
        x: states.State,
        ancestors: np.ndarray,
        children: np.ndarray,
        log_potential: PairFunction | None = None,
        width: int = 1,
    ) -> Iterator[Pairs]:
        """The kernel for the rows ``children`` of x, in batches of bounded size.

        ``x`` and ``ancestors`` have every row of the block, and ``weights`` is (replicates, N).
        The caller means to hold ``width`` numbers a pair. No function sees a killed parent.
        """
        particles = weights.shape[1]
        if self.candidates is None:
            with np.errstate(divide="ignore"):
                log_weights = np.log(weights)
        else:
            drawn = [draw_indices(self.block, weights) for _ in range(self.candidates - 1)]
            choices = np.column_stack([ancestors, *drawn])
        count = self.candidates or particles
        numbers = max(width, states.row_bytes(x) // 8, 1)
        batch = max(min(SLICE_ROWS, _MOST_NUMBERS // numbers) // count, 1)
        for start in range(0, len(children), batch):
            self.block.advance(0)
            which = slice(start, start + batch)
            rows = children[which]
            if self.candidates is None:
                indices = (rows - rows % particles)[:, None] + np.arange(particles)
                logs = log_weights[rows // particles].reshape(-1)
            else:
                indices, logs = states.take(choices, rows), np.zeros(len(rows) * count)
            ends = states.take(parents, indices.reshape(-1)), states.take(x, rows.repeat(count))
            if count == 1:
                yield Pairs(which, indices, np.ones(indices.shape), slice(None), *ends)
                continue
            for name, term in (("log_density", self.log_density), ("log_potential", log_potential)):
                if term is not None:
                    possible, *kept = _possible(t, logs, count, ends)
                    result = checks.call(name, t, term, t, *kept)
                    logs[possible] += checks.values(
                        name, t, result, states.size(kept[0]), given=kept[-1]
                    )
            possible, *kept = _possible(t, logs, count, ends)
            chances = logs.reshape(indices.shape)
            softmax_rows(chances)
            yield Pairs(which, indices, chances, possible, *kept)


def _possible(t: int, logs: np.ndarray, count: int, ends: tuple[Any, Any]) -> tuple[Any, Any, Any]:
    """The pairs that are not yet ruled out, and their two ends."""
    if logs.min() > -np.inf:
        return slice(None), *ends
    possible = logs > -np.inf
    if not possible.reshape(-1, count).any(axis=1).all():
        raise ValueError(
            f"log_density is -inf at step {t} for a move that the chain has made. It must be the "
            "log density of step's result x given previous: check the order of the two."
        )
    kept = np.flatnonzero(possible)
    return kept, states.take(ends[0], kept), states.take(ends[1], kept)
