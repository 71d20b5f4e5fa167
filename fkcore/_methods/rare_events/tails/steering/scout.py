"""The search for routes that the known ones leave out.

Every scout path is about as unlikely as the event, each in its own way. It is shifted in one
direction of the noise, and may have one rare draw as well, with a shift that is so much the
smaller. A hit that the known routes would all but never draw is *foreign*. Around the heaviest
such hit a second, focused run measures what has been left out, and is the seed of a new route.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri_exp

from ....._engine.running.blocks import Block
from .forecast import coordinate_slopes
from .paths import Paths, Setting
from .record import Record
from .route import Route, Watched

_MOST_COORDINATES = 24
_HALVINGS = np.array([0.45, 0.2, 0.15, 0.1, 0.1])  # how often a window is 1, 1/2, ... of the time
_BURSTS = 8  # that cover the horizon
_SEEN_BY_A_LADDER = 1e-5  # a commoner draw in a step turns up among its particles
_COMMONEST = 0.03  # the chance that a path has any draw as rare as a scout's, in that column
_RAREST, _LEAST_RARE = 1e-30, 1e-8  # the rarest draw follows the event's probability within these


class Ventures(NamedTuple):
    """What each scout path does, one entry a row."""

    profile: np.ndarray  # the direction, among the profiles; 0 if it is a window
    column: np.ndarray  # a window shifts this column from step `first` to step `last`
    first: np.ndarray
    last: np.ndarray
    sign: np.ndarray
    amplitude: np.ndarray
    jump_column: np.ndarray  # -1 with no rare draw
    jump_first: np.ndarray  # the steps that take it: one, or a burst that tries many at once
    jump_last: np.ndarray
    jump: np.ndarray  # its value
    jump_log_weight: np.ndarray

    def take(self, rows: np.ndarray) -> "Ventures":
        return Ventures(*(part[rows] for part in self))


def coordinate_profiles(plain: Record, rng: np.random.Generator) -> np.ndarray:
    """The directions that move each coordinate of the final state most, or some at random."""
    count = len(plain.features[-1])
    chosen = rng.permutation(count)[:_MOST_COORDINATES] if count > 1 else np.empty(0, int)
    return coordinate_slopes(plain, chosen) if chosen.size else np.empty((*plain.served.shape, 0))


class Territory:
    """Where scouts go. ``known`` and ``others`` are directions, (n + 1, columns, some)."""

    def __init__(
        self,
        served: np.ndarray,
        known: np.ndarray,
        others: np.ndarray,
        log_probability: float,
        jumps_only: bool,
    ) -> None:
        known, others = _unit(known), _unit(others)
        self.profiles = np.concatenate([np.zeros((*served.shape, 1)), known, others], axis=2)
        self.served, self._known, self._others = served, known.shape[2], others.shape[2]
        self._columns = np.flatnonzero(served.any(axis=0))
        self._served_before = np.vstack([0 * served[:1], served.cumsum(axis=0)])
        self._log_probability, self._jump_share = log_probability, 1.0 if jumps_only else 0.65
        self.jumps_only = jumps_only
        self.rarest = min(max(math.exp(log_probability) / 30, _RAREST), _LEAST_RARE)

    def ventures(self, rng: np.random.Generator, rows: int, lead: Ventures | None) -> Ventures:
        """At random, or else like ``lead``: in its direction, or with its kind of rare draw."""
        jumping = (
            np.full(rows, lead.jump_column[0] >= 0) if lead else rng.random(rows) < self._jump_share
        )
        direction = self._directions(rng, jumping)
        if lead:
            alike = ~jumping | (rng.random(rows) < 0.6)
            direction = [np.where(alike, *pair) for pair in zip(lead, direction, strict=False)]
        column, side = rng.choice(self._columns, rows), rng.choice([-1, 1], rows)
        if lead and jumping[0]:
            column[:], side[:] = lead.jump_column, np.sign(lead.jump)
        steps = self._served_before[-1, column]
        first, last, log_chance = self._jump_times(rng, column, lead)
        log_tail, log_density = self._tails(rng, steps)

        # What is left of the event's rarity once the rare draw has been paid for.
        log_paid = np.where(jumping, log_tail + np.log(steps) * rng.random(rows) ** 0.5, 0)
        log_left = np.minimum(self._log_probability - log_paid, math.log(0.5))
        depth, left = -ndtri_exp(self._log_probability), -ndtri_exp(log_left)
        more = np.maximum(0.8 * depth - left, 1.3) * rng.random(rows) ** 2
        amplitude = left + more + 0.2 * (left > 0)
        jump = -side * ndtri_exp(log_tail), log_tail - log_density - log_chance
        return Ventures(*direction, amplitude, np.where(jumping, column, -1), first, last, *jump)  # type: ignore[call-arg]

    def _directions(self, rng: np.random.Generator, jumping: np.ndarray) -> list[np.ndarray]:
        """A rare draw mostly goes with a known direction. Without one, that is turned around."""
        rows, horizon = len(jumping), len(self.served) - 1
        shares = np.where(jumping[:, None], [0.7, 0.1, 0.2], [0.15, 0.35, 0.5])
        shares *= [self._known > 0, self._others > 0, True]
        shares = shares.cumsum(axis=1)
        kind = (rng.random((rows, 1)) * shares[:, 2:] > shares[:, :2]).sum(axis=1)
        known, other = (rng.integers(max(n, 1), size=rows) for n in (self._known, self._others))
        profile = np.choose(kind, [1 + known, 1 + self._known + other, 0])
        sign = np.where(rng.random(rows) < np.where(kind == 0, 0.9 * jumping, 0.5), 1, -1)

        column = rng.choice(self._columns, rows)
        parts = 2 ** rng.choice(len(_HALVINGS), rows, p=_HALVINGS)
        part = rng.integers(parts)
        first, last = 1 + horizon * part // parts, -(-horizon * (part + 1) // parts)
        empty = self._window_sizes(column, first, last) == 0
        first, last = np.where(empty, 0, first), np.where(empty, horizon, last)
        return [profile, np.where(kind == 2, column, -1), first, last, sign]

    def _jump_times(
        self, rng: np.random.Generator, column: np.ndarray, lead: Ventures | None
    ) -> tuple[np.ndarray, ...]:
        """The first and last steps of the rare draws, and the log of the chance of the first."""
        rows, steps = len(column), self._served_before[-1, column]
        place, chance = rng.integers(steps), 1 / steps
        burst = np.where(rng.random(rows) < (0 if lead else 0.4), -(-steps // _BURSTS), 1)
        if lead and lead.jump_column[0] >= 0:  # the draw may matter only where the lead took it
            low = self._served_before[lead.jump_first[0], column[0]]
            high = self._served_before[lead.jump_last[0] + 1, column[0]]
            place[::2] = rng.integers(low, high, len(place[::2]))
            chance = (chance + ((low <= place) & (place < high)) / (high - low)) / 2
        place -= place % burst
        columns, times = np.nonzero(self.served.T)
        start = np.searchsorted(columns, column)
        last = np.minimum(place + burst, steps) - 1
        return times[start + place], times[start + last], np.log(chance)

    def _tails(self, rng: np.random.Generator, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The logs of how rare the draws are, and of the density of those logs.

        They are spread evenly, but half keep to the commoner draws, so that a very rare event
        does not thin those out.
        """
        commonest = np.log(_COMMONEST / steps)
        if self.jumps_only:
            commonest[steps > 1] = np.minimum(commonest[steps > 1], math.log(_SEEN_BY_A_LADDER))
        whole = math.log(_COMMONEST / self.rarest)
        near = np.clip(commonest - math.log(_LEAST_RARE), 1, whole)
        below = np.where(rng.random(len(steps)) < 0.5, whole, near) * rng.random(len(steps))
        return commonest - below, np.log((1 / whole + (below < near) / near) / 2)

    def _window_sizes(self, column: np.ndarray, first: np.ndarray, last: np.ndarray) -> np.ndarray:
        return self._served_before[last + 1, column] - self._served_before[first, column]

    def shifts(self, ventures: Ventures) -> np.ndarray:
        """What multiplies each row's profile or window."""
        sizes = self._window_sizes(ventures.column, ventures.first, ventures.last)
        sizes = np.where(ventures.column < 0, 1, sizes)
        return ventures.sign * ventures.amplitude / np.sqrt(sizes)


