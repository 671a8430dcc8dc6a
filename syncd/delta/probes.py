"""One round of search in one file: which blocks are probed, and how their matches are reported and checked.

The sender describes blocks of the gaps by short hashes. The receiver marks those that it found, and adds a
check of each group of them. The sender names the groups whose check fails, and they stay missing.
"""

from array import array
from dataclasses import dataclass
from enum import IntEnum
from itertools import compress

from xxhash import xxh3_64_digest

from syncd.delta.layout import Layout, Span
from syncd.delta.ports import Method
from syncd.delta.tuning import MAX_FILE_GAPS, MAX_GROUP_GAPS, MAX_SLIDE_SEGMENTS, Tuning
from syncd.delta.wire import MAX_SIZE, Fields, Writer
from syncd.strings._blocks import matched_runs
from syncd.strings.party import ProtocolError

DIGEST_BYTES = 8
MIN_BLOCK_LOG, MAX_BLOCK_LOG = 3, 20
MIN_SLIDE_LOG = 12
ANY_LENGTH = 15
"""The reach that takes in every gap."""
FAILURES_FIRST = 128
"""Added to an order when the list of the last round's failed groups comes before its fields."""


class Order(IntEnum):
    """What the sender does next about a file."""

    FINISH = 0
    REQUEST_CELLS = 1
    RUNS = 2
    WAIT = 3
    SLIDE = 4
    SURVEY = 5
    REFINE = 6
    FINISH_WHOLE = 7
    POSTPONE = 8


