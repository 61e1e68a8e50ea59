"""Everything that the sandbox remembers: typed records in one SQLite file that processes can share."""

from __future__ import annotations

import os
import secrets
import sqlite3
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import ClassVar, Final, TypeVar
from weakref import WeakSet

from pydantic import BaseModel, ConfigDict, Field

from keygrove.errors import InputError

FORMAT: Final = 1
_BUSY_SECONDS = 60
_LAST = chr(0x10FFFF)
_SCHEMA = (
    "CREATE TABLE records (kind TEXT, id TEXT, due REAL, value TEXT, PRIMARY KEY (kind, id))",
    "CREATE INDEX pending ON records (due) WHERE due IS NOT NULL",
    "CREATE TABLE trail (number INTEGER PRIMARY KEY, event TEXT)",
    "CREATE TABLE seen (what TEXT PRIMARY KEY)",
    "CREATE TABLE settings (clock_ahead REAL, secret BLOB)",
    f"PRAGMA user_version = {FORMAT}",
)
_KINDS: dict[str, type[Record]] = {}


class Stored(BaseModel):
    """A value kept as JSON. Field names are part of the stored format."""

    model_config = ConfigDict(ser_json_bytes="base64", val_json_bytes="base64")


class Record(Stored):
    """One resource. Ids begin with their owner, so that a listing is a range of the index."""

    kind: ClassVar[str]
    id: str

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if hasattr(cls, "kind"):
            _KINDS[cls.kind] = cls

    @property
    def due(self) -> float | None:
        """When time alone will next change this record."""
        return None

    def elapse(self, state: State, moment: float) -> None:
        """Make the change that was due at `moment`. Unless it says otherwise, a record expires."""
        state.delete(self)


class Tagged(Record):
    tags: dict[str, str] = Field(default_factory=dict)


R = TypeVar("R", bound=Record)


