"""Nothing that somebody wrote is replaced by a version that knew nothing of it."""

import os
import shutil
from itertools import combinations, permutations, product

import pytest

from syncd.storage.memory import MemoryStorage
from tests.field.helpers import copies, in_sync, noise, put_all
from tests.support.replicas import SECOND, assert_settled, sync


def make_file(site, path):
    site.put(path, f"file by {site.name}".encode())


def make_directory(site, path):
    site.put(f"{path}/child", f"child by {site.name}".encode())


def make_link(site, path):
    (site.root / path).symlink_to(f"link by {site.name}")


def contents(site):
    """Of files and links alike."""
    return sorted(os.fsencode(item[1]) for item in site.tree().values() if item[0] != "directory")


KINDS = [make_file, make_directory, make_link]


@pytest.mark.parametrize("existed", [True, False], ids=["replacing", "new"])
@pytest.mark.parametrize("unscanned", KINDS)
@pytest.mark.parametrize("arriving", KINDS)
def test_a_change_not_yet_scanned_survives_an_arriving_version(sites, arriving, unscanned, existed):
    a, b = in_sync(sites(), {"name": b"first"} if existed else {})
    for site, make in ((a, arriving), (b, unscanned)):
        if existed and make is not make_file:
            site.delete("name")
        make(site, "name")
    written = sorted(contents(a) + contents(b))
    a.scan()
    a.send(b)
    sync(a, b)
    assert contents(a) == written
    assert_settled(a, b)


def test_a_save_made_while_the_arriving_version_is_staged_survives(sites):
    a, b = in_sync(sites(), {"name": b"first"})
    a.put("name", b"by a")

    def save(operation, path):
        if operation == "write":
            b.storage.before = None
            b.put("name", b"by b")

    b.storage.before = save
    sync(a, b)
    assert contents(a) == [b"by a", b"by b"]
    assert_settled(a, b)


@pytest.mark.parametrize("editor_hears_first", [True, False], ids=["deletion first", "edit first"])
@pytest.mark.parametrize("scanned", [True, False], ids=["scanned", "unscanned"])
@pytest.mark.parametrize("deleted", ["d/inner/file", "d/inner", "d"])
def test_an_edit_survives_the_deletion_of_its_file_or_directory(sites, deleted, scanned, editor_hears_first):
    a, b = in_sync(sites(), {"d/inner/file": b"first", "d/inner/sibling": b"sibling"})
    (a.root / "d/inner").chmod(0o700)
    sync(a, b)
    (os.unlink if deleted.endswith("file") else shutil.rmtree)(a.root / deleted)
    b.put("d/inner/file", b"edited")
    first, second = (a, b) if editor_hears_first else (b, a)
    first.scan()
    if scanned:
        second.scan()
    first.send(second)
    sync(second, first)
    sibling = {"d/inner/sibling": b"sibling"} if deleted.endswith("file") else {}
    assert a.tree()["d/inner"] == ("directory", 0o700)
    assert_settled(a, b, files={"d/inner/file": b"edited"} | sibling)


def outcomes_of_every_order(sites, versions):
    """Three peers write `versions` at once, None being a deletion. Each order in which the three can first
    meet is played out, in each direction, before all talk to all."""
    for meetings in permutations(combinations(range(3), 2)):
        for directions in product((1, -1), repeat=3):
            trio = sites("abc", **{name: {"storage": MemoryStorage(), "restarts": False} for name in "abc"})
            in_sync(trio, {"f.txt": b"0"})
            for age, (site, content) in enumerate(zip(trio, versions, strict=True)):
                if content is None:
                    site.delete("f.txt")
                else:
                    site.put("f.txt", content, mtime_ns=(1000 + age) * SECOND)
                site.scan()
            for meeting, direction in zip(meetings, directions, strict=True):
                sender, receiver = meeting[::direction]
                trio[sender].send(trio[receiver])
            sync(*trio)
            assert_settled(*trio)
            assert all(path.count(".conflict-") == 1 for path in copies(trio[0]))
            yield trio[0].files()


@pytest.mark.parametrize(
    "versions",
    [(b"a", b"b", b"c"), (b"a", b"b", None), (b"a", None, None)],
    ids=["three edits", "two edits and a deletion", "an edit and two deletions"],
)
def test_three_peers_reach_one_state_in_every_order_of_delivery(sites, versions):
    first, *others = outcomes_of_every_order(sites, versions)
    assert sorted(first.values()) == list(filter(None, versions))
    assert all(other == first for other in others)


def test_an_edit_that_two_of_three_peers_both_make_is_kept_at_most_once_for_each(sites):
    for files in outcomes_of_every_order(sites, (b"same", b"other", b"same")):
        assert sorted(files.values()) in ([b"other", b"same"], [b"other", b"same", b"same"])


@pytest.mark.parametrize("when", ["before the first scan", "later"])
def test_equal_bytes_with_different_mtimes_make_no_conflict_and_send_no_data(sites, when):
    a, b = sites()
    if when == "later":
        sync(a, b)
    files = {f"d/{number}": noise(50_000, number) for number in range(5)}
    for site, mtime in ((a, 1000), (b, 2000)):
        for path, content in files.items():
            site.put(path, content, mtime * SECOND)
    cost = sync(a, b)
    assert (cost.served, a.history(), b.history()) == ([], [], [])
    assert cost.wire_bytes < 5000
    assert_settled(a, b, files=files)

    b.put("d/0", b"edited", 500 * SECOND)
    sync(a, b)
    assert_settled(a, b, files=files | {"d/0": b"edited"})


