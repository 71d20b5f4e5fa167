"""simulation_probability against exact answers, and what it says of a simulator that is unfit."""

import contextlib
import copy
import itertools
import pickle
import random
import sys

import numpy as np
import pytest
import simpy
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import fkcore as fk
from fkcore._engine.core.random import stream
from fkcore._engine.running.blocks import Block
from fkcore._methods.simulation.ascent import LevelPlan, Passage, SplittingByReplay, _redrawn
from fkcore._methods.simulation.laws import inverted
from fkcore._methods.simulation.replay import RNG, Segment, WholeRuns
from fkcore._methods.simulation.tilt import FreshNormals, Tilt

RUIN = (7 / 3 - 1) / ((7 / 3) ** np.arange(1, 9) - 1)  # of reaching 1, 2, ... coins from 1
OWN, RUNS = random.Random(), itertools.count()


def game(uniform, report):
    coins = 1
    while coins:
        coins += 1 if uniform() < 0.3 else -1
        report(coins)


def from_rng(rng, report):
    game(rng.random, report)


def modules():
    functions = np.random.random, random.random, random.gauss, random.expovariate.__self__.random
    return functions, pickle.dumps((random.getstate(), np.random.get_state()))  # noqa: NPY002


def agrees(p, exact):
    return np.all(np.abs(p.value - exact) < 4.5 * p.std_error)


@pytest.mark.parametrize(
    ("simulate", "reseed"),
    [
        (lambda rng, report: game(rng.spawn(12)[11].random, report), None),
        (lambda rng, report: game(random.random, report), None),
        (lambda rng, report: game(np.random.random, report), None),
        (lambda rng, report: game(OWN.random, report), OWN.seed),
    ],
)
def test_each_source_of_noise_is_split_and_the_modules_are_put_back(simulate, reseed):
    before, p = modules(), fk.simulation_probability(simulate, 8, reseed=reseed, rng=1)
    assert agrees(p, RUIN[7]) and p.cost < 50_000 and modules() == before


def test_a_curve_to_two_per_cent_and_its_replay():
    p = fk.simulation_probability(from_rng, [5, 2, 4], relative_error=0.02, rng=2)
    assert agrees(p, RUIN[[4, 1, 3]]) and p.relative_error.max() < 0.021
    scores = pickle.loads(pickle.dumps(p)).replay(3)
    assert scores.max() >= 5 and scores[-1] == 0
    assert (p.replay(3, lambda rng, report: game(rng.random, report)) == scores).all()
    with pytest.raises(IndexError, match="kept 20 runs"):
        p.replay(20)


def test_a_simpy_shop_whose_lifetimes_are_drawn_ahead():
    def shop(rng, report):
        env, down = simpy.Environment(), set()

        def machine(name):
            while True:
                yield env.timeout(random.expovariate(0.05))
                down.add(name)
                report(len(down))
                yield env.timeout(random.expovariate(1))
                down.remove(name)

        for name in range(3):
            env.process(machine(name))
        env.run(until=5)

    plant = fk.JumpProcess([0], [1, -1], lambda n: np.hstack([0.05 * (3 - n), n]))
    exact = fk.exact.tail_probability(plant, lambda t, n: n[:, 0], 3, horizon=5, when="ever")
    p = fk.simulation_probability(shop, 3, relative_error=0.12, rng=1)
    assert agrees(p, exact)


def test_redraws_and_a_tilt_together_leave_no_bias():
    def three_machines(rng, report):
        due, down = [rng.exponential(10) for _ in range(3)], [0, 0, 0]
        while (now := min(due)) < 5:
            k = due.index(now)
            down[k] = 1 - down[k]
            report(sum(down))
            due[k] += rng.exponential(1 if down[k] else 10)

    simulator = WholeRuns(three_machines, True, None, 100, (RNG,), words=False)
    with simulator.player(np.random.default_rng(0)) as player:
        [(site, _), *_], *_ = player.climbs_of(player.run([], [1], 1), [1])[1]
    stages = [Passage(1, 0, 0.8, 4), Passage(2, 0.3, 0.2, 9), Passage(3, 0.3, 0.05, 36)]
    plan = LevelPlan(stages, 3, Tilt({site: [(-1.5, 0.7), (-0.5, 1.2)]}, 3))
    task = SplittingByReplay(simulator, plan, np.array([3]))
    values = np.exp([task(Block(0, 1, 40, stream([1], k))).logs[0] for k in range(40)])
    plant = fk.JumpProcess([0], [1, -1], lambda n: np.hstack([0.1 * (3 - n), n]))
    exact = fk.exact.tail_probability(plant, lambda t, n: n[:, 0], 3, horizon=5, when="ever")
    assert abs(values.mean() - exact) < 4 * stats.sem(values) < 0.3 * exact


