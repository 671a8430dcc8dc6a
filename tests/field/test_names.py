"""Names are bytes, and some storages cannot tell two of them apart."""

import os
import unicodedata

import pytest

from syncd.replica import repairs
from syncd.storage import Capabilities
from syncd.storage.memory import MemoryStorage
from tests.field.helpers import AWKWARD_NAMES, copies, in_sync, numbered, put_all
from tests.support.replicas import DAY, SECOND, assert_quiet, assert_settled, sync

COMPOSED, DECOMPOSED = (unicodedata.normalize(form, "café") for form in ("NFC", "NFD"))
each_pair = pytest.mark.parametrize(
    ("one", "other"), [("README", "readme"), (COMPOSED, DECOMPOSED)], ids=["case", "Unicode form"]
)


def folding():
    return {"storage": MemoryStorage(capabilities=Capabilities(symlinks=True, modes=True, folds_names=True))}


def clashes(site):
    return [os.fsdecode(path) for path, why in site.problems.items() if "case or Unicode form" in why]


@each_pair
@pytest.mark.parametrize("inside", ["", "/file"], ids=["files", "directories"])
@pytest.mark.parametrize("together", [True, False], ids=["together", "one after the other"])
def test_names_that_fold_together_clash_only_where_the_storage_folds(sites, one, other, inside, together):
    a, b, c = sites("abc", b=folding())
    files = {one + inside: b"one", other + inside: b"other"}
    for path, content in files.items():
        a.put(path, content)
        if not together:
            sync(a, b, c)
    for _ in range(2):
        sync(a, b, c)
        b.ahead += DAY  # Every retry comes due.

    [(held, content)] = b.files().items()
    [refused] = {one, other} - {held.removesuffix(inside)}
    assert content == files[held]
    assert clashes(b) == [refused]
    assert a.files() == c.files() == files
    assert_quiet(a, b, c)

    (a.root / refused).rename(a.root / "distinct")
    sync(a, b, c)
    assert_settled(a, b, c, files={held: content, "distinct" + inside: files[refused + inside]})


@each_pair
def test_each_side_making_its_own_spelling_harms_neither_file(sites, one, other):
    a, b = in_sync(sites(b=folding()), {})
    a.put(one, b"by a")
    b.put(other, b"by b")
    sync(a, b)
    assert (a.files(), b.files()) == ({one: b"by a", other: b"by b"}, {other: b"by b"})
    assert clashes(b) == [one]
    assert_quiet(a, b)

    a.delete(one)
    sync(a, b)
    assert_settled(a, b, files={other: b"by b"})


@each_pair
@pytest.mark.parametrize("inside", ["", "/file"], ids=["file", "directory"])
@pytest.mark.parametrize("renamer", ["the exact side", "the folding side"])
def test_a_rename_that_changes_only_the_spelling_arrives(sites, one, other, inside, renamer):
    a, b = in_sync(sites(b=folding()), {one + inside: b"content"})
    if renamer == "the exact side":
        (a.root / one).rename(a.root / other)
    else:
        b.storage.user.rename(one.encode(), other.encode())
    sync(a, b)
    assert_settled(a, b, files={other + inside: b"content"})


@each_pair
def test_a_clash_ends_by_itself_when_the_name_in_the_way_is_deleted(sites, one, other):
    a, b = in_sync(sites(b=folding()), {one: b"one"})
    a.put(other, b"other")
    sync(a, b)
    a.delete(one)
    sync(a, b)
    assert_settled(a, b, files={other: b"other"})


def test_a_respelt_directory_reaches_storage_that_folds_once_any_held_deletions_are_approved(sites):
    a, b = in_sync(sites(b=folding() | {"delete_guard_files": 5}), numbered(10, "docs"))
    (a.root / "docs").rename(a.root / "Docs")
    sync(a, b)
    assert sorted(b.files().values()) == sorted(a.files().values())
    repairs.approve(b.replica)
    sync(a, b)
    assert_settled(a, b, files={path.title(): content for path, content in numbered(10, "docs").items()})


@pytest.mark.parametrize("name", AWKWARD_NAMES.values(), ids=AWKWARD_NAMES)
def test_an_awkward_name_survives_the_index_a_conflict_and_history(sites, name):
    path = f"{name}/{name}"
    a, b = in_sync(sites(), {path: b"first"})
    a.put(path, b"by a", 2000 * SECOND)
    b.put(path, b"by b", 1000 * SECOND)
    a.stop()
    b.stop()
    sync(a, b)
    [(copy, content)] = copies(a).items()
    assert (a.get(path), content) == (b"by a", b"by b")
    assert os.fsencode(name).isascii() or is_utf8(copy) == is_utf8(name)
    assert_settled(a, b)

    [conflict] = repairs.conflicts(a.replica)
    assert (conflict.path, conflict.copy.path) == (os.fsencode(path), os.fsencode(copy))
    repairs.resolve(a.replica, conflict.path, "copy")
    sync(a, b)
    assert a.history() == [(os.fsencode(path), b"by a")]
    assert_settled(a, b, files={path: b"by b"})


def is_utf8(name):
    return os.fsencode(name).decode(errors="replace") == name


def test_long_names_that_differ_only_at_the_end_keep_their_conflicts_apart(sites):
    names = ["n" * 254 + ending for ending in "12"]
    a, b = in_sync(sites(), dict.fromkeys(names, b"first"))
    for name in names:
        a.put(name, b"by a", 2000 * SECOND)
        b.put(name, b"by b " + name[-1:].encode(), 1000 * SECOND)
    sync(a, b)
    assert sorted(copies(a).values()) == [b"by b 1", b"by b 2"]
    assert {conflict.path.decode() for conflict in repairs.conflicts(a.replica)} == set(names)
    assert_settled(a, b)


def test_a_name_too_long_for_the_receiver_is_one_problem(sites, monkeypatch):
    a, b = sites(a={"storage": MemoryStorage()})
    monkeypatch.setattr("syncd.storage.memory.storage._NAME_MAX", 1000)
    put_all(a, {"n" * 300: b"too long", "short": b"fits"})
    sync(a, b)
    assert (b.files(), b.problems.keys()) == ({"short": b"fits"}, {b"n" * 300})
    assert_quiet(a, b)
