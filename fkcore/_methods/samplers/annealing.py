"""Interacting annealing: partition functions, Bayesian evidence and global minima."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np

from ..._engine.core import states
from ..._engine.core.model import Chain
from ..._engine.core.random import Seed, entropy, stream
from ..._engine.core.selection import Selection
from ..._engine.core.states import State
from ..._engine.results.estimates import with_warning
from ..._engine.running.blocks import replicate
from ..._engine.running.call import Running, RunningOptions, with_running_options
from ..._engine.running.memory import require_memory, swarm_row_bytes
from ..._engine.running.trials import try_chain, try_function
from ..._engine.validation import checks
from ..._engine.validation.advice import as_text
from ..shared.arguments import budget, increasing
from ..shared.laws import GivenLaws, Laws
from ..shared.weighted_sample import Posterior, pool_samples
from .audit import DRAWS, PeakSearch, most_cost
from .chains import Temperature
from .schedule import Cooling
from .shortcut import Term
from .targets import DensityPrior, Initial, LawsPrior, Target
from .tempering import AdaptiveTempering, FixedTempering, Tempering
from .tuning import Plan, Tuning
from .waste_free import Annealed, WasteFree

_MOVES = 100_000  # the default budget, for each particle of each replicate
_PILOT_SIZES = (500, 2000)
_PILOT_A_COORDINATE = 25
_ESS_FRACTION = 0.8


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class AnnealingEstimate(Posterior):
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
    initial: Initial | GivenLaws,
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
    vectorized: bool = True,
    **options: Unpack[RunningOptions],
) -> AnnealingEstimate:
    r"""Sample a Boltzmann-Gibbs measure, and estimate its partition function Z without bias.

    .. math:: \mu = e^{-\beta V} \lambda / Z, \quad Z = E[e^{-\beta V(X)}]

    This is `interacting_mcmc` with the factors :math:`\exp(-(\beta_{p+1} - \beta_p) V)`, from
    :math:`\beta_0 = 0`. If lambda is a prior and V is minus the log-likelihood, Z at beta = 1 is
    the evidence; a large beta finds the minimum of V. A small pilot run chooses the schedule and
    tunes the default move, and both are then frozen.

    The default move mixes draws from normal laws fitted to the pilot with local steps, and every
    state of its chains counts. Where those laws fit the last measure, importance sampling from
    them gives most of Z, and the particles give the rest. A last search warns of a higher mode
    that the cooling passed by.

    Parameters
    ----------
    initial : laws, or callable
        The measure lambda as laws, as `failure_probability` takes its inputs. The moves are then
        made where lambda is a standard normal, so bounds and vague priors need no thought. Or
        ``initial(rng, size)``, which draws ``size`` rows, with ``log_prior`` or ``move``.
    energy : callable
        ``energy(x)`` is V, shape (rows,). A value of +inf forbids a state.
    log_prior : callable, optional
        The log-density of lambda up to a constant, shape (rows,), and -inf outside its support.
        It selects the default move, for real arrays. That stays in the plane of the draws, if
        they have one, as proportions do.
    move : callable, optional
        ``move(rng, beta, x)`` must leave the measure at ``beta`` invariant, on any kind of state.
        It may update ``x`` in place and return it.
    beta : float, or increasing sequence
        The last inverse temperature, or the whole schedule.
    ess_fraction : float, optional
        An adaptive schedule keeps this effective share of the particles of finite energy at each
        step: 0.8 by default.
    moves : int, optional
        At each temperature. By default one call of ``move``, or as many default moves as a chain
        needs to forget its start.
    max_cost : int, optional
        The most moves, first draws and pilot included. By default, 100,000 for each particle.
    vectorized : bool
        If False, ``energy`` gets one sample a call, and workers share the particles. It needs laws.
    particles, replicates, rng, resampling, workers, executor, progress, checkpoint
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
    >>> import fkcore as fk
    >>> from scipy import stats
    >>> prior = {"rate": stats.expon()}
    >>> z = fk.anneal(prior, lambda x: -stats.poisson.logpmf(3, x["rate"]), rng=1)
    >>> round(1 / z.value), round(z.mean(lambda x: x["rate"]).value)  # exactly, 16 and 2
    (16, 2)
    """
    checks.function("energy", energy, "x")
    betas, ess_fraction = _schedule(beta, ess_fraction)
    moves = None if moves is None else checks.count("moves", moves)
    particles = checks.count("particles", particles)
    replicates = checks.count("replicates", replicates)
    selection, rows = Selection(resampling), particles * replicates
    running = Running(rng, **options)
    problem = _problem(initial, energy, log_prior, move, running)
    _try(problem, float(betas[-1]), running)
    size, row_bytes = _sizes(problem, particles * running.asked("replicates", replicates)[0])
    if isinstance(problem, Tempering) and ess_fraction is None:
        size = 0
    max_cost = budget(max_cost, _MOVES * (rows + size))
    require_memory(particles * row_bytes, "Use fewer particles and more replicates.")

    if size:
        cooling = Cooling(betas, ess_fraction, moves, max_cost / (rows + size), max_cost)
        pilot = (
            Tuning(problem, cooling)
            if isinstance(problem, Target)
            else AdaptiveTempering(problem, cooling)
        )
        [(plan, pilot_cost)] = replicate(
            pilot, running, here=True, particles=size, row_bytes=4 * row_bytes
        )
    else:
        plan, pilot_cost = Plan(1, [Temperature(b, moves or 1) for b in betas.tolist()], None), 0
    if pilot_cost + rows * plan.cost > max_cost:
        plan = plan._replace(shortcut=None)
    if (needed := pilot_cost + rows * plan.cost) > max_cost:
        raise RuntimeError(
            f"The schedule up to beta = {betas[-1]:.6g} needs {needed:,} moves, and max_cost is "
            f"{max_cost:,}. Raise it, or use fewer particles, replicates or temperatures."
        )

    following = plan, selection, replicates
    blocks = replicate(
        WasteFree(problem, *following)
        if isinstance(problem, Target)
        else FixedTempering(problem, *following),
        running,
        particles=particles,
        replicates=replicates,
        row_bytes=row_bytes,
        steps=len(plan.schedule),
        log_estimates=lambda block: block.sample.log_stages[:, -1],
    )
    best = min(blocks, key=lambda block: block.best_energy)
    result = pool_samples(
        [block.sample for block in blocks],
        AnnealingEstimate,
        particles=particles,
        pilot_cost=pilot_cost,
        if_extinct=(
            "Every particle had an infinite energy, so the estimate 0 has no error bar. Use more "
            "particles, or start from a law closer to the allowed states."
        ),
        betas=np.array([temperature.beta for temperature in plan.schedule]),
        best_state=best.best_state,
        best_energy=best.best_energy,
    )
    result = _checked(_in_users_terms(result, problem), blocks, log_prior is not None)
    last = plan.schedule[-1]
    if isinstance(problem, Target) and last.kernel and best.best_u is not None:
        audit = PeakSearch(problem, last.beta, last.kernel.law, best.best_u)
        return _audited(result, audit, max_cost, running)
    return result


def _audited(
    result: AnnealingEstimate, audit: PeakSearch, max_cost: int, running: Running
) -> AnnealingEstimate:
    if result.cost + most_cost(len(audit.best)) > max_cost:
        note = "max_cost left no room for the search for a mode that cooling passed by."
        return replace(result, notes=(*result.notes, note))
    running.announce("search for missed modes")
    [(missed, cost)] = replicate(audit, running, here=True, particles=DRAWS)
    result = replace(result, cost=result.cost + cost)
    if not missed:
        return result
    prior = audit.target.prior
    where = prior.laws.for_reading(missed.x) if isinstance(prior, LawsPrior) else missed.x
    return with_warning(
        result,
        f"The particles missed a higher mode near {as_text(where)}, with roughly "
        f"{np.exp(min(missed.log_multiple, 700)):.2g} times the mass of the best that they found. "
        "So Z is too low, and the sample lacks it. Give each mode a part of the prior, and add the "
        "evidences.",
    )


def _problem(
    initial: Any, energy: Any, log_prior: Any, move: Any, running: Running
) -> Target | Tempering:
    if move is not None:
        checks.function("move", move, "rng, beta, x")
    if not callable(initial):
        laws = Laws("initial", initial)
        if log_prior is not None:
            raise TypeError("Laws have a density of their own. Drop log_prior.")
        if move is None:
            return Target(LawsPrior(laws), energy)
        return Tempering(
            lambda rng, size: laws(rng.standard_normal((size, laws.dimension))), energy, move
        )
    if hasattr(initial, "rvs"):
        raise TypeError("Give the prior as a list or dict of laws, as [stats.norm(0, 1)] is.")
    if (log_prior is None) == (move is None):
        raise TypeError(
            "With a function for initial, anneal needs exactly one of log_prior(x), the "
            "log-density that its default move uses, and your own move(rng, beta, x). Or give the "
            "prior as a list of scipy.stats laws."
        )
    if move is not None:
        return Tempering(initial, energy, move)
    checks.function("log_prior", log_prior, "x")
    return Target(DensityPrior.of(initial, log_prior, stream(entropy(running.rng), 0)), energy)


def _try(problem: Target | Tempering, beta: float, running: Running) -> None:
    if isinstance(problem, Tempering):
        chain = Chain(problem.initial, lambda rng, t, x: problem.move(rng, beta, x))
        try_chain(running, chain, problem.energy, name="move")
    elif isinstance(prior := problem.prior, DensityPrior):
        chain = Chain(prior.initial, lambda rng, t, x: x)
        try_chain(running, chain, problem.energy, prior.log_prior, moves=False)
    else:
        try_function(running, problem.energy, prior.laws(prior.laws.some_normals))


def _sizes(problem: Target | Tempering, rows: int) -> tuple[int, int]:
    """The pilot's particles, and the bytes that a particle needs."""
    size = int(np.clip(rows // 20, *_PILOT_SIZES))
    if isinstance(problem, Tempering):
        return size, 3 * swarm_row_bytes(Chain(problem.initial, lambda rng, t, x: x), rows)
    probe = problem.prior.draw(stream([0], 0), 2)
    for_a_fit = min(_PILOT_A_COORDINATE * probe["u"].shape[1], 2 * _PILOT_SIZES[1])
    return max(size, for_a_fit), 8 * states.row_bytes(probe) + 500


def _in_users_terms(result: AnnealingEstimate, problem: Target | Tempering) -> AnnealingEstimate:
    if not (isinstance(problem, Target) and isinstance(problem.prior, LawsPrior)):
        return result
    laws, best = problem.prior.laws, result.best_state
    best = None if best is None else laws.for_reading(np.asarray(best))
    return replace(result, states=laws.named(np.asarray(result.states)), best_state=best)


def _checked(
    result: AnnealingEstimate, blocks: list[Annealed], by_density: bool
) -> AnnealingEstimate:
    """The draws and the particles have each measured the part of Z that the fitted law covers."""
    pairs = [block.covered for block in blocks if block.covered]
    if not pairs:
        return result
    (drawn, drawn_variance), (own, own_variance) = map(_pooled, zip(*pairs, strict=True))
    with np.errstate(invalid="ignore"):
        differ = abs(drawn - own) > 0.2 + 5 * np.sqrt(drawn_variance + own_variance)
    if not differ or max(drawn, own) < result.log_value - np.log(2):
        return result
    advice = (
        "Check that log_prior is the density of initial, or give the prior as laws. Otherwise use"
    )
    return with_warning(
        result,
        f"The particles and importance sampling differ by {abs(drawn - own):.2g} in the log of one "
        "mass, far beyond their errors, so the estimate may be wrong. "
        f"{advice if by_density else 'Use'} more particles or moves.",
    )


def _pooled(terms: Sequence[Term]) -> tuple[float, float]:
    """The log of the mean over the replicates, and its variance."""
    logs = np.concatenate([term.logs for term in terms])
    if len(logs) == 1:
        return logs[0], terms[0].variances[0]
    pooled = Term.mean_of(logs[None])
    # Two or three replicates can agree by chance.
    return pooled.logs[0], pooled.variances[0] * (1 + 100 / len(logs) ** 2)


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
