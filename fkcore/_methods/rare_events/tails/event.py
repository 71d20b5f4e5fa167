"""The event whose probability is wanted."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...._engine.core import states
from ...._engine.core.model import Chain
from ...._engine.validation import checks


@dataclass(frozen=True, eq=False)
class Event:
    """score(t, X_t) >= threshold: at the horizon, or with ``ever`` at some step from 0 up to it.

    A run aims at the threshold, which is the lowest of the increasing ``levels``, and counts the
    paths that reach each. With ``ever``, a path ends at the highest.
    """

    chain: Chain
    score: Callable[[int, states.State], Any]
    levels: np.ndarray
    horizon: int
    ever: bool

    @property
    def threshold(self) -> float:
        return float(self.levels[0])

    def at(self, levels: Any) -> "Event":
        """The same question about another level, or several."""
        return replace(self, levels=np.array(levels, dtype=float, ndmin=1))

    def counts_at(self, t: int) -> bool:
        return self.ever or t == self.horizon

    def scores(self, t: int, x: states.State) -> np.ndarray:
        """They may be NaN. A score of +inf reaches every level."""
        result = checks.on_levels(checks.call("score", t, self.score, t, x), self.levels)
        return checks.values("score", t, result, states.size(x), scan=False).copy()
