"""A Markov process in continuous time, given as a table of rates, and its exact simulation."""

import contextlib
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._kernels.jumps import add_rates, jump
from .core.model import Chain
from .validation import checks
from .validation.advice import as_text

_MOST_JUMPS = 200_000  # of one row between two snapshots

# Of the times and the states before a round of jumps, and after it. No jump is an infinite time.
Watcher = Callable[[np.ndarray, np.ndarray, np.ndarray, np.ndarray], None]


@dataclass(frozen=True, eq=False)
class JumpProcess:
    """A Markov process in continuous time: a start, what each jump changes, and the jumps' rates.

    Parameters
    ----------
    initial : array of shape (coordinates,), or callable
        The start, or ``initial(rng, size)``, which draws ``size`` rows of it.
    changes : array of shape (jumps, coordinates)
        What each kind of jump adds to the state. With whole numbers, states are integers.
    rates : callable
        ``rates(x)`` maps states, (rows, coordinates), to rates, (rows, jumps). A state whose rates
        are all 0 is absorbing. It takes no time, so it cannot vary between jumps.

    Examples
    --------
    Two machines, each of which fails at rate 0.1 and is repaired at rate 2.

    >>> import numpy as np, fkcore as fk
    >>> plant = fk.JumpProcess([0], [[1], [-1]], lambda x: np.hstack([0.1 * (2 - x), 2 * x]))
    >>> hours, rng = plant.chain(1.0), np.random.default_rng(1)
    >>> round(float(hours.step(rng, 1, hours.initial(rng, 100_000)).mean()), 2)
    0.08
    """

    initial: Any
    changes: ArrayLike
    rates: Callable[[np.ndarray], Any]

    def __post_init__(self) -> None:
        checks.function("rates", self.rates, "x")
        with contextlib.suppress(ValueError):  # a built-in may have no signature
            given = inspect.signature(self.rates).parameters.values()
            if sum(p.default is p.empty and p.kind is p.POSITIONAL_OR_KEYWORD for p in given) > 1:
                raise TypeError(
                    "Give rates(x), with no time: it could not vary between jumps. For seasons or "
                    "ageing, add a coordinate that jumps from phase to phase."
                )
        changes = _numbers("changes", self.changes)
        if callable(self.initial):
            checks.function("initial", self.initial, "rng, size")
        else:
            object.__setattr__(self, "initial", np.atleast_1d(_numbers("initial", self.initial)))
        if changes.ndim == 1 and (callable(self.initial) or self.initial.size == 1):
            changes = changes[:, None]
        if changes.ndim != 2 or not (
            callable(self.initial) or self.initial.shape == changes.shape[1:]
        ):
            raise ValueError(
                f"changes has shape {changes.shape}. Give it a row for each kind of jump, with a "
                "column for each coordinate of the initial state."
            )
        object.__setattr__(self, "changes", changes)

    def chain(self, dt: float) -> Chain:
        """The `Chain` of the states at the times 0, dt, 2 dt, ..., which are simulated exactly.

        ``rates`` is given all the rows at each jump, so it may hold a parameter for each.
        """
        if checks.number("dt", dt) <= 0:
            raise ValueError(f"dt must be positive, not {dt}.")
        return Chain(self._start, lambda rng, t, x: self._advance(rng, x, 0.0, dt))

    @property
    def _changes(self) -> np.ndarray:
        return np.asarray(self.changes)

    def _start(self, rng: np.random.Generator, size: int) -> np.ndarray:
        if not callable(self.initial):
            x = np.tile(self.initial, (size, 1))
        else:
            x = _numbers(
                "The result of initial", checks.call("initial", 0, self.initial, rng, size)
            )
            x = x[:, None] if x.ndim == 1 else x
        if x.shape != (shape := (size, self._changes.shape[1])):
            raise ValueError(f"initial returned shape {x.shape}, where {shape} was expected.")
        return np.array(x, np.result_type(x, self._changes), order="C")

    def _rates(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """And each row's total."""
        view, shape = x.view(), (len(x), len(self._changes))
        view.flags.writeable = False
        result = checks.call("rates", None, self.rates, view)
        listed = isinstance(result, list | tuple)  # whose shape could be right by chance
        if listed or np.shape(result) not in (shape, shape[:1] if shape[1] == 1 else shape):
            got = "a list" if listed else f"shape {np.shape(result)}"
            raise ValueError(
                f"rates returned {got}, for {shape[0]} states and {shape[1]} kinds of jump. Return "
                f"an array of shape {shape}, as np.column_stack of each jump's rates is."
            )
        rates, totals = np.ascontiguousarray(result, float).reshape(shape), np.empty(len(x))
        if not add_rates(rates, totals):
            row, kind = np.unravel_index(np.argmin((rates >= 0) & (rates < np.inf)), shape)
            raise ValueError(
                f"The rate of jump {kind}, which adds {as_text(self._changes[kind])}, is "
                f"{rates[row, kind]:g} in the state {as_text(x[row])}. A rate must be finite and "
                "not negative. Make it 0 where the jump cannot happen."
            )
        return rates, totals

    def _advance(
        self,
        rng: np.random.Generator,
        x: np.ndarray,
        since: float,
        until: float,
        watch: Watcher | None = None,
    ) -> np.ndarray:
        """By Gillespie's method (1977)."""
        x, t = np.array(x, np.result_type(x, self._changes), order="C"), np.full(len(x), since)
        changes = self._changes.astype(x.dtype)
        for _ in range(_MOST_JUMPS):
            before = (t.copy(), x.copy()) if watch else (t, x)
            noise = map(np.asarray, (rng.standard_exponential(len(x)), rng.random(len(x))))
            jumps = jump(*self._rates(x), changes, *noise, until, t, x)
            if watch:
                watch(*before, t, x)
            if not jumps:
                return x
        raise RuntimeError(
            f"A path made {_MOST_JUMPS:,} jumps within a time of {until - since:g}, and is now at "
            f"{as_text(x[t.argmin()])}. The process may explode. If it does not, use a shorter dt."
        )


def _numbers(name: str, given: Any) -> np.ndarray:
    """As int64 if they are whole, which no power of a count overflows soon. Otherwise as floats."""
    try:
        array = np.array(given, dtype=float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if not array.size or not np.isfinite(array).all():
        raise ValueError(f"{name} must be an array of finite numbers, not {given!r}.")
    return array.astype(np.int64) if (array == array.round()).all() else array
