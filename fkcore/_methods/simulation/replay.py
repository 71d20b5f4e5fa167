"""Running a simulator on a tape, so that a run can be repeated up to a level and then go its way.

The state of a Mersenne Twister is its next 624 words. Python's `random`, `numpy.random` and the
``rng`` here are all of that kind, so a tape of states sets each draw, at no cost for each.
"""

import bisect
import contextlib
import math
import random
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.random.mtrand import get_bit_generator, set_bit_generator

from ..._engine.results.portable import Portable
from ..._engine.validation import checks

DRAWS = 312  # doubles in a state
RNG, RANDOM, NUMPY = range(3)  # the sources. The streams that rng spawns come after them
MOST_SOURCES = 11
NOT_REPEATED = (
    "simulate did not repeat itself for the same seeds, so its runs cannot be replayed. Look for a "
    "generator of its own that is not seeded (draw from rng, or pass reseed=), for the clock, and "
    "for state that one run leaves to the next, such as a global list or a default argument."
)
_GLOBAL_GENERATORS = threading.RLock()

# One array for each level, or None if the run skipped it: DRAWS numbers a source, then a seed.
Tape = list[np.ndarray | None]


class Played(NamedTuple):
    """``checks`` has a sum of the reports up to each level that was reached."""

    tape: Tape
    peak: float
    checks: list[float]


class _Stop(BaseException):
    """Ends a run from within ``report``."""


@dataclass(frozen=True)
class WholeRuns:
    """The user's functions, and the ``sources`` that they were seen to draw from."""

    simulate: Callable[..., Any]
    takes_report: bool
    reseed: Callable[[int], Any] | None
    max_steps: int
    sources: tuple[int, ...] = ()
    thresholds: tuple[float, ...] = ()

    def exact(self, score: Any) -> float:
        """A score of low precision is compared with the thresholds as NumPy would compare it."""
        if isinstance(score, np.float32):
            score = checks.on_levels(np.array([score]), self.thresholds)[0]
        return float(score)

    @contextlib.contextmanager
    def player(self, rng: np.random.Generator) -> Iterator["Player"]:
        """The modules' generators are put back afterwards, and serve one thread at a time."""
        with _GLOBAL_GENERATORS:
            before = random.getstate(), np.random.get_state(), get_bit_generator()  # noqa: NPY002
            try:
                yield Player(self, rng)
            finally:
                random.setstate(before[0])
                set_bit_generator(before[2])
                np.random.set_state(before[1])  # noqa: NPY002


@dataclass(frozen=True)
class TapeReplay:
    """A run, which goes on past the threshold to its own end when it is called."""

    simulator: Portable[WholeRuns]
    levels: Sequence[float]
    tape: Tape

    def __call__(self, simulate: Callable[..., Any] | None = None) -> np.ndarray:
        simulator, reports = self.simulator.get(), list[float]()
        with simulator.player(np.random.default_rng(0)) as player:
            player.simulate = simulate or player.simulate
            player.run(self.tape, self.levels, math.inf, reports)
        return np.array(reports, dtype=float)


class _Spawning(np.random.Generator):
    """Its children are the player's next sources."""

    player: "Player"

    def spawn(self, n_children: int) -> list[Any]:
        return [self.player.spawned() for _ in range(n_children)]


