"""The pair (G-hat, M-hat) of Angeli (2017), which selects before a move instead of after it."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import logsumexp

from ..._engine.core.model import Chain, FeynmanKac
from ..._engine.core.random import generator
from ..._engine.validation import checks
from ...exact._finite import FiniteModel

TiltedPair = Callable[[float], tuple[Callable[..., Any], Callable[..., Any]]]


def pair_model(chain: Chain, tilted: TiltedPair, k: float, steps: int) -> FeynmanKac:
    pair = checks.call("tilted", None, tilted, k)
    if not (isinstance(pair, tuple | list) and len(pair) == 2 and all(map(callable, pair))):
        raise TypeError(
            f"scgf: tilted({k:g}) returned {pair!r}. Return two functions: the tilted "
            "step(rng, t, x), and log_g_hat(x)."
        )
    step, log_g_hat = pair
    return FeynmanKac(Chain(chain.initial, step), lambda t, previous, x: log_g_hat(x), steps)


def finite_pair(chain: Chain, increment: Any, transition: Any, steps: int) -> TiltedPair:
    """(2.8) and (2.9) of Angeli (2017), for a chain with this transition matrix."""
    if np.ndim(transition) != 2:
        raise TypeError(
            "scgf: tilted must be the chain's transition matrix, or a function of k that returns "
            f"the tilted step and log G-hat, not {transition!r}."
        )
    size = len(transition)
    uniform, ones = np.full(size, 1 / size), np.ones(size)
    log_density: Any = FiniteModel(uniform, transition, ones, 0).chain.log_density
    start = np.asarray(checks.call("initial", 0, chain.initial, generator(0), 64))
    if start.ndim != 1 or start.dtype.kind not in "iu" or start.min() < 0 or start.max() >= size:
        raise ValueError(
            f"scgf: with a matrix as tilted, initial must return integers in 0..{size - 1}. "
            "Number the states so, or give tilted as a function."
        )
    moves = np.nonzero(transition)
    log_m, gains = np.full((size, size), -np.inf), np.zeros((size, size))
    log_m[moves] = log_density(1, *moves)
    for t in sorted({1, min(2, steps), steps}):
        now = checks.call("increment", t, increment, t, *moves)
        now = checks.values("increment", t, now, len(moves[0]))
        if not np.isfinite(now).all() or (t > 1 and not np.array_equal(now, gains[moves])):
            raise ValueError(
                "scgf: with a matrix as tilted, increment must be a finite function of previous "
                f"and x alone, but at step {t} it is not. Leave tilted out."
            )
        if chain.log_density and not np.allclose(chain.log_density(t, *moves), log_m[moves]):
            raise ValueError(
                f"scgf: tilted is not the chain's transition matrix at step {t}. Give the plain "
                "matrix, which scgf tilts itself."
            )
        gains[moves] = now

    def pair(k: float) -> tuple[Callable[..., Any], Callable[..., Any]]:
        log_q = log_m + k * gains
        log_g_hat = logsumexp(log_q, axis=1)
        m_hat = np.exp(log_q - log_g_hat[:, None])
        return FiniteModel(uniform, m_hat, ones, 0).chain.step, log_g_hat.take

    return pair
