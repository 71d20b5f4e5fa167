"""When and how the particles are selected."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._kernels import resampling as kernels
from ..._kernels.random import fill_spacings
from ..validation import checks
from .random import Generator
from .states import State

SCHEMES = ("multinomial", "systematic", "stratified", "residual")


def systematic(rng: np.random.Generator, weights: np.ndarray, count: int) -> np.ndarray:
    """So many rows of one population, in order, by weights in any unit."""
    return _at_strata(weights, np.full(count, rng.random()))


def stratified(rng: np.random.Generator, weights: np.ndarray, count: int) -> np.ndarray:
    return _at_strata(weights, rng.random(count))


def _at_strata(weights: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    passed, points = weights.cumsum(), (np.arange(len(offsets)) + offsets) / len(offsets)
    return passed[:-1].searchsorted(points * passed[-1], "right")


@dataclass(frozen=True)
class Selection:
    """The selection options of `fkcore.run`, checked. They are described there."""

    resampling: str = "multinomial"
    ess_threshold: float | None = None
    select_every: int = 1
    mckean_alpha: float = 0.0
    qmc: bool = False
    order: Callable[[int, State], Any] | None = None

    def __post_init__(self) -> None:
        checks.choice("resampling", self.resampling, SCHEMES)
        checks.number("mckean_alpha", self.mckean_alpha, 0, 1)
        checks.count("select_every", self.select_every)
        if self.ess_threshold is not None:
            checks.number("ess_threshold, a fraction of the particles,", self.ess_threshold, 0, 1)
        if self.qmc not in (True, False):
            raise TypeError(f"qmc must be True or False, not {self.qmc!r}.")
        if self.order is not None:
            checks.function("order", self.order, "t, x")
            if not self.qmc:
                raise ValueError("order only sorts the particles for qmc. Add qmc=True or drop it.")
        if self.mckean_alpha and (self.qmc or self.resampling != "multinomial"):
            raise ValueError(
                "mckean_alpha replaces the rejected particles by independent draws. "
                'Use it with resampling="multinomial" and without qmc.'
            )
        if self.qmc and self.resampling not in ("multinomial", "systematic"):
            raise ValueError(
                f"qmc selects systematically in sorted order: drop resampling={self.resampling!r}."
            )

    @property
    def always(self) -> bool:
        """Whether every step selects, so that no weight is ever carried over."""
        return self.ess_threshold is None and self.select_every == 1

    @property
    def independent(self) -> bool:
        """Whether children choose their parents independently, as a one-run error bar needs."""
        return self.resampling == "multinomial" and not self.mckean_alpha and not self.qmc

    def due(self, t: int, ess_fraction: np.ndarray) -> np.ndarray:
        """Which replicates select after the potential of time t."""
        if (t + 1) % self.select_every:
            return np.zeros(ess_fraction.shape, dtype=bool)
        return ess_fraction < (np.inf if self.ess_threshold is None else self.ess_threshold)

    def draw(
        self,
        rng: Generator,
        weights: np.ndarray,
        log_top: np.ndarray,
        totals: np.ndarray,
        scratch: np.ndarray,
        ancestors: np.ndarray,
    ) -> None:
        """Fill ``ancestors``, spending ``weights``, which are G over exp(``log_top``).

        ``weights`` is (replicates, N) with row sums ``totals``; ``scratch`` has one column more.
        """
        if self.qmc or self.resampling in ("systematic", "stratified"):
            shape = weights.shape if self.resampling == "stratified" else (len(weights), 1)
            return kernels.stratified(weights, totals, rng.random(shape), ancestors)
        fill_spacings(rng._stream, scratch.ravel())
        if self.mckean_alpha:
            chance = self.mckean_alpha * np.exp(np.minimum(log_top, 0))[:, None] * weights
            copies = (rng.random(weights.shape) < chance).astype(np.int32)
        elif self.resampling == "residual":
            weights *= (weights.shape[1] / np.where(totals > 0, totals, 1))[:, None]
            copies = weights.astype(np.int32)
            weights -= copies
        else:
            return kernels.multinomial(weights, scratch, ancestors)
        return kernels.top_up(copies, weights, scratch, ancestors)
