"""A checkpoint knows its call by value and by code: a change is refused, and nothing else is."""

import functools

import numpy as np
import pytest
from fuses import Fuse
from scipy import stats

import fkcore as fk

CELL = """
import functools, math, numpy as np, fkcore as fk
CHANCE, TABLE, calls, cache = 1e-7, {"jump": 5.0}, [], {}

def helper(x):
    return x + 1e3 * (x > 50)

class Simulator:
    ceiling = 60.0
    def __init__(self):
        self.floor, self.count = -70.0, 0
    def __call__(self, x):
        self.count += 1
        return np.clip(x, self.floor, self.ceiling)

@functools.cache
def unit(t):
    return 1.0 if t < 99 else 2.0

def make(far=80.0):
    simulator, limit = Simulator(), 90.0
    def step(rng, t, x, scale=100.0):
        calls.append(t)
        cache[t, len(x)] = math.sqrt(t)
        jump = TABLE["jump"] * (rng.random(len(x)) < CHANCE)
        x = simulator(helper(rng.normal(x + jump, unit(t))))
        return np.minimum(x, min(far, limit, scale))
    return step

chain = fk.Chain(lambda rng, size: np.zeros(size), make())
model = fk.FeynmanKac(chain, lambda t, previous, x: (x - previous) / 3, 3)
"""


def run(cell, path):
    exec(cell, namespace := {"__name__": "__main__"})
    z = fk.normalizer(namespace["model"], particles=2000, replicates=4, rng=1, checkpoint=path)
    return z.value, len(namespace["calls"])


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("1e-7", "1e-9", "CHANCE was 1e-07, and is now 1e-09"),
        ("5.0}", "6.0}", r"TABLE\[jump\] was 5"),
        ("x > 50", "x > 51", "helper: its constants differs"),
        ("x + 1e3 *", "x - 1e3 *", "helper: its code differs"),
        ("60.0", "61.0", "ceiling was 60"),
        ("-70.0", "-71.0", "simulator"),
        ("else 2.0", "else 3.0", "unit"),
        ("80.0", "81.0", "far was 80"),
        ("90.0", "91.0", "limit was 90"),
        ("100.0", "101.0", "scale was 100"),
    ],
)
def test_a_change_that_no_ordinary_row_meets_is_refused_by_name(old, new, words, tmp_path):
    run(CELL, path := tmp_path / "run")
    before = path.read_bytes()
    with pytest.raises(ValueError, match=f"another model: .*{words}.*trust_checkpoint"):
        run(CELL.replace(old, new), path)
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("", ""),
        ("def helper(x):", '\n\n# far out\ndef helper(x):\n    """A docstring."""'),
        ("jump = TABLE", "jump = \\\n TABLE"),
        ("calls, cache = 1e-7, {", "calls, cache = 0.1e-6, {"),
        ("[], {}", "[], {(9, 9): 3.0}"),
    ],
)
def test_a_comment_a_moved_line_a_counter_and_a_cache_are_no_change(old, new, tmp_path):
    value, calls = run(CELL, tmp_path / "run")
    again, fewer = run(CELL.replace(old, new), tmp_path / "run")
    assert again == value and fewer < calls - 10


def test_a_harmless_edit_can_be_declared_once(tmp_path):
    value, _ = run(CELL, path := tmp_path / "run")
    edited = CELL.replace("calls.append(t)", "calls.append(t); str(t)")
    fk.trust_checkpoint(path)
    assert run(edited, path)[0] == run(edited, path)[0] == value
    with pytest.raises(ValueError, match="another model"):
        run(edited.replace("1e-7", "1e-8"), path)


def test_a_law_is_known_by_its_name_and_parameters(tmp_path):
    def call(defect):
        inputs = {"load": stats.norm(), "defect": defect}
        return fk.failure_probability(
            lambda x: 5 - x["load"] - 3 * x["defect"],
            inputs=inputs,
            rng=1,
            checkpoint=tmp_path / "a",
        )

    assert call(stats.bernoulli(1e-2)).value == call(stats.bernoulli(1e-2)).value
    for other in (stats.bernoulli(1e-5), stats.poisson(1e-2)):
        with pytest.raises(ValueError, match=r"inputs\[defect\]"):
            call(other)


def walk(fuse):
    return fk.Chain(lambda rng, size: np.zeros(size), fuse(lambda rng, t, x: rng.normal(x - 0.3)))


def position(t, x):
    return x


def tilted(fuse):
    return fk.tilted_model(walk(fuse), position, horizon=6, alpha=0.5)


ERRORS, REPLICATES = ("relative_error", 0.03, 0.01), ("replicates", 12, 20)
MORE = {
    "normalizer": (lambda f, **o: fk.normalizer(tilted(f), particles=500, **o), *REPLICATES),
    "anneal": (
        lambda f, **o: fk.anneal([stats.norm()], f(lambda x: x[:, 0] ** 2), particles=300, **o),
        *REPLICATES,
    ),
    "tail": (lambda f, **o: fk.tail_probability(walk(f), position, 9, horizon=4, **o), *ERRORS),
    "budget": (
        lambda f, **o: fk.tail_probability(
            walk(f), position, 9, horizon=4, relative_error=0.002, **o
        ),
        *("max_cost", 100_000, 200_000),
    ),
    "quantile": (lambda f, **o: fk.tail_quantile(walk(f), position, 1e-6, horizon=4, **o), *ERRORS),
    "failure": (
        lambda f, **o: fk.failure_probability(f(lambda x: 9 - (x**2)[:, 0]), inputs=9, **o),
        *("relative_error", 0.03, 0.003),
    ),
    "hitting": (
        lambda f, **o: fk.hitting_probability(
            walk(f), position, 4, stop=lambda t, x: x < 0, particles=50, **o
        ),
        *ERRORS,
    ),
}


@pytest.mark.filterwarnings("ignore::fkcore.EstimateWarning")  # that the budget ran short
@pytest.mark.parametrize("name", MORE)
def test_a_finished_run_is_asked_for_more_and_pays_only_for_the_rest(name, tmp_path):
    call, option, less, more = MORE[name]
    call = functools.partial(call, rng=1, checkpoint=tmp_path / "run")
    first = call(before := Fuse(), **{option: less})
    second = call(after := Fuse(), **{option: more})
    assert second.cost > first.cost and second.std_error < 1.2 * first.std_error
    assert abs(second.value - first.value) < 4.5 * first.std_error
    assert after.rows / before.rows == pytest.approx(
        second.cost / first.cost - 1, rel=0.1, abs=0.05
    )
    assert call(Fuse(200), **{option: more}).value == second.value
    assert call(Fuse(200), **{option: less}).value == first.value
