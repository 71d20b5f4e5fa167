"""A hidden chain and its observations as a Feynman-Kac model: the potentials are likelihoods."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._engine.core import states
from ..._engine.core.model import Chain, FeynmanKac, PairFunction, check_chain
from ..._engine.series.observations import Observations
from ..._engine.validation import checks

LogLikelihood = Callable[[int, states.State, Any], Any]


class Potentials:
    """Some observations, the first at step ``start``, ready for any likelihood."""

    def __init__(self, read: Observations, start: int = 0) -> None:
        self.values, self.start, self.missing = read.values, start, read.missing.tolist()
        self.partial = [False] * len(self.missing)
        if isinstance(self.values, np.ndarray) and self.values.ndim > 1:
            gaps = np.isnan(self.values).reshape(len(self.values), -1)
            self.partial = (gaps.sum(axis=1) > 0).tolist()
        self.horizon = start + len(self.missing)

    def of(self, log_likelihood: LogLikelihood, drop_failed: bool = False) -> PairFunction:
        """log G_t, which is 0 at a gap."""
        values, start, missing, partial = self.values, self.start, self.missing, self.partial

        def log_potential(t: int, previous: states.State, x: states.State) -> Any:
            row = t - start
            if missing[row]:
                return np.zeros(states.size(x))
            logs = log_likelihood(t, x, values[row])
            if partial[row] and (np.all if drop_failed else np.any)(np.isnan(logs)):
                raise ValueError(
                    f"log_likelihood returned NaN at step {t}, whose observation is partly "
                    "missing. Leave out the entries where np.isnan(y), for example with np.nansum."
                )
            return logs

        return log_potential


@dataclass(frozen=True)
class HiddenModel:
    """The functions that `fkcore.particle_filter` takes, checked."""

    chain: Chain
    log_likelihood: LogLikelihood
    proposal: Any = None
    proposal_log_density: Any = None
    drop_failed: bool = False

    def __post_init__(self) -> None:
        check_chain(self.chain)
        checks.function("log_likelihood", self.log_likelihood, "t, x, y")
        if self.proposal is None and self.proposal_log_density is None:
            return
        checks.function("proposal", self.proposal, "rng, t, previous, y")
        checks.function("proposal_log_density", self.proposal_log_density, "t, previous, x, y")
        if self.chain.log_density is None:
            raise ValueError(
                "A proposal is weighed against the density of a move. Give the Chain a "
                "log_density(t, previous, x)."
            )

    def given(self, potentials: Potentials) -> FeynmanKac:
        """The model that runs as far as these observations."""
        log_potential = potentials.of(self.log_likelihood, self.drop_failed)
        model = FeynmanKac(self.chain, log_potential, potentials.horizon)
        return model if self.proposal is None else self._guided(model, potentials)

    def _guided(self, model: FeynmanKac, potentials: Potentials) -> FeynmanKac:
        """The same gamma_t, from particles that move by the proposal."""
        chain, drop_failed = self.chain, self.drop_failed
        values, start, missing = potentials.values, potentials.start, potentials.missing

        def step(rng: np.random.Generator, t: int, x: states.State) -> states.State:
            if missing[t - start]:
                return chain.step(rng, t, x)
            moved = checks.call("proposal", t, self.proposal, rng, t, x, values[t - start])
            return states.checked("proposal", t, moved, states.size(x), x, scan=not drop_failed)

        def log_potential(t: int, previous: states.State, x: states.State) -> Any:
            def term(name: str, function: Any, *y: Any) -> np.ndarray:
                result = checks.call(name, t, function, t, previous, x, *y)
                return checks.values(name, t, result, states.size(x), scan=not drop_failed, given=x)

            if t == 0 or missing[t - start]:
                return model.log_potential(t, previous, x)
            log_q = term("proposal_log_density", self.proposal_log_density, values[t - start])
            if drop_failed:  # the stand-in for a failed move may be one that q never makes
                log_q = np.where(log_q == -np.inf, np.nan, log_q)
            elif log_q.min() == -np.inf:
                raise ValueError(
                    f"proposal_log_density is -inf at step {t} for a move that proposal has made. "
                    "The two must describe one law."
                )
            log_m = term("log_density", chain.log_density)
            return term("log_likelihood", model.log_potential) + log_m - log_q

        # Looking backward still uses the chain's own density: q cancels against the weight.
        guided = Chain(chain.initial, step, chain.log_density)
        return FeynmanKac(guided, log_potential, model.horizon)
