"""What `keep_paths` keeps of excursions, whose paths differ in length: the tree of the moves."""

import numpy as np

from ..._engine import states
from ..._engine.states import State


class Trails:
    """Each move is a node that knows the one before it, so clones share their past.

    Lines that have died out are dropped whenever the tree has doubled (Jacob, Murray and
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
        if self._nodes > 2 * self._pruned_to:
            self._prune()

    def paths(self, rows: np.ndarray) -> list[State]:
        if not len(rows):
            return []
        x, earlier = states.concatenate(self._states), np.concatenate(self._earlier)
        owners, nodes = [np.arange(len(rows))], [self._latest[rows]]
        while (going := earlier[nodes[-1]] >= 0).any():
            owners.append(owners[-1][going])
            nodes.append(earlier[nodes[-1][going]])
        owner, node = np.concatenate(owners[::-1]), np.concatenate(nodes[::-1])
        lines = np.split(node[np.argsort(owner, kind="stable")], np.bincount(owner).cumsum()[:-1])
        return [states.take(x, line) for line in lines]

    def _prune(self) -> None:
        earlier, reached = np.concatenate(self._earlier), np.zeros(self._nodes + 1, bool)
        reached[self._latest], leaps = True, np.append(earlier, -1)  # -1 is before every start
        while (ancestors := leaps[reached]).max() >= 0:
            reached[ancestors], leaps = True, leaps[leaps]  # each pass leaps twice as far
        reached = reached[:-1]
        kept, places = np.flatnonzero(reached), np.append(reached.cumsum() - 1, -1)
        self._states = [states.take(states.concatenate(self._states), kept)]
        self._earlier, self._latest = [places[earlier[kept]]], places[self._latest]
        self._nodes = self._pruned_to = len(kept)
