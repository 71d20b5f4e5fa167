"""The sample that counts: independent replicates of a frozen law, which can be extended."""

import warnings
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, ndtri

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
    draws : how many each replicate has made.
    draw_cost : the most evaluations that a draw takes.
    least_draws : the fewest that are worth making together.
    """

    method: str
    draw_cost = least_draws = 1

    def __init__(
        self,
        limit_state: LimitState,
        thresholds: np.ndarray,
        replicates: int,
        rng: np.random.Generator,
    ) -> None:
        self.limit_state, self.thresholds, self.rng = limit_state, thresholds, rng
        self.replicates, self.draws = replicates, 0
        self._log_sums = np.full((replicates, len(thresholds)), -np.inf)
        self._log_squares = np.full(len(thresholds), -np.inf)
        self.log_undefined, self.undefined = -np.inf, np.empty(0)  # mass, and its heaviest point
        self._heaviest_undefined = -np.inf
        self.failures: Weighted | None = None

    def extend(self, draws: int) -> None:
        """Make this many more draws in each replicate."""
        numbers = draws * self.replicates * self.limit_state.laws.dimension
        for part in np.array_split(np.arange(draws), min(-(-numbers // _MOST_NUMBERS), draws)):
            self._draw(len(part))
            self.draws += len(part)

    def _draw(self, draws: int) -> None:
        raise NotImplementedError

    @property
    def cost(self) -> int:
        """At most."""
        return self.draws * self.replicates * self.draw_cost

    @property
    def log_estimates(self) -> np.ndarray:
        """Shape (replicates, thresholds)."""
        return self._log_sums - np.log(self.draws)

    @property
    def log_probabilities(self) -> np.ndarray:
        return logsumexp(self.log_estimates, axis=0) - np.log(self.replicates)

    @property
    def relative_errors(self) -> np.ndarray:
        """NaN where nothing failed."""
        return self._ratios.std(axis=0, ddof=1) / np.sqrt(self.replicates)

    @property
    def skewnesses(self) -> np.ndarray:
        """Of a replicate, where positive."""
        with np.errstate(invalid="ignore", divide="ignore"):
            third = np.mean((self._ratios - 1) ** 3, axis=0)
            return np.nan_to_num(third / self._ratios.std(axis=0) ** 3, posinf=0).clip(0)

    @property
    def _ratios(self) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return np.exp(self.log_estimates - self.log_probabilities)

    @property
    def effective_failures(self) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return np.nan_to_num(np.exp(2 * logsumexp(self._log_sums, axis=0) - self._log_squares))

    def _count(self, points: Weighted) -> None:
        undefined = np.isnan(points.margins).any(axis=1)
        least = np.fmin.reduce(points.margins, axis=1)
        # One margin that has failed settles the matter, whatever the others are.
        if (rows := np.flatnonzero(undefined & ~(least <= self.thresholds[0]))).size:
            logs = points.log_weights[rows]
            self.log_undefined = np.logaddexp(self.log_undefined, logsumexp(logs))
            if logs.max() > self._heaviest_undefined:
                self._heaviest_undefined, self.undefined = logs.max(), points.z[rows[logs.argmax()]]
        firsts = np.where(undefined, 0, np.searchsorted(self.thresholds, least))
        sums = np.full((self.replicates, len(self.thresholds) + 1), -np.inf)
        squares = np.full(len(self.thresholds) + 1, -np.inf)
        np.logaddexp.at(sums, (points.replicates, firsts), points.log_weights)
        np.logaddexp.at(squares, firsts, 2 * points.log_weights)
        self._log_sums = np.logaddexp(self._log_sums, np.logaddexp.accumulate(sums, axis=1)[:, :-1])
        self._log_squares = np.logaddexp(self._log_squares, np.logaddexp.accumulate(squares)[:-1])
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
        thresholds: np.ndarray,
        replicates: int,
        rng: np.random.Generator,
    ) -> None:
        from scipy.stats import qmc

        super().__init__(limit_state, thresholds, replicates, rng)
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
