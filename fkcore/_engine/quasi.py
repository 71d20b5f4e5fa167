"""Sequential quasi-Monte Carlo (Gerber and Chopin, 2015) behind an unchanged ``step``.

The particles are sorted and selected systematically in that order, so that row j descends from
the j/N quantile of the population. Its noise is point j of a randomly shifted lattice. Each row
alone still has exactly the law that it should, which is all that unbiasedness needs.
"""

import functools
import math
from typing import Any

import numpy as np

from .._kernels.quasi import fill_lattice, hilbert_keys, nearly_sort, normal_quantile
from .._kernels.random import fill_exponential, fill_normal, to_exponential
from . import states
from .random import Fill, Generator

_HILBERT_BITS = 32  # of the whole key, so also the most coordinates that it can follow
_TUNED_COLUMNS = 6  # strides are searched for this many noise columns; later ones are random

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

    def new_points(self, replicates: int, particles: int) -> None:
        """Start a step: the shifts are drawn anew, as the columns are asked for."""
        self._shifts = np.empty((replicates, 0), np.uint64)
        self._particles = particles

    def aim(self, start: int, rows: int) -> None:
        """The next call of the user's function is about these rows."""
        self._start, self._rows, self._column = start, rows, 0

    def _draw(self, fill: Fill, size: Any) -> np.ndarray:
        shape = tuple(size) if np.iterable(size) else (size,)
        if shape[:1] != (self._rows,):
            return super()._draw(fill, size)
        first, self._column = self._column, self._column + math.prod(shape[1:])
        replicates, known = self._shifts.shape
        if known < self._column:
            more = self.bit_generator.random_raw((replicates, self._column - known))
            self._shifts = np.concatenate([self._shifts, more], axis=1)
        points = np.empty((self._column - first, self._rows))
        fill_lattice(
            _strides(self._particles, self._column)[first:],
            np.ascontiguousarray(self._shifts[:, first : self._column]),
            self._particles,
            self._start,
            points,
        )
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
def _strides(particles: int, columns: int) -> np.ndarray:
    """Generators of a rank-1 lattice whose first coordinate is the row, as fractions of 2^64."""
    generators = _tuned_generators(particles, min(columns, _TUNED_COLUMNS))
    tuned = [(z % particles << 64) // particles for z in generators]
    return np.concatenate(
        [np.array(tuned, np.uint64), np.random.PCG64(0).random_raw(columns - len(tuned))]
    )


@functools.lru_cache(maxsize=256)
def _tuned_generators(particles: int, columns: int) -> tuple[int, ...]:
    """Column by column, the generator that pairs best with the row and the earlier columns."""
    if columns == 0:
        return ()
    earlier = _tuned_generators(particles, columns - 1)
    golden = round(particles * (math.sqrt(5) - 1) / 2)
    candidates = [
        z for z in range(max(golden - 200, 1), golden + 200) if math.gcd(z, particles) == 1
    ]
    inverses = [pow(z, -1, particles) for z in (1, *earlier)]
    best = min(
        candidates,
        key=lambda z: sum(
            _quotient_sum(z * inverse % particles, particles) for inverse in inverses
        ),
    )
    return (*earlier, best)


def _quotient_sum(z: int, particles: int) -> int:
    """The sum of the partial quotients of z/N, which bounds the plane lattice's discrepancy."""
    total = 0
    while z:
        total += particles // z
        z, particles = particles % z, z
    return total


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
