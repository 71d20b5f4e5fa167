"""A change of measure for each call site that draws, fitted by cross-entropy (Rubinstein, 1997).

Splitting alone does badly where one long draw, such as a service time, carries a run over many
levels: such a draw is rare, and all the run's clones share it. The tilt makes it common. It has two
modes, since an event may come about in two ways. A clone follows one of them at once, or from some
later draw on, or never, and is weighed by that whole mixture. So a wrong tilt costs a bounded
factor (Hesterberg, 1995).
"""

import itertools
import math
import sys
import traceback
from types import CodeType, FrameType
from typing import Any, NamedTuple

import numpy as np
from scipy.special import softmax

_AT_ONCE, _LATER = 0.45, 0.25  # shares of the clones
_DEPTH = 4  # frames that tell call sites apart, since a draw is often made by a helper
_LONGEST = 10  # times the median: a longer climb fell back on its way, and says little of the tilt
_EVIDENCE = 10  # twice the log-likelihood ratio that a site's tilt needs
_LEAST_DEVIATION = 0.7
_ROUNDS = 20

Climb = list[tuple[str, float]]  # the sites and the normals of a run, from one level to the next
Law = tuple[float, float]  # a mean and a deviation


class Tilt(NamedTuple):
    laws: dict[str, list[Law]]  # of a site's normals, in each mode
    window: int  # a later start is among so many draws


NO_TILT = Tilt({}, 0)


class FreshNormals:
    """Those of one run. ``plain`` gives any that must not be tilted."""

    def __init__(self, rng: np.random.Generator, tilt: Tilt) -> None:
        batches = (rng.standard_normal(64).tolist() for _ in itertools.count())
        self.plain = itertools.chain.from_iterable(batches)
        self._laws, self._window = tilt
        later, self._mode = (rng.random() - _AT_ONCE) / _LATER, int(2 * rng.random())
        self._start, self._draws = tilt.window * later if later < 1 else math.inf, 0
        # The mixture's density, by whether the tilt has begun, and in which mode (Roberts, 1966).
        self._first, self._second, self._not_begun = _AT_ONCE / 2, _AT_ONCE / 2, 1 - _AT_ONCE

    @property
    def weight(self) -> float:
        return 1 / (self._first + self._second + self._not_begun)

    def at(self, site: str) -> float:
        """The two modes are written out, since this runs at every draw."""
        z = next(self.plain)
        if laws := self._laws.get(site):
            self._draws += 1
            if self._draws > self._start:
                mean, deviation = laws[self._mode]
                z = mean + deviation * z
            if self._draws <= self._window:
                beginning = _LATER / self._window
                self._not_begun -= beginning
                self._first += 0.5 * beginning
                self._second += 0.5 * beginning
            (mean, deviation), (other_mean, other_deviation) = laws
            gap, other_gap = (z - mean) / deviation, (z - other_mean) / other_deviation
            self._first *= math.exp(0.5 * (z * z - gap * gap)) / deviation
            self._second *= math.exp(0.5 * (z * z - other_gap * other_gap)) / other_deviation
        return z


class CallSites:
    """Names the calls that led to a draw, within ``outermost``, alike in every process."""

    def __init__(self, outermost: CodeType) -> None:
        self._outermost = outermost
        self._names: dict[tuple[int, ...], str] = {}
        self._codes: list[CodeType] = []  # which keeps their ids in use

    def __call__(self, entry: int) -> str:
        frame: Any = sys._getframe(3)  # past the player and the law
        caller, places = frame, list[int]()
        for _ in range(_DEPTH):
            if frame is None or (code := frame.f_code) is self._outermost:
                break
            places += id(code), frame.f_lasti
            frame = frame.f_back
        key = tuple(places)
        if (name := self._names.get(key)) is None:
            calls = itertools.islice(traceback.walk_stack(caller), len(key) // 2)
            name = self._names[key] = " ".join(self._name(frame) for frame, _ in calls)
        return f"{name} [{entry}]" if entry else name

    def _name(self, frame: FrameType) -> str:
        self._codes.append(code := frame.f_code)
        line, _, _, column = list(code.co_positions())[frame.f_lasti // 2]
        return f"{code.co_name}:{(line or 0) - code.co_firstlineno}:{column}"


def fitted(runs: list[list[Climb]], earlier: Tilt) -> Tilt:
    """By expectation-maximization. A site keeps its ``earlier`` law unless the runs speak of it."""
    if not (lengths := [len(climb) for run in runs for climb in run if climb]):
        return earlier
    longest, index = _LONGEST * np.median(lengths), dict[str, int]()
    draws = [
        (row, index.setdefault(site, len(index)), z)
        for row, run in enumerate(runs)
        for climb in run
        if len(climb) <= longest
        for site, z in climb
    ]
    rows, columns, z = map(np.array, zip(*draws, strict=True))
    # Clones share climbs, so a draw may be here many times, and then says no more than once.
    _, which, copies = np.unique(z, return_inverse=True, return_counts=True)
    sums = np.zeros((len(runs), len(index), 4))
    np.add.at(sums, (rows, columns), np.column_stack([z**0, z, z**2, copies[which]]))
    before = np.array([earlier.laws.get(site, [(0.0, 1.0)] * 2) for site in index])
    if earlier.laws:
        shares = _shares(sums, *before.T)
    else:  # part the runs along the direction in which they differ most
        side = np.linalg.svd(sums[..., 1] - sums[..., 1].mean(axis=0), False)[0][:, 0]
        shares = np.array([side > 0, side <= 0], float)
    for _ in range(_ROUNDS):
        count, total, squares, repeats = np.tensordot(shares, sums, 1).transpose(2, 0, 1) + 1e-9
        mean = total / count
        deviation = np.sqrt(np.maximum(squares / count - mean**2, _LEAST_DEVIATION**2))
        evidence = (mean**2 + deviation**2 - 1 - 2 * np.log(deviation)) * count**2 / repeats
        laws = np.where(evidence > _EVIDENCE, [mean, deviation], before.T)
        shares = _shares(sums, *laws)
    found = {site: laws[..., k].T.tolist() for site, k in index.items() if laws[0, :, k].any()}
    return Tilt(earlier.laws | found, max(earlier.window, *lengths))


def _shares(sums: np.ndarray, mean: np.ndarray, deviation: np.ndarray) -> np.ndarray:
    """(modes, runs): the chance that a run with these sums of z^0, z and z^2 is of each mode."""
    terms = [-(mean**2) / 2 - deviation**2 * np.log(deviation), mean, -0.5 + 0 * mean]
    return softmax(np.einsum("kms,rsk->mr", terms / deviation**2, sums[..., :3]), axis=0)
