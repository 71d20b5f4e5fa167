"""Simulators whose noise needs more than a shift, for `tail_coverage.py`. No answer uses fkcore."""

import functools

import numpy as np
from scipy import integrate, ndimage, optimize, stats
from tail_exact import finite, on_a_line
from tail_problems import Problem, state

import fkcore as fk

# The generators of the IEEE Reliability Test System (1979): count, MW, hours to fail and to mend.
GENERATORS = [
    (5, 12, 2940, 60),
    (4, 20, 450, 50),
    (6, 50, 1980, 20),
    (4, 76, 1960, 40),
    (3, 100, 1200, 50),
    (4, 155, 960, 40),
    (3, 197, 950, 50),
    (1, 350, 1150, 100),
    (2, 400, 1100, 150),
]


def from_zero(step) -> fk.Chain:
    return fk.Chain(lambda rng, size: np.zeros(size), step)


def lognormal_queue() -> Problem:
    """Lindley's waiting times: one huge job overflows it, and so does a large one when busy."""
    service, rate = stats.lognorm(0.6, scale=np.exp(-0.18)), 0.6

    def step(rng, t, wait):
        work = rng.lognormal(-0.18, 0.6, len(wait))
        return np.maximum(wait + work - rng.exponential(1 / rate, len(wait)), 0)

    rises, gaps = np.linspace(-42, 42, 4201), (np.arange(3000) + 0.5) / 100
    tails = service.sf(rises[:, None] + gaps) @ (rate * np.exp(-rate * gaps) / 100)
    edges = np.r_[-1e-9, 1e-9, np.linspace(0.1, 40, 400), 40.1]
    exact = on_a_line(lambda x, y: np.interp(y - x, rises, tails), edges, 0, 40, 200, ever=True)
    return Problem(from_zero(step), state, 40, 200, exact, "ever")


def jump_diffusion() -> Problem:
    """A log price, whose jumps' sizes are drawn only for the rows that jump."""

    def step(rng, t, price):
        price = price + 0.01 * rng.normal(size=len(price))
        jumps = rng.random(len(price)) < 0.002
        price[jumps] += 0.08 * rng.normal(size=jumps.sum())
        return price

    counts = np.arange(61)
    given_count = stats.norm.sf(0.8 / np.sqrt(60 * 0.01**2 + counts * 0.08**2))
    exact = stats.binom.pmf(counts, 60, 0.002) @ given_count
    return Problem(from_zero(step), lambda t, price: -price, 0.8, 60, exact)


def feeders_and_pumps() -> Problem:
    """A plant stops when both of its feeders, or all three pumps, are down."""
    fail, mend = np.repeat([1e-5, 2e-4], [2, 3]), np.repeat([0.2, 0.05], [2, 3])

    def step(rng, t, down):
        return down ^ (rng.random(down.shape) < np.where(down, mend, fail))

    def score(t, down):
        return np.maximum(down[:, :2].mean(axis=1), down[:, 2:].mean(axis=1))

    move = functools.reduce(np.kron, [[[1 - a, a], [b, 1 - b]] for a, b in np.c_[fail, mend]])
    stopped = score(0, np.array(list(np.ndindex(*[2] * 5)))) == 1
    chain = fk.Chain(lambda rng, size: np.zeros((size, 5), bool), step)
    return Problem(chain, score, 1, 168, finite(move, stopped, 168, ever=True)[0], "ever")


def loss_of_load() -> Problem:
    """After a day, the load of a power system exceeds what its 32 generators supply."""
    table = np.array(GENERATORS)
    power, life, repair = np.repeat(table[:, 1:], table[:, 0], axis=0).T

    def initial(rng, size):
        return {"down": np.zeros((size, 32), bool), "excess": np.zeros(size)}

    def step(rng, t, x):
        changes = rng.random(x["down"].shape) < 1 / np.where(x["down"], repair, life)
        return {"down": x["down"] ^ changes, "excess": rng.normal(0.9 * x["excess"], 30)}

    def score(t, x):
        return 2000 + x["excess"] - ~x["down"] @ power

    supply = np.ones(1)  # its law, by the megawatt
    out = repair / (life + repair) * (1 - (1 - 1 / life - 1 / repair) ** 24)
    for size, chance in zip(power, out, strict=True):
        supply = np.convolve(supply, np.r_[chance, np.zeros(size - 1), 1 - chance])
    spread = 30 * np.sqrt((1 - 0.9**48) / (1 - 0.9**2))
    exact = supply @ stats.norm.sf(np.arange(len(supply)), 2000, spread)
    return Problem(fk.Chain(initial, step), score, 0, 24, exact)


