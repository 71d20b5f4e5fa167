"""One pilot run: where the paths to the event pass, and the potentials that follow from that.

A pilot sees its index (the score, or a forecast) only through its *depth* u: the standard normal
quantile of its rank under the plain chain at that step, estimated from the weighted particles. So
u is N(0, 1) at every step whatever the units or the law, and the event is u_n >= b.

The ancestors of the hits give the law of u_t on the way to the event, which is fitted by
N(m_t, v_t). By Bayes' rule, the chance of the event from depth u is then

    h_t(u) = p N(u; m_t, v_t) / N(u; 0, 1).

Nothing here assumes that the score alone is Markov. Theorem 3 of Chraibi, Dutfoy, Galtier and
Garnier (2018) wants the product of the potentials to be E[h_{t+1}^2 | u_t]^(1/2). For jointly
normal depths that is, to leading order, h_t^(1 / (1 + f_t)), where f_t is the share of what is
still unknown of u_n that the next step reveals. At the last step f = 1, and this is exact.

An event that may happen at any step has no such *corridor*: its paths rise at all times. Its
particles are spread evenly over the depths, which is splitting with a fixed effort at each level.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri_exp

from ....._engine.running.blocks import Block
from ....._kernels.tables import KNOTS
from ..event import Event, log_sum
from .guide import Guide, GuidedSwarm, Index, look_up

_LADDER = (0.03, 0.5)  # the least and the most of the particles that are spread over all depths
_PILOT_LADDER = 0.2  # the least in a pilot, whose corridor is still in doubt
_FLATTER = 0.15  # this share of flatter potentials adds 3% to the variance, and tames its outliers
_COMMON = 0.3  # a likelier event gets no selection, which could take its estimate past 1
_LARGEST = np.finfo(float).max / 2  # of a knot, so that differences stay finite
_EVEN = np.linspace(-1, 1, KNOTS)


@dataclass(frozen=True)
class Corridor:
    """The fitted law of the depth on the way to the event. The arrays have one entry a step."""

    log_probability: float
    means: np.ndarray
    variances: np.ndarray
    powers: np.ndarray
    ladder: float  # the share of the particles to spread over all depths

    def log_product(self, t: int, depths: np.ndarray) -> np.ndarray:
        """log h_t^(1 / (1 + f_t)) at these depths."""
        mean, variance = self.means[t], self.variances[t]
        if variance < 1:  # past its peak, the fitted chance falls where the true one levels off
            peak = mean / (1 - variance)
            depths = np.minimum(depths, peak) if mean >= 0 else np.maximum(depths, peak)
        log_ratios = (depths**2 - (depths - mean) ** 2 / variance - math.log(variance)) / 2
        return self.powers[t] * np.minimum(self.log_probability + log_ratios, 0.0)


@dataclass(frozen=True)
class Scale:
    """The plain law of the score at one step: KNOTS scores, their depths, and the mass at each."""

    knots: np.ndarray
    depths: np.ndarray
    log_masses: np.ndarray

    def log_products(
        self, t: int, corridor: Corridor | None, reach: float, least: float = 0
    ) -> np.ndarray:
        """A row of a guide, which spreads a share of the particles evenly over depths 0 to reach.

        They form a ladder with no rung missing, so a path that the corridor overlooks is still
        followed, and a wrong corridor costs a bounded factor.
        """
        even = self._normalised(np.clip(self.depths, 0, reach) ** 2 / 2)
        if corridor is None:
            return even
        logs = corridor.log_product(t, self.depths)
        best, flatter = self._normalised(logs), self._normalised(corridor.powers[t] * logs)
        aimed = np.logaddexp(best + math.log1p(-_FLATTER), flatter + math.log(_FLATTER))
        share = max(corridor.ladder, least)
        return np.logaddexp(aimed + math.log1p(-share), even + math.log(share))

    def _normalised(self, logs: np.ndarray) -> np.ndarray:
        return logs - np.logaddexp.reduce(logs + self.log_masses)


@dataclass(frozen=True)
class PilotFit:
    """What a pilot sends back."""

    scales: list[Scale]  # for t = 0..n
    corridor: Corridor | None
    log_probability: float
    lineages: float  # the effective number of first ancestors of the hits; 0 with no hit
    depth: float  # of the hits, or with none of the best particle
    best_score: float

    @property
    def log_rarity(self) -> float:
        return float(log_ndtr(-self.depth))

    def guide(self, event: Event, index: Index, reach: float) -> Guide:
        scales = self.scales[:-1]
        rows = [s.log_products(t, self.corridor, reach) for t, s in enumerate(scales)]
        knots = np.array([scale.knots for scale in scales])
        common = self.log_probability > math.log(_COMMON)
        return Guide(event, index, knots, np.zeros_like(knots) if common else np.array(rows))


@dataclass(frozen=True)
class LadderPilot:
    """The task of one population that follows an earlier corridor, or explores to ``reach``."""

    event: Event
    index: Index
    corridor: Corridor | None
    reach: float

    def __call__(self, block: Block) -> PilotFit:
        return self._ever(block) if self.event.ever else self._at_the_end(block)

    def _at_the_end(self, block: Block) -> PilotFit:
        horizon, size = self.event.horizon, block.particles
        guided = GuidedSwarm(self.event, self.index, block, qmc=False)
        depths = np.empty((horizon + 1, size), np.float32)
        ancestors = np.empty((horizon, size), np.int32)
        scales: list[Scale] = []
        for t in block.steps(range(horizon + 1), guided, depths, ancestors, scales):
            scale = measure(guided.indices, guided.log_weights)
            scales.append(scale)
            depths[t] = look_up(scale.knots, scale.depths, guided.indices)[0]
            if t < horizon:
                row = scale.log_products(t, self.corridor, self.reach, _PILOT_LADDER)
                guided.advance(scale.knots, row)
                ancestors[t] = guided.swarm.ancestors
        hits, best = guided.scores >= self.event.threshold, float(guided.scores.max()) + 0.0
        if not hits.any():
            return PilotFit(scales, None, -np.inf, 0.0, scales[-1].depths[-1], best)
        corridor, lineages = _fit(depths, ancestors, guided.log_weights, hits)
        log_probability, depth = corridor.log_probability, corridor.means[-1]
        return PilotFit(scales, corridor, log_probability, lineages, depth, best)

    def _ever(self, block: Block) -> PilotFit:
        guided = GuidedSwarm(self.event, self.index, block, qmc=False)
        families, by_family = np.arange(block.particles), np.full(block.particles, -np.inf)
        scales: list[Scale] = []
        highest = np.array(-np.inf)
        gathered = families, by_family, scales, highest
        for t in block.steps(range(self.event.horizon + 1), guided, gathered):
            rows, _, logs = guided.reaching(self.event.threshold)
            np.logaddexp.at(by_family, families[rows], logs)
            np.maximum(highest, guided.scores.max(), out=highest)
            if not guided.harvest():
                last = scales[-1:] or [measure(guided.indices, np.zeros(block.particles))]
                scales += last * (self.event.horizon + 1 - t)
                break
            alive = guided.log_weights > -np.inf
            scales.append(measure(guided.indices[alive], guided.log_weights[alive]))
            if t < self.event.horizon:
                guided.advance(scales[-1].knots, scales[-1].log_products(t, None, self.reach))
                families[:] = families[guided.swarm.ancestors]
        best = float(highest) + 0.0
        if (total := log_sum(by_family)) == -np.inf:
            depth = float(np.median([scale.depths[-1] for scale in scales]))
            return PilotFit(scales, None, -np.inf, 0.0, depth, best)
        lineages = math.exp(2 * total - log_sum(2 * by_family))
        depth = -float(ndtri_exp(min(total, 0) - math.log(self.event.horizon + 2)))
        return PilotFit(scales, None, min(total, 0), lineages, depth, best)


def measure(scores: np.ndarray, log_weights: np.ndarray) -> Scale:
    """Knots among the distinct scores, closer in rank towards both ends. Ties share a depth."""
    order = scores.argsort()
    scores = scores[order]
    log_tails = _log_tail_sums(log_weights[order])
    starts = np.flatnonzero(np.concatenate([[True], scores[1:] != scores[:-1], [True]]))
    distinct = starts.size - 1
    if distinct <= KNOTS:
        ranks = np.minimum(np.arange(KNOTS), distinct - 1)
    else:
        ranks = (ndtr(_EVEN * -ndtri_exp(-math.log(2 * distinct))) * distinct).astype(np.intp)
    middles = np.logaddexp(log_tails[starts[ranks]], log_tails[starts[ranks + 1]]) - math.log(2)
    cuts = np.concatenate([[0], (ranks[:-1] + ranks[1:]) // 2 + 1, [distinct]])
    borders = log_tails[starts[cuts]]
    depths = -ndtri_exp(np.minimum(middles, -1e-9))
    with np.errstate(divide="ignore", invalid="ignore"):  # a repeated knot has no mass
        between = borders[:-1] + np.log(-np.expm1(np.diff(borders)))
        # In a wide, deep cell the mass lies far from the knot: take the density times the width.
        local = np.log(-np.diff(ndtri_exp(borders))) - (depths**2 + math.log(2 * math.pi)) / 2
    knots = np.clip(scores[starts[ranks]], -_LARGEST, _LARGEST)
    return Scale(knots, depths, log_masses=np.fmax(np.minimum(between, local), -np.inf))


def _log_tail_sums(log_weights: np.ndarray) -> np.ndarray:
    """log of the share of the weight in [i:], for i = 0..N."""
    logs = log_weights[::-1] - log_weights.max()
    logs = np.log(np.exp(logs).cumsum()) if logs.min() > -700 else np.logaddexp.accumulate(logs)
    return np.append(logs[::-1] - logs[-1], -np.inf)


def _fit(
    depths: np.ndarray, ancestors: np.ndarray, log_weights: np.ndarray, hits: np.ndarray
) -> tuple[Corridor, float]:
    """Follow the weight of the hits back through the genealogy, to the fewest lineages."""
    log_hit_weight = log_sum(log_weights[hits])
    shares = np.exp(np.where(hits, log_weights - log_hit_weight, -np.inf))
    means, variances, lineages = np.empty((3, len(depths)))
    for t in reversed(range(len(depths))):
        means[t] = (shares * depths[t]).sum()
        variances[t] = (shares * (depths[t] - means[t]) ** 2).sum()
        lineages[t] = 1 / (shares**2).sum()
        if t:
            shares = np.bincount(ancestors[t - 1], shares, shares.size)
    # The correlation of u_t with u_n is m_t / m_n, and the state knows at least what it ever knew.
    known = np.minimum((means / max(means[-1], 0.5)) ** 2, 0.999)
    known[-1] = 1.0
    revealed = (np.maximum.accumulate(known)[1:] - known[:-1]) / (1 - known[:-1])
    corridor = Corridor(
        log_probability=min(log_hit_weight - log_sum(log_weights), 0.0),
        means=means,
        variances=variances + 1 / lineages,  # few lineages must not make a narrow corridor
        powers=1 / (1 + revealed),
        ladder=min(_LADDER[0] + 60 * _leap_rate(depths, ancestors), _LADDER[1]),
    )
    return corridor, float(lineages.min())


def _leap_rate(depths: np.ndarray, ancestors: np.ndarray) -> float:
    """How often the depth rises by over 3.5 standard deviations of a step: 0.0002 if normal.

    Such leaps reach the event from depths that a normal corridor all but rules out.
    """
    sample = slice(None, None, max(ancestors.shape[1] // 1024, 1))
    before = np.take_along_axis(depths[:-1], ancestors[:, sample], axis=1).astype(float)
    after = depths[1:, sample].astype(float)
    before -= before.mean(axis=1, keepdims=True)
    after -= after.mean(axis=1, keepdims=True)
    slopes = (before * after).sum(axis=1) / ((before**2).sum(axis=1) + 1e-9)
    surprises = after - slopes[:, None] * before
    return float(np.mean(surprises > 3.5 * surprises.std(axis=1, keepdims=True) + 1e-6))
