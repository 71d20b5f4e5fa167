"""The exact filter and smoother of a linear-Gaussian model."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._engine.observations import read_observations


@dataclass(frozen=True, repr=False, eq=False)
class KalmanResult:
    """Exact laws of the state, for T observations and a state of dimension d.

    A scalar state has no axis d. A stack of models adds a first axis to every attribute.

    Attributes
    ----------
    log_likelihood : float
        log p(y_0, ..., y_{T-1}).
    log_increments : ndarray, shape (T,)
        log p(y_t | y_0, ..., y_{t-1}), which is 0 where y_t is missing.
    means, covariances : ndarray, shapes (T, d) and (T, d, d)
        Of X_t given y_0, ..., y_t.
    smoothed_means, smoothed_covariances : ndarray, shapes (T, d) and (T, d, d), or None
        Of X_t given every observation. None with ``smooth=False``, like the next.
    lag_covariances : ndarray, shape (T - 1, d, d), or None
        Cov(X_t, X_{t+1}) given every observation.
    variances, smoothed_variances : ndarray, shape (T, d)
        The diagonals of the covariances.
    """

    log_likelihood: float | np.ndarray
    log_increments: np.ndarray
    means: np.ndarray
    variances: np.ndarray
    covariances: np.ndarray
    smoothed_means: np.ndarray | None = None
    smoothed_variances: np.ndarray | None = None
    smoothed_covariances: np.ndarray | None = None
    lag_covariances: np.ndarray | None = None

    def __repr__(self) -> str:
        shown = np.array2string(np.asarray(self.log_likelihood), precision=4, threshold=6)
        return f"KalmanResult(log_likelihood={shown}, observations={self.log_increments.shape[-1]})"


def kalman(
    observations: Any,
    *,
    initial_mean: ArrayLike,
    initial_variance: ArrayLike,
    transition_variance: ArrayLike,
    observation_variance: ArrayLike,
    transition_matrix: ArrayLike = 1.0,
    observation_matrix: ArrayLike = 1.0,
    smooth: bool = True,
) -> KalmanResult:
    """Filter and smooth a linear-Gaussian model exactly (Kalman; Rauch, Tung and Striebel).

    The model is ``X_0 ~ N(m, P)``, ``X_t = A X_{t-1} + N(0, Q)`` and ``Y_t = H X_t + N(0, R)``.
    A number in place of a matrix is that multiple of the identity. To treat B models at once,
    give any matrix a first axis of length B (``q[:, None, None]`` for B numbers), or give m the
    shape (B, d).

    Parameters
    ----------
    observations : list, array, masked array or pandas object, shape (T,) or (T, k)
        Observation 0 is of X_0. Missing entries (NaN, None, NA, masked) are left out one by one.
    initial_mean : float or array, shape (d,)
        m. With a number the state is scalar, and the results have no axis d.
    initial_variance, transition_variance : float or array, shape (d, d)
        P and Q, which may be singular.
    observation_variance : float or array, shape (k, k)
        R.
    transition_matrix : float or array, shape (d, d)
        A.
    observation_matrix : float or array, shape (k, d)
        H.
    smooth : bool
        False leaves out the backward pass.

    Returns
    -------
    KalmanResult
        `log_likelihood` and its `log_increments`; the filter's `means`, `variances` and
        `covariances`; `smoothed_means`, `smoothed_variances`, `smoothed_covariances` and
        `lag_covariances`.

    Examples
    --------
    >>> import fkcore as fk
    >>> exact = fk.exact.kalman([1.0, None, 4.0], initial_mean=0, initial_variance=1,
    ...                         transition_variance=1, observation_variance=1)
    >>> exact.means.round(2), exact.smoothed_means.round(2)
    (array([0.5, 0.5, 3. ]), array([1., 2., 3.]))
    """
    values, missing = read_observations(observations)
    if values.ndim > 2 or values.dtype.kind == "c" or np.isinf(values).any():
        raise ValueError("kalman: each observation must be a finite real number or vector.")
    y = np.where(missing[:, None], np.nan, values.reshape(len(values), -1))
    mean = np.atleast_1d(_finite("initial_mean", initial_mean))[..., None]
    d, k = mean.shape[-2], y.shape[1]
    P = _variance("initial_variance", initial_variance, d)
    Q = _variance("transition_variance", transition_variance, d)
    R = _variance("observation_variance", observation_variance, k)
    A = _matrix("transition_matrix", transition_matrix, d, d)
    H = _matrix("observation_matrix", observation_matrix, k, d)
    stacks = {matrix.shape[:-2] for matrix in (mean, P, Q, R, A, H)} - {()}
    if len(stacks) > 1 or mean.ndim > 3:
        raise ValueError(f"kalman: stacked models need one common length, not {sorted(stacks)}.")
    stack = stacks.pop() if stacks else ()

    means = np.empty((len(y), *stack, d, 1))
    covariances = np.empty((len(y), *stack, d, d))
    increments = np.zeros((len(y), *stack))
    for t, seen in enumerate(~np.isnan(y)):
        if t > 0:
            mean, P = A @ mean, A @ P @ A.mT + Q
        if seen.any():
            noise = R[..., seen, :][..., seen]
            mean, P, increments[t] = _update(t, mean, P, y[t, seen, None], H[..., seen, :], noise)
        means[t], covariances[t] = mean, P

    moments = _moments(means, covariances)
    if smooth:
        *smoothed, lagged = _smooth(means, covariances, A, Q)
        moments |= {f"smoothed_{name}": value for name, value in _moments(*smoothed).items()}
        moments["lag_covariances"] = lagged
    if np.ndim(initial_mean) == 0:
        moments = {name: value.reshape(len(value), *stack) for name, value in moments.items()}
    moments = {name: np.moveaxis(value, 0, len(stack)) for name, value in moments.items()}
    total = increments.sum(axis=0)
    return KalmanResult(total if stack else float(total), increments.T, **moments)


def _update(
    t: int, mean: np.ndarray, P: np.ndarray, y: np.ndarray, H: np.ndarray, R: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Condition N(mean, P) on y; also return the log density of y."""
    residual, S = y - H @ mean, H @ P @ H.mT + R
    scalar = len(y) == 1  # LAPACK is slow on a stack of 1 x 1 matrices
    spectrum = S[..., 0] if scalar else np.linalg.eigvalsh(S)
    if not (spectrum > 0).all():
        raise ValueError(
            f"kalman: observation {t} has a singular variance, so it has no density. "
            "Make observation_variance positive definite."
        )
    precision = 1 / S if scalar else np.linalg.inv(S)
    gain = P @ H.mT @ precision
    kept = np.eye(P.shape[-1]) - gain @ H
    distance = (residual.mT @ precision @ residual)[..., 0, 0]
    log_density = -0.5 * (distance + np.log(2 * np.pi * spectrum).sum(axis=-1))
    # Joseph's form stays positive under a vague prior, where P - gain H P cancels.
    return mean + gain @ residual, kept @ P @ kept.mT + gain @ R @ gain.mT, log_density


