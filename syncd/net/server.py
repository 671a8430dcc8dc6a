"""The HTTP API that peers dial. docs/protocol.md lists its endpoints and limits."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable
from contextlib import aclosing, suppress
from dataclasses import dataclass, field
from typing import Protocol

import msgspec
from aiohttp import hdrs, web
from aiohttp.http import HttpProcessingError

from syncd.errors import SyncdError
from syncd.exchange.messages import Busy
from syncd.exchange.single import NoSuchFile
from syncd.net.address import Address
from syncd.net.conversation import READ_AHEAD, Conversation
from syncd.net.identity import Identity, peer_id_of
from syncd.net.line import Line
from syncd.net.listener import Listener
from syncd.net.wire import (
    LARGEST_GREETING,
    POLL_SECONDS,
    STALL_SECONDS,
    Greeting,
    News,
    Refused,
    Role,
    Status,
    decode_greeting,
    notice_dead_peers,
    refusal_frame,
)
from syncd.replica.gate import Unavailable
from syncd.replica.staging import GaveUp
from syncd.storage import Transient
from syncd.strings.party import Party, ProtocolError

log = logging.getLogger("syncd")

EXCHANGES_PER_FOLDER = 8
"""For one peer. A daemon needs four: two each way."""
SPARE_REQUESTS = 32
"""For one peer, beyond one for each exchange that it has open."""
SPARE_CONNECTIONS = 64
"""For one peer, beyond one for each exchange that it may open."""
_ABANDONED_AFTER_SECONDS = 1


class Guest(Protocol):
    """A paired peer, as the server sees it."""

    name: str
    line: Line

    @property
    def folder_count(self) -> int: ...

    async def greet(self, greeting: Greeting) -> Greeting: ...

    async def wait_for_news(self, seconds: float) -> News: ...

    async def answer(self, role: Role, folder: str) -> Party[object]:
        """Our side of the exchange that it opens."""


@dataclass(eq=False)
class _Exchange:
    folder: str
    conversation: Conversation[object]
    transport: asyncio.BaseTransport | None = None
    handler: "asyncio.Task[object] | None" = None
    last_active: float = field(default_factory=time.monotonic)


@dataclass(eq=False)
class _Visit:
    guest: Guest
    epoch: int | None = None
    exchanges: dict[str, _Exchange] = field(default_factory=dict)
    requests: int = 0


_Handler = Callable[[web.Request, _Visit], Awaitable[web.StreamResponse]]


class PeerServer:
    def __init__(self, identity: Identity, guests: dict[str, Guest]) -> None:
        self._identity = identity
        self._visits = {peer_id: _Visit(guest) for peer_id, guest in guests.items()}
        self._sweeper: asyncio.Task[None] | None = None
        self._listener: Listener | None = None
        app = web.Application(client_max_size=LARGEST_GREETING)
        app.on_response_prepare.append(_trim_headers)
        token = "{token:[A-Za-z0-9_-]{1,16}}"
        app.router.add_post("/v1/hello", self._guarded(self._hello))
        app.router.add_get("/v1/poll", self._guarded(self._poll), allow_head=False)
        app.router.add_post(f"/v1/x/{token}", self._guarded(self._continue))
        app.router.add_delete(f"/v1/x/{token}", self._guarded(self._abandon))
        app.router.add_post(
            f"/v1/{{role:{'|'.join(Role)}}}/{{folder:[^/]+}}/{token}", self._guarded(self._open)
        )
        self._runner = web.AppRunner(
            app,
            access_log=None,
            logger=_quiet_logger(),
            handler_cancellation=True,
            auto_decompress=False,
            keepalive_timeout=86_400,
            lingering_time=2,
            read_bufsize=READ_AHEAD,
            shutdown_timeout=0.1,
        )

    async def start(self, address: Address) -> None:
        await self._runner.setup()
        assert self._runner.server is not None
        context = self._identity.server_context(self._visits)
        self._listener = Listener(self._runner.server, context, self._most_connections)
        await self._listener.start(address)
        self._sweeper = asyncio.create_task(self._sweep())

    async def stop(self) -> None:
        if self._sweeper:
            self._sweeper.cancel()
        if self._listener:
            await self._listener.stop()
        await self._runner.cleanup()
        for visit in self._visits.values():
            await self._end_all(visit)

    def _most_connections(self, peer_id: str) -> int:
        return SPARE_CONNECTIONS + EXCHANGES_PER_FOLDER * self._visits[peer_id].guest.folder_count

    def _guarded(self, handler: _Handler) -> Callable[[web.Request], Awaitable[web.StreamResponse]]:
        async def guarded(request: web.Request) -> web.StreamResponse:
            visit = None
            try:
                visit = self._visit_of(request)
                if visit.requests >= SPARE_REQUESTS + len(visit.exchanges):
                    raise Refused(Status.TOO_MANY, "too many requests at once")
                visit.requests += 1
                try:
                    return await handler(request, visit)
                finally:
                    visit.requests -= 1
            except Exception as error:
                refusal = _refusal_for(error, visit)
                response = web.Response(status=refusal.status, body=str(refusal).encode(errors="replace"))
                if refusal.status == Status.TOO_MANY or not request.content.at_eof():
                    response.force_close()
                return response

        return guarded

    def _visit_of(self, request: web.Request) -> _Visit:
        if connection := request.get_extra_info("ssl_object"):
            with suppress(ValueError, KeyError):
                return self._visits[peer_id_of(connection)]
        raise Refused(Status.UNKNOWN_DEVICE, "this device is not paired with yours")

    async def _hello(self, request: web.Request, visit: _Visit) -> web.Response:
        try:
            greeting = decode_greeting(await request.read())
        except web.HTTPRequestEntityTooLarge:
            raise ProtocolError(f"a greeting may be {LARGEST_GREETING} bytes at most") from None
        if greeting.epoch not in (None, visit.epoch):
            visit.epoch = greeting.epoch
            await self._end_all(visit)
        return web.Response(body=msgspec.msgpack.encode(await visit.guest.greet(greeting)))

    async def _poll(self, request: web.Request, visit: _Visit) -> web.Response:
        _require_greeting(visit)
        if request.body_exists:
            raise ProtocolError("a poll has no body")
        notice_dead_peers(request.get_extra_info("socket"))
        return web.Response(body=msgspec.msgpack.encode(await visit.guest.wait_for_news(POLL_SECONDS)))

    async def _open(self, request: web.Request, visit: _Visit) -> web.StreamResponse:
        role, folder, token = (request.match_info[name] for name in ("role", "folder", "token"))
        if role in (Role.PUSH, Role.PULL):
            _require_greeting(visit)
        notice_dead_peers(request.get_extra_info("socket"))
        party = await visit.guest.answer(Role(role), folder)
        open_here = sum(exchange.folder == folder for exchange in visit.exchanges.values())
        if token in visit.exchanges or open_here >= EXCHANGES_PER_FOLDER:
            raise Refused(
                Status.TOO_MANY, f"at most {EXCHANGES_PER_FOLDER} exchanges, each with its own token"
            )
        visit.exchanges[token] = _Exchange(folder, Conversation(party, visit.guest.line))
        return await self._continue(request, visit)

    async def _continue(self, request: web.Request, visit: _Visit) -> web.StreamResponse:
        token = request.match_info["token"]
        exchange = visit.exchanges.get(token)
        if exchange is None:
            raise Refused(Status.NO_SUCH_EXCHANGE, "that exchange has ended")
        if exchange.handler:
            raise ProtocolError("the last turn of that exchange is not over")
        exchange.handler, exchange.transport, goes_on = asyncio.current_task(), request.transport, False
        visit.guest.line.traffic.round_trips += 1
        try:
            response = await _take_turn(request, exchange.conversation, visit)
            goes_on = not (exchange.conversation.finished or exchange.conversation.failure)
            return response
        finally:
            exchange.handler, exchange.last_active = None, time.monotonic()
            if not goes_on:
                await self._end(visit, token)

    async def _abandon(self, request: web.Request, visit: _Visit) -> web.Response:
        await self._end(visit, request.match_info["token"])
        return web.Response()

    async def _end(self, visit: _Visit, token: str) -> None:
        if exchange := visit.exchanges.pop(token, None):
            if exchange.handler:
                exchange.handler.cancel()
            await exchange.conversation.close()

    async def _end_all(self, visit: _Visit) -> None:
        await asyncio.gather(*(self._end(visit, token) for token in list(visit.exchanges)))

    async def _sweep(self) -> None:
        """An abandoned exchange holds claims on paths, so it must not outlive its connection for long."""
        while True:
            await asyncio.sleep(_ABANDONED_AFTER_SECONDS)
            for visit in self._visits.values():
                for token, exchange in list(visit.exchanges.items()):
                    hung_up = exchange.transport is None or exchange.transport.is_closing()
                    patience = _ABANDONED_AFTER_SECONDS if hung_up else STALL_SECONDS
                    if not exchange.handler and time.monotonic() - exchange.last_active > patience:
                        await self._end(visit, token)


async def _take_turn(
    request: web.Request, conversation: Conversation[object], visit: _Visit
) -> web.StreamResponse:
    await conversation.hear(request.content, is_response=False)
    await conversation.begin()
    if not (conversation.has_to_speak or conversation.finished):
        raise ProtocolError("the body ends in the middle of a turn")
    if (body := await conversation.short_turn()) is not None:
        return web.Response(body=body)
    response = web.StreamResponse()
    await response.prepare(request)
    try:
        async with aclosing(conversation.long_turn()) as pieces:
            async for piece in pieces:
                await response.write(piece)
    except Exception as error:
        conversation.failure = error
        with suppress(ConnectionError):
            await response.write(refusal_frame(_refusal_for(error, visit)))
    return response


def _require_greeting(visit: _Visit) -> None:
    if visit.epoch is None:
        raise Refused(Status.GREET_FIRST, "start with /v1/hello")


def _refusal_for(error: Exception, visit: _Visit | None) -> Refused:
    name = visit.guest.name if visit else "a stranger"
    if isinstance(error, Refused):
        return error
    if isinstance(error, ProtocolError):
        log.warning("refused a request from %s: %s", name, error)
        return Refused(Status.BAD_MESSAGE, str(error))
    if isinstance(error, ConnectionError | TimeoutError | HttpProcessingError | web.RequestPayloadError):
        return Refused(Status.BAD_MESSAGE, "the body was cut short or malformed")
    for kinds, status in (
        ((Busy, GaveUp), Status.BUSY),
        ((Unavailable, Transient), Status.UNAVAILABLE),
        (NoSuchFile, Status.NOT_FOUND),
        (SyncdError, Status.FAILED),
    ):
        if isinstance(error, kinds):
            return Refused(status, str(error))
    log.error("a request from %s failed", name, exc_info=error)
    return Refused(Status.BUG, "an internal error: see the log on that device")


async def _trim_headers(request: web.Request, response: web.StreamResponse) -> None:
    """A small edit takes several round trips, and these would be most of its bytes."""
    for header in (hdrs.DATE, hdrs.SERVER, hdrs.CONTENT_TYPE):
        response.headers.pop(header, None)


def _quiet_logger() -> logging.Logger:
    """aiohttp logs a traceback for each malformed request, which is the sender's fault and not ours."""
    logger = logging.getLogger("syncd.http")
    logger.setLevel(logging.CRITICAL)
    return logger
