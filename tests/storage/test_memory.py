import random

import pytest

from syncd.storage import Capabilities, Changed, Permanent, Transient
from syncd.storage.conformance.helpers import KEEP, put, staged
from syncd.storage.memory import MemoryStorage


def connected(**arguments):
    storage = MemoryStorage(**arguments)
    storage.connect()
    return storage


def outcomes(act, *paths):
    """What `paths` can hold after `act` and a crash."""
    found = set()
    for seed in range(150):
        storage = connected()
        storage.user.write(b"file", b"old")
        act(storage)
        storage.crash(random.Random(seed))
        tree = storage.user.snapshot(private=True)
        found.add(tuple(tree[path].content if path in tree else None for path in paths))
    return found


def replace(storage, flush_draft=False):
    name = staged(storage, b"new")
    if flush_draft:
        storage.flush()
    storage.publish(name, b"file", storage.stat(b"file").stamp, KEEP)


def test_a_rename_can_outlive_its_unflushed_content():
    torn = {(b"new"[:size], b"old") for size in range(4)}
    assert outcomes(replace, b"file", KEEP) == {(b"old", None), *torn}


def test_a_flushed_draft_is_published_whole_or_not_at_all():
    assert outcomes(lambda storage: replace(storage, True), b"file", KEEP) == {
        (b"old", None),
        (b"new", b"old"),
    }


def test_what_was_flushed_survives():
    assert outcomes(lambda storage: (replace(storage), storage.flush()), b"file", KEEP) == {(b"new", b"old")}


def test_unrelated_changes_are_lost_independently():
    def act(storage):
        storage.make_directory(b"a", 0o755)
        storage.user.mkdir(b"b", durable=False)

    assert outcomes(act, b"a", b"b") == {(a, b) for a in (b"", None) for b in (b"", None)}


def test_a_durable_edit_takes_along_what_it_rests_on():
    def act(storage):
        storage.make_directory(b"a", 0o755)
        put(storage, b"a/b")
        storage.user.write(b"a/b", b"edited")

    assert outcomes(act, b"a/b") == {(b"edited",)}


def test_a_chain_of_moves_never_loses_or_doubles_the_file():
    def act(storage):
        storage.make_directory(b"a", 0o755)
        storage.move(b"file", b"a/file", storage.stat(b"file").stamp)
        storage.user.rename(b"a", b"b", durable=False)

    expected = {(b"old", None, None), (None, b"old", None), (None, None, b"old")}
    assert outcomes(act, b"file", b"a/file", b"b/file") == expected


def test_a_seed_replays_stamps_and_all():
    def run(seed):
        storage = connected()
        for index in range(30):
            storage.stage(str(index)).finish(0o644, 0)
            storage.publish(str(index), b"%d" % index, None)
        storage.crash(random.Random(seed))
        storage.connect()
        return list(storage.walk(b"", bool)), storage.user.snapshot(), storage.drafts()

    assert run(5) == run(5) != run(7)


def test_a_crash_ends_the_connection_and_what_was_open():
    storage = connected()
    draft = storage.stage("draft")
    storage.crash(random.Random(0))
    with pytest.raises(Transient):
        storage.stat(b"")
    storage.connect()
    with pytest.raises(Transient):
        draft.write(b"late")


def test_the_hook_can_slip_an_edit_in_before_an_operation():
    storage = connected()
    stamp = put(storage, b"file").stamp
    storage.before = lambda name, path: name == "publish" and storage.user.write(path, b"edit")
    with pytest.raises(Changed):
        put(storage, b"file", b"incoming", stamp)
    assert storage.user.read(b"file") == b"edit"


def test_the_hook_can_make_a_directory_unreadable():
    def refuse(name, path):
        if path == b"locked":
            raise Permanent("no permission")

    storage = connected()
    storage.user.write(b"locked/file", b"")
    storage.before = refuse
    assert [type(listing.error) for listing in storage.walk(b"", bool)] == [type(None), Permanent]


def test_capabilities_bind_the_user_too():
    storage = connected(
        capabilities=Capabilities(folds_names=True, mtime_precision_ns=10), clock=lambda: 1234
    )
    storage.user.write("É".encode(), b"one")
    storage.user.write("e\u0301".encode(), b"two")
    storage.user.rename("É".encode(), "é".encode())
    assert [(path.decode(), *item[1:]) for path, item in storage.user.snapshot().items()] == [
        ("é", b"two", None, 1230)
    ]
    with pytest.raises(Permanent):
        storage.user.symlink(b"link", b"target")


def test_a_directory_cannot_move_into_itself():
    storage = connected()
    storage.user.mkdir(b"a/b")
    with pytest.raises(Changed):
        storage.user.rename(b"a", b"a/b/c")
    assert list(storage.user.snapshot()) == [b"a", b"a/b"]
