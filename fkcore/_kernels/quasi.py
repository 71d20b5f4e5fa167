"""Pieces of sequential quasi-Monte Carlo: the points, the normal quantile and the orderings."""

import math

import numpy as np
from numpy import float64, uint32, uint64

from .compile import inlined, kernel

_ONE_BITS = float64(1.0).view(uint64)
_SIGN = uint64(2**63)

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

    ``strides`` (columns,) and ``shifts`` (populations, columns) are fractions of 2^64, and
    ``out`` is (columns, rows). A uniform shift makes each point uniform in the open cube.
    """
    for column in range(strides.size):
        done = 0
        while done < out.shape[1]:
            population, first = divmod(start + done, particles)
            part = out[column, done : done + particles - first]
            stride = strides[column]
            point = shifts[population, column] + stride * uint64(first)
            for j in range(part.size):
                part[j] = uint64((point >> uint64(12)) | _ONE_BITS).view(float64) - (1 - 2.0**-53)
                point += stride
            done += part.size


@kernel
def pack_keys(keys: np.ndarray, index_mask: int, out: np.ndarray) -> None:
    """Integers that sort as ``keys`` do, their low bits replaced by the flat index.

    Sorting these is several times as fast as an argsort, and the order need not be exact.
    """
    for i in range(keys.size):
        bits = float64(keys[i]).view(uint64)
        bits = ~bits if bits >= _SIGN else bits | _SIGN
        out[i] = (bits & ~uint64(index_mask)) | uint64(i)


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
