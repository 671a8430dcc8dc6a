"""Content and causality decide. Clocks and mtimes do not."""

import os

import pytest

from syncd.replica.scanner import scan
from syncd.storage import Capabilities
from syncd.storage.memory import MemoryStorage
from tests.field.helpers import in_sync, noise
from tests.support.replicas import DAY, SECOND, assert_settled, sync

YEAR_2300 = 10_413_792_000 * SECOND


def edit_in_disguise(path, content):
    before = path.stat()
    with open(path, "r+b") as file:
        file.write(content)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert (path.stat().st_size, path.stat().st_mtime_ns) == (before.st_size, before.st_mtime_ns)


@pytest.mark.parametrize("seen_by", ["its event", "a rescan", "a restart"])
@pytest.mark.parametrize("size", [10, 3 << 20])
def test_an_edit_that_keeps_size_and_mtime_is_synced(sites, size, seen_by):
    a, b = in_sync(sites(), {"file": (content := noise(size))})
    assert_settled(a, b)
    if seen_by == "a restart":
        a.stop()
    edit_in_disguise(a.root / "file", b"new")
    if seen_by == "its event":
        scan(a.replica, [b"file"], quick=True)
    else:
        a.scan()
    a.send(b)
    assert_settled(a, b, files={"file": b"new" + content[3:]})


def test_an_unscanned_edit_that_keeps_size_and_mtime_is_not_overwritten(sites):
    a, b = in_sync(sites(), {"file": b"first"})
    edit_in_disguise(b.root / "file", b"by b.")
    a.put("file", b"by a")
    a.scan()
    a.send(b)
    sync(a, b)
    assert sorted(a.files().values()) == [b"by a", b"by b."]
    assert_settled(a, b)


@pytest.mark.parametrize("mtime", [1_700_000_001_999_999_999, -1_500_000_000])
@pytest.mark.parametrize("precision", [SECOND, 2 * SECOND])
def test_storage_that_rounds_mtimes_takes_one_transfer(sites, precision, mtime):
    rounding = MemoryStorage(capabilities=Capabilities(modes=True, mtime_precision_ns=precision))
    a, b = sites(b={"storage": rounding})
    a.put("file", b"content", mtime)
    assert len(sync(a, b).changes) == 1
    b.stop()
    rounding.user.chmod(b"file", 0o644)  # A new stamp, so that the rounded mtime is looked at.
    assert sync(a, b).changes == []
    assert (a.root / "file").stat().st_mtime_ns == mtime
    assert_settled(a, b, files={"file": b"content"})


@pytest.mark.parametrize("skew", [DAY, -DAY])
def test_the_later_edit_wins_whichever_clock_is_a_day_ahead(sites, skew):
    a, b = sites()
    b.ahead = skew
    for turn in range(4):
        site = (a, b)[turn % 2]
        site.put("file", content := f"turn {turn}".encode(), site.settings.clock())
        assert len(sync(a, b).served) == 1
        assert_settled(a, b, files={"file": content})


def test_edits_go_on_winning_after_the_clock_is_set_back(sites):
    a, b = in_sync(sites(), {"file": b"first"})
    for ahead in (DAY, -DAY):
        a.stop()
        a.ahead = ahead
        a.put("file", content := str(ahead).encode(), a.settings.clock())
        sync(a, b)
        assert_settled(a, b, files={"file": content})


@pytest.mark.parametrize("mtime", [-1, -50 * 365 * DAY - 1, 0, YEAR_2300 + 1])
def test_mtimes_before_1970_and_in_the_year_2300_arrive_and_decide_nothing(sites, mtime):
    a, b = in_sync(sites(), {"file": b"first"})
    stored = a.put("file", b"odd", mtime).stat().st_mtime_ns
    assert len(sync(a, b).served) == 1
    assert (b.root / "file").stat().st_mtime_ns == stored
    assert_settled(a, b, files={"file": b"odd"})

    b.put("file", b"today")
    sync(a, b)
    assert_settled(a, b, files={"file": b"today"})


def test_an_mtime_that_the_receiving_disk_cannot_hold_takes_one_transfer(sites):
    a, b = sites(a={"storage": MemoryStorage()})
    a.put("early", b"1800", early := -170 * 365 * DAY)
    a.put("late", b"2500", late := 530 * 365 * DAY)
    assert len(sync(a, b).changes) == 2
    assert_settled(a, b, files={"early": b"1800", "late": b"2500"})
    assert [item.mtime_ns for item in a.storage.user.snapshot().values()] == [early, late]
