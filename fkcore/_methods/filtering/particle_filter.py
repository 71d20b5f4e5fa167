"""Filtering and smoothing: the potentials are the likelihoods of the observations."""

from collections.abc import Callable
from typing import Any, Unpack

import numpy as np

from ..._engine import checks, states
from ..._engine.blocks import replicate
from ..._engine.memory import require_memory, swarm_row_bytes
from ..._engine.model import Chain, FeynmanKac, check_chain
from ..._engine.observations import read_observations
from ..._engine.random import Seed
from ..._engine.rehearsal import rehearse
from ..._engine.running import Running, RunningOptions, with_running_options
from ..._engine.selection import Selection
from ..smoothing.backward import CANDIDATES, checked_candidates
from .forward_backward import Filter
from .result import FilterResult, pool_runs

LogLikelihood = Callable[[int, states.State, Any], Any]


@with_running_options
def particle_filter(
    chain: Chain,
    log_likelihood: LogLikelihood,
    observations: Any,
    *,
    particles: int,
    replicates: int = 1,
    smoothing: str | None = None,
    candidates: int | None = CANDIDATES,
    statistic: Callable[[int, states.State], Any] | None = None,
    proposal: Callable[[np.random.Generator, int, states.State, Any], states.State] | None = None,
    proposal_log_density: Callable[[int, states.State, states.State, Any], Any] | None = None,
    drop_failed: bool = False,
    rng: Seed = None,
    resampling: str = "multinomial",
    ess_threshold: float | None = None,
    qmc: bool = False,
    order: Callable[[int, states.State], Any] | None = None,
    **options: Unpack[RunningOptions],
) -> FilterResult:
    """Follow a hidden Markov chain through noisy observations, and estimate their likelihood.

    With G_t(x) = p(y_t | X_t = x), the weighted particles give the law of X_t given y_0..y_t,
    and gamma_T(1) is p(y_0, ..., y_{T-1}). Replicates are pooled by their likelihoods. The
    call warns of an observation that leaves a few particles, or none.

    Parameters
    ----------
    chain : Chain
        The hidden chain, moved for t = 1..T-1.
    log_likelihood : callable
        ``log_likelihood(t, x, y)`` is log p(y | X_t = x), shape (rows,).
    observations : list, array, masked array or pandas object, shape (T,) or (T, ...)
        Observation 0 is of X_0. A wholly missing one (NaN, None, NA, masked) is skipped. A
        partly missing one reaches ``log_likelihood`` with NaN in its gaps.
    smoothing : {None, "backward", "genealogical"}
        Also draw N paths given all the observations, in memory proportional to N T. "backward"
        redraws each parent (Godsill, Doucet and West, 2004) and needs the chain's
        ``log_density``. "genealogical" keeps the true ones, and few reach far back.
    candidates : int or None
        The parents that "backward" chooses among, as in `additive_functional`. None is all N.
    statistic : callable, optional
        Give the means and variances of ``statistic(t, x)``, shape (rows, ...), instead of x.
    proposal, proposal_log_density : callable, optional
        A guided filter. For each observed t >= 1, ``proposal(rng, t, previous, y)`` moves the
        particles in place of the chain's step, and ``proposal_log_density(t, previous, x, y)``
        is the log of its density q. The weight is p(y | x) M_t(previous, x) / q, so q and the
        chain's ``log_density`` must include their constants.
    drop_failed : bool
        Give weight 0 to a particle whose state holds NaN or +inf, or whose log-likelihood is NaN,
        instead of raising. The likelihood is then that of the observations and of no failure.
    particles, replicates, workers, executor
        As in `normalizer`. Only replicates give the moments an error bar.
    rng, resampling, ess_threshold, qmc, order, progress
        As in `run`.

    Returns
    -------
    FilterResult
        `log_likelihood`, `likelihood`, `log_increments`, `ess`, `means`, `variances` and `failed`;
        with ``smoothing``, also `smoothed_means`, `smoothed_variances` and `paths`.

    Examples
    --------
    >>> import numpy as np, fkcore as fk
    >>> from scipy.stats import norm
    >>> level = fk.Chain(lambda rng, size: rng.normal(size=size), lambda rng, t, x: rng.normal(x))
    >>> result = fk.particle_filter(level, lambda t, x, y: norm.logpdf(y, x), [1.0, None, 4.0],
    ...                             particles=100_000, rng=1)
    >>> round(result.log_likelihood), result.means.value.round(1)
    (-5, array([0.5, 0.5, 3. ]))
    """
    check_chain(chain)
    checks.function("log_likelihood", log_likelihood, "t, x, y")
    if statistic is not None:
        checks.function("statistic", statistic, "t, x")
    particles = checks.count("particles", particles)
    replicates = checks.count("replicates", replicates)
    smooths = smoothing is not None
    candidates = checked_candidates(
        "smoothing", smoothing if smooths else "genealogical", candidates, chain
    )
    selection = Selection(resampling, ess_threshold, qmc=qmc, order=order)
    values, missing = read_observations(observations)
    drop_failed = checks.flag("drop_failed", drop_failed)
    model = filter_model(chain, log_likelihood, values, missing, drop_failed)
    if proposal is not None or proposal_log_density is not None:
        model = _guided(model, proposal, proposal_log_density, values, missing, drop_failed)
    require_memory(160 * replicates * len(values), "Use fewer replicates.")
    one_run = replicates == 1 and selection.independent
    path_length = len(values) if smooths else 0
    first = int(missing.argmin())
    running = rehearse(
        Running(rng, **options),
        model.chain,
        lambda x: model.log_potential(first, x, x),
        moves=len(values) > 1,
    )
    blocks = replicate(
        Filter(
            model, missing.tolist(), selection, statistic, smooths, candidates, one_run, drop_failed
        ),
        running,
        particles=particles,
        replicates=replicates,
        row_bytes=swarm_row_bytes(chain, particles, path_length) + 16 * (candidates or 1),
        steps=len(values) - 1,
    )
    return pool_runs(blocks, particles, missing, running.findings.notes)


