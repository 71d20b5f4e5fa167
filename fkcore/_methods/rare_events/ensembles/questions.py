"""`tail_probability`, `tail_quantile` and `hitting_probability`, when they are given a process."""

import dataclasses
import math
from typing import Any

import numpy as np

from ...._engine.core.random import stream
from ...._engine.jumps import JumpProcess
from ...._engine.results.estimates import Estimate, Result, extend, plain, with_warning
from ...._engine.results.portable import Portable
from ...._engine.running.call import Running
from ...._engine.running.trials import try_function
from ...._engine.validation import checks
from ...shared.arguments import checked_error
from ...shared.probability import Probability, pooled_probability
from ...shared.sizing import (
    BETTER_SCORE,
    STEADY,
    Budget,
    Replicates,
    doubt_of_convergence,
    extend_to,
)
from ..tails.exceedance import Exceedance, QuantileEstimate, pool_quantiles
from ..tails.paths import Peaks
from ..tails.result import TailEstimate
from .ensemble import Bins, Score, scores_of
from .flows import plain_scores
from .passages import Passages, Passed

METHOD = "a weighted ensemble that branches on every jump."
_REPLICATES, _LEAST_PARTICLES, _MOST_PARTICLES = 20, 300, 20_000
_MOST_PILOTS = 12


def refuse_options(**given: Any) -> None:
    for name, value in given.items():
        if value is not None and value is not False:
            raise ValueError(
                f"{name} is not for a JumpProcess. Drop it, or pass process.chain(dt)."
            )


def no_model() -> Any:
    raise ValueError("A weighted ensemble learns no potentials. For those, pass process.chain(dt).")


class Ensembles:
    """Replicates of one task. ``sums`` holds their chances at the levels that are ``judged``."""

    def __init__(
        self,
        process: JumpProcess,
        score: Score,
        levels: np.ndarray,
        horizon: float,
        when: str,
        running: Running,
        stop: Score | None = None,
    ) -> None:
        checks.function("score", score, "t, x")
        ever = checks.choice("when", when, ("end", "ever")) == "ever"
        x = process._start(stream([0], 0), 2)
        try_function(
            running, lambda x: np.append(process._rates(x)[0], score(np.zeros(len(x)), x)), x
        )
        self.start = float(np.median(scores_of(score, np.zeros(2), x, levels)))
        self._origin = x[0]
        self._usual = plain_scores(process, score, levels, stream([0], 0), 20, horizon)
        self.task = Passages(process, score, levels, self.bins(levels[-1]), horizon, ever, 0, stop)
        self.budget, self.sums, self.judged = Budget(0, running), Replicates(), levels
        self.parts: list[tuple[int, list[Passed]]] = []
        self._jumps = 0.0  # for each particle

    def bins(self, threshold: float) -> Bins:
        usual = np.append(self._usual, np.full(len(self._usual), self.start))
        return Bins.spanning(usual, threshold, self._origin)

    def run(self, particles: int, replicates: int) -> list[Passed]:
        most = self.budget.left / (1 if self._jumps else _REPLICATES)
        before, task = self.budget.cost, dataclasses.replace(self.task, most_jumps=most)
        runs = self.budget.run(task, particles=particles, replicates=[replicates], batched=False)
        self._jumps = max((self.budget.cost - before) / (particles * replicates), 1)
        return runs

    def complete(self, relative_error: float, max_cost: int) -> None:
        def add(size: int) -> None:
            size = min(size, _MOST_PARTICLES)
            self.parts.append((size, runs := self.run(size, _REPLICATES)))
            with np.errstate(divide="ignore"):
                self.sums.add(np.log([run.chances(self.judged) for run in runs]), size)

        def affordable() -> int:
            return int(0.9 * self.budget.left / (_REPLICATES * self._jumps))

        self.budget.running.announce("weighted ensembles")
        error = checked_error(relative_error)
        budget, max_cost = self.budget, checks.count("max_cost", max_cost)
        for asked, allowed in budget.running.requests(error, max_cost):
            budget.max_cost = allowed
            if not self.parts:
                add(_LEAST_PARTICLES)
            if (met := self.sums.log_values > -np.inf).any():
                extend_to(asked, self.sums, add, affordable, met)

    def reported(self, estimate: Result, call: str, asked: float) -> Result:
        """With its unit of cost, and its warnings."""
        met, budget, unmet = self.sums.log_values > -np.inf, self.budget, None
        if not met.all():
            highest = max(run.scores.max(initial=-np.inf) for _, runs in self.parts for run in runs)
            unmet = (
                f"No path reached {self.judged[~met][0]:g}, though every jump was tried, so its "
                "estimate is 0 and has no error bar. The event may be impossible."
                + (f" The highest score counted was {highest:g}." if highest > -np.inf else "")
            )
        steady = self.sums.spreads[met].max(initial=0) <= 2 * STEADY
        reached = self.sums.errors[met].max(initial=0)
        doubt = doubt_of_convergence(
            call, steady, reached, asked, budget.cost, budget.max_cost, BETTER_SCORE
        )
        return with_warning(dataclasses.replace(estimate, _cost_unit="jump"), unmet, doubt)

    def pooled(self, entries: np.ndarray) -> Probability:
        return pooled_probability([self.sums], len(self.judged), entries, self.budget.cost, False)

    def each(self) -> list[tuple[int, float, Passed]]:
        """Every run, with its replicate and its share of that."""
        return [
            (k, size / self.sums.size, run)
            for size, runs in self.parts
            for k, run in enumerate(runs)
        ]


