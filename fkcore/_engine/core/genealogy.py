"""What is inherited along ancestral lines."""

import numpy as np

from ..._kernels.resampling import gather_and_add
from . import states
from .swarm import Swarm


class Genealogy:
    """Follows a swarm: call `record` at each of its `steps`, and once more at the horizon.

    Attributes, each None unless asked for
    --------------------------------------
    log_products : (rows,) the sum of log G along each row's line.
    families : (rows,) each row's ancestor at time 0.
    generations, ancestors : lists, of the states at t = 0.. and of the parents' indices at t = 1..
    """

    def __init__(
        self, swarm: Swarm, *, products: bool = False, families: bool = False, paths: bool = False
    ) -> None:
        self._swarm, self._paths = swarm, paths
        self.log_products: states.State = np.zeros(swarm.rows) if products else None
        index = np.int32 if swarm.rows < 2**31 else np.int64
        self.families: states.State = np.arange(swarm.rows, dtype=index) if families else None
        self.generations: list[states.State] = []
        self.ancestors: list[np.ndarray] = []

    def follow(self) -> None:
        """Run the swarm to its end."""
        for _ in self._swarm.steps(self):
            self.record()
        self.record()

    def record(self) -> None:
        swarm = self._swarm
        if self.log_products is not None:
            if swarm.t < swarm.horizon:
                inherited, self.log_products = self.log_products, np.empty(swarm.rows)
                gather_and_add(inherited, swarm.ancestors, swarm.log_potentials, self.log_products)
            else:
                self.log_products = states.take(self.log_products, swarm.ancestors)
        if self.families is not None and swarm.t:
            self.families = states.take(self.families, swarm.ancestors)
        if self._paths:
            self.generations.append(states.copy(swarm.states))
            if swarm.t:
                self.ancestors.append(swarm.ancestors.copy())


def trace_lineages(ancestors: list[np.ndarray] | np.ndarray, rows: np.ndarray) -> np.ndarray:
    """(len(rows), n + 1): the index at each time of the ancestor of these final rows."""
    lineages = np.empty((len(ancestors) + 1, len(rows)), dtype=np.int64)
    lineages[-1] = rows
    for t in reversed(range(len(ancestors))):
        lineages[t] = states.take(ancestors[t], lineages[t + 1])
    return lineages.T


def trace_paths(generations: list[states.State], lineages: np.ndarray) -> states.State:
    """(rows, n + 1, ...): the states along these lineages."""
    visited = [states.take(x, line) for x, line in zip(generations, lineages.T, strict=True)]
    return states.apply(lambda *parts: np.stack(parts, axis=1), *visited)
