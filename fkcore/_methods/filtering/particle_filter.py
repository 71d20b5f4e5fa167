"""Filtering and smoothing: the potentials are the likelihoods of the observations."""

from collections.abc import Callable
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from ..._engine.core import states
from ..._engine.core.model import Chain
from ..._engine.core.random import Seed
from ..._engine.core.selection import Selection
from ..._engine.results.portable import Portable
from ..._engine.running.call import Running, RunningOptions, with_running_options
from ..._engine.running.memory import swarm_row_bytes
from ..._engine.series.observations import read_anything
from ..._engine.series.timeline import Timeline
from ..._engine.validation import checks
from ..smoothing.backward import CANDIDATES, checked_candidates
from .model import HiddenModel, LogLikelihood
from .moments import Watch
from .result import FilterResult
from .stage import Setup, run_stage


@with_running_options
def particle_filter(
    chain: Chain,
    log_likelihood: LogLikelihood,
    observations: Any,
    *,
    particles: int,
    replicates: int = 1,
    quantiles: ArrayLike | None = None,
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
    r"""Follow a hidden Markov chain through noisy observations, and estimate their likelihood.

    With :math:`G_t(x) = p(y_t | X_t = x)`, the weighted particles give the law of X_t given
    y_0..y_t, and gamma_T(1) is :math:`p(y_0, \dots, y_{T-1})`. Replicates are pooled by their
    likelihoods. The call warns of an observation that leaves a few particles, or none.

    Parameters
    ----------
    chain : Chain
        The hidden chain, moved for t = 1..T-1.
    log_likelihood : callable
        ``log_likelihood(t, x, y)`` is log p(y | X_t = x), shape (rows,).
    observations : list, array, masked array or pandas object, shape (T,) or (T, ...)
        Observation 0 is of X_0. A wholly missing one (NaN, None, NA, masked) is skipped. A
        partly missing one reaches ``log_likelihood`` with NaN in its gaps. Entries of unequal
        length, dicts and other objects reach it as they are; an empty one is evidence, not a gap.
    quantiles : list of float, optional
        Also give these quantiles of each component at each time: [0.05, 0.95] for a 90% band.
    smoothing : {None, "backward", "genealogical"}
        Also draw N paths given all the observations, in memory proportional to N T. "backward"
        redraws each parent (Godsill, Doucet and West, 2004) and needs the chain's
        ``log_density``. "genealogical" keeps the true ones, and few reach far back.
    candidates : int or None
        The parents that "backward" chooses among, as in `additive_functional`. None is all N.
    statistic : callable, optional
        Give the moments and quantiles of ``statistic(t, x)``, shape (rows, ...), instead of x.
    proposal, proposal_log_density : callable, optional
        A guided filter. For each observed t >= 1, ``proposal(rng, t, previous, y)`` moves the
        particles in place of the chain's step, and ``proposal_log_density(t, previous, x, y)``
        is the log of its density q. The weight is :math:`p(y | x) M_t(\text{previous}, x) / q`, so
        q and the chain's ``log_density`` must include their constants.
    drop_failed : bool
        Give weight 0 to a particle whose state holds NaN or +inf, or whose log-likelihood is NaN,
        instead of raising. The likelihood is then that of the observations and of no failure.
    particles, replicates, workers, executor, checkpoint
        As in `normalizer`. Only replicates give the moments an error bar.
    rng, resampling, ess_threshold, qmc, order, progress
        As in `run`.

    Returns
    -------
    FilterResult
        `log_likelihood`, `means`, `variances`, `quantiles` and the last `states` and `weights`,
        among others. `update` takes more observations, and `forecast` looks ahead.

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
    drop_failed = checks.flag("drop_failed", drop_failed)
    model = HiddenModel(chain, log_likelihood, proposal, proposal_log_density, drop_failed)
    watch = Watch.checked(statistic, quantiles)
    particles = checks.count("particles", particles)
    replicates = checks.count("replicates", replicates)
    smooths = smoothing is not None
    candidates = checked_candidates(
        "smoothing", smoothing if smooths else "genealogical", candidates, chain
    )
    selection = Selection(resampling, ess_threshold, qmc=qmc, order=order)
    read = read_anything(observations)
    running = Running(rng, **options)
    path_length = len(read.missing) if smooths else 0
    row_bytes = swarm_row_bytes(chain, particles, path_length) + 16 * (candidates or 1)
    totals = running.asked("replicates", replicates)
    setup = Setup(model, selection, watch, particles, totals, row_bytes)
    fields = run_stage(setup, read, running, smooths=smooths, candidates=candidates)
    timeline = Timeline.of(observations, read.values, read.missing)
    return FilterResult(**fields, _timeline=timeline, _setup=Portable(setup))
