"""What to tell a user whose function has failed, and how to show the input that it failed on."""

from typing import Any

import numpy as np

_SHOWN = 12  # numbers of a row

_KEEP_FINITE = "Keep the last finite state, with a flag in it that says that the simulation failed."
_FAILED_STATE = (
    f"{_KEEP_FINITE} A score can then return inf if that means the event. To drop such particles "
    "from particle_filter, pass drop_failed=True."
)
_FAILED_MOVE = "Reject such a move: keep the row as it was."
_NO_WEIGHT = "Return -inf only for a state that the model rules out: it then has no weight."
_BY_FUNCTION = {
    "initial": _FAILED_STATE,
    "step": _FAILED_STATE,
    "proposal": "Propose finite states, or pass drop_failed=True to drop such particles.",
    "move": _FAILED_MOVE,
    "propose": _FAILED_MOVE,
    "log_potential": _NO_WEIGHT,
    "log_factor": _NO_WEIGHT,
    "log_prior": "Return -inf outside the prior's support.",
    "log_density": "Return -inf for a move that cannot happen.",
    "log_likelihood": (
        "Return -inf for a state that cannot give the observation. To drop the particles where it "
        "is NaN from particle_filter, pass drop_failed=True."
    ),
}
FAILED_SCORE = (
    "If the simulation fails because the event has happened, as a solver does at collapse, return "
    "inf, which is a hit. A low score would count it as safe, and make the probability too small."
)

# What NumPy says when an array stands where one number or one truth was meant.
_SCALAR_COMPLAINTS = (
    "truth value of an array",
    "can be converted to Python scalars",
    "can be converted to a scalar index",
)
_ROWS_AT_ONCE = (
    "gets many rows at once, one a particle, so `if`, `and`, max() and the math module do not "
    "work on its argument. Use np.where, &, np.maximum and NumPy's functions, or pass "
    "vectorized=False: to the Chain, or to the call if it takes laws."
)
_ONE_START = (
    "initial(rng, size) returns `size` states. For a simulator of one particle at a time, with "
    "initial(rng), give the Chain vectorized=False."
)


def if_not_finite(name: str) -> str:
    """``name`` may go on after the function's own, to name an entry of a dict."""
    return _BY_FUNCTION.get(name.split()[0], "Return finite numbers.")


def explain_rows(name: str, error: Exception) -> None:
    """Add to the message of an error that comes from treating many rows as one."""
    text = str(error) if type(error) in (ValueError, TypeError) else ""
    if _ROWS_AT_ONCE not in text and any(words in text for words in _SCALAR_COMPLAINTS):
        error.args = (f"{text}\n{name} {_ROWS_AT_ONCE}",)
    elif name == "initial" and text.endswith("takes 1 positional argument but 2 were given"):
        error.args = (f"{text}\n{_ONE_START}",)


def row_as_text(state: Any, index: int | np.integer) -> str:
    def row(part: Any) -> Any:
        return {key: row(part[key]) for key in part} if isinstance(part, dict) else part[index]

    return as_text(row(state))


def as_text(row: Any) -> str:
    """One row on one line, cut short if it is long."""
    if isinstance(row, dict):
        named = [f"{key}={as_text(value)}" for key, value in list(row.items())[:_SHOWN]]
        return ", ".join(named + ["..."] * (len(row) > _SHOWN))
    if not isinstance(row, np.ndarray):
        return f"{row:.4g}" if isinstance(row, float | np.floating) else f"{row!s:.80}"
    entries = [as_text(entry) for entry in row.flat[:_SHOWN]] + ["..."] * (row.size > _SHOWN)
    return f"[{', '.join(entries)}]" if row.ndim else entries[0]
