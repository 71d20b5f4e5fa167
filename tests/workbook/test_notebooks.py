"""The committed notebooks keep the pattern, including what nbval would pass in silence."""

import json
import re
from pathlib import Path

import pytest

from fkcore.workbook import _notebooks

ROOT = Path(__file__).resolve().parents[2]


@pytest.fixture(scope="module", params=_notebooks.paths_in(ROOT), ids=lambda path: path.stem)
def notebook(request):
    return _notebooks.load(request.param)


def code_cells(notebook):
    return [cell for cell in notebook.content.cells if cell.cell_type == "code"]


def test_every_cell_was_executed_in_order_and_every_claim_passed(notebook):
    cells = code_cells(notebook)
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    outputs = json.dumps([cell.outputs for cell in cells])
    assert re.search(r"(?<!\d)([1-9]\d*) of \1 claims pass", outputs)
    assert not re.search(r'"stderr"|"error"|\| FAIL \||widget-view', outputs)
    assert "widgets" not in notebook.content.metadata


def test_it_names_its_source_and_explains_its_parameters(notebook):
    assert notebook.title.startswith(f"{notebook.name[:2]}. ")
    assert notebook.source
    assert notebook.quick
    assert [name for name, comment in notebook.comments.items() if not comment] == []


def test_it_has_short_cells_something_to_play_with_and_folded_solutions(notebook):
    cells = code_cells(notebook)
    assert max(len(cell.source.splitlines()) for cell in cells) <= 40
    assert any("report.play(" in cell.source for cell in cells)
    solutions = [cell for cell in cells if _notebooks.tagged(cell, "solution")]
    assert len(solutions) >= 3
    assert all(cell.metadata.jupyter.source_hidden for cell in solutions)