def _checked_horizon(horizon: Any) -> float:
    if checks.number("horizon", horizon) <= 0:
        raise ValueError(f"horizon must be a positive time, not {horizon}.")
    return float(horizon)


def probability(
    process: JumpProcess,
    score: Score,
    thresholds: np.ndarray,
    horizon: float,
    when: str,
    error: float,
    max_cost: int,
    running: Running,
) -> TailEstimate:
    levels, entries = np.unique(thresholds, return_inverse=True)
    ensembles = Ensembles(process, score, levels, _checked_horizon(horizon), when, running)
    ensembles.complete(error, max_cost)
    estimate = extend(
        ensembles.pooled(entries.reshape(thresholds.shape)),
        TailEstimate,
        threshold=plain(thresholds),
        method=METHOD,
        particles=ensembles.sums.size,
        _guide=Portable(no_model),
        **dict.fromkeys(
            ("paths", "times", "states", "weights", "_groups", "_log_stages", "_errors")
        ),
    )
    return ensembles.reported(estimate, "tail_probability", error)


def hitting(
    process: JumpProcess,
    score: Score,
    target: float,
    stop: Score,
    error: float,
    max_cost: int,
    running: Running,
) -> tuple[Estimate, dict[str, Any]]:
    """And the other fields of its result."""
    ensembles = Ensembles(process, score, np.array([target]), math.inf, "ever", running, stop)
    ensembles.complete(error, max_cost)
    runs = ensembles.each()
    hits = np.vstack([run.hits for *_, run in runs])
    weights = np.concatenate([share * run.hits[:, 0] for _, share, run in runs])
    fields = {
        "states": hits[:, 2:].astype(process._start(stream([0], 0), 1).dtype),
        "times": hits[:, 1],
        "weights": weights / (weights.sum() or 1),
        "_groups": np.concatenate([np.full(len(run.hits), k) for k, _, run in runs]),
        "_log_stages": ensembles.sums.logs,
        **dict.fromkeys(("paths", "_errors")),
    }
    return ensembles.reported(ensembles.pooled(np.array(0)), "hitting_probability", error), fields


def quantile(
    process: JumpProcess,
    score: Score,
    given: np.ndarray,
    horizon: float,
    when: str,
    error: float,
    max_cost: int,
    running: Running,
) -> QuantileEstimate:
    """Pilots stretch the bins past the rarest quantile, and find the levels to size the run by."""
    everything = np.array([-np.finfo(float).max, np.inf])
    ensembles = Ensembles(process, score, np.zeros(1), _checked_horizon(horizon), when, running)
    ensembles.budget.max_cost = running.requests(error, checks.count("max_cost", max_cost))[0][1]
    top, least = ensembles.start + 1, float(given.min())
    running.announce("pilot runs")
    for _ in range(_MOST_PILOTS):
        bins = ensembles.bins(top)
        ensembles.task = dataclasses.replace(
            ensembles.task, levels=everything, bins=bins, least=least
        )
        pilot = _exceedance(
            [(k, 1.0, run) for k, run in enumerate(ensembles.run(_LEAST_PARTICLES, 2))], 2, 1
        )
        before, top = top, pilot.level(least / 100)
        if abs(top - before) <= 0.2 * abs(top - ensembles.start):
            break
    ensembles.judged = np.unique([pilot.level(p) for p in given.ravel()])
    ensembles.complete(error, max_cost)
    curve = _exceedance(ensembles.each(), _REPLICATES, 100 * ensembles.sums.size)
    estimate = pool_quantiles([(curve, given.ravel())], given, ensembles.budget.cost, METHOD)
    return ensembles.reported(estimate, "tail_quantile", error)


def _exceedance(runs: list[tuple[int, float, Passed]], replicates: int, size: int) -> Exceedance:
    """Noise can make the chance of a rise above a level grow with it, which is evened out."""
    parts = []
    for owner, share, run in runs:
        weights = np.diff(np.maximum.accumulate(run.chances(run.scores[::-1])), prepend=0)
        scores, weights = run.scores[::-1][weights > 0], weights[weights > 0]
        parts.append(Peaks(scores, np.log(share * size * weights), np.full(len(scores), owner)))
    return Exceedance(parts, size, replicates, None)
