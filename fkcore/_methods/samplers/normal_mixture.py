"""A mixture of normal laws fitted to weighted particles, and the proposals that it gives."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

_WIDE_SHARE = 0.05
_EM_STEPS = 6
_MOST_ROWS = 2000  # that are used to look for components, beyond 20 a dimension
_LEAST_GAIN = 0.015  # of a split, in the mean log-density of all the points


class Component(NamedTuple):
    """The law of mean + N(0, I) @ root."""

    mean: np.ndarray
    root: np.ndarray
    inverse: np.ndarray
    log_volume: float

    @classmethod
    def around(cls, u: np.ndarray) -> "Component":
        """With independent coordinates, as wide as the rows' own."""
        spread = u.std(axis=0)
        spread = np.where(spread > 0, spread, 1.0)
        return cls(u.mean(axis=0), np.diag(spread), np.diag(1 / spread), np.log(spread).sum())

    def refitted(self, u: np.ndarray, weights: np.ndarray, points: float) -> "Component":
        """To rows worth this many independent points. What they cannot tell keeps this shape."""
        weights, dimension = weights / weights.sum(), u.shape[1]
        mean = weights @ u
        white = (u - mean) @ self.inverse
        variances, axes = np.linalg.eigh(white.T * weights @ white)
        level = variances.mean() if variances.mean() > 0 else 1e-4
        blend = max(1 - points / (3 * dimension), 1e-12)
        logs = np.log((1 - blend) * variances.clip(0) + blend * level)
        noise = dimension / points  # the variance of those logs, if the shapes were the same
        logs += (logs.mean() + noise / 2 - logs) * min(noise / max(logs.var(), 1e-300), 1)
        spreads = np.exp(logs / 2)
        root, inverse = (axes * spreads).T @ self.root, self.inverse @ (axes / spreads)
        return Component(mean, root, inverse, self.log_volume + logs.sum() / 2)

    def scaled(self, factor: float) -> "Component":
        log_volume = self.log_volume + len(self.mean) * np.log(factor)
        return Component(self.mean, self.root * factor, self.inverse / factor, log_volume)

    def distances(self, u: np.ndarray) -> np.ndarray:
        """Squared, in the law's own units."""
        white = (u - self.mean) @ self.inverse
        return np.einsum("ij,ij->i", white, white)

    def log_density(self, u: np.ndarray) -> np.ndarray:
        return -self.distances(u) / 2 - self.log_volume - len(self.mean) * np.log(2 * np.pi) / 2


