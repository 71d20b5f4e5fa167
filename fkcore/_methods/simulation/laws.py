"""Single draws of the common laws, as increasing functions of a standard normal.

A normal can be kept, redrawn and tilted, whatever law it stands for. `InverseGenerator` does the
same for arrays, at a cost that a simulator of single draws could not bear.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from scipy import special

_ROOT_HALF = math.sqrt(0.5)
_BELOW_ONE = 1 - 2.0**-53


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


# By the names and arguments of NumPy's methods.
_LAWS: dict[str, Callable[..., float]] = {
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
}


def invert(
    owner: Any, normal: Callable[[], float | None], names: Iterable[str] = _LAWS
) -> dict[str, Any]:
    """Make the single draws of a generator or a module from ``normal``. Returns what it had."""

    def inverted(plain: Callable[..., Any], law: Callable[..., float]) -> Callable[..., Any]:
        def method(*arguments: Any, **keywords: Any) -> Any:
            x = plain(*arguments, **keywords)  # for its errors, and its arrays
            if type(x) is not float or (z := normal()) is None:
                return x
            return float(law(z, *arguments, **keywords))

        return method

    before = {name: getattr(owner, name) for name in names if hasattr(owner, name)}
    vars(owner).update({name: inverted(plain, _LAWS[name]) for name, plain in before.items()})
    return before