@dataclass(frozen=True, slots=True)
class Probe:
    """Which blocks to probe. Both sides work out their spans from the gaps."""

    order: Order
    block_log: int
    everywhere: bool = False
    """Search all of the basis, not only its unused parts."""
    reach_log: int = ANY_LENGTH
    """A gap of more than 2^reach_log blocks is long. A survey probes long gaps only."""
    edge_log: int = 0
    """Refining probes a long gap only 2^edge_log blocks deep from each end."""
    stride: int = 0
    """A survey probes two blocks in every `stride` bytes."""

    def write(self, out: Writer) -> None:
        out.append(self.block_log | self.everywhere << 7)
        if self.order != Order.SLIDE:
            out.append(self.reach_log << 4 | self.edge_log)
        if self.order == Order.SURVEY:
            out.number(self.stride)

    @classmethod
    def read(cls, order: Order, fields: Fields, layout: Layout) -> "Probe":
        everywhere, block_log = divmod(fields.byte(), 128)
        low, high = (MIN_SLIDE_LOG, 56) if order == Order.SLIDE else (MIN_BLOCK_LOG, MAX_BLOCK_LOG)
        if not low <= block_log <= high:
            raise ProtocolError(f"blocks of 2^{block_log} bytes are out of range")
        if order == Order.SLIDE:
            return cls(order, block_log)
        reach_log, edge_log = divmod(fields.byte(), 16)
        stride = 0
        if order == Order.SURVEY:
            stride = fields.number(max(4 << block_log, layout.missing >> 14), MAX_SIZE, "a survey's stride")
        return cls(order, block_log, bool(everywhere), reach_log, edge_log, stride)

    def spans(self, gaps: list[Span]) -> list[Span]:
        size = 1 << self.block_log
        reach = MAX_SIZE if self.reach_log == ANY_LENGTH else size << self.reach_log
        if self.order == Order.SURVEY:
            return [
                (at, at + 2 * size)
                for start, stop in gaps
                if stop - start > reach
                for at in range(start + self.stride // 2, stop - 2 * size, self.stride)
            ]
        edge, shortest = size << self.edge_log, size + size // 2
        reach = max(reach, 2 * edge)
        spans: list[Span] = []
        for start, stop in gaps:
            if stop - start > reach:
                spans += (start, start + edge), (stop - edge, stop)
            elif stop - start >= shortest:
                spans.append((start, stop))
        return spans


class Blocks:
    """The blocks of one probe."""

    __slots__ = ("bits", "count", "probe", "seed", "size", "space", "spans")

    def __init__(self, probe: Probe, layout: Layout, basis_size: int, seed: int, tuning: Tuning) -> None:
        self.probe, self.seed = probe, seed
        self.size = size = 1 << probe.block_log
        self.spans = probe.spans(layout.gaps())
        self.count = sum([(stop - start + size // 2) // size for start, stop in self.spans])
        # About how many offsets of the basis the receiver tries.
        self.space = basis_size
        if not probe.everywhere:
            unused = max(basis_size - (layout.size - layout.missing), min(layout.missing, basis_size))
            sought = layout.missing if probe.order == Order.SURVEY else self.count * size
            self.space = min(unused, 64 * sought + (1 << 20))
        if probe.order == Order.SLIDE:
            self.bits = 8 * tuning.slide_hash_bytes
        else:
            self.bits = max(1, min((self.space.bit_length() + tuning.spare_bits + 1) // 2, 32))

    @property
    def hash_bytes(self) -> int:
        return (self.count * self.bits + 7) // 8


class Room:
    """What may still be probed in one round. These limits bound both sides' memory."""

    def __init__(self, gaps: int, tuning: Tuning) -> None:
        self._file_blocks = tuning.file_blocks
        self._blocks = tuning.round_blocks if gaps < MAX_GROUP_GAPS else 0

    def most(self, probe: Probe, layout: Layout) -> int:
        if layout.gap_count >= MAX_FILE_GAPS:
            return 0
        return min(self._blocks, MAX_SLIDE_SEGMENTS if probe.order == Order.SLIDE else self._file_blocks)

    def take(self, blocks: Blocks, layout: Layout) -> None:
        most = self.most(blocks.probe, layout)
        if not 0 < blocks.count <= most:
            raise ProtocolError(f"a probe has {blocks.count} blocks, but there is room for 1 to {most}")
        self._blocks -= blocks.count


class Matches:
    """The blocks that the receiver found, marked "1". It alone knows their shifts."""

    __slots__ = ("_group", "_probe", "_shifts", "groups", "marks")

    def __init__(self, probe: Probe, marks: bytes, shifts: bytes | None, tuning: Tuning) -> None:
        self._probe, self._shifts, self._group = probe, shifts, tuning.group_blocks
        self.marks = marks
        self.groups = -(-marks.count(b"1") // self._group)

    @classmethod
    def read(cls, fields: Fields, probe: Probe, count: int, tuning: Tuning) -> "Matches":
        bitmap = int.from_bytes(fields.take((count + 7) // 8), "big")
        if bitmap >> count:
            raise ProtocolError("a block is marked that was not probed")
        return cls(probe, f"{bitmap:0{count}b}".encode(), None, tuning)

    @property
    def method(self) -> Method:
        return Method.SLIDE if self._probe.order == Order.SLIDE else Method.REFINE

    def bitmap(self) -> bytes:
        return int(self.marks, 2).to_bytes((len(self.marks) + 7) // 8, "big")

    def checks(self, digests: bytes, width: int) -> list[bytes]:
        """One for each group, from the digests of its blocks."""
        found = array("Q", compress(array("Q", digests), self.marks.replace(b"0", b"\0"))).tobytes()
        step = DIGEST_BYTES * self._group
        return [xxh3_64_digest(found[at : at + step])[:width] for at in range(0, len(found), step)]

    def settle(self, failed: list[int], layout: Layout) -> int:
        """Put the matches into the layout, less the failed groups. Returns how many bytes that is."""
        if failed:
            marks = bytearray(self.marks)
            found = [at for at, mark in enumerate(marks) if mark == ord("1")]
            for group in failed:
                for at in found[group * self._group : (group + 1) * self._group]:
                    marks[at] = ord("0")
            self.marks = bytes(marks)
        if not self.groups:
            return 0
        shifts = None if self._shifts is None else memoryview(self._shifts).cast("q")
        spans = self._probe.spans(layout.gaps())
        return layout.fill(matched_runs(spans, 1 << self._probe.block_log, self.marks, shifts))
