"""Pieces of sequential quasi-Monte Carlo: the points, the normal quantile and the orderings."""

import math

import numpy as np
from numpy import float64, int32, int64, uint32, uint64

from .compile import inlined, kernel

_ONE_BITS = float64(1.0).view(uint64)
_HUGE = 1e290  # keys are clipped here, so that -inf is one and ranges do not overflow
CROWD = 16

# Wichura (1988), algorithm AS 241: numerators and denominators, highest degree first.
# fmt: off
_CENTRE = (
    (2509.0809287301227, 33430.57558358813, 67265.7709270087, 45921.95393154987,
     13731.69376550946, 1971.5909503065513, 133.14166789178438, 3.3871328727963665),
    (5226.495278852854, 28729.085735721943, 39307.89580009271, 21213.794301586597,
     5394.196021424751, 687.1870074920579, 42.31333070160091, 1.0),
)
_TAIL = (
    (0.0007745450142783414, 0.022723844989269184, 0.2417807251774506, 1.2704582524523684,
     3.6478483247632045, 5.769497221460691, 4.630337846156546, 1.4234371107496835),
    (1.0507500716444169e-09, 0.0005475938084995345, 0.015198666563616457, 0.14810397642748008,
     0.6897673349851, 1.6763848301838038, 2.053191626637759, 1.0),
)
_FAR_TAIL = (
    (2.0103343992922881e-07, 2.7115555687434876e-05, 0.0012426609473880784, 0.026532189526576124,
     0.29656057182850487, 1.7848265399172913, 5.463784911164114, 6.657904643501103),
    (2.0442631033899397e-15, 1.421511758316446e-07, 1.8463183175100548e-05, 0.0007868691311456133,
     0.014875361290850615, 0.1369298809227358, 0.599832206555888, 1.0),
)
# fmt: on


@inlined
def _rational(coefficients: tuple[tuple[float, ...], ...], x: float) -> tuple[float, float]:
    top, bottom = coefficients[0][0], coefficients[1][0]
    for k in range(1, 8):
        top, bottom = top * x + coefficients[0][k], bottom * x + coefficients[1][k]
    return top, bottom


@kernel
def normal_quantile(u: np.ndarray, depth: np.ndarray) -> None:
    """Replace uniforms by their normal quantiles, given depth = -log min(u, 1 - u)."""
    far = 0
    for i in range(u.size):
        q = u[i] - 0.5
        centre_top, centre_bottom = _rational(_CENTRE, 0.180625 - q * q)
        tail_top, tail_bottom = _rational(_TAIL, math.sqrt(depth[i]) - 1.6)
        central = abs(q) <= 0.425
        top = q * centre_top if central else math.copysign(tail_top, q)
        u[i] = top / (centre_bottom if central else tail_bottom)
        far += depth[i] > 25.0
    if far:
        for i in range(u.size):
            if depth[i] > 25.0:
                top, bottom = _rational(_FAR_TAIL, math.sqrt(depth[i]) - 5.0)
                u[i] = math.copysign(top / bottom, u[i])


@kernel
def fill_lattice(
    strides: np.ndarray, shifts: np.ndarray, particles: int, start: int, out: np.ndarray
) -> None:
    """Rows ``start``... of the point sets (j strides + shifts) mod 1, j < particles, end to end.

    ``strides`` and ``shifts``, both (populations, columns), are fractions of 2^64, and
    ``out`` is (columns, rows). A uniform shift makes each point uniform in the open cube.
    It is then folded, u to 1 - |2u - 1|, so that the integrand is periodic, as lattices like.
    """
    for column in range(strides.shape[1]):
        done = 0
        while done < out.shape[1]:
            population, first = divmod(start + done, particles)
            part = out[column, done : done + particles - first]
            stride = strides[population, column]
            point = shifts[population, column] + stride * uint64(first)
            for j in range(part.size):
                folded = uint64(point << uint64(1)) ^ uint64(int64(point) >> 63)
                part[j] = uint64((folded >> uint64(12)) | _ONE_BITS).view(float64) - (1 - 2.0**-53)
                point += stride
            done += part.size


@kernel
def quotient_sums(generators: np.ndarray, particles: int) -> np.ndarray:
    """The sum of the partial quotients of z/N, which bounds the discrepancy of (j, j z) mod N."""
    sums = np.zeros(generators.size, np.int64)
    for i in range(generators.size):
        z, n = generators[i], particles
        while z:
            sums[i] += n // z
            z, n = n % z, z
    return sums


