"""Our dialling side, against a server that holds the right key and answers badly."""

import asyncio
import re
from contextlib import asynccontextmanager, suppress

import pytest
from msgspec.msgpack import encode

from syncd.exchange.single import ask_for
from syncd.net.address import Address
from syncd.net.client import PeerClient
from syncd.net.identity import Identity
from syncd.net.line import Line
from syncd.net.wire import Greeting, LinkError, Refused, Role
from syncd.strings.party import ProtocolError
from tests.net.plain_client import DONE, FOUND, file_entry, framed, number

CONTROL = b"\n\x1b[2J\xff"
CHUNKED = b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n"
GOOD = framed([FOUND, file_entry(b"a", b"x")])


def response(body, status=200, headers=b""):
    return b"HTTP/1.1 %d X\r\n%bContent-Length: %d\r\n\r\n%b" % (status, headers, len(body), body)


@pytest.fixture(scope="module")
def identities(tmp_path_factory):
    return [Identity.load(tmp_path_factory.mktemp("key")) for _ in range(2)]


@asynccontextmanager
async def dialling(identities, answer, expected_id=None):
    """The server gives `answer` to each request, and hangs up. Yields a client and the methods asked."""
    ours, theirs, asked = *identities, []

    async def serve(reader, writer):
        with suppress(ConnectionError, asyncio.IncompleteReadError):
            head = await reader.readuntil(b"\r\n\r\n")
            asked.append(head.split()[0].decode())
            length = re.search(rb"Content-Length: (\d+)", head)
            await reader.readexactly(int(length[1]) if length else 0)
            writer.write(answer)
            await writer.drain()
        writer.close()

    async with await asyncio.start_server(
        serve, "127.0.0.1", 0, ssl=theirs.server_context([ours.id])
    ) as server:
        address = Address(*server.sockets[0].getsockname())
        client = PeerClient(ours, expected_id or theirs.id, address, Line())
        try:
            yield client, asked
        finally:
            await client.close()


def ask(client):
    return client.exchange(Role.GET, "f", ask_for(b"a"))


async def assert_fails(call, kind, words):
    with pytest.raises(kind, match=words) as caught:
        await call
    assert str(caught.value).isprintable()
    assert len(str(caught.value)) < 5000


async def test_a_good_answer_is_taken(identities):
    async with dialling(identities, response(GOOD)) as (client, _):
        assert (await ask(client)).size == 1


BAD_TURNS = {
    "empty": (response(b""), ProtocolError, "middle of its turn"),
    "half a frame": (response(GOOD[:-1]), ProtocolError, "middle of a message"),
    "oversized": (response(number(2**25)), ProtocolError, "at most"),
    "out of turn": (response(GOOD + GOOD), ProtocolError, "out of turn"),
    "wrong message": (response(framed([DONE])), ProtocolError, "expected Found"),
    "bad path": (response(framed([FOUND, file_entry(b"../a", b"x")])), ProtocolError, "relative"),
    "long words": (response(framed([DONE, 0, 0, {"x" * 50_000: 1}])), ProtocolError, "malformed"),
    "refusal": (response(CONTROL * 9000, 422), Refused, r"\\n\\x1b"),
    "refusal frame": (response(number(2 * 8 + 1) + (503).to_bytes(2) + CONTROL), Refused, r"\\n\\x1b"),
    "redirect": (response(b"moved", 307, b"Location: /elsewhere\r\n"), Refused, "moved"),
    "refusal without words": (response(b"", 502), Refused, "502"),
    "restarted": (response(b"", 409), LinkError, "restarted"),
    "cut short": (response(GOOD)[:-1], LinkError, "lost"),
    "no last chunk": (CHUNKED + b"%x\r\n%b\r\n" % (len(GOOD), GOOD), LinkError, "lost"),
    "bad chunk": (CHUNKED + b"zz" + CONTROL, LinkError, "not syncd|lost"),
    "not HTTP": (b"SSH-2.0" + CONTROL + b"\r\n\r\n", LinkError, "not syncd"),
}


@pytest.mark.parametrize("case", BAD_TURNS)
async def test_a_bad_turn_ends_the_exchange(identities, case):
    answer, kind, words = BAD_TURNS[case]
    async with dialling(identities, answer) as (client, asked):
        await assert_fails(ask(client), kind, words)
    assert asked.count("POST") == 1


async def test_the_server_is_told_when_we_give_up(identities):
    async with dialling(identities, response(framed([DONE]), headers=b"Connection: close\r\n")) as (
        client,
        asked,
    ):
        await assert_fails(ask(client), ProtocolError, "expected Found")
    assert asked == ["POST", "DELETE"]


@pytest.mark.parametrize(
    ("body", "kind", "words"),
    [
        (encode({"protocol": 2}), Refused, "upgrade the older"),
        (encode({"protocol": 1, "folders": [1]}), ProtocolError, "malformed"),
        (bytes(2**20), ProtocolError, "at most"),
    ],
    ids=["newer", "malformed", "oversized"],
)
async def test_a_bad_greeting_is_refused(identities, body, kind, words):
    async with dialling(identities, response(body)) as (client, _):
        await assert_fails(client.hello(Greeting(1)), kind, words)


async def test_bad_news_is_refused(identities):
    async with dialling(identities, response(encode({"pull": "f"}))) as (client, _):
        await assert_fails(client.poll(), ProtocolError, "malformed")


async def test_a_server_with_another_key_hears_nothing(identities):
    async with dialling(identities, response(GOOD), expected_id=identities[0].id) as (client, asked):
        await assert_fails(ask(client), LinkError, "wrong ID")
    assert asked == []
