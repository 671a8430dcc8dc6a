"""Moving a genome without its line breaks.

FASTA breaks a sequence into lines of one width, so one insertion moves every later break and no long match is
left. Both sides *unwrap* their files, that form moves like any file, and the receiver wraps it again.
"""

from collections.abc import Callable, Iterator
from io import BytesIO
from itertools import groupby

from syncd.delta.ports import Content, Outcome, Sink, Unreadable, Wanted
from syncd.delta.receiver import receive as receive_files
from syncd.delta.sender import send as send_files
from syncd.delta.wire import Fields, Writer
from syncd.strings.party import Party, ProtocolError, listen

MAX_SIZE = 64 << 20
"""The unwrapped form is held in memory."""
OPENING = b"\0"
"""Starts the receiver's first message."""
_BREAKS = (b"\n", b"\r\n")
_WIDTHS = range(32, 1025)
_LINES_AT_ONCE = 512


class InMemory:
    """Content, and a sink that makes it."""

    def __init__(self, data: bytearray) -> None:
        self.data = data

    @property
    def size(self) -> int:
        return len(self.data)

    def read(self, offset: int, size: int) -> bytes:
        return bytes(memoryview(self.data)[offset : offset + size])

    def saved_chunks(self) -> None:
        return None

    def write(self, data: bytes | memoryview) -> None:
        self.data += data


def unwrap(file: Content) -> InMemory | None:
    """None unless it is FASTA, mostly in lines of one width, and small enough."""
    try:
        if not 0 < file.size <= MAX_SIZE or file.read(0, 1) != b">":
            return None
        data = file.read(0, file.size)
    except Unreadable:
        return None
    lines = data.count(b"\n")
    if lines * _WIDTHS.start > len(data):
        return None
    crlf = data.count(b"\r\n") == lines
    line_break, out = _BREAKS[crlf], Writer([crlf])
    start, end, wrapped = 0, data.rfind(b"\n") + 1, 0
    for length, run in groupby(BytesIO(data), len):
        stop = min(start + length * sum(1 for _ in run), end)
        count, width = (stop - start) // length, length - len(line_break)
        if count:
            out.number(count)
            out.number(width)
            out += data[start:stop].replace(line_break, b"")
            wrapped += stop - start if count > 1 and width in _WIDTHS else 0
        start = stop
    out.number(0)
    out += data[end:]
    return InMemory(out) if 2 * wrapped > len(data) >= len(out) else None


def wrap(unwrapped: bytes, size: int) -> Iterator[bytes]:
    """The file of `size` bytes, in pieces. Raises `ProtocolError` before it would give more."""
    fields = Fields(unwrapped)
    line_break = _BREAKS[fields.number(0, 1, "the kind of line break")]
    lines_left = size // _WIDTHS.start
    while count := fields.number(0, lines_left, "the number of lines"):
        width = fields.number(0, size // count - len(line_break), "the width of a line")
        size, lines_left = size - count * (width + len(line_break)), lines_left - count
        for done in range(0, count, _LINES_AT_ONCE):
            yield b"".join(fields.take(width) + line_break for _ in range(min(count - done, _LINES_AT_ONCE)))
    yield fields.take(size)
    fields.end()


def receive(size: int, basis: Content, sink: Sink, seed: int) -> Party[Outcome | None]:
    """None means that nothing was written, because one of the two files is not of this kind."""
    if size > MAX_SIZE or not (old := unwrap(basis)):
        return None
    opening = Writer(OPENING)
    opening.number(seed)
    yield bytes(opening)
    answer = Fields((yield from listen()))
    unwrapped_size, new = answer.number(0, size, "the unwrapped size"), InMemory(bytearray())
    answer.end()
    if not unwrapped_size:
        return None
    [outcome] = yield from receive_files([Wanted(unwrapped_size, old, new)], seed=seed)
    try:
        for piece in wrap(bytes(new.data), size):
            sink.write(piece)
    except ProtocolError:
        outcome.complete = False  # A false match can do this, and costs a retry.
    return outcome


def send(file: Content, opening: bytes, link_rate: Callable[[], float | None]) -> Party[Outcome | None]:
    """Answer the receiver's opening. None means that the file is not of this kind."""
    fields = Fields(opening[len(OPENING) :])
    seed = fields.number(0, 2**63 - 1, "the seed")
    fields.end()
    new, answer = unwrap(file), Writer()
    answer.number(new.size if new else 0)
    yield bytes(answer)
    if not new:
        return None
    [outcome] = yield from send_files([new], seed=seed, link_rate=link_rate)
    return outcome
