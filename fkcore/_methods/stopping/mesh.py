"""Snell's backward equation on the particles of one run, a block of pairs at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._engine.core import states
from ..._engine.core.model import Model
from ..._engine.core.states import State
from ..._engine.core.swarm import SLICE_ROWS, Swarm
from ..._engine.validation import checks

Reward = Callable[[int, State], Any]

_ENVELOPE, _RULE = 0, 1  # the two recursions, which share every density


@dataclass
class Layer:
    """The N particles of one time, and what the backward pass learns about them."""

    x: State
    rewards: np.ndarray
    ahead: np.ndarray  # (2, N): E[U_{t+1} | X_t = x], before G_t, in each recursion
    log_mixture: np.ndarray  # the density that x was drawn from, given the layer before


@dataclass(frozen=True)
class Mesh:
    """A layer for each time, up to the horizon or to the step that killed every particle."""

    model: Model
    reward: Reward
    layers: list[Layer]

    def solve(self, swarm: Swarm) -> float:
        """Grow the layers with a new swarm, run backward, and return the mean of U_0."""

        def add_layer() -> None:
            x, rows = swarm.states, swarm.rows
            rewards = self.rewards(swarm.t, x)
            self.layers.append(Layer(x, rewards, np.zeros((2, rows)), np.zeros(rows)))

        weights: list[np.ndarray] = []
        for _ in swarm.steps(self.layers, weights):
            add_layer()
            weights.append(swarm.weights[0])
        add_layer()
        if not swarm.extinct:
            self.layers[-1].ahead[:] = -np.inf
        first = self.layers[0]
        with np.errstate(over="ignore", invalid="ignore"):  # refused below
            learned = [(layer.ahead, layer.log_mixture) for layer in self.layers]
            for t in swarm.run.steps(range(len(weights))[::-1], learned):
                self._step_back(t, weights[t])
                swarm.run.advance(swarm.rows)
            going_on = self._potentials(0, first.x, first.x) * first.ahead[_ENVELOPE]
            return float(_finite(0, np.maximum(first.rewards, going_on).mean()))

    def rewards(self, t: int, x: State) -> np.ndarray:
        result = checks.call("reward", t, self.reward, t, x)
        rewards = checks.values("reward", t, result, states.size(x), given=x)
        if t == self.model.horizon and (rewards == -np.inf).any():
            raise ValueError(
                f"reward returned -inf at step {t}, the horizon, where every path must stop. "
                "Return a finite reward there."
            )
        return rewards.copy()

    def continuation(self, t: int, previous: State, x: State) -> np.ndarray:
        """The rule's value of going on, at any points: a weighted mean over the next layer."""
        ahead = np.zeros(states.size(x))
        if t + 1 >= len(self.layers) or not ahead.size:
            return ahead
        potentials, target = self._potentials(t, previous, x), self.layers[t + 1]
        alive = np.flatnonzero(potentials)
        for part, before, after in _pairs(states.take(x, alive), target.x):
            shape = (part.stop - part.start, len(target.rewards))
            logs = self._log_densities(t + 1, before, after).reshape(shape) - target.log_mixture
            kernel, _ = _scaled_exp(logs)
            factors = self._potentials(t + 1, before, after).reshape(shape)
            values = np.maximum(target.rewards, _one_row_if_alike(factors) * target.ahead[_RULE])
            totals = np.einsum("ij,ij->i", kernel, values)
            ahead[alive[part]] = _ratio(totals, kernel.sum(axis=1))
        return potentials * ahead

    def _step_back(self, t: int, weights: np.ndarray) -> None:
        source, target = self.layers[t], self.layers[t + 1]
        size = len(weights)
        sums, mass = np.zeros((2, size)), np.zeros(size)
        for part, after, before in _pairs(target.x, source.x):
            kernel, top = _scaled_exp(self._log_densities(t + 1, before, after).reshape(-1, size))
            mixture = np.einsum("ji,i->j", kernel, weights)
            if not mixture.all():
                raise ValueError(
                    f"log_density returned -inf at step {t + 1} for a move that step made. "
                    "It must be the log density of X_t = x given X_{t-1} = previous."
                )
            target.log_mixture[part] = top + np.log(mixture)
            factors = self._potentials(t + 1, before, after).reshape(-1, size)
            going_on = _one_row_if_alike(factors.T).T * target.ahead[:, part, None]
            values = np.maximum(target.rewards[part, None], going_on) / mixture[:, None]
            for total, value in zip(sums, values, strict=True):
                total += np.einsum("ji,ji->i", kernel, value)
            mass += np.einsum("ji,j->i", kernel, 1 / mixture)
        source.ahead[_ENVELOPE] = _finite(t, sums[_ENVELOPE]) / size
        source.ahead[_RULE] = _ratio(sums[_RULE], mass)

    def _log_densities(self, t: int, previous: State, x: State) -> np.ndarray:
        logs = checks.call("log_density", t, self.model.chain.log_density, t, previous, x)
        return checks.values("log_density", t, logs, states.size(x), given=x)

    def _potentials(self, t: int, previous: State, x: State) -> np.ndarray:
        """G_t. The horizon has none, and there a 1 times an ``ahead`` of -inf forces the stop."""
        if t == self.model.horizon:
            return np.ones(states.size(x))
        logs = checks.call("log_potential", t, self.model.log_potential, t, previous, x)
        return np.exp(checks.values("log_potential", t, logs, states.size(x), given=x))


def _pairs(outer: State, inner: State) -> Iterator[tuple[slice, State, State]]:
    """Every pair of rows, as a slice of ``outer`` and two aligned states, ``inner`` fastest."""
    count, size = states.size(outer), states.size(inner)
    block = max(SLICE_ROWS // size, 1)
    tiled = states.concatenate([inner] * min(block, max(count, 1)))
    for start in range(0, count, block):
        part = slice(start, min(start + block, count))
        repeated = states.apply(lambda a: a.repeat(size, axis=0), states.rows(outer, part))
        yield part, repeated, states.rows(tiled, slice(states.size(repeated)))


def _scaled_exp(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """exp(logs) with each row scaled to a maximum of 1, and the logs of those scales."""
    top = logs.max(axis=1)
    top[top == -np.inf] = 0.0
    scaled = logs - top[:, None]
    return np.exp(scaled, out=scaled), top


def _one_row_if_alike(factors: np.ndarray) -> np.ndarray:
    """Most potentials ignore ``previous``, and then one row serves for all."""
    return factors[:1] if (factors == factors[:1]).all() else factors


def _finite(t: int, values: Any) -> Any:
    if not np.isfinite(values).all():
        raise ValueError(
            f"The Snell envelope overflows at step {t}. Here the potentials multiply the reward: "
            "scale down one or the other."
        )
    return values


def _ratio(totals: np.ndarray, mass: np.ndarray) -> np.ndarray:
    """A weighted mean, or 0 from a point that can reach no particle."""
    return totals / np.where(mass > 0, mass, 1.0)
