"""Only proven absence is a deletion."""

import errno
import os
import shutil

import pytest

from syncd.replica.scanner import scan
from syncd.storage import Listing, Permanent, Transient
from syncd.storage.memory import MemoryStorage
from tests.field.helpers import in_sync, numbered
from tests.support.replicas import assert_quiet, assert_settled, sync

FILES = {"top": b"top", "d/one": b"one", "d/inner/two": b"two"}


def vanished(root):
    pass


def empty_mount_point(root):
    root.mkdir()


def another_tree(root):
    root.mkdir()
    (root / "foreign").write_bytes(b"not ours")


def another_synced_folder(root):
    shutil.copytree(root.parent.parent / "b/folder", root)


@pytest.mark.parametrize("running", [True, False], ids=["while running", "while stopped"])
@pytest.mark.parametrize("stand_in", [vanished, empty_mount_point, another_tree, another_synced_folder])
def test_a_lost_root_halts_its_folder_until_it_returns(sites, stand_in, running):
    a, b = in_sync(sites(), FILES)
    if not running:
        a.stop()
    away = a.root.rename(a.home / "away")
    stand_in(a.root)
    before = a.root.exists(), sorted(a.root.rglob("*"))

    for _ in range(2):
        with pytest.raises(Transient, match=str(a.root)):
            a.scan()
        a.stop()
    assert (a.root.exists(), sorted(a.root.rglob("*"))) == before

    shutil.rmtree(a.root, ignore_errors=True)
    away.rename(a.root)
    assert sync(a, b).changes == []
    assert_settled(a, b, files=FILES)


@pytest.mark.parametrize("stand_in", [vanished, empty_mount_point, another_tree])
def test_nothing_is_received_into_a_lost_root(sites, stand_in):
    a, b = in_sync(sites(), FILES)
    b.put("new", b"new")
    b.scan()
    away = a.root.rename(a.home / "away")
    stand_in(a.root)
    before = a.root.exists(), sorted(a.root.rglob("*"))
    with pytest.raises(Transient):
        b.send(a)
    a.stop(healthy=False)
    assert (a.root.exists(), sorted(a.root.rglob("*"))) == before

    shutil.rmtree(a.root, ignore_errors=True)
    away.rename(a.root)
    sync(a, b)
    assert_settled(a, b, files=FILES | {"new": b"new"})


def test_a_root_emptied_along_with_its_marker_deletes_nothing(sites):
    a, b = in_sync(sites(), FILES)
    for name in (".syncd", "d"):
        shutil.rmtree(a.root / name)
    with pytest.raises(Transient, match=r"marker .* is missing"):
        scan(a.replica, [b"d"])
    a.stop()
    a.index_path.unlink()  # What the message's `syncd reset` does.
    sync(a, b)
    assert_settled(a, b, files=FILES)


@pytest.mark.parametrize("mode", [0o000, 0o300, 0o600], ids=["closed", "unlistable", "unsearchable"])
def test_an_unreadable_directory_is_a_problem_and_no_deletion(unprivileged_sites, mode):
    assert os.geteuid() != 0
    a, b = in_sync(unprivileged_sites(), FILES)
    (a.root / "d").chmod(mode)
    a.put("top", b"still flows")
    scan(a.replica, [b"d/one", b"d/inner/two"])
    changes = sync(a, b).changes
    scan(a.replica, [b"d"])

    assert any(path.startswith(b"d") and "denied" in why.lower() for path, why in a.problems.items())
    assert "deleted" not in {change.verb for change in changes}
    assert b.get("top") == b"still flows"
    assert_quiet(a, b)

    (a.root / "d").chmod(0o755)
    sync(a, b)
    assert_settled(a, b, files=FILES | {"top": b"still flows"})


def test_an_unreadable_file_is_a_problem_and_no_deletion(unprivileged_sites):
    a, b = in_sync(unprivileged_sites(), FILES)
    a.put("top", b"secret").chmod(0)
    sync(a, b)
    assert a.problems.keys() == {b"top"}
    assert b.files() == FILES
    assert_quiet(a, b)

    (a.root / "top").chmod(0o600)
    sync(a, b)
    assert_settled(a, b, files=FILES | {"top": b"secret"})


def test_a_listing_that_fails_is_a_problem_and_no_deletion(sites):
    a, b = in_sync(sites(a={"storage": MemoryStorage()}), FILES)

    def fail(operation, path):
        if (operation, path) == ("walk", b"d"):
            raise Permanent(os.strerror(errno.EIO))

    a.storage.before = fail
    assert sync(a, b).changes == []
    assert a.problems == {b"d": os.strerror(errno.EIO)}
    a.storage.before = None
    assert_settled(a, b, files=FILES)


@pytest.mark.parametrize("kept", [0, 3])
def test_a_listing_that_comes_back_short_is_a_problem_and_no_deletion(sites, monkeypatch, kept):
    files = numbered(10) | {"d/inner/deep": b"deep"}
    a, b = in_sync(sites(), files)
    walk = a.storage.walk

    def short_walk(top, descend):
        for listing in walk(top, descend):
            names = sorted(listing.stamps)[: kept if listing.directory == b"d" else None]
            yield Listing(listing.directory, {name: listing.stamps[name] for name in names})

    monkeypatch.setattr(a.storage, "walk", short_walk)
    assert sync(a, b).changes == []
    assert b.files() == files
    assert any(path.startswith(b"d") for path in a.problems)
    monkeypatch.undo()
    assert_settled(a, b, files=files)
