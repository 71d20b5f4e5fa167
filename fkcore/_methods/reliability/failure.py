"""`failure_probability`: the call for an engineer who has a limit state and a budget."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
from scipy.special import logsumexp

from ..._engine.core.random import Seed, entropy, stream
from ..._engine.core.states import State
from ..._engine.results.estimates import extend, plain, with_warning
from ..._engine.results.tables import Fact
from ..._engine.running.call import Running, RunningOptions, with_running_options
from ..._engine.running.memory import require_memory
from ..._engine.running.trials import try_function
from ..._engine.validation import checks
from ..shared.arguments import checked_error, checked_numbers
from ..shared.laws import GivenLaws, Laws
from ..shared.probability import ByThreshold, pooled_probability
from ..shared.sizing import doubt_of_convergence
from ..shared.weighted_sample import SampledEstimate
from .design_points import RAY_COST
from .fitting import WeightedPoints
from .limit_state import LimitState
from .modes import FailureMode, describe
from .sampling import Sample
from .strategy import Outcome, Strategy

_DEFAULT_COST, _LEAST_COST = 2_000_000, 20
_MOST_INPUTS, _MOST_THRESHOLDS = 5000, 1000
_FOR_MODES = 0.03  # the share of the budget kept for their most likely points
_MODES_SHOWN = 6


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class FailureEstimate(SampledEstimate, ByThreshold):
    """The `Estimate` of `failure_probability`: a scalar, or one entry a threshold.

    With several thresholds, the modes, the importance and the sample are those of the lowest.

    Attributes
    ----------
    threshold : float or ndarray
    modes : tuple of FailureMode
        The ways in which the system fails, the largest share first.
    importance : ndarray or dict
        How much each input matters to failure, as shares that add up to 1. For a plane in
        standard normal space, they are the squared direction cosines of FORM.
    states, weights
        A weighted sample of the inputs, given failure. `mean` averages over it.
    method : str
        "importance sampling" or "the subset method".
    """

    modes: tuple[FailureMode, ...]
    importance: State

    def __repr__(self) -> str:
        lines = [super().__repr__(), *(f"  {mode}" for mode in self.modes[:_MODES_SHOWN])]
        if len(self.modes) > _MODES_SHOWN:
            lines.append(f"  and {len(self.modes) - _MODES_SHOWN} more modes")
        return "\n".join(lines)

    def _facts(self) -> list[Fact]:
        modes = [("mode", mode._summary()) for mode in self.modes[:_MODES_SHOWN]]
        if len(self.modes) > _MODES_SHOWN:
            modes.append(("modes", f"{len(self.modes) - _MODES_SHOWN} more"))
        return [*super()._facts(), *modes]


@with_running_options
def failure_probability(
    limit_state: Callable[[Any], Any],
    *,
    inputs: GivenLaws,
    threshold: float | Sequence[float] | np.ndarray = 0,
    relative_error: float = 0.05,
    max_cost: int | None = None,
    vectorized: bool = True,
    rng: Seed = None,
    **options: Unpack[RunningOptions],
) -> FailureEstimate:
    r"""Estimate the probability that a system with random inputs X fails, in few evaluations.

    .. math:: P(g(X) \le \text{threshold}), \text{ for the limit state } g

    A pilot finds the failure modes and fits a normal law to each. A fresh sample from those laws,
    weighted, gives the estimate and its error bar. Where no such law fits, the subset method
    takes over.

    Parameters
    ----------
    limit_state : callable
        ``limit_state(x)`` gives each row of inputs its margin, shape (rows,), or one margin a
        failure mode, shape (rows, modes), in any units: the system fails if any column does.
        An infinite margin counts by its sign. The search goes far into the tails, so a NaN is
        an error only if such inputs bear on the answer.
    inputs : int, or list or dict of laws
        A count of standard normals, or scipy.stats laws, constants, ``multivariate_normal`` and
        ``dirichlet``. A list gives the function a matrix, in which a multivariate law takes
        several columns. A dict gives it a dict of arrays.
    threshold : float or sequence of float
        A list gives the curve, each entry to the error asked.
    relative_error : float
        The standard error to reach, as a share of the estimate.
    max_cost : int, optional
        The most evaluations, pilot included; by default two million. If they end first, the
        result has a wider interval, and warns.
    vectorized : bool
        If False, ``limit_state`` gets one sample a call, and an exception counts as a NaN.
    rng, workers, executor, progress, checkpoint
        As in `normalizer`. Workers share the evaluations of each batch.

    Returns
    -------
    FailureEstimate
        With ``modes``, ``importance``, and the inputs given failure as ``states``, ``weights``
        and ``mean(h)``. ``cost`` counts evaluations.

    Examples
    --------
    >>> import fkcore as fk
    >>> from scipy import stats
    >>> inputs = {"strength": stats.norm(500, 40), "load": stats.norm(250, 30)}
    >>> p = fk.failure_probability(lambda x: x["strength"] - x["load"], inputs=inputs, rng=1)
    >>> round(p.log_value)  # exactly, -15.06
    -15
    >>> round(p.modes[0].point["load"], -1), round(p.importance["strength"], 1)
    (340.0, 0.6)
    """
    checks.function("limit_state", limit_state, "x")
    laws, given = Laws("inputs", inputs), _checked_thresholds(threshold)
    error = checked_error(relative_error)
    budget = _DEFAULT_COST if max_cost is None else checks.count("max_cost", max_cost, _LEAST_COST)
    if laws.dimension > _MOST_INPUTS:
        raise ValueError(
            f"failure_probability takes up to {_MOST_INPUTS:,} random inputs, not "
            f"{laws.dimension:,}. Use subset_simulation, which has no such limit."
        )
    require_memory(laws.dimension * 6e5, "Use subset_simulation, which needs far less.")
    running = Running(rng, **options)
    z = laws.some_normals
    try_function(running, limit_state, laws(z) if vectorized else laws.row(z[0]))
    vectorized, requests = checks.flag("vectorized", vectorized), running.requests(error, budget)
    result, doubts = estimate_failures(limit_state, laws, given, vectorized, requests, running)
    return with_warning(result, *doubts)


def estimate_failures(
    limit_state: Callable[[Any], Any],
    laws: Laws,
    given: np.ndarray,
    vectorized: bool,
    requests: list[tuple[float, int]],
    running: Running,
    call: str = "failure_probability",
) -> tuple[FailureEstimate, list[str | None]]:
    """At the ``given`` thresholds, for each error and budget asked in turn, with its warnings."""
    thresholds, entries = np.unique(given, return_inverse=True)
    entries = entries.reshape(given.shape)
    function = LimitState(limit_state, laws, thresholds, vectorized, running)
    strategy = Strategy(function, stream(entropy(running.rng), 0))
    for asked, allowed in requests:
        outcome = strategy.run(asked, allowed - int(_FOR_MODES * allowed))
        _refuse_undefined(outcome.sample)
        usual = max(function.cost // 10, 8 * RAY_COST)
        findings = _findings(outcome, min(allowed - function.cost, usual))

    sums = outcome.sample.sums  # `_doubts` knows the remedies, so this does not warn
    estimate = pooled_probability([sums], len(thresholds), entries, function.cost, warn=False)
    result = extend(
        estimate,
        FailureEstimate,
        _cost_unit="evaluation",
        notes=(),
        threshold=plain(given),
        method=outcome.sample.method,
        _log_ceiling=min(outcome.pilots[0].log_level_probability + np.log(3), 0.0),
        _unseen_share=outcome.unseen_share,
        _log_stages=estimate.log_samples,
        _errors=None,
        **findings,
    )
    return result, _doubts(outcome, *requests[-1], call)


def _checked_thresholds(threshold: Any) -> np.ndarray:
    given = checked_numbers("threshold", threshold)
    if given.size > _MOST_THRESHOLDS:
        raise ValueError(f"threshold takes up to {_MOST_THRESHOLDS:,} numbers, not {given.size:,}.")
    return given


def _refuse_undefined(sample: Sample) -> None:
    """Rows without a margin were counted as failures. That must be lost in the error bar."""
    if sample.undefined.size:
        log_total = sample.sums.log_values[0] + np.log(sample.sums.size * sample.replicates)
        share = np.exp(sample.log_undefined - log_total)
        if share > min(sample.sums.errors[0] / 3, 0.02):
            raise sample.limit_state.refusal(sample.undefined, share)


def _findings(outcome: Outcome, allowance: int) -> dict[str, Any]:
    """The fields of the result that come from the sample of failures."""
    limit_state, failures = outcome.sample.limit_state, outcome.sample.failures
    assert failures is not None
    laws, weights, modes = limit_state.laws, np.empty(0), tuple[FailureMode, ...]()
    importance = np.full(laws.dimension, np.nan)
    if len(failures.z):
        weights = np.exp(failures.log_weights - logsumexp(failures.log_weights))
        failures, weights = failures.take(weights > 0), weights[weights > 0]
        laws.require_reach(failures.z, weights)
        points, safety = WeightedPoints(failures.z, weights), outcome.pilots[0].safety
        modes, importance = describe(points, failures.margins, limit_state, safety, allowance)
    else:
        laws.require_reach(outcome.pilots[0].frontier.z, outcome.pilots[0].frontier.weights)
    return {
        "modes": modes,
        "importance": laws.by_input(importance),
        "states": laws(failures.z),
        "weights": weights,
        "_groups": failures.replicates,
    }


def _doubts(outcome: Outcome, asked: float, max_cost: int, call: str) -> list[str | None]:
    sample, found = outcome.sample, [outcome.doubt]
    cost = sample.limit_state.cost
    if (missed := sample.thresholds[~sample.met]).size:
        pool = outcome.pilots[0].pool
        found.append(
            f"No failure at threshold {missed[-1]:g} was sampled in {cost:,} evaluations, so the "
            "estimate is 0 and its interval ends at a rough bound. The pilot's lowest margin was "
            f"{np.fmin.reduce(pool.margins, axis=None):.6g}. "
            + (
                "Raise max_cost."
                if cost > max_cost / 2
                else "Failure may be impossible, or the margin flat or at a local minimum there."
            )
        )
    if not sample.met.any() or outcome.doubt:
        return found
    if outcome.unseen_share:
        return [
            *found,
            f"max_cost={max_cost:,} ended the search while it may still have been finding failure "
            "modes, so the estimate may be too low. The upper end of `interval` allows for more "
            "modes, and the standard error does not. Raise max_cost.",
        ]
    errors, spent = (sample.sums.errors[sample.met].max(), asked), (cost, max_cost)
    return [*found, doubt_of_convergence(call, sample.steady, *errors, *spent, "Raise max_cost.")]
