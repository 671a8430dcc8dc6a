import errno
import os
import threading

import pytest

from syncd.storage import Transient
from syncd.storage.conformance.helpers import KEEP, put, staged
from syncd_plugins.local import staging, syscalls
from tests.plugins.local.helpers import failing

EVERYTHING = "the whole file system"


@pytest.fixture
def flush(storage, root, monkeypatch):
    """Flushes, and returns what reached the disk."""
    flushed = set()
    monkeypatch.setattr("os.fsync", lambda file: flushed.add(os.fstat(file).st_ino))
    monkeypatch.setattr(syscalls, "sync_file_system", lambda _: flushed.add(None))

    def flush():
        flushed.clear()
        storage.flush()
        paths = {path.lstat().st_ino: str(path.relative_to(root)) for path in (root, *root.rglob("*"))}
        return {paths.get(inode, EVERYTHING) for inode in flushed}

    return flush


def test_a_few_changes_are_flushed_one_by_one(storage, flush):
    storage.make_directory(b"a", 0o755)
    assert flush() == {".", "a"}
    name = staged(storage, b"content")
    assert flush() == {".", ".syncd", ".syncd/staging", f".syncd/staging/{name}"}
    entry = storage.publish(name, b"a/file", None)
    assert flush() == {".syncd/staging", "a"}
    entry = storage.set_metadata(b"a/file", entry.stamp, 0o600, 0)
    assert flush() == {"a/file"}
    storage.remove(b"a/file", entry.stamp)
    assert flush() == {"a"}
    assert flush() == set()


def test_a_draft_published_before_its_flush_is_followed(storage, flush):
    stamp = put(storage, b"file").stamp
    flush()
    storage.publish(staged(storage, b"new"), b"file", stamp, KEEP)
    assert flush() >= {".", "file", ".syncd", ".syncd/history", ".syncd/history/made/on/the"}


def test_many_changes_are_flushed_at_once(storage, flush):
    for index in range(40):
        put(storage, b"%d" % index)
    assert flush() == {EVERYTHING}


def test_a_file_that_the_user_moved_is_still_flushed(storage, root, flush):
    put(storage, b"file")
    (root / "file").rename(root / "moved")
    assert EVERYTHING in flush()


def test_a_failed_flush_is_not_forgotten(storage, flush, monkeypatch):
    put(storage, b"file")
    with monkeypatch.context() as patch, pytest.raises(Transient, match="Input/output"):
        patch.setattr("os.fsync", failing(errno.EIO))
        storage.flush()
    assert flush() == {EVERYTHING}


@pytest.fixture
def write_past_a_drain(storage, monkeypatch):
    """Stages a draft long enough for one, and returns once that has reached `fsync`."""
    monkeypatch.setattr(staging, "_DRAIN_STEP", staging._WRITEBACK_STEP)

    def write(fsync):
        reached = threading.Event()
        with monkeypatch.context() as patch:
            patch.setattr("os.fsync", lambda file: reached.set() or fsync(file))
            name = staged(storage, b"x" * staging._WRITEBACK_STEP)
            assert reached.wait(60)
        return name

    return write


def test_draining_the_device_takes_nothing_from_the_flush(root, flush, write_past_a_drain):
    drained = []
    name = write_past_a_drain(lambda file: drained.append(os.fstat(file).st_ino))
    assert {f".syncd/staging/{name}", EVERYTHING} & flush()
    assert drained == [(root / ".syncd/staging").stat().st_ino]


def test_a_failure_to_drain_the_device_fails_the_next_flush(storage, flush, write_past_a_drain):
    write_past_a_drain(failing(errno.EIO))
    with pytest.raises(Transient, match="Input/output"):
        storage.flush()
    assert flush() == {EVERYTHING}
