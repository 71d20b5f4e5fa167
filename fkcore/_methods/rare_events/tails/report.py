"""What a result says of itself: the method that was used, and every reason to doubt it."""

import math

from ...._engine.core.quasi import NO_QUASI_DRAW
from ...._engine.trial.findings import CLONES_NEVER_PART
from ...shared.sizing import doubt_of_convergence
from .choice import Choice
from .final_run import FinalRun
from .importance.proposal import Shifts
from .noise.layout import name_of
from .problem import Problem

_OTHER_WAYS = (
    'If the event is a first passage, ask for it with when="ever". If it is made in very few steps '
    "by noise that does not come from rng, use subset_simulation on the noise."
)
_AT_THE_ENDS = (
    "Pilots reach only the ends of a uniform draw, so the estimate leaves out what a narrow range "
    "within it would cause. Write a rare event as rng.random(size) < chance, or with rng.choice."
)


def describe(problem: Problem, finals: list[FinalRun]) -> str:
    """What was used, and what could not be searched."""
    names = (run.method.name + ", on a lattice" * run.quasi for run in (a.run for a in finals))
    sentences = ["; ".join(dict.fromkeys(names))]
    unreached = sorted(
        {*problem.remarked("unreached"), *map(name_of, problem.remarked("crossing"))}
    )
    if problem.options.steer is False:
        unreached = ["the noise, since steer=False"]
    elif not unreached and (not problem.setting.layout.slots or problem.remarked("other noise")):
        unreached = ["noise that does not come from a method of rng"]
    if unreached:
        sentences.append(f"Not searched: {', '.join(unreached)}")
    if raised := problem.remarked("raised"):
        sentences.append(f"Paths on which the model raised {', '.join(raised)} were dropped")
    if not problem.setting.features.coordinates:
        sentences.append("The state is too large or not numeric, so only the score was read")
    return ". ".join(sentences) + "."


def doubts(problem: Problem, final: FinalRun, asked: float, call: str) -> list[str]:
    """The warnings that go with a final run."""
    spent, sums = (problem.budget.cost, problem.budget.max_cost), final.run.sums
    remedy = f"{_OTHER_WAYS} Otherwise raise max_cost."
    doubt = doubt_of_convergence(call, final.steady, final.error, asked, *spent, remedy)
    found = [doubt] if doubt else []
    # An audit of the shifts faults splitting only if it alone saw far more than the estimate.
    log_value, log_missed = sums.log_values[0], final.choice.log_missed
    shifted = isinstance(final.run.method.sampler, Shifts)
    seen = [log_missed] if log_missed > log_value + (math.log(asked) if shifted else 1.5) else []
    for other in (run.sums for run in (final.choice.trial, *final.choice.rivals) if run):
        if other.exceeds(sums, 5)[0] and other.log_values[0] > log_value + asked:
            seen.append(
                other.log_values[0] + math.log(-math.expm1(log_value - other.log_values[0]))
            )
    if seen:
        found.append(
            f"The estimate may leave out a probability of about {math.exp(max(seen)):.0e}, which a "
            "pilot saw and the final run could not sample. Raise max_cost, or split the event into "
            "its ways of happening and estimate each."
        )
    return found


def doubts_of_noise(problem: Problem, finals: list[FinalRun]) -> list[str]:
    found = [
        f"{name} picks a rare outcome between two others. {_AT_THE_ENDS}"
        for name in problem.remarked("narrow")
    ]
    found += [
        f"{name} had no effect on any state tried. {_AT_THE_ENDS}"
        for name in problem.remarked("idle")
    ]
    if problem.options.qmc and not any(final.run.quasi for final in finals):
        found.append(NO_QUASI_DRAW)
    if problem.options.steer and not problem.setting.layout.of_move(1):
        found.append("steer=True had no effect: no draw of step could be reached.")
    return found


def out_of_reach(problem: Problem, threshold: float, choice: Choice | None, call: str) -> str:
    event, budget, progress = problem.setting.event, problem.budget, ""
    remedy = f"Check that the event is possible. {_OTHER_WAYS}"
    if not problem.setting.layout.slots and problem.options.steer is not False:
        remedy += " Best of all, draw the noise from a method of rng: none was reached."
    elif budget.cost > budget.max_cost / 2:  # or else it was not the budget that ended it
        remedy += " Otherwise raise max_cost."
    if choice and (pilot := choice.pilot):
        progress = (
            f"The pilots got as far as a score of {pilot.best_score:.6g} "
            f"{'by' if event.ever else 'at'} step {event.horizon}, and put the probability of "
            f"{pilot.level:.6g} near 1e{round(pilot.log_probability / math.log(10))}. "
        )
    if budget.running.findings.clones_never_part:
        remedy = CLONES_NEVER_PART
    return (
        f"{call} did not converge: after {budget.cost:,} of max_cost={budget.max_cost:,} moves, "
        f"the last run had no particle at the threshold {threshold:g}. {progress}{remedy}"
    )
