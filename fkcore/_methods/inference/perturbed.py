"""Filters whose particles carry a parameter that walks at random (Ionides and others, 2015).

Selection then moves the parameters uphill. With a variance Q of the walk over one pass, and an
information I in the data, their own variance P settles at (Q / I)^(1/2). Each pass takes Q = a P
from the last, so P tends to a / I: the walk has the shape and the units of the parameter's own
uncertainty, whatever they are. Cooling lowers a. Each selection also loses a share 1 / ESS of P by
chance, which is added to a, or a noisy filter would freeze.
"""

from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from ..._engine.core import states
from ..._engine.core.model import Chain, FeynmanKac, Model
from ..._engine.core.random import stream
from ..._engine.core.selection import Selection
from ..._engine.core.states import State
from ..._engine.core.swarm import Swarm
from ..._engine.running.blocks import UNTIL_BREAK, Block
from ..._engine.validation.advice import as_text
from .family import Family, ObservedFamily, member
from .parameters import Parameters

HOT, COLD = 1.5, 0.25  # a
_WIDEST = 2.0  # the deviation over one pass of a log or a logit, or of a value in its own size
_MOST_LOST = 3.0
_TRIED_ROWS, _WINDOW = 50, 4


class Climb(NamedTuple):
    """What one replicate sends back."""

    z: np.ndarray  # (iterations + 1, d): the start, and the mean over each pass
    log_likelihoods: np.ndarray
    variance: np.ndarray  # (d, d): P / a at the end, which is about 1 / I
    cost: int


@dataclass(frozen=True)
class RowModels:
    """The family, with a parameter for each row."""

    family: Family
    parameters: Parameters
    horizon: int
    drop_failed: bool

    def at(self, theta: np.ndarray, t: int | None = None) -> Model:
        theta = theta.view()
        theta.flags.writeable = False
        return member(self.family, self.parameters.named(theta), t)

    def fixed(self, theta: np.ndarray) -> FeynmanKac:
        """The model in which every row has this parameter."""

        def own(x: State) -> Model:
            return self.at(np.tile(theta, (states.size(x), 1)))

        chain = Chain(
            lambda rng, size: own(np.empty(size)).chain.initial(rng, size),
            lambda rng, t, x: own(x).chain.step(rng, t, x),
        )
        return FeynmanKac(chain, lambda t, old, x: own(x).log_potential(t, old, x), self.horizon)

    def swarm(self, model: Model, block: Block) -> Swarm:
        name = "log_likelihood" if isinstance(self.family, ObservedFamily) else "log_potential"
        return Swarm(model, block, Selection("systematic"), name, self.drop_failed)

    def log_likelihoods(self, theta: np.ndarray, block: Block) -> np.ndarray:
        swarm = self.swarm(self.fixed(theta), block)
        for t in swarm.steps(()):
            if t == self.horizon - 1:
                break
        return swarm.log_normalizer

    def of_the_start_alone(self, widths: np.ndarray) -> np.ndarray:
        """The parameters that change no move and no potential, along some paths."""
        parameters, rng = self.parameters, stream([0], 0)
        z = np.tile(parameters.coordinates(parameters.start), (_TRIED_ROWS, 1))
        z += widths * rng.standard_normal(z.shape)
        x, alone = self.at(parameters.values(z)).chain.initial(rng, len(z)), parameters.free

        def outcome(t: int, z: np.ndarray) -> tuple[State, list[np.ndarray]]:
            model = self.at(parameters.values(z), t)
            new = model.chain.step(stream([0], t), t, states.copy(x)) if t else x
            return new, [*states.arrays(new), np.asarray(model.log_potential(t, x, new))]

        for t in range(self.horizon):
            new, usual = outcome(t, z)
            for k in np.flatnonzero(alone):
                _, other = outcome(t, np.where(np.arange(z.shape[1]) == k, z[::-1], z))
                alone[k] = all(
                    a.tobytes() == b.tobytes() for a, b in zip(usual, other, strict=True)
                )
            if not alone.any():
                break
            x = new
        return alone


