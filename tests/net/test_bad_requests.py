"""Requests that are malformed, too large, too many or from a stranger."""

import random
import signal
import ssl
from contextlib import ExitStack, suppress

import pytest
from blake3 import blake3
from msgspec.msgpack import decode, encode

from tests.net.plain_client import (
    APPLIED,
    CELLS,
    DIRECTORY,
    DONE,
    FETCH,
    FETCHED,
    MORE_CELLS,
    RECORDS,
    Entry,
    Refusal,
    block_of,
    framed,
    number,
    offer,
    zstd,
)
from tests.net.refusals import CONTROL, refused
from tests.support.devices import wait_for


@pytest.mark.parametrize(
    ("block", "words"),
    [
        (b"\1" + zstd.compress(bytes(64 << 20), 1), "more than 4194304"),
        (b"\1" + zstd.compress(block_of([Entry(b"a", DIRECTORY)])[1:])[:-3], "cut short"),
        (block_of([Entry(b"%d" % n, DIRECTORY) for n in range(4097)]), "4096"),
        (b"\0" + encode([[b"a"], [], [], [], [], [], [], []]), "malformed"),
        (b"\2", "unknown kind"),
    ],
    ids=["over-expanding", "truncated", "too many", "ragged", "unknown"],
)
def test_a_bad_block_of_records_is_refused(client, block, words):
    client.open("push", offer())
    with refused(400, words):
        client.say([RECORDS, block, True])


@pytest.mark.parametrize(
    ("body", "words"),
    [
        (number(2 * (8 * 2**20 + 1)), "8388608 bytes at most"),
        (b"\x80" * 10, "at most"),
        (framed(offer())[:-1], "middle of a message"),
        (b"", "middle of a turn"),
        (framed(offer(), offer()), "out of turn"),
        (framed([DONE]), "expected Offer"),
        (framed([99]), "malformed"),
        (framed([CONTROL]), "malformed"),
        (framed([DONE, 0, 0, {CONTROL: 1}]), "malformed"),
        (framed([DONE, 0, 0, {"x" * 50_000: 1}]), "malformed"),
        (framed(b"\x91" * 50_000), "malformed"),
        (number(2 * 2 + 1) + (200).to_bytes(2), "cannot hold a refusal"),
        (framed([FETCHED, [0] * 4097]), "4096"),
    ],
    ids=range(13),
)
def test_a_bad_body_is_refused_and_ends_its_exchange(client, body, words):
    with refused(400, words):
        client.request("POST", "/v1/push/f/bad", body)
    with refused(410):
        client.request("POST", "/v1/x/bad", b"")


def test_an_oversized_message_is_refused_before_its_bytes_arrive(client):
    client.connection.request("POST", "/v1/push/f/big", number(2**31), {"Content-Length": str(2**30 + 5)})
    with refused(400, "at most"):
        client.answer()


def test_a_body_cut_off_by_a_hang_up_frees_the_folder(host, client):
    client.open("push", offer())
    client.connection.request("POST", f"/v1/x/{client.token}", b"\x40ab", {"Content-Length": "33"})
    client.close()
    wait_for(lambda: is_free(client))


@pytest.mark.parametrize(
    ("body", "status", "words"),
    [
        (encode({"protocol": 2, "folders": "of another shape"}), 426, "protocol 1 and the other 2"),
        (encode({"protocol": 0}), 426, "upgrade the older"),
        (encode({}), 400, "protocol"),
        (b"GET / HTTP/1.1", 400, "malformed"),
        (encode({"protocol": 1, "name": "n" * 2**18}), 400, "262144 bytes at most"),
    ],
    ids=range(5),
)
def test_a_bad_greeting_is_refused(client, body, status, words):
    with refused(status, words):
        client.request("POST", "/v1/hello", body)


def test_a_sketch_that_never_peels_gets_a_plain_list(client):
    client.push_files({b"unpeeled-%d" % n: b"" for n in range(100)})
    noise, asked, total = random.Random(1), 16, 0
    client.open("pull")
    while (answer := decode(client.say([CELLS, 120, noise.randbytes(12 * asked)])[0]))[0] == MORE_CELLS:
        asked = answer[1]
        total += asked
    assert answer[0] == RECORDS
    assert 0 < total <= 2 * 120


def test_cells_are_handed_out_only_up_to_the_limit(client):
    client.open("push", offer())
    client.say([MORE_CELLS, 2**18])
    with refused(400, "at most 400000 cells"):
        client.say([MORE_CELLS, 2**18])


