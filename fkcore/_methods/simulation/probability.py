"""`simulation_probability`: a rare event of any function that runs from its start to its end."""

import contextlib
import functools
import inspect
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np

from ..._engine.core.random import Seed, stream
from ..._engine.results.estimates import counted, extend, plain, with_warning
from ..._engine.results.portable import Portable
from ..._engine.running.call import Running, RunningOptions, with_running_options
from ..._engine.running.trials import try_function
from ..._engine.validation import checks
from ..reliability.failure import estimate_failures
from ..shared.arguments import checked_error, checked_numbers
from ..shared.laws import Laws
from ..shared.probability import ByThreshold, pooled_probability
from ..shared.sizing import (
    BETTER_SCORE,
    STEADY,
    Budget,
    Replicates,
    doubt_of_convergence,
    extend_to,
)
from .ascent import LevelPlan, SplittingByReplay
from .fixed_draws import FixedDraws, FixedReplay, OtherDraws, fixed_draws
from .levels import PILOT_CHAINS, LevelSearch
from .replay import TapeReplay, WholeRuns
from .trial import draw_usage

_CALL = "simulation_probability"
_REPLICATES, _LEAST_CHAINS = 20, 20
_LEAST_COST = 5000
_AIM = 0.9  # of the error. Runs are dear, so less is spent to spare than elsewhere
_WIDEST_ERROR = 0.12  # a run that is sized for more would be unsteady
_PILOT_SHARE = 0.25  # of the budget
_MOST_AHEAD = 1000  # fixed draws, for importance sampling
_FEW_DRAWS = 40  # the score then rises in large jumps, and most runs at a level are near their end
_TRIAL_COST = 20_000
_SWALLOWED = (
    "simulate caught the exception by which report ends a run, as a bare except does. The result "
    "holds, but such runs go on in vain. Catch Exception instead."
)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SimulationEstimate(ByThreshold):
    """The `Estimate` of `simulation_probability`: a scalar, or one entry a threshold.

    Attributes
    ----------
    threshold : float or ndarray
    method : str
        What was used. It is printed with the estimate.
    """

    _replays: list[TapeReplay | FixedReplay]

    def replay(self, index: int = 0, simulate: Callable[..., Any] | None = None) -> np.ndarray:
        """Make again a run that reached the highest threshold, and return its scores.

        The run goes on to its own end, and prints or logs whatever the model does.

        Parameters
        ----------
        index : int
            Which run. There are up to 20, each drawn from the law given the event.
        simulate : callable, optional
            In place of the call's own: one that makes the same draws and reports, and logs more.
        """
        if checks.count("index", index, 0) >= len(self._replays):
            kept = counted(len(self._replays), "run")
            raise IndexError(
                f"This result kept {kept} that reached the threshold, not {index + 1}."
            )
        return self._replays[index](simulate)


@with_running_options
def simulation_probability(
    simulate: Callable[..., Any],
    threshold: float | Sequence[float] | np.ndarray,
    *,
    relative_error: float = 0.1,
    max_cost: int = 5_000_000,
    reseed: Callable[[int], Any] | None = None,
    max_steps: int = 1_000_000,
    rng: Seed = None,
    **options: Unpack[RunningOptions],
) -> SimulationEstimate:
    """Estimate the chance that a run's score ever reaches a threshold, for any simulator.

    The simulator is a function that runs to its end, such as a SimPy model or a loop. Its state is
    never copied. A run that reached a level is made again with the same draws as far as that
    level, and goes on with fresh ones. A pilot chooses the levels, and learns a tilt of the
    draws towards the event. Both are then frozen.

    Parameters
    ----------
    simulate : callable
        ``simulate(rng, report)`` calls ``report(score)`` where the score changes, and
        ``simulate(rng)`` returns one score. It may draw from ``rng``, from streams that it spawns,
        and from the modules ``random`` and ``numpy.random``, whose states are put back afterwards.
        For the same draws it must do the same. ``report`` raises to end a run early.
    threshold : float or sequence of float
        A list gives the curve.
    relative_error : float
        The standard error wanted, as a fraction of the estimate.
    max_cost : int
        The most runs, pilot included.
    reseed : callable, optional
        ``reseed(integer)`` seeds a generator of the simulator's own, as ``ciw.seed`` does. It is
        also called in the middle of a run.
    max_steps : int
        The most reports in one run.
    rng, workers, executor, progress, checkpoint
        As in `normalizer`. Workers share the replicates, and must be processes to gain time.

    Returns
    -------
    SimulationEstimate
        ``cost`` counts runs, and ``replay()`` repeats one that reached the event.

    Raises
    ------
    RuntimeError
        If the simulator does not repeat itself, or the pilot cannot reach any threshold.

    Examples
    --------
    A gambler with 1 coin, who wins one game in three, hopes to reach 10.

    >>> import fkcore as fk
    >>> def game(rng, report):
    ...     coins = 1
    ...     while coins:
    ...         coins += 1 if rng.random() < 1 / 3 else -1
    ...         report(coins)
    >>> p = fk.simulation_probability(game, 10, relative_error=0.1, rng=1)
    >>> round(p.value * (2**10 - 1)), int(p.replay().max()) >= 10  # exactly, 1
    (1, True)
    """
    simulator = _checked(simulate, reseed, max_steps)
    given, error = checked_numbers("threshold", threshold), checked_error(relative_error)
    running = Running(rng, **options)
    requests = running.requests(error, checks.count("max_cost", max_cost, _LEAST_COST))
    try_function(running, functools.partial(_some_scores, simulator), np.empty(0))
    budget = Budget(requests[0][1], running)
    [found] = budget.run(functools.partial(draw_usage, simulator), particles=1, replicates=[1])
    simulator = replace(found.applied_to(simulator), thresholds=tuple(given.ravel()))
    result = None
    if not reseed:
        with contextlib.suppress(OtherDraws):
            result = _by_importance(simulator, found.draws_ahead, given, requests, budget)
    result = result or _by_splitting(simulator, given, requests, budget)
    return replace(result, _cost_unit="run")


