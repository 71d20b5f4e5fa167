"""A family of models: a function from the parameter to a model."""

from collections.abc import Callable

from ..._engine import checks
from ..._engine.model import Model, check_model
from ..._engine.states import State

Family = Callable[[State], Model]


def member(family: Family, theta: State, t: int | None = None) -> Model:
    """The model at ``theta``."""
    model = checks.call("family", t, family, theta)
    checks.call("the result of family(theta)", t, check_model, model)
    if not model.chain.vectorized:
        raise TypeError(
            "family(theta) must have a vectorized chain. Loop over the rows in its step."
        )
    return model