class Player:
    """Makes runs. What a tape lacks is drawn from ``rng``."""

    def __init__(self, simulator: WholeRuns, rng: np.random.Generator) -> None:
        self._simulator, self.simulate, self._fresh = simulator, simulator.simulate, rng
        self._streams, self._seeders = list[Any](), list[np.random.RandomState]()
        self._segment, self._count = np.empty(0, np.uint64), 0
        self.swallowed = False
        self._stream(NUMPY)

    def run(
        self, start: Tape, levels: Sequence[float], goal: float, log: list[float] | None = None
    ) -> Played:
        """Until the score reaches the goal. With a ``log`` for the scores, to its own end."""
        tape, sums = list(start), list[float]()
        most, exact = self._simulator.max_steps, self._simulator.exact
        peak, total, count, over = -math.inf, 0.0, 0, False
        failure: Exception | None = None

        def report(score: float) -> None:
            nonlocal peak, total, count, over, failure
            if over:
                return
            try:
                score, count = exact(score), count + 1
                if log is not None:
                    log.append(score)
                if -math.inf < score < math.inf:
                    total += score * count + 1
                if score <= peak and count < most:
                    return
                peak = _checked(score, count, most)
            except (TypeError, ValueError, RuntimeError) as error:
                failure = error if count >= most or score != score else _not_a_number(score)
            reached = bisect.bisect_right(levels, peak)
            over = bool(failure) or (goal <= peak and log is None)
            if reached > len(sums):
                sums.extend([total] * (reached - len(sums)))
                if not over:
                    self._load(tape, reached)
            if over:
                raise _Stop

        self._count = NUMPY + 1
        self._load(tape, 0)
        try:
            if self._simulator.takes_report:
                self.simulate(self._streams[RNG], report)
            else:
                report(self.simulate(self._streams[RNG]))
            self.swallowed |= over and not failure
        except _Stop:
            pass
        except Exception as error:
            failure = failure or (None if over else error)
        over = True  # a process that is cleared away later may still report
        if failure:
            failure.replay = TapeReplay(Portable(self._simulator), list(levels), tape)  # type: ignore[attr-defined]
            failure.add_note(
                "To repeat this run, call replay() on this exception. In a notebook, that is "
                "sys.last_value.replay()."
            )
            raise failure
        return Played(tape, peak, sums)

    def spawned(self) -> np.random.Generator:
        self._count += 1
        self._set(self._count - 1)
        return self._streams[self._count - 1]

    def positions(self) -> list[Any]:
        """Where each source stands."""
        states = [stream.bit_generator.state["state"] for stream in self._streams[: self._count]]
        found = [(state["key"].tobytes(), state["pos"]) for state in states[:MOST_SOURCES]]
        return [random.getstate() if k == RANDOM else place for k, place in enumerate(found)]

    def _load(self, tape: Tape, level: int) -> None:
        sources = self._simulator.sources
        tape += [None] * (level + 1 - len(tape))
        if (segment := tape[level]) is None:
            segment = tape[level] = self._fresh.bit_generator.random_raw(DRAWS * len(sources) + 1)
        self._segment = segment
        if self._simulator.reseed:
            self._simulator.reseed(int(segment[-1]) % 2**31)
        if not level:  # which also drops a normal that it has kept
            set_bit_generator(self._streams[NUMPY].bit_generator)
        for source in sources if level else range(NUMPY + 1):
            if source < self._count:
                self._set(source)

    def _set(self, source: int) -> None:
        """A source that the trial never saw used gets a seed, so that its draws repeat too."""
        bits, sources = self._stream(source).bit_generator, self._simulator.sources
        if source not in sources:
            seed = (int(self._segment[-1]) + 0x9E3779B9 * source) % 2**32
            return random.seed(seed) if source == RANDOM else self._seeders[source].seed(seed)
        first = DRAWS * sources.index(source)
        words = self._segment[first : first + DRAWS].view(np.uint32).tolist()
        if source == RANDOM:
            return random.setstate((3, (*words, 0), None))
        bits.state = {"bit_generator": "MT19937", "state": {"key": words, "pos": 0}}

    def _stream(self, source: int) -> Any:
        while len(self._streams) <= source:
            self._streams.append(stream := _Spawning(np.random.MT19937(0)))
            self._seeders.append(np.random.RandomState(stream.bit_generator))
            stream.player = self
        return self._streams[source]


def _checked(score: float, count: int, most: int) -> float:
    if math.isnan(score):
        raise ValueError(
            f"The score is NaN at report {count:,}. Look for 0/0, or a mean of nothing. Report "
            "-inf where there is no score yet."
        )
    if count >= most:
        raise RuntimeError(
            f"A run made max_steps={most:,} reports and did not end. Give the model an end, as "
            "env.run(until=...) does. If it has one, raise max_steps."
        )
    return score


def _not_a_number(score: Any) -> TypeError:
    return TypeError(f"A score must be one number, not {score!r}. Report it, or return it.")