def _checked(simulate: Any, reseed: Any, max_steps: Any) -> WholeRuns:
    takes_report = True
    if callable(simulate):
        parameters = inspect.signature(simulate).parameters.values()
        needed = [p for p in parameters if p.default is p.empty or p.name == "report"]
        takes_report = len(needed) != 1 or needed[0].kind is needed[0].VAR_POSITIONAL
    checks.function("simulate", simulate, "rng, report" if takes_report else "rng")
    if inspect.isgeneratorfunction(simulate):
        raise TypeError(
            "simulate is a generator. Give a function that builds the model and runs it."
        )
    if reseed is not None:
        checks.function("reseed", reseed, "integer")
    return WholeRuns(simulate, takes_report, reseed, checks.count("max_steps", max_steps))


def _some_scores(simulator: WholeRuns, nothing: Any) -> np.ndarray:
    with simulator.player(stream([0], 0)) as player:
        player.run([], [], math.inf, scores := list[float]())
    return np.array([len(scores), *scores])


def _by_importance(
    simulator: WholeRuns,
    draws_ahead: bool,
    given: np.ndarray,
    requests: list[tuple[float, int]],
    budget: Budget,
) -> SimulationEstimate | None:
    """None unless the draws are fixed, and are either made ahead or few and pass a trial."""
    task = functools.partial(fixed_draws, simulator, _MOST_AHEAD if draws_ahead else _FEW_DRAWS)
    [draws] = budget.run(task, particles=1, replicates=[1])
    if not draws:
        return None
    fixed = FixedDraws(simulator, draws)
    sample = functools.partial(
        estimate_failures, fixed, Laws("draws", fixed.dimension), -given, False
    )
    if not draws_ahead:
        allowed = min(_TRIAL_COST, int(_PILOT_SHARE * budget.left))
        trial, doubts = sample([(_WIDEST_ERROR, allowed)], budget.running, _CALL)
        budget.spend(trial.cost)
        if any(doubts):  # as of coin tosses, whose score gives the draws no slope
            return None
    left = [(error, max_cost - budget.cost) for error, max_cost in requests]
    p, doubts = sample(left, budget.running, _CALL)
    hits = p.resample(_REPLICATES, budget.running.rng) if p.weights.size else []
    result = extend(
        p,
        SimulationEstimate,
        threshold=plain(given),
        cost=p.cost + budget.cost,
        method=f"{p.method} of the run's {counted(fixed.dimension, 'draw')}",
        _replays=[FixedReplay(Portable(fixed), z) for z in hits],
    )
    return with_warning(result, *doubts)


def _by_splitting(
    simulator: WholeRuns, given: np.ndarray, requests: list[tuple[float, int]], budget: Budget
) -> SimulationEstimate:
    thresholds, splitting = np.unique(given), None
    for error, budget.max_cost in requests:
        if not splitting or splitting.plan.levels[-1:] != [thresholds[-1]]:
            splitting = _Splitting(simulator, thresholds, budget)
        if splitting.reached:
            splitting.complete(error)
    assert splitting
    plan, sums = splitting.plan, splitting.sums
    if not splitting.reached:
        raise RuntimeError(_stalled(plan, thresholds[0], budget))
    # A threshold that is out of reach comes after all the scores, and is 0.
    entries = np.searchsorted(splitting.scores, given)
    estimate = pooled_probability([sums], len(splitting.scores) + 1, entries, budget.cost, False)
    method = f"splitting by replay, over {counted(len(plan.stages), 'level')}"
    if plan.tilt.laws:
        method += f", with the draws of {counted(len(plan.tilt.laws), 'call site')} tilted"
    if redrawing := sum(stage.share > 0 for stage in splitting.task.plan.stages):
        method += f", with earlier draws redrawn at {counted(redrawing, 'level')}"
    held = Portable(simulator)
    replays = [TapeReplay(held, plan.levels, hit.tape) for hit in splitting.hits[:_REPLICATES]]
    stalled = None
    if splitting.reached < len(thresholds):
        stalled = _stalled(plan, thresholds[splitting.reached], budget)
    steady, reached = sums.spreads.max() <= 2 * STEADY, sums.errors[splitting.asked].max()
    return with_warning(
        extend(
            estimate, SimulationEstimate, threshold=plain(given), method=method, _replays=replays
        ),
        _SWALLOWED if splitting.swallowed else None,
        stalled,
        doubt_of_convergence(
            _CALL, steady, reached, error, budget.cost, budget.max_cost, BETTER_SCORE
        ),
    )