def maier_stein() -> Problem:
    """Escape from a well of Maier and Stein's field, by either of two curved paths."""
    noise, spacing = 0.02, 0.004

    def flow(x, y):
        return x + 0.02 * x * (1 - x**2 - 10 * y**2), y - 0.02 * (1 + x**2) * y

    def step(rng, t, place):
        return rng.normal(np.column_stack(flow(*place.T)), noise)

    corner = np.array([-1.6, -0.8])[:, None, None]
    cells = corner + spacing * (np.indices((450, 400)) + 0.5)
    targets = (flow(*cells) - corner) / spacing - 0.5
    chances = np.zeros(cells.shape[1:])
    for _ in range(250):
        chances[cells[0] >= 0] = 1
        blurred = ndimage.gaussian_filter(chances, noise / spacing, mode="nearest", truncate=7)
        logs = np.log(blurred + 1e-40)
        chances = np.exp(ndimage.map_coordinates(logs, targets, mode="nearest"))
    chain = fk.Chain(lambda rng, size: np.tile([-1.0, 0.0], (size, 1)), step)
    exact = chances[149:151, 199:201].mean()
    return Problem(chain, lambda t, place: place[:, 0], 0, 250, exact, "ever")


def seasonal_rain() -> Problem:
    """A Poisson number of showers a day, each of a gamma depth."""

    def step(rng, t, depth):
        showers = rng.poisson(0.4, len(depth))
        return depth + rng.gamma(0.7 * showers, 12)

    counts = np.arange(1, 400)
    exact = stats.poisson.pmf(counts, 36) @ stats.gamma.sf(1100, 0.7 * counts, scale=12)
    return Problem(from_zero(step), state, 1100, 90, exact)


def vibration_dose() -> Problem:
    """The sum of the squares of an AR(1). The answer inverts its generating function."""

    def step(rng, t, x):
        swing = rng.normal(x[:, 0] / 2)
        return np.column_stack([swing, x[:, 1] + swing**2])

    response = np.tril(0.5 ** np.abs(np.subtract.outer(np.arange(100), np.arange(100))))
    variances = np.linalg.svdvals(response) ** 2

    def exponent(s):
        return -np.log(1 - 2 * s * variances).sum() / 2 - 380 * s - np.log(s)

    saddle = optimize.minimize_scalar(exponent, bounds=(1e-3, 0.499 / variances[0])).x
    area, _ = integrate.quad(lambda y: np.exp(exponent(saddle + 1j * y)).real, 0, 1, epsabs=0)
    chain = fk.Chain(lambda rng, size: np.zeros((size, 2)), step)
    return Problem(chain, lambda t, x: x[:, 1], 380, 100, area / np.pi)


def store() -> Problem:
    """A stock runs out. Written for one particle, with a draw that is made only on some days."""

    def step(rng, t, stock):
        sold = rng.poisson(4) + (rng.poisson(6) if rng.random() < 0.05 else 0)
        return min(stock + 7, 50) - sold

    stocks = np.arange(-100, 51)
    sold = np.minimum(stocks + 7, 50)[:, None] - stocks
    move = 0.95 * stats.poisson.pmf(sold, 4) + 0.05 * stats.poisson.pmf(sold, 10)
    chain = fk.Chain(lambda rng: 50, step, vectorized=False)
    exact = finite(move, stocks <= 0, 10, ever=True)[-1]
    return Problem(chain, lambda t, stock: -stock, 0, 10, exact, "ever")


def cycle_slip() -> Problem:
    """The phase error of a locked loop slips a whole turn, either way, in 2,000 steps."""

    def pull(phase):
        return phase - 0.05 * np.sin(phase)

    def tail(x, y):
        return stats.norm.sf(y, pull(x), 0.1) + stats.norm.cdf(-y, pull(x), 0.1)

    exact = on_a_line(tail, 2 * np.pi * np.arange(402) / 400, 0, 2 * np.pi, 2000, ever=True)
    chain = from_zero(lambda rng, t, phase: rng.normal(pull(phase), 0.1))
    return Problem(chain, lambda t, phase: np.abs(phase), 2 * np.pi, 2000, exact, "ever")


HARDER = {
    "lognormal queue": lognormal_queue,
    "jump diffusion": jump_diffusion,
    "feeders and pumps": feeders_and_pumps,
    "loss of load": loss_of_load,
    "Maier-Stein": maier_stein,
    "seasonal rain": seasonal_rain,
    "vibration dose": vibration_dose,
    "store": store,
    "cycle slip": cycle_slip,
}
