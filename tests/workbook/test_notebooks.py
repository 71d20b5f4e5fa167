"""The committed notebooks keep the pattern, including what nbval would pass in silence."""

import ast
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
    assert not re.search(r'"stderr"|"error"|\| FAIL \||does not apply:|widget-view', outputs)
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


def prose(notebook):
    return "\n\n".join(c.source for c in notebook.content.cells if c.cell_type == "markdown")


def linked_notebooks(text):
    return list(dict.fromkeys(re.findall(r"(\d\d_\w+)\.ipynb", text)))


def test_run_all_shows_no_answer(notebook):
    for cell in notebook.content.cells:
        if _notebooks.tagged(cell, "solution") and cell.cell_type == "markdown":
            assert cell.source.startswith("<details>")
        elif _notebooks.tagged(cell, "solution"):
            shown = [output.get("data", {}).get("text/html", "") for output in cell.outputs]
            assert all(page.startswith("<details>") for page in shown)


def test_it_has_three_kinds_of_exercise_and_the_audit_comes_last(notebook):
    text = prose(notebook)
    assert set(re.findall(r"\*\*\d\. (\w+)\.\*\*", text)) >= {"Implement", "Reason", "Explore"}
    assert re.findall(r"^## (.*)", text, re.MULTILINE)[-1].startswith("Checking the")
    assert code_cells(notebook)[-1].source.endswith("report.claims()")


def test_folded_code_says_what_it_does(notebook):
    for cell in code_cells(notebook):
        if _notebooks.tagged(cell, "hide-input"):
            assert cell.metadata.jupyter.source_hidden and cell.source.startswith("# ")


def test_visible_code_uses_no_name_that_only_a_folded_cell_makes(notebook):
    visible, folded = set(), set()
    for cell in code_cells(notebook):
        nodes = list(ast.walk(ast.parse(cell.source)))
        names = [node for node in nodes if isinstance(node, ast.Name)]
        made = {node.id for node in names if isinstance(node.ctx, ast.Store)}
        made |= {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
        if cell.metadata.get("jupyter", {}).get("source_hidden"):
            folded |= made
        else:
            visible |= made
            arguments = {node.arg for node in nodes if isinstance(node, ast.arg)}
            assert {node.id for node in names} & folded <= visible | arguments


def test_one_reading_order_holds_everywhere(notebook):
    order = linked_notebooks((ROOT / "docs" / "teaching.md").read_text(encoding="utf-8"))
    [first] = re.findall(r"\*\*Read first:\*\*.*?(?=\n\n|\Z)", prose(notebook), re.DOTALL)
    assert set(linked_notebooks(first)) <= set(order[: order.index(notebook.name)])
    if notebook.name == order[0]:
        for row in re.findall(r"^\|.*", prose(notebook).split("Where to go next")[1], re.MULTILINE):
            assert linked_notebooks(row) == sorted(linked_notebooks(row), key=order.index)


def test_it_ends_with_a_link_to_the_next_lesson(notebook):
    order = linked_notebooks((ROOT / "docs" / "teaching.md").read_text(encoding="utf-8"))
    ending = notebook.content.cells[-1].source
    assert ending.startswith("**Next:**")
    if following := order[order.index(notebook.name) + 1 :]:
        assert linked_notebooks(ending)[0] == following[0]


def test_every_count_may_be_typed_with_an_exponent(notebook):
    code = "\n".join(cell.source for cell in code_cells(notebook))
    made_whole = " ".join(re.findall(r"whole_numbers\(\s*globals\(\),([^)]*)\)", code))
    counts = {name for name, value in notebook.defaults.items() if type(value) is int}
    assert counts <= set(re.findall(r"\w+", made_whole))


def test_its_formulas_can_be_typeset_in_the_book(notebook):
    """Sphinx puts a formula of several lines in an environment that refuses a tag."""
    formulas = re.findall(r"\$\$.*?\$\$", prose(notebook), re.DOTALL)
    assert [text for text in formulas if "\\\\" in text and "\\tag" in text] == []
