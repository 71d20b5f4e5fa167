"""A parameter as the user gives it, as a row of numbers, and in coordinates z without bounds."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import expit, logit

from ..._engine.core.states import State
from ..._engine.results.samples import named_columns
from .fitting import as_parameter

_INSIDE = 0.01  # how far a start on a bound is moved off it, as a share of the range
_FARTHEST_LOGIT, _FARTHEST_LOG = 12.0, 100.0


@dataclass(frozen=True, eq=False)
class Parameters:
    """z is a logit between two bounds, the log of the distance to one, or else the value itself."""

    shapes: dict[Any, tuple[int, ...]]  # by name. An array or a number has the name None
    start: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def checked(cls, start: Any, bounds: Any) -> "Parameters":
        if hasattr(start, "to_dict"):  # a pandas Series
            start = start.to_dict()
        named = isinstance(start, Mapping)
        if bounds is not None and named != isinstance(bounds, Mapping):
            form = "a dict of (low, high) by name" if named else "a list of (low, high)"
            raise TypeError(f"bounds must have the form of start: {form}.")
        given, limits = (start, bounds or {}) if named else ({None: start}, {None: bounds})
        if unknown := [name for name in limits if name not in given]:
            raise ValueError(f"bounds names {unknown[0]!r}, and start has only {list(given)}.")
        if not given:
            raise ValueError("start is empty. Give a value for each parameter.")
        values = {
            k: as_parameter(f"start[{k!r}]" if named else "start", v) for k, v in given.items()
        }
        ends = [_ends(limits.get(name), value.shape) for name, value in values.items()]
        row, (low, high) = np.concatenate([v.ravel() for v in values.values()]), np.vstack(ends).T
        found = cls({name: value.shape for name, value in values.items()}, row, low, high)
        for name, lowest, value, highest in zip(found.names, low, row, high, strict=True):
            if not lowest <= value <= highest:
                raise ValueError(
                    f"The start of {name}, {value:g}, is outside its bounds ({lowest:g}, "
                    f"{highest:g}). Move it inside, or widen them."
                )
        return found

    @property
    def names(self) -> list[str]:
        return [name for name, _ in named_columns(self.named(self.start[None]), self._stem)]

    @property
    def free(self) -> np.ndarray:
        return self.low < self.high

    @property
    def bounded(self) -> np.ndarray:
        return np.isfinite(self.low) | np.isfinite(self.high)

    @property
    def _stem(self) -> str:
        return "theta" if None in self.shapes else ""

    def place_of(self, parameter: Any) -> int:
        names = self.names
        if parameter in names:
            return names.index(parameter)
        if isinstance(parameter, int | np.integer) and 0 <= parameter < len(names):
            return int(parameter)
        known = f"an index below {len(names)}" if self._stem else f"one of {names}"
        raise ValueError(f"There is no parameter {parameter!r}. Give {known}.")

    def holding(self, place: int, value: float, start: np.ndarray) -> "Parameters":
        """The same, with another start and one parameter fixed."""
        held = np.arange(len(start)) == place
        start, low, high = (np.where(held, value, row) for row in (start, self.low, self.high))
        return replace(self, start=start, low=low, high=high)

    def named(self, theta: np.ndarray) -> State:
        """Rows of numbers, or one row, in the form of the start."""
        ends = np.cumsum([int(np.prod(shape)) for shape in self.shapes.values()])
        parts = {
            name: part.reshape((*theta.shape[:-1], *shape))
            for (name, shape), part in zip(
                self.shapes.items(), np.split(theta, ends[:-1], axis=-1), strict=True
            )
        }
        if theta.ndim == 1:
            parts = {name: part if part.ndim else part.item() for name, part in parts.items()}
        return parts.get(None, parts)

    def coordinates(self, theta: np.ndarray) -> np.ndarray:
        """Of one row."""
        z = np.zeros(len(theta))
        for k in np.flatnonzero(self.free):
            low, value, high = self.low[k], theta[k], self.high[k]
            if np.isfinite(high - low):
                share = (value - low) / (high - low)
                z[k] = logit(share if 0 < share < 1 else np.clip(share, _INSIDE, 1 - _INSIDE))
            elif self.bounded[k]:
                z[k] = np.log(min(value - low, high - value) or _INSIDE * (abs(value) or 1))
            else:
                z[k] = value
        return z

    @functools.cached_property
    def farthest(self) -> np.ndarray:
        """In z. Beyond, a likelihood is flat, and particles would not find their way back."""
        one_sided = np.where(self.bounded, _FARTHEST_LOG, np.inf)
        farthest = np.where(np.isfinite(self.high - self.low), _FARTHEST_LOGIT, one_sided)
        return np.maximum(farthest, np.abs(self.coordinates(self.start)) + 5)

    def values(self, z: np.ndarray) -> np.ndarray:
        theta = np.array(z)
        for k in np.flatnonzero(self.bounded):
            low, high = self.low[k], self.high[k]
            if np.isfinite(high - low):
                theta[..., k] = low + (high - low) * expit(z[..., k])
            else:
                distance = np.exp(z[..., k])
                theta[..., k] = low + distance if np.isfinite(low) else high - distance
        return theta


def _ends(given: Any, shape: tuple[int, ...]) -> np.ndarray:
    """(size, 2), with infinities for None."""
    try:
        if isinstance(given, list | tuple) and len(shape) == 1 and any(map(np.ndim, given)):
            given = [(None, None) if pair is None else pair for pair in given]
        ends = np.array((None, None) if given is None else given, dtype=float)
        ends = np.broadcast_to(ends.reshape(*ends.shape[:-1], 2), (*shape, 2)).reshape(-1, 2)
    except (TypeError, ValueError):
        raise ValueError(
            f"bounds must hold a pair (low, high) for each parameter, not {given!r}. Use None for "
            "an end that is open."
        ) from None
    return np.where(np.isnan(ends), [-np.inf, np.inf], ends)
