"""The default Markov chains at one temperature: independent proposals, mixed with local ones."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..shared.moves import retuned
from .normal_mixture import NormalMixture
from .targets import Points, log_target

_ACCEPTANCE = 0.35
_STEP_RANGE = 1.5  # local steps are spread over this many factors of e, for targets of many scales


class Kernel(NamedTuple):
    """Three kinds of proposal, made with the given ``chances``.

    An independent draw from ``law``; a Crank-Nicolson step about the nearest of its components;
    and a random walk shaped like the whole cloud, which also serves in modes that ``law`` lacks.
    """

    law: NormalMixture
    chances: tuple[float, float, float] = (0.5, 0.4, 0.1)
    step: float = 0.7  # the longest Crank-Nicolson step, at most 1
    stride: float = 1.0  # of the walk, in units of 2.38 / sqrt(d)

    def retuned(self, kinds: np.ndarray, moved: np.ndarray) -> "Kernel":
        """After a step of many chains."""
        fresh, local, walked = np.bincount(kinds, moved, 3) / np.bincount(kinds, None, 3).clip(1)
        independent = float(np.clip(2 * fresh, 0.05, 0.6))
        walk = (1 - independent) * (0.25 if len(self.law.shares) <= 2 else 0.6)
        return Kernel(
            self.law,
            (independent, 1 - independent - walk, walk),
            min(retuned(self.step, local, _ACCEPTANCE), 1.0),
            retuned(self.stride, walked, _ACCEPTANCE),
        )


class Temperature(NamedTuple):
    """An inverse temperature, and how to move at it. At beta = 0, a move is a fresh draw."""

    beta: float
    moves: int
    kernel: Kernel | None = None


class Chains:
    """One Metropolis-Hastings chain a row, for prior x likelihood**beta.

    Attributes
    ----------
    points : the current states.
    log_ratios : log(target / law) at each of them.
    """

    def __init__(
        self,
        evaluate: Callable[[np.ndarray], Points],
        beta: float,
        law: NormalMixture,
        start: Points,
    ) -> None:
        self._evaluate, self._beta, self._law = evaluate, beta, law
        self.points = {key: start[key].copy() for key in ("u", "x", "log_prior", "log_likelihood")}
        self.log_ratios, self._responsibilities = self._against_law(start)

    def step(self, rng: np.random.Generator, kernel: Kernel) -> tuple[np.ndarray, np.ndarray]:
        """The kind of each row's proposal, and which rows moved."""
        law, u, rows = self._law, self.points["u"], len(self.log_ratios)
        kinds = np.searchsorted(np.cumsum(kernel.chances)[:-1], rng.random(rows))
        local, walk = kinds == 1, kinds == 2
        spread = np.exp(-_STEP_RANGE * rng.random(rows) ** 2)
        steps = np.where(local, kernel.step * spread, 1.0)
        kept = np.where(walk, 1.0, np.sqrt(1 - steps**2))
        steps[walk] = kernel.stride * 2.38 / np.sqrt(u.shape[1]) * spread[walk]
        chances = np.where(local, self._responsibilities, law.shares[:, None] * ~walk)
        proposed = self._evaluate(law.propose(rng, u, chances, kept, steps))
        log_ratios, responsibilities = self._against_law(proposed)
        # The walk is symmetric, and the other two are reversible for the law.
        old = np.where(walk, log_target(self.points, self._beta), self.log_ratios)
        new = np.where(walk, log_target(proposed, self._beta), log_ratios)
        # Not a difference of the two, which is NaN when both are -inf.
        moved = new > old - rng.standard_exponential(rows)
        for key, values in self.points.items():
            values[moved] = proposed[key][moved]
        self.log_ratios[moved] = log_ratios[moved]
        self._responsibilities[:, moved] = responsibilities[:, moved]
        return kinds, moved

    def _against_law(self, points: Points) -> tuple[np.ndarray, np.ndarray]:
        log_density, responsibilities = self._law.evaluate(points["u"])
        return log_target(points, self._beta) - log_density, responsibilities
