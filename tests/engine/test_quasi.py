import numpy as np
import pytest
from scipy import stats

import fkcore as fk


def variance_ratio(model, h, **options):
    sizes = {"particles": 1000, "replicates": 200, "rng": 1}
    plain = fk.estimate(model, h, **sizes)
    quasi = fk.estimate(model, h, qmc=True, **sizes, **options)
    assert abs(plain.value - quasi.value) < 4.5 * np.hypot(plain.std_error, quasi.std_error)
    return (plain.std_error / quasi.std_error) ** 2


def test_a_scalar_walk_gains(tilted_walk):
    assert variance_ratio(tilted_walk, lambda x: x >= 8) > 5


@pytest.mark.parametrize("order", [None, lambda t, x: x.sum(axis=1)], ids=["hilbert", "key"])
def test_a_plane_walk_gains(order):
    chain = fk.Chain(lambda rng, size: rng.random((size, 2)), lambda rng, t, x: rng.normal(x))
    model = fk.FeynmanKac(chain, lambda t, previous, x: 0.4 * (x - previous).sum(axis=1), 6)
    assert variance_ratio(model, lambda x: x.sum(axis=1) >= 6, order=order) > 2.5


@pytest.mark.parametrize("particles", [1, 2, 7])
def test_each_row_has_its_own_law_and_independent_draws(particles):
    def step(rng, t, x):
        normals = rng.normal(size=(len(x), 8))
        others = rng.exponential(size=len(x)) + rng.random(len(x)) + rng.poisson(1, len(x))
        return normals.sum(axis=1) ** 2 + others**2

    chain = fk.Chain(lambda rng, size: np.zeros(size), step)
    model = fk.FeynmanKac(chain, lambda t, previous, x: 0 * x, 1)
    mean = fk.estimate(model, lambda x: x, particles=particles, replicates=20_000, qmc=True, rng=2)
    assert abs(mean.value - (8 + 2.5**2 + 2 + 1 / 12)) < 4.5 * mean.std_error < 0.5


def test_slices_of_a_large_population_share_one_lattice():
    chain = fk.Chain(lambda rng, size: np.zeros(size), lambda rng, t, x: rng.random(len(x)))
    model = fk.FeynmanKac(chain, lambda t, previous, x: x, 1)
    u = fk.run(model, particles=100_001, qmc=True, rng=3).states
    assert stats.kstest(u, "uniform").statistic < 2 / u.size


def test_an_order_that_never_changes_does_no_harm(walk):
    model = fk.FeynmanKac(walk, lambda t, previous, x: 0 * x, 5)
    assert variance_ratio(model, lambda x: x**2, order=lambda t, x: 0 * x) > 1


@pytest.mark.parametrize("particles", range(240, 250))
def test_two_noise_columns_fill_the_cube_whatever_the_size(particles):
    def step(rng, t, x):
        u = rng.random((len(x), 2))
        return (x + u[:, 0] - u[:, 1] > 0.7) * 1.0

    chain = fk.Chain(lambda rng, size: rng.random(size), step)
    model = fk.FeynmanKac(chain, lambda t, previous, x: 0 * x, 1)
    p = fk.estimate(model, lambda x: x, particles=particles, replicates=400, qmc=True, rng=4)
    assert p.samples.var() < p.value * (1 - p.value) / particles / 3
