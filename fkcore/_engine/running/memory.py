"""Refusing what cannot fit, before it starts."""

import numpy as np

from ..core import states
from ..core.model import Chain
from ..core.random import stream
from ..validation import checks
from .limits import available_memory

_ALWAYS_FITS = 2**28  # below this it is not worth asking the system
_ENGINE_BYTES = 64  # a row's weight, potential, ancestor, spacing, family and potential sums
_THROWAWAY = stream([0], 0)  # only the size of what it draws is looked at


def swarm_row_bytes(chain: Chain, particles: int, path_length: int = 0) -> int:
    """What a particle costs in a `Swarm`, measured on a few throwaway draws of X_0."""
    probe = checks.call("initial", 0, chain.initial, _THROWAWAY, min(particles, 4))
    state = states.row_bytes(probe) if isinstance(probe, dict | np.ndarray) else 8
    return _ENGINE_BYTES + 2 * state + path_length * (2 * state + 16)


def require_memory(needed: float, remedy: str) -> None:
    """Raise MemoryError, ending with ``remedy``, unless this many bytes are available."""
    if needed <= _ALWAYS_FITS:
        return
    available, where = available_memory()
    if needed > available:
        raise MemoryError(
            f"This needs about {needed / 1e9:,.1f} GB of memory, and {available / 1e9:,.1f} GB "
            f"are available {where}. {remedy}"
        )
