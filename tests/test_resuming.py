"""Every long call of a fast model, stopped again and again: the same bits, and little work lost.

The clock of the snapshots counts the rows that the user's functions are given.
"""

import copy
from functools import partial

import numpy as np
import pytest
from examples import CALLS, example_of, numbers
from fuses import Stopped
from scipy import stats

import fkcore as fk
from fkcore._engine.checkpoint import resume
from fkcore._engine.core import states
from fkcore._engine.validation import checks
from fkcore._methods.simulation.replay import Player

SNAPSHOTS = 40  # in a whole call


class Clock:
    def __init__(self):
        self.rows, self.limit, self._call = 0, np.inf, checks.call

    def monotonic(self):
        return self.rows

    def call(self, name, t, function, *arguments):
        sizes = (states.size(x) for x in arguments if isinstance(x, dict) or np.ndim(x))
        self.tick(max(sizes, default=0))
        return self._call(name, t, function, *arguments)

    def tick(self, rows):
        self.rows += rows
        if self.rows > self.limit:
            raise Stopped


@pytest.fixture
def clock(monkeypatch):
    clock, run = Clock(), Player.run
    monkeypatch.setattr(Player, "run", lambda *arguments: clock.tick(1) or run(*arguments))
    monkeypatch.setattr(checks, "call", clock.call)
    monkeypatch.setattr(resume, "time", clock)
    monkeypatch.setattr(resume, "_WORK_TO_SAVING", 1)
    monkeypatch.setattr("fkcore._engine.by_particle.lifting._SLOW", np.inf)
    return clock


def walk(drift=0.0):
    return fk.Chain(
        lambda rng, size: np.zeros(size),
        lambda rng, t, x: rng.normal(x + drift),
        lambda t, previous, x: -((x - previous - drift) ** 2) / 2,
    )


def position(t, x):
    return x


def observed(theta):
    drifting = fk.Chain(
        lambda rng, size: np.zeros(size), lambda rng, t, x: rng.normal(x + theta[:, 0])
    )
    return drifting, lambda t, x, y: -((x - y) ** 2) / 2


TILTED = fk.tilted_model(walk(), position, horizon=60, alpha=0.1)
OBJECTS = fk.Chain(lambda rng: [0.0], lambda rng, t, x: [x[0] + rng.normal()], vectorized=False)
# Its states are in column order, and their sums round otherwise in row order.
WIDE = fk.Chain(
    lambda rng, size: np.zeros((20, size)).T,
    lambda rng, t, x: np.asfortranarray(0.9 * x + rng.normal(size=x.shape)),
)
SERIES = [0, 1, None, 1] * 15
tail = partial(fk.tail_probability, horizon=30, relative_error=0.2)
hitting = partial(fk.hitting_probability, walk(-0.5), position, stop=lambda t, x: x < 0)
filtered = partial(
    fk.particle_filter, walk(), lambda t, x, y: -((x - y) ** 2), SERIES, particles=200
)

