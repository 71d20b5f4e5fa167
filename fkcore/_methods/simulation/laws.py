"""Draws of a number or a few from the common laws, as increasing functions of standard normals.

A normal can be kept, redrawn and tilted, whatever law it stands for. `InverseGenerator` does the
same for any array, at a cost that a simulator of single draws could not bear.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from scipy import special

from ..._engine.draws.inversion import MOST_INTEGERS
from ..._kernels.noise import invert_counts

_ROOT_HALF = math.sqrt(0.5)
_BELOW_ONE = 1 - 2.0**-53
MOST_AT_ONCE = 4  # a longer array would take too long, an entry at a time


def _uniform(z: float, *_: Any, **__: Any) -> float:
    return 0.5 * math.erfc(-_ROOT_HALF * z) if z < 8 else _BELOW_ONE


def _exponential(z: float, scale: float = 1.0, size: None = None) -> float:
    if z > 0:
        return -scale * math.log(0.5 * math.erfc(_ROOT_HALF * z))
    return -scale * math.log1p(-0.5 * math.erfc(-_ROOT_HALF * z))


def _normal(z: float, *_: Any, **__: Any) -> float:
    return z


def _gamma(z: float, shape: float, scale: float = 1.0, size: None = None) -> float:
    quantile = special.gammainccinv if z > 0 else special.gammaincinv
    return shape and scale * quantile(shape, _uniform(-abs(z)))


def _beta(z: float, a: float, b: float, size: None = None) -> float:
    return (special.betainccinv if z > 0 else special.betaincinv)(a, b, _uniform(-abs(z)))


def _triangular(z: float, left: float, mode: float, right: float, size: None = None) -> float:
    rising = math.sqrt(_uniform(z) * (right - left) * (mode - left))
    falling = math.sqrt(_uniform(-z) * (right - left) * (right - mode))
    return left + rising if rising < mode - left else right - falling


def _count(z: float, a: float, b: float) -> int | None:
    count, given = np.empty(1, np.int64), np.array([[a], [b], [_uniform(-abs(z))]], float)
    invert_counts(given[0], given[1], given[2], np.array([z > 0]), count)
    return count[0] if count[0] >= 0 else None


def _binomial(z: float, n: int, p: float, size: None = None) -> int | None:
    return _count(z, n * p / (1 - p), p / (1 - p)) if 0 < p < 1 else None


def _integers(
    z: float,
    low: int,
    high: Any = None,
    size: None = None,
    dtype: Any = int,
    endpoint: bool = False,
) -> int | None:
    low, high = (0, int(low)) if high is None else (int(low), int(high))
    count = high - low + endpoint
    return low + int(_uniform(z) * count) if count <= MOST_INTEGERS else None


# By the names and arguments of NumPy's methods. Where a law gives None, the plain draw stands.
_LAWS: dict[str, Callable[..., float | None]] = {
    "random": _uniform,
    "rand": _uniform,
    "uniform": lambda z, low=0.0, high=1.0, size=None: low + (high - low) * _uniform(z),
    "standard_normal": _normal,
    "randn": _normal,
    "normal": lambda z, loc=0.0, scale=1.0, size=None: loc + scale * z,
    "lognormal": lambda z, mean=0.0, sigma=1.0, size=None: np.exp(mean + sigma * z),
    "standard_exponential": lambda z, *_, **__: _exponential(z),
    "exponential": _exponential,
    "weibull": lambda z, a, size=None: a and np.power(_exponential(z), 1 / a),
    "pareto": lambda z, a, size=None: np.expm1(_exponential(z) / a),
    "gamma": _gamma,
    "standard_gamma": lambda z, shape, *_, **__: _gamma(z, shape),
    "beta": _beta,
    "triangular": _triangular,
    "poisson": lambda z, lam=1.0, size=None: _count(z, lam, 0),
    "binomial": _binomial,
    "integers": _integers,
    "randint": _integers,
}


def inverted(
    owner: Any, normal: Callable[[int], float | None], most: int, names: Iterable[str] = _LAWS
) -> dict[str, Any]:
    """The methods of a generator or a module, with normals behind draws of up to ``most``."""

    def of(plain: Callable[..., Any], law: Callable[..., float | None]) -> Callable[..., Any]:
        def method(*arguments: Any, **keywords: Any) -> Any:
            x = plain(*arguments, **keywords)  # for its errors, its type and its shape
            if not isinstance(x, np.ndarray):
                own = None if (z := normal(0)) is None else law(z, *arguments, **keywords)
                return x if own is None else type(x)(own)
            if x.size <= most and x.itemsize == 8 and _has_one_law(law, arguments, keywords):
                for entry in range(x.size):
                    own = None if (z := normal(entry)) is None else law(z, *arguments, **keywords)
                    x.flat[entry] = x.flat[entry] if own is None else own
            return x

        return method

    return {name: of(getattr(owner, name), _LAWS[name]) for name in names if hasattr(owner, name)}


def _has_one_law(law: Callable[..., Any], arguments: Any, keywords: Any) -> bool:
    """Whether the parameters are single numbers."""
    if any(getattr(given, "ndim", 0) for given in (*arguments, *keywords.values())):
        return False
    try:
        return isinstance(law(0.5, *arguments, **keywords), float | int | np.number)
    except (TypeError, ValueError):  # of a list or a tuple
        return False
