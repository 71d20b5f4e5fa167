"""The particle loop: weigh, select, mutate."""

import math
from collections.abc import Iterable, Iterator
from copy import copy, deepcopy
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..._kernels.weights import EXTINCTION, INVALID, weigh
from ..validation import checks
from . import quasi, states
from .model import Model, Unweighted
from .random import PCG64DXSM, Generator
from .selection import Selection

SLICE_ROWS = 32_768  # the most rows in one call of a model, so that its temporaries stay in cache


def slices(rows: int) -> list[slice]:
    """Equal parts, none longer than SLICE_ROWS."""
    parts = -(-rows // SLICE_ROWS)
    return [slice(rows * k // parts, rows * (k + 1) // parts) for k in range(parts)]


class Run(Protocol):
    """What a swarm is given to run on: its shape, its generator, and the steps of its loop."""

    replicates: int
    particles: int
    rng: Generator
    fixed_lengths: frozenset[int]  # of the model's draws that do not grow with the rows

    def advance(self, moves: int) -> None:
        """Count these moves."""

    def steps(self, steps: range, *changing: Any) -> Iterable[int]:
        """Those that are left of a loop that changes these objects."""


class Snapshot(NamedTuple):
    """What `Swarm.save` returns.

    ``replicates`` is a state with one row a replicate, so whole populations can be selected or
    exchanged between snapshots of the same time, as particles are.
    """

    t: int
    selections: int
    killed: bool
    replicates: dict[str, states.State]


class Paused(NamedTuple):
    """What `Swarm.pause` returns: all that a new swarm needs to go on, with the same bits."""

    attributes: dict[str, Any]
    arrays: dict[str, np.ndarray]  # which a swarm updates in place
    seed: Any  # from which the model may spawn generators
    bit_generator: dict[str, Any]
    rewinds: bool
    lattice: dict[str, Any]  # where a quasi-random generator stands


class Swarm:
    """Some replicates, advancing together as one array of replicates x N rows.

    A step is `weigh`, then `select` or `skip_selection`, then `mutate`. Only the swarm's own
    methods change its attributes.

    Attributes
    ----------
    t, states : the time, and X_t of every row.
    parents, ancestors : the states at t - 1 (None at t = 0), and each row's flat index in them.
    log_potentials : log G_t of every row, while t < horizon. Unset if the model is `Unweighted`.
    scaled_weights, totals : (replicates, N) weights with maximum 1, and their sums. Valid from
        `weigh` until `select`, which spends them.
    log_normalizer, log_mean, ess : (replicates,). After `weigh`: log gamma_{t+1}(1), what this
        step added to it, and the effective sample size. All are updated in place, and are
        rows 1, 0 and 4 of ``tally``.
    carried : (replicates, N) log-weights, of mean weight 1, that no selection has yet spent.
        None if every step selects.
    extinct_at : (replicates,) the step at which no particle was left, or -1. The rows of such a
        replicate follow a living one, and its log_normalizer stays -inf.
    killed : whether any potential has been zero.
    failed : with ``drop_failed``, the rows whose last move gave NaN or +inf, or whose potential is
        NaN. They are killed, and hold a finite stand-in for a state. Otherwise None.
    selections, cost : selection steps so far, and single-particle moves.
    """

    def __init__(
        self,
        model: Model | Unweighted,
        run: Run,
        selection: Selection | None = None,
        potential_name: str = "log_potential",
        drop_failed: bool = False,
        paused: Paused | None = None,
    ) -> None:
        self.chain, self.horizon = model.chain, model.horizon
        self._log_potential, self._potential_name = model.log_potential, potential_name
        self.run, self.selection = run, selection or Selection()
        self.shape = replicates, particles = run.replicates, run.particles
        self.rows = replicates * particles
        self._slices = slices(self.rows)
        self.rng = run.rng if paused is None else Generator(PCG64DXSM(copy(paused.seed)))
        if self.selection.qmc:
            self.rng = quasi.QuasiGenerator(self.rng.bit_generator)

        self.tally = np.zeros((5, replicates))
        self.log_mean, self.log_normalizer, self._log_top, self.totals, self.ess = self.tally
        self.scaled_weights = np.empty(self.shape)
        self._scratch = np.empty((replicates, particles + 1))
        self.carried = None if self.selection.always else np.zeros(self.shape)
        self.ancestors = np.zeros(self.rows, dtype=np.int64)
        self.log_potentials = np.empty(self.rows)
        self.extinct_at = np.full(replicates, -1)
        self.failed = np.zeros(self.rows, bool) if drop_failed else None
        self.killed = self.extinct = self._just_died = self._weighed = False
        self.t = self.selections = self.cost = 0
        self.parents: states.State = None
        if paused is None:
            self._populate()
        else:
            self._resume(paused)

    def steps(self, *gathered: Any) -> Iterator[int]:
        """Run to the horizon, pausing after each weighing. Ends early if all replicates die.

        Given all that the caller's loop changes, a stopped run can take it up again.
        """
        times = range(self.t, self.horizon + 1)
        for t in self.run.steps(times, self, gathered) if gathered else times:
            if t > times.start:
                self.select()
                self.mutate()
            if t < self.horizon:
                self.weigh()
                if self.extinct:
                    return
                yield t

    def weigh(self, log_potentials: np.ndarray | None = None) -> None:
        """Multiply the weights by G_t, or by these values instead, and gamma(1) by their mean."""
        if log_potentials is not None:
            self.log_potentials[:] = log_potentials
        logs = self.log_potentials
        if self.carried is not None:
            checks.refuse_nan_or_inf(self._potential_name, self.t, logs, self.states)
            logs = self.carried.reshape(-1)
            logs += self.log_potentials
        met, self._weighed = weigh(logs, self.scaled_weights, self.tally), True
        self._just_died = met == EXTINCTION
        if met:
            if met == INVALID:
                checks.refuse_nan_or_inf(self._potential_name, self.t, logs, self.states)
            self.killed = True
            self.extinct_at[(self.totals == 0) & (self.extinct_at < 0)] = self.t
            self.extinct = bool((self.extinct_at >= 0).all())

    def select(self) -> None:
        """Choose each row's ancestor among its own replicate, in proportion to the weights."""
        selection, weights, carried = self.selection, self.scaled_weights, self.carried
        if selection.qmc:
            order = quasi.sorting_permutation(self._keys(), self.shape[0])
            weights = states.take(weights.reshape(-1), order).reshape(self.shape)
            if carried is not None:
                carried[:] = carried.take(order).reshape(self.shape)
        due = None if carried is None else selection.due(self.t, self.ess / self.shape[1])
        if due is None or due.any():
            self.selections += 1
            selection.draw(
                self.rng, weights, self._log_top, self.totals, self._scratch, self.ancestors
            )
        if carried is not None:
            self._carry_over(carried, ~due & (self.totals > 0))  # type: ignore[operator]
        self._replace_the_extinct()
        if selection.qmc:
            self.ancestors = order.take(self.ancestors)

    def skip_selection(self) -> None:
        """Make each row its own ancestor. Unless weights are carried, they must all be equal."""
        if self.carried is None:
            self.ancestors[:] = np.arange(self.rows)
        else:
            self._carry_over(self.carried, self.totals > 0)
        self._replace_the_extinct()

    def mutate(self) -> None:
        """Move each row from its ancestor by the chain's step."""
        self.t += 1
        self.parents, self._weighed = self.states, False
        self._populate()
        self.cost += self.rows

    def redraw(self) -> None:
        """Make the last move again, from the same ancestors and with fresh noise."""
        self._populate()
        self.cost += self.rows

    def forget_parents(self) -> None:
        """Free the generation before. Until the next move, `previous` and `redraw` are lost."""
        self.parents = None

    def save(self) -> Snapshot:
        """A copy of the swarm between two steps, which is after a move and before `weigh`."""
        of_rows = {"states": self.states, "log_potentials": self.log_potentials}
        replicates = states.apply(lambda a: a.reshape(*self.shape, *a.shape[1:]), of_rows)
        replicates |= {"log_normalizer": self.log_normalizer, "extinct_at": self.extinct_at}
        if self.carried is not None:
            replicates["carried"] = self.carried
        return Snapshot(self.t, self.selections, self.killed, states.copy(replicates))

    def restore(self, snapshot: Snapshot) -> None:
        """Go on from a snapshot of as many replicates, with this swarm's own stream and cost."""
        self.t, self.selections, self.killed, saved = snapshot
        self.states = states.copy(
            states.apply(lambda a: a.reshape(self.rows, *a.shape[2:]), saved["states"])
        )
        self.log_potentials[:] = saved["log_potentials"].reshape(-1)
        self.log_normalizer[:], self.extinct_at[:] = saved["log_normalizer"], saved["extinct_at"]
        if self.carried is not None:
            self.carried[:] = saved["carried"]
        self.extinct = bool((self.extinct_at >= 0).all())
        self.forget_parents()

    def pause(self) -> Paused:
        """After `weigh`. It shares the swarm's arrays: copy it if the swarm goes on."""
        attributes = "t", "states", "selections", "cost", "killed", "extinct", "_just_died"
        arrays = "tally", "scaled_weights", "carried", "extinct_at"
        state, rewinds, _ = self.rng.position
        return Paused(
            {name: getattr(self, name) for name in attributes},
            {name: array for name in arrays if (array := getattr(self, name)) is not None},
            copy(self.rng.bit_generator.seed_seq),
            state,
            rewinds,
            {name: value for name, value in vars(self.rng).items() if name != "_stream"},
        )

    def _resume(self, paused: Paused) -> None:
        """Stand where a swarm of the same shape was paused. The next step starts by selecting."""
        for name, value in paused.attributes.items():
            setattr(self, name, value)
        for name, array in paused.arrays.items():
            getattr(self, name)[:] = array
        self.rng.go_to((paused.bit_generator, paused.rewinds, paused.seed.n_children_spawned))
        for name, value in paused.lattice.items():
            setattr(self.rng, name, deepcopy(value))

    @property
    def not_kept(self) -> tuple[str, ...]:
        """When it is saved: what the rest of the step writes before it reads."""
        spent = ("parents", "ancestors", "log_potentials") if self._weighed else ("scaled_weights",)
        return "_scratch", "run", *spent

    @property
    def weights(self) -> np.ndarray:
        """(replicates, N) weights that sum to 1, after `weigh` or at the horizon. 0 if extinct."""
        if self.t < self.horizon:
            weights = self.scaled_weights
        else:
            weights = np.ones(self.shape) if self.carried is None else np.exp(self.carried)
        totals = np.where(self.extinct_at < 0, weights.sum(axis=1), math.inf)
        return weights / totals[:, None]

    @property
    def previous(self) -> states.State:
        """X_{t-1} of every row, before `select`. At t = 0 it is X_0."""
        return self.states if self.parents is None else states.take(self.parents, self.ancestors)

    @property
    def missed_quasi(self) -> bool:
        """Whether qmc is on and the steps so far took no quasi-random draw."""
        return isinstance(self.rng, quasi.QuasiGenerator) and self.t > 0 and not self.rng.drew

    def _populate(self) -> None:
        """Draw X_t and evaluate log G_t, one slice at a time."""
        t, rng, whole = self.t, self.rng, None
        strict = self.failed is None
        if isinstance(rng, quasi.QuasiGenerator):
            rng.new_points(*self.shape)
            rng.drew &= t > 1
        self.states = None  # two generations in memory, never three
        for part in self._slices:
            rows = part.stop - part.start
            if isinstance(rng, quasi.QuasiGenerator):
                # A draw of that fixed length would pass for one with a row a particle.
                rng.aim(part.start, -1 if rows in self.run.fixed_lengths else rows)
            if t == 0:
                x = checks.call("initial", t, self.chain.initial, rng, rows)
                x = previous = states.checked("initial", t, x, rows, whole, scan=strict)
            else:
                previous = states.take(self.parents, self.ancestors[part])
                x = checks.call("step", t, self.chain.step, rng, t, states.copy(previous))
                x = states.checked("step", t, x, rows, previous, scan=strict, given=previous)
            failed = None if strict else states.failed_rows(x)
            if failed is not None:
                x, previous = _with_stand_ins(x, previous, failed, t)
            if t < self.horizon and self._log_potential is not None:
                name = self._potential_name
                logs = checks.call(name, t, self._log_potential, t, previous, x)
                self.log_potentials[part] = checks.values(name, t, logs, rows, scan=False)
            if self.failed is not None:
                self._drop(part, failed)
            if rows == self.rows:
                whole = x
            else:
                whole = states.put(self._allocate(x) if whole is None else whole, part, x)
            self.run.advance(rows if t else 0)
        self.states = whole

    def _drop(self, part: slice, failed: np.ndarray | None) -> None:
        assert self.failed is not None
        logs = self.log_potentials[part]
        self.failed[part] = np.isnan(logs) if failed is None else np.isnan(logs) | failed
        logs[self.failed[part]] = -np.inf

    def _allocate(self, like: states.State) -> states.State:
        return states.apply(lambda a: np.empty((self.rows, *a.shape[1:]), a.dtype), like)

    def _keys(self) -> np.ndarray:
        if self.selection.order is None:
            return quasi.default_keys(self.states, self.shape[0])
        keys = checks.call("order", self.t, self.selection.order, self.t, self.states)
        return checks.values("order", self.t, keys, self.rows)

    def _replace_the_extinct(self) -> None:
        if self._just_died:
            by_replicate = self.ancestors.reshape(self.shape)
            by_replicate[self.totals == 0] = by_replicate[np.argmax(self.extinct_at < 0)]

    def _carry_over(self, carried: np.ndarray, waiting: np.ndarray) -> None:
        """The ``waiting`` replicates keep their rows and their weights; the others start level."""
        carried[~waiting] = 0.0
        carried -= np.where(waiting, self.log_mean, 0.0)[:, None]
        own = np.arange(self.rows).reshape(self.shape)
        if self.killed:  # a killed row follows a living neighbour: the model never sees it again
            alive = carried > -math.inf
            first = own[:, :1] + alive.argmax(axis=1, keepdims=True)
            own = np.maximum.accumulate(np.where(alive, own, first), axis=1)
        np.copyto(self.ancestors.reshape(self.shape), own, where=waiting[:, None])


def _with_stand_ins(
    x: states.State, previous: states.State, failed: np.ndarray, t: int
) -> tuple[states.State, states.State]:
    """Both states, with finite rows for the failed ones, which no other function should meet."""
    if t:
        return states.put(states.copy(x), failed, states.rows(previous, failed)), previous
    if failed.all():
        states.checked("initial", t, x, len(failed))
    x = states.take(x, np.where(failed, failed.argmin(), np.arange(len(failed))))
    return x, x
