"""Models from several fields, with exact answers. They shaped the choice between the methods."""

import numpy as np
import tail_exact as exact
from scipy import stats
from tail_problems import Problem, state, walk
from tail_simulators import at_rest, column_0, system

import fkcore as fk


def starting_at(value: float, step) -> fk.Chain:
    return fk.Chain(lambda rng, size: np.full(size, value), step)


def short_rate() -> Problem:
    """The model of Cox, Ingersoll and Ross, drawn exactly as a gamma with a Poisson shape."""
    decay, freedom, unit = np.exp(-0.05), 6, 0.005

    def month(rng, t, rate):
        scale = unit * (1 - decay)
        return 2 * scale * rng.gamma(freedom / 2 + rng.poisson(rate * decay / scale / 2))

    scale = unit * (1 - decay**24)
    chance = stats.ncx2.sf(0.2 / scale, freedom, 0.03 * decay**24 / scale)
    return Problem(starting_at(0.03, month), state, 0.2, 24, chance)


def harmful_allele() -> Problem:
    """Wright and Fisher's model: 5 copies in 200, at a loss of 6%, ever reach 120."""

    def share(copies):
        return 0.94 * copies / (200 - 0.06 * copies)

    copies = np.arange(201)
    move = stats.binom.pmf(copies, 200, share(copies).clip(0, 1)[:, None])
    chain = starting_at(5, lambda rng, t, x: rng.binomial(200, share(x).clip(0, 1)))
    return Problem(chain, state, 120, 80, exact.finite(move, copies >= 120, 80, True)[5], "ever")


def ward_outbreak() -> Problem:
    """Infections and recoveries among 60 patients, below the epidemic threshold."""

    def day(rng, t, x):
        caught = rng.binomial(60 - x["ill"], 1 - 0.9975 ** x["ill"])
        return {"ill": x["ill"] + caught - rng.binomial(x["ill"], 0.25)}

    ill = np.arange(61)
    move = [
        np.convolve(stats.binom.pmf(ill, 60 - k, 1 - 0.9975**k), stats.binom.pmf(ill, k, 0.75))[:61]
        for k in ill
    ]
    chain = fk.Chain(lambda rng, size: {"ill": np.full(size, 2)}, day)
    chance = exact.finite(np.array(move), ill >= 20, 60, ever=True)[2]
    return Problem(chain, lambda t, x: x["ill"], 20, 60, chance, "ever")


def volatility_burst() -> Problem:
    """An ARCH(1) return is ever huge."""

    def deviation(x):
        return np.sqrt(1 + 0.3 * x**2)

    tail = exact.normal_tail(lambda x: 0 * x, deviation)
    chance = exact.on_a_line(tail, np.linspace(-120, 30.25, 602), 0, 30, 50, ever=True)
    chain = fk.Chain(at_rest(), lambda rng, t, x: deviation(x) * rng.standard_normal(len(x)))
    return Problem(chain, state, 30, 50, chance, "ever")


def student_noise() -> Problem:
    """A process that reverts to its mean, with Student's noise from scipy.stats."""
    law = stats.t(6)
    chance = exact.on_a_line(
        lambda x, y: law.sf(y - 0.8 * x), np.linspace(-30, 150, 1441), 0, 40, 40
    )
    chain = fk.Chain(at_rest(), lambda rng, t, x: 0.8 * x + law.rvs(len(x), random_state=rng))
    return Problem(chain, state, 40, 40, chance)


def standby_pump() -> Problem:
    """The main pump fails, and its spare either does not start or fails before the repair."""

    def hour(rng, t, x):
        trips, sticks, mended = (rng.random(len(x)) < chance for chance in (2e-5, 2e-3, 0.1))
        from_sound = np.where(trips, 1 + sticks, 0)
        from_spare = np.where(rng.random(len(x)) < 2e-4, 2, 1 - mended)
        return np.choose(x, [from_sound, from_spare, 2])

    move = np.array([[0, 2e-5 * 0.998, 2e-5 * 0.002], [0.1 * 0.9998, 0, 2e-4], [0, 0, 0]])
    move += np.diag(1 - move.sum(axis=1))
    chance = exact.finite(move, np.arange(3) == 2, 100, ever=True)[0]
    return Problem(starting_at(0, hour), state, 2, 100, chance, "ever")


