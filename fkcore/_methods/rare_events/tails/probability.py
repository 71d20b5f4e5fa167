"""`tail_probability`: a rare event's probability to a stated precision, with nothing to tune."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np
from scipy.special import log_ndtr

from ...._engine import checks
from ...._engine.estimates import Estimate, Numbers, extend, plain, with_warning
from ...._engine.model import Chain, FeynmanKac, check_chain
from ...._engine.pooling import from_logs
from ...._engine.quasi import NO_QUASI_DRAW
from ...._engine.random import Seed
from ...._engine.running import Running, RunningOptions, with_running_options
from ...._engine.states import State
from .guide import Event
from .stages import LEAST_PATHS, Replicates, Stages

_TOLERATED = 2  # times the error asked for; one large replicate can take a healthy run past 1.3
_OTHER_WAYS = (
    "Selection cannot help if the event is made in very few steps or by one heavy-tailed jump, or "
    "if the score gives no early sign of it: then use subset_simulation on the noise."
)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class TailEstimate(Estimate):
    """An `Estimate` with the ``model`` that was learned, and the ``particles`` of a replicate."""

    model: FeynmanKac
    particles: int
    _skewness: float  # of a replicate: the larger of what the last trial and the final run show

    def log_interval(self, level: float = 0.95) -> tuple[Numbers, Numbers]:
        """The logs of the ends of `interval`, which never passes 1."""
        low, high = super().log_interval(level)
        return low, plain(np.minimum(high, 0.0))

    def _stretch_for_skew(self, level: float) -> Numbers:
        """From the measured skew, since a lattice leaves far more than a lognormal law has.

        A run that lacks the rare large replicates has both its value and its error bar too small.
        So Student's quantile q gains the Cornish-Fisher term g (2 q^2 + 1) / (6 R^(1/2)), with g
        twice the sample skewness of the R replicates, since such a run understates that too.
        """
        quantile = self._quantile(level)
        term = (2 * quantile**2 + 1) / (6 * math.sqrt(len(self.samples)))
        return 2 * self._skewness * term / quantile


@with_running_options
def tail_probability(
    chain: Chain,
    score: Callable[[int, State], Any],
    threshold: float,
    *,
    horizon: int,
    relative_error: float = 0.05,
    max_cost: int = 200_000_000,
    qmc: bool | None = None,
    rng: Seed = None,
    **options: Unpack[RunningOptions],
) -> TailEstimate:
    """Estimate p = P(score(n, X_n) >= threshold), however small, with nothing to tune.

    Pilot runs learn h_t, the chance of the event given the score at step t. Theorem 3 of Chraibi,
    Dutfoy, Galtier and Garnier (2018) makes potentials of it, whose product up to step t is
    E[h_{t+1}^2 | score at t]^(1/2). Trial runs measure their variance, which fixes the size of a
    final run before it starts. That run alone gives the estimate, which is therefore unbiased.

    Parameters
    ----------
    chain : Chain
    score : callable
        ``score(t, x)``, shape (rows,), for t = 0..n. Before the horizon it only guides: the more
        it tells of the final score, the lower the cost. Its units do not matter.
    threshold : float
    horizon : int
        n, the number of moves.
    relative_error : float
        The standard error wanted, as a fraction of p. The cost grows at most as its inverse square.
    max_cost : int
        The most single-particle moves to simulate, in all stages together.
    qmc : bool, optional
        Sequential quasi-Monte Carlo, as in `run`. By default it is kept if the trials show that it
        helps. False forces independent noise.
    rng, workers, executor, progress
        As in `normalizer`. Workers share the trials and the final run; a pilot is one population.

    Returns
    -------
    TailEstimate
        A scalar, with two more attributes: ``model``, the learned `FeynmanKac` on the chain's own
        states, and ``particles``, the size of each final replicate.

    Raises
    ------
    RuntimeError
        If the budget ends with no hit. The message says how far the particles got.

    Warns
    -----
    EstimateWarning
        If the run did not converge: it missed the error asked for, or its error bar is in doubt.

    Examples
    --------
    >>> import numpy as np, fkcore as fk
    >>> walk = fk.Chain(lambda rng, size: np.zeros(size), lambda rng, t, x: rng.normal(x))
    >>> p = fk.tail_probability(walk, lambda t, x: x, 15, horizon=10, relative_error=0.02, rng=1)
    >>> print(f"{p.value:.0e}")  # exactly, 1.05e-06
    1e-06
    """
    check_chain(chain)
    checks.function("score", score, "t, x")
    horizon = checks.count("horizon", horizon)
    event = Event(chain, score, checks.number("threshold", threshold), horizon)
    if not 0 < checks.number("relative_error", relative_error) < 1:
        raise ValueError(
            f"relative_error must lie strictly between 0 and 1 (0.05 is 5%), not {relative_error}."
        )
    max_cost = checks.count(f"max_cost, for {horizon} steps,", max_cost, LEAST_PATHS * horizon)
    if qmc not in (None, True, False):
        raise TypeError(f"qmc must be True, False or None, not {qmc!r}.")
    qmc = None if qmc is None else bool(qmc)
    stages = Stages(event, max_cost, qmc, Running(rng, **options))

    guide = stages.learn()
    trial, needed = stages.plan(guide, relative_error)
    if stages.fit.route is None and trial.logs.max() == -np.inf:
        raise RuntimeError(_out_of_reach(stages))
    final = stages.finish(guide, needed)
    if final.logs.max() == -np.inf:
        raise RuntimeError(_out_of_reach(stages))

    estimate = extend(
        from_logs(final.logs, cost=stages.cost),
        TailEstimate,
        model=FeynmanKac(chain, guide, horizon),
        particles=final.particles,
        _skewness=max(trial.skewness, final.skewness, 0.0),
    )
    if qmc and not final.quasi:
        estimate = with_warning(estimate, NO_QUASI_DRAW)
    return _judged(estimate, final, needed, relative_error, stages)


def _judged(
    estimate: TailEstimate, final: Replicates, needed: float, asked: float, stages: Stages
) -> TailEstimate:
    """The estimate, with a warning if it cannot be taken at face value."""
    paths, reached = final.paths, float(estimate.relative_error)
    if reached < 1e-12:
        cause = "Use qmc=False."
        if abs(float(estimate.log_value)) < 1e-10:
            cause = f"All {paths:,} paths met the event, so 1 - p is likely below {3 / paths:.0e}."
        blind = replace(estimate, std_error=math.nan, relative_error=math.nan)
        return with_warning(blind, f"The replicates all agree, so there is no error bar. {cause}")
    failed = f"tail_probability did not converge within max_cost={stages.max_cost:,}"
    short = needed >= paths + len(final.logs)
    if needed == math.inf:
        message = (
            f"{failed}: rare replicates are far larger than the rest, so the estimate and its "
            f"error bar may both be far too small. {_OTHER_WAYS} Otherwise raise max_cost."
        )
    elif short and reached > asked:
        message = (
            f"{failed}: the relative error is {reached:.2g}, and {asked:g} needs a max_cost of "
            f"about {1.3 * needed * stages.path_cost:.0e}. {_OTHER_WAYS}"
        )
    elif reached > _TOLERATED * asked:
        message = (
            f"tail_probability did not converge: the relative error is {reached:.2g}, not "
            f"{asked:g}, because a replicate was far larger than any in the trials. Run again "
            f"with a smaller relative_error. {_OTHER_WAYS}"
        )
    else:
        return estimate
    return with_warning(estimate, message)


def _out_of_reach(stages: Stages) -> str:
    found, event = stages.fit, stages.event
    rarity = log_ndtr(-found.scales[-1].depths[-1]) / math.log(10)
    return (
        f"tail_probability did not converge within max_cost={stages.max_cost:,}: after "
        f"{stages.cost:,} moves, the last run had no particle at the threshold "
        f"{event.threshold:g}. The pilots got as far as a score of {found.best_score:.6g} at step "
        f"{event.horizon}, and put its probability near 1e{round(rarity)} (far too low if the "
        f"tails are heavy). Check that the event is possible. {_OTHER_WAYS} Otherwise raise "
        "max_cost."
    )
