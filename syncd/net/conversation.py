"""Running one `Party` over HTTP. Each of its turns is one body, streamed if it is long.

The party runs in a worker thread, about a megabyte at a time, while the event loop moves the megabyte before.
"""

import asyncio
import threading
import time
from collections import deque
from collections.abc import AsyncGenerator, Iterable
from typing import Generic, TypeVar

from aiohttp import StreamReader

from syncd.net.line import Line
from syncd.net.traffic import ENOUGH_TO_MEASURE
from syncd.net.wire import STALL_SECONDS, Deframer, frame_header
from syncd.strings.party import Party, ProtocolError

T = TypeVar("T")

READ_AHEAD = 1 << 20
_STEP_BYTES = 1 << 20


class Conversation(Generic[T]):
    result: T

    def __init__(self, party: Party[T], line: Line) -> None:
        self.finished = False
        self.failure: BaseException | None = None
        """What the party itself raised. An HTTP client wraps an error that comes from a streamed body."""
        self._party, self._line = party, line
        self._stepping = threading.Lock()
        self._listening = False
        self._said = b""

    async def hear(self, body: StreamReader, *, is_response: bool) -> None:
        """Take in the other side's whole turn, and run the party until it has started its own."""
        deframer = Deframer(is_response=is_response)
        while True:
            async with asyncio.timeout(STALL_SECONDS):
                piece = await (body.read(16 << 10) if self._line.incoming.rate else body.readany())
            if not piece:
                break
            await self._line.incoming.spend(len(piece))
            if messages := list(deframer.feed(piece)):
                if self._said or self.finished:
                    raise ProtocolError("a message came out of turn")
                self._said = await asyncio.to_thread(self._step, messages)
        deframer.end()

    async def begin(self) -> None:
        """Let a party that speaks first do so."""
        if not (self._said or self._listening or self.finished):
            self._said = await asyncio.to_thread(self._step, ())

    @property
    def has_to_speak(self) -> bool:
        return bool(self._said)

    async def short_turn(self) -> bytes | None:
        """Our whole turn, if it is all at hand and may go at once."""
        limit = self._line.outgoing.rate
        if not (self._listening or self.finished) or (limit and len(self._said) > limit // 20):
            return None
        said, self._said = self._said, b""
        await self._line.outgoing.spend(len(said))
        return said

    async def long_turn(self) -> AsyncGenerator[bytes, None]:
        said, self._said = self._said, b""
        stretch, stretch_began = 0, time.monotonic()
        while said:
            more = not (self._listening or self.finished)
            ahead = asyncio.ensure_future(asyncio.to_thread(self._step, ())) if more else None
            try:
                started = time.monotonic()
                for piece in self._line.outgoing.pieces(said):
                    await self._line.outgoing.spend(len(piece))
                    yield piece
                self._line.traffic.wrote(len(said), time.monotonic() - started)
                if (stretch := stretch + len(said)) >= ENOUGH_TO_MEASURE:
                    self._line.traffic.sustained(stretch, time.monotonic() - stretch_began)
                    stretch, stretch_began = 0, time.monotonic()
                said = await ahead if ahead else b""
            finally:
                if ahead and not ahead.cancel() and not ahead.cancelled():
                    ahead.exception()

    async def close(self) -> None:
        if not self.finished:
            await asyncio.shield(asyncio.to_thread(self._close))

    def _close(self) -> None:
        with self._stepping:
            self._party.close()

    def _step(self, messages: Iterable[bytes]) -> bytes:
        unheard, said, size = deque(messages), list[bytes](), 0
        with self._stepping:
            try:
                while size < _STEP_BYTES and (unheard or not self._listening):
                    message = self._party.send(unheard.popleft() if self._listening else None)
                    self._listening = message is None
                    if message is not None:
                        if unheard:
                            break
                        said += (frame_header(len(message)), message)
                        size += len(message)
            except StopIteration as stop:
                self.finished, self.result = True, stop.value
            except BaseException as error:
                self.failure = error
                raise
        if unheard:
            raise ProtocolError("a message came out of turn")
        return b"".join(said)
