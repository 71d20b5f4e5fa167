"""Derivatives as Feynman-Kac integrals: in a parameter, and in the starting point."""

from collections.abc import Callable
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from ..._engine.core import states
from ..._engine.core.genealogy import Genealogy, trace_lineages, trace_paths
from ..._engine.core.model import Chain, FeynmanKac, Model, PairFunction, check_model
from ..._engine.core.random import Seed
from ..._engine.core.selection import Selection
from ..._engine.core.swarm import Swarm
from ..._engine.integrals import Integral, pool
from ..._engine.results.estimates import Estimate
from ..._engine.running.blocks import Block, replicate
from ..._engine.running.call import Running, RunningOptions, with_running_options
from ..._engine.running.memory import swarm_row_bytes
from ..._engine.running.trials import try_model
from ..._engine.validation import checks
from . import additive
from .additive import Averages, Summand
from .backward import CANDIDATES, checked_candidates


@with_running_options
def sensitivity(
    model: Model,
    h: Callable[[states.State], Any] | None = None,
    *,
    particles: int,
    replicates: int = 1,
    potential_score: PairFunction | None = None,
    transition_score: PairFunction | None = None,
    initial_score: Callable[[states.State], Any] | None = None,
    paths: bool = False,
    method: str = "genealogical",
    candidates: int | None = CANDIDATES,
    rng: Seed = None,
    resampling: str = "multinomial",
    ess_threshold: float | None = None,
    qmc: bool = False,
    order: Callable[[int, states.State], Any] | None = None,
    **options: Unpack[RunningOptions],
) -> Estimate:
    r"""Estimate the derivative of log gamma_n(1), or of Q_n(h), in a parameter of the model.

    A score is the derivative of a log in the parameter, and Gamma is the sum of the scores
    along the path. Then :math:`d \log \gamma_n(1) = Q_n(\Gamma)`, and
    :math:`d Q_n(h) = Q_n(h [\Gamma - Q_n(\Gamma)])`. The parameter must not move the support of a
    law, the zeros of a potential, or h.

    Parameters
    ----------
    model : FeynmanKac or FiniteModel
        At the parameter's value.
    h : callable, optional
        ``h(x)`` of X_n, shape (rows,) or (rows, ...). Without it, log gamma_n(1) is derived.
    potential_score, transition_score, initial_score : callable
        At least one of: ``potential_score(t, previous, x)``, of log G_t for t = 0..n-1;
        ``transition_score(t, previous, x)``, of log M_t for t = 1..n; ``initial_score(x)``, of
        the log density of X_0. Each is (rows,), or (rows, p) for p parameters.
    paths : bool
        Hand ``h`` whole paths, shape (rows, n + 1, ...). It needs the genealogical method.
    method, candidates
        As in `additive_functional`.
    particles, replicates, workers, executor, checkpoint
        As in `normalizer`.
    rng, resampling, ess_threshold, qmc, order, progress
        As in `run`.

    Returns
    -------
    Estimate
        In the shape of a row of ``h`` followed by that of a row of the scores.

    Examples
    --------
    With G_t = exp(theta (X_t - X_{t-1})), four moves of the walk gain a drift of theta.

    >>> import numpy as np, fkcore as fk
    >>> walk = fk.Chain(lambda rng, size: np.zeros(size), lambda rng, t, x: rng.normal(x))
    >>> model = fk.FeynmanKac(walk, lambda t, previous, x: 0.5 * (x - previous), horizon=5)
    >>> options = dict(potential_score=lambda t, previous, x: x - previous, particles=50_000, rng=1)
    >>> round(fk.sensitivity(model, **options).value)  # of log gamma_n(1) = 2 theta^2
    2
    >>> round(fk.sensitivity(model, lambda x: x, **options).value)  # of Q_n(X_n) = 4 theta
    4
    """
    check_model(model)
    terms = _scores(model.horizon, potential_score, transition_score, initial_score)
    candidates = checked_candidates("method", method, candidates, model.chain)
    if h is not None:
        checks.function("h", h, "x")
    if paths and (h is None or candidates != 1):
        raise ValueError('paths=True needs a function h of them, and method="genealogical".')
    selection = Selection(resampling, ess_threshold, qmc=qmc, order=order)
    one_run = replicates == 1 and candidates == 1 and selection.independent

    def task(block: Block) -> list[Averages]:
        """The averages of Gamma, or those of the covariance, of h and of Gamma."""
        swarm = Swarm(model, block, selection)
        genealogy = Genealogy(swarm, families=one_run, paths=paths)
        sums = additive.follow_sums(swarm, genealogy, model, terms, candidates)
        of_sums = additive.average(swarm, genealogy, sums)
        if h is None or sums is None:
            return [of_sums] * (1 if h is None else 3)
        x = swarm.states
        if paths:
            lineages = trace_lineages(genealogy.ancestors, np.arange(swarm.rows))
            x = trace_paths(genealogy.generations, lineages)
        values = states.evaluate("h", swarm.t, h, x)
        of_h = additive.average(swarm, genealogy, values)
        products = _outer(
            values - np.repeat(of_h.means, block.particles, axis=0),
            sums - np.repeat(of_sums.means, block.particles, axis=0),
        )
        return [additive.average(swarm, genealogy, products), of_h, of_sums]

    results = replicate(
        task,
        try_model(Running(rng, **options), model, density=candidates != 1),
        particles=particles,
        replicates=replicates,
        row_bytes=additive.sums_row_bytes(
            model, particles, candidates, model.horizon if paths else 0
        ),
        steps=model.horizon,
    )
    blocks, *factors = map(list, zip(*results, strict=True))
    means = additive.stacked_means(blocks)
    shares = np.exp(additive.relative_log_normalizers(blocks))
    if factors and shares.any():  # the covariance between replicates joins that within them
        gaps = [m - np.average(m, 0, shares) for m in map(additive.stacked_means, factors)]
        means = means + _outer(*gaps)
    return additive.pool_averages(blocks, means)


