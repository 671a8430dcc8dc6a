"""The second step of a scan: what one path holds. A file is hashed and chunked in one read."""

from collections.abc import Iterator
from enum import Enum, auto

import msgspec

from syncd.model.paths import MAX_PATH
from syncd.model.record import EARLIEST_MTIME, LATEST_MTIME, Kind, Record, Row
from syncd.replica.hashing import digest
from syncd.replica.in_bulk import ReadAhead
from syncd.replica.replica import Replica
from syncd.replica.survey import Spelling
from syncd.storage import Changed, Entry, EntryKind, Missing, Permanent, Transient


class Sighting(msgspec.Struct, frozen=True, array_like=True, gc=False):
    path: bytes
    before: Row | None
    """What the index said when the path was looked at."""
    found: Record | None = None
    """Without a vector. None if nothing is there that is synced."""
    stamp: bytes | None = None
    racy: bool = False
    chunk_list: bytes | None = None


class Skipped(Enum):
    UNCHANGED = auto()
    TOO_LARGE = auto()
    BUSY = auto()
    """It changed while it was read."""


class Examiner:
    def __init__(self, replica: Replica, size_limit: int | None) -> None:
        self._replica, self._storage = replica, replica.storage
        self._size_limit = size_limit
        self._spelling = Spelling(replica)
        self._files = ReadAhead(self._storage)

    def examine_all(self, paths: list[bytes], rows: dict[bytes, Row]) -> Iterator[Sighting | Skipped]:
        ignores = self._replica.rules.ignores
        self._files = ReadAhead(self._storage, [path for path in paths if not ignores(path, False)])
        return self._replica.map(lambda path: self._examine(path, rows.get(path)), paths)

    def _examine(self, path: bytes, row: Row | None) -> Sighting | Skipped:
        self._replica.gate.check()
        try:
            if len(path) > MAX_PATH:
                raise Permanent(f"the path is longer than {MAX_PATH} bytes")
            self._spelling.check(path)
            if self._replica.rules.ignores(path, False) or (row and row.is_directory):
                return self._by_stat(path, row)
            try:
                return self._by_reading(path, row)
            except (_NotAFile, Permanent):
                return self._by_stat(path, row)
        except Missing:
            return _absent(path, row)
        except (Changed, _NotAFile):
            return Skipped.BUSY
        except (Permanent, Transient) as error:
            self._replica.raise_if_outage(error)
            self._replica.problems.add(path, str(error))
            return Skipped.UNCHANGED

    def _by_stat(self, path: bytes, row: Row | None) -> Sighting | Skipped:
        entry = self._storage.stat(path)
        is_directory = entry.kind is EntryKind.DIRECTORY
        if self._replica.rules.excludes(path, is_directory):
            # Only a change of kind proves that what was tracked has gone. A change of rules never does.
            return _absent(path, row) if row and row.holds_directory != is_directory else Skipped.UNCHANGED
        if entry.kind is EntryKind.FILE:
            return self._by_reading(path, row)
        if entry.kind is EntryKind.SPECIAL:
            self._replica.notices.add(path, "skipped: not a file, a directory or a link")
            return _absent(path, row)
        if row and row.stamp == entry.stamp and not row.racy:
            return Skipped.UNCHANGED
        if entry.kind is EntryKind.SYMLINK:
            link = Record(path, Kind.SYMLINK, 0, _mtime(entry), 0, entry.target)
            return Sighting(path, row, link, entry.stamp, entry.fresh)
        directory = Record(path, Kind.DIRECTORY, mode=_mode(entry, row, Kind.DIRECTORY))
        return Sighting(path, row, directory, entry.stamp)

    def _by_reading(self, path: bytes, row: Row | None) -> Sighting | Skipped:
        try:
            reader = self._files.open(path)
        except Changed:
            raise _NotAFile from None
        try:
            entry = reader.entry
            if row and row.stamp == entry.stamp and not row.racy:
                return Skipped.UNCHANGED
            if self._size_limit is not None and entry.size >= self._size_limit:
                return Skipped.TOO_LARGE
            content, chunk_list = digest(reader, self._replica.gate)
        finally:
            reader.close()
        file = Record(path, Kind.FILE, entry.size, _mtime(entry), _mode(entry, row, Kind.FILE), content)
        return Sighting(path, row, file, entry.stamp, entry.fresh, chunk_list)


class _NotAFile(Exception):
    pass


def _absent(path: bytes, row: Row | None) -> Sighting | Skipped:
    return Sighting(path, row) if row and row.stamp is not None else Skipped.UNCHANGED


def _mtime(entry: Entry) -> int:
    return max(EARLIEST_MTIME, min(entry.mtime_ns, LATEST_MTIME))


def _mode(entry: Entry, row: Row | None, kind: Kind) -> int:
    """A storage that knows no mode must not take away the one that a peer gave."""
    if entry.mode is not None:
        return entry.mode & 0o777
    if row and row.present and row.present.kind is kind:
        return row.present.mode
    return 0o755 if kind is Kind.DIRECTORY else 0o644
