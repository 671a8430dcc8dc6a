"""Riding out short outages, so that one dropped connection does not pause a storage.

An operation that failed may have taken effect all the same. Repeating it is safe because every change names
what it expects: the second try then raises `Changed` and alters nothing, and the core looks again. Only an
append to a draft names no expectation, so it is never repeated; the core resumes the draft instead.
"""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice
from typing import TypeVar

from syncd.storage.contract import Draft, Entry, Listing, Reader, Storage, WatchListener
from syncd.storage.errors import Changed, Missing, Transient

T = TypeVar("T")

DELAYS = (0.1, 0.4, 1.6)
"""Seconds before each further try. A longer outage is the core's to wait out."""


class Retrying(Storage):
    """`inner`, with `Transient` errors tried again. `close` ends any wait at once."""

    def __init__(self, inner: Storage, delays: Sequence[float] = DELAYS) -> None:
        self.inner = inner
        self._delays = delays
        self._closed = threading.Event()
        self._reconnecting = threading.Lock()
        self._connections = 0
        self._read_only = False
        self._describe()

    def connect(self, *, create: bool = False, read_only: bool = False) -> None:
        """Tried once: the core has its own backoff for this, and a wrong password should be said at once."""
        self._closed.clear()
        self._read_only = read_only
        self.inner.connect(create=create, read_only=read_only)
        self._describe()

    def close(self) -> None:
        self._closed.set()
        self.inner.close()

    def stat(self, path: bytes) -> Entry:
        if not path:
            # Connecting again would accept whatever root is there now, which is what this asks about.
            return self.inner.stat(path)
        return self._retry(lambda: self.inner.stat(path))

    def walk(self, top: bytes, descend: Callable[[bytes], bool]) -> Iterator[Listing]:
        """Tried again only until the first listing: a second walk would repeat directories."""

        def start() -> Iterator[Listing]:
            listings = iter(self.inner.walk(top, descend))
            return chain(list(islice(listings, 1)), listings)

        yield from self._retry(start)

    def open(self, path: bytes) -> Reader:
        return _RetryingReader(self, path, self._retry(lambda: self.inner.open(path)))

    def stage(self, name: str, *, resume: bool = False) -> Draft:
        return self._retry(lambda: self.inner.stage(name, resume=resume))

    def stage_link(self, name: str, target: bytes, mtime_ns: int) -> None:
        self._retry(lambda: self.inner.stage_link(name, target, mtime_ns))

    def drafts(self) -> dict[str, int]:
        return self._retry(self.inner.drafts)

    def discard(self, name: str) -> None:
        self._retry(lambda: self.inner.discard(name))

    def publish(self, name: str, path: bytes, expect: bytes | None, keep: bytes | None = None) -> Entry:
        return self._retry_change(lambda: self.inner.publish(name, path, expect, keep))

    def make_directory(self, path: bytes, mode: int) -> Entry:
        return self._retry_change(lambda: self.inner.make_directory(path, mode))

    def set_metadata(self, path: bytes, expect: bytes, mode: int, mtime_ns: int) -> Entry:
        return self._retry_change(lambda: self.inner.set_metadata(path, expect, mode, mtime_ns))

    def move(self, source: bytes, target: bytes, expect: bytes) -> Entry:
        return self._retry_change(lambda: self.inner.move(source, target, expect))

    def remove(self, path: bytes, expect: bytes) -> None:
        self._retry_change(lambda: self.inner.remove(path, expect))

    def flush(self) -> None:
        """Tried once: a second flush can succeed although the first one lost data."""
        self.inner.flush()

    def watch(self, listener: WatchListener) -> None:
        self.inner.watch(listener)

    def _describe(self) -> None:
        self.capabilities = self.inner.capabilities
        self.location = self.inner.location
        self.poll_seconds = self.inner.poll_seconds

    def _retry_change(self, change: Callable[[], T]) -> T:
        tries = 0

        def attempt() -> T:
            nonlocal tries
            tries += 1
            try:
                return change()
            except Missing as error:
                if tries == 1:
                    raise
                # Our own first try may be what took it away, so this is no proof of a deletion.
                raise Changed(str(error)) from error

        return self._retry(attempt)

    def _retry(self, operation: Callable[[], T]) -> T:
        connections = self._connections
        try:
            return operation()
        except Transient as error:
            failure = error
        for delay in self._delays:
            if self._closed.wait(delay):
                break
            try:
                connections = self._reconnect(connections)
                return operation()
            except Transient as error:
                failure = error
        raise failure

    def _reconnect(self, seen: int) -> int:
        """Of the threads that one outage hit, only the first connects again."""
        with self._reconnecting:
            if self._connections == seen:
                self.inner.connect(read_only=self._read_only)
                self._connections += 1
                if self._closed.is_set():
                    self.inner.close()
                    raise Transient(f"{self.location} was closed")
            return self._connections


class _RetryingReader(Reader):
    """Opens the file again after a failure, as long as it is still the same file."""

    def __init__(self, storage: Retrying, path: bytes, reader: Reader) -> None:
        self._storage = storage
        self._path = path
        self._reader = reader
        self._broken = False
        self._lock = threading.Lock()
        self.entry = reader.entry

    def read(self, offset: int, size: int) -> bytes:
        return self._retry(lambda reader: reader.read(offset, size))

    def unchanged(self) -> bool:
        try:
            return self._retry(lambda reader: reader.unchanged())
        except Changed:
            return False

    def close(self) -> None:
        self._reader.close()

    def _retry(self, operation: Callable[[Reader], T]) -> T:
        def attempt() -> T:
            reader = self._working_reader()
            try:
                return operation(reader)
            except Transient:
                self._broken |= reader is self._reader
                raise

        return self._storage._retry(attempt)

    def _working_reader(self) -> Reader:
        with self._lock:
            if self._broken:
                try:
                    reader = self._storage.inner.open(self._path)
                except Missing as error:
                    raise Changed(str(error)) from error
                if reader.entry.stamp != self.entry.stamp:
                    reader.close()
                    raise Changed("the file changed while it was being read")
                with suppress(Transient):
                    self._reader.close()
                self._reader, self._broken = reader, False
            return self._reader
