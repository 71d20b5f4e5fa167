"""One population that explores, and the guide that is fitted to its moves.

Its particles are spread evenly over the logs of the tails of each stratum, as in splitting with a
fixed effort at each level, and some of their draws are far out. After the first, half of a pilot
follows the guide before it.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ....._kernels.tables import interpolate, knot_means
from ....shared.audit import unsampled
from ..importance.search import FittedShifts
from ..paths import Paths
from .bands import DECIMALS, Bands, cells_of, fit_bands
from .committor import Fitted, Moves, fit_committors, fit_log_mean, log_mean, log_sum
from .guide import Draws, Guide, StepTable
from .keys import Keys, stratum_of

_FAR_RATES = (0.6, 0.25)  # of a far draw, at the start and in a step
_PLAIN_SHARE = 0.15
_LEAST_HITS = 20  # of the level that a guide is fitted to
_LEAP = math.log(30)  # of a path's weight times its committor, in one move


class PilotResult(NamedTuple):
    """What a pilot sends back."""

    guide: Guide
    level: float  # that the guide leads to: the threshold, if enough rows reached that
    log_probability: float  # of that level, by the committor
    noise: float  # the relative variance of that probability
    best_score: float
    curve: tuple[np.ndarray, np.ndarray]  # rising levels, and the logs of their chances
    log_missed: float  # the share of the probability that the audited proposal leaves out


class Step(NamedTuple):
    moves: Moves
    log_spreads: np.ndarray  # the even potential of each row, before its move
    bands: np.ndarray
    ratios: np.ndarray
    peaks: np.ndarray  # before the move
    audited: np.ndarray  # log-weights under the audited proposal, before and after the move


@dataclass(frozen=True)
class Pilot:
    """It explores down to tails of exp(``log_reach``), and spreads this share of a guide's rows."""

    keys: Keys
    earlier: Guide | None
    log_reach: float
    steers: bool
    error: float  # that is asked for
    audited: FittedShifts | None = None
    spread_share: float = 0.15
    second_moments: bool = False

    def __call__(self, paths: Paths) -> PilotResult:
        steps, event = self._explore(paths), paths.setting.event
        counted = [step for t, step in enumerate(steps) if event.counts_at(t)]
        scores = np.concatenate([np.empty(0), *(step.moves.scores for step in counted)])
        top = np.sort(scores)[-_LEAST_HITS:] if scores.size else np.array([-np.inf])
        common = top[0] < top[-1] and 20 * np.sum(scores == top[0]) > len(scores)
        level = min(float(top[top > top[0]][0] if common else top[0]), event.threshold)
        steps += [steps[-1]] * (event.horizon + 1 - len(steps))  # if every path has ended
        fits = fit_committors([step.moves for step in steps], event, level)
        log_probability = round(float(fits[0].values[0]), DECIMALS)
        log_floor = min(log_probability, -3) - 2
        tables = [self._table(step, fit) for step, fit in zip(steps, fits, strict=True)]
        bands = _fit_bands(steps, fits, log_floor) if self.steers else None
        return PilotResult(
            Guide(self.keys, tables, bands, log_floor),
            level,
            log_probability,
            _noise(steps, fits),
            float(top[-1]),
            _curve(counted),
            self._log_missed(steps, fits, paths) if level == event.threshold else -math.inf,
        )

    def _explore(self, paths: Paths) -> list[Step]:
        guide, steps = self.earlier or Guide(self.keys, [], None, 0.0), list[Step]()
        if self.steers:
            bands = guide.bands or map(Bands.plain, paths.simulator.widths)
            rarest, pairs = min(math.exp(self.log_reach), 1e-8), zip(bands, _FAR_RATES, strict=True)
            start, later = (law.widened(rate, rarest, _PLAIN_SHARE) for law, rate in pairs)
            guide = guide._replace(bands=(start, later))
        paths.now["key"] = paths.now["spread"] = np.zeros(paths.rows)
        for t in paths.steps(steps):
            weights = self._select(t, paths, guide) if t else np.ones(paths.rows)
            now, before = paths.now, paths.now["log_weight"]
            pushed = self.audited.proposal.pushed(t, paths) if self.audited else []
            draws, keys = guide.move(t, paths), now["key"]
            if t < paths.setting.event.horizon:
                now["key"] = guide.keys_of(t + 1, paths)
            weights *= np.exp(now["log_weight"] - before) / weights.mean()
            logs = now["log_weight"] - math.log(paths.block.particles)
            scores = np.where(paths.failed, -np.inf, now["score"])
            moves = Moves(keys, now["key"], scores, np.maximum(weights, 1e-100), logs)
            ratios, audited = draws.ratios.astype(np.float32), self._audit(t, paths, pushed, draws)
            steps.append(Step(moves, now["spread"], draws.bands, ratios, now["peak"], audited))
        return steps

    def _select(self, t: int, paths: Paths, guide: Guide) -> np.ndarray:
        now, keys = paths.now, paths.now["key"]
        logs = now["log_weight"] - math.log(paths.block.particles)
        log_potentials = -np.maximum(_log_tails(keys, logs), self.log_reach)
        now["spread"] = log_potentials = log_potentials - log_sum(log_potentials + logs)
        now["cell"] = np.zeros(paths.rows, np.intp)
        if self.earlier:
            guided = guide.look(t, paths, keys)
            log_potentials = np.logaddexp(log_potentials, guided - log_sum(guided + logs))
        return paths.select(log_potentials, keys)

    def _table(self, step: Step, fit: Fitted) -> StepTable:
        """Potentials in the committor's units, to which a share of the even ones is added.

        For plain noise the best are E[h_t^2]^(1/2) (Chraibi and others, 2018, Theorem 3).
        """
        weights, knots, logs = step.moves.weights, len(fit.knots), fit.values
        if self.second_moments or not self.steers:
            logs = (fit_log_mean(fit.places, weights, 2 * fit.after, fit.distances) / 2).clip(
                logs, 0
            )
        log_total = log_mean(interpolate(logs, fit.places), step.moves.log_masses)
        spread = knot_means(fit.places, weights, step.log_spreads, knots) + log_total
        logs = np.logaddexp(logs, spread + math.log(self.spread_share))
        return StepTable(fit.knots, fit.values.round(DECIMALS), logs.round(DECIMALS))

    def _audit(self, t: int, paths: Paths, pushed: list, draws: Draws) -> np.ndarray:
        if not self.audited:
            return np.empty(0)
        before = paths.now.get("audited", np.zeros(paths.rows))
        after = self.audited.proposal.log_weights(t, paths, pushed, draws.z, draws.used)
        paths.now["audited"] = after
        return np.array([before, after])

    def _log_missed(self, steps: list[Step], fits: list[Fitted], paths: Paths) -> float:
        """By the hits that it would not draw, or sooner by the rare draws that lead to such."""
        if not (found := self.audited):
            return -math.inf
        event, by_hits, by_leaps = paths.setting.event, [], []
        for t, (step, fit) in enumerate(zip(steps, fits, strict=True)):
            before, after = step.audited[0] + fit.before, step.audited[1] + fit.after
            missed = unsampled(after, found.log_probability, found.variance, self.error)
            logs = (step.moves.log_masses + fit.after)[missed]
            by_hits.append(
                logs[(step.moves.scores[missed] >= event.threshold) & event.counts_at(t)]
            )
            by_leaps.append(logs[(after - before)[missed] > _LEAP] - fits[0].values[0])
        hits, leaps = log_sum(np.concatenate(by_hits)), log_sum(np.concatenate(by_leaps))
        return max(hits - found.log_probability, leaps)


