"""Maximum likelihood by particle EM and by stochastic gradient ascent."""

from collections.abc import Callable
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from ..._engine.core.random import Seed
from ..._engine.core.selection import Selection
from ..._engine.core.states import State
from ..._engine.running.call import Running, RunningOptions, with_running_options
from ..._engine.validation import checks
from ..smoothing.backward import CANDIDATES
from .family import GivenFamily, with_observations
from .fitting import FitEstimate, Iteration, as_parameter


@with_running_options
def particle_em(
    family: GivenFamily,
    statistics: Callable[[int, State, State], Any],
    maximize: Callable[[np.ndarray], ArrayLike],
    *,
    observations: Any = None,
    start: ArrayLike,
    iterations: int,
    particles: int,
    replicates: int = 1,
    burn_in: int | None = None,
    method: str = "genealogical",
    candidates: int | None = CANDIDATES,
    rng: Seed = None,
    resampling: str = "multinomial",
    ess_threshold: float | None = None,
    qmc: bool = False,
    order: Callable[[int, State], Any] | None = None,
    **options: Unpack[RunningOptions],
) -> FitEstimate:
    r"""Maximize the likelihood Z_n(theta) by expectation-maximization.

    .. math:: \theta \leftarrow \text{maximize}(Q_n^\theta(S))

    S is the sum along the path of the sufficient statistics, and a particle system estimates
    its expectation, as in `additive_functional`.

    Parameters
    ----------
    family : callable
        ``family(theta)`` returns a FeynmanKac or a FiniteModel; theta is shaped like ``start``.
    statistics : callable
        ``statistics(t, previous, x)`` for t = 0..n-1, the times of the potentials: shape (rows,)
        or (rows, ...). At t = 0, ``previous`` is ``x``.
    maximize : callable
        ``maximize(sums)`` is the parameter that would be likeliest if S were ``sums``.
    observations : optional
        As in `particle_filter`. ``family(theta)`` then returns ``(chain, log_likelihood)``.
    start : float or array
    iterations : int
    burn_in : int, optional
        The iterations left out of the final mean: by default the first half.
    replicates : int
        Independent fits from the same start. Error bars need them, and so does the warning that
        the iterates are still drifting.
    particles, method, candidates
        As in `additive_functional`, at each iteration.
    rng, resampling, ess_threshold, qmc, order, workers, executor, progress, checkpoint
        As in `normalizer`.

    Returns
    -------
    FitEstimate
        Of the maximizer, with ``iterates`` and ``log_likelihoods``. Its error bar covers the
        noise of the simulation alone, not the bias of order 1/N.

    Examples
    --------
    Independent X_t ~ N(theta, 1) are seen through noise. The likeliest theta is the mean of y.

    >>> import numpy as np, fkcore as fk
    >>> y = [1.0, 3.0, 2.0]
    >>> def family(theta):
    ...     draw = lambda rng, size: rng.normal(theta, 1, size)
    ...     chain = fk.Chain(draw, lambda rng, t, x: draw(rng, len(x)))
    ...     return fk.FeynmanKac(chain, lambda t, previous, x: -((y[t] - x) ** 2) / 2, len(y))
    >>> fit = fk.particle_em(family, lambda t, previous, x: x, lambda total: total / len(y),
    ...                      start=0.0, iterations=40, particles=5000, rng=1)
    >>> round(fit.value, 1)
    2.0
    """
    checks.function("statistics", statistics, "t, previous, x")
    checks.function("maximize", maximize, "sums")

    def update(k: int, theta: np.ndarray, sums: np.ndarray) -> np.ndarray:
        return as_parameter("The result of maximize", checks.call("maximize", None, maximize, sums))

    def increment(t: int, previous: State, x: State, theta: np.ndarray) -> Any:
        return statistics(t, previous, x)

    selection = Selection(resampling, ess_threshold, qmc=qmc, order=order)
    models = with_observations(family, observations)
    iteration = Iteration(models, "statistics", increment, update, method, candidates, selection)
    return iteration.fit(start, iterations, burn_in, particles, replicates, Running(rng, **options))


