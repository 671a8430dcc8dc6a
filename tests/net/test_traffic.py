"""The bytes that syncd reports are the bytes on the wire."""

import asyncio
import random
from collections import defaultdict
from contextlib import suppress
from dataclasses import replace

import pytest

from syncd.net.address import Address
from syncd.net.client import PeerClient
from syncd.net.identity import Identity
from syncd.net.line import Line
from syncd.net.server import PeerServer
from syncd.net.traffic import Traffic
from syncd.net.wire import Greeting, Role
from tests.exchange.support import parties, two_sites
from tests.support.devices import free_port


class Relay:
    def __init__(self, port):
        self.port, self.passed = port, {"up": 0, "down": 0}

    async def serve(self, reader, writer):
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", self.port)
        await asyncio.gather(self._pump("up", reader, far_writer), self._pump("down", far_reader, writer))

    async def _pump(self, direction, reader, writer):
        with suppress(ConnectionError):
            while data := await reader.read(1 << 16):
                self.passed[direction] += len(data)
                writer.write(data)
        writer.close()


class Guest:
    name, line, party, folder_count = "a", Line(), None, 1

    async def greet(self, greeting):
        return Greeting(1)

    async def answer(self, role, folder):
        return self.party


async def test_both_ends_count_what_a_relay_counts(tmp_path):
    counted, guest, relay = defaultdict(Traffic), Guest(), Relay(free_port())
    near, far = (replace(Identity.load(tmp_path / name), traffic_of=counted.__getitem__) for name in "xy")
    server = PeerServer(far, {near.id: guest})
    await server.start(Address("127.0.0.1", relay.port))
    with two_sites(tmp_path, lasting=False) as (a, b):
        for site in (a, b):
            site.put(site.name, random.Random(site.name).randbytes(3 << 20))
            site.scan()
        async with await asyncio.start_server(relay.serve, "127.0.0.1", 0) as listener:
            client = PeerClient(near, far.id, Address(*listener.sockets[0].getsockname()), Line())
            try:
                await client.hello(Greeting(1, epoch=1))
                sender, guest.party = parties(a, b)
                await client.exchange(Role.PUSH, "f", sender)
                guest.party, receiver = parties(b, a)
                await client.exchange(Role.PULL, "f", receiver)
                up, down = relay.passed.values()
                assert (counted[far.id].sent, counted[far.id].received) == (up, down)
                assert (counted[near.id].received, counted[near.id].sent) == (up, down)
            finally:
                await client.close()
                await server.stop()
        assert a.files() == b.files()
    assert min(up, down) > 3 << 20


def test_a_link_that_has_proved_fast_stays_so_while_its_peer_is_busy(monkeypatch):
    traffic, now = Traffic(), [1000]
    monkeypatch.setattr("time.monotonic", lambda: now[0])
    traffic.sustained(20_000_000, 0.05)
    traffic.wrote(20_000_000, 1)
    assert traffic.rate == pytest.approx(400e6)
    now[0] += 31
    assert traffic.rate == pytest.approx(20e6)
