"""The event whose probability is wanted, and the count of the weighted paths that meet it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...._engine.core import states
from ...._engine.core.model import Chain
from ...._engine.validation import checks
from ...._engine.validation.advice import FAILED_SCORE
from ...._kernels.weights import has_nan_or_inf


@dataclass(frozen=True, eq=False)
class Event:
    """score(t, X_t) >= threshold: at the horizon, or with ``ever`` at some step from 0 up to it.

    Runs aim at the threshold, and count the paths that reach each of the ascending ``levels``,
    of which it is one. A path is followed until it meets the event. So with ``ever`` the threshold
    is the highest level, and otherwise it is the lowest.
    """

    chain: Chain
    score: Callable[[int, states.State], Any]
    levels: np.ndarray
    horizon: int
    ever: bool

    @property
    def aimed_at(self) -> int:
        """The place of the threshold among the levels."""
        return len(self.levels) - 1 if self.ever else 0

    @property
    def threshold(self) -> float:
        return float(self.levels[self.aimed_at])

    def at(self, levels: Any) -> "Event":
        """The same question about another level, or several."""
        return replace(self, levels=np.array(levels, dtype=float, ndmin=1))

    def counts_at(self, t: int) -> bool:
        return self.ever or t == self.horizon

    def scores(self, t: int, x: states.State, scan: bool = True) -> np.ndarray:
        """A score of +inf is a hit. It stands as the highest level, since guides fit the scores."""
        result = checks.call("score", t, self.score, t, x)
        scores = checks.values("score", t, result, states.size(x), scan=False)
        if has_nan_or_inf(scores):
            scores = np.where(scores == np.inf, self._stand_ins(scores), scores)
            if scan:
                checks.refuse_nan_or_inf("score", t, scores, x, FAILED_SCORE)
        return scores

    def _stand_ins(self, scores: np.ndarray) -> Any:
        """A survey has no level yet. There they carry the tail on, since ties would end it."""
        if self.levels[-1] < np.inf:
            return self.levels[-1]
        finite = scores[np.isfinite(scores)] if np.isfinite(scores).any() else np.zeros(1)
        return finite.max() + finite.std() * np.linspace(0, 1, len(scores))


def log_sum(logs: np.ndarray) -> float:
    top = logs.max(initial=-np.inf)
    return float(top + np.log(np.exp(logs - top).sum())) if top > -np.inf else -np.inf


class Tally:
    """``logs``, (replicates, levels): the weight of the paths that have reached each level."""

    def __init__(self, event: Event, replicates: int) -> None:
        self._levels = event.levels
        self.logs = np.full((replicates, len(event.levels)), -np.inf)

    def add(
        self, owners: np.ndarray, log_weights: np.ndarray, peaks: np.ndarray, scores: np.ndarray
    ) -> None:
        """Count rows at the levels that their ``scores`` reach and their earlier ``peaks`` did not.

        ``owners`` holds each row's replicate.
        """
        top = log_weights.max(initial=-np.inf)
        if top == -np.inf:
            return
        weights = np.exp(log_weights - top)
        for logs, level in zip(self.logs.T, self._levels, strict=True):
            sums = np.bincount(owners, weights * ((peaks < level) & (scores >= level)), len(logs))
            with np.errstate(divide="ignore"):
                np.logaddexp(logs, top + np.log(sums), out=logs)
