"""Indexed files as the `Content` that a transfer reads, with few of them open at a time."""

from collections.abc import Iterable

from syncd.delta import SAVE_CHUNKS_FROM, Unreadable
from syncd.model.record import Row
from syncd.replica.in_bulk import ReadAhead
from syncd.replica.replica import Replica
from syncd.storage import Changed, Reader, StorageError

_MOST_OPEN = 32
RELEASE_STEP = 8 << 20


class OpenFiles:
    def __init__(self, replica: Replica, upcoming: Iterable[Row] = ()) -> None:
        """`upcoming` are likely to be read, in that order."""
        self.replica = replica
        self._ahead = ReadAhead(replica.storage, [row.path for row in upcoming])
        self._readers: dict[bytes, Reader] = {}

    def reader(self, row: Row, may_have_grown: bool) -> Reader:
        if reader := self._readers.get(row.path):
            return reader
        if len(self._readers) >= _MOST_OPEN:
            self._readers.pop(next(iter(self._readers))).close()
        reader = self._ahead.open(row.path)
        if reader.entry.stamp != row.stamp:
            if not (may_have_grown and row.present and reader.entry.size > row.present.size):
                reader.close()
                raise Changed("it has changed since it was scanned")
            self.replica.on_suspect(row.path)
        self._readers[row.path] = reader
        return reader

    def release(self, row: Row, offset: int, size: int) -> None:
        if reader := self._readers.get(row.path):
            reader.release(offset, size)

    def close(self) -> None:
        while self._readers:
            self._readers.popitem()[1].close()


class IndexedFile:
    """The file of `row`, from `start` on.

    A log that never stops growing can still be sent as it was when it was scanned. A first try makes that
    bet, which the receiver's hash settles. A later one trusts nothing, not even the saved chunk list.
    """

    def __init__(self, files: OpenFiles, row: Row, start: int = 0, *, first_try: bool = False) -> None:
        assert row.present is not None
        self.size = row.present.size - start
        self.bytes_read = 0
        self.failure: str | None = None
        self._latest_read = self._spent = range(0)
        self._content = row.present.content
        self._files, self._row, self._start, self._first_try = files, row, start, first_try

    def read(self, offset: int, size: int) -> bytes:
        self._files.replica.gate.check()
        try:
            data = self._files.reader(self._row, self._first_try).read(self._start + offset, size)
            if len(data) != size:
                raise Changed("it has changed since it was scanned")
        except StorageError as error:
            self._files.replica.raise_if_outage(error)
            self.failure = str(error)
            self._files.replica.on_suspect(self._row.path)
            raise Unreadable(self.failure) from error
        self.bytes_read += size
        self._latest_read = range(offset, offset + size)
        return data

    def release_latest_read(self) -> None:
        """Reads that follow one another are released together, since a cache holds whole pages."""
        latest, spent = self._latest_read, self._spent
        follows = spent.start <= latest.start <= spent.stop + RELEASE_STEP // 8
        spent = range(spent.start, max(spent.stop, latest.stop)) if follows else latest
        if len(spent) >= RELEASE_STEP:
            self._files.release(self._row, self._start + spent.start, len(spent))
            spent = range(latest.start, spent.stop)
        self._spent = spent

    def saved_chunks(self) -> bytes | None:
        if self._start or not self._first_try or self.size < SAVE_CHUNKS_FROM:
            return None
        return self._files.replica.index.chunk_list(self._content)
