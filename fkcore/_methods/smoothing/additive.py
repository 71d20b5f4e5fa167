"""Expectations of sums along the path, under the Feynman-Kac path measure."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, NamedTuple, Unpack

import numpy as np

from ..._engine.core import states
from ..._engine.core.genealogy import Genealogy
from ..._engine.core.model import Model, PairFunction, check_model
from ..._engine.core.quasi import NO_QUASI_DRAW
from ..._engine.core.random import Seed
from ..._engine.core.selection import Selection
from ..._engine.core.swarm import Swarm
from ..._engine.results.estimates import Estimate, with_warning
from ..._engine.results.pooling import OneRun, family_sums, from_logs, one_run_error
from ..._engine.running.blocks import Block, replicate
from ..._engine.running.call import Running, RunningOptions, with_running_options
from ..._engine.running.memory import require_memory, swarm_row_bytes
from ..._engine.running.trials import try_model
from ..._engine.validation import checks
from .backward import CANDIDATES, BackwardKernel, checked_candidates


@with_running_options
def additive_functional(
    model: Model,
    increment: PairFunction,
    *,
    particles: int,
    replicates: int = 1,
    method: str = "genealogical",
    candidates: int | None = CANDIDATES,
    rng: Seed = None,
    resampling: str = "multinomial",
    ess_threshold: float | None = None,
    qmc: bool = False,
    order: Callable[[int, states.State], Any] | None = None,
    **options: Unpack[RunningOptions],
) -> Estimate:
    r"""Estimate the mean of a sum along the path, under the weights of the potentials.

    .. math:: Q_n(S) = E[S G_0 \cdots G_{n-1}] / \gamma_n(1), \quad S = \sum_t s_t(X_{t-1}, X_t)

    Each particle carries the expected sum so far, given where it is. No path is stored, so
    memory does not grow with the horizon. Replicates are pooled by their normalizing constants.

    Parameters
    ----------
    model : FeynmanKac or FiniteModel
    increment : callable
        ``increment(t, previous, x)`` is s_t for t = 0..n, shape (rows,) or (rows, ...). At
        t = 0, ``previous`` is ``x``. It is not called on killed particles or impossible moves.
    method : {"genealogical", "backward"}
        "genealogical" sums along ancestral lines; as they merge, its variance grows like
        n^2 / N. "backward" averages over the parents that a particle might have had, which
        keeps it to n / N (Del Moral, Doucet and Singh, 2010). It needs the chain's
        ``log_density``.
    candidates : int or None
        The parents that "backward" weighs: the true one, and others drawn at random (the PaRIS
        algorithm of Olsson and Westerborn, 2017). None weighs all N, at a cost of N^2 a step.
        Raise it if one move is far shorter than the population is wide.
    particles, replicates, workers, executor, checkpoint
        As in `normalizer`. One run has an error bar only if genealogical and multinomial.
    rng, resampling, ess_threshold, qmc, order, progress
        As in `run`.

    Returns
    -------
    Estimate
        In the shape of one row of ``increment``.

    Examples
    --------
    >>> import numpy as np, fkcore as fk
    >>> walk = fk.Chain(
    ...     lambda rng, size: np.zeros(size),
    ...     lambda rng, t, x: rng.normal(x),
    ...     log_density=lambda t, previous, x: -((x - previous) ** 2) / 2,
    ... )
    >>> model = fk.FeynmanKac(walk, lambda t, previous, x: x - previous, horizon=5)
    >>> squares = fk.additive_functional(model, lambda t, previous, x: (x - previous) ** 2,
    ...                                  particles=2000, replicates=20, method="backward", rng=1)
    >>> round(squares.value)  # four moves tilted to N(1, 1), and a plain one
    9
    """
    check_model(model)
    checks.function("increment", increment, "t, previous, x")
    candidates = checked_candidates("method", method, candidates, model.chain)
    selection = Selection(resampling, ess_threshold, qmc=qmc, order=order)
    one_run = replicates == 1 and candidates == 1 and selection.independent
    terms = [Summand("increment", increment, range(model.horizon + 1))]

    def task(block: Block) -> Averages:
        swarm = Swarm(model, block, selection)
        genealogy = Genealogy(swarm, families=one_run)
        return average(swarm, genealogy, follow_sums(swarm, genealogy, model, terms, candidates))

    blocks = replicate(
        task,
        try_model(Running(rng, **options), model, density=candidates != 1),
        particles=particles,
        replicates=replicates,
        row_bytes=sums_row_bytes(model, particles, candidates),
        steps=model.horizon,
    )
    return pool_averages(blocks, stacked_means(blocks))


def sums_row_bytes(model: Model, particles: int, candidates: int | None, path: int = 0) -> int:
    """What a particle costs in `follow_sums`, if the sums are short."""
    swarm = swarm_row_bytes(model.chain, checks.count("particles", particles), path)
    return swarm + 48 + 16 * (candidates or 1)


class Summand(NamedTuple):
    """A user's function of (t, previous, x), and the times at which it joins the sum."""

    name: str
    function: PairFunction
    times: range