@kernel
def arrange_generators(generators: np.ndarray, particles: int) -> None:
    """Reorder them so that neighbours y, z also make a good lattice (j, j y, j z) mod N.

    It is bad if a + b y + c z = 0 mod N for small a, b, c: its points then lie on a few planes.
    """
    for place in range(1, generators.size):
        best, least = place, math.inf
        for i in range(place, min(place + 12, generators.size)):
            badness = 0.0
            for earlier in range(max(place - 2, 0), place):
                for b in range(-6, 7):
                    for c in range(1, 7 if b else 1):
                        a = (b * generators[earlier] + c * generators[i]) % particles
                        badness += 1 / float(b * c * max(min(a, particles - a), 1)) ** 2
            if badness < least:
                best, least = i, badness
        generators[place], generators[best] = generators[best], generators[place]


@kernel
def _spread(keys: np.ndarray, order: np.ndarray, ends: np.ndarray, work: np.ndarray) -> bool:
    """Counting sort of ``order`` into as many equal bins of its ``keys``; False if these all tie.

    ``ends`` receives where each bin ends, and ``work`` is (2, at least as long).
    """
    size = keys.size
    low_a = low_b = high_a = high_b = keys[-1]
    for i in range(size // 2):  # two at a time, as each comparison waits for the last
        a, b = keys[2 * i], keys[2 * i + 1]
        low_a, high_a = (a if a < low_a else low_a), (a if a > high_a else high_a)
        low_b, high_b = (b if b < low_b else low_b), (b if b > high_b else high_b)
    low, high = max(min(low_a, low_b), -_HUGE), min(max(high_a, high_b), _HUGE)
    if not high - low > 1 / _HUGE:
        return False
    scale, bins, before = (size - 0.5) / (high - low), work[0], work[1]
    for i in range(size):
        bins[i] = int32((min(max(keys[i], low), high) - low) * scale)
        before[i] = order[i]
        ends[i] = 0
    for i in range(size):
        ends[uint64(bins[i])] += 1
    start = 0
    for k in range(size):
        start, ends[k] = start + ends[k], start
    for i in range(size):
        own = uint64(bins[i])
        order[uint64(ends[own])] = before[i]
        ends[own] += 1
    return True


@kernel
def nearly_sort(keys: np.ndarray, particles: int, order: np.ndarray) -> None:
    """Flat indices that sort each population by its keys, each to within CROWD places.

    That is order enough, and costs O(N). A crowded bin, as under a heavy tail, is sorted again.
    """
    ends, work = np.empty(particles, np.int64), np.empty((2, particles), np.int64)
    crowd_keys = np.empty(particles)
    todo = np.empty((particles // CROWD + 1, 2), np.int64)
    for i in range(keys.size):
        order[i] = i
    for base in range(0, keys.size, particles):
        start, size, waiting = base, particles, 0
        part = keys[base : base + particles]
        while True:
            if _spread(part, order[start : start + size], ends, work):
                for k in range(size):
                    first = ends[k - 1] if k else 0
                    if ends[k] - first > CROWD:
                        todo[waiting, 0], todo[waiting, 1] = start + first, ends[k] - first
                        waiting += 1
            if waiting == 0:
                break
            waiting -= 1
            start, size = todo[waiting, 0], todo[waiting, 1]
            part = crowd_keys[:size]
            for i in range(size):
                part[i] = keys[order[start + i]]


@kernel
def hilbert_keys(cells: np.ndarray, bits: int) -> np.ndarray:
    """Places along a Hilbert curve of uint32 ``cells`` (dimensions, rows), which it overwrites.

    The transform is Skilling's (2004), with the rows innermost so that it vectorises.
    """
    dimensions, rows = cells.shape
    head = cells[0]
    for level in range(bits - 1, 0, -1):
        bit = uint32(1 << level)
        below = uint32(bit - 1)
        for i in range(rows):
            head[i] ^= below if head[i] & bit else uint32(0)
        for d in range(1, dimensions):
            axis = cells[d]
            for i in range(rows):
                reflect = (axis[i] & bit) != 0
                swap = uint32(0) if reflect else uint32((head[i] ^ axis[i]) & below)
                head[i] ^= below if reflect else swap
                axis[i] ^= swap
    keys = np.zeros(rows, uint32)
    for level in range(bits - 1, -1, -1):
        for d in range(dimensions):
            axis = cells[d]
            for i in range(rows):  # interleave the bits and undo the Gray code as they come
                keys[i] = (keys[i] << 1) | ((keys[i] ^ (axis[i] >> level)) & 1)
    return keys
