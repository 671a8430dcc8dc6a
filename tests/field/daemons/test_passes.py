"""What `syncd sync` may call in sync, and what it says that it cost."""

import os

import pytest

from tests.field.daemons.helpers import one_pass, start_confined, start_in_sync
from tests.field.helpers import descend, noise
from tests.support.devices import free_port, snapshot, wait_for


@pytest.mark.parametrize("stale_address", [False, True])
def test_a_pass_has_the_peer_look_first_whichever_side_dials(pair, stale_address):
    a, b = pair
    if stale_address:
        b.peers[0]["address"] = f"127.0.0.1:{free_port()}"
    start_in_sync(a, b)
    wait_for(lambda: one_pass(b).in_sync)
    for writer, asker in ((a, b), (b, a)):
        with open(writer.root / writer.name, "wb", buffering=0) as still_open:
            still_open.write(b"no event says that this is done")
            assert one_pass(asker).in_sync
            assert asker.get(writer.name) == b"no event says that this is done"


def test_a_pass_does_not_wait_for_a_caller_that_lacks_the_folder(pair):
    a, b = pair
    a.folder["peers"] = []
    b.start(), a.start()
    wait_for(lambda: "a: connected" in b.log)
    assert "folder not shared" in one_pass(b).problems[0].message


def test_a_pass_reports_what_the_peer_could_not_scan(pair):
    for device in pair:
        directory = descend(device.root, device.name * 254, 16, make=True)
        os.close(os.open("n" * 100, os.O_CREAT | os.O_WRONLY, dir_fd=directory))
        os.close(directory)
    a, b = pair
    b.start(), a.start()
    for asker, other in ((a, b), (b, a)):
        said = f"on {other.name}: the path is longer"
        wait_for(lambda asker=asker, said=said: any(said in one.message for one in one_pass(asker).problems))


def test_files_that_do_not_fit_hold_up_no_other(pair):
    a, b = pair
    start_confined(b, f"mount -t tmpfs -o size=1m none {b.root}")
    for number in range(20):
        a.put(f"m{number}", noise(2 << 20, number))
    a.put("a", b"small"), a.put("z", b"small")
    report = a.json("sync", code=1)
    assert sorted(os.listdir(f"/proc/{b.process.pid}/root{b.root}")) == [".syncd", "a", "z"]
    assert "No space" in report["problems"][0]["message"]
    assert "halted" not in b.log


def test_a_disk_mounted_inside_is_a_problem_and_hides_nothing_for_good(pair):
    a, b = pair
    a.put("disk/photo", b"photo")
    b.start()
    a.run("sync")
    b.stop()
    start_confined(b, f"mount -t tmpfs -o mode=755 none {b.root}/disk; echo other > {b.root}/disk/other")
    assert "another file system" in a.run("sync", code=1).stderr
    assert list(snapshot(a.root)) == ["disk", "disk/photo"]
    assert "Looking for changes every" not in b.log


def test_a_transfer_that_was_under_way_counts_whole(pair):
    a, b = pair
    b.settings["bandwidth_limit"] = "500KiB/s"
    start_in_sync(a, b)
    a.put("noise", noise(1200 << 10))
    wait_for(
        lambda: "sent" in a.log or any(one["bytes_done"] for one in b.json("status", code=None)["transfers"])
    )
    report = one_pass(b)
    assert report.in_sync
    assert report.bytes_received >= report.bytes_changed
