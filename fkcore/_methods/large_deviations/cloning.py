"""Large deviations by cloning: the scaled cumulant generating function and the rate function."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import CubicSpline, make_interp_spline
from scipy.special import stdtrit

from ..._engine.core import states
from ..._engine.core.model import Chain, FeynmanKac, PairFunction, check_chain
from ..._engine.core.random import Seed
from ..._engine.core.selection import Selection
from ..._engine.jumps import JumpProcess
from ..._engine.results.estimates import Estimate, Numbers, extend, plain, with_warning
from ..._engine.running.call import Running, RunningOptions, with_running_options
from ..._engine.running.trials import try_chain
from ..._engine.trial.findings import CLONES_NEVER_PART
from ..._engine.trial.trial import Reader
from ..._engine.validation import checks
from .batch_means import with_error_bar
from .continuous import Additive
from .extrapolation import abscissas, columns, combine
from .growth import GrowthRate, checked_burn_in, long_run, scaled
from .tilted_pair import TiltedPair, finite_pair, pair_model

_CONCAVITY_LEVEL = 1e-6
_NEVER_SEEN = (
    "Every increment was 0, so the estimate 0 has no error bar. If others are possible but rare, "
    "use more particles or a tilted step."
)


@with_running_options
def scgf(
    chain: Chain | JumpProcess,
    increment: PairFunction | None,
    k: ArrayLike,
    *,
    steps: int | None = None,
    duration: float | None = None,
    integrand: Callable[[np.ndarray], Any] | None = None,
    particles: int,
    burn_in: float | None = None,
    tilted: ArrayLike | TiltedPair | None = None,
    replicates: int = 1,
    rng: Seed = None,
    resampling: str = "multinomial",
    ess_threshold: float | None = None,
    **options: Unpack[RunningOptions],
) -> GrowthRate:
    r"""Estimate the scaled cumulant generating function of a sum along a chain, by cloning.

    .. math:: \Lambda(k) = \lim_n \log E[\exp(k S_n)] / n

    S_n is the sum of ``increment(t, X_{t-1}, X_t)`` over t = 1..n. Particles are cloned in
    proportion to exp(k increment), and Lambda is the time average of the log mean weight. That
    average is too low by about c / N, which is measured from the run and added back.

    Parameters
    ----------
    chain : Chain or JumpProcess
    increment : callable
        ``increment(t, previous, x)``, shape (rows,).
    k : float, or array of shape (m,)
        Each value has a run of its own, independent of the others.
    steps : int
        The number of moves, burn-in included. Memory does not grow with it.
    duration, integrand : float and callable, for a JumpProcess
        The time, in place of ``steps``, and in which ``burn_in`` is too. The sum is then over the
        jumps, at their times t, plus the integral of ``integrand(x)``. Either function may be None.
        Lambda is per unit of time.
    particles : int
    burn_in : int, optional
        The first moves, left out of the average. By default about a fifth of them. With 0, the
        result estimates :math:`\log E[\exp(k S_n)] / n` at n = ``steps``.
    tilted : array of shape (S, S) or callable, optional
        Run Algorithm 1 of Angeli (2017), which is less noisy: select by
        :math:`\hat G(x) = E[e^{k s} | X_{t-1} = x]`, with s the increment, then move by
        :math:`\hat M`, the step weighted by :math:`e^{k s} / \hat G`. For a chain on the states
        0..S-1, give its transition matrix. For any other, ``tilted(k)`` returns two functions, the
        ``step(rng, t, x)`` of :math:`\hat M` and ``log_g_hat(x)``. They stand for the chain's step
        and the increment, which may be None.
    replicates : int
        Independent runs. One is enough for an error bar, which then comes from batches of steps.
    rng, resampling, ess_threshold, workers, executor, progress, checkpoint
        As in `normalizer`.

    Returns
    -------
    GrowthRate
        In the shape of ``k``. Its ``uncorrected`` is the plain time average, bias included.

    Examples
    --------
    For a Gaussian walk's displacement, Lambda(k) = k^2 / 2.

    >>> import numpy as np, fkcore as fk
    >>> walk = fk.Chain(lambda rng, size: np.zeros(size), lambda rng, t, x: rng.normal(x))
    >>> move = lambda t, previous, x: x - previous
    >>> fk.scgf(walk, move, [-0.4, 0.6], steps=1000, particles=1000, rng=1).value.round(2)
    array([0.08, 0.18])
    >>> pair = lambda k: (lambda rng, t, x: rng.normal(x + k), lambda x: np.full(len(x), k**2 / 2))
    >>> round(fk.scgf(walk, move, 10, steps=100, particles=10, tilted=pair).value, 9)
    50.0
    """
    if np.ndim(k) > 1 or np.size(k) == 0:
        raise ValueError(f"scgf: k must be a number or a list of them, not of shape {np.shape(k)}.")
    tilts = [checks.number("k", entry) for entry in np.ravel(k).tolist()]
    if isinstance(chain, JumpProcess):
        if steps is not None or tilted is not None:
            raise TypeError("scgf: a JumpProcess takes duration=, and neither steps nor tilted.")
        cloning = _in_continuous_time(Additive(chain, increment, integrand), duration, burn_in)
    else:
        if duration is not None or integrand is not None:
            raise TypeError("scgf: duration and integrand are for a JumpProcess. Give steps=.")
        cloning = _in_steps(chain, increment, tilted, steps, burn_in)
    selection, running = Selection(resampling, ess_threshold), Running(rng, **options)

    rates: list[GrowthRate] = []
    for tilt in tilts:
        model, count, left_out, dt = cloning(tilt)
        if not rates:
            try_chain(running, model.chain, _first_potential(model), splits=True)
        run = long_run(
            model,
            selection,
            running,
            first=model.horizon - count,
            burn_in=left_out,
            potential_name="increment" if tilted is None else "log_g_hat",
            particles=particles,
            replicates=replicates,
        )
        rate = run.growth_rate()
        if tilt and tilted is None and not run.trace.growth.any() and not rate.notes:
            unknown = extend(rate, Estimate, std_error=np.nan, relative_error=np.nan)
            rate = extend(unknown, GrowthRate, uncorrected=unknown, notes=(_NEVER_SEEN,))
        rates.append(rate if dt == 1 else scaled(rate, 1 / dt))

    if running.findings.deterministic and running.findings.random_start:
        running.findings.warn(CLONES_NEVER_PART)  # a long run is then left with a single orbit
    result = rates[0]
    if np.ndim(k):
        raw = _stack([rate.uncorrected for rate in rates])
        result = extend(_stack(rates), GrowthRate, uncorrected=raw)
    notes = [f"At k = {x:g}: {n}" for x, rate in zip(tilts, rates, strict=True) for n in rate.notes]
    return with_warning(extend(result, GrowthRate, notes=()), *notes)


# Of k: the model, its steps, those of its burn-in, and the time that a step stands for.
_Models = Callable[[float], tuple[FeynmanKac, int, int, float]]


def _in_steps(chain: Chain, increment: Any, tilted: Any, steps: Any, burn_in: Any) -> _Models:
    check_chain(chain)
    if increment is not None or not callable(tilted):
        checks.function("increment", increment, "t, previous, x")
    steps = checks.count("steps", steps)
    burn_in = checked_burn_in(burn_in, steps, "steps")
    if tilted is None:
        return lambda k: (FeynmanKac(chain, _Cloning(increment, k), steps + 1), steps, burn_in, 1)
    pair = tilted if callable(tilted) else finite_pair(chain, increment, tilted, steps)
    return lambda k: (pair_model(chain, pair, k, steps), steps, burn_in, 1)


def _in_continuous_time(additive: Additive, duration: Any, burn_in: Any) -> _Models:
    if checks.number("duration", duration) <= 0:
        raise ValueError(f"scgf: duration must be positive, not {duration}.")
    if burn_in is not None:
        checks.number("burn_in, a time within the duration,", burn_in, 0, 0.99 * duration)

    def model(k: float) -> tuple[FeynmanKac, int, int, float]:
        dt = duration / (steps := additive.steps(k, duration))
        left_out = checked_burn_in(
            None if burn_in is None else round(burn_in / dt), steps, "duration"
        )
        cloning = _Cloning(lambda t, previous, x: x["added"], k)
        return FeynmanKac(additive.chain(dt), cloning, steps + 1), steps, left_out, dt

    return model


def _first_potential(model: FeynmanKac) -> Reader:
    return lambda x: model.log_potential(1, x, x)


@dataclass(frozen=True)
class _Cloning:
    """The log-potential k increment. No move leads to time 0, so there it is 0."""

    increment: Any
    k: float

    def __call__(self, t: int, previous: states.State, x: states.State) -> np.ndarray:
        rows = states.size(x)
        if t == 0:
            return np.zeros(rows)
        return self.k * checks.values("increment", t, self.increment(t, previous, x), rows, given=x)


def _stack(points: Sequence[Estimate]) -> Estimate:
    """One entry a k. A replicate's extinction is its earliest at any k."""
    deaths = np.ma.masked_less([point.extinct_at for point in points], 0)
    values, errors, dofs = columns(points)
    return with_error_bar(
        values,
        errors,
        dofs,
        np.stack([point.samples for point in points], axis=1),
        cost=sum(point.cost for point in points),
        extinct_at=deaths.min(axis=0).filled(-1),
    )


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class RateFunction(Estimate):
    r"""An `Estimate` of I(a).

    Attributes
    ----------
    a, k : float or ndarray
        The time averages, and the tilt that makes each of them typical: :math:`\Lambda'(k) = a`.
    """

    a: Numbers
    k: Numbers

    def _labels(self) -> dict[str, Numbers]:
        return {"a": self.a, "k": self.k}


