"""Limit states with exact probabilities of failure, g(x) <= 0. Needs only NumPy and SciPy.

The RP problems are from TNO's reliability challenge (Rozsas and Slobbe, 2019). Their values are
recomputed, since some published ones are off by up to 7%.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import integrate, linalg, signal, stats

sf, pdf = stats.norm.sf, stats.norm.pdf


class Problem(NamedTuple):
    limit_state: Callable[[np.ndarray], np.ndarray]
    inputs: Any
    exact: float


def lognormal(mean, deviation):
    variance = np.log1p((deviation / mean) ** 2)
    return stats.lognorm(np.sqrt(variance), scale=mean * np.exp(-variance / 2))


def any_of(*probabilities):
    return -np.expm1(np.log1p(-np.array(probabilities)).sum())


def over_a_normal(function):
    return integrate.quad(lambda v: pdf(v) * function(v), -12, 12, epsabs=0, points=[0])[0]


def directions(count, dimension):
    """Orthonormal rows in which every input takes part."""
    return np.linalg.qr(np.random.default_rng(0).standard_normal((dimension, count)))[0].T


def four_branch(x):
    along, across = (x[:, 0] + x[:, 1]) / np.sqrt(2), x[:, 0] - x[:, 1]
    return np.minimum(3 + 0.1 * across**2 - np.abs(along), 7 / np.sqrt(2) - np.abs(across))


def rp22(x):
    return 2.5 - x.sum(axis=1) / np.sqrt(2) + 0.1 * (x[:, 0] - x[:, 1]) ** 2


def rp25(x):
    return np.maximum(x[:, 0] ** 2 - 8 * x[:, 1] + 16, x[:, 1] - 16 * x[:, 0] + 32)


def rp53(x):
    return np.sin(2.5 * x[:, 0]) + 2 - (x[:, 0] ** 2 + 4) * (x[:, 1] - 1) / 20


def rp77(x):
    return np.where(x[:, 2] <= 5, x @ [1, -1, -1], x @ [0, -1, 1])


def rp110(x):
    a, b = x.T
    return np.minimum(
        np.where(a <= 3.5, 0.85 - 0.1 * a, 4 - a), np.where(b <= 2, 2.3 - b, 0.5 - 0.1 * b)
    )


PUBLIC = {
    "RP8": Problem(
        lambda x: x @ [1, 2, 2, 1, -5, -5],
        [lognormal(120, 12)] * 4 + [lognormal(50, 10), lognormal(40, 8)],
        7.8892e-4,
    ),
    "RP22": Problem(rp22, 2, 4.2073e-3),
    "RP25": Problem(rp25, 2, 4.1465e-5),
    "RP28": Problem(
        lambda x: x.prod(axis=1) - 146.14,
        [stats.norm(78064, 11710), stats.norm(0.0104, 0.00156)],
        1.4533e-7,
    ),
    "RP53": Problem(rp53, [stats.norm(1.5), stats.norm(2.5)], 3.1321e-2),
    "RP54": Problem(lambda x: x.sum(axis=1) - 8.951, [stats.expon()] * 20, 9.9060e-4),
    "RP63": Problem(lambda x: 0.1 * (x[:, 1:] ** 2).sum(axis=1) - 4.5 - x[:, 0], 100, 3.7694e-4),
    "RP77": Problem(rp77, [stats.norm(10, 0.5), stats.norm(), stats.norm(4)], 2.6908e-7),
    "RP110": Problem(rp110, 2, 3.1958e-5),
    "RP111": Problem(lambda x: 12.5 - np.abs(x.prod(axis=1)), 2, 8.0351e-7),
    "four-branch": Problem(four_branch, 2, 2.2228e-3),
}


def unlike_units(dimension, first=5.0, second=4.0):
    """The margin leads towards the first mode, and the second holds half the failures or more."""
    axes = np.eye(2) if dimension == 2 else directions(2, dimension)
    return Problem(
        lambda x: (([first, second] - x @ axes.T) * [1, 100]).min(axis=1),
        dimension,
        any_of(sf(first), sf(second)),
    )


def cliff(dimension):
    return Problem(
        lambda x: np.where(x[:, 1] > 4, -1.0, 5 - x[:, 0]), dimension, any_of(sf(5), sf(4))
    )


TRAPS = {
    "unlike units": unlike_units(2),
    "unlike units, equal modes": unlike_units(2, 4.5, 4.5),
    "cliff": cliff(2),
}


def plane(dimension, depth, margin=lambda gap: gap):
    [normal] = directions(1, dimension)
    return Problem(lambda x: margin(depth - x @ normal), dimension, sf(depth))


def two_sides(dimension, depth):
    [normal] = directions(1, dimension)
    return Problem(lambda x: depth - np.abs(x @ normal), dimension, 2 * sf(depth))


def weakest_link(links, probability):
    law = stats.weibull_min(8)
    load = law.ppf(probability / links)
    return Problem(lambda x: x.min(axis=1) - load, [law] * links, any_of(*[law.cdf(load)] * links))


def parallel(dimension, depth):
    return Problem(lambda x: depth - x.min(axis=1), dimension, sf(depth) ** dimension)


def sphere(dimension, probability):
    radius = stats.chi2.isf(probability, dimension)
    return Problem(lambda x: radius - (x**2).sum(axis=1), dimension, probability)


def island(centre, radius):
    exact = stats.ncx2.cdf(radius**2, len(centre), np.square(centre).sum())
    return Problem(lambda x: np.linalg.norm(x - centre, axis=1) - radius, len(centre), exact)


def columns(count, dimension):
    axes, depths = directions(count, dimension), np.linspace(4.2, 6, count)
    units = 10.0 ** np.linspace(-6, 6, count)
    return Problem(lambda x: (depths - x @ axes.T) * units, dimension, any_of(*sf(depths)))


def bent(dimension, depth, curvature):
    """A plane that bends towards the origin in all its other directions."""
    exact = over_a_normal(lambda v: stats.chi2.sf((depth - v) / curvature, dimension - 1))
    return Problem(
        lambda x: depth - x[:, 0] - curvature * (x[:, 1:] ** 2).sum(axis=1), dimension, exact
    )


def uncertain_scale(dimension, load):
    """A sum of loads, all multiplied by one lognormal factor."""
    [normal] = directions(1, dimension - 1)
    return Problem(
        lambda x: load - np.exp(0.3 * x[:, 0]) * (x[:, 1:] @ normal),
        dimension,
        over_a_normal(lambda v: sf(load * np.exp(-0.3 * v))),
    )


def inner_product(pairs, load):
    return Problem(
        lambda x: load - (x[:, :pairs] * x[:, pairs:]).sum(axis=1),
        2 * pairs,
        integrate.quad(lambda s: stats.chi.pdf(s, pairs) * sf(load / s), 0, 40, epsabs=0)[0],
    )


def k_out_of_n(k, n, depth):
    return Problem(
        lambda x: depth - np.sort(x, axis=1)[:, -k], n, stats.binom.sf(k - 1, n, sf(depth))
    )


def fatigue(blocks, limit):
    """Miner's sum of gamma damages, against a lognormal capacity."""
    return Problem(
        lambda x: limit * np.exp(0.2 * x[:, 0]) - x[:, 1:].sum(axis=1),
        [stats.norm()] + [stats.gamma(0.5)] * blocks,
        over_a_normal(lambda v: stats.gamma.sf(limit * np.exp(0.2 * v), blocks / 2)),
    )


