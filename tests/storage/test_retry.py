import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from syncd.storage import Changed, Missing, Permanent, Transient
from syncd.storage.conformance.helpers import KEEP, names, staged
from syncd.storage.memory import MemoryStorage
from syncd.storage.retry import Retrying


@pytest.fixture
def inner():
    inner = MemoryStorage()
    inner.user.write(b"directory/file", b"content")
    return inner


@pytest.fixture
def storage(inner):
    storage = Retrying(inner, delays=(0, 0))
    storage.connect()
    return storage


def fail(inner, operation, times, error=Transient, at=None):
    """Returns the list of operations tried from now on."""
    tried = []

    def before(name, path):
        nonlocal times
        tried.append(name)
        if name == operation and at in (None, path) and times:
            times -= 1
            raise error("it failed")

    inner.before = before
    return tried


def test_a_short_outage_is_ridden_out_by_connecting_again(storage, inner):
    tried = fail(inner, "stat", 2)
    assert storage.stat(b"directory/file").size == 7
    assert tried == ["stat", "connect", "stat", "connect", "stat"]


def test_a_long_outage_is_passed_on(storage, inner):
    tried = fail(inner, "stat", 99)
    with pytest.raises(Transient, match="it failed"):
        storage.stat(b"directory/file")
    assert tried.count("stat") == 3


@pytest.mark.parametrize("error", [Missing, Changed, Permanent])
def test_other_errors_are_not_retried(storage, inner, error):
    fail(inner, "stat", 1, error)
    with pytest.raises(error):
        storage.stat(b"directory/file")


@pytest.mark.parametrize("operation", ["flush", "write", "stat"])
def test_what_is_unsafe_to_repeat_is_tried_once(storage, inner, operation):
    draft = storage.stage("draft")
    fail(inner, operation, 1)
    with pytest.raises(Transient):
        {"flush": storage.flush, "write": lambda: draft.write(b"x"), "stat": lambda: storage.stat(b"")}[
            operation
        ]()


def test_a_publish_whose_answer_was_lost_is_not_done_twice(storage, inner, monkeypatch):
    publish = inner.publish

    def lose_the_answer(*arguments):
        publish(*arguments)
        raise Transient("the connection dropped")

    monkeypatch.setattr(inner, "publish", lose_the_answer)
    with pytest.raises(Changed):
        storage.publish(
            staged(storage, b"new"), b"directory/file", storage.stat(b"directory/file").stamp, KEEP
        )
    assert (inner.user.read(b"directory/file"), inner.user.read(KEEP)) == (b"new", b"content")


def test_a_walk_starts_again_but_never_repeats_a_directory(storage, inner):
    fail(inner, "walk", 1)
    assert names(storage) == {b"": {b"directory"}, b"directory": {b"file"}}
    fail(inner, "walk", 1, at=b"directory")
    with pytest.raises(Transient):
        names(storage)


def test_a_reader_goes_on_after_a_lost_connection_only_with_the_same_file(storage, inner):
    reader = storage.open(b"directory/file")
    inner.close()
    assert reader.read(0, 4) == b"cont"
    inner.close()
    inner.user.write(b"directory/file", b"CONTENT")
    with pytest.raises(Changed):
        reader.read(4, 3)
    assert not reader.unchanged()


def test_connecting_again_stays_read_only(storage, inner):
    storage.connect(read_only=True)
    inner.close()
    with pytest.raises(Permanent, match="reading only"):
        storage.make_directory(b"new", 0o755)


def test_close_ends_the_wait(inner):
    storage = Retrying(inner, delays=(3600,))
    failed = threading.Event()
    inner.before = lambda name, path: failed.set()
    with ThreadPoolExecutor(1) as pool:
        waiting = pool.submit(storage.stat, b"directory")
        failed.wait()
        storage.close()
        assert isinstance(waiting.exception(timeout=30), Transient)
