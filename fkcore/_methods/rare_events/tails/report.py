"""What a result says of itself: the method that was used, and every reason to doubt it."""

import math
from collections import defaultdict

import numpy as np

from ...._engine.core.quasi import NO_QUASI_DRAW
from ...._engine.results.estimates import counted
from ...._engine.running.context import current_context
from ...._engine.trial.findings import CLONES_NEVER_PART
from .answer import Answer, Stratum
from .budget import Budget
from .ladder.estimator import Ladder
from .ladder.guide import by_score
from .solve import Options
from .steering.climb import Found
from .steering.jumps import RARITIES
from .steering.layout import Layout
from .steering.search import NEGLIGIBLE

_TOLERATED = 2  # times the error asked for; one large weight can take a healthy run past 1.3
_FEW_HITS, _MANY_HITS = 30, 300  # effective ones, in a steered run
_OTHER_WAYS = (
    'If the event is a first passage, ask for it with when="ever". If it is made in very few steps '
    "by noise that cannot be steered, use subset_simulation on the noise."
)


def describe(answer: Answer, options: Options) -> str:
    """What was used, and what could not be searched."""
    sentences = [_method(answer.strata[0])]
    if len(answer.strata) > 1:
        parts = (
            f"{answer.share(stratum):.0%} from starts of chance "
            f"{math.exp(stratum.log_chance):.2g}, by {_method(stratum)}"
            for stratum in answer.strata
        )
        sentences = [f"split by rare draws at the start: {'; '.join(parts)}"]
    searches = [search for stratum in answer.strata if (search := stratum.solver.search)]
    if scouts := sum(search.scouted for search in searches):
        rarest = min(search.rarest for search in searches)
        sentences.append(f"{scouts:,} scouts looked for routes, with draws as rare as {rarest:.0e}")

    setting = answer.strata[0].solver.setting
    unsearched = _unreached(setting.layout, options)
    if failures := {type(search.failure).__name__ for search in searches if search.failure}:
        unsearched.append(f"draws under which the simulator raised {', '.join(sorted(failures))}")
    if unsearched:
        sentences.append(f"Not searched: {'; '.join(unsearched)}")
    if not setting.features.coordinates:
        sentences.append("The state is too large or not numeric, so only the score was read")
    return ". ".join(sentences) + "."


def _method(stratum: Stratum) -> str:
    method, search = stratum.plan.method, stratum.solver.search
    if isinstance(method, Ladder):
        used = f"selection by {'the score' if method.guide.index is by_score else 'a forecast'}"
    elif search:
        layout = stratum.solver.setting.layout
        shares = defaultdict[str, float](float)  # routes that read alike are listed together
        for found in search.found:
            shares[_route(found, layout)] += math.exp(
                found.log_probability - search.log_probability
            )
        kinds = ", ".join(f"{share:.0%} by {kind}" for kind, share in shares.items())
        used = f"steered noise, along {counted(len(search.found), 'route')} ({kinds})"
    else:
        used = "plain Monte Carlo"
    return used + (", with quasi-random draws" if stratum.latest.quasi else "")


def _route(found: Found, layout: Layout) -> str:
    if not found.rare_draw:
        return "pushes"
    column, band = found.rare_draw
    name = layout.name(column)
    if getattr(
        current_context.get(), "lifted", None
    ):  # whose draws, of any law, reach the layout as normals
        name = name.replace("rng.normal", "rng")
    return f"a draw of {name} as rare as {RARITIES[band]:.0e}"


def _unreached(layout: Layout, options: Options) -> list[str]:
    if options.steer is False:
        return ["the noise, since steer=False"]
    if not layout.examined:
        return ["the noise, since the paths are too long to record"]
    names = sorted({f"rng.{law} in {function}" for function, law, _ in layout.left_alone})
    unreached = [f"{', '.join(names)}, where no row has a fixed share of a draw"] if names else []
    if layout.other_noise:
        unreached.append("noise that no steerable method of rng gives")
    return unreached


