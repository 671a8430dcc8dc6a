"""Connections that are opened and left."""

import select
import socket
from contextlib import ExitStack

from syncd.net.listener import MOST_HANDSHAKES
from syncd.net.server import EXCHANGES_PER_FOLDER, SPARE_CONNECTIONS
from tests.support.devices import wait_for


def hung_up_on(connections):
    return [at for at, one in enumerate(connections) if select.select([one], [], [], 0)[0]]


def test_silent_connections_give_way_oldest_first_and_crowd_out_no_other_address(host):
    with ExitStack() as stack:

        def connect(source):
            where = ("127.0.0.1", host.port)
            return stack.enter_context(socket.create_connection(where, source_address=(source, 0)))

        silent = [connect("127.0.0.1"), *(connect("127.0.0.2") for _ in range(MOST_HANDSHAKES + 9))]
        wait_for(lambda: len(hung_up_on(silent)) >= 10)
        assert hung_up_on(silent) == list(range(1, 11))
        with host.client() as client:
            assert client.get(b"canary") == host.get("canary")


def test_a_peers_idle_connections_give_way_oldest_first(host):
    context = host.keys["plain"].context()
    with ExitStack() as stack:
        idle = []
        for _ in range(SPARE_CONNECTIONS + EXCHANGES_PER_FOLDER + 3):
            idle.append(one := context.wrap_socket(socket.create_connection(("127.0.0.1", host.port))))
            stack.enter_context(one)
            one.sendall(b"DELETE /v1/x/none HTTP/1.1\r\nHost: s\r\n\r\n")
            assert one.recv(4096).startswith(b"HTTP/1.1 200")
        wait_for(lambda: len(hung_up_on(idle)) >= 3)
        assert hung_up_on(idle) == [0, 1, 2]