def _outer(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Row by row."""
    product = left.reshape(len(left), -1, 1) * right.reshape(len(right), 1, -1)
    return product.reshape(*left.shape, *right.shape[1:])


def _scores(horizon: int, potential: Any, transition: Any, initial: Any) -> list[Summand]:
    """The scores that were given, each with the times at which it counts."""
    terms = []
    if initial is not None:
        checks.function("initial_score", initial, "x")
        terms.append(Summand("initial_score", lambda t, previous, x: initial(x), range(1)))
    for term in (
        Summand("potential_score", potential, range(horizon)),
        Summand("transition_score", transition, range(1, horizon + 1)),
    ):
        if term.function is not None:
            checks.function(term.name, term.function, "t, previous, x")
            terms.append(term)
    if not terms:
        raise TypeError(
            "sensitivity needs to know where the parameter acts. Give potential_score, "
            "transition_score or initial_score."
        )
    return terms


@with_running_options
def semigroup_gradient(
    step: Callable[[np.random.Generator, int, np.ndarray], tuple[Any, Any]],
    gradient: Callable[[np.ndarray], Any],
    start: ArrayLike,
    *,
    horizon: int,
    particles: int,
    replicates: int = 1,
    direction: ArrayLike | None = None,
    rng: Seed = None,
    resampling: str = "multinomial",
    ess_threshold: float | None = None,
    **options: Unpack[RunningOptions],
) -> Estimate:
    r"""Estimate the gradient of an expectation in the chain's starting point.

    .. math:: \nabla_x E[f(X_n) | X_0 = x] = E[\nabla f(X_n) J_n \cdots J_1]

    Here :math:`X_t = F_t(X_{t-1}, \text{noise})`, and J_t is the Jacobian of F_t in the state. Each
    particle carries that product scaled to norm 1 (in one dimension, its sign), and the growth of
    the norm is its potential. The estimate is unbiased. F_t and f must be continuous.

    Parameters
    ----------
    step : callable
        ``step(rng, t, x)`` returns the pair (X_t, J_t), from the same noise. Their shapes are
        (rows,) and (rows,), or (rows, d) and (rows, d, d), with :math:`J_{ij} = dF_i / dx_j` in
        ``J[:, i, j]``. A Jacobian common to all rows may leave out the first axis.
    gradient : callable
        ``gradient(x)`` is the gradient of f, in the shape of ``x``.
    start : float or array, shape (d,)
    horizon : int
        n, the number of moves.
    direction : array in the shape of ``start``, optional
        Give only the derivative along this vector, so that a particle carries d numbers, not d^2.
    particles, replicates, workers, executor, checkpoint
        As in `normalizer`.
    rng, resampling, ess_threshold, progress
        As in `run`.

    Returns
    -------
    Estimate
        In the shape of ``start``, or a scalar with ``direction``.

    Examples
    --------
    >>> import numpy as np, fkcore as fk
    >>> def step(rng, t, x):
    ...     slope = rng.normal(-2.0, 0.5, size=x.shape)
    ...     return slope * x, slope
    >>> g = fk.semigroup_gradient(step, np.ones_like, 1.0, horizon=3, particles=20_000, rng=1)
    >>> round(g.value)  # E[X_3] = (-2)^3 x
    -8
    """
    checks.function("step", step, "rng, t, x")
    checks.function("gradient", gradient, "x")
    origin = _point("start", start)
    d = origin.size
    along = np.eye(d) if direction is None else _point("direction", direction)
    if direction is not None and (along.shape != origin.shape or not along.any()):
        raise ValueError(f"direction must be a non-zero vector shaped as start, {origin.shape}.")

    def initial(rng: np.random.Generator, size: int) -> states.State:
        tangent = np.tile(along.reshape(d, -1), (size, 1, 1))
        return _projected(np.full((size, *origin.shape), origin), tangent)

    def move(rng: np.random.Generator, t: int, state: states.State) -> states.State:
        x, jacobian = _moved(t, step(rng, t, state["x"]), state["x"])
        unit = state["unit"]
        return _projected(x, jacobian * unit if d == 1 else jacobian @ unit)

    def log_growth(t: int, previous: states.State, state: states.State) -> np.ndarray:
        with np.errstate(divide="ignore"):  # a flat map ends the particle's contribution
            return np.log(state["growth"])

    def derivative(state: states.State) -> np.ndarray:
        slope = states.evaluate("gradient", model.horizon, gradient, state["x"], like=state["x"])
        rows = np.einsum("n,ni,nij->nj", state["growth"], slope.reshape(-1, d), state["unit"])
        return rows.reshape(slope.shape) if direction is None else rows[:, 0]

    model = FeynmanKac(Chain(initial, move), log_growth, horizon)
    selection = Selection(resampling, ess_threshold)
    blocks = replicate(
        Integral(model, selection, replicates == 1 and selection.independent, derivative),
        try_model(Running(rng, **options), model),
        particles=particles,
        replicates=replicates,
        row_bytes=swarm_row_bytes(model.chain, checks.count("particles", particles)) + 8 * d * d,
        steps=model.horizon,
    )
    # A component that is always 0, beside others that are not, is exact rather than missed.
    return pool([block._replace(indicator=not block.signs.any()) for block in blocks])


def _point(name: str, value: ArrayLike) -> np.ndarray:
    point = np.asarray(value, dtype=float)
    if point.ndim > 1 or point.size == 0 or not np.isfinite(point).all():
        raise ValueError(f"{name} must be a finite number or vector, not {value!r}.")
    return point


def _moved(t: int, result: Any, before: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What ``step`` returned, with the Jacobians as (rows, d, d)."""
    if not isinstance(result, tuple) or len(result) != 2:
        raise TypeError(f"step must return a pair (x, jacobian), and did not at step {t}.")
    x = states.checked("step", t, result[0], len(before), before, given=before)
    jacobian = np.asarray(result[1])
    shape, d = (*x.shape, *x.shape[1:]), x[0].size
    if jacobian.shape not in (shape, shape[1:]):
        raise ValueError(
            f"step returned a jacobian of shape {jacobian.shape} at step {t}, not {shape}."
        )
    if not np.isfinite(jacobian).all():
        raise ValueError(f"step returned a jacobian with NaN or inf at step {t}. Return numbers.")
    return x, jacobian.reshape(-1, d, d)


def _projected(x: np.ndarray, tangent: np.ndarray) -> states.State:
    """A particle's state: its place, and its tangent as a norm and a point of the unit sphere."""
    norm = np.sqrt(np.einsum("nij,nij->n", tangent, tangent))
    return {"x": x, "growth": norm, "unit": tangent / np.where(norm > 0, norm, 1)[:, None, None]}
