"""Reading an object by ranges, fetching further ahead the longer the reads stay in sequence."""

import threading
from typing import TYPE_CHECKING

from syncd.storage import Changed, Reader
from syncd_plugins.s3.objects import StoredObject

if TYPE_CHECKING:
    from syncd_plugins.s3.bucket import Bucket

FIRST_WINDOW = 256 << 10
_LARGEST_WINDOW = 4 << 20


class ObjectReader(Reader):
    def __init__(self, bucket: "Bucket", key: str, stored: StoredObject, beginning: bytes) -> None:
        self.entry = stored.entry()
        self._bucket = bucket
        self._key = key
        self._etag = stored.etag
        self._lock = threading.Lock()
        self._windows = {0: beginning}
        """By offset, the oldest first."""

    def read(self, offset: int, size: int) -> bytes:
        end = min(offset + size, self.entry.size)
        pieces = []
        with self._lock:
            while offset < end:
                start, window = self._window_at(offset, end - offset)
                pieces.append(window[offset - start : end - start])
                offset += len(pieces[-1])
        return b"".join(pieces)

    def unchanged(self) -> bool:
        # A range of any other version raises instead of being returned.
        return True

    def close(self) -> None:
        self._windows = {}

    def _window_at(self, offset: int, wanted: int) -> tuple[int, bytes]:
        ahead = FIRST_WINDOW
        for start, window in self._windows.items():
            if start <= offset < start + len(window):
                return start, window
            if offset == start + len(window):
                ahead = max(ahead, 2 * len(window))
        size = min(max(ahead, wanted), _LARGEST_WINDOW)
        while sum(map(len, self._windows.values())) + size > _LARGEST_WINDOW:
            del self._windows[next(iter(self._windows))]
        found = self._bucket.get(self._key, offset, offset + size)
        if found is None or found[0].etag != self._etag or not found[1]:
            raise Changed(f"{self._key!r} was changed by another client while it was read")
        self._windows[offset] = found[1]
        return offset, found[1]
