"""Whether replicates that all began alike are still moving together, so that they are too short."""

import numpy as np
from scipy.special import stdtrit

_BY_REPLICATES = 4  # from so many on, their spread tells the noise, whatever its memory
_LEVEL = 1e-5  # the chance of a false alarm
_LARGE, _LEVEL_IF_LARGE = 0.05, 0.02  # a drift of this share of the scale needs less evidence


def drifts(means: np.ndarray, scale: np.ndarray | float) -> bool:
    """Of means over consecutive batches, (replicates, batches, ...): a trend, or an odd start."""
    replicates, batches = means.shape[:2]
    if batches < (2 if replicates >= _BY_REPLICATES else 8):
        return False
    means, times = means.reshape(replicates, batches, -1), np.arange(batches)
    found = False
    for shape in (times / (batches - 1), 1.0 * (times < max(batches // 8, 1))):
        shape = shape - shape.mean()
        slopes = shape @ means / (shape @ shape)
        size, level = np.abs(slopes.mean(axis=0)), np.full(means.shape[2], _LEVEL)
        if replicates >= _BY_REPLICATES:
            variance, dof = slopes.var(axis=0, ddof=1), replicates - 1
            level[size > _LARGE * np.abs(np.ravel(scale))] = _LEVEL_IF_LARGE
        else:
            rest = means - means.mean(axis=1, keepdims=True) - shape[:, None] * slopes[:, None]
            dof = replicates * (batches - 2)
            variance = np.square(rest).sum(axis=(0, 1)) / dof / (shape @ shape)
        noise = -stdtrit(dof, level / (4 * len(level))) * np.sqrt(variance / replicates)
        found |= bool((size > noise + 1e-9 * np.abs(means).max(axis=(0, 1))).any())
    return found
