"""Interacting annealing: partition functions, Bayesian evidence and global minima."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Unpack

import numpy as np

from ..._engine import checks, states
from ..._engine.blocks import Block, replicate
from ..._engine.memory import require_memory, swarm_row_bytes
from ..._engine.model import Chain, FeynmanKac
from ..._engine.random import Seed
from ..._engine.running import Running, RunningOptions, with_running_options
from ..._engine.selection import Selection
from ..._engine.states import State
from ..._engine.swarm import Swarm
from ..shared.arguments import budget, increasing
from ..shared.moves import Evaluated
from ..shared.weighted_sample import BlockSample, SamplerEstimate, pool_samples
from .interacting_mcmc import Sampler
from .tempering import AdaptiveTempering, Temperature, Tempering

_MOVES = 100_000  # the default budget, for each particle of each replicate
_PILOT_SIZES = (500, 2000)
_ESS_FRACTION = 0.8


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class AnnealingEstimate(SamplerEstimate):
    """A partition function, with a sample at the last temperature.

    Attributes
    ----------
    betas : ndarray
        The schedule. ``normalizers`` has an entry for each.
    best_state, best_energy
        The state of lowest energy in any generation of any replicate, and that energy.
    """

    betas: np.ndarray
    best_state: State
    best_energy: float


@with_running_options
def anneal(
    initial: Callable[[np.random.Generator, int], State],
    energy: Callable[[State], Any],
    *,
    log_prior: Callable[[State], Any] | None = None,
    move: Callable[[np.random.Generator, float, State], State] | None = None,
    beta: float | Sequence[float] | np.ndarray = 1.0,
    ess_fraction: float | None = None,
    moves: int | None = None,
    particles: int = 2000,
    replicates: int = 1,
    rng: Seed = None,
    resampling: str = "multinomial",
    max_cost: int | None = None,
    **options: Unpack[RunningOptions],
) -> AnnealingEstimate:
    """Sample exp(-beta V) lambda / Z, and estimate Z = E[exp(-beta V(X))] without bias.

    This is `interacting_mcmc` with the factors exp(-(beta_{p+1} - beta_p) V), from beta_0 = 0.
    If lambda is a prior and V is minus the log-likelihood, Z at beta = 1 is the evidence; a
    large beta finds the minimum of V. A small pilot run chooses the schedule and tunes the
    default move, and both are then frozen.

    Parameters
    ----------
    initial : callable
        ``initial(rng, size)`` draws ``size`` rows from lambda.
    energy : callable
        ``energy(x)`` is V, shape (rows,). A value of +inf forbids a state.
    log_prior : callable, optional
        The log-density of lambda up to a constant, shape (rows,), and -inf outside its support.
        It selects the default move for real arrays: random-walk Metropolis, with steps shaped
        like the pilot's cloud. Give this or ``move``.
    move : callable, optional
        ``move(rng, beta, x)`` must leave the measure at ``beta`` invariant, on any kind of state.
        It may update ``x`` in place and return it.
    beta : float, or increasing sequence
        The last inverse temperature, or the whole schedule.
    ess_fraction : float, optional
        An adaptive schedule keeps this effective share of the particles of finite energy at each
        step: 0.8 by default.
    moves : int, optional
        At each temperature. By default one call of ``move``, or as many default moves as take a
        particle across the cloud.
    max_cost : int, optional
        The most moves, first draws and pilot included. By default, 100,000 for each particle.
    particles, replicates, rng, resampling, workers, executor, progress
        As in `normalizer`.

    Returns
    -------
    AnnealingEstimate
        Of Z, with ``betas``, ``normalizers`` (Z at each), ``best_state`` and ``best_energy``, and
        the last measure as ``states``, ``weights`` and ``mean(h)``.

    Raises
    ------
    RuntimeError
        If the schedule cannot advance, or not within ``max_cost``. The message gives the beta
        reached.

    Examples
    --------
    >>> import numpy as np, fkcore as fk
    >>> z = fk.anneal(
    ...     lambda rng, size: rng.normal(size=(size, 2)),
    ...     lambda x: np.sum(x**2, axis=1) / 2,
    ...     log_prior=lambda x: -np.sum(x**2, axis=1) / 2,
    ...     beta=9, replicates=10, rng=1,
    ... )
    >>> round(z.value, 2)  # exactly, 1 / (1 + beta)
    0.1
    """
    tempering = _tempering(initial, energy, log_prior, move)
    betas, ess_fraction = _schedule(beta, ess_fraction)
    moves = None if moves is None else checks.count("moves", moves)
    particles = checks.count("particles", particles)
    replicates = checks.count("replicates", replicates)
    selection, rows = Selection(resampling), particles * replicates
    running = Running(rng, **options)
    needs_pilot = ess_fraction is not None or move is None
    size = int(np.clip(rows // 20, *_PILOT_SIZES)) if needs_pilot else 0
    max_cost = budget(max_cost, _MOVES * (rows + size))
    row_bytes = 3 * swarm_row_bytes(Chain(initial, lambda rng, t, x: x), particles)
    require_memory(particles * row_bytes, "Use fewer particles and more replicates.")

    if needs_pilot:
        pilot = AdaptiveTempering(
            tempering, betas, ess_fraction, moves, max_cost / (rows + size), max_cost
        )
        [(schedule, pilot_cost)] = replicate(
            pilot, running.in_this_thread(), particles=size, row_bytes=row_bytes
        )
    else:
        schedule, pilot_cost = [Temperature(b, moves or 1) for b in betas.tolist()], 0
    if (needed := pilot_cost + rows * _moves(schedule)) > max_cost:
        raise RuntimeError(
            f"The schedule up to beta = {betas[-1]:.6g} needs {needed:,} moves, and max_cost is "
            f"{max_cost:,}. Raise it, or use fewer particles, replicates or temperatures."
        )

    blocks = replicate(
        _Annealer(Sampler(_model(tempering, schedule), selection, replicates), schedule),
        running,
        particles=particles,
        replicates=replicates,
        row_bytes=row_bytes,
        steps=len(schedule),
    )
    best = min(blocks, key=lambda block: block.best_energy)
    return pool_samples(
        [block.sample for block in blocks],
        AnnealingEstimate,
        particles=particles,
        pilot_cost=pilot_cost,
        if_extinct=(
            "Every particle had an infinite energy, so the estimate 0 has no error bar. Use more "
            "particles, or start from a law closer to the allowed states."
        ),
        betas=np.array([temperature.beta for temperature in schedule]),
        best_state=best.best_state,
        best_energy=best.best_energy,
    )


def _tempering(initial: Any, energy: Any, log_prior: Any, move: Any) -> Tempering:
    checks.function("initial", initial, "rng, size")
    checks.function("energy", energy, "x")
    if (log_prior is None) == (move is None):
        raise TypeError(
            "anneal needs exactly one of log_prior(x), the log-density of initial that its "
            "default move uses, and your own move(rng, beta, x)."
        )
    if move is None:
        checks.function("log_prior", log_prior, "x")
    else:
        checks.function("move", move, "rng, beta, x")
    return Tempering(initial, energy, log_prior, move)


def _schedule(beta: Any, ess_fraction: Any) -> tuple[np.ndarray, float | None]:
    """The betas that are given, and the ESS fraction if the others are to be found."""
    if np.ndim(beta) == 0:
        fraction = _ESS_FRACTION if ess_fraction is None else ess_fraction
        end = checks.number("beta", beta, low=0)
        return np.array([end]), checks.number("ess_fraction", fraction, 0.01, 0.999)
    if ess_fraction is not None:
        raise ValueError("ess_fraction chooses a schedule. Drop it, or give only the last beta.")
    betas = increasing("beta", beta)
    if not betas.size or betas[0] < 0:
        raise ValueError(f"beta must hold at least one value, and none below 0: {beta!r}.")
    return betas, None


def _moves(schedule: list[Temperature]) -> int:
    """For each particle, its first draw included."""
    return 1 + sum(temperature.moves for temperature in schedule)


def _model(tempering: Tempering, schedule: list[Temperature]) -> FeynmanKac:
    increments = np.diff([0.0] + [temperature.beta for temperature in schedule])

    def log_factor(t: int, previous: Evaluated, current: Evaluated) -> np.ndarray:
        logs = current["log_likelihood"]
        with np.errstate(over="ignore"):
            return increments[t] * logs if increments[t] else np.zeros(len(logs))

    chain = Chain(tempering.draw, lambda rng, t, x: tempering.mutate(rng, t, schedule[t - 1], x))
    return FeynmanKac(chain, log_factor, len(schedule))


class _Annealed(NamedTuple):
    sample: BlockSample
    best_energy: float
    best_state: State


@dataclass(frozen=True)
class _Annealer:
    """The sampler's task, which also remembers the lowest energy."""

    sampler: Sampler
    schedule: list[Temperature]

    def __call__(self, block: Block) -> _Annealed:
        lowest, best, cost = np.inf, None, 0

        def watch(swarm: Swarm) -> None:
            nonlocal lowest, best, cost
            cost = swarm.rows * _moves(self.schedule[: swarm.t])
            current: State = swarm.states
            row = current["log_likelihood"].argmax()
            if (energy := 0.0 - float(current["log_likelihood"][row])) < lowest:
                one = states.take(current["x"], np.array([row]))
                lowest, best = energy, states.apply(lambda part: part[0], one)

        sample = self.sampler(block, watch)
        return _Annealed(sample._replace(states=sample.states["x"], cost=cost), lowest, best)
