"""Runs that keep everything, to be learned from. The first of them also maps the noise."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ....._engine import checks, states
from ....._engine.blocks import Block
from ....._engine.random import stream
from ..budget import Budget
from ..event import Event
from .features import Features
from .layout import REPLAY_ROWS, Layout, Replay
from .paths import Noise, Paths, Setting

RECORD_BYTES = 2**30

_PRIMES = (31, 61, 127, 257)  # of rows, so that no other axis of a draw is mistaken for theirs
_MOST_REPLAYS = 6


@dataclass(frozen=True)
class Record:
    """The moves to t = 0..n of some paths. Time is the first axis, and the paths the last."""

    event: Event
    earlier_features: list[np.ndarray]  # (features, rows) each, with no features at t = 0
    features: list[np.ndarray]
    earlier_scores: np.ndarray
    scores: np.ndarray
    noise: np.ndarray  # (n + 1, columns, rows), 0 where not served
    served: np.ndarray  # (n + 1, columns)
    live: np.ndarray
    log_weights: np.ndarray
    log_ratios: np.ndarray  # (n + 1, routes, rows)

    @property
    def rows(self) -> int:
        return self.scores.shape[1]

    @property
    def counted_scores(self) -> np.ndarray:
        """The scores where they can meet the event, and -inf elsewhere."""
        counted = np.where(self.live, self.scores, -np.inf)
        if not self.event.ever:
            counted[:-1] = -np.inf
        return counted

    def passages(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        """The times and rows of the paths that reach this level."""
        reached = self.counted_scores >= level
        rows = np.flatnonzero(reached.any(axis=0))
        return reached[:, rows].argmax(axis=0), rows


def record_bytes(horizon: int, features: int, columns: int) -> int:
    """Of one path, with room for the fits that are made from it."""
    return 8 * (horizon + 1) * (2 * features + 4 * columns + 12)


def record(
    setting: Setting,
    noise_of: Callable[[Block], Noise],
    rows: int,
    budget: Budget,
    watch: Callable[[int, Paths], None] | None = None,
) -> Record:
    """Run so many paths under a law of the noise."""
    horizon, everyone = setting.event.horizon, np.arange(rows)

    def task(block: Block) -> Record:
        noise = noise_of(block)
        # Only plain paths must not fail: the run that counts judges the failures of steered ones.
        negligible = -np.inf if type(noise) is Noise else np.inf
        paths = Paths(setting, noise, block, retire=False, negligible=negligible)
        features, by_row, draws = [], [], []
        for t in paths.steps():
            features.append((paths.earlier_features, paths.features))
            weights = noise.log_weights(everyone), noise.log_ratios.copy()
            by_row.append((paths.earlier_scores, paths.scores, paths.live, *weights))
            draws.append(paths.drawn)
            if watch:
                watch(t, paths)
        normals = np.zeros((horizon + 1, setting.layout.columns, rows))
        served = np.zeros(normals.shape[:2], bool)
        for t, drawn in enumerate(draws):
            for columns, z in drawn:
                normals[t, columns], served[t, columns] = z, True
        before, after = map(list, zip(*features, strict=True))
        earlier, scores, *rest = map(np.array, zip(*by_row, strict=True))
        return Record(setting.event, before, after, earlier, scores, normals, served, *rest)

    row_bytes = record_bytes(horizon, setting.features.count, setting.layout.columns)
    return budget.run_one(task, rows, steps=horizon, row_bytes=row_bytes + setting.row_bytes)


def explore(event: Event, steer: bool, budget: Budget) -> tuple[Setting, Record | None]:
    """Run plain paths, and see what can be read of the state and reached of the noise.

    There is no record if the paths are too long to keep.
    """
    affordable = budget.paths_left(event.horizon, 1 / 8)
    rows = max((prime for prime in _PRIMES if prime <= affordable), default=_PRIMES[0])
    start = checks.call("initial", 0, event.chain.initial, stream([0], 0), rows)
    start = states.checked("initial", 0, start, rows)
    room = (RECORD_BYTES // (8 * (event.horizon + 1) * 2 * rows) - 16) // 2
    features = Features.of(start, most=min(room, affordable // 2))
    layout = Layout(most_columns=min(room // 2, affordable) if steer and room > 0 else 0)
    setting = Setting(event, layout, features, states.row_bytes(start))
    if room <= 0:
        return setting, None

    few: list[states.State] = [None]  # few[t] is some rows of X_{t-1}

    def keep_a_few(t: int, paths: Paths) -> None:
        few.append(states.take(paths.states, np.arange(REPLAY_ROWS)))

    first = record(setting, lambda block: Noise(block.rng, rows), rows, budget, keep_a_few)
    layout.examined, layout.most_columns = bool(layout.most_columns), 0
    if layout.examined:
        _check_alignment(event, layout, first.served, few, budget)
    return setting, replace(first, served=first.served & layout.reached())


def _check_alignment(
    event: Event, layout: Layout, served: np.ndarray, few: list[states.State], budget: Budget
) -> None:
    """Leave alone each draw that moves rows other than its own, at the last step that takes it."""
    lasts = {key: np.flatnonzero(served[:, s.columns.start])[-1] for key, s in layout.slots.items()}
    times = sorted({event.horizon, *map(int, lasts.values())})
    crossing = []
    for t in times[:1] + times[1:][1 - _MOST_REPLAYS :]:
        keys = [key for key, slot in layout.slots.items() if served[t, slot.columns.start]]
        with np.errstate(all="ignore"):
            replay = Replay(event.chain, layout, t, few[t])
            layout.other_noise |= replay.has_other_noise()
            if keys and replay.crosses_rows(slice(None)) and replay.repeats():
                if len(keys) > budget.paths_left(REPLAY_ROWS, 1 / 4):
                    crossing += keys
                else:
                    crossing += [k for k in keys if replay.crosses_rows(layout.slots[k].columns)]
        budget.spend(replay.moves)
    for key in crossing:
        layout.leave_alone(key)
    layout.crossed = bool(crossing)
