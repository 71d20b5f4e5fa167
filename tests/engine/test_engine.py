"""The engine's contract, on Gaussian walks whose answers are in closed form."""

import subprocess
import sys
import tracemalloc

import numba
import numpy as np
import pytest
from scipy import special, stats

import fkcore as fk

LOG_Z = 9 * 0.8**2 / 2
TAIL = stats.norm.sf(8 / np.sqrt(10))
OPTIONS = [
    {},
    {"resampling": "systematic"},
    {"resampling": "stratified"},
    {"resampling": "residual"},
    {"mckean_alpha": 1.0},
    {"ess_threshold": 0.3},
    {"select_every": 3},
    {"qmc": True},
    {"qmc": True, "ess_threshold": 0.3},
]


def assert_close(estimate, exact, precision=0.02):
    assert np.all(np.abs(estimate.value - exact) <= 4.5 * estimate.std_error)
    assert np.all(estimate.std_error <= precision * np.abs(exact))


def high(x):
    return x >= 8


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_unbiased_under_every_selection(tilted_walk, options):
    sizes = {"particles": 200, "replicates": 2000, "rng": 1, **options}
    assert_close(fk.normalizer(tilted_walk, **sizes), np.exp(LOG_Z))
    assert_close(fk.estimate(tilted_walk, high, **sizes), TAIL)
    assert_close(fk.estimate(tilted_walk, lambda x: x, measure="eta", **sizes), 7.2)
    assert_close(
        fk.estimate(tilted_walk, np.negative, measure="gamma", **sizes), -7.2 * np.exp(LOG_Z)
    )


def test_functions_see_the_right_times_and_pairs():
    seen = []
    counter = fk.Chain(lambda rng, size: np.full(size, 10), lambda rng, t, x: x + t)

    def log_potential(t, previous, x):
        seen.append((t, previous[0], x[0]))
        return np.full(len(x), 2.0**t)

    population = fk.run(fk.FeynmanKac(counter, log_potential, 3), particles=4)
    assert seen == [(0, 10, 10), (1, 10, 11), (2, 11, 13)]
    assert (population.log_normalizer, population.cost, population.states[0]) == (7, 12, 16)
    assert population.ess.tolist() == [4, 4, 4]


def test_horizon_zero_is_plain_monte_carlo():
    chain = fk.Chain(lambda rng, size: rng.random(size), lambda rng, t, x: x)
    model = fk.FeynmanKac(chain, lambda t, previous, x: x, 0)
    x = fk.run(model, particles=500, rng=2).states
    mean = fk.estimate(model, lambda x: x, particles=500, rng=2)
    assert (mean.value, mean.std_error) == pytest.approx((x.mean(), stats.sem(x)))


@pytest.mark.parametrize("replicates", [1, 100])
def test_conditional_path_is_the_gaussian_bridge(tilted_walk, replicates):
    end = np.sqrt(10) * stats.norm.pdf(8 / np.sqrt(10)) / TAIL
    path = fk.estimate(
        tilted_walk,
        lambda paths: paths,
        given=lambda paths: high(paths[:, -1]),
        paths=True,
        particles=200_000 // replicates,
        replicates=replicates,
        rng=3,
    )
    assert (path[0].value, path[0].std_error) == (0, 0)
    assert_close(path[1:], end * np.arange(1, 11) / 10)


@pytest.mark.parametrize(
    "options", [{}, {"ess_threshold": 0.4}, {"measure": "eta"}, {"given": lambda x: x > 7}]
)
def test_one_runs_error_bar_matches_the_spread_of_many(tilted_walk, options):
    runs = [fk.estimate(tilted_walk, high, particles=3000, rng=k, **options) for k in range(300)]
    squares = (np.array([run.value for run in runs]) - np.mean([run.value for run in runs])) ** 2
    claimed = np.mean([run.std_error**2 for run in runs])
    assert abs(claimed - squares.mean()) < 4.5 * stats.sem(squares)


