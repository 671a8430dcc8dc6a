"""Small files through the storage's shortcuts. Whatever a shortcut passes over goes the ordinary way."""

from collections.abc import Sequence

from syncd.storage import Entry, Reader, Storage

SMALL_FILE = 64 << 10
FEWEST = 16
AT_ONCE = 64


class ReadAhead:
    """Opens files. When one of `paths` is asked for, it reads that one and those that follow."""

    def __init__(self, storage: Storage, paths: Sequence[bytes] = ()) -> None:
        self._storage = storage
        self._paths = paths if len(paths) >= FEWEST and storage.capabilities.concurrency == 1 else ()
        self._positions = {path: position for position, path in enumerate(self._paths)}
        self._read: dict[bytes, tuple[Entry, bytes] | None] = {}

    def open(self, path: bytes) -> Reader:
        if path not in self._read and (start := self._positions.get(path)) is not None:
            paths = self._paths[start : start + AT_ONCE]
            self._read = dict(zip(paths, self._storage.read_many(paths, SMALL_FILE), strict=True))
        found = self._read.get(path)
        return _InMemory(*found) if found else self._storage.open(path)


class _InMemory(Reader):
    def __init__(self, entry: Entry, content: bytes) -> None:
        self.entry, self._content = entry, content

    def read(self, offset: int, size: int) -> bytes:
        return self._content[offset : offset + size]

    def unchanged(self) -> bool:
        return True

    def close(self) -> None:
        """Nothing is held open."""
