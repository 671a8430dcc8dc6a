"""A client that knows only the protocol page does each job against a real daemon."""

import os
import random

from msgspec.msgpack import decode

from tests.net.plain_client import (
    CELLS,
    DIRECTORY,
    DONE,
    OFFER,
    SYMLINK,
    Entry,
    block_of,
    cells_of,
    file_entry,
    offer,
    seed_vector,
)
from tests.support.devices import wait_for


def test_the_greeting_names_the_device_and_what_it_shares(client):
    greeting = client.hello(a_later_field="is skipped")
    assert (greeting["protocol"], greeting["name"], greeting["folders"]) == (1, "host", {"f": {}})


def test_pushing_a_tree(host, client):
    data = random.Random(1).randbytes(1_500_000)
    entry = file_entry(b"pushed/data", data, mode=0o640)
    directory, link = Entry(b"pushed", DIRECTORY, mode=0o750), Entry(b"pushed/link", SYMLINK, content=b"data")
    assert client.push([directory, entry, link], {entry.content: data})[:3] == [DONE, 2, len(data)]
    assert host.get("pushed/data") == data
    assert os.readlink(host.root / "pushed/link") == "data"
    found = (host.root / "pushed/data").stat()
    assert (found.st_mode & 0o777, found.st_mtime_ns) == (0o640, entry.mtime)


def test_pushing_a_newer_version(host, client):
    client.push_files({b"edited": b"first " * 50})
    client.push_files({b"edited": b"second " * 50}, vector=((7, 2),))
    assert host.get("edited") == b"second " * 50


def test_an_offer_that_follows_an_agreement_carries_its_records(host, client):
    client.push([])
    block = block_of([Entry(b"inline", DIRECTORY, mode=0o755)])
    [done] = client.open("push", [OFFER, 7, b"the next", offer()[2], 1, block])
    assert decode(done)[0] == DONE
    assert (host.root / "inline").is_dir()


def test_pulling_a_file(host, client):
    entry = client.listing()[b"canary"]
    assert entry.vector == seed_vector(entry.kind, entry.content)
    assert client.fetch(entry.content) == host.get("canary")
    client.done()


def test_our_cells_leave_the_daemon_only_the_difference_to_send(client):
    client.push_files({b"filler-%d" % n: b"%d" % n for n in range(20)})
    entries = client.listing()
    client.done()
    keys = [entry.key for entry in entries.values() if entry.path != b"canary"]
    assert list(client.listing([CELLS, len(keys), cells_of(keys, 16)])) == [b"canary"]
    client.done()


def test_a_poll_tells_of_a_change(host, client):
    client.listing()
    client.done()
    host.put("polled", b"news")
    wait_for(lambda: decode(client.request("GET", "/v1/poll")).get("pull") == ["f"])
    wait_for(lambda: client.hello() and b"polled" in client.listing())