def three_suppliers() -> Problem:
    """Gamma wear, at a rate that depends on which of three batches a part came from."""
    shares, scales = np.array([1e-3, 1 - 1e-3 - 2e-6, 2e-6]), np.array([1.15, 1, 1.5])

    def initial(rng, size):
        return {"wear": np.zeros(size), "scale": rng.choice(scales, size, p=shares)}

    def week(rng, t, x):
        return x | {"wear": x["wear"] + rng.gamma(1.5, x["scale"])}

    chance = shares @ stats.gamma.sf(115, 60, scale=scales)
    return Problem(fk.Chain(initial, week), lambda t, x: x["wear"], 115, 40, chance)


def fish_stock() -> Problem:
    """Ricker's model with lognormal years ever falls to a quarter of its capacity."""

    def year(rng, t, stock):
        return stock * np.exp(0.3 * (1 - stock)) * rng.lognormal(0, 0.14, len(stock))

    tail = exact.normal_tail(lambda x: x - 0.3 * (1 - np.exp(-x)), lambda x: 0.14)
    edges = np.log(4) + np.arange(-300, 2) / 100
    chance = exact.on_a_line(tail, edges, 0, np.log(4), 100, ever=True)
    return Problem(starting_at(1.0, year), lambda t, x: -x, -0.25, 100, chance, "ever")


def hot_spot() -> Problem:
    """Heat spreads along a rod of 150 cells, which is forced in five smooth modes."""
    cells = np.arange(150)
    diffusion = 0.5 * np.eye(150) + 0.24 * (np.eye(150, k=1) + np.eye(150, k=-1))
    return system(
        diffusion, np.sin(np.outer(cells + 1, np.arange(1, 6)) * np.pi / 151), 40, 50, 1e-12
    )


def overdispersed_claims() -> Problem:
    chain = walk(lambda rng, size: rng.negative_binomial(2, 0.4, size))
    return Problem(chain, state, 230, 30, stats.nbinom.sf(229, 60, 0.4))


def flood() -> Problem:
    """The highest of fifty yearly floods, under a Gumbel law whose centre rises."""
    chain = fk.Chain(at_rest(), lambda rng, t, x: rng.gumbel(0.05 * t, 1, len(x)))
    chance = -np.expm1(-np.exp(0.05 * np.arange(1, 51) - 25).sum())
    return Problem(chain, state, 25, 50, chance, "ever")


def unknown_trend() -> Problem:
    """A slope that is drawn once, and unseen by the score, from Student's law."""
    chain = fk.Chain(
        lambda rng, size: np.column_stack([np.zeros(size), 0.05 * rng.standard_t(8, size)]),
        lambda rng, t, x: np.column_stack([rng.normal(x.sum(axis=1)), x[:, 1]]),
    )
    noise = np.arange(-60, 70, 0.01)
    chance = 0.01 * stats.norm.pdf(noise, 0, 6) @ stats.t.sf(40 - noise, 8, scale=1.8)
    return Problem(chain, column_0, 40, 36, chance)


APPLICATIONS = {
    "short rate": short_rate,
    "harmful allele": harmful_allele,
    "ward outbreak": ward_outbreak,
    "Student's noise": student_noise,
    "three suppliers": three_suppliers,
    "fish stock": fish_stock,
    "hot spot, 150 cells": hot_spot,
    "overdispersed claims": overdispersed_claims,
    "flood": flood,
    "unknown trend": unknown_trend,
}
# Neither method suits these.
UNSUITED = {"volatility burst": volatility_burst, "standby pump": standby_pump}
