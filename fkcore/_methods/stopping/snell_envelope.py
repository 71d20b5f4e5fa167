"""Optimal stopping: the particle Snell envelope, and the value of its stopping rule."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Unpack

import numpy as np

from ..._engine.core import states
from ..._engine.core.model import Model, check_model
from ..._engine.core.quasi import NO_QUASI_DRAW
from ..._engine.core.random import Seed
from ..._engine.core.selection import Selection
from ..._engine.core.states import State
from ..._engine.core.swarm import Swarm
from ..._engine.results.estimates import Estimate, table_of_parts
from ..._engine.results.introspection import ResultType
from ..._engine.results.pooling import from_logs
from ..._engine.results.portable import Portable
from ..._engine.running.blocks import Block, replicate
from ..._engine.running.call import Running, RunningOptions, with_running_options
from ..._engine.running.memory import swarm_row_bytes
from ..._engine.running.trials import try_model
from ..._engine.validation import checks
from .mesh import Mesh, Reward

_MAX_PAIRS = 1e12  # in one replicate: several hours


@dataclass(frozen=True, repr=False, eq=False)
class OptimalStopping(metaclass=ResultType):
    """Two estimates that bracket the value of a stopping problem, and a rule to follow.

    Attributes
    ----------
    upper : Estimate
        The particle Snell envelope at time 0. Its expectation is at least the value.
    lower : Estimate
        What each replicate's rule earns on fresh paths. Its expectation is at most the value.
    """

    upper: Estimate
    lower: Estimate
    _solved: Portable[Mesh] = field(kw_only=True)

    @property
    def _mesh(self) -> Mesh:
        return self._solved.get()

    def continuation(self, t: int, x: State, previous: State = None) -> np.ndarray:
        """The value of going on from x at time t < n, shape (rows,), by the first replicate.

        It estimates :math:`G_t(x) E[U_{t+1}(X_{t+1}) | X_t = x]`, and is reliable where that
        replicate had particles. Give ``previous`` if the potential depends on it.
        """
        t, x, previous = self._checked(t, x, previous, self._mesh.model.horizon - 1)
        return self._mesh.continuation(t, previous, x)

    def stop(self, t: int, x: State, previous: State = None) -> np.ndarray:
        """The rule, shape (rows,): true if the reward exceeds `continuation`, and at t = n."""
        horizon = self._mesh.model.horizon
        t, x, previous = self._checked(t, x, previous, horizon)
        if t == horizon:
            return np.ones(states.size(x), dtype=bool)
        return self._mesh.rewards(t, x) > self._mesh.continuation(t, previous, x)

    def _checked(self, t: int, x: State, previous: State, last: int) -> tuple[int, State, State]:
        t = checks.count("t", t, minimum=0)
        if t > last:
            raise ValueError(f"t must be at most {last} here, not {t}.")
        x = states.apply(np.asarray, x)
        previous = x if previous is None else states.apply(np.asarray, previous)
        wanted = states.apply(lambda part: (part.ndim, part.shape[1:]), self._mesh.layers[0].x)
        for state in (x, previous):
            layout = states.apply(lambda part: (part.ndim, part.shape[1:]), state)
            if layout != wanted or states.size(state) != states.size(x):
                raise ValueError(
                    "x and previous must be laid out as the chain's states, one row a point and "
                    "as many rows in both. For a single point, pass [point]."
                )
        return t, x, previous

    def __repr__(self) -> str:
        return f"OptimalStopping(\n  upper={self.upper},\n  lower={self.lower},\n)"

    def _repr_html_(self) -> str:
        return table_of_parts(self, {"upper": self.upper, "lower": self.lower})


@with_running_options
def snell_envelope(
    model: Model,
    reward: Reward,
    *,
    particles: int,
    replicates: int = 1,
    rng: Seed = None,
    resampling: str = "multinomial",
    qmc: bool = False,
    order: Callable[[int, State], Any] | None = None,
    **options: Unpack[RunningOptions],
) -> OptimalStopping:
    r"""Bracket the value of a stopping problem: the most that a stopping time T can earn.

    .. math:: \sup_{T \le n} E[f_T(X_T) G_0 \cdots G_{T-1}]

    The particles x_i of time t, with weights W_i, and y_j of time t + 1 form a mesh, on which
    Snell's equation runs backward from :math:`U_n = f_n` (Del Moral, Hu and Oudjane, 2012):

    .. math::

        U_t(x) = \max(f_t(x), G_t(x) \, \text{mean}_j
            [m(x, y_j) / \sum_i W_i m(x_i, y_j)] \, U_{t+1}(y_j))

    The mean is unbiased and the maximum convex, so U_0 is too high on average. The stopping rule
    comes from the same equation with the brackets scaled to a mean of 1, which is far less noisy.
    A fresh population then follows the rule, and no rule earns more than the value.

    A replicate takes time in proportion to n N^2, at most 1e12, and memory to n N. Unlike the
    engine's constants, the value is not kept in logs: it must lie within the range of floats.

    Parameters
    ----------
    model : FeynmanKac or FiniteModel
        Its chain needs ``log_density``, log m. The potentials discount, or knock out: G_t is paid
        for going on at time t. For the upper bound, whether G_t is 0 must not hinge on
        ``previous``.
    reward : callable
        ``reward(t, x)`` is f_t for t = 0..n, shape (rows,), of either sign. Before the horizon,
        -inf forbids stopping.
    particles : int
        N, the size of the mesh and of the fresh population.
    qmc : bool
        As in `run`. In one or two dimensions it narrows the bracket greatly.
    replicates, rng, resampling, order, workers, executor, progress, checkpoint
        As in `normalizer`. Error bars need replicates.

    Returns
    -------
    OptimalStopping
        The Estimates ``upper`` and ``lower``, and the functions ``stop(t, x)`` and
        ``continuation(t, x)``.

    Examples
    --------
    Roll a die up to three times, and keep the last roll. The value is 14/3.

    >>> import numpy as np, fkcore as fk
    >>> die = fk.FiniteModel(np.full(6, 1 / 6), np.full((6, 6), 1 / 6), np.ones(6), horizon=2)
    >>> game = fk.snell_envelope(die, lambda t, x: x + 1, particles=600, qmc=True, rng=1)
    >>> round(game.lower.value, 1), round(game.upper.value, 1)
    (4.7, 4.7)
    >>> game.stop(0, np.arange(6))  # keep a first roll of five or six
    array([False, False, False, False,  True,  True])
    """
    check_model(model)
    checks.function("reward", reward, "t, x")
    particles = checks.count("particles", particles)
    selection = Selection(resampling, qmc=qmc, order=order)
    if model.chain.log_density is None:
        raise ValueError(
            "snell_envelope needs the density of the chain's step. "
            "Use fk.Chain(initial, step, log_density)."
        )
    if (pairs := model.horizon * particles**2) > _MAX_PAIRS:
        raise ValueError(
            f"snell_envelope would compare {pairs:.1e} pairs of particles in each replicate, and "
            f"its limit is {_MAX_PAIRS:.0e}. Use fewer particles, with qmc=True or more replicates."
        )

    def task(block: Block) -> tuple[Any, ...]:
        grown, mesh = Swarm(model, block, selection), Mesh(model, reward, [])
        upper = mesh.solve(grown)
        fresh = Swarm(model, block, selection)
        lower = _earnings(mesh, fresh)
        kept = mesh.layers if block.index == 0 else None
        return upper, lower, grown.cost + fresh.cost, grown.extinct_at[0], grown.missed_quasi, kept

    summaries = replicate(
        task,
        try_model(Running(rng, **options), model, density=True),
        particles=particles,
        replicates=replicates,
        row_bytes=swarm_row_bytes(model.chain, particles, model.horizon + 1),
        steps=3 * model.horizon,  # forward, backward, and forward again
        batched=False,
    )
    upper, lower, costs, extinct_at, missed_quasi, layers = zip(*summaries, strict=True)
    if any(missed_quasi):
        checks.warn(NO_QUASI_DRAW)
    return OptimalStopping(
        _pool(np.array(upper), sum(costs), extinct_at),
        _pool(np.array(lower), sum(costs)),
        _solved=Portable(Mesh(model, reward, layers[0])),
    )


def _earnings(mesh: Mesh, swarm: Swarm) -> float:
    """The sum over t of gamma_t(f_t; stop at t), where stopping also kills the particle."""
    total = np.zeros(())
    for t in swarm.run.steps(range(swarm.horizon), swarm, total):
        rewards = mesh.rewards(t, swarm.states)
        stopped = rewards > mesh.continuation(t, swarm.previous, swarm.states)
        total += np.exp(swarm.log_normalizer[0]) * rewards[stopped].sum() / swarm.rows
        swarm.weigh(np.where(stopped, -np.inf, swarm.log_potentials))
        if swarm.extinct:
            return float(total)
        swarm.select()
        swarm.mutate()
    return total + np.exp(swarm.log_normalizer[0]) * mesh.rewards(swarm.t, swarm.states).mean()


def _pool(values: np.ndarray, cost: int, extinct_at: Any = None) -> Estimate:
    with np.errstate(divide="ignore"):
        logs = np.log(np.abs(values))
    signs = np.sign(values) if (values < 0).any() else None
    return from_logs(logs, cost=cost, signs=signs, extinct_at=extinct_at)
