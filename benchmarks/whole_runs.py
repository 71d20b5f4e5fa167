"""Simulators that run from their start to their end, with exact answers.

Ciw is needed for one of them: `pip install ciw`.
"""

import functools
import heapq
import random
from collections.abc import Callable
from typing import Any, NamedTuple

import ciw
import numpy as np
import simpy
from contenders.protocol import WELL
from scipy import linalg, stats
from tail_exact import finite, normal_tail, on_a_line


class Problem(NamedTuple):
    simulate: Callable[..., Any]
    threshold: float
    exact: float
    reseed: Callable[[int], Any] | None = None


def passage(births, deaths, level, until):
    """The chance that a birth and death process from 0 reaches the level in time."""
    counts = np.arange(level)
    rates = np.diag(births(counts) + 0.0 * counts, 1)
    rates[counts[1:], counts[:-1]] = deaths(counts[1:])
    return linalg.expm((rates - np.diag(rates.sum(axis=1))) * until)[0, -1]


def overflow(arrival, service, servers, level, until):
    return passage(lambda n: arrival, lambda n: service * np.minimum(n, servers), level, until)


def breakdown(machines, life, until):
    return passage(lambda n: (machines - n) / life, lambda n: n, machines, until)


def gambler(rng, report):
    coins = 1
    while coins:
        coins += 1 if rng.random() < 0.3 else -1
        report(coins)


def gillespie_queue(rng, report):
    now, waiting = 0.0, 0
    while (now := now + np.random.exponential(1 / (6 if waiting else 2))) < 8:  # noqa: NPY002
        waiting += -1 if waiting and np.random.random() < 2 / 3 else 1  # noqa: NPY002
        report(waiting)


def event_list(rng, report):
    events, waiting = [(random.expovariate(2), "arrival")], 0
    while (event := heapq.heappop(events))[0] < 8:
        now, kind = event
        waiting += 1 if kind == "arrival" else -1
        report(waiting)
        if kind == "arrival":
            heapq.heappush(events, (now + random.expovariate(2), "arrival"))
        if waiting == 1 if kind == "arrival" else waiting:
            heapq.heappush(events, (now + random.expovariate(4), "departure"))


def two_queues(rng, report):
    """Either may overflow, and each has its own lines of code."""
    now, waiting = 0.0, [0, 0]
    due = [rng.exponential(1 / 2), rng.exponential(1), np.inf, np.inf]
    while (now := min(due)) < 8:
        event = due.index(now)
        waiting[event % 2] += 1 if event < 2 else -1
        due[event] = np.inf
        if event == 0:
            due[0] = now + rng.exponential(1 / 2)
        if event == 1:
            due[1] = now + rng.exponential(1)
        if waiting[0] and due[2] == np.inf:
            due[2] = now + rng.exponential(1 / 4)
        if waiting[1] and due[3] == np.inf:
            due[3] = now + rng.exponential(1 / 1.2)
        report(max(waiting))


def either_side(rng, report):
    x = 0.0
    for _ in range(50):
        x += rng.normal()
        report(abs(x))


def slow_day(rng, report):
    """On one day in 300 the server is slow, and those days hold most of the overflows."""
    speed, now, waiting = 2.5 if rng.random() < 1 / 300 else 4, 0.0, 0
    while (now := now + rng.exponential(1 / (2 + speed))) < 8:
        waiting = waiting + 1 if rng.random() < 2 / (2 + speed) else max(waiting - 1, 0)
        report(waiting)


def long_day(rng, report):
    counters(lambda: np.random.exponential(1), lambda: np.random.exponential(0.25), report, 1, 100)  # noqa: NPY002


def ruin(rng, report):
    """Claims, less premiums, until the insurer is so far ahead that it is safe."""
    loss = 0.0
    while loss > -30:
        loss += rng.gamma(1) - 2 * rng.exponential()
        report(loss)


def counters(gap, service, report, servers, until):
    env = simpy.Environment()
    desk = simpy.Resource(env, servers)

    def visit():
        with desk.request() as turn:
            report(len(desk.users) + len(desk.queue))
            yield turn
            yield env.timeout(service())

    def arrive():
        while True:
            yield env.timeout(gap())
            env.process(visit())

    env.process(arrive())
    env.run(until)


def one_counter(rng, report, until=8):
    door, desk = rng.spawn(2)
    counters(lambda: door.exponential(0.5), lambda: desk.exponential(0.25), report, 1, until)


def three_counters(rng, report):
    counters(lambda: random.expovariate(2), lambda: random.expovariate(1.5), report, 3, 10)


def machine_shop(rng, report, machines=4, life=200, until=100):
    env, working = simpy.Environment(), [True] * machines

    def machine(index):
        while True:
            yield env.timeout(rng.exponential(life if working[index] else 1))
            working[index] = not working[index]
            report(machines - sum(working))

    for index in range(machines):
        env.process(machine(index))
    env.run(until)


def clinic(rng, report):
    class Reporter(ciw.trackers.SystemPopulation):
        def change_state_accept(self, node, individual):
            super().change_state_accept(node, individual)
            report(self.state)

    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Exponential(2)],
        service_distributions=[ciw.dists.Exponential(2)],
        number_of_servers=[2],
    )
    ciw.Simulation(network, tracker=Reporter()).simulate_until_max_time(3)


