"""What an importance sampler cannot see in its own weights: the part of the event it never draws.

Hits that were found in another way show it, by the huge weights that the sampler would give them.
"""

import math

import numpy as np

_RARELY_DRAWN = 30  # times the weight of a hit that the variance leads one to expect
_USUAL_ERROR = 0.05


def effective_size(log_weights: np.ndarray) -> float:
    if log_weights.max(initial=-np.inf) == -np.inf:
        return 0.0
    weights = np.exp(log_weights - log_weights.max())
    return float(weights.sum() ** 2 / (weights @ weights))


def unsampled(
    log_weights: np.ndarray, log_probability: float, variance: float, error: float
) -> np.ndarray:
    """Which hits a sampler of this relative variance draws too seldom for its error bar.

    A smaller error takes a larger run, which draws heavier weights often enough. No run is
    smaller than twice the usual error needs.
    """
    limit = _RARELY_DRAWN * (1 + variance) * max(_USUAL_ERROR / error, 0.5)
    return log_weights > log_probability + math.log(limit)


def log_negligible_share(error: float) -> float:
    """Of the probability, that a sampler may leave out."""
    return math.log(min(error, _USUAL_ERROR) / 2)
