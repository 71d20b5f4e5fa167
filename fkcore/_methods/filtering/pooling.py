"""From the blocks of a stage to its estimates, with the warnings that they call for."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..._engine.core.quasi import NO_QUASI_DRAW
from ..._engine.results.estimates import Estimate, counted, extend, with_warning
from ..._engine.results.pooling import from_logs
from .forward_backward import FilterRuns
from .moments import pool_laws, pool_moments, shares_of

_RECENT = 100  # increments, against which a new one may look surprising


class Past(NamedTuple):
    """What pooling must know of the earlier stages. It does not grow with them."""

    steps: int = 0
    log_likelihood: float = 0.0
    recent_increments: np.ndarray = np.empty(0)
    collapses: tuple[str, ...] = ()  # the first warning of one, and the latest


def pool_runs(
    blocks: list[FilterRuns],
    particles: int,
    missing: np.ndarray,
    predicts: bool,
    past: Past,
    notes: tuple[str, ...],
) -> tuple[dict[str, Any], Past]:
    """At each time, a replicate counts in proportion to its likelihood so far."""
    logs = np.concatenate([block.log_likelihoods for block in blocks])
    ess = np.concatenate([block.ess for block in blocks])
    failed = np.sum([block.failed for block in blocks], axis=0)
    shares, so_far = shares_of(logs)
    with np.errstate(invalid="ignore"):  # NaN once every replicate is extinct
        steps = so_far - np.concatenate([[past.log_likelihood], so_far[:-1]])
    log_increments = np.where(missing & (failed == 0), 0.0, steps)
    collapse = _collapse(ess, particles, log_increments, past)
    likelihood = _likelihood(blocks, logs[:, -1], past.steps, collapse)
    if notes or past.collapses:
        likelihood = replace(likelihood, notes=(*notes, *past.collapses, *likelihood.notes))

    filtered = [block.filtered for block in blocks]
    fields = pool_laws(filtered, shares, likelihood)
    predicted: tuple[Any, Any] = (None, None)
    smoothed = dict.fromkeys(fields)
    if predicts:
        before, _ = shares_of(np.concatenate([block.log_predictions for block in blocks]))
        predicted = pool_moments(filtered, before, likelihood, predicted=True)
    if tables := [block.smoothed for block in blocks if block.smoothed]:
        smoothed = pool_laws(tables, shares[:, -1:], likelihood)
    fields |= {
        "log_likelihood": float(likelihood.log_value),
        "likelihood": likelihood,
        "log_increments": log_increments,
        "ess": ess.mean(axis=0),
        "failed": failed,
        "predicted_means": predicted[0],
        "predicted_variances": predicted[1],
        **{f"smoothed_{name}": part for name, part in smoothed.items()},
        "paths": blocks[0].paths,
    }
    recent = np.concatenate([past.recent_increments, log_increments[-_RECENT:]])[-_RECENT:]
    collapses = (*past.collapses[:1], collapse) if collapse else past.collapses
    return fields, Past(past.steps + len(missing), so_far[-1], recent, collapses)


def _collapse(
    ess: np.ndarray, particles: int, log_increments: np.ndarray, past: Past
) -> str | None:
    """A warning if some observation left most replicates with a few particles.

    A small population comes down to two or three in the ordinary course of things, so there it
    takes a single survivor, or an observation as surprising as ten standard deviations.
    """
    if ess.min() >= 5:
        return None
    usual = np.median(np.concatenate([past.recent_increments, log_increments]))
    ordinarily = 1 + min(particles / 1000, 2) ** 2 if particles > 1 else 1
    too_few = np.where(log_increments < usual - 50, 5, ordinarily)
    steps = np.flatnonzero(2 * ((ess > 0) & (ess < too_few)).sum(axis=0) > len(ess))
    if steps.size == 0:
        return None
    others = f" (and {steps.size - 1} more)" if steps.size > 1 else ""
    return (
        f"Observation {past.steps + steps[0]}{others} left an effective sample size of "
        f"{np.median(ess[:, steps[0]]):.1f}, so the results may be far off. Look for an outlier, "
        "or use more particles, a proposal or a likelihood with heavier tails."
    )


def _likelihood(
    blocks: list[FilterRuns], logs: np.ndarray, start: int, collapse: str | None
) -> Estimate:
    """The likelihood, with the warnings of the whole run."""
    extinct_at = np.concatenate([block.extinct_at for block in blocks])
    cost = sum(block.cost for block in blocks)
    if (extinct_at >= 0).all():
        zero = from_logs(logs, cost=cost, zero_is_a_miss=False)
        unknown = {"std_error": np.nan, "relative_error": np.nan}
        last = extinct_at.max()
        failed = sum(block.failed[last - start] for block in blocks)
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
