"""A family of models: a function from the parameter to a model."""

from collections.abc import Callable

import numpy as np

from ..._engine import checks
from ..._engine.model import Model, check_model

Family = Callable[[np.ndarray], Model]


def member(family: Family, theta: np.ndarray, t: int | None = None) -> Model:
    """The model at ``theta``."""
    model = checks.call("family", t, family, theta)
    checks.call("the result of family(theta)", t, check_model, model)
    return model
