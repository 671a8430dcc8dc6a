"""Accepting connections. Each costs about 300 KB, so their number is bounded both before and after TLS."""

import asyncio
import errno
import gc
import socket
import ssl
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from itertools import count

from syncd.errors import SyncdError
from syncd.net.address import Address
from syncd.net.identity import peer_id_of

MOST_HANDSHAKES = 64
HANDSHAKE_SECONDS = 30

_REST_AFTER_ERROR = 0.1
_COLLECT_EVERY = 32
_NO_SUCH_FAMILY = (errno.EAFNOSUPPORT, errno.EADDRNOTAVAIL)


class Listener:
    def __init__(
        self,
        new_protocol: Callable[[], asyncio.BaseProtocol],
        context: ssl.SSLContext,
        most_connections: Callable[[str], int],
    ) -> None:
        """`most_connections` gives the limit for a peer's ID."""
        self._new_protocol, self._context, self._most_connections = new_protocol, context, most_connections
        self._sockets: list[socket.socket] = []
        self._accepting: list[asyncio.Task[None]] = []
        self._handshakes: dict[asyncio.Task[None], str] = {}
        self._connections: dict[str, list[asyncio.Transport]] = {}

    async def start(self, address: Address) -> None:
        loop = asyncio.get_running_loop()
        try:
            found = await loop.getaddrinfo(address.host, address.port, type=socket.SOCK_STREAM)
            for family, where in dict.fromkeys((family, where) for family, *_, where in found):
                try:
                    self._sockets.append(socket.create_server(where, family=family))
                except OSError as error:
                    if error.errno not in _NO_SUCH_FAMILY:
                        raise
                    absent = error
            if not self._sockets:
                raise absent
        except OSError as error:
            await self.stop()
            cause = (error.strerror or "").partition(" (while")[0]
            raise SyncdError(f"cannot listen on {address}: {cause}") from None
        self._accepting = [asyncio.create_task(self._accept(listening)) for listening in self._sockets]

    async def stop(self) -> None:
        tasks = [*self._accepting, *self._handshakes]
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
        for listening in self._sockets:
            listening.close()
        for transports in self._connections.values():
            for transport in transports:
                transport.abort()

    async def _accept(self, listening: socket.socket) -> None:
        listening.setblocking(False)
        for accepted in count(1):
            if accepted % _COLLECT_EVERY == 0:
                gc.collect(1)  # Only the collector frees a dead connection, and it counts objects, not bytes.
            try:
                connection, (host, *_) = await asyncio.get_running_loop().sock_accept(listening)
            except OSError:  # Out of descriptors, or the caller has hung up already.
                await asyncio.sleep(_REST_AFTER_ERROR)
                continue
            handshake = asyncio.create_task(self._shake_hands(connection))
            self._handshakes[handshake] = host
            handshake.add_done_callback(lambda task: self._handshakes.pop(task, None))
            await asyncio.sleep(0)  # It takes over its socket, and a flood does not starve the loop.
            if len(self._handshakes) > MOST_HANDSHAKES:
                self._drop_a_handshake()

    def _drop_a_handshake(self) -> None:
        """The oldest from the busiest address, so that one stranger cannot crowd out the peers."""
        [(busiest, _)] = Counter(self._handshakes.values()).most_common(1)
        oldest = next(task for task, host in self._handshakes.items() if host == busiest)
        del self._handshakes[oldest]
        oldest.cancel()

    async def _shake_hands(self, connection: socket.socket) -> None:
        with suppress(OSError):
            # asyncio does this only for sockets that were made with the protocol number.
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        with suppress(OSError):
            transport, _ = await asyncio.get_running_loop().connect_accepted_socket(
                self._new_protocol, connection, ssl=self._context, ssl_handshake_timeout=HANDSHAKE_SECONDS
            )
            if not transport.is_closing():
                self._admit(peer_id_of(transport.get_extra_info("ssl_object")), transport)

    def _admit(self, peer_id: str, transport: asyncio.Transport) -> None:
        """The oldest gives way: it is the likeliest to be left over from a link that died."""
        held = [earlier for earlier in self._connections.get(peer_id, ()) if not earlier.is_closing()]
        self._connections[peer_id] = held = [*held, transport]
        while len(held) > self._most_connections(peer_id):
            held.pop(0).abort()
