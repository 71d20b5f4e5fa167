"""reproduce.py's decisions, with venv and pip recorded instead of run. CI runs the real ones."""

import runpy
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path
from types import SimpleNamespace

import pytest
from packaging.requirements import Requirement
from workbook_fixtures import make_notebook, snapshot

import fkcore

ROOT = Path(__file__).resolve().parents[2]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]


@pytest.fixture
def launcher(tmp_path, monkeypatch):
    for file in ("reproduce.py", "pyproject.toml", "constraints.txt"):
        shutil.copy(ROOT / file, tmp_path)
    script = SimpleNamespace(**runpy.run_path(str(tmp_path / "reproduce.py")), calls=[], status=0)

    def call(command, **options):
        script.calls.append(command[-1] if "pip" in command else "venv")
        if "pip" in command:
            return script.status
        for python in ("bin/python", "Scripts/python.exe"):
            (command[-1] / python).parent.mkdir()
            (command[-1] / python).touch()
        return 0

    monkeypatch.setattr(subprocess, "call", call)
    return script


def test_the_set_up_happens_once_and_grows_by_extras(launcher, tmp_path):
    for extras in (set(), set(), {"test"}, {"book"}, {"test"}, set()):
        assert launcher.prepare(extras).is_relative_to(tmp_path / ".venv")
    assert launcher.calls == ["venv", ".", ".[test]", ".[book,test]"]


def test_an_unfinished_or_outdated_set_up_starts_again(launcher, tmp_path):
    launcher.status = 1
    with pytest.raises(SystemExit, match="pip failed"):
        launcher.prepare(set())
    (tmp_path / ".venv" / "half-installed").touch()
    launcher.status = 0
    launcher.prepare(set())
    assert not (tmp_path / ".venv" / "half-installed").exists()
    (tmp_path / "constraints.txt").write_bytes(b"numpy==2.0.0\n")
    launcher.prepare(set())
    assert launcher.calls == ["venv", "."] * 3


def test_somebody_elses_environment_is_left_alone(launcher, tmp_path):
    (tmp_path / ".venv").mkdir()
    (tmp_path / ".venv" / "pyvenv.cfg").write_bytes(b"mine")
    assert launcher.prepare(set()).is_relative_to(tmp_path / ".venv-fkcore")
    assert snapshot(tmp_path / ".venv") == {"pyvenv.cfg": b"mine"}


def test_absent_and_outdated_packages_count_as_missing(launcher):
    assert launcher.missing({"test"}) == []
    launcher.PROJECT["dependencies"] = ["numpy>=1.100", "scipy>=1.1000", "not-a-package>=1"]
    assert launcher.missing(set()) == ["scipy>=1.1000", "not-a-package"]


def test_it_runs_from_any_folder_and_in_any_locale(tmp_path, monkeypatch):
    make_notebook(tmp_path, "01_a")
    monkeypatch.setenv("PYTHONIOENCODING", "ascii")
    command = [sys.executable, ROOT / "reproduce.py", "--list", "--workbook", "."]
    assert rb"C\xe9rou" in subprocess.check_output(command, cwd=tmp_path)


@pytest.mark.parametrize(
    ("system", "machine"),
    [("linux", "x86_64"), ("win32", "AMD64"), ("darwin", "arm64"), ("darwin", "x86_64")],
)
def test_every_requirement_is_pinned_within_its_range(system, machine):
    def applying(lines):
        platform = {"sys_platform": system, "platform_machine": machine}
        return [r for r in map(Requirement, lines) if not r.marker or r.marker.evaluate(platform)]

    lines = (ROOT / "constraints.txt").read_text(encoding="utf-8").splitlines()
    pins = applying(line for line in lines if not line.startswith("#"))
    versions = {pin.name: str(pin.specifier).removeprefix("==") for pin in pins if not pin.url}
    for group in (PROJECT["dependencies"], *PROJECT["optional-dependencies"].values()):
        for requirement in applying(group):
            assert versions[requirement.name] in requirement.specifier
    assert versions["numba"].startswith("0.62.") == ((system, machine) == ("darwin", "x86_64"))


def test_the_version_is_the_same_everywhere():
    assert PROJECT["version"] == fkcore.__version__
    assert f"\nversion: {fkcore.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
