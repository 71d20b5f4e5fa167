"""The three ways to run a model: `run`, `normalizer` and `estimate`."""

from collections.abc import Callable, Sequence
from typing import Any, Unpack

import numpy as np

from .core.genealogy import Genealogy
from .core.model import Model, check_model
from .core.quasi import NO_QUASI_DRAW
from .core.random import Seed
from .core.selection import Selection
from .core.states import State
from .core.swarm import Swarm
from .integrals import Integral, Sums, pool
from .results.estimates import Estimate
from .results.population import Population
from .running.blocks import Block, Summary, replicate
from .running.call import Running, RunningOptions, with_running_options
from .running.memory import swarm_row_bytes
from .running.trials import try_model
from .validation import checks


@with_running_options
def run(
    model: Model,
    *,
    particles: int,
    keep_paths: bool = False,
    rng: Seed = None,
    resampling: str = "multinomial",
    ess_threshold: float | None = None,
    select_every: int = 1,
    mckean_alpha: float = 0.0,
    qmc: bool = False,
    order: Callable[[int, State], Any] | None = None,
    **options: Unpack[RunningOptions],
) -> Population:
    r"""Run one population to the horizon n, and return it for inspection.

    For t = 0..n-1, the particles are weighed by G_t, selected in proportion, and moved. The
    product of the mean weights estimates gamma_n(1) without bias.

    Parameters
    ----------
    model : FeynmanKac or FiniteModel
    particles : int
        N, the size of the population.
    keep_paths : bool
        Keep the genealogy, in memory proportional to N n.
    rng : int, SeedSequence or Generator, optional
        The same arguments and seed give the same bits.
    resampling : {"multinomial", "systematic", "stratified", "residual"}
    ess_threshold : float, optional
        Select only when the effective sample size is below this fraction of N.
    select_every : int
        Select only after every so many potentials. Weights carry over between selections.
    mckean_alpha : float
        A particle stays with probability :math:`\alpha G / \max(1, \max G)`, and only the others
        are drawn anew (Cérou, Del Moral and Guyader, 2008, (1.4)). It needs multinomial resampling.
    qmc : bool
        Sequential quasi-Monte Carlo. The particles are sorted and selected systematically, and
        the uniform, normal and exponential draws of the step, one row a particle, come from a
        randomly shifted lattice.
    order : callable, optional
        With ``qmc``, ``order(t, x)`` is the key to sort by, shape (rows,). The default is a
        scalar state itself, and a Hilbert curve through any other.
    progress : bool, optional
        By default, a call of over two seconds shows its progress in a terminal and in Jupyter.
    workers, executor, checkpoint
        As in `normalizer`. One population is shared only if its chain is not vectorized.

    Returns
    -------
    Population

    Examples
    --------
    >>> import numpy as np, fkcore as fk
    >>> walk = fk.Chain(lambda rng, size: np.zeros(size), lambda rng, t, x: rng.normal(x))
    >>> model = fk.FeynmanKac(walk, lambda t, previous, x: x - previous, horizon=5)
    >>> population = fk.run(model, particles=20_000, rng=1)
    >>> round(population.weights @ population.states)  # each of four potentials adds 1
    4
    """
    selection = Selection(resampling, ess_threshold, select_every, mckean_alpha, qmc, order)

    def task(block: Block) -> Population:
        swarm = Swarm(model, block, selection)
        genealogy = Genealogy(swarm, products=True, paths=keep_paths)
        ess = np.zeros(model.horizon)
        for t in swarm.steps(genealogy, ess):
            genealogy.record()
            ess[t] = swarm.ess[0]
        genealogy.record()
        swarm.forget_parents()
        if swarm.missed_quasi:
            checks.warn(NO_QUASI_DRAW)
        if swarm.extinct:
            checks.warn(f"Every particle was killed at step {swarm.t}: the normalizer is 0.")
        weights, log_normalizer = swarm.weights[0], float(swarm.log_normalizer[0])
        log_plain_weights = np.full(swarm.rows, log_normalizer - np.log(swarm.rows))
        if not swarm.extinct:
            log_plain_weights += 0.0 if swarm.carried is None else swarm.carried[0]
            log_plain_weights -= genealogy.log_products
        return Population(
            states=swarm.states,
            weights=weights,
            log_plain_weights=log_plain_weights,
            log_normalizer=log_normalizer,
            ess=ess,
            extinct_at=swarm.t if swarm.extinct else None,
            cost=swarm.cost,
            _generations=genealogy.generations,
            _ancestors=genealogy.ancestors,
        )

    return _launch(task, Running(rng, **options), model, particles, None, keep_paths)[0]


