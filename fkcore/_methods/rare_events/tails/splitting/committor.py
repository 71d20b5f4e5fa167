"""The committor h_t, the chance of the event from a state, as a function of the state's key.

It obeys h_{t-1}(x) = E[h_t(X_t) | X_{t-1} = x], so it is fitted backward in time to the single
moves of a pilot (Tsitsiklis and Van Roy, 2001). No path has to go all the way for that.
"""

import math
from typing import NamedTuple

import numpy as np

from ....._kernels.tables import interpolate, knot_means, locate
from ..event import Event
from .keys import SPACING, stratum_of

_ROWS_A_KNOT, _KNOTS, _MOST_KNOTS = 60, 26, 200  # the second is for each stratum
_FLOOR = 9  # how far the log-committor can fall below that of its mean
_CORRECTIONS = 3
_SEEN = 4.0  # standard deviations, out to which a pilot has moves


class Moves(NamedTuple):
    """A pilot's moves to X_t, one entry a row."""

    keys: np.ndarray  # before
    next_keys: np.ndarray
    scores: np.ndarray  # after
    weights: np.ndarray  # for a fit: given the key, they make the moves those of the plain chain
    log_masses: np.ndarray  # after: they add up to the plain chance of getting this far


class Fitted(NamedTuple):
    """The committor before one move: its table, and its log before and after each row's move."""

    knots: np.ndarray
    values: np.ndarray
    places: np.ndarray
    before: np.ndarray
    after: np.ndarray
    distances: np.ndarray  # of the knots from the first, in standard deviations of a move


def fit_committors(moves: list[Moves], event: Event, level: float) -> list[Fitted]:
    """Of reaching this level, which may be below the threshold."""
    fits: list[Fitted] = []
    for t, move in reversed(list(enumerate(moves))):
        after = np.full(len(move.keys), -np.inf)
        if fits:
            after = interpolate(fits[-1].values, locate(fits[-1].knots, move.next_keys))
        if event.counts_at(t):
            after[move.scores >= level] = 0.0
        log_floor = max(log_mean(after, move.log_masses) - _FLOOR, -600)
        after, knots = np.maximum(after, log_floor), _knots(move.keys)
        places = locate(knots, move.keys)
        # The keys end before the horizon, so the last move counts as the one before did.
        distances = _distances(knots, moves[t - 1] if t == event.horizon else move)
        values = fit_log_mean(places, move.weights, after, distances).clip(log_floor, 0)
        fits.append(Fitted(knots, values, places, interpolate(values, places), after, distances))
    return fits[::-1]


def fit_log_mean(
    places: np.ndarray, weights: np.ndarray, logs: np.ndarray, distances: np.ndarray
) -> np.ndarray:
    """At the knots, the log of the mean of exp(logs).

    Plain means would blur a steep function a little at every step. Means of its ratio to the fit so
    far do not. Past the moves that a pilot has seen, it falls no faster than a normal tail there.
    """
    values = knot_means(places, weights, logs, len(distances))
    for _ in range(_CORRECTIONS):
        ratios = np.exp((logs - interpolate(values, places)).clip(-600, 600))
        values += np.log(knot_means(places, weights, ratios, len(distances)))
    gaps = np.abs(distances[:, None] - distances)
    return (values - gaps * (_SEEN + gaps / 2)).max(axis=1)


def log_mean(logs: np.ndarray, log_masses: np.ndarray) -> float:
    """Of exp(logs), under these masses in any unit."""
    return log_sum(logs + log_masses) - log_sum(log_masses)


def log_sum(logs: np.ndarray) -> float:
    top = logs.max(initial=-np.inf)
    return float(top + math.log(np.exp(logs - top).sum())) if top > -np.inf else -math.inf


def _knots(keys: np.ndarray) -> np.ndarray:
    """Evenly spaced in rank among the distinct keys, with both ends of each stratum."""
    distinct = np.unique(keys)
    ends = np.flatnonzero(np.diff(stratum_of(distinct)))
    most = np.clip(len(keys) // _ROWS_A_KNOT, 4, min(_KNOTS * (1 + len(ends)), _MOST_KNOTS))
    ranks = np.linspace(0, len(distinct) - 1, min(most, len(distinct))).astype(np.intp)
    return distinct[np.union1d(ranks, [ends, ends + 1]) if ends.size else ranks]


def _distances(knots: np.ndarray, moves: Moves) -> np.ndarray:
    changes, places = moves.next_keys - moves.keys, locate(knots, moves.keys)
    weights = moves.weights * (np.abs(changes) < SPACING / 2)
    mean, square = (knot_means(places, weights, x, len(knots)) for x in (changes, changes**2))
    deviations = np.sqrt(np.fmax(square - mean**2, 1e-24))
    return np.append(0, np.minimum(np.diff(knots) / deviations[1:], 200).cumsum())
