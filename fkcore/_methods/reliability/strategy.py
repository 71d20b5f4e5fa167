"""How `failure_probability` spends its evaluations: pilot, sample, and if need be start again."""

from typing import NamedTuple

import numpy as np

from ..._engine.core.random import Generator
from ..shared.sizing import extend_to
from .limit_state import LimitState
from .mixture import Mixture
from .pilot import CrossEntropyPilot, first_law
from .pool import Pool
from .sampling import ImportanceSample, Sample
from .subset.sample import SubsetSample, pilot_stages

_REPLICATES = 24
_USUAL_PILOT, _LONGEST_PILOT = 0.45, 0.75  # shares of the budget
_LEAST_SAMPLE = 768
_SPACING = np.log(100)  # two pilots serve the thresholds between, if their answers are this close
_MOST_REFITS = 3
_SUBSET_PILOT = 150_000  # evaluations, at most


class Outcome(NamedTuple):
    sample: Sample
    pilots: list[CrossEntropyPilot]  # by increasing threshold
    doubt: str | None = None

    @property
    def unseen_share(self) -> float:
        """The subset method does not lean on the modes that the pilots found."""
        if not isinstance(self.sample, ImportanceSample):
            return 0.0
        return max(pilot.mode_count.unseen_share for pilot in self.pilots)


