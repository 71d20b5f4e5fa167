"""A law of one variable as a map from a standard normal, as far out as it can be trusted.

SciPy's default ``isf(q)`` is ``ppf(1 - q)``, which stops moving near 1e-16. Many such laws still
have an accurate ``sf``, which is then inverted here. A discrete law may fail far sooner, so its
masses are added up instead.
"""

import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import log_ndtr

from ..._engine.draws.quantiles import Quantiles, tail_beyond

NEAR = 6.0  # standard deviations, within which every law's own quantiles are believed
FARTHEST = 37.0  # beyond which a tail underflows
_RUNGS = np.concatenate([np.arange(NEAR, 9, 0.25), np.arange(9, FARTHEST + 1, 2.0)])
_TOLERANCE = 0.02  # in the log of a tail
_EDGE = 1e-290  # nearer than this to a bound of 0, a quantile has underflowed
_NEAR_ATOMS, _FAR_ATOMS = 50_000, 400_000  # on each side of the median
_SIGN_BIT = np.int64(-(2**63))

Atoms = tuple[np.ndarray, np.ndarray]  # in order, with their masses


class Marginal:
    """z -> F^-1(Phi(z)), through the nearer tail so that no digit is lost."""

    def __init__(self, name: str, law: Any) -> None:
        self._name, atoms = name, _atoms_of(law)
        self.lower, self.upper = Tail(law, atoms, upper=False), Tail(law, atoms, upper=True)
        self._table = Quantiles(self._exact)

    def __call__(self, z: np.ndarray) -> np.ndarray:
        return self._table(z.ravel()).reshape(z.shape)

    def _exact(self, z: np.ndarray) -> np.ndarray:
        x = np.empty(len(z))
        for side, tail in ((z <= 0, self.lower), (z > 0, self.upper)):
            if side.any():
                x[side] = tail.at(np.abs(z[side]))
        if not np.isfinite(x).all():
            raise ValueError(
                f"{self._name} has no finite quantile at a tail of "
                f"{tail_beyond(z[~np.isfinite(x)]).max():.1e}. Give a standard normal in its "
                "place, and transform that in your function."
            )
        if not self.lower.discrete:
            # Rounding must not put a value on a bound, where a log or a density may be infinite.
            low, high = self.lower.bound, self.upper.bound
            x[x <= low] = np.nextafter(low, high) if low else _EDGE
            x[x >= high] = np.nextafter(high, low) if high else -_EDGE
        return x


