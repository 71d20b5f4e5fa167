"""Excursion splitting: the chance that a chain reaches a target before it is stopped."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np

from ..._engine.core import states
from ..._engine.core.model import Chain, check_chain
from ..._engine.core.random import Seed
from ..._engine.core.states import State
from ..._engine.jumps import JumpProcess
from ..._engine.results.estimates import extend, with_warning
from ..._engine.running.blocks import replicate
from ..._engine.running.call import Running, RunningOptions, with_running_options
from ..._engine.running.memory import swarm_row_bytes
from ..._engine.running.trials import try_chain
from ..._engine.validation import checks
from ..shared.arguments import budget, checked_error, checked_levels
from ..shared.probability import AtMostOne
from ..shared.sizing import Budget
from ..shared.weighted_sample import SampledEstimate, pool_samples
from .ensembles import questions
from .excursions import Hits, Splitting
from .sizing import SizedSplitting

_MOVES = 100_000  # the default budget, for each particle of each replicate
_SIZED_MOVES = 5_000_000_000  # and for a run that sizes itself
_JUMPS = 200_000_000  # and for a process
_MOST_BYTES = 2**30  # of one population
_BLOCK_ROWS = 16_384  # most steps move only a few stragglers, so a block must be large


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class HittingEstimate(SampledEstimate, AtMostOne):
    """A probability, with a sample of the states at the hit (``states``, ``weights``, `mean`).

    Attributes
    ----------
    times : ndarray
        The time of the hit, for each row of ``states``.
    paths : list or None
        With ``keep_paths``, X_0 up to the hit for each row: shape (time + 1, ...).
    """

    times: np.ndarray
    paths: list[State] | None


@with_running_options
def hitting_probability(
    chain: Chain | JumpProcess,
    score: Callable[[np.ndarray, State], Any],
    target: float,
    *,
    stop: Callable[[np.ndarray, State], Any],
    levels: Sequence[float] | np.ndarray | None = None,
    particles: int = 1000,
    replicates: int = 1,
    relative_error: float | None = None,
    keep_paths: bool = False,
    rng: Seed = None,
    max_cost: int | None = None,
    max_steps: int = 100_000,
    **options: Unpack[RunningOptions],
) -> HittingEstimate:
    """Estimate the chance that ``score`` reaches ``target`` before ``stop`` is true, without bias.

    Particles move until they reach the next level of the score or stop, and clones of the first
    kind replace the second. The estimate is the product of the shares that got through. By
    default the levels follow the particles, so that up to about half stop each time: adaptive
    multilevel splitting, in a form that ties and adaptation leave unbiased (Bréhier and others,
    2016). Only particles that have yet to reach the level are moved.

    Clones restart at different times, so ``t`` is an integer array, one entry a row, in
    ``score``, ``stop`` and the chain's ``step``.

    Parameters
    ----------
    chain : Chain or JumpProcess
        A process is run as a weighted ensemble, which always sizes itself, by default to 5%. ``t``
        then holds real times, and ``max_cost`` counts jumps.
    score : callable
        ``score(t, x)``, shape (rows,). Below the target it only guides: the more closely it
        ranks states by their chance of the hit, the smaller the error.
    target : float
        A start at or above it is a hit. The target also wins a tie with ``stop``.
    stop : callable
        ``stop(t, x)``, booleans of shape (rows,). It is first asked after one move.
    levels : sequence of float, optional
        Increasing levels up to the target, to use instead of adaptive ones.
    particles : int
        The size of each replicate.
    replicates : int
        Independent runs. A single run takes its error bar from its genealogy, and warns if that
        rests on a few ancestors.
    relative_error : float, optional
        The standard error wanted, as a fraction of the estimate. The run then sizes itself:
        trials grow from ``particles`` until their replicates are steady, and fix the size of a
        final run of at least 32 ``replicates``. A score that ranks states badly needs this, as
        too small a population then comes out far too low in nearly every run.
    keep_paths : bool
        Return the paths that hit.
    max_cost : int, optional
        The most moves, shared equally by the replicates. By default, 100,000 for each particle,
        or 5e9 with ``relative_error``.
    max_steps : int
        The longest that one path may run.
    rng, workers, executor, progress, checkpoint
        As in `normalizer`.

    Returns
    -------
    HittingEstimate
        With the law given the hit as ``states``, ``times``, ``paths``, ``weights`` and
        ``mean(h)``. ``extinct_at`` counts levels. If every particle stops, the estimate is 0,
        with a warning that gives the level reached.

    Raises
    ------
    RuntimeError
        If ``max_cost`` or ``max_steps`` is spent. The message gives the level reached.

    Warns
    -----
    EstimateWarning
        If ``max_cost`` ends before the replicates are steady, or before the error is reached.

    Examples
    --------
    A gambler with 1 coin, who wins one game in three, hopes to reach 20.

    >>> import numpy as np, fkcore as fk
    >>> game = fk.Chain(
    ...     lambda rng, size: np.ones(size),
    ...     lambda rng, t, x: x + np.where(rng.random(len(x)) < 1 / 3, 1, -1),
    ... )
    >>> p = fk.hitting_probability(
    ...     game, lambda t, x: x, 20, stop=lambda t, x: x == 0, replicates=20, rng=1
    ... )
    >>> round(p.value * (2**20 - 1))  # exactly, 1
    1
    """
    checks.function("score", score, "t, x")
    checks.function("stop", stop, "t, x")
    target = checks.number("target", target)
    if isinstance(chain, JumpProcess):
        questions.refuse_options(levels=levels, keep_paths=keep_paths)
        sizes = 0.05 if relative_error is None else relative_error, budget(max_cost, _JUMPS)
        pooled, sample = questions.hitting(
            chain, score, target, stop, *sizes, Running(rng, **options)
        )
        return extend(pooled, HittingEstimate, **sample)
    check_chain(chain)
    particles = checks.count("particles", particles, minimum=2)
    replicates = checks.count("replicates", replicates)
    error = None if relative_error is None else checked_error(relative_error)
    task = Splitting(
        chain,
        score,
        target,
        stop,
        None if levels is None else checked_levels(levels, "target", target),
        replicates,
        keep_paths,
        budget(
            max_cost, _MOVES * particles * replicates if relative_error is None else _SIZED_MOVES
        ),
        checks.count("max_steps", max_steps),
    )
    row_bytes = 2 * swarm_row_bytes(chain, particles)
    running = try_chain(
        Running(rng, **options),
        Chain(chain.initial, lambda rng, t, x: chain.step(rng, np.full(states.size(x), t), x)),
        lambda x: score(np.zeros(states.size(x), np.int64), x),
        splits=True,
    )

    def simulate(size: int, count: int, most_moves: int, final: bool) -> list[Hits]:
        return replicate(
            replace(task, replicates=count, keep_paths=keep_paths and final, max_cost=most_moves),
            running,
            particles=size,
            replicates=count if error is None else [count],
            row_bytes=row_bytes,
            least_rows=_BLOCK_ROWS,
            log_estimates=lambda hits: hits.sample.log_stages[:, -1],
        )

    if error is None:
        return _pooled(simulate(particles, replicates, task.max_cost, True), task, particles, 0)
    spent = Budget(0, running)
    sized = SizedSplitting(simulate, spent, particles, _MOST_BYTES // row_bytes)
    for asked, spent.max_cost in running.requests(error, task.max_cost):
        hits = sized.run(asked, replicates)
    return with_warning(_pooled([hits], task, 1, spent.cost), sized.doubt(error))


def _pooled(
    blocks: list[Hits], task: Splitting, particles: int, other_cost: int
) -> HittingEstimate:
    return pool_samples(
        [block.sample for block in blocks],
        HittingEstimate,
        particles=particles,
        pilot_cost=other_cost,
        if_extinct=(
            f"Every path stopped, at level {max(block.highest for block in blocks):.6g} at best, "
            f"and the target is {task.target:.6g}. The estimate 0 has no error bar. The event may "
            "be impossible; if not, use more particles, or a score that rises more gradually."
        ),
        times=np.concatenate([block.times for block in blocks]),
        paths=[path for block in blocks for path in block.paths] if task.keep_paths else None,
    )
