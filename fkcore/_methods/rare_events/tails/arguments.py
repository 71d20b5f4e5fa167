"""Checks of the arguments that `tail_probability` and `tail_quantile` share."""

from typing import Any

import numpy as np

from ...._engine.core.model import Chain, check_chain
from ...._engine.validation import checks
from ...shared.arguments import checked_error
from .event import Event
from .problem import Options

LEAST_PATHS = 512  # that a budget must pay for


def checked_question(
    chain: Chain,
    score: Any,
    horizon: Any,
    when: str,
    relative_error: float,
    max_cost: int,
    qmc: bool | None,
    steer: bool | None,
    runs: int,
) -> tuple[Event, Options, int]:
    """The event, as yet with no level, the options, and a budget that pays for so many runs."""
    check_chain(chain)
    checks.function("score", score, "t, x")
    horizon = checks.count("horizon", horizon)
    ever = checks.choice("when", when, ("end", "ever")) == "ever"
    error = checked_error(relative_error)
    needs = f"{horizon} steps" + (f" and {runs} runs" if runs > 1 else "")
    max_cost = checks.count(f"max_cost, for {needs},", max_cost, LEAST_PATHS * horizon * runs)
    options = Options(error, checks.flag("qmc", qmc, True), checks.flag("steer", steer, True))
    return Event(chain, score, np.empty(0), horizon, ever), options, max_cost