def resonance(width):
    """Failure in a narrow band of frequencies, and only under a strong load."""
    return Problem(
        lambda x: np.maximum(np.abs(x[:, 0] - 2) / width - 1, 3.5 - x[:, 1]),
        4,
        (sf(2 - width) - sf(2 + width)) * sf(3.5),
    )


def redundant_pairs(pairs, depth):
    """A series of pairs, each of which fails when both its members do."""
    return Problem(
        lambda x: depth - x.reshape(len(x), pairs, 2).min(axis=2).max(axis=1),
        2 * pairs,
        any_of(*[sf(depth) ** 2] * pairs),
    )


def portfolio(assets, correlation, loss):
    covariance = correlation + (1 - correlation) * np.eye(assets)
    return Problem(
        lambda x: loss + x.sum(axis=1),
        [stats.multivariate_normal(np.zeros(assets), covariance)],
        sf(loss / np.sqrt(covariance.sum())),
    )


def levee(years, height):
    river = stats.gumbel_r(3, 0.4)
    return Problem(
        lambda x: height + 0.15 * x[:, 0] - x[:, 1:].max(axis=1),
        [stats.norm()] + [river] * years,
        over_a_normal(lambda v: -np.expm1(years * river.logcdf(height + 0.15 * v))),
    )


def saturating_sensor():
    """The margin is clipped, so it is flat over all ordinary inputs."""
    [normal] = directions(1, 6)
    return Problem(lambda x: np.minimum(5.2 - x @ normal, 1.0), 6, sf(5.2))


def rounded_solver():
    """A solver that prints two digits, and diverges past collapse."""
    [normal] = directions(1, 15)

    def limit_state(x):
        gap = 4.5 - x @ normal
        return np.where(gap < -0.3, -np.inf, np.ceil(10 * gap) / 10)

    return Problem(limit_state, 15, sf(4.5))


def tolerance_stack(parts, limit):
    """Errors of unequal size add up, and either sign is out of tolerance."""
    sizes = np.linspace(0.01, 0.05, parts)
    exact = 2 * sf(limit / np.linalg.norm(sizes))
    return Problem(
        lambda x: limit - np.abs(x.sum(axis=1)), [stats.norm(0, size) for size in sizes], exact
    )


