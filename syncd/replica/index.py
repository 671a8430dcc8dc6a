"""What a replica knows about each path, in the order it learnt it, with a running sketch of the whole."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import Any
from weakref import WeakSet

import msgspec
from msgspec.structs import replace

from syncd.model import conflict
from syncd.model.paths import name_of, parent_of
from syncd.model.record import FINGERPRINT_BYTES, Kind, Record, Row
from syncd.replica.database import Database
from syncd.strings.iblt import CellFormat, RatelessEncoder, toggle

CELLS = CellFormat(key_bytes=8, check_bytes=4)
KEPT_CELLS = 64
PAGE = 2048

_COLUMNS = "place, record, stamp, racy, drift, seq"
_encode = msgspec.msgpack.Encoder().encode


class Totals(msgspec.Struct):
    head: int = 0
    """The end of the log."""
    unannounced: int = 0
    records: int = 0
    files: int = 0
    size: int = 0
    cells: bytearray = msgspec.field(default_factory=lambda: bytearray(KEPT_CELLS * CELLS.cell_bytes))


def _place(path: bytes) -> bytes:
    parent, _, name = path.rpartition(b"/")
    return parent + b"\0" + name


def _is_file_with(row: Row | None, start_of_hash: bytes) -> bool:
    record = row.record if row else None
    return record is not None and record.kind is Kind.FILE and record.content.startswith(start_of_hash)


class Index:
    def __init__(self, db: Database) -> None:
        self._db = db
        self.totals = db.get("totals", Totals) or Totals()
        self._sketches: WeakSet[Sketch] = WeakSet()

    def rows(self, paths: Iterable[bytes]) -> dict[bytes, Row]:
        places = [_place(path) for path in paths]
        found = self._db.query_in(f"SELECT {_COLUMNS} FROM entries WHERE place IN ({{}})", places)
        return {row.path: row for row in map(self._row, found)}

    def row(self, path: bytes) -> Row | None:
        return self.rows([path]).get(path)

    def stamps(self, directory: bytes) -> dict[bytes, bytes]:
        """The stamp of each name in `directory`. A racy one is empty, and so matches nothing."""
        return dict(
            self._db.query(
                "SELECT substr(place, ?), CASE WHEN racy THEN x'' ELSE stamp END FROM entries "
                "WHERE place > ? AND place < ? AND stamp IS NOT NULL",
                len(directory) + 2,
                directory + b"\0",
                directory + b"\1",
            )
        )

    def children(self, directory: bytes) -> Iterator[Row]:
        """The rows directly in `directory` that have something on the storage."""
        return self._between(directory + b"\0", directory + b"\1")

    def below(self, directory: bytes) -> Iterator[Row]:
        """The same at every depth, each directory after what is in it."""
        if directory:
            yield from self._between(directory + b"/", directory + b"0")
            yield from self.children(directory)
        else:
            yield from self._between(b"", b"\xff" * 8192)

    def everything(self) -> Iterator[list[Row]]:
        return self._pages("1")

    def adrift(self) -> Iterator[list[Row]]:
        return self._pages("drift IS NOT NULL")

    def count_adrift(self) -> int:
        return int(self._db.value("SELECT count(*) FROM entries WHERE drift IS NOT NULL"))

    def count_conflict_copies(self) -> int:
        return int(self._db.value("SELECT count(*) FROM entries WHERE conflict"))

    def conflict_copies(self) -> Iterator[list[Row]]:
        return self._pages("conflict")

    def original_of(self, copy: Record) -> Row | None:
        """The copy of a long name was shortened, so its original is the one neighbour that starts so."""
        parsed = conflict.parse_conflict(copy.path)
        row = self.row(parsed[0]) if parsed else None
        if not parsed or (row and row.present) or len(name_of(copy.path)) < 250:
            return row
        stem, _, ending = copy.path.rpartition(conflict.MARK)
        extension = b"".join(ending.partition(b".")[1:])
        neighbours = [
            row
            for row in self.children(parent_of(copy.path))
            if row.path.startswith(stem)
            and row.path.endswith(extension)
            and not conflict.parse_conflict(row.path)
        ]
        # Unless the copy has been edited, its name also tells which of them it was made from.
        named = [
            row for row in neighbours if conflict.conflict_path(replace(copy, path=row.path)) == copy.path
        ]
        neighbours = named or neighbours
        return neighbours[0] if len(neighbours) == 1 else None

    def holders(self, fingerprints: Sequence[bytes], condition: str = "1") -> dict[bytes, Row]:
        """For each fingerprint, one row that has such content on the storage."""
        found = self._db.query_in(
            f"WITH wanted(print) AS (VALUES {{}}) SELECT print, {_COLUMNS} FROM wanted CROSS JOIN entries "
            f"ON seq = (SELECT seq FROM entries WHERE fingerprint = print AND {condition} "
            "ORDER BY size DESC, seq DESC)",
            fingerprints,
        )
        return {columns[0]: self._row(columns[1:]) for columns in found}

    def ambiguous(self, fingerprints: Sequence[bytes]) -> set[bytes]:
        """Those that files of different sizes have. Chance will not do that, but 2^32 tries will."""
        sizes = "FROM entries WHERE fingerprint = print"
        found = self._db.query_in(
            "WITH wanted(print) AS (VALUES {}) SELECT print FROM wanted "
            f"WHERE (SELECT min(size) {sizes}) < (SELECT max(size) {sizes})",
            fingerprints,
        )
        return {fingerprint for (fingerprint,) in found}

    def announced_holders(self, hashes: Sequence[bytes]) -> list[Row | None]:
        """For each start of a BLAKE3, a row that peers were told has that file."""
        if len(hashes[0]) == FINGERPRINT_BYTES:
            holders = self.holders(hashes, "drift IS NULL")
            return [
                holders.get(start) if _is_file_with(holders.get(start), start) else None for start in hashes
            ]
        sql = f"SELECT {_COLUMNS} FROM entries WHERE fingerprint = ? AND drift IS NULL LIMIT 64"
        candidates = (map(self._row, self._db.query(sql, whole[:FINGERPRINT_BYTES])) for whole in hashes)
        return [
            next((row for row in rows if _is_file_with(row, whole)), None)
            for rows, whole in zip(candidates, hashes, strict=True)
        ]

    def log(self, after: int, until: int) -> Iterator[list[Record]]:
        """The records that took their place in that stretch of the log, and have not changed since."""
        sql = f"SELECT seq, record FROM entries WHERE seq > ? AND seq <= ? ORDER BY seq LIMIT {PAGE}"
        while page := self._db.query(sql, after, until):
            yield [self._db.decode(packed, Record) for _, packed in page]
            after = page[-1][0]

    def log_length(self, after: int, until: int) -> int:
        return int(self._db.value("SELECT count(*) FROM entries WHERE seq > ? AND seq <= ?", after, until))

    def with_keys(self, keys: Collection[bytes]) -> Iterator[list[Record]]:
        """Keys have no index of their own, which would slow every write for the sake of a rare repair."""
        if not keys:
            return
        for page in self._keys():
            wanted = [seq for seq, key in page if key in keys]
            if found := self._db.query_in("SELECT record FROM entries WHERE seq IN ({})", wanted):
                yield [self._db.decode(packed, Record) for (packed,) in found]

    def chunk_list(self, content: bytes) -> bytes | None:
        packed: bytes | None = self._db.value("SELECT list FROM chunks WHERE content = ?", content)
        return packed

    def save_chunk_list(self, content: bytes, packed: bytes) -> None:
        self._db.insert("chunks", [(content, packed)])

    def drop_unused_chunk_lists(self) -> None:
        self._db.query(
            "DELETE FROM chunks WHERE NOT EXISTS "
            f"(SELECT 1 FROM entries WHERE fingerprint = substr(content, 1, {FINGERPRINT_BYTES}))"
        )

    def write(self, changes: Iterable[tuple[Row | None, Row | None]]) -> None:
        """Replace each row as it was read by its new state. None on the right forgets the path."""
        totals, toggled, written, forgotten = self.totals, [], [], []
        with self._db.transaction():
            for old, new in changes:
                old_key = old.record.key if old and old.record else None
                new_key = new.record.key if new and new.record else None
                if old_key != new_key:
                    toggled += [key for key in (old_key, new_key) if key]
                    totals.records += bool(new_key) - bool(old_key)
                if old:
                    self._count(old, -1)
                if new:
                    self._count(new, 1)
                    written.append(self._columns(new, new_key, self._seq(old, new, old_key != new_key)))
                elif old:
                    forgotten.append(old.seq)
            self._db.query_in("DELETE FROM entries WHERE seq IN ({})", forgotten)
            self._db.insert("entries", written)
            keys = b"".join(toggled)
            toggle(CELLS, totals.cells, keys)
            for sketch in self._sketches:
                sketch.undo(keys)
            self._db.set("totals", totals)

    def sketch(self, extra_keys: bytes = b"") -> "Sketch":
        """The cells of the records as they are now, whatever happens to them later."""
        with self._db.lock:
            sketch = Sketch(self, extra_keys)
            self._sketches.add(sketch)
            return sketch

    def encoder_for(self, sketch: "Sketch") -> RatelessEncoder:
        with self._db.lock:
            self._sketches.discard(sketch)
            pages = (b"".join(key for _, key in page) for page in self._keys())
            return RatelessEncoder(CELLS, b"".join([*pages, *sketch.corrections]))

    def _seq(self, old: Row | None, new: Row, revised: bool) -> int:
        # A version that can be served again is news too: peers gave up on it while it had drifted.
        if new.record and (revised or (old and old.drift and not new.drift)):
            self.totals.head += 1
            return self.totals.head
        if old and not revised:
            return old.seq
        self.totals.unannounced -= 1
        return self.totals.unannounced

    def _count(self, row: Row, sign: int) -> None:
        if (present := row.present) and present.kind is not Kind.DIRECTORY:
            self.totals.files += sign
            self.totals.size += sign * present.size

    @staticmethod
    def _columns(row: Row, key: bytes | None, seq: int) -> tuple[object, ...]:
        present = row.present
        record = _encode(row.record) if row.record else None
        drift = _encode(row.drift) if row.drift else None
        is_copy = bool(present and conflict.MARK in row.path and conflict.parse_conflict(row.path))
        fingerprint, size = (present.fingerprint, present.size) if present else (None, None)
        return seq, _place(row.path), record, row.stamp, row.racy, drift, key, fingerprint, size, is_copy

    def _row(self, columns: Sequence[Any]) -> Row:
        place, record, stamp, racy, drift, seq = columns
        return Row(
            place.replace(b"\0", b"/").removeprefix(b"/"),
            record and self._db.decode(record, Record),
            stamp,
            bool(racy),
            drift and self._db.decode(drift, Record),
            seq,
        )

    def _between(self, low: bytes, high: bytes) -> Iterator[Row]:
        sql = (
            f"SELECT {_COLUMNS} FROM entries WHERE place > ? AND place < ? AND stamp IS NOT NULL "
            f"ORDER BY place DESC LIMIT {PAGE}"
        )
        while page := self._db.query(sql, low, high):
            yield from map(self._row, page)
            high = page[-1][0]

    def _pages(self, condition: str) -> Iterator[list[Row]]:
        after, until = self.totals.unannounced - 1, self.totals.head
        sql = f"SELECT {_COLUMNS} FROM entries WHERE {condition} AND seq > ? AND seq <= ?"
        while page := self._db.query(f"{sql} ORDER BY seq LIMIT {PAGE}", after, until):
            yield [self._row(columns) for columns in page]
            after = page[-1][-1]

    def _keys(self) -> Iterator[list[tuple[int, bytes]]]:
        after, sql = 0, f"SELECT seq, key FROM entries WHERE seq > ? ORDER BY seq LIMIT {PAGE}"
        while page := self._db.query(sql, after):
            yield page
            after = page[-1][0]


class Sketch:
    """The rateless cells of an index at one moment. The first are at hand; more cost a pass over the keys."""

    def __init__(self, index: Index, extra_keys: bytes) -> None:
        self.head = index.totals.head
        self.count = index.totals.records + len(extra_keys) // CELLS.key_bytes
        self.digest = bytes(index.totals.cells[: CELLS.key_bytes])
        """The XOR of the index's keys, which is the start of cell 0. Equal digests mean equal records."""
        self.position = 0
        self.corrections = [extra_keys]
        self._index = index
        self._first = bytearray(index.totals.cells)
        self._encoder: RatelessEncoder | None = None
        toggle(CELLS, self._first, extra_keys)

    def undo(self, keys: bytes) -> None:
        """Keys that came or went since. A key given twice cancels, so adding these restores the moment."""
        self.corrections.append(keys)

    def take(self, count: int) -> bytes:
        start, self.position = self.position, self.position + count
        if self.position <= KEPT_CELLS:
            return bytes(self._first[start * CELLS.cell_bytes : self.position * CELLS.cell_bytes])
        if self._encoder is None:
            self._encoder = self._index.encoder_for(self)
            self._encoder.take(start)
        return self._encoder.take(count)