def diffusion(rng, report):
    x = 0.0
    for _ in range(WELL["steps"]):
        x = WELL["memory"] * x + WELL["noise"] * rng.standard_normal()
        report(x)


def outbreak(rng, report):
    infectious = cases = 1
    while infectious:
        children = rng.poisson(0.6)
        infectious, cases = infectious + children - 1, cases + children
        report(cases)


def school(rng, report):
    """Each of 30 pupils is an agent, who may catch it or recover on each of 15 days."""
    ill = [True] + [False] * 29
    for _ in range(15):
        risk = 1 - 0.99 ** sum(ill)
        ill = [random.random() < (0.5 if was else risk) for was in ill]
        report(sum(ill))


def _school_answer(level):
    pupils, binomial = np.arange(31), stats.binom.pmf
    move = [
        np.convolve(binomial(pupils, n, 0.5), binomial(pupils, 30 - n, 1 - 0.99**n))[:31]
        for n in pupils
    ]
    return finite(np.array(move), pupils >= level, 15, ever=True)[1]


def _diffusion_answer():
    tail, level = normal_tail(lambda x: WELL["memory"] * x, lambda x: WELL["noise"]), WELL["level"]
    return on_a_line(tail, level * np.arange(-200, 202) / 200, 0, level, WELL["steps"], ever=True)


def _walk_answer(level, steps):
    tail = normal_tail(lambda x: x, lambda x: 1)
    return on_a_line(tail, level * np.arange(-400, 402) / 400, 0, level, steps, ever=True)


def four_orders(rng, report):
    """The score comes in a few large jumps."""
    total = 0
    for _ in range(4):
        total += rng.poisson(0.5) + rng.choice(2, p=[0.9, 0.1])
        report(total)


def floods(rng, report):
    for _ in range(10):
        report(rng.exponential())


def storms(rng, report):
    """One draw alone makes the event, and the number of draws changes."""
    now = 0
    while (now := now + rng.exponential()) < 5:
        report(rng.pareto(2))


def orders(rng, report):
    total = now = 0
    while (now := now + rng.exponential(0.5)) < 1:
        total += rng.poisson(1.5)
        report(total)


def noise_first(rng, report):
    x = 0.0
    for z in np.random.standard_normal(20):  # noqa: NPY002
        report(x := x + z)


def project(rng):
    return sum(rng.gamma(2, 3) for _ in range(12))


def claims(rng):
    return rng.exponential(size=rng.poisson(3)).sum()


CLAIMS = np.arange(1, 80)
QUICK = {
    "gambler": Problem(gambler, 18, (7 / 3 - 1) / ((7 / 3) ** 18 - 1)),
    "Gillespie's queue": Problem(gillespie_queue, 18, overflow(2, 4, 1, 18, 8)),
    "event list": Problem(event_list, 18, overflow(2, 4, 1, 18, 8)),
    "SimPy counter": Problem(functools.partial(one_counter, until=2), 9, overflow(2, 4, 1, 9, 2)),
    "SimPy machines": Problem(
        functools.partial(machine_shop, machines=3, life=30, until=5), 3, breakdown(3, 30, 5)
    ),
    "Ciw clinic": Problem(clinic, 10, overflow(2, 2, 2, 10, 3), ciw.seed),
    "diffusion": Problem(diffusion, WELL["level"], _diffusion_answer()),
    "outbreak": Problem(
        outbreak, 80, (stats.poisson.pmf((n := np.arange(80, 900)) - 1, 0.6 * n) / n).sum()
    ),
    "school": Problem(school, 12, _school_answer(12)),
    "two queues": Problem(two_queues, 18, overflow(2, 4, 1, 18, 8) + overflow(1, 1.2, 1, 18, 8)),
    "either side": Problem(either_side, 35, 2 * _walk_answer(35, 50)),
    "slow day": Problem(
        slow_day, 18, (overflow(2, 2.5, 1, 18, 8) + 299 * overflow(2, 4, 1, 18, 8)) / 300
    ),
    "long day": Problem(long_day, 14, overflow(1, 4, 1, 14, 100)),
    "ruin": Problem(ruin, 30, np.exp(-15) / 2),
    "orders": Problem(
        orders, 30, stats.poisson.pmf(CLAIMS, 2) @ stats.poisson.sf(29, 1.5 * CLAIMS)
    ),
    "noise first": Problem(noise_first, 22, _walk_answer(22, 20)),
    "project": Problem(project, 190, stats.gamma.sf(190, 24, scale=3)),
    "claims": Problem(claims, 20, stats.poisson.pmf(CLAIMS, 3) @ stats.gamma.sf(20, CLAIMS)),
    "four orders": Problem(
        four_orders, 14, stats.binom.pmf(range(5), 4, 0.1) @ stats.poisson.sf(13 - np.arange(5), 2)
    ),
    "floods": Problem(floods, 18, -np.expm1(10 * np.log1p(-np.exp(-18)))),
    "storms": Problem(storms, 3000, -np.expm1(-5 / 3001**2)),
}
LONG = {
    "one counter": Problem(one_counter, 21, overflow(2, 4, 1, 21, 8)),
    "three counters": Problem(three_counters, 22, overflow(2, 1.5, 3, 22, 10)),
    "machine shop": Problem(machine_shop, 4, breakdown(4, 200, 100)),
}
