"""``fkcore reproduce`` on tiny notebooks, with real kernels."""

import csv
import json
import os
import re
import shutil
import signal
import subprocess
import sys
import time

import nbformat
import psutil
import pytest
from workbook_fixtures import REPORT, make_notebook, snapshot

from fkcore.workbook._cli import main

DRAW = """\
from fkcore import plots
figure, ax = plots.panels()
ax.plot([0, alpha])
report.figure(figure, "line", "A line.")
report.play(lambda k=1: print(k), k=(0, 3))
print(particles, sizes)
2 + 2"""
CLAIM = 'report.claim("slope", alpha, 1.0, tolerance=0.5, paper=1.0)\nreport.claims()'
ANSWER = """\
from fkcore import plots
with report.solution():
    print("1 < 2")
    plots.panels()
print("after")"""


def run(workbook, *arguments):
    return main(["reproduce", "--workbook", str(workbook), *map(str, arguments)])


def claims_in(out):
    content = json.loads((out / "claims.json").read_bytes())
    assert content["version"] == 1
    return content["claims"]


@pytest.fixture(scope="module")
def first_run(tmp_path_factory):
    workbook = tmp_path_factory.mktemp("run") / "café {au} lait"
    make_notebook(workbook, "01_line", REPORT, DRAW, CLAIM)
    positive = 'report.bound("positive", seed, at_least=0)'
    make_notebook(workbook, "02_other", REPORT, positive, ANSWER)
    assert run(workbook, "--refresh") == 0
    return workbook


@pytest.fixture
def workbook(first_run, tmp_path):
    return shutil.copytree(first_run, tmp_path / first_run.name)


def test_a_run_writes_the_gallery_and_the_claims(first_run):
    first, second = claims_in(first_run / "figures")
    assert first.items() >= {"notebook": "01_line", "name": "slope", "std_error": None}.items()
    assert first.items() >= {"paper": 1, "reference": 1, "value": 1, "passed": True}.items()
    assert second["notebook"] == "02_other"
    files = snapshot(first_run / "figures")
    assert files.keys() >= {"01_line/line.png", "01_line/line.pdf"}
    assert b"(01_line/line.png)](../notebooks/01_line.ipynb)" in files["README.md"]
    assert b"(01_line/line.pdf)" in files["README.md"]


def test_refresh_stores_outputs_and_nothing_of_the_run(first_run):
    path = first_run / "notebooks" / "01_line.ipynb"
    code = nbformat.read(path, 4).cells[1:]
    assert [cell.execution_count for cell in code] == [1, 2, 3, 4]
    assert "image/png" in code[2].outputs[0].data
    assert code[2].outputs[-1].execution_count == 3
    text = path.read_text(encoding="utf-8")
    assert not [word for word in ("papermill", "widget", "model_id", "fkcore-") if word in text]


def test_an_answer_and_its_figure_are_folded_away(first_run):
    answer, after = nbformat.read(first_run / "notebooks" / "02_other.ipynb", 4).cells[-1].outputs
    folded = r"<details><summary>[\w ]+</summary><pre>1 &lt; 2\n</pre><img [^>]+></details>"
    assert re.fullmatch(folded, answer.data["text/html"])
    assert answer.data["text/plain"].startswith("1 < 2")  # for nbval to compare
    assert after.text == "after\n"


def test_running_one_again_changes_no_byte_whatever_kernel_the_user_has(
    workbook, tmp_path, monkeypatch
):
    shadow = tmp_path / "kernels" / "python3" / "kernel.json"
    shadow.parent.mkdir(parents=True)
    shadow.write_text('{"argv": ["no-such-python"], "display_name": "x"}', encoding="utf-8")
    monkeypatch.setenv("JUPYTER_PATH", str(tmp_path))
    monkeypatch.setenv("MPLBACKEND", "agg")
    before = snapshot(workbook)
    assert run(workbook, "1", "--refresh", "-p", "particles", "2e4") == 0
    assert snapshot(workbook) == before


def test_nbval_passes_stored_outputs_and_fails_altered_ones(workbook, capfd):
    path = workbook / "notebooks" / "01_line.ipynb"
    path.write_bytes(path.read_bytes().replace(b"1 of 1 claims", b"0 of 1 claims"))
    assert run(workbook, "line", "--test", "--", "-q") == 1
    assert "1 failed, 3 passed" in capfd.readouterr().out


def test_changed_parameters_go_elsewhere_and_mark_the_paper(workbook):
    before = snapshot(workbook / "figures")
    assert run(workbook, "01", "--quick", "-p", "particles", "1e3") == 0
    assert snapshot(workbook / "figures") == before
    out = workbook / "runs" / "quick,particles=1e3"
    assert claims_in(out)[0]["paper_verdict"] == "not applicable"
    parameters = json.loads((out / "claims.json").read_bytes())["parameters"]
    assert parameters["01_line"].items() >= {"particles": 1000, "alpha": 1.0}.items()
    assert b"1000 (3,)" in (out / "01_line" / "01_line.ipynb").read_bytes()
    gallery = (out / "README.md").read_bytes()
    assert b"particles = 1000" in gallery
    assert b".pdf" not in gallery


