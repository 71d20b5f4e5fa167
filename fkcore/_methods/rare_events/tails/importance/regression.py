"""Least squares on features of any units, which may be constant or repeat one another."""

import numpy as np

_RIDGE = 1e-11


def regress(features: np.ndarray, responses: np.ndarray) -> tuple[np.ndarray, ...]:
    """Intercepts, coefficients and residual variances, one row a response.

    Both arguments have one column an observation.
    """
    count = features.shape[1]
    sizes = np.abs(features).max(axis=1, keepdims=True, initial=1e-300)
    scaled = features / sizes
    means = scaled.sum(axis=1, keepdims=True) / count
    scaled -= means
    gram = scaled @ scaled.T
    norms = np.sqrt(gram.diagonal())
    norms = np.where(norms > 1e-12, norms, np.inf)[:, None]
    gram /= norms * norms.T
    gram.flat[:: len(gram) + 1] += _RIDGE if count > len(gram) + 2 else 1e-2

    centres = responses.sum(axis=1) / count
    centred = responses - centres[:, None]
    coefficients = (np.linalg.solve(gram, scaled @ centred.T / norms) / norms).T
    centred -= coefficients @ scaled
    spare = max(count - np.count_nonzero(norms < np.inf) - 1, 1)
    variances = np.einsum("ij,ij->i", centred, centred) / spare
    return centres - coefficients @ means[:, 0], coefficients / sizes.T, variances