def _unit(directions: np.ndarray) -> np.ndarray:
    lengths = np.sqrt(np.square(directions).sum(axis=(0, 1)))
    return directions[:, :, lengths > 1e-6] / lengths[lengths > 1e-6]


class Scouts(Watched):
    """A path's weight tells how likely its kind of venture is to lead to the event.

    A burst is weighed as if one of its draws had been enough. No estimate rests on these weights.
    """

    def __init__(
        self,
        territory: Territory,
        routes: Sequence[Route],
        block: Block,
        lead: Ventures | None = None,
    ) -> None:
        super().__init__(routes, block)
        self._profiles = territory.profiles
        self.ventures = territory.ventures(self.rng, self.rows, lead)
        self._shifts = territory.shifts(self.ventures)
        self._log_weights = np.zeros(self.rows)

    def prepare(self, t: int, features: np.ndarray, scores: np.ndarray, live: np.ndarray) -> None:
        super().prepare(t, features, scores, live)
        self._t = t

    def sample(self, columns: slice) -> np.ndarray:
        t, ventures, own = self._t, self.ventures, np.arange(columns.start, columns.stop)[:, None]
        means = self._profiles[t, columns].take(ventures.profile, axis=1)
        means += (ventures.column == own) & (ventures.first <= t) & (t <= ventures.last)
        means *= self._shifts * self.live
        z = super().sample(columns) + means
        logs = means * (means / 2 - z)
        due = (ventures.jump_first <= t) & (t <= ventures.jump_last) & self.live
        column, row = np.nonzero((ventures.jump_column == own) & due)
        z[column, row] = ventures.jump[row]
        logs[column, row] = ventures.jump_log_weight[row] * (ventures.jump_first[row] == t)
        self._log_weights += logs.sum(axis=0)
        return z

    def log_weights(self, rows: np.ndarray) -> np.ndarray:
        return self._log_weights[rows]

    def keep(self, rows: np.ndarray) -> None:
        super().keep(rows)
        self.ventures, self._shifts = self.ventures.take(rows), self._shifts[rows]
        self._log_weights = self._log_weights[rows]


