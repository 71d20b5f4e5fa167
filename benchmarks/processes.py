"""Jump processes and chains with exact answers, for the calls that run weighted ensembles."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

import fkcore as fk


class Problem(NamedTuple):
    process: fk.JumpProcess
    score: Callable[..., Any]
    threshold: float
    horizon: float
    small: Any = None  # a process and a score with the same answers, where this one is too large
    absorbs: bool = False

    def exact(self, call: str, **options: Any) -> float:
        given = self.small or (self.process, self.score)
        return getattr(fk.exact, call)(*given, self.threshold, **options)


def first(t, x):
    return x[:, 0]


def plant(counts, failures, repairs):
    """The state is the number of units of each kind that are down."""
    one = np.eye(len(counts))
    counts, failures, repairs = map(np.array, (counts, failures, repairs))
    return fk.JumpProcess(
        0 * counts,
        np.vstack([one, -one]),
        lambda x: np.hstack([(counts - x) * failures, x * repairs]),
    )


def station(times=1):
    """Generators of three sizes, with a coordinate for each of 40 ``times`` units."""
    counts = times * np.array([24, 12, 4])
    failures, repairs = np.array([5e-5, 1e-4, 2e-4]) / times, np.array([0.05, 0.02, 0.02])
    kinds, sizes = np.repeat(np.arange(3), counts), np.array([1, 2, 5])
    units = plant(np.ones(len(kinds), int), failures[kinds], repairs[kinds])
    lumped = plant(counts, failures, repairs)
    small = capped(lumped, 30), lambda t, x: x @ sizes
    return Problem(units, lambda t, x: x @ sizes[kinds], 19, 8760, small)


def capped(process, most):
    def rates(x):
        return process.rates(x) * ((x[:, None] + process.changes).max(axis=2) <= most)

    return fk.JumpProcess(process.initial, process.changes, rates)


def population(start, births, deaths):
    return fk.JumpProcess([start], [[1], [-1]], lambda n: np.hstack([births(n), deaths(n)]))


def open_ended(process, score, threshold, horizon, most):
    return Problem(process, score, threshold, horizon, (capped(process, most), score))


def tandem(x):
    return np.column_stack([np.ones(len(x)), 4.0 * (x[:, 0] > 0), 3.0 * (x[:, 1] > 0)])


def futile_cycle(x):
    first_enzyme, substrate, first_complex, second_enzyme, product, second_complex = x.T
    bound = first_enzyme * substrate, second_enzyme * product
    return np.column_stack(
        [
            bound[0],
            first_complex,
            0.1 * first_complex,
            bound[1],
            second_complex,
            0.1 * second_complex,
        ]
    )


def with_common_cause(x):
    """Four channels, and a shock that fails three of them at once."""
    return np.hstack([1e-4 * (4 - x), 0.5 * x, 1e-13 * (x <= 1)])


def with_weather(x):
    """Lines fail a thousand times as often in a storm, which comes once in a long while."""
    down, storm = x.T
    failing = (3 - down) * np.where(storm, 1e-2, 1e-5)
    return np.column_stack([failing, 0.2 * down, 1e-7 * (1 - storm), 0.02 * storm])


def gene(x):
    on, protein = x.T
    return np.column_stack([0.05 * (1 - on), 1.0 * on, 1 + 9.0 * on, 0.5 * protein])


def one_crew(x):
    """Three kinds of unit. The crew mends the first kind that is down."""
    busy = np.cumsum(x > 0, axis=1)
    return np.hstack([(3 - x) * [1e-4, 3e-4, 1e-3], ((x > 0) & (busy == 1)) * 0.5])


PAIR = [[1, 0], [-1, 0], [0, 1], [0, -1]]
CYCLE = [[-1, -1, 1, 0, 0, 0], [1, 1, -1, 0, 0, 0], [1, 0, -1, 0, 1, 0]]
CYCLE += [[0, 0, 0, -1, -1, 1], [0, 0, 0, 1, 1, -1], [0, 1, 0, 1, 0, -1]]
SCHLOEGL = population(
    6, lambda n: 0.03 * n * (n - 1) + 6, lambda n: 2e-4 * n * (n - 1) * (n - 2) + 1.08 * n
)
PROCESSES = {
    "feeders and pumps": Problem(
        plant([2, 3], [1e-5, 2e-4], [0.2, 0.05]), lambda t, x: (x / [2, 3]).max(axis=1), 1, 8760
    ),
    "four of six": Problem(plant([6], [1e-5], [0.1]), first, 4, 87_600),
    "a score of yes or no": Problem(
        plant([3, 4], [1e-5, 2e-4], [0.1, 0.05]), lambda t, x: (x == [3, 4]).any(axis=1), 1, 8760
    ),
    "unlike cut sets": Problem(
        plant([2, 7], [1e-8, 1e-3], [1, 0.1]), lambda t, x: (x == [2, 7]).any(axis=1), 1, 1000
    ),
    "common cause": Problem(fk.JumpProcess([0], [1, -1, 3], with_common_cause), first, 4, 1e4),
    "storms": Problem(fk.JumpProcess([0, 0], PAIR, with_weather), first, 3, 8760),
    "one crew": Problem(
        fk.JumpProcess([0, 0, 0], np.vstack([np.eye(3), -np.eye(3)]), one_crew),
        lambda t, x: x.max(axis=1),
        3,
        2000,
    ),
    "no repair": Problem(
        population(0, lambda n: 1e-6 * (5 - n), lambda n: 0 * n), first, 5, 1000, absorbs=True
    ),
    "Schloegl": open_ended(SCHLOEGL, first, 75, 5, 300),
    "extinction": Problem(
        population(50, lambda n: n * (100 - n) / 50, lambda n: n),
        lambda t, x: -x[:, 0],
        0,
        20,
        absorbs=True,
    ),
    "many servers": open_ended(
        population(0, lambda n: 5 + 0 * n, lambda n: 1.0 * np.minimum(n, 10)), first, 40, 20, 120
    ),
    "immigration, on a log scale": open_ended(
        population(20, lambda n: 20 + 0 * n, lambda n: n),
        lambda t, x: np.log1p(x[:, 0]),
        np.log(50.5),
        3,
        150,
    ),
    "bursts of a gene": open_ended(
        fk.JumpProcess([0, 2], PAIR, gene), lambda t, x: x[:, 1], 35, 50, 120
    ),
    "tandem queues": open_ended(
        fk.JumpProcess([0, 0], [[1, 0], [-1, 1], [0, -1]], tandem),
        lambda t, x: x.sum(axis=1),
        20,
        100,
        60,
    ),
    "forty generators": station(),
    # Kuwahara and Mura (2008) give 1.738e-7 by the horizon.
    "futile cycle": Problem(
        fk.JumpProcess([1, 50, 0, 1, 50, 0], CYCLE, futile_cycle), lambda t, x: -x[:, 4], -25, 100
    ),
}


def on_a_grid(mean, deviation, start, threshold, low, high):
    """A chain of normal steps, with its mean time and its share by quadrature."""
    width = deviation / 4
    edges = threshold + width * np.arange(
        round((low - threshold) / width), round((high - threshold) / width)
    )
    x = np.append(start, edges + width / 2)
    moves = stats.norm.pdf(x, mean(x)[:, None], deviation) * (np.arange(len(x)) > 0)
    moves /= moves.sum(axis=1, keepdims=True)
    below, law = x < threshold, np.linalg.matrix_power(moves, 2**30)[0]
    time = np.linalg.solve(np.eye(below.sum()) - moves[below][:, below], np.ones(below.sum()))[0]
    chain = fk.Chain(
        lambda rng, n: np.full(n, start), lambda rng, t, x: rng.normal(mean(x), deviation)
    )
    return chain, threshold, time, law[~below].sum() / law.sum()


def waiting_time(threshold=25):
    """Lindley's recursion for one exponential server at half load."""

    def step(rng, t, x):
        return np.maximum(x + rng.exponential(1, len(x)) - rng.exponential(2, len(x)), 0)

    return fk.Chain(lambda rng, n: np.zeros(n), step), threshold, None, np.exp(-threshold / 2) / 2


CHAINS = {
    "double well": on_a_grid(lambda x: x + 0.04 * (x - x**3), 0.045, -1.0, 0.5, -1.9, 1.9),
    "autoregression": on_a_grid(lambda x: 0.9 * x, 1.0, 0.0, 13, -15, 22),
    "waiting time": waiting_time(),
}