def doubts(answer: Answer, reached: float, options: Options, max_cost: int, call: str) -> list[str]:
    """The warnings that go with a finished answer, whose largest relative error is ``reached``."""
    asked = options.relative_error
    strata = [stratum for stratum in answer.strata if answer.share(stratum) > NEGLIGIBLE * asked]
    failed, found = f"{call} did not converge within max_cost={max_cost:,}", []
    if any(map(_unsteady, strata)):
        found.append(
            f"{failed}: rare replicates are far larger than the rest, so the estimate and its "
            f"error bar may both be far too small. {_OTHER_WAYS} Otherwise raise max_cost."
        )
    elif reached > asked and any(
        s.plan.needed > s.latest.paths + len(s.latest.logs) for s in strata
    ):
        found.append(
            f"{failed}: the relative error is {reached:.2g}, and {asked:g} needs a max_cost of "
            f"about {max_cost * (reached / asked / 0.8) ** 2:.0e}. The wider error bar holds."
        )
    elif reached > _TOLERATED * asked:
        found.append(
            f"{call} did not converge: the relative error is {reached:.2g}, not {asked:g}, because "
            "a replicate was far larger than any in the trials. Run again with a smaller "
            "relative_error."
        )
    log_missed = max(stratum.log_chance + _log_missed(stratum) for stratum in answer.strata)
    if log_missed > answer.log_value + math.log(max(2 * reached, asked)):
        found.append(
            f"The estimate may leave out a route of probability about {math.exp(log_missed):.0e}, "
            "which the search saw but could not sample well. Raise max_cost, or split the event "
            "into its ways of happening and estimate each."
        )
    if options.qmc and not any(stratum.latest.quasi for stratum in answer.strata):
        found.append(NO_QUASI_DRAW)
    if options.steer and any(isinstance(stratum.plan.method, Ladder) for stratum in strata):
        found.append("steer=True had no effect: no route was found in the noise that is reached.")
    return found


def _unsteady(stratum: Stratum) -> bool:
    if isinstance(stratum.plan.method, Ladder):
        return stratum.plan.needed == math.inf
    return stratum.latest.effective_hits < (
        _MANY_HITS if stratum.plan.needed == math.inf else _FEW_HITS
    )


def _log_missed(stratum: Stratum) -> float:
    """Of the probability that some stage saw, and the final run seems not to."""
    solver, final, seen = stratum.solver, stratum.latest, [-np.inf]
    if solver.search:
        seen.append(solver.search.log_missed - 1)  # scouts overstate
        if isinstance(stratum.plan.method, Ladder):
            seen += [found.log_probability for found in solver.search.by_scouts if found.rare_draw]
    for other in (solver.rival, stratum.plan):
        if other and other.trial.exceeds(final, 5):
            excess = other.trial.log_value - final.log_value
            seen.append(other.trial.log_value + math.log(-math.expm1(-excess)))
    return max(seen)


def out_of_reach(answer: Answer, budget: Budget, call: str) -> str:
    event, progress = answer.event, ""
    if pilots := answer.strata[0].solver.pilots:
        where = f"{'by' if event.ever else 'at'} step {event.horizon}"
        progress = (
            f"The pilots got as far as a score of {pilots.fit.best_score:.6g} {where}, and put its "
            f"probability near 1e{round(pilots.fit.log_rarity / math.log(10))} (far too low if the "
            "tails are heavy). "
        )
    remedy = f"Check that the event is possible. {_OTHER_WAYS} Otherwise raise max_cost."
    if any(stratum.plan.trial.log_value > -np.inf for stratum in answer.strata) or (
        pilots and pilots.fit.best_score >= event.threshold
    ):
        remedy = f"Earlier runs did reach it. Try max_cost={10 * budget.max_cost:,}."
    elif budget.running.findings.clones_never_part:
        remedy = CLONES_NEVER_PART
    return (
        f"{call} did not converge within max_cost={budget.max_cost:,}: after {budget.cost:,} "
        f"moves, the last run had no particle at the threshold {event.threshold:g}. {progress}"
        f"{remedy}"
    )
