"""What `keep_paths` keeps of excursions, whose paths differ in length: the tree of the moves."""

import numpy as np

from ..._engine.core import states
from ..._engine.core.states import State
from ..._kernels.trees import line_to, prune


class PathTree:
    """Each move is a node that knows the one before it, so clones share their past.

    Lines that have died out are dropped whenever the tree has grown by half (Jacob, Murray and
    Rubenthaler, 2015).
    """

    def __init__(self, start: State) -> None:
        rows = states.size(start)
        self._states, self._earlier = [start], [np.full(rows, -1)]
        self._latest, self._nodes, self._pruned_to = np.arange(rows), rows, rows

    def record(self, rows: np.ndarray, x: State) -> None:
        self._states.append(states.copy(x))
        self._earlier.append(self._latest[rows])
        self._latest[rows] = self._nodes + np.arange(len(rows))
        self._nodes += len(rows)

    def inherit(self, parents: np.ndarray) -> None:
        self._latest = self._latest[parents]
        if self._nodes > 1.5 * self._pruned_to:
            self._prune()

    def paths(self, rows: np.ndarray) -> list[State]:
        """At the end, since the other rows are dropped."""
        self._latest = self._latest[rows]
        self._prune()
        [x], [earlier] = self._states, self._earlier
        return [states.take(x, line_to(earlier, node)) for node in self._latest.tolist()]

    def _prune(self) -> None:
        earlier, reached = np.concatenate(self._earlier), np.zeros(self._nodes, bool)
        reached[self._latest] = True
        self._earlier.clear()
        self._nodes = self._pruned_to = prune(earlier, reached, self._latest)
        self._earlier.append(earlier[: self._nodes].copy())
        masks = np.split(reached, np.cumsum([states.size(x) for x in self._states])[:-1])
        self._states = [states.concatenate(list(map(states.rows, self._states, masks)))]
