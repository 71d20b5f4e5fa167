"""A population in the long run: its growth rate, and time averages over its particles.

The product of the mean weights is unbiased, so its logarithm is too low by half its variance,
up to terms in 1/N^2. That variance is measured from batches of steps, and the half added back.
The next term is a sixth of the third cumulant: it is only gauged, to warn when it matters.
"""

import bisect
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp

from ..._engine.core import states
from ..._engine.core.model import Model
from ..._engine.core.selection import Selection
from ..._engine.core.swarm import Swarm
from ..._engine.results.estimates import Estimate, Numbers, extend
from ..._engine.running.blocks import Block, replicate
from ..._engine.running.call import Running
from ..._engine.running.memory import swarm_row_bytes
from ..._engine.validation import checks
from ..shared.drift import drifts
from .batch_means import (
    FEWEST_BATCHES,
    BatchError,
    batch_error,
    batch_lengths,
    period,
    third_cumulant,
    with_error_bar,
)

# The chance that two children share a parent, beyond the 1/N of equal weights.
_COLLAPSED, _UNEVEN = 0.5, 0.035
_LONGEST_LAG = 1200
_ROUNDING = 1e-12
_TOO_SHORT = (
    "The run is too short beside the chain's memory, or the model changes with time, so one "
    "replicate gives no reliable error bar. Use more steps, or 20 or more replicates."
)
_DRIFTING = (
    "The {} was still drifting after the burn-in of {} steps, so it may be off by far more than "
    "its error bar. Use a longer burn_in, and more steps."
)
_RATE_BIASED = (
    "With {} particles, the bias left in the growth rate after its correction can exceed the "
    "error bar. Use more particles: more steps or replicates shrink the error bar, not the bias."
)
_AVERAGES_BIASED = (
    "With {} particles and a burn-in of {} steps, the bias left in the observable's averages can "
    "exceed their error bars. Use more particles, and a burn_in well beyond the chain's memory."
)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class GrowthRate(Estimate):
    r"""An `Estimate` of :math:`\lim \log \gamma_n(1) / n`, with its bias of order 1/N removed.

    Attributes
    ----------
    uncorrected : Estimate
        The plain time average of the log mean weight, which is too low by about c / N. Its error
        bar is that of its noise alone, as `extrapolate` needs.
    """

    uncorrected: Estimate


def scaled(rate: GrowthRate, factor: float) -> GrowthRate:
    def times(part: Estimate) -> Estimate:
        numbers = (
            factor * part.value,
            abs(factor) * part.std_error,
            part._dof,
            factor * part.samples,
        )
        return with_error_bar(*numbers, cost=part.cost, extinct_at=part.extinct_at)

    return extend(times(rate), GrowthRate, uncorrected=times(rate.uncorrected), notes=rate.notes)


class Trace(NamedTuple):
    """What is kept of a run, whatever its length. The arrays have one row a replicate."""

    growth: np.ndarray  # (replicates, batches) sums of the log mean weight
    moments: np.ndarray  # (replicates, 3) of one step's log mean weight, about some origin
    crowding: np.ndarray  # (replicates,) mean of 1 / ESS
    extinct_at: np.ndarray
    cost: np.ndarray
    log_weights: np.ndarray  # (replicates, batches, 2) of the averages, before and after G_t
    averages: np.ndarray  # (replicates, batches, 2, ...) of the observable


