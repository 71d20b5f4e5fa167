"""The ``rng`` that models receive: NumPy's Generator, with its commonest draws vectorised."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..._kernels.random import fill_exponential, fill_normal, fill_scaled_normal, fill_uniform

Seed = int | np.random.SeedSequence | np.random.Generator | None
Fill = Callable[[np.ndarray, np.ndarray], None]

_NUMBER = (float, int)
_STATE: Any = np.random.PCG64DXSM.state


def generator(rng: Seed) -> np.random.Generator:
    """The user's ``rng`` as a Generator."""
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise type(error)(
            f"rng must be None, an integer >= 0, a SeedSequence or a Generator, not {rng!r}."
        ) from None


def entropy(rng: Seed) -> list[int]:
    """The root of a call's streams. A Generator moves on; a seed gives the same root each time."""
    return generator(rng).integers(2**63, size=2).tolist()


def stream(root: list[int], index: int) -> "Generator":
    """The generator of one block. Two share their Philox key and number with chance 2^-128."""
    return Generator(PCG64DXSM(np.random.SeedSequence(root, spawn_key=(index,))))


class PCG64DXSM(np.random.PCG64DXSM):
    """Its state holds the kernels' streams too, so that restoring it repeats every draw.

    It has NumPy's name because a state is checked against that.
    """

    def __init__(self, seed: Any = None) -> None:
        super().__init__(seed)
        self.streams: list[np.ndarray] = []
        self.was_read = False

    @property
    def state(self) -> Any:
        self.was_read = True
        return {**_STATE.__get__(self), "streams": [stream.tolist() for stream in self.streams]}

    @state.setter
    def state(self, state: Any) -> None:
        _STATE.__set__(self, state)
        for stream, saved in zip(self.streams, state.get("streams", ()), strict=False):
            stream[:] = saved


class Generator(np.random.Generator):
    """Arrays of float64 uniforms, normals and exponentials come from the kernels.

    Everything else, and any draw made inside numba, comes from the underlying BitGenerator.
    """

    def __init__(self, bit_generator: np.random.BitGenerator, state: Any = None) -> None:
        super().__init__(bit_generator)
        self._stream = bit_generator.random_raw(3) if state is None else state
        streams = getattr(bit_generator, "streams", [])
        if not any(known is self._stream for known in streams):
            streams.append(self._stream)

    @property
    def rewinds(self) -> bool:
        """Whether the model has saved the state. Shifted or quasi-random draws would not repeat."""
        return getattr(self.bit_generator, "was_read", False)

    @property
    def position(self) -> tuple[Any, ...]:
        """All that decides the next draws, as plain values."""
        bits: Any = self.bit_generator
        was_read, state = bits.was_read, bits.state
        bits.was_read = was_read
        return state, was_read, bits.seed_seq.n_children_spawned

    def go_to(self, position: tuple[Any, ...]) -> None:
        bits: Any = self.bit_generator
        state, bits.was_read, children = position
        # Streams of generators that are gone keep their places, for those that are yet to be made.
        bits.streams += [np.zeros(3, np.uint64) for _ in state["streams"][len(bits.streams) :]]
        bits.state = state
        bits.seed_seq.spawn(children - bits.seed_seq.n_children_spawned)

    def __reduce__(self) -> tuple[Any, ...]:
        return Generator, (self.bit_generator, self._stream)

    def _draw(self, fill: Fill, size: Any) -> np.ndarray:
        out = np.empty(size)
        fill(self._stream, out if out.ndim == 1 else out.reshape(-1))
        return out

    def _standard(self, fill: Fill, method: str, size: Any, dtype: Any, out: Any) -> Any:
        if size is None or out is not None or np.dtype(dtype) != np.float64:
            return getattr(super(), method)(size, dtype=dtype, out=out)
        return self._draw(fill, size)

    def _affine(self, fill: Fill, loc: Any, scale: Any, size: Any, scale_name: str) -> Any:
        plain = isinstance(loc, float | int), isinstance(scale, float | int)
        # As arrays: a pandas object would pass its labels on to the result.
        loc = loc if plain[0] else np.asarray(loc)
        scale = scale if plain[1] else np.asarray(scale)
        if scale < 0 if plain[1] else np.any(np.less(scale, 0)):
            raise ValueError(f"{scale_name} < 0")
        out = self._draw(fill, np.broadcast(loc, scale).shape if size is None else size)
        if not plain[1] or scale != 1:
            out *= scale
        if not plain[0] or loc != 0:
            out += loc
        return out.item() if size is None and out.ndim == 0 else out

    def random(self, size: Any = None, dtype: Any = np.float64, out: Any = None) -> Any:
        return self._standard(fill_uniform, "random", size, dtype, out)

    def standard_normal(self, size: Any = None, dtype: Any = np.float64, out: Any = None) -> Any:
        return self._standard(fill_normal, "standard_normal", size, dtype, out)

    def standard_exponential(
        self, size: Any = None, dtype: Any = np.float64, method: Any = "zig", out: Any = None
    ) -> Any:
        return self._standard(fill_exponential, "standard_exponential", size, dtype, out)

    def uniform(self, low: Any = 0.0, high: Any = 1.0, size: Any = None) -> Any:
        width = np.subtract(np.asarray(high), np.asarray(low), dtype=np.float64)
        if not np.isfinite(width).all():
            raise OverflowError("high - low range exceeds valid bounds")
        return self._affine(fill_uniform, low, width, size, "high - low")

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        if (
            type(self) is Generator  # whose draws no subclass reshapes
            and type(size) in (tuple, int)
            and isinstance(loc, _NUMBER)
            and isinstance(scale, _NUMBER)
            and scale > 0
        ):
            out = np.empty(size)
            flat = out if out.ndim == 1 else out.reshape(-1)
            fill_scaled_normal(self._stream, flat, float(loc), float(scale))
            return out
        return self._affine(fill_normal, loc, scale, size, "scale")

    def exponential(self, scale: Any = 1.0, size: Any = None) -> Any:
        return self._affine(fill_exponential, 0.0, scale, size, "scale")
