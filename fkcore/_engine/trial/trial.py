"""Before a run: a few throwaway moves, which show the mistakes that would make it silently wrong.

A healthy step moves seven rows. Only one that looks wrong is tried on more. What is found is a
warning, never an error, since a model may mean it.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core import states
from ..core.model import Chain
from .density import NO_DENSITY, ignores_a_noiseless_part
from .findings import OWN_GENERATOR, Findings
from .samples import Draw, Sampler, Trial, generator_states

Reader = Callable[[states.State], Any]

_SOME_ROWS, _MANY_ROWS = 8, 100
_CHOOSERS = {"random", "integers", "choice", "permutation"}  # of a move for all, as in a scan

_SHARED_DRAW = (
    "{name} gives every row the same draw of rng.{law}, so the particles are not independent, and "
    "the estimate and its error bar may be far off. Pass a size with one row a particle, as in "
    "rng.{law}(..., size={rows})."
)
_FIXED_SEED = (
    "{name} gives each row the same noise at every call, whatever rng is, as a generator made with "
    "default_rng(t) or a fixed seed does. Replicates then repeat each other, and the estimate and "
    "its error bar are wrong. Draw from rng, or take the seed from it: rng.integers(2**63)."
)

_SKIPPED = (
    "The model was not checked for shared draws or a fixed seed, since on a few rows it raised "
    "{error!r}."
)


class _Unfit(Exception):
    """A function that fails here fails in the run too, with its own message, or needs more rows."""


def _trial(sampler: Sampler, rows: int, seed: int) -> Trial:
    try:
        return Trial(sampler, rows, seed)
    except Exception as error:
        raise _Unfit from error


@dataclass
class ChainTrial:
    chain: Chain
    readers: tuple[Reader, ...]
    name: str  # of the step
    moves: bool
    threaded: bool
    travels: bool
    density_moves: int = 0  # to try log_density on, for a method that relies on it

    def __call__(self) -> Findings:
        for _ in range(2):  # the first may meet a passing exception
            self._found = Findings()
            try:
                self._try()
            except _Unfit as unfit:
                self._found.skipped = _SKIPPED.format(error=unfit.__cause__)
            else:
                break
        return self._found

    def _try(self) -> None:
        with np.errstate(all="ignore"):
            start = self._try_initial()
            if self.threaded:
                self._found.buffered |= any(fills_a_buffer(f, start) for f in self.readers)
            if self.moves:
                self._try_step(start)
            try:
                if self.density_moves and ignores_a_noiseless_part(self.chain, self.density_moves):
                    self._found.notes += (NO_DENSITY,)
            except Exception as error:
                raise _Unfit from error

    def _try_initial(self) -> states.State:
        initial = self.chain.initial
        two = _trial(initial, 2, 1)
        start, self._found.random_start = states.copy(two.result), two.drew
        if self.threaded or self.travels:
            self._try_again("initial", initial, two)
        if two.draws:
            self._look_at_draws("initial", initial, two, _trial(initial, 3, 2))
        return start

    def _try_step(self, start: states.State) -> None:
        step, name = self.chain.step, self.name

        def of_clones(rng: np.random.Generator, rows: int) -> states.State:
            self._found.moves += rows
            return step(rng, 1, states.take(start, np.zeros(rows, np.intp)))

        two = _trial(of_clones, 2, 1)
        repeats = self._try_again(name, of_clones, two)
        three = _trial(of_clones, 3, 2)
        self._look_at_draws(name, of_clones, two, three)
        if not repeats or not three.numbers.size:
            return
        if two.drew or three.drew:
            own_seed = _ignores_the_seed(of_clones, two, three)
        else:
            own_seed = bool(three.spread.any() or _trial(of_clones, _SOME_ROWS, 3).spread.any())
            self._found.deterministic = not own_seed
        if own_seed:
            self._found.notes += (_FIXED_SEED.format(name=name),)

    def _try_again(self, name: str, sampler: Sampler, first: Trial) -> bool:
        """Whether the same seed gives the same result."""
        before = generator_states(sampler) if self.travels else []
        again = _trial(sampler, len(first.numbers), 1)
        self._found.buffered |= _overlap(first.result, again.result)
        repeats = not again.differs(first.numbers).any()
        if self.travels and not (repeats and before == generator_states(sampler)):
            self._found.notes += (OWN_GENERATOR.format(name=name),)
            return False
        return repeats

    def _look_at_draws(self, name: str, sampler: Sampler, two: Trial, three: Trial) -> None:
        """Find the draws that do not grow with the rows."""
        lengths = [{draw.shape[0] for draw in trial.draws if draw.shape} for trial in (two, three)]
        self._found.fixed_lengths |= lengths[0] & lengths[1]
        if not (fixed := _common(two.draws, three.draws)):
            return
        many = _trial(sampler, _MANY_ROWS, 3)  # a count of rare jumps can be the same by chance
        fixed &= _common(three.draws, many.draws)
        if not many.numbers.size or many.spread.any():
            fixed = {draw for draw in fixed if draw.law not in _CHOOSERS}
        if fixed:
            law, rows = min(draw.law for draw in fixed), "size" if name == "initial" else "len(x)"
            self._found.notes += (_SHARED_DRAW.format(name=name, law=law, rows=rows),)


def _common(some: list[Draw], others: list[Draw]) -> set[Draw]:
    """The draws that were made as often in both lists. A loop over the rows makes more."""
    counts = Counter(others)
    return {draw for draw, n in Counter(some).items() if not draw.seeds and n == counts[draw]}


def _ignores_the_seed(sampler: Sampler, two: Trial, three: Trial) -> bool:
    """Whether some part of the state has noise that does not come from rng."""
    distinct = (np.diff(np.sort(three.numbers, axis=0), axis=0) > 0).all(axis=0) & three.spread
    if not (distinct & ~two.differs(three.numbers[:2])).any():
        return False
    one, other = (_trial(sampler, _MANY_ROWS, seed) for seed in (3, 4))
    return bool((distinct & one.spread & ~one.differs(other.numbers)).any())


def fills_a_buffer(reader: Reader, x: states.State) -> bool:
    """Threads would overwrite each other's results in a function that has one array for them."""
    try:
        with np.errstate(all="ignore"):
            return _overlap(reader(states.copy(x)), reader(states.copy(x)))
    except Exception:
        return False


def _overlap(one: states.State, other: states.State) -> bool:
    pairs = zip(states.arrays(one), states.arrays(other), strict=True)
    return any(np.may_share_memory(*pair) for pair in pairs)