class _Splitting:
    """A pilot, and the replicates on its levels, for the first ``reached`` of the thresholds.

    They must be steady at the levels too. A way to the event that the tilt leaves out may die out
    in every replicate, and so leave no trace at the threshold.
    """

    def __init__(self, simulator: WholeRuns, thresholds: np.ndarray, budget: Budget) -> None:
        budget.running.announce("pilot runs")
        pilot = LevelSearch(simulator, float(thresholds[-1]), int(_PILOT_SHARE * budget.left))
        [self.plan] = budget.run(pilot, particles=PILOT_CHAINS, replicates=[1])
        self.reached = int(np.sum(thresholds <= max(self.plan.levels, default=-np.inf)))
        if 0 < self.reached < len(thresholds):
            needed = np.searchsorted(self.plan.levels, thresholds[self.reached - 1]) + 1
            used = self.plan._replace(stages=self.plan.stages[:needed])
        else:
            used = self.plan
        levels = [level for level in used.levels if level < thresholds[self.reached - 1]]
        self.scores = np.union1d(levels, thresholds[: self.reached])
        self.asked = np.isin(self.scores, thresholds)
        self.task, self._budget = SplittingByReplay(simulator, used, self.scores), budget
        self.sums, self.hits, self.swallowed = Replicates(), list[Any](), self.plan.swallowed

    def complete(self, error: float) -> None:
        self._budget.running.announce("final runs")
        if not self.sums.size:
            chains = self._choose_plan(min(error, _WIDEST_ERROR))
            self._add(max(min(max(math.ceil(chains), _LEAST_CHAINS), self._affordable()), 1))
        errors = np.where(self.asked, error, 1.0)
        extend_to(errors, self.sums, self._add, self._affordable, aim=_AIM)

    def _choose_plan(self, error: float) -> float:
        """The pilot's, or the tilt alone if a trial shows it cheaper. Returns the first size."""
        task, plan = self.task, self.task.plan
        chains = plan.variance / (_REPLICATES * error**2)
        if not plan.tilt.laws:
            return chains
        self.task = replace(task, plan=plan.by_tilt_alone())
        self._add(max(min(_LEAST_CHAINS // 2, self._affordable() // 3), 1))
        needed = self.sums.needed(error, _REPLICATES, self.asked, _AIM)
        self.sums, self.hits = Replicates(), []
        if needed * self.task.plan.lengths.sum() < chains * plan.lengths.sum():
            return min(needed, 2 * _LEAST_CHAINS)  # one outlier of the trial can ask for far more
        self.task = task
        return chains

    def _affordable(self) -> int:
        return int(self._budget.left // (_REPLICATES * self.task.plan.lengths.sum()))

    def _add(self, chains: int) -> None:
        climbs = self._budget.run(
            self.task,
            particles=chains,
            replicates=[_REPLICATES],
            steps=int(self.task.plan.lengths.sum()),
            batched=False,
            log_estimates=lambda counted: counted[0].logs[-1:],
        )
        self.sums.add(np.array([climb.logs for climb in climbs]), chains)
        self.hits += [hit for climb in climbs for hit in climb.hits]
        self.swallowed |= any(climb.swallowed for climb in climbs)


def _stalled(plan: LevelPlan, threshold: float, budget: Budget) -> str:
    if plan.highest == -math.inf:
        return (
            f"simulate reported no score in {budget.cost:,} runs. Call report(score) wherever the "
            "score changes. To return one score instead, take rng alone."
        )
    log = sum(math.log10(stage.chance) for stage in plan.stages)
    return (
        f"The pilot did not reach the threshold {threshold:g} within its share of "
        f"max_cost={budget.max_cost:,} runs. The highest score was {plan.highest:.6g}, and it "
        f"stalled at a probability near 1e{round(log)}. The event may be impossible. If not, "
        "clones seldom part there. Draw each number when it is needed, and from rng or a stream of "
        "rng.spawn, not from a generator that is seeded once; or pass reseed= for that. Otherwise "
        "report a score that rises in smaller steps, or raise max_cost."
    )
