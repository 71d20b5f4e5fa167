"""The iteration that particle EM and stochastic gradient ascent share, and its result."""

from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np

from ..._engine.core.genealogy import Genealogy
from ..._engine.core.quasi import NO_QUASI_DRAW
from ..._engine.core.selection import Selection
from ..._engine.core.states import State
from ..._engine.core.swarm import Swarm
from ..._engine.results.estimates import Estimate, extend, with_warning
from ..._engine.results.pooling import from_samples
from ..._engine.results.tables import Fact
from ..._engine.running.blocks import Block, replicate
from ..._engine.running.call import Running
from ..._engine.running.trials import try_model
from ..._engine.validation import checks
from ..shared.drift import drifts
from ..smoothing.additive import Summand, follow_sums, sums_row_bytes
from ..smoothing.backward import checked_candidates
from .family import Family, member

_BATCHES = 8
_WHOSE_ERROR = "of the simulation alone. For the parameter's own, use profile_likelihood."


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class FitEstimate(Estimate):
    """A fitted parameter: the mean of the iterates after the burn-in.

    The error bar is that of the simulation. It is not the statistical uncertainty of the
    parameter, and leaves out the bias of order 1/N and any distance still to go.

    Attributes
    ----------
    iterates : ndarray, shape (replicates, iterations + 1, ...)
        The start, and the parameter after each iteration.
    log_likelihoods : ndarray, shape (replicates, iterations)
        The particle estimate of log Z_n at each iterate but the last.
    """

    iterates: np.ndarray
    log_likelihoods: np.ndarray

    @property
    def parameters(self) -> Any:
        """The value, in the form of ``start``."""
        return self.value

    def __repr__(self) -> str:
        return f"{super().__repr__()}\n  Error: {_WHOSE_ERROR}"

    def _facts(self) -> list[Fact]:
        return [*super()._facts(), ("error", _WHOSE_ERROR)]


@dataclass(frozen=True)
class Iteration:
    """The iteration theta <- update(k, theta, Q_n^theta(sum of the increments))."""

    family: Family
    name: str
    increment: Callable[[int, State, State, np.ndarray], Any]
    update: Callable[[int, np.ndarray, np.ndarray], np.ndarray]
    method: str
    candidates: int | None
    selection: Selection

    def fit(
        self,
        start: Any,
        iterations: int,
        burn_in: int | None,
        particles: int,
        replicates: int,
        running: Running,
    ) -> FitEstimate:
        start, iterations = as_parameter("start", start), checks.count("iterations", iterations)
        burn_in = iterations // 2 if burn_in is None else checks.count("burn_in", burn_in, 0)
        if burn_in >= iterations:
            raise ValueError(f"burn_in must be below the {iterations} iterations, not {burn_in}.")
        model = member(self.family, start[()])
        checks.count("the horizon of family(theta)", model.horizon)
        candidates = checked_candidates("method", self.method, self.candidates, model.chain)
        runs = replicate(
            lambda block: self._iterate(block, start, iterations, candidates),
            try_model(running, model, density=candidates != 1),
            particles=particles,
            replicates=replicates,
            row_bytes=sums_row_bytes(model, particles, candidates),
            steps=iterations * model.horizon,
            batched=False,
        )
        iterates, log_likelihoods, costs, missed_quasi = map(np.array, zip(*runs, strict=True))
        settled = iterates[:, burn_in + 1 :]
        mean = from_samples(settled.mean(axis=1), cost=costs.sum())
        fit = extend(mean, FitEstimate, iterates=iterates, log_likelihoods=log_likelihoods)
        if _drifting(settled, start):
            fit = with_warning(
                fit,
                "The iterates were still drifting after the burn-in, so the error bar is too "
                "small. Use more iterations, or start from this result.",
            )
        return with_warning(fit, NO_QUASI_DRAW) if missed_quasi.any() else fit

    def _iterate(
        self, block: Block, start: np.ndarray, iterations: int, candidates: int | None
    ) -> tuple[Any, ...]:
        iterates, log_likelihoods = [start], list[float]()
        now = SimpleNamespace(cost=0, missed_quasi=False)
        for k in block.steps(range(1, iterations + 1), iterates, log_likelihoods, now):
            iterates[-1].flags.writeable = False  # as it is not when it comes from a checkpoint
            theta = iterates[-1][()]
            try:
                swarm, sums = self._expect(block, theta, candidates)
                iterates.append(self.update(k, theta, sums))
                if iterates[-1].shape != start.shape:
                    raise ValueError(
                        f"maximize returned shape {iterates[-1].shape}. Return a parameter "
                        f"shaped like start: {start.shape}."
                    )
            except Exception as error:
                error.add_note(f"In iteration {k}, at theta = {theta}.")
                raise
            log_likelihoods.append(swarm.log_normalizer[0])
            now.cost, now.missed_quasi = now.cost + swarm.cost, swarm.missed_quasi
        return iterates, log_likelihoods, now.cost, now.missed_quasi

    def _expect(self, block: Block, theta: np.ndarray, candidates: int | None) -> tuple[Swarm, Any]:
        model = member(self.family, theta)
        times = range(model.horizon)  # the last move has no bearing on Z_n
        term = Summand(
            self.name, lambda t, previous, x: self.increment(t, previous, x, theta), times
        )
        swarm = Swarm(model, block, self.selection)
        sums = follow_sums(swarm, Genealogy(swarm), model, [term], candidates)
        if sums is None:
            raise ValueError(
                f"Every particle was killed at step {swarm.t}, so there is no next iterate. Use "
                "more particles, or a start under which the data are possible."
            )
        return swarm, np.einsum("n,n...->...", swarm.weights[0], sums)


def as_parameter(name: str, value: Any) -> np.ndarray:
    """A read-only copy, so that no user's function can rewrite the iterates."""
    array = np.array(value)
    if array.dtype.kind not in "iuf" or not array.size:
        raise TypeError(f"{name} must be a number or an array of numbers, not {value!r}.")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, not {array}.")
    array = array.astype(float)
    array.flags.writeable = False
    return array


def _drifting(settled: np.ndarray, start: np.ndarray) -> bool:
    """An iterate remembers the last for long, so only replicates can tell its noise."""
    if len(settled) < 2:
        return False
    parts = np.array_split(settled, min(_BATCHES, settled.shape[1]), axis=1)
    value = settled.mean(axis=(0, 1))
    scale = np.maximum(np.abs(value), np.abs(value - start))
    return drifts(np.stack([part.mean(axis=1) for part in parts], axis=1), scale)
