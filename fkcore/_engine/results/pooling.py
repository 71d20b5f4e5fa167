"""From the replicates' answers to an `Estimate`. Every array here is (replicates, ...)."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..core.swarm import Swarm
from .estimates import Estimate, extend, plain, with_warning

_ONE_ANCESTOR, _FEW_ANCESTORS = 1.1, 5
_ENOUGH_REPLICATES = 15  # that carry the estimate, however many were run
NO_ERROR_BAR = "One run of this kind gives no error bar. Ask for replicates, 20 or more."


class OneRun(NamedTuple):
    """The error bar that a single run gets from its genealogy, in the shape of the estimate."""

    log_error: Any  # log of the standard error; NaN if it would rest on one ancestor
    ancestors: Any  # the effective number of time-0 ancestors behind it

    @classmethod
    def resting_on(cls, ancestors: Any, log_error: Any) -> "OneRun":
        """This error bar, withheld where one family holds all but a twentieth of the weight."""
        return cls(np.where(ancestors < _ONE_ANCESTOR, np.nan, log_error), ancestors)


def from_samples(
    samples: np.ndarray, *, cost: int, extinct_at: ArrayLike | None = None
) -> Estimate:
    """The mean of signed, ordinary numbers (a growth rate, a gradient), with Student's interval."""
    samples = np.asarray(samples, dtype=float)
    with np.errstate(divide="ignore", invalid="ignore"):
        value = samples.mean(axis=0)
        error = _standard_error(samples - value)
        estimate = _assemble(
            0.0, value, error, np.log(np.abs(samples)), np.sign(samples), cost, extinct_at
        )
    notes = (NO_ERROR_BAR,) if len(samples) == 1 else ()
    return extend(estimate, Estimate, samples=samples, notes=notes, _log_scale=False)


def from_logs(
    log_samples: np.ndarray,
    *,
    cost: int,
    signs: np.ndarray | None = None,
    log_denominators: np.ndarray | None = None,
    one_run: OneRun | None = None,
    extinct_at: ArrayLike | None = None,
    zero_is_a_miss: bool = True,
    warn: bool = True,
) -> Estimate:
    """The mean of signs exp(log_samples), or its ratio to the mean of exp(log_denominators).

    Leave ``signs`` out for a quantity that cannot be negative. ``log_denominators`` is
    (replicates,). An entry that is 0 in every replicate has no error bar and warns, unless
    ``zero_is_a_miss`` is off. So does an estimate that a few replicates or ancestors carry.
    """
    logs, sign = np.asarray(log_samples, dtype=float), 1.0 if signs is None else signs
    one_run = one_run if len(logs) == 1 else None  # a single run may have been given more
    log_scale, sizes = _rescale(logs)
    missed, carriers = ~sizes.any(axis=0), _effective_number(sizes)
    below: Any = 1.0
    with np.errstate(divide="ignore", invalid="ignore"):
        if log_denominators is not None:
            log_below = np.reshape(log_denominators, (-1,) + (1,) * (logs.ndim - 1))
            log_scale_below, below = _rescale(log_below)
            log_scale, logs = log_scale - log_scale_below, logs - log_below
            carriers = np.fmin(carriers if signs is None else np.nan, _effective_number(below))
        value = np.mean(sign * sizes, axis=0) / np.mean(below)
        error = _standard_error(sign * sizes - value * below) / np.mean(below)
        if one_run is not None:
            error = np.exp(one_run.log_error - log_scale)
        error = np.where(missed & zero_is_a_miss, np.nan, error)
        estimate = _assemble(log_scale, value, error, logs, sign, cost, extinct_at)
    estimate = extend(
        estimate,
        Estimate,
        notes=(NO_ERROR_BAR,) if len(logs) == 1 and one_run is None else (),
        _log_scale=signs is None,
        _dof=estimate._dof if one_run is None else plain(np.fmax(one_run.ancestors - 1, 1)),
    )
    if not warn:
        return estimate
    if (estimate.extinct_at >= 0).all():
        return with_warning(
            estimate,
            f"Every particle was killed, by step {estimate.extinct_at.max()}, so there is no error "
            "bar. Use more particles, or potentials that kill more gradually.",
        )
    if not np.any(below):
        return with_warning(
            estimate,
            "No particle met the condition, so the estimate is NaN. Use more particles, or "
            "potentials that lead towards the event.",
        )
    if one_run is not None:
        few = one_run.ancestors < _FEW_ANCESTORS
        message = (
            "{}The error bar rests on one ancestor or very few, so it is missing or too small. "
            "Use more particles, or replicates."
        )
    else:
        replicates = len(logs)
        enough = min(1 + (replicates - 1) / 6, _ENOUGH_REPLICATES) if replicates >= 5 else 1.001
        few = (carriers < enough) & (replicates > 1)
        message = (
            f"{{}}A few of the {replicates} replicates carry the estimate, so its error bar may be "
            "far too small. Use more particles a replicate, or better potentials."
        )
    no_hit = (
        "{}No particle hit the event, so the estimate 0 has no error bar. Use more particles, or "
        "potentials that lead towards the event."
    )
    for where, text in ((missed & zero_is_a_miss, no_hit), (few & ~missed, message)):
        if np.any(where):
            entries = f"In {np.sum(where)} of {np.size(where)} entries: " if np.ndim(where) else ""
            estimate = with_warning(estimate, text.format(entries))
    return estimate


