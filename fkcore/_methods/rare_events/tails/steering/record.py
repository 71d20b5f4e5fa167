"""Runs that keep everything, to be learned from."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ....._engine.running.blocks import Block
from ..budget import Budget
from ..event import Event
from .paths import Noise, Paths, Setting

RECORD_BYTES = 2**31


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

    # No checkpoint keeps a record, which holds the event's functions. So `watch` always runs.
    row_bytes = record_bytes(horizon, setting.features.count, setting.layout.columns)
    return budget.run_one(task, rows, steps=horizon, row_bytes=row_bytes + setting.row_bytes)
