"""What a worker does for one particle: a copy of its state, its own generator, and the call."""

import copy
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..core.random import stream
from ..draws.inversion import InverseGenerator, Shape
from ..trial.samples import generator_states
from .packing import Layout, layout_of

# For the kth draw of a law in one move: its first column among the row's normals, and its shape.
Draws = dict[tuple[str, int], tuple[int, Shape]]

_MOST_NORMALS = 200  # for one move; the rest are drawn by the worker, and never shifted


class RowNoise(NamedTuple):
    """The generator of one move. The engine drew its ``normals``, so it may have shifted them."""

    seed: list[int]
    normals: np.ndarray

    def generator(self, draws: Draws) -> InverseGenerator:
        earlier, spares = Counter[str](), list(range(width(draws), len(self.normals)))

        def serve(law: str, shape: Shape | None) -> np.ndarray | None:
            first, known = draws.get((law, earlier[law]), (0, None))
            earlier[law] += 1
            if known is None and shape == () and spares:
                first, known = spares.pop(0), ()
            if shape is None or known != shape or rng.rewinds:
                return None
            return self.normals[first : first + int(np.prod(shape))].reshape(shape).copy()

        rng = InverseGenerator(stream(self.seed, 0), serve)
        return rng


def width(draws: Draws) -> int:
    return sum(int(np.prod(shape)) for _, shape in draws.values())


class FirstMoves(NamedTuple):
    """What two short paths showed."""

    layout: Layout
    draws: dict[str, Draws]  # of "initial" and of "step"
    drew: bool  # whether the step used rng
    own_generator: bool


@dataclass(frozen=True)
class Functions:
    """The user's functions by name. ``copy`` and ``discard`` are those of the chain."""

    by_name: dict[str, Callable[..., Any]]
    copy: Callable[[Any], Any] | None = None
    discard: Callable[[Any], Any] | None = None

    def __call__(self, name: str, draws: Draws, rows: list[tuple[Any, ...]]) -> list[Any]:
        """The result for each row of arguments."""
        if name == "survey":
            return [self._survey()]
        if isinstance(rows[0][0], RowNoise):
            return [self._move(name, noise.generator(draws), *rest) for noise, *rest in rows]
        return [self.by_name[name](*arguments) for arguments in rows]

    def _move(self, name: str, rng: np.random.Generator, *arguments: Any) -> Any:
        if arguments:
            t, x, *rest = arguments
            arguments = t, (self.copy or _copied)(x), *rest
        moved = self.by_name[name](rng, *arguments)
        if moved is None and arguments:
            raise ValueError(
                f"{name} returned None. Return the state, even if it changed in place."
            )
        # The function may keep what it returned, and change it in its next call.
        return moved if self.copy or self.discard else _copied(moved)

    def _survey(self) -> FirstMoves:
        draws: dict[str, Draws] = {"initial": {}, "step": {}}
        samples, drew, before = [], False, generator_states(self.by_name)
        for seed in range(2):
            samples.append(self._move("initial", _noting(seed, draws["initial"])))
            rng = _noting(2 + seed, draws["step"])
            position = rng.position
            samples.append(self._move("step", rng, 1, samples[-1]))
            drew = drew or rng.position != position
        layout = None if self.copy or self.discard else layout_of(samples)
        if self.discard:
            for state in {id(x): x for x in samples}.values():
                self.discard(state)
        own_generator = before != generator_states(self.by_name)[: len(before)]
        return FirstMoves(layout, draws, drew, own_generator)


def _copied(x: Any) -> Any:
    try:
        return copy.deepcopy(x)
    except TypeError as error:
        raise TypeError(
            f"The chain's state cannot be copied ({error}). Give the Chain a copy= function. If no "
            "copy can be made, as of a running SimPy model, use simulation_probability."
        ) from None


def _noting(seed: int, draws: Draws) -> InverseGenerator:
    """A plain generator, which adds the draws that it is asked for to ``draws``."""
    earlier: Counter[str] = Counter()

    def note(law: str, shape: Shape | None) -> None:
        if shape is not None and 0 < np.prod(shape) <= _MOST_NORMALS - width(draws):
            draws.setdefault((law, earlier[law]), (width(draws), shape))
        earlier[law] += 1

    return InverseGenerator(stream([seed], 0), note)