def three_members(loads):
    """Each has a lognormal strength and loads of its own; the worst ratio is reported."""
    depths = np.array([4.4, 4.6, 4.9])

    def limit_state(x):
        logs = np.log(x).reshape(len(x), 3, loads + 1)
        demand = (logs[..., 1:].sum(axis=2) - logs[..., 0]) / np.sqrt(loads + 1)
        return 1 - np.exp(demand - 0.2 * depths).max(axis=1)

    return Problem(limit_state, [stats.lognorm(0.2)] * (3 * loads + 3), any_of(*sf(depths)))


def standby_pumps(pumps, mission):
    """Each starts when the one before has failed."""
    exact = stats.gamma.cdf(mission, pumps)
    return Problem(lambda x: x.sum(axis=1) - mission, [stats.expon()] * pumps, exact)


def misalignment(inputs, radius):
    """The length of an offset in a plane, which all the inputs move."""
    axes = directions(2, inputs)
    exact = np.exp(-(radius**2) / 2)
    return Problem(lambda x: radius - np.linalg.norm(x @ axes.T, axis=1), inputs, exact)


def busy_queue(customers, horizon, length):
    """One server, twice as fast as the arrivals. The inputs are the gaps, then the services."""

    def margin(x):
        arrivals, departures = 2 * x[:, :customers].cumsum(axis=1), np.zeros((len(x), customers))
        for k in range(customers):
            departures[:, k] = (
                np.maximum(departures[:, k - 1], arrivals[:, k]) + x[:, customers + k]
            )
        gone = (departures[:, None, :] <= arrivals[:, :, None]).sum(axis=2)
        return length - np.where(arrivals < horizon, np.arange(1, customers + 1) - gone, 0).max(1)

    rates = np.diag([0.5] * length, 1) + np.diag([1.0] * (length - 1) + [0], -1)
    exact = linalg.expm(horizon * (rates - np.diag(rates.sum(axis=1))))[0, -1]
    return Problem(margin, [stats.expon()] * (2 * customers), exact)


def first_excursion(steps, level):
    """An AR(1) from rest ever reaches the level. Each step is a mode, close to its neighbours."""
    x = np.arange(level - 0.02, -25, -0.04)
    moves, density, exact = 0.04 * pdf(x - 0.9 * x[:, None]), 0.04 * pdf(x), sf(level)
    for _ in range(steps - 1):
        density, exact = density @ moves, exact + density @ sf(level - 0.9 * x)
    return Problem(lambda z: level - signal.lfilter([1], [1, -0.9], z).max(axis=1), steps, exact)


# These shaped the method.
OWN = {
    "one input, 1e-12": plane(1, 7.03),
    "plane, 10 inputs, 1e-30": plane(10, 11.46),
    "plane, 100 inputs": plane(100, 5, np.expm1),
    "plane, 1,000 inputs": plane(1000, 5),
    "pass or fail, 3 inputs": plane(3, 5, np.sign),
    "pass or fail, 20 inputs": plane(20, 4.5, np.sign),
    "two sides, 50 inputs": two_sides(50, 4.5),
    "unlike units, 10 inputs": unlike_units(10),
    "unlike units, 100 inputs": unlike_units(100),
    "cliff, 50 inputs": cliff(50),
    "weakest of 10 links": weakest_link(10, 1e-6),
    "weakest of 200 links": weakest_link(200, 1e-6),
    "5 in parallel": parallel(5, 2),
    "20 in parallel": parallel(20, 0.3),
    "3 out of 8": k_out_of_n(3, 8, 3),
    "outside a sphere, 3 inputs": sphere(3, 1e-8),
    "outside a sphere, 30 inputs": sphere(30, 1e-8),
    "small island": island([3, 2, -2], 0.3),
    "12 columns, 30 inputs": columns(12, 30),
    "bent, 10 inputs": bent(10, 6.5, 0.1),
    "uncertain scale, 200 inputs": uncertain_scale(200, 9),
    "inner product, 40 inputs": inner_product(20, 28),
    "binomial, 2e-34": Problem(
        lambda x: 59.5 - x[:, 0], [stats.binom(100, 0.1)], stats.binom.sf(59, 100, 0.1)
    ),
    "not rare": plane(5, 0.2),
    "fatigue, 13 inputs": fatigue(12, 32),
    "4 redundant pairs": redundant_pairs(4, 3.3),
    "levee over 30 years": levee(30, 9.5),
    "rounded solver": rounded_solver(),
    "first excursion, 100 inputs": first_excursion(100, 12),
    "busy queue, 100 inputs": busy_queue(50, 30, 18),
}


# These were written after the method was fixed.
HELD_OUT = {
    "tolerance stack of 25": tolerance_stack(25, 0.75),
    "3 members, 12 inputs": three_members(3),
    "8 standby pumps": standby_pumps(8, 0.6),
    "misalignment, 10 inputs": misalignment(10, 5.2),
    "resonance": resonance(0.02),
    "60 correlated assets": portfolio(60, 0.3, 190),
    "saturating sensor": saturating_sensor(),
    "blend of 4 shares": Problem(
        lambda x: 0.93 - x[:, :2].sum(axis=1),
        [stats.dirichlet([2, 3, 4, 6])],
        stats.beta.sf(0.93, 5, 10),
    ),
}
