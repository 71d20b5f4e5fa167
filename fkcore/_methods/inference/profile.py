"""The profile likelihood of one parameter, and its confidence interval."""

import warnings
from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtri

from ..._engine.core.random import Seed
from ..._engine.results import tables
from ..._engine.results.estimates import counted
from ..._engine.results.introspection import ResultType
from ..._engine.running.call import Running, RunningOptions, with_running_options
from ..._engine.validation import checks
from ..shared.arguments import checked_numbers
from .family import GivenFamily
from .iterated_filtering import LikelihoodFit, Maximizer
from .parameters import Parameters

_DEPTH = 4.0  # the fall of the log-likelihood to reach on each side, which covers 99.5%
_SPACING = 0.55  # standard deviations
_MOST_POINTS = 14  # on each side
_LEAST_POINTS, _NEIGHBOURS = 4, 6
_FARTHEST = 16  # the log of the largest factor by which a distance from a bound is changed


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Profile(metaclass=ResultType):
    """What `profile_likelihood` returns. `fkcore.plots.profile` draws it.

    Attributes
    ----------
    parameter : str
    values, log_likelihoods, std_errors : ndarray
        The increasing values of the parameter, and at each the log-likelihood, maximized over the
        others, with the standard error of its simulation.
    fit : LikelihoodFit
        The fit of all the parameters, from which the others started.
    cost : int
    notes : tuple of str
    """

    parameter: str
    values: np.ndarray
    log_likelihoods: np.ndarray
    std_errors: np.ndarray
    fit: LikelihoodFit
    cost: int
    notes: tuple[str, ...]
    _scale: Parameters  # of this parameter alone

    def confidence_interval(self, level: float = 0.95) -> tuple[float, float]:
        r"""The values whose smoothed profile is within a cutoff of its maximum.

        The cutoff is half the quantile of :math:`\chi^2_1`, raised for the noise of the simulation
        (Ionides, Bretó, Park, Smith and King, 2017). On a side where the profile never falls so
        far, the interval ends at the bound or at infinity, with a warning.
        """
        ends, doubt = self._ends(level)
        if doubt and doubt not in self.notes:
            checks.warn(doubt)
        return ends

    def __repr__(self) -> str:
        facts = "; ".join(f"{name} {text}" for name, text in self._facts())
        return "\n  Note: ".join([f"Profile({facts})", *self.notes])

    def _repr_html_(self) -> str:
        return tables.table(self, self._facts(), notes=self.notes)

    def _facts(self) -> list[tables.Fact]:
        (low, high), (values, curve, _) = self._ends(0.95)[0], self._curve(0.95)
        return [
            (self.parameter, f"{values[curve.argmax()]:.4g}"),
            ("95% confidence interval", f"{low:.4g} to {high:.4g}"),
            ("log-likelihood", f"{curve.max():.2f}"),
            ("cost", f"{counted(self.cost, 'move')}, {counted(len(self.values), 'value')}"),
        ]

    def _curve(self, level: float) -> tuple[np.ndarray, np.ndarray, float]:
        """A fine grid, the local quadratic fits on it, and the cutoff."""
        z = np.array([self._scale.coordinates(np.array([value]))[0] for value in self.values])
        logs = self.log_likelihoods.clip(self.log_likelihoods.max() - 100)
        # A fit far down its side is neither quadratic nor well maximized, so it counts for less.
        errors = np.hypot(np.nanmedian(self.std_errors) + 0.01, (logs.max() - logs) ** 2 / 200)
        grid = np.interp(np.linspace(0, len(z) - 1, 40 * len(z)), np.arange(len(z)), z)
        values = self._scale.values(grid[:, None])[:, 0]

        def gains(points: np.ndarray, centre: float) -> np.ndarray:
            """Of the points in the height, the slope and half the curvature there."""
            gaps = points - centre
            reach = 1.2 * np.sort(np.abs(gaps))[:_NEIGHBOURS][-1]
            weights = (1 - np.abs(gaps / reach).clip(0, 1) ** 3) ** 1.5 / errors
            design = np.vander(gaps / reach, 3, increasing=True) * weights[:, None]
            return np.linalg.pinv(design) * weights

        def misfit(scale: tuple[np.ndarray, np.ndarray]) -> float:
            fitted = np.array([gains(scale[0], centre)[0] @ logs for centre in scale[0]])
            return float(np.square((fitted - logs) / errors).sum())

        # Near a bound, a profile may be smooth in the value and not in its log.
        points, grid = min((z, grid), (self.values, values), key=misfit)
        curve = np.array([gains(points, centre)[0] @ logs for centre in grid])
        _, slope, bend = gains(points, grid[curve.argmax()])
        # The variance of the maximum's place, over the statistical one. A flat top has no place.
        share = min(
            np.square(slope * errors).sum() / max(-2 * bend @ logs, 1e-300), 4 * errors.min()
        )
        cutoff = curve.max() - chdtri(1, 1 - checks.level(level)) / 2 * (1 + share)
        return values, curve, cutoff

    def _ends(self, level: float) -> tuple[tuple[float, float], str | None]:
        values, curve, cutoff = self._curve(level)
        inside, ends, open_sides = np.flatnonzero(curve >= cutoff), [], []
        sides = (
            ("below", inside[0], -1, self._scale.low),
            ("above", inside[-1], 1, self._scale.high),
        )
        for side, last, outwards, (bound,) in sides:
            if 0 <= last + outwards < len(curve):
                pair = [last + outwards, last]
                ends.append(float(np.interp(cutoff, curve[pair], values[pair])))
            else:
                ends.append(float(bound))
                open_sides.append(side)
        tried = f"from {self.values[0]:.4g} to {self.values[-1]:.4g}"
        doubt = None
        if len(open_sides) == 2:
            doubt = (
                f"The profile of {self.parameter} is flat {tried}: the data do not determine it."
            )
        elif open_sides:
            doubt = (
                f"The {100 * level:g}% interval of {self.parameter} is open {open_sides[0]}: on "
                f"that side, none of the values {tried} is ruled out."
            )
        return (ends[0], ends[1]), doubt


