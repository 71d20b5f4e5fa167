import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from fkcore._kernels.trees import line_to, prune


@given(st.integers(1, 60), st.integers(0, 8), st.integers(0, 1000))
def test_pruning_keeps_the_lines_of_the_leaves_and_nothing_else(nodes, count, seed):
    rng = np.random.default_rng(seed)
    parents, leaves = rng.integers(-1, np.arange(nodes)), rng.integers(nodes, size=count)

    def line(node):
        return [] if node < 0 else [*line(parents[node]), node]

    expected, kept = [line(leaf) for leaf in leaves], np.isin(np.arange(nodes), leaves)
    assert prune(parents, kept, leaves) == kept.sum() == len(set().union(*expected))
    assert [np.flatnonzero(kept)[line_to(parents, leaf)].tolist() for leaf in leaves] == expected
