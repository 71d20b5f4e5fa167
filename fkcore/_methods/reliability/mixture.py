"""Laws to draw normals from in place of their own. A density is given as its ratio to N(0, I)."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import logsumexp


@dataclass(frozen=True, eq=False)
class Normal:
    """A normal law with its own ``spreads`` along a few orthonormal ``axes``, and ``bulk`` else."""

    mean: np.ndarray
    bulk: float = 1.0
    axes: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    spreads: np.ndarray = field(default_factory=lambda: np.empty(0))

    def log_ratio(self, z: np.ndarray, squares: np.ndarray) -> np.ndarray:
        """``squares`` holds each row's squared length."""
        distances = (squares - 2 * z @ self.mean + self.mean @ self.mean) / self.bulk**2
        if self.spreads.size:
            along = z @ self.axes.T - self.axes @ self.mean
            distances += along**2 @ (self.spreads**-2 - self.bulk**-2)
        log_volume = len(self.mean) * np.log(self.bulk) + np.log(self.spreads / self.bulk).sum()
        return (squares - distances) / 2 - log_volume

    def shape(self, noise: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draws, from standard normals whose first column is laid along the mean."""
        mirror = self.mean.copy()
        mirror[0] += np.copysign(np.linalg.norm(self.mean), mirror[0])
        if length := mirror @ mirror:
            noise = noise - np.outer(noise @ mirror, 2 * mirror / length)
        z = self.mean + self.bulk * noise
        if self.spreads.size:
            z += (noise @ self.axes.T * (self.spreads - self.bulk)) @ self.axes
        return z

    def widened(self, step: float) -> "Normal":
        """At a step of 1, no narrower than N(0, I), so that the weights have a variance."""
        spreads = np.append(self.spreads, self.bulk)
        spreads *= (np.maximum(1 / spreads, 1 + 0.5 / len(self.mean))) ** step
        return Normal(self.mean, spreads[-1], self.axes, spreads[:-1])

    def with_unit_spread_along_mean(self) -> "Normal":
        return replace(self, spreads=np.append(max(self.spreads[0], 1), self.spreads[1:]))


@dataclass(frozen=True)
class OneWideInput:
    """N(0, I), but for one coordinate, chosen at random, which has this ``spread``."""

    spread: float

    def log_ratio(self, z: np.ndarray, squares: np.ndarray) -> np.ndarray:
        terms = z * z * ((1 - self.spread**-2) / 2)
        top = terms.max(axis=1)
        terms -= top[:, None]
        return top + np.log(np.exp(terms, out=terms).mean(axis=1) / self.spread)

    def shape(self, noise: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        z, rows = noise.copy(), np.arange(len(noise))
        chosen = rng.integers(z.shape[1], size=len(z))
        z[:, 0] = noise[rows, chosen]
        z[rows, chosen] = self.spread * noise[:, 0]
        return z


Component = Normal | OneWideInput


@dataclass(frozen=True, eq=False)
class Mixture:
    components: list[Component]
    shares: np.ndarray

    @classmethod
    def of(cls, *parts: "tuple[float, Component | Mixture]") -> "Mixture":
        """From pairs of a share, in any unit, and a law."""
        components: list[Component] = []
        shares: list[float] = []
        for share, law in parts:
            if share > 0:
                inner = law if isinstance(law, Mixture) else cls([law], np.ones(1))
                components += inner.components
                shares += list(share * inner.shares)
        return cls(components, np.array(shares) / sum(shares))

    def log_ratios(self, z: np.ndarray) -> np.ndarray:
        """Of each component, shape (components, rows)."""
        squares = np.einsum("ij,ij->i", z, z)
        return np.array([component.log_ratio(z, squares) for component in self.components])

    def log_ratio(self, z: np.ndarray) -> np.ndarray:
        return logsumexp(self.log_ratios(z) + np.log(self.shares)[:, None], axis=0)

    def shape(self, picks: np.ndarray, noise: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draws, from a uniform that picks the component and a row of standard normals."""
        chosen = np.searchsorted(np.cumsum(self.shares)[:-1], picks, side="right")
        z = np.empty_like(noise)
        for k in np.unique(chosen):
            z[chosen == k] = self.components[k].shape(noise[chosen == k], rng)
        return z

    def draw(self, rng: np.random.Generator, rows: int, dimension: int) -> np.ndarray:
        picks = (np.arange(rows) + rng.random()) / rows
        return self.shape(picks, rng.standard_normal((rows, dimension)), rng)


def best_shares(log_ratios: np.ndarray, log_weights: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Of some laws (rows), the shares of least variance, as weighted failures (columns) tell."""
    top = log_ratios.max(axis=0)
    densities, costs = np.exp(log_ratios - top), np.exp(log_weights - top - max(log_weights - top))
    for _ in range(30):
        shares = shares * np.sqrt(densities @ (costs / (shares @ densities) ** 2))
        shares = np.maximum(shares / shares.sum(), 1e-6)
    return shares / shares.sum()


def very_wide(dimension: int, depth: float) -> Normal:
    """It hits any half-space at this depth once in twenty draws, if with negligible weight."""
    return Normal(np.zeros(dimension), max(depth / 1.6, 1.5))


def wide(dimension: int, depth: float) -> Mixture:
    """Three laws that meet failures in any direction, ``depth`` standard deviations out.

    The first gives usable weights, and the last meets the failures that one input causes alone.
    """
    return Mixture.of(
        (1, Normal(np.zeros(dimension), np.sqrt(1 + depth**2 / (dimension + 0.5)))),
        (1, very_wide(dimension, depth)),
        (1 if dimension > 2 else 0.1, OneWideInput(1.2 * depth)),
    )
