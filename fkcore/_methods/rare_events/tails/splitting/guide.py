"""What a pilot has learned, frozen: how to draw the noise, and which particles to select."""

from typing import NamedTuple

import numpy as np

from ....._kernels.tables import interpolate, locate
from ..paths import Paths
from .bands import CELLS, Bands, cells_of
from .keys import Keys, stratum_of


class StepTable(NamedTuple):
    """Read before one move. Between the knots, which are keys, both logs are linear."""

    knots: np.ndarray
    log_committors: np.ndarray
    log_potentials: np.ndarray


class Draws(NamedTuple):
    """Of one move, (columns, rows) each."""

    z: np.ndarray
    used: np.ndarray
    bands: np.ndarray
    ratios: np.ndarray  # of the plain density to the proposal's; 0 for a draw that was not used


class Guide(NamedTuple):
    """``tables[t]`` is for the move to X_t. With no ``bands`` the noise is plain."""

    keys: Keys
    tables: list[StepTable]
    bands: tuple[Bands, Bands] | None  # of the start, and of the steps
    log_floor: float  # of the committor, for the cells

    def advance(self, t: int, paths: Paths) -> None:
        if t:
            log_potentials = self.look(t, paths, self.keys_of(t, paths))
            paths.select(log_potentials, paths.now["key"])
        self.move(t, paths)

    def keys_of(self, t: int, paths: Paths) -> np.ndarray:
        features = paths.features(t) if self.keys.need_features else np.empty(0)
        return self.keys.of_rows(t, features, paths.now["score"])

    def look(self, t: int, paths: Paths, keys: np.ndarray) -> np.ndarray:
        """Note each row's key and cell, and return its log-potential."""
        table, seeking = self.tables[t], paths.seeking
        places, paths.now["key"] = locate(table.knots, keys), keys
        if self.bands:
            logs, horizon = interpolate(table.log_committors, places), len(self.tables) - 1
            cells = cells_of(t, horizon, stratum_of(keys), logs, self.log_floor)
            paths.now["cell"] = np.where(seeking, cells, CELLS)
        return interpolate(table.log_potentials, places) * seeking

    def move(self, t: int, paths: Paths) -> Draws:
        now = paths.now
        keys = now["key"] if t else now["score"]
        if not self.bands:
            z = paths.draw("standard_normal", t, keys)
            return Draws(z, paths.move(t, z), np.empty((0, len(keys))), np.empty((0, len(keys))))
        cells = now["cell"] if t else np.zeros(paths.rows, np.intp)
        z, bands, ratios = self.bands[t > 0].draw(cells, paths.draw("random", t, keys))
        used = paths.move(t, z)
        now["log_weight"] = now["log_weight"] + np.log(np.where(used, ratios, 1).prod(axis=0))
        return Draws(z, used, bands, ratios * used)
