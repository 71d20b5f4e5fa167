"""Exponential tilting by selection, and the density of a score far into its tail.

Both are from section 3 of Del Moral and Garnier (2005).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from ..._engine.core.genealogy import Genealogy
from ..._engine.core.model import Chain, FeynmanKac, Model, check_model
from ..._engine.core.random import Seed
from ..._engine.core.selection import Selection
from ..._engine.core.states import State, rows
from ..._engine.core.swarm import Swarm, slices
from ..._engine.integrals import Sums, pool, run_warnings
from ..._engine.results.estimates import Estimate, Numbers, extend
from ..._engine.results.pooling import one_run_error
from ..._engine.running.blocks import Block, replicate
from ..._engine.running.call import Running, RunningOptions, with_running_options
from ..._engine.running.memory import require_memory, swarm_row_bytes
from ..._engine.running.trials import try_model
from ..._engine.validation import checks

Score = Callable[[int, State], Any]

_KILLED = (
    "A potential was zero for some particles, so the density leaves out the paths that it killed. "
    "Keep the potentials positive."
)


def tilted_model(
    chain: Chain,
    score: Score,
    *,
    horizon: int,
    alpha: float | None = None,
    beta: float | None = None,
) -> FeynmanKac:
    r"""Make a model that favours a high score V, by Del Moral and Garnier's (2005) potentials.

    Give one of ``alpha`` and ``beta``. The chain is never changed, and `estimate` and `density`
    divide the potentials out again. A negative value favours a low score.

    Parameters
    ----------
    chain : Chain
    score : callable
        ``score(t, x)`` is V_t, finite, shape (rows,).
    horizon : int
    alpha : float
        Algorithm 2, usually the better: :math:`G_t = \exp(\alpha (V_t(X_t) - V_{t-1}(X_{t-1})))`,
        with :math:`V_{-1} = 0`. For a score that moves by steps of variance s^2 and has to climb by
        a in n steps, start from :math:`\alpha = a / (n s^2)`.
    beta : float
        Algorithm 1: :math:`G_t = \exp(\beta V_t(X_t))`.

    Examples
    --------
    >>> import numpy as np, fkcore as fk
    >>> walk = fk.Chain(lambda rng, size: np.zeros(size), lambda rng, t, x: rng.normal(x))
    >>> model = fk.tilted_model(walk, lambda t, x: x, horizon=10, alpha=1.4)
    >>> p = fk.estimate(model, lambda x: x >= 15, particles=2000, replicates=100, rng=1)
    >>> print(f"{p.value:.0e}")  # exactly, 1.05e-06
    1e-06
    """
    checks.function("score", score, "t, x")
    if (alpha is None) == (beta is None):
        raise TypeError(
            "tilted_model needs exactly one of alpha (to select on the score's increments) "
            "and beta (on the score itself)."
        )
    scores = partial(_scores, score) if getattr(chain, "vectorized", True) else score
    if alpha is None:
        return FeynmanKac(chain, partial(_by_level, scores, checks.number("beta", beta)), horizon)
    return FeynmanKac(chain, partial(_by_increment, scores, checks.number("alpha", alpha)), horizon)


def _by_level(score: Score, beta: float, t: int, previous: State, x: State) -> np.ndarray:
    return beta * score(t, x)


def _by_increment(score: Score, alpha: float, t: int, previous: State, x: State) -> np.ndarray:
    before = score(t - 1, previous) if t else 0.0
    return alpha * (score(t, x) - before)


def _scores(score: Score, t: int, x: State) -> np.ndarray:
    count = len(next(iter(x.values())) if isinstance(x, dict) else x)
    values = checks.values("score", t, checks.call("score", t, score, t, x), count, given=x)
    if values.min() == -np.inf:
        raise ValueError(f"score returned -inf at step {t}. Bound it from below, with np.maximum.")
    return values


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Density(Estimate):
    """An `Estimate` of a density, one entry a bin.

    Attributes
    ----------
    edges, centres : ndarray
        Of the bins: shapes (bins + 1,) and (bins,).
    noise_ratio : ndarray
        (bins,), the ratio p_2 / p of Del Moral and Garnier (2005), by their (3.17) and (3.18);
        ``inf`` in an empty bin. The smaller it is, the better the potentials suit the bin. It is
        no error bar: it counts only the last step's noise, which is all only as the bin shrinks.
    """

    edges: np.ndarray
    centres: np.ndarray
    noise_ratio: np.ndarray

    def _labels(self) -> dict[str, Numbers]:
        return {"centre": self.centres}


@with_running_options
def density(
    model: Model,
    score: Score,
    edges: ArrayLike,
    *,
    particles: int,
    replicates: int = 1,
    rng: Seed = None,
    resampling: str = "multinomial",
    ess_threshold: float | None = None,
    select_every: int = 1,
    mckean_alpha: float = 0.0,
    qmc: bool = False,
    order: Score | None = None,
    **options: Unpack[RunningOptions],
) -> Density:
    r"""Estimate the density of score(n, X_n) under the plain chain, without bias in each bin.

    The entry for [a, b) is :math:`P(a \le \text{score}(n, X_n) < b) / (b - a)`: (3.14) of Del Moral
    and Garnier (2005). The potentials decide which bins get particles; an empty one warns and has
    no error bar. For plain Monte Carlo, take ``alpha=0`` in `tilted_model` and ``ess_threshold=0``
    here.

    Parameters
    ----------
    model : FeynmanKac or FiniteModel
    score : callable
        ``score(t, x)``, finite, shape (rows,). It is called at the horizon.
    edges : array of shape (bins + 1,)
        Finite and increasing. Every bin is open on the right, the last one too.
    particles, replicates, workers, executor, checkpoint
        As in `normalizer`.
    rng, resampling, ess_threshold, select_every, mckean_alpha, qmc, order, progress
        As in `run`.

    Returns
    -------
    Density
        Of shape (bins,), with the further attributes ``edges``, ``centres`` and ``noise_ratio``.
        The last is the paper's p_2 / p, by (3.17) and (3.18). It shows which potentials suit a
        bin, but it counts only the last step's noise: the error bar is ``std_error``.

    Examples
    --------
    >>> import numpy as np, fkcore as fk
    >>> walk = fk.Chain(lambda rng, size: np.zeros(size), lambda rng, t, x: rng.normal(x))
    >>> model = fk.tilted_model(walk, lambda t, x: x, horizon=15, alpha=1.0)
    >>> p = fk.density(model, lambda t, x: x, [12, 14, 16], particles=5000, replicates=40, rng=1)
    >>> np.log10(p.value).round(1)
    array([-3.4, -4.2])
    """
    check_model(model)
    checks.function("score", score, "t, x")
    edges = _checked_edges(edges)
    particles = checks.count("particles", particles)
    replicates = checks.count("replicates", replicates)
    selection = Selection(resampling, ess_threshold, select_every, mckean_alpha, qmc, order)
    require_memory(80 * replicates * len(edges), "Use fewer bins or fewer replicates.")
    blocks = replicate(
        partial(_histograms, model, selection, score, edges, replicates == 1),
        try_model(Running(rng, **options), model),
        particles=particles,
        replicates=replicates,
        row_bytes=swarm_row_bytes(model.chain, particles) + 48,
        steps=model.horizon,
    )
    estimate = pool([sums for sums, _ in blocks])
    log_q = np.logaddexp.reduce(np.concatenate([squares for _, squares in blocks]), axis=0)
    log_p2 = (log_q + np.log(particles / replicates / np.diff(edges))) / 2
    ratio = np.exp(log_p2 - np.where(log_q > -np.inf, estimate.log_value, 0.0))
    return extend(
        estimate,
        Density,
        edges=edges,
        centres=(edges[:-1] + edges[1:]) / 2,
        noise_ratio=np.where(log_q > -np.inf, ratio, np.inf),
    )


def _histograms(
    model: Model, selection: Selection, score: Score, edges: np.ndarray, alone: bool, block: Block
) -> tuple[Sums, np.ndarray]:
    """Each replicate's density, and the log of the sum of its squared weights in each bin."""
    swarm = Swarm(model, block, selection)
    genealogy = Genealogy(swarm, products=True, families=alone and selection.independent)
    genealogy.follow()
    bins = len(edges) - 1
    shape = block.replicates, bins
    warnings = run_warnings(swarm, _KILLED)
    if swarm.extinct:
        logs = np.full(shape, -np.inf)
        return Sums(logs, np.ones(shape), None, swarm.extinct_at, swarm.cost), logs

    values = [_scores(score, swarm.t, rows(swarm.states, part)) for part in slices(swarm.rows)]
    which = np.searchsorted(edges, np.concatenate(values), side="right") - 1
    with np.errstate(invalid="ignore"):  # a killed row has -inf in both
        logs = (0.0 if swarm.carried is None else swarm.carried.ravel()) - genealogy.log_products
    hits = np.flatnonzero((which >= 0) & (which < bins) & np.isfinite(logs))
    which, logs = which[hits], logs[hits]
    cells = hits // block.particles * bins + which

    # Each bin has a scale of its own, or the bulk would make the far tail underflow.
    top = np.full(block.replicates * bins, -np.inf)
    np.maximum.at(top, cells, logs)
    weights = np.exp(logs - top[cells])
    log_scale = top.reshape(shape) + swarm.log_normalizer[:, None] - np.log(block.particles)
    with np.errstate(divide="ignore"):
        totals, squares = (
            power * log_scale + np.log(np.bincount(cells, weights**power, top.size)).reshape(shape)
            for power in (1, 2)
        )
    log_widths, one_run = np.log(np.diff(edges)), None
    if genealogy.families is not None:
        founders, family = np.unique(genealogy.families[hits], return_inverse=True)
        require_memory(32 * len(founders) * bins, "Use fewer bins, or replicates.")
        size = (len(founders) + 1) * bins
        by_family = np.bincount(family * bins + which, weights, size).reshape(-1, bins)
        one_run = one_run_error(by_family, log_scale[0] - log_widths, swarm, by_family)
    sums = Sums(
        totals - log_widths,
        np.ones(shape),
        None,
        swarm.extinct_at,
        swarm.cost,
        one_run,
        warnings=warnings,
    )
    return sums, squares


def _checked_edges(edges: ArrayLike) -> np.ndarray:
    array = np.array(edges)
    if not (
        array.dtype.kind in "iuf"
        and array.ndim == 1
        and array.size > 1
        and np.isfinite(array).all()
        and (array[1:] > array[:-1]).all()
    ):
        raise ValueError(
            f"density: edges must be two or more finite, increasing numbers, not {edges!r}. "
            "Use np.linspace(low, high, bins + 1); for an unbounded bin, use fk.estimate."
        )
    return array.astype(float)
