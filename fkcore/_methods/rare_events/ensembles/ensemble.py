"""One step of a weighted ensemble: the children of the particles, their bins, and the thinning."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...._engine.core import states
from ...._engine.core.states import State
from ...._engine.jumps import JumpProcess
from ...._engine.validation import checks
from ...._kernels.ensembles import copies_by_state
from ...._kernels.jumps import branch

Score = Callable[[Any, State], Any]

_CHILDREN, _LEAST_IN_A_BIN = 48, 2
_LEVELS, _MOST_WHOLE_LEVELS = 32, 100  # from the usual score to the threshold
_BEYOND = 1.5  # times that span, on either side
_DISTANCES = np.concatenate([np.arange(0.5, 12), 12 * 1.3 ** np.arange(19)])
_STATE_BITS, _ORDER_BITS = 30, 12


def scores_of(score: Score, t: Any, x: State, levels: Any) -> np.ndarray:
    result = checks.on_levels(checks.call("score", None, score, t, x), levels)
    return checks.scores(None, result, states.size(x), x, np.finfo(float).max)


def children_of(
    process: JumpProcess,
    rng: np.random.Generator,
    x: np.ndarray,
    rates: np.ndarray,
    totals: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Their parents, their states, and their chances."""
    parents, jumps, chances = branch(rates, totals, _CHILDREN, rng.random(len(x)))
    return parents, x.take(parents, 0) + process._changes.take(jumps, 0), chances


@dataclass(frozen=True)
class Bins:
    """Of the score, one of which begins at the threshold, and of the distance from the ``origin``.

    A score of yes or no tells nothing of how near a state is to the event. Its distance does.
    """

    edges: np.ndarray
    origin: np.ndarray | None

    @classmethod
    def spanning(cls, usual: np.ndarray, threshold: float, origin: np.ndarray | None) -> "Bins":
        """``usual`` holds some scores of plain paths."""
        finite = np.append(usual[np.isfinite(usual)], [] if np.isfinite(usual).any() else threshold)
        low, centre, high = np.quantile(finite, [0.1, 0.5, 0.9], method="lower")
        span = max(abs(threshold - centre), high - low) or 1.0
        width = span / _LEVELS
        if (steps := np.diff(np.unique(finite))).size and _are_multiples(steps):
            # Where the score has few values, a bin for each makes the flows nearly exact.
            width = min(width, steps.min() * math.ceil(span / steps.min() / _MOST_WHOLE_LEVELS))
        levels = round(span / width)
        edges = threshold + width * np.arange(
            -int((1 + _BEYOND) * levels), int(_BEYOND * levels) + 1
        )
        edges[edges != threshold] -= width / 1000  # or rounding could join two values
        if 0 < 3 * (high - low) < width:  # a score that grows by factors
            count = min(math.ceil(2 * math.log2(span / (high - low))), 2 * _LEVELS)
            edges = np.union1d(edges, centre + np.geomspace((high - low) / 2, span / 2, count))
        return cls(edges, origin)

    def __call__(self, scores: np.ndarray, x: State) -> np.ndarray:
        bins = self.edges.searchsorted(scores, "right") * (len(_DISTANCES) + 1)
        if self.origin is not None:
            bins += _DISTANCES.searchsorted(np.abs(x - self.origin) @ np.ones(len(self.origin)))
        return bins


def _are_multiples(steps: np.ndarray) -> bool:
    ratios = steps / steps.min()
    return bool(ratios.max() < 1e4 and np.allclose(ratios, ratios.round(), rtol=0, atol=1e-6))


def thin(
    rng: np.random.Generator,
    bins: np.ndarray,
    weights: np.ndarray,
    particles: int,
    x: np.ndarray | None = None,
    order: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """About so many rows, as many from each bin, and their new weights, which are unbiased.

    With the states ``x`` of a process, a heavy state leaves room for light ones, which may hold
    another way to the event. Equal ones become one, unless they differ in an ``order`` in [0, 1).
    """
    keys = bins << _STATE_BITS
    if x is not None:
        mixed = x.view(np.uint64) if x.dtype.kind == "i" else x.view(np.uint64) >> np.uint64(20)
        keys |= (mixed @ _multipliers(x.shape[1]) >> np.uint64(64 - _STATE_BITS)).view(np.int64)
    within = 0 if order is None else (order * (2**_ORDER_BITS - 1)).astype(np.int64)
    rows = np.argsort(keys << _ORDER_BITS | within, kind="stable")
    keys, weights = keys[rows], weights[rows]
    firsts = np.flatnonzero(np.diff(keys, prepend=-1))
    masses, own_bins = np.add.reduceat(weights, firsts), keys[firsts] >> _STATE_BITS
    each = max(particles // (1 + int(np.count_nonzero(np.diff(own_bins)))), _LEAST_IN_A_BIN)
    most = 1 if x is not None and order is None else max(each // 6, 2)
    copies = copies_by_state(own_bins, masses, each, most)
    new = np.repeat(masses / copies, np.diff(firsts, append=len(keys)))
    passed = np.cumsum(weights / new)
    chosen = passed.searchsorted(np.arange(rng.random(), passed[-1]), "right").clip(
        max=len(rows) - 1
    )
    return rows[chosen], new[chosen]


def _multipliers(count: int) -> np.ndarray:
    """Of a hash. Two states that share one are thinned together, which is still unbiased."""
    numbers = np.arange(1, count + 1, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    return (numbers ^ numbers >> np.uint64(29)) * np.uint64(0xBF58476D1CE4E5B9) | np.uint64(1)
