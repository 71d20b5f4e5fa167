"""`TailEstimate`, and the potentials that it learns on request."""

import dataclasses
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...._engine.core import states
from ...._engine.core.model import FeynmanKac
from ...._engine.core.random import entropy
from ...._engine.core.states import State
from ...._engine.results.estimates import Estimate, extend, plain, with_warning
from ...._engine.results.portable import Portable
from ...shared.probability import ByThreshold, pooled_probability
from ...shared.weighted_sample import SampledEstimate
from . import report
from .final_run import FinalRun
from .potentials import learn_model
from .problem import Problem
from .runs import FINAL_REPLICATES

_FEW_LINEAGES = 30


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class TailEstimate(SampledEstimate, ByThreshold):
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

    particles: int
    paths: State | None
    times: np.ndarray | None
    _guide: Portable[Callable[[], FeynmanKac]]

    @functools.cached_property
    def model(self) -> FeynmanKac:
        """Potentials on the chain's own states that lead to the event, at the highest threshold.

        They are learned at the first use, by further pilots.
        """
        return self._guide.get()()

    def __getstate__(self) -> dict[str, Any]:
        return {name: part for name, part in vars(self).items() if name != "model"}

    def _with_model(self, arguments: dict[str, Any]) -> "TailEstimate":
        """For a result that a checkpoint kept without its functions."""
        names = "chain", "score", "horizon", "when", "max_cost", "steer"
        given = {name: arguments[name] for name in names} | {"threshold": np.max(self.threshold)}
        return dataclasses.replace(
            self, _guide=Portable(functools.partial(learn_model, **given, rng=0))
        )

    def mean(self, h: Callable[[State], ArrayLike] | ArrayLike) -> Estimate:
        """Estimate a mean given the event: of ``h(states)``, or of values with one row a path.

        So ``p.mean(p.times)`` is the mean time of the hit, and ``p.mean(p.paths)`` the mean path.
        """
        if self.paths is None:
            raise ValueError("This estimate kept no paths. Ask for them with keep_paths=True.")
        return super().mean(h)


def pool_final_runs(
    problem: Problem, finals: list[FinalRun], thresholds: np.ndarray
) -> TailEstimate:
    """The final runs as one estimate, in the shape and the order of the thresholds."""
    levels, entries = np.unique(thresholds, return_inverse=True)
    run, event, budget = finals[-1].run, problem.setting.event, problem.budget
    sample, lineages = _pooled_paths(finals[-1])
    pooled = pooled_probability(
        [a.run.sums for a in finals], len(levels), entries.reshape(thresholds.shape), budget.cost
    )
    arguments = {
        "chain": event.chain,
        "score": event.score,
        "threshold": levels[-1],
        "horizon": event.horizon,
    }
    arguments |= {
        "when": "ever" if event.ever else "end",
        "max_cost": budget.max_cost,
        "steer": problem.options.steer,
    }
    estimate = extend(
        pooled,
        TailEstimate,
        threshold=plain(thresholds),
        method=report.describe(problem, finals),
        particles=run.sums.size,
        _guide=Portable(
            functools.partial(learn_model, **arguments, rng=entropy(budget.running.rng)[0])
        ),
        _log_stages=None,
        _errors=None,
        **sample,
    )
    if np.any(np.asarray(estimate.log_value) > -1e-12):
        paths = finals[0].run.sums.size * FINAL_REPLICATES
        sure = f"All {paths:,} paths met the event, so 1 - p is likely below {3 / paths:.0e}."
        estimate = with_warning(estimate, sure)
    if lineages >= _FEW_LINEAGES:
        return estimate
    return with_warning(
        estimate,
        f"The paths rest on about {lineages:.0f} independent lineages, so they show little of "
        "their variety. Ask for a smaller relative_error, or raise max_cost.",
    )


def _pooled_paths(final: FinalRun) -> tuple[dict[str, Any], float]:
    """The fields of a `TailEstimate` that hold its sample, and the effective number of lineages."""
    if not (samples := final.run.samples):
        return dict.fromkeys(("paths", "times", "states", "weights", "_groups")), math.inf
    paths, times, log_weights, owners, _ = map(states.concatenate, zip(*samples, strict=True))
    weights = np.exp(log_weights - log_weights.max())
    weights /= weights.sum()
    families = np.concatenate([(k << 40) + sample.families for k, sample in enumerate(samples)])
    lineages = (
        1 / np.square(np.bincount(np.unique(families, return_inverse=True)[1], weights)).sum()
    )
    at_the_hit = states.apply(lambda part: part[:, -1], paths)
    fields = {"paths": paths, "times": times, "states": at_the_hit, "weights": weights}
    return fields | {"_groups": owners}, lineages