def test_a_repeated_parameter_runs_the_last_and_points_to_the_sweep(workbook, tmp_path, capsys):
    assert (
        run(workbook, "01", "-p", "alpha", "9", "-p", "alpha", "1.2", "--out", tmp_path / "o") == 0
    )
    assert "--sweep alpha 9 1.2" in capsys.readouterr().out
    assert claims_in(tmp_path / "o")[0]["value"] == 1.2


def test_a_sweep_keeps_the_values_that_finished_and_its_text_is_no_formula(tmp_path, capsys):
    claim = 'report.claim("=1/alpha", 1 / alpha, 1.0, tolerance=0.5)'
    make_notebook(tmp_path, "01_inverse", REPORT, claim)
    assert run(tmp_path, "01", "--sweep", "alpha", "-1", "0", "0.8", "--out", tmp_path / "out") == 1
    assert "FAILED: alpha = -1; alpha = 0\n" in capsys.readouterr().out
    table = (tmp_path / "out" / "sweep.csv").read_text(encoding="utf-8-sig")
    rows = [(r["alpha"], r["value"], r["verdict"]) for r in csv.DictReader(table.splitlines())]
    assert rows == [("-1.0", "-1.0", "FAIL"), ("0.8", "1.25", "pass")]
    assert ",=" not in table and "=1/alpha" in table
    assert (tmp_path / "out" / "sweep.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--sweep alpha 1 2", "name one notebook"),
        ("01 --sweep alfa 1 2", "alpha"),
        ("01 --sweep alpha 1 two", "two"),
        ("01 --sweep alpha 1 2 -p alpha 3", "drop the -p"),
    ],
)
def test_a_bad_sweep_is_refused_before_any_run(workbook, capsys, arguments, message):
    assert run(workbook, *arguments.split()) == 2
    assert message in capsys.readouterr().err
    assert not (workbook / "runs").exists()


def test_failures_name_the_cell_and_the_cause_and_replace_nothing(workbook, capsys):
    before = snapshot(workbook / "figures")
    make_notebook(workbook, "01_line", REPORT, "alpha = 2.0", CLAIM)
    make_notebook(workbook, "02_other", "x = 1\ny = x / 0", "print('never')")
    make_notebook(workbook, "03_exits", "import sys\nsys.exit(0)", "print('never')")
    make_notebook(workbook, "04_dies", "import os\nos._exit(0)")
    make_notebook(workbook, "05_broken").write_bytes(b"{")
    make_notebook(workbook, "06_fine", "import simulator")
    (workbook / "notebooks" / "simulator.py").touch()
    assert run(workbook) == 1
    out = capsys.readouterr().out
    assert "cell [4] (report.claim(" in out
    assert "claim 'slope' failed: ours 2, reference 1 (within 0.5)" in out
    assert "cell [2] (x = 1): ZeroDivisionError: division by zero\n    at line 2: y = x / 0" in out
    assert "cell [2] (import sys): SystemExit" in out
    assert "cell [2] (import os): the kernel died" in out
    assert "FAILED: 01_line, 02_other, 03_exits, 04_dies, 05_broken\n" in out
    after = snapshot(workbook / "figures")
    assert b"06. Title of fine" in after["README.md"]
    assert all(after[file] == before[file] for file in before.keys() - {"README.md", "claims.json"})
    old, new = (json.loads(files["claims.json"]) for files in (before, after))
    assert new["claims"] == old["claims"] and new["parameters"].pop("06_fine") and new == old
    assert b"ZeroDivisionError" in after["failed/02_other/02_other.ipynb"]


def test_a_failed_claim_is_recorded_where_it_replaces_nothing(workbook, tmp_path):
    make_notebook(workbook, "02_other", REPORT, 'report.bound("negative", seed, at_most=0)')
    assert run(workbook, "2", "--out", tmp_path / "out") == 1
    assert [claim["passed"] for claim in claims_in(tmp_path / "out")] == [False]


def test_a_rerun_removes_its_own_stale_files_only(workbook):
    (workbook / "figures" / "01_line" / "mine.txt").touch()
    make_notebook(workbook, "01_line", "1")
    assert run(workbook, "1") == 0
    assert snapshot(workbook / "figures" / "01_line").keys() == {"mine.txt", "report.json"}
    assert [claim["notebook"] for claim in claims_in(workbook / "figures")] == ["02_other"]


