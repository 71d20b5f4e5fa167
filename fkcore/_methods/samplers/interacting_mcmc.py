"""Interacting Markov chain Monte Carlo, for a sequence of Boltzmann-Gibbs measures."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol, Unpack

import numpy as np

from ..._engine.core import states
from ..._engine.core.genealogy import Genealogy
from ..._engine.core.model import Chain, FeynmanKac
from ..._engine.core.random import Seed
from ..._engine.core.selection import Selection
from ..._engine.core.states import State
from ..._engine.core.swarm import Swarm
from ..._engine.results.pooling import OneRun, family_sums, one_run_error
from ..._engine.running.blocks import Block, replicate
from ..._engine.running.call import Running, RunningOptions, with_running_options
from ..._engine.running.memory import swarm_row_bytes
from ..._engine.running.trials import try_chain
from ..._engine.validation import checks
from ..shared.survivors import thin
from ..shared.weighted_sample import BlockSample, SamplerEstimate, pool_samples


class Watcher(Protocol):
    def see(self, swarm: Swarm, families: np.ndarray) -> None:
        """Each generation, with each row's ancestor at time 0."""


@dataclass(frozen=True)
class Sampler:
    """The task that runs a model whose steps leave its measures invariant."""

    model: FeynmanKac
    selection: Selection
    replicates: int

    def __call__(self, block: Block, watcher: Watcher | None = None) -> BlockSample:
        swarm = Swarm(self.model, block, self.selection, "log_factor")
        genealogy = Genealogy(swarm, families=True)
        log_stages = np.full((block.replicates, swarm.horizon), -np.inf)
        one_run = self.replicates == 1 and self.selection.independent
        errors = [OneRun(np.nan, np.nan)] * (swarm.horizon if one_run else 0)
        for t in swarm.steps(genealogy, log_stages, errors, watcher):
            genealogy.record()
            log_stages[:, t] = swarm.log_normalizer
            if one_run:
                shares = family_sums(genealogy.families, swarm.weights[0])
                errors[t] = one_run_error(shares, swarm.log_normalizer[0], swarm, shares)
            if watcher:
                watcher.see(swarm, genealogy.families)
        genealogy.record()
        if watcher:
            watcher.see(swarm, genealogy.families)

        living = swarm.extinct_at < 0
        counts = np.where(living, block.particles, 0)
        kept, log_shares = thin(block.rng, counts, block.particles, self.replicates)
        rows = np.flatnonzero(np.repeat(living, block.particles))[kept]
        log_weights = swarm.log_normalizer[rows // block.particles] + log_shares
        if swarm.carried is not None:
            log_weights += swarm.carried.ravel()[rows]
        x, families = states.take(swarm.states, rows), genealogy.families[rows]
        return BlockSample(
            log_stages, errors, swarm.extinct_at, swarm.cost, x, log_weights, families
        )


@with_running_options
def interacting_mcmc(
    initial: Callable[[np.random.Generator, int], State],
    log_factor: Callable[[int, State], Any],
    *,
    move: Callable[[np.random.Generator, int, State], State],
    horizon: int,
    particles: int = 2000,
    replicates: int = 1,
    rng: Seed = None,
    resampling: str = "multinomial",
    ess_threshold: float | None = None,
    **options: Unpack[RunningOptions],
) -> SamplerEstimate:
    r"""Sample a measure given by a product of factors, and estimate its constant without bias.

    .. math:: \mu_n = h_0 \cdots h_{n-1} \lambda / Z_n

    At each step the particles are selected by the next factor, and then shaken by a move that
    leaves the new measure invariant. This is the Feynman-Kac model with :math:`G_t = h_t`, for
    which :math:`\eta_n = \mu_n` and :math:`\gamma_n(1) = Z_n` (Cérou, Del Moral and Guyader, 2008,
    section 1.2).

    Parameters
    ----------
    initial : callable
        ``initial(rng, size)`` draws ``size`` rows from lambda: an array, or a dict of arrays.
    log_factor : callable
        ``log_factor(t, x)`` is log h_t for t = 0..n-1, shape (rows,). It may be -inf.
    move : callable
        ``move(rng, t, x)``, for t = 1..n, must leave mu_t invariant: the measure with the
        factors before t. It may update ``x`` in place and return it.
    horizon : int
        n, the number of factors.
    particles, replicates, rng, resampling, ess_threshold, workers, executor, progress, checkpoint
        As in `normalizer`.

    Returns
    -------
    SamplerEstimate
        Of Z_n, with ``normalizers`` (Z_1..Z_n), and mu_n as ``states``, ``weights`` and
        ``mean(h)``.

    Examples
    --------
    Each of ten tosses of a coin shows heads. Its chance of heads was uniform beforehand.

    >>> import numpy as np, fkcore as fk
    >>> z = fk.interacting_mcmc(
    ...     lambda rng, size: rng.random(size), lambda t, x: np.log(x),
    ...     move=lambda rng, t, x: rng.beta(t + 1, 1, len(x)), horizon=10, particles=20_000, rng=1,
    ... )
    >>> round(1 / z.value), round(z.mean(lambda x: x).value, 2)  # exactly, 11 and 11 / 12
    (11, 0.92)
    """
    checks.function("log_factor", log_factor, "t, x")
    checks.function("move", move, "rng, t, x")
    horizon = checks.count("horizon", horizon)
    particles = checks.count("particles", particles)

    def step(rng: np.random.Generator, t: int, x: State) -> State:
        return states.checked("move", t, checks.call("move", t, move, rng, t, x), states.size(x), x)

    model = FeynmanKac(Chain(initial, step), lambda t, previous, x: log_factor(t, x), horizon)
    samples = replicate(
        Sampler(model, Selection(resampling, ess_threshold), replicates),
        try_chain(
            Running(rng, **options), Chain(initial, move), partial(log_factor, 0), name="move"
        ),
        particles=particles,
        replicates=replicates,
        row_bytes=swarm_row_bytes(model.chain, particles),
        steps=horizon,
    )
    last = max(sample.extinct_at.max() for sample in samples)
    return pool_samples(
        samples,
        SamplerEstimate,
        particles=particles,
        if_extinct=(
            f"Every particle was killed, by step {last}, so the estimate 0 has no error bar. Use "
            "more particles, or factors that kill more gradually."
        ),
    )
