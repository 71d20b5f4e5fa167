"""An ``rng`` in which each law is an increasing function of a standard normal.

So a proposal has one kind of noise to record and reshape, whatever the simulator asks for.
NumPy's own ``choice`` and ``multivariate_normal``, and scipy.stats, call the methods below.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from ..._kernels.noise import invert_counts
from ..._kernels.random import fill_normal, fill_uniform
from ..core.random import Fill, Generator
from .quantiles import Quantiles, tail_beyond

Shape = tuple[int, ...]
Source = Callable[[str, Shape | None], np.ndarray | None]  # no shape: a law that takes no normal

_BELOW_ONE = 1 - 2.0**-53
MOST_INTEGERS = 2**24  # in a wider range, rounding would favour some
_MOST_VALUES = 10**5
_RARE_CATEGORY = 0.02


def _uniform(z: np.ndarray) -> np.ndarray:
    return np.clip(special.ndtr(z), 1e-300, _BELOW_ONE)


def _exponential(z: np.ndarray) -> np.ndarray:
    return np.maximum(-special.log_ndtr(-z), 1e-300)


def _with_shapes(below: Any, above: Any) -> Callable[..., np.ndarray]:
    """The map of a law whose tails SciPy inverts slowly. Scalar shapes get a table."""

    def exact(z: np.ndarray, shapes: tuple[Any, ...]) -> np.ndarray:
        x, tails = np.empty(z.shape), tail_beyond(z)
        for side, quantile in ((z <= 0, below), (z > 0, above)):
            x[side] = quantile(*(np.broadcast_to(s, z.shape)[side] for s in shapes), tails[side])
        return x

    @functools.lru_cache(maxsize=512)
    def table(*shapes: float) -> Quantiles:
        return Quantiles(functools.partial(exact, shapes=shapes))

    def law(z: np.ndarray, *shapes: np.ndarray) -> np.ndarray:
        if all(shape.ndim == 0 and shape > 0 for shape in shapes):
            return table(*map(float, shapes))(z.ravel()).reshape(z.shape)
        return np.where(shapes[0] == 0, 0.0, exact(z, shapes))

    return law


_gamma = _with_shapes(special.gammaincinv, special.gammainccinv)
_beta = _with_shapes(special.betaincinv, special.betainccinv)
_student = _with_shapes(special.stdtrit, lambda df, tail: -special.stdtrit(df, tail))


def _counts(z: np.ndarray, a: Any, b: Any) -> np.ndarray:
    out = np.empty(z.size, np.int64)
    a, b = (np.broadcast_to(np.asarray(part, float), z.shape).flatten() for part in (a, b))
    invert_counts(a, b, tail_beyond(z).ravel(), (z > 0).ravel(), out)
    return out.reshape(z.shape)


def _triangular(z: np.ndarray, left: Any, mode: Any, right: Any) -> np.ndarray:
    rising = np.sqrt(special.ndtr(z) * (right - left) * (mode - left))
    falling = np.sqrt(special.ndtr(-z) * (right - left) * (right - mode))
    return np.where(rising < mode - left, left + rising, right - falling)


def _geometric(z: np.ndarray, p: Any) -> np.ndarray:
    return np.clip(np.ceil(_exponential(z) / -np.log1p(-p)), 1, 2**62).astype(np.int64)


def _hypergeometric(z: np.ndarray, *counts: np.ndarray) -> np.ndarray:
    """By adding up the masses from the nearer end, for each different urn."""
    from scipy.stats import hypergeom

    urns = np.array([np.broadcast_to(count, z.shape).ravel() for count in counts], np.int64)
    (urns, which), x = np.unique(urns, axis=1, return_inverse=True), np.full(z.size, -1)
    for k, (good, bad, drawn) in enumerate(urns.T):
        if len(values := range(max(drawn - bad, 0), min(drawn, good) + 1)) < _MOST_VALUES:
            own = z.ravel()[which.ravel() == k]
            masses = (
                np.exp(hypergeom.logpmf(values, good + bad, good, drawn)) if drawn else np.ones(1)
            )
            up, down = (
                m.cumsum()[:-1].searchsorted(tail_beyond(own)) for m in (masses, masses[::-1])
            )
            x[which.ravel() == k] = np.where(own > 0, values[-1] - down, values[0] + up)
    return x.reshape(z.shape)


def _inverted(law: Callable[..., np.ndarray], name: str, **defaults: Any) -> Callable[..., Any]:
    """NumPy's method ``name``, with these parameters, as ``law(z, *parameters)``."""
    numpy_method, names = getattr(np.random.Generator, name), [*defaults, "size"]

    def method(self: "InverseGenerator", *arguments: Any, **keywords: Any) -> Any:
        given = defaults | dict(zip(names, arguments, strict=False)) | keywords
        size = given.pop("size", None)
        twice = keywords.keys() & names[: len(arguments)]
        if twice or len(arguments) > len(names) or len(given) > len(defaults):  # dtype=, a mistake
            return numpy_method(self, *arguments, **keywords)
        if any(value is None for value in given.values()):
            return numpy_method(self, *arguments, **keywords)
        parameters = [np.asarray(value) for value in given.values()]
        of_parameters = np.broadcast_shapes(*(parameter.shape for parameter in parameters))
        shape = of_parameters if size is None else _shape(size)
        fits = np.broadcast_shapes(of_parameters, shape) == shape
        if not fits or (z := self.source(name, shape)) is None:
            return self.wrap(numpy_method(self, *arguments, **keywords))
        numpy_method(self, *given.values())  # for its errors
        with np.errstate(divide="ignore", invalid="ignore"):
            x = law(np.atleast_1d(z), *(parameter.astype(float) for parameter in parameters))
        if x.dtype.kind == "i" and (x < 0).any():  # counts that were too wide to invert
            x = np.where(x < 0, numpy_method(self, *given.values(), size=shape), x)
        return x.item() if size is None and not shape else self.wrap(x.reshape(shape))

    return method