def follow_sums(
    swarm: Swarm, genealogy: Genealogy, model: Model, terms: list[Summand], candidates: int | None
) -> np.ndarray | None:
    """Run the swarm; return each final row's expected sum, (rows, ...), or None if all died."""
    kernel = BackwardKernel(swarm.run, candidates, model.chain.log_density)
    now = SimpleNamespace(sums=None, weights=None)

    def update() -> None:
        genealogy.record()
        t, earlier_weights, now.weights = swarm.t, now.weights, swarm.weights
        alive, due = np.flatnonzero(now.weights > 0), [term for term in terms if t in term.times]
        if now.sums is None:
            if not due:
                return
            now.sums = _zero_sums(swarm, due[0], alive[:4])
        sums = now.sums

        def increments(previous: states.State, x: states.State) -> Any:
            return sum(states.evaluate(name, t, f, t, previous, x, like=sums) for name, f, _ in due)

        if t == 0:
            x = states.take(swarm.states, alive)
            sums[alive] = increments(x, x)
            return
        earlier_sums, sums = sums, np.zeros_like(sums)
        now.sums = sums
        potential = model.log_potential if t < model.horizon else None
        generations = swarm.parents, earlier_weights, swarm.states, swarm.ancestors
        for pairs in kernel.pairs(t, *generations, alive, potential, width=sums[0].size):
            totals = states.take(earlier_sums, pairs.parents.reshape(-1))
            totals[pairs.possible] += increments(pairs.previous, pairs.x)
            if candidates != 1:
                totals = totals.reshape(*pairs.parents.shape, -1)
                totals = np.einsum("mk,mkd->md", pairs.chances, totals)
            sums[alive[pairs.which]] = totals.reshape(-1, *sums.shape[1:])

    for _ in swarm.steps(genealogy, now):
        update()
    if swarm.extinct:
        return None
    update()
    return np.zeros(swarm.rows) if now.sums is None else now.sums


def _zero_sums(swarm: Swarm, term: Summand, rows: np.ndarray) -> np.ndarray:
    """Sums of the shape that ``term`` gives on a few rows, if they fit in memory."""
    ends = (states.take(state, rows) for state in (swarm.previous, swarm.states))
    probe = states.evaluate(term.name, swarm.t, term.function, swarm.t, *ends)
    require_memory(32 * swarm.rows * probe[0].size, f"Have {term.name} return shorter rows.")
    return np.zeros((swarm.rows, *probe.shape[1:]))


class Averages(NamedTuple):
    """What a block sends back. The arrays have one row a replicate."""

    means: Any  # None if the whole block died
    log_normalizers: np.ndarray
    extinct_at: np.ndarray
    cost: int
    missed_quasi: bool
    one_run: OneRun | None


def average(swarm: Swarm, genealogy: Genealogy, values: np.ndarray | None) -> Averages:
    """Average ``values`` over the final rows, with an error bar if the families were followed."""
    means = one_run = None
    if values is not None:
        means = np.einsum(
            "rn,rn...->r...", swarm.weights, values.reshape(*swarm.shape, *values.shape[1:])
        )
        if genealogy.families is not None:
            weights = swarm.weights.T
            gaps = family_sums(
                genealogy.families, weights * (values - means).reshape(swarm.rows, -1)
            )
            error = one_run_error(gaps, 0.0, swarm, family_sums(genealogy.families, weights))
            one_run = OneRun(error.log_error.reshape(means.shape[1:]), error.ancestors[0])
    return Averages(
        means, swarm.log_normalizer, swarm.extinct_at, swarm.cost, swarm.missed_quasi, one_run
    )


def stacked_means(blocks: list[Averages]) -> np.ndarray:
    """Every replicate's means, and zeros for the extinct."""
    shape = next((block.means.shape[1:] for block in blocks if block.means is not None), ())
    return np.concatenate(
        [np.zeros((len(b.extinct_at), *shape)) if b.means is None else b.means for b in blocks]
    )


def relative_log_normalizers(blocks: list[Averages]) -> np.ndarray:
    """Each replicate's log gamma_n(1), less the largest."""
    logs = np.concatenate([block.log_normalizers for block in blocks])
    return logs - logs.max() if logs.max() > -np.inf else logs


def pool_averages(blocks: list[Averages], means: np.ndarray) -> Estimate:
    """The replicates' ``means``, weighted by their normalizing constants."""
    log_normalizers = relative_log_normalizers(blocks)
    with np.errstate(divide="ignore"):
        log_numerators = (np.log(np.abs(means)).T + log_normalizers).T
    estimate = from_logs(
        log_numerators,
        signs=np.sign(means),
        log_denominators=log_normalizers,
        one_run=blocks[0].one_run,
        extinct_at=np.concatenate([block.extinct_at for block in blocks]),
        cost=sum(block.cost for block in blocks),
        zero_is_a_miss=not means.any(),  # one zero entry among others may well be exact
    )
    missed_quasi = any(block.missed_quasi for block in blocks)
    return with_warning(estimate, NO_QUASI_DRAW) if missed_quasi else estimate
