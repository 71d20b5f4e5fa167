"""Models to fit, each with a poor start, and with its exact log-likelihood where there is one."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, stats
from scipy.special import gammaln, xlogy

import fkcore as fk


class Problem(NamedTuple):
    family: Callable[..., Any]
    observations: np.ndarray
    start: dict[str, float]
    bounds: dict[str, tuple[Any, Any]]
    log_likelihood: Callable[[dict[str, float]], float]
    near: dict[str, float]  # the maximum

    def maximum(self, **held: float) -> tuple[dict[str, float], float]:
        free = {name: value for name, value in self.near.items() if name not in held}
        units = np.abs(list(free.values()))
        ends = np.array([self.bounds.get(name, (None, None)) for name in free], float).T / units
        limits = optimize.Bounds(
            np.nan_to_num(ends[0] + 1e-9, nan=-np.inf), np.nan_to_num(ends[1] - 1e-9, nan=np.inf)
        )

        def named(u: np.ndarray) -> dict[str, float]:
            return dict(zip(free, u * units, strict=True)) | held

        first = np.sign(list(free.values()))
        best = optimize.minimize(lambda u: -self.log_likelihood(named(u)), first, bounds=limits)
        return named(best.x), -best.fun


def log_normal(x, mean, variance):
    return -((x - mean) ** 2 / variance + np.log(2 * np.pi * variance)) / 2


def kalman(y, mean, variance, move, shift, noise, read, error):
    """The log-likelihood of a linear Gaussian model, whose matrices are given as lists."""
    mean, variance, move, noise, read, error = map(
        np.array, (mean, variance, move, noise, read, error)
    )
    total = 0.0
    for t, seen in enumerate(np.reshape(y, (len(y), -1))):
        if t:
            mean, variance = move @ mean + shift, move @ variance @ move.T + noise
        spread, gap = read @ variance @ read.T + error, seen - read @ mean
        inverse = np.linalg.inv(spread)
        total -= (gap @ inverse @ gap + np.linalg.slogdet(2 * np.pi * spread)[1]) / 2
        gain = variance @ read.T @ inverse
        mean, variance = mean + gain @ gap, variance - gain @ read @ variance
    return total


# The Nile's yearly flow at Aswan, 1871 to 1970 (Cobb, 1978).
NILE = np.array([
    1120, 1160, 963, 1210, 1160, 1160, 813, 1230, 1370, 1140, 995, 935, 1110, 994, 1020, 960,
    1180, 799, 958, 1140, 1100, 1210, 1150, 1250, 1260, 1220, 1030, 1100, 774, 840, 874, 694, 940,
    833, 701, 916, 692, 1020, 1050, 969, 831, 726, 456, 824, 702, 1120, 1100, 832, 764, 821, 768,
    845, 864, 862, 698, 845, 744, 796, 1040, 759, 781, 865, 845, 944, 984, 897, 822, 1010, 771,
    676, 649, 846, 812, 742, 801, 1040, 860, 874, 848, 890, 744, 749, 838, 1050, 918, 986, 797,
    923, 975, 815, 1020, 906, 901, 1170, 912, 746, 919, 718, 714, 740,
], dtype=float)  # fmt: skip
# Boys in bed each day, of 763 (Anonymous, British Medical Journal, 4 March 1978, page 587).
IN_BED = np.array([3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4])


def nile():
    def family(p):
        level = fk.Chain(
            lambda rng, size: rng.normal(1100, 200, size),
            lambda rng, t, x: rng.normal(x, np.sqrt(p["level"])),
        )
        return level, lambda t, x, y: log_normal(y, x, p["error"])

    def exact(p):
        return kalman(NILE, [1100], [[4e4]], [[1]], 0, [[p["level"]]], [[1]], [[p["error"]]])

    bounds = {"level": (0, None), "error": (0, None)}
    return Problem(
        family, NILE, {"level": 1e5, "error": 100}, bounds, exact, {"level": 1500, "error": 15_000}
    )


def gompertz():
    """Growth on a log scale from an unknown first size, with no bounds where none is needed."""

    def family(p):
        def step(rng, t, x):
            return rng.normal(p["memory"] * x + p["growth"], p["noise"])

        chain = fk.Chain(lambda rng, size: p["first"] + np.zeros(size), step)
        return chain, lambda t, x, y: log_normal(y, x, p["error"] ** 2)

    def exact(p):
        move = [[p["memory"]]], p["growth"], [[p["noise"] ** 2]]
        return kalman(y, [p["first"]], [[0]], *move, [[1]], [[p["error"] ** 2]])

    truth = {"first": 2.0, "memory": 0.8, "growth": 1.5, "noise": 0.3, "error": 0.4}
    y = observed(family, truth, 80, lambda rng, x: rng.normal(x, 0.4))
    start = {"first": 0, "memory": 0.1, "growth": 0, "noise": 3, "error": 3}
    return Problem(family, y, start, {"noise": (0, None), "error": (0, None)}, exact, truth)


def coupled():
    """Two series that drive each other: seven parameters."""

    def family(p):
        def step(rng, t, x):
            a, b = x.T
            means = np.column_stack([p["aa"] * a + p["ab"] * b, p["ba"] * a + p["bb"] * b])
            return rng.normal(means, np.column_stack([p["noise a"], p["noise b"]]))

        def log_likelihood(t, x, y):
            return log_normal(y, x, np.reshape(p["error"], (-1, 1)) ** 2).sum(axis=1)

        return fk.Chain(lambda rng, size: rng.normal(size=(size, 2)), step), log_likelihood

    def exact(p):
        move, one = [[p["aa"], p["ab"]], [p["ba"], p["bb"]]], np.eye(2)
        noise = np.diag([p["noise a"], p["noise b"]]) ** 2
        return kalman(y, [0, 0], one, move, 0, noise, one, p["error"] ** 2 * one)

    truth = {"aa": 0.8, "ab": -0.4, "ba": 0.3, "bb": 0.7, "noise a": 1, "noise b": 0.7, "error": 1}
    y = observed(family, truth, 100, lambda rng, x: rng.normal(x))
    start = dict.fromkeys(truth, 0) | {"noise a": 5, "noise b": 0.1, "error": 5}
    return Problem(family, y, start, dict.fromkeys(list(truth)[4:], (0, None)), exact, truth)


def switching():
    """Counts whose rate switches between two levels."""

    def family(p):
        def step(rng, t, x):
            return x ^ (rng.random(len(x)) < np.where(x, p["down"], p["up"]))

        def log_likelihood(t, x, y):
            rate = p["low"] + p["extra"] * x
            return xlogy(y, rate) - rate - gammaln(y + 1)

        return fk.Chain(lambda rng, size: np.zeros(size, bool), step), log_likelihood

    def exact(p):
        move = np.array([[1 - p["up"], p["up"]], [p["down"], 1 - p["down"]]])
        law, total = np.array([1.0, 0.0]), 0.0
        for chances in stats.poisson.pmf(y[:, None], [p["low"], p["low"] + p["extra"]]):
            total += np.log(law @ chances)
            law = law * chances / (law @ chances) @ move
        return total

    truth = {"up": 0.1, "down": 0.2, "low": 2.0, "extra": 5.0}
    y = observed(family, truth, 150, lambda rng, x: rng.poisson(2 + 5 * x))
    bounds = {"up": (0, 1), "down": (0, 1), "low": (0, None), "extra": (0, None)}
    return Problem(
        family, y, {"up": 0.5, "down": 0.5, "low": 0.3, "extra": 30}, bounds, exact, truth
    )


def influenza():
    """A binomial epidemic in quarter days. A very large filter stands in for the exact value."""

    def family(p):
        def step(rng, t, x):
            well, ill = x.T
            for _ in range(4):
                caught = rng.binomial(well, -np.expm1(-p["beta"] * ill / 763 / 4))
                well, ill = (
                    well - caught,
                    ill + caught - rng.binomial(ill, -np.expm1(-p["gamma"] / 4)),
                )
            return np.column_stack([well, ill])

        def log_likelihood(t, x, y):
            return xlogy(y, mean := p["reported"] * x[:, 1] + 1e-6) - mean - gammaln(y + 1)

        first = fk.Chain(lambda rng, size: step(rng, 0, np.tile([762, 1], (size, 1))), step)
        return first, log_likelihood

    def nearly_exact(p):
        return fk.particle_filter(*family(p), IN_BED, particles=500_000, rng=0).log_likelihood

    bounds = {"beta": (0, None), "gamma": (0, None), "reported": (0, 1)}
    near = {"beta": 1.94, "gamma": 0.51, "reported": 1.0}
    return Problem(
        family, IN_BED, {"beta": 4, "gamma": 0.2, "reported": 0.5}, bounds, nearly_exact, near
    )


def observed(family, truth, times, measure):
    rng, chain = np.random.default_rng(1), family({k: np.array([v]) for k, v in truth.items()})[0]
    path = [chain.initial(rng, 1)]
    for t in range(1, times):
        path.append(chain.step(rng, t, path[-1]))
    return measure(rng, np.concatenate(path))


PROBLEMS = {
    "Nile": nile(),
    "Gompertz growth": gompertz(),
    "coupled series": coupled(),
    "switching counts": switching(),
    "influenza": influenza(),
}
