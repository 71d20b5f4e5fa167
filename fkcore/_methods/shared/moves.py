"""The default Markov chain Monte Carlo moves on real vectors, and the rule that tunes them.

A move is tuned on a pilot population and then frozen. One that is tuned on the particles
that it moves would bias their normalizing constant by order 1/N.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..._engine.core import states

# A point "x", with the "log_prior" and "log_likelihood" that spare evaluating it again.
# Any further entry (a particle filter, say) travels with its row.
Evaluated = dict[str, states.State]


@dataclass(frozen=True)
class RandomWalk:
    """The symmetric proposal x + scale * factor @ N(0, I), for x of any shape a particle."""

    factor: np.ndarray
    scale: float

    @classmethod
    def fit(cls, x: np.ndarray, scale: float | None = None) -> "RandomWalk":
        """Shape the steps like the equally weighted cloud x.

        The default scale, 2.38 / sqrt(d), is the best one for a Gaussian target.
        """
        flat = x.reshape(len(x), -1)
        size, dimension = flat.shape
        centred = flat - flat.mean(axis=0)
        spread = centred.std(axis=0)
        standard = centred / np.where(spread > 0, spread, 1.0)
        correlation = standard.T @ standard / size
        # Shrink by the share of the correlations that is sampling noise, so that a cloud
        # with few points for its dimension still explores every direction.
        off_diagonal = correlation[~np.eye(dimension, dtype=bool)]
        noise = np.sum((1 - off_diagonal**2) ** 2) / size
        floor = 1e-10 if size > 2 * dimension else 0.1
        shrinkage = np.clip(2 * noise / max(np.sum(off_diagonal**2), 1e-300), floor, 1.0)
        correlation = (1 - shrinkage) * correlation + shrinkage * np.eye(dimension)
        factor = spread[:, None] * np.linalg.cholesky(correlation)
        return cls(factor, 2.38 / np.sqrt(dimension) if scale is None else scale)

    def propose(self, rng: np.random.Generator, x: np.ndarray) -> np.ndarray:
        noise = rng.standard_normal((len(x), len(self.factor)))
        return x + (noise @ (self.scale * self.factor.T)).reshape(x.shape)


def metropolis(
    rng: np.random.Generator,
    current: Evaluated,
    walk: RandomWalk,
    evaluate: Callable[[np.ndarray], Evaluated],
    beta: float = 1.0,
) -> tuple[Evaluated, np.ndarray]:
    """Make one step that leaves prior * likelihood**beta invariant, for beta > 0.

    Returns the new rows, and a mask of those that moved.
    """
    proposed = evaluate(walk.propose(rng, current["x"]))
    old, new = (rows["log_prior"] + beta * rows["log_likelihood"] for rows in (current, proposed))
    # Not a difference of the two, which is NaN when both are -inf.
    accepted = new > old - rng.standard_exponential(len(old))
    return states.apply(partial(where, accepted), proposed, current), accepted


def crank_nicolson(rng: np.random.Generator, step: float, z: np.ndarray) -> np.ndarray:
    """Propose sqrt(1 - step**2) z + step N(0, I), which is reversible for N(0, I).

    Only the level set can reject it, so its acceptance does not fall with the dimension.
    """
    proposal = rng.standard_normal(z.shape)
    proposal *= step
    proposal += np.sqrt(1 - step**2) * z
    return proposal


def retuned(scale: float, acceptance: float, aim: float) -> float:
    """Lengthen a step that is accepted more often than the aim, and shorten it otherwise."""
    return scale * float(np.exp(1.5 * (acceptance - aim)))


def where(mask: np.ndarray, chosen: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Take the rows of `chosen` where the mask is true, and those of `other` elsewhere."""
    return np.where(mask.reshape(-1, *[1] * (chosen.ndim - 1)), chosen, other)
