import gc
import os
import signal

import numpy as np
import pytest
from hypothesis import settings

import fkcore as fk

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

# A shell's background jobs inherit an ignored SIGINT, and the tests of Ctrl-C would never end.
signal.signal(signal.SIGINT, signal.default_int_handler)

# Or the collector spends its time on the many objects of numba, SciPy and pytest.
gc.set_threshold(50_000)


@pytest.hookimpl(tryfirst=True)
def pytest_pyfunc_call():
    """pytest names the running test in the environment, and a changed one gets new workers."""
    os.environ.pop("PYTEST_CURRENT_TEST", None)


@pytest.fixture
def walk():
    return fk.Chain(
        lambda rng, size: np.zeros(size), lambda rng, t, x: x + rng.normal(size=x.shape)
    )


@pytest.fixture
def tilted_walk(walk):
    """Ten Gaussian steps, with potentials on the nine increments before the last."""
    return fk.FeynmanKac(walk, lambda t, previous, x: 0.8 * (x - previous), horizon=10)


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    any_port = {"dashboard_address": "127.0.0.1:0"}  # or two test processes meet on port 8787
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs=any_port,
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client