def test_long_services_that_clones_would_share_are_tilted():
    def queue(rng, report):
        arrival, departure, waiting = np.random.exponential(1 / 2), np.inf, 0  # noqa: NPY002
        while (now := min(arrival, departure)) < 4:
            if arrival < departure:
                waiting, arrival = waiting + 1, now + np.random.exponential(1 / 2)  # noqa: NPY002
            else:
                waiting, departure = waiting - 1, np.inf
            if waiting and departure == np.inf:
                departure = now + random.expovariate(4)
            report(waiting)

    process = fk.JumpProcess([0], [1, -1], lambda n: np.hstack([2 + 0 * n, 4 * (n > 0)]))
    exact = fk.exact.tail_probability(process, lambda t, n: n[:, 0], 15, horizon=4, when="ever")
    p = fk.simulation_probability(queue, 15, rng=1)
    assert agrees(p, exact) and p.cost < 30_000 and "tilted" in p.method


def test_both_sides_of_an_event_are_found():
    def walk(rng, report):
        x = 0.0
        for _ in range(8):
            report(-np.inf)
            x += rng.normal()
        report(abs(x) + 0 * random.getrandbits(1))  # so that its draws are not all within reach

    p = fk.simulation_probability(walk, 11, rng=1)
    assert agrees(p, 2 * stats.norm.sf(11 / np.sqrt(8))) and p.cost < 60_000
    assert "splitting" in p.method


def test_one_large_draw_among_a_changing_number():
    def storms(rng, report):
        for _ in range(rng.poisson(3)):
            report(rng.pareto(2))

    p = fk.simulation_probability(storms, 1000, max_cost=200_000, rng=1)
    assert agrees(p, -np.expm1(-3 / 1001**2)) and "splitting" in p.method


@settings(max_examples=3, deadline=None, derandomize=True)
@given(st.floats(0.2, 1))
def test_redraws_keep_normals_normal(share):
    rng = np.random.default_rng(1)
    starts = [Segment(np.zeros(1, np.uint64), z) for z in rng.standard_normal((4000, 3)).tolist()]
    z = np.array([_redrawn(rng, start, share).normals for start in starts])
    terms = np.hstack([z + 1, z**2, z**4 / 3])
    assert (np.abs(terms.mean(axis=0) - 1) < 4.5 * stats.sem(terms)).all()


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.floats(-7, 7), st.floats(0.5, 3), st.floats(0.1, 10))
def test_a_single_draw_is_the_quantile_of_its_normal(z, shape, scale):
    rng = type("Open", (np.random.Generator,), {})(np.random.PCG64(0))
    vars(rng).update(inverted(rng, lambda entry: z, 4))
    for drawn, law in [
        (rng.random(), stats.uniform()),
        (rng.uniform(shape, high=shape + scale), stats.uniform(shape, scale)),
        (rng.standard_normal(), stats.norm()),
        (rng.normal(shape, scale), stats.norm(shape, scale)),
        (rng.lognormal(sigma=shape), stats.lognorm(shape)),
        (rng.standard_exponential(), stats.expon()),
        (rng.exponential(scale, None), stats.expon(scale=scale)),
        (rng.weibull(shape), stats.weibull_min(shape)),
        (rng.pareto(shape), stats.lomax(shape)),
        (rng.gamma(shape, scale), stats.gamma(shape, scale=scale)),
        (rng.standard_gamma(shape), stats.gamma(shape)),
        (rng.beta(shape, scale), stats.beta(shape, scale)),
        (rng.triangular(0, shape, 4), stats.triang(shape / 4, scale=4)),
        (rng.poisson(scale), stats.poisson(scale)),
        (rng.binomial(20, shape / 4), stats.binom(20, shape / 4)),
        (rng.integers(3, 9, endpoint=True), stats.randint(3, 10)),
        (rng.normal(shape, size=(2, 2))[1, 1], stats.norm(shape)),
        (stats.expon.rvs(scale=scale, random_state=rng), stats.expon(scale=scale)),
    ]:
        quantile = law.isf(stats.norm.sf(z)) if z > 0 else law.ppf(stats.norm.cdf(z))
        assert drawn == pytest.approx(quantile, rel=1e-7, abs=1e-12)
    plain = [rng.exponential(size=5), rng.normal([0, 0]), rng.uniform((0, 0), 1)]
    plain += [[rng.integers(2**63), rng.integers(2**63)]]
    assert all(len(set(draws)) == len(draws) for draws in plain)
    with pytest.raises(ValueError, match="scale"):
        rng.exponential(-scale)


