"""One move of the user's chain, on given noise.

A proposal takes a simulator to states that it would never see, so rows whose move fails are
singled out, and the others go on.
"""

import math
from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from ....._engine.core import states
from ....._engine.core.random import Generator
from ....._engine.core.states import State
from ....._engine.draws.inversion import InverseGenerator, Shape
from ....._engine.validation import checks
from ....._engine.validation.advice import FAILED_SCORE
from ..event import Event
from .layout import Key, Layout, Slot, counts_of, name_of, traced

Remark = tuple[str, Any]  # a kind, and a name or a key

_DISCOVERY_ROWS = 31  # a prime, so that another axis of a draw is seldom mistaken for theirs
_MOST_HELD = 20  # draws of one move: a loop that rejects its draws must come to an end


class Moved(NamedTuple):
    """A row that ``failed`` holds a copy of another's state, and ``error`` is why one did."""

    x: State
    scores: np.ndarray
    used: np.ndarray  # (columns, rows): which of the normals were asked for
    failed: np.ndarray
    error: Exception | None = None


class Simulator:
    """``remarks`` gathers what the report should say of the draws and the failures."""

    def __init__(self, event: Event, layout: Layout) -> None:
        self.event, self.layout, self.remarks = event, layout, dict[Remark, None]()
        self.widths = layout.width(0), layout.width(1)
        self._traces = any(slot.counted for slot in layout.slots.values())

    def move(self, rng: Generator, t: int, previous: State, z: np.ndarray) -> Moved:
        """With the normals z, (columns, rows). An exception is traced to its rows by halving."""
        try:
            with np.errstate(all="ignore"):
                return self._checked(t, previous, *self.step(rng, t, previous, z))
        except Exception as error:
            self.remarks["raised", type(error).__name__] = None
            if (rows := z.shape[1]) == 1:
                return Moved(previous, np.zeros(1), np.ones(z.shape, bool), np.ones(1, bool), error)
        halves = [
            self.move(rng, t, states.rows(previous, part) if t else None, z[:, part])
            for part in (slice(rows // 2), slice(rows // 2, rows))
        ]
        sound = min(halves, key=lambda half: half.failed.all()).x
        stand_ins = [
            states.take(sound, 0 * half.failed) if half.x is None else half.x
            for half in (halves if sound is not None else ())
        ]
        _, scores, used, failed, _ = zip(*halves, strict=True)
        x = states.concatenate(stand_ins) if stand_ins else None
        raised = halves[0].error or halves[1].error
        return Moved(x, np.hstack(scores), np.hstack(used), np.hstack(failed), raised)

    def step(
        self, rng: Generator, t: int, previous: State, z: np.ndarray, hold: bool = False
    ) -> tuple[State, np.ndarray]:
        """X_t, and the normals used. With ``hold``, the draws that have no column do not vary."""
        source = _Source(self, rng, t, z, hold)
        if not self.layout.slots:
            return _call(self.event, rng, t, previous, z.shape[1]), source.used
        try:
            noted = source.noted if self._traces else None
            return _call(
                self.event, _inverse_generator(rng, source, noted), t, previous, z.shape[1], noted
            ), source.used
        finally:
            source.close()

    def _checked(self, t: int, previous: State, x: State, used: np.ndarray) -> Moved:
        rows, name, error = used.shape[1], "step" if t else "initial", None
        if (failed := states.failed_rows(x)) is not None:
            error = _raised(states.checked, name, t, x, rows, given=previous)
            if failed.all():
                return Moved(previous, np.zeros(rows), used, failed, error)
            x = states.take(x, np.where(failed, failed.argmin(), np.arange(rows)))
        scores = self.event.scores(t, x)
        failed = np.isnan(scores) if failed is None else np.isnan(scores) | failed
        if failed.any():
            self.remarks["raised", "NaN"] = None
            finite = np.minimum(scores, 0)
            error = error or _raised(checks.refuse_nan_or_inf, "score", t, finite, x, FAILED_SCORE)
        return Moved(x, np.where(failed, 0.0, scores) if error else scores, used, failed, error)


class _Source:
    """Gives the draws of one move."""

    def __init__(
        self, simulator: Simulator, rng: Generator, t: int, z: np.ndarray, hold: bool
    ) -> None:
        self._slots, self._remarks = simulator.layout.slots, simulator.remarks
        self._rng, self._z, self._held = rng, z, _MOST_HELD * hold
        self._function, self._earlier = "step" if t else "initial", Counter[str]()
        self.used, self.noted = np.zeros(z.shape, bool), list[np.ndarray]()

    def close(self) -> None:
        """A generator that the model keeps must not repeat this move's noise."""
        self._slots = {}
        self.noted.clear()

    def __call__(self, law: str, shape: Shape | None) -> np.ndarray | None:
        key, rows = (self._function, law, self._earlier[law]), self._z.shape[1]
        self._earlier[law] += 1
        if shape is not None and (slot := self._slots.get(key)) and not self._rng.rewinds:
            if slot.counted and shape and shape[1:] == slot.share:
                if len(counts := counts_of(self.noted, rows, shape[0])) == 1:
                    return self._by_counts(slot, counts[0].astype(np.intp)).reshape(shape)
            elif not slot.counted and shape == slot.shape(rows):
                self.used[slot.columns], own = True, self._z[slot.columns]
                return (own.T if slot.rows_first else own).copy().reshape(shape)
        elif shape is None or all(shape):
            self._remarks["unreached", name_of(key)] = None
        self._held -= 1
        return np.full(shape, 0.1) if self._held >= 0 and shape is not None else None

    def _by_counts(self, slot: Slot, counts: np.ndarray) -> np.ndarray:
        width, owners = math.prod(slot.share), np.repeat(np.arange(len(counts)), counts)
        ranks = np.arange(len(owners)) - (counts.cumsum() - counts)[owners]
        own, reached = self._z[slot.columns].reshape(slot.counted, width, -1), ranks < slot.counted
        z = self._rng.standard_normal((len(owners), width)) * (self._held <= 0)
        z[reached] = own[ranks[reached], :, owners[reached]]
        self.used[slot.columns] = (np.arange(slot.counted)[:, None] < counts).repeat(width, axis=0)
        return z


def discover(
    event: Event, rng: Generator, most: int, advance: Any
) -> tuple[Layout, list[Remark], State]:
    """From a few plain paths: a layout of up to ``most`` columns, what it lacks, and their start.

    Nothing may fail on them twice. Masks and counts are traced only after a draw that needs it.
    """
    seen: dict[Key, list[tuple[Shape, Any]]] = {}
    rows, earlier, noted, start, x = _DISCOVERY_ROWS, Counter[str](), list[Any](), None, None

    def note(law: str, shape: Shape | None) -> None:
        key = ("step" if t else "initial", law, earlier[law])
        shape = () if rng.rewinds else shape or ()
        seen.setdefault(key, []).append((shape, shape and counts_of(noted, rows, shape[0])))
        earlier[law] += 1

    def move(tracing: bool) -> tuple[State, np.ndarray]:
        earlier.clear(), noted.clear()  # type: ignore[func-returns-value]
        given = _inverse_generator(rng, note, noted if tracing else None) if most else rng
        moved = _call(event, given, t, x, rows, noted if tracing else None)
        states.checked("step" if t else "initial", t, moved, rows, given=x)
        scores = event.scores(t, moved)
        checks.refuse_nan_or_inf("score", t, np.minimum(scores, 0), moved, FAILED_SCORE)
        return moved, scores

    for tracing in (False, True):
        seen.clear()
        for t in range(event.horizon + 1):
            try:
                x, scores = move(tracing)
            except Exception:
                x, scores = move(False)
            advance(rows * (t > 0))
            start = x if t == 0 else start
            if (over := event.ever & (scores >= event.levels[-1])).all():
                break
            x = states.take(x, np.where(over, over.argmin(), np.arange(rows)))
        if len((layout := Layout.of(seen, rows, most)).slots) == len(seen):
            break
    return layout, [("unreached", name_of(key)) for key in seen.keys() - layout.slots], start


def _inverse_generator(
    rng: Generator, source: Any, noted: list[np.ndarray] | None
) -> InverseGenerator:
    return InverseGenerator(rng, source, None if noted is None else lambda a: traced(a, noted))


def _call(
    event: Event, rng: Generator, t: int, previous: State, rows: int, noted: Any = None
) -> State:
    """X_t, which may hold NaN or +inf. ``previous`` is left as it is."""
    if t:
        given = states.copy(previous)
        given = given if noted is None else states.apply(lambda a: traced(a, noted), given)
        x = checks.call("step", t, event.chain.step, rng, t, given)
    else:
        x = checks.call("initial", t, event.chain.initial, rng, rows)
    return states.checked(
        "step" if t else "initial", t, x, rows, previous if t else None, scan=False
    )


def _raised(check: Any, *arguments: Any, **keywords: Any) -> Exception | None:
    try:
        check(*arguments, **keywords)
    except ValueError as error:
        return error
    return None
