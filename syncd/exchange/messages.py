"""The messages of an exchange: MessagePack arrays whose first item is the tag."""

from typing import Annotated, TypeVar

import msgspec
from msgspec import Meta

from syncd.delta import Method
from syncd.errors import SyncdError
from syncd.model.paths import MAX_PATH
from syncd.model.record import Record
from syncd.replica.batch import Change
from syncd.strings.party import Party, ProtocolError, listen

Count = Annotated[int, Meta(ge=0, le=2**63 - 1)]
Digest = Annotated[bytes, Meta(min_length=8, max_length=8)]

MOST_CELLS = 400_000
MOST_CELLS_AT_ONCE = 1 << 18
MOST_FETCHED = 4096
MOST_CHANGES = 1024
MOST_PROBLEMS = 20
MOST_URGENT = 16
LONGEST_REASON = 1000

Positions = Annotated[tuple[Count, ...], Meta(max_length=MOST_FETCHED)]
Problem = tuple[
    Annotated[bytes, Meta(max_length=2 * MAX_PATH)], Annotated[str, Meta(max_length=LONGEST_REASON)]
]


class Busy(SyncdError):
    """Another offer between these two replicas is under way. Try again in a moment."""


class Message(msgspec.Struct, array_like=True, omit_defaults=True, gc=False):
    pass


class Offer(Message, tag=1):
    replica: Count
    digest: Digest
    since: Digest | None
    """The digest that the receiver last acknowledged."""
    backlog: Count
    """How many records have changed since."""
    records: bytes | None
    """Those records, if they are few."""
    receives: bool = True
    itemize: bool = False
    dry_run: bool = False
    partial: bool = False
    """The sender's first scan is still going."""
    urgent: Annotated[
        tuple[Annotated[bytes, Meta(max_length=MAX_PATH)], ...], Meta(max_length=MOST_URGENT)
    ] = ()
    """Lone saves within a long backlog."""


class WantLog(Message, tag=2):
    pass


class WantAll(Message, tag=3):
    pass


class Cells(Message, tag=4):
    count: Count
    """How many keys they are made of."""
    cells: bytes


class MoreCells(Message, tag=5):
    count: Annotated[int, Meta(ge=1, le=MOST_CELLS_AT_ONCE)]


class Records(Message, tag=6):
    packed: bytes
    last: bool


class Fetch(Message, tag=7):
    seed: Count
    hashes: bytes
    """The start of each file's BLAKE3: 8 bytes, or all 32 on a retry."""
    retry: bool = False
    files_left: Count = 0
    bytes_left: Count = 0
    starts: Annotated[dict[Count, Count], Meta(max_length=MOST_FETCHED)] = {}
    """For files that are resumed, by position: the bytes already held."""


class Fetched(Message, tag=8):
    gone: Positions = ()
    """By position: content that the sender no longer has."""
    unreadable: Positions = ()


class Applied(Message, tag=9):
    changes: Annotated[list[Change], Meta(max_length=MOST_CHANGES)]


class Done(Message, tag=10):
    files: Count = 0
    size: Count = 0
    methods: dict[Method, Count] = {}
    has_news: bool = False
    """The receiver has something to offer in its turn."""
    waiting: Count = 0
    """Records that another exchange is working on."""
    held: Count = 0
    stuck: Count = 0
    problems: Annotated[tuple[Problem, ...], Meta(max_length=MOST_PROBLEMS)] = ()


class Request(Message, tag=11):
    """Opens `get` and `distance`."""

    path: bytes


class Found(Message, tag=12):
    record: Record


M = TypeVar("M", bound=Message)

pack = msgspec.msgpack.Encoder().encode
_decoder = msgspec.msgpack.Decoder(
    Offer
    | WantLog
    | WantAll
    | Cells
    | MoreCells
    | Records
    | Fetch
    | Fetched
    | Applied
    | Done
    | Request
    | Found
)


def unpack(packed: bytes) -> Message:
    try:
        message: Message = _decoder.decode(packed)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise ProtocolError(f"a malformed message: {error!s:.200}") from None
    return message


def expect(*kinds: type[M]) -> Party[M]:
    message = unpack((yield from listen()))
    if not isinstance(message, kinds):
        expected = " or ".join(kind.__name__ for kind in kinds)
        raise ProtocolError(f"expected {expected}, but got {type(message).__name__}")
    return message