@dataclass(frozen=True)
class Climbing:
    """The task of one replicate. ``heats`` has each pass's a, and ``variance`` guesses 1 / I."""

    models: RowModels
    heats: np.ndarray
    variance: np.ndarray

    def __call__(self, block: Block) -> Climb:
        parameters = self.models.parameters
        start, free = parameters.coordinates(parameters.start), parameters.free
        now = SimpleNamespace(z=np.tile(start, (block.particles, 1)), alone=None, lost=0.0)
        now.variance = self.heats[0] * self.variance * np.outer(free, free)
        path, logs, history = [start], list[float](), list[np.ndarray]()
        for passes in block.steps(UNTIL_BREAK, now, path, logs, history):
            if (k := len(logs)) == len(self.heats):
                break
            try:
                with np.errstate(all="ignore"):
                    if not k:
                        now.alone = self.models.of_the_start_alone(np.sqrt(now.variance.diagonal()))
                    log_likelihood = self._filter(block, now, self.heats[k] + now.lost, path)
            except Exception as error:
                error.add_note(
                    f"In iteration {k + 1}, near {self._text(path[-1])}. family is given a row "
                    "of parameters for each particle, along the first axis. Give bounds to keep "
                    "them where the model is defined."
                )
                raise
            if log_likelihood == -np.inf and not k:
                raise ValueError(
                    f"The likelihood is zero at the start, {self._text(start)}: observation "
                    f"{now.extinct_at} is impossible for every particle. Use a start under which "
                    "the data can occur, more particles, or a likelihood that is never exactly 0."
                )
            logs.append(log_likelihood)
            history.append(np.append(log_likelihood / 2, np.log(now.variance.diagonal()[free])))
            # The last hot pass is repeated while the fit is rising fast, or finding its scale.
            last_hot = self.heats[k] == HOT > self.heats[k + 1 : k + 2].sum()
            rising = passes >= _WINDOW and (history[-1] > history[-1 - _WINDOW] + 1).any()
            if last_hot and rising and passes - k < len(self.heats):
                del path[-1], logs[-1]
        return Climb(np.array(path), np.array(logs), now.variance / self.heats[-1], block.moves)

    def _text(self, z: np.ndarray) -> str:
        parameters = self.models.parameters
        return as_text(parameters.named(parameters.values(z)))

    def _filter(self, block: Block, now: Any, heat: float, path: list[np.ndarray]) -> float:
        """One pass. If every particle is lost, the next starts from where this one did."""
        horizon, centre = self.models.horizon, now.z.mean(axis=0)
        swarm = self.models.swarm(self._model(now, heat), block)
        mean, square = np.zeros(len(centre)), np.zeros_like(now.variance)
        lost = np.zeros(())
        for t in swarm.steps((mean, square, lost)):
            gaps, weights = swarm.states["z"] - centre, swarm.weights[0] / horizon
            mean += weights @ gaps
            lost += 1 / swarm.ess[0] - 1 / block.particles
            square += gaps.T * weights @ gaps
            if t == horizon - 1:
                break
        if swarm.extinct:
            now.extinct_at = swarm.t
            path.append(path[-1])
            return -np.inf
        swarm.select()
        now.lost = min(float(lost), _MOST_LOST)
        now.z = swarm.states["z"][swarm.ancestors]
        # About the old centre, so that the walk lengthens in the direction of the climb.
        now.variance = (now.variance + square) / 2
        size = np.where(
            self.models.parameters.bounded, 1, np.abs(centre) + np.sqrt(self.variance.diagonal())
        )
        shrunk = 1 / np.maximum(
            np.sqrt(heat * now.variance.diagonal()) / (_WIDEST * size + 1e-300), 1
        )
        now.variance *= np.outer(shrunk, shrunk)
        path.append(centre + mean)
        return float(swarm.log_normalizer[0])

    def _model(self, now: Any, heat: float) -> FeynmanKac:
        """A parameter of the start alone makes its whole move at once, and the others by steps."""
        models, parameters, waiting = self.models, self.models.parameters, now.z
        walking = _root(heat * now.variance / models.horizon, parameters.free & ~now.alone)
        starting = np.vstack([walking, _root(heat * now.variance, now.alone)])

        def moved(rng: np.random.Generator, z: np.ndarray, root: np.ndarray) -> State:
            z = z + rng.standard_normal((len(z), len(root))) @ root
            z = z.clip(-parameters.farthest, parameters.farthest, out=z)
            return {"z": z, "theta": parameters.values(z)}

        def initial(rng: np.random.Generator, size: int) -> State:
            nonlocal waiting
            rows, waiting = moved(rng, waiting[:size], starting), waiting[size:]  # slices, in order
            x = models.at(rows["theta"], 0).chain.initial(rng, size)
            return rows | {"x": states.checked("initial", 0, x, size, scan=False)}

        def step(rng: np.random.Generator, t: int, old: State) -> State:
            rows = moved(rng, old["z"], walking)
            return rows | {"x": models.at(rows["theta"], t).chain.step(rng, t, old["x"])}

        def log_potential(t: int, old: State, rows: State) -> Any:
            return models.at(rows["theta"], t).log_potential(t, old["x"], rows["x"])

        return FeynmanKac(Chain(initial, step), log_potential, models.horizon)


def _root(variance: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """R, (chosen, d), for which R'R is this variance among the chosen, and 0 elsewhere."""
    own, root = variance[np.ix_(chosen, chosen)], np.zeros((chosen.sum(), len(chosen)))
    root[:, chosen] = np.linalg.cholesky(own + 1e-9 * np.diag(own.diagonal() + 1e-290)).T
    return root
