"""What the command does without a kernel: choosing, converting, refusing, listing and copying."""

import json
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
from workbook_fixtures import PARAMETERS, make_notebook, snapshot

from fkcore.workbook import _notebooks, _options, _tools
from fkcore.workbook._cli import main
from fkcore.workbook._files import UsageError


@pytest.fixture
def workbook(tmp_path, monkeypatch):
    new, tags = nbformat.v4, {"tags": ["solution"]}
    exercise = [
        new.new_markdown_cell("A question"),
        new.new_code_cell("secret = 42", metadata=tags),
        new.new_markdown_cell("Why the secret", metadata=tags),
    ]
    folder = tmp_path / "workbook"
    make_notebook(folder, "01_gaussian_walk", *exercise)
    make_notebook(folder, "04_optimal_potentials")
    make_notebook(folder, "11_optimal_stopping")
    monkeypatch.chdir(folder)
    return folder


@pytest.mark.parametrize(
    "word", ["1", "01", "walk", "Gaussian_walk", "notebooks/01_gaussian_walk.ipynb"]
)
def test_a_notebook_is_chosen_by_number_or_name(workbook, word):
    assert [path.stem for path in _notebooks.choose(workbook, [word, "1"])] == ["01_gaussian_walk"]


@pytest.mark.parametrize(
    ("text", "default", "expected"),
    [
        *[(text, 1, 20000) for text in ("2e4", "20000", "20_000")],
        ("007", 1, 7),
        ("123456789012345678901", 1, 123456789012345678901),
        ("2", 1.0, 2.0),
        ("false", True, False),
        ("1e3", "a", "1e3"),
        ("[1e2, 3]", (1,), (100, 3)),
        ("1,2", [0.5], [1.0, 2.0]),
        ("3", (1, 2), (3,)),
        ("1.5,2", (1, 2.5), (1.5, 2.0)),
        ("a,b", ["c"], ["a", "b"]),
        ("0.5", None, 0.5),
        ("100,200,1000", [1], [100, 200, 1000]),
        ("1,0,0.05", [0.5], [1.0, 0.0, 0.05]),
        ("01,02", [1], [1, 2]),
        ("1_000", [1], [1000]),
        ("['1,000']", ["a"], ["1,000"]),
    ],
)
def test_a_value_takes_the_type_of_the_default(text, default, expected):
    assert repr(_notebooks.convert(text, default, "x")) == repr(expected)


@pytest.mark.parametrize(
    ("text", "default"),
    [("2.5", 1), ("true", 1), ("1,000", 1), ("1e999", 1.0), ("nan", 1.0), ("2", True), ("a", [1])],
)
def test_a_value_of_another_kind_is_refused(text, default):
    with pytest.raises(UsageError, match="x must be"):
        _notebooks.convert(text, default, "x")


@pytest.mark.parametrize("text", ["1,000", "-1,000,000", "[1,000, 2,000]", "1,050.5", "0,05"])
@pytest.mark.parametrize("default", [[1], (0.5,), None])
def test_a_comma_inside_a_number_is_refused(text, default):
    with pytest.raises(UsageError, match=r"comma inside a number.* 1000, 1_000, 1e3"):
        _notebooks.convert(text, default, "x")


def test_options_come_in_any_order_and_values_may_be_negative():
    options = _options.parse(["reproduce", "1", "-p", "k", "-1e-3", "4"], "")
    assert (options.notebooks, options.parameter) == (["1", "4"], [("k", "-1e-3")])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("-p particels 5", "The nearest is 'particles'"),
        ("-p output_dir x", "--out"),
        ("-p seed -1", "must not be negative"),
        ("optimal", "04_optimal_potentials or 11_optimal_stopping"),
        ("gausian", "The nearest is '01_gaussian_walk'"),
        ("-p seed 2 --out figures", "figures/ is for the default parameters"),
        ("--quick --out notebooks/../figures/01_gaussian_walk", "figures/ is for the default"),
        ("--quick --refresh", "drop -p and --quick"),
        ("--out notebooks/01_gaussian_walk.ipynb/x", "cannot write into"),
        ("--handout .", "has its solutions"),
    ],
)
def test_a_bad_request_is_refused_before_anything_runs(workbook, capsys, arguments, message):
    before = snapshot(workbook)
    assert main(["reproduce", *arguments.split()]) == 2
    assert message in capsys.readouterr().err
    assert snapshot(workbook) == before


@pytest.mark.parametrize("arguments", ["--test --quick", "--book 01", "--lab --book", "-- -k x"])
def test_an_option_that_cannot_apply_is_refused(arguments):
    with pytest.raises(SystemExit, match="2"):
        main(["reproduce", *arguments.split()])


def test_a_derived_parameter_is_refused(workbook, capsys):
    make_notebook(workbook, "02_bad", parameters="seed = 1\nn = 2 * seed\noutput_dir = None")
    assert main(["reproduce", "2"]) == 1
    assert "'n = 2 * seed' is not 'name = literal'" in capsys.readouterr().out


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_list_shows_sources_and_parameters(workbook, capsys, encoding):
    path = workbook / "notebooks" / "01_gaussian_walk.ipynb"
    path.write_text(path.read_text(encoding="utf-8"), encoding=encoding, newline="\r\n")
    assert main(["reproduce", "--list", "1"]) == 0
    listed = " ".join(capsys.readouterr().out.split())
    assert "01_gaussian_walk: Title of gaussian_walk Cérou (2008) seed = 1" in listed
    assert "particles = 20000 N = the population (quick: 50)" in listed


def test_a_handout_has_the_questions_and_no_solution(workbook, tmp_path):
    assert main(["reproduce", "--handout", str(tmp_path / "week")]) == 0
    path = tmp_path / "week" / "notebooks" / "01_gaussian_walk.ipynb"
    assert b"secret" not in path.read_bytes()
    content = nbformat.read(path, 4)
    nbformat.validate(content)
    assert [cell.source for cell in content.cells[2:]] == ["A question", "# Your answer"]


def test_init_overwrites_nothing_and_its_copies_are_then_used(
    workbook, tmp_path, monkeypatch, capsys
):
    monkeypatch.setattr(_notebooks, "shipped", lambda: workbook)
    monkeypatch.chdir(tmp_path)
    assert main(["reproduce", "--lab"]) == 2
    assert "fkcore init" in capsys.readouterr().err
    parameters = PARAMETERS.replace("seed = 1", "seed = 77")
    edited = make_notebook(tmp_path / "mine", "01_gaussian_walk", parameters=parameters)
    expected = snapshot(workbook) | {"notebooks/01_gaussian_walk.ipynb": edited.read_bytes()}
    assert main(["init", "mine"]) == 0
    assert snapshot(tmp_path / "mine") == expected
    for folder in (edited.parent, edited.parents[1]):
        monkeypatch.chdir(folder)
        assert main(["reproduce", "--list"]) == 0
        assert "seed = 77" in capsys.readouterr().out


def test_lab_opens_the_first_notebook_with_this_interpreter(workbook, monkeypatch):
    def inspect(command, folder, environment):
        assert "--LabApp.default_url=/lab/tree/notebooks/01_gaussian_walk.ipynb" in command
        assert command[-1] == "--no-browser"
        ask = "from jupyter_client.kernelspec import *; print(get_kernel_spec('python3').to_json())"
        spec = subprocess.check_output([sys.executable, "-c", ask], env=environment)
        assert Path(json.loads(spec)["argv"][0]) == Path(sys.executable)
        return 7

    monkeypatch.setattr(_tools, "_wait", inspect)
    assert main(["reproduce", "--lab", "--", "--no-browser"]) == 7
