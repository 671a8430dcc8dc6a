"""Indexes that are lost, old, damaged or too new, and writes that never reached the disk."""

import random
import sqlite3
from contextlib import closing

import pytest

from syncd.errors import SyncdError
from syncd.replica import upkeep
from syncd.replica.database import SCHEMA_VERSION, IndexDamaged, IndexTooNew, set_aside
from syncd.storage import Transient
from syncd.storage.memory import MemoryStorage
from tests.field.helpers import back_up, in_sync, lose_index, numbered
from tests.support.devices import snapshot
from tests.support.replicas import DAY, assert_settled, sync

FILES = {"kept": b"kept", "d/edited": b"first", "d/doomed": b"doomed"}
LATER = {"kept": b"kept", "d/edited": b"second", "added": b"added"}


def move_on(site):
    site.put("d/edited", b"second")
    site.put("added", b"added")
    site.delete("d/doomed")


def test_state_restored_without_its_files_halts_and_then_downloads_again(sites):
    a, b = in_sync(sites(), FILES)
    b.stop()
    back_up(b.state)()
    b.root.rename(b.home / "dead disk")
    b.root.mkdir()
    with pytest.raises(Transient, match="syncd reset"):
        b.scan()
    set_aside(b.index_path)
    sync(a, b)
    assert a.history() == []
    assert_settled(a, b, files=FILES)


def test_old_state_over_newer_files_costs_the_peer_nothing(sites):
    a, b = in_sync(sites(), FILES)
    b.stop()
    restore = back_up(b.state)
    move_on(a)
    sync(a, b)
    b.stop()
    restore()
    assert sync(a, b).served == []
    assert_settled(a, b, files=LATER)


def test_old_files_under_newer_state_do_not_pass_for_edits(sites):
    a, b = in_sync(sites(), FILES)
    b.stop()
    restore = back_up(b.root)
    move_on(a)
    sync(a, b)
    b.stop()
    restore()
    sync(a, b)
    assert a.files().items() >= LATER.items()
    assert a.history() == []
    assert_settled(a, b)


def test_state_and_files_restored_together_catch_up(sites):
    a, b = in_sync(sites(), FILES)
    b.stop()
    restore = back_up(b.home)
    move_on(b)
    sync(a, b)
    b.stop()
    restore()
    sync(a, b)
    assert_settled(a, b, files=LATER)


@pytest.mark.parametrize("mishap", ["lost", "rolled back", "rolled back after a kill"])
@pytest.mark.parametrize("scans_first", [True, False], ids=["edit after start", "edit before start"])
def test_an_edit_after_the_index_is_lost_or_rolled_back_reaches_every_peer(sites, mishap, scans_first):
    a, b, c = in_sync(sites("abc"), FILES)
    a.stop()
    restore = back_up(a.state)
    move_on(a)
    sync(a, b, c)
    if mishap == "lost":
        lose_index(a)
    else:
        a.stop(healthy=mishap == "rolled back")
        restore()
        a.ahead += 10**9  # Counters follow the clock, which here stands still even through a restore.
    if scans_first:
        a.scan()
    a.put("d/edited", b"third")
    a.put("newest", b"newest")
    b.put("from b", b"from b")
    sync(a, b, c)
    expected = LATER | {"d/edited": b"third", "newest": b"newest", "from b": b"from b"}
    assert c.files().items() >= expected.items()
    assert set(c.files().values()) <= {*expected.values(), b"second"}
    assert_settled(a, b, c)


def test_a_file_made_again_while_the_index_is_lost_outlives_its_old_tombstone(sites):
    a, b = in_sync(sites(), FILES)
    a.delete("d/doomed")
    sync(a, b)
    lose_index(a)
    a.put("d/doomed", b"doomed")
    sync(a, b)
    assert_settled(a, b, files=FILES)


def operations_of_an_update(sites):
    a, b = in_sync(sites(b={"storage": MemoryStorage()}), FILES)
    move_on(a)
    a.scan()
    operations = []
    b.storage.before = lambda operation, path: operations.append(operation)
    a.send(b)
    return operations


