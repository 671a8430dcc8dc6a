"""Where two rules meet: conflicts, ignore rules, restored state and receive-only folders."""

import os
import shutil

import pytest

from syncd.model.mode import Mode
from syncd.replica import repairs
from syncd_plugins.local import syscalls
from tests.field.helpers import back_up, copies, descend, in_sync, numbered
from tests.support.replicas import DAY, SECOND, ObservedStorage, assert_quiet, assert_settled, sync


def test_a_conflict_at_the_longest_path_is_kept_higher_up(sites):
    def put(site, content, make=False):
        directory = descend(site.root, "d" * 254, 16, make=make)
        with open(os.open("f", os.O_WRONLY | os.O_CREAT | os.O_TRUNC, dir_fd=directory), "wb") as file:
            file.write(content)
        os.close(directory)

    a, b = sites()
    put(a, b"first", make=True)
    sync(a, b)
    put(a, b"by a"), put(b, b"by b")
    sync(a, b)
    for site in (a, b):
        [[copy]] = site.replica.index.conflict_copies()
        assert copy.path.count(b"/") == 15
    assert_quiet(a, b)


def test_an_edit_after_folder_and_index_were_restored_together_is_a_conflict(sites):
    a, b = in_sync(sites(), {"f": b"monday"})
    a.stop()
    restore = back_up(a.home)
    a.put("f", b"a week of work")
    sync(a, b)
    a.stop()
    restore()
    a.ahead += DAY
    a.put("f", b"monday, less a typo")
    sync(a, b)
    assert set(b.files().values()) == {b"a week of work", b"monday, less a typo"}
    assert_settled(a, b)


def test_a_folder_that_looks_copied_at_every_start_does_not_grow_vectors_for_ever(sites):
    a, b = in_sync(sites(), {"f": b""})
    for edit in range(40):
        a.stop()
        os.utime(a.root / ".syncd/marker", (edit, edit))
        a.put("f", b"x" * edit)
        a.scan()
    sync(a, b)
    assert 2 < len(b.replica.index.row(b"f").record.vector) <= 25
    assert_settled(a, b, files={"f": b"x" * 39})


def test_a_loser_is_kept_though_its_earlier_copy_is_being_deleted(sites):
    a, b = in_sync(sites(), {"f": b"first"})
    a.put("f", b"winner", 9 * SECOND), b.put("f", b"loser", SECOND)
    sync(a, b)
    a.delete(*copies(a))
    a.put("f", b"next winner", 19 * SECOND), b.put("f", b"loser", 11 * SECOND)
    sync(a, b)
    assert set(b.files().values()) == {b"next winner", b"loser"}
    assert_settled(a, b)


def test_a_conflict_copy_passes_the_rules_that_its_original_does(sites):
    only = {"ignore": ("*", "!f.txt")}
    a, b = in_sync(sites(a=only, b=only), {"f.txt": b"first"})
    a.put("f.txt", b"loser", SECOND), b.put("f.txt", b"winner", 9 * SECOND)
    sync(a, b)
    assert list(copies(a).values()) == [b"loser"]
    assert_settled(a, b)


@pytest.mark.parametrize("rule_file", [False, True], ids=["the config", "its own rule file"])
def test_a_directory_that_gives_way_to_a_file_exposes_nothing_ignored(sites, rule_file):
    rules = {"ignore": () if rule_file else ("/d/secret",)}
    a, b = in_sync(sites(a=rules, b=rules), {"d/.syncdignore": b"secret" * rule_file})
    b.put("d/secret", b"key")
    shutil.rmtree(a.root / "d")
    a.put("d", b"file")
    sync(a, b)
    assert (a.files(), b.files()) == ({"d": b"file"}, {"d/secret": b"key"})
    assert "ignored files" in b.problems[b"d"]


def test_a_directory_that_never_went_comes_back_with_the_mode_that_it_has(sites):
    a, b = in_sync(sites(b={"ignore": ("*.log",)}), {"d/f": b"f"})
    b.put("d/own.log", b"")
    (a.root / "d").chmod(0o750)
    a.scan()
    shutil.rmtree(a.root / "d")
    sync(a, b)
    b.put("d/new", b"new")
    b.delete("d/own.log")
    sync(a, b)
    assert_settled(a, b, files={"d/new": b"new"})


def test_a_follower_does_not_apply_later_what_its_user_rejected(sites):
    files = numbered(200)
    a, b = in_sync(sites(a={"mode": Mode.SEND_ONLY}, b={"mode": Mode.RECEIVE_ONLY}), files)
    for doomed in (list(files)[:90], list(files)[90:150]):
        a.delete(*doomed)
        sync(a, b)
    assert repairs.reject(b.replica) == 60
    b.replica.doubt_peers()
    sync(a, b)
    assert len(b.files()) == 110


def test_what_a_receive_only_folder_has_edited_is_a_problem_for_those_that_it_serves(sites):
    a, b, c = sites("abc", b={"mode": Mode.RECEIVE_ONLY})
    in_sync([a, b], {"f": b"announced"})
    b.put("f", b"edited")
    b.scan()
    b.send(c)
    assert "changed there" in c.problems[b"f"]


def test_what_a_killed_daemon_renamed_is_flushed_before_it_is_indexed(sites, monkeypatch):
    a, b = in_sync(sites(), {"f": b"old"})
    a.put("f", b"new")
    a.scan()

    def die_once_renamed():
        if b.get("f") == b"new":
            raise KeyboardInterrupt

    b.storage.flush = die_once_renamed
    with pytest.raises(KeyboardInterrupt):
        a.send(b)
    b.stop(healthy=False)
    b.storage, flushes = ObservedStorage(b.root, b.state / "scratch"), []
    monkeypatch.setattr(syscalls, "sync_file_system", flushes.append)
    b.open()
    assert flushes


def test_records_are_not_echoed_after_a_restart(sites):
    a, b = sites()
    for path, content in numbered(200).items():
        a.put(path, content)
    a.scan(), b.scan()
    b.send(a), a.send(b)
    a.stop(), b.stop()
    a.put("new", b"new")
    a.scan()
    assert b.send(a).wire_bytes < 100


def test_a_peer_that_has_forgotten_what_it_supplied_gets_it_back(sites):
    a, b = in_sync(sites(), {"old": b"old"})
    a.stop()
    restore = back_up(a.home)
    a.put("new", b"new")
    a.scan()
    a.send(b)
    a.stop()
    restore()
    sync(a, b)
    assert_settled(a, b, files={"old": b"old", "new": b"new"})
