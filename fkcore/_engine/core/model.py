"""What the user describes: a Markov chain, and the potentials that weigh its paths."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..validation import checks
from .states import State

PairFunction = Callable[[int, State, State], Any]


@dataclass(frozen=True)
class Chain:
    """A Markov chain, given as a simulator that acts on many particles at once, or on one.

    A state is an array whose first axis is the particle, or a dict of such arrays. Rows must be
    independent: one call may hold several replicates, or a slice of one population.

    Parameters
    ----------
    initial : callable
        ``initial(rng, size)`` draws ``size`` rows of X_0.
    step : callable
        ``step(rng, t, x)`` draws X_t given X_{t-1} = x, for t = 1..n, in the shape of ``x``.
        It may update ``x`` in place and return it.
    log_density : callable, optional
        ``log_density(t, previous, x)`` is log M_t(previous, x), shape (rows,). Only backward
        smoothing, guided filters and optimal stopping need it.
    vectorized : bool
        If False, ``initial(rng)`` and ``step(rng, t, x)`` act on one particle, whose state is any
        object that can be copied. So does every function that is given with this chain. Workers
        then share the particles of one population.
    copy, discard : callable, optional
        For single states that live outside Python, as in files. ``copy(x)`` makes the state that
        a step is given, in place of ``copy.deepcopy``. ``discard(x)`` is called when no particle
        has that state any more.

    Examples
    --------
    >>> import numpy as np, fkcore as fk
    >>> walk = fk.Chain(
    ...     initial=lambda rng, size: np.zeros(size),
    ...     step=lambda rng, t, x: x + rng.normal(size=x.shape),
    ... )
    >>> walk.step(np.random.default_rng(1), 1, np.zeros(3)).shape
    (3,)
    """

    initial: Callable[..., State]
    step: Callable[[np.random.Generator, Any, State], State]
    log_density: PairFunction | None = None
    _: KW_ONLY
    vectorized: bool = True
    copy: Callable[[State], State] | None = None
    discard: Callable[[State], Any] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "vectorized", checks.flag("vectorized", self.vectorized))
        for name in ("copy", "discard"):
            if getattr(self, name) is not None:
                checks.function(name, getattr(self, name), "x")
                if self.vectorized:
                    raise TypeError(f"{name} is for the states of Chain(..., vectorized=False).")
        checks.function("initial", self.initial, "rng, size" if self.vectorized else "rng")
        checks.function("step", self.step, "rng, t, x")
        if self.log_density is not None:
            checks.function("log_density", self.log_density, "t, previous, x")


@dataclass(frozen=True)
class FeynmanKac:
    r"""A chain and its potentials: :math:`\gamma_n(f) = E[f(X_n) G_0 \cdots G_{n-1}]`.

    Parameters
    ----------
    chain : Chain
    log_potential : callable
        ``log_potential(t, previous, x)`` is log G_t for t = 0..n-1, shape (rows,). At t = 0,
        ``previous`` is ``x``. A value of -inf kills the particle.
    horizon : int
        n, the number of moves.

    Examples
    --------
    >>> import numpy as np, fkcore as fk
    >>> still = fk.Chain(lambda rng, size: np.ones(size), lambda rng, t, x: x)
    >>> model = fk.FeynmanKac(still, lambda t, previous, x: -x, horizon=3)
    >>> fk.run(model, particles=10).log_normalizer
    -3.0
    """

    chain: Chain
    log_potential: PairFunction
    horizon: int

    def __post_init__(self) -> None:
        check_chain(self.chain)
        checks.function("log_potential", self.log_potential, "t, previous, x")
        object.__setattr__(self, "horizon", checks.count("horizon", self.horizon, minimum=0))


class Model(Protocol):
    """What the engine reads of a `FeynmanKac` or a `FiniteModel`."""

    @property
    def chain(self) -> Chain: ...
    @property
    def log_potential(self) -> PairFunction: ...
    @property
    def horizon(self) -> int: ...


class Unweighted(NamedTuple):
    """A chain whose potentials a method works out as it goes, and gives to `Swarm.weigh`."""

    chain: Chain
    horizon: int
    log_potential: None = None


def check_chain(chain: Any) -> None:
    if not isinstance(chain, Chain):
        hint = "Pass its .chain." if hasattr(chain, "chain") else "Use fk.Chain(initial, step)."
        hint = "Pass its .chain(dt)." if hasattr(chain, "rates") else hint
        raise TypeError(f"chain must be a Chain, not {type(chain).__name__}. {hint}")


def check_model(model: Any) -> None:
    if not all(hasattr(model, part) for part in ("chain", "log_potential", "horizon")):
        raise TypeError(
            f"model must be a FeynmanKac or a FiniteModel, not {type(model).__name__}. "
            "Use fk.FeynmanKac(chain, log_potential, horizon)."
        )