@pytest.mark.parametrize(
    ("message", "words"),
    [
        ([CELLS, 5, b""], "cells were due"),
        ([CELLS, 5, bytes(13)], "cells were due"),
        ([FETCH, 0, b""], "1 to 4096 files"),
        ([FETCH, 0, bytes(9)], "1 to 4096 files"),
        ([FETCH, 0, bytes(8 * 4097)], "1 to 4096 files"),
        ([FETCH, 0, blake3(b"still serving\n" * 100).digest(), True, 0, 0, {0: 1401}], "past the end"),
        ([APPLIED, [[b"a", CONTROL, False]]], "malformed"),
        ([APPLIED, [[b"a", "moved", False]] * 1025], "1024"),
        ([FETCH, 0, bytes(8), False, 0, 0, dict.fromkeys(range(4097), 0)], "4096"),
        ([DONE, 0, 0, {}, False, 0, 0, 1, [[b"a", "x" * 1001]]], "1000"),
    ],
    ids=range(10),
)
def test_a_bad_answer_to_an_offer_is_refused(client, message, words):
    client.open("pull")
    with refused(400, words):
        client.say(message)


def is_free(client):
    try:
        return client.push([])
    except Refusal as refusal:
        assert refusal.status == 423
        return None


def test_open_exchanges_are_limited_and_a_new_epoch_ends_them(client):
    for _ in range(8):
        client.open("push", offer(dry_run=True))
    last = client.token
    with refused(429, "at most 8"):
        client.open("push", offer(dry_run=True))
    client.hello()
    with refused(410):
        client.request("POST", f"/v1/x/{last}", b"")
    assert is_free(client)


def test_an_abandoned_offer_holds_up_the_next_until_it_is_deleted_or_hung_up_on(client):
    for give_up in (lambda token: client.request("DELETE", f"/v1/x/{token}"), lambda _: client.close()):
        client.open("push", offer())
        token = client.token
        assert not is_free(client)
        give_up(token)
        wait_for(lambda: is_free(client))


def test_requests_in_progress_are_limited(host):
    def is_full():
        with host.client("other") as one_more, suppress(ssl.SSLError, ConnectionError):
            try:
                one_more.hello()
            except Refusal as refusal:
                return refusal.status == 429

    with ExitStack() as stack:
        for _ in range(40):
            slow = stack.enter_context(host.client("other"))
            slow.connection.request("POST", "/v1/hello", b"", {"Content-Length": "1"})
        wait_for(is_full)
        with host.client() as unaffected:
            assert unaffected.hello()
    wait_for(lambda: not is_full())


def test_a_poll_takes_no_body(client):
    with refused(400, "no body"):
        client.request("GET", "/v1/poll", b"x")


def test_a_vector_too_long_to_apply_is_one_problem(host, client):
    entry = Entry(b"much-edited", DIRECTORY, vector=tuple((n, 1) for n in range(121)))
    client.push([entry])
    assert "much-edited: more than 120" in host.log
    assert not (host.root / "much-edited").exists()


def test_one_peer_cannot_reach_the_exchange_of_another(host, client):
    client.open("pull")
    with host.client("other") as other:
        with refused(410):
            other.request("POST", f"/v1/x/{client.token}", framed([DONE]))
        other.request("DELETE", f"/v1/x/{client.token}")
    client.done()


def test_control_characters_reach_neither_the_log_nor_the_status(host, client):
    name = f"control{CONTROL}".encode()
    client.hello(name=CONTROL, version=CONTROL, folders={"f": {"unavailable": CONTROL}})
    assert host.run("status", code=None).stdout.replace("\n", "").isprintable()
    client.hello()
    client.push_files({name: b"ours"}, author=f"../../escaped{CONTROL}\0", mtime=-(2**63))
    client.push_files({name: b"theirs"}, vector=((8, 1),), mtime=2**64 - 1)
    assert sorted(path.read_bytes() for path in host.root.glob("control*")) == [b"ours", b"theirs"]
    client.push_files({name + b"/below": b""})
    client.open("pull")
    client.say([DONE, 0, 0, {}, False, 0, 0, 1, [[name, CONTROL]]])
    assert host.run("status", code=None).stdout.replace("\n", "").isprintable()
    assert "control\\n\\r\\x1b" in host.log


def test_a_stranger_gets_no_answer(host):
    anonymous = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    anonymous.check_hostname, anonymous.verify_mode = False, ssl.CERT_NONE
    outdated = host.keys["plain"].context()
    outdated.maximum_version = ssl.TLSVersion.TLSv1_2
    for context in (host.keys["stranger"].context(), anonymous, outdated):
        with host.client(context=context) as client, pytest.raises((ssl.SSLError, ConnectionError)):
            client.hello()


def test_a_reload_cuts_off_a_removed_peer_and_makes_the_others_greet_again(host):
    def reload(peers):
        host.peers, reloads = peers, host.log.count("reloaded")
        host.write_config()
        host.process.send_signal(signal.SIGHUP)
        wait_for(lambda: host.log.count("reloaded") > reloads)

    both = host.peers
    with host.client("other") as other:
        other.hello()
        reload(both[:1])
        try:
            for _on_the_old_connection_and_a_new_one in range(2):
                with pytest.raises((ssl.SSLError, ConnectionError)):
                    other.hello()
                other.close()
            with host.client() as client, refused(409, "/v1/hello"):
                client.open("pull")
        finally:
            reload(both)
