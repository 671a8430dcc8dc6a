"""What both sides keep about each file of a group."""

from typing import NamedTuple

from xxhash import xxh3_64_intdigest

from syncd.delta.layout import Layout
from syncd.delta.ports import Method, Outcome
from syncd.delta.reading import Reader
from syncd.delta.tuning import Tuning
from syncd.delta.wire import MAX_SIZE, Fields, Writer

SMALLEST_SEARCH = 64
"""A smaller file, or one with a smaller basis, is sent whole."""


class File:
    """`reader` reads the new version at the sender, and the basis at the receiver."""

    __slots__ = ("alive", "held", "layout", "methods", "postponed", "reader", "size", "wire_bytes")

    def __init__(self, size: int, reader: Reader | None) -> None:
        self.size, self.reader = size, reader
        self.alive = True
        self.postponed = False
        self.held = False
        """Both versions are in memory, so neither side can fail to read them."""
        self.layout: Layout | None = None
        """None for a file that is sent whole."""
        self.methods: tuple[Method, ...] = ()
        self.wire_bytes = 0

    def credit(self, method: Method, matched: int) -> None:
        if matched and method not in self.methods:
            self.methods += (method,)

    def forget_matches(self) -> None:
        self.layout, self.methods = None, ()

    def add_slice(self, moved: "File") -> None:
        self.alive = moved.alive
        self.wire_bytes += moved.wire_bytes
        self.methods += tuple(method for method in moved.methods if method not in self.methods)

    def outcome(self) -> Outcome:
        return Outcome(self.alive, (self.methods or (Method.WHOLE,)) if self.alive else (), self.wire_bytes)


class Offer(NamedTuple):
    """What the receiver says of a basis."""

    basis_size: int
    held: bool
    sketched: bool

    def write(self, out: Writer) -> None:
        out.number(self.basis_size << 2 | self.held << 1 | self.sketched)

    @classmethod
    def read(cls, fields: Fields) -> "Offer":
        number = fields.number(SMALLEST_SEARCH << 2, MAX_SIZE << 2, "the offer of a basis")
        return cls(number >> 2, bool(number & 2), bool(number & 1))


class HoldBudget:
    """Which files fit in memory. The receiver decides by it, and the sender checks by it."""

    def __init__(self, tuning: Tuning) -> None:
        self._most, self._left = tuning.hold_file, tuning.hold_total

    def admits(self, size: int, basis_size: int) -> bool:
        larger = max(size, basis_size)
        if larger > min(self._most, self._left):
            return False
        self._left -= larger
        return True


def round_seed(seed: int, round_number: int) -> int:
    """Each round hashes afresh, so a collision does not come back. The sketch has round 0."""
    return xxh3_64_intdigest(bytes([round_number]), seed % 2**64)
