"""`tail_probability`: a rare event's probability to a stated precision, with nothing to tune."""

from collections.abc import Callable, Sequence
from typing import Any, Unpack

import numpy as np

from ...._engine.core.model import Chain
from ...._engine.core.random import Seed
from ...._engine.core.states import State
from ...._engine.jumps import JumpProcess
from ...._engine.results.estimates import with_warning
from ...._engine.running.call import Running, RunningOptions, with_running_options
from ...._engine.validation import checks
from ...shared.arguments import checked_numbers
from ..ensembles import questions
from . import report
from .choice import Choice
from .final_run import FinalRun
from .planner import Planner, checked_planner
from .problem import Options
from .result import TailEstimate, pool_final_runs
from .runs import FINAL_REPLICATES

# A run also covers the thresholds that it would need at most so many times the paths for.
_SHARED = 3


@with_running_options
def tail_probability(
    chain: Chain | JumpProcess,
    score: Callable[[int, State], Any],
    threshold: float | Sequence[float] | np.ndarray,
    *,
    horizon: float,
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
    chain draws. Where a linear forecast fits, the noise is shifted towards the event, and each path
    carries its likelihood ratio. Otherwise the particles are split by a learned chance of the
    event, and each draw comes from a learned law. Trials choose the method, and fix the size of a
    final run, which alone gives the estimate.

    Parameters
    ----------
    chain : Chain or JumpProcess
        A process is run as a weighted ensemble. ``horizon`` is then a real time, ``t`` an array of
        them, and ``max_cost`` counts jumps. Its score is read at each jump and at the horizon.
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
        Quasi-random noise, as in `run`. By default it is used for shifts, with ``when="end"``.
    steer : bool, optional
        By default the law of the noise is changed in the way that suits. False never touches it,
        so rare draws are not searched. True takes shifts unless an audit faults them.
    keep_paths : bool
        Return a weighted sample of the paths given the event. It needs a single threshold.
    rng, workers, executor, progress, checkpoint
        As in `normalizer`. Workers share the trials, the final run and one of the audits.

    Returns
    -------
    TailEstimate
        Its ``method`` says what was used and what could not be searched. With ``keep_paths`` it
        has ``paths``, ``times``, ``weights`` and ``mean(h)``.

    Raises
    ------
    RuntimeError
        If no run reaches any threshold. The message says how far the particles got.

    Warns
    -----
    EstimateWarning
        If the run did not converge: it missed the error asked for, its error bar is in doubt, or
        it may have left out part of the event.

    Examples
    --------
    >>> import numpy as np, fkcore as fk
    >>> walk = fk.Chain(lambda rng, size: np.zeros(size), lambda rng, t, x: rng.normal(x))
    >>> p = fk.tail_probability(walk, lambda t, x: x, 15, horizon=10, relative_error=0.02, rng=1)
    >>> print(f"{p.value:.0e}")  # exactly, 1.05e-06
    1e-06
    """
    thresholds, running = checked_numbers("threshold", threshold), Running(rng, **options)
    if isinstance(chain, JumpProcess):
        questions.refuse_options(qmc=qmc, steer=steer, keep_paths=keep_paths)
        asked = horizon, when, relative_error, max_cost, running
        return questions.probability(chain, score, thresholds, *asked)
    if checks.flag("keep_paths", keep_paths) and thresholds.ndim:
        raise ValueError("keep_paths needs a single threshold. Call once for each.")
    levels, settings = np.unique(thresholds), Options(relative_error, qmc, steer)
    planner, requests = checked_planner(
        chain, score, levels, horizon, when, settings, max_cost, len(levels), running
    )
    budget, finals = planner.problem.budget, list[FinalRun]()
    for error, budget.max_cost in requests:
        finals, unreached = _final_runs(planner, finals, levels, error, keep_paths)
    if not finals:
        raise RuntimeError(
            report.out_of_reach(planner.problem, levels[0], unreached, "tail_probability")
        )
    estimate = pool_final_runs(planner.problem, finals, thresholds)
    for final in finals:
        where = f"At the threshold {final.levels[0]:g}: " if len(finals) > 1 else ""
        doubts = report.doubts(planner.problem, final, error, "tail_probability")
        estimate = with_warning(estimate, *(where + doubt for doubt in doubts))
    return with_warning(estimate, *report.doubts_of_noise(planner.problem, finals))


def _final_runs(
    planner: Planner, earlier: list[FinalRun], levels: np.ndarray, error: float, keep_paths: bool
) -> tuple[list[FinalRun], Choice | None]:
    """From the lowest level up, until one is out of reach. Steady earlier runs are extended."""
    finals = list[FinalRun]()
    kept = {final.levels[0]: final for final in earlier if final.steady}
    while levels.size:
        part = planner.part(levels.size)
        if final := kept.get(levels[0]):
            final.complete(error, part)
        else:
            choice = planner.choose(levels, part)
            if not choice.trial:
                return finals, choice
            trial = choice.trial.sums
            covered = int(
                np.cumprod(trial.variances <= _SHARED * max(trial.variances[0], 0.02)).sum()
            )
            final = FinalRun(planner, choice, levels[:covered], keep_paths=keep_paths)
            final.complete(error, part, trial.needed(error, FINAL_REPLICATES, slice(covered)))
            if final.run.sums.log_values[0] == -np.inf:
                return finals, choice
        finals.append(final)
        levels = levels[len(final.levels) :]
    return finals, None
