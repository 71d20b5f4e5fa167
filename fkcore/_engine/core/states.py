"""States: an array whose first axis is the particle, or a dict of states."""

from collections.abc import Callable, Iterator, Sequence
from copy import deepcopy
from typing import Any

import numpy as np

from ..._kernels.resampling import gather
from ..._kernels.weights import has_nan_or_inf
from ..validation import checks

State = Any  # np.ndarray | dict[str, State]; users' own annotations decide which

_COMPILED = (checks.FLOAT, np.dtype(np.int64), np.dtype(np.int32))  # worth a kernel of their own


def apply(operation: Callable[..., Any], state: State, *others: State) -> State:
    """``operation`` on each array of a state, with the matching arrays of ``others``."""
    if isinstance(state, dict):
        return {key: apply(operation, state[key], *(o[key] for o in others)) for key in state}
    return operation(state, *others)


def arrays(state: State) -> Iterator[np.ndarray]:
    if isinstance(state, dict):
        for part in state.values():
            yield from arrays(part)
    else:
        yield state


def size(state: State) -> int:
    return len(next(arrays(state)))


def row_bytes(state: State) -> int:
    return sum(part.nbytes // max(len(part), 1) for part in map(np.atleast_1d, arrays(state)))


def take(state: State, indices: np.ndarray) -> State:
    """A copy of these rows. The indices must be valid and not negative: nothing checks them."""
    if isinstance(state, dict):
        return {key: take(part, indices) for key, part in state.items()}
    if indices.size > 1000 and indices.ndim == state.ndim == 1 and state.dtype in _COMPILED:
        out = np.empty(indices.size, state.dtype)
        gather(state, indices, out)
        return out
    return _unshared(state.take(indices, 0))


def copy(state: State) -> State:
    if isinstance(state, dict):
        return {key: copy(part) for key, part in state.items()}
    return _unshared(state.copy())


def _unshared(array: np.ndarray) -> np.ndarray:
    """Clones must not share Python objects, which a step might change in place."""
    if array.dtype.kind == "O":
        for index in np.ndindex(array.shape):
            array[index] = deepcopy(array[index])
    return array


def rows(state: State, which: slice | np.ndarray) -> State:
    """The rows in a slice (a view) or under a mask."""
    return apply(lambda part: part[which], state)


def concatenate(states: Sequence[State]) -> State:
    return apply(lambda *parts: np.concatenate(parts), *states)


def put(whole: State, which: slice | np.ndarray, part: State) -> State:
    """Write ``part`` into these rows and return ``whole``, or a copy if its dtype had to widen."""

    def write(target: np.ndarray, source: np.ndarray) -> np.ndarray:
        if source.dtype != target.dtype:
            target = target.astype(np.result_type(target, source), copy=False)
        target[which] = source
        return target

    return apply(write, whole, part)


def checked(
    name: str,
    t: int | None,
    state: Any,
    count: int,
    like: State = None,
    *,
    scan: bool = True,
    given: State = None,
) -> State:
    """What ``name`` returned: ``count`` rows, laid out as ``like``.

    NaN and +inf are refused, unless ``scan`` is off because the caller looks for them itself.
    The refusal shows a row of ``given``, the state that the function got.
    """
    if type(state) is not np.ndarray or isinstance(like, dict):
        if isinstance(state, dict) and state and (like is None or _keys(like) == state.keys()):
            return {
                key: checked(
                    f"{name} (entry {key!r})",
                    t,
                    part,
                    count,
                    like and like[key],
                    scan=scan,
                    given=given,
                )
                for key, part in state.items()
            }
        unfit = isinstance(state, dict | tuple) or isinstance(like, dict)
        if unfit or (array := checks.as_array(name, t, state)).ndim == 0:
            got = f"a dict of {list(state)}" if isinstance(state, dict) else type(state).__name__
            wanted = f"a dict of {list(like)}" if isinstance(like, dict) else "an array"
            raise ValueError(
                f"{name} returned {got}{checks.at_step(t)}. Return {wanted} with one row a "
                f"particle ({count} here); a state of several parts is a dict of such arrays."
            )
        state = array
    shape = (count, *(state if like is None else like).shape[1:])
    if state.shape != shape:
        raise ValueError(
            f"{name} returned shape {state.shape}{checks.at_step(t)}, where {shape} was expected. "
            "Return one row a particle, of the same shape at every step. Take the count from the "
            "arguments, as a call may hold several replicates or a part of one."
        )
    if scan:
        checks.refuse_nan_or_inf(name, t, state, given)
    return state


def drawn(initial: Callable[..., State], rng: np.random.Generator, count: int) -> State:
    """Call a user's ``initial``, for `checked`."""
    return checked("initial", 0, checks.call("initial", 0, initial, rng, count), count)


def moved(step: Callable[..., State], rng: np.random.Generator, t: int, x: State) -> State:
    """The same of a ``step``, which gets a copy of x."""
    return checked("step", t, checks.call("step", t, step, rng, t, copy(x)), size(x), x, given=x)


def failed_rows(state: State) -> np.ndarray | None:
    """A mask of the rows that hold NaN or +inf, if there are any."""
    failed: np.ndarray | None = None
    for part in arrays(state):
        if part.dtype.kind in "fc" and (part.dtype != float or has_nan_or_inf(part.ravel("K"))):
            bad = (~(part.real < np.inf)).reshape(len(part), -1).sum(axis=1) > 0
            failed = bad if failed is None else failed | bad
    return failed if failed is not None and failed.any() else None


def evaluate(
    name: str, t: int, function: Any, *arguments: Any, like: np.ndarray | None = None
) -> np.ndarray:
    """Call a user's function, whose last argument is a state, for `checks.finite_rows`."""
    result = checks.call(name, t, function, *arguments)
    return checks.finite_rows(name, t, result, size(arguments[-1]), like, arguments[-1])


def _keys(state: State) -> Any:
    return state.keys() if isinstance(state, dict) else None
