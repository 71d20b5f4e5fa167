"""Feynman-Kac models on a finite state space, for which everything can be computed exactly."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._engine.core.model import Chain
from .._engine.validation import checks
from . import _finite_inputs as inputs
from . import _perron
from ._coalescent import Estimator, Flow, forward_flow
from ._logspace import exp
from ._mixing import MixingConstants, mixing_constants
from ._optimal import OptimalPotentials

_MAX_COEFFICIENT_WORK = 1e9  # entries of pair matrices to update: about a minute

StateFunction = ArrayLike | Callable[[np.ndarray], ArrayLike]


class FiniteModel:
    r"""A Feynman-Kac model on the states 0..S-1, with its exact means and variances.

    :math:`\gamma_n(f) = E[f(X_n) G_0 \cdots G_{n-1}]` and :math:`\eta_n = \gamma_n / \gamma_n(1)`.
    `run`, `normalizer` and `estimate` accept it as a model, so they can be checked against it. A
    function f or h is a vector of shape (S,), or a function of an array of states.

    Parameters
    ----------
    initial : array of shape (S,)
        The law of X_0.
    transition : array of shape (S, S), or a function of t = 1..n that returns one
        Row x is the law of X_t given X_{t-1} = x.
    potential : array of shape (S,) or (S, S), or a function of t = 0..n-1 that returns one
        G_t itself, not its logarithm: a vector indexed [x], or a matrix indexed [previous, x].
        At t = 0, previous is x.
    horizon : int
        The number n of moves.

    Attributes
    ----------
    chain : Chain
        The plain chain, with its `log_density`. A move spends one uniform a particle.
    horizon : int

    Examples
    --------
    >>> import fkcore as fk
    >>> model = fk.FiniteModel([0.5, 0.5], [[0.7, 0.3], [0.4, 0.6]], [1, 0.25], horizon=10)
    >>> round(model.log_normalizer(), 4), round(model.relative_variance(10), 4)
    (-3.0904, 0.354)
    >>> model.eta().round(3)
    array([0.667, 0.333])
    >>> round(model.expectation([1, 0]), 3), model.coalescence_coefficients(up_to=2).round(1)
    (0.571, array([ 0. ,  3.1, 35.1]))
    >>> round(model.top_eigenvalue(), 3), model.top_eigenvectors()[1].round(3)
    (0.75, array([1.   , 0.167]))
    """

    def __init__(
        self,
        initial: ArrayLike,
        transition: ArrayLike | Callable[[int], ArrayLike],
        potential: ArrayLike | Callable[[int], ArrayLike],
        horizon: int,
    ) -> None:
        self._horizon = checks.count("horizon", horizon, minimum=0)
        self._initial = inputs.check_initial(initial)
        self._states = states = len(self._initial.values)
        self._transitions = inputs.Schedule(
            transition, "transition", inputs.check_transition, states
        )
        self._potentials = inputs.Schedule(potential, "potential", inputs.check_potential, states)
        if not self._is_constant:
            for t in range(self._horizon):  # refuse a bad row now, not deep inside a run
                self._potentials(t)
                self._transitions(t + 1)
        moves = inputs.FiniteChain(self._initial, self._transitions)
        self.chain = Chain(initial=moves.initial, step=moves.step, log_density=moves.log_density)

    def __repr__(self) -> str:
        return f"FiniteModel({self._states} states, horizon={self.horizon})"

    @property
    def horizon(self) -> int:
        return self._horizon

    def log_potential(self, t: int, previous: np.ndarray, x: np.ndarray) -> np.ndarray:
        """log G_t for arrays of states."""
        logs = self._potentials(t).logs
        return logs.take(x) if logs.ndim == 1 else logs[previous, x]

    def log_normalizer(self, t: int | None = None) -> float:
        """log gamma_t(1), by default at the horizon; -inf if every path is killed."""
        return math.fsum(self._flow.growth[: self._time(t, False)])

    def eta(self, t: int | None = None, *, updated: bool = False) -> np.ndarray:
        """The law eta_t, shape (S,), by default at the horizon. `eta() @ f` is eta_n(f).

        With `updated`, G_t has been applied too, which needs t < horizon.
        """
        t = self._time(t, updated)
        self._require_survivors(t + updated, "eta")
        return np.exp((self._flow.updated if updated else self._flow.predicted)[t])

    def gamma(self, t: int | None = None, *, updated: bool = False) -> np.ndarray:
        """The measure gamma_t, shape (S,). Where it underflows, use `eta` and `log_normalizer`."""
        t = self._time(t, updated)
        law = (self._flow.updated if updated else self._flow.predicted)[t]
        return exp(law + self.log_normalizer(t + updated))

    def expectation(self, h: StateFunction, *, measure: str = "plain") -> float:
        """What `estimate` estimates: E[h(X_n)], or gamma_n(h) or eta_n(h) by `measure`.

        As there, a path that a zero potential kills counts as h = 0 under "plain".
        """
        values = self._values(h, measure, "expectation")
        if measure != "plain":
            return float((self.eta() if measure == "eta" else self.gamma()) @ values)
        estimator = Estimator(self._step, self.horizon, values, power=0)
        return estimator.sign * math.exp(estimator.log_mean)

    def relative_variance(
        self,
        particles: ArrayLike,
        f: StateFunction | None = None,
        *,
        measure: str = "gamma",
        log: bool = False,
    ) -> Any:
        """The exact variance over the squared mean of one run with multinomial selection.

        This is (3.4) of Cérou, Del Moral and Guyader (2008), in :math:`O(n S^3)` operations.

        Parameters
        ----------
        particles : int, or an array of them
            The size N of the population. The result has the same shape.
        f : optional
            The function to estimate; 1 by default, which gives the normalizer.
        measure : "gamma" or "plain"
            The estimate of gamma_n(f), or that of E[f(X_n)] with the potentials divided out.
        log : bool
            Return the logarithm, for a variance that would overflow.

        Examples
        --------
        >>> import fkcore as fk
        >>> model = fk.FiniteModel([0.5, 0.5], [[0.7, 0.3], [0.4, 0.6]], [1, 0.25], horizon=10)
        >>> model.relative_variance([2, 10, 100]).round(4)
        array([2.9257, 0.354 , 0.0316])
        """
        sizes = inputs.real_array(particles, "particles")
        if not (sizes.size and np.all((sizes >= 1) & (sizes < np.inf) & (sizes == sizes.round()))):
            raise ValueError(
                f"FiniteModel.relative_variance: particles must be whole numbers >= 1, got "
                f"{particles!r}; for the limit, use asymptotic_variance"
            )
        if measure == "eta":
            raise ValueError(
                "FiniteModel.relative_variance: the estimate of eta is a ratio, with no formula "
                "at finite N; use asymptotic_variance"
            )
        estimator = self._estimator(f, measure, "relative_variance")
        log_square = _log_square(estimator.log_mean, "relative_variance")
        logs = estimator.log_variance(sizes.ravel()).reshape(sizes.shape) - log_square
        result = logs if log else exp(logs)
        return result if sizes.ndim else float(result)

    def asymptotic_variance(
        self, f: StateFunction | None = None, *, measure: str = "gamma", relative: bool = False
    ) -> float:
        """The limit of N times the variance of one run, over the squared mean if `relative`.

        `measure` is "gamma", "eta" or "plain", as in `expectation`. With "plain" this is (13)
        of Chraibi, Dutfoy, Galtier and Garnier (2018). It takes :math:`O(n S^2)` operations.

        Examples
        --------
        >>> import fkcore as fk
        >>> model = fk.FiniteModel([0.5, 0.5], [[0.7, 0.3], [0.4, 0.6]], [1, 0.25], horizon=10)
        >>> round(model.asymptotic_variance(relative=True), 2)
        3.12
        """
        estimator = self._estimator(f, measure, "asymptotic_variance")
        log_mean, log_variance = estimator.log_mean, estimator.log_asymptotic_variance()
        if measure == "eta":
            values = self._values(f, measure, "asymptotic_variance")
            centred = Estimator(self._scaled_step, self.horizon, values - self.eta() @ values, 1)
            log_variance = centred.log_asymptotic_variance()
        if relative:
            log_variance -= _log_square(log_mean, "asymptotic_variance")
        elif measure == "gamma":
            log_variance += 2 * self.log_normalizer()
        return float(exp(log_variance))

    def coalescence_coefficients(self, up_to: int | None = None) -> np.ndarray:
        r"""v_n(s) for s = 0..up_to (by default n + 1), with v_n(0) = 0; inf where it overflows.

        By (1.6) of Cérou, Del Moral and Guyader (2008), the normalizer's relative variance is
        :math:`\sum_s (1 - 1/N)^{n+1-s} N^{-s} v_n(s)`, where s counts the times two lines merge.
        """
        last = self.horizon + 1
        degree = last if up_to is None else _index("up_to", up_to, last)
        if last * (degree + 1) * self._states**2 > _MAX_COEFFICIENT_WORK:
            raise ValueError(
                f"FiniteModel.coalescence_coefficients: {degree} coefficients of {self!r} are "
                "too much work; ask for the first few with up_to="
            )
        return exp(
            self._estimator(None, "gamma", "coalescence_coefficients").log_coefficients(degree)
        )

    def mixing_constants(self, m: int = 1, *, hat: bool = False) -> MixingConstants:
        """The constants of condition (H)_m or, for hard obstacles, (H-hat)_m, with their bounds.

        See section 4 of Cérou, Del Moral and Guyader (2008). The conditions look past the
        horizon, where a function of t is not called: it is continued by G = 1 or by uniform
        rows. The bounds hold for any continuation.

        Examples
        --------
        >>> import fkcore as fk
        >>> model = fk.FiniteModel([0.5, 0.5], [[0.7, 0.3], [0.4, 0.6]], [1, 0.25], horizon=10)
        >>> constants = model.mixing_constants()
        >>> round(constants.product_bound(100), 3), round(constants.linear_bound(100), 3)
        (1.351, 3.52)
        """

        def log_m(t: int) -> np.ndarray:
            if t > self.horizon and self._transitions.constant is None:
                return np.full((self._states, self._states), -math.log(self._states))
            return self._transitions(t).logs

        def log_g(t: int) -> np.ndarray:
            if t >= self.horizon and self._potentials.constant is None:
                return np.zeros(self._states)
            if self._potentials(t).logs.ndim == 2:
                raise ValueError(
                    "FiniteModel.mixing_constants: the conditions are stated for a vector "
                    "potential; take the pair (previous, x) as the state, and m >= 2"
                )
            return self._potentials(t).logs

        return mixing_constants(log_m, log_g, self._flow.predicted, checks.count("m", m), hat)

    def top_eigenvalue(self) -> float:
        r"""The spectral radius of :math:`Q(x, y) = G(x) M(x, y)`; a matrix potential is G(x, y).

        If Q is irreducible, periodic or not, its log is the limit of :math:`\log \gamma_n(1) / n`.
        """
        return math.exp(_perron.log_top_eigenvalue(self._log_q("top_eigenvalue")))

    def top_eigenvectors(self) -> tuple[np.ndarray, np.ndarray]:
        """Q's left eigenvector, with sum 1, and its right one, with maximum 1: shapes (S,).

        The left is the fixed point of eta_t (updated, for a matrix potential), and the right
        is the ground state. They are unique if Q is irreducible.
        """
        return _perron.top_eigenvectors(self._log_q("top_eigenvectors"))

    def optimal_model(self, h: StateFunction, *, floor: float = 0.0) -> "FiniteModel":
        r"""The same chain, with the potentials that are best for estimating E[h(X_n)].

        By Theorem 3 of Chraibi, Dutfoy, Galtier and Garnier (2018), :math:`G_0 \cdots G_t` is
        proportional to :math:`\sqrt{E[E[h(X_n) | X_{t+1}]^2 | X_t]}`. `floor` times
        :math:`|E[h(X_n)]|` is added to that root, so that no path is killed.

        Examples
        --------
        >>> import fkcore as fk
        >>> model = fk.FiniteModel([0.5, 0.5], [[0.7, 0.3], [0.4, 0.6]], [1, 0.25], horizon=10)
        >>> best = model.optimal_model([0, 1])
        >>> round(best.asymptotic_variance([0, 1], measure="plain"), 4)
        0.2544
        """
        floor = checks.number("floor", floor, low=0)
        values = self._values(h, "plain", "optimal_model")
        potentials = OptimalPotentials(self._step, self.horizon, values, floor)
        constant = self._transitions.constant
        transition = constant.values if constant else lambda t: self._transitions(t).values
        return FiniteModel(self._initial.values, transition, potentials, self.horizon)

    def optimal_variance(self, h: StateFunction, *, relative: bool = False) -> float:
        """The least asymptotic variance of E[h(X_n)] that any potentials give: Chraibi's (16)."""
        return self.optimal_model(h).asymptotic_variance(h, measure="plain", relative=relative)

    @property
    def _is_constant(self) -> bool:
        return self._transitions.constant is not None and self._potentials.constant is not None

    @cached_property
    def _flow(self) -> Flow:
        return forward_flow(self._step, self.horizon, self._states)

    def _step(self, t: int) -> tuple[np.ndarray, np.ndarray]:
        log_m = self._transitions(t).logs if t else self._initial.logs[None]
        log_g = self._potentials(t).logs if t < self.horizon else np.zeros(self._states)
        return log_m, log_g.diagonal() if t == 0 and log_g.ndim == 2 else log_g

    def _scaled_step(self, t: int) -> tuple[np.ndarray, np.ndarray]:
        """With G_t over eta_t(G_t), so that logarithms stay small and keep their digits."""
        log_m, log_g = self._step(t)
        return log_m, log_g - self._flow.growth[t]

    def _estimator(self, f: StateFunction | None, measure: str, caller: str) -> Estimator:
        values = self._values(f, measure, caller)
        self._require_survivors(self.horizon, caller)
        return Estimator(self._scaled_step, self.horizon, values, power=int(measure != "plain"))

    def _values(self, f: StateFunction | None, measure: str, caller: str) -> np.ndarray:
        checks.choice("measure", measure, ("plain", "gamma", "eta"))
        if f is None:
            return np.ones(self._states)
        values = inputs.real_array(f(np.arange(self._states)) if callable(f) else f, "the function")
        if values.shape != (self._states,) or not np.isfinite(values).all():
            raise ValueError(
                f"FiniteModel.{caller}: the function must give one finite number for each of the "
                f"{self._states} states, got {values}"
            )
        return values

    def _time(self, t: int | None, updated: bool) -> int:
        t = self.horizon if t is None else _index("t", t, self.horizon)
        if updated and t == self.horizon:
            raise ValueError(
                f"FiniteModel: there is no potential at the horizon; updated=True needs t < {t}"
            )
        return t

    def _require_survivors(self, t: int, caller: str) -> None:
        dead = np.flatnonzero(self._flow.growth[:t] == -np.inf)
        if dead.size:
            raise ValueError(
                f"FiniteModel.{caller}: the potential kills every path at step {dead[0]}, so "
                "gamma is 0 from there on; shorten the horizon or change the potential"
            )

    def _log_q(self, caller: str) -> np.ndarray:
        if not self._is_constant:
            raise ValueError(
                f"FiniteModel.{caller}: the model must not change with time; give the transition "
                "and the potential as arrays"
            )
        log_g = self._potentials(0).logs
        return self._transitions(1).logs + (log_g[:, None] if log_g.ndim == 1 else log_g)


def _index(name: str, value: Any, last: int) -> int:
    return int(checks.number(name, checks.count(name, value, minimum=0), 0, last))


def _log_square(log_mean: float, caller: str) -> float:
    if log_mean == -math.inf:
        raise ValueError(
            f"FiniteModel.{caller}: the mean is 0, so there is no relative variance; "
            "use asymptotic_variance with relative=False"
        )
    return 2 * log_mean
