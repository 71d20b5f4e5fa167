"""A run of splitting that sizes itself to an error.

Splitting is unbiased at any size. But if the score ranks states badly, a small population owes
its mean to runs that are too rare to be seen, and its replicates look as if they agreed on far
less. That shows as a wide spread of their logs, which falls slowly as the populations grow.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ..._engine.core import states
from ..shared.sizing import (
    BETTER_SCORE,
    STEADY,
    Budget,
    Replicates,
    doubt_of_convergence,
    extend_to,
)
from ..shared.weighted_sample import BlockSample
from .excursions import Hits

_TRIAL_REPLICATES, _FINAL_REPLICATES = 16, 32
_GROWTH = 4
_TRIAL_SHARE = 0.02  # of the budget. Past it, trials go on only if they are getting steadier
_LED = 3  # the spread of replicates that one or two carry
_MARGIN = 0.8  # the share of the budget that is planned for, since the cost of a run is random
_REMEDY = (
    f"{BETTER_SCORE} If one rare move can make the hit, splitting is unsuited: use "
    'tail_probability with when="ever".'
)

# Of the particles, the replicates, the most moves, and whether it is the final run.
Simulate = Callable[[int, int, int, bool], list[Hits]]


@dataclass
class _Run:
    """Replicates, each of which is the mean of some populations, weighted by their sizes."""

    replicates: int
    sums: Replicates = field(default_factory=Replicates)
    parts: list[tuple[int, list[Hits]]] = field(default_factory=list)

    @property
    def spread(self) -> float:
        return float(self.sums.spreads[0])

    @property
    def highest(self) -> float:
        return max(block.highest for _, blocks in self.parts for block in blocks)

    def as_one_block(self) -> Hits:
        """In which each replicate is one family."""
        pieces, extinct_at = [], []
        for size, blocks in self.parts:
            firsts = np.cumsum([0] + [len(block.sample.extinct_at) for block in blocks])
            extinct_at.append(np.concatenate([block.sample.extinct_at for block in blocks]))
            for first, (sample, times, _, _) in zip(firsts, blocks, strict=False):
                log_weights = sample.log_weights + math.log(size / self.sums.size)
                pieces.append((sample.states, log_weights, first + sample.families // size, times))
        x, *columns = zip(*pieces, strict=True)
        log_weights, owners, times = map(np.concatenate, columns)
        deaths = np.where(np.min(extinct_at, axis=0) < 0, -1, np.max(extinct_at, axis=0))
        sample = BlockSample(
            self.sums.logs, [], deaths, 0, states.concatenate(list(x)), log_weights, owners
        )
        paths = [path for _, blocks in self.parts for block in blocks for path in block.paths]
        return Hits(sample, times, paths, self.highest)


class SizedSplitting:
    """It can be asked again, for a smaller error or with a larger budget."""

    def __init__(self, simulate: Simulate, budget: Budget, particles: int, most_particles: int):
        self._simulate, self._budget, self._most_particles = simulate, budget, most_particles
        self._first_size, self._moves = particles, 0.0  # for each particle, as last measured
        self._trials, self._trial_cost = list[_Run](), 0
        self._final: _Run | None = None

    def run(self, error: float, replicates: int) -> Hits:
        """Its ``sample.cost`` is 0, since the budget holds the cost."""
        self._budget.running.announce("pilot runs")
        if not (self._final and self._final.spread <= STEADY):
            self._grow_trials()
            self._final = self._first_final(error, max(replicates, _FINAL_REPLICATES))
        final = self._final
        self._budget.running.announce("final run")
        if not self._hopeless():
            extend_to(
                error,
                final.sums,
                lambda size: self._add(final, size, True),
                lambda: self._affordable(final.replicates),
            )
        return final.as_one_block()

    def doubt(self, asked: float) -> str | None:
        final, trial, budget = self._final, self._trials[-1], self._budget
        if not final or final.sums.log_values[0] == -np.inf:
            return None
        unsteady = self._hopeless() or final.spread > STEADY or trial.sums.exceeds(final.sums, 4)[0]
        spent, reached = (budget.cost, budget.max_cost), final.sums.errors[0]
        return doubt_of_convergence(
            "hitting_probability", not unsteady, reached, asked, *spent, _REMEDY
        )

    def _grow_trials(self) -> None:
        """Until two in a row agree and the second is steady, or that is out of reach."""
        trials = self._trials
        while not trials or not (self._settled() or self._hopeless() or self._at_the_limit()):
            size = _GROWTH * trials[-1].sums.size if trials else self._first_size
            trials.append(self._add(_Run(_TRIAL_REPLICATES), size, False))
            self._trial_cost = self._budget.cost

    def _settled(self) -> bool:
        if len(self._trials) < 2 or self._trials[-1].spread > STEADY:
            return False
        before, last = (trial.sums for trial in self._trials[-2:])
        return not (last.exceeds(before, 4)[0] or before.exceeds(last, 4)[0])

    def _hopeless(self) -> bool:
        """Whether larger populations get no higher, or are still led by a replicate or two."""
        *earlier, last = self._trials
        if len(earlier) < 2:
            return False
        if last.sums.log_values[0] == -np.inf:
            return last.highest <= earlier[-2].highest
        spent = self._trial_cost / self._budget.max_cost
        return spent > _TRIAL_SHARE and last.spread > max(_LED, 0.7 * earlier[0].spread)

    def _at_the_limit(self) -> bool:
        most = min(self._affordable(_TRIAL_REPLICATES + _FINAL_REPLICATES), self._most_particles)
        return most < _GROWTH * self._trials[-1].sums.size

    def _first_final(self, error: float, replicates: int) -> _Run:
        trial, size = self._trials[-1].sums, self._trials[-1].sums.size
        if not self._hopeless():
            size = max(math.ceil(min(trial.needed(error, replicates), 16 * size)), size)
        return self._add(_Run(replicates), min(size, self._affordable(replicates)), True)

    def _affordable(self, replicates: int) -> int:
        return int(_MARGIN * self._budget.left / (replicates * self._moves))

    def _add(self, run: _Run, size: int, final: bool) -> _Run:
        """One more population in each replicate."""
        size = max(min(size, self._most_particles), 2)
        # Once the mean cost is known, a replicate may pass its share, which the others make up.
        most_moves = int(self._budget.left * (run.replicates if self._moves else 1))
        blocks = self._simulate(size, run.replicates, most_moves, final)
        cost = sum(block.sample.cost for block in blocks)
        self._budget.spend(cost + self._budget.running.findings.take_moves())
        self._moves = max(cost / (size * run.replicates), 1.0)
        run.sums.add(np.concatenate([block.sample.log_stages for block in blocks]), size)
        run.parts.append((size, blocks))
        return run
