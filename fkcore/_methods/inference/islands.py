"""Many particle systems, each with its own parameter, advancing as one swarm."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._engine import checks, quasi, states
from ..._engine.blocks import Block
from ..._engine.model import Chain, FeynmanKac, Model, check_model
from ..._engine.selection import Selection
from ..._engine.states import State
from ..._engine.swarm import Swarm
from ..shared.moves import Evaluated

Family = Callable[[np.ndarray], Model]


def member(family: Family, theta: np.ndarray, t: int | None = None) -> Model:
    """The model at ``theta``."""
    model = checks.call("family", t, family, theta)
    checks.call("the result of family(theta)", t, check_model, model)
    return model


class Prior:
    """Independent scipy.stats laws, one for each coordinate of the parameter."""

    def __init__(self, laws: Sequence[Any]) -> None:
        if not isinstance(laws, list | tuple) or not laws:
            raise TypeError(
                "prior must be a list of scipy.stats laws, one for each parameter, as "
                f"[stats.norm(0, 1)] is, not {laws!r}."
            )
        for k, law in enumerate(laws):
            try:
                valid = np.ndim(law.median()) == 0 and not np.isnan(law.logpdf(law.median()))
            except (AttributeError, TypeError):
                valid = False
            if not valid:
                raise TypeError(
                    f"prior[{k}] must be a continuous scipy.stats law of one variable with valid "
                    f"parameters, as stats.norm(3, 2) is, not {law!r}."
                )
        self.laws = list(laws)

    def draw(self, rng: np.random.Generator, size: int) -> np.ndarray:
        uniforms = rng.random((len(self.laws), size))
        quantiles = (law.icdf if hasattr(law, "icdf") else law.ppf for law in self.laws)
        theta = np.column_stack([f(u) for f, u in zip(quantiles, uniforms, strict=True)])
        if not np.isfinite(self.log_density(theta)).all():
            raise ValueError(
                "A draw from the prior was rounded to the edge of its support. Use a less extreme "
                "prior, or put it on the log of the parameter."
            )
        return theta

    def log_density(self, theta: np.ndarray) -> np.ndarray:
        """-inf outside the support, and at a pole on its edge."""
        logs = np.array([law.logpdf(c) for law, c in zip(self.laws, theta.T, strict=True)])
        return np.where(np.isfinite(logs), logs, -np.inf).sum(axis=0)


@dataclass(frozen=True)
class Archipelago:
    """Makes swarms whose replicates are islands: the parameter rides in every row's state."""

    family: Family
    prior: Prior
    horizon: int
    particles: int
    selection: Selection

    def launch(self, block: Block, theta: np.ndarray) -> Swarm:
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
            swarm = self.launch(block, theta[inside])
            while swarm.t < t and advance(swarm):
                pass
            if not swarm.extinct:
                islands = states.put(islands, inside, unload(swarm, log_prior[inside]))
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


def unload(swarm: Swarm, log_prior: np.ndarray) -> Evaluated:
    """The islands between two steps, one a row, as `moves.metropolis` takes them."""
    rows: State = swarm.states
    parts = [*states.arrays(rows["x"]), swarm.log_potentials.copy()]
    return {
        "x": parameters(swarm),
        "log_prior": log_prior,
        "log_likelihood": swarm.log_normalizer.copy(),
        **{f"part {k}": p.reshape(*swarm.shape, *p.shape[1:]) for k, p in enumerate(parts)},
    }


def load(swarm: Swarm, islands: Evaluated) -> None:
    """Put living islands back into a swarm, to go on from where `unload` found it."""
    parts = (
        part.reshape(swarm.rows, *part.shape[2:])
        for name, part in islands.items()
        if name.startswith("part")
    )
    rows: State = swarm.states
    swarm.states = {
        "theta": islands["x"].repeat(swarm.shape[1], axis=0),
        "x": states.apply(lambda _: next(parts), rows["x"]),
    }
    swarm.log_potentials[:] = next(parts)
    swarm.log_normalizer[:] = islands["log_likelihood"]
    swarm.extinct_at[:] = -1
