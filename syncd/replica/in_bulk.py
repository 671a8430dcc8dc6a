"""Small files through the storage's shortcuts. Whatever a shortcut passes over goes the ordinary way."""

from collections.abc import Sequence

from syncd.storage import Entry, Reader, Storage

SMALL_FILE = 64 << 10
FEWEST = 16
AT_ONCE = 64
_LONGEST_SKIP = 4


class ReadAhead:
    """Opens files. While `paths` are asked for in their order, it reads those that follow too."""

    def __init__(self, storage: Storage, paths: Sequence[bytes] = ()) -> None:
        self._storage = storage
        self._paths = paths if len(paths) >= FEWEST and storage.capabilities.concurrency == 1 else ()
        self._positions = {path: position for position, path in enumerate(self._paths)}
        self._position = -1
        self._read: dict[bytes, tuple[Entry, bytes] | None] = {}

    def open(self, path: bytes) -> Reader:
        previous, self._position = self._position, self._positions.get(path, self._position)
        if path not in self._read and 0 < self._position - previous <= _LONGEST_SKIP:
            paths = self._paths[self._position : self._position + AT_ONCE]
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
