"""The engine's means and variances on random finite models, where both are known exactly."""

import numpy as np
import pytest
from finite_models import KINDS, enumerate_particles, random_example

import fkcore as fk

F = np.array([0.5, 2.0, -0.3, 1.0])
SELECTIONS = [
    *({"resampling": name} for name in ("multinomial", "systematic", "stratified", "residual")),
    {"mckean_alpha": 0.5},
    {"mckean_alpha": 1.0},
    {"ess_threshold": 0.7},
    {"ess_threshold": 0.7, "resampling": "residual"},
    {"ess_threshold": 0.7, "mckean_alpha": 1.0},
    {"select_every": 2},
    {"select_every": 3, "resampling": "systematic"},
    {"qmc": True},
    {"qmc": True, "ess_threshold": 0.7},
    {"qmc": True, "select_every": 2, "order": lambda t, x: -x},
]

# The oracle counts killed paths as h = 0 too.
pytestmark = pytest.mark.filterwarnings("ignore:A potential was zero:fkcore.EstimateWarning")


def assert_mean(samples, exact, precision=0.02):
    """Within 4.5 standard errors, which are small enough for an error of 10% to show."""
    error = samples.std(axis=0, ddof=1) / np.sqrt(len(samples))
    assert np.all(error < precision * np.abs(exact))
    assert np.all(np.abs(samples.mean(axis=0) - exact) < 4.5 * error)


@pytest.mark.parametrize(
    ("kind", "measure", "particles"), [("obstacle", "gamma", 3), ("varying", "plain", 8)]
)
@pytest.mark.parametrize("options", SELECTIONS, ids="-".join)
def test_every_selection_is_unbiased(kind, measure, particles, options):
    model = random_example(kind, 10, states=4, horizon=5).model
    estimate = fk.estimate(
        model,
        lambda x: np.eye(4)[x],
        measure=measure,
        particles=particles,
        replicates=120_000 // particles,
        rng=1,
        **options,
    )
    exact = [model.expectation(state, measure=measure) for state in np.eye(4)]
    assert_mean(estimate.samples, exact)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("particles", "replicates"), [(1, 200_000), (2, 100_000), (7, 40_000), (67, 10_000)]
)
def test_variance_of_the_normalizer(kind, particles, replicates):
    model = random_example(kind, particles, states=4, horizon=4).model
    estimate = fk.normalizer(model, particles=particles, replicates=replicates, rng=2)
    ratios = estimate.samples / model.gamma().sum()
    assert_mean(ratios, 1)
    assert_mean((ratios - 1) ** 2, model.relative_variance(particles))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("measure", ["gamma", "plain"])
def test_variance_of_a_signed_function(kind, measure):
    model = random_example(kind, 11, states=4, horizon=4, low=0.5).model
    estimate = fk.estimate(model, F.take, measure=measure, particles=6, replicates=60_000, rng=3)
    ratios = estimate.samples / model.expectation(F, measure=measure)
    assert_mean((ratios - 1) ** 2, model.relative_variance(6, F, measure=measure))


def test_variance_of_eta_is_near_its_limit():
    model = random_example("matrix", 12, states=4, horizon=3).model
    estimate = fk.estimate(model, F.take, measure="eta", particles=300, replicates=6000, rng=4)
    squares = 300 * (estimate.samples - model.eta() @ F) ** 2
    assert_mean(squares, model.asymptotic_variance(F, measure="eta"))


@pytest.mark.parametrize("kind", ["vector", "varying"])
@pytest.mark.parametrize("high", [0.9, 3.0], ids=["below one", "above one"])
def test_mckean_variance_against_every_history(kind, high):
    example = random_example(kind, 13, states=2, horizon=2, high=high)
    example.transitions = [0.2 * moves + 0.8 * np.eye(2) for moves in example.transitions]
    f = np.array([1.0, 3.0])
    mean, variance = enumerate_particles(example, 3, f, alpha=0.9)
    estimate = fk.estimate(
        example.model,
        f.take,
        measure="gamma",
        mckean_alpha=0.9,
        particles=3,
        replicates=200_000,
        rng=5,
    )
    assert_mean((estimate.samples - mean) ** 2, variance, precision=0.01)


@pytest.mark.parametrize("options", [{"ess_threshold": 0.0}, {"select_every": 9}])
def test_without_selection_the_variance_is_that_of_plain_sampling(options):
    model = random_example("matrix", 14, states=4, horizon=4).model
    estimate = fk.normalizer(model, particles=10, replicates=30_000, rng=6, **options)
    assert_mean((estimate.samples / model.gamma().sum() - 1) ** 2, model.relative_variance(1) / 10)


def test_a_population_too_large_for_one_call_of_the_model():
    model, particles = random_example("varying", 15, states=4, horizon=5).model, 100_003
    estimate = fk.normalizer(model, particles=particles, replicates=4, rng=7)
    error = np.sqrt(model.relative_variance(particles) / 4)
    assert abs(estimate.value / model.gamma().sum() - 1) < 4.5 * error < 0.02


@pytest.mark.parametrize(
    ("kind", "measure"),
    [("vector", "gamma"), ("obstacle", "gamma"), ("matrix", "plain"), ("varying", "eta")],
)
def test_one_run_finds_its_own_variance_in_its_genealogy(kind, measure):
    model, particles = random_example(kind, 16, states=4, horizon=4, low=0.7).model, 1500
    runs = [
        fk.estimate(model, F.take, measure=measure, particles=particles, rng=seed)
        for seed in range(200)
    ]
    mean = model.expectation(F, measure=measure)
    if measure == "eta":
        variance = model.asymptotic_variance(F, measure="eta") / particles
    else:
        variance = model.relative_variance(particles, F, measure=measure) * mean**2
    assert_mean(np.square([run.std_error for run in runs]), variance)
    covered = np.mean([low < mean < high for low, high in (run.interval(0.8) for run in runs)])
    assert abs(covered - 0.8) < 4.5 * np.sqrt(0.8 * 0.2 / len(runs))
