"""`TailEstimate`, and the potentials that it learns on request."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...._engine.core import states
from ...._engine.core.model import FeynmanKac
from ...._engine.core.states import State
from ...._engine.results.estimates import Estimate, Numbers
from ...._engine.results.tables import Fact
from ...._engine.running.call import Running
from ...shared.probability import Probability
from ...shared.weighted_sample import SampledEstimate
from .answer import Answer
from .budget import Budget
from .event import Event
from .ladder.estimator import best_pilots
from .ladder.guide import Guide
from .replicates import FINAL_REPLICATES
from .solve import ladder_indices
from .steering.explore import explore

FEW_LINEAGES = 30


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class TailEstimate(SampledEstimate, Probability):
    """The `Estimate` of `tail_probability`: a scalar, or one entry a threshold.

    Attributes
    ----------
    threshold : float or ndarray
    method : str
        What was used, and what could not be searched. It is printed with the estimate.
    particles : int
        The size of each final replicate.
    paths : array or dict of arrays, or None
        With ``keep_paths``, a sample of the paths given the event, shape (rows, n + 1, ...),
        pooled over the replicates. A path that hit before the horizon stays where it hit.
    weights, times, states : array or None
        With ``keep_paths``, each path's weight (they sum to 1), and the time and state of its hit.
    """

    threshold: Numbers
    method: str
    particles: int
    paths: State | None
    times: np.ndarray | None
    _guide: Callable[[], Guide]

    @functools.cached_property
    def model(self) -> FeynmanKac:
        """Potentials on the chain's own states that lead to the event, at the highest threshold.

        Unless selection gave the estimate, they are learned at the first use, by further pilots.
        """
        guide = self._guide()
        return FeynmanKac(guide.event.chain, guide, guide.event.horizon)

    def mean(self, h: Callable[[State], ArrayLike] | ArrayLike) -> Estimate:
        """Estimate a mean given the event: of ``h(states)``, or of values with one row a path.

        So ``p.mean(p.times)`` is the mean time of the hit, and ``p.mean(p.paths)`` the mean path.
        """
        if self.paths is None:
            raise ValueError("This estimate kept no paths. Ask for them with keep_paths=True.")
        return super().mean(h)

    def __repr__(self) -> str:
        return f"{super().__repr__()}\n  Method: {self.method}"

    def _labels(self) -> dict[str, Numbers]:
        return {"threshold": self.threshold}

    def _facts(self) -> list[Fact]:
        return [*super()._facts(), ("method", self.method)]


def learn_guide(event: Event, max_cost: int, seed: list[int]) -> Guide:
    budget = Budget(max_cost, Running(np.random.SeedSequence(seed)))
    setting, plain_paths = explore(event, False, budget)
    budget = budget.part(1 / 4)
    pilots = best_pilots(event, ladder_indices(setting, plain_paths, budget), budget)
    pilots.go_on(budget)
    return pilots.guide()


def pooled_paths(answer: Answer) -> tuple[dict[str, Any], float]:
    """The fields of a `TailEstimate` that hold its sample, and the effective number of lineages."""
    samples, lines = [], 0
    for stratum in answer.strata:
        final, first = stratum.latest, 0
        together = len(final.logs) // FINAL_REPLICATES
        for block in final.blocks:
            if sample := block.sample:
                log_weights = sample.log_weights + stratum.log_chance - math.log(together)
                owners, families = (sample.owners + first) // together, sample.families + lines
                samples.append(
                    sample._replace(log_weights=log_weights, owners=owners, families=families)
                )
            first, lines = first + len(block.logs), lines + len(block.logs) * final.particles
    if not samples:
        return dict.fromkeys(("paths", "times", "states", "weights", "_groups")), math.inf
    paths, times, log_weights, owners, families = map(
        states.concatenate, zip(*samples, strict=True)
    )
    weights = np.exp(log_weights - log_weights.max(initial=-np.inf))
    weights /= weights.sum()
    by_family = np.bincount(np.unique(families, return_inverse=True)[1], weights)
    lineages = 1 / np.square(by_family).sum() if len(weights) else 0.0
    at_the_hit = states.apply(lambda part: part[:, -1], paths)
    fields = {"paths": paths, "times": times, "states": at_the_hit, "weights": weights}
    return fields | {"_groups": owners}, lineages
