"""Every public call that takes an executor, run from its own docstring on a Dask cluster."""

import copy

import pytest
from examples import CALLS, example_of, numbers

from fkcore._engine.running import blocks
from fkcore._engine.workers.dispatch import Workers


@pytest.mark.filterwarnings("ignore::fkcore.EstimateWarning")  # three replicates are few
@pytest.mark.parametrize("name", CALLS)
def test_dask_and_processes_change_no_bit(name, client, monkeypatch):
    shared, share = [], Workers.map

    def counting(workers, job, arguments, items, *rest):
        shared.append(len(items) * workers.shared)
        return share(workers, job, arguments, items, *rest)

    # A small example would fit in one block, and leave the workers nothing to share.
    monkeypatch.setattr(blocks, "_BLOCK_ROWS", 1)
    monkeypatch.setattr(Workers, "map", counting)

    call, arguments, options = example_of(name, replicates=3, relative_error=0.1)
    alone, *others = (
        call(*arguments, **copy.deepcopy(options), **where)
        for where in ({}, {"workers": 2}, {"executor": client.get_executor()})
    )
    assert numbers(alone)
    assert [numbers(other) for other in others] == [numbers(alone)] * 2
    if name != "run":  # which is one population
        assert sum(count >= 3 for count in shared) >= 2  # on the processes, and on the cluster
