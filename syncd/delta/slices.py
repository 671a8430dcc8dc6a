"""Moving a postponed file slice by slice.

The gaps of a large file that changed all over, such as a database, do not fit in memory. The sender postpones
such a file, and each of its slices then moves as a group of its own, against the matching part of the basis.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from syncd.delta.layout import GAP, Layout
from syncd.delta.ports import Content
from syncd.delta.tuning import Tuning


@dataclass(frozen=True)
class Slice:
    """Part of a file, as content of its own."""

    whole: Content
    start: int
    size: int

    def read(self, offset: int, size: int) -> bytes:
        return self.whole.read(self.start + offset, size)

    def saved_chunks(self) -> None:
        return None


def new_slices(new: Content, tuning: Tuning) -> Iterator[Slice]:
    for start in range(0, new.size, tuning.slice_bytes):
        yield Slice(new, start, min(tuning.slice_bytes, new.size - start))


def basis_slices(basis: Content, found: Layout, tuning: Tuning) -> Iterator[tuple[int, Slice]]:
    """Each new slice's size, and where to look for it, judged by what was found before the postponement."""
    shift, margin = 0, tuning.slice_bytes // 4
    for start in range(0, found.size, tuning.slice_bytes):
        stop = min(start + tuning.slice_bytes, found.size)
        if shifts := sorted(piece[2] for piece in found.pieces(start, stop) if piece[2] != GAP):
            shift = shifts[len(shifts) // 2]
        low, high = (min(max(edge + shift, 0), basis.size) for edge in (start - margin, stop + margin))
        yield stop - start, Slice(basis, low, high - low)
