"""The book's sources, without a build: the docstrings, the API pages and the chapters."""

import dataclasses
import inspect
import re

import nbformat
import pytest
from workbook_fixtures import make_notebook

import fkcore as fk
from fkcore.workbook import _book_api, _book_chapters, _book_links

DOCUMENTED = {e.address: e.value for e in _book_api.entries() if callable(e.value)}
DOCUMENTED |= {
    f"{address}.{name}": member
    for address, kind in DOCUMENTED.items()
    if inspect.isclass(kind)
    for name, member in _book_api.members(kind).items()
}


def listed(value, section):
    """The names that a section describes. Sphinx reads every line at its margin as names."""
    text = _book_api.sections(inspect.getdoc(value) or "").get(section, "")
    lines = re.findall(r"(?m)^\S.*", text)
    return {name.strip(" *") for line in lines for name in line.partition(" : ")[0].split(",")}


def faults(value):
    """What would come out garbled on the page of a function or class."""
    doc = inspect.getdoc(value)
    parts = _book_api.sections(doc)
    found = parts.keys() - {
        "",
        "Parameters",
        "Attributes",
        "Returns",
        "Raises",
        "Warns",
        "Examples",
    }
    if "Parameters" in parts:
        found |= listed(value, "Parameters") - inspect.signature(value).parameters.keys()
    if inspect.isclass(value):
        known = {*dir(value), *getattr(value, "__dataclass_fields__", ())}
        known |= (
            {*re.findall(r"self\.(\w+)", inspect.getsource(value))}
            if parts.get("Attributes")
            else set()
        )
        found |= listed(value, "Attributes") - known
    for section in ("Returns", "Raises", "Warns"):
        found |= {name for name in listed(value, section) if name.endswith(".")}
    found |= {*re.findall(r"(?m)^ {4}\w\.(?: .*)?$", doc)}  # "N. The size" is read as a list
    return found | {*re.findall("[\a\b\f\r\t\v]", value.__doc__)}  # as from \beta, if not raw


def test_no_docstring_is_garbled():
    assert {name: found for name, value in DOCUMENTED.items() if (found := faults(value))} == {}


def test_text_after_a_list_of_attributes_is_a_fault():
    class Garbled(fk.Estimate):
        """A result.

        Attributes
        ----------
        value : float

        It never underflows.
        """

    assert faults(Garbled) == {"It never underflows."}


def test_every_field_of_a_result_is_described():
    for kind in filter(dataclasses.is_dataclass, DOCUMENTED.values()):
        described = listed(kind, "Parameters").union(
            *(listed(k, "Attributes") for k in kind.__mro__)
        )
        fields = {field.name for field in dataclasses.fields(kind) if field.name[0] != "_"}
        assert fields <= described, kind


def test_every_name_has_a_page_in_its_family(monkeypatch):
    pytest.importorskip("sphinx")
    monkeypatch.delitem(_book_api._FAMILIES, "large_deviations")  # as if the family were new
    pages = _book_api.pages(_book_links.Usage([], []))
    assert len({name.lower() for name in pages}) == len(pages)
    assert all(f"~fkcore.{name}`" in pages["api"] for name in set(fk.__all__) - {"exact"})
    assert "fkcore.scgf" in pages["api"].partition("Large deviations\n---")[2]
    assert "fkcore.SamplerEstimate" in pages["api/samplers"]
    assert "FiniteModel.mixing_constants" in pages["api/classes/fkcore.MixingConstants"]
    assert "py:class:: Chain(initial, step," in pages["api/classes/fkcore.Chain"]
    assert "py:class:: Estimate\n" in pages["api/classes/fkcore.Estimate"]
    for inherited in ("**weights**", "py:method:: mean(h)", "~fkcore.Estimate`"):
        assert inherited in pages["api/classes/fkcore.HittingEstimate"]
    assert not re.search(r"py:\w+:: .*\b_\w", "".join(pages.values()))


def test_chapters_follow_the_teaching_page(tmp_path):
    def numbers():
        return [path.name[:2] for path in _book_chapters.in_reading_order(tmp_path)]

    for name in ("00_a", "01_b", "02_c", "03_d", "15_e"):
        make_notebook(tmp_path, name)
    assert numbers() == ["00", "01", "02", "03", "15"]
    links = (f"[x](../notebooks/{name}.ipynb#part)" for name in ("00_a", "15_e", "02_c", "00_a"))
    (tmp_path / "docs").mkdir()
    (tmp_path / "docs" / "teaching.md").write_text(" ".join(links), encoding="utf-8")
    assert numbers() == ["00", "15", "02", "01", "03"]


@pytest.mark.parametrize(
    ("tag", "source", "prompt", "folds"),
    [
        ("hide-input", "# Draw the tree\nx = 1", "Code: Draw the tree", 1),
        ("hide-input", "x = 1  # no heading", "Code", 1),
        ("solution", "# Solution\nx = 1", "Show the solution", 0),
    ],
)
def test_a_folded_cell_opens_at_one_click(tag, source, prompt, folds):
    new, answer = nbformat.v4, "<details><summary>Show</summary><pre>4\n2</pre></details>"
    outputs = [new.new_output("stream"), new.new_output("display_data", {"text/html": answer})]
    cell = new.new_code_cell(source, metadata={"tags": [tag]}, outputs=outputs)
    _book_chapters.fold(cell)
    assert cell.metadata["mystnb"]["code_prompt_show"] == prompt
    assert cell.outputs[1].data["text/html"].count("<details>") == folds
    assert "<pre>4\n2</pre>" in cell.outputs[1].data["text/html"]


def test_a_call_links_to_its_lesson_and_its_page(tmp_path):
    lessons = [
        make_notebook(tmp_path, "01_a", "fk.estimate(model)"),
        make_notebook(tmp_path, "02_b", "fk.anneal(prior)"),
    ]
    (page := tmp_path / "samplers.md").write_text("Call `anneal`.", encoding="utf-8")
    links = _book_links.Usage(lessons, [page]).links("anneal")
    assert re.findall("`(.*?)`", links) == ["/notebooks/02_b", "/docs/samplers"]
