"""The noise that a proposal reaches, and the noise that it must leave alone."""

import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats
from scipy.stats import norm
from tail_models import GAUSSIAN, assert_close, first_passages, out_of_reach, state, walk

import fkcore as fk
from fkcore._engine.core.random import stream
from fkcore._engine.draws.inversion import InverseGenerator
from fkcore._kernels.noise import invert_counts, push

Z = np.array([-7.0, -4.2, -1.3, -0.1, 0.4, 2.2, 5.5, 7.0])
PUBLIC = [
    name
    for name in dir(np.random.Generator)
    if "size" in (getattr(np.random.Generator, name).__doc__ or "").partition("\n\n")[0]
]
LAWS = {
    "normal": ((1, 2), stats.norm(1, 2)),
    "uniform": ((1, 3), stats.uniform(1, 2)),
    "exponential": ((2,), stats.expon(scale=2)),
    "lognormal": ((1, 0.5), stats.lognorm(0.5, scale=np.e)),
    "pareto": ((2.5,), stats.lomax(2.5)),
    "weibull": ((1.5,), stats.weibull_min(1.5)),
    "power": ((3,), stats.powerlaw(3)),
    "rayleigh": ((2,), stats.rayleigh(scale=2)),
    "gumbel": ((1, 2), stats.gumbel_r(1, 2)),
    "laplace": ((1, 2), stats.laplace(1, 2)),
    "logistic": ((1, 2), stats.logistic(1, 2)),
    "standard_cauchy": ((), stats.cauchy()),
    "triangular": ((1, 2, 5), stats.triang(0.25, 1, 4)),
    "standard_gamma": ((0.3,), stats.gamma(0.3)),
    "gamma": ((2, 3), stats.gamma(2, scale=3)),
    "chisquare": ((5,), stats.chi2(5)),
    "beta": ((2, 5), stats.beta(2, 5)),
    "standard_t": ((4,), stats.t(4)),
    "geometric": ((0.2,), stats.geom(0.2)),
    "poisson": ((37.5,), stats.poisson(37.5)),
    "binomial": ((100, 0.1), stats.binom(100, 0.1)),
    "negative_binomial": ((2.5, 0.3), stats.nbinom(2.5, 0.3)),
    "hypergeometric": ((30, 50, 20), stats.hypergeom(80, 30, 20)),
    "integers": ((3, 10), stats.randint(3, 10)),
}


def served(z=Z):
    return InverseGenerator(
        stream([1], 0),
        lambda law, shape: z.reshape(shape).copy() if shape and np.prod(shape) == z.size else None,
    )


@pytest.mark.parametrize("by_row", [False, True])
@pytest.mark.parametrize("name", LAWS)
def test_each_law_is_its_quantile_at_the_normal(name, by_row):
    parameters, law = LAWS[name]
    if by_row:
        parameters = [np.full(len(Z), parameter) for parameter in parameters]
    drawn = getattr(served(), name)(*parameters, size=len(Z))
    exact = np.where(Z < 0, law.ppf(norm.cdf(Z)), law.isf(norm.sf(Z)))
    np.testing.assert_allclose(drawn, exact, rtol=1e-4)
    plain = getattr(np.random.default_rng(1), name)(*parameters, size=len(Z))
    assert drawn.dtype == plain.dtype
    unserved = InverseGenerator(stream([1], 0), lambda law, shape: None)
    assert getattr(unserved, name)(*parameters, size=len(Z)).shape == Z.shape


def test_numpys_conventions_hold():
    rng = served()
    assert isinstance(rng.poisson(3.0), int)
    assert rng.standard_gamma(2.0, len(Z), dtype=np.float32).dtype == np.float32
    assert not rng.poisson(np.zeros(len(Z))).any()
    assert not rng.gamma(np.zeros(len(Z))).any()
    assert (rng.binomial(5, np.ones(len(Z))) == 5).all()
    assert (abs(rng.poisson(1e12, len(Z)) - 1e12) < 1e7).all()
    with pytest.raises(ValueError, match="lam"):
        rng.poisson(-1.0, len(Z))
    with pytest.raises(TypeError):
        rng.pareto(size=len(Z))


