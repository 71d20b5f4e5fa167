"""A simulator that always makes the same draws, as a function of standard normals."""

import contextlib
import math
import random
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random.mtrand import set_bit_generator

from ..._engine.core.random import stream
from ..._engine.draws.inversion import InverseGenerator, Shape, Source
from ..._engine.results.portable import Portable
from ..._engine.running.blocks import Block
from . import modules
from .replay import WholeRuns, checked_score, repeatable

RUNS = 16  # to see whether the draws are fixed
_WIDE = 2.5  # the deviation of the normals of half of those runs

Draws = list[tuple[str, Shape]]  # the law and the shape of each, in order


class OtherDraws(BaseException):
    """A run made other draws than those of the first."""


def fixed_draws(simulator: WholeRuns, most: int, block: Block) -> Draws | None:
    """If they are fixed, and at most so many numbers."""
    draws: list[Any] = []
    with contextlib.suppress(OtherDraws, Exception):  # splitting will meet the exception too
        block.advance(1)
        scores = _scores(simulator, lambda *draw: draws.append(draw))
        fixed = FixedDraws(simulator, draws)
        if not scores.size or any(shape is None for _, shape in draws):
            return None
        if not 0 < fixed.dimension <= most:
            return None
        for run in range(RUNS):
            block.advance(2)
            z = block.rng.standard_normal(fixed.dimension) * (_WIDE if run % 2 else 1)
            if not np.array_equal(fixed.scores(z), fixed.scores(z, seed=1)):
                return None  # some noise is no function of the normals
        return draws
    return None


@dataclass(frozen=True)
class FixedDraws:
    simulator: WholeRuns
    draws: Draws

    @property
    def dimension(self) -> int:
        return sum(math.prod(shape) for _, shape in self.draws)

    def __call__(self, z: np.ndarray) -> float:
        """Minus the highest score, which is a margin."""
        try:
            return -float(np.max(self.scores(z), initial=-np.inf))
        except Exception as error:
            repeatable(error, FixedReplay(Portable(self), z))
            raise

    def scores(self, z: np.ndarray, simulate: Any = None, seed: int = 0) -> np.ndarray:
        """A run that strays goes on to its end, since a model may catch every exception."""
        waiting, first, strayed = iter(self.draws), 0, False

        def normals(law: str, shape: Shape | None) -> np.ndarray | None:
            nonlocal first, strayed
            strayed = strayed or next(waiting, None) != (law, shape)
            if strayed or shape is None:
                return None
            first += math.prod(shape)
            return z[first - math.prod(shape) : first].reshape(shape).copy()

        try:
            return _scores(self.simulator, normals, simulate, seed)
        finally:
            if strayed:
                raise OtherDraws


@dataclass(frozen=True)
class FixedReplay:
    """As `TapeReplay`, of some normals."""

    fixed: Portable[FixedDraws]
    z: np.ndarray

    def __call__(self, simulate: Any = None) -> np.ndarray:
        return self.fixed.get().scores(self.z, simulate)


def _scores(
    simulator: WholeRuns, source: Source, simulate: Any = None, seed: int = 0
) -> np.ndarray:
    simulate, reports = simulate or simulator.simulate, list[float]()

    def report(score: float) -> None:
        reports.append(checked_score(simulator.exact(score), len(reports) + 1, simulator.max_steps))

    with _modules_drawing_from(rng := InverseGenerator(stream([seed], 0), source)):
        try:
            if simulator.takes_report:
                simulate(rng, report)
            else:
                report(simulate(rng))
        except Exception:
            if max(reports, default=-math.inf) < max(simulator.thresholds):
                raise  # past the event, a model need not hold
    return np.array(reports)


@contextlib.contextmanager
def _modules_drawing_from(rng: InverseGenerator) -> Iterator[None]:
    with modules.lent() as replace:
        replace(np.random, modules.legacy_laws(rng))
        for owner in (random, modules.RANDOM_INSTANCE):
            replace(owner, {"random": rng.random} | modules.normals_from(rng.random))
        set_bit_generator(unused := np.random.PCG64(0))
        modules.RANDOM_INSTANCE.gauss_next = 0.0  # so that Python's own gauss changes the state
        before = random.getstate(), unused.state
        yield
        if (random.getstate(), unused.state) != before:
            raise OtherDraws