class Sightings(NamedTuple):
    """The scouts that hit, one entry each."""

    ventures: Ventures
    log_weights: np.ndarray
    log_ratios: np.ndarray  # (hits, routes)

    @classmethod
    def joined(cls, parts: Sequence["Sightings"]) -> "Sightings":
        ventures, *rest = zip(*parts, strict=True)
        columns = map(np.concatenate, zip(*ventures, strict=True))
        return cls(Ventures(*columns), *map(np.concatenate, rest))


@dataclass(frozen=True)
class Scouting:
    """The task of a wide run, which keeps only its hits."""

    setting: Setting
    territory: Territory
    routes: Sequence[Route]

    def __call__(self, block: Block) -> Sightings:
        scouts = Scouts(self.territory, self.routes, block)
        parts: list[Sightings] = []
        paths = Paths(self.setting, scouts, block, retire=True)
        for t in paths.steps(parts):
            hits = paths.reaching(t, self.setting.event.threshold)
            if hits.size or not parts:
                ventures = scouts.ventures.take(hits)
                early = ventures.jump_first > t  # so it hit with no rare draw
                ventures = ventures._replace(jump_column=np.where(early, -1, ventures.jump_column))
                parts.append(
                    Sightings(ventures, scouts.log_weights(hits), scouts.log_ratios.T[hits])
                )
        return Sightings.joined(parts)
