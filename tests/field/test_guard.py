"""The mass-delete guard, and the renames that must not trip it."""

import shutil

import pytest

from syncd.model.mode import Mode
from syncd.replica import repairs
from syncd.replica.intake import approved_batch
from syncd.replica.scanner import scan
from tests.field.helpers import in_sync, noise, numbered, put_all
from tests.support.replicas import SECOND, assert_quiet, assert_settled, sync

STRICT = {"delete_guard_files": 5}


def warnings_about_holding(caplog):
    return [message for message in caplog.messages if "holding the deletion" in message]


def test_most_of_a_folder_deleted_at_once_is_held_while_other_changes_flow(sites, caplog):
    files = numbered(1000)
    a, b = in_sync(sites(), files)
    a.delete(*list(files)[:800])
    a.put("new", b"from a")
    sync(a, b)
    assert (b.held, b.files()) == (800, files | {"new": b"from a"})

    a.put("d/00999", b"edited")
    b.put("back", b"from b")
    b.stop()
    sync(a, b)
    assert (b.held, b.get("d/00999"), a.get("back")) == (800, b"edited", b"from b")
    assert len(warnings_about_holding(caplog)) == 1
    assert_quiet(a, b)

    assert repairs.approve(b.replica) == 800
    assert len(b.files()) == 202
    assert len(b.history()) == 801
    assert_settled(a, b)


def test_deletions_that_trickle_in_are_held_once_they_add_up(sites, caplog):
    files = numbered(1000)
    a, b = in_sync(sites(), files)
    paths = list(files)
    for start in range(0, 800, 20):
        a.delete(*paths[start : start + 20])
        scan(a.replica, [path.encode() for path in paths[start : start + 20]])
        a.send(b)
        b.ahead += 10 * SECOND
        if start == 60:
            b.stop()
    sync(a, b)
    assert (b.held, len(b.files())) == (700, 900)
    assert len(warnings_about_holding(caplog)) == 1
    assert_quiet(a, b)

    assert repairs.reject(b.replica) == 700
    sync(a, b)
    assert_settled(a, b, files={path: files[path] for path in paths[100:]})


@pytest.mark.parametrize(
    ("total", "deleted", "settings", "held"),
    [
        (110, 100, {}, 0),
        (110, 101, {}, 101),
        (100, 10, STRICT, 0),
        (100, 11, STRICT, 11),
        (20, 10, STRICT | {"delete_guard_fraction": 0.5}, 0),
        (20, 20, STRICT | {"delete_guard_fraction": 1}, 0),
    ],
)
def test_deletions_are_held_only_past_both_the_count_and_the_fraction(sites, total, deleted, settings, held):
    a, b = in_sync(sites(b=settings), files := numbered(total))
    a.delete(*list(files)[:deleted])
    sync(a, b)
    assert (b.held, len(b.files())) == (held, total - deleted + held)
    assert_quiet(a, b)


def test_deletions_further_apart_than_the_window_do_not_add_up(sites):
    a, b = in_sync(sites(b=STRICT), files := numbered(20))
    for start in range(0, 15, 5):
        a.delete(*list(files)[start : start + 5])
        sync(a, b)
        b.ahead += 601 * SECOND
    assert_settled(a, b, files=dict(list(files.items())[15:]))


@pytest.fixture
def holding(sites):
    """b holds the deletion of a whole tree."""
    files = numbered(10) | numbered(10, "d/inner")
    a, b = in_sync(sites(b=STRICT), files)
    shutil.rmtree(a.root / "d")
    sync(a, b)
    assert (b.held, b.files()) == (20, files)
    return a, b, files


def test_held_deletions_stay_held_however_long_nobody_looks(holding):
    a, b, files = holding
    b.stop()
    b.ahead += 10**6 * SECOND
    sync(a, b)
    assert (b.held, b.files()) == (20, files)
    assert_quiet(a, b)


def test_approving_removes_the_emptied_directories_without_the_peer(holding):
    a, b, files = holding
    assert repairs.approve(b.replica) == 20
    assert b.tree() == {}
    assert {path.decode(): content for path, content in b.history()} == files
    assert_settled(a, b)


def test_approval_is_not_done_while_an_exchange_has_the_deletions(holding):
    a, b, _ = holding
    [ledger] = b.replica.ledgers.values()
    b.replica.inbox.approve()
    with approved_batch(b.replica, ledger):
        assert not repairs.apply_approved(b.replica)
    assert repairs.apply_approved(b.replica)
    assert b.tree() == {}
    assert_settled(a, b)


def test_rejecting_sends_the_files_and_their_directories_back(holding):
    a, b, files = holding
    assert repairs.reject(b.replica) == 20
    sync(a, b)
    assert_settled(a, b, files=files)


def test_a_file_edited_while_its_deletion_is_held_survives_approval(holding):
    a, b, _ = holding
    b.put("d/00001", b"scanned")
    b.scan()
    b.put("d/inner/00002", b"not yet scanned")
    repairs.approve(b.replica)
    sync(a, b)
    assert_settled(a, b, files={"d/00001": b"scanned", "d/inner/00002": b"not yet scanned"})


def test_files_put_back_at_the_source_are_no_longer_held(holding):
    a, b, files = holding
    put_all(a, files)
    sync(a, b)
    assert_settled(a, b, files=files)


def test_deletions_held_from_two_peers_are_rejected_for_both(sites):
    a, b, c = in_sync(sites("abc", c=STRICT), files := numbered(10))
    a.delete(*files)
    sync(a, b, c)
    assert (b.files(), c.held) == ({}, 10)
    assert repairs.reject(c.replica) == 10
    sync(a, b, c)
    assert_settled(a, b, c, files=files)


def test_a_receive_only_folder_holds_deletions_and_applies_them_when_approved(sites):
    a, b = in_sync(sites(b=STRICT | {"mode": Mode.RECEIVE_ONLY}), files := numbered(10))
    a.delete(*files)
    sync(a, b)
    assert repairs.approve(b.replica) == 10
    assert_settled(a, b, files={})


@pytest.mark.parametrize("seen_by", ["a rescan", "its events"])
def test_renaming_most_of_a_folder_moves_no_data_and_is_not_held(sites, seen_by):
    files = {f"old/{number % 7}/{number}": noise(2000, number) for number in range(150)}
    files |= {f"old/same/{number}": noise(5000) for number in range(110)}
    files |= {f"old/empty/{number}": b"" for number in range(110)}
    a, b = in_sync(sites(), files)
    inodes = sorted((b.root / path).stat().st_ino for path in files)
    written = b.storage.bytes_written

    (a.root / "old").rename(a.root / "renamed")
    if seen_by == "its events":
        scan(a.replica, [b"old"], [b"renamed"], quick=True)
    else:
        a.scan()
    cost = a.send(b)

    renamed = {path.replace("old", "renamed"): content for path, content in files.items()}
    assert (cost.served, b.held, b.history(), b.storage.bytes_written) == ([], 0, [], written)
    assert sorted((b.root / path).stat().st_ino for path in renamed) == inodes
    assert_settled(a, b, files=renamed)


def test_a_directory_moved_into_a_new_one_of_its_own_name_is_not_held(sites):
    a, b = in_sync(sites(b=STRICT), numbered(20))
    (a.root / "d").rename(a.root / "aside")
    (a.root / "d").mkdir()
    (a.root / "aside").rename(a.root / "d/d")
    assert sync(a, b).served == []
    assert b.history() == []
    assert_settled(a, b, files={f"d/{path}": content for path, content in numbered(20).items()})
