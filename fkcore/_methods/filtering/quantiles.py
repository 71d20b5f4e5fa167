"""Quantiles of weighted populations, in a form that can be averaged over them."""

from typing import Any

import numpy as np


def checked_levels(quantiles: Any) -> np.ndarray:
    try:
        levels = np.array(quantiles, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        levels = np.empty(0)
    if levels.ndim > 1 or levels.size == 0 or not ((levels > 0) & (levels < 1)).all():
        raise ValueError(
            "quantiles must be a list of levels strictly between 0 and 1, such as [0.05, 0.5, "
            f"0.95], not {quantiles!r}."
        )
    levels.flags.writeable = False
    return levels


def too_far_out(levels: np.ndarray | None, rows: int) -> str | None:
    """A warning if so many particles, sorted together, hardly reach beyond some level."""
    if levels is None or rows * (tails := np.minimum(levels, 1 - levels)).min() > 1.999:
        return None
    return (
        f"Fewer than two particles lie beyond the quantile {levels[tails.argmin()]:g}, so it comes "
        f"out too near the centre. Use {10 / tails.min():,.0f} particles, or a milder level."
    )


def replicate_quantiles(
    x: np.ndarray, weights: np.ndarray, log_masses: np.ndarray, levels: np.ndarray
) -> np.ndarray:
    """(replicates, levels, ...), whose mean by mass is the quantile of the replicates' mixture.

    A small population's own quantiles have a bias that no averaging removes. So each replicate
    gets the mixture's, moved by its own excess of weight below that point, over the density there.
    The spread of these values then gives the error bar (Woodruff, 1952).
    """
    out = np.full((len(weights), len(levels), x[0].size), np.nan)
    if (living := log_masses > -np.inf).any():
        shares = np.exp(log_masses - log_masses.max())
        shares /= shares.sum()
        own = weights / np.where(living, weights.sum(axis=1), np.inf)[:, None]
        mixed = (shares[:, None] * own).ravel()
        noise = np.square(mixed).sum()  # one over the effective sample size
        reach = 2 * np.sqrt(levels * (1 - levels) * noise) + noise
        lower = np.maximum(levels - reach, levels / 5)
        upper = np.minimum(levels + reach, 1 - (1 - levels) / 5)
        wanted = np.array([levels, lower, upper])
        for k, column in enumerate(x.reshape(len(x), -1).T):
            order = column.argsort()
            passed = mixed[order].cumsum()
            middle, low, high = column[order[passed.searchsorted(wanted * passed[-1])]]
            out[:, :, k] = middle
            if len(weights) > 1:
                by_replicate = column.reshape(own.shape)
                below = np.transpose([(own * (by_replicate <= q)).sum(axis=1) for q in middle])
                excess = below - (shares[:, None] * below).sum(axis=0)
                slope = np.subtract(high, low, out=np.zeros(len(low)), where=low > -np.inf)
                out[:, :, k] -= excess * slope / (upper - lower)
    return out.reshape(len(weights), len(levels), *x.shape[1:])
