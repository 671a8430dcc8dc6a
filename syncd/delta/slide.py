"""Fast sliding, for content without short unique substrings.

A diagonal is a shift between the two versions. The paper slides along one diagonal at a time, with one
comparison per message. Here the sender hashes all segments of a gap at once, and the receiver slides through
them from both ends. Where a slide stops, it tries the whole wave of nearby diagonals by itself, at no cost in
bytes. Segments that match on none hold the edits, and are cut finer in the next round.
"""

from array import array
from functools import lru_cache
from itertools import pairwise

from xxhash import xxh3_64_intdigest

from syncd.delta.layout import Layout
from syncd.delta.probes import DIGEST_BYTES, Blocks
from syncd.delta.reading import STEP, Reader
from syncd.strings._checkpoints import Polynomial

WAVE = 2048
"""How many diagonals to either side of a slide are tried."""


@lru_cache(maxsize=8)
def _polynomial(seed: int) -> Polynomial:
    """Its tables are large, so the files of a batch share it."""
    return Polynomial(xxh3_64_intdigest(b"base", seed))


class Checkpoints:
    """Karp-Rabin hashes of any range of a file. Each page is hashed once, when a range first covers it."""

    def __init__(self, reader: Reader, seed: int) -> None:
        self.reader = reader
        self.polynomial = _polynomial(seed)
        self._page = min(max(16 << 10, reader.size >> 13), STEP)
        self._pages: dict[int, int] = {}

    def hash(self, start: int, stop: int) -> int:
        polynomial, page, value = self.polynomial, self._page, 0
        while start < stop:
            end = min(start - start % page + page, stop)
            if end - start < page:
                value = polynomial.extend(value, self.reader.read(start, end))
            else:
                if start not in self._pages:
                    self._pages[start] = polynomial.extend(0, self.reader.read(start, end))
                value = polynomial.join(value, self._pages[start], page)
            start = end
        return value


def _segments(start: int, stop: int, size: int) -> list[tuple[int, int]]:
    return list(pairwise([*range(start, stop - size // 2 + 1, size), stop]))


def describe(blocks: Blocks, new: Checkpoints) -> tuple[bytes, bytes]:
    """The segments' short hashes and their digests, which are the full hashes."""
    digests = [
        new.hash(*segment).to_bytes(DIGEST_BYTES, "little")
        for span in blocks.spans
        for segment in _segments(*span, blocks.size)
    ]
    return b"".join(digest[: blocks.bits // 8] for digest in digests), b"".join(digests)


def search(blocks: Blocks, hashes: bytes, layout: Layout, basis: Checkpoints) -> tuple[bytes, bytes, bytes]:
    """The segments' marks, shifts and digests."""
    marks, shifts = bytearray(b"0" * blocks.count), array("q", [0]) * blocks.count
    digests = [bytes(DIGEST_BYTES)] * blocks.count
    width, first = blocks.bits // 8, 0
    for span in blocks.spans:
        segments = list(enumerate(_segments(*span, blocks.size), first))
        first += len(segments)
        left, right = layout.shifts_around(span[0], basis.reader.size)
        for shift, in_order in ((left, segments), (right, segments[::-1])):
            for index, (start, stop) in in_order:
                if marks[index] == ord("1"):
                    continue
                wanted = hashes[width * index : width * (index + 1)]
                if found := _nearest_match(basis, start + shift, stop - start, wanted):
                    shift = shifts[index] = found[0] - start
                    marks[index], digests[index] = ord("1"), found[1].to_bytes(DIGEST_BYTES, "little")
    return bytes(marks), shifts.tobytes(), b"".join(digests)


def _nearest_match(basis: Checkpoints, offset: int, length: int, wanted: bytes) -> tuple[int, int] | None:
    """Where, within a wave of `offset`, `length` bytes have the wanted short hash; and their full hash."""
    low, high = max(offset - WAVE, 0), min(offset + WAVE, basis.reader.size - length)
    if low > high:
        return None
    leaving, entering = basis.reader.read(low, high), basis.reader.read(low + length, high + length)
    short_hash, mask = int.from_bytes(wanted, "little"), 256 ** len(wanted) - 1
    value = basis.hash(low, low + length)
    found = basis.polynomial.nearest(value, length, leaving, entering, short_hash, mask, offset - low)
    return found and (low + found[0], found[1])
