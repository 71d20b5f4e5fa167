import copy
import pickle

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from fkcore._engine.core.random import entropy, stream
from fkcore._kernels import random as kernels
from fkcore._kernels.quasi import normal_quantile

# The known answers published with Random123 (Salmon and others, 2011): counter, key, output.
PHILOX = [
    ([0] * 4, [0] * 2, [0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8]),
    ([2**32 - 1] * 4, [2**32 - 1] * 2, [0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD]),
    (
        [0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344],
        [0xA4093822, 0x299F31D0],
        [0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1],
    ),
]
LAWS = {"random": stats.uniform, "standard_normal": stats.norm, "standard_exponential": stats.expon}
open_uniforms = st.floats(2.0**-53, 1 - 2.0**-53)


def joined(words):
    return np.array(words, "<u4").view("<u8")


@pytest.mark.parametrize(("counter", "key", "expected"), PHILOX)
def test_philox_known_answers(counter, key, expected):
    (low, high), (key,) = joined(counter), joined(key)
    assert kernels.philox(key, high, low) == tuple(joined(expected))
    # The vectorised loop gives the top 52 bits of the same words, here in its 40th lane.
    out = np.empty(128)
    kernels.fill_uniform(np.array([key, high, (int(low) - 40) % 2**64], np.uint64), out)
    assert [int(u * 2**52) for u in out[[40, 104]]] == [int(w) >> 12 for w in joined(expected)]


def test_a_long_array_is_lanes_of_xoshiro_seeded_by_philox():
    def lane(state, count):
        for _ in range(count):
            bits, *state = kernels.xoshiro(*map(np.uint64, state))
            yield bits

    # From the authors' reference code.
    known = [41943041, 58720359, 3588806011781223, 3591011842654386, 9228616714210784205]
    assert list(lane([1, 2, 3, 4], 5)) == known
    out, key = np.empty(2048), np.uint64([7, 8])
    kernels.fill_uniform(np.append(key, np.uint64(0)), out)
    (a, c), (b, d) = (kernels.philox(*key, np.uint64(counter)) for counter in (5, 37))
    assert [int(u * 2**52) for u in out[5::32]] == [w >> 12 for w in lane([a, b, c, d], 64)]


@given(st.integers(0, 2**32 - 1) | st.integers(2**32 - 300, 2**32 - 1))
def test_a_spacing_is_positive_and_good_to_seven_digits(bits):
    exact, spacing = -np.log((bits >> 1 | 1) / 2**31), kernels.spacing(np.uint32(bits))
    assert spacing > 0 and spacing == pytest.approx(exact, rel=3e-7, abs=1e-7)


@pytest.mark.parametrize(
    ("fill", "law"), [(kernels.fill_uniform, stats.uniform), (kernels.fill_spacings, stats.expon)]
)
def test_no_lag_is_correlated_within_a_lane_or_between_lanes(fill, law):
    fill(np.array([1, 2, 3], np.uint64), x := np.empty(2**20))
    assert stats.kstest(x, law.cdf).pvalue > 1e-5
    z = stats.zscore(law.cdf(x))
    correlations = np.fft.irfft(np.abs(np.fft.rfft(z)) ** 2)[1:10_000] / z.size
    assert np.abs(correlations).max() < 5.5 / np.sqrt(z.size)


@given(open_uniforms, open_uniforms)
def test_transforms_are_accurate_down_to_the_last_uniform(u, v):
    first, second = np.full(19, u), np.full(19, v)
    kernels.box_muller(first, second)
    radius, angle = np.sqrt(-2 * np.log(u)), 2 * np.pi * (v - 0.5)
    assert np.abs(first + 1j * second - radius * np.exp(1j * angle)).max() <= 1e-14 * radius
    quantile, depth = np.full(19, u), np.full(19, min(u, 1 - u))
    kernels.to_exponential(depth)
    assert depth == pytest.approx(-np.log(min(u, 1 - u)), rel=1e-15)
    normal_quantile(quantile, depth)
    assert quantile == pytest.approx(special.ndtri(u), rel=1e-14)


