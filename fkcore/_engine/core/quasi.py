"""Sequential quasi-Monte Carlo (Gerber and Chopin, 2015) behind an unchanged ``step``.

The particles are sorted and selected systematically in that order, so that row j descends from
the j/N quantile of the population. Its noise is point j of a randomly shifted lattice. Each row
alone still has exactly the law that it should, which is all that unbiasedness needs.
"""

import functools
import math
from typing import Any

import numpy as np

from ..._kernels.quasi import (
    arrange_generators,
    fill_lattice,
    hilbert_keys,
    nearly_sort,
    normal_quantile,
    quotient_sums,
)
from ..._kernels.random import fill_exponential, fill_normal, fill_uniform, to_exponential
from . import states
from .random import Fill, Generator

_HILBERT_BITS = 32  # of the whole key, so also the most coordinates that it can follow
_GENERATORS = 48  # kept for each N, so also the most quasi-random columns in a step
_CANDIDATES = 2048

NO_QUASI_DRAW = (
    "qmc=True gained little: step took no quasi-random draw. Those are rng.random, uniform, "
    "normal and exponential (or their standard_ forms), called from Python with one row a "
    "particle. Draw the noise there and pass it to a compiled simulator, or drop qmc."
)


class QuasiGenerator(Generator):
    """Draws with one row a particle take the next columns of the lattice; others are as usual."""

    def __init__(self, bit_generator: np.random.BitGenerator, state: Any = None) -> None:
        super().__init__(bit_generator, state)
        self._rows, self.drew = -1, False
        self._shifts = np.empty((0, 0), np.uint64)
        self._turn = np.empty((0, 1), np.int64)

    def new_points(self, replicates: int, particles: int) -> None:
        """Start a step, with new shifts and the next generators in turn.

        If one generator served every step, and the particles kept their order, the successive
        noises of all the rows would lie on one curve: far worse than independent noise.
        """
        if len(self._turn) != replicates:
            self._turn = self.integers(2**31, size=(replicates, 1))
        self._turn += self._shifts.shape[1]
        self._shifts = np.empty((replicates, 0), np.uint64)
        self._particles = particles

    def aim(self, start: int, rows: int) -> None:
        """The next call of the user's function is about these rows."""
        self._start, self._rows, self._column = start, rows, 0

    def _draw(self, fill: Fill, size: Any) -> np.ndarray:
        shape = tuple(size) if np.iterable(size) else (size,)
        by_row = shape[:1] == (self._rows,) and self._rows not in shape[1:]
        strides = _strides(self._particles) if by_row and not self.rewinds else np.empty(0)
        if not len(strides) or self._column == len(strides):
            return super()._draw(fill, size)
        points = np.empty((math.prod(shape[1:]), self._rows))
        first, self._column = self._column, min(self._column + len(points), len(strides))
        replicates, known = self._shifts.shape
        if known < self._column:
            more = self.bit_generator.random_raw((replicates, self._column - known))
            self._shifts = np.concatenate([self._shifts, more], axis=1)
        fill_lattice(
            strides.take((self._turn + np.arange(first, self._column)) % len(strides)),
            np.ascontiguousarray(self._shifts[:, first : self._column]),
            self._particles,
            self._start,
            points,
        )
        fill_uniform(self._stream, points[self._column - first :].reshape(-1))
        u = points.reshape(-1)
        if fill is fill_exponential:
            to_exponential(u)
        elif fill is fill_normal:
            depth = 1 - u
            np.minimum(u, depth, out=depth)
            to_exponential(depth)
            normal_quantile(u, depth)
        self.drew = True
        return np.ascontiguousarray(points.T).reshape(shape)


@functools.lru_cache(maxsize=256)
def _strides(particles: int) -> np.ndarray:
    """Good generators z of a lattice (j, j z) mod N, as z/N in fractions of 2^64."""
    half = max(particles // 2, 1)  # z and N - z are mirror images
    spread = np.arange(_CANDIDATES) * (math.sqrt(5) - 1) / 2 % 1
    candidates = np.unique((spread * half).astype(np.int64) + 1)
    candidates = candidates[np.gcd(candidates, particles) == 1]
    ranked = candidates[np.argsort(quotient_sums(candidates, particles), kind="stable")]
    generators = ranked[: min(max(len(ranked) // 2, 1), _GENERATORS)]
    arrange_generators(generators, particles)
    return np.array([(z % particles << 64) // particles for z in generators.tolist()], np.uint64)


def sorting_permutation(keys: np.ndarray, replicates: int) -> np.ndarray:
    """Flat indices that sort each replicate by its keys."""
    order = np.empty(keys.size, np.int64)
    nearly_sort(keys, keys.size // replicates, order)
    return order


def default_keys(state: states.State, replicates: int) -> np.ndarray:
    """The state if it is a scalar, and otherwise its place along a Hilbert curve."""
    parts = list(states.arrays(state))
    if any(part.dtype.kind not in "biuf" for part in parts):
        raise TypeError("qmc=True cannot sort states that are not real numbers. Give order=(t, x).")
    columns = [column for part in parts for column in part.reshape(len(part), -1).T]
    if len(columns) == 1:
        return np.ascontiguousarray(columns[0], dtype=np.float64)
    z = np.array(columns[:_HILBERT_BITS], dtype=np.float64)
    z = np.clip(z, -1e150, 1e150, out=z).reshape(len(z), replicates, -1)
    z -= z.mean(axis=2, keepdims=True)
    z /= np.abs(z) + z.std(axis=2, keepdims=True) + np.finfo(float).tiny  # now in (-1, 1)
    bits = min(_HILBERT_BITS // len(z), 10)
    cells = ((z + 1) * (2 ** (bits - 1) - 1e-9)).astype(np.uint32).reshape(len(z), -1)
    return hilbert_keys(cells, bits).astype(np.float64)
