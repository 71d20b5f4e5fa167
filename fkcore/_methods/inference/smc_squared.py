"""Interacting islands: the posterior of a parameter, and the evidence, by SMC-squared."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from types import SimpleNamespace
from typing import Any, NamedTuple, Unpack

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import logsumexp, softmax

from ..._engine.core import states
from ..._engine.core.quasi import NO_QUASI_DRAW
from ..._engine.core.random import Seed, entropy, stream
from ..._engine.core.selection import Selection
from ..._engine.core.states import State
from ..._engine.core.swarm import Snapshot, Swarm
from ..._engine.results.estimates import with_warning
from ..._engine.results.portable import Portable
from ..._engine.running.blocks import Block, replicate
from ..._engine.running.call import Running, RunningOptions, with_running_options
from ..._engine.running.memory import swarm_row_bytes
from ..._engine.running.trials import try_chain
from ..._engine.validation import checks
from ..filtering.hidden_states import HiddenStates
from ..filtering.moments import Watch
from ..filtering.quantiles import too_far_out
from ..shared.laws import GivenLaws, Laws
from ..shared.moves import RandomWalk, metropolis
from ..shared.survivors import thin
from ..shared.weighted_sample import BlockSample, Posterior, pool_samples
from .family import GivenFamily, ObservedFamily, RowModels, member, with_observations
from .hidden import Forecaster, Track, Tracker, pooled
from .islands import IslandModel, advance, evaluated

_FEW_ISLANDS = 5
_STUCK = 0.03  # an acceptance rate below which the moves renew next to nothing


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class PosteriorEstimate(Posterior):
    """The evidence, with a sample of the posterior (``states``, ``weights``, `mean`).

    Attributes
    ----------
    move_times : ndarray
        The times t, counted in potentials seen, at which the islands were selected and moved.
    acceptance : ndarray
        The share of the proposals accepted at each of those times.
    filtered : HiddenStates or None
        With ``observations``, the law of X_t given y_0, ..., y_t, averaged over the parameter's
        posterior given the same. Its ``states`` are a sample of the last X_t.
    """

    move_times: np.ndarray
    acceptance: np.ndarray
    filtered: HiddenStates | None = None
    _forecaster: Portable[Forecaster] | None = None

    @with_running_options
    def forecast(self, steps: int, **options: Unpack[RunningOptions]) -> HiddenStates:
        """The laws of X_T, ..., X_{T + steps - 1} given the T observations, under the posterior.

        Each particle moves by its own parameter, so the bands include the doubt about it.

        Parameters
        ----------
        steps : int
        workers, executor, progress
            As in `normalizer`.

        Returns
        -------
        HiddenStates
            With a row for each step ahead, and the call's ``statistic`` and ``quantiles``.

        Examples
        --------
        >>> import numpy as np, fkcore as fk
        >>> def family(theta):
        ...     (drift,) = theta.T
        ...     walk = fk.Chain(lambda rng, n: np.zeros(n), lambda rng, t, x: rng.normal(x + drift))
        ...     return walk, lambda t, x, y: -((y - x) ** 2) / 2
        >>> z = fk.parameter_posterior(family, 1, observations=[0, None, 3.5], islands=5000,
        ...                            particles=20, rng=1)
        >>> z.forecast(2).means.value.round()
        array([4., 5.])
        """
        steps = checks.count("steps", steps)
        if self._forecaster is None:
            raise ValueError(
                "A forecast needs the hidden chain apart from its data. Let family return "
                "(chain, log_likelihood), and pass observations= to parameter_posterior."
            )
        if not self.weights.size:
            raise ValueError("No island survived, so there is no forecast. Use more particles.")
        return self._forecaster.get()(steps, self, **options)


@with_running_options
def parameter_posterior(
    family: GivenFamily,
    prior: GivenLaws,
    *,
    observations: Any = None,
    islands: int,
    particles: int,
    replicates: int = 1,
    quantiles: ArrayLike | None = None,
    statistic: Callable[[int, State], Any] | None = None,
    moves: int = 3,
    ess_threshold: float = 0.5,
    drop_failed: bool = False,
    rng: Seed = None,
    resampling: str = "multinomial",
    qmc: bool = False,
    order: Callable[[int, State], Any] | None = None,
    **options: Unpack[RunningOptions],
) -> PosteriorEstimate:
    r"""Sample the posterior of a parameter, and estimate the evidence Z without bias.

    .. math:: \text{posterior}(d\theta) = Z_n(\theta) \, \text{prior}(d\theta) / Z

    Z_n(theta) is the normalizing constant of a model with a parameter: the likelihood, for a
    hidden Markov model. An island is a value of theta with a particle system of its own, weighed
    by that system's mean potential. From time to time the islands are selected, and shaken by
    particle Metropolis moves (Chopin, Jacob and Papaspiliopoulos, 2013). The target is exact for
    any number of particles. A pilot run chooses the times and the proposals, which are then frozen.

    Parameters
    ----------
    family : callable
        ``family(theta)`` returns a `FeynmanKac`. All islands advance in one array, so theta has
        shape (rows, d): one row for each row of the states that the model will be given. It is
        called at every step, and never outside the prior's support.
    prior : int, list or dict
        The laws of the columns of theta, as the ``inputs`` of `failure_probability`. With a dict,
        theta and ``states`` are dicts of arrays. The islands move where the prior is a standard
        normal, so bounds need no care.
    observations : optional
        As in `particle_filter`. ``family(theta)`` then returns that call's pair
        ``(chain, log_likelihood)``, and the result also has the hidden state and its forecast.
    quantiles, statistic : optional
        As in `particle_filter`, for that hidden state.
    islands, particles : int
        The number of islands, and of particles on each. Use enough particles that log Z_n(theta)
        is estimated to within about 1.
    replicates : int
        Independent runs of all the islands. Error bars need them.
    moves : int
        Metropolis steps after each selection. Each runs every island again from time 0.
    ess_threshold : float
        The pilot selects when its effective number of islands falls below this fraction. With 0,
        this is importance sampling from the prior.
    drop_failed : bool
        As in `particle_filter`. A parameter whose every particle fails has no posterior weight.
    resampling, qmc, order
        As in `run`, for the particles of each island.
    rng, workers, executor, progress, checkpoint
        As in `normalizer`.

    Returns
    -------
    PosteriorEstimate
        Of Z, with ``normalizers`` (the evidence after each potential), the posterior as
        ``states`` of shape (rows, d), ``weights`` and ``mean(h)``, and the diagnostics
        ``move_times`` and ``acceptance``. With ``observations``, also ``filtered`` and
        ``forecast(steps)``.

    Examples
    --------
    A walk with an unknown drift is seen five times, through noise.

    >>> import numpy as np, fkcore as fk
    >>> from scipy import stats
    >>> y = [0.0, 1.0, 2.5, 3.5, 4.5]
    >>> def family(theta):
    ...     (drift,) = theta.T
    ...     walk = fk.Chain(lambda rng, n: np.zeros(n), lambda rng, t, x: rng.normal(x + drift))
    ...     return fk.FeynmanKac(walk, lambda t, previous, x: -((y[t] - x) ** 2) / 2, len(y))
    >>> z = fk.parameter_posterior(family, [stats.norm()], islands=2000, particles=20,
    ...                            replicates=5, rng=1)
    >>> round(z.mean(lambda theta: theta[:, 0]).value, 1)  # exactly, 0.88
    0.9
    """
    drop_failed = checks.flag("drop_failed", drop_failed)
    models = with_observations(family, observations, drop_failed)
    watch = Watch.checked(statistic, quantiles)
    if observations is None and (statistic is not None or quantiles is not None):
        raise ValueError(
            "quantiles and statistic describe the hidden state, which is followed only with "
            "observations=. Pass them, and let family return (chain, log_likelihood)."
        )
    laws, selection = Laws("prior", prior), Selection(resampling, qmc=qmc, order=order)
    islands, particles = checks.count("islands", islands, 2), checks.count("particles", particles)
    replicates, moves = checks.count("replicates", replicates), checks.count("moves", moves)
    threshold = checks.number("ess_threshold, a fraction of the islands,", ess_threshold, 0, 1)
    theta = laws.matrix(stream([0], 0).standard_normal((4, laws.dimension)))
    probe = member(models, laws.named(theta))
    horizon = checks.count("the horizon of family(theta)", probe.horizon)
    # The islands, their proposals and the outcome of a move are in memory together.
    row_bytes = 3 * (swarm_row_bytes(probe.chain, len(theta)) + 2 * theta[0].nbytes)
    running, rows = Running(rng, **options), islands * particles
    by_row = RowModels(models, laws.named, horizon, drop_failed)
    one = by_row.fixed(theta[0])
    try_chain(running, one.chain, lambda x: one.log_potential(0, x, x), moves=horizon > 1)
    model = IslandModel(by_row, laws, particles, selection)
    task = _SmcSquared(model, islands, moves, replicates, threshold, {})
    [pilot] = replicate(task, running, here=True, particles=rows, row_bytes=row_bytes)
    runs = replicate(
        replace(
            task, threshold=0.0, walks=pilot.walks, watch=None if observations is None else watch
        ),
        running,
        particles=rows,
        replicates=replicates,
        row_bytes=row_bytes,
        steps=horizon + moves * sum(pilot.walks),
        batched=False,
    )
    times = np.array(list(pilot.walks), dtype=int)
    accepted = np.array([[run.accepted.get(t, np.nan) for t in times] for run in runs])
    reached = np.maximum(np.isfinite(accepted).sum(axis=0), 1)
    result = pool_samples(
        [run.sample for run in runs],
        PosteriorEstimate,
        particles=islands,
        pilot_cost=pilot.sample.cost + running.findings.take_moves(),
        if_extinct=(
            "Every island lost all its particles, so the evidence 0 has no error bar. Use more "
            "particles or islands, or a prior that allows the data."
        ),
        move_times=times,
        acceptance=np.nansum(accepted, axis=0) / reached,
    )
    if result.weights.size:
        result = _with_diagnosis(result, runs)
    if not isinstance(models, ObservedFamily):
        return result
    if doubt := too_far_out(watch.levels, rows):
        running.findings.warn(doubt)
    tracks = [run.track for run in runs if run.track]
    logs, last = result._log_stages, [track.rows for track in tracks]
    tables, noted = [track.tables for track in tracks], (*running.findings.notes, *result.notes)
    run = replace(result, notes=noted)
    filtered = pooled(tables, [row["x"] for row in last], logs, run, watch, models.timeline)
    seed = np.random.SeedSequence(entropy(running.rng))
    forecaster = Forecaster(models, laws, watch, last, logs[:, -1], seed)
    return replace(result, filtered=filtered, _forecaster=Portable(forecaster))


class _IslandRun(NamedTuple):
    """What one replicate sends back."""

    sample: BlockSample
    walks: dict[int, RandomWalk]
    accepted: dict[int, float]
    ess: np.ndarray
    missed_quasi: bool
    track: Track | None


@dataclass(frozen=True)
class _SmcSquared:
    """One run of all the islands. It moves them where it has a walk, or the ESS calls for one."""

    model: IslandModel
    islands: int
    moves: int
    replicates: int
    threshold: float
    walks: dict[int, RandomWalk]
    watch: Watch | None = None  # of the hidden state, if that is followed

    def __call__(self, block: Block) -> _IslandRun:
        model = self.model
        z = block.rng.standard_normal((self.islands, model.prior.dimension))
        swarm = model.start(block, z)
        log_stages, ess = np.full(swarm.horizon, -np.inf), np.zeros(swarm.horizon)
        walks, accepted = dict(self.walks), dict[int, float]()
        # An island's log-weight is its log-likelihood less this, which makes all level at a move.
        offsets, weights = np.zeros(self.islands), np.zeros(self.islands)
        tracker = None if self.watch is None else Tracker(self.watch, swarm)

        def look(swarm: Swarm) -> None:
            if tracker:
                tracker.record(swarm, softmax(swarm.log_normalizer - offsets))

        gathered = z, log_stages, ess, walks, accepted, offsets, weights, tracker
        for t in block.steps(range(1, swarm.horizon + 1), swarm, gathered):
            if not advance(swarm, look):
                break
            log_weights = swarm.log_normalizer - offsets
            log_total = logsumexp(log_weights)
            weights[:] = np.exp(log_weights - log_total)
            log_stages[t - 1] = log_total - np.log(self.islands)
            ess[t - 1] = 1 / np.square(weights).sum()
            if t in walks or ess[t - 1] < self.threshold * self.islands:
                z[:], walks[t], accepted[t] = self._resample_move(
                    block, swarm, z, weights, walks.get(t)
                )
                offsets[:] = swarm.log_normalizer - log_stages[t - 1]
                weights[:] = 1 / self.islands

        living = np.empty(0, int) if swarm.extinct else np.flatnonzero(weights)
        kept, log_shares = thin(block.rng, np.array([len(living)]), self.islands, self.replicates)
        rows = living[kept]
        log_weights = log_stages[-1] + np.log(weights[rows] * len(living)) + log_shares
        extinct_at = np.array([swarm.t if swarm.extinct else -1])
        theta = model.prior(z[rows])
        sample = BlockSample(
            log_stages[None], [], extinct_at, block.moves, theta, log_weights, rows
        )
        track = tracker.finish(swarm, weights, self.replicates) if tracker else None
        return _IslandRun(sample, walks, accepted, ess, swarm.missed_quasi, track)

    def _resample_move(
        self,
        block: Block,
        swarm: Swarm,
        z: np.ndarray,
        weights: np.ndarray,
        walk: RandomWalk | None,
    ) -> tuple[np.ndarray, RandomWalk, float]:
        """Select the islands and move them. Return their normals, the walk, and its acceptance."""
        chosen, size = np.empty(self.islands, np.int64), self.islands
        totals, scratch = weights.sum(keepdims=True), np.empty((1, size + 1))
        Selection("systematic").draw(block.rng, weights[None], np.zeros(1), totals, scratch, chosen)
        current = states.take(evaluated(swarm, z), chosen)
        walk = walk or RandomWalk.fit(current["x"])
        evaluate = partial(self.model.evaluate, block, like=current, t=swarm.t)
        now = SimpleNamespace(islands=current, moved=0)
        for _ in block.steps(range(self.moves), now):
            now.islands, accepted = metropolis(block.rng, now.islands, walk, evaluate)
            now.moved += int(accepted.sum())
        swarm.restore(Snapshot(swarm.t, swarm.selections, swarm.killed, now.islands["island"]))
        return now.islands["x"], walk, now.moved / (size * self.moves)


def _with_diagnosis(result: PosteriorEstimate, runs: list[_IslandRun]) -> PosteriorEstimate:
    ess = np.median([run.ess for run in runs if run.sample.extinct_at[0] < 0], axis=0)
    if ess.min() < _FEW_ISLANDS:
        result = with_warning(
            result,
            f"Only about {ess.min():.1f} islands carry the weight at step {ess.argmin()}, so the "
            "posterior and its error bars may be far off. Use more islands or particles, a "
            "higher ess_threshold, or a narrower prior.",
        )
    if (result.acceptance < _STUCK).any():
        worst = result.acceptance.argmin()
        result = with_warning(
            result,
            f"The moves at time {result.move_times[worst]} were accepted only "
            f"{result.acceptance[worst]:.1%} of the time, so the islands are copies of a few. "
            "Use more particles, which makes the likelihood less noisy.",
        )
    if any(run.missed_quasi for run in runs):
        result = with_warning(result, NO_QUASI_DRAW)
    return result
