"""What a particle filter returns, pooled over its replicates."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Unpack

import numpy as np

from ..._engine.core.states import State
from ..._engine.results.estimates import Estimate, counted, lowest
from ..._engine.results.portable import Portable
from ..._engine.results.tables import Fact
from ..._engine.running.call import Running, RunningOptions, with_running_options
from ..._engine.series.observations import Observations, read_anything
from ..._engine.series.timeline import Column, Timeline
from ..._engine.validation import checks
from .hidden_states import HiddenStates, columns
from .ledger import Ledger
from .moments import Moment
from .stage import Memo, Setup, run_stage

_OVER_TIME = (
    "log_increments",
    "ess",
    "failed",
    "means",
    "variances",
    "quantiles",
    "predicted_means",
    "predicted_variances",
)
_NOT_SMOOTHED = "update does not smooth. For that, give particle_filter all the observations."


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class FilterResult(HiddenStates):
    r"""What `fkcore.particle_filter` found, from T observations.

    Attributes
    ----------
    log_likelihood : float
        The log of ``likelihood``.
    likelihood : Estimate
        :math:`p(y_0, \dots, y_{T-1})`, without bias. Its ``relative_error`` is the standard error
        of ``log_likelihood``, and its ``notes`` keep the run's warnings.
    log_increments : ndarray
        (T,), :math:`\log p(y_t | y_0, \dots, y_{t-1})`: 0 where y_t is missing.
    ess : ndarray
        (T,), the effective sample size after each observation, averaged over the replicates.
    failed : ndarray
        (T,), the particles that ``drop_failed`` dropped at each time, in all the replicates.
    means, variances : Estimate
        (T, ...), of each component of X_t given y_0, ..., y_t; read them with ``.value``. A
        dict state gives a dict of Estimates. They are NaN from an impossible observation on.
    quantiles, levels, index, states, weights
        As in `HiddenStates`.
    predicted_means, predicted_variances : Estimate or None
        The moments of X_t given y_0, ..., y_{t-1}. None with a ``proposal``, whose particles have
        seen y_t already.
    smoothed_means, smoothed_variances, smoothed_quantiles : Estimate or None
        Those given every observation, if ``smoothing`` was asked for.
    paths : ndarray, dict or None
        (N, T, ...), the equally weighted smoothed paths of one replicate.
    """

    log_likelihood: float
    likelihood: Estimate
    log_increments: np.ndarray
    ess: np.ndarray
    failed: np.ndarray
    predicted_means: Moment | None
    predicted_variances: Moment | None
    smoothed_means: Moment | None
    smoothed_variances: Moment | None
    smoothed_quantiles: Moment | None = None
    paths: State | None
    _setup: Portable[Setup]
    _memo: Memo
    _ledger: Ledger = field(default_factory=Ledger)

    @with_running_options
    def update(self, observations: Any, **options: Unpack[RunningOptions]) -> "FilterResult":
        """Go on through more observations, at a cost that does not grow with the past.

        The particles take up their own random stream, so the result is the one that a single call
        on all the observations gives. This result stays as it is, and can be updated again.

        Parameters
        ----------
        observations
            As in `particle_filter`, for steps T, T + 1, ... For a single observation y, pass [y].
        workers, executor, progress
            As in `normalizer`. They are not taken over from the first call.

        Returns
        -------
        FilterResult
            Of all the observations, old and new, without smoothing. Its arrays are read-only,
            since later updates share them.

        Examples
        --------
        >>> import fkcore as fk
        >>> level = fk.Chain(lambda rng, n: rng.normal(size=n), lambda rng, t, x: rng.normal(x))
        >>> result = fk.particle_filter(level, lambda t, x, y: -((x - y) ** 2) / 2, [1.0],
        ...                             particles=100_000, rng=1)
        >>> for y in None, 4.0:
        ...     result = result.update([y])
        >>> result.means.value.round(1)
        array([0.5, 0.5, 3. ])
        """
        read = read_anything(observations, self._memo.form)
        more = Timeline.of(observations, read.values, read.missing)
        self._timeline.check_columns(more)
        fields = self._go_on(read, Running(0, **options))
        ledger = self._ledger.claim(self._timeline.length, more.length)
        for name in _OVER_TIME:
            fields[name] = ledger.join(name, getattr(self, name), fields[name])
        return FilterResult(
            **fields,
            _timeline=self._timeline.extended(more, ledger.join),
            _remarks=self._remarks if self.smoothed_means is None else (_NOT_SMOOTHED,),
            _setup=self._setup,
            _ledger=ledger,
        )

    @with_running_options
    def forecast(self, steps: int, **options: Unpack[RunningOptions]) -> HiddenStates:
        """The laws of X_T, ..., X_{T + steps - 1}, given the T observations.

        Parameters
        ----------
        steps : int
            How far to look. The chain's ``step`` is called for those times.
        workers, executor, progress
            As in `update`.

        Returns
        -------
        HiddenStates
            With a row for each step ahead, and the filter's ``statistic`` and ``quantiles``.

        Examples
        --------
        >>> import fkcore as fk
        >>> level = fk.Chain(lambda rng, n: rng.normal(size=n), lambda rng, t, x: rng.normal(x))
        >>> result = fk.particle_filter(level, lambda t, x, y: -((x - y) ** 2) / 2, [1.0],
        ...                             particles=100_000, rng=1)
        >>> result.forecast(3).variances.value.round(1)
        array([1.5, 2.5, 3.5])
        """
        steps = checks.count("steps", steps)
        gaps = Observations([None] * steps, np.ones(steps, bool), self._memo.form)
        fields = self._go_on(gaps, Running(0, **options))
        failed = counted(int(fields["failed"].sum()), "failed particle")
        remark = f"{failed} dropped, so this is the forecast given that nothing fails."
        return HiddenStates(
            **{name: fields[name] for name in ("means", "variances", "quantiles", "levels")},
            _timeline=self._timeline.ahead(steps),
            _clouds=fields["_clouds"],
            _remarks=(remark,) if fields["failed"].any() else (),
        )

    @property
    def _lifted(self) -> Any:
        """What runs the chain's functions, if they act on one particle."""
        return getattr(self._setup.get().model.chain.step, "lifted", None)

    def _go_on(self, read: Observations, running: Running) -> dict[str, Any]:
        """The seed of ``running`` is not used: each block has its stream in its standing."""
        if self.log_likelihood == -np.inf:
            raise ValueError(
                f"Observation {self.likelihood.extinct_at.max()} was impossible for every "
                "particle, so none is left to go on from. Go on from a result before it, with "
                "None in its place, or use more particles or a wider likelihood."
            )
        standings = [cloud.standing for cloud in self._kept()]
        return run_stage(self._setup.get(), read, running, self._memo, standings)

    def _columns(self) -> Iterator[Column]:
        yield from super()._columns()
        yield from columns("predicted_mean", self.predicted_means)
        yield from columns("predicted_variance", self.predicted_variances)
        yield from columns("smoothed_mean", self.smoothed_means)
        yield from columns("smoothed_variance", self.smoothed_variances)
        yield from self._by_level("smoothed_quantile", self.smoothed_quantiles)
        yield from (("log_increment", self.log_increments), ("ess", self.ess))
        if self.failed.any():
            yield "failed", self.failed

    def __repr__(self) -> str:
        error = self.likelihood.relative_error
        error_bar = f" +- {error:.2g}" if error > 1e-13 else ""
        parts = [
            f"log_likelihood {self.log_likelihood:.7g}{error_bar}",
            counted(len(self.ess), "observation"),
            f"lowest ESS {lowest(self.ess)}",
        ]
        if self.failed.any():
            parts.append(f"{counted(int(self.failed.sum()), 'failed particle')} dropped")
        return f"FilterResult({', '.join(parts)}){self._printed()}"

    @property
    def _main_estimate(self) -> Estimate:
        return self.likelihood

    def _facts(self) -> list[Fact]:
        error, text = self.likelihood.relative_error, f"{self.log_likelihood:.7g}"
        if error > 1e-13:
            low, high = self.likelihood.log_interval()
            text += f" ± {error:.2g} (95% interval {low:.7g} to {high:.7g})"
        facts = [
            ("log likelihood", text),
            ("lowest ESS", lowest(self.ess)),
        ]
        if self.failed.any():
            facts.append(("dropped", counted(int(self.failed.sum()), "failed particle")))
        return facts + super()._facts()