def test_the_population_and_its_genealogy(tilted_walk):
    run = fk.run(tilted_walk, particles=300, keep_paths=True, select_every=4, rng=4)
    assert (run.paths[:, -1] == run.states).all()
    assert (run.generations[5][run.lineages[:, 5]] == run.paths[:, 5]).all()
    assert (run.ancestors[7][run.lineages[:, 8]] == run.lineages[:, 7]).all()
    assert (run.ancestors[0] == np.arange(300)).all()
    unspent = special.softmax(0.8 * (run.paths[:, 9] - run.paths[:, 7]))
    assert run.weights == pytest.approx(unspent)
    same = fk.estimate(tilted_walk, high, particles=300, select_every=4, rng=4)
    assert np.exp(run.log_plain_weights) @ high(run.states) == pytest.approx(same.value)
    with pytest.raises(AttributeError, match="keep_paths=True"):
        fk.run(tilted_walk, particles=5).paths  # noqa: B018


@pytest.mark.parametrize("particles", [50, 40_000])
def test_ways_of_writing_one_model_give_the_same_bits(tilted_walk, particles):
    def in_place(rng, t, x):
        x += rng.normal(size=x.shape)
        return x

    def nested(rng, t, x):
        x["a"]["x"][:, 0, 0] += rng.normal(size=len(x["n"]))
        return {"n": x["n"] + 1, "a": x["a"]}

    def read(x):
        return x["a"]["x"][:, 0, 0]

    def start(rng, size):
        return {"a": {"x": np.zeros((size, 2, 2))}, "n": np.zeros(size, np.uint8)}

    potential, chain = tilted_walk.log_potential, tilted_walk.chain
    models = [
        fk.FeynmanKac(fk.Chain(chain.initial, in_place), potential, 10),
        fk.FeynmanKac(fk.Chain(lambda rng, size: [0] * size, chain.step), potential, 10),
        fk.FeynmanKac(fk.Chain(start, nested), lambda t, p, x: potential(t, read(p), read(x)), 10),
    ]
    expected = fk.run(tilted_walk, particles=particles, rng=5).log_normalizer
    assert [fk.run(m, particles=particles, rng=5).log_normalizer for m in models] == [expected] * 3


def test_clones_share_no_python_objects():
    def step(rng, t, x):
        for history in x:
            history.append(t)
        return x

    def initial(rng, size):
        return np.fromiter(([] for _ in range(size)), object)

    model = fk.FeynmanKac(fk.Chain(initial, step), lambda t, p, x: np.zeros(len(x)), 3)
    assert fk.run(model, particles=20, rng=1).states.tolist() == [[1, 2, 3]] * 20


def test_a_compiled_step_works_and_qmc_says_that_it_cannot_help(tilted_walk):
    step = numba.njit(lambda rng, t, x: x + rng.standard_normal(x.size))
    chain = fk.Chain(lambda rng, size: 0 * rng.normal(size=size), step)
    model = fk.FeynmanKac(chain, tilted_walk.log_potential, 10)
    assert_close(fk.estimate(model, high, particles=2000, replicates=100, rng=6), TAIL)
    with pytest.warns(fk.EstimateWarning, match="no quasi-random draw"):
        fk.normalizer(model, particles=100, qmc=True)


def test_a_seed_is_a_seed_and_a_generator_moves_on(tilted_walk):
    def value(rng):
        return fk.run(tilted_walk, particles=50, rng=rng).log_normalizer

    sequence, generator = np.random.SeedSequence(7), np.random.default_rng(7)
    assert value(7) == value(sequence) == value(sequence) == value(generator) != value(generator)


def test_answers_beyond_the_range_of_floats(walk):
    model = fk.FeynmanKac(walk, lambda t, previous, x: 0.5 * (x - previous) - 300, 5)
    z = fk.normalizer(model, particles=500, replicates=40, rng=8)
    low, high = z.log_interval(1 - 1e-5)
    assert z.value == 0
    assert low < 0.5 - 1500 < high < low + 0.1
    assert z.log_value == pytest.approx(special.logsumexp(z.log_samples) - np.log(40))
    assert "e-652" in repr(z)