VARIANTS = {
    "paths": partial(fk.run, TILTED, particles=200, keep_paths=True, qmc=True),
    "carried weights": partial(fk.estimate, TILTED, np.square, particles=200, ess_threshold=0.5),
    "column order": partial(
        fk.estimate,
        fk.tilted_model(WIDE, lambda t, x: x.sum(axis=1), horizon=40, alpha=0.02),
        np.square,
        particles=100,
    ),
    "objects": partial(
        fk.normalizer,
        fk.tilted_model(OBJECTS, lambda t, x: x[0], horizon=30, alpha=0.1),
        particles=20,
    ),
    "an observable": partial(
        fk.ground_state,
        fk.FeynmanKac(walk(), lambda t, previous, x: -(x**2) / 9, 200),
        np.square,
        particles=100,
        replicates=3,
        ess_threshold=0.5,
    ),
    "a quasi-random filter": partial(filtered, qmc=True, quantiles=[0.5], replicates=3),
    "a smoother": partial(filtered, smoothing="backward"),
    "splitting": partial(tail, walk(), position, 22, steer=False, keep_paths=True),
    "splitting, ever": partial(tail, walk(), position, 22, steer=False, when="ever"),
    "two routes": partial(tail, walk(), lambda t, x: np.abs(x), 25, when="ever", keep_paths=True),
    "a curved score": partial(tail, walk(), lambda t, x: x + np.sin(x), [20, 25]),
    "excursions": partial(hitting, 10, particles=500, replicates=1, keep_paths=True),
    "one level": partial(
        fk.hitting_probability,
        walk(0.1),
        position,
        20,
        stop=lambda t, x: x < -20,
        levels=[20],
        particles=200,
        replicates=1,
    ),
    "backward sums": partial(
        fk.additive_functional, TILTED, lambda t, previous, x: x, particles=50, method="backward"
    ),
    "a mesh": partial(fk.snell_envelope, TILTED, position, particles=30, replicates=1),
    "default moves": partial(
        fk.anneal, [stats.norm()] * 2, lambda x: np.square(x).sum(axis=1), beta=1e12, particles=1000
    ),
    "a move of one's own": partial(
        fk.anneal,
        [stats.norm()],
        lambda x: x[:, 0] ** 2 / 2,
        move=lambda rng, beta, x: rng.normal(0, (1 + beta) ** -0.5, x.shape),
        beta=1e30,
        particles=300,
    ),
    "hidden states": partial(
        fk.parameter_posterior,
        observed,
        [stats.norm()],
        observations=np.arange(12.0),
        islands=40,
        particles=16,
        replicates=2,
        qmc=True,
    ),
}

# A step in flight is a good part of these examples. A variant has the same loop.
FEW_STEPS = {
    *("additive_functional", "anneal", "density", "estimate", "interacting_mcmc", "normalizer"),
    *("particle_filter", "run", "semigroup_gradient", "sensitivity", "snell_envelope"),
}


@pytest.mark.filterwarnings("ignore::fkcore.EstimateWarning")  # the runs are small
@pytest.mark.parametrize("name", [*CALLS, *VARIANTS])
def test_a_stopped_call_goes_on_to_the_same_bits_and_loses_little(
    name, clock, tmp_path, monkeypatch
):
    call, arguments, options = (
        (VARIANTS[name], (), {"rng": 1})
        if name in VARIANTS
        else example_of(name, replicates=1, relative_error=0.1)
    )

    def run(limit=np.inf, **more):
        clock.rows, clock.limit = 0, limit
        return call(*arguments, **copy.deepcopy(options), **more)

    expected, whole = run(), clock.rows
    monkeypatch.setattr(resume, "_LEAST_SAVING", whole / SNAPSHOTS)
    limits = np.random.default_rng(1).uniform(0.27, 0.32, 3) * whole
    for limit in limits:
        with pytest.raises(Stopped):
            run(limit, checkpoint=tmp_path / "run")
    result = run(checkpoint=tmp_path / "run")
    lost = (limits.sum() + clock.rows - whole) / whole / len(limits)
    assert name in FEW_STEPS or lost < 3 / SNAPSHOTS
    assert numbers(result) == numbers(expected) and repr(result) == repr(expected)


def test_the_file_does_not_grow_with_the_snapshots_of_a_long_run(clock, tmp_path, monkeypatch):
    model = fk.tilted_model(walk(), position, horizon=500, alpha=0.01)
    path, step = tmp_path / "run", 4 * 1000  # the rows of a move, a potential and its two scores
    for clock.limit in (20 * step, 400 * step):
        with pytest.raises(Stopped):
            fk.normalizer(model, particles=1000, rng=1, checkpoint=path)
        assert sum(file.stat().st_size for file in tmp_path.rglob("*")) < 150_000
        clock.rows = 0
    clock.limit = np.inf
    with pytest.warns(fk.EstimateWarning, match="one ancestor"):
        fk.normalizer(model, particles=1000, rng=1, checkpoint=path)
    assert clock.rows < 90 * step
