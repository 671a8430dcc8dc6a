"""Which parts of a new file the receiver already has."""

from array import array
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator
from typing import TypeAlias

Span: TypeAlias = tuple[int, int]
Piece: TypeAlias = tuple[int, int, int]
"""Start, stop and shift."""

GAP = -(1 << 63)
"""The shift of bytes that the receiver lacks."""
_END = GAP + 1


class Layout:
    """A new file, cut into gaps and matched pieces. Both sides keep one, and agree on the gaps.

    A piece's shift is its offset in the basis less its offset in the new file. The sender never learns the
    shifts, and uses 0 for all.
    """

    __slots__ = ("_shifts", "_starts", "gap_count", "missing", "size")

    def __init__(self, size: int) -> None:
        self.size = self.missing = size
        self.gap_count = min(size, 1)
        self._starts = array("q", (0, size) if size else (0,))
        self._shifts = array("q", (GAP, _END) if size else (_END,))

    def gaps(self) -> list[Span]:
        starts = self._starts
        return [(starts[at], starts[at + 1]) for at, shift in enumerate(self._shifts) if shift == GAP]

    def matched(self) -> list[Span]:
        starts = self._starts
        return [(starts[at], starts[at + 1]) for at, shift in enumerate(self._shifts) if shift > _END]

    def pieces(self, start: int, stop: int) -> Iterator[Piece]:
        """The pieces and gaps that make up a range."""
        at = bisect_right(self._starts, start) - 1
        while start < stop:
            end = min(self._starts[at + 1], stop)
            yield start, end, self._shifts[at]
            start, at = end, at + 1

    def shifts_around(self, offset: int, basis_size: int) -> tuple[int, int]:
        """The shifts before and after the gap at `offset`. The files line up at their starts and ends."""
        at = bisect_right(self._starts, offset) - 1
        after = self._shifts[at + 1]
        return self._shifts[at - 1] if at else 0, basis_size - self.size if after == _END else after

    def unused(self, basis_size: int) -> Iterator[Span]:
        """The parts of the basis that no piece comes from."""
        used = sorted(
            (start + shift, stop + shift)
            for start, stop, shift in zip(self._starts, self._starts[1:], self._shifts, strict=False)
            if shift != GAP
        )
        at = 0
        for start, stop in [*used, (basis_size, basis_size)]:
            if min(start, basis_size) > at:
                yield at, min(start, basis_size)
            at = max(at, stop)

    def fill(self, pieces: Iterable[Piece]) -> int:
        """Put pieces, which come in order, into gaps. Returns how many bytes they have."""
        filled = self._overlay(pieces)
        self.missing -= filled
        return filled

    def reopen(self, spans: Iterable[Span]) -> None:
        """Make gaps of matched spans, which come in order."""
        self.missing += self._overlay((start, stop, GAP) for start, stop in spans)

    def _overlay(self, pieces: Iterable[Piece]) -> int:
        old_starts, old_shifts = self._starts, self._shifts
        starts, shifts = array("q"), array("q")
        kept = total = 0
        for start, stop, shift in pieces:
            total += stop - start
            before = bisect_left(old_starts, start, kept)
            if before > kept:
                starts += old_starts[kept:before]
                shifts += old_shifts[kept:before]
            elif starts and starts[-1] == start:
                del starts[-1], shifts[-1]
            if not shifts or shifts[-1] != shift:
                starts.append(start)
                shifts.append(shift)
            kept = bisect_right(old_starts, stop, before)
            if old_shifts[kept - 1] != shift:
                starts.append(stop)
                shifts.append(old_shifts[kept - 1])
        if total:
            self._starts, self._shifts = starts + old_starts[kept:], shifts + old_shifts[kept:]
            self.gap_count = self._shifts.count(GAP)
        return total
