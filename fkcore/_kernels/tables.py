"""Look-ups in short tables, many times as fast as NumPy's on points in no order."""

import numpy as np
from numpy import uint64

from .compile import kernel

_BATCH = 256


@kernel
def locate(knots: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Each point's fractional index among increasing knots, or that of the nearer end.

    A batch of points is bisected together, so that no comparison waits for the one before.
    """
    places, cells = np.zeros(x.size), np.empty(_BATCH, uint64)
    for start in range(0, x.size if knots.size > 1 else 0, _BATCH):
        points, found = x[start : start + _BATCH], places[start : start + _BATCH]
        cells[:], left = 0, uint64(knots.size - 1)
        while left > 1:
            half = left >> uint64(1)
            for i in range(points.size):
                cells[i] += half * uint64(knots[cells[i] + half] < points[i])
            left -= half
        for i in range(points.size):
            low, high = knots[cells[i]], knots[cells[i] + uint64(1)]
            found[i] = cells[i] + min(max((points[i] - low) / (high - low), 0.0), 1.0)
    return places


@kernel
def interpolate(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Linearly, at the places that `locate` gives."""
    out = np.empty(places.size)
    for i in range(places.size):
        left = int(places[i])
        right = min(left + 1, values.size - 1)
        out[i] = values[left] + (places[i] - left) * (values[right] - values[left])
    return out


@kernel
def knot_means(places: np.ndarray, weights: np.ndarray, x: np.ndarray, knots: int) -> np.ndarray:
    """The weighted mean of x near each knot. A point is shared by the two that it lies between."""
    sums, totals = np.zeros(knots + 1), np.zeros(knots + 1)
    for i in range(places.size):
        left = int(places[i])
        right = weights[i] * (places[i] - left)
        for knot, weight in ((left, weights[i] - right), (left + 1, right)):
            sums[knot] += weight * x[i]
            totals[knot] += weight
    return sums[:knots] / totals[:knots]


@kernel
def invert_tables(
    cumulative: np.ndarray, cells: np.ndarray, uniforms: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For (columns, rows) uniforms: the band that each picks, its place there, and that's mass.

    ``cumulative[cell, column]`` rises from 0 to 1 over the edges of the bands.
    """
    bands = np.empty(uniforms.shape, np.uint8)
    within, masses = np.empty(uniforms.shape), np.empty(uniforms.shape)
    for column in range(uniforms.shape[0]):
        for i in range(cells.size):
            edges, u = cumulative[cells[i], column], uniforms[column, i]
            band, left = uint64(0), uint64(edges.size - 1)
            while left > 1:
                half = left >> uint64(1)
                band += half * uint64(edges[band + half] <= u)
                left -= half
            bands[column, i], masses[column, i] = band, edges[band + uint64(1)] - edges[band]
            within[column, i] = (u - edges[band]) / masses[column, i]
    return bands, within, masses