def positive(t, previous, x):
    return np.where(x >= 0, 0.0, -np.inf)


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_extinct_replicates_count_as_zero_and_the_killed_never_move(walk, options):
    def step(rng, t, x):
        assert (x >= 0).all()
        return walk.step(rng, t, x)

    model = fk.FeynmanKac(fk.Chain(walk.initial, step), positive, 6)
    z = fk.normalizer(model, particles=3, replicates=20_000, rng=9, **options)
    assert_close(z, special.comb(10, 5) / 4**5)  # Sparre Andersen
    assert ((z.samples == 0) == (z.extinct_at >= 0)).all()
    if "qmc" not in options:  # a lattice of three never sends all three down at once
        assert "extinct, the first at step 1" in repr(z)


def test_total_extinction_is_a_result(walk):
    model = fk.FeynmanKac(walk, lambda t, p, x: np.full(len(x), -np.inf if t == 2 else 0), 5)
    with pytest.warns(fk.EstimateWarning, match="step 2"):
        run = fk.run(model, particles=10, keep_paths=True)
    assert (run.log_normalizer, run.extinct_at, run.weights.sum(), run.cost) == (-np.inf, 2, 0, 20)
    with pytest.warns(fk.EstimateWarning, match="step 2"):
        none = fk.estimate(model, np.abs, paths=True, measure="gamma", particles=9, replicates=3)
    assert none.value.tolist() == [0] * 6
    assert np.isnan(none.std_error).all()


def test_what_cannot_be_trusted_warns(walk, tilted_walk):
    for replicates in (1, 10):
        with pytest.warns(fk.EstimateWarning, match="No particle hit") as caught:
            p = fk.estimate(tilted_walk, lambda x: x > 99, particles=99, replicates=replicates)
        assert (p.value, caught[0].filename) == (0, __file__)
        assert np.isnan([p.std_error, *p.interval()]).all()
        assert "+-" not in repr(p)
    with pytest.warns(fk.EstimateWarning, match="In 1 of 2 entries: No particle hit"):
        fk.estimate(tilted_walk, lambda x: x[:, None] > [7, 99], particles=5000, rng=1)
    with pytest.warns(fk.EstimateWarning, match="met the condition"):
        fk.estimate(tilted_walk, np.abs, given=lambda x: x > 99, particles=50, replicates=3)
    with pytest.warns(fk.EstimateWarning, match="count as h = 0"):
        fk.estimate(fk.FeynmanKac(walk, positive, 3), np.abs, particles=500, rng=1)
    steep = fk.FeynmanKac(walk, lambda t, previous, x: 5 * (x - previous), 40)
    with pytest.warns(fk.EstimateWarning, match="one ancestor"):
        assert np.isnan(fk.normalizer(steep, particles=20, rng=1).std_error)
    with pytest.warns(fk.EstimateWarning, match="A few of the 50 replicates"):
        fk.normalizer(steep, particles=20, replicates=50, rng=1)
    lone = fk.normalizer(tilted_walk, particles=100, resampling="systematic")
    assert np.isnan(lone.std_error)
    assert "Ask for replicates" in repr(lone)


def test_intervals_cover(tilted_walk):
    calls = (
        fk.estimate(tilted_walk, high, particles=200, replicates=20, rng=k) for k in range(500)
    )
    covered = np.mean([low <= TAIL <= up for low, up in (call.interval(0.9) for call in calls)])
    assert abs(covered - 0.9) < 4.5 * np.sqrt(0.09 / 500)


def at_step_two(fault):
    return lambda t, x: fault(x) if t == 2 else x


