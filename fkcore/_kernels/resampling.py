"""Selection in O(N), one population a row. The randomness comes in as an array.

A kernel may overwrite ``weights`` (populations, particles) and its draws. It writes ``ancestors``
as ascending flat indices, except in the rows that have no weight at all.
"""

import numpy as np
from numpy import float64, int64, uint64

from .compile import kernel


@kernel
def _position(cumulative: np.ndarray, points: np.ndarray, steps: int) -> tuple[uint64, uint64]:
    """Where the two pointers of the merge stand after this many steps, by bisection."""
    low, high = max(0, steps - points.size), min(steps, cumulative.size)
    while low < high:
        middle = (low + high) >> 1
        passed = cumulative[uint64(middle)] <= points[uint64(steps - middle - 1)]
        low, high = (middle + 1 if passed else low), (high if passed else middle)
    return uint64(low), uint64(steps - low)


@kernel
def _advance(
    cumulative: np.ndarray, points: np.ndarray, out: np.ndarray, i: uint64, j: uint64
) -> tuple[uint64, uint64]:
    out[j] = i
    return i + uint64(cumulative[i] <= points[j]), j + uint64(cumulative[i] > points[j])


@kernel
def _merge(cumulative: np.ndarray, points: np.ndarray, out: np.ndarray) -> None:
    """out[j] = the first i with cumulative[i] > points[j]; the last one must exceed them all.

    A two-pointer loop mispredicts every other branch, and without branches it waits on its
    loads. So four branch-free merges, of a quarter each, share one loop. The arrays hold the
    bits of floats >= 0, which compare as the floats do, and sooner.
    """
    last = cumulative.size - 1
    while last > 0 and cumulative[last - 1] > points[-1]:
        last -= 1
    steps = last + points.size
    quarter = steps // 4
    ai = aj = uint64(0)
    bi, bj = _position(cumulative, points, quarter)
    ci, cj = _position(cumulative, points, 2 * quarter)
    di, dj = _position(cumulative, points, 3 * quarter)
    for _ in range(quarter):
        ai, aj = _advance(cumulative, points, out, ai, aj)
        bi, bj = _advance(cumulative, points, out, bi, bj)
        ci, cj = _advance(cumulative, points, out, ci, cj)
        di, dj = _advance(cumulative, points, out, di, dj)
    for _ in range(4 * quarter, steps):
        di, dj = _advance(cumulative, points, out, di, dj)
    # A merge that ended between two points overwrote its neighbour's first answer.
    for i, j in ((ai, aj), (bi, bj), (ci, cj)):
        while cumulative[i] <= points[j]:
            i += uint64(1)
        out[j] = i


@kernel
def _draw_sorted(weights: np.ndarray, spacings: np.ndarray, out: np.ndarray, base: int) -> None:
    """Draw out.size indices by weight. Running sums of exponentials are sorted uniforms."""
    total = span = 0.0
    for i in range(weights.size):
        total += weights[i]
        span += spacings[i]
        weights[i], spacings[i] = total, span
    if total == 0.0 or out.size == 0:
        return
    points = spacings[: out.size]
    scale = total / (spacings[out.size - 1] + spacings[-1])
    # Rounding must not put a point at the total, past the last particle of positive weight.
    ceiling = int64(float64(total).view(int64) - 1).view(float64)
    for j in range(points.size):
        point = points[j] * scale
        points[j] = point if point < ceiling else ceiling
    _merge(weights.view(uint64), points.view(uint64), out)
    if base:
        for j in range(out.size):
            out[j] += base


@kernel
def multinomial(weights: np.ndarray, spacings: np.ndarray, ancestors: np.ndarray) -> None:
    """Independent draws by weight, from (populations, particles + 1) standard exponentials."""
    populations, particles = weights.shape
    for r in range(populations):
        base = r * particles
        _draw_sorted(weights[r], spacings[r], ancestors[base : base + particles], base)


@kernel
def top_up(
    copies: np.ndarray, weights: np.ndarray, spacings: np.ndarray, ancestors: np.ndarray
) -> None:
    """Keep ``copies`` of each particle, and fill the other places as `multinomial` does."""
    populations, particles = weights.shape
    for r in range(populations):
        out = ancestors[r * particles : (r + 1) * particles]
        drawn = out[: particles - copies[r].sum()]
        _draw_sorted(weights[r], spacings[r], drawn, 0)
        if drawn.size and weights[r, -1] == 0.0:
            continue
        for i in drawn:
            copies[r, i] += 1
        place = 0
        for i in range(particles):
            out[place : place + copies[r, i]] = r * particles + i
            place += copies[r, i]


@kernel
def _count_ends(weights: np.ndarray, scale: float, offsets: np.ndarray, out: np.ndarray) -> None:
    """Add to out[j] the number of particles whose last child comes just before place j."""
    position, places = 0.0, uint64(out.size)
    if offsets.size == 1:
        position = 1.0 - offsets[0]
        for i in range(weights.size):
            position += weights[i] * scale
            if uint64(int64(position)) >= places:
                return
            out[uint64(int64(position))] += 1
    else:
        for i in range(weights.size):
            position += weights[i] * scale
            stratum = min(int(position), out.size - 1)
            place = uint64(stratum + (offsets[uint64(stratum)] < position - stratum))
            if place >= places:
                return
            out[place] += 1


@kernel
def stratified(
    weights: np.ndarray, totals: np.ndarray, offsets: np.ndarray, ancestors: np.ndarray
) -> None:
    """One point in each of N equal strata. One column of uniforms instead of N is systematic.

    The running sum of `_count_ends` is the ancestor, and no branch depends on the data.
    """
    populations, particles = weights.shape
    for r in range(populations):
        if totals[r] == 0.0:
            continue
        row, out = weights[r], ancestors[r * particles : (r + 1) * particles]
        last = particles - 1
        while row[last] == 0.0:
            last -= 1
        for j in range(particles):
            out[j] = 0
        _count_ends(row[:last], particles / totals[r], offsets[r], out)
        ancestor = r * particles
        for j in range(particles):
            ancestor += out[j]
            out[j] = ancestor


@kernel
def gather(values: np.ndarray, indices: np.ndarray, out: np.ndarray) -> None:
    """out = values[indices] for flat arrays, with no bounds check."""
    for j in range(indices.size):
        out[j] = values[uint64(indices[j])]


@kernel
def gather_and_add(
    values: np.ndarray, indices: np.ndarray, more: np.ndarray, out: np.ndarray
) -> None:
    """out = values[indices] + more, in one pass."""
    for j in range(indices.size):
        out[j] = values[uint64(indices[j])] + more[j]