NUMBERS = st.sampled_from([0, 1, 2, 0.3, 2.5, 7, np.int64(3), np.float32(0.5), -1, [1, 2], [[0.5]]])
SIZES = st.sampled_from([None, (), 0, 2, (3, 2), [2]])
PARAMETERS = {
    **{name: st.lists(NUMBERS, max_size=3) for name in PUBLIC},
    "integers": st.lists(NUMBERS | st.sampled_from([2**63, 2**64, -2.5]), min_size=1, max_size=2),
    "choice": st.sampled_from([[5], [["a", "b"]], [np.eye(2)]]),
    "multinomial": st.tuples(
        NUMBERS, st.sampled_from([[0.2, 0.8], [0.1, 0, 0.3], [[0.5, 0.5]] * 2])
    ),
    "dirichlet": st.sampled_from([[[1, 2]], [[0.01, 0.01]], [[0.5, 0, 3]], [[-1, 1]]]),
    "multivariate_normal": st.just([[0, 1], [[1, 0.5], [0.5, 2]]]),
    "multivariate_hypergeometric": st.just([[3, 4], 2]),
}
OPTIONS = {
    "integers": [{"endpoint": True}, {"dtype": np.uint64}, {"dtype": bool}, {"dtype": np.int8}],
    "choice": [{"p": [1e-6, 1 - 1e-6]}, {"p": [0.4, 0.001, 0.2, 0.01, 0.389]}, {"replace": False}],
    **{name: [{"dtype": np.float32}] for name in PUBLIC if name == "random" or "standard" in name},
}


@pytest.mark.parametrize("name", PUBLIC)
@settings(max_examples=25)
@given(data=st.data())
def test_every_method_draws_what_numpys_does(name, data):
    arguments, options = (
        data.draw(PARAMETERS[name]),
        data.draw(st.sampled_from([{}, *OPTIONS.get(name, [])])),
    )
    plain, normals = np.random.default_rng(1), np.random.default_rng(2)
    inverse = InverseGenerator(
        stream([1], 0), lambda law, shape: None if shape is None else normals.normal(size=shape)
    )

    def outcome(rng, **size):
        try:
            return getattr(rng, name)(*arguments, **options, **size)
        except (TypeError, ValueError, OverflowError):
            return None

    size = {"size": data.draw(SIZES)}
    expected, many = outcome(plain, **size), outcome(plain, size=2000)
    for rng in (stream([1], 0), inverse):
        drawn = outcome(rng, **size)
        assert np.shape(drawn) == np.shape(expected) and (drawn is None) == (expected is None)
        assert np.asarray(drawn).dtype == np.asarray(expected).dtype
        if many is not None and many.dtype.kind in "biuf" and np.isfinite(many).all():
            ours, theirs = (
                x.reshape(2000, -1)[:, 0] * 1.0 for x in (outcome(rng, size=2000), many)
            )
            assert stats.ks_2samp(ours.round(12), theirs.round(12), method="asymp").pvalue > 1e-6


def test_choice_keeps_its_law_and_puts_a_rare_category_in_a_tail():
    chances = np.array([0.3, 0.001, 0.2, 0.01, 0.489])
    z = norm.ppf((np.arange(100_000) + 0.5) / 100_000)
    drawn = served(z).choice(5, len(z), p=chances)
    np.testing.assert_allclose(np.bincount(drawn) / len(z), chances, atol=2e-5)
    assert drawn[-1] == 1


@settings(derandomize=True, deadline=None)
@given(st.integers(0, 3000), st.floats(1e-9, 0.999), st.floats(0.7, 150), st.booleans())
def test_counts_are_inverted_far_into_each_tail(trials, chance, depth, upper):
    odds, tail, out = chance / (1 - chance), np.exp(-depth), np.empty(1, np.int64)
    invert_counts(*map(np.atleast_1d, (trials * odds, odds, tail, upper)), out)
    logs = stats.binom.logpmf(np.arange(trials + 1), trials, chance)
    beyond, within = (
        (logs[out[0] + 1 :], logs[out[0] :]) if upper else (logs[: out[0]], logs[: out[0] + 1])
    )
    assert np.logaddexp.reduce(beyond) <= -depth + 1e-7
    assert np.logaddexp.reduce(within) >= -depth - 1e-7