@pytest.mark.parametrize("seed", range(2))
def test_a_power_cut_at_any_point_of_an_update_never_spreads_the_old_content(sites, seed):
    operations = operations_of_an_update(sites)
    points = [at for at, name in enumerate(operations) if name in ("flush", "publish", "move")]
    assert len(points) >= 5
    for number, point in enumerate([*points, None]):
        a, b = in_sync(sites(b={"storage": MemoryStorage()}), FILES)
        move_on(a)
        a.scan()
        cut_power(a, b, point, random.Random(seed * 100 + number))
        sync(b, a)
        assert a.history() == []
        assert_settled(a, b, files=LATER)


def cut_power(a, b, point, rng):
    """Before b's operation number `point`, or with None just after the exchange."""
    seen = []

    def before(operation, path):
        seen.append(operation)
        if len(seen) - 1 == point:
            b.storage.crash(rng)

    b.storage.before = before
    if point is None:
        a.send(b)
        b.storage.crash(rng)
    else:
        with pytest.raises(Transient):
            a.send(b)
    b.storage.before = None
    b.stop(healthy=False)


def test_files_deleted_during_a_year_away_stay_deleted(sites):
    a, b, c = in_sync(sites("abc"), FILES)
    c.stop()
    move_on(a)
    sync(a, b)
    for site in (a, b, c):
        site.stop()
        site.ahead = 366 * DAY
    for site in (a, b):
        do_upkeep(site)
    sync(c, b)
    sync(a, b, c)
    assert_settled(a, b, c, files=LATER)


def test_a_newcomer_that_first_meets_a_long_absent_peer_does_not_keep_its_deleted_files(sites):
    a, b, c = sites("abc")
    in_sync([a, b], FILES)
    move_on(a)
    a.scan()
    sync(b, c)
    sync(a, b, c)
    assert_settled(a, b, c, files=LATER)


def do_upkeep(site):
    upkeep.tidy(site.open())
    upkeep.prune_history(site.open())


def test_a_newer_index_is_refused_and_nothing_is_touched(sites):
    a, b = in_sync(sites(), FILES)
    a.stop()

    def set_version(version):
        with closing(sqlite3.connect(a.index_path)) as index:
            index.execute(f"PRAGMA user_version = {version}")

    set_version(SCHEMA_VERSION + 1)
    before = snapshot(a.home)
    with pytest.raises(IndexTooNew, match="upgrade syncd"):
        a.scan()
    assert snapshot(a.home) == before
    set_version(SCHEMA_VERSION)
    assert_settled(a, b, files=FILES)


def test_a_newer_marker_is_refused_and_the_folder_is_not_touched(sites):
    a, b = in_sync(sites(), FILES)
    a.stop()
    marker = a.get(".syncd/marker")
    a.put(".syncd/marker", b'{"format": 2, "unknown": []}')
    before = a.tree(), snapshot(a.root / ".syncd")
    with pytest.raises(SyncdError, match="upgrade syncd"):
        a.scan()
    assert (a.tree(), snapshot(a.root / ".syncd")) == before
    a.put(".syncd/marker", marker)
    assert_settled(a, b, files=FILES)


DAMAGE = {
    "garbage": lambda content: random.Random(0).randbytes(len(content)),
    "emptied": lambda content: b"",
    "cut in half": lambda content: content[: len(content) // 2],
    "zeros after the first page": lambda content: content[:4096].ljust(len(content), b"\0"),
    "zeros in the second half": lambda content: content[: len(content) // 2].ljust(len(content), b"\0"),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_corrupt_index_is_set_aside_and_rebuilt_without_a_deletion(sites, damage):
    files = numbered(300)
    a, b = in_sync(sites(), files)
    a.stop()
    a.index_path.write_bytes(DAMAGE[damage](a.index_path.read_bytes()))
    a.delete("d/00000")
    try:
        a.scan()
    except IndexDamaged:  # Damage that shows only later is the keeper's to handle, in this way.
        a.stop(healthy=False)
        set_aside(a.index_path)
    assert [change.path for change in sync(a, b).served] == [b"d/00000"]
    assert (a.state / "f.db.old").exists() or damage == "emptied"
    assert_settled(a, b, files=files)
