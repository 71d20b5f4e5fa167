"""Absorbed chains in the long run: the top eigenvalue, the Yaglom measure, the ground state."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np

from ..._engine.core.model import Model, check_model
from ..._engine.core.random import Seed
from ..._engine.core.selection import Selection
from ..._engine.core.states import State
from ..._engine.results.estimates import Estimate, extend, plain, table_of_parts
from ..._engine.running.call import Running, RunningOptions, with_running_options
from ..._engine.running.trials import try_model
from ..._engine.validation import checks
from .growth import GrowthRate, checked_burn_in, long_run, scaled


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class GroundState:
    r"""What `ground_state` returns.

    Attributes
    ----------
    eigenvalue : Estimate
        lambda, the top of the spectrum of :math:`Q(x, dy) = G(x) M(x, dy)`.
    log_eigenvalue : Estimate
        log lambda. Its ``uncorrected`` keeps the bias of order 1/N, as in `scgf`.
    energy : Estimate
        -log(lambda) / time_step, the rate of decay. It has an ``uncorrected`` too.
    yaglom, updated : Estimate or None
        :math:`\eta(f)` and :math:`\eta(G f) / \eta(G)` for the observable f, where eta is the limit
        of eta_t.
    """

    eigenvalue: Estimate
    log_eigenvalue: GrowthRate
    energy: GrowthRate
    yaglom: Estimate | None
    updated: Estimate | None

    def __repr__(self) -> str:
        lines = [f"{name}: {part!r}" for name, part in vars(self).items() if part is not None]
        return "\n".join(["GroundState", *lines]).replace("\n", "\n  ")

    def _repr_html_(self) -> str:
        return table_of_parts(self, vars(self))


@with_running_options
def ground_state(
    model: Model,
    observable: Callable[[State], Any] | None = None,
    *,
    particles: int,
    burn_in: int | None = None,
    time_step: float = 1.0,
    replicates: int = 1,
    rng: Seed = None,
    resampling: str = "multinomial",
    ess_threshold: float | None = None,
    **options: Unpack[RunningOptions],
) -> GroundState:
    r"""Estimate the top eigenvalue of a model that does not change with time, and its limit laws.

    gamma_n(1) grows like lambda^n, so log lambda is the time average of the log mean weight. With
    :math:`G = \exp(-\tau V)` and a Brownian step of variance tau, this is diffusion Monte Carlo,
    and :math:`-\log(\lambda) / \tau` tends to the lowest energy of :math:`-\Delta / 2 + V` as tau
    tends to 0.

    The particles settle to the Yaglom measure eta. If M is reversible for mu, then once weighted
    by G their law is proportional to :math:`h d\mu`, where :math:`Q h = \lambda h` is the ground
    state.

    Parameters
    ----------
    model : FeynmanKac or FiniteModel
        Its horizon is the length of the run. Memory does not grow with it.
    observable : callable, optional
        ``observable(x)`` returns one number a particle, shape (rows,), or one row, (rows, ...),
        such as histogram bins. An entry that is always 0 has no error bar.
    particles : int
    burn_in : int, optional
        The first steps, left out of every average. By default about a fifth of the horizon.
    time_step : float
        The time tau that one step of the model stands for. It only sets the unit of ``energy``.
    replicates : int
        Independent runs. One is enough for an error bar, which then comes from batches of steps.
    rng, resampling, ess_threshold, workers, executor, progress, checkpoint
        As in `normalizer`. With a small time step the weights are nearly equal, and
        ``resampling="systematic"`` is far less noisy than the default.

    Returns
    -------
    GroundState
        ``eigenvalue``, ``log_eigenvalue``, ``energy``, and in the shape of one row of the
        observable, ``yaglom`` and ``updated``.

    Examples
    --------
    The harmonic oscillator at tau = 0.25: the energy is 0.499, and h has variance 0.883.

    >>> import numpy as np, fkcore as fk
    >>> walk = fk.Chain(lambda rng, size: np.zeros(size), lambda rng, t, x: rng.normal(x, 0.5))
    >>> model = fk.FeynmanKac(walk, lambda t, previous, x: -0.25 * x**2 / 2, horizon=2000)
    >>> state = fk.ground_state(model, np.square, particles=1000, time_step=0.25, rng=1)
    >>> round(state.energy.value, 1), round(state.updated.value, 1)
    (0.5, 0.9)
    """
    check_model(model)
    if observable is not None:
        checks.function("observable", observable, "x")
    if checks.number("time_step", time_step) <= 0:
        raise ValueError(f"ground_state: time_step must be positive, not {time_step}.")
    horizon = checks.count("The model's horizon, the length of the run,", model.horizon)
    run = long_run(
        model,
        Selection(resampling, ess_threshold),
        try_model(Running(rng, **options), model),
        burn_in=checked_burn_in(burn_in, horizon, "the horizon"),
        particles=particles,
        replicates=replicates,
        observable=observable,
    )
    rate = run.growth_rate()
    laws = [run.average(updated=updated) if observable else None for updated in (False, True)]
    for note in dict.fromkeys(note for part in (rate, *laws) if part for note in part.notes):
        checks.warn(note)
    return GroundState(
        eigenvalue=_exponential(rate),
        log_eigenvalue=rate,
        energy=scaled(rate, -1 / time_step),
        yaglom=laws[0],
        updated=laws[1],
    )


def _exponential(logarithm: Estimate) -> Estimate:
    with np.errstate(over="ignore", invalid="ignore"):
        value = np.exp(logarithm.value)
        return extend(
            logarithm,
            Estimate,
            value=plain(value),
            log_value=logarithm.value,
            std_error=plain(value * logarithm.std_error),
            relative_error=logarithm.std_error,
            samples=np.exp(logarithm.samples),
            log_samples=logarithm.samples,
            _log_scale=True,
        )
