"""Bayesian problems with exact evidence. Needs only NumPy and SciPy."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import integrate, special, stats


class Posterior(NamedTuple):
    prior: list
    log_likelihood: Callable[[np.ndarray], np.ndarray]
    log_evidence: float

    def energy(self, x):
        return -self.log_likelihood(x)

    def initial(self, rng, size):
        return np.column_stack([law.rvs(size, random_state=rng) for law in self.prior])

    def log_prior(self, x):
        law = self.prior[0]
        if hasattr(law, "alpha"):
            inside = (x > 0).all(axis=1)
            return np.where(inside, np.log(np.abs(x)) @ (law.alpha - 1), -np.inf)
        if all(other is law for other in self.prior):
            return law.logpdf(x).sum(axis=1)
        return sum(law.logpdf(column) for law, column in zip(self.prior, x.T, strict=True))


def log_normal(x, mean, deviation):
    return -np.square((x - mean) / deviation) / 2 - np.log(deviation * np.sqrt(2 * np.pi))


def regression(dimension, rows=100):
    """Predictors correlated at 0.9, unit noise, a standard normal prior."""
    rng, k = np.random.default_rng(dimension), np.arange(dimension)
    root = np.linalg.cholesky(0.9 ** np.abs(k[:, None] - k))
    design = rng.standard_normal((rows, dimension)) @ root.T
    y = design @ rng.standard_normal(dimension) + rng.standard_normal(rows)
    return Posterior(
        [stats.norm()] * dimension,
        lambda x: log_normal(y, x @ design.T, 1).sum(axis=1),
        stats.multivariate_normal(cov=np.eye(rows) + design @ design.T).logpdf(y),
    )


def pumps(shape, rate):
    """Ten failure rates with gamma priors (the counts of Gaver and O'Muircheartaigh, 1987)."""
    counts = np.array([5, 1, 5, 14, 3, 19, 1, 1, 4, 22])
    hours = np.array([94.3, 15.7, 62.9, 126, 5.24, 31.4, 1.05, 1.05, 2.1, 10.5])
    return Posterior(
        [stats.gamma(shape, scale=1 / rate)] * 10,
        lambda x: (counts * np.log(x * hours) - x * hours - special.gammaln(counts + 1)).sum(
            axis=1
        ),
        stats.nbinom(shape, rate / (rate + hours)).logpmf(counts).sum(),
    )


def proportions(counts):
    counts = np.array(counts)
    log_beta = special.gammaln(counts + 1).sum() - special.gammaln(counts.sum() + len(counts))
    return Posterior(
        [stats.dirichlet(np.ones(len(counts)))],
        lambda x: np.log(x) @ counts,
        log_beta + special.gammaln(len(counts)),
    )


def modes(centres, widths, shares, half_width):
    """Normal bumps, well inside a uniform prior."""
    dimension = centres.shape[1]

    def log_likelihood(x):
        pairs = zip(centres, np.broadcast_to(widths, len(centres)), strict=True)
        logs = np.array([log_normal(x, centre, width).sum(axis=1) for centre, width in pairs])
        return np.logaddexp.reduce(logs + np.log(shares)[:, None])

    prior = [stats.uniform(-half_width, 2 * half_width)] * dimension
    return Posterior(prior, log_likelihood, -dimension * np.log(2 * half_width))


def two_modes(width):
    return modes(np.outer([0.5, -0.5], np.ones(16)), [width, 0.1], [0.9, 0.1], 2)


def independent(law, dimension, log_factor, points):
    """A product of like factors, each integrated between these points."""
    pieces = itertools.pairwise(points)
    mass = sum(integrate.quad(lambda v: law.pdf(v) * np.exp(log_factor(v)), *p)[0] for p in pieces)
    return Posterior(
        [law] * dimension, lambda x: log_factor(x).sum(axis=1), dimension * np.log(mass)
    )


def rastrigin(dimension):
    def log_factor(v):
        return -(v**2) / 4 - 10 * (1 - np.cos(2 * np.pi * v))

    return independent(stats.uniform(-5, 10), dimension, log_factor, np.linspace(-5, 5, 41))


def funnel():
    """Neal's funnel as the likelihood."""
    v = np.arange(-30, 30, 0.002)
    logs = (
        log_normal(v, 0, 3) + log_normal(v, 0, 10) + 9 * log_normal(0, 0, np.sqrt(100 + np.exp(v)))
    )

    def log_likelihood(x):
        spread = np.exp(x[:, :1].clip(-600, 600) / 2)
        return log_normal(x[:, 0], 0, 3) + log_normal(x[:, 1:], 0, spread).sum(axis=1)

    return Posterior(
        [stats.norm(0, 10)] * 10, log_likelihood, special.logsumexp(logs) + np.log(0.002)
    )


def banana():
    def marginal(v):
        return stats.norm.pdf(v, 0, 2) * stats.norm.pdf(v * v - 2, 0, np.hypot(2, 0.05))

    return Posterior(
        [stats.norm(0, 2)] * 6,
        lambda x: log_normal(x[:, 1::2], x[:, ::2] ** 2 - 2, 0.05).sum(axis=1),
        3 * np.log(integrate.quad(marginal, -10, 10)[0]),
    )


def eight_schools():
    """A hierarchical model, not centred (the data of Rubin, 1981)."""
    y, noise = np.array([[28, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18]])

    def marginal(scale):
        covariance = 25 + np.diag(scale**2 + noise**2.0)
        return stats.halfcauchy.pdf(scale, 0, 5) * stats.multivariate_normal(cov=covariance).pdf(y)

    return Posterior(
        [stats.norm(0, 5), stats.halfcauchy(0, 5)] + [stats.norm()] * 8,
        lambda x: log_normal(y, x[:, :1] + x[:, 1:2] * x[:, 2:], noise).sum(axis=1),
        np.log(integrate.quad(marginal, 0, 1000, epsabs=0, points=[5, 20, 100])[0]),
    )


def shell(dimension, radius, width):
    def mass(r):
        return stats.chi.pdf(r, dimension) * stats.norm.pdf(r, radius, width)

    return Posterior(
        [stats.norm()] * dimension,
        lambda x: log_normal(np.linalg.norm(x, axis=1), radius, width),
        np.log(integrate.quad(mass, radius - 10 * width, radius + 10 * width, epsabs=0)[0]),
    )


REGRESSIONS = {f"regression, {dimension}": regression(dimension) for dimension in (5, 20, 50)}
MANY_MODES = {
    "20 modes in a plane": modes(
        np.random.default_rng(0).uniform(-8, 8, (20, 2)), 0.1, np.full(20, 0.05), 10
    ),
    "Rastrigin, 4": rastrigin(4),
}
OTHERS = {
    "pumps": pumps(1, 1),
    "pumps, vague prior": pumps(0.1, 0.1),
    "piled at a bound": Posterior(
        [stats.uniform()], lambda x: stats.beta(0.15, 4).logpdf(x[:, 0]), 0
    ),
    "proportions": proportions([20, 5, 1]),
    "two modes": two_modes(0.1),
    "banana": banana(),
    "eight schools": eight_schools(),
    "thin shell": shell(10, 1.5, 0.02),
    "Cauchy priors": independent(
        stats.cauchy(), 8, lambda v: log_normal(v, 4, 1.5), np.linspace(-20, 30, 11)
    ),
}
UNSUITED = {"funnel": funnel(), "two modes, the heavy one narrow": two_modes(0.05)}
