"""Uniform, exponential and normal draws from loops that vectorise.

The bits are Philox4x32-10 (Salmon, Moraes, Dror and Shaw, 2011), a keyed function of a counter,
so that SIMD lanes share no state. A ``stream`` is three uint64: key, stream number, position.
For a long array it only seeds some lanes of xoshiro256++ (Blackman and Vigna, 2021), which is
three times as fast, and which gives each lane's 64 numbers at most before it is seeded anew.
Logarithm, sine and cosine are Taylor polynomials, because a libm call keeps a loop scalar.
"""

import math

import numpy as np
from numpy import float32, float64, int32, uint32, uint64

from .compile import inlined, kernel

_LOW, _HALF = uint64(0xFFFFFFFF), uint64(32)
_MULTIPLIERS = (uint64(0xD2511F53), uint64(0xCD9E8D57))
_KEY_STEPS = (uint64(0x9E3779B9), uint64(0xBB67AE85))

_ONE_BITS = float64(1.0).view(uint64)
_SQRT_HALF_BITS = float64(math.sqrt(0.5)).view(uint64)
_TWO_52_BITS = float64(2.0**52).view(uint64)
_MANTISSA = uint64(2**52 - 1)
_SHORT_ONE_BITS = float32(1.0).view(int32)
_SHORT_SQRT_HALF_BITS = float32(math.sqrt(0.5)).view(int32)

