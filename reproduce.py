"""Reproduce every figure and check every claim: python reproduce.py [--help]

Needs only Python 3.11 or later. If this interpreter lacks the dependencies, they are installed
into .venv beside this file, at the versions in constraints.txt.
"""

import sys

if sys.version_info < (3, 11):  # noqa: UP036
    sys.exit("fkcore needs Python 3.11 or later; this is " + sys.version.split()[0])

import contextlib
import hashlib
import importlib.metadata
import json
import os
import re
import runpy
import shutil
import signal
import sqlite3
import subprocess
import tomllib
from collections.abc import Iterator
from pathlib import Path

ROOT = Path(__file__).resolve().parent
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
LOCK = "fkcore-setup.lock"  # the first file in an environment made here, and the proof of that
STAMP = "fkcore-setup.json"  # the last: without it, the set-up was interrupted


def say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def missing(extras: set[str]) -> list[str]:
    """The requirements that this interpreter lacks, or has only in too old a version."""

    def release(version: str) -> list[int]:
        return [int(part) for part in re.findall(r"\d+", version)]

    wanted = PROJECT["dependencies"] + [
        line for extra in sorted(extras) for line in PROJECT["optional-dependencies"][extra]
    ]
    lacking = []
    for line in wanted:
        if ";" in line:  # a ceiling that only helps pip to find wheels
            continue
        names, oldest = line.split(">=")
        for name in re.findall(r"[\w.-]+", names):  # dask[distributed] is two packages
            try:
                if release(importlib.metadata.version(name)) < release(oldest):
                    lacking.append(f"{name}>={oldest}")
            except importlib.metadata.PackageNotFoundError:
                lacking.append(name)
    return lacking


def own_folder() -> Path:
    """Where this script may install: .venv, unless somebody else made that."""
    for folder in (ROOT / ".venv", ROOT / ".venv-fkcore"):
        unused = not os.path.lexists(folder) or (folder.is_dir() and not any(folder.iterdir()))
        if unused or (folder / LOCK).exists():
            return folder
    sys.exit("reproduce.py made neither .venv nor .venv-fkcore, so it leaves them alone. Move one.")


@contextlib.contextmanager
def locked(path: Path) -> Iterator[None]:
    """One set-up at a time. SQLite's lock works on every system, and ends with its process."""
    with contextlib.closing(sqlite3.connect(path, timeout=1)) as connection:
        waiting = False
        while True:
            try:
                connection.execute("BEGIN EXCLUSIVE")
                break
            except sqlite3.OperationalError as error:
                if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
                    raise
                if not waiting:
                    say("Waiting for another reproduce.py to finish its set-up.")
                waiting = True
        yield


def prepare(extras: set[str]) -> Path:
    """The interpreter of this script's own environment, made or completed as needed."""
    folder = own_folder()
    python = folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    pins = (ROOT / "constraints.txt").read_bytes() + repr((PROJECT, os.fsencode(ROOT))).encode()
    recipe = hashlib.sha256(pins).hexdigest()
    folder.mkdir(exist_ok=True)
    (folder / LOCK).touch()
    with locked(folder / LOCK):
        try:
            stamp = json.loads((folder / STAMP).read_bytes())
            sound, present = stamp["recipe"] == recipe and python.exists(), set(stamp["extras"])
        except (OSError, ValueError, KeyError, TypeError):
            sound, present = False, set()
        if sound and extras <= present:
            return python
        extras = extras | present
        lacking = missing(extras)
        if lacking:
            more = f" and {len(lacking) - 4} more" if len(lacking) > 4 else ""
            say(f"This Python is missing {', '.join(lacking[:4])}{more}.")
        say(f"Setting up {folder} from constraints.txt. This takes a minute or two, once.")
        (folder / STAMP).unlink(missing_ok=True)
        if not sound:
            create(folder)
        install(python, extras)
        (folder / STAMP).write_bytes(json.dumps({"recipe": recipe, "extras": [*extras]}).encode())
    return python


def create(folder: Path) -> None:
    """Make a new environment in place of whatever an earlier set-up left."""
    base = getattr(sys, "_base_executable", sys.executable)  # this one may be in the folder
    for path in folder.iterdir():
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        elif not path.name.startswith(LOCK):
            path.unlink()
    if subprocess.call([base, "-m", "venv", folder], stdout=sys.stderr):
        sys.exit("Could not make the environment. On Debian or Ubuntu, install python3-venv.")


def install(python: Path, extras: set[str]) -> None:
    """Install the pinned dependencies, and this checkout as an editable package."""
    target = f".[{','.join(sorted(extras))}]" if extras else "."
    pip = ["-m", "pip", "install", "--disable-pip-version-check", "--require-virtualenv"]
    # With PYTHONPATH, pip would take packages from elsewhere for installed.
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    command = [str(python), *pip, "-c", "constraints.txt", "-e", target]
    log = python.parents[1] / "pip.log"
    with log.open("wb") as stream:
        status = subprocess.call(command, cwd=ROOT, env=environment, stdout=stream, stderr=stream)
    if status:
        say("\n".join(log.read_text(encoding="utf-8", errors="replace").splitlines()[-20:]))
        sys.exit(f"pip failed; all that it said is in {log}. Run this command again to retry.")
    # Python 3.11 reads these files in the locale's encoding, and stops at an accent in the path.
    for link in python.parents[1].glob("[Ll]ib/**/site-packages/*fkcore*.pth"):
        link.write_text(os.path.relpath(ROOT, link.parent) + "\n", encoding="ascii")


def main() -> int:
    # Parsed first, so that --help and a misspelt option need no installation.
    parse = runpy.run_path(str(ROOT / "fkcore" / "workbook" / "_options.py"))["parse_launcher"]
    options = parse(sys.argv[1:])
    if options.setup:
        print(prepare(set(PROJECT["optional-dependencies"])))
        return 0
    extras = {extra for extra in ("test", "book") if getattr(options, extra)}
    in_own = Path(sys.prefix).resolve().parent == ROOT and (Path(sys.prefix) / LOCK).exists()
    python = prepare(extras) if in_own or missing(extras) else sys.executable
    path = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    environment = os.environ | {"PYTHONPATH": path}
    command = [str(python), "-P", "-m", "fkcore.workbook", "reproduce", "--workbook", str(ROOT)]
    if os.name == "posix":
        os.execve(python, command + sys.argv[1:], environment)
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the console sends Ctrl-C to the child as well
    return subprocess.call(command + sys.argv[1:], env=environment)


if __name__ == "__main__":
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        say("\nInterrupted. The next run starts the set-up again.")
        sys.exit(130)
    except (OSError, sqlite3.Error) as error:
        sys.exit(f"reproduce.py could not set up its environment: {error}")
