"""Removing a bias by fitting estimates against its cause: 1/N, or a time step."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import fdtrc

from ..._engine.results.estimates import Estimate, extend, with_warning
from ..._engine.validation import checks
from .batch_means import with_error_bar

_MISFIT_LEVEL = 1e-5


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Extrapolation(Estimate):
    """An `Estimate` of the value at x = 0.

    Attributes
    ----------
    coefficients : Estimate
        Of 1, x, ..., x^degree: shape (degree + 1, ...).
    """

    coefficients: Estimate


def extrapolate(
    x: ArrayLike, estimates: Estimate | Sequence[Estimate], *, degree: int = 1
) -> Extrapolation:
    r"""Fit independent estimates by a polynomial in x, and return its value at x = 0.

    The fit minimises :math:`\sum_i (y_i - c_0 - c_1 x_i - \dots - c_d x_i^d)^2 / s_i^2`, for values
    y with standard errors s. The error bar carries the estimates' noise, and holds if the
    polynomial does. With more estimates than coefficients, a polynomial that misses them warns.

    Parameters
    ----------
    x : array of shape (m,)
        What the bias depends on: 1 / particles, a time step, or its square.
    estimates : m Estimates of one shape, or an Estimate of shape (m, ...)
        From runs with different random numbers. Each entry is fitted on its own.
    degree : int

    Returns
    -------
    Extrapolation
        In the shape of one estimate, with all of the fit in ``coefficients``.

    Examples
    --------
    >>> import fkcore as fk
    >>> model = fk.FiniteModel([0.5, 0.5], [[0.6, 0.4], [0.4, 0.6]], [1, 0.5], horizon=500)
    >>> runs = [fk.ground_state(model, particles=n, replicates=100, rng=n) for n in (8, 16, 32)]
    >>> biased = [run.log_eigenvalue.uncorrected for run in runs]
    >>> limit = fk.extrapolate([1 / 8, 1 / 16, 1 / 32], biased)
    >>> round(biased[0].value, 2), round(limit.value, 2)  # exactly, -0.261
    (-0.27, -0.26)
    """
    degree = checks.count("degree", degree, minimum=0)
    x, points = abscissas("x", x, estimates, "extrapolate")
    if len(set(x)) <= degree:
        raise ValueError(
            f"extrapolate: degree {degree} needs {degree + 1} different values of x, not "
            f"{len(set(x))}. Add estimates, or lower the degree."
        )
    values, errors, dofs = (np.moveaxis(part, 0, -1) for part in columns(points))
    exact = (errors == 0).all(axis=-1, keepdims=True)
    if not np.all((errors > 0) | exact):
        raise ValueError(
            "extrapolate: some estimates have a standard error of 0 and others do not, so they "
            "cannot be weighted. Leave those out, or give them more replicates."
        )
    weights, unit = 1 / np.where(exact, 1, errors), np.abs(x).max() or 1.0
    design = np.vander(x / unit, degree + 1, increasing=True) * weights[..., None]
    inverse = np.linalg.pinv(design)
    misses = np.einsum("...ic,...cj,...j->...i", design, inverse, values * weights)
    misses -= values * weights

    # Weights that are themselves estimated add to the variance (Meier, 1953).
    leverages = np.einsum("...ic,...ci->...i", design, inverse)
    inflation = np.sqrt(1 + 4 * (1 - leverages) / dofs)
    gains = inverse * weights[..., None, :] / unit ** np.arange(degree + 1)[:, None]
    fit = combine(np.moveaxis(gains, (-1, -2), (0, 1)), points, np.moveaxis(inflation, -1, 0))
    result = extend(fit[0], Extrapolation, coefficients=fit)

    if spare := len(x) - degree - 1:
        misfit = np.where(exact, 0, misses**2).sum(axis=-1) / spare
        if np.any(fdtrc(spare, dofs.min(axis=-1), misfit) < _MISFIT_LEVEL):
            result = with_warning(
                result,
                f"A polynomial of degree {degree} misses the estimates by "
                f"{np.sqrt(misfit.max()):.1f} standard errors, so the error bar at 0 is too "
                "small. Drop the largest x, or raise the degree.",
            )
    return result


def abscissas(name: str, x: Any, estimates: Any, caller: str) -> tuple[np.ndarray, list[Estimate]]:
    """The points of a curve, checked: one finite number, and one Estimate with an error bar."""
    if isinstance(estimates, Estimate) and np.ndim(estimates.value):
        whole = estimates
        estimates = [whole[i] for i in range(np.shape(whole.value)[0])]
        estimates[1:] = [extend(point, Estimate, cost=0) for point in estimates[1:]]
    points = [] if isinstance(estimates, Estimate) or not np.iterable(estimates) else [*estimates]
    if not points or not all(isinstance(point, Estimate) for point in points):
        raise TypeError(f"{caller}: estimates must be a list of Estimates, one for each {name}.")
    if np.shape(x) != (len(points),):
        raise ValueError(
            f"{caller}: {name} has shape {np.shape(x)} for {len(points)} estimates. "
            "Give one number for each."
        )
    for index, point in enumerate(points):
        if np.shape(point.value) != np.shape(points[0].value):
            raise ValueError(f"{caller}: estimates 0 and {index} differ in shape. Use one shape.")
        if not np.isfinite([point.value, point.std_error]).all():
            raise ValueError(
                f"{caller}: estimate {index} has no finite value or no error bar. "
                "Run it with more replicates or particles, or leave it out."
            )
    return np.array([checks.number(name, entry) for entry in x]), points


def columns(points: Sequence[Estimate]) -> tuple[np.ndarray, ...]:
    """The values, standard errors and degrees of freedom, each of shape (points, ...)."""
    rows = [np.broadcast_arrays(point.value, point.std_error, point._dof) for point in points]
    return tuple(np.array(column, dtype=float) for column in zip(*rows, strict=True))


def combine(gains: np.ndarray, points: Sequence[Estimate], inflation: Any = 1.0) -> Estimate:
    """Linear combinations of independent estimates, with ``gains`` of shape (points, m, ...).

    The degrees of freedom are Satterthwaite's. Samples are combined too, if equally many.
    """
    values, errors, dofs = (part[:, None] for part in columns(points))
    value = (gains * values).sum(axis=0)
    parts = np.square(gains * errors * np.broadcast_to(inflation, errors[:, 0].shape)[:, None])
    variance = parts.sum(axis=0)
    shares = np.divide(parts, variance, out=np.ones_like(parts), where=variance > 0)
    samples = value[None]
    if len({len(point.samples) for point in points}) == 1:
        samples = sum(gain * p.samples[:, None] for gain, p in zip(gains, points, strict=True))
    dof, cost = 1 / (shares**2 / dofs).sum(axis=0), sum(point.cost for point in points)
    return with_error_bar(value, np.sqrt(variance), dof, samples, cost=cost)
