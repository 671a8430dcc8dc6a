"""Files that change under the reader, disks that fill, and exchanges that stop halfway."""

import errno
import os

import pytest

from syncd.model.plan import LARGE_FILE
from syncd.replica import upkeep
from syncd.replica.staging import GaveUp, tidy_drafts
from syncd.storage import Transient
from tests.field.helpers import in_sync, noise, put_all
from tests.support.replicas import DAY, assert_settled, sync

MIB = 1 << 20
SIZE = 5 * MIB


def rewrite_at_each_read(site, path):
    """Returns the list of whole versions, which grows."""
    versions = [site.get(path)]

    def rewrite(operation, read_path):
        if (operation, read_path) == ("read", path.encode()):
            versions.append(bytes([len(versions)]) * len(versions[0]))
            with open(site.root / path, "r+b") as file:
                file.write(versions[-1])

    site.storage.before = rewrite
    return versions


@pytest.mark.parametrize("existed", [True, False], ids=["replacing", "new"])
@pytest.mark.parametrize("while_it_is", ["hashed", "sent"])
def test_a_file_that_keeps_changing_never_arrives_mixed_and_holds_up_no_other(sites, while_it_is, existed):
    old = {"busy": noise(SIZE, 1)} if existed else {}
    a, b = in_sync(sites(), old)
    for path, content in {"before": b"1", "busy": noise(SIZE), "later": b"2"}.items():
        a.put(path, content)
    if while_it_is == "sent":
        a.scan()
    versions = rewrite_at_each_read(a, "busy")
    if while_it_is == "hashed":
        assert a.scan().busy == {b"busy"}
    a.send(b)
    assert len(versions) > 1
    assert b.files() == old | {"before": b"1", "later": b"2"}

    a.storage.before = None
    sync(a, b)
    assert_settled(a, b, files={"before": b"1", "busy": versions[-1], "later": b"2"})


def test_a_basis_that_keeps_changing_is_neither_mixed_in_nor_overwritten(sites):
    a, b = in_sync(sites(), {"busy": (first := noise(SIZE))})
    a.put("busy", edited := first[:MIB] + b"edit" + first[MIB:])
    a.scan()
    versions = rewrite_at_each_read(b, "busy")
    a.send(b)
    b.storage.before = None
    sync(a, b)
    assert sorted(a.files().values()) == sorted([edited, versions[-1]])
    assert_settled(a, b)


def test_a_log_that_never_stops_growing_is_sent_as_it_was_scanned(sites):
    a, b = sites()
    log = a.put("log", scanned := noise(100_000))
    a.scan()
    with open(log, "ab") as file:
        file.write(b"more")
    a.send(b)
    assert b.get("log") == scanned
    sync(a, b)
    assert_settled(a, b, files={"log": scanned + b"more"})


class Cut(Exception):
    pass


def fail_after(site, size, error):
    limit = site.storage.bytes_written + size

    def fail(operation, _):
        if operation == "write" and site.storage.bytes_written >= limit:
            raise error

    site.storage.before = fail


def cut_short(a, b, size):
    a.scan()
    fail_after(b, size, Cut())
    with pytest.raises(Cut):
        a.send(b)
    b.storage.before = None


def restart(site):
    site.stop(healthy=False)
    tidy_drafts(site.open())


def drafts(site):
    return os.listdir(site.root / ".syncd/staging")


