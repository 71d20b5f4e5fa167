"""A family of models: a function from the parameter to a model."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._engine.core import states
from ..._engine.core.model import Chain, FeynmanKac, Model, check_model
from ..._engine.core.selection import Selection
from ..._engine.core.states import State
from ..._engine.core.swarm import Swarm
from ..._engine.running.blocks import Block
from ..._engine.series.observations import read_anything
from ..._engine.series.timeline import Timeline
from ..._engine.validation import checks
from ..filtering.model import HiddenModel, LogLikelihood, Potentials

Family = Callable[[State], Model]
GivenFamily = Callable[[State], Model | tuple[Chain, LogLikelihood]]


def member(family: Family, theta: State, t: int | None = None) -> Model:
    """The model at ``theta``."""
    model = checks.call("family", t, family, theta)
    if type(model) is tuple:
        raise TypeError(
            "family returned a tuple. For a pair (chain, log_likelihood), also pass observations=. "
            "Otherwise return fk.FeynmanKac(chain, log_potential, horizon)."
        )
    checks.call("the result of family(theta)", t, check_model, model)
    _require_vectorized(model.chain)
    return model


def _require_vectorized(chain: Chain) -> None:
    if not chain.vectorized:
        raise TypeError("family(theta) must have a vectorized chain. Loop over the rows in step.")


def with_observations(family: Any, observations: Any, drop_failed: bool = False) -> Family:
    """The family itself, or the one that its pairs make with these observations."""
    checks.function("family", family, "theta")
    if observations is None:
        return family
    read = read_anything(observations)
    timeline = Timeline.of(observations, read.values, read.missing)
    return ObservedFamily(family, Potentials(read), timeline, drop_failed)


@dataclass(frozen=True)
class ObservedFamily:
    """Makes a Feynman-Kac model of each pair ``(chain, log_likelihood)``."""

    pairs: Callable[[State], Any]
    potentials: Potentials
    timeline: Timeline
    drop_failed: bool

    def hidden(self, theta: State) -> HiddenModel:
        pair = self.pairs(theta)
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise TypeError(
                "With observations=, family must return the pair (chain, log_likelihood) that "
                f"particle_filter takes, not {type(pair).__name__}."
            )
        return HiddenModel(*pair)

    def __call__(self, theta: State) -> Model:
        hidden, horizon = self.hidden(theta), self.potentials.horizon
        _require_vectorized(chain := hidden.chain)

        def step(rng: np.random.Generator, t: int, x: State) -> State:
            # As in the filter, the chain is not asked for a time beyond the data.
            return chain.step(rng, t, x) if t < horizon else x

        def log_density(t: int, previous: State, x: State) -> Any:
            assert chain.log_density
            return chain.log_density(t, previous, x) if t < horizon else _log_of_same(previous, x)

        stopped = Chain(chain.initial, step, chain.log_density and log_density)
        return FeynmanKac(
            stopped, self.potentials.of(hidden.log_likelihood, self.drop_failed), horizon
        )


@dataclass(frozen=True)
class RowModels:
    """A family with a parameter for each row. ``named`` puts a matrix of those in its own form."""

    family: Family
    named: Callable[[np.ndarray], State]
    horizon: int
    drop_failed: bool = False

    def at(self, theta: np.ndarray, t: int | None = None) -> Model:
        theta = theta.view()
        theta.flags.writeable = False
        model = member(self.family, self.named(theta), t)
        if model.horizon != self.horizon:
            raise ValueError(
                f"family returned horizons {self.horizon} and {model.horizon}. The horizon must "
                "not depend on the parameter."
            )
        return model

    def fixed(self, theta: np.ndarray) -> FeynmanKac:
        """The model in which every row has this parameter."""

        def own(x: State) -> Model:
            return self.at(np.tile(theta, (states.size(x), 1)))

        chain = Chain(
            lambda rng, size: own(np.empty(size)).chain.initial(rng, size),
            lambda rng, t, x: own(x).chain.step(rng, t, x),
        )
        return FeynmanKac(chain, lambda t, old, x: own(x).log_potential(t, old, x), self.horizon)

    def carrying(
        self, starts: State, move: Callable[[np.random.Generator, int, State], State]
    ) -> FeynmanKac:
        """The model whose rows hold a "theta" beside their state "x".

        ``move(rng, t, rows)`` gives all but "x" at time t, and at time 0 gets the ``starts``.
        """

        def initial(rng: np.random.Generator, size: int) -> State:
            nonlocal starts
            rows = move(rng, 0, states.rows(starts, slice(size)))
            starts = states.rows(starts, slice(size, None))  # a swarm asks for slices in order
            x = self.at(rows["theta"], 0).chain.initial(rng, size)
            return rows | {"x": states.checked("initial", 0, x, size, scan=False)}

        def step(rng: np.random.Generator, t: int, old: State) -> State:
            rows = move(rng, t, old)
            return rows | {"x": self.at(rows["theta"], t).chain.step(rng, t, old["x"])}

        def log_potential(t: int, old: State, rows: State) -> Any:
            return self.at(rows["theta"], t).log_potential(t, old["x"], rows["x"])

        return FeynmanKac(Chain(initial, step), log_potential, self.horizon)

    def swarm(self, model: Model, block: Block, selection: Selection) -> Swarm:
        name = "log_likelihood" if isinstance(self.family, ObservedFamily) else "log_potential"
        return Swarm(model, block, selection, name, self.drop_failed)


def _log_of_same(previous: State, x: State) -> np.ndarray:
    """The log density of a move that goes nowhere."""
    same = states.apply(lambda a, b: (a == b).reshape(len(a), -1).all(axis=1), previous, x)
    return np.where(np.all(list(states.arrays(same)), axis=0), 0.0, -np.inf)
