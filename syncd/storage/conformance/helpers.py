"""What the tests do again and again, through the contract alone."""

import uuid
from collections.abc import Iterator
from contextlib import closing

import pytest

from syncd.storage.contract import Entry, Listing, Storage
from syncd.storage.errors import Missing

MTIME_NS = 1_600_000_000_123_456_789
KEEP = b".syncd/history/made/on/the/way"


class Connected:
    @pytest.fixture(autouse=True)
    def _connected(self, storage: Storage) -> Iterator[None]:
        with closing(storage):
            storage.connect(create=True)
            yield


def needs(storage: Storage, capability: str) -> None:
    if not getattr(storage.capabilities, capability):
        pytest.skip(f"{capability} is not declared")


def staged(storage: Storage, content: bytes, mode: int = 0o644, mtime_ns: int = MTIME_NS) -> str:
    name = str(uuid.uuid4())
    draft = storage.stage(name)
    draft.write(content)
    draft.finish(mode, mtime_ns)
    return name


def put(storage: Storage, path: bytes, content: bytes = b"old", expect: bytes | None = None) -> Entry:
    return storage.publish(staged(storage, content), path, expect)


def put_link(storage: Storage, path: bytes, target: bytes, expect: bytes | None = None) -> Entry:
    name = str(uuid.uuid4())
    storage.stage_link(name, target, MTIME_NS)
    return storage.publish(name, path, expect)


def stale_stamp(storage: Storage, path: bytes) -> bytes:
    """The stamp of a file that has since been replaced by one that holds `newer`."""
    stamp = put(storage, path).stamp
    put(storage, path, b"newer", stamp)
    return stamp


def content_of(storage: Storage, path: bytes) -> bytes:
    with closing(storage.open(path)) as reader:
        return reader.read(0, reader.entry.size + 1)


def listings(storage: Storage, top: bytes = b"") -> dict[bytes, Listing]:
    found = list(storage.walk(top, lambda _: True))
    assert [listing.error for listing in found if listing.error] == []
    assert len({listing.directory for listing in found}) == len(found), "a directory was listed twice"
    return {listing.directory: listing for listing in found}


def names(storage: Storage, top: bytes = b"") -> dict[bytes, set[bytes]]:
    return {directory: set(listing.stamps) for directory, listing in listings(storage, top).items()}


def assert_absent(storage: Storage, path: bytes) -> None:
    with pytest.raises(Missing):
        storage.stat(path)


def assert_mtime(storage: Storage, entry: Entry, mtime_ns: int) -> None:
    assert abs(entry.mtime_ns - mtime_ns) < storage.capabilities.mtime_precision_ns


def assert_mode(storage: Storage, entry: Entry, mode: int) -> None:
    if storage.capabilities.modes:
        assert entry.mode == mode


def assert_current(storage: Storage, path: bytes, entry: Entry) -> None:
    """`stat` and `walk` agree with what an operation returned."""
    now = storage.stat(path)
    assert entry.stamp
    assert (now.kind, now.stamp, now.mode, now.target) == (entry.kind, entry.stamp, entry.mode, entry.target)
    directory, _, name = path.rpartition(b"/")
    assert listings(storage, directory)[directory].stamps[name] == entry.stamp