@pytest.mark.parametrize("restarted", ["", "a", "b", "ab"], ids=["neither", "sender", "receiver", "both"])
@pytest.mark.parametrize("existed", [True, False], ids=["replacing", "new"])
def test_an_interrupted_transfer_resumes_from_what_is_staged(sites, existed, restarted):
    old = {"large": noise(SIZE, 1)} if existed else {}
    a, b = in_sync(sites(), old)
    a.put("large", content := noise(SIZE))
    written = b.storage.bytes_written
    cut_short(a, b, SIZE // 2)
    staged = b.storage.bytes_written - written
    assert b.files() == old
    for site in (a, b):
        if site.name in restarted:
            restart(site)

    assert SIZE // 2 <= staged < SIZE
    assert sync(a, b).wire_bytes < SIZE - staged + 50_000
    assert drafts(b) == []
    assert_settled(a, b, files={"large": content})


def test_files_that_were_staged_whole_are_not_sent_again_after_a_restart(sites):
    a, b = in_sync(sites(), {})
    files = {str(number): noise(20_000, number) for number in range(20)}
    for path, content in files.items():
        a.put(path, content)
    cut_short(a, b, 18 * 20_000)
    restart(b)
    assert len(sync(a, b).served) == 2
    assert_settled(a, b, files=files)


def test_a_transfer_resumes_from_another_peer(sites):
    a, b, c = in_sync(sites("abc"), {})
    a.put("large", content := noise(SIZE))
    sync(a, c)
    cut_short(a, b, SIZE // 2)
    restart(b)
    assert c.send(b).wire_bytes < SIZE // 2 + 50_000
    sync(a, b, c)
    assert_settled(a, b, c, files={"large": content})


@pytest.mark.parametrize("meanwhile", ["the draft is damaged", "the file is edited", "the file is deleted"])
def test_a_draft_that_is_no_longer_right_is_not_believed_or_kept(sites, meanwhile):
    a, b = in_sync(sites(), {})
    a.put("large", noise(SIZE))
    cut_short(a, b, SIZE // 2)
    if meanwhile == "the draft is damaged":
        [draft] = drafts(b)
        with open(b.root / ".syncd/staging" / draft, "r+b") as file:
            file.write(bytes(4096))
    elif meanwhile == "the file is edited":
        a.put("large", noise(SIZE, 1))
    else:
        a.delete("large")
    expected = a.files()
    restart(b)
    sync(a, b)
    upkeep.tidy(b.replica)
    assert drafts(b) == []
    assert_settled(a, b, files=expected)


@pytest.mark.parametrize(
    ("size", "outcome"), [(SIZE, GaveUp), (1000, Transient)], ids=["a problem", "a halt"]
)
def test_a_disk_that_fills_during_a_transfer_shows_no_partial_file(sites, size, outcome):
    a, b = in_sync(sites(), {"large": b"old"})
    a.put("large", content := noise(size))
    a.scan()
    fail_after(b, min(MIB, size - 1000), Transient(os.strerror(errno.ENOSPC)))
    with pytest.raises(outcome, match="No space left"):
        a.send(b)
    assert b.files() == {"large": b"old"}
    b.storage.before = None
    restart(b)
    sync(a, b)
    assert_settled(a, b, files={"large": content})


def test_a_large_file_that_does_not_fit_is_one_problem_and_is_tried_again(sites):
    a, b = in_sync(sites(), {"doomed": b"doomed"})
    os.truncate(a.put("large", b""), LARGE_FILE)
    a.delete("doomed")
    a.scan()
    fail_after(b, MIB, Transient(os.strerror(errno.ENOSPC)))
    with pytest.raises(GaveUp):
        a.send(b)
    b.storage.before = None
    a.put("small", b"small")
    sync(a, b)
    assert "No space left" in b.problems[b"large"]
    assert b.files() == {"small": b"small"}
    assert drafts(b) == []
    b.ahead += DAY
    sync(a, b)
    assert_settled(a, b)


@pytest.mark.parametrize("table", ["inbox", "entries"], ids=["before the files", "after the files"])
def test_a_disk_that_fills_during_an_index_write_loses_and_invents_nothing(sites, table):
    a, b = in_sync(sites(), {"edited": b"old"})
    put_all(a, files := {"edited": b"new", "added": b"added"})
    a.scan()
    # SQLite takes a lower limit as "no more than now", and the trigger makes this one write need more.
    b.replica.db.query("PRAGMA max_page_count = 1")
    b.replica.db.query(
        f"CREATE TEMP TRIGGER fill AFTER INSERT ON {table} "
        f"BEGIN INSERT INTO chunks VALUES (x'00', zeroblob({MIB})); END"
    )
    with pytest.raises(Transient, match="full"):
        a.send(b)
    assert b.files() == ({"edited": b"old"} if table == "inbox" else files)

    restart(b)
    head = a.replica.index.totals.head
    sync(b, a)
    assert a.replica.index.totals.head == head
    assert_settled(a, b, files=files)
