"""Bulk transfers: the storage's shortcuts and its cache, and the small saves that pass them."""

import pytest

from syncd.replica import contents, scanner, staging
from syncd.replica.in_bulk import ReadAhead
from syncd.replica.scanner import scan
from syncd_plugins.local import syscalls
from tests.field.helpers import copies, in_sync, noise, numbered, put_all
from tests.support.replicas import assert_settled, sync


def test_a_file_that_appears_in_the_way_of_a_group_is_kept(sites, monkeypatch):
    a, b = in_sync(sites(), {})
    put_all(a, files := numbered(100))
    publish_many = b.storage.publish_many

    def save_first(targets):
        b.put("d/00050", b"the user's", mtime_ns=1)
        return publish_many(targets)

    monkeypatch.setattr(b.storage, "publish_many", save_first)
    sync(a, b)
    assert list(copies(b).values()) == [b"the user's"]
    assert_settled(a, b, files=files | copies(b))


def test_a_wrong_file_in_a_group_never_takes_its_name(sites):
    a, b = in_sync(sites(), {})
    put_all(a, files := numbered(100))
    a.scan()
    a.put("d/00050", changed := b"longer, and so taken to have only grown")
    a.send(b)
    assert b.files() == {path: content for path, content in files.items() if path != "d/00050"}
    sync(a, b)
    assert_settled(a, b, files=files | {"d/00050": changed})


def test_a_large_file_is_not_read_again_for_its_chunk_list(sites):
    a, b = in_sync(sites(), {"large": noise(5 << 20)})
    content = b.replica.index.row(b"large").record.content
    assert b.replica.index.chunk_list(content) == a.replica.index.chunk_list(content) is not None


@pytest.mark.parametrize("replacing", [False, True])
def test_a_very_large_file_or_its_old_version_leaves_the_cache(sites, monkeypatch, replacing):
    size, dropped = 12 << 20, []
    a, b = in_sync(sites(), {"large": noise(size)} if replacing else {})
    monkeypatch.setattr(staging, "_WORTH_SPARING_THE_CACHE", size)
    monkeypatch.setattr(staging, "_WRITTEN_BACK_WITHIN", 1 << 20)
    monkeypatch.setattr(syscalls, "drop_from_cache", lambda _, *stretch: dropped.append(stretch))
    a.put("large", content := b"an insertion" + noise(size))
    sync(a, b)
    [(offset, length)] = dropped
    assert offset < 1 << 20
    assert length >= contents.RELEASE_STEP
    assert_settled(a, b, files={"large": content})


def test_a_lone_save_arrives_ahead_of_a_long_backlog(sites):
    a, b = in_sync(sites(), {})
    put_all(a, files := numbered(300))
    a.scan()
    a.put("note", b"saved")
    scan(a.replica, [b"note"], quick=True)
    assert a.send(b).changes[0].path == b"note"
    assert_settled(a, b, files=files | {"note": b"saved"})


def test_a_quick_scan_leaves_a_large_tree_whole_to_the_slow_one(sites, monkeypatch):
    monkeypatch.setattr(scanner, "_MOST_IN_A_QUICK_SCAN", 10)
    a, _ = in_sync(sites(), numbered(11, "old"))
    (a.root / "old").rename(a.root / "new")
    head = a.replica.index.totals.head
    assert scan(a.replica, trees=[b"old", b"new"], quick=True).trees == {b"old", b"new"}
    assert a.replica.index.totals.head == head


def test_a_save_is_not_held_up_by_a_large_tree_that_came_at_the_same_moment(sites, monkeypatch):
    monkeypatch.setattr(scanner, "_MOST_IN_A_QUICK_SCAN", 10)
    a, b = in_sync(sites(), {"moved": b"into the tree"})
    put_all(a, files := numbered(300, "tree") | {"tree/saved": b"inside"})
    (a.root / "moved").rename(a.root / "tree/moved")
    a.put("note", b"saved")
    left = scan(a.replica, [b"note", b"moved", b"tree/saved"], [b"tree"], quick=True)
    assert a.replica.index.row(b"moved").present
    scan(a.replica, left.paths, left.trees)
    assert a.send(b).changes[0].path == b"note"
    assert_settled(a, b, files=files | {"note": b"saved", "tree/moved": b"into the tree"})


def test_new_rules_beside_a_large_tree_uncover_a_large_file(sites, monkeypatch):
    monkeypatch.setattr(scanner, "_MOST_IN_A_QUICK_SCAN", 10)
    monkeypatch.setattr(scanner, "LARGE_FILE", 1000)
    a, _ = in_sync(sites(), {".syncdignore": b"*.iso"})
    a.put("large.iso", noise(2000))
    a.put(".syncdignore", b"")
    put_all(a, numbered(300, "tree"))
    left = scan(a.replica, [b".syncdignore"], [b"tree"], quick=True)
    scan(a.replica, left.paths, left.trees)
    assert a.replica.index.row(b"large.iso")


def test_a_large_tree_with_rules_of_its_own_is_left_to_the_slow_scan(sites, monkeypatch):
    monkeypatch.setattr(scanner, "_MOST_IN_A_QUICK_SCAN", 10)
    a, _ = in_sync(sites(), {})
    put_all(a, numbered(300, "tree") | {"tree/.syncdignore": b"*.o"})
    head = a.replica.index.totals.head
    assert scan(a.replica, trees=[b"tree"], quick=True).trees == {b"tree"}
    assert a.replica.index.totals.head == head


def test_a_rename_beside_a_large_tree_keeps_its_basis(sites, monkeypatch):
    monkeypatch.setattr(scanner, "_MOST_IN_A_QUICK_SCAN", 10)
    a, b = in_sync(sites(), {"old": noise(1 << 20), "note": b""})
    put_all(a, numbered(300, "tree"))
    (a.root / "old").unlink()
    a.put("new", noise(1 << 20) + b"edited")
    a.put("note", noise(10_000))
    left = scan(a.replica, [b"old", b"new", b"note"], [b"tree"], quick=True)
    assert [change.path for change in a.send(b).changes] == [b"note"]
    scan(a.replica, left.paths, left.trees)
    [renamed] = [change for change in a.send(b).changes if change.path == b"new"]
    assert renamed.wire_bytes < 10_000


def move_into_a_new_directory(site):
    (site.root / "new").mkdir()
    (site.root / "log").rename(site.root / "new/log")


def rotate(site):
    (site.root / "log").rename(site.root / "log.1")
    site.put("log", b"a fresh start")


@pytest.mark.parametrize(("change", "size"), [(move_into_a_new_directory, 500_000), (rotate, 2 << 20)])
def test_a_lone_rename_within_a_long_backlog_moves_no_content(sites, change, size):
    a, b = in_sync(sites(), {"log": noise(size)})
    put_all(a, numbered(100))
    a.scan()
    change(a)
    assert sync(a, b).wire_bytes < 20_000
    assert_settled(a, b)


def test_files_that_are_asked_for_out_of_turn_are_read_singly(sites):
    a, _ = in_sync(sites(), files := numbered(200))
    paths, before = [path.encode() for path in files], a.storage.bytes_read.total()
    ahead = ReadAhead(a.storage, paths)
    for path in paths[10::40]:
        ahead.open(path).close()
    assert a.storage.bytes_read.total() == before
    for path in paths[:2]:
        ahead.open(path).close()
    assert a.storage.bytes_read.total() > before