def test_a_raw_warning_is_not_stored_and_a_slow_cell_is_stopped(tmp_path, capsys):
    path = make_notebook(tmp_path, "01_warns", "import warnings\nwarnings.warn('raw')")
    before = path.read_bytes()
    assert run(tmp_path, "--refresh") == 1
    assert path.read_bytes() == before
    assert "expect_warnings" in capsys.readouterr().out
    make_notebook(tmp_path, "02_slow", "import time\ntime.sleep(600)")
    assert run(tmp_path, "slow", "--timeout", "2") == 1
    assert "still running after 2 s" in capsys.readouterr().out


@pytest.mark.skipif(os.name != "posix", reason="sends a POSIX signal")
def test_ctrl_c_ends_the_kernel_and_leaves_the_figures(workbook, tmp_path):
    before, started = snapshot(workbook / "figures"), tmp_path / "started"
    sleep = f"""\
import os, pathlib, time
pathlib.Path(output_dir, "line.png").write_bytes(b"half")
pathlib.Path({str(started)!r}).write_text(str(os.getpid()))
time.sleep(600)"""
    make_notebook(workbook, "01_line", sleep)
    command = [sys.executable, "-m", "fkcore.workbook", "reproduce", "1", "--workbook", workbook]
    with subprocess.Popen(
        command, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    ) as process:
        while process.poll() is None and not (started.exists() and started.read_bytes()):
            time.sleep(0.05)
        kernel = psutil.Process(int(started.read_bytes()))
        process.send_signal(signal.SIGINT)
        assert process.wait(timeout=120) == 130
    assert not kernel.is_running() or kernel.status() == psutil.STATUS_ZOMBIE
    assert snapshot(workbook / "figures") == before


@pytest.mark.parametrize(
    ("file", "content"),
    [
        ("claims.json", b'{"version": 1, "claims": [{"notebook": "02_oth'),
        ("claims.json", b'{"version": 2, "claims": []}'),
        ("claims.json", b'{"version": 1, "claims": [{"name": "x"}]}'),
        ("claims.json", '{"version": 1, "claims": [], "by": "é"}'.encode("cp1252")),
        ("02_other/report.json", b"[]"),
        ("README.md", b"# My own project"),
    ],
)
def test_a_file_that_would_be_lost_stops_the_run(workbook, capsys, file, content):
    path = workbook / "figures" / file
    path.write_bytes(content)
    before = snapshot(workbook)
    assert run(workbook, "1") == 2
    assert str(path.resolve()) in capsys.readouterr().err
    assert snapshot(workbook) == before


def test_the_book_has_every_part_and_fetches_nothing(workbook):
    pytest.importorskip("myst_nb")
    new = nbformat.v4
    prose = new.new_markdown_cell("$x^2$, [01](01_line.ipynb), [page](../docs/page.md#a-part)")
    solution = new.new_code_cell("answer = 42", metadata={"tags": ["solution"]})
    make_notebook(workbook, "03_links", prose, solution)
    (workbook / "docs").mkdir()
    page = "# Page\n\n## A part\n\n[03](../notebooks/03_links.ipynb) [all](../notebooks/)\n"
    page += "\n[Figure](../notebooks/01_line.ipynb#line) by Cérou\n\n| p |\n|---|\n| 2.4e-10 |\n"
    (workbook / "docs" / "page.md").write_text(page, encoding="utf-8")
    assert run(workbook, "--book") == 0
    site = snapshot(workbook / "book")
    chapter = site["notebooks/03_links.html"].decode()
    assert 'href="../docs/page.html#a-part"' in chapter
    assert chapter.index("<details") < chapter.index(">answer<") < chapter.index("</details>")
    assert 'src="../_static/tex-svg-full.js' in chapter
    assert "_static/tex-svg-full.js" in site
    assert not [name for name in site if name.endswith(".html") and b'src="http' in site[name]]
    assert b"<td><p>slope</p></td>" in site["claims.html"]
    assert b"line.png" in site["figures/README.html"]
    assert b'<table class="cards claims' in site["claims.html"]
    assert b'id="fkcore.estimate"' in site["api.html"]
    call = site["api/calls/fkcore.tail_probability.html"]
    assert b'fkcore.TailEstimate.html#fkcore.TailEstimate"' in call
    assert b"`" not in call
    assert rb"\(X_n\)" in site["api/calls/fkcore.density.html"]
    assert not [name for name in site if name.startswith("api") and b"problematic" in site[name]]
    assert b"slope" in site["searchindex.js"] and b'"cerou"' in site["searchindex.js"]
    manual = site["docs/page.html"].decode()
    assert '<span class="number">2.4e-10</span>' in manual
    [target] = re.findall(r'href="../notebooks/01_line.html#([^"]+)"', manual)
    figure = site["notebooks/01_line.html"].decode().partition(f'id="{target}"')[2]
    assert re.match(r'[^/]*<a [^>]*href="[^"]+.png"><img alt="A line."', figure)
    assert run(workbook, "--book", "--out", workbook / "docs") == 2
