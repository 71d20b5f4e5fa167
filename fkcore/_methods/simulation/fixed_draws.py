"""A simulator that always makes the same draws from ``rng``, as a function of standard normals."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._engine.core.random import stream
from ..._engine.draws.inversion import InverseGenerator, Shape
from ..._engine.results.portable import Portable
from ..._engine.running.blocks import Block
from .replay import WholeRuns

RUNS = 16  # to see whether the draws are fixed
_MOST_NORMALS = 1000
_WIDE = 2.5  # the deviation of the normals of half of those runs


class OtherDraws(BaseException):
    """A run asked for other draws than those of the first."""


@dataclass(frozen=True)
class FixedDraws:
    """``draws`` has the law and the shape of each, in order."""

    simulator: WholeRuns
    draws: list[tuple[str, Shape]]

    @classmethod
    def shapes(cls, simulator: WholeRuns, block: Block) -> list[tuple[str, Shape]] | None:
        """The ``draws``, if they are fixed."""
        draws: list[Any] = []
        noting = InverseGenerator(stream([0], 0), lambda *draw: draws.append(draw))
        block.advance(1)
        scores = cls(simulator, []).scores(noting)
        if not scores.size or any(shape is None for _, shape in draws):
            return None
        fixed = cls(simulator, draws)
        if not 0 < fixed.dimension <= _MOST_NORMALS:
            return None
        try:
            for run in range(RUNS):
                block.advance(2)
                z = block.rng.standard_normal(fixed.dimension) * (_WIDE if run % 2 else 1)
                one, other = (fixed.scores(fixed.generator(z, seed)) for seed in (0, 1))
                if not np.array_equal(one, other):
                    return None  # some noise is no function of the normals
        except (OtherDraws, Exception):
            return None
        return draws

    @property
    def dimension(self) -> int:
        return sum(math.prod(shape) for _, shape in self.draws)

    def __call__(self, z: np.ndarray) -> float:
        """Minus the highest score, which is a margin."""
        return -float(np.max(self.scores(self.generator(z)), initial=-np.inf))

    def generator(self, z: np.ndarray, seed: int = 0) -> InverseGenerator:
        waiting, first = iter(self.draws), 0

        def normals(law: str, shape: Shape | None) -> np.ndarray:
            nonlocal first
            if shape is None or next(waiting, None) != (law, shape):
                raise OtherDraws
            first += math.prod(shape)
            return z[first - math.prod(shape) : first].reshape(shape).copy()

        return InverseGenerator(stream([seed], 0), normals)

    def scores(self, rng: InverseGenerator, simulate: Any = None) -> np.ndarray:
        simulate, reports = simulate or self.simulator.simulate, list[Any]()
        if self.simulator.takes_report:
            simulate(rng, reports.append)
        else:
            reports.append(simulate(rng))
        return np.array([self.simulator.exact(score) for score in reports])


@dataclass(frozen=True)
class FixedReplay:
    """As `TapeReplay`, of some normals."""

    fixed: Portable[FixedDraws]
    z: np.ndarray

    def __call__(self, simulate: Any = None) -> np.ndarray:
        return self.fixed.get().scores(self.fixed.get().generator(self.z), simulate)