@dataclass(frozen=True, eq=False)
class NormalMixture:
    components: list[Component]
    shares: np.ndarray

    @classmethod
    def fit(
        cls, u: np.ndarray, weights: np.ndarray, points: float, whole: Component
    ) -> "NormalMixture":
        """``whole`` is the one normal law that fits. A wider copy of it guards the tails."""
        dimension = u.shape[1]
        weights = weights / weights.sum()
        rows = _thinned(weights, _MOST_ROWS + 20 * dimension)
        parts = _split(u[rows[0]], rows[1], min(points, len(rows[0])), whole)
        mixture = cls([law for _, law in parts], np.array([share for share, _ in parts]))
        for _ in range(2 if len(parts) > 1 else 0):
            mixture = mixture._improved(u, weights, points)
        laws = [law.scaled(1 + 0.15 / np.sqrt(dimension)) for law in mixture.components]
        shares = np.append((1 - _WIDE_SHARE) * mixture.shares, _WIDE_SHARE)
        return cls([*laws, whole.scaled(1 + 2.5 / np.sqrt(dimension))], shares)

    def _improved(self, u: np.ndarray, weights: np.ndarray, points: float) -> "NormalMixture":
        """A step of expectation-maximization."""
        owned = self.evaluate(u)[1] * weights
        masses = owned.sum(axis=1)
        kept = np.flatnonzero(masses * points > min(2, masses.max() * points / 2))
        laws = [self.components[k].refitted(u, owned[k], masses[k] * points) for k in kept]
        return NormalMixture(laws, masses[kept] / masses[kept].sum())

    def evaluate(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log-density, and each component's responsibility, shape (components, rows)."""
        terms = np.array([law.log_density(u) for law in self.components])
        terms += np.log(self.shares)[:, None]
        top = terms.max(axis=0)
        terms -= top
        total = np.exp(terms, out=terms).sum(axis=0)
        return top + np.log(total), terms / total

    def draw(self, rng: np.random.Generator, rows: int) -> np.ndarray:
        anywhere = np.zeros((rows, len(self.components[0].mean)))
        return self.propose(rng, anywhere, self.shares[:, None], np.zeros(rows), np.ones(rows))

    def propose(
        self,
        rng: np.random.Generator,
        u: np.ndarray,
        chances: np.ndarray,
        kept: np.ndarray,
        steps: np.ndarray,
    ) -> np.ndarray:
        """mean + kept (u - mean) + step N(0, I) root, by a component chosen with these chances.

        What the chances leave over goes to the last, which is shaped like the whole cloud.
        """
        chosen = (np.cumsum(chances[:-1], axis=0) < rng.random(len(u))).sum(axis=0)
        proposal, kept = rng.standard_normal(u.shape) * steps[:, None], kept[:, None]
        for k, law in enumerate(self.components):
            rows = np.flatnonzero(chosen == k)
            proposal[rows] = (
                law.mean + kept[rows] * (u[rows] - law.mean) + proposal[rows] @ law.root
            )
        return proposal


def _thinned(weights: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """A systematic selection, as its distinct rows and their weights."""
    chosen = np.searchsorted(np.cumsum(weights)[:-1], (np.arange(most) + 0.5) / most)
    rows, counts = np.unique(chosen, return_counts=True)
    return rows, counts / most


def _split(
    u: np.ndarray, weights: np.ndarray, points: float, whole: Component
) -> list[tuple[float, Component]]:
    """Halve components, the heaviest first, for as long as that beats the noise of the fit."""
    dimension = u.shape[1]
    most, parameters = np.clip(200 // dimension, 4, 40), (dimension + 1) * (dimension + 2) / 2
    waiting, found = [(np.arange(len(u)), whole)], list[tuple[float, Component]]()
    while waiting:
        waiting.sort(key=lambda part: weights[part[0]].sum())
        rows, law = waiting.pop()
        share, halves = weights[rows].sum(), None
        if len(found) + len(waiting) + 2 <= most and share * points > 8 * (dimension + 2):
            least = max(1.5 * parameters / (share * points), _LEAST_GAIN / share)
            halves = _halves(u[rows], weights[rows] / share, share * points, law, least)
        if halves is None:
            found.append((share, law))
        else:
            owners = halves.evaluate(u[rows])[1].argmax(axis=0)
            if owners.all() or not owners.any():
                found.append((share, law))
            else:
                waiting += [(rows[owners == k], half) for k, half in enumerate(halves.components)]
    return found


def _halves(
    u: np.ndarray, weights: np.ndarray, points: float, law: Component, least: float
) -> NormalMixture | None:
    """Two laws that gain at least this on one: side by side, or one within the other."""
    centred = u - weights @ u
    longest = np.linalg.eigh(centred.T * weights @ centred)[1][:, -1]
    distances = law.distances(u)
    alone = weights @ law.log_density(u)
    best, to_beat = None, alone + least
    for side in (centred @ longest > 0, distances > np.median(distances)):
        masses = np.array([weights[side].sum(), weights[~side].sum()])
        if masses.min() * points < 2:
            continue
        laws = [law.refitted(u[s], weights[s], weights[s].sum() * points) for s in (side, ~side)]
        pair = NormalMixture(laws, masses)
        for step in range(_EM_STEPS):
            pair = pair._improved(u, weights, points)
            if step == 1 and weights @ pair.evaluate(u)[0] < alone + least / 2:
                break
        large = len(pair.shares) == 2 and pair.shares.min() * points > 2 * (u.shape[1] + 2)
        if large and (fit := weights @ pair.evaluate(u)[0]) > to_beat:
            best, to_beat = pair, fit
    return best