@settings(max_examples=4, deadline=None, derandomize=True)
@given(st.floats(-1.5, 1.5), st.floats(0.7, 1.5), st.integers(1, 8))
def test_weighted_normals_are_plain_whatever_the_tilt(mean, deviation, window):
    rng, tilt = np.random.default_rng(1), Tilt({"here": [(mean, deviation), (1, 1)]}, window)
    runs = [FreshNormals(rng, tilt) for _ in range(3000)]
    z = np.array([[run.at(site) for site in ["here"] * 4 + ["there"]] for run in runs])
    terms = np.array([[run.weight] for run in runs]) * np.hstack([z[:, :1] ** 0, z + 1, z**2])
    assert (np.abs(terms.mean(axis=0) - 1) < 4.5 * stats.sem(terms)).all()


@pytest.mark.parametrize(
    "simulate",
    [
        lambda rng: sum(rng.gamma(2, 3) for _ in range(12)),
        lambda rng, report: [report(x) for x in rng.exponential(3, 24).cumsum()],
        lambda rng: (
            np.random.gamma(5, 3, 2).sum()  # noqa: NPY002
            + sum(random.expovariate(1 / 3) for _ in range(4))
            + rng.spawn(1)[0].gamma(10, 3)
        ),
    ],
)
def test_fixed_draws_are_importance_sampled(simulate):
    before, p = modules(), fk.simulation_probability(simulate, 190, rng=1)
    assert agrees(p, stats.gamma.sf(190, 24, scale=3)) and p.cost < 20_000
    assert p.replay().max() >= 190 and modules() == before


def test_a_few_large_jumps_are_importance_sampled_though_the_model_breaks_past_the_event():
    def tank(rng, report):
        level = 0
        for _ in range(4):
            report(level := level + rng.exponential())
            assert level < 25

    p = fk.simulation_probability(tank, 25, relative_error=0.025, rng=1)
    assert agrees(p, stats.gamma.sf(25, 4)) and p.cost < 20_000


def test_a_few_draws_that_fail_their_trial_are_split():
    def tosses(rng, report):
        heads = 0
        for _ in range(12):
            report(heads := heads + (rng.random() < 0.3))

    p = fk.simulation_probability(tosses, 9, max_cost=20_000, relative_error=0.15, rng=1)
    assert agrees(p, stats.binom.sf(8, 12, 0.3)) and "splitting" in p.method


def test_a_fixed_set_of_draws_that_cannot_all_be_reached_is_split():
    def simulate(rng, imported=random.gauss):
        return imported(0, 0.6) + random.gauss(0, 0.8)

    p = fk.simulation_probability(simulate, 3, rng=1)
    assert agrees(p, stats.norm.sf(3)) and "splitting" in p.method


def test_counts_and_choices_are_tilted():
    def orders(rng, report):
        total = 0
        while rng.choice(2, p=[0.4, 0.6]):
            total += rng.poisson(1)
            report(total)

    exact = stats.geom.pmf(counts := np.arange(1, 300), 0.4) @ stats.poisson.sf(14, counts - 1)
    p = fk.simulation_probability(orders, 15, rng=1)
    assert agrees(p, exact) and p.cost < 30_000 and "2 call sites tilted" in p.method