@with_running_options
def normalizer(
    model: Model,
    *,
    particles: int,
    replicates: int = 1,
    rng: Seed = None,
    resampling: str = "multinomial",
    ess_threshold: float | None = None,
    select_every: int = 1,
    mckean_alpha: float = 0.0,
    qmc: bool = False,
    order: Callable[[int, State], Any] | None = None,
    **options: Unpack[RunningOptions],
) -> Estimate:
    r"""Estimate the normalizing constant of a model, without bias.

    .. math:: \gamma_n(1) = E[G_0 \cdots G_{n-1}]

    Parameters
    ----------
    model : FeynmanKac or FiniteModel
    particles : int
        The size of each replicate.
    replicates : int
        Independent runs, whose spread gives the error bar. A single run has one only under plain
        multinomial selection, from its genealogy (Lee and Whiteley, 2018).
    workers : int
        Cores to share the replicates, or -1 for all. If the chain is not vectorized, they share
        the particles.
    executor : concurrent.futures.Executor, optional
        Runs the replicates instead: a process pool, or Dask's ``client.get_executor()``.
        Neither this nor ``workers`` changes a bit of the result.
    checkpoint : path, optional
        A file that keeps the finished work. The same call, made again, goes on where it was
        stopped, and gives the same bits.
    rng, resampling, ess_threshold, select_every, mckean_alpha, qmc, order, progress
        As in `run`.

    Returns
    -------
    Estimate
        A scalar, with ``samples`` of shape (replicates,).

    Examples
    --------
    >>> import numpy as np, fkcore as fk
    >>> walk = fk.Chain(lambda rng, size: np.zeros(size), lambda rng, t, x: rng.normal(x))
    >>> model = fk.FeynmanKac(walk, lambda t, previous, x: x - previous, horizon=5)
    >>> round(fk.normalizer(model, particles=5000, replicates=20, rng=1).log_value, 1)  # 4 / 2
    2.0
    """
    selection = Selection(resampling, ess_threshold, select_every, mckean_alpha, qmc, order)
    task = Integral(model, selection, one_run=replicates == 1 and selection.independent)
    return pool(_launch(task, Running(rng, **options), model, particles, replicates))


@with_running_options
def estimate(
    model: Model,
    h: Callable[[State], Any],
    *,
    particles: int,
    replicates: int = 1,
    measure: str = "plain",
    given: Callable[[State], Any] | None = None,
    paths: bool = False,
    rng: Seed = None,
    resampling: str = "multinomial",
    ess_threshold: float | None = None,
    select_every: int = 1,
    mckean_alpha: float = 0.0,
    qmc: bool = False,
    order: Callable[[int, State], Any] | None = None,
    **options: Unpack[RunningOptions],
) -> Estimate:
    r"""Estimate an expectation under the plain chain: the potentials steer and divide out.

    .. math:: E[h(X_n)] = \gamma_n(h / (G_0 \cdots G_{n-1}))

    This is (2.18) of Del Moral and Garnier (2005), and with ``given`` their (2.20). A ratio
    (``given``, or ``measure="eta"``) pools numerators and denominators over the replicates;
    anything else is unbiased.

    Parameters
    ----------
    model : FeynmanKac or FiniteModel
    h : callable
        ``h(x)`` returns one number a particle, shape (rows,), or one row, shape (rows, ...).
    measure : {"plain", "gamma", "eta"}
        The expectation under the plain chain, gamma_n(h), or eta_n(h).
    given : callable, optional
        ``given(x)`` is an event to condition on, booleans of shape (rows,).
    paths : bool
        Hand ``h`` and ``given`` whole paths, shape (rows, n + 1, ...).
    particles, replicates, workers, executor, checkpoint
        As in `normalizer`.
    rng, resampling, ess_threshold, select_every, mckean_alpha, qmc, order, progress
        As in `run`.

    Returns
    -------
    Estimate
        In the shape of one row of ``h``.

    Examples
    --------
    >>> import numpy as np, fkcore as fk
    >>> walk = fk.Chain(lambda rng, size: np.zeros(size), lambda rng, t, x: rng.normal(x))
    >>> model = fk.FeynmanKac(walk, lambda t, previous, x: 1.4 * (x - previous), horizon=10)
    >>> p = fk.estimate(model, lambda x: x >= 15, particles=2000, replicates=100, rng=1)
    >>> print(f"{p.value:.0e}")  # exactly, 1.05e-06
    1e-06
    """
    checks.function("h", h, "x")
    checks.choice("measure", measure, ("plain", "gamma", "eta"))
    if given is not None:
        checks.function("given", given, "x")
    selection = Selection(resampling, ess_threshold, select_every, mckean_alpha, qmc, order)
    one_run = replicates == 1 and selection.independent
    task = Integral(model, selection, one_run, h, measure, given, paths)
    running, readers = Running(rng, **options), [] if paths else [h]
    return pool(_launch(task, running, model, particles, replicates, paths, readers))


def _launch(
    task: Callable[[Block], Summary],
    running: Running,
    model: Model,
    particles: int,
    replicates: int | None,
    paths: bool = False,
    readers: Sequence[Callable[[State], Any]] = (),
) -> list[Summary]:
    """Without ``replicates`` it is one population, which runs here."""
    check_model(model)
    particles = checks.count("particles", particles)
    row_bytes = swarm_row_bytes(model.chain, particles, model.horizon + 1 if paths else 0)
    return replicate(
        task,
        try_model(running, model, *readers),
        particles=particles,
        replicates=1 if replicates is None else replicates,
        here=replicates is None,
        row_bytes=row_bytes,
        steps=model.horizon,
        log_estimates=_log_estimates,
    )


def _log_estimates(summary: Any) -> np.ndarray:
    """Those of one positive number, and otherwise none."""
    if not isinstance(summary, Sums) or summary.signed or summary.log_denominators is not None:
        return np.empty(0)
    return summary.log_sizes if summary.log_sizes.ndim == 1 else np.empty(0)
