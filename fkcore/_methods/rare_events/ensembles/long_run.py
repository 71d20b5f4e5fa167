"""How often? The mean time to an event, and the share of the time that is spent in it."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, Unpack

import numpy as np

from ...._engine.core import states
from ...._engine.core.model import Chain
from ...._engine.core.random import Seed, stream
from ...._engine.core.states import State
from ...._engine.jumps import JumpProcess
from ...._engine.results.estimates import Estimate, extend, with_warning
from ...._engine.results.pooling import from_logs
from ...._engine.running.blocks import Block
from ...._engine.running.call import Running, RunningOptions, with_running_options
from ...._engine.running.trials import try_chain, try_function
from ...._engine.validation import checks
from ...shared.arguments import checked_error
from ...shared.probability import Probability
from ...shared.sizing import Budget, Replicates, shortfall_of
from .ensemble import Bins, Score, scores_of
from .flows import (
    PLAIN_ROWS,
    Absorbed,
    Dynamics,
    Flows,
    LongRunEnsemble,
    plain_scores,
    start_of,
    time_of,
)

_REPLICATES, _FIRST_STEPS, _PLAIN_STEPS = 12, 20, 100
_PARTICLES = {JumpProcess: 400, Chain: 1500}
_STEP_COST = 2000  # a step takes as long as so many moves, however few it makes
_LATER_TIMES = (2, 3, 7, 12, 50, 183, 1001, 100_003)
_SPREADING = math.log(1.15)  # of a variance, when the run doubles
_LEAST_ERROR = 1e-6


@with_running_options
def mean_hitting_time(
    model: Chain | JumpProcess,
    score: Callable[[Any, State], Any],
    threshold: float,
    *,
    relative_error: float = 0.05,
    max_cost: int = 400_000_000,
    rng: Seed = None,
    **options: Unpack[RunningOptions],
) -> Estimate:
    """Estimate the mean time from the start until the score reaches a threshold, however long.

    A weighted ensemble keeps particles at every level of the score. A hit starts again, and the
    mean time is one over the steady rate of hits. The run doubles until it has forgotten its start.

    Parameters
    ----------
    model : Chain or JumpProcess
        It must not change with time. For a chain, the time is in steps.
    score : callable
        ``score(t, x)``, shape (rows,), which must not depend on t.
    threshold : float
    relative_error : float
        The standard error wanted, as a fraction of the estimate.
    max_cost : int
        The most moves or jumps. A step of a small ensemble is charged as 2,000 of them.
    rng, workers, executor, progress, checkpoint
        As in `normalizer`.

    Returns
    -------
    Estimate
        It is infinite, with a warning, if a process can be absorbed short of the threshold.

    Warns
    -----
    EstimateWarning
        If the run has not settled within ``max_cost``, or has not reached the error.

    Examples
    --------
    Three machines fail at rate 1e-4 each, and are repaired at rate 1. When are all down?

    >>> import numpy as np, fkcore as fk
    >>> plant = fk.JumpProcess([0], [[1], [-1]], lambda x: np.hstack([1e-4 * (3 - x), x]))
    >>> print(f"{fk.mean_hitting_time(plant, lambda t, x: x[:, 0], 3, rng=1).value:.2e}")
    3.33e+11
    """
    return _long_run(
        model, score, threshold, True, relative_error, max_cost, Running(rng, **options)
    )


@with_running_options
def stationary_probability(
    model: Chain | JumpProcess,
    score: Callable[[Any, State], Any],
    threshold: float,
    *,
    relative_error: float = 0.05,
    max_cost: int = 400_000_000,
    rng: Seed = None,
    **options: Unpack[RunningOptions],
) -> Estimate:
    """Estimate the long-run share of the time with the score at or above a threshold.

    That is an unavailability, or the tail of a queue. The method is that of `mean_hitting_time`.

    Parameters
    ----------
    model, score, threshold, relative_error, max_cost, rng, workers, executor, progress, checkpoint
        As in `mean_hitting_time`.

    Returns
    -------
    Estimate

    Raises
    ------
    ValueError
        If the model changes with time, or a process can be absorbed.

    Warns
    -----
    EstimateWarning
        If the run has not settled, as when the model has no equilibrium.

    Examples
    --------
    >>> import numpy as np, fkcore as fk
    >>> plant = fk.JumpProcess([0], [[1], [-1]], lambda x: np.hstack([1e-4 * (3 - x), x]))
    >>> print(f"{fk.stationary_probability(plant, lambda t, x: x[:, 0], 3, rng=1).value:.1e}")
    1.0e-12
    """
    return _long_run(
        model, score, threshold, False, relative_error, max_cost, Running(rng, **options)
    )


def _long_run(
    model: Any,
    score: Score,
    threshold: Any,
    restarts: bool,
    error: Any,
    max_cost: Any,
    running: Running,
) -> Estimate:
    if not isinstance(model, Chain | JumpProcess):
        raise TypeError(f"model must be a Chain or a JumpProcess, not {type(model).__name__}.")
    checks.function("score", score, "t, x")
    threshold, error = checks.number("threshold", threshold), checked_error(error)
    least = 8 * _FIRST_STEPS * _REPLICATES * 2 * _STEP_COST
    requests = running.requests(error, checks.count("max_cost", max_cost, least))
    budget, jumps = Budget(requests[0][1], running), isinstance(model, JumpProcess)
    if isinstance(model, Chain):
        try_chain(running, model, lambda x: score(1, x), splits=True)
    else:
        x = model._start(stream([0], 0), 2)
        try_function(running, lambda x: np.append(model._rates(x)[0], score(np.ones(len(x)), x)), x)
    [(bins, starts_in)] = budget.run(
        _Survey(model, score, threshold), particles=PLAIN_ROWS, replicates=[1]
    )
    if restarts and starts_in:
        return _certain(-np.inf, budget, jumps)
    run = _Doubling(LongRunEnsemble(model, score, threshold, bins, restarts), budget)
    try:
        for asked, budget.max_cost in requests:
            run.complete(asked)
    except Absorbed as absorbed:
        doubt = f"The process can reach the state {absorbed.args[0]}, which has no way out"
        if restarts:
            doubt += " and is short of the threshold. So the mean time is infinite."
            return with_warning(_certain(np.inf, budget, jumps), doubt)
        raise ValueError(
            f"{doubt}, so it has no equilibrium in which to share its time. Ask for "
            "mean_hitting_time or hitting_probability, or give that state a way out."
        ) from None
    return with_warning(run.estimate(), run.doubt(error))


def _certain(log: float, budget: Budget, jumps: bool) -> Estimate:
    one = from_logs(np.zeros(2), cost=budget.cost)
    samples = {"samples": np.exp([log] * 2), "log_samples": np.full(2, log)}
    unit = "jump" if jumps else "move"
    return extend(one, Estimate, value=math.exp(log), log_value=log, **samples, _cost_unit=unit)


@dataclasses.dataclass(frozen=True)
class _Survey:
    """The task that gives the bins, and whether every start is in the event."""

    model: Dynamics
    score: Score
    threshold: float

    def __call__(self, block: Block) -> tuple[Bins, bool]:
        model, x = self.model, start_of(self.model, block.rng, 10 * PLAIN_ROWS)
        first = scores_of(self.score, time_of(model, x), x, self.threshold)
        some = states.take(x, np.arange(PLAIN_ROWS))
        if isinstance(model, Chain):
            some = states.moved(model.step, block.rng, 1, some)
        usual = self._at(1, some)
        for t in _LATER_TIMES:
            if self._at(t, some) != usual:
                raise ValueError(
                    f"The model or its score is not the same at time {t} as at time 1, so it has "
                    "no long run. Put the season or the age in the state, or use tail_probability."
                )
        scores = plain_scores(model, self.score, self.threshold, block.rng, _PLAIN_STEPS)
        block.advance(PLAIN_ROWS * _PLAIN_STEPS)
        origin = x[0] if isinstance(model, JumpProcess) else None
        return Bins.spanning(scores, self.threshold, origin), bool((first >= self.threshold).all())

    def _at(self, t: int, x: State) -> bytes:
        """What the model gives. A step that does not repeat for one seed is left out."""
        found = [scores_of(self.score, time_of(self.model, x, t), x, self.threshold)]
        if isinstance(self.model, Chain):
            steps = (states.moved(self.model.step, stream([0], 0), t, x) for _ in range(2))
            one, two = (self._numbers(new) for new in steps)
            found += [one] if np.array_equal(one, two) else []
        return np.concatenate(found).tobytes()

    def _numbers(self, x: State) -> np.ndarray:
        parts = [part.ravel() for part in states.arrays(x) if part.dtype.kind in "biuf"]
        return np.concatenate([scores_of(self.score, 1, x, self.threshold), *parts])


class _Doubling:
    """Each stage is as long as all before it. The last gives the answer; the others check it."""

    def __init__(self, task: LongRunEnsemble, budget: Budget) -> None:
        self._task, self._budget, self._steps, self._charged = task, budget, 0, 0
        # Of each stage: what all the replicates give, and then all but each one (the jackknife).
        self._stages: list[np.ndarray] = []

    def complete(self, error: float) -> None:
        while len(self._stages) < 4 or not (self._settled(error) and self._error <= error):
            share = 2 * self._charged / self._budget.max_cost
            if len(self._stages) >= 4 and share > (0.3 if self._spreading.size else 1):
                return
            self._stage(max(self._steps, _FIRST_STEPS))

    def _stage(self, steps: int) -> None:
        self._budget.running.announce(f"steps {self._steps + 1:,} to {self._steps + steps:,}")
        task, before = dataclasses.replace(self._task, steps=steps), self._budget.cost
        runs = self._budget.run(
            task,
            particles=_PARTICLES[JumpProcess if task.bins.origin is not None else Chain],
            replicates=[_REPLICATES],
            batched=False,
        )
        self._steps += steps
        self._charged += max(self._budget.cost - before, steps * _REPLICATES * _STEP_COST)
        bins = np.unique(np.concatenate([flows.bins for _, flows in runs]))
        parts = list(zip(*(flows.on(bins)[1:] for _, flows in runs), strict=True))
        pooled = [
            Flows(bins, *(np.sum(part[:k] + part[k + 1 :], axis=0) for part in parts))
            for k in [_REPLICATES, *range(_REPLICATES)]
        ]
        self._stages.append(np.array([flows.in_equilibrium() for flows in pooled]))
        ensembles = pooled[0].reweighted([ensemble for ensemble, _ in runs], task.bins)
        self._task = dataclasses.replace(task, ensembles=ensembles)

    def _changes(self, back: int) -> tuple[np.ndarray, np.ndarray]:
        """From one stage to the next, so far from the last, with their standard errors."""
        with np.errstate(invalid="ignore"):
            changes = self._stages[-1 - back] - self._stages[-2 - back]
            return changes[0], _jackknife(changes[1:])

    def _unexplained(self, back: int) -> float:
        """The change in the log of the answer, beyond its noise."""
        changes, errors = self._changes(back)
        return float(np.nan_to_num(np.maximum(abs(changes[0]) - 2.5 * errors[0], 0), nan=np.inf))

    @property
    def _spreading(self) -> np.ndarray:
        """The coordinates whose variance has grown in both of the last stages."""
        grew = [(c[1:] > _SPREADING) & (c[1:] > 3 * e[1:]) for c, e in map(self._changes, (0, 1))]
        return np.flatnonzero(grew[0] & grew[1])

    def _settled(self, error: float) -> bool:
        error = min(error, 0.05)
        agree = self._unexplained(0) <= error / 4 and self._unexplained(1) <= error
        return agree and not self._spreading.size

    @property
    def _error(self) -> float:
        """Where the replicates hardly differ, it is what may be left of the start."""
        with np.errstate(invalid="ignore"):
            return max(
                float(_jackknife(self._stages[-1][1:, 0])), self._unexplained(0), _LEAST_ERROR
            )

    def estimate(self) -> Estimate:
        sign, jumps = -1 if self._task.restarts else 1, self._task.bins.origin is not None
        log, *others = sign * np.nan_to_num(self._stages[-1][:, 0], nan=-np.inf, neginf=-np.inf)
        estimate = _certain(log, self._budget, jumps)
        if not (math.isfinite(log) and math.isfinite(error := self._error)):
            return extend(estimate, Estimate, std_error=np.nan, relative_error=np.nan)
        logs = log + (_REPLICATES - 1) * (log - np.array(others))
        estimate = dataclasses.replace(
            estimate,
            std_error=error * estimate.value,
            relative_error=error,
            samples=np.exp(logs.clip(max=700)),
            log_samples=logs,
            extinct_at=np.full(_REPLICATES, -1),
            _dof=_REPLICATES - 1,
        )
        skewness = float(Replicates().add(logs[:, None], 1).skewnesses[0])
        if self._task.restarts:
            return estimate
        return extend(estimate, Probability, _skewness=skewness)

    def doubt(self, asked: float) -> str | None:
        call = "mean_hitting_time" if self._task.restarts else "stationary_probability"
        budget, small = self._budget, self._task.bins.origin is not None
        remedy = (
            "Raise max_cost"
            + small * ". If the process has few states, fkcore.exact has the answer"
        )
        if self._spreading.size:
            return (
                f"{call} has not settled: after {self._steps:,} steps, coordinate "
                f"{self._spreading[0]} of the state is still spreading. The model may have no "
                "equilibrium, or forget its start very slowly, and the estimate may be far off. If "
                f"that coordinate only counts, leave it out. Otherwise: {remedy}."
            )
        if self._stages[-1][0, 0] == -np.inf:
            return (
                f"No particle reached the threshold in {self._steps:,} steps. It may be out of "
                f"reach. If not, give a score that rises in smaller steps. {remedy}."
            )
        if not self._settled(asked):
            return (
                f"{call} has not settled: after {self._steps:,} steps, it still changes as the run "
                f"doubles. The estimate may be off by far more than its error bar. {remedy}."
            )
        return shortfall_of(call, self._error, asked, self._charged, budget.max_cost)


def _jackknife(others: np.ndarray) -> np.ndarray:
    return others.std(axis=0) * math.sqrt(len(others) - 1)
