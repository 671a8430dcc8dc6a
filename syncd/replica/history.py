"""Replaced and deleted files, kept as plain files under `.syncd/history/TIME/PATH`.

There is no table of them, so they outlive the index and can be fetched back with any tool.
"""

import threading
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime, timedelta

import msgspec

from syncd.model.paths import ancestors_of, child_of
from syncd.model.record import Record
from syncd.replica.gate import Gate
from syncd.replica.settings import Settings
from syncd.storage import PRIVATE, Changed, Entry, EntryKind, Missing, Permanent, Storage

ROOT = PRIVATE + b"/history"

_TIME_FORMAT = "%Y%m%dT%H%M%S.%fZ"
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_DAY_NS = 86_400 * 10**9
_PRUNE_INTERVAL_NS = 3600 * 10**9
_WORTH_REMEMBERING = 64 << 10
_MOST_REMEMBERED = 1024


class Version(msgspec.Struct, frozen=True):
    path: bytes
    replaced_ns: int
    location: bytes
    """Where it is on the storage."""
    entry: Entry


class History:
    def __init__(self, storage: Storage, settings: Settings, gate: Gate) -> None:
        self._storage, self._settings, self._gate = storage, settings, gate
        self._lock = threading.Lock()
        self._last_shelf = 0
        self._size = 0
        self._next_prune_ns = 0
        self._shelf_sizes: dict[bytes, int] = {}
        self._latest: dict[bytes, bytes] = {}

    def new_shelf(self) -> bytes:
        """An unused directory, named for the present time, for what one batch replaces."""
        with self._lock:
            self._last_shelf = max(self._last_shelf + 1, self._settings.clock() // 1000)
            moment = _EPOCH + timedelta(microseconds=self._last_shelf)
        return child_of(ROOT, moment.strftime(_TIME_FORMAT).encode())

    def grew(self, size: int) -> None:
        self._size += size

    def takes(self, record: Record, location: bytes) -> None:
        """Its content may be wanted under another name by a later batch, as when logs are rotated."""
        with self._lock:
            self._size += record.size
            if record.size >= _WORTH_REMEMBERING:
                self._latest.pop(record.content, None)
                self._latest[record.content] = location
                if len(self._latest) > _MOST_REMEMBERED:
                    del self._latest[next(iter(self._latest))]

    def location_of(self, content: bytes) -> bytes | None:
        return self._latest.get(content)

    def versions(self, top: bytes = b"") -> Iterator[Version]:
        """Those of `top` and of all below it, newest first."""
        for replaced_ns, shelf in reversed(self._shelves()):
            yield from self._versions_on(shelf, replaced_ns, top)

    @property
    def has_grown(self) -> bool:
        return self._size > 0

    @property
    def needs_pruning(self) -> bool:
        if self._settings.clock() >= self._next_prune_ns:
            return True
        return self._size > (self._settings.history_max_size if self._settings.history_days else 0)

    def prune(self, lock: threading.RLock) -> None:
        """Drop what is too old or could never fit, then the oldest until the rest fits."""
        now, limit = self._settings.clock(), self._settings.history_max_size
        oldest_kept = now - self._settings.history_days * _DAY_NS
        with lock:  # No batch is filling a shelf at this moment.
            latest, self._size = self._last_shelf * 1000, 0
        shelves = [shelf for shelf in self._shelves() if shelf[0] <= max(latest, now) or not latest]
        total, full = 0, False
        for replaced_ns, shelf in reversed(shelves):
            known = self._shelf_sizes.get(shelf)
            if known is not None and total + known <= limit and replaced_ns > oldest_kept and not full:
                total += known
                continue
            kept, before, emptied = 0, total, {shelf}
            for version in self._versions_on(shelf, replaced_ns, b""):
                size = version.entry.size
                full = full or (size <= limit < total + size)
                if full or size > limit or replaced_ns <= oldest_kept:
                    self._remove(version.location, version.entry)
                    emptied.update(up for up in ancestors_of(version.location) if len(up) > len(shelf))
                else:
                    kept, total = kept + 1, total + size
            self._shelf_sizes[shelf] = total - before
            if not kept:
                del self._shelf_sizes[shelf]
                emptied.update(self._directories_in(shelf))
            if len(emptied) > 1 or not kept:
                with lock:
                    self._remove_if_empty(emptied)
        self._size += total
        self._next_prune_ns = now + _PRUNE_INTERVAL_NS

    def _shelves(self) -> list[tuple[int, bytes]]:
        """Oldest first. Anything that a user has put here under another name is left alone."""
        shelves = []
        with suppress(Missing):
            for listing in self._storage.walk(ROOT, lambda _: False):
                for name in listing.stamps if listing.directory == ROOT else ():
                    with suppress(ValueError):
                        moment = datetime.strptime(name.decode(), _TIME_FORMAT).replace(tzinfo=UTC)
                        microseconds = (moment - _EPOCH) // timedelta(microseconds=1)
                        shelves.append((microseconds * 1000, child_of(ROOT, name)))
        return sorted(shelves)

    def _versions_on(self, shelf: bytes, replaced_ns: int, top: bytes) -> Iterator[Version]:
        start = shelf + b"/" + top if top else shelf
        for location, entry in files_at(self._storage, start):
            self._gate.check()
            yield Version(location[len(shelf) + 1 :], replaced_ns, location, entry)

    def _directories_in(self, shelf: bytes) -> list[bytes]:
        with suppress(Missing):
            return [listing.directory for listing in self._storage.walk(shelf, lambda _: True)]
        return []

    def _remove_if_empty(self, directories: set[bytes]) -> None:
        for directory in sorted(directories, reverse=True):
            with suppress(Missing, Permanent):
                self._remove(directory, self._storage.stat(directory))

    def _remove(self, location: bytes, entry: Entry) -> None:
        with suppress(Missing, Changed, Permanent):
            self._storage.remove(location, entry.stamp)


def files_at(storage: Storage, top: bytes) -> Iterator[tuple[bytes, Entry]]:
    """`top` if it is a file or link, or those below it. What cannot be read is passed over."""
    with suppress(Missing, Permanent):
        entry = storage.stat(top)
        if entry.kind is not EntryKind.DIRECTORY:
            yield top, entry
            return
        for listing in storage.walk(top, lambda _: True):
            for path in sorted(child_of(listing.directory, name) for name in listing.stamps):
                with suppress(Missing, Permanent):
                    if (entry := storage.stat(path)).kind in (EntryKind.FILE, EntryKind.SYMLINK):
                        yield path, entry
