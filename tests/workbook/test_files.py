"""Results under a second run or a full disk, and notebooks as Windows saves them."""

import codecs
import contextlib
import errno
import itertools
import json
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nbformat
import pytest
from workbook_fixtures import make_notebook, snapshot

from fkcore.workbook import _book, _claims, _gallery, _reproduce, _tools
from fkcore.workbook._cli import main
from fkcore.workbook._execute import NotebookRun


@pytest.fixture
def workbook(tmp_path, monkeypatch):
    """Two notebooks, run without a kernel. Every run gives other files and another claim."""
    runs = itertools.count()

    def execute(notebook, changed, staging, kernels, **options):
        run, folder = next(runs), staging / notebook.name
        folder.mkdir(parents=True)
        for name in ("a.png", "b.png", f"{run}.png"):
            (folder / name).write_bytes(b"%d" % run)
        claim = _claims.judge(f"run {run}", _claims.measure(1.0, None, None, ""), 1.0, 0.1)
        claim.notebook = notebook.name
        executed = nbformat.from_dict(notebook.content | {"metadata": {"run": run}})
        return NotebookRun(notebook, changed, folder, executed, finished=True, claims=[claim])

    monkeypatch.setattr(_reproduce, "execute", execute)
    monkeypatch.chdir(tmp_path)
    for name in ("01_a", "02_b"):
        make_notebook(tmp_path, name)
    return tmp_path


def fill_disk(monkeypatch, folder, files):
    """Only this many more files fit under the folder."""
    write, written = Path.write_bytes, itertools.count()

    def write_bytes(path, content):
        if path.is_relative_to(folder) and next(written) >= files:
            write(path, content[:1])
            raise OSError(errno.ENOSPC, "No space left on device")
        return write(path, content)

    monkeypatch.setattr(Path, "write_bytes", write_bytes)


def test_two_runs_into_one_folder_lose_no_claim(workbook, monkeypatch):
    both, json_text = threading.Barrier(2), _gallery.json_text

    def once_both_have_read(content):
        with contextlib.suppress(threading.BrokenBarrierError):  # the other is kept out
            both.wait(timeout=0.5)
        return json_text(content)

    def run(path):
        options = {"requested": [], "quick": False, "refresh": False, "jobs": 1, "timeout": 1}
        return _reproduce.reproduce([path], workbook, out=None, **options)

    monkeypatch.setattr(_gallery, "json_text", once_both_have_read)
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(run, workbook.glob("notebooks/*"))) == [0, 0]
    claims = json.loads((workbook / "figures" / "claims.json").read_bytes())["claims"]
    assert [claim["notebook"] for claim in claims] == ["01_a", "02_b"]
    assert b"2 of 2 claims pass" in (workbook / "figures" / "README.md").read_bytes()


@pytest.mark.parametrize(
    ("arguments", "files"), [*[("1 --refresh", n) for n in range(7)], ("2", 2)]
)
def test_a_full_disk_leaves_the_old_results_whole(workbook, monkeypatch, capsys, arguments, files):
    assert main(["reproduce", "1"]) == 0
    before = snapshot(workbook), set(workbook.rglob("*"))
    fill_disk(monkeypatch, workbook, files)
    assert main(["reproduce", *arguments.split()]) == 2
    message = capsys.readouterr().err
    assert f"no room to write {workbook}" in message and "Free some space" in message
    assert (snapshot(workbook), set(workbook.rglob("*"))) == before


def test_a_full_disk_leaves_the_old_book_whole(workbook, monkeypatch):
    builds = itertools.count()

    def sphinx(source, site, cache):
        build = next(builds)
        (site / str(build)).mkdir(parents=True)
        for page in ("index.html", f"{build}/page.html"):
            (site / page).write_bytes(b"%d" % build)
        return 0

    monkeypatch.setattr(_tools, "require", lambda *names: None)
    monkeypatch.setattr(_book, "_assemble", lambda *folders: None)
    monkeypatch.setattr(_book, "_sphinx", sphinx)
    assert [main(["reproduce", "--book"]) for _ in range(2)] == [0, 0]
    fill_disk(monkeypatch, workbook, 1)
    assert main(["reproduce", "--book"]) == 2
    assert snapshot(workbook / "book") == {
        ".fkcore-book": b"",
        "index.html": b"1",
        "1/page.html": b"1",
    }


def test_nbval_reads_a_notebook_with_a_byte_order_mark(workbook, capfd):
    for path, encoding in zip(workbook.glob("notebooks/*"), ["utf-8-sig", "utf-16"], strict=True):
        path.write_text(path.read_text(encoding="utf-8"), encoding=encoding)
    before = snapshot(workbook / "notebooks")
    assert main(["reproduce", "--test", "--jobs", "1", "--", "--collect-only"]) == 0
    assert "2 tests collected" in capfd.readouterr().out
    assert snapshot(workbook / "notebooks") == before


def test_lab_is_given_notebooks_that_it_can_open(workbook, monkeypatch, capsys):
    before, path = snapshot(workbook), workbook / "notebooks" / "02_b.ipynb"
    path.write_bytes(codecs.BOM_UTF8 + path.read_bytes())
    monkeypatch.setattr(_tools, "_wait", lambda *arguments: 0)
    assert main(["reproduce", "--lab"]) == 0
    assert snapshot(workbook) == before
    assert f"Saved {path} as UTF-8" in capsys.readouterr().out


def test_a_list_that_could_be_one_number_is_shown_as_it_was_read(workbook, capsys):
    assert main(["reproduce", "1", "-p", "sizes", "2,500"]) == 0
    assert "Reading sizes 2,500 as 2 values: (2, 500)" in capsys.readouterr().out
