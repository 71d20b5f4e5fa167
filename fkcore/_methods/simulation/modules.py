"""The modules `random` and `numpy.random`, lent to a simulator and then put back as they were."""

import contextlib
import random
import threading
from collections.abc import Callable, Iterator, Mapping
from statistics import NormalDist
from typing import Any

import numpy as np
from numpy.random.mtrand import get_bit_generator, set_bit_generator

# The laws of `random` are its methods, and call its `random`.
RANDOM_INSTANCE = random.expovariate.__self__  # type: ignore[attr-defined]

_LOCK = threading.RLock()
_NORMAL = NormalDist()


@contextlib.contextmanager
def lent() -> Iterator[Callable[[Any, Mapping[str, Any]], None]]:
    """To one thread at a time. It gives ``replace(owner, functions)``, which is undone too."""
    plain = list[tuple[Any, dict[str, Any]]]()

    def replace(owner: Any, functions: Mapping[str, Any]) -> None:
        plain.append((owner, {name: getattr(owner, name) for name in functions}))
        vars(owner).update(functions)

    with _LOCK:
        before = random.getstate(), np.random.get_state(), get_bit_generator()  # noqa: NPY002
        try:
            yield replace
        finally:
            for owner, functions in plain:
                vars(owner).update(functions)
            random.setstate(before[0])
            set_bit_generator(before[2])
            np.random.set_state(before[1])  # noqa: NPY002


def normals_from(uniform: Callable[[], float]) -> dict[str, Any]:
    """For `random`, whose own normals take several uniforms, in no useful order."""

    def gauss(mu: float = 0.0, sigma: float = 1.0) -> float:
        return mu + sigma * _NORMAL.inv_cdf(uniform() or 2.0**-54)

    return {"gauss": gauss, "normalvariate": gauss}


def legacy_laws(rng: np.random.Generator) -> dict[str, Any]:
    """Those of `numpy.random` that ``rng`` can draw, with the same arguments."""
    names = {*np.random.mtrand.__all__} & {*vars(np.random.Generator)} - {"bytes", "shuffle"}
    return {name: getattr(rng, name) for name in names} | {
        "rand": lambda *shape: rng.random(shape or None),
        "randn": lambda *shape: rng.standard_normal(shape or None),
        "randint": rng.integers,
        "random_sample": rng.random,
    }