@with_running_options
def gradient_ascent(
    family: GivenFamily,
    score: Callable[[int, State, State, np.ndarray], Any],
    *,
    observations: Any = None,
    start: ArrayLike,
    step_size: ArrayLike | Callable[[int], ArrayLike],
    iterations: int,
    particles: int,
    replicates: int = 1,
    burn_in: int | None = None,
    method: str = "genealogical",
    candidates: int | None = CANDIDATES,
    rng: Seed = None,
    resampling: str = "multinomial",
    ess_threshold: float | None = None,
    qmc: bool = False,
    order: Callable[[int, State], Any] | None = None,
    **options: Unpack[RunningOptions],
) -> FitEstimate:
    r"""Maximize the likelihood Z_n(theta) by stochastic gradient.

    .. math:: \theta_k = \theta_{k-1} + \tau_k \nabla \log Z_n(\theta_{k-1})

    The gradient is :math:`Q_n^\theta` of the sum of the scores along the path, which a particle
    system estimates. Every real theta must give a model, so work with the log of a variance.

    Parameters
    ----------
    family : callable
        ``family(theta)`` returns a FeynmanKac or a FiniteModel; theta is shaped like ``start``.
    score : callable
        ``score(t, previous, x, theta)`` is the gradient in theta of log M_t + log G_t, for
        t = 0..n-1, where M_0 is the density of X_0. Its shape is ``(rows, *theta.shape)``.
    step_size : float, array shaped like theta, or a function of k = 1, 2, ... that returns one
        tau_k. Keep it below the inverse of the curvature of log Z_n. A constant one serves, as
        the iterates are averaged.
    observations, start, iterations, particles, replicates, burn_in, method, candidates
        As in `particle_em`.
    rng, resampling, ess_threshold, qmc, order, workers, executor, progress, checkpoint
        As in `normalizer`.

    Returns
    -------
    FitEstimate
        As from `particle_em`.

    Examples
    --------
    >>> import numpy as np, fkcore as fk
    >>> y = [1.0, 3.0, 2.0]
    >>> def family(theta):  # independent X_t ~ N(theta, 1), seen through noise
    ...     draw = lambda rng, size: rng.normal(theta, 1, size)
    ...     chain = fk.Chain(draw, lambda rng, t, x: draw(rng, len(x)))
    ...     return fk.FeynmanKac(chain, lambda t, previous, x: -((y[t] - x) ** 2) / 2, len(y))
    >>> fit = fk.gradient_ascent(family, lambda t, previous, x, theta: x - theta, start=0.0,
    ...                          step_size=0.3, iterations=40, particles=5000, rng=1)
    >>> round(fit.value, 1)  # the mean of y
    2.0
    """
    checks.function("score", score, "t, previous, x, theta")
    shape = as_parameter("start", start).shape

    def step(k: int) -> np.ndarray:
        given = checks.call("step_size", None, step_size, k) if callable(step_size) else step_size
        tau = as_parameter("step_size", given)
        if tau.shape not in ((), shape) or (tau < 0).any():
            raise ValueError(
                f"step_size must be a number or an array of shape {shape}, with no negative "
                f"entry, not {given!r}."
            )
        return tau

    def update(k: int, theta: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        if gradient.shape != shape:
            raise ValueError(
                f"score returned rows of shape {gradient.shape}. Return one entry for each of "
                f"theta's: rows of shape {shape}."
            )
        return as_parameter("The iterate (is step_size too large?)", theta + step(k) * gradient)

    step(1)
    selection = Selection(resampling, ess_threshold, qmc=qmc, order=order)
    models = with_observations(family, observations)
    iteration = Iteration(models, "score", score, update, method, candidates, selection)
    return iteration.fit(start, iterations, burn_in, particles, replicates, Running(rng, **options))