@dataclass(frozen=True)
class _TimeAverages:
    """The task that runs a block through the burn-in, then through the batches."""

    model: Model
    selection: Selection
    potential_name: str
    start: int
    lengths: np.ndarray
    observable: Callable[[states.State], Any] | None
    lag: int

    def __call__(self, block: Block) -> Trace:
        swarm = Swarm(self.model, block, self.selection, self.potential_name)
        shape = block.replicates, len(self.lengths)
        growth, crowding = np.zeros(shape), np.zeros(block.replicates)
        moments, origin = np.zeros((3, block.replicates)), np.zeros(())
        log_weights = np.full((*shape, 2), -np.inf)
        averages = np.zeros((*shape, 2, *self._observe(swarm).shape[2:]))
        recent = deque([swarm.log_normalizer.copy()] * (self.lag + 2), maxlen=self.lag + 2)
        ends = np.cumsum([self.start, *self.lengths]).tolist()
        sums = growth, crowding, moments, origin, log_weights, averages, recent
        for t in block.steps(range(ends[-1]), swarm, sums):
            if t:
                swarm.select()
                swarm.mutate()
            batch = bisect.bisect_right(ends, t) - 1
            observing = batch >= 0 and self.observable is not None
            if observing:
                before = np.ones(swarm.shape) if swarm.carried is None else np.exp(swarm.carried)
            swarm.weigh()
            if swarm.extinct:
                break
            recent.append(swarm.log_normalizer.copy())
            if t == self.start:
                origin[...] = swarm.log_mean.max()
            if batch >= 0:
                growth[:, batch] += swarm.log_mean
                gap = swarm.log_mean - origin  # or rounding would swamp the moments
                moments += (gap, gap * gap, gap * gap * gap)
                crowding += 1 / np.fmax(swarm.ess, 1)
            if observing and (swarm.extinct_at < 0).all():
                self._average(swarm, before, recent, log_weights[:, batch], averages[:, batch])
        cost = np.full(block.replicates, swarm.cost // block.replicates)
        crowding /= self.lengths.sum()
        moments /= self.lengths.sum()
        return Trace(growth, moments.T, crowding, swarm.extinct_at, cost, log_weights, averages)

    def _observe(self, swarm: Swarm) -> np.ndarray:
        if self.observable is None:
            return np.empty((*swarm.shape, 0))
        values = checks.call("observable", swarm.t, self.observable, swarm.states)
        values = checks.values("observable", swarm.t, values, swarm.rows, columns=True)
        return values.reshape(*swarm.shape, *values.shape[1:])

    def _average(
        self,
        swarm: Swarm,
        before: np.ndarray,
        recent: deque[np.ndarray],
        log_total: np.ndarray,
        mean: np.ndarray,
    ) -> None:
        """Fold this step into a batch's running means.

        Weighing a step by the growth over the last ``lag`` steps removes the bias of order 1/N
        (Umrigar, Nightingale and Runge, 1993), since gamma_t(f) is estimated without bias.
        """
        weights = np.stack([before / before.sum(axis=1, keepdims=True), swarm.weights], axis=1)
        values = self._observe(swarm).reshape(*swarm.shape, -1)
        if not np.isfinite(values).all():
            raise ValueError(f"observable returned -inf at step {swarm.t}. Keep it finite.")
        now = (weights @ values).reshape(mean.shape)
        log_weight = np.stack([recent[-2] - recent[0], recent[-1] - recent[1]], axis=1)
        np.logaddexp(log_total, log_weight, out=log_total)
        mean += (np.exp(log_weight - log_total).T * (now - mean).T).T


class _Fluctuations(NamedTuple):
    """Of the growth, from batch to batch."""

    deviations: np.ndarray  # (replicates, batches)
    noise: BatchError
    drifting: bool
    bias: float  # half the long-run variance of a step


@dataclass(frozen=True)
class LongRun:
    """The replicates of one model, and what can be estimated from them."""

    trace: Trace
    lengths: np.ndarray
    particles: int
    burn_in: int
    lag: int

    def growth_rate(self) -> GrowthRate:
        """Its notes hold the warnings, which the caller is to issue."""
        sums, steps = self.trace.growth, int(self.lengths.sum())
        samples = sums.sum(axis=1) / steps
        if (dead := self.trace.extinct_at >= 0).any():
            samples[dead] = -np.inf
            note = (
                f"Every particle was killed in {dead.sum()} of {len(dead)} replicates, first at "
                f"step {self.trace.extinct_at[dead].min()}. Such a replicate counts as "
                "gamma = 0, and there is no error bar. Use more particles."
            )
            value = logsumexp(samples * steps, b=1 / len(dead)) / steps
            raw = extend(self._estimate(value, np.nan, 1, samples), Estimate, notes=(note,))
            return extend(raw, GrowthRate, uncorrected=raw)

        deviations, noise, drifting, bias = self._fluctuations
        error = np.sqrt(noise.error**2 + 2 * bias**2 / noise.dof)
        notes = self._doubts(noise.correlated, drifting)
        if bias and not notes:
            # Single steps show a skew soonest, but only batches show a slow one under fast noise.
            third = self._step_moments()[1] * self._memory() ** 2
            if max(abs(third), abs(third_cumulant(deviations, steps))) / 6 > error:
                notes = (_RATE_BIASED.format(self.particles),)
        raw = self._estimate(samples.mean(), noise.error, noise.dof, samples)
        corrected = self._estimate(samples.mean() + bias, error, noise.dof, samples + bias)
        return extend(corrected, GrowthRate, uncorrected=raw, notes=notes)

    def average(self, *, updated: bool) -> Estimate:
        """Of the observable over the particles, before or after the potential has acted."""
        means = self.trace.averages[:, :, int(updated)]
        if (self.trace.extinct_at >= 0).any():
            missing = np.full_like(means[:, 0], np.nan)
            return self._estimate(missing[0], missing[0], 1, missing)
        logs = self.trace.log_weights[:, :, int(updated)]
        logs = logs.reshape(logs.shape + (1,) * (means.ndim - 2))
        shares = np.exp(logs - logsumexp(logs))
        value = (shares * means).sum(axis=(0, 1))
        samples = (np.exp(logs - logsumexp(logs, axis=1, keepdims=True)) * means).sum(axis=1)
        noise = batch_error(len(means) * shares * (means - value), steps=1)
        unseen = ~means.any(axis=(0, 1))  # no particle went there: the error is unknown, not 0
        estimate = self._estimate(value, np.where(unseen, np.nan, noise.error), noise.dof, samples)
        notes: tuple[str, ...] = (_TOO_SHORT,) if noise.correlated else ()
        if self.burn_in and self._drifts(means, noise):
            notes += (_DRIFTING.format("observable's average", self.burn_in),)
        if (bias := self._fluctuations.bias) and np.any(noise.error > _ROUNDING * np.abs(value)):
            # The bias is a covariance with the growth before the lag. Cauchy-Schwarz bounds it by
            # this many standard errors, whatever the observable.
            bound = np.sqrt(bias * self.lengths.sum() * len(means) / 2)
            if bound * np.exp(-2 * self.lag / self._memory()) > 1:
                notes += (_AVERAGES_BIASED.format(self.particles, self.burn_in),)
        return extend(estimate, Estimate, notes=notes)

    @cached_property
    def _fluctuations(self) -> _Fluctuations:
        sums, steps = self.trace.growth, int(self.lengths.sum())
        deviations = sums - (sums.sum(axis=1) / steps).mean() * self.lengths
        if np.abs(deviations).max() <= _ROUNDING * max(np.abs(sums).max(), self.lengths[0]):
            deviations[:] = 0
        noise = batch_error(deviations, steps, log_weights=True)
        drifting = self._drifts(sums / self.lengths, noise)
        bias = float(noise.error**2 * len(sums) * steps / 2)
        if noise.correlated or (drifting and len(sums) == 1):
            bias = 0.0  # the batches differ by more than the particles' noise
        return _Fluctuations(deviations, noise, drifting, bias)

    def _drifts(self, means: np.ndarray, noise: BatchError) -> bool:
        """Of (replicates, batches, ...) means, merged into batches that outlast the memory."""
        batches = min(max(noise.batches, FEWEST_BATCHES), len(self.lengths))
        merged = means.reshape(len(means), batches, -1, *means.shape[2:]).mean(axis=2)
        return not noise.correlated and drifts(merged, merged.mean(axis=(0, 1)))

    def _step_moments(self) -> tuple[float, float]:
        """The second and third central moments of one step's log mean weight."""
        mean, square, cube = self.trace.moments.T
        return np.mean(square - mean**2), np.mean(cube - 3 * mean * square + 2 * mean**3)

    def _memory(self) -> float:
        """The steps over which the growth stays correlated: its long-run variance over a step's."""
        variance, steps = 2 * self._fluctuations.bias, float(self.lengths.sum())
        return variance / max(self._step_moments()[0], variance / steps)

    def _estimate(self, value: Numbers, error: Numbers, dof: int, samples: np.ndarray) -> Estimate:
        cost, extinct_at = int(self.trace.cost.sum()), self.trace.extinct_at
        return with_error_bar(value, error, dof, samples, cost=cost, extinct_at=extinct_at)

    def _doubts(self, correlated: bool, drifting: bool) -> tuple[str, ...]:
        crowding, level = self.trace.crowding.mean(), 1 / self.particles
        excess, notes = (crowding - level) / (1 - level), []
        if excess > _UNEVEN:
            what = "one ancestor" if excess > _COLLAPSED else f"about {1 / crowding:.0f} ancestors"
            notes.append(
                f"The population of {self.particles} has collapsed to {what} a step, so the "
                "growth rate may be low by more than its error bar. Use more particles, or move "
                "part of the potential into the step."
            )
        if correlated:
            notes.append(_TOO_SHORT)
        if drifting and self.burn_in:
            notes.append(_DRIFTING.format("growth rate", self.burn_in))
        return tuple(notes)


def checked_burn_in(burn_in: Any, steps: int, steps_name: str) -> int:
    """By default a fifth of the steps, and the few more that leave whole periods."""
    if burn_in is None:
        kept = steps - steps // 5
        return steps - kept + kept % period(kept)
    burn_in = checks.count("burn_in", burn_in, minimum=0)
    if burn_in >= steps:
        raise ValueError(
            f"burn_in is {burn_in}, which leaves none of the {steps} steps to average. "
            f"It is counted within {steps_name}: lower it, or raise {steps_name}."
        )
    return burn_in


def long_run(
    model: Model,
    selection: Selection,
    running: Running,
    *,
    burn_in: int,
    particles: int,
    replicates: int,
    first: int = 0,
    observable: Callable[[states.State], Any] | None = None,
    potential_name: str = "log_potential",
) -> LongRun:
    """Run a model, and keep the potentials from time ``first + burn_in`` to the horizon."""
    particles = checks.count("particles", particles, minimum=2)
    replicates = checks.count("replicates", replicates)
    start = first + burn_in
    lengths = batch_lengths(model.horizon - start, replicates)
    # Longer than N steps, the lagged weights would add more noise than they remove bias.
    lag = 0 if observable is None else min(burn_in // 2, particles // 2, _LONGEST_LAG)
    lag -= lag % (12 if lag >= 24 else 2)
    traces = replicate(
        _TimeAverages(model, selection, potential_name, start, lengths, observable, lag),
        running,
        particles=particles,
        replicates=replicates,
        row_bytes=swarm_row_bytes(model.chain, particles, 0),
        steps=model.horizon - 1,
    )
    trace = Trace(*map(np.concatenate, zip(*traces, strict=True)))
    return LongRun(trace, lengths, particles, burn_in, lag)
