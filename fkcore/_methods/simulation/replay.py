"""Running a simulator on a tape, so that a run can be repeated up to a level and then go its way.

The state of a Mersenne Twister is its next 624 words. Python's `random`, `numpy.random` and the
``rng`` here are all of that kind, so a tape of states sets each draw, at no cost for each. Small
draws of the common laws are kept as normals instead, so that they can be tilted.
"""

import bisect
import contextlib
import math
import random
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.random.mtrand import set_bit_generator

from ..._engine.results.portable import Portable
from ..._engine.validation import checks
from . import modules
from .laws import MOST_AT_ONCE, inverted
from .tilt import NO_TILT, CallSites, Climb, FreshNormals, Tilt

DRAWS = 312  # doubles in a state
RNG, RANDOM, NUMPY = range(3)  # the sources. The streams that rng spawns come after them
MOST_SOURCES = 11
_MOST_NORMALS = 5000  # of a segment
NOT_REPEATED = (
    "simulate did not repeat itself for the same seeds, so its runs cannot be replayed. Look for a "
    "generator of its own that is not seeded (draw from rng, or pass reseed=), for the clock, and "
    "for state that one run leaves to the next, such as a global list or a default argument."
)
REWOUND = (
    "simulate copies, rewinds or reseeds a generator to get the same draws twice, which a replay "
    "would not keep equal. Draw the common numbers once, keep them in a list, and use that twice."
)


class Segment(NamedTuple):
    """The draws from one level to the next. ``words`` has DRAWS for each source, then a seed."""

    words: np.ndarray
    normals: list[float]


Tape = list[Segment | None]  # None where the run skipped a level


class Played(NamedTuple):
    """``checks`` has a sum of the reports up to each level that was reached.

    ``weights`` has the likelihood ratio of the fresh draws up to each level and threshold.
    """

    tape: Tape
    peak: float
    checks: list[float]
    weights: dict[float, float]


class _Stop(BaseException):
    """Ends a run from within ``report``."""


@dataclass(frozen=True)
class WholeRuns:
    """The user's functions, and the ``sources`` that they were seen to draw from.

    Where normals make all the draws, a source needs no ``words``. A seed is far quicker to set.
    """

    simulate: Callable[..., Any]
    takes_report: bool
    reseed: Callable[[int], Any] | None
    max_steps: int
    sources: tuple[int, ...] = ()
    thresholds: tuple[float, ...] = ()
    words: bool = True
    at_once: int = MOST_AT_ONCE  # numbers in a draw that is made from normals

    def exact(self, score: Any) -> float:
        """A score of low precision is compared with the thresholds as NumPy would compare it."""
        if isinstance(score, np.float32):
            score = checks.on_levels(np.array([score]), self.thresholds)[0]
        return float(score)

    @contextlib.contextmanager
    def player(self, rng: np.random.Generator, tilt: Tilt = NO_TILT) -> Iterator["Player"]:
        with modules.lent() as replace:
            player = Player(self, rng, tilt)
            if RANDOM in self.sources:  # but not random.random, which would be far slower
                uniform = inverted(modules.RANDOM_INSTANCE, player.normal, 1, ["random"])
                replace(modules.RANDOM_INSTANCE, uniform)
                replace(random, modules.normals_from(uniform["random"]))
            if NUMPY in self.sources:
                replace(np.random, inverted(np.random, player.normal, self.at_once))
            yield player


@dataclass(frozen=True)
class TapeReplay:
    """A run, which goes on past the threshold to its own end when it is called."""

    simulator: Portable[WholeRuns]
    levels: Sequence[float]
    tape: Tape

    def __call__(self, simulate: Callable[..., Any] | None = None) -> np.ndarray:
        simulator, reports = self.simulator.get(), list[float]()
        seed = next(filter(None, self.tape)).words  # for what comes after the tape
        with simulator.player(np.random.default_rng(seed)) as player:
            player.simulate = simulate or player.simulate
            player.run(self.tape, self.levels, math.inf, reports)
        return np.array(reports, dtype=float)


class _Spawning(np.random.Generator):
    """Its children are the player's next sources."""

    player: "Player"

    def spawn(self, n_children: int) -> list[Any]:
        return [self.player.spawned() for _ in range(n_children)]

    def __reduce__(self) -> Any:
        raise RuntimeError(REWOUND)


