"""A move that leaves part of the state without noise has no density, whatever is given as one."""

import numpy as np

from ..core import states
from ..core.model import Chain
from ..core.random import stream

NO_DENSITY = (
    "step leaves part of the state without noise, and log_density ignores that part. Such a move "
    "has no density, so particles are joined to parents that cannot have led to them, and the "
    "result is wrong. Give every part of the state some noise, or make log_density -inf for such "
    'pairs. For smoothing, "genealogical" needs no density.'
)
_MOST_COLUMNS = 500
_ROUNDING = 1000  # times the precision of a number


def ignores_a_noiseless_part(chain: Chain, moves: int) -> bool:
    """Whether the density is blind to a direction in which only the parent moves its children."""
    rng = stream([0], 1)
    x = chain.initial(rng, 2)
    parts = list(states.arrays(x))
    columns = sum(part[0].size for part in parts)
    if columns > _MOST_COLUMNS or any(part.dtype.kind not in "biuf" for part in parts):
        return False
    rows = 2 * columns + 60
    for t in range(1, moves + 1):
        parents = states.take(x, np.arange(2).repeat(rows))
        children = chain.step(rng, t, states.copy(parents))
        if _is_blind(chain, t, states.take(x, np.zeros(2, np.intp)), children, rows):
            return True
        x = states.take(children, np.array([0, rows]))
    return False


def _is_blind(
    chain: Chain, t: int, parent: states.State, children: states.State, rows: int
) -> bool:
    """The first ``rows`` children are those of ``parent``, and the rest those of another."""
    parts = [part for part in states.arrays(children) if part.dtype.kind == "f"]
    if not parts or not chain.log_density:
        return False
    numbers = np.hstack([part.reshape(2 * rows, -1) for part in parts]).astype(float)
    unit = np.abs(numbers).max(axis=0) + 1e-300
    own, other = numbers[:rows] / unit, numbers[rows] / unit
    _, spreads, axes = np.linalg.svd(own - own[0], full_matrices=False)
    rounding = _ROUNDING * max(np.finfo(part.dtype).eps for part in parts)
    still = axes[spreads < rounding]
    if np.linalg.norm(shift := still.T @ still @ (other - own[0])) < 100 * rounding:
        return False
    pair, first = states.take(children, np.zeros(2, np.intp)), 0
    for part in states.arrays(pair):
        if part.dtype.kind == "f":
            part[1] += (shift * unit)[first : first + part[1].size].reshape(part[1].shape)
            first += part[1].size
    usual, shifted = np.asarray(chain.log_density(t, parent, pair))
    return bool(shifted > usual - 1)
