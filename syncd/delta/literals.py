"""Sending what is still missing, for all files of a group in one stream, and writing the files out.

The gaps' bytes are cut into pieces, one to a message. A piece is raw, continues the zstd frame before it, or
starts a frame whose prefix is its *context*: the matched bytes next to its gaps.
"""

from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import TypeAlias

from syncd.delta.compression import STEADY_LEVEL, Compressor, Decompressor, choose_level
from syncd.delta.files import File
from syncd.delta.layout import Span
from syncd.delta.ports import Sink, Unreadable
from syncd.delta.reading import STEP
from syncd.delta.tuning import Tuning
from syncd.delta.wire import Fields, Writer
from syncd.strings.party import Party, ProtocolError, listen

MAX_CONTEXT = 4 << 20
_RAW, _CONTINUE, _NEW_FRAME = 0, 1, 2
_RADII = (0, *(16 << step for step in range(17)))
"""How far context extends from a gap. A new frame's mode is _NEW_FRAME plus an index into these."""

_Part: TypeAlias = tuple[int, File, list[tuple[int, int, int, int]]]
"""A file's index, the file, and its spans in a piece, each between the ends of its matched surroundings."""


class _Backlog:
    """The gaps that have not been sent, in order."""

    def __init__(self, files: Sequence[File]) -> None:
        self._files = files
        self._index = -1
        self._gaps: list[Span] = []  # of the current file, last first
        self._sent_to = 0

    def any_left(self) -> bool:
        while not (self._gaps and self._files[self._index].alive):
            if self._index + 1 == len(self._files):
                return False
            self._index += 1
            file, self._sent_to = self._files[self._index], 0
            self._gaps = file.layout.gaps()[::-1] if file.layout else [(0, file.size)] if file.size else []
        return True

    def take(self, room: int, apart: Callable[[File], bool] | None = None) -> tuple[list[_Part], int]:
        """Up to `room` bytes, and how many they are. A file that is `apart` has its piece to itself."""
        parts: list[_Part] = []
        left = room
        while left and self.any_left():
            file, gaps, spans = self._files[self._index], self._gaps, []
            if parts and apart and (apart(file) or apart(parts[0][1])):
                break
            while left and gaps:
                start, stop = gaps.pop()
                if stop - start > left:
                    gaps.append((start + left, stop))
                    stop = start + left
                spans.append((self._sent_to, start, stop, gaps[-1][0] if gaps else file.size))
                self._sent_to = stop
                left -= stop - start
            parts.append((self._index, file, spans))
        return parts, room - left


def _context_spans(part: _Part, radius: int, alone: bool) -> Iterator[Span]:
    """A basis that is not held may fail to read, so it is context only where no other file depends on it."""
    _, file, spans = part
    if radius and file.methods and (file.held or alone):
        covered = 0
        for before, start, stop, after in spans:
            low = max(before, start - radius, covered)
            covered = min(after, stop + radius)
            if low < start:
                yield low, start
            if stop < covered:
                yield stop, covered


def _context_size(parts: list[_Part], radius: int) -> int:
    alone = len(parts) == 1
    return sum(
        stop - start
        for part in parts
        if part[1].methods
        for start, stop in _context_spans(part, radius, alone)
    )


def _length(part: _Part) -> int:
    return sum([stop - start for _, start, stop, _ in part[2]])


