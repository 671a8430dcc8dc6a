"""Dialling one peer."""

import asyncio
import secrets
import socket
import ssl
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import Any, TypeVar
from urllib.parse import quote

import aiohttp
import msgspec
from aiohttp import hdrs
from yarl import URL

from syncd.errors import SyncdError
from syncd.net.address import Address
from syncd.net.conversation import READ_AHEAD, Conversation
from syncd.net.identity import Identity
from syncd.net.line import Line
from syncd.net.wire import (
    LARGEST_GREETING,
    POLL_SECONDS,
    STALL_SECONDS,
    Greeting,
    LinkError,
    News,
    Refused,
    Role,
    Status,
    decode,
    decode_greeting,
    notice_dead_peers,
)
from syncd.strings.party import Party, ProtocolError

T = TypeVar("T")

CONNECT_SECONDS = 10

_NO_USE = (hdrs.USER_AGENT, hdrs.ACCEPT, hdrs.ACCEPT_ENCODING, hdrs.CONTENT_TYPE)


class PeerClient:
    def __init__(self, identity: Identity, peer_id: str, address: Address, line: Line) -> None:
        self._identity, self._peer_id, self._address, self._line = identity, peer_id, address, line
        self._base = f"https://{address}"
        self._session: aiohttp.ClientSession | None = None
        self._answered = False

    async def close(self) -> None:
        """Drop every connection. The next request makes a new one."""
        session, self._session, self._answered = self._session, None, False
        if session:
            await session.close()

    async def hello(self, greeting: Greeting) -> Greeting:
        seconds = STALL_SECONDS if greeting.rescan else CONNECT_SECONDS
        self._line.traffic.round_trips += 1
        async with self._request("POST", "/v1/hello", msgspec.msgpack.encode(greeting), seconds) as response:
            return decode_greeting(await _small_body(response))

    async def poll(self) -> News:
        async with self._request("GET", "/v1/poll", None, POLL_SECONDS + 30) as response:
            return decode(await _small_body(response), News)

    async def exchange(self, role: Role, folder: str, party: Party[T]) -> T:
        """Play `party` against the peer, to its end."""
        conversation, token = Conversation(party, self._line), secrets.token_urlsafe(3)
        path, opened = f"/v1/{role}/{quote(folder, safe='')}/{token}", False
        try:
            await conversation.begin()
            while conversation.has_to_speak or not opened:
                opened = True
                await self._take_turn(path, conversation)
                path = f"/v1/x/{token}"
            if not conversation.finished:
                raise ProtocolError("the peer stopped in the middle of its turn")
            return conversation.result
        except Exception as error:
            if opened and (conversation.failure or not isinstance(error, Refused | LinkError)):
                await self._abandon(token)
            raise conversation.failure or error from None
        finally:
            await conversation.close()

    async def _take_turn(self, path: str, conversation: Conversation[T]) -> None:
        self._line.traffic.round_trips += 1
        short = await conversation.short_turn()
        body = conversation.long_turn() if short is None else short
        async with self._request("POST", path, body, STALL_SECONDS) as response:
            await conversation.hear(response.content, is_response=True)

    async def _abandon(self, token: str) -> None:
        with suppress(SyncdError):
            async with self._request("DELETE", f"/v1/x/{token}", None, CONNECT_SECONDS):
                pass

    @asynccontextmanager
    async def _request(
        self, method: str, path: str, body: object, seconds: float
    ) -> AsyncIterator[aiohttp.ClientResponse]:
        self._session = self._session or self._new_session()
        timeout = aiohttp.ClientTimeout(total=None, connect=CONNECT_SECONDS, sock_read=seconds)
        url = URL(self._base + path, encoded=True)
        try:
            async with self._session.request(
                method, url, data=body, timeout=timeout, allow_redirects=False
            ) as response:
                self._answered = True
                if response.status != 200:
                    refusal = Refused.from_peer(response.status, await response.content.read(4096))
                    broken = refusal.status in (Status.GREET_FIRST, Status.UNKNOWN_DEVICE)
                    raise LinkError(f"it has restarted, or dropped us: {refusal}") if broken else refusal
                yield response
        except (aiohttp.ClientError, ConnectionError, TimeoutError, ssl.SSLError) as error:
            raise LinkError(self._explain(error)) from error

    def _new_session(self) -> aiohttp.ClientSession:
        connector = aiohttp.TCPConnector(
            ssl=self._identity.client_context(self._peer_id),
            keepalive_timeout=86_000,
            use_dns_cache=False,
            limit=0,
            socket_factory=_new_socket,
        )
        return aiohttp.ClientSession(
            connector=connector,
            headers={hdrs.HOST: "s"},  # Required by HTTP, and of no use: the key says who is there.
            skip_auto_headers=_NO_USE,
            auto_decompress=False,
            cookie_jar=aiohttp.DummyCookieJar(),
            read_bufsize=READ_AHEAD,
        )

    def _explain(self, error: Exception) -> str:
        address = self._address
        if isinstance(error, aiohttp.ClientConnectorCertificateError):
            return f"wrong ID: the device at {address} has another key. Compare with `syncd id` there"
        if isinstance(error, aiohttp.ClientConnectorSSLError):
            return f"what listens at {address} is not syncd"
        if isinstance(error, aiohttp.ClientConnectorError):
            return f"unreachable at {address}: {_cause(error.os_error)}"
        if isinstance(error, asyncio.TimeoutError):
            return f"unreachable at {address}: no answer in time"
        if isinstance(error, aiohttp.ClientResponseError):
            return f"what listens at {address} is not syncd: its answer is not HTTP"
        if not self._answered:
            # In TLS 1.3 a server checks our certificate after our side of the handshake has succeeded.
            command = f"syncd peer add NAME {self._identity.id}"
            return f"we are unknown to it: it hung up on our key. There, run `{command}`"
        return "the connection was lost"


def _cause(error: OSError) -> str:
    if isinstance(error, ConnectionRefusedError):
        return "connection refused. Is syncd running there, with `listen` set?"
    return error.strerror or "the connection was closed"


def _new_socket(address: tuple[Any, ...]) -> socket.socket:
    connection = socket.socket(*address[:3])
    notice_dead_peers(connection)
    return connection


async def _small_body(response: aiohttp.ClientResponse) -> bytes:
    body = b""
    while piece := await response.content.read(LARGEST_GREETING):
        body += piece
        if len(body) > LARGEST_GREETING:
            raise ProtocolError(f"an answer may be {LARGEST_GREETING} bytes at most")
    return body