@settings(derandomize=True, deadline=None)
@given(st.integers(1, 300), st.integers(1, 5), st.integers(0, 3), st.integers(0, 99))
def test_the_push_is_near_the_gradient_of_the_log_chance(rows, targets, count, seed):
    rng = np.random.default_rng(seed)
    features, coefficients = (
        rng.uniform(-1, 1, (count, rows)),
        rng.uniform(-0.1, 0.1, (targets, count)),
    )
    gaps, slopes = rng.uniform(3, 3.4, targets), rng.uniform(0.5, 1, (targets, 2))
    multiplicities, pushes, nearest = (
        rng.uniform(1, 3, targets),
        np.empty((2, rows)),
        np.empty(rows),
    )
    push(features, gaps, coefficients, slopes, multiplicities, 99.0, pushes, nearest)
    distances = gaps[:, None] - coefficients @ features
    chances = multiplicities @ special.ndtr(-distances)
    np.testing.assert_allclose(
        pushes, (slopes.T * multiplicities) @ norm.pdf(distances) / chances, rtol=0.03
    )
    np.testing.assert_allclose(nearest, distances.min(axis=0))
    push(features, gaps, coefficients, slopes, multiplicities, 0.5, pushes, nearest)
    np.testing.assert_allclose(np.hypot(*pushes), 0.5)


def five_deviations(chain, score=state, **options):
    p = fk.tail_probability(chain, score, 5 * 12**0.5, horizon=12, rng=1, **options)
    assert_close(p, norm.sf(5))
    return p


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng, size: stats.norm.rvs(size=size, random_state=rng),
        lambda rng, size: special.ndtri(rng.random(size)),
        lambda rng, size: rng.standard_normal(size, dtype=np.float32),
        lambda rng, size: rng.standard_normal(out=np.empty(size)),
        lambda rng, size: np.log(rng.lognormal(size=size)),
        lambda rng, size: rng.multivariate_normal([0, 0], [[0.3, 0.1], [0.1, 0.5]], size).sum(
            axis=1
        ),
        lambda rng, size: rng.normal(size=(64, size)).sum(axis=0) / 8,
        lambda rng, size: rng.spawn(1)[0].normal(size=size),
        lambda rng, size: sum(rng.standard_normal((size, 1))[:, 0] for _ in range(4)) / 2,
    ],
)
def test_noise_is_reached_however_it_is_asked_for(draw):
    p = five_deviations(walk(draw))
    assert p.method.startswith("importance sampling")
    assert "Not searched" not in repr(p)
    assert p.cost < 12 * 25_000


def in_sorted_order(rng, t, x):
    x[np.argsort(x)] += rng.normal(size=len(x))
    return x


@numba.njit
def compiled(rng, t, x):
    for i in range(len(x)):
        x[i] += rng.normal()
    return x


def half_hidden(rng, t, x):
    return (
        x
        + (rng.normal(size=len(x)) + np.random.Generator(rng.bit_generator).normal(size=len(x)))
        / 2**0.5
    )


@pytest.mark.parametrize(
    ("step", "named"),
    [
        (in_sorted_order, "rng.normal in step"),
        (lambda rng, t, x: x + rng.normal(size=len(x))[::-1], "rng.normal in step"),
        (lambda rng, t, x: x + rng.normal(size=2 * len(x))[::2], "rng.normal in step"),
        (compiled, "noise that does not come"),
        (half_hidden, "noise that does not come"),
    ],
)
def test_noise_that_is_not_reached_is_named_and_does_no_harm(step, named):
    assert f"Not searched: {named}" in repr(five_deviations(fk.Chain(GAUSSIAN.initial, step)))