def _smooth(
    means: np.ndarray, covariances: np.ndarray, A: np.ndarray, Q: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Run the backward pass; return means, covariances and Cov(X_t, X_{t+1})."""
    predicted = A @ covariances[:-1] @ A.mT + Q
    # Inverting correlations keeps components of very different scales from looking singular.
    spread = np.sqrt(np.diagonal(predicted, axis1=-2, axis2=-1).clip(0))
    spread[spread == 0] = 1
    scale = spread[..., :, None] * spread[..., None, :]
    precision = np.linalg.pinv(predicted / scale, hermitian=True) / scale
    gains = covariances[:-1] @ A.mT @ precision
    means, covariances = means.copy(), covariances.copy()
    for t in reversed(range(len(gains))):
        means[t] += gains[t] @ (means[t + 1] - A @ means[t])
        covariances[t] += gains[t] @ (covariances[t + 1] - predicted[t]) @ gains[t].mT
    return means, covariances, gains @ covariances[1:]


def _moments(means: np.ndarray, covariances: np.ndarray) -> dict[str, np.ndarray]:
    variances = np.diagonal(covariances, axis1=-2, axis2=-1).copy()
    return {"means": means[..., 0], "variances": variances, "covariances": covariances}


def _finite(name: str, value: ArrayLike) -> np.ndarray:
    array = np.asarray(value, dtype=float)
    if not np.isfinite(array).all():
        raise ValueError(f"kalman: {name} must be finite.")
    return array


def _matrix(name: str, value: ArrayLike, rows: int, columns: int) -> np.ndarray:
    matrix = _finite(name, value)
    if matrix.ndim == 0 and rows == columns:
        return matrix * np.eye(rows)
    if matrix.ndim not in (2, 3) or matrix.shape[-2:] != (rows, columns):
        raise ValueError(
            f"kalman: {name} has shape {matrix.shape}, but initial_mean and the observations "
            f"call for ({rows}, {columns}), or (models, {rows}, {columns}) for a stack."
        )
    return matrix


def _variance(name: str, value: ArrayLike, size: int) -> np.ndarray:
    matrix = _matrix(name, value, size, size)
    rounding = 1e-10 * np.abs(matrix).max(initial=0, axis=(-2, -1), keepdims=True)
    lowest = np.linalg.eigvalsh(matrix)[..., :1, None]
    if (np.abs(matrix - matrix.mT) > rounding).any() or (lowest < -rounding).any():
        raise ValueError(f"kalman: {name} must be symmetric, with no negative eigenvalue.")
    return matrix
