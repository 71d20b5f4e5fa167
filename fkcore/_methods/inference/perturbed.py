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
from ..._engine.core.model import FeynmanKac
from ..._engine.core.random import stream
from ..._engine.core.selection import Selection
from ..._engine.core.states import State
from ..._engine.running.blocks import UNTIL_BREAK, Block
from ..._engine.validation.advice import as_text
from .family import RowModels
from .parameters import Parameters

HOT, COLD = 1.5, 0.25  # a
_WIDEST = 2.0  # the deviation over one pass of a log or a logit, or of a value in its own size
_MOST_LOST = 3.0
_TRIED_ROWS, _WINDOW = 50, 4
_SYSTEMATIC = Selection("systematic")


class Climb(NamedTuple):
    """What one replicate sends back."""

    z: np.ndarray  # (iterations + 1, d): the start, and the mean over each pass
    log_likelihoods: np.ndarray
    variance: np.ndarray  # (d, d): P / a at the end, which is about 1 / I
    cost: int


def log_likelihoods(models: RowModels, theta: np.ndarray, block: Block) -> np.ndarray:
    """Of plain filters, one a replicate."""
    swarm = models.swarm(models.fixed(theta), block, _SYSTEMATIC)
    for t in swarm.steps(()):
        if t == models.horizon - 1:
            break
    return swarm.log_normalizer


def _of_the_start_alone(
    models: RowModels, parameters: Parameters, widths: np.ndarray
) -> np.ndarray:
    """The parameters that change no move and no potential, along some paths."""
    rng = stream([0], 0)
    z = np.tile(parameters.coordinates(parameters.start), (_TRIED_ROWS, 1))
    z += widths * rng.standard_normal(z.shape)
    x, alone = models.at(parameters.values(z)).chain.initial(rng, len(z)), parameters.free

    def outcome(t: int, z: np.ndarray) -> tuple[State, list[np.ndarray]]:
        model = models.at(parameters.values(z), t)
        new = model.chain.step(stream([0], t), t, states.copy(x)) if t else x
        return new, [*states.arrays(new), np.asarray(model.log_potential(t, x, new))]

    for t in range(models.horizon):
        new, usual = outcome(t, z)
        for k in np.flatnonzero(alone):
            _, other = outcome(t, np.where(np.arange(z.shape[1]) == k, z[::-1], z))
            alone[k] = all(a.tobytes() == b.tobytes() for a, b in zip(usual, other, strict=True))
        if not alone.any():
            break
        x = new
    return alone


@dataclass(frozen=True)
class PerturbedFilters:
    """The task of one replicate. ``heats`` has each pass's a, and ``variance`` guesses 1 / I."""

    models: RowModels
    parameters: Parameters
    heats: np.ndarray
    variance: np.ndarray

    def __call__(self, block: Block) -> Climb:
        parameters = self.parameters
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
                        widths = np.sqrt(now.variance.diagonal())
                        now.alone = _of_the_start_alone(self.models, parameters, widths)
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
        return as_text(self.parameters.named(self.parameters.values(z)))

    def _filter(self, block: Block, now: Any, heat: float, path: list[np.ndarray]) -> float:
        """One pass. If every particle is lost, the next starts from where this one did."""
        horizon, centre = self.models.horizon, now.z.mean(axis=0)
        swarm = self.models.swarm(self._model(now, heat), block, _SYSTEMATIC)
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
            self.parameters.bounded, 1, np.abs(centre) + np.sqrt(self.variance.diagonal())
        )
        shrunk = 1 / np.maximum(
            np.sqrt(heat * now.variance.diagonal()) / (_WIDEST * size + 1e-300), 1
        )
        now.variance *= np.outer(shrunk, shrunk)
        path.append(centre + mean)
        return float(swarm.log_normalizer[0])

    def _model(self, now: Any, heat: float) -> FeynmanKac:
        """A parameter of the start alone makes its whole move at once, and the others by steps."""
        models, parameters = self.models, self.parameters
        walking = _root(heat * now.variance / models.horizon, parameters.free & ~now.alone)
        starting = np.vstack([walking, _root(heat * now.variance, now.alone)])

        def move(rng: np.random.Generator, t: int, old: State) -> State:
            root = walking if t else starting
            z = old["z"] + rng.standard_normal((len(old["z"]), len(root))) @ root
            z = z.clip(-parameters.farthest, parameters.farthest, out=z)
            return {"z": z, "theta": parameters.values(z)}

        return models.carrying({"z": now.z}, move)


def _root(variance: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """R, (chosen, d), for which R'R is this variance among the chosen, and 0 elsewhere."""
    own, root = variance[np.ix_(chosen, chosen)], np.zeros((chosen.sum(), len(chosen)))
    root[:, chosen] = np.linalg.cholesky(own + 1e-9 * np.diag(own.diagonal() + 1e-290)).T
    return root