class Player:
    """Makes runs. What a tape lacks is drawn from ``rng``, and past its end it may be tilted."""

    def __init__(self, simulator: WholeRuns, rng: np.random.Generator, tilt: Tilt) -> None:
        self._climbs: list[Climb] | None = None
        self._simulator, self.simulate = simulator, simulator.simulate
        # NumPy's own, since numba draws from `random` when it loads a kernel, maybe within a run.
        self._fresh = np.random.Generator(rng.bit_generator)
        self._tilt, self._site = tilt, CallSites(Player.run.__code__)
        self._streams, self._seeders = list[Any](), list[np.random.RandomState]()
        self._segment, self._count = Segment(np.empty(0, np.uint64), []), 0
        self.swallowed = False
        self.on_normal: Callable[[], None] | None = None
        self._stream(NUMPY)

    def run(
        self, start: Tape, levels: Sequence[float], goal: float, log: list[float] | None = None
    ) -> Played:
        """Until the score reaches the goal. With a ``log`` for the scores, to its own end."""
        tape, sums, weights = list(start), list[float](), dict[float, float]()
        waiting = sorted({*levels, *self._simulator.thresholds}, reverse=True)
        self._kept_levels, self._normals = len(start), FreshNormals(self._fresh, self._tilt)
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
                peak = checked_score(score, count, most)
            except (TypeError, ValueError, RuntimeError) as error:
                failure = error if count >= most or score != score else _not_a_number(score)
            while waiting and waiting[-1] <= peak:
                weights[waiting.pop()] = self._normals.weight
            reached = bisect.bisect_right(levels, peak)
            over = bool(failure) or (goal <= peak and log is None)
            if reached > len(sums):
                sums.extend([total] * (reached - len(sums)))
                if not over:
                    self._load(tape, reached)
            if over:
                self._in_future = False  # a model that goes on must be able to end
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
            raise repeatable(failure, TapeReplay(Portable(self._simulator), list(levels), tape))
        return Played(tape, peak, sums, weights)

    def climbs_of(self, run: Played, levels: Sequence[float]) -> tuple[Played, list[Climb]]:
        """The run made again, as far as the last level, and its normals with their sites."""
        self._climbs = climbs = list[Climb]()
        run = self.run(run.tape, levels, levels[-1])
        self._climbs = None
        return run, climbs

    def normal(self, entry: int) -> float | None:
        """None once the segment is full, which bounds both a tape and a tilt that never ends."""
        if len(self._segment.normals) == _MOST_NORMALS:
            return None
        if (z := next(self._kept_normals, None)) is None:
            fresh = self._normals
            z = fresh.at(self._site(entry)) if self._in_future else next(fresh.plain)
        if self.on_normal and not entry:
            self.on_normal()
        if self._climbs is not None:
            self._climbs[-1].append((self._site(entry), z))
        self._segment.normals.append(z)
        return z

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
        size = DRAWS * len(sources) * self._simulator.words + 1
        words, normals = tape[level] or (self._fresh.bit_generator.random_raw(size), [])
        self._segment = tape[level] = Segment(words, [])
        self._kept_normals = iter(normals)
        self._in_future = bool(self._tilt.laws) and level >= self._kept_levels
        if self._climbs is not None:
            self._climbs.append([])
        if self._simulator.reseed:
            self._simulator.reseed(int(words[-1]) % 2**31)
        if not level:  # which also drops a normal that it has kept
            set_bit_generator(self._streams[NUMPY].bit_generator)
        for source in sources if level else range(NUMPY + 1):
            if source < self._count:
                self._set(source)

    def _set(self, source: int) -> None:
        """A source that the trial never saw used gets a seed, so that its draws repeat too."""
        bits, sources = self._stream(source).bit_generator, self._simulator.sources
        if source not in sources or not self._simulator.words:
            seed = (int(self._segment.words[-1]) + 0x9E3779B9 * source) % 2**32
            return random.seed(seed) if source == RANDOM else self._seeders[source].seed(seed)
        first = DRAWS * sources.index(source)
        words = self._segment.words[first : first + DRAWS].view(np.uint32).tolist()
        if source == RANDOM:
            return random.setstate((3, (*words, 0), None))
        bits.state = {"bit_generator": "MT19937", "state": {"key": words, "pos": 0}}

    def _stream(self, source: int) -> Any:
        while len(self._streams) <= source:
            self._streams.append(stream := _Spawning(np.random.MT19937(0)))
            self._seeders.append(np.random.RandomState(stream.bit_generator))
            stream.player = self
            vars(stream).update(inverted(stream, self.normal, self._simulator.at_once))
        return self._streams[source]


def repeatable(error: Exception, replay: Callable[..., np.ndarray]) -> Exception:
    error.replay = replay  # type: ignore[attr-defined]
    error.add_note(
        "To repeat this run, call replay() on this exception. In a notebook, that is "
        "sys.last_value.replay()."
    )
    return error


def checked_score(score: float, count: int, most: int) -> float:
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
