"""The main job, through real daemons."""

import os
import random
import shutil

from tests.support.devices import snapshot, wait_for, wait_until_equal


def test_every_kind_of_change_flows_both_ways_with_one_side_dialling(pair):
    a, b = pair
    a.put("kept/file", b"one")
    a.put("doomed/deep/file", b"two")
    b.start()
    a.start()
    wait_until_equal(a, b)

    a.put("script", b"#!/bin/sh\n").chmod(0o750)
    (a.root / "link").symlink_to("../nowhere")
    (a.root / "empty").mkdir(0o700)
    os.utime(b.put("kept/file", b"edited"), ns=(0, 1_234_567_890_123_456_789))
    b.put("nothing", b"")
    shutil.rmtree(b.root / "doomed")
    on_b = snapshot(b.root)
    expected = {
        **{path: on_b[path] for path in ("kept", "kept/file", "nothing")},
        "script": ("file", b"#!/bin/sh\n", 0o750),
        "link": ("link", "../nowhere"),
        "empty": ("directory", 0o700),
    }
    wait_for(lambda: snapshot(a.root) == snapshot(b.root) == expected)
    wait_for(lambda: (a.root / "kept/file").stat().st_mtime_ns == 1_234_567_890_123_456_789)
    assert (a.stop(), b.stop()) == (0, 0)


def test_changes_made_while_apart_meet_when_the_link_comes_back(pair):
    a, b = pair
    a.put("both", b"first")
    a.put("gone", b"first, too")
    a.start()
    b.start()
    wait_for(lambda: a.json("status", code=None)["in_sync"])
    b.stop()

    os.utime(a.put("both", b"by a"), (2000, 2000))
    os.utime(b.put("both", b"by b"), (1000, 1000))
    (b.root / "gone").unlink()
    wait_for(lambda: a.json("sync", code=1))  # Proves that a has scanned its edit, mtime and all.
    b.start()

    files = wait_for(lambda: len(seen := wait_until_equal(a, b)) == 2 and "gone" not in seen and seen)
    [copy] = files.keys() - {"both"}
    assert copy.startswith("both.conflict-b-")
    assert (a.get("both"), a.get(copy)) == (b"by a", b"by b")


def test_a_change_crosses_a_chain_from_send_only_to_receive_only_and_a_mirror(device):
    source, relay, sink = device("source"), device("relay"), device("sink")
    relay.dials(source)
    relay.dials(sink)
    sink.peers[0]["address"] = f"127.0.0.1:{relay.port}"  # These two dial each other.
    source.folder["mode"], sink.folder["mode"] = "send-only", "receive-only"
    sink.folder["mirrors"] = [str(mirror := sink.home / "mirror")]
    sink.put("extra", b"stays here")
    for one in (source, sink, relay):
        one.start()

    relay.put("from-relay", b"never reaches the source")
    wait_for(lambda: (mirror / "from-relay").exists())
    source.put("from-source", b"reaches everyone")
    wait_for(lambda: (mirror / "from-source").read_bytes() == b"reaches everyone")
    wait_for(lambda: relay.json("status", code=None)["in_sync"])

    assert snapshot(source.root).keys() == {"from-source"}
    assert snapshot(relay.root).keys() == snapshot(mirror).keys() == {"from-source", "from-relay"}
    assert sink.get("extra") == b"stays here"


def test_one_pass_pays_for_the_edit_and_not_for_the_file(pair):
    a, b = pair
    rng = random.Random(1)
    unique, repeated = rng.randbytes(3 << 20), rng.randbytes(300_000) * 10
    a.put("unique", unique)
    a.put("repeated", repeated)
    a.put("original", original := rng.randbytes(100_000))
    b.start()
    assert a.json("sync")["methods"] == {"whole": 3}

    a.put("unique", unique[:1_000_000] + b"new" + unique[1_000_000:])
    a.put("repeated", repeated[:2_000_000] + repeated[2_000_001:])
    a.put("copy", original)
    report = a.json("sync")

    assert snapshot(a.root) == snapshot(b.root)
    assert report["files_changed"] == 3
    assert {"iblt", "slide", "local"} <= report["methods"].keys()
    assert report["bytes_sent"] + report["bytes_received"] < 15_000
    assert a.json("sync")["files_changed"] == 0


def test_a_hub_sends_each_change_once_to_each_peer(device):
    hub, spokes = device("hub"), [device(name) for name in ("one", "two", "three")]
    for spoke in spokes:
        spoke.dials(hub)
    spokes[0].put("noise", random.Random(2).randbytes(500_000))
    for one in (hub, *spokes):
        one.start(until=None)
    wait_until_equal(hub, *spokes)

    status = wait_for(lambda: (status := hub.json("status", code=None))["in_sync"] and status)
    copies = {peer["name"]: round(peer["bytes_sent"] / 500_000) for peer in status["peers"]}
    assert copies == {"one": 0, "two": 1, "three": 1}