ONE, TWO, THREE = (noise(20_000, seed) for seed in range(3))


def test_a_file_is_renamed_and_its_old_name_reused(sites):
    a, b = in_sync(sites(), {"log": ONE})
    (a.root / "log").rename(a.root / "log.1")
    a.put("log", TWO)
    assert [change.path for change in sync(a, b).served] == [b"log"]
    assert_settled(a, b, files={"log": TWO, "log.1": ONE})


def test_logs_that_are_rotated_in_separate_batches_are_not_fetched_again(sites, monkeypatch):
    monkeypatch.setattr("syncd.replica.intake.BATCH_BYTES", 1)
    newer, older = noise(100_000, 1), noise(100_000, 2)
    a, b = in_sync(sites(), {"log": newer, "log.1": older})
    (a.root / "log.1").rename(a.root / "log.2")
    (a.root / "log").rename(a.root / "log.1")
    a.put("log", ONE)
    assert [change.path for change in sync(a, b).served] == [b"log"]
    assert_settled(a, b, files={"log": ONE, "log.1": newer, "log.2": older})


@pytest.mark.parametrize("left", [None, b"short", bytes(100_000)], ids=["pruned", "cut", "overwritten"])
def test_content_that_history_no_longer_holds_is_fetched(sites, left):
    a, b = in_sync(sites(), {"file": (content := noise(100_000))})
    a.delete("file")
    sync(a, b)
    [kept] = b.root.glob(".syncd/history/*/file")
    kept.unlink() if left is None else kept.write_bytes(left)
    a.put("again", content)
    assert [change.path for change in sync(a, b).served] == [b"again"]
    assert_settled(a, b, files={"again": content})


@pytest.mark.parametrize("inside", ["", "/file"], ids=["files", "directories"])
@pytest.mark.parametrize("names", ["xy", "xyz"], ids=["swapped", "rotated"])
def test_names_that_trade_places_end_right_and_send_no_data(sites, names, inside):
    paths = [name + inside for name in names]
    a, b = in_sync(sites(), dict(zip(paths, (ONE, TWO, THREE), strict=False)))
    for source, target in zip([*names, "t"], ["t", *names], strict=True):
        (a.root / source).rename(a.root / target)
    expected = a.files()
    assert expected[paths[-1]] == ONE
    assert sync(a, b).served == []
    assert_settled(a, b, files=expected)


def test_a_rename_on_one_side_and_an_edit_on_the_other_keep_both(sites):
    a, b = in_sync(sites(), {"old": ONE})
    (a.root / "old").rename(a.root / "new")
    a.scan()
    b.put("old", TWO)
    a.send(b)
    sync(a, b)
    assert_settled(a, b, files={"new": ONE, "old": TWO})


def to_file(site):
    site.put("d", b"now a file")


def to_link(site):
    (site.root / "d").symlink_to("sibling")


@pytest.mark.parametrize("first", ["the new type", "the child"])
@pytest.mark.parametrize("scanned", [True, False], ids=["scanned", "unscanned"])
@pytest.mark.parametrize("change", [to_file, to_link])
def test_a_directory_changes_type_while_the_peer_adds_a_child(sites, change, scanned, first):
    a, b = in_sync(sites(), {"d/old": b"old", "d/inner/deep": b"deep", "sibling/old": b"the sibling's"})
    shutil.rmtree(a.root / "d")
    change(a)
    changed = a.tree()
    put_all(b, {"d/child": b"child", "d/inner/grandchild": b"grandchild"})
    sender, receiver = (a, b) if first == "the new type" else (b, a)
    sender.scan()
    if scanned:
        receiver.scan()
    sender.send(receiver)
    assert os.listdir(a.root / "sibling") == os.listdir(b.root / "sibling") == ["old"]
    sync(receiver, sender)

    survivors = {path: content for path, content in a.files().items() if path not in changed}
    assert a.tree().items() >= changed.items()
    assert sorted(survivors.values()) == [b"child", b"grandchild"]
    assert all(path.startswith("d.conflict-") for path in survivors)
    assert_settled(a, b)


@pytest.mark.parametrize("scanned", [True, False], ids=["scanned", "unscanned"])
@pytest.mark.parametrize("was", [to_file, to_link])
def test_a_file_or_link_becomes_a_directory_while_the_peer_adds_a_child(sites, was, scanned):
    a, b = sites()
    a.put("sibling/old", b"old")
    was(a)
    sync(a, b)
    for site in (a, b):
        site.delete("d")
        make_directory(site, f"d/{site.name}")
    a.scan()
    if scanned:
        b.scan()
    a.send(b)
    sync(a, b)
    assert_settled(
        a, b, files={"sibling/old": b"old", "d/a/child": b"child by a", "d/b/child": b"child by b"}
    )


def test_a_link_becomes_a_directory_while_the_peer_adds_a_child_through_it(sites):
    a, b = sites()
    a.put("sibling/old", b"old")
    to_link(a)
    sync(a, b)
    a.delete("d")
    a.put("d/old", b"not the sibling's")
    b.put("d/child", b"child")
    sync(a, b)
    assert_settled(
        a, b, files={"sibling/old": b"old", "sibling/child": b"child", "d/old": b"not the sibling's"}
    )
