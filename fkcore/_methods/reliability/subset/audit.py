"""A search, after `subset_simulation`, for parts of the event that its score does not lead to."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from ...._engine.results.estimates import Estimate
from ...._engine.validation import checks
from ..design_points import RAY_COST, Descent
from ..fitting import WeightedPoints, beyond, clusters
from ..mixture import Mixture, Normal, wide

_WIDE_DRAWS, _CONFIRMING_DRAWS = 300, 150
_MOST_DESCENTS = 4
_MOST_ROWS = 1000  # of the sample, to find its centres
_SLACK = 0.3
LEAST_COST = _WIDE_DRAWS + _CONFIRMING_DRAWS + 150


class Missed(NamedTuple):
    """A mode: its most likely normals, and its probability as a multiple of the estimate."""

    point: np.ndarray
    multiple: float


class Audit:
    """Spends up to ``allowance`` evaluations of a score of standard normals, and counts them."""

    def __init__(
        self,
        score: Callable[[np.ndarray], Any],
        threshold: float,
        allowance: int,
        rng: np.random.Generator,
    ) -> None:
        self._score, self._threshold, self._allowance, self._rng = score, threshold, allowance, rng
        self.cost, self._raised, self._error = 0, 0, ""

    @property
    def notes(self) -> list[str]:
        """Why it may have missed a mode."""
        if self._allowance < LEAST_COST:
            return [
                f"max_cost left fewer than {LEAST_COST} evaluations, so no search was made for "
                "parts of the event that the score does not lead to."
            ]
        if self._raised > self.cost / 2:
            return [
                f"The score raised {self._error} at most of the far inputs that were tried, so the "
                "search for parts of the event that it does not lead to was cut short."
            ]
        return []

    def missed(self, estimate: Estimate, sample: WeightedPoints) -> Missed | None:
        """A mode that the sample lacks, and that the error bar does not allow for."""
        if self._allowance < LEAST_COST or not len(sample.z):
            return None
        log_value, dimension = float(estimate.log_value), sample.z.shape[1]
        least = np.fmax(2 * estimate.relative_error, 0.05)
        depth = max(0.3 - ndtri_exp(min(log_value, -1.0)), 2.0)
        z = wide(dimension, depth).draw(self._rng, _WIDE_DRAWS, dimension)
        z = z[self._safety(z) <= 0]
        some = sample.take(np.arange(0, len(sample.z), -(-len(sample.z) // _MOST_ROWS)))
        for part in clusters(some, np.zeros(len(some.z))):
            if np.linalg.norm(centre := some.take(part).mean) > 1.5:
                z = z[~beyond(z, centre, 0.8)]
        for _ in range(_MOST_DESCENTS):
            left = self._allowance - self.cost - _CONFIRMING_DRAWS
            if not len(z) or left < RAY_COST:
                break
            nearest = np.linalg.norm(z, axis=1).argmin()
            point = Descent(self._safety, left).from_failure(z[nearest])
            z = np.delete(z, nearest, axis=0)
            z = z[~beyond(z, point, _SLACK)]
            sampled = sample.weights[beyond(sample.z, point, _SLACK)].sum()
            by_form = log_ndtr(-np.linalg.norm(point)) - log_value
            if by_form > np.log(least / 3 + 2 * sampled):
                multiple, error = self._measured(point, log_value)
                if multiple - 2 * error > least + 2 * sampled:
                    return Missed(point, multiple - sampled)
        return None

    def _measured(self, point: np.ndarray, log_value: float) -> tuple[float, float]:
        """The probability past the plane at ``point``, with its error, in units of the estimate."""
        law = Mixture.of((1, Normal(point)))
        z = law.draw(self._rng, _CONFIRMING_DRAWS, len(point))
        hits = (self._safety(z) <= 0) & beyond(z, point, _SLACK)
        terms = hits * np.exp(np.minimum(-law.log_ratio(z) - log_value, 300))
        return terms.mean(), terms.std() / np.sqrt(len(terms))

    def _safety(self, z: np.ndarray) -> np.ndarray:
        """The run never needed these inputs, so a row at which the score raises counts as safe."""
        try:
            with np.errstate(all="ignore"):
                scores = checks.on_levels(self._score(z), self._threshold)
            gaps = self._threshold - np.asarray(scores, dtype=float).reshape(len(z))
        except Exception as error:
            if len(z) > 1:
                return np.concatenate([self._safety(half) for half in np.array_split(z, 2)])
            gaps, self._raised, self._error = np.full(1, np.inf), self._raised + 1, repr(error)
        self.cost += len(z)
        return np.where(np.isnan(gaps), np.inf, gaps)