def _rescale(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A log scale for each entry, and the replicates in its units: at most 1."""
    top = logs.max(axis=0)
    top = np.where(top > -np.inf, top, 0.0)
    return top, np.exp(logs - top)


def _effective_number(sizes: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return sizes.sum(axis=0) ** 2 / np.square(sizes).sum(axis=0)


def _standard_error(deviations: np.ndarray) -> np.ndarray:
    replicates = len(deviations)
    if replicates == 1:
        return np.full(deviations.shape[1:], np.nan)
    return np.sqrt(np.square(deviations).sum(axis=0) / (replicates * (replicates - 1)))


def _assemble(
    log_scale: Any, value: Any, error: Any, logs: np.ndarray, sign: Any, cost: int, extinct_at: Any
) -> Estimate:
    """``value`` and ``error`` are in units of exp(log_scale)."""
    with np.errstate(over="ignore", under="ignore"):
        unit = np.exp(log_scale)
        return Estimate(
            value=plain(value * unit),
            log_value=plain(log_scale + np.log(value)),
            std_error=plain(np.where(error == 0, 0.0, error * unit)),
            relative_error=plain(np.where(error == 0, 0.0, error / np.abs(value))),
            samples=sign * np.exp(logs),
            log_samples=np.where(sign < 0, np.nan, logs),
            cost=int(cost),
            extinct_at=np.full(len(logs), -1) if extinct_at is None else np.asarray(extinct_at),
            notes=(),
            _dof=max(len(logs) - 1, 1),
            _log_scale=True,
        )


def family_sums(families: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """Sums of ``terms`` (N, ...) over each surviving family. Selection keeps families adjacent."""
    starts = np.flatnonzero(families[1:] != families[:-1]) + 1
    return np.add.reduceat(terms, np.concatenate([[0], starts]), axis=0)


def one_run_error(sums: np.ndarray, log_scale: float, swarm: Swarm, carriers: np.ndarray) -> OneRun:
    """The error bar of exp(log_scale) sum(sums), from its families (Lee and Whiteley, 2018).

    With c = (N / (N - 1))^(selections + 1), the variance is c sum(S^2) - (c - 1) sum(S)^2,
    without bias. ``carriers`` holds the families' shares of the weight behind the estimate.
    """
    particles = swarm.shape[1]
    with np.errstate(all="ignore"):
        excess = np.expm1(-(swarm.selections + 1) * np.log1p(-1 / particles))
        squares = np.square(sums)
        variance = (1 + excess) * squares.sum(axis=0) - excess * sums.sum(axis=0) ** 2
        # That difference is noisy, even negative: never claim less than its own standard
        # deviation, which is this for family sizes that are about exponential.
        noise = np.sqrt(np.square(squares).sum(axis=0)) / 2 if swarm.selections else 0.0
        log_error = log_scale + np.log(np.maximum(variance, noise)) / 2
        ancestors = np.abs(carriers).sum(axis=0) ** 2 / np.square(carriers).sum(axis=0)
    return OneRun.resting_on(ancestors, log_error)
