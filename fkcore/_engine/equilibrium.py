"""The equilibrium of a matrix of rates, with each probability to its own relative accuracy."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from .._kernels.ensembles import eliminate, sweep

_MOST_WORK, _MOST_NUMBERS = 3e10, 1e8  # of an elimination
_MOST_SWEPT = 1e10  # rates


def equilibrium(rates: sparse.sparray) -> np.ndarray:
    """Of states that all lead to each other. The diagonal is ignored."""
    rates = sparse.csr_array(sparse.triu(rates, 1) + sparse.tril(rates, -1))
    size = rates.shape[0]
    order = csgraph.reverse_cuthill_mckee(sparse.csr_array(rates + rates.T), True)
    ordered = sparse.coo_array(rates[order][:, order])
    width = int(np.abs(ordered.col - ordered.row).max(initial=0))
    if size * width**2 < _MOST_WORK and size * width < _MOST_NUMBERS:
        band, law = np.zeros((size, 2 * width + 1)), np.empty(size)
        band[ordered.row, ordered.col - ordered.row + width] = ordered.data
        law[order] = eliminate(band)
    else:
        law = _iterated(rates)
    return law / law.sum()


def _iterated(rates: sparse.csr_array) -> np.ndarray:
    """For states of many coordinates, whose band is wide, and which as a rule mix quickly."""
    inflows, outflows = sparse.csc_array(rates), rates.sum(axis=1)
    law = np.eye(1, len(outflows))[0] + 1e-250
    for _ in range(int(_MOST_SWEPT / (2 * rates.nnz))):
        before = law.copy()
        if sweep(inflows.indptr, inflows.indices, inflows.data, outflows, law) < 1e-13:
            return law
        law = (9 * law + before) / (9 * law + before).sum()  # or a cycle of states could oscillate
    raise ValueError(
        f"These {len(law):,} states are too closely linked to be eliminated, and too slow to "
        "settle by iteration. Lump the states that are alike, or simulate."
    )


def recurrent_classes(rates: sparse.sparray) -> list[np.ndarray]:
    """One or two of the sets of states that all lead to each other, and to no other."""
    links = sparse.coo_array(rates)
    count, labels = csgraph.connected_components(links, connection="strong")
    left = labels[links.row[labels[links.row] != labels[links.col]]]
    return [np.flatnonzero(labels == label) for label in np.setdiff1d(np.arange(count), left)[:2]]