@with_running_options
def profile_likelihood(
    family: GivenFamily,
    start: Any,
    parameter: str | int,
    *,
    observations: Any = None,
    bounds: Any = None,
    values: ArrayLike | None = None,
    iterations: int = 60,
    particles: int = 2000,
    drop_failed: bool = False,
    rng: Seed = None,
    **options: Unpack[RunningOptions],
) -> Profile:
    """The log-likelihood along one parameter, maximized over the others, for its interval.

    `iterated_filtering` fits all the parameters. From there outwards, this one is held at a series
    of values while the others are fitted again, each time from the last fit.

    Parameters
    ----------
    family, start, observations, bounds, particles, drop_failed
        As in `iterated_filtering`.
    parameter : str or int
        Its name in a dict, or its index in an array.
    values : list of float, optional
        At least four. By default they go out on each side until the log-likelihood has fallen by 4.
    iterations : int
        Of the first fit. The others take a third as many.
    rng, workers, executor, progress, checkpoint
        As in `normalizer`.

    Returns
    -------
    Profile
        With ``confidence_interval(level)``, the points, and the first ``fit``.

    Warns
    -----
    EstimateWarning
        If the 95% interval is open on a side, or as `iterated_filtering` does.

    Examples
    --------
    >>> import numpy as np, fkcore as fk
    >>> def family(theta):
    ...     draw = lambda rng, *_: rng.normal(theta["mean"])
    ...     return fk.Chain(draw, draw), lambda t, x, y: -((y - x) ** 2) / 2
    >>> profile = fk.profile_likelihood(family, {"mean": 0}, "mean", observations=[1, 3], rng=1)
    >>> np.round(profile.confidence_interval())  # exactly, 0.04 and 3.96
    array([0., 4.])
    """
    running = Running(rng, **options)
    maximizer = Maximizer.checked(
        family, start, observations, bounds, particles, drop_failed, running
    )
    form = maximizer.parameters
    place = form.place_of(parameter)
    own = Parameters({None: ()}, *(row[[place]] for row in (form.start, form.low, form.high)))
    if not own.free[0]:
        raise ValueError(f"The bounds of {form.names[place]} hold it fixed. Widen them.")
    given = None if values is None else _checked_values(values, own)
    fit, variance = maximizer.fit(iterations, [4])
    walk = _Outwards(maximizer, place, own, fit, variance, max(iterations // 3, 6))
    for side in (-1, 1):
        if given is None:
            walk.search(side)
        else:
            walk.visit(given[(given >= walk.centre) == (side > 0)][::side])
    found, logs, errors = np.array(sorted(walk.points)).T
    profile = Profile(
        parameter=form.names[place],
        values=found,
        log_likelihoods=logs,
        std_errors=errors,
        fit=fit,
        cost=walk.cost,
        notes=fit.notes,
        _scale=own,
    )
    doubts = [profile._ends(0.95)[1], walk.doubt(profile)]
    for doubt in filter(None, doubts):
        checks.warn(doubt)
    return replace(profile, notes=(*fit.notes, *filter(None, doubts)))


def _checked_values(values: Any, own: Parameters) -> np.ndarray:
    """One that is on a bound is moved just inside."""
    given, (low,), (high,) = np.unique(checked_numbers("values", values)), own.low, own.high
    if len(given) < _LEAST_POINTS or given[0] < low or given[-1] > high:
        raise ValueError(
            f"values must hold {_LEAST_POINTS} or more different numbers within the bounds "
            f"({low:g}, {high:g}), not {values!r}."
        )
    nudge = np.diff(given).min() / 100
    return given + nudge * (given == low) - nudge * (given == high)


class _Outwards:
    """The fits with one parameter held. ``points`` has each value, its log-likelihood and error."""

    def __init__(
        self,
        maximizer: Maximizer,
        place: int,
        own: Parameters,
        fit: LikelihoodFit,
        variance: np.ndarray,
        iterations: int,
    ) -> None:
        self._maximizer, self._place, self._own, self._fit = maximizer, place, own, fit
        self._variance, self._iterations, self._best = variance, iterations, np.ravel(fit.value)
        self.centre, self.cost = float(self._best[place]), fit.cost
        self.points: list[tuple[float, float, float]] = []
        self._doubted: list[float] = []  # the log-likelihoods of the fits that warned

    def visit(self, values: np.ndarray) -> None:
        theta = self._best
        for value in values:
            theta = self._hold(value, theta)

    def search(self, side: int) -> None:
        """In steps that aim at even falls of the root of twice the drop, as for a normal law."""
        own, theta, top = self._own, self._best, self._fit.log_likelihood
        if side < 0:
            self.points.append((self.centre, top, float(self._fit.likelihood.relative_error)))
        z = first = own.coordinates(np.array([self.centre]))
        step, root = _SPACING * np.sqrt(self._variance[self._place, self._place]), 0.0
        step = min(step, 1.0) if own.bounded[0] else step
        for _ in range(_MOST_POINTS):
            ahead = z + side * step
            if np.abs(ahead) > own.farthest or (
                own.bounded[0] and np.abs(ahead - first) > _FARTHEST
            ):
                return
            reached = self._hold(own.values(ahead)[0], theta)
            top = max(top, self.points[-1][1])
            rise = np.sqrt(2 * (top - self.points[-1][1])) - root
            if rise > 3 * _SPACING:  # too far to interpolate
                step /= min(rise / _SPACING, 5)
                continue
            z, theta, root = ahead, reached, root + rise
            if root**2 / 2 > _DEPTH:
                return
            step *= np.clip(_SPACING / max(rise, 1e-3), 0.6, 1.8)

    def doubt(self, profile: Profile) -> str | None:
        top, best = max(zip(profile.log_likelihoods, profile.values, strict=True))
        if top > self._fit.log_likelihood + 1 + 5 * self._fit.likelihood.relative_error:
            return (
                "The profile rose above the first fit, which was therefore no maximum. Start again "
                f"with {profile.parameter} near {best:.4g}."
            )
        if sum(log > top - _DEPTH for log in self._doubted) > 1:
            return (
                "Some fits along the profile were noisy, or had not reached one maximum, so the "
                "interval may be too narrow. Use more iterations or particles."
            )
        return None

    def _hold(self, value: float, theta: np.ndarray) -> np.ndarray:
        """Add a point, and return all its parameters."""
        form = self._maximizer.parameters.holding(self._place, value, theta)
        maximizer, theta = self._maximizer._replace(parameters=form), form.start
        likelihood = maximizer.likelihood(theta)
        self.cost += likelihood.cost
        if form.free.any() and likelihood.log_value > -np.inf:
            with warnings.catch_warnings(action="ignore", category=checks.EstimateWarning):
                fit, _ = maximizer.fit(self._iterations, [2], self._variance)
            likelihood, theta, self.cost = fit.likelihood, np.ravel(fit.value), self.cost + fit.cost
            self._doubted += [fit.log_likelihood] * bool(fit.notes)
        self.points.append((value, float(likelihood.log_value), float(likelihood.relative_error)))
        return theta
