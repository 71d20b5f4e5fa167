"""Laws to draw normals from in place of their own. A density is given as its ratio to N(0, I)."""

from dataclasses import dataclass, field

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

    def no_narrower_than_nominal(self) -> "Normal":
        """The same law, with tails heavy enough for the weights to have a variance."""
        return Normal(self.mean, max(self.bulk, 1.0), self.axes, np.maximum(self.spreads, 1.0))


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

    def tuned(self, z: np.ndarray, log_weights: np.ndarray) -> "Mixture":
        """With the shares that give the least variance, as a weighted sample of failures tells."""
        logs = self.log_ratios(z)
        top = logs.max(axis=0)
        densities, shares = np.exp(logs - top), self.shares
        costs = np.exp(log_weights - top - (log_weights - top).max())
        for _ in range(20):
            shares = shares * np.sqrt(densities @ (costs / (shares @ densities) ** 2))
            shares = np.maximum(shares / shares.sum(), 1e-6)
        return Mixture(self.components, shares / shares.sum())


def wide(dimension: int, depth: float) -> Mixture:
    """A law that meets failures in any direction, ``depth`` standard deviations out.

    Its first part gives usable weights. The second hits a half-space in any dimension, if with
    negligible weight, and the third meets the failures that one input can cause alone.
    """
    origin = np.zeros(dimension)
    return Mixture.of(
        (1, Normal(origin, np.sqrt(1 + depth**2 / (dimension + 0.5)))),
        (1, Normal(origin, max(depth / 1.6, 1.5))),
        (1 if dimension > 2 else 0, OneWideInput(1.2 * depth)),
    )
