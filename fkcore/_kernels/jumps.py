"""The jumps of a process in continuous time, from a matrix of rates with a row a particle."""

import math

import numpy as np

from .compile import kernel


@kernel
def add_rates(rates: np.ndarray, totals: np.ndarray) -> bool:
    """Also says whether every rate is finite and not negative."""
    sound = True
    for i in range(rates.shape[0]):
        total = 0.0
        for j in range(rates.shape[1]):
            total += rates[i, j]
            sound &= rates[i, j] >= 0
        totals[i] = total
        sound &= total < math.inf
    return sound


@kernel
def jump(
    rates: np.ndarray,
    totals: np.ndarray,
    changes: np.ndarray,
    waits: np.ndarray,
    picks: np.ndarray,
    until: float,
    t: np.ndarray,
    x: np.ndarray,
) -> int:
    """A step of Gillespie's method for each row, from a standard exponential and a uniform.

    A row whose jump would come too late stays, and its time becomes infinite. Returns the jumps.
    """
    count = 0
    for i in range(len(x)):
        t[i] += waits[i] / totals[i]
        if not t[i] < until:
            t[i] = math.inf
            continue
        # Counting, not searching: the branch of a search could not be predicted.
        point, passed, chosen = picks[i] * totals[i], 0.0, 0
        for j in range(rates.shape[1] - 1):
            passed += rates[i, j]
            chosen += passed <= point
        while rates[i, chosen] == 0:  # only by rounding
            chosen -= 1
        for k in range(x.shape[1]):
            x[i, k] += changes[chosen, k]
        count += 1
    return count


@kernel
def branch(
    rates: np.ndarray, totals: np.ndarray, most: int, offsets: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's jumps with their chances, as arrays of rows, jumps and chances.

    Of more than ``most``, about so many are drawn, half by their chances and half evenly. So no
    jump is too rare to be drawn, and the chances are unbiased.
    """
    size = len(rates) * min(most + 1, rates.shape[1])
    rows, jumps, chances = np.empty(size, np.int64), np.empty(size, np.int64), np.empty(size)
    count = 0
    for i in range(len(rates)):
        possible, point = np.count_nonzero(rates[i]), offsets[i]
        for j in range(rates.shape[1]):
            if rates[i, j] > 0:
                chance = rates[i, j] / totals[i]
                drawn = 1.0 if possible <= most else min(most * (chance + 1 / possible) / 2, 1.0)
                point -= drawn
                if point < 0:
                    rows[count], jumps[count], chances[count] = i, j, chance / drawn
                    point, count = point + 1, count + 1
    return rows[:count], jumps[:count], chances[:count]
