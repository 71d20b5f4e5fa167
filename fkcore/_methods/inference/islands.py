"""Many particle systems, each with its own parameter, advancing as one swarm."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._engine.core import quasi, states
from ..._engine.core.model import Chain, FeynmanKac, Model
from ..._engine.core.selection import Selection
from ..._engine.core.states import State
from ..._engine.core.swarm import Swarm
from ..._engine.running.blocks import Block
from ..shared.laws import Laws
from ..shared.moves import Evaluated
from .family import Family, ObservedFamily, member


@dataclass(frozen=True)
class IslandModel:
    """Makes swarms whose replicates are islands: the parameter rides in every row's state."""

    family: Family
    prior: Laws
    horizon: int
    particles: int
    selection: Selection
    drop_failed: bool

    def start(self, block: Block, z: np.ndarray) -> Swarm:
        """An island at time 0 for each row of z, the standard normals behind a parameter."""
        theta = self.prior.matrix(z)
        waiting = theta.repeat(self.particles, axis=0)

        def initial(rng: np.random.Generator, size: int) -> State:
            nonlocal waiting
            own, waiting = waiting[:size], waiting[size:]  # the swarm asks for slices in order
            x = self._model(own, 0).chain.initial(rng, size)
            return {"theta": own, "x": states.checked("initial", 0, x, size, scan=False)}

        def step(rng: np.random.Generator, t: int, rows: State) -> State:
            x = self._model(rows["theta"], t).chain.step(rng, t, rows["x"])
            return {"theta": rows["theta"], "x": x}

        def log_potential(t: int, previous: State, rows: State) -> Any:
            return self._model(rows["theta"], t).log_potential(t, previous["x"], rows["x"])

        def order(t: int, rows: State) -> Any:
            if self.selection.order is None:
                return quasi.default_keys(rows["x"], len(theta))
            return self.selection.order(t, rows["x"])

        return Swarm(
            FeynmanKac(Chain(initial, step), log_potential, self.horizon),
            replace(block, replicates=len(theta), particles=self.particles),
            replace(self.selection, order=order) if self.selection.qmc else self.selection,
            "log_likelihood" if isinstance(self.family, ObservedFamily) else "log_potential",
            self.drop_failed,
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

    def _model(self, theta: np.ndarray, t: int) -> Model:
        theta = theta.view()
        theta.flags.writeable = False
        model = member(self.family, self.prior.named(theta), t)
        if model.horizon != self.horizon:
            raise ValueError(
                f"family returned horizons {self.horizon} and {model.horizon}. The horizon must "
                "not depend on the parameter."
            )
        return model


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


def chain_at(family: Family, prior: Laws, theta: np.ndarray) -> Chain:
    """The chain in which every row has this parameter."""

    def own(rows: int) -> Chain:
        return member(family, prior.named(np.tile(theta, (rows, 1)))).chain

    return Chain(
        lambda rng, size: own(size).initial(rng, size),
        lambda rng, t, x: own(states.size(x)).step(rng, t, x),
    )


def potential_at(family: Family, prior: Laws, theta: np.ndarray, x: State) -> Any:
    """log G_0 of rows that all have this parameter."""
    return member(family, prior.named(np.tile(theta, (states.size(x), 1)))).log_potential(0, x, x)