def _fit_bands(steps: list[Step], fits: list[Fitted], log_floor: float) -> tuple[Bands, Bands]:
    moves = [
        (
            cells_of(t, len(steps) - 1, stratum_of(step.moves.keys), fit.before, log_floor),
            step.bands,
            step.ratios,
            step.moves.weights,
            np.exp(fit.after - fit.before),
        )
        for t, (step, fit) in enumerate(zip(steps, fits, strict=True))
    ]
    start = fit_bands(0 * moves[0][0], *moves[0][1:], 12 * log_floor)
    cells, bands, ratios, weights, growths = map(np.hstack, zip(*moves[1:], strict=True))
    return start, fit_bands(cells, bands, ratios, weights, growths, log_floor)


def _noise(steps: list[Step], fits: list[Fitted]) -> float:
    """Each move adds the square of its change of the committor, times its mass."""
    log_total, noise = -math.inf, 0.0
    for step, fit in zip(steps, fits, strict=True):
        logs = step.moves.log_masses + fit.after
        log_total = max(log_total, log_sum(logs))  # which falls as paths hit and end
        noise += np.square(np.exp(logs - log_total) * np.expm1(fit.before - fit.after)).sum()
    return noise


def _log_tails(keys: np.ndarray, log_masses: np.ndarray) -> np.ndarray:
    """The log of the mass at each row's key or above, within its stratum."""
    order = keys.argsort()
    ordered, top = keys[order], log_masses.max()
    parts = np.split(
        np.exp(log_masses[order] - top), np.flatnonzero(np.diff(stratum_of(ordered))) + 1
    )
    sums = np.concatenate([part[::-1].cumsum()[::-1] for part in parts])
    tails = np.empty(len(keys))
    tails[order] = sums[ordered.searchsorted(ordered)]
    return top + np.log(tails + 1e-300)


def _curve(steps: list[Step]) -> tuple[np.ndarray, np.ndarray]:
    """A new peak counts for the levels that it passes, with the weight that its path then has."""
    rises = [np.empty((3, 0))]
    for step in steps:
        new = step.moves.scores > step.peaks
        rises.append(np.array([step.peaks, step.moves.scores, step.moves.log_masses])[:, new])
    peaks, scores, logs = np.hstack(rises)
    ranks = np.geomspace(len(scores) or 1, 1, 150 if len(scores) else 0).astype(int)
    levels = np.unique(np.sort(scores)[::-1][ranks - 1])
    chances = np.array([log_sum(logs[(peaks < level) & (level <= scores)]) for level in levels])
    return levels, np.maximum.accumulate(chances[::-1])[::-1]
