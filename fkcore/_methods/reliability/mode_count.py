"""Whether the search has met all the modes, judged by how often wide draws have hit them.

In few dimensions the wide draws of the final sample measure an unknown mode. In many their weights
are negligible, so a mode that the search has not met is simply left out of the estimate.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import betaincinv

from .fitting import unit

_HITS_A_MODE = 8  # so that one more mode like those known would hardly be missed
_LONE_HITS = 4
_MOST_DRAWS, _LONE_DRAWS = 1500, 150
_APART = 0.4  # a cosine. On a margin with no slope, descents into one mode end this far apart
_LEAST_UNSEEN = 0.75  # the counts flatter, as the plane of one mode explains hits of others too
_MANY = 6  # modes, however close


class ModeCount(NamedTuple):
    modes: list[np.ndarray]  # a point of each
    misses: int  # the wide draws that are safe
    hits: int  # those that fail
    unexplained: int  # the hits that no mode explains
    draws: int  # made for this count alone

    @property
    def wants_draws(self) -> bool:
        if self._several:
            return self.hits < _HITS_A_MODE * (len(self.modes) + 1) and self.draws < _MOST_DRAWS
        return bool(self.modes) and self.hits < _LONE_HITS and self.draws < _LONE_DRAWS

    @property
    def unseen_share(self) -> float:
        """A rough bound on the share of the modes not met, or 0 if none is likely.

        A wide draw may lie in several modes at once, so the counts become Poisson rates.
        """
        mostly_unexplained = self.unexplained >= max(_LONE_HITS - 1, self.hits / 2)
        if not (self.wants_draws or mostly_unexplained or (self._several and self.unexplained)):
            return 0.0
        confirming = max(self.hits - self.unexplained - len(self.modes), 1)
        outside = self.misses + self.unexplained
        known = np.log1p(confirming / max(outside, 1))
        unknown = -np.log(betaincinv(self.misses + 1, self.unexplained + 1, 0.025))
        return max(float(unknown / (known + unknown)), _LEAST_UNSEEN)

    @property
    def _several(self) -> bool:
        if len(self.modes) < 2:
            return False
        directions = np.array([unit(point) for point in self.modes])
        return len(directions) >= _MANY or bool((directions @ directions.T).min() < _APART)
