"""The ways back: history and its pruning, restore, resolve and revert."""

import os
import shutil
from contextlib import suppress
from unittest import mock

import pytest

from syncd.errors import SyncdError
from syncd.model.mode import Mode
from syncd.replica import repairs, upkeep
from tests.field.helpers import copies, in_sync, lose_index, put_all
from tests.support.replicas import DAY, SECOND, assert_quiet, assert_settled, sync


def save_versions(a, b, contents, apart=DAY):
    """Returns a time by b's clock at which each was the current one."""
    moments = []
    for content in contents:
        b.ahead += apart
        a.put("d/file", content)
        sync(a, b)
        moments.append(b.settings.clock() + apart // 2)
    return moments


def pruned(site):
    upkeep.prune_history(site.open())
    return [content for _, content in site.history()]


def restore(site, path, at_ns=None):
    return repairs.restore(site.open(), site.replica, path, at_ns)


def test_whatever_is_replaced_or_deleted_goes_to_history_which_outlives_the_index(sites):
    a, b = sites()
    save_versions(a, b, [b"one", b"two"])
    shutil.rmtree(a.root / "d")
    sync(a, b)
    lose_index(b)
    assert b.history() == [(b"d/file", b"two"), (b"d/file", b"one")]
    sync(a, b)
    assert a.history() == []
    assert_settled(a, b, files={})


def test_history_is_pruned_by_when_a_version_was_replaced_and_not_by_its_mtime(sites):
    a, b = sites(b={"history_days": 3})
    a.put("d/file", b"ancient", SECOND)
    sync(a, b)
    save_versions(a, b, [b"one", b"two", b"three"])
    assert pruned(b) == [b"two", b"one", b"ancient"]
    b.ahead += DAY + DAY // 2
    assert pruned(b) == [b"two", b"one"]
    b.ahead += 2 * DAY
    assert pruned(b) == []
    assert os.listdir(b.root / ".syncd/history") == []
    assert_settled(a, b, files={"d/file": b"three"})


@pytest.mark.parametrize("restarts", [False, True], ids=["running", "across restarts"])
def test_history_is_pruned_by_size_oldest_first(sites, restarts):
    a, b = sites(b={"history_max_size": 250})
    contents = [bytes([letter]) * 100 for letter in b"abcde"]
    for count, content in enumerate(contents):
        save_versions(a, b, [content], apart=SECOND)
        if restarts:
            b.stop()
        assert pruned(b) == contents[:count][::-1][:2]
    assert_settled(a, b)


def test_a_version_too_large_for_history_does_not_push_the_others_out(sites):
    a, b = sites(b={"history_max_size": 250})
    save_versions(a, b, [b"small", bytes(251), b"current"])
    assert pruned(b) == [b"small"]
    assert_settled(a, b)


def test_history_can_be_switched_off(sites):
    a, b = sites(b={"history_days": 0})
    save_versions(a, b, [b"one", b"two"])
    a.delete("d/file")
    sync(a, b)
    assert b.history() == []
    assert_settled(a, b, files={})


def test_restore_brings_back_the_newest_version_and_can_be_undone(sites):
    a, b = sites()
    a.put("d/file", b"one", 1234 * SECOND).chmod(0o600)
    sync(a, b)
    save_versions(a, b, [b"two"])
    restore(b, b"d/file")
    sync(a, b)
    assert ((a.root / "d/file").stat().st_mtime, a.tree()["d/file"][2]) == (1234, 0o600)
    assert_settled(a, b, files={"d/file": b"one"})

    restore(b, b"d/file")
    sync(a, b)
    assert_settled(a, b, files={"d/file": b"two"})


@pytest.mark.parametrize("path", [b"d/file", b"d", b""])
@pytest.mark.parametrize("wanted", [0, 1, 2])
def test_restore_at_a_time_brings_back_what_was_there_then(sites, path, wanted):
    a, b = sites()
    moments = save_versions(a, b, contents := [b"one", b"two", b"three", b"four"])
    restore(b, path, moments[wanted])
    sync(a, b)
    assert_settled(a, b, files={"d/file": contents[wanted]})


def test_restore_at_a_time_since_which_nothing_was_replaced_changes_nothing(sites):
    a, b = sites()
    moments = save_versions(a, b, [b"one", b"two"])
    with suppress(SyncdError):
        restore(b, b"d/file", moments[1] + SECOND)
    sync(a, b)
    assert_settled(a, b, files={"d/file": b"two"})


def test_restoring_a_directory_brings_back_what_it_lost_and_leaves_the_rest(sites):
    a, b = in_sync(sites(), {"d/edited": b"first", "d/inner/lost": b"lost", "d2/other": b"other"})
    (a.root / "d/inner/link").symlink_to("lost")
    (a.root / "d/inner").chmod(0o700)
    sync(a, b)
    before = a.tree()
    a.put("d/edited", b"second")
    for directory in ("d/inner", "d2"):
        shutil.rmtree(a.root / directory)
    sync(a, b)
    restore(b, b"d")
    sync(a, b)
    assert all(a.tree()[path] == before[path] for path in ("d/inner", "d/inner/link"))
    assert_settled(a, b, files={"d/edited": b"second", "d/inner/lost": b"lost"})


def test_restore_keeps_an_edit_that_was_never_scanned(sites):
    a, b = sites()
    save_versions(a, b, [b"one", b"two"])
    b.put("d/file", b"unscanned")
    restore(b, b"d/file")
    assert b.history()[0] == (b"d/file", b"unscanned")
    sync(a, b)
    assert_settled(a, b, files={"d/file": b"one"})


def test_restore_says_why_it_cannot_and_writes_through_no_link(sites):
    a, b = in_sync(sites(), {"d/file": b"one", "elsewhere/other": b"other"})
    shutil.rmtree(a.root / "d")
    (a.root / "d").symlink_to("elsewhere")
    sync(a, b)
    with pytest.raises(SyncdError, match="d is no longer a directory"):
        restore(b, b"d/file")
    with pytest.raises(SyncdError, match="history holds nothing for never"):
        restore(b, b"never")
    assert_settled(a, b, files={"elsewhere/other": b"other"})


@pytest.mark.parametrize("top", [b"", b"d", b"d/name"])
@pytest.mark.parametrize("order", [1, -1], ids=["a file first", "a directory first"])
@pytest.mark.parametrize("at_the_start", [False, True])
def test_a_name_that_was_a_file_and_a_directory_is_restored_as_one_of_them(sites, top, order, at_the_start):
    a, b = sites()
    start, states = b.settings.clock(), [{"d/name": b"file"}, {"d/name/inner": b"inner"}][::order]
    for files in states:
        in_sync([a, b], files)
        shutil.rmtree(a.root / "d")
        sync(a, b)
    restore(b, top, start if at_the_start else None)
    sync(a, b)
    assert_settled(a, b, files=states[0 if at_the_start else 1])


def test_a_file_that_cannot_be_restored_does_not_keep_the_others_away(sites):
    a, b = in_sync(sites(), {"d/blocked/file": b"one", "d/later": b"two"})
    shutil.rmtree(a.root / "d")
    in_sync([a, b], {"d/blocked": b"a file now"})
    with pytest.raises(SyncdError, match=r"d/blocked is no longer a directory. Restored: 1. Not restored: 1"):
        restore(b, b"d")
    sync(a, b)
    assert_settled(a, b, files={"d/blocked": b"a file now", "d/later": b"two"})


def in_conflict(group):
    """The first site's version keeps the name."""
    in_sync(group, {"file.txt": b"first"})
    for age, site in enumerate(group):
        site.put("file.txt", site.name.encode(), (1000 - age) * SECOND)
    sync(*group)
    return group


@pytest.mark.parametrize("named", ["the original", "the copy"])
@pytest.mark.parametrize(("keep", "kept", "lost"), [("current", b"a", b"b"), ("copy", b"b", b"a")])
def test_resolving_settles_a_conflict_everywhere_and_keeps_the_loser(sites, named, keep, kept, lost):
    a, b = in_conflict(sites())
    [conflict] = repairs.conflicts(a.replica)
    assert (conflict.path, conflict.device) == (b"file.txt", "b")
    repairs.resolve(a.replica, conflict.path if named == "the original" else conflict.copy.path, keep)
    sync(a, b)
    assert a.history()[0][1] == lost
    assert list(repairs.conflicts(b.replica)) == []
    assert_settled(a, b, files={"file.txt": kept})


def test_one_of_several_copies_has_to_be_named(sites):
    a, b, c = in_conflict(sites("abc"))
    with pytest.raises(SyncdError, match="several conflict copies"):
        repairs.resolve(a.replica, b"file.txt", "copy")
    [of_c] = [path for path, content in copies(a).items() if content == b"c"]
    repairs.resolve(a.replica, of_c.encode(), "copy")
    repairs.resolve(a.replica, b"file.txt", "current")
    with pytest.raises(SyncdError, match="no conflict copy"):
        repairs.resolve(a.replica, b"file.txt", "current")
    sync(a, b, c)
    assert_settled(a, b, c, files={"file.txt": b"c"})


def test_two_users_who_resolve_one_conflict_in_opposite_ways_lose_nothing(sites):
    a, b = in_conflict(sites())
    repairs.resolve(a.replica, b"file.txt", "current")
    repairs.resolve(b.replica, b"file.txt", "copy")
    sync(a, b)
    assert b"a" in [content for _, content in b.history()]
    assert_settled(a, b, files={"file.txt": b"b"})


def test_the_same_conflict_a_second_time_makes_a_copy_again(sites):
    a, b = in_conflict(sites())
    repairs.resolve(a.replica, b"file.txt", "current")
    sync(a, b)
    in_conflict([a, b])
    assert sorted(a.files().values()) == [b"a", b"b"]
    assert_settled(a, b)


GIVEN = {
    "edited": b"1",
    "deleted": b"2",
    "d/inner/file": b"3",
    "now a directory": b"4",
    "now a file/file": b"5",
}


@pytest.fixture
def drifted(sites):
    a, b = in_sync(sites(b={"mode": Mode.RECEIVE_ONLY}), GIVEN)
    b.delete("deleted", "now a directory")
    shutil.rmtree(b.root / "d")
    shutil.rmtree(b.root / "now a file")
    own = {"edited": b"e", "extra/file": b"x", "now a directory/file": b"d", "now a file": b"f"}
    put_all(b, own)
    sync(a, b)
    assert (a.files(), b.files()) == (GIVEN, own)
    assert_quiet(a, b)
    return a, b


def test_revert_makes_a_receive_only_folder_an_exact_copy_and_keeps_what_it_undid(drifted):
    a, b = drifted
    own = b.files()
    repairs.revert(b.replica)
    sync(a, b)
    assert {path.decode(): content for path, content in b.history()} == own
    assert b.replica.index.count_adrift() == 0
    assert_settled(a, b, files=GIVEN)


@pytest.mark.parametrize("heard", [False, True], ids=["before any offer", "with the records still to apply"])
def test_revert_takes_nothing_for_extra_because_the_index_is_new(sites, heard):
    a, b = in_sync(sites(b={"mode": Mode.RECEIVE_ONLY}), GIVEN)
    lose_index(b)
    b.scan()
    if heard:
        with mock.patch("syncd.exchange.receiver.next_batch", return_value=None):
            a.send(b)
    repairs.revert(b.replica)
    assert (b.files(), b.history()) == (GIVEN, [])
    assert sync(a, b).served == []
    assert_settled(a, b, files=GIVEN)


def test_an_incoming_version_replaces_a_receive_only_edit_with_no_conflict_copy(drifted):
    a, b = drifted
    put_all(a, newer := {path: content + b" again" for path, content in GIVEN.items()})
    sync(a, b)
    assert b.files() == newer | {"extra/file": b"x"}
    assert sorted(content for _, content in b.history()) == [b"d", b"e", b"f"]
    assert a.files() == newer
    assert_quiet(a, b)