def _shape(size: Any) -> Shape:
    return tuple(size) if np.iterable(size) else (size,)


class InverseGenerator(Generator):
    """Takes its normals from ``source(law, shape)``, and is a plain generator where that is None.

    It shares the stream of the generator that it is made from. Its arrays go through ``wrap``.
    """

    def __init__(self, plain: Generator, source: Source, wrap: Any = None) -> None:
        super().__init__(plain.bit_generator, plain._stream)
        self.source, self.wrap = source, wrap or (lambda x: x)

    def spawn(self, n_children: int) -> list[Any]:
        children = map(Generator, self.bit_generator.spawn(n_children))
        return [InverseGenerator(child, self.source, self.wrap) for child in children]

    def _draw(self, fill: Fill, size: Any) -> np.ndarray:
        law = {fill_normal: "normal", fill_uniform: "random"}.get(fill, "exponential")
        if (z := self.source(law, _shape(size))) is None:
            return self.wrap(super()._draw(fill, size))
        x = z if law == "normal" else _uniform(z) if law == "random" else _exponential(z)
        return self.wrap(np.asarray(x))

    def _standard(self, fill: Fill, method: str, size: Any, dtype: Any, out: Any) -> Any:
        """Also into ``out``, and in single precision, whose uniforms are multiples of 2^-24."""
        single = np.dtype(dtype) == np.float32
        if out is not None or not (single or np.dtype(dtype) == np.float64):
            super()._standard(fill, method, size, dtype, out)  # for its errors
        x = self._draw(fill, out.shape if out is not None else () if size is None else size)
        if single:
            x = (np.floor(x * 2**24) / 2**24 if fill is fill_uniform else x).astype(np.float32)
        if out is None:
            return x.item() if size is None else np.asanyarray(x)
        out[...] = x
        return out

    lognormal = _inverted(
        lambda z, mean, sigma: np.exp(mean + sigma * z), "lognormal", mean=0, sigma=1
    )
    pareto = _inverted(lambda z, a: np.expm1(_exponential(z) / a), "pareto", a=None)
    weibull = _inverted(
        lambda z, a: np.where(a > 0, _exponential(z) ** (1 / a), 0), "weibull", a=None
    )
    power = _inverted(lambda z, a: _uniform(z) ** (1 / a), "power", a=None)
    rayleigh = _inverted(lambda z, scale: scale * np.sqrt(2 * _exponential(z)), "rayleigh", scale=1)
    gumbel = _inverted(
        lambda z, loc, scale: loc - scale * np.log(_exponential(-z)), "gumbel", loc=0, scale=1
    )
    laplace = _inverted(
        lambda z, loc, scale: loc - scale * np.sign(z) * np.log(2 * tail_beyond(z)),
        "laplace",
        loc=0,
        scale=1,
    )
    logistic = _inverted(
        lambda z, loc, scale: loc + scale * (_exponential(z) - _exponential(-z)),
        "logistic",
        loc=0,
        scale=1,
    )
    standard_cauchy = _inverted(
        lambda z: np.sign(z) / np.tan(math.pi * tail_beyond(z)), "standard_cauchy"
    )
    triangular = _inverted(_triangular, "triangular", left=None, mode=None, right=None)
    standard_gamma = _inverted(_gamma, "standard_gamma", shape=None)
    gamma = _inverted(
        lambda z, shape, scale: scale * _gamma(z, shape), "gamma", shape=None, scale=1
    )
    chisquare = _inverted(lambda z, df: 2 * _gamma(z, df / 2), "chisquare", df=None)
    beta = _inverted(_beta, "beta", a=None, b=None)
    standard_t = _inverted(_student, "standard_t", df=None)
    geometric = _inverted(_geometric, "geometric", p=None)
    poisson = _inverted(lambda z, lam: _counts(z, lam, 0), "poisson", lam=1)
    binomial = _inverted(
        lambda z, n, p: _counts(z, n * p / (1 - p), p / (1 - p)), "binomial", n=None, p=None
    )
    negative_binomial = _inverted(
        lambda z, n, p: _counts(z, n * (1 - p), p - 1), "negative_binomial", n=None, p=None
    )

    hypergeometric = _inverted(
        _hypergeometric, "hypergeometric", ngood=None, nbad=None, nsample=None
    )

    def integers(  # type: ignore[override]
        self,
        low: Any,
        high: Any = None,
        size: Any = None,
        dtype: Any = np.int64,
        endpoint: Any = False,
    ) -> Any:
        plain = super().integers(low, high, size, dtype, endpoint)
        first, end = (
            np.trunc(np.asarray(x, float)) for x in ((0, low) if high is None else (low, high))
        )
        if np.size(plain) == 0 or max(np.abs(end).max(), np.abs(first).max()) > MOST_INTEGERS:
            return plain
        if (
            np.shape(plain) != np.broadcast(plain, first, end).shape
            or (z := self.source("integers", np.shape(plain))) is None
        ):
            return self.wrap(plain)
        x = np.floor(_uniform(z) * (end - first + bool(endpoint))) + first
        return (
            self.wrap(np.asarray(x, plain.dtype))
            if isinstance(plain, np.ndarray)
            else type(plain)(x)
        )

    def multinomial(self, n: Any, pvals: Any, size: Any = None) -> Any:
        """Each category takes a binomial share of what the earlier ones have left."""
        counts, chances = super().multinomial(n, pvals, size), np.array(pvals, float)
        if abs(chances.sum(axis=-1) - 1).max(initial=0) > 1e-12:  # the last takes what is left
            chances[..., -1] = np.maximum(1 - chances[..., :-1].sum(axis=-1), 0)
        left, later = counts.sum(axis=-1), chances[..., ::-1].cumsum(axis=-1)[..., ::-1]
        for k in range(counts.shape[-1] - 1):
            counts[..., k] = self.binomial(
                left, chances[..., k] / np.maximum(later[..., k], 1e-300)
            )
            left = left - counts[..., k]
        counts[..., -1] = left
        return self.wrap(counts)

    def dirichlet(self, alpha: Any, size: Any = None) -> Any:
        plain = super().dirichlet(alpha, size)
        if np.max(alpha, initial=0) < 0.1:  # its gammas would all underflow
            self.source("dirichlet", None)
            return plain
        gammas = self.standard_gamma(np.asarray(alpha, float), plain.shape)
        return gammas / gammas.sum(axis=-1, keepdims=True)

    def choice(  # type: ignore[override]
        self,
        a: Any,
        size: Any = None,
        replace: Any = True,
        p: Any = None,
        axis: int = 0,
        shuffle: Any = True,
    ) -> Any:
        """Rare categories go to the ends of the uniform draw, where pilots look for rare draws."""
        if not replace:
            self.source("choice", None)
        if p is None or not replace:
            return super().choice(a, size, replace, p, axis, shuffle)
        np.random.Generator(self.bit_generator).choice(a, 0, True, p, axis)  # for its errors
        order = _rare_at_the_ends(chances := np.asarray(p))
        if np.ndim(a) == 0:
            chosen = super().choice(order, size, True, chances[order])
            return int(chosen) if size is None else chosen
        return super().choice(np.take(a, order, axis), size, True, chances[order], axis)


def _reported(name: str) -> Callable[..., Any]:
    def method(self: InverseGenerator, *arguments: Any, **keywords: Any) -> Any:
        self.source(name, None)
        return getattr(np.random.Generator, name)(self, *arguments, **keywords)

    return method


for _name in vars(np.random.Generator).keys() - {*vars(InverseGenerator), *vars(Generator)}:
    if not _name.startswith("_") and _name not in ("bit_generator", "multivariate_normal"):
        setattr(InverseGenerator, _name, _reported(_name))


def _rare_at_the_ends(chances: np.ndarray) -> np.ndarray:
    """The categories in their own order, but for the rare ones that lie between likelier ones."""
    around = np.minimum(np.cumsum(chances), np.cumsum(chances[::-1])[::-1])
    hidden = (chances < _RARE_CATEGORY) & (around > 30 * chances) & (chances > 0)
    if len(chances) * _RARE_CATEGORY > 1 or not hidden.any():
        return np.arange(len(chances))
    last = hidden | ((np.cumsum(chances[::-1])[::-1] < _RARE_CATEGORY) & (chances > 0))
    rare = np.flatnonzero(last)
    return np.concatenate([np.flatnonzero(~last), rare[np.argsort(-chances[rare], kind="stable")]])
