"""The operations that methods build their own loops from."""

import ast
import re
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fkcore as fk
from fkcore._engine.core.model import Unweighted
from fkcore._engine.core.random import stream
from fkcore._engine.core.selection import Selection
from fkcore._engine.core.swarm import Swarm
from fkcore._engine.running.blocks import Block


def block(seed=1):
    return Block(0, 3, 50, stream([seed], 0), lambda moves: None)


def step(swarm, log_potentials=None):
    swarm.weigh(log_potentials)
    swarm.select()
    swarm.mutate()


def test_given_values_weigh_as_the_models_own(tilted_walk):
    own, given = Swarm(tilted_walk, block()), Swarm(Unweighted(tilted_walk.chain, 10), block())
    for _ in range(10):
        step(own)
        step(given, 0.8 * (given.states - given.previous))
    assert_array_equal(given.states, own.states)
    assert_array_equal(given.log_normalizer, own.log_normalizer)


def test_skipped_selections_carry_the_weights(tilted_walk):
    swarm = Swarm(tilted_walk, block(), Selection(ess_threshold=1))
    for _ in range(9):
        swarm.weigh()
        swarm.skip_selection()
        swarm.mutate()
    swarm.weigh()
    products = np.exp(0.8 * swarm.states).reshape(swarm.shape)
    assert_allclose(swarm.log_normalizer, np.log(products.mean(axis=1)))
    assert swarm.selections == 0


def test_a_move_is_redrawn_from_the_same_parents(tilted_walk):
    swarm = Swarm(tilted_walk, block())
    step(swarm)
    step(swarm)
    previous, first = swarm.previous, swarm.states
    swarm.redraw()
    assert (swarm.t, swarm.cost) == (2, 3 * swarm.rows)
    assert_array_equal(swarm.previous, previous)
    assert (swarm.states != first).all()
    assert_allclose(swarm.log_potentials, 0.8 * (swarm.states - previous))


@pytest.mark.parametrize("ess_threshold", [None, 0.3])
def test_a_restored_swarm_goes_on_as_the_saved_one(tilted_walk, ess_threshold):
    selection = Selection(ess_threshold=ess_threshold)
    saved, other = Swarm(tilted_walk, block(1), selection), Swarm(tilted_walk, block(2), selection)
    for _ in range(4):
        step(saved)
    snapshot = saved.save()
    saved.rng, other.rng = stream([3], 0), stream([3], 0)
    list(saved.steps())
    other.restore(snapshot)
    list(other.steps())
    assert other.selections == saved.selections
    assert_array_equal(other.states, saved.states)
    assert_array_equal(other.weights, saved.weights)
    assert_array_equal(other.log_normalizer, saved.log_normalizer)


def test_no_method_writes_into_a_swarm():
    written = [
        f"{path.name}: {ast.unparse(node)}"
        for path in (Path(fk.__file__).parent / "_methods").rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if (isinstance(getattr(node, "ctx", None), ast.Store) or getattr(node, "arg", "") == "out")
        and re.match(r"(out=)?(\w+\.)*swarm\.", ast.unparse(node))
    ]
    assert written == []
