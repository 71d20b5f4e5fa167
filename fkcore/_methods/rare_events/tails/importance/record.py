"""Independent paths with all their moves kept, to fit a forecast to."""

from typing import Any, NamedTuple

import numpy as np

from ..event import Event
from ..paths import Paths, Setting


class Record(NamedTuple):
    """The moves to t = 0..n. Time is the first axis, and the paths the last."""

    event: Event
    earlier_features: list[np.ndarray]  # (features, rows) each, with no features at t = 0
    features: list[np.ndarray]
    noise: list[np.ndarray]  # (columns, rows) each, 0 where not used
    scores: np.ndarray
    log_weights: np.ndarray  # -inf once a path has ended

    @classmethod
    def of(cls, proposal: Any, paths: Paths) -> "Record":
        """The paths must have fixed rows."""
        moves: list[tuple[np.ndarray, ...]] = []
        for t in paths.steps(moves):
            before, now = paths.features(t), paths.now
            z, used = proposal.advance(t, paths)
            logs = np.where(now["live"], now["log_weight"], -np.inf)
            moves.append((before, paths.features(t + 1), z * used, now["score"], logs))
        befores, afters, noise, scores, weights = map(list, zip(*moves, strict=True))
        return cls(paths.setting.event, befores, afters, noise, np.array(scores), np.array(weights))

    @property
    def counted_scores(self) -> np.ndarray:
        """The scores where they can meet the event, and -inf elsewhere."""
        counted = np.where(self.log_weights > -np.inf, self.scores, -np.inf)
        counted[: 0 if self.event.ever else -1] = -np.inf
        return counted

    def passages(self, level: float) -> np.ndarray:
        """The log-weights of the paths that reach this level, as they do."""
        reached = self.counted_scores >= level
        rows = np.flatnonzero(reached.any(axis=0))
        return self.log_weights[reached[:, rows].argmax(axis=0), rows]


def step_bytes(setting: Setting) -> int:
    """Of one move in a record, with room for the fits that are made from it."""
    return 8 * (3 * setting.features.size + 2 * setting.layout.width(1) + 6)


def rows_to_regress(setting: Setting) -> int:
    return 5 * (setting.features.size + setting.columns) // 4 + 8
