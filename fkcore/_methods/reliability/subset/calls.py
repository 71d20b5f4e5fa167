"""The subset method: P(score(X) >= threshold), through nested level sets."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np

from ...._engine.core import states
from ...._engine.core.model import Chain
from ...._engine.core.random import Seed, stream
from ...._engine.core.states import State
from ...._engine.results.estimates import Estimate, with_warning
from ...._engine.running.blocks import replicate
from ...._engine.running.call import Running, RunningOptions, with_running_options
from ...._engine.running.memory import require_memory
from ...._engine.running.trials import try_chain, try_function
from ...._engine.validation import checks
from ...._engine.validation.advice import as_text
from ...shared.arguments import budget, checked_levels
from ...shared.laws import GivenLaws, Laws
from ...shared.probability import AtMostOne
from ...shared.weighted_sample import SampledEstimate, pool_samples
from ..fitting import WeightedPoints
from .audit import LEAST_COST, Audit
from .chains import AdaptiveLevels, FixedLevels, LevelSets, Stage, evaluations

_EVALUATIONS = 10_000  # the default budget, for each particle of each replicate
_PILOT_SIZES = (60, 1000)
_A_POPULATION = 20  # rows


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SubsetEstimate(SampledEstimate, AtMostOne):
    """A probability, with a sample given the event (``states``, ``weights`` and `mean`).

    Attributes
    ----------
    levels : ndarray
        The increasing levels of the score. The last is the threshold.
    """

    levels: np.ndarray

    @property
    def level_probabilities(self) -> Estimate:
        """P(score(X) >= level) for each of the ``levels``."""
        return self._stages()


@with_running_options
def subset_method(
    initial: Callable[[np.random.Generator, int], State],
    score: Callable[[State], Any],
    threshold: float,
    *,
    propose: Callable[[np.random.Generator, float, State], State],
    levels: Sequence[float] | np.ndarray | None = None,
    moves: int = 10,
    particles: int = 1000,
    replicates: int = 1,
    rng: Seed = None,
    max_cost: int | None = None,
    **options: Unpack[RunningOptions],
) -> SubsetEstimate:
    r"""Estimate the chance of a high score on any state space: a tail, a volume or a count.

    .. math:: P(\text{score}(X) \ge \text{threshold})

    With :math:`A_p = \{\text{score} \ge \text{level}_p\}`, the probability is the product of the
    :math:`P(A_{p+1} | A_p)`. Each factor is the share of the states of Markov chains within A_p
    that lie in A_{p+1}, and the next chains start from those. A small pilot run chooses the levels,
    which are then frozen, so the estimate is unbiased.

    Parameters
    ----------
    initial : callable
        ``initial(rng, size)`` draws ``size`` rows of X: an array, or a dict of arrays.
    score : callable
        ``score(x)`` has shape (rows,), and leaves ``x`` unchanged. Ties and -inf are allowed.
    threshold : float
    propose : callable
        ``propose(rng, level, x)`` returns a neighbour of each row, and may overwrite ``x``. It
        must be reversible for the law of X, as any symmetric change is for a uniform law. The
        neighbour is accepted if its score is at least ``level``.
    levels : sequence of float, optional
        Increasing levels up to the threshold, to use instead of a pilot's.
    moves : int
        Steps of each chain at each level. The pilot adds more where a plateau needs them.
    particles : int
        The number of chains in each replicate.
    replicates : int
        Independent runs on the same levels. A single run takes its error bar from its genealogy,
        and warns if that rests on a few ancestors.
    max_cost : int, optional
        The most evaluations of the score, pilot included. By default, 10,000 for each particle.
    rng, workers, executor, progress, checkpoint
        As in `normalizer`.

    Returns
    -------
    SubsetEstimate
        With ``levels``, ``level_probabilities``, and the law given the event as ``states``,
        ``weights`` and ``mean(h)``. ``cost`` counts evaluations of the score.

    Raises
    ------
    RuntimeError
        If ``max_cost`` does not reach the threshold. The message gives the level reached.

    Examples
    --------
    Count the strings of 30 bits that have at least 29 ones.

    >>> import numpy as np, fkcore as fk
    >>> def redraw_a_bit(rng, level, x):
    ...     x[np.arange(len(x)), rng.integers(30, size=len(x))] = rng.random(len(x)) < 0.5
    ...     return x
    >>> p = fk.subset_method(
    ...     lambda rng, size: rng.random((size, 30)) < 0.5, lambda x: x.sum(axis=1), 29,
    ...     propose=redraw_a_bit, moves=40, particles=2000, rng=1,
    ... )
    >>> round(p.value * 2**30, -1)  # exactly, 31
    30.0
    """
    checks.function("initial", initial, "rng, size")
    checks.function("score", score, "x")
    checks.function("propose", propose, "rng, level, x")
    problem = LevelSets(
        initial,
        lambda rng, level, step, x: propose(rng, level, states.copy(x)),
        score,
        checks.number("threshold", threshold),
    )
    chain = Chain(initial, lambda rng, t, x: propose(rng, -math.inf, x))
    running = try_chain(Running(rng, **options), chain, score, name="propose")
    return _solve(problem, levels, moves, particles, replicates, max_cost, running)


@with_running_options
def subset_simulation(
    score: Callable[[Any], Any],
    threshold: float,
    *,
    inputs: GivenLaws,
    vectorized: bool = True,
    moves: int = 10,
    particles: int = 1000,
    replicates: int = 1,
    rng: Seed = None,
    max_cost: int | None = None,
    **options: Unpack[RunningOptions],
) -> SubsetEstimate:
    r"""Estimate :math:`P(\text{score}(X) \ge \text{threshold})` for random inputs X, without bias.

    This is `subset_method` on standard normals Z, which quantiles map to the inputs. Its move,
    :math:`\sqrt{1 - s^2} Z + s N(0, I)`, works in any dimension; the pilot tunes s at each level,
    and fits a rough boundary that spares the score most of the proposals that it would refuse. A
    last audit by wide draws, for a tenth of the cost at most, warns of modes that the score hid.
    `failure_probability` usually needs far fewer evaluations.

    Parameters
    ----------
    score : callable
        ``score(x)`` maps shape (rows, inputs) to (rows,). For a limit state that fails when
        g(x) <= 0, give -g and a threshold of 0.
    threshold : float
    inputs : int, or list or dict of laws
        As in `failure_probability`. A dict gives the score a dict of arrays.
    vectorized : bool
        If False, ``score`` gets one sample a call, and workers share the chains of a level.
    moves, particles, replicates, max_cost
        As in `subset_method`. A level costs at most ``moves * particles`` evaluations a
        replicate, and divides the probability by 5 to 15.
    rng, workers, executor, progress, checkpoint
        As in `normalizer`.

    Returns
    -------
    SubsetEstimate
        As from `subset_method`. ``states`` holds failing inputs, shape (rows, inputs).

    Examples
    --------
    >>> import fkcore as fk
    >>> from scipy import stats
    >>> loads = [stats.expon()] * 3
    >>> p = fk.subset_simulation(lambda x: x.sum(axis=1), 20.3, inputs=loads, replicates=10, rng=1)
    >>> round(p.log_value)  # exactly, -14.87
    -15
    """
    checks.function("score", score, "x")
    laws = Laws("inputs", inputs)

    def within_reach(z: np.ndarray) -> State:
        if len(z) >= _A_POPULATION:
            laws.require_reach(z)
        return laws(z)

    threshold = checks.number("threshold", threshold)
    problem = LevelSets.of_normals(laws.dimension, within_reach, score, threshold)
    running = Running(rng, **options)
    try_function(running, score, laws(laws.some_normals))
    result = _solve(problem, None, moves, particles, replicates, max_cost, running)
    laws.require_reach(np.asarray(result.states), result.weights)
    allowance = max(result.cost // 10, LEAST_COST)
    if max_cost is not None:
        allowance = min(allowance, int(max_cost) - result.cost)
    audit = Audit(lambda z: score(laws(z)), threshold, allowance, running.rng)
    missed = audit.missed(result, WeightedPoints(np.asarray(result.states), result.weights))
    result = dataclasses.replace(
        result,
        states=laws(result.states),
        cost=result.cost + audit.cost,
        notes=(*result.notes, *audit.notes),
    )
    if missed:
        result = with_warning(
            result,
            "The score does not lead to all of the event, so the estimate is too low. Wide draws "
            f"found a further {missed.multiple:.2g} times as much near "
            f"{as_text(laws.row(missed.point))}. Use failure_probability, which samples every "
            "mode that it finds.",
        )
    return result


def _solve(
    problem: LevelSets,
    levels: Any,
    moves: int,
    particles: int,
    replicates: int,
    max_cost: int | None,
    running: Running,
) -> SubsetEstimate:
    moves = checks.count("moves", moves)
    particles = checks.count("particles", particles, minimum=2)
    replicates = checks.count("replicates", replicates)
    chains = particles * replicates
    at_first = particles * running.asked("replicates", replicates)[0]
    size = int(np.clip(at_first // 20, *_PILOT_SIZES)) if levels is None else 0
    max_cost = budget(max_cost, _EVALUATIONS * (chains + size))
    state_bytes = states.row_bytes(states.drawn(problem.initial, stream([0], 0), 2))
    row_bytes = (moves + 6) * (state_bytes + 16)
    require_memory(particles * row_bytes, "Use fewer particles and more replicates.")

    if levels is None:
        # Whatever the pilot spends a particle, the replicates will spend about as much.
        pilot = AdaptiveLevels(problem, moves, max_cost / (chains + size), max_cost)
        [(stages, pilot_cost)] = replicate(
            pilot, running, here=True, particles=size, row_bytes=2 * row_bytes
        )
    else:
        tops = checked_levels(levels, "threshold", problem.threshold).tolist()
        pairs = zip([-math.inf, *tops[:-1]], tops, strict=True)
        stages, pilot_cost = [Stage(floor, top, moves + 1) for floor, top in pairs], 0
    if (needed := pilot_cost + chains * evaluations(stages)) > max_cost:
        raise RuntimeError(
            f"The {len(stages)} levels up to {problem.threshold:.6g} need up to {needed:,} "
            f"evaluations, and max_cost is {max_cost:,}. Raise it, or use fewer particles."
        )

    samples = replicate(
        FixedLevels(problem, stages, replicates),
        running,
        particles=particles,
        replicates=replicates,
        row_bytes=row_bytes,
        steps=evaluations(stages),
        log_estimates=lambda sample: sample.log_stages[:, -1],
    )
    last = stages[max(sample.extinct_at.max() for sample in samples)]
    return pool_samples(
        samples,
        SubsetEstimate,
        _cost_unit="evaluation",
        particles=particles,
        pilot_cost=pilot_cost,
        if_extinct=(
            f"No particle rose from level {last.floor:.6g} to level {last.level:.6g}, so the "
            "estimate 0 has no error bar. The event may be impossible; if not, use more "
            "particles or closer levels."
        ),
        levels=np.array([stage.level for stage in stages]),
    )
