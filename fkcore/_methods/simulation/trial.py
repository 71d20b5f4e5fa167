"""Some plain runs, which show what a simulator draws from and whether it can be replayed."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..._engine.running.blocks import Block
from .replay import MOST_SOURCES, NOT_REPEATED, NUMPY, RANDOM, REWOUND, Player, WholeRuns

RUNS = 8  # each is made twice


class DrawUsage(NamedTuple):
    sources: tuple[int, ...]
    draws_ahead: bool  # whether it has drawn everything by its first report
    words: bool = True  # whether any draw was seen to need them

    def applied_to(self, simulator: WholeRuns) -> WholeRuns:
        # What is drawn ahead is redrawn. An array that then grew too long would change throughout.
        at_once = 1 if self.draws_ahead else simulator.at_once
        return replace(simulator, sources=self.sources, words=self.words, at_once=at_once)


def draw_usage(simulator: WholeRuns, block: Block) -> DrawUsage:
    used, ends, late = set[int](), list[list[Any]](), False
    with simulator.player(block.rng) as player:
        block.advance(1)
        first = player.run([], [], math.inf)  # what it imports or compiles may draw too
        for _ in range(RUNS):
            block.advance(2)
            player.simulate, log, again = simulator.simulate, list[float](), list[float]()
            tape = player.run([], [], math.inf, log).tape
            ends.append(player.positions())
            at_first_report: list[Any] = []
            if simulator.takes_report:
                player.simulate = _watched(simulator.simulate, player, at_first_report)
            player.run(tape, [], math.inf, again)
            if log != again or ends[-1] != player.positions():
                raise RuntimeError(NOT_REPEATED)
            late |= at_first_report not in ([], ends[-1])
            player.simulate = lambda rng, *_: len(rng.spawn(len(ends[-1]) - NUMPY - 1))
            player.run(tape, [], math.inf, [])
            used |= {k for k, start in enumerate(player.positions()) if start != ends[-1][k]}
    for source, name in ((RANDOM, "random"), (NUMPY, "numpy.random")):
        if len({end[source] for end in ends}) < RUNS:
            raise RuntimeError(
                f"simulate seeds {name} itself, so every run has the same noise. Drop that call: "
                "simulation_probability seeds it."
            )
    if not (used or simulator.reseed or any(part and part.normals for part in first.tape)):
        raise RuntimeError(
            "simulate drew nothing from rng, random or numpy.random. Draw from rng. If the model "
            "has a generator of its own, pass reseed=, a function that seeds it from an integer."
        )
    usage = DrawUsage(tuple(sorted(used)), not late)
    _refuse_rewinding(simulator := usage.applied_to(simulator), block)
    return usage._replace(words=_needs_words(simulator, block))


def _refuse_rewinding(simulator: WholeRuns, block: Block) -> None:
    places = list[int]()

    def note() -> None:
        if len(positions := player.positions()) < MOST_SOURCES:  # or some are not among them
            spare_normal = np.random.get_state(legacy=False)["has_gauss"]  # noqa: NPY002
            places.append(hash((*positions, spare_normal)))

    with simulator.player(block.rng) as player:
        block.advance(1)
        player.on_normal = note
        player.run([], [], math.inf)
    if len(set(places)) < len(places):
        raise RuntimeError(REWOUND)


def _needs_words(simulator: WholeRuns, block: Block) -> bool:
    """Whether runs with the same normals can differ, or runs are too alike to tell."""
    logs = set[tuple[float, ...]]()
    with simulator.player(block.rng) as player:
        for _ in range(RUNS):
            block.advance(2)
            log, again = list[float](), list[float]()
            tape = player.run([], [], math.inf, log).tape
            other = [part and part._replace(words=~part.words) for part in tape]
            player.run(other, [], math.inf, again)
            if log != again:
                return True
            logs.add(tuple(log))
    return len(logs) <= 2


def _watched(simulate: Callable[..., Any], player: Player, positions: list[Any]) -> Any:
    def watched(rng: Any, report: Callable[[float], None]) -> None:
        def noting(score: float) -> None:
            positions[:] = positions or player.positions()
            report(score)

        simulate(rng, noting)

    return watched
