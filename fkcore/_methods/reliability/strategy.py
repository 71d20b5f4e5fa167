"""How `failure_probability` spends its evaluations: search, sample, and if need be start again."""

from typing import NamedTuple

import numpy as np

from .limit_state import LimitState
from .mixture import Mixture
from .pool import Pool
from .sampling import ImportanceSample, Sample
from .search import Search, first_law
from .subset_sample import SubsetSample, pilot_stages

_REPLICATES = 24
_USUAL_SEARCH, _LONGEST_SEARCH = 0.45, 0.75  # shares of the budget
_LEAST_SAMPLE = 768
ENOUGH_FAILURES = 30  # effective, for an error bar to be believed
_ANCHOR_SPACING = np.log(20)  # one fit serves the thresholds whose probabilities are this close
_MOST_REFITS = 3
_SUBSET_PILOT = 150_000  # evaluations, at most


class Outcome(NamedTuple):
    sample: Sample
    search: Search  # at the lowest threshold
    doubt: str | None = None

    @property
    def unseen_share(self) -> float:
        """The subset method does not lean on the modes that the search found."""
        return self.search.census.unseen_share if isinstance(self.sample, ImportanceSample) else 0.0


class Strategy:
    """``thresholds`` increase, so the first is the rarest."""

    def __init__(
        self,
        limit_state: LimitState,
        thresholds: np.ndarray,
        error: float,
        max_cost: int,
        rng: np.random.Generator,
    ) -> None:
        self._limit_state, self._thresholds, self._rng = limit_state, thresholds, rng
        self._error, self._max_cost = error, max_cost
        usual_batch = min(150 + 2 * limit_state.laws.dimension, 2500)
        self._batch = min(usual_batch, max(max_cost // 10, 4))

    @property
    def _left(self) -> int:
        return self._max_cost - self._limit_state.cost

    def run(self) -> Outcome:
        pool = Pool(self._limit_state, self._rng)
        pool.draw(first_law(pool.dimension), self._batch)
        searches = self._searches(pool)
        rarest, sample = searches[0], self._refitted(searches)
        log_rarity = max(-rarest.log_level_probability, 3)
        if self._struggles(sample, log_rarity) and (chains := self._chains(rarest, log_rarity)):
            if _variance(chains) < 2 * _variance(sample) or sample.effective_failures.min() < 10:
                self._complete(chains)
                return _believed(chains, sample, rarest)
            self._complete(sample)
            return _believed(sample, chains, rarest)
        self._complete(sample)
        return Outcome(sample, rarest)

    def _refitted(self, searches: list[Search]) -> ImportanceSample:
        """A sample that proves a small part of what is needed is better spent on the fit."""
        pool, before, sample = searches[0].pool, np.inf, self._importance_sample(searches)
        for _ in range(_MOST_REFITS):
            small_part = min(self._needed(sample), self._left) >= 4 * sample.cost
            if not small_part or pool.full or _variance(sample) >= before / 1.5:
                break
            assert sample.latest is not None
            pool.add(sample.mixture, sample.latest.z, sample.latest.margins)
            for search in searches:
                search.run(*[self._limit_state.cost + self._left / 4] * 2)
            before, sample = _variance(sample), self._importance_sample(searches)
        return sample

    def _searches(self, pool: Pool) -> list[Search]:
        """One at the lowest threshold, and then one wherever the probability has grown enough."""
        searches = [Search(pool, self._thresholds[0], self._batch)]
        usual = _USUAL_SEARCH * self._max_cost
        searches[0].run(usual, _LONGEST_SEARCH * self._max_cost)
        for threshold in self._thresholds[1:]:
            least_new = searches[-1].log_probability + _ANCHOR_SPACING
            if pool.log_mass((pool.margins <= threshold).any(axis=1)) > least_new:
                searches.append(Search(pool, threshold, self._batch))
                searches[-1].run(usual, usual)
        return searches

    def _importance_sample(self, searches: list[Search]) -> ImportanceSample:
        mixture = Mixture.of(*((1.0, search.final_law()) for search in searches))
        replicates = min(_REPLICATES, self._left)
        sample = ImportanceSample(
            mixture, self._limit_state, self._thresholds, replicates, self._rng
        )
        rows = max(_LEAST_SAMPLE * len(searches), min(self._limit_state.cost // 2, 2000))
        self._extend(sample, rows)
        return sample

    def _extend(self, sample: Sample, cost: float) -> bool:
        each = sample.replicates * sample.draw_cost
        draws = int(min(max(np.ceil(cost / each), sample.least_draws), self._left // each))
        if draws and 0.6 * self._left < draws * each:
            draws = self._left // each
        if draws < sample.least_draws:
            return False
        sample.extend(draws)
        return True

    def _needed(self, sample: Sample) -> float:
        """The further evaluations that the error asked seems to need, where failures were met."""
        met = sample.effective_failures > 0
        if not met.any():
            return 0.0
        errors, failures = sample.relative_errors[met], sample.effective_failures[met]
        growth = max((errors.max() / self._error) ** 2, ENOUGH_FAILURES / failures.min())
        return max(growth - 1, 0) * sample.cost

    def _complete(self, sample: Sample) -> None:
        while needed := self._needed(sample):
            # Large steps, so that a sample seldom stops on an error bar that is small by luck.
            if not self._extend(sample, np.clip(1.2 * needed, sample.cost / 2, 3 * sample.cost)):
                return

    def _struggles(self, sample: ImportanceSample, log_rarity: float) -> bool:
        """Whether the weights are too uneven to trust, or no better than the subset method.

        That method's relative variance is about 3 log(p)^2 an evaluation. Uneven weights hide
        part of theirs, so they must do far better.
        """
        limit = max(log_rarity**2, 50)
        if 0 < sample.effective_failures.min() < ENOUGH_FAILURES:
            self._extend(sample, min(ENOUGH_FAILURES * limit, self._left / 8))
        return bool(sample.effective_failures.min() * limit < sample.cost)

    def _chains(self, rarest: Search, log_rarity: float) -> SubsetSample | None:
        def score(margins: np.ndarray) -> np.ndarray:
            return -rarest.safety(margins)

        if self._left < 8 * _REPLICATES * SubsetSample.least_draws * log_rarity:
            return None
        allowance = min(self._left / 4, _SUBSET_PILOT)
        if not (stages := pilot_stages(self._limit_state, score, allowance, self._rng)):
            return None
        chains = SubsetSample(
            stages, score, self._limit_state, self._thresholds, _REPLICATES, self._rng
        )
        # About a third of what the method usually needs, as a trial.
        cost = min((log_rarity / max(self._error, 0.03)) ** 2, self._left / 3)
        return chains if self._extend(chains, cost) else None


def _variance(sample: Sample) -> float:
    """The relative variance times the cost, at the worst threshold."""
    errors = sample.relative_errors
    return float(np.where(np.isnan(errors), np.inf, errors).max()) ** 2 * sample.cost


def _believed(chosen: Sample, other: Sample, rarest: Search) -> Outcome:
    """Either method errs by missing failures, so one that finds far more of them is believed."""
    with np.errstate(invalid="ignore"):
        shortfall = 1 - np.exp(chosen.log_probabilities - other.log_probabilities)
        margin = 3.5 * np.hypot(other.relative_errors, np.nan_to_num(chosen.relative_errors))
    if not (shortfall > margin).any():
        return Outcome(chosen, rarest)
    return Outcome(
        other,
        rarest,
        f"Failures that {other.method} met were missed by {chosen.method}, so the estimate may "
        "be too low. Give each failure mode a column of its own, or raise max_cost.",
    )
