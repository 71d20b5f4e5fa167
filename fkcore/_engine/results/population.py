"""`Population`: one run, laid open."""

import functools
from dataclasses import dataclass

import numpy as np

from ..core import states as state_tools
from ..core.genealogy import trace_lineages, trace_paths
from ..core.states import State
from . import tables
from .estimates import counted, lowest
from .samples import WeightedSample


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Population(WeightedSample):
    r"""The N particles of one run at the horizon n, as `fkcore.run` returns them.

    `generations`, `ancestors`, `lineages` and `paths` need ``keep_paths=True``.

    Attributes
    ----------
    states : ndarray or dict
        X_n, shape (N, ...). After an extinction, the states at that step.
    weights : ndarray
        (N,), summing to 1 (0 after an extinction): ``sum(weights * f(states))`` estimates eta_n(f).
    log_plain_weights : ndarray
        (N,), the potentials divided out: ``sum(exp(log_plain_weights) * f(states))`` estimates
        E[f(X_n)] under the plain chain.
    log_normalizer : float
        The log of the unbiased estimate of gamma_n(1).
    ess : ndarray
        (n,), the effective sample size :math:`(\sum w)^2 / \sum w^2` after each potential.
    extinct_at : int or None
        The step at which the last particle was killed.
    cost : int
        Single-particle moves simulated.

    Examples
    --------
    >>> import numpy as np, fkcore as fk
    >>> walk = fk.Chain(lambda rng, size: np.zeros(size), lambda rng, t, x: rng.normal(x))
    >>> model = fk.FeynmanKac(walk, lambda t, previous, x: x - previous, horizon=5)
    >>> population = fk.run(model, particles=100, keep_paths=True, rng=1)
    >>> population.paths.shape, population.ancestors.shape
    ((100, 6), (5, 100))
    """

    states: State
    weights: np.ndarray
    log_plain_weights: np.ndarray
    log_normalizer: float
    ess: np.ndarray
    extinct_at: int | None
    cost: int
    _generations: list[State]
    _ancestors: list[np.ndarray]

    @functools.cached_property
    def generations(self) -> State:
        """(n + 1, N, ...): every particle at every time, with or without descendants."""
        return state_tools.apply(lambda *parts: np.stack(parts), *self._kept())

    @functools.cached_property
    def ancestors(self) -> np.ndarray:
        """(n, N): ``ancestors[t, i]`` is the parent, at time t, of particle i of time t + 1."""
        shape = len(self._kept()) - 1, len(self.weights)
        return np.array(self._ancestors, dtype=np.int64).reshape(shape)

    @functools.cached_property
    def lineages(self) -> np.ndarray:
        """(N, n + 1): ``lineages[i, t]`` is the ancestor, at time t, of final particle i."""
        self._kept()
        return trace_lineages(self._ancestors, np.arange(len(self.weights)))

    @functools.cached_property
    def paths(self) -> State:
        """(N, n + 1, ...): the states along each final particle's ancestral line."""
        return trace_paths(self._kept(), self.lineages)

    def _kept(self) -> list[State]:
        if not self._generations:
            raise AttributeError("This run kept no genealogy. Run it with keep_paths=True.")
        return self._generations

    def __repr__(self) -> str:
        parts = [f"{len(self.weights):,} particles", f"horizon {len(self.ess)}"]
        parts.append(f"log_normalizer {self.log_normalizer:.6g}")
        if self.extinct_at is not None:
            parts.append(f"extinct at step {self.extinct_at}")
        elif self.ess.size:
            parts.append(f"lowest ESS {lowest(self.ess)}")
        return f"Population({', '.join(parts)})"

    def _repr_html_(self) -> str:
        facts = [("particles", f"{len(self.weights):,}"), ("horizon", f"{len(self.ess):,}")]
        facts.append(("log normalizer", f"{self.log_normalizer:.6g}"))
        if self.extinct_at is not None:
            facts.append(("extinct", f"at step {self.extinct_at}"))
        elif self.ess.size:
            facts.append(("lowest ESS", lowest(self.ess)))
        return tables.table(self, [*facts, ("cost", counted(self.cost, "move"))])
