"""A file's chunk list: where content-defined chunks end, and a checksum of each."""

import struct
import sys
from array import array
from dataclasses import dataclass
from itertools import pairwise

from xxhash import xxh3_64, xxh3_64_digest

from syncd.delta.reading import Reader
from syncd.strings._gear import Cutter

SAVE_CHUNKS_FROM = 4 << 20
"""A smaller file is chunked again in a few milliseconds."""
SUM_BYTES = 8

_HEADER = struct.Struct("<BBQ")  # format, size class, file size
_FORMAT = 1


def size_class(size: int) -> int:
    """log2 of the average chunk: 4 KiB, or more where that would make over 46,000 chunks.

    Classes change at odd powers of the square root of two, because many files have about 2^n bytes.
    """
    return max(12, (size * size).bit_length() // 2 - 15)


@dataclass(frozen=True, slots=True)
class Chunks:
    ends: "array[int]"
    sums: bytes


class ChunkLister:
    """Makes the chunk list of a file of `size` bytes, which are given in order, in buffers of any size."""

    def __init__(self, size: int) -> None:
        self._class = size_class(size)
        self._cutter = Cutter(self._class)
        self._ends = array("q")
        self._sums = bytearray()
        self._open_chunk = xxh3_64()
        self._seen = 0

    def update(self, data: bytes | bytearray | memoryview) -> None:
        with memoryview(data) as view:
            cuts = self._cutter.cuts(view)
            if cuts:
                self._open_chunk.update(view[: cuts[0]])
                self._sums += self._open_chunk.digest()
                self._open_chunk.reset()
                self._sums += b"".join([xxh3_64_digest(view[start:stop]) for start, stop in pairwise(cuts)])
                self._ends.extend([self._seen + cut for cut in cuts])
            self._open_chunk.update(view[cuts[-1] if cuts else 0 :])
            self._seen += len(view)

    def finish(self) -> bytes:
        """The list, packed for `Content.saved_chunks`."""
        ends, sums = self._ends[:], bytes(self._sums)
        if self._seen > (ends[-1] if ends else 0):
            ends.append(self._seen)
            sums += self._open_chunk.digest()
        packed = _HEADER.pack(_FORMAT, self._class, self._seen) + _little_endian(ends).tobytes() + sums
        return packed + xxh3_64_digest(packed)


def list_chunks(reader: Reader, new_size: int) -> Chunks:
    """The chunks of either version of a file, in the new version's size class."""
    header = _HEADER.pack(_FORMAT, size_class(new_size), reader.size)
    packed = reader.content.saved_chunks() or b""
    if not packed.startswith(header) or xxh3_64_digest(packed[:-SUM_BYTES]) != packed[-SUM_BYTES:]:
        lister = ChunkLister(new_size)
        for data in reader.steps(0, reader.size):
            lister.update(data)
        packed = lister.finish()
    body = packed[len(header) : -SUM_BYTES]
    middle = len(body) // 2
    return Chunks(_little_endian(array("q", body[:middle])), body[middle:])


def _little_endian(numbers: "array[int]") -> "array[int]":
    if sys.byteorder == "big":
        numbers.byteswap()
    return numbers
