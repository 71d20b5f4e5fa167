"""Many particle systems, each with its own parameter, advancing as one swarm."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._engine import quasi, states
from ..._engine.blocks import Block
from ..._engine.model import Chain, FeynmanKac, Model
from ..._engine.selection import Selection
from ..._engine.states import State
from ..._engine.swarm import Swarm
from ..shared.laws import Prior
from ..shared.moves import Evaluated
from .family import Family, member


@dataclass(frozen=True)
class IslandModel:
    """Makes swarms whose replicates are islands: the parameter rides in every row's state."""

    family: Family
    prior: Prior
    horizon: int
    particles: int
    selection: Selection

    def start(self, block: Block, theta: np.ndarray) -> Swarm:
        """An island at time 0 for each row of ``theta``."""
        waiting = theta.repeat(self.particles, axis=0)

        def initial(rng: np.random.Generator, size: int) -> State:
            nonlocal waiting
            own, waiting = waiting[:size], waiting[size:]  # the swarm asks for slices in order
            x = self._model(own, 0).chain.initial(rng, size)
            return {"theta": own, "x": states.checked("initial", 0, x, size)}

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
        )

    def evaluate(self, block: Block, theta: np.ndarray, like: Evaluated, t: int) -> Evaluated:
        """New islands run to time t. One outside the prior's support is left empty, unrun."""
        log_prior = self.prior.log_density(theta)
        inside = log_prior > -np.inf
        islands = states.apply(np.zeros_like, like)
        islands["log_likelihood"][:] = -np.inf
        if inside.any():
            swarm = self.start(block, theta[inside])
            while swarm.t < t and advance(swarm):
                pass
            if not swarm.extinct:
                islands = states.put(islands, inside, evaluated(swarm, log_prior[inside]))
        return islands | {"x": theta, "log_prior": log_prior}

    def _model(self, theta: np.ndarray, t: int) -> Model:
        theta = theta.view()
        theta.flags.writeable = False
        model = member(self.family, theta, t)
        if model.horizon != self.horizon:
            raise ValueError(
                f"family returned horizons {self.horizon} and {model.horizon}. The horizon must "
                "not depend on the parameter."
            )
        return model


def advance(swarm: Swarm) -> bool:
    """Weigh, select and move every island once. False if none is left."""
    swarm.weigh()
    if not swarm.extinct:
        swarm.select()
        swarm.mutate()
    return not swarm.extinct


def parameters(swarm: Swarm) -> np.ndarray:
    """Each island's parameter. A dead island shows that of the living one that it follows."""
    rows: State = swarm.states
    return rows["theta"][:: swarm.shape[1]].copy()


def evaluated(swarm: Swarm, log_prior: np.ndarray) -> Evaluated:
    """The islands between two steps, one a row, as `moves.metropolis` takes them."""
    return {
        "x": parameters(swarm),
        "log_prior": log_prior,
        "log_likelihood": swarm.log_normalizer.copy(),
        "island": swarm.save().replicates,
    }