@pytest.mark.parametrize("method", LAWS)
def test_laws_hold_in_the_bulk_and_in_both_far_tails(method):
    draw, law = getattr(stream([1], 0), method), LAWS[method]
    assert stats.kstest(draw(200_001), law.cdf).pvalue > 1e-5
    chances, below, above, total = np.array([1e-4, 1e-5, 1e-6, 2e-7]), 0, 0, 100_000_000
    lows, highs = law.ppf(chances), law.isf(chances)
    for _ in range(1000):
        x = draw(total // 1000)
        below += (x[x < lows[0], None] < lows).sum(axis=0)
        above += (x[x > highs[0], None] > highs).sum(axis=0)
    for counts in (below, above):
        assert (np.abs(counts - total * chances) < 4.5 * np.sqrt(total * chances)).all()


def test_the_two_normals_of_a_pair_are_independent():
    x, y = stream([2], 0).normal(size=(500, 2, 1024)).transpose(1, 0, 2).reshape(2, -1)
    for a, b in ((x, y), (x**2, y**2), (x[1:], x[:-1])):
        assert abs(np.corrcoef(a, b)[0, 1]) < 4.5 / np.sqrt(x.size)


def test_streams_and_successive_calls_never_overlap():
    draws = []
    for seed in range(5):
        for block in range(20):
            rng = stream(entropy(seed), block)
            draws += [rng.random(size) for size in (1, 999, 2, 1000)]
            draws.append(np.random.Generator(rng.bit_generator).random(100))
    draws = np.concatenate(draws)
    assert np.unique(draws).size == draws.size


@given(st.integers(0, 5000))
def test_every_entry_is_filled(size):
    for fill in (kernels.fill_uniform, kernels.fill_normal, kernels.fill_exponential):
        out = np.full(size, np.nan)
        fill(np.array([1, 2, 3], np.uint64), out)
        assert np.isfinite(out).all()
        assert np.unique(out).size == size
    kernels.fill_spacings(np.array([1, 2, 3], np.uint64), out := np.full(size, np.nan))
    assert (out > 0).all()


@pytest.mark.parametrize(
    "call",
    [
        lambda rng: rng.normal(),
        lambda rng: rng.normal(size=()),
        lambda rng: rng.normal([1, 2, 3], 2),
        lambda rng: rng.normal(np.ones((4, 1)), np.ones(3), size=(2, 4, 3)),
        lambda rng: rng.uniform(-1, [1, 2]),
        lambda rng: rng.uniform(),
        lambda rng: rng.exponential([1.0, 2.0], (3, 2)),
        lambda rng: rng.random(3, dtype=np.float32),
        lambda rng: rng.standard_normal(out=np.empty((2, 2))),
        lambda rng: rng.standard_exponential(0),
        lambda rng: rng.integers(5, size=3),
        lambda rng: rng.spawn(1)[0].normal(size=2),
    ],
)
def test_shapes_and_types_are_numpys(call):
    ours, numpys = call(stream([3], 0)), call(np.random.default_rng(3))
    assert type(ours) is type(numpys)
    assert (np.shape(ours), np.result_type(ours)) == (np.shape(numpys), np.result_type(numpys))


def test_location_and_scale():
    rng = stream([4], 0)
    for x, law in (
        (rng.normal(3, 2, 50_000), stats.norm(3, 2)),
        (rng.uniform(-1, 4, 50_000), stats.uniform(-1, 5)),
        (rng.exponential(np.full(50_000, 3)), stats.expon(scale=3)),
        (stats.lognorm(1).rvs(50_000, random_state=rng), stats.lognorm(1)),
    ):
        assert stats.kstest(x, law.cdf).pvalue > 1e-5
    for bad in (lambda: rng.normal(0, -1, 3), lambda: rng.exponential([1, -1])):
        with pytest.raises(ValueError, match="scale < 0"):
            bad()


def test_copies_continue_the_stream_and_numba_gets_its_own():
    rng = stream([5], 0)
    rng.normal(size=7)
    copies = [pickle.loads(pickle.dumps(rng)), copy.deepcopy(rng)]
    expected = rng.normal(size=5)
    assert all((other.normal(size=5) == expected).all() for other in copies)
    compiled = numba.njit(lambda rng: rng.random())
    assert len({compiled(stream([5], block)) for block in range(10)}) == 10


@pytest.mark.parametrize(("loc", "scale"), [(0.1, 0.3), (0, 1), (np.float64(-2), 3), (0.0, 0.7)])
def test_a_scaled_normal_has_the_bits_of_numpys_arithmetic(loc, scale):
    ours, standard = stream([1], 0).normal(loc, scale, (33, 3)), stream([1], 0).standard_normal(99)
    assert (ours.ravel() == standard * scale + loc).all()