class Strategy:
    """It can be asked again, for a smaller error or with a larger budget."""

    def __init__(self, limit_state: LimitState, rng: Generator) -> None:
        self._limit_state, self._rng, self._pool = limit_state, rng, Pool(limit_state, rng)
        self._error, self._max_cost = 1.0, 0
        self._outcome: Outcome | None = None

    def run(self, error: float, max_cost: int) -> Outcome:
        """An earlier sample is extended. If it was in doubt, only its pilots' points are kept."""
        outcome, richer = self._outcome, max_cost > self._max_cost
        self._error, self._max_cost = error, max_cost
        if outcome and not (richer and _in_doubt(outcome)):
            self._complete(outcome.sample)
            return outcome
        self._outcome = self._from_pilots(self._pilots())
        return self._outcome

    @property
    def _left(self) -> int:
        return max(self._max_cost - self._limit_state.cost, 0)

    def _pilots(self) -> list[CrossEntropyPilot]:
        """Failures are nested, so the pilots on either side of a threshold have met its modes."""
        thresholds, pool, spent = self._limit_state.thresholds, self._pool, self._limit_state.cost
        batch = min(150 + 2 * pool.dimension, 2500, max(self._left // 10, 4))
        usual, most = (spent + share * self._left for share in (_USUAL_PILOT, _LONGEST_PILOT))
        pool.draw(first_law(pool.dimension), batch)

        def pilot_at(k: int) -> CrossEntropyPilot:
            pilot = CrossEntropyPilot(pool, thresholds[k], batch)
            pilot.run(usual, usual if k else most)
            return pilot

        def inner(
            low: int, rarer: CrossEntropyPilot, high: int, likelier: CrossEntropyPilot
        ) -> list[CrossEntropyPilot]:
            if high - low < 2 or likelier.log_probability <= rarer.log_probability + _SPACING:
                return []
            pilot = pilot_at(k := (low + high) // 2)
            return [*inner(low, rarer, k, pilot), pilot, *inner(k, pilot, high, likelier)]

        first, top = pilot_at(0), len(thresholds) - 1
        if not top:
            return [first]
        last = pilot_at(top)
        return [first, *inner(0, first, top, last), last]

    def _from_pilots(self, pilots: list[CrossEntropyPilot]) -> Outcome:
        sample, log_rarity = self._refitted(pilots), max(-pilots[0].log_level_probability, 3)
        struggled = self._struggles(sample, pilots[0], log_rarity)
        chains = self._chains(pilots[0], log_rarity) if struggled else None
        by_chains = chains and (
            self._suffices(chains)
            or chains.variance < 2 * sample.variance
            or sample.sums.errors.max() > 0.3
        )
        if not by_chains:
            self._complete(sample)
        # Uneven weights show more of their variance in a larger sample.
        if not struggled and self._struggles(sample, pilots[0], log_rarity):
            chains = self._chains(pilots[0], log_rarity)
            by_chains = chains and self._suffices(chains)
        chosen, other = (chains, sample) if chains and by_chains else (sample, chains)
        self._complete(chosen)
        # Either method errs by missing failures, so one that finds far more of them is believed.
        if not other or not other.sums.exceeds(chosen.sums, 3.5).any():
            return Outcome(chosen, pilots)
        return Outcome(
            other,
            pilots,
            f"Failures that {other.method} met were missed by {chosen.method}, so the estimate may "
            "be too low. Give each failure mode a column of its own, or raise max_cost.",
        )

    def _refitted(self, pilots: list[CrossEntropyPilot]) -> ImportanceSample:
        """A sample that proves a small part of what is needed is better spent on the fit."""
        before, sample = np.inf, self._importance_sample(pilots)
        for _ in range(_MOST_REFITS):
            if not sample.met.any() or self._pool.full or sample.variance >= before / 1.5:
                break
            growth = sample.sums.needed(self._error, _REPLICATES, sample.met) / sample.sums.size
            if min(growth, self._left / sample.cost) < 6:
                break
            assert sample.latest is not None
            self._pool.add(sample.mixture, sample.latest.z, sample.latest.margins)
            for pilot in pilots:
                pilot.run(*[self._limit_state.cost + self._left / 4] * 2)
            before, sample = sample.variance, self._importance_sample(pilots)
        return sample

    def _importance_sample(self, pilots: list[CrossEntropyPilot]) -> ImportanceSample:
        mixture = Mixture.of(*((1.0, pilot.final_law()) for pilot in pilots))
        replicates = int(np.clip(self._left, 2, _REPLICATES))
        sample = ImportanceSample(mixture, self._limit_state, replicates, self._rng)
        self._extend(sample, max(_LEAST_SAMPLE * len(pilots), min(len(self._pool.z) // 2, 2000)))
        if not sample.sums.size:
            sample.extend(1)
        return sample

    def _affordable(self, sample: Sample) -> int:
        draws = self._left // (sample.replicates * sample.draw_cost)
        return draws if draws >= sample.least_draws else 0

    def _extend(self, sample: Sample, cost: float) -> None:
        """By about so many evaluations, or by all that are left if that is little more."""
        draws, most = np.ceil(cost / sample.replicates / sample.draw_cost), self._affordable(sample)
        if most:
            sample.extend(most if draws > 0.6 * most else int(max(draws, sample.least_draws)))

    def _complete(self, sample: Sample) -> None:
        if sample.met.any():
            extend_to(
                self._error,
                sample.sums,
                lambda draws: sample.extend(max(draws, sample.least_draws)),
                lambda: self._affordable(sample),
                sample.met,
            )

    def _suffices(self, sample: Sample) -> bool:
        return sample.variance < (self._left + sample.cost) * self._error**2

    def _struggles(self, sample: Sample, rarest: CrossEntropyPilot, log_rarity: float) -> bool:
        """Whether modes may be left, or the weights are no better than the subset method.

        That method's relative variance is about 3 log(p)^2 an evaluation. Uneven weights hide
        part of theirs, so they must do far better.
        """
        limit = max(log_rarity**2, 50)
        if not sample.steady:
            self._extend(sample, min(30 * limit, self._left / 8))
        return sample.variance > limit or rarest.mode_count.unseen_share > 0

    def _chains(self, rarest: CrossEntropyPilot, log_rarity: float) -> SubsetSample | None:
        if self._left < 8 * _REPLICATES * SubsetSample.least_draws * log_rarity:
            return None
        allowance = min(self._left / 4, _SUBSET_PILOT)
        if not (stages := pilot_stages(self._limit_state, rarest.safety, allowance, self._rng)):
            return None
        chains = SubsetSample(stages, rarest.safety, self._limit_state, _REPLICATES, self._rng)
        # About a third of what the method usually needs, as a trial.
        self._extend(chains, min((log_rarity / max(self._error, 0.03)) ** 2, self._left / 3))
        return chains if chains.sums.size else None


def _in_doubt(outcome: Outcome) -> bool:
    sample = outcome.sample
    return bool(outcome.doubt or outcome.unseen_share) or not (sample.steady and sample.met.all())
