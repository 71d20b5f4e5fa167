"""A mixture of shifted laws of the noise.

Each path follows one component, and is weighed by the density of all of them together. That is the
balance heuristic (Veach and Guibas, 1995): a path weighs much only if no component would draw it.
"""

from typing import NamedTuple

import numpy as np

from ..paths import Paths
from .forecast import Forecast


class Push(NamedTuple):
    """A shift that depends on the state: of at most ``limit``, towards the height ``aim``."""

    forecast: Forecast
    aim: float
    limit: float

    def at(self, t: int, features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The shifts, (columns, rows), and each row's distance from the aim."""
        return self.forecast.push(t, features, self.aim, self.limit)


class Shifts(NamedTuple):
    """Some pushes, then some fixed shifts, (n + 1, columns, some). With none, plain Monte Carlo."""

    pushes: tuple[Push, ...] = ()
    directions: np.ndarray = np.empty((0, 0, 0))
    shares: np.ndarray = np.empty(0)

    @classmethod
    def of(cls, *parts: "tuple[float, Shifts]") -> "Shifts":
        """The mixture of some, each with its share in any unit."""
        by_pushes = [share * part.shares[: len(part.pushes)] for share, part in parts]
        fixed = [share * part.shares[len(part.pushes) :] for share, part in parts]
        shares = np.concatenate([*by_pushes, *fixed])
        directions = [part.directions for _, part in parts if part.directions.size]
        return cls(
            tuple(push for _, part in parts for push in part.pushes),
            np.concatenate(directions or [np.empty((0, 0, 0))], axis=2),
            shares / shares.sum(),
        )

    def advance(self, t: int, paths: Paths) -> tuple[np.ndarray, np.ndarray]:
        """Make a move. Returns its normals, and which of them were used."""
        now, size, seeking = paths.now, paths.block.particles, paths.seeking
        if not self.shares.size:
            z = paths.draw("standard_normal", t, now["score"])
            return z, paths.move(t, z)
        if t == 0:
            places = (np.arange(size) + paths.block.rng.random((paths.block.replicates, 1))) / size
            now["component"] = self.shares.cumsum()[:-1].searchsorted(places.ravel())
        pushed, own = self.pushed(t, paths), now["component"]
        means, keys = np.zeros((paths.simulator.widths[t > 0], paths.rows)), own * 100.0
        if self.directions.size:
            fixed = np.maximum(own - len(pushed), 0)
            means = self.directions[t, : len(means)].take(fixed, axis=1)
        for k, (shifts, distances) in enumerate(pushed):
            means = np.where(own == k, shifts, means)
            keys += (own == k) * distances.clip(-40, 40)
        z = paths.draw("standard_normal", t, keys) + means * seeking
        used = paths.move(t, z)
        now["log_weight"] = self.log_weights(t, paths, pushed, z, used & seeking)
        return z, used

    def pushed(self, t: int, paths: Paths) -> list[tuple[np.ndarray, np.ndarray]]:
        features = paths.features(t) if self.pushes else np.empty(0)
        return [push.at(t, features) for push in self.pushes]

    def log_weights(
        self,
        t: int,
        paths: Paths,
        pushed: list[tuple[np.ndarray, np.ndarray]],
        z: np.ndarray,
        shifted: np.ndarray,
    ) -> np.ndarray:
        """Of the paths so far, had they been drawn from this mixture. Call it after each move."""
        ratios = paths.now.setdefault("log_ratios", np.zeros((paths.rows, len(self.shares))))
        for k, (means, _) in enumerate(pushed):
            ratios[:, k] += (shifted * means * (z - means / 2)).sum(axis=0)
        if self.directions.size:
            means = self.directions[t, : len(z)]
            ratios[:, len(pushed) :] += (z * shifted).T @ means - shifted.T @ (means**2 / 2)
        return -ratios[:, 0] if len(self.shares) == 1 else -mixed(ratios, self.shares)


def mixed(log_ratios: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The log of each row's density in a mixture, from its components' in the columns."""
    top = log_ratios.max(axis=1)
    terms = np.exp((log_ratios - top[:, None]).astype(np.float32 if len(shares) > 16 else float))
    return top + np.log(terms @ shares)
