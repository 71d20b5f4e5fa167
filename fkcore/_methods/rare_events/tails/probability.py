"""`tail_probability`: a rare event's probability to a stated precision, with nothing to tune."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from ...._engine.core.model import Chain
from ...._engine.core.random import Seed, entropy
from ...._engine.core.states import State
from ...._engine.results.estimates import extend, plain, with_warning
from ...._engine.results.pooling import from_logs
from ...._engine.running.call import Running, RunningOptions, with_running_options
from ...._engine.running.trials import try_chain
from ...._engine.validation import checks
from . import report
from .answer import Answer
from .arguments import checked_question, checked_thresholds
from .budget import LEAST_PATHS, Budget
from .ladder.estimator import Ladder
from .replicates import FINAL_REPLICATES
from .result import FEW_LINEAGES, TailEstimate, learn_guide, pooled_paths
from .solve import Options
from .steering.explore import explore
from .steering.paths import Setting
from .steering.record import Record

_MOST_TOGETHER = 24  # thresholds that one run counts
_SHARED = 3  # a run also serves the thresholds whose variance is at most so many times its own


@with_running_options
def tail_probability(
    chain: Chain,
    score: Callable[[int, State], Any],
    threshold: float | Sequence[float] | np.ndarray,
    *,
    horizon: int,
    when: str = "end",
    relative_error: float = 0.05,
    max_cost: int = 200_000_000,
    qmc: bool | None = None,
    steer: bool | None = None,
    keep_paths: bool = False,
    rng: Seed = None,
    **options: Unpack[RunningOptions],
) -> TailEstimate:
    r"""Estimate the chance p that a chain's score is high, however small, with nothing to tune.

    .. math:: p = P(\text{score}(n, X_n) \ge \text{threshold})

    Pilot runs learn how the event comes about, from the whole state and from the noise that the
    chain draws, and scouts look for other routes to it. The noise is then *steered* along the
    routes, and each path carries its likelihood ratio. Where that does not work, the noise is left
    as it is and the particles are selected, by potentials from Theorem 3 of Chraibi, Dutfoy,
    Galtier and Garnier (2018). Trials choose the method, and fix the size of a final run before it
    starts. That run alone gives the estimate, which is therefore unbiased.

    Parameters
    ----------
    chain : Chain
    score : callable
        ``score(t, x)``, shape (rows,), for t = 0..n: the quantity of interest, in any units.
    threshold : float or sequence of float
        A sequence gives one estimate for each, every one to the error asked for.
    horizon : int
        n, the number of moves.
    when : "end" or "ever"
        Whether the score must reach the threshold at step n, or at some step from 0 to n.
    relative_error : float
        The standard error wanted, as a fraction of p. The cost grows at most as its inverse square.
    max_cost : int
        The most single-particle moves to simulate, in all stages together.
    qmc : bool, optional
        Quasi-random noise, as in `run`. By default it is kept if the trials show that it helps.
        False forces independent noise.
    steer : bool, optional
        By default the noise is steered if the trials show that it helps. False never touches it,
        so no scout runs, and ``qmc`` is then off unless it is True. True steers it if a route is
        found, with no comparison.
    keep_paths : bool
        Return a weighted sample of the paths given the event. It needs a single threshold.
    rng, workers, executor, progress, checkpoint
        As in `normalizer`. Workers share the scouts, the trials and the final run.

    Returns
    -------
    TailEstimate
        Its ``method`` says what was used and what could not be searched. With ``keep_paths`` it
        has ``paths``, ``times``, ``weights`` and ``mean(h)``.

    Raises
    ------
    RuntimeError
        If the budget ends with no hit at any threshold. The message says how far the particles got.

    Warns
    -----
    EstimateWarning
        If the run did not converge: it missed the error asked for, its error bar is in doubt, or
        it may have left out a route.

    Examples
    --------
    >>> import numpy as np, fkcore as fk
    >>> walk = fk.Chain(lambda rng, size: np.zeros(size), lambda rng, t, x: rng.normal(x))
    >>> p = fk.tail_probability(walk, lambda t, x: x, 15, horizon=10, relative_error=0.02, rng=1)
    >>> print(f"{p.value:.0e}")  # exactly, 1.05e-06
    1e-06
    """
    thresholds = checked_thresholds(threshold)
    levels = np.unique(thresholds)
    event, settings, max_cost = checked_question(
        chain, score, horizon, when, relative_error, max_cost, qmc, steer, len(levels)
    )
    if checks.flag("keep_paths", keep_paths) and thresholds.ndim:
        raise ValueError("keep_paths needs a single threshold. Call once for each.")
    running = try_chain(Running(rng, **options), chain, functools.partial(score, 0), splits=True)
    budget = Budget(max_cost, running)
    setting, plain_paths = explore(event.at(levels[-1]), settings.steer is not False, budget)
    answers = _answer_all(setting, plain_paths, levels, settings, keep_paths, budget)
    reached = [(answer, served) for answer, served in answers if answer.log_value > -np.inf]
    if not reached:
        raise RuntimeError(report.out_of_reach(answers[-1][0], budget, "tail_probability"))
    estimate = _pooled(reached, thresholds, settings, budget)
    for answer, served in reached:
        error = np.max(np.asarray(estimate.relative_error)[np.isin(thresholds, served)])
        where = f"At the threshold {answer.event.threshold:g}: " if len(answers) > 1 else ""
        for doubt in report.doubts(answer, error, settings, max_cost, "tail_probability"):
            estimate = with_warning(estimate, where + doubt)
    return _without_false_certainty(estimate)


def _answer_all(
    setting: Setting,
    plain_paths: Record | None,
    levels: np.ndarray,
    settings: Options,
    keep_paths: bool,
    budget: Budget,
) -> list[tuple[Answer, np.ndarray]]:
    """Answers, each with the levels that it serves: those close enough to share a run."""
    event, answers = setting.event, []
    while levels.size:
        near = event.at(levels[-_MOST_TOGETHER:] if event.ever else levels[:_MOST_TOGETHER])
        reserve = (levels.size - 1) * LEAST_PATHS * event.horizon * 0.8
        part = budget.part(max(1 / levels.size, 1 / 4), budget.left - reserve)
        answer = Answer(setting.at(near), plain_paths, settings, part)
        efforts = answer.efforts()
        if not answer.hopeless:
            answer.finish(efforts[efforts <= _SHARED].max(), part, keep_paths)
        answers.append((answer, near.levels[efforts <= _SHARED]))
        if answer.log_value == -np.inf and not event.ever:
            break  # the higher levels are out of reach too
        levels = np.setdiff1d(levels, answers[-1][1])
    return answers


def _pooled(
    answers: list[tuple[Answer, np.ndarray]],
    thresholds: np.ndarray,
    settings: Options,
    budget: Budget,
) -> TailEstimate:
    """The final runs as one estimate, in the shape and the order of the thresholds."""
    logs = np.full((FINAL_REPLICATES, thresholds.size), -np.inf)
    skewness = np.zeros(thresholds.size)
    for answer, served in answers:
        entries = np.flatnonzero(np.isin(thresholds, served))
        places = np.searchsorted(answer.event.levels, thresholds.ravel()[entries])
        logs[:, entries], skewness[entries] = answer.logs[:, places], answer.skewnesses[places]

    highest = max((answer for answer, _ in answers), key=lambda answer: answer.event.threshold)
    method, event = highest.strata[0].plan.method, highest.event.at(thresholds.max())
    guide = functools.partial(learn_guide, event, budget.max_cost, entropy(budget.running.rng))
    if (
        isinstance(method, Ladder)
        and len(highest.strata) == 1
        and method.event.threshold == event.threshold
    ):
        guide = functools.partial(replace, method.guide)
    sample, lineages = pooled_paths(highest)
    estimate = extend(
        from_logs(logs.reshape(-1, *thresholds.shape), cost=budget.cost),
        TailEstimate,
        threshold=plain(thresholds),
        method=report.describe(highest, settings),
        particles=sum(stratum.latest.paths for stratum in highest.strata) // FINAL_REPLICATES,
        _guide=guide,
        _skewness=plain(skewness.reshape(thresholds.shape)),
        _log_stages=None,
        _errors=None,
        **sample,
    )
    if lineages >= FEW_LINEAGES:
        return estimate
    return with_warning(
        estimate,
        f"The paths rest on about {lineages:.0f} independent lineages, so they show little of "
        "their variety. Ask for a smaller relative_error, or raise max_cost.",
    )


def _without_false_certainty(estimate: TailEstimate) -> TailEstimate:
    """Replicates that all agree give no error bar, rather than one of 0."""
    if not np.any(agreeing := np.asarray(estimate.relative_error) < 1e-12):
        return estimate
    cause, paths = "Use qmc=False.", estimate.particles * FINAL_REPLICATES
    if np.all(np.abs(np.asarray(estimate.log_value)[agreeing]) < 1e-10):
        cause = f"All {paths:,} paths met the event, so 1 - p is likely below {3 / paths:.0e}."
    blind = replace(
        estimate,
        std_error=plain(np.where(agreeing, np.nan, estimate.std_error)),
        relative_error=plain(np.where(agreeing, np.nan, estimate.relative_error)),
    )
    return with_warning(blind, f"The replicates all agree, so there is no error bar. {cause}")