@pytest.mark.parametrize(
    ("fault", "complaint"),
    [
        (lambda x: x * np.nan, "NaN at step 2"),
        (lambda x: (x + np.inf).astype(np.float32), r"\+inf at step 2"),
        (lambda x: x[:, None], r"shape \(\d+, 1\) at step 2"),
        (lambda x: x[:-1], "shape .* at step 2"),
        (lambda x: None, "NoneType at step 2"),
        (lambda x: {"x": x}, "dict.* at step 2"),
    ],
)
@pytest.mark.parametrize("options", [{}, {"ess_threshold": 0.5}])
def test_faults_name_the_function_and_the_step(walk, fault, complaint, options):
    broken, level = at_step_two(fault), lambda t, previous, x: 0 * x
    stumbling = fk.Chain(walk.initial, lambda rng, t, x: broken(t, x))
    for name, model, h in (
        ("step", fk.FeynmanKac(stumbling, level, 4), np.abs),
        ("log_potential", fk.FeynmanKac(walk, lambda t, p, x: broken(t, x), 4), np.abs),
    ):
        with pytest.raises((ValueError, TypeError), match=f"^{name} returned .*{complaint}"):
            fk.estimate(model, h, particles=10, replicates=2, **options)


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"particles": 0}, "particles must be"),
        ({"particles": 2.5}, "particles must be"),
        ({"replicates": "3"}, "replicates must be"),
        ({"resampling": "sytematic"}, "'systematic'"),
        ({"ess_threshold": 50}, "fraction"),
        ({"mckean_alpha": 0.5, "resampling": "residual"}, "multinomial"),
        ({"qmc": True, "resampling": "residual"}, "drop resampling"),
        ({"order": lambda t, x: x}, "qmc=True"),
        ({"measure": "nu"}, "'eta'"),
        ({"given": lambda x: x}, "True or False"),
        ({"h": lambda x: np.nan * x}, "h returned NaN"),
        ({"h": lambda x: x.mean()}, "h returned shape"),
        ({"workers": 0}, "workers"),
        ({"executor": 4}, "get_executor"),
        ({"rng": "seed"}, "rng must be"),
    ],
)
def test_bad_options_are_refused(tilted_walk, options, complaint):
    with pytest.raises((ValueError, TypeError), match=complaint):
        fk.estimate(tilted_walk, **{"h": np.abs, "particles": 10, **options})


def test_what_cannot_fit_is_refused_before_any_move(walk):
    never = fk.Chain(walk.initial, lambda rng, t, x: pytest.fail("it started"))
    wide = fk.Chain(lambda rng, size: np.zeros((size, 10**6)), never.step)
    for chain, horizon, options in (
        (never, 5, {"particles": 10**13}),
        (never, 10**7, {"particles": 10**6, "keep_paths": True}),
        (wide, 5, {"particles": 10**7}),
    ):
        with pytest.raises(MemoryError, match="GB"):
            fk.run(fk.FeynmanKac(chain, positive, horizon), **options)


def test_memory_grows_with_neither_horizon_nor_replicates(walk):
    def peak(horizon, replicates):
        model = fk.FeynmanKac(walk, lambda t, previous, x: -0.01 * x**2, horizon)
        tracemalloc.start()
        fk.normalizer(model, particles=20_000, replicates=replicates, resampling="systematic")
        _, highest = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return highest

    peak(2, 1)  # compiles
    assert max(peak(300, 1), peak(5, 60)) < 1.1 * peak(5, 1) < 100 * 20_000


def test_importing_loads_neither_jupyter_nor_matplotlib():
    code = (
        "import sys, fkcore as fk; [getattr(fk, name) for name in fk.__all__];"
        "print([m for m in ('matplotlib', 'IPython', 'nbformat', 'pandas') if m in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def test_a_negative_answer_that_underflows_does_not_print_as_exact(walk):
    model = fk.FeynmanKac(walk, lambda t, previous, x: 0 * x - 500, 2)
    tiny = fk.estimate(model, lambda x: -(x**2), measure="gamma", particles=99, replicates=9, rng=1)
    assert f"too small for a float +- {tiny.relative_error:.1%}" in repr(tiny)
