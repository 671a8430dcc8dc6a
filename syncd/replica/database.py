"""The SQLite file behind a replica: its schema, its version, and what happens when it fails."""

import sqlite3
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import chain
from pathlib import Path
from typing import Any, NoReturn, TypeVar

import msgspec

from syncd.errors import SyncdError
from syncd.storage import Transient

T = TypeVar("T")

SCHEMA_VERSION = 1

_SCHEMA = f"""
BEGIN;
CREATE TABLE meta (name TEXT PRIMARY KEY, value BLOB NOT NULL) WITHOUT ROWID;

CREATE TABLE entries (
    seq INTEGER PRIMARY KEY,    -- the log: each new version goes to its end; negative if never announced
    place BLOB NOT NULL UNIQUE, -- parent, NUL, name: a directory's children are one range
    record BLOB, stamp BLOB, racy INTEGER NOT NULL, drift BLOB,
    key BLOB, fingerprint BLOB, size INTEGER, conflict INTEGER NOT NULL
);
CREATE INDEX entries_by_content ON entries (fingerprint, size) WHERE fingerprint IS NOT NULL;
CREATE INDEX entries_adrift ON entries (seq) WHERE drift IS NOT NULL;
CREATE INDEX entries_in_conflict ON entries (seq) WHERE conflict;

CREATE TABLE chunks (content BLOB PRIMARY KEY, list BLOB NOT NULL);
CREATE TABLE rules (path BLOB PRIMARY KEY, stamp BLOB NOT NULL, content BLOB NOT NULL);
CREATE TABLE peers (number INTEGER PRIMARY KEY, id TEXT NOT NULL UNIQUE, agreement BLOB);

CREATE TABLE inbox (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    peer INTEGER NOT NULL, path BLOB NOT NULL, record BLOB NOT NULL, size INTEGER NOT NULL,
    state INTEGER NOT NULL, phase INTEGER NOT NULL,
    deletes BLOB,               -- the fingerprint of the content that it would delete
    approved INTEGER NOT NULL DEFAULT 0, tries INTEGER NOT NULL DEFAULT 0, retry_at INTEGER, reason TEXT,
    UNIQUE (path, peer)
);
CREATE INDEX inbox_in_order ON inbox (state, peer, phase, path);
CREATE INDEX inbox_by_content ON inbox (deletes) WHERE deletes IS NOT NULL;
CREATE INDEX inbox_by_time ON inbox (retry_at) WHERE retry_at IS NOT NULL;
PRAGMA user_version = {SCHEMA_VERSION};
COMMIT;
"""

_VALUES_PER_QUERY = 500
_CACHE_KIB = 12 << 10

# Without an adapter, sqlite3 raises and catches two errors for each such value before it binds it.
sqlite3.register_adapter(bytes, bytearray)
sqlite3.register_adapter(bool, int)
sqlite3.register_adapter(type(None), dict[None, None]().get)


class IndexDamaged(Transient):
    """The file is not a sound index. It can be set aside and rebuilt."""


class IndexTooNew(SyncdError):
    pass


class Database:
    """One connection, shared by threads. After any failure it refuses all work, because what its users
    hold in memory may no longer match the file."""

    def __init__(self, path: Path | None) -> None:
        """`path` is None for an index that lives in memory."""
        self.path = path
        self.lock = threading.RLock()
        self._failure: SyncdError | None = None
        try:
            self._sql = sqlite3.connect(path or ":memory:", isolation_level=None, check_same_thread=False)
        except sqlite3.Error as error:
            self.fail(error)
        try:
            self._prepare()
        except BaseException:
            self._sql.close()
            raise

    def _prepare(self) -> None:
        version = self.value("PRAGMA user_version")
        if version > SCHEMA_VERSION:
            raise IndexTooNew(
                f"the index {self.path} has format {version}, and this syncd reads only up to "
                f"{SCHEMA_VERSION}. Nothing was touched: upgrade syncd"
            )
        for pragma in ("journal_mode = WAL", "synchronous = FULL", f"cache_size = -{_CACHE_KIB}"):
            self.query(f"PRAGMA {pragma}")
        if version < 1:
            try:
                self._sql.executescript(_SCHEMA)
            except sqlite3.Error as error:
                self.fail(error)

    def close(self) -> None:
        with self.lock, suppress(sqlite3.Error):
            self._failure = self._failure or Transient("the index is closed")
            self._sql.close()

    def fail(self, error: Exception) -> NoReturn:
        code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_CORRUPT) & 0xFF
        damage = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR)
        if code in damage:
            self._failure = IndexDamaged(f"the index {self.path} is damaged: {error}")
        else:
            self._failure = Transient(f"cannot use the index {self.path}: {error}")
        raise self._failure from error

    def query(self, sql: str, *values: object) -> list[Any]:
        with self.lock:
            if self._failure:
                raise self._failure
            try:
                return self._sql.execute(sql, values).fetchall()
            except sqlite3.Error as error:
                self.fail(error)

    def value(self, sql: str, *values: object) -> Any:
        """The first column of the first row, or None."""
        rows = self.query(sql, *values)
        return rows[0][0] if rows else None

    def query_in(self, sql: str, among: Sequence[object], *values: object) -> list[Any]:
        """Run `sql` for all of `among`, which stands where it says `{}`, after its other values."""
        rows = []
        for start in range(0, len(among), _VALUES_PER_QUERY):
            some = among[start : start + _VALUES_PER_QUERY]
            rows += self.query(sql.format(",".join(["(?)"] * len(some))), *values, *some)
        return rows

    def insert(self, into: str, rows: Sequence[Sequence[object]]) -> None:
        """Insert or replace. Many rows to a statement, since each statement gives up the GIL."""
        for start in range(0, len(rows), _VALUES_PER_QUERY):
            some = rows[start : start + _VALUES_PER_QUERY]
            marks = ",".join(["(" + ",".join("?" * len(some[0])) + ")"] * len(some))
            self.query(f"INSERT OR REPLACE INTO {into} VALUES {marks}", *chain.from_iterable(some))

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """All or nothing, and durable when the outermost one ends."""
        with self.lock:
            if not self._failure and self._sql.in_transaction:
                yield
                return
            self.query("BEGIN IMMEDIATE")
            try:
                yield
                self.query("COMMIT")
            except BaseException as error:
                self._failure = self._failure or Transient(f"an index write was cut short: {error!r}")
                with suppress(sqlite3.Error):
                    self._sql.rollback()
                raise

    def decode(self, packed: bytes, kind: type[T]) -> T:
        try:
            return msgspec.msgpack.decode(packed, type=kind)
        except (msgspec.DecodeError, TypeError, UnicodeError) as error:
            self.fail(error)

    def get(self, name: str, kind: type[T]) -> T | None:
        packed = self.value("SELECT value FROM meta WHERE name = ?", name)
        return None if packed is None else self.decode(packed, kind)

    def set(self, name: str, value: object) -> None:
        self.insert("meta", [(name, msgspec.msgpack.encode(value))])


def set_aside(path: Path) -> Path:
    """Move a closed index out of the way, in place of the last one that was."""
    aside = path.with_name(path.name + ".old")
    try:
        for suffix in ("-shm", "-wal", ""):
            Path(f"{aside}{suffix}").unlink(missing_ok=True)
            with suppress(FileNotFoundError):
                Path(f"{path}{suffix}").replace(f"{aside}{suffix}")
    except OSError as error:
        raise Transient(f"cannot set the index {path} aside: {error.strerror}") from error
    return aside
