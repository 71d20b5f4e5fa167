"""Many particle systems, each with its own parameter, advancing as one swarm."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._engine.core import quasi, states
from ..._engine.core.selection import Selection
from ..._engine.core.states import State
from ..._engine.core.swarm import Swarm
from ..._engine.running.blocks import Block
from ..shared.laws import Laws
from ..shared.moves import Evaluated
from .family import RowModels


@dataclass(frozen=True)
class IslandModel:
    """Makes swarms whose replicates are islands: the parameter rides in every row's state."""

    models: RowModels
    prior: Laws
    particles: int
    selection: Selection

    def start(self, block: Block, z: np.ndarray) -> Swarm:
        """An island at time 0 for each row of z, the standard normals behind a parameter."""

        def order(t: int, rows: State) -> Any:
            if self.selection.order is None:
                return quasi.default_keys(rows["x"], len(z))
            return self.selection.order(t, rows["x"])

        starts = {"theta": self.prior.matrix(z).repeat(self.particles, axis=0)}
        return self.models.swarm(
            self.models.carrying(starts, lambda rng, t, rows: {"theta": rows["theta"]}),
            replace(block, replicates=len(z), particles=self.particles),
            replace(self.selection, order=order) if self.selection.qmc else self.selection,
        )

    def evaluate(self, block: Block, z: np.ndarray, like: Evaluated, t: int) -> Evaluated:
        """New islands, run to time t."""
        swarm = self.start(block, z)
        for _ in block.steps(range(t), swarm):
            if not advance(swarm):
                break
        if not swarm.extinct:
            return evaluated(swarm, z)
        return states.apply(np.zeros_like, like) | {"log_likelihood": np.full(len(z), -np.inf)}


def advance(swarm: Swarm, look: Callable[[Swarm], None] | None = None) -> bool:
    """Weigh, ``look`` at, select and move every island once. False if none is left."""
    swarm.weigh()
    if not swarm.extinct:
        if look:
            look(swarm)
        swarm.select()
        swarm.mutate()
    return not swarm.extinct


def evaluated(swarm: Swarm, z: np.ndarray) -> Evaluated:
    """The islands between two steps, one a row, as `moves.metropolis` takes them."""
    return {
        "x": z,
        "log_prior": -np.square(z).sum(axis=1) / 2,
        "log_likelihood": swarm.log_normalizer.copy(),
        "island": swarm.save().replicates,
    }
