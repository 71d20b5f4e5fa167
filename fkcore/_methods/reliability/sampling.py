"""The sample that counts: independent replicates of a frozen law, which can be extended."""

import warnings
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, ndtri

from ..._engine.core.random import Generator
from ..shared.probability import sums_by_level
from ..shared.sizing import STEADY, Replicates
from .limit_state import LimitState
from .mixture import Mixture

_QUASI_COLUMNS = 6
_MOST_NUMBERS = 2**21  # in a batch, and about as many in the failures kept
_ROWS_KEPT = (2000, 20_000)


class Weighted(NamedTuple):
    """Evaluated points. Over the draws of a replicate, their weights add up to probabilities."""

    z: np.ndarray
    margins: np.ndarray
    log_weights: np.ndarray
    replicates: np.ndarray

    def take(self, rows: np.ndarray) -> "Weighted":
        return Weighted(*(part[rows] for part in self))

    @classmethod
    def joined(cls, parts: list["Weighted"]) -> "Weighted":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


class Sample:
    """The sums of each replicate at each of the increasing thresholds, and the rarest failures.

    Attributes
    ----------
    draw_cost : the most evaluations that a draw takes.
    least_draws : the fewest that are worth making together.
    """

    method: str
    draw_cost = least_draws = 1

    def __init__(
        self,
        limit_state: LimitState,
        replicates: int,
        rng: Generator,
    ) -> None:
        self.limit_state, self.thresholds, self.rng = limit_state, limit_state.thresholds, rng
        self.replicates, self.sums = replicates, Replicates()
        self._log_sums = np.empty(0)  # of the batch that is being drawn
        self.log_undefined, self.undefined = -np.inf, np.empty(0)  # mass, and its heaviest point
        self._heaviest_undefined = -np.inf
        self.failures: Weighted | None = None

    def extend(self, draws: int) -> None:
        """Make this many more draws in each replicate."""
        numbers = draws * self.replicates * self.limit_state.laws.dimension
        for part in np.array_split(np.arange(draws), min(-(-numbers // _MOST_NUMBERS), draws)):
            self._log_sums = np.full((self.replicates, len(self.thresholds)), -np.inf)
            self._draw(len(part))
            self.sums.add(self._log_sums - np.log(len(part)), len(part))

    def _draw(self, draws: int) -> None:
        raise NotImplementedError

    @property
    def cost(self) -> int:
        """At most."""
        return self.sums.size * self.replicates * self.draw_cost

    @property
    def met(self) -> np.ndarray:
        """The thresholds at which a failure has been sampled."""
        return self.sums.log_values > -np.inf

    @property
    def steady(self) -> bool:
        return bool(self.sums.spreads[self.met].max(initial=0) <= STEADY)

    @property
    def variance(self) -> float:
        """Relative, of one evaluation, at the worst threshold."""
        return float(self.sums.errors.max()) ** 2 * self.cost

    def _count(self, points: Weighted) -> None:
        undefined = np.isnan(points.margins).any(axis=1)
        least = np.fmin.reduce(points.margins, axis=1)
        # One margin that has failed settles the matter, whatever the others are.
        if (rows := np.flatnonzero(undefined & ~(least <= self.thresholds[0]))).size:
            logs = points.log_weights[rows]
            self.log_undefined = np.logaddexp(self.log_undefined, logsumexp(logs))
            if logs.max() > self._heaviest_undefined:
                self._heaviest_undefined, self.undefined = logs.max(), points.z[rows[logs.argmax()]]
        scores, levels = np.where(undefined, np.inf, -least), -self.thresholds[::-1]
        sums = sums_by_level(scores, points.log_weights, points.replicates, levels, self.replicates)
        self._log_sums = np.logaddexp(self._log_sums, sums[:, ::-1])
        self._keep(points.take(least <= self.thresholds[0]))

    def _keep(self, new: Weighted) -> None:
        """Thin the failures by Russian roulette, which leaves every weighted sum unbiased."""
        kept = Weighted.joined([self.failures, new]) if self.failures else new
        most = np.clip(_MOST_NUMBERS // kept.z.shape[1], *_ROWS_KEPT)
        if len(kept.z) > most:
            floor = logsumexp(kept.log_weights) - np.log(0.8 * most)
            kept = kept.take(kept.log_weights + self.rng.standard_exponential(len(kept.z)) > floor)
            kept = kept._replace(log_weights=np.maximum(kept.log_weights, floor))
        self.failures = kept


class ImportanceSample(Sample):
    """Each replicate draws from the mixture along a scrambled Sobol' sequence of its own."""

    method = "importance sampling"

    def __init__(
        self,
        mixture: Mixture,
        limit_state: LimitState,
        replicates: int,
        rng: Generator,
    ) -> None:
        from scipy.stats import qmc

        super().__init__(limit_state, replicates, rng)
        self.mixture = mixture
        columns = 1 + min(limit_state.laws.dimension, _QUASI_COLUMNS)
        seeds = rng.integers(2**63, size=replicates)
        self._sequences = [qmc.Sobol(columns, bits=52, seed=int(seed)) for seed in seeds]
        self.latest: Weighted | None = None

    def _draw(self, draws: int) -> None:
        with warnings.catch_warnings(action="ignore"):  # that a power of 2 would be more even
            uniforms = np.vstack([sequence.random(draws) for sequence in self._sequences])
        noise = self.rng.standard_normal((len(uniforms), self.limit_state.laws.dimension))
        noise[:, : uniforms.shape[1] - 1] = ndtri(uniforms[:, 1:] + 2.0**-53)
        z = self.mixture.shape(uniforms[:, 0], noise, self.rng)
        replicates = np.repeat(np.arange(self.replicates), draws)
        self.latest = Weighted(z, self.limit_state(z), -self.mixture.log_ratio(z), replicates)
        self._count(self.latest)