def test_one_score_from_a_changing_number_of_draws():
    exact = stats.poisson.pmf(counts := np.arange(1, 60), 2) @ stats.gamma.sf(12, counts)
    p = fk.simulation_probability(lambda rng: rng.exponential(size=rng.poisson(2)).sum(), 12, rng=1)
    assert agrees(p, exact) and "redrawn" in p.method


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 2**32), st.sets(st.integers(0, 4)))
def test_a_clone_shares_its_past_and_not_its_future(seed, sources):
    def simulate(rng, report):
        draws = [rng.random, random.random, np.random.random, *(g.random for g in rng.spawn(2))]
        for level in range(3):
            words = [
                random.getrandbits(50) if draw is random.random else draw(9)[0] for draw in draws
            ]
            seen.append([*words, rng.gamma(2)])
            report(level + 1)

    simulator, seen = WholeRuns(simulate, True, None, 100, tuple(sources)), []
    with simulator.player(np.random.default_rng(seed)) as player:
        player.run(player.run([], [1, 2, 3], 3).tape[:2], [1, 2, 3], 3)
    assert seen[:2] == seen[3:5]
    assert [a != b for a, b in zip(seen[2], seen[5], strict=True)] == [
        k in {*sources, 5} for k in range(6)
    ]


def test_a_model_that_swallows_the_stop_is_told():
    def careless(rng, report):
        def tell(score):
            with contextlib.suppress(BaseException):
                report(score)

        game(rng.random, tell)

    with pytest.warns(fk.EstimateWarning, match="caught the exception"):
        assert agrees(fk.simulation_probability(careless, 5, rng=1), RUIN[4])


def seeds_itself(rng, report):
    random.seed(42)
    game(random.random, report)


def compares_two_policies(rng):
    seed, totals = rng.random(), []
    for rate in (1, 2):
        random.seed(seed)
        totals.append(random.expovariate(rate))
    return totals[0] - totals[1]


def strays_when_high(rng, report):
    game(rng.random, lambda coins: report(coins + (coins > 5) * OWN.random() / 2))


@pytest.mark.parametrize(
    ("simulate", "message"),
    [
        (lambda rng, report: report(np.random.default_rng().random()), "did not repeat"),
        (lambda rng, report: report(next(RUNS)), "did not repeat"),
        (strays_when_high, "did not repeat"),
        (compares_two_policies, "same draws twice"),
        (lambda rng: copy.deepcopy(rng).normal() - rng.normal(), "same draws twice"),
        (seeds_itself, "seeds random itself"),
        (lambda rng, report: game(random.Random(1).random, report), "drew nothing"),
        (lambda rng, report: report(rng.random() * np.nan), "NaN at report 1"),
        (lambda rng, report: report([1, rng.random()]), "one number"),
        (lambda rng, report: random.random(), "reported no score"),
        (lambda rng, report: rng.random(), "reported no score"),
        (lambda rng, report: [report(rng.random()) for _ in itertools.count()], "did not end"),
        (lambda rng, report: (yield), "is a generator"),
    ],
)
def test_an_unfit_simulator_is_named(simulate, message):
    with pytest.raises((RuntimeError, TypeError, ValueError), match=message):
        fk.simulation_probability(simulate, 12, max_cost=20_000, max_steps=1000, rng=1)


def test_an_exception_comes_with_its_run():
    def fragile(rng, report):
        game(rng.random, lambda coins: report(coins / (coins != 7)))

    with pytest.raises(ZeroDivisionError) as caught:
        fk.simulation_probability(fragile, 10, rng=1)
    assert "replay()" in caught.value.__notes__[0]
    assert caught.value.replay(from_rng).max() >= 7
    with pytest.raises(ZeroDivisionError) as caught:
        fk.simulation_probability(lambda rng: (z := rng.normal()) / (z < 5), 6, rng=1)
    assert caught.value.replay(lambda rng: rng.normal()) >= 5


def test_a_finished_run_is_extended_from_its_checkpoint(tmp_path):
    def call(**options):
        return fk.simulation_probability(from_rng, 5, rng=1, checkpoint=tmp_path / "run", **options)

    first, second = call(relative_error=0.1), call(relative_error=0.025)
    assert second.relative_error < 0.026 and second.cost > first.cost
    assert call(relative_error=0.1).value == first.value and second.replay().max() >= 5


def test_a_state_that_cannot_be_copied_points_here():
    chain = fk.Chain(lambda rng: [sys._getframe()], lambda rng, t, x: x, vectorized=False)
    with pytest.raises(TypeError, match=r"copy=.*simulation_probability"):
        fk.tail_probability(chain, lambda t, x: 0, 1, horizon=2)
