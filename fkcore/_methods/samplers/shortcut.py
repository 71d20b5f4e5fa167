"""Importance sampling of the last measure, for the part of it that the fitted law q covers.

With gamma the measure, Z its mass as the pilot guesses it, and h = a q / (a q + gamma / Z),

    gamma(1) = gamma(h) + gamma(1 - h).

Draws from q estimate the first term, with weights that cannot pass a Z, and none of the noise of
the temperatures before. The particles estimate the second, so they keep whatever q misses.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logsumexp

from ..._engine.running.blocks import Block
from .normal_mixture import Component, NormalMixture
from .targets import DensityPrior, Points, Target, log_target

_LOG_A = np.log(30)
_LEAST_COVERED = 0.25  # gamma(h) / gamma(1), for the draws to be worth their cost
_LEAST_OVERLAP = 0.03
_PRIOR_DRAWS = 4000  # to fit a law to the prior
_MOST_CONSTANT_DRAWS = 8  # for each particle


class Term(NamedTuple):
    """An unbiased estimate from each replicate, and the relative variance of one."""

    logs: np.ndarray
    variances: np.ndarray

    @classmethod
    def mean_of(cls, logs: np.ndarray) -> "Term":
        """Of independent terms, shape (replicates, draws)."""
        totals, draws = logsumexp(logs, axis=1), logs.shape[1]
        with np.errstate(invalid="ignore"):
            squares = np.nan_to_num(np.exp(logsumexp(2 * logs, axis=1) - 2 * totals), nan=1.0)
        return cls(totals - np.log(draws), np.maximum(squares - 1 / draws, 0))


def bridge(at_target: np.ndarray, at_law: np.ndarray) -> float:
    """The log-mass of a measure, from log(measure / law) at draws of each (Meng and Wong, 1996)."""
    finite = np.concatenate([at_target, at_law[at_law > -np.inf]]).clip(-1e300, 1e300)
    low, high = np.quantile(finite, [0.001, 0.999]) + np.array([-30, 30])

    def imbalance(log_mass: float) -> float:
        return expit(log_mass - at_target).mean() - expit(at_law - log_mass).mean()

    return (
        brentq(imbalance, low, high, maxiter=2000) if imbalance(low) * imbalance(high) < 0 else low
    )


@dataclass(frozen=True)
class PriorConstant:
    """Estimates 1 / C without bias, where exp(log_prior) has the mass C. It asks no energy.

    With r a fitted law, f = min(r, exp(log_prior) / guess) has the mean m / C times the prior's
    density, where m is its mass. And 1 / m is the mean number of draws from r for one under f.
    """

    prior: DensityPrior
    law: NormalMixture
    log_guess: float
    overlap: float  # about m

    @classmethod
    def fit(cls, prior: DensityPrior, rng: np.random.Generator) -> "PriorConstant | None":
        u = prior.draw(rng, _PRIOR_DRAWS)["u"]
        even = np.ones(len(u))
        law = NormalMixture.fit(u, even, len(u), Component.around(u).refitted(u, even, len(u)))
        at_prior = _log_ratios(prior.draw(rng, _PRIOR_DRAWS), law)
        at_law = _log_ratios(prior.at(0, law.draw(rng, _PRIOR_DRAWS)), law)
        guess = bridge(at_prior, at_law)
        overlap = np.exp(np.minimum(at_law - guess, 0)).mean()
        return cls(prior, law, guess, overlap) if overlap >= _LEAST_OVERLAP else None

    def __call__(self, rng: np.random.Generator, replicates: int, wanted: int) -> Term:
        """Each replicate draws from r until it has ``wanted`` points under f."""
        logs, rows = [], replicates * wanted
        for _ in range(round(1 / self.overlap)):
            ratios = _log_ratios(self.prior.draw(rng, rows), self.law)
            logs.append(-np.maximum(ratios, self.log_guess).reshape(replicates, wanted))
        means, accepted, count = Term.mean_of(np.hstack(logs)), [], 0
        while count < rows:
            ratios = _log_ratios(self.prior.at(0, self.law.draw(rng, rows)), self.law)
            accepted.append(ratios + rng.standard_exponential(rows) > self.log_guess)
            count += accepted[-1].sum()
        ends = np.flatnonzero(np.concatenate(accepted))[wanted - 1 : rows : wanted]
        tries = np.diff(ends, prepend=-1) / wanted
        return Term(means.logs + np.log(tries), means.variances + (1 - 1 / tries) / wanted)


def _log_ratios(points: Points, law: NormalMixture) -> np.ndarray:
    return points["log_prior"] - law.evaluate(points["u"])[0]


@dataclass(frozen=True)
class Shortcut:
    """``log_mass`` guesses that of the target, with its prior's density as it was given."""

    law: NormalMixture
    beta: float
    log_mass: float
    draws: int  # for each particle
    constant: PriorConstant | None

    @classmethod
    def plan(
        cls,
        target: Target,
        law: NormalMixture,
        beta: float,
        sample: Points,
        draws: int,
        to_beat: float,
        rng: np.random.Generator,
    ) -> "Shortcut | None":
        """From a sample that ``law`` was not fitted to. It costs as many evaluations again.

        ``to_beat`` is the particles' own relative variance, times their number.
        """
        at_target, at_law = (
            log_target(points, beta) - law.evaluate(points["u"])[0]
            for points in (sample, target.at(0, law.draw(rng, len(sample["u"]))))
        )
        log_mass, constant = bridge(at_target, at_law), None
        if expit(_LOG_A + log_mass - at_target).mean() < _LEAST_COVERED:
            return None
        if isinstance(target.prior, DensityPrior):
            constant = PriorConstant.fit(target.prior, rng)
            if constant is None:
                return None
        weights = -np.logaddexp(-at_law, -log_mass - _LOG_A)
        variance = Term.mean_of(weights[None]).variances[0] * len(weights) / draws
        if constant:
            variance += 2 * (1 - constant.overlap) / min(draws, _MOST_CONSTANT_DRAWS)
        return cls(law, beta, log_mass, draws, constant) if variance < to_beat else None

    def left_out(self, log_ratios: np.ndarray) -> np.ndarray:
        """1 - h, from log(gamma / q)."""
        return expit(log_ratios - self.log_mass - _LOG_A)

    def covered(self, target: Target, block: Block) -> Term:
        """gamma(h), for a normalized prior."""
        rng, replicates, particles = block.rng, block.replicates, block.particles
        sums = np.full((2, replicates), -np.inf)
        for _ in block.steps(range(self.draws), sums):
            points = target.at(0, self.law.draw(rng, replicates * particles))
            ratios = log_target(points, self.beta) - self.law.evaluate(points["u"])[0]
            logs = -np.logaddexp(-ratios, -self.log_mass - _LOG_A).reshape(replicates, particles)
            with np.errstate(over="ignore"):
                np.logaddexp(sums, logsumexp([logs, 2 * logs], axis=2), out=sums)
        draws = self.draws * particles
        with np.errstate(invalid="ignore"):
            squares = np.nan_to_num(np.exp(sums[1] - 2 * sums[0]), nan=1.0)
        term = Term(sums[0] - np.log(draws), np.maximum(squares - 1 / draws, 0))
        if self.constant is None:
            return term
        constant = self.constant(rng, replicates, min(self.draws, _MOST_CONSTANT_DRAWS) * particles)
        return Term(term.logs + constant.logs, term.variances + constant.variances)