def filter_model(
    chain: Chain,
    log_likelihood: LogLikelihood,
    values: np.ndarray,
    missing: np.ndarray,
    drop_failed: bool = False,
) -> FeynmanKac:
    """The model of horizon T whose potentials are the likelihoods, and 1 at a gap."""
    gaps = missing.tolist()
    partial = np.isnan(values).reshape(len(values), -1).any(axis=1).tolist()

    def log_potential(t: int, previous: states.State, x: states.State) -> Any:
        if gaps[t]:
            return np.zeros(states.size(x))
        logs = log_likelihood(t, x, values[t])
        if partial[t] and (np.all if drop_failed else np.any)(np.isnan(logs)):
            raise ValueError(
                f"log_likelihood returned NaN at step {t}, whose observation is partly missing. "
                "Leave out the entries where np.isnan(y), for example with np.nansum."
            )
        return logs

    return FeynmanKac(chain, log_potential, len(values))


def _guided(
    model: FeynmanKac,
    proposal: Any,
    log_proposal: Any,
    values: np.ndarray,
    missing: np.ndarray,
    drop_failed: bool,
) -> FeynmanKac:
    """The same gamma_t, from particles that move by the proposal."""
    checks.function("proposal", proposal, "rng, t, previous, y")
    checks.function("proposal_log_density", log_proposal, "t, previous, x, y")
    chain = model.chain
    if chain.log_density is None:
        raise ValueError(
            "A proposal is weighed against the density of a move. Give the Chain a "
            "log_density(t, previous, x)."
        )

    def step(rng: np.random.Generator, t: int, x: states.State) -> states.State:
        if missing[t]:
            return chain.step(rng, t, x)
        moved = checks.call("proposal", t, proposal, rng, t, x, values[t])
        return states.checked("proposal", t, moved, states.size(x), x, scan=not drop_failed)

    def log_potential(t: int, previous: states.State, x: states.State) -> Any:
        def term(name: str, function: Any, *y: Any) -> np.ndarray:
            result = checks.call(name, t, function, t, previous, x, *y)
            return checks.values(name, t, result, states.size(x), scan=not drop_failed, given=x)

        if t == 0 or missing[t]:
            return model.log_potential(t, previous, x)
        log_q = term("proposal_log_density", log_proposal, values[t])
        if drop_failed:  # the stand-in for a failed move may be one that q never makes
            log_q = np.where(log_q == -np.inf, np.nan, log_q)
        elif log_q.min() == -np.inf:
            raise ValueError(
                f"proposal_log_density is -inf at step {t} for a move that proposal has made. "
                "The two must describe one law."
            )
        log_m = term("log_density", chain.log_density)
        return term("log_likelihood", model.log_potential) + log_m - log_q

    # Looking backward still uses the chain's own density: q cancels against the weight.
    return FeynmanKac(Chain(chain.initial, step, chain.log_density), log_potential, model.horizon)
