"""A daemon that cannot go on says why, harms nothing, and resumes by itself."""

import errno
import os
import signal
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from syncd import config
from syncd.replica.database import SCHEMA_VERSION
from tests.field.daemons.helpers import (
    Relay,
    assert_pass_moves_nothing,
    one_pass,
    start_confined,
    start_in_sync,
    wait_for_log,
)
from tests.field.helpers import noise, numbered, put_all
from tests.support.devices import PATIENCE, snapshot, wait_for, wait_until_equal

MIB = 1 << 20


def test_a_daemon_halts_without_its_root_and_resumes_when_it_returns(pair):
    a, b = pair
    a.put("d/file", b"content")
    before = start_in_sync(a, b)
    away = a.root.rename(a.home / "away")
    wait_for_log(a, "f: halted")
    assert not a.root.exists()

    a.put("foreign", b"another tree")
    [problem] = one_pass(a).problems
    assert "marker" in problem.message
    assert (os.listdir(a.root), snapshot(b.root)) == (["foreign"], before)

    b.put("meanwhile", b"by b")
    a.root.rename(a.home / "foreign")
    away.rename(a.root)
    assert wait_until_equal(a, b).keys() == {*before, "meanwhile"}
    assert_pass_moves_nothing(a)


def test_a_daemon_refuses_a_newer_index_and_rebuilds_one_that_is_damaged_within(pair):
    a, b = pair
    put_all(a, numbered(200))
    b.start()
    a.json("sync")
    index, before = a.state / "f.db", snapshot(b.root)
    sound = index.read_bytes()
    with closing(sqlite3.connect(index)) as database:
        database.execute(f"PRAGMA user_version = {SCHEMA_VERSION + 1}")
        [(page,)] = database.execute("SELECT rootpage FROM sqlite_schema WHERE name = 'entries'")
    newer = index.read_bytes()
    assert "upgrade syncd" in a.json("sync", code=1)["problems"][0]["message"]
    assert index.read_bytes() == newer

    index.write_bytes(sound[: (page - 1) * 4096] + bytes(4096) + sound[page * 4096 :])
    (a.root / "d/00000").unlink()
    a.start()
    assert wait_until_equal(a, b) == before
    assert "damaged" in a.log
    assert (a.state / "f.db.old").exists()
    assert_pass_moves_nothing(a)


def seen_by(device, path):
    return Path(f"/proc/{device.process.pid}/root", path.relative_to("/"))


def fill(path, leaving=0):
    with open(path, "wb", buffering=0) as ballast, pytest.raises(OSError) as refusal:
        while True:
            ballast.write(bytes(1 << 16))
    assert refusal.value.errno == errno.ENOSPC
    os.truncate(path, path.stat().st_size - leaving)
    return path


@pytest.mark.parametrize("full", ["the folder", "the index"])
def test_a_daemon_whose_disk_fills_shows_no_partial_file_and_resumes_unaided(pair, full):
    a, b = pair
    disk = b.home / "disk"
    disk.mkdir()
    mount = f"mount -t tmpfs -o size=16m tmpfs {disk}"
    if full == "the folder":
        b.folder["path"] = str(disk / "folder")
    else:
        b.settings["state_dir"] = str(disk / "state")
        mount += f"; cp -a {b.state} {disk}"
    a.put("file", b"old")
    start_confined(b, mount)
    root = seen_by(b, Path(b.folder["path"]))
    a.start()
    wait_until_equal(a, root)

    ballast = fill(seen_by(b, disk / "ballast"), leaving=MIB if full == "the folder" else 0)
    a.put("new", content := noise(4 * MIB)).rename(a.root / "file")
    wait_for(lambda: "No space left" in b.log or "disk is full" in b.log, "b to say that its disk is full")
    assert (root / "file").read_bytes() in (b"old", content)
    ballast.unlink()
    assert wait_until_equal(a, root)["file"][1] == content
    assert_pass_moves_nothing(a)


@pytest.mark.parametrize("mishap", ["the link drops", "the sender is killed", "the receiver is killed"])
def test_a_large_transfer_that_stops_at_nine_tenths_resumes_from_what_is_staged(device, mishap):
    a, b, size = device("a"), device("b"), 40 * MIB
    a.put("large", content := noise(size))

    def staged():
        return sum(draft.stat().st_size for draft in (b.root / ".syncd/staging").iterdir())

    with Relay(b.port, stall_at=size * 9 // 10) as relay:
        a.dials(b, relay.port)
        a.start(until=None)
        b.start()
        assert relay.stalled.wait(PATIENCE)
        wait_for(lambda: staged() >= size * 8 // 10, "b to stage what it got")
        assert not (b.root / "large").exists()
        victim = {"the sender is killed": a, "the receiver is killed": b}.get(mishap)
        if victim:
            victim.stop(signal.SIGKILL)
        before, missing = relay.carried, size - staged()
        relay.drop()
        if victim:
            victim.start()
        assert wait_for(lambda: b.get("large")) == content
        assert relay.carried - before < missing + 100_000
        assert_pass_moves_nothing(a)


def overlapping(home, how):
    """A second place for the folder at `home / "folder"`."""
    (home / "link").symlink_to("folder")
    return {
        "equal": home / "folder",
        "inside": home / "folder/inner",
        "an alias": home / "link",
        "inside an alias": home / "link/inner",
    }[how]


@pytest.mark.parametrize("how", ["equal", "inside", "an alias", "inside an alias"])
@pytest.mark.parametrize("second", ["folder", "mirror"])
def test_overlapping_roots_are_refused_before_any_write(device, second, how):
    a = device("a")
    a.put("file", b"content")
    place = overlapping(a.home, how)
    if second == "mirror":
        a.folder["mirrors"] = [str(place)]
    a.write_config()
    if second == "folder":
        a.config.write_text(a.config.read_text() + f'[[folders]]\nname = "g"\npath = "{place}"\n')
    before = snapshot(a.home)
    with pytest.raises(
        config.ConfigError, match="lies inside" if "inside" in how else "same place as"
    ) as refusal:
        config.load(a.config)
    if how == "inside an alias":
        assert str(refusal.value) in a.run("", code=2).stderr
    assert snapshot(a.home) == before


def test_a_second_daemon_on_one_state_directory_is_refused_before_any_write(device):
    a, second = device("a").start(), device("second")
    second.settings["state_dir"] = str(a.state)
    assert "another daemon is using the state directory" in second.run("", code=2).stderr
    assert os.listdir(second.root) == []
    assert_pass_moves_nothing(a)
