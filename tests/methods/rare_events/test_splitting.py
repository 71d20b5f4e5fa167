"""Excursion splitting, against the gambler's ruin and other closed forms."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats

import fkcore as fk


def game(up, start=1):
    return fk.Chain(
        lambda rng, size: np.full(size, start),
        lambda rng, t, x: x + np.where(rng.random(len(x)) < up, 1, -1),
    )


def fortune(t, x):
    return x


def ruined(t, x):
    return x <= 0


def chance(up, target, start=1):
    odds = (1 - up) / up
    return (odds**start - 1) / (odds**target - 1)


def assert_close(estimate, exact, precision=0.022):
    """Within 4.5 standard errors, which the default precision keeps below 10%."""
    assert abs(estimate.value - exact) <= 4.5 * estimate.std_error
    assert estimate.relative_error < precision


@pytest.mark.parametrize("levels", [None, [3, 5, 6, 8]])
@pytest.mark.parametrize(("particles", "replicates"), [(1000, 80), (50, 1600)])
def test_gamblers_ruin_with_its_ties(levels, particles, replicates):
    sizes = {"particles": particles, "replicates": replicates}
    p = fk.hitting_probability(game(1 / 3), fortune, 10, stop=ruined, levels=levels, **sizes, rng=1)
    assert_close(p, chance(1 / 3, 10))


def test_adaptive_levels_are_unbiased_even_with_four_particles():
    # Jumps of Exp(1) - Exp(1/2) overshoot both edges exponentially, so Wald's identity is exact:
    # exp(X / 2) is a martingale, with means 2 e^(b/2) above b and 1/2 below 0.
    walk = fk.Chain(
        lambda rng, size: np.ones(size),
        lambda rng, t, x: x + rng.exponential(1, len(x)) - rng.exponential(2, len(x)),
    )
    theta = 0.5
    above, below = math.exp(8 * theta) / (1 - theta), 1 / (1 + 2 * theta)
    p = fk.hitting_probability(walk, fortune, 8, stop=ruined, particles=4, replicates=80_000, rng=2)
    assert_close(p, (math.exp(theta) - below) / (above - below), 0.015)
    assert np.array_equal(p.samples == 0, p.extinct_at >= 0) and (p.samples == 0).any()


def test_a_probability_of_1e_minus_40():
    coin = fk.Chain(
        lambda rng, size: np.ones(size), lambda rng, t, x: (x + 1) * (rng.random(len(x)) < 0.1)
    )
    p = fk.hitting_probability(coin, fortune, 41, stop=ruined, particles=4000, replicates=30, rng=3)
    assert_close(p, 1e-40, 0.08)


def test_two_separate_targets_and_a_dict_of_states():
    def step(rng, t, x):
        up = np.where(x["side"], 0.3, 0.35)
        x["height"] += np.where(rng.random(len(up)) < up, 1, -1)
        return x

    chain = fk.Chain(lambda rng, n: {"height": np.ones(n), "side": rng.random(n) < 0.5}, step)
    p = fk.hitting_probability(
        chain, lambda t, x: x["height"], 7, stop=lambda t, x: x["height"] == 0, replicates=40, rng=4
    )
    total = chance(0.3, 7) + chance(0.35, 7)
    assert_close(p, total / 2)
    assert_close(p.mean(lambda x: ~x["side"]), chance(0.35, 7) / total)


def test_each_clone_keeps_its_own_time():
    walk = fk.Chain(lambda rng, n: np.zeros(n), lambda rng, t, x: x + t * rng.normal(size=len(x)))
    p = fk.hitting_probability(
        walk,
        lambda t, x: np.where(t == 4, x, np.minimum(x, 14)),
        15,
        stop=lambda t, x: t == 4,
        particles=4000,
        replicates=30,
        rng=5,
    )
    assert_close(p, stats.norm.sf(15 / math.sqrt(1 + 4 + 9 + 16)))
    assert (p.times == 4).all()


def test_paths_follow_the_law_given_the_hit():
    p = fk.hitting_probability(
        game(0.3), fortune, 6, stop=ruined, particles=300, replicates=30, keep_paths=True, rng=6
    )
    assert [len(path) - 1 for path in p.paths] == p.times.tolist()
    assert all(path[0] == 1 and path[-1] == 6 and path[:-1].max() == 5 for path in p.paths)
    assert all(path.min() == 1 and (np.abs(np.diff(path)) == 1).all() for path in p.paths)
    inside = 0.3 * np.eye(5, k=1) + 0.7 * np.eye(5, k=-1)
    green = np.linalg.inv(np.eye(5) - inside)
    hit = chance(0.3, 6, np.arange(1, 6))
    assert_close(p.mean(p.times), green[0] @ hit / hit[0])
    assert_close(p.mean([np.sum(path == 3) for path in p.paths]), green[0, 2] * hit[2] / hit[0])


def test_events_that_are_not_rare_or_are_certain():
    p = fk.hitting_probability(game(0.6, 3), fortune, 6, stop=ruined, replicates=30, rng=7)
    assert_close(p, chance(0.6, 6, 3), 0.005)
    p = fk.hitting_probability(game(1), fortune, 6, stop=ruined, rng=7)
    assert (p.value, p.std_error, p.cost) == (1, 0, 5000)


@pytest.mark.parametrize("levels", [None, [2, 3]])
def test_a_start_at_the_target_is_a_hit_without_a_move(levels):
    p = fk.hitting_probability(game(0, 5), fortune, 5, stop=ruined, levels=levels, keep_paths=True)
    assert (p.value, p.cost, p.paths[0].tolist()) == (1, 0, [5])


def test_stop_waits_for_one_move_and_loses_a_tie():
    p = fk.hitting_probability(game(1, 0), fortune, 1, stop=lambda t, x: t >= 0)
    assert p.value == 1


def test_only_unfinished_particles_move():
    moved = []

    def step(rng, t, x):
        assert ((x > 0) & (x < 6)).all()
        moved.append(len(x))
        return game(0.4).step(rng, t, x)

    chain = fk.Chain(game(0.4).initial, step)
    assert fk.hitting_probability(chain, fortune, 6, stop=ruined, replicates=3).cost == sum(
        moved[3:]
    )


def test_one_run_has_an_error_bar_of_the_right_size():
    runs = [fk.hitting_probability(game(0.25), fortune, 5, stop=ruined, rng=s) for s in range(150)]
    errors = [(p.value - chance(0.25, 5)) / p.std_error for p in runs]
    assert abs(np.std(errors) - 1) < 4.5 / math.sqrt(2 * len(runs))


@pytest.mark.parametrize("replicates", [1, 3])
def test_an_impossible_event_is_zero_with_the_level_reached(replicates):
    with pytest.warns(fk.EstimateWarning, match="level 4 at best"):
        p = fk.hitting_probability(
            game(0.4), fortune, 9, stop=lambda t, x: t >= 3, replicates=replicates, rng=8
        )
    assert p.value == 0 and math.isnan(p.std_error) and (p.extinct_at >= 0).all()


@pytest.mark.parametrize("limit", [{"max_steps": 300}, {"max_cost": 50_000}])
def test_a_path_that_never_stops_ends_at_the_budget(limit):
    [name] = limit
    with pytest.raises(RuntimeError, match=f"highest level reached is 3, .* raise {name}"):
        fk.hitting_probability(
            game(0.5), lambda t, x: np.minimum(x, 3), 4, stop=lambda t, x: t < 0, rng=9, **limit
        )


def test_workers_executors_and_paths_change_no_bit():
    arguments = game(0.3), fortune, 4
    options = {"stop": ruined, "particles": 9000, "replicates": 3, "rng": 10}
    alone = fk.hitting_probability(*arguments, **options)
    with ThreadPoolExecutor(3) as executor:
        for more in ({"workers": 2}, {"executor": executor}, {"keep_paths": True}):
            other = fk.hitting_probability(*arguments, **options, **more)
            assert np.array_equal(alone.samples, other.samples)
            assert np.array_equal(alone.times, other.times)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"chain": fortune}, TypeError, "Chain"),
        ({"score": lambda t, x: 1.0}, ValueError, "score returned shape"),
        ({"score": lambda t, x: np.where(t > 1, np.nan, x)}, ValueError, "NaN at step 2"),
        ({"stop": lambda t, x: x}, ValueError, "True or False"),
        ({"stop": None}, TypeError, r"stop\(t, x\)"),
        ({"levels": [2, 9]}, ValueError, "must not pass the target"),
        ({"target": np.nan}, ValueError, "target"),
    ],
)
def test_bad_arguments(change, error, message):
    arguments = {"chain": game(0.4), "score": fortune, "target": 5, "stop": ruined}
    with pytest.raises(error, match=message):
        fk.hitting_probability(**arguments | change)


def tandem(rng, t, x):
    """Two queues in a row. Their second alone ranks the states badly."""
    event = rng.choice(3, len(x), p=[1 / 6, 2 / 6, 3 / 6])
    passing, leaving = (event == 1) & (x[:, 0] > 0), (event == 2) & (x[:, 1] > 0)
    return x + np.column_stack([1 * (event == 0) - passing, 1 * passing - leaving])


def tandem_overflow(level, room=60):
    """From one customer in the first queue, by a linear solve."""
    size = room * level
    matrix, hit = np.eye(size), np.zeros(size)
    for row in range(1, size):
        a, b = divmod(row, level)
        after = (min(a + 1, room - 1), b), (a - 1, b + 1) if a else (a, b), (a, max(b - 1, 0))
        for (a, b), rate in zip(after, (1 / 6, 2 / 6, 3 / 6), strict=True):
            if b == level:
                hit[row] += rate
            else:
                matrix[row, a * level + b] -= rate
    return np.linalg.solve(matrix, hit)[level]


def overflow(level, **options):
    chain = fk.Chain(lambda rng, size: np.tile([1, 0], (size, 1)), tandem)
    options = {"stop": lambda t, x: x.sum(axis=1) == 0, "particles": 20, "rng": 1} | options
    return fk.hitting_probability(chain, lambda t, x: x[:, 1], level, **options)


def test_a_run_that_sizes_itself_outgrows_a_poor_score():
    p = overflow(10, relative_error=0.08, keep_paths=True)
    assert_close(p, tandem_overflow(10), precision=0.12)
    assert len(p.samples) >= 32
    assert all(path[-1, 1] == 10 for path in p.paths[:50])


def test_a_run_that_cannot_grow_enough_says_so_within_its_budget():
    with pytest.warns(fk.EstimateWarning) as caught:
        p = overflow(25, relative_error=0.1, max_cost=5e6)
    assert any("did not converge, after" in str(warning.message) for warning in caught)
    assert p.cost <= 5e6


def test_a_run_that_sizes_itself_counts_its_trials_and_meets_the_error():
    moves = []

    def step(rng, t, x):
        moves.append(len(x))
        return game(0.4).step(rng, t, x)

    chain = fk.Chain(game(0.4).initial, step)
    p = fk.hitting_probability(chain, fortune, 12, stop=ruined, relative_error=0.01, rng=1)
    assert_close(p, chance(0.4, 12), precision=0.013)
    assert p.cost == sum(moves)
    with pytest.raises(ValueError, match=r"0\.05 is 5%"):
        fk.hitting_probability(chain, fortune, 12, stop=ruined, relative_error=5)


def test_an_impossible_target_ends_the_trials():
    with pytest.warns(fk.EstimateWarning, match="Every path stopped"):
        p = fk.hitting_probability(game(0), fortune, 5, stop=ruined, relative_error=0.1, rng=1)
    assert p.cost < 1e6
