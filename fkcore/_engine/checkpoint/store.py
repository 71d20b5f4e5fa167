"""A checkpoint's file: an SQLite database, which survives a kill or a full disk at any moment.

It has two tables. ``facts`` holds JSON by name. ``work`` holds what `codec` makes, by key, each
with its owner: the loop that it serves, if any. Every row has a CRC-32. Version 2 differs from 1 in
its facts, and in cutting long values into parts.
"""

import contextlib
import itertools
import json
import sqlite3
import tempfile
import threading
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from . import codec

Change = tuple[str, tuple[Any, ...]]  # a statement and its values

VERSION = 2
_APPLICATION = int.from_bytes(b"fkck")
_WRITE_SECONDS = 0.5
_MOST_WAITING = 2**25  # bytes
_PART_BYTES = 2**28  # SQLite holds at most 1e9 in a value
_TABLES = (
    "CREATE TABLE facts (name TEXT PRIMARY KEY, content BLOB, crc INTEGER)",
    "CREATE TABLE work (key BLOB PRIMARY KEY, owner BLOB, content BLOB, crc INTEGER)",
    "CREATE INDEX by_owner ON work (owner)",
    f"PRAGMA application_id = {_APPLICATION}",
    f"PRAGMA user_version = {VERSION}",
)


class Store:
    """Holds the file for one run. Changes wait in memory, and a thread writes them together.

    A ``lazy`` one makes its file at the first write. An ``optional`` one lets writing fail.
    """

    def __init__(self, path: Path, lazy: bool = False, optional: bool = False) -> None:
        self.path, self.facts, self.version = path, dict[str, Any](), VERSION
        self.keys: set[bytes] = set()  # of the work that was there at the start
        self.frozen, self._optional = False, optional  # once frozen, it takes no change
        # Two locks, so that the run can add changes while the disk takes the last ones.
        self._lock, self._adding = threading.RLock(), threading.Lock()
        self._closing = threading.Event()
        self._waiting: list[Change] = []
        self._waiting_bytes, self._failure = 0, list[Exception]()
        self._database: Any = None
        if path.exists() or not lazy:
            self._connect()
        threading.Thread(target=self._keep_writing, name="fkcore-checkpoint", daemon=True).start()

    def find(self, key: bytes, objects: bool) -> list[Any]:
        """What was kept under this key, in a list of one entry or none."""
        if key not in self.keys:
            return []
        with self._lock, self._explained():
            query = "SELECT content FROM work WHERE key = ?"
            rows = (self._database.execute(query, [part]).fetchone() for part in _parts(key))
            content = b"".join(row[0] for row in itertools.takewhile(bool, rows))
        try:
            return [codec.decode(content, objects)] if content else []
        except codec.NeedsPickle:
            raise self.refusal("a model whose states are objects, which need pickle") from None

    def keep(
        self, key: bytes, thing: Any, objects: bool, owner: bytes = b"", replace: bool = False
    ) -> int:
        """The bytes kept: 0 for what cannot be, which is then computed again.

        With ``replace``, it takes the place of all the work whose owner begins with this one.
        """
        try:
            content = memoryview(codec.encode(thing, objects))
        except codec.NeedsPickle:
            return 0
        query = "DELETE FROM work WHERE owner BETWEEN ? AND ?"
        changes: list[Change] = [(query, (owner, owner + b"\xff" * 32))] if replace else []
        changes.append(("DELETE FROM work WHERE key > ? AND key < ?", (key + b"#", key + b"$")))
        for part, start in zip(_parts(key), range(0, len(content), _PART_BYTES), strict=False):
            piece = content[start : start + _PART_BYTES]
            row = part, owner, piece, zlib.crc32(piece, zlib.crc32(part))
            changes.append(("INSERT OR REPLACE INTO work VALUES (?, ?, ?, ?)", row))
        self._change(*changes, size=len(content))
        return len(content)

    def note(self, name: str, fact: Any) -> None:
        self.facts[name], content = fact, json.dumps(fact).encode()
        row = name, content, zlib.crc32(content, zlib.crc32(name.encode()))
        self._change(("INSERT OR REPLACE INTO facts VALUES (?, ?, ?)", row))

    def upgrade(self) -> None:
        """From version 1, whose unfinished blocks no later release can go on with."""
        unfinished = "DELETE FROM work WHERE length(owner) > 0"
        self._change((unfinished, ()), (f"PRAGMA user_version = {VERSION}", ()))

    def refusal(self, what: str, remedy: str = "") -> ValueError:
        return ValueError(
            f"The checkpoint {self.path} is from a call with {what}. It is left as it is. "
            f"Make that call again, or name another file.{remedy}"
        )

    def write(self) -> None:
        """All that is waiting, or nothing of it, and then nothing later either."""
        with self._lock:
            if self._failure:
                raise self._failure[0]
            if not (changes := self.drop_waiting()):
                return
            try:
                if not self._database:
                    self.path.parent.mkdir(exist_ok=True)
                    self._connect()
                with self._explained(), self._database:
                    for change in [("BEGIN", ()), *changes]:
                        self._database.execute(*change)
            except Exception as error:
                self.frozen = True
                if not self._optional:
                    self._failure.append(error)
                    raise

    def drop_waiting(self) -> list[Change]:
        with self._adding:
            changes, self._waiting, self._waiting_bytes = self._waiting, [], 0
        return changes

    def close(self) -> None:
        with self._lock:
            self._closing.set()
            try:
                if not self._failure:
                    self.write()
            finally:
                self.frozen = True  # for a thread that outlives an interrupted call
                if self._database:
                    self._database.close()

    def _connect(self) -> None:
        with self._explained():
            database = sqlite3.connect(
                self.path, 0.2, isolation_level=None, check_same_thread=False
            )
            try:
                self._open(database)
            except BaseException:
                database.close()
                raise
        self._database = database

    def _open(self, database: sqlite3.Connection) -> None:
        def ask(question: str) -> Any:
            return database.execute(question).fetchone()[0]

        database.execute("PRAGMA locking_mode = EXCLUSIVE")
        database.execute("PRAGMA trusted_schema = OFF")
        if self.path.stat().st_size == 0:
            database.execute("PRAGMA auto_vacuum = FULL")  # so that the file shrinks too
        with database:
            database.execute("BEGIN EXCLUSIVE")
            if not ask("PRAGMA application_id") and not ask("SELECT count(*) FROM sqlite_master"):
                if self.path.stat().st_size % ask("PRAGMA page_size"):  # one byte passes for none
                    raise sqlite3.DatabaseError("file is not a database")
                for table in _TABLES:
                    database.execute(table)
        if ask("PRAGMA application_id") != _APPLICATION:
            raise sqlite3.DatabaseError("it is another program's database")
        self.version = ask("PRAGMA user_version")
        if not 1 <= self.version <= VERSION:
            raise ValueError(
                f"The checkpoint {self.path} has format {self.version}, and this release of fkcore "
                f"reads up to {VERSION}. It is left as it is. Upgrade fkcore, or name another file."
            )
        if (verdict := ask("PRAGMA integrity_check")) != "ok":
            raise sqlite3.DatabaseError(verdict.splitlines()[-1])
        self.keys = {key for key, _ in _sound(database, "SELECT key, content, crc FROM work")}
        facts = _sound(database, "SELECT CAST(name AS BLOB), content, crc FROM facts")
        self.facts = {name.decode(): json.loads(content) for name, content in facts}

    def _change(self, *changes: Change, size: int = 0) -> None:
        if not self.frozen:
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
            busy = name.startswith(("SQLITE_BUSY", "SQLITE_LOCKED"))
            if name.endswith("LOCK") or (busy and not _has_locks(self.path.parent)):
                raise OSError(
                    f"The disk of the checkpoint {self.path} has no file locks, which keep two "
                    "runs apart. Name a file on another disk, or mount this one with locks."
                ) from None
            if busy:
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


def _parts(key: bytes) -> Iterator[bytes]:
    yield key
    yield from (b"%s#%d" % (key, number) for number in itertools.count(1))


def _sound(database: sqlite3.Connection, query: str) -> Iterator[tuple[bytes, bytes]]:
    for key, content, crc in database.execute(query):
        if {type(key), type(content)} != {bytes} or zlib.crc32(content, zlib.crc32(key)) != crc:
            raise sqlite3.DatabaseError("a checksum is wrong")
        yield key, content


def _has_locks(folder: Path) -> bool:
    """SQLite calls a disk without them busy, even for a file that nobody else can know of."""
    try:
        with (
            tempfile.TemporaryDirectory(dir=folder) as own,
            contextlib.closing(sqlite3.connect(Path(own, "lock"), 0)) as database,
        ):
            database.execute("BEGIN EXCLUSIVE")
    except sqlite3.OperationalError:
        return False
    except OSError:
        pass
    return True