class _ForkGuard:
    """Holds a fork until no transaction is open: the child would have no thread to end one."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._watched: WeakSet[threading.RLock] = WeakSet()
        self._held: list[threading.RLock] = []

    def new_lock(self) -> threading.RLock:
        with self._lock:
            self._watched.add(lock := threading.RLock())
        return lock

    def hold(self) -> None:
        self._lock.acquire()
        self._held = list(self._watched)
        for lock in self._held:
            lock.acquire()

    def release(self) -> None:
        while self._held:
            self._held.pop().release()
        self._lock.release()


_forks = _ForkGuard()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_forks.hold, after_in_parent=_forks.release, after_in_child=_forks.release)


class State:
    """Use within `transaction()`, which shuts out every other thread and process."""

    def __init__(self, directory: Path) -> None:
        self._lock = _forks.new_lock()
        self.now = 0.0
        path = directory / "sandbox.db"
        try:
            directory.mkdir(mode=0o700, parents=True, exist_ok=True)
            if not path.exists():
                # SQLite gives its journal the same mode.
                path.touch(mode=0o600)
            if not (ignore := directory / ".gitignore").exists():
                ignore.write_text("*\n")
            self.database = sqlite3.connect(
                path, timeout=_BUSY_SECONDS, isolation_level=None, check_same_thread=False
            )
        except (OSError, sqlite3.Error) as error:
            raise InputError(f"Cannot keep the sandbox in {directory}: {error}.") from error
        try:
            self.secret = self._set_up()
        except (sqlite3.Error, InputError) as error:
            self.database.close()
            raise InputError(
                f"Cannot open the sandbox in {path}: {error}.",
                advice=f"Delete {directory} to start again with an empty sandbox.",
            ) from error

    def _set_up(self) -> bytes:
        deadline = time.monotonic() + _BUSY_SECONDS
        while True:
            try:
                self.database.execute("PRAGMA journal_mode = WAL")
                break
            except sqlite3.OperationalError as error:
                # Changing the journal mode does not wait for a lock as other statements do.
                if error.sqlite_errorcode != sqlite3.SQLITE_BUSY or time.monotonic() > deadline:
                    raise
                time.sleep(0.01)
        self.database.execute("PRAGMA synchronous = NORMAL")
        with self.database:
            self.database.execute("BEGIN IMMEDIATE")
            (found,) = self.database.execute("PRAGMA user_version").fetchone()
            if found > FORMAT:
                raise InputError(f"it has format {found}, which needs a newer keygrove")
            if not found:
                for statement in _SCHEMA:
                    self.database.execute(statement)
                self.database.execute("INSERT INTO settings VALUES (0, ?)", (secrets.token_bytes(32),))
            return bytes(self.database.execute("SELECT secret FROM settings").fetchone()[0])

    def close(self) -> None:
        with self._lock:
            self.database.close()

    def clock(self) -> float:
        with self._lock:
            (ahead,) = self.database.execute("SELECT clock_ahead FROM settings").fetchone()
        return time.time() + float(ahead)

    def advance(self, seconds: float) -> None:
        self.database.execute("UPDATE settings SET clock_ahead = clock_ahead + ?", (seconds,))

    @contextmanager
    def transaction(self) -> Iterator[State]:
        """Begins by letting whatever has fallen due happen, in order."""
        with self._lock, self.database:
            self.database.execute("BEGIN IMMEDIATE")
            self.now = self.clock()
            query = "SELECT kind, value, due FROM records WHERE due <= ? ORDER BY due LIMIT 1"
            while row := self.database.execute(query, (self.now,)).fetchone():
                _KINDS[row[0]].model_validate_json(row[1]).elapse(self, row[2])
            yield self

    @contextmanager
    def all_or_nothing(self) -> Iterator[None]:
        """Within a transaction, a part that an error undoes."""
        self.database.execute("SAVEPOINT part")
        try:
            yield
        except BaseException:
            self.database.execute("ROLLBACK TO part")
            raise

    def first_sight(self, what: str) -> bool:
        """True the first time that it is asked about `what`, and never again."""
        return self.database.execute("INSERT OR IGNORE INTO seen VALUES (?)", (what,)).rowcount == 1

    def get(self, kind: type[R], identifier: str) -> R | None:
        query = "SELECT value FROM records WHERE kind = ? AND id = ?"
        row = self.database.execute(query, (kind.kind, identifier)).fetchone()
        return kind.model_validate_json(row[0]) if row else None

    def load(self, kind: type[R], identifier: str) -> R:
        """A record that another one refers to, and that therefore exists."""
        if (record := self.get(kind, identifier)) is None:
            raise LookupError(f"{kind.kind} {identifier}")
        return record

    def each(self, kind: type[R], prefix: str = "", *, after: str = "") -> Iterator[R]:
        """Records in id order, read in batches so that the caller may write meanwhile."""
        query = "SELECT id, value FROM records WHERE kind = ? AND id >= ? AND id < ? ORDER BY id LIMIT 128"
        start = max(prefix, after + "\0") if after else prefix
        while True:
            rows = self.database.execute(query, (kind.kind, start, prefix + _LAST)).fetchall()
            yield from (kind.model_validate_json(value) for _, value in rows)
            if len(rows) < 128:
                return
            start = rows[-1][0] + "\0"

    def count(self, kind: type[Record], prefix: str) -> int:
        query = "SELECT count(*) FROM records WHERE kind = ? AND id >= ? AND id < ?"
        return int(self.database.execute(query, (kind.kind, prefix, prefix + _LAST)).fetchone()[0])

    def put(self, *records: Record) -> None:
        for record in records:
            row = (record.kind, record.id, record.due, record.model_dump_json())
            self.database.execute("REPLACE INTO records VALUES (?, ?, ?, ?)", row)

    def delete(self, record: Record) -> None:
        self.database.execute("DELETE FROM records WHERE kind = ? AND id = ?", (record.kind, record.id))

    def delete_each(self, kind: type[Record], prefix: str) -> None:
        query = "DELETE FROM records WHERE kind = ? AND id >= ? AND id < ?"
        self.database.execute(query, (kind.kind, prefix, prefix + _LAST))
