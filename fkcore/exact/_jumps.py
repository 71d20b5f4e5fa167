"""Exact answers for a `JumpProcess` with few enough states, by sums of positive terms."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, stats
from scipy.sparse import csgraph

from .._engine.equilibrium import equilibrium, recurrent_classes
from .._engine.jumps import JumpProcess
from .._engine.validation import checks
from ._logspace import log
from ._perron import log_top_eigenvalue

MOST_STATES = 150_000
_MOST_WORK = 3e10
_MOST_TILTED = 400  # states

Score = Callable[[np.ndarray, np.ndarray], Any]


class _States(NamedTuple):
    """The reachable ones, the start first, with the rates between them."""

    x: np.ndarray
    rates: sparse.coo_array  # with an entry for each kind of jump
    hit: np.ndarray


def _reachable(process: JumpProcess, score: Score | None, threshold: float, stops: bool) -> _States:
    """If the event ``stops`` the process, what lies beyond it is left out."""
    if not isinstance(process, JumpProcess) or callable(process.initial):
        raise TypeError("process must be a JumpProcess whose initial state is fixed.")
    if score is not None:
        checks.function("score", score, "t, x")
        threshold = checks.number("threshold", threshold)
    x = process._start(np.random.default_rng(0), 1)
    places, layers, links, hits = {x[0].tobytes(): 0}, [], [], []
    while len(x):
        first, hit = len(places) - len(x), np.zeros(len(x), bool)
        if score is not None:
            scores = [
                checks.scores(None, score(np.full(len(x), t), x), len(x), x, threshold)
                for t in (0.0, 1e3 * math.pi)
            ]
            if not np.array_equal(hit := scores[0] == threshold, scores[1] == threshold):
                raise ValueError("The exact answers need a score that does not change with time.")
        rates, going = np.zeros((len(x), len(process._changes))), ~(hit & stops)
        if going.any():
            rates[going] = process._rates(x[going])[0]
        rows, kinds = np.nonzero(rates)
        known, targets, new = len(places), list[int](), list[np.ndarray]()
        for row, kind in zip(rows.tolist(), kinds.tolist(), strict=True):
            state = x[row] + process._changes[kind]
            targets.append(places.setdefault(state.tobytes(), len(places)))
            if len(places) > known + len(new):
                new.append(state)
            if len(places) > MOST_STATES:
                raise ValueError(
                    f"The process reaches over {MOST_STATES:,} states, which is too many for an "
                    "exact answer. Cap its counts by rates of 0, lump like units, or simulate."
                )
        layers.append(x)
        hits.append(hit)
        links.append((rates[rows, kinds], first + rows, np.array(targets, int)))
        x = np.array(new).reshape(-1, x.shape[1])
    values, sources, ends = map(np.concatenate, zip(*links, strict=True))
    matrix = sparse.coo_array((values, (sources, ends)), shape=(len(places),) * 2)
    return _States(np.concatenate(layers), matrix, np.concatenate(hits))


def tail_probability(
    process: JumpProcess, score: Score, threshold: float, *, horizon: float, when: str = "end"
) -> float:
    """The exact value of `fkcore.tail_probability` for a process, by uniformization.

    Like the other exact answers for a process, it takes up to 150,000 reachable states and a score
    that does not change with time, and keeps its relative accuracy however small it is.

    Examples
    --------
    >>> import numpy as np, fkcore as fk
    >>> plant = fk.JumpProcess([0], [[1], [-1]], lambda x: np.hstack([1e-4 * (3 - x), x]))
    >>> p = fk.exact.tail_probability(plant, lambda t, x: x[:, 0], 3, horizon=100, when="ever")
    >>> print(f"{p:.3g}")
    2.95e-10
    """
    ever = checks.choice("when", when, ("end", "ever")) == "ever"
    horizon = checks.number("horizon", horizon, 0)
    (x, rates, hit) = _reachable(process, score, threshold, ever)
    totals = rates.sum(axis=1)
    fastest = totals.max() or 1.0
    step = sparse.csr_array(rates / fastest + sparse.diags_array(1 - totals / fastest))
    mean, squarings = fastest * horizon, 0
    work = (mean + 300) * (step.nnz + 3000)
    if (by_squaring := len(x) ** 3 * (math.log2(mean + 2) + 30) / 20) < work:
        squarings = math.ceil(math.log2(mean + 2)) + 8
    if min(work, by_squaring) > _MOST_WORK:
        raise ValueError(
            f"With {len(x):,} states, {mean:.2g} jumps at the fastest rate are too many for an "
            "exact answer. Use a shorter horizon, or simulate."
        )
    mean /= 2**squarings
    power, total = np.eye(len(x)) if squarings else hit * 1.0, 0.0
    for count in range(30 if squarings else int(mean + 40 * math.sqrt(mean) + 300)):
        if count % 4096 == 0:
            weights = stats.poisson.pmf(np.arange(count, count + 4096), mean)
        total = total + weights[count % 4096] * (power if squarings else power[0])
        power = step @ power
    if not squarings:
        return float(total)
    matrix = np.asarray(total)
    for _ in range(squarings):
        matrix = matrix @ matrix
        matrix /= matrix.sum(axis=1, keepdims=True)
    return float(matrix[0] @ hit)


def mean_hitting_time(process: JumpProcess, score: Score, threshold: float) -> float:
    """The exact value of `fkcore.mean_hitting_time` for a process. It may be infinite.

    Examples
    --------
    >>> import numpy as np, fkcore as fk
    >>> plant = fk.JumpProcess([0], [[1], [-1]], lambda x: np.hstack([1e-4 * (3 - x), x]))
    >>> print(f"{fk.exact.mean_hitting_time(plant, lambda t, x: x[:, 0], 3):.4g}")
    3.335e+11
    """
    _, rates, hit = _reachable(process, score, threshold, True)
    if hit[0]:
        return 0.0
    # With hits led back to the start, the mean time is one over their steady rate.
    ends, fluxes = np.where(hit[rates.col], 0, rates.col), rates @ (hit * 1.0)
    again = sparse.csr_array((rates.data, (rates.row, ends)), shape=rates.shape)[~hit][:, ~hit]
    if not hit.any() or csgraph.connected_components(again, connection="strong")[0] > 1:
        return math.inf
    return float(1 / (equilibrium(again) @ fluxes[~hit]))


def stationary_probability(process: JumpProcess, score: Score, threshold: float) -> float:
    """The exact value of `fkcore.stationary_probability` for a process.

    Examples
    --------
    >>> import numpy as np, fkcore as fk
    >>> plant = fk.JumpProcess([0], [[1], [-1]], lambda x: np.hstack([1e-4 * (3 - x), x]))
    >>> print(f"{fk.exact.stationary_probability(plant, lambda t, x: x[:, 0], 3):.4g}")
    9.997e-13
    """
    _, rates, hit = _reachable(process, score, threshold, False)
    kept, *others = recurrent_classes(rates)
    if others:
        raise ValueError(
            "The process can end in several closed sets of states, so it has no one equilibrium."
        )
    return float(equilibrium(sparse.csr_array(rates)[kept][:, kept]) @ hit[kept])


def scgf(
    process: JumpProcess,
    increment: Callable[[np.ndarray, np.ndarray, np.ndarray], Any] | None,
    k: float,
    *,
    integrand: Callable[[np.ndarray], Any] | None = None,
) -> float:
    """The exact value of `fkcore.scgf` for a process: the top eigenvalue of its tilted generator.

    It takes up to 400 states.

    Examples
    --------
    A switch that flips at rate 2 counts its flips as Poisson's process does: 2 (e^k - 1).

    >>> import numpy as np, fkcore as fk
    >>> switch = fk.JumpProcess([0], [[1], [-1]], lambda x: np.hstack([2 * (1 - x), 2 * x]))
    >>> round(fk.exact.scgf(switch, lambda t, previous, x: np.ones(len(x)), np.log(2)), 9)
    2.0
    """
    k, (x, rates, _) = checks.number("k", k), _reachable(process, None, 0, False)
    if len(x) > _MOST_TILTED:
        raise ValueError(f"exact.scgf takes up to {_MOST_TILTED} states, not {len(x):,}.")
    gains, diagonal = np.zeros(rates.nnz), -rates.sum(axis=1)
    if increment is not None:
        gains = checks.values(
            "increment", None, increment(gains, x[rates.row], x[rates.col]), rates.nnz
        )
    if integrand is not None:
        diagonal = diagonal + k * checks.values("integrand", None, integrand(x), len(x))
    tilted = np.diag(diagonal + (shift := 1.1 * np.abs(diagonal).max()))
    np.add.at(tilted, (rates.row, rates.col), rates.data * np.exp(k * gains))
    return float(np.exp(log_top_eigenvalue(log(tilted))) - shift)
