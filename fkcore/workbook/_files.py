"""Reading and writing the workbook's files, the same on every system."""

import contextlib
import itertools
import json
import os
import sqlite3
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

ABOUT = "fkcore"  # in an output's metadata: the name and caption of a figure or a table
INDEX = "report.json"  # what one notebook made; written by Report, read by the runner
LOCK = ".fkcore.lock"  # empty, and never removed: another run may be waiting on it
RUN_VARIABLE = "FKCORE_RUN"  # how the runner tells Report the notebook and the changed parameters


class UsageError(Exception):
    """A request that cannot be met; its message is all that the user needs to see."""


def json_text(content: Any) -> str:
    """Strict JSON that diffs well."""
    return json.dumps(content, indent=1, ensure_ascii=False, allow_nan=False) + "\n"


def read_json(path: Path) -> Any:
    """Read JSON in UTF-8, -16 or -32, with or without a byte-order mark."""
    try:
        return json.loads(path.read_bytes())
    except UnicodeDecodeError as error:
        raise ValueError(f"byte {error.start} is not UTF-8; save the file as UTF-8") from None


def write_all(files: Mapping[Path, bytes]) -> None:
    """Replace all the files, or on a full disk none: each moves in only when all are written."""
    partials: dict[Path, Path] = {}
    new_folders: set[Path] = set()
    try:
        for path, content in files.items():
            if path.is_file() and path.read_bytes() == content:
                continue
            new_folders.update(itertools.takewhile(lambda up: not up.exists(), path.parents))
            path.parent.mkdir(parents=True, exist_ok=True)
            partials[path] = path.with_name(f".{path.name}.{os.getpid()}.partial")
            partials[path].write_bytes(content)
        for path, partial in partials.items():
            partial.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None  # a write names no file
    finally:
        for partial in partials.values():
            partial.unlink(missing_ok=True)
        for folder in sorted(new_folders, reverse=True):
            with contextlib.suppress(OSError):
                folder.rmdir()  # succeeds only if nothing moved in


def mirror(source: Path, target: Path) -> None:
    """Make `target` a copy of the folder `source`, or on a full disk leave it as it is."""
    copies = {target / path.relative_to(source): path for path in source.rglob("*")}
    write_all({copy: path.read_bytes() for copy, path in copies.items() if path.is_file()})
    for path in sorted(set(target.rglob("*")) - copies.keys(), reverse=True):
        if path.is_dir() and not path.is_symlink():
            path.rmdir()
        else:
            path.unlink()


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 with the line ends as they are, whatever the locale."""
    write_all({path: text.encode("utf-8")})


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """One writer at a time. SQLite's lock works on every system, and ends with its process."""
    folder.mkdir(parents=True, exist_ok=True)
    if not (folder / LOCK).exists():
        (folder / LOCK).touch()  # SQLite would not say why it cannot
    with contextlib.closing(sqlite3.connect(folder / LOCK, timeout=0.2)) as connection:
        while True:
            try:
                connection.execute("PRAGMA journal_mode = OFF")
                connection.execute("BEGIN EXCLUSIVE")
                break
            except sqlite3.DatabaseError as error:
                # Some network disks have no locks.
                if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
                    print(f"Cannot lock {folder} ({error}), so let no other run write there now.")
                    break
        yield
