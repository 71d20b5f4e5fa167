"""Selection among particles of equal weight, as after a cut at a level, and its error bar."""

import numpy as np

from ..._engine.results.pooling import OneRun

_SAMPLE_ROWS = 20_000  # past this, more replicates do not make the returned sample larger


def select_evenly(rng: np.random.Generator, counts: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Systematic selection among equals: ``wanted[r]`` of the ``counts[r]`` rows of replicate r.

    The rows are in order of replicate, and so are the indices returned.
    """
    owner = np.repeat(np.arange(len(counts)), wanted)
    rank = np.arange(len(owner)) - (np.cumsum(wanted) - wanted)[owner]
    offset = rng.integers(np.maximum(counts, 1))[owner]
    return (np.cumsum(counts) - counts)[owner] + (rank * counts[owner] + offset) // wanted[owner]


def thin(
    rng: np.random.Generator, counts: np.ndarray, particles: int, replicates: int
) -> tuple[np.ndarray, np.ndarray]:
    """The final rows to send back, and the log of the share of its replicate that each is."""
    wanted = np.minimum(counts, min(particles, -(-max(particles, _SAMPLE_ROWS) // replicates)))
    return select_evenly(rng, counts, wanted), -np.log(np.repeat(wanted, wanted))


def splitting_error(families: np.ndarray, particles: int, log_value: float) -> OneRun:
    """The error bar of one run of splitting, from the families of its equal survivors.

    Systematic selection gives each survivor all but a fixed number of children, so the families
    are nearly independent, and the estimate is the mean of their contributions.
    """
    if not families.size:
        return OneRun(np.nan, np.nan)
    counts = np.bincount(families, minlength=particles)
    squares = np.square(counts / families.size).sum()
    with np.errstate(divide="ignore", invalid="ignore"):
        variance = particles * counts.var() / families.size**2 / (1 - squares)
        return OneRun.resting_on(1 / squares, log_value + np.log(variance) / 2)