class Tail:
    """One side of a law of one variable. A depth is a distance from 0 of a standard normal."""

    def __init__(self, law: Any, atoms: Atoms | None, upper: bool) -> None:
        new = hasattr(law, "iccdf")
        names = {
            (True, True): ("iccdf", "logccdf"),
            (True, False): ("icdf", "logcdf"),
            (False, True): ("isf", "logsf"),
            (False, False): ("ppf", "logcdf"),
        }[new, upper]
        self._law, self._upper, self._quantile = law, upper, getattr(law, names[0])
        self._log_tail = getattr(law, names[1], None)
        self.bound = float(law.support()[upper]) if hasattr(law, "support") else np.nan
        self.discrete, inwards = _is_discrete(law), slice(None, None, -1 if upper else 1)
        self._atoms = atoms and (atoms[0][inwards], np.cumsum(atoms[1][inwards]))

    @property
    def reach(self) -> float:
        """The depth beyond which the quantiles are unknown. `at` stops there."""
        return self._reaches[1]

    def at(self, depths: np.ndarray) -> np.ndarray:
        if self._atoms:
            atoms, sums = self._atoms
            return atoms[np.searchsorted(sums, tail_beyond(depths)).clip(max=len(atoms) - 1)]
        if depths.max() <= NEAR:
            return self._own(depths)
        own_reach, reach = self._reaches
        depths, x = np.minimum(depths, min(reach, FARTHEST)), np.empty(len(depths))
        for rows, solve in ((depths <= own_reach, self._own), (depths > own_reach, self._inverted)):
            if rows.any():
                x[rows] = _quietly(solve, depths[rows])
        return x

    @cached_property
    def _reaches(self) -> tuple[float, float]:
        """Of the law's own quantiles, and of those and the inverted ones together."""
        # A user's own class, with quantiles alone, is believed.
        if self._atoms or self._log_tail is None or np.isnan(self.bound):
            return np.inf, np.inf
        # A discrete law's quantile may search without end for a tail that is lost in rounding.
        own = NEAR if self.discrete else self._last_rung(self._own)
        return own, own if own == np.inf else max(own, self._last_rung(self._inverted))

    def _last_rung(self, solve: Callable[[np.ndarray], np.ndarray]) -> float:
        try:
            sound = _quietly(lambda depths: self._sound(depths, solve(depths)), _RUNGS)
        except (ArithmeticError, ValueError, RuntimeError):
            return NEAR
        return np.inf if sound.all() else float(_RUNGS[max(int(sound.argmin()) - 1, 0)])

    def _sound(self, depths: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Whether the law's other functions bear these quantiles out."""
        gap = np.abs(x - self.bound)
        at_bound = np.isfinite(gap) & (gap <= max(1e-13 * abs(self.bound), _EDGE))
        logs = self._logs(x)
        if not self.discrete:
            return at_bound | (np.abs(logs - log_ndtr(-depths)) < _TOLERANCE)
        # A tail that is lost in rounding no longer steps by the law's own masses.
        before = self._logs(x - 1)
        log_steps = np.maximum(logs, before) + np.log(-np.expm1(-np.abs(logs - before)))
        steps_agree = np.abs(log_steps - self._law.logpmf(x)) < _TOLERANCE
        return steps_agree & (at_bound | (logs > -np.inf))

    def _own(self, depths: np.ndarray) -> np.ndarray:
        return np.asarray(self._quantile(tail_beyond(depths)), dtype=float)

    def _logs(self, x: np.ndarray) -> np.ndarray:
        assert self._log_tail is not None
        return np.nan_to_num(self._log_tail(x), nan=-np.inf, neginf=-np.inf)

    def _inverted(self, depths: np.ndarray) -> np.ndarray:
        wanted, inner = log_ndtr(-depths), self._own(np.array([NEAR - 1]))[0]
        outer = np.clip(self.bound, -1e300, 1e300)
        low, high = (np.full(len(depths), end) for end in sorted([inner, outer]))
        if self._upper:
            return bisect_floats(lambda x: self._logs(x) <= wanted, low - self.discrete, high)
        return bisect_floats(lambda x: self._logs(x) >= wanted, low - self.discrete, high)


def _is_discrete(law: Any) -> bool:
    names = "".join(kind.__name__ for kind in type(law).__mro__)
    return hasattr(law, "pmf") and (not hasattr(law, "pdf") or "Discrete" in names)


def _atoms_of(law: Any) -> Atoms | None:
    """Of a discrete law, unless it is too wide. Far out, an atom stands for its neighbours too."""
    if not (_is_discrete(law) and hasattr(law, "support")):
        return None
    (low, high), table = law.support(), getattr(law, "dist", law)
    if hasattr(table, "xk"):
        return (table.xk + (low - table.xk[0])).astype(float), table.pk
    far = np.exp(np.geomspace(np.log(_NEAR_ATOMS), 690, _FAR_ATOMS)).round()
    offsets = np.concatenate([np.arange(1, _NEAR_ATOMS), far])
    spans, median = np.gradient(offsets), float(law.median())
    parts = [(np.array([median]), np.array([law.pmf(median)]))]
    for side in (-1, 1):
        for chunk in np.split(np.arange(len(offsets)), 4 ** np.arange(4, 10)):
            atoms = median + side * offsets[chunk]
            inside = (low <= atoms) & (atoms <= high)
            masses = np.nan_to_num(
                _quietly(law.pmf, atoms[inside]) * spans[chunk][inside], posinf=0
            )
            parts.append((atoms[inside], masses))
            if not masses[len(masses) // 2 :].any():
                break
    atoms, masses = map(np.concatenate, zip(*parts, strict=True))
    if masses[np.abs(atoms - median) < _NEAR_ATOMS].sum() < 0.9 or abs(masses.sum() - 1) > 1e-6:
        return None
    order = np.argsort(atoms)
    return atoms[order][masses[order] > 0], masses[order][masses[order] > 0]


def bisect_floats(
    holds: Callable[[np.ndarray], np.ndarray], false_at: np.ndarray, true_at: np.ndarray
) -> np.ndarray:
    """The first float on the way to ``true_at`` at which the condition holds, at any scale."""
    false, true = _numbered(false_at), _numbered(true_at)
    for _ in range(64):
        middle = (false >> 1) + (true >> 1) + (false & true & 1)
        held = holds(_values(middle))
        false, true = np.where(held, false, middle), np.where(held, middle, true)
    return _values(true)


def _numbered(x: np.ndarray) -> np.ndarray:
    """Consecutive numbers for all the floats."""
    bits = x.view(np.int64)
    return np.where(bits < 0, _SIGN_BIT - bits, bits)


def _values(numbers: np.ndarray) -> np.ndarray:
    return np.where(numbers < 0, _SIGN_BIT - numbers, numbers).view(float)


def _quietly(solve: Callable[[np.ndarray], np.ndarray], depths: np.ndarray) -> np.ndarray:
    """SciPy warns of overflows at values that are only tried, or whose soundness is checked."""
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        return solve(depths)
