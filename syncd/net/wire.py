"""What both ends of the HTTP API agree on: the greeting, the frames of a body, and the refusals."""

import socket
from collections.abc import Iterator
from contextlib import suppress
from enum import IntEnum, StrEnum
from typing import Annotated, TypeVar

import msgspec

from syncd.errors import SyncdError
from syncd.exchange.messages import MOST_PROBLEMS, Problem
from syncd.strings.party import MAX_MESSAGE, ProtocolError
from syncd.text import show

T = TypeVar("T")

PROTOCOL = 1
POLL_SECONDS = 120
STALL_SECONDS = 1800
"""A turn may be slow to start: the other side may be copying or hashing a very large file."""
LARGEST_GREETING = 256 << 10

_LONGEST_REASON = 1000


class Role(StrEnum):
    """What the dialling side does in an exchange."""

    PUSH = "push"
    PULL = "pull"
    GET = "get"
    DISTANCE = "distance"


class Status(IntEnum):
    BAD_MESSAGE = 400
    UNKNOWN_DEVICE = 403
    NOT_FOUND = 404
    GREET_FIRST = 409
    NO_SUCH_EXCHANGE = 410
    FAILED = 422
    BUSY = 423
    WRONG_PROTOCOL = 426
    TOO_MANY = 429
    BUG = 500
    UNAVAILABLE = 503


class Refused(SyncdError):
    """One side will not go on with a request, and says why."""

    def __init__(self, status: int, reason: str) -> None:
        super().__init__(reason)
        self.status = status

    @classmethod
    def from_peer(cls, status: int, reason: bytes) -> "Refused":
        text = reason[:_LONGEST_REASON].decode(errors="replace") or f"refused with status {status}"
        return cls(status, text if text.isprintable() else show(text))


class LinkError(SyncdError):
    """The peer cannot be reached, or the connection broke. The message says which, and what to do."""


class Share(msgspec.Struct, omit_defaults=True):
    receives: bool = True
    unavailable: str | None = None
    empty: bool = False
    problems: Annotated[tuple[Problem, ...], msgspec.Meta(max_length=MOST_PROBLEMS)] = ()
    """After a rescan: paths that it could not take in."""
    rescanned: int = 0
    """The number of the request in `News.rescan` that this answers."""


class Greeting(msgspec.Struct, omit_defaults=True):
    """The body of /v1/hello, both ways."""

    protocol: int
    version: str = ""
    name: str = ""
    epoch: int | None = None
    """New whenever this side starts over. None from a client that only looks."""
    folders: dict[str, Share] = {}
    """Those that this side shares with the other."""
    rescan: list[str] = []
    """Folders to bring up to date before the answer."""


class News(msgspec.Struct, omit_defaults=True):
    """The answer to /v1/poll."""

    pull: list[str] = []
    push: list[str] = []
    rescan: dict[str, int] = {}


class _Versioned(msgspec.Struct):
    protocol: int


def decode(body: bytes, kind: type[T]) -> T:
    try:
        return msgspec.msgpack.decode(body, type=kind)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise ProtocolError(f"a malformed body: {error!s:.200}") from None


def decode_greeting(body: bytes) -> Greeting:
    protocol = decode(body, _Versioned).protocol
    if protocol != PROTOCOL:
        older, newer = sorted((protocol, PROTOCOL))
        raise Refused(
            Status.WRONG_PROTOCOL,
            f"one side speaks protocol {older} and the other {newer}. Nothing was touched: upgrade the older",
        )
    return decode(body, Greeting)


def frame_header(size: int, *, refusal: bool = False) -> bytes:
    """Twice the size, plus one for a refusal, seven bits to a byte, low bits first."""
    number, header = size << 1 | refusal, bytearray()
    while number > 0x7F:
        header.append(number & 0x7F | 0x80)
        number >>= 7
    return bytes(header) + bytes([number])


def refusal_frame(refusal: Refused) -> bytes:
    """For a response whose status line has already gone."""
    body = refusal.status.to_bytes(2) + str(refusal).encode(errors="replace")[:_LONGEST_REASON]
    return frame_header(len(body), refusal=True) + body


class Deframer:
    """Cuts a body into messages as its pieces arrive."""

    def __init__(self, *, is_response: bool = True) -> None:
        self._is_response = is_response
        self._header = self._shift = 0
        self._missing: int | None = None
        self._parts: list[memoryview] = []

    def feed(self, piece: bytes) -> Iterator[bytes]:
        rest = memoryview(piece)
        while rest or self._missing == 0:
            if self._missing is None:
                self._read_header(rest[0])
                rest = rest[1:]
                continue
            part, rest = rest[: self._missing], rest[self._missing :]
            self._parts.append(part)
            self._missing -= len(part)
            if len(self._parts) > 1024:  # A body dripped byte by byte must not cost 200 bytes for each.
                self._parts[-512:] = [memoryview(b"".join(self._parts[-512:]))]
            if not self._missing:
                message, refusal = b"".join(self._parts), self._header & 1
                self._header, self._shift, self._missing, self._parts = 0, 0, None, []
                if refusal:
                    raise Refused.from_peer(int.from_bytes(message[:2]), message[2:])
                yield message

    def end(self) -> None:
        if self._shift:
            raise ProtocolError("the body ends in the middle of a message")

    def _read_header(self, byte: int) -> None:
        self._header |= (byte & 0x7F) << self._shift
        self._shift += 7
        if self._header >> 1 > MAX_MESSAGE or self._shift > 28:
            raise ProtocolError(f"a message may be {MAX_MESSAGE} bytes at most")
        if self._header & 1 and not self._is_response:
            raise ProtocolError("a request cannot hold a refusal")
        if byte < 0x80:
            self._missing = self._header >> 1


def notice_dead_peers(connection: socket.socket) -> None:
    """Keep-alive probes carry no payload, hold a NAT's mapping open, and end a dead link in 2 minutes."""
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    for name, value in (("TCP_KEEPIDLE", 75), ("TCP_KEEPINTVL", 10), ("TCP_KEEPCNT", 4)):
        with suppress(AttributeError, OSError):
            connection.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)
