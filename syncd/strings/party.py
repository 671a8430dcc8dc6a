"""Two-party protocols as generators, so that one protocol runs in memory, over HTTP or in a simulation.

A party speaks with `yield message` and listens with `message = yield None`. It may speak several times in a
row; those messages make one *turn*. Turns alternate strictly: a party hears all of the other's turn before
it speaks, so the messages themselves must tell it when that turn is over. A party learns nothing about the
other except from messages.
"""

from collections import deque
from collections.abc import Generator
from dataclasses import dataclass
from typing import Any, Generic, TypeAlias, TypeVar

from syncd.errors import SyncdError

T = TypeVar("T")
A = TypeVar("A")
B = TypeVar("B")

Party: TypeAlias = Generator[bytes | None, bytes | None, T]

MAX_MESSAGE = 8 << 20
"""No party sends a longer message, and the network refuses one."""


class ProtocolError(SyncdError):
    """The other party sent something that the protocol does not allow."""


def listen() -> Party[bytes]:
    """Wait for the other party's next message."""
    message = yield None
    if message is None:
        raise ProtocolError("the other side stopped in the middle of an exchange")
    return message


@dataclass(frozen=True)
class Transcript(Generic[A, B]):
    """What two parties concluded, and what it cost."""

    first: A
    second: B
    bytes_from_first: int
    bytes_from_second: int
    round_trips: int

    @property
    def bits(self) -> int:
        return 8 * (self.bytes_from_first + self.bytes_from_second)


def converse(first: Party[A], second: Party[B]) -> Transcript[A, B]:
    """Run two parties against each other in memory. Each message is heard before the next is made."""
    parties: tuple[Party[Any], Party[Any]] = (first, second)
    unheard: tuple[deque[bytes], deque[bytes]] = (deque(), deque())
    results: dict[int, Any] = {}
    listening, sent = [False, False], [0, 0]
    side, speaker, turns = 0, -1, 0

    def can_run(who: int) -> bool:
        return who not in results and (not listening[who] or bool(unheard[who]))

    try:
        while len(results) < 2:
            if not can_run(side):
                side = 1 - side
                if not can_run(side):
                    raise ProtocolError("both parties are waiting for a message")
            try:
                said = parties[side].send(unheard[side].popleft() if listening[side] else None)
            except StopIteration as stop:
                results[side] = stop.value
                continue
            listening[side] = said is None
            if said is not None:
                sent[side] += len(said)
                turns += speaker != side
                speaker, side = side, 1 - side
                unheard[side].append(said)
    finally:
        first.close()
        second.close()
    return Transcript(results[0], results[1], sent[0], sent[1], (turns + 1) // 2)