# Highest degree first, in powers of the square of the argument.
_ATANH = tuple(2 / k for k in range(19, 0, -2))
_SHORT_ATANH = tuple(map(float32, _ATANH[-5:]))
_SINE = tuple((-1) ** (k // 2) / math.factorial(k) for k in range(15, 0, -2))
_COSINE = tuple((-1) ** (k // 2) / math.factorial(k) for k in range(16, -1, -2))

_CHUNK = 2048  # numbers at a time, so that the second pass reads from the first-level cache
_LANES, _TURNS = 32, 4
_ROUND = _LANES * _TURNS
_WORTH_SEEDING = 3 * _ROUND


@inlined
def _horner(coefficients: tuple[float, ...], x: float) -> float:
    total = coefficients[0]
    for k in range(1, len(coefficients)):
        total = total * x + coefficients[k]
    return total


@inlined
def philox(key: uint64, high: uint64, low: uint64) -> tuple[uint64, uint64]:
    """The 128 random bits of the counter (high, low), low word first."""
    c0, c1, c2, c3 = low & _LOW, low >> _HALF, high & _LOW, high >> _HALF
    k0, k1 = key & _LOW, key >> _HALF
    for _ in range(10):
        p0, p1 = _MULTIPLIERS[0] * (c0 & _LOW), _MULTIPLIERS[1] * (c2 & _LOW)
        c0, c1, c2, c3 = (p1 >> _HALF) ^ c1 ^ k0, p1, (p0 >> _HALF) ^ c3 ^ k1, p0
        k0, k1 = k0 + _KEY_STEPS[0], k1 + _KEY_STEPS[1]
    return (c0 & _LOW) | (c1 << _HALF), (c2 & _LOW) | (c3 << _HALF)


@inlined
def _unit(bits: uint64) -> float:
    """The midpoint of one of 2^52 equal cells of (0, 1): never 0, never 1."""
    return uint64((bits >> uint64(12)) | _ONE_BITS).view(float64) - (1.0 - 2.0**-53)


@inlined
def _log(x: float) -> float:
    """log x for a positive normal float, written m 2^e with m between sqrt(1/2) and sqrt(2)."""
    bits = float64(x).view(uint64) + (_ONE_BITS - _SQRT_HALF_BITS)
    e = uint64((bits >> uint64(52)) | _TWO_52_BITS).view(float64) - (2.0**52 + 1023)
    m = uint64((bits & _MANTISSA) + _SQRT_HALF_BITS).view(float64)
    s = (m - 1.0) / (m + 1.0)
    return e * math.log(2.0) + s * _horner(_ATANH, s * s)


@inlined
def _rotated(bits: uint64, places: int) -> uint64:
    return (bits << uint64(places)) | (bits >> uint64(64 - places))


@inlined
def xoshiro(a: uint64, b: uint64, c: uint64, d: uint64) -> tuple[uint64, ...]:
    """64 random bits, and the next state."""
    bits = _rotated(a + d, 23) + a
    c, d = c ^ a, d ^ b
    return bits, a ^ d, b ^ c, c ^ (b << uint64(17)), _rotated(d, 45)


@kernel
def _fill_by_philox(stream: np.ndarray, out: np.ndarray) -> None:
    key, number, position = stream[0], stream[1], stream[2]
    half = out.size // 2
    first, second = out[:half], out[half:]
    for i in range(half):
        first[i], second[i] = philox(key, number, position + uint64(i))
    if out.size % 2:
        out[-1] = philox(key, number, position + uint64(half))[0]
    stream[2] = position + uint64(out.size - half)


@kernel
def _fill_a_round(lanes: np.ndarray, out: np.ndarray) -> None:
    for i in range(_LANES):
        a, b, c, d = lanes[i], lanes[_LANES + i], lanes[2 * _LANES + i], lanes[3 * _LANES + i]
        for turn in range(_TURNS):
            out[turn * _LANES + i], a, b, c, d = xoshiro(a, b, c, d)
        lanes[i], lanes[_LANES + i], lanes[2 * _LANES + i], lanes[3 * _LANES + i] = a, b, c, d


@kernel
def _fill_bits(stream: np.ndarray, out: np.ndarray) -> None:
    """Of one chunk."""
    by_lanes = out.size - out.size % _ROUND if out.size >= _WORTH_SEEDING else 0
    if by_lanes:
        lanes = np.empty(4 * _LANES, uint64)
        _fill_by_philox(stream, lanes)
        for start in range(0, by_lanes, _ROUND):
            _fill_a_round(lanes, out[start : start + _ROUND])
    _fill_by_philox(stream, out[by_lanes:])


@kernel
def fill_uniform(stream: np.ndarray, out: np.ndarray) -> None:
    for start in range(0, out.size, _CHUNK):
        chunk = out[start : start + _CHUNK]
        _fill_bits(stream, chunk.view(uint64))
        for i in range(chunk.size):
            chunk[i] = _unit(float64(chunk[i]).view(uint64))


@kernel
def to_exponential(u: np.ndarray) -> None:
    """Replace uniforms by standard exponentials."""
    for i in range(u.size):
        u[i] = -_log(u[i])


@kernel
def fill_exponential(stream: np.ndarray, out: np.ndarray) -> None:
    for start in range(0, out.size, _CHUNK):
        chunk = out[start : start + _CHUNK]
        fill_uniform(stream, chunk)
        to_exponential(chunk)


@inlined
def spacing(bits: uint32) -> float32:
    """An exponential in single precision, by the steps of `_log`. It is never 0."""
    x = float32(int32((bits >> uint32(1)) | uint32(1)))  # a uniform, times 2^31
    word = int32(float32(x).view(int32) + int32(_SHORT_ONE_BITS - _SHORT_SQRT_HALF_BITS))
    halvings = float32(int32(int32(127 + 31) - int32(word >> int32(23))))
    m = int32((word & int32(2**23 - 1)) + _SHORT_SQRT_HALF_BITS).view(float32)
    s = (m - float32(1)) / (m + float32(1))
    return halvings * float32(math.log(2)) - s * _horner(_SHORT_ATANH, s * s) + float32(2**-30)


@kernel
def fill_spacings(stream: np.ndarray, out: np.ndarray) -> None:
    """Exponentials good to seven digits, at half the cost. Only selection takes them."""
    words = np.empty(min(out.size + 1, 2 * _CHUNK) // 2, uint64)
    halves = words.view(uint32)
    for start in range(0, out.size, 2 * _CHUNK):
        chunk = out[start : start + 2 * _CHUNK]
        _fill_bits(stream, words[: (chunk.size + 1) // 2])
        for i in range(chunk.size):
            halves[i] = float32(spacing(halves[i])).view(uint32)
        for i in range(chunk.size):
            chunk[i] = uint32(halves[i]).view(float32)


@kernel
def box_muller(first: np.ndarray, second: np.ndarray) -> None:
    """Replace pairs of uniforms by pairs of independent standard normals."""
    to_exponential(first)
    for i in range(first.size):
        radius = math.sqrt(2.0 * first[i])
        angle = (second[i] - 0.5) * (math.pi / 2)  # a quarter of the angle, then doubled twice
        sine, cosine = angle * _horner(_SINE, angle * angle), _horner(_COSINE, angle * angle)
        sine, cosine = 2.0 * sine * cosine, 1.0 - 2.0 * sine * sine
        first[i] = radius * (1.0 - 2.0 * sine * sine)
        second[i] = radius * (2.0 * sine * cosine)


@kernel
def fill_normal(stream: np.ndarray, out: np.ndarray) -> None:
    for start in range(0, out.size - 1, _CHUNK):
        half = min(_CHUNK, out.size - start) // 2
        fill_uniform(stream, out[start : start + 2 * half])
        box_muller(out[start : start + half], out[start + half : start + 2 * half])
    if out.size % 2:
        pair = np.empty(2)
        fill_uniform(stream, pair)
        box_muller(pair[:1], pair[1:])
        out[-1] = pair[0]


@kernel
def fill_scaled_normal(stream: np.ndarray, out: np.ndarray, loc: float, scale: float) -> None:
    """In two loops, since a fused multiply-add would round otherwise than NumPy does."""
    fill_normal(stream, out)
    if scale != 1:
        for i in range(out.size):
            out[i] *= scale
    if loc != 0:
        for i in range(out.size):
            out[i] += loc
