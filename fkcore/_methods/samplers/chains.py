"""The default Markov chains at one temperature: independent proposals, mixed with local ones."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .normal_mixture import NormalMixture
from .targets import Points, log_target

_STEP_RANGE = 1.5  # local steps are spread over this many factors of e, for targets of many scales


class Kernel(NamedTuple):
    """Proposals that are reversible for ``law``: a draw from it, or else a local step."""

    law: NormalMixture
    independent: float  # the share of the proposals
    step: float  # the longest local one, at most 1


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

    def step(
        self, rng: np.random.Generator, independent: float, step: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Which rows had an independent proposal, and which moved."""
        rows = len(self.log_ratios)
        fresh = rng.random(rows) < independent
        steps = np.where(fresh, 1.0, step * np.exp(-_STEP_RANGE * rng.random(rows) ** 2))
        chances = np.where(fresh, self._law.shares[:, None], self._responsibilities)
        proposed = self._evaluate(self._law.propose(rng, self.points["u"], chances, steps))
        log_ratios, responsibilities = self._against_law(proposed)
        # Not a difference of the two, which is NaN when both are -inf.
        moved = log_ratios > self.log_ratios - rng.standard_exponential(rows)
        for key, values in self.points.items():
            values[moved] = proposed[key][moved]
        self.log_ratios[moved] = log_ratios[moved]
        self._responsibilities[:, moved] = responsibilities[:, moved]
        return fresh, moved

    def _against_law(self, points: Points) -> tuple[np.ndarray, np.ndarray]:
        log_density, responsibilities = self._law.evaluate(points["u"])
        return log_target(points, self._beta) - log_density, responsibilities