def test_a_changing_number_of_draws():
    def claims(rng, size):
        counts = rng.poisson(1, size)
        return np.bincount(
            np.repeat(np.arange(size), counts), rng.exponential(size=counts.sum()), size
        )

    counts = np.arange(1, 100)
    exact = stats.poisson.pmf(counts, 12) @ stats.gamma.sf(35, counts)
    assert_close(p := fk.tail_probability(walk(claims), state, 35, horizon=12, rng=1), exact)
    assert p.cost < 12 * 60_000 and "Not searched" not in p.method


def test_draws_for_the_rows_under_a_mask():
    def by_sign(rng, t, x):
        for side in (x > 0, x <= 0):
            x[side] += rng.normal(size=side.sum())
        return x

    assert five_deviations(fk.Chain(GAUSSIAN.initial, by_sign)).cost < 12 * 40_000


@pytest.mark.parametrize("seed", range(3))
def test_draws_that_go_to_other_rows_only_near_the_event(seed):
    def step(rng, t, x):
        z, on = rng.normal(size=len(x)), x < 9
        x[on] += z[: on.sum()]
        return x

    p = fk.tail_probability(fk.Chain(GAUSSIAN.initial, step), state, 9, horizon=10, rng=seed)
    assert_close(p, first_passages(1, 0, 9, 10).sum())
    assert "Not searched: rng.normal in step" in p.method


@pytest.mark.parametrize(
    ("outcome", "words"),
    [
        (lambda u: 30 * (abs(u - 0.3) < 5e-7), "had no effect"),
        (lambda u: np.array([0, 30, -1])[np.searchsorted([0.3, 0.300001], u)], "between two"),
    ],
)
def test_a_narrow_range_within_a_uniform_is_warned_of(outcome, words):
    chain = walk(lambda rng, size: rng.normal(size=size) + outcome(rng.random(size)))
    with pytest.warns(fk.EstimateWarning, match=f"rng.random in step .*{words}.*rng.choice"):
        fk.tail_probability(chain, state, 10, horizon=10, rng=1)


def test_a_law_that_takes_no_normal_is_named():
    chain = walk(lambda rng, size: rng.normal(size=size) + 0 * rng.zipf(3, size))
    assert "Not searched: rng.zipf in step" in five_deviations(chain).method


def test_steer_false_serves_plain_noise_and_says_so():
    drawn = []

    def draw(rng, size):
        drawn.append(rng.normal(size=size))
        return drawn[-1]

    assert "steer=False" in five_deviations(walk(draw), steer=False).method
    noise = np.concatenate(drawn)
    assert stats.kstest(noise, "norm").pvalue > 1e-5
    # A lattice would make the mean of each call far steadier than this.
    means = [z.sum() / len(z) ** 0.5 for z in drawn]
    assert stats.kstest(means, "norm").pvalue > 1e-5


def test_steer_true_warns_if_it_can_do_nothing():
    with pytest.warns(fk.EstimateWarning, match="steer=True had no effect"):
        five_deviations(out_of_reach(GAUSSIAN), steer=True)


def test_objects_are_read_by_their_numbers():
    def initial(rng, size):
        return np.array([{"x": 0.0} for _ in range(size)])

    def step(rng, t, parts):
        for part, z in zip(parts, rng.normal(size=len(parts)), strict=True):
            part["x"] += z
        return parts

    p = five_deviations(fk.Chain(initial, step), lambda t, parts: np.array([a["x"] for a in parts]))
    assert p.method.startswith("importance sampling")


@pytest.mark.parametrize("failure", [np.nan, np.inf])
def test_a_failure_too_rare_to_matter_is_no_error(failure):
    def draw(rng, size):
        z = rng.normal(size=size)
        return np.where(abs(z) > 7.5, failure, z)

    five_deviations(walk(draw))


def test_a_failure_as_likely_as_the_event_is_an_error():
    chain = fk.Chain(GAUSSIAN.initial, lambda rng, t, x: np.where(x > 14, np.nan, rng.normal(x)))
    with pytest.raises(ValueError, match="step returned NaN"):
        five_deviations(chain)


def test_a_simulator_that_refuses_wild_draws_is_still_estimated():
    def draw(rng, size):
        if ((z := rng.normal(size=size)) < -5.6).any():
            raise FloatingPointError
        return z

    assert "raised FloatingPointError" in five_deviations(walk(draw)).method
