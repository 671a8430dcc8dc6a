"""A change of ignore rules never deletes, and ignored files are never harmed."""

import logging
import shutil

import pytest

from syncd.replica.scanner import scan
from tests.field.helpers import in_sync
from tests.support.replicas import assert_quiet, assert_settled, sync

FILES = {"kept": b"kept", "d/notes.log": b"log", "d/cache/entry": b"entry"}
PATTERNS = ("*.log", "cache/")


def by_config(site, patterns):
    site.reconfigure(ignore=patterns)


def by_rule_file(site, patterns, name=".syncdignore"):
    """It ignores itself, and so binds this site alone."""
    if patterns:
        site.put(name, "\n".join((*patterns, ".syncdignore", ".gitignore")).encode())
    else:
        site.delete(name)
    scan(site.open(), [name.encode()])


def by_nested_rule_file(site, patterns):
    by_rule_file(site, patterns, "d/.syncdignore")


def by_gitignore(site, patterns):
    if patterns:
        site.reconfigure(gitignore=True)
    by_rule_file(site, patterns, "d/.gitignore")


each_way = pytest.mark.parametrize("ignore", [by_config, by_rule_file, by_nested_rule_file, by_gitignore])


def remove_ignored(site):
    site.delete("d/notes.log")
    shutil.rmtree(site.root / "d/cache")


@each_way
def test_a_file_that_is_ignored_removed_and_no_longer_ignored_is_fetched_again(sites, ignore):
    a, b = in_sync(sites(), FILES)
    ignore(b, PATTERNS)
    sync(a, b)
    remove_ignored(b)
    assert sync(a, b).changes == []
    assert a.files() == FILES
    assert_quiet(a, b)

    ignore(b, ())
    sync(a, b)
    assert_settled(a, b, files=FILES)


@each_way
def test_a_rule_and_a_removal_that_are_found_together_delete_nothing(sites, ignore):
    a, b = in_sync(sites(), FILES)
    remove_ignored(b)
    ignore(b, PATTERNS)
    assert sync(a, b).changes == []
    ignore(b, ())
    sync(a, b)
    assert_settled(a, b, files=FILES)


def test_a_removal_whose_event_comes_before_that_of_its_rule_deletes_nothing(sites):
    a, b = in_sync(sites(), FILES)
    b.put("d/.syncdignore", b"*.log\n")
    b.delete("d/notes.log")
    scan(b.replica, [b"d/notes.log", b"d/.syncdignore"], quick=True)
    sync(a, b)
    assert a.get("d/notes.log") == b"log"
    assert_quiet(a, b)


def test_edits_made_on_both_sides_under_a_rule_both_survive_its_end(sites):
    a, b = in_sync(sites(), FILES)
    by_config(b, PATTERNS)
    sync(a, b)
    a.put("d/notes.log", b"by a")
    b.put("d/notes.log", b"by b")
    assert sync(a, b).changes == []
    by_config(b, ())
    sync(a, b)
    assert set(a.files().values()) == {b"kept", b"entry", b"by a", b"by b"}
    assert_settled(a, b)


def test_a_file_deleted_elsewhere_while_ignored_here_is_not_deleted_by_the_end_of_the_rule(sites):
    a, b = in_sync(sites(), FILES)
    by_config(b, PATTERNS)
    sync(a, b)
    remove_ignored(a)
    sync(a, b)
    by_config(b, ())
    sync(a, b)
    assert_settled(a, b, files=FILES)


def test_a_rule_file_binds_the_peer_that_it_reaches_and_so_does_its_removal(sites):
    a, b = in_sync(sites(), FILES)
    a.put("d/.syncdignore", b"*.log\n")
    a.scan()
    a.send(b)
    b.put("d/later.log", b"later")
    b.put("outside.log", b"outside")
    sync(a, b)
    assert a.files().keys() == {*FILES, "d/.syncdignore", "outside.log"}
    assert b.files().keys() == {*a.files(), "d/later.log"}
    assert_quiet(a, b)

    a.delete("d/.syncdignore")
    sync(a, b)
    assert_settled(a, b, files=FILES | {"d/later.log": b"later", "outside.log": b"outside"})


def test_a_renamed_directory_takes_its_rules_along(sites):
    a, b = in_sync(sites(), {"d/.syncdignore": b"secret\n", "d/file": b"file"})
    a.put("d/secret", b"secret")
    sync(a, b)
    (a.root / "d").rename(a.root / "e")
    scan(a.replica, [b"d"], [b"e"], quick=True)
    sync(a, b)
    assert b.files().keys() == {"e/.syncdignore", "e/file"}
    assert_quiet(a, b)


@pytest.mark.parametrize("fate", ["deleted", "renamed"])
def test_what_a_directory_hid_by_its_own_rule_file_stays_hidden_when_a_peer_removes_it(sites, fate):
    a, b = in_sync(sites(), {"d/.syncdignore": b"secret\n", "d/inner/file": b"file"})
    b.put("d/inner/secret", b"secret")
    sync(a, b)
    if fate == "deleted":
        shutil.rmtree(a.root / "d")
    else:
        (a.root / "d").rename(a.root / "e")
    expected = a.tree()
    sync(a, b)
    b.stop()
    sync(a, b)
    assert a.tree() == expected
    assert b.files() == a.files() | {"d/inner/secret": b"secret"}
    assert_quiet(a, b)

    shutil.rmtree(b.root / "d")
    sync(a, b)
    b.put("d/secret", b"no rule hides this one")
    sync(a, b)
    assert_settled(a, b)


@pytest.mark.parametrize("ignored", ["d/own.log", "d/inner/own.log", "d/inner/cache/entry"])
def test_a_deleted_directory_stays_only_for_its_ignored_file(sites, caplog, ignored):
    caplog.set_level(logging.INFO, "syncd")
    a, b = in_sync(sites(b={"ignore": PATTERNS}), {"d/one": b"1", "d/inner/two": b"2", "d/other/three": b"3"})
    b.put(ignored, b"mine")
    shutil.rmtree(a.root / "d")
    sync(a, b)
    assert [path for path, notice in b.notices.items() if "ignored" in notice] == [b"d"]
    assert_quiet(a, b)
    assert (a.tree(), b.files()) == ({}, {ignored: b"mine"})
    assert "d/other" not in b.tree()
    assert len([message for message in caplog.messages if "kept here" in message]) == 1

    shutil.rmtree(b.root / "d")
    sync(a, b)
    assert b.notices == {}
    assert_settled(a, b, files={})


def test_a_directory_that_stayed_for_an_ignored_file_returns_with_a_synced_one(sites):
    a, b = in_sync(sites(b={"ignore": PATTERNS}), {"d/inner/one": b"1"})
    b.put("d/inner/own.log", b"mine")
    shutil.rmtree(a.root / "d")
    sync(a, b)
    b.put("d/inner/new", b"new")
    sync(a, b)
    assert a.files() == {"d/inner/new": b"new"}
    assert_quiet(a, b)
