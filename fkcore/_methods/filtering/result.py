"""What a particle filter returns, pooled over its replicates."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._engine import states
from ..._engine.estimates import Estimate, counted, extend, with_warning
from ..._engine.pooling import from_logs, from_samples
from ..._engine.quasi import NO_QUASI_DRAW
from .forward_backward import FilterRuns

Moment = Estimate | dict[str, "Moment"]  # laid out as the state is


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class FilterResult:
    """What `fkcore.particle_filter` found, from T observations.

    Attributes
    ----------
    log_likelihood : float
        The log of ``likelihood``.
    likelihood : Estimate
        p(y_0, ..., y_{T-1}), without bias. Its ``relative_error`` is the standard error of
        ``log_likelihood``, and its ``notes`` keep the run's warnings.
    log_increments : ndarray
        (T,), log p(y_t | y_0, ..., y_{t-1}): 0 where y_t is missing.
    ess : ndarray
        (T,), the effective sample size after each observation, averaged over the replicates.
    failed : ndarray
        (T,), the particles that ``drop_failed`` dropped at each time, in all the replicates.
    means, variances : Estimate
        (T, ...), of each component of X_t given y_0, ..., y_t; read them with ``.value``. A
        dict state gives a dict of Estimates. They are NaN from an impossible observation on.
    smoothed_means, smoothed_variances : Estimate or None
        The same given every observation, if ``smoothing`` was asked for.
    paths : ndarray, dict or None
        (N, T, ...), the equally weighted smoothed paths of one replicate.
    """

    log_likelihood: float
    likelihood: Estimate
    log_increments: np.ndarray
    ess: np.ndarray
    failed: np.ndarray
    means: Moment
    variances: Moment
    smoothed_means: Moment | None
    smoothed_variances: Moment | None
    paths: states.State | None

    def __repr__(self) -> str:
        error = self.likelihood.relative_error
        error_bar = f" +- {error:.2g}" if error > 1e-13 else ""
        parts = [
            f"log_likelihood {self.log_likelihood:.7g}{error_bar}",
            counted(len(self.ess), "observation"),
            f"lowest ESS {self.ess.min():,.0f} at step {self.ess.argmin()}",
        ]
        if self.failed.any():
            parts.append(f"{counted(int(self.failed.sum()), 'failed particle')} dropped")
        notes = "".join(f"\n  Note: {note}" for note in self.likelihood.notes)
        return f"FilterResult({', '.join(parts)}){notes}"


def pool_runs(
    blocks: list[FilterRuns], particles: int, missing: np.ndarray, notes: tuple[str, ...]
) -> FilterResult:
    """At each time, a replicate counts in proportion to its likelihood so far."""
    logs = np.concatenate([block.log_likelihoods for block in blocks])
    ess = np.concatenate([block.ess for block in blocks])
    failed = np.sum([block.failed for block in blocks], axis=0)
    with np.errstate(invalid="ignore"):  # NaN once every replicate is extinct
        top = logs.max(axis=0)
        shares = np.exp(logs - top)
        so_far = np.where(top > -np.inf, top + np.log(shares.mean(axis=0)), -np.inf)
        shares /= shares.mean(axis=0)
        log_increments = np.where(missing & (failed == 0), 0.0, np.diff(so_far, prepend=0.0))
    likelihood = _likelihood(blocks, logs[:, -1], _collapse(ess, particles, log_increments))
    likelihood = replace(likelihood, notes=(*notes, *likelihood.notes))

    def moments(tables: list[states.State], shares: np.ndarray) -> list[Any]:
        if tables[0] is None:
            return [None, None]
        both = states.apply(lambda *parts: _pool_moments(parts, shares, likelihood), *tables)
        return [states.apply(lambda pair, k=k: pair[k], both) for k in (0, 1)]

    means, variances = moments([block.moments for block in blocks], shares)
    smoothed = moments([block.smoothed_moments for block in blocks], shares[:, -1:])
    return FilterResult(
        log_likelihood=float(likelihood.log_value),
        likelihood=likelihood,
        log_increments=log_increments,
        ess=ess.mean(axis=0),
        failed=failed,
        means=means,
        variances=variances,
        smoothed_means=smoothed[0],
        smoothed_variances=smoothed[1],
        paths=blocks[0].paths,
    )


def _collapse(ess: np.ndarray, particles: int, log_increments: np.ndarray) -> str | None:
    """A warning if some observation left most replicates with a few particles.

    A small population comes down to two or three in the ordinary course of things, so there it
    takes a single survivor, or an observation as surprising as ten standard deviations.
    """
    surprising = log_increments < np.median(log_increments) - 50
    ordinarily = 1 + min(particles / 1000, 2) ** 2 if particles > 1 else 1
    too_few = np.where(surprising, 5, ordinarily)
    steps = np.flatnonzero(2 * ((ess > 0) & (ess < too_few)).sum(axis=0) > len(ess))
    if steps.size == 0:
        return None
    others = f" (and {steps.size - 1} more)" if steps.size > 1 else ""
    return (
        f"Observation {steps[0]}{others} left an effective sample size of "
        f"{np.median(ess[:, steps[0]]):.1f}, so the results may be far off. Look for an outlier, "
        "or use more particles, a proposal or a likelihood with heavier tails."
    )


def _likelihood(blocks: list[FilterRuns], logs: np.ndarray, collapse: str | None) -> Estimate:
    """The likelihood, with the warnings of the whole run."""
    extinct_at = np.concatenate([block.extinct_at for block in blocks])
    cost = sum(block.cost for block in blocks)
    if (extinct_at >= 0).all():
        zero = from_logs(logs, cost=cost, zero_is_a_miss=False)
        unknown = {"std_error": np.nan, "relative_error": np.nan}
        last = extinct_at.max()
        failed = sum(block.failed[last] for block in blocks)
        return with_warning(
            extend(zero, Estimate, extinct_at=extinct_at, notes=(), **unknown),
            f"Observation {last} is impossible for every particle, so the "
            "log-likelihood is -inf. Check it, or use more particles or a wider likelihood."
            + (
                f" The simulation failed there for {counted(failed, 'particle')}." if failed else ""
            ),
        )
    likelihood = from_logs(logs, cost=cost, extinct_at=extinct_at, one_run=blocks[0].one_run)
    if collapse:
        likelihood = with_warning(likelihood, collapse)
    if any(block.missed_quasi for block in blocks):
        likelihood = with_warning(likelihood, NO_QUASI_DRAW)
    return likelihood


def _pool_moments(
    tables: tuple[np.ndarray, ...], shares: np.ndarray, likelihood: Estimate
) -> tuple[Estimate, Estimate]:
    """The mean and variance of the mixture of the replicates; ``shares`` average to 1."""
    means, variances = np.concatenate(tables, axis=1)
    shares = shares.reshape(shares.shape + (1,) * (means.ndim - 2))

    def ratio(samples: np.ndarray) -> Estimate:
        samples = np.where(shares > 0, samples, np.nan)
        value = np.where(shares == 0, 0.0, shares * samples).mean(axis=0)
        linearised = value + np.where(shares == 0, 0.0, shares * (samples - value))
        estimate = from_samples(linearised, cost=likelihood.cost, extinct_at=likelihood.extinct_at)
        with np.errstate(divide="ignore", invalid="ignore"):
            own = {"samples": samples, "log_samples": np.log(samples)}
        notes = tuple(dict.fromkeys(estimate.notes + likelihood.notes))
        return extend(estimate, Estimate, notes=notes, **own)

    mean = ratio(means)
    return mean, ratio(variances + (means - mean.value) ** 2)
