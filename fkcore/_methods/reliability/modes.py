"""What a weighted sample of failures says of their modes, and of the inputs that cause them."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..._engine.core.states import State
from ..._engine.results import tables
from ..._engine.validation.advice import as_text
from .design_points import Descent
from .fitting import WeightedPoints, clusters, denoised, unit
from .limit_state import LimitState, Safety

_SAME_POINT = 1.0  # standard deviations between the design points of one mode
_VALLEY = 0.5  # the density between two modes is below this share of the lower peak's


@dataclass(frozen=True, eq=False)
class FailureMode:
    """One way in which the system fails: an entry of `FailureEstimate.modes`.

    Attributes
    ----------
    share : float
        Of the probability of failure. Where two margins fail together, the worse one counts.
    point : ndarray or dict
        The most likely failing inputs that were found (the design point), in the user's units.
    reliability_index : float
        That point's distance from the medians of the inputs, in standard normal deviations.
    column : int
        The column of the limit state that fails there.

    Examples
    --------
    >>> import fkcore as fk
    >>> [mode] = fk.failure_probability(lambda x: 4 - x[:, 0], inputs=2, rng=1).modes
    >>> round(mode.share), round(mode.reliability_index), mode.column
    (1, 4, 0)
    """

    share: float
    point: State
    reliability_index: float
    column: int

    def __repr__(self) -> str:
        return f"FailureMode({self._summary()})"

    def _repr_html_(self) -> str:
        facts = {
            "share": f"{self.share:.1%}",
            "point": as_text(self.point),
            "reliability index": f"{self.reliability_index:.3g}",
            "column": str(self.column),
        }
        return tables.table(self, facts.items())

    def _summary(self) -> str:
        return f"{self.share:.1%}, column {self.column}, near {as_text(self.point)}"


def describe(
    points: WeightedPoints,
    margins: np.ndarray,
    limit_state: LimitState,
    safety: Safety,
    allowance: float,
) -> tuple[tuple[FailureMode, ...], np.ndarray]:
    """The modes, largest first, and each normal's importance. Spends up to ``allowance``."""
    columns = safety.by_column(np.nan_to_num(margins, nan=np.inf)).argmin(axis=1)
    parts = clusters(points, columns)
    groups = _merged(points, parts, columns)
    groups.sort(key=lambda group: -points.weights[np.concatenate(group)].sum())
    last = limit_state.cost + allowance
    found: list[FailureMode] = []  # with their points as normals
    for k, group in enumerate(groups):
        own, column = points.take(np.concatenate(group)), int(columns[group[0][0]])

        def margin(z: np.ndarray, column: int = column) -> np.ndarray:
            return np.nan_to_num(limit_state(z)[:, column] - safety.threshold, nan=np.inf)

        descent = Descent(margin, (last - limit_state.cost) / min(len(groups) - k, 4))
        heaviest = points.take(group[0])
        nearest = own.z[np.linalg.norm(own.z, axis=1).argmin()]
        point = descent.nearer(nearest, denoised(heaviest.mean, heaviest.size**-0.5))
        point = descent.along_the_boundary(point)
        share = float(own.weights.sum() / points.weights.sum())
        for j, other in enumerate(found):
            if other.column == column and np.linalg.norm(other.point - point) < _SAME_POINT:
                found[j] = replace(other, share=other.share + share)
                break
        else:
            found.append(FailureMode(share, point, float(np.linalg.norm(point)), column))
    found.sort(key=lambda mode: -mode.share)
    modes = tuple(replace(mode, point=limit_state.laws.row(mode.point)) for mode in found)
    return modes, _importance(points, parts)


def _merged(
    points: WeightedPoints, parts: list[np.ndarray], columns: np.ndarray
) -> list[list[np.ndarray]]:
    """Groups of clusters, heaviest first, that share a column and have no valley between them."""
    joined = np.eye(len(parts), dtype=bool)
    centres = np.array([points.take(part).mean for part in parts])
    masses = np.array([points.weights[part].sum() for part in parts])
    for i, part in enumerate(parts):
        for j in np.argsort(np.linalg.norm(centres - centres[i], axis=1)):
            # A small cluster joins one larger, and must not be a bridge between two.
            bridge = joined[i].sum() > 1 and masses[i] < masses[j] / 3
            if masses[j] > masses[i] and columns[part[0]] == columns[parts[j][0]] and not bridge:
                both = points.take(np.concatenate([part, parts[j]]))
                joined[i, j] = not _valley(both, centres[i], centres[j])
    count, labels = connected_components(joined, directed=False)
    order = np.argsort(-masses, kind="stable")
    return [[parts[k] for k in order if labels[k] == label] for label in range(count)]


def _valley(points: WeightedPoints, start: np.ndarray, end: np.ndarray) -> bool:
    along, length = (points.z - start) @ unit(end - start), np.linalg.norm(end - start)
    stops = np.linspace(0, length, 7)[:, None]
    density = np.exp(-np.square((along - stops) / max(length / 8, 0.3)) / 2) @ points.weights
    return bool(density.min() < _VALLEY * min(density[0], density[-1]))


def _importance(points: WeightedPoints, parts: list[np.ndarray]) -> np.ndarray:
    """Shares of the squared shift of the normals, averaged over the clusters.

    For a plane these are the squared direction cosines of FORM. An input that fails the system
    by its spread, with no shift, counts by the change in its mean square.
    """
    shifts = np.zeros(points.z.shape[1])
    for part in map(points.take, parts):
        shifts += part.weights.sum() / points.weights.sum() * (part.mean**2 - 1 / part.size)
    changes = np.abs(points.weights @ points.z**2 / points.weights.sum() - 1)
    amounts = np.maximum(shifts, changes - 3 * np.sqrt(2 / points.size)).clip(0)
    return amounts / (amounts.sum() or 1.0)
