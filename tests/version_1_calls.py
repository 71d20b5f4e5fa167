"""The calls whose checkpoints are in engine/checkpoints/version_1.zip, from commit 6eb60c5.

That release ran this file to make the archive. Never make it anew, and never change a call.
"""

import json
import sys
import tempfile
import warnings
import zipfile
from pathlib import Path

import numpy as np
from scipy import stats

import fkcore as fk


class Stopped(BaseException):
    pass


class Meter:
    """Counts the rows that a function is given, and stops the run after ``limit`` of them."""

    def __init__(self, limit=np.inf):
        self.rows, self.limit = 0, limit

    def __call__(self, x):
        self.rows += len(x)
        if self.rows > self.limit:
            raise Stopped
        return x


def walk(meter, drift=0.0):
    return fk.Chain(
        lambda rng, size: np.zeros(size),
        lambda rng, t, x: rng.normal(meter(x) + drift),
        lambda t, previous, x: -((x - previous - drift) ** 2) / 2,
    )


def position(t, x):
    return x


def rise(t, previous, x):
    return x - previous


def seen(t, x, y):
    return -((x - y) ** 2) / 2


def tilted(meter):
    return fk.tilted_model(walk(meter), position, horizon=5, alpha=0.5)


def boxed(meter):
    chain = fk.Chain(
        lambda rng: [0.0], lambda rng, t, x: [meter(x)[0] + rng.normal()], vectorized=False
    )
    return fk.tilted_model(chain, lambda t, x: x[0], horizon=2, alpha=0.5)


SERIES = [0.0, 1.0, None, 2.0]
DIE = np.full(6, 1 / 6), np.full((6, 6), 1 / 6), np.linspace(0.5, 1, 6)
MANY = {"particles": 300, "replicates": 16}
FIT = {"observations": SERIES, "start": 0.0, "iterations": 6, "particles": 50, "replicates": 4}

CALLS = {
    "run": lambda m, **o: fk.run(tilted(m), particles=50, keep_paths=True, **o),
    "normalizer": lambda m, **o: fk.normalizer(tilted(m), **MANY, **o),
    "finite": lambda m, **o: fk.estimate(fk.FiniteModel(*DIE, 3), lambda x: m(x), **MANY, **o),
    "objects": lambda m, **o: fk.normalizer(boxed(m), particles=600, replicates=2, **o),
    "density": lambda m, **o: fk.density(tilted(m), position, [0, 2, 4], **MANY, **o),
    "tail": lambda m, **o: fk.tail_probability(walk(m), position, 9, horizon=4, **o),
    "curve": lambda m, **o: fk.tail_probability(walk(m), position, [6, 9], horizon=4, **o),
    "paths": lambda m, **o: fk.tail_probability(
        walk(m), position, 5, horizon=2, when="ever", keep_paths=True, max_cost=4000, **o
    ),
    "quantile": lambda m, **o: fk.tail_quantile(walk(m), position, 1e-5, horizon=4, **o),
    "hitting": lambda m, **o: fk.hitting_probability(
        walk(m), position, 4, stop=lambda t, x: x < 0, particles=50, replicates=8, **o
    ),
    "failure": lambda m, **o: fk.failure_probability(
        lambda x: 4 - m(x["load"]), inputs={"load": stats.norm()}, max_cost=900, **o
    ),
    "subsets": lambda m, **o: fk.subset_simulation(
        lambda x: m(x)[:, 0], 3, inputs=1, particles=200, replicates=8, **o
    ),
    "anneal": lambda m, **o: fk.anneal(
        [stats.norm()], lambda x: m(x)[:, 0] ** 2, particles=200, replicates=8, **o
    ),
    "mcmc": lambda m, **o: fk.interacting_mcmc(
        lambda rng, size: rng.random(size),
        lambda t, x: np.log(x),
        move=lambda rng, t, x: rng.beta(t + 1, 1, len(m(x))),
        horizon=3,
        particles=200,
        replicates=8,
        **o,
    ),
    "filter": lambda m, **o: fk.particle_filter(
        walk(m), seen, SERIES, particles=300, replicates=6, quantiles=[0.1, 0.9], **o
    ),
    "smoother": lambda m, **o: fk.particle_filter(
        walk(m), seen, SERIES, particles=300, replicates=6, smoothing="backward", **o
    ),
    "posterior": lambda m, **o: fk.parameter_posterior(
        lambda theta: (walk(m, theta[:, 0]), seen),
        [stats.norm()],
        observations=SERIES,
        islands=30,
        particles=8,
        replicates=4,
        **o,
    ),
    "em": lambda m, **o: fk.particle_em(
        lambda theta: (walk(m, theta), seen), rise, lambda total: total / 3, **FIT, **o
    ),
    "scgf": lambda m, **o: fk.scgf(walk(m), rise, [0.1, 0.2], steps=40, **MANY, **o),
    "ground": lambda m, **o: fk.ground_state(
        fk.FeynmanKac(walk(m), lambda t, previous, x: -(x**2) / 2, 40), np.square, **MANY, **o
    ),
    "sums": lambda m, **o: fk.additive_functional(tilted(m), rise, **MANY, **o),
    "sensitivity": lambda m, **o: fk.sensitivity(tilted(m), potential_score=rise, **MANY, **o),
    "stopping": lambda m, **o: fk.snell_envelope(
        tilted(m), position, particles=30, replicates=4, **o
    ),
}


def headline(result):
    """The numbers by which a result is recognised."""
    for name in ("likelihood", "energy", "lower"):
        result = getattr(result, name, result)
    return np.ravel(getattr(result, "value", getattr(result, "log_normalizer", 0))).tolist()


if __name__ == "__main__":
    assert fk.__version__ == "0.1.0"
    warnings.simplefilter("ignore")
    expected = {}
    with (
        tempfile.TemporaryDirectory() as folder,
        zipfile.ZipFile(sys.argv[1], "x", zipfile.ZIP_LZMA) as archive,
    ):
        for name, call in CALLS.items():
            finished, stopped = (Path(folder, f"{name}.{end}") for end in ("finished", "stopped"))
            expected[name] = headline(call(whole := Meter(), rng=1, checkpoint=finished))
            try:
                call(Meter(0.85 * whole.rows), rng=1, checkpoint=stopped)
            except Stopped:
                archive.write(stopped, stopped.name)
            archive.write(finished, finished.name)
        archive.writestr("expected.json", json.dumps(expected))