def rate_function(
    k: ArrayLike, estimates: Estimate | Sequence[Estimate], a: ArrayLike | None = None
) -> RateFunction:
    r"""Estimate a rate function, from values of the scaled cumulant generating function Lambda.

    .. math:: I(a) = \sup_k \, (k a - \Lambda(k))

    The chance that the time average :math:`S_n / n` is near a decays like :math:`\exp(-n I(a))`.
    Lambda is interpolated by a cubic spline. The error bar adds the estimates' noise and the gap to
    a spline of another degree. Where the true rate function is not convex, this is its convex hull.

    Parameters
    ----------
    k : array of shape (m,)
        Four or more increasing values.
    estimates : Estimate of shape (m,), or m scalar Estimates
        Lambda at each k, as `scgf` returns it.
    a : float or array of shape (p,), optional
        Must lie between the slopes of Lambda's first and last chords, where the supremum is
        known to be reached within the k's. By default, the slope around each inner k.

    Returns
    -------
    RateFunction
        In the shape of ``a``, with the attributes ``a`` and ``k``, the maximiser.

    Examples
    --------
    For a Gaussian walk's displacement, I(a) = a^2 / 2.

    >>> import numpy as np, fkcore as fk
    >>> walk = fk.Chain(lambda rng, size: np.zeros(size), lambda rng, t, x: rng.normal(x))
    >>> k = np.linspace(-1, 1, 5)
    >>> move = lambda t, previous, x: x - previous
    >>> values = fk.scgf(walk, move, k, steps=2000, particles=1000, rng=1)
    >>> round(fk.rate_function(k, values, 0.6).value, 2)
    0.18
    """
    k, points = abscissas("k", k, estimates, "rate_function")
    if len(k) < 4 or np.any(np.diff(k) <= 0) or np.ndim(points[0].value):
        raise ValueError("rate_function needs four or more increasing k, with one number for each.")
    values, errors, dofs = columns(points)
    chords = np.diff(values) / np.diff(k)
    if a is None:
        a = np.clip((values[2:] - values[:-2]) / (k[2:] - k[:-2]), *np.sort(chords[[0, -1]]))
    targets = np.array([checks.number("a", entry) for entry in np.ravel(a).tolist()])
    if np.ndim(a) > 1 or not targets.size:
        raise ValueError(
            f"rate_function: a must be a number or a list, not of shape {np.shape(a)}."
        )
    if targets.min() < chords[0] or targets.max() > chords[-1]:
        raise ValueError(
            f"rate_function: k from {k[0]:g} to {k[-1]:g} covers a from {chords[0]:.4g} to "
            f"{chords[-1]:.4g} only. Ask for a within that, or estimate Lambda at wider k."
        )

    spline = CubicSpline(k, values)
    best = np.array([_maximiser(spline, target) for target in targets])
    transform = combine(-CubicSpline(k, np.eye(len(k)))(best).T, points)
    gap = spline(best) - make_interp_spline(k, values, 5 if len(k) > 5 else 2)(best)
    rate = with_error_bar(
        transform.value + best * targets,
        np.hypot(transform.std_error, gap),
        transform._dof,
        transform.samples + best * targets,
        cost=transform.cost,
    )
    pick: Any = slice(None) if np.ndim(a) else 0
    result = extend(rate[pick], RateFunction, a=plain(targets[pick]), k=plain(best[pick]))

    bends = np.diff(np.diff(np.eye(len(k)), axis=0) / np.diff(k)[:, None], axis=0)
    noise = np.sqrt(bends**2 @ (errors**2 + (1e-12 * values) ** 2))
    concave = bends @ values < stdtrit(dofs.min(), _CONCAVITY_LEVEL) * noise
    if concave.any():
        result = with_warning(
            result,
            f"Lambda must be convex, but its estimates bend down at k = {k[1:-1][concave][0]:g}, "
            "so some are biased. Use more particles there, or narrower k.",
        )
    return result


def _maximiser(spline: CubicSpline, a: float) -> float:
    """Of k a - Lambda(k). Noise can give it several local maxima."""
    roots = spline.derivative().solve(a, extrapolate=False)
    candidates = np.append(roots[np.isfinite(roots)], spline.x)
    return candidates[np.argmax(candidates * a - spline(candidates))]
