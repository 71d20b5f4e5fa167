"""Family trees, as each node's parent. A parent comes before its children, and a root has -1."""

import numpy as np

from .compile import kernel


@kernel
def prune(parents: np.ndarray, kept: np.ndarray, leaves: np.ndarray) -> int:
    """Add their ancestors to the ``kept`` nodes, and return how many that makes.

    They move to the front of ``parents``, in order, and ``leaves`` is renumbered to match.
    """
    for node in range(parents.size - 1, -1, -1):
        if kept[node] and parents[node] >= 0:
            kept[parents[node]] = True
    places, count = np.empty_like(parents), 0
    for node in range(parents.size):
        if kept[node]:
            places[node] = count
            parents[count] = places[parents[node]] if parents[node] >= 0 else -1
            count += 1
    for row in range(leaves.size):
        leaves[row] = places[leaves[row]]
    return count


@kernel
def line_to(parents: np.ndarray, node: int) -> np.ndarray:
    """The nodes from the root to this one."""
    line = [node]
    while parents[line[-1]] >= 0:
        line.append(parents[line[-1]])
    return np.array(line[::-1])
