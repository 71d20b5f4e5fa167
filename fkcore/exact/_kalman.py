"""The exact filter and smoother of a linear-Gaussian model."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._engine.series.observations import read_observations
from .._engine.series.timeline import Column, Timeline
from ._kalman_inputs import Given, checked_matrix, checked_variance, controls, finite, over_time


class _Labelled:
    """Holds the rows' labels in a slot, so that ``vars`` of a result gives its numbers alone."""

    __slots__ = ("_timeline",)

    def __setstate__(self, state: Any) -> None:
        for part in state if isinstance(state, tuple) else [state]:
            for name, value in part.items():
                object.__setattr__(self, name, value)


@dataclass(frozen=True, repr=False, eq=False)
class KalmanResult(_Labelled):
    r"""Exact laws of the state, for T observations and a state of dimension d.

    A scalar state has no axis d. A stack of models adds a first axis to every attribute.

    Attributes
    ----------
    log_likelihood : float
        :math:`\log p(y_0, \dots, y_{T-1})`.
    log_increments : ndarray, shape (T,)
        :math:`\log p(y_t | y_0, \dots, y_{t-1})`, which is 0 where y_t is missing.
    means, covariances : ndarray, shapes (T, d) and (T, d, d)
        Of X_t given y_0, ..., y_t.
    smoothed_means, smoothed_covariances : ndarray, shapes (T, d) and (T, d, d), or None
        Of X_t given every observation. None with ``smooth=False``, like the next.
    lag_covariances : ndarray, shape (T - 1, d, d), or None
        Cov(X_t, X_{t+1}) given every observation.
    variances, smoothed_variances : ndarray, shape (T, d)
        The diagonals of the covariances.
    index : pandas Index or ndarray
        The labels of the observations, or else the steps t.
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

    @property
    def index(self) -> Any:
        return self._rows.index

    @property
    def _rows(self) -> Timeline:
        return getattr(self, "_timeline", None) or Timeline(0, self.log_increments.shape[-1])

    def to_frame(self) -> Any:
        """A pandas DataFrame with a row a time: the observations, then the moments.

        A component is named as it is picked, ``mean[0]``. In a stack the model comes first.

        Examples
        --------
        >>> import pandas as pd, fkcore as fk
        >>> flow = pd.Series([1.0, 2.0], [2001, 2002], name="flow")
        >>> exact = fk.exact.kalman(flow, initial_mean=0, initial_variance=1,
        ...                         transition_variance=1, observation_variance=1)
        >>> exact.to_frame()[["flow", "mean"]]
              flow  mean
        2001   1.0   0.5
        2002   2.0   1.4
        """
        return self._rows.frame(self._columns())

    def __repr__(self) -> str:
        printed = "".join(f"\n  Note: {note}" for note in self._notes())
        shown, times = self._log_likelihood_text(), self.log_increments.shape[-1]
        return f"KalmanResult(log_likelihood={shown}, observations={times}){printed}"

    def _repr_html_(self) -> str:
        facts = [("log likelihood", self._log_likelihood_text())]
        return self._rows.table(self, self._columns(), facts, self._notes())

    def _columns(self) -> Iterator[Column]:
        for name in "mean", "variance", "smoothed_mean", "smoothed_variance", "log_increment":
            if (array := getattr(self, f"{name}s")) is not None:
                yield name, np.moveaxis(array, self.log_increments.ndim - 1, 0)

    def _log_likelihood_text(self) -> str:
        return np.array2string(np.asarray(self.log_likelihood), precision=4, threshold=6)

    def _notes(self) -> list[str]:
        *stack, times = self.log_increments.shape
        notes = [self._rows.remark] if self._rows.remark else []
        if stack in ([times], [times - 1]):
            notes.append(
                f"These are {stack[0]} models, each constant in time. For one model whose matrix "
                "changes with time, pass a function of t, such as lambda t: R[t]."
            )
        return notes


def kalman(
    observations: Any,
    *,
    initial_mean: ArrayLike,
    initial_variance: ArrayLike,
    transition_variance: Given,
    observation_variance: Given,
    transition_matrix: Given = 1.0,
    observation_matrix: Given = 1.0,
    control: Given | None = None,
    control_matrix: Given | None = None,
    smooth: bool = True,
) -> KalmanResult:
    r"""Filter and smooth a linear-Gaussian model exactly (Kalman; Rauch, Tung and Striebel).

    The model is :math:`X_0 \sim N(m, P)`, :math:`X_t = A X_{t-1} + B u_t + N(0, Q)` and
    :math:`Y_t = H X_t + N(0, R)`. A number in place of a matrix is that multiple of the identity.

    A matrix that changes with time is a function of t, such as ``lambda t: R[t]``. A, B and Q make
    the move into X_t, and are asked for t = 1..T-1; H and R are asked where y_t is seen.

    An array never changes with time. To treat several models at once, give any matrix a first axis
    with an entry a model (``q[:, None, None]`` for numbers), or give m the shape (models, d).

    Parameters
    ----------
    observations : list, array, masked array or pandas object, shape (T,) or (T, k)
        Observation 0 is of X_0. Missing entries (NaN, None, NA, masked) are left out one by one.
    initial_mean : float or array, shape (d,)
        The mean m. With a number the state is scalar, and the results have no axis d.
    initial_variance, transition_variance : float or array, shape (d, d)
        P and Q, which may be singular.
    observation_variance : float or array, shape (k, k)
        The matrix R.
    transition_matrix : float or array, shape (d, d)
        The matrix A.
    observation_matrix : float or array, shape (k, d)
        The matrix H.
    control : array, shape (T,) or (T, c), or function of t, optional
        u_t, a known input. Row t enters the move into X_t, so row 0 has no effect.
    control_matrix : float or array, shape (d, c), optional
        B, by default the identity.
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
    mean = np.atleast_1d(finite("initial_mean", initial_mean))[..., None]
    d, k = mean.shape[-2], y.shape[1]
    moves, seen_at = range(1, len(y)), np.flatnonzero(~missing).tolist()
    P = checked_variance("initial_variance", initial_variance, d, d)
    Q = over_time(checked_variance, "transition_variance", transition_variance, moves, d, d)
    R = over_time(checked_variance, "observation_variance", observation_variance, seen_at, k, k)
    A = over_time(checked_matrix, "transition_matrix", transition_matrix, moves, d, d)
    H = over_time(checked_matrix, "observation_matrix", observation_matrix, seen_at, k, d)
    pushes = controls(control, control_matrix, len(y), d)
    varying = [matrix for matrices in (Q, R, A, H, pushes) for matrix in matrices.values()]
    stacks = {matrix.shape[:-2] for matrix in (mean, P, *varying)} - {()}
    if len(stacks) > 1 or mean.ndim > 3:
        raise ValueError(f"kalman: stacked models need one common length, not {sorted(stacks)}.")
    stack = stacks.pop() if stacks else ()

    means, predicted_means = np.empty((2, len(y), *stack, d, 1))
    covariances = np.empty((len(y), *stack, d, d))
    increments = np.zeros((len(y), *stack))
    for t, seen in enumerate(~np.isnan(y)):
        if t > 0:
            mean, P = A[t] @ mean, A[t] @ P @ A[t].mT + Q[t]
            predicted_means[t] = mean = mean + pushes[t] if pushes else mean
        if seen.any():
            rows, noise = H[t][..., seen, :], R[t][..., seen, :][..., seen]
            mean, P, increments[t] = _update(t, mean, P, y[t, seen, None], rows, noise)
        means[t], covariances[t] = mean, P

    moments = _moments(means, covariances)
    if smooth:
        every_A, every_Q = (_of_moves(matrices, covariances[1:]) for matrices in (A, Q))
        *smoothed, lagged = _smooth(means, predicted_means, covariances, every_A, every_Q)
        moments |= {f"smoothed_{name}": value for name, value in _moments(*smoothed).items()}
        moments["lag_covariances"] = lagged
    if np.ndim(initial_mean) == 0:
        moments = {name: value.reshape(len(value), *stack) for name, value in moments.items()}
    moments = {name: np.moveaxis(value, 0, len(stack)) for name, value in moments.items()}
    total = increments.sum(axis=0)
    result = KalmanResult(total if stack else float(total), increments.T, **moments)
    object.__setattr__(result, "_timeline", Timeline.of(observations, values, missing))
    return result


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


def _of_moves(matrices: dict[int, np.ndarray], like: np.ndarray) -> np.ndarray:
    """Those of t = 1..T-1, as one array."""
    every = np.empty_like(like)
    for t in range(len(like)):
        every[t] = matrices[t + 1]
    return every


def _smooth(
    means: np.ndarray,
    predicted_means: np.ndarray,
    covariances: np.ndarray,
    A: np.ndarray,
    Q: np.ndarray,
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
        means[t] += gains[t] @ (means[t + 1] - predicted_means[t + 1])
        covariances[t] += gains[t] @ (covariances[t + 1] - predicted[t]) @ gains[t].mT
    return means, covariances, gains @ covariances[1:]


def _moments(means: np.ndarray, covariances: np.ndarray) -> dict[str, np.ndarray]:
    variances = np.diagonal(covariances, axis1=-2, axis2=-1).copy()
    return {"means": means[..., 0], "variances": variances, "covariances": covariances}
