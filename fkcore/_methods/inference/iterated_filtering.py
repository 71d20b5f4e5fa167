"""Maximum likelihood for a model that can only be simulated."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple, Unpack

import numpy as np

from ..._engine.core.random import Seed
from ..._engine.results.estimates import Estimate, extend, plain, with_warning
from ..._engine.results.pooling import from_logs, from_samples
from ..._engine.results.tables import Fact
from ..._engine.running.blocks import replicate
from ..._engine.running.call import Running, RunningOptions, with_running_options
from ..._engine.running.memory import swarm_row_bytes
from ..._engine.running.trials import try_model
from ..._engine.validation import checks
from .family import GivenFamily, RowModels, member, with_observations
from .fitting import FitEstimate
from .parameters import Parameters
from .perturbed import COLD, HOT, PerturbedFilters, log_likelihoods

_FILTERS = 12  # that measure a log-likelihood
_NEGLIGIBLE = 1.0  # a difference of log-likelihoods
_NOISY = 2.0  # the deviation of one filter's
_OTHER_MAXIMA = (
    "The replicates ended at different maxima. The highest is returned, and there may be a higher "
    "one. Look at iterates, and try other starts or more iterations."
)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class LikelihoodFit(FitEstimate):
    """The `FitEstimate` of `iterated_filtering`. For a dict, ``value`` has its numbers in order.

    Attributes
    ----------
    log_likelihood : float
        Of the model itself at ``parameters``. ``log_likelihoods`` are those of the perturbed one.
    likelihood : Estimate
        Its ``relative_error`` is the standard error of ``log_likelihood``.
    """

    log_likelihood: float
    likelihood: Estimate
    _form: Parameters

    @property
    def parameters(self) -> Any:
        """The value, in the form of ``start``."""
        return self._form.named(np.ravel(self.value))

    def _entry_name(self, index: tuple[int, ...]) -> str:
        return self._form.names[np.ravel_multi_index(index, np.shape(self.value))]

    def __repr__(self) -> str:
        return f"{super().__repr__()}\n  Log-likelihood: {self._facts()[0][1].replace('±', '+-')}"

    def _facts(self) -> list[Fact]:
        text = f"{self.log_likelihood:.2f} ± {self.likelihood.relative_error:.2g}"
        return [("log-likelihood", text), *super()._facts()]


@with_running_options
def iterated_filtering(
    family: GivenFamily,
    start: Any,
    *,
    observations: Any = None,
    bounds: Any = None,
    iterations: int = 60,
    particles: int = 2000,
    replicates: int = 4,
    drop_failed: bool = False,
    rng: Seed = None,
    **options: Unpack[RunningOptions],
) -> LikelihoodFit:
    r"""Maximize the likelihood of a model that can be simulated, with no need of its density.

    Each particle of a filter carries a parameter that walks at random, and the filter is run again
    and again on the parameters that survived (IF2; Ionides and others, 2015). The walk takes its
    size and shape from their spread, and is cooled. A parameter that only the initial state
    depends on is moved only at the start. The last third of the iterates is averaged.

    Parameters
    ----------
    family : callable
        ``family(theta)`` returns a `FeynmanKac`. As in `parameter_posterior`, theta has a row for
        each particle: shape ``(rows, *start.shape)``, or a dict of such arrays.
    start : float, array or dict
    observations : optional
        As in `particle_filter`. ``family(theta)`` then returns ``(chain, log_likelihood)``.
    bounds : optional
        A pair (low, high) for each parameter, in the form of ``start``. None is an open end, and a
        dict may leave a name out. Equal ends hold a parameter fixed.
    iterations, particles : int
        The filters of each replicate, and their size. Up to as many again are run before the
        cooling, while the fit is still rising fast.
    replicates : int
        Independent fits from the same start, which show whether they reach one maximum.
    drop_failed : bool
        As in `particle_filter`.
    rng, workers, executor, progress, checkpoint
        As in `normalizer`.

    Returns
    -------
    LikelihoodFit
        With ``parameters`` and ``log_likelihood``. Its error bar is the simulation's: for the
        parameter's own, use `profile_likelihood`.

    Warns
    -----
    EstimateWarning
        If the fit is still climbing, the replicates end at different maxima, or the filter is too
        noisy to tell.

    Examples
    --------
    Independent X_t ~ N(mean, 1) are seen through noise. The likeliest mean is that of y.

    >>> import numpy as np, fkcore as fk
    >>> def family(theta):
    ...     draw = lambda rng, *_: rng.normal(theta["mean"])
    ...     return fk.Chain(draw, draw), lambda t, x, y: -((y - x) ** 2) / 2
    >>> fit = fk.iterated_filtering(family, {"mean": -5}, observations=[1.0, 3.0, 2.0], rng=1)
    >>> round(fit.parameters["mean"])
    2
    """
    running = Running(rng, **options)
    maximizer = Maximizer.checked(
        family, start, observations, bounds, particles, drop_failed, running
    )
    return maximizer.fit(iterations, replicates)[0]


class Maximizer(NamedTuple):
    models: RowModels
    parameters: Parameters
    particles: int
    row_bytes: int
    running: Running

    @classmethod
    def checked(
        cls,
        family: Any,
        start: Any,
        observations: Any,
        bounds: Any,
        particles: int,
        drop_failed: bool,
        running: Running,
    ) -> "Maximizer":
        drop_failed = checks.flag("drop_failed", drop_failed)
        particles = checks.count("particles", particles, 10)
        family = with_observations(family, observations, drop_failed)
        form = Parameters.checked(start, bounds)
        theta = form.values(form.coordinates(form.start))
        try:
            horizon = member(family, form.named(np.tile(theta, (len(theta) + 5, 1)))).horizon
        except Exception as error:
            error.add_note("family is given a row of parameters for each particle: see theta.T.")
            raise
        models = RowModels(family, form.named, checks.count("the horizon", horizon), drop_failed)
        model = models.fixed(theta)
        row_bytes = swarm_row_bytes(model.chain, particles) + 100 * len(theta)
        return cls(models, form, particles, row_bytes, try_model(running, model))

    def fit(
        self, iterations: int, replicates: Any, variance: np.ndarray | None = None
    ) -> tuple[LikelihoodFit, np.ndarray]:
        """Also gives a rough variance of z, which spares a later fit from finding its scale."""
        form, iterations = self.parameters, checks.count("iterations", iterations, 6)
        if variance is None:
            variance = np.diag(
                np.where(form.bounded, 0.3, 0.2 * np.abs(form.start) + (form.start == 0)) ** 2
            )
        heats = HOT * (COLD / HOT) ** np.interp(np.linspace(0, 1, iterations), [0.4, 0.6], [0, 1])
        self.running.announce("iterated filtering")
        climbs = replicate(
            PerturbedFilters(self.models, form, heats, variance),
            self.running,
            particles=self.particles,
            replicates=replicates,
            row_bytes=self.row_bytes,
            steps=iterations * (self.models.horizon - 1),
            batched=False,
            depends_on=form.start,
        )
        z, logs, variances, costs = map(np.array, zip(*climbs, strict=True))
        kept = iterations // 3
        ends = z[:, -kept:].mean(axis=1)
        chosen, best, likelihood = self._highest(ends)
        cost = costs.sum() + likelihood.cost * (len(ends) + 1)
        shape = form.shapes.get(None, form.start.shape)
        mean = from_samples(form.values(ends[chosen]).reshape(-1, *shape), cost=cost)
        fit = extend(
            mean,
            LikelihoodFit,
            value=plain(form.values(best).reshape(shape)),
            iterates=form.values(z).reshape(*z.shape[:2], *shape),
            log_likelihoods=logs,
            notes=mean.notes * (len(ends) == 1),
            log_likelihood=float(likelihood.log_value),
            likelihood=likelihood,
            _form=form,
        )
        doubts = [_OTHER_MAXIMA] * (len(chosen) < len(ends))
        doubts += _doubts(logs[chosen, -kept:], likelihood)
        return with_warning(fit, *doubts), variances[chosen].mean(axis=0)

    def likelihood(self, theta: np.ndarray) -> Estimate:
        self.running.announce("measuring the likelihood")
        blocks = replicate(
            functools.partial(log_likelihoods, self.models, theta),
            self.running,
            particles=self.particles,
            replicates=[_FILTERS],
            row_bytes=self.row_bytes,
            steps=self.models.horizon - 1,
            depends_on=theta,
        )
        cost = _FILTERS * self.particles * (self.models.horizon - 1)
        return from_logs(np.concatenate(blocks), cost=cost, warn=False)

    def _highest(self, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray, Estimate]:
        """The replicates at the highest maximum; their mean, or a clearly better one; its value."""
        values = self.parameters.values
        each = [self.likelihood(values(end)) for end in ends]
        logs = np.array([likelihood.log_value for likelihood in each])
        noise = 5 * np.nan_to_num(np.median([likelihood.relative_error for likelihood in each]))
        top = int(logs.argmax())
        chosen = np.flatnonzero(logs >= logs[top] - _NEGLIGIBLE - noise)
        likelihood = self.likelihood(values(mean := ends[chosen].mean(axis=0)))
        if likelihood.log_value >= logs[top] - noise:
            return chosen, mean, likelihood
        valley = likelihood.log_value < logs[top] - _NEGLIGIBLE - noise
        return np.array([top]) if valley else chosen, ends[top], each[top]


def _doubts(logs: np.ndarray, likelihood: Estimate) -> list[str]:
    """From the (replicates, passes) perturbed log-likelihoods that were averaged over."""
    if not (np.isfinite(logs).all() and np.std(likelihood.log_samples.clip(-1e100)) < _NOISY):
        return [
            "The filter is too noisy at the fitted parameters for their maximum to be found "
            "precisely. Use more particles. If the model fits the data badly, try other starts."
        ]
    early, late = np.array_split(logs, 2, axis=1)
    error = np.sqrt(2 * np.mean(np.diff(logs) ** 2) / logs.size)
    if (rise := late.mean() - early.mean()) > _NEGLIGIBLE / 2 + 3 * error:
        return [
            f"The fit was still climbing, by {rise:.2g} in the log-likelihood over its last "
            "iterations. Use more iterations, or start from this result."
        ]
    return []
