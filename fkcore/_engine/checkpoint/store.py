"""The checkpoint's file: an SQLite database, which survives a kill or a full disk at any moment.

Version 1 has two tables. ``facts`` holds JSON by name. ``work`` holds what `codec` makes, by key,
each with its owner: the block or the loop that it serves, if any. The work *of* an owner is that of
every owner that begins with it. Every row has a CRC-32.
"""

import bisect
import contextlib
import json
import sqlite3
import threading
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

Change = tuple[str, tuple[Any, ...]]  # a statement and its values

VERSION = 1
_APPLICATION = int.from_bytes(b"fkck")
_WRITE_SECONDS = 0.5
_MOST_WAITING = 2**25  # bytes
_OF_AN_OWNER = "owner BETWEEN ? AND ?"
_TABLES = (
    "CREATE TABLE facts (name TEXT PRIMARY KEY, content BLOB, crc INTEGER)",
    "CREATE TABLE work (key BLOB PRIMARY KEY, owner BLOB, content BLOB, crc INTEGER)",
    "CREATE INDEX by_owner ON work (owner)",
    f"PRAGMA application_id = {_APPLICATION}",
    f"PRAGMA user_version = {VERSION}",
)


class Store:
    """Holds the file for one run. Changes wait in memory, and a thread writes them together."""

    def __init__(self, path: Path) -> None:
        self.path, self.facts = path, dict[str, Any]()
        self.keys: set[bytes] = set()  # of the work that was there at the start
        # Two locks, so that the run can add changes while the disk takes the last ones.
        self._lock, self._adding = threading.RLock(), threading.Lock()
        self._closing = threading.Event()
        self._waiting: list[Change] = []
        self._waiting_bytes, self._failure = 0, list[Exception]()
        self._was_there = path.exists()
        if path.is_dir() or not path.parent.is_dir():
            raise OSError(f"checkpoint must name a file in a folder that exists, not {path}.")
        with self._explained():
            self._database = sqlite3.connect(
                path, 0.2, isolation_level=None, check_same_thread=False
            )
        try:
            with self._explained():
                self._open()
        except BaseException:
            self._database.close()
            raise
        threading.Thread(target=self._keep_writing, name="fkcore-checkpoint", daemon=True).start()

    def get(self, key: bytes) -> bytes | None:
        if key not in self.keys:
            return None
        with self._lock, self._explained():
            row = self._database.execute("SELECT content FROM work WHERE key = ?", [key]).fetchone()
        return row and row[0]

    def put(self, key: bytes, owner: bytes, content: bytes) -> None:
        self._change(_putting(key, owner, content), size=len(content))

    def has_work_of(self, owner: bytes) -> bool:
        place = bisect.bisect_left(self._owners, owner)
        return place < len(self._owners) and self._owners[place].startswith(owner)

    def work_of(self, owner: bytes) -> Iterator[tuple[bytes, bytes, bytes]]:
        """The keys, owners and contents that were there at the start, read one at a time."""
        with self._lock, self._explained():
            query = f"SELECT key, owner FROM work WHERE {_OF_AN_OWNER}"
            rows = self._database.execute(query, _span(owner)).fetchall()
        return ((key, own, content) for key, own in rows if (content := self.get(key)))

    def forget(self, owner: bytes) -> None:
        self._change(_forgetting(owner))

    def replace(self, key: bytes, owner: bytes, content: bytes) -> None:
        """Put this in the place of all the owner's work, in one step. No owner means all work."""
        self._change(_forgetting(owner), _putting(key, owner, content), size=len(content))

    def note(self, name: str, fact: Any) -> None:
        self.facts[name], content = fact, json.dumps(fact).encode()
        row = name, content, zlib.crc32(content, zlib.crc32(name.encode()))
        self._change(("INSERT OR REPLACE INTO facts VALUES (?, ?, ?)", row))

    def write(self) -> None:
        """All that is waiting, or nothing of it, and then nothing later either."""
        with self._lock:
            if self._failure:
                raise self._failure[0]
            with self._adding:
                changes, self._waiting, self._waiting_bytes = self._waiting, [], 0
            try:
                with self._explained(), self._database:
                    for change in [("BEGIN", ()), *changes] if changes else []:
                        self._database.execute(*change)
            except Exception as error:
                self._failure.append(error)
                raise

    def close(self) -> None:
        with self._lock:
            self._closing.set()
            try:
                if not self._failure:
                    self.write()
            finally:
                self._database.close()
        if not self._was_there and not self.facts:  # the call was refused before it began
            self.path.unlink(missing_ok=True)

    def _open(self) -> None:
        def ask(question: str) -> Any:
            return self._database.execute(question).fetchone()[0]

        self._database.execute("PRAGMA locking_mode = EXCLUSIVE")
        self._database.execute("PRAGMA trusted_schema = OFF")
        if self.path.stat().st_size == 0:
            self._database.execute("PRAGMA auto_vacuum = FULL")  # so that the file shrinks too
        with self._database:
            self._database.execute("BEGIN EXCLUSIVE")
            if not ask("PRAGMA application_id") and not ask("SELECT count(*) FROM sqlite_master"):
                if self.path.stat().st_size % ask(
                    "PRAGMA page_size"
                ):  # SQLite takes a byte for none
                    raise sqlite3.DatabaseError("file is not a database")
                for table in _TABLES:
                    self._database.execute(table)
        if ask("PRAGMA application_id") != _APPLICATION:
            raise sqlite3.DatabaseError("it is another program's database")
        if (version := ask("PRAGMA user_version")) != VERSION:
            raise ValueError(
                f"The checkpoint {self.path} has format {version}, and this release of fkcore "
                f"reads {VERSION}. It is left as it is. Upgrade fkcore, or name another file."
            )
        if (verdict := ask("PRAGMA integrity_check")) != "ok":
            raise sqlite3.DatabaseError(verdict.splitlines()[-1])
        self.keys = {key for key, _ in self._sound("SELECT key, content, crc FROM work")}
        owners = self._database.execute("SELECT DISTINCT CAST(owner AS BLOB) FROM work")
        self._owners = sorted(owner or b"" for [owner] in owners)
        facts = self._sound("SELECT CAST(name AS BLOB), content, crc FROM facts")
        self.facts = {name.decode(): json.loads(content) for name, content in facts}

    def _sound(self, query: str) -> Iterator[tuple[bytes, bytes]]:
        for key, content, crc in self._database.execute(query):
            if {type(key), type(content)} != {bytes} or zlib.crc32(content, zlib.crc32(key)) != crc:
                raise sqlite3.DatabaseError("a checksum is wrong")
            yield key, content

    def _change(self, *changes: Change, size: int = 0) -> None:
        if self._closing.is_set():
            return  # a thread that outlives an interrupted call
        with self._adding:
            self._waiting += changes
            self._waiting_bytes += size
        if self._failure or self._waiting_bytes > _MOST_WAITING:
            self.write()

    def _keep_writing(self) -> None:
        with contextlib.suppress(Exception):  # the run meets the failure at its next change
            while not self._closing.wait(_WRITE_SECONDS):
                with self._lock:
                    if not self._closing.is_set():
                        self.write()

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.DatabaseError, UnicodeDecodeError) as error:
            name = getattr(error, "sqlite_errorname", "")
            if name.startswith(("SQLITE_BUSY", "SQLITE_LOCKED")):
                raise RuntimeError(
                    f"The checkpoint {self.path} is in use by another run. Wait for that to end, "
                    "or name another file."
                ) from None
            if name.startswith(("SQLITE_FULL", "SQLITE_IOERR", "SQLITE_READONLY", "SQLITE_CANT")):
                raise OSError(
                    f"Cannot write the checkpoint {self.path}: {error}. What it held is safe. "
                    "Check the disk's free space and the folder's permissions, and call again."
                ) from None
            raise ValueError(
                f"{self.path} is damaged, or is not a checkpoint of fkcore: {error}. It is left "
                "as it is. Restore a copy, or name another file to start again."
            ) from None


def _span(owner: bytes) -> tuple[bytes, bytes]:
    return owner, owner + b"\xff" * 32


def _forgetting(owner: bytes) -> Change:
    return f"DELETE FROM work WHERE {_OF_AN_OWNER}", _span(owner)


def _putting(key: bytes, owner: bytes, content: bytes) -> Change:
    row = key, owner, content, zlib.crc32(content, zlib.crc32(key))
    return "INSERT OR REPLACE INTO work VALUES (?, ?, ?, ?)", row