def _share_cost(parts: list[_Part], lengths: list[int], message: bytes) -> None:
    total = sum(lengths)
    for (_, file, _), length in zip(parts, lengths, strict=True):
        file.wire_bytes += -(-len(message) * length // total)


class LiteralSender:
    def __init__(self, link_rate: Callable[[], float | None], tuning: Tuning, sent: int) -> None:
        self._link_rate, self._tuning = link_rate, tuning
        self._sent = sent
        self._frame: Compressor | None = None
        self._frame_owner: File | None = None

    def send(self, files: Sequence[File]) -> Party[None]:
        backlog, self._frame = _Backlog(files), None
        volume = sum(file.layout.missing if file.layout else file.size for file in files if file.alive)
        matched = sum(file.size - file.layout.missing for file in files if file.alive and file.layout)
        # More context finds little more, and the compressor must index all of it.
        context = min(matched, max(8 << 10, min(16 * volume, 256 << 10), 2 * volume))
        while backlog.any_left():
            parts, size = backlog.take(self._tuning.piece_bytes, self._deserves_own_frame)
            level = choose_level(volume, context, self._sent, self._link_rate())
            budget = 0 if level is None else min(context * size // volume, MAX_CONTEXT - size)
            yield self._piece(parts, size, level, budget, volume)
            self._sent += size

    def _deserves_own_frame(self, file: File) -> bool:
        return file.size > self._tuning.hold_file and bool(file.methods) and not file.held

    def _piece(self, parts: list[_Part], size: int, level: int | None, budget: int, volume: int) -> bytes:
        reach = bisect_right(_RADII, budget, 1, key=partial(_context_size, parts)) - 1 if budget else 0
        data, context = _read_parts(parts, _RADII[reach])
        if level is not None and level <= STEADY_LEVEL and len(context) < len(data) // 4:
            # zstd would size its tables for this short prefix, and keep them for the whole stream.
            reach, context = 0, b""
        lone_file = parts[0][1] if len(parts) == 1 else None
        if level is None or not data:
            mode = _RAW
        elif (
            self._frame
            and self._frame.level == level
            and self._frame_owner in (None, lone_file)
            and len(context) < len(data) // 4
        ):
            mode = _CONTINUE
        else:
            mode = _NEW_FRAME + reach
            self._frame = Compressor(level, context, volume)
            self._frame_owner = lone_file if context and lone_file and not lone_file.held else None
        header = Writer([mode])
        header.number(size)
        header.indices(at for at, (_, file, _) in enumerate(parts) if not file.alive)
        message = b"".join((header, self._frame.compress(data) if self._frame and mode != _RAW else data))
        _share_cost(parts, [_length(part) for part in parts], message)
        return message


def _read_parts(parts: list[_Part], radius: int) -> tuple[bytes, bytes]:
    """A piece's literals and its context, less those of the files that drop out here."""
    literals: list[bytes] = []
    context: list[bytes] = []
    for part in parts:
        _, file, spans = part
        assert file.reader
        try:
            own = [file.reader.read(start, stop) for _, start, stop, _ in spans]
            if file.methods:
                context += [file.reader.read(*span) for span in _context_spans(part, radius, len(parts) == 1)]
            literals += own
        except Unreadable:
            file.alive = False
    return b"".join(literals), b"".join(context)


class LiteralReceiver:
    """Writes the files one after another, as their literals arrive."""

    def __init__(self, files: Sequence[File], sinks: Sequence[Sink], tuning: Tuning) -> None:
        self._files, self._sinks, self._tuning = files, sinks, tuning
        self._frame: Decompressor | None = None
        # The sender does not hear of a basis that fails now, and goes on sending that file's literals.
        self._failed: set[File] = set()
        self._index = self._written = 0
        self._pending: list[bytes | memoryview] = []
        self._pending_bytes = 0

    def receive(self) -> Party[None]:
        backlog = _Backlog(self._files)
        while backlog.any_left():
            self._take_piece((yield from listen()), backlog)
        self._move_to(len(self._files))
        for file in self._failed:
            file.alive = False

    def _take_piece(self, message: bytes, backlog: _Backlog) -> None:
        fields = Fields(message)
        mode = fields.number(0, _NEW_FRAME + len(_RADII) - 1, "the mode of a piece")
        claimed = fields.number(1, self._tuning.piece_bytes, "the size of a piece")
        parts, size = backlog.take(claimed)
        if size != claimed:
            raise ProtocolError(f"a piece has {claimed} bytes, but only {size} are missing")
        for at in fields.indices(len(parts), "dropped file"):
            parts[at][1].alive = False
        lengths = [_length(part) for part in parts]
        _share_cost(parts, lengths, message)
        size = sum(length for (_, file, _), length in zip(parts, lengths, strict=True) if file.alive)
        data, at = memoryview(self._decode(mode, fields.rest(), parts, size)), 0
        for index, file, spans in parts:
            if file.alive:
                self._move_to(index)
                for _, start, stop, _ in spans:
                    if start > self._written:
                        self._copy_to(start)
                    self._write(data[at : at + stop - start])
                    self._written = stop
                    at += stop - start
        self._flush()

    def _decode(self, mode: int, payload: memoryview, parts: list[_Part], size: int) -> bytes | memoryview:
        if mode == _RAW:
            if len(payload) != size:
                raise ProtocolError(f"a piece of {size} bytes came with {len(payload)}")
            return payload
        if mode >= _NEW_FRAME:
            try:
                self._frame = Decompressor(self._context(parts, _RADII[mode - _NEW_FRAME]))
            except Unreadable:
                self._frame = None
                self._failed.add(parts[0][1])
        if self._frame:
            return self._frame.decompress(payload, size)
        if not all(file in self._failed for _, file, _ in parts):
            raise ProtocolError("a piece continues a frame that was never started")
        return b""

    def _context(self, parts: list[_Part], radius: int) -> bytes:
        if _context_size(parts, radius) > MAX_CONTEXT:
            raise ProtocolError(f"a piece has more than {MAX_CONTEXT} bytes of context")
        return b"".join(
            data
            for part in parts
            if part[1].alive
            for span in _context_spans(part, radius, len(parts) == 1)
            for data in _matched_bytes(part[1], *span)
        )

    def _move_to(self, index: int) -> None:
        """Finish the files before this one."""
        while self._index < index:
            file = self._files[self._index]
            if file.alive and self._written < file.size:
                self._copy_to(file.size)
            self._flush()
            self._index, self._written = self._index + 1, 0

    def _copy_to(self, stop: int) -> None:
        file = self._files[self._index]
        try:
            for data in () if file in self._failed else _matched_bytes(file, self._written, stop):
                self._write(data)
        except Unreadable:
            self._failed.add(file)

    def _write(self, data: bytes | memoryview) -> None:
        if self._pending_bytes + len(data) > STEP:
            self._flush()
        self._pending.append(data)
        self._pending_bytes += len(data)

    def _flush(self) -> None:
        if pending := self._pending:
            if self._files[self._index] not in self._failed:
                self._sinks[self._index].write(pending[0] if len(pending) == 1 else b"".join(pending))
            self._pending, self._pending_bytes = [], 0


def _matched_bytes(file: File, start: int, stop: int) -> Iterator[bytes]:
    assert file.layout and file.reader
    for low, high, shift in file.layout.pieces(start, stop):
        yield from file.reader.steps(low + shift, high + shift)
