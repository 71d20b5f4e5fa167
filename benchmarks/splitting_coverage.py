"""How often the 95% intervals of subset_simulation and hitting_probability hold the exact answer.

    python benchmarks/splitting_coverage.py [--seeds 100] [--replicates 20] [--particles N]

None of these problems was used to choose a default, and the particles are the calls' default
unless given. A run that warns or gives no interval is not excused. The exit status is 1 unless
each call covers 92% of its runs overall and 87% on every problem.
"""

import argparse
import functools
import sys
import warnings

import numpy as np
from scipy import integrate, special, stats

import fkcore as fk

OVERALL, EACH = 0.92, 0.87


def integral(function, low, high):
    return integrate.quad(function, low, high, epsabs=0, limit=200)[0]


def subset_problems():
    """Name: (the call, the exact answer)."""

    def call(score, threshold, inputs):
        return functools.partial(fk.subset_simulation, score, threshold, inputs=inputs)

    load, strength = stats.gumbel_r(10, 1.5), stats.lognorm(0.1, scale=30)
    return {
        "outside a sphere, 20 inputs": (
            call(lambda x: np.sum(x**2, axis=1), 70, 20),
            stats.chi2.sf(70, 20),
        ),
        "a parabolic limit state": (
            call(lambda x: x[:, 0] - 0.5 * x[:, 1] ** 2, 5.5, 2),
            integral(lambda y: stats.norm.pdf(y) * stats.norm.sf(5.5 + 0.5 * y**2), -8, 8),
        ),
        "a product, four regions": (
            call(lambda x: np.abs(x[:, 0] * x[:, 1]), 12.5, 2),
            2 / np.pi * integral(special.k0, 12.5, 60),
        ),
        "Gumbel load, lognormal strength": (
            call(lambda x: x[:, 0] - x[:, 1], 0, [load, strength]),
            integral(lambda r: strength.pdf(r) * load.sf(r), 10, 60),
        ),
        "6 of 15 components fail (ties)": (
            call(lambda x: np.sum(x > 1.8, axis=1), 6, 15),
            stats.binom.sf(5, 15, stats.norm.sf(1.8)),
        ),
    }


def first_passage(inside, into_target, start):
    """The chance of the target from a state, given the moves among those that go on."""
    return np.linalg.solve(np.eye(len(inside)) - inside, into_target)[start]


def hitting(start, step, score, target, stop):
    chain = fk.Chain(lambda rng, size: np.full((size, *np.shape(start)), start), step)
    return functools.partial(fk.hitting_probability, chain, score, target, stop=stop)


def ehrenfest_urn():
    """Of 30 balls, 29 gather in one urn before it is back to 15."""
    counts = np.arange(16, 29)
    ratios = np.cumprod(counts / (30 - counts))

    def step(rng, t, x):
        return x + np.where(30 * rng.random(len(x)) < x, -1, 1)

    return hitting(16, step, lambda t, x: x, 29, lambda t, x: x <= 15), 1 / (1 + ratios.sum())


def walk_with_a_deadline():
    """A fair walk reaches 30 within 50 steps: the reflection principle."""

    def step(rng, t, x):
        return x + np.where(rng.random(len(x)) < 0.5, 1, -1)

    call = hitting(0, step, lambda t, x: (x - 30) / np.sqrt(51 - t), 0, lambda t, x: t >= 50)
    return call, stats.binom.sf(39, 50, 0.5) + stats.binom.sf(40, 50, 0.5)


def autoregression():
    """X = 0.8 X + N(0, 1) reaches 9 before it is negative: Gauss-Legendre quadrature."""
    nodes, weights = np.polynomial.legendre.leggauss(100)
    x, weights = np.append(4.5 * (nodes + 1), 1.0), np.append(4.5 * weights, 0.0)
    inside = stats.norm.pdf(x - 0.8 * x[:, None]) * weights
    call = hitting(
        1.0, lambda rng, t, x: rng.normal(0.8 * x), lambda t, x: x, 9, lambda t, x: x < 0
    )
    return call, first_passage(inside, stats.norm.sf(9 - 0.8 * x), -1)


def outbreak():
    """A branching process with 0.7 children a head reaches 20 before it dies out."""
    sizes = np.arange(1, 20)
    inside = stats.poisson.pmf(sizes, 0.7 * sizes[:, None])
    call = hitting(
        1, lambda rng, t, x: rng.poisson(0.7 * x), lambda t, x: x, 20, lambda t, x: x < 1
    )
    return call, first_passage(inside, stats.poisson.sf(19, 0.7 * sizes), 0)


def repairable_system():
    """Two kinds of part fail and are repaired; 12 are down before all work again."""
    jumps, rates = np.array([[1, 0], [0, 1], [-1, 0], [0, -1]]), np.array([0.1, 0.15, 0.4, 0.35])
    places = [(a, b) for a in range(12) for b in range(12 - a) if a + b]
    inside, into_target = np.zeros((len(places), len(places))), np.zeros(len(places))
    for row, place in enumerate(places):
        for jump, rate in zip(jumps, rates, strict=True):
            after = tuple(np.maximum(place + jump, 0))
            if sum(after) == 12:
                into_target[row] += rate
            elif sum(after):
                inside[row, places.index(after)] += rate

    def step(rng, t, x):
        return np.maximum(x + jumps[np.cumsum(rates[:-1]).searchsorted(rng.random(len(x)))], 0)

    def down(t, x):
        return x[:, 0] + x[:, 1]

    call = hitting([1, 0], step, down, 12, lambda t, x: down(t, x) == 0)
    return call, first_passage(inside, into_target, places.index((1, 0)))


def hitting_problems():
    return {
        "Ehrenfest urn": ehrenfest_urn(),
        "walk with a deadline": walk_with_a_deadline(),
        "autoregression": autoregression(),
        "branching outbreak": outbreak(),
        "repairable system, two kinds": repairable_system(),
    }


def measure(call, exact, seeds, options):
    """The share of intervals that cover, the share of runs that warn, and the mean over exact."""
    with warnings.catch_warnings(action="ignore", category=fk.EstimateWarning):
        runs = [call(rng=seed, progress=False, **options) for seed in range(seeds)]
    low, high = np.transpose([run.interval(0.95) for run in runs])
    ratios = np.array([run.value for run in runs]) / exact
    return (
        np.mean((low <= exact) & (exact <= high)),
        np.mean([bool(run.notes) for run in runs]),
        f"{ratios.mean():.3f} +- {stats.sem(ratios):.3f}",
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--replicates", type=int, default=20)
    parser.add_argument("--particles", type=int, default=argparse.SUPPRESS)
    options = vars(parser.parse_args())
    seeds, met = options.pop("seeds"), True
    for method, problems in (
        ("subset_simulation", subset_problems()),
        ("hitting_probability", hitting_problems()),
    ):
        print(f"\n| `{method}` | exact | covered | warned | mean / exact |\n{'|---' * 5}|")
        coverages = []
        for name, (call, exact) in problems.items():
            covered, warned, ratio = measure(call, exact, seeds, options)
            coverages.append(covered)
            print(f"| {name} | {exact:.2e} | {covered:.0%} | {warned:.0%} | {ratio} |", flush=True)
        print(f"| overall | | {np.mean(coverages):.1%} | | |")
        met &= np.mean(coverages) >= OVERALL and min(coverages) >= EACH
    print(f"\nTargets {'met' if met else 'MISSED'}: {OVERALL:.0%} overall, {EACH:.0%} on each.")
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
