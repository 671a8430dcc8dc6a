"""The sender's decisions: what to probe next, and when a search stops paying.

None of this is protocol. A block's hash costs about two bytes, and finding the block saves what its bytes
would cost compressed. So the finer the blocks, the likelier a match must be.
"""

from collections.abc import Generator, Iterator
from dataclasses import dataclass, replace
from math import ceil

from syncd.delta.chunks import size_class
from syncd.delta.files import File
from syncd.delta.layout import GAP, Layout, Span
from syncd.delta.ledger import Ledger
from syncd.delta.probes import ANY_LENGTH, MAX_BLOCK_LOG, Blocks, Order, Probe, Room
from syncd.delta.reading import Reader
from syncd.delta.slices import Slice
from syncd.delta.tuning import Tuning

_LEAST_SAVING = 3.5
"""What probing a block must be expected to save. Its hash, its mark and its share of a check cost 2.2."""
_LEAST_BLOCK_WORTH = 6
"""The finest blocks are the smallest that compress to more bytes than this."""
_USUAL_WORTH = 0.3
_USUAL_CHANCE = 0.35
"""Compressed bytes per byte, and the share of a gap that can be found, where there was no survey."""
_LEAST_STAKE = 500
"""Fewer bytes than this, in a whole group, cost less than another round trip."""
_SURVEY_FROM, _LATE_SURVEY_FROM = 256 << 10, 16 << 10
"""Bytes in long gaps that are sampled first; and that are sampled once coarse blocks have failed."""
_PILOT_SAMPLES = 256
_COST_OF_A_BREAK = 24
_COARSE_LOG = 9
_SLIDE_STEP_LOG = 4
_PATIENCE_LOG = 2
"""A gap is short while it holds at most four blocks of the round before."""


class Round:
    """What the files of a group share in one round."""

    def __init__(self, room: Room, seed: int, strategies: "list[Strategy]", rounds_left: int) -> None:
        self.room, self.seed = room, seed
        self.worthwhile = rounds_left > 0 and sum(each.stake() for each in strategies) >= _LEAST_STAKE
        # A round trip costs as much as some 75 blocks, so few gaps are cut into many blocks each.
        gaps = sum(each.layout.gap_count for each in strategies)
        self.step_log = 5 if gaps <= 2 else 4 if gaps <= 6 else 3 if gaps <= 40 else 2


@dataclass(frozen=True)
class _Findings:
    """What a survey showed."""

    worth: float
    new_bytes: float
    """How many will stay missing."""
    reach: int
    """A gap longer than this had no hits, and is new."""
    stride: int
    everywhere: bool


class Strategy:
    def __init__(self, file: File, reader: Reader, layout: Layout, basis_size: int, tuning: Tuning) -> None:
        self.repetitive = False
        """A gap has content without short unique substrings."""
        self.wants_slices = False
        """The search ended for lack of room, which the file's slices would have."""
        self.lost_blocks = 0
        """About how many of the last round's matches were given up for a failed check."""
        self._file, self._reader, self.layout = file, reader, layout
        self._basis_size, self._tuning = basis_size, tuning
        self._class = size_class(layout.size)
        self._long_gap = 12 << self._class
        self._ledger = Ledger(reader, layout, tuning.allowance)
        self._findings: _Findings | None = None
        self._steps: Iterator[Blocks] | None = None
        self._now: Round

    def next_blocks(self, now: Round) -> Blocks | None:
        """What to probe, now that the last matches are in the layout. None ends the search."""
        self._now = now
        self._steps = self._steps or self._search()
        if now.worthwhile and self.layout.missing and (blocks := next(self._steps, None)):
            return blocks
        self.start_over()  # also breaks the cycle between this object and its generator
        return None

    def stake(self) -> int:
        """How many bytes the search can still hope to find."""
        missing = self.layout.missing
        return missing if missing >= _LATE_SURVEY_FROM else min(missing, self._unused())

    def matches_do_harm(self) -> bool:
        """Whether they save less than they cost by breaking up what the compressor would have used."""
        layout = self.layout
        return max(
            _LATE_SURVEY_FROM, layout.size // 2
        ) <= layout.missing < layout.size and self._ledger.savings() < _COST_OF_A_BREAK * (
            layout.gap_count - 1
        )

    def start_over(self) -> None:
        self._steps = self._findings = None

    def _search(self) -> Iterator[Blocks]:
        if self.repetitive:
            yield from self._slide()
        if self.layout.missing >= _SURVEY_FROM and self._bytes_in_gaps_over(self._long_gap) >= _SURVEY_FROM:
            yield from self._survey(self._long_gap)
        yield from self._refine()

    def _slide(self) -> Iterator[Blocks]:
        log = max(stop - start for start, stop in self.layout.gaps()).bit_length() - 1 - _SLIDE_STEP_LOG
        while log >= self._class:
            blocks = self._blocks(Probe(Order.SLIDE, log))
            # Half of what can be afforded is left for refining.
            if not self._affords(blocks, times=2):
                return
            yield blocks
            log -= _SLIDE_STEP_LOG

    def _survey(self, long_gap: int) -> Iterator[Blocks]:
        """Sample the long gaps. Hits cut those that are worth refining into short ones."""
        worth = self._ledger.gap_worth()
        log = _finest_log(worth)
        reach_log = min(max((long_gap >> log).bit_length() - 1, 0), ANY_LENGTH - 1)
        surveyed = self._bytes_in_gaps_over(1 << log + reach_log)
        samples = min(32 + surveyed // 4096, 160 + int(worth * surveyed / 100_000), 1024)
        stride = self._stride(surveyed // samples, 16 << log)
        # A pass over all of the basis is worth more time when the new version may be an excerpt of it.
        everywhere = self._basis_size <= (1024 if 2 * self._unused() >= self._basis_size else 64) * surveyed
        blocks = self._blocks(Probe(Order.SURVEY, log, everywhere, reach_log, stride=stride))
        chance = 0.0
        if self._affords(blocks):
            yield blocks
            chance = self._share_found(blocks.spans)
        # Hits that were given up leave a long gap, which must not pass for new.
        strides = min((6 + self.lost_blocks) / chance, 128) if chance else 0
        reach = max(long_gap, int(stride * strides))
        self._findings = _Findings(worth, (1 - chance) * surveyed, reach, stride, everywhere and chance > 0)

    def _stride(self, wanted: int, least: int) -> int:
        stride = max(wanted, least, self.layout.missing >> 14)
        # In a file of pages, a round stride would sample the same part of every page.
        return stride + (stride // 11 | 1)

    def _pilot(self, blocks: Blocks) -> Generator[Blocks, None, bool]:
        """Whether a probe will pay, by a sample of it. A survey's small blocks say little of larger ones."""
        probed = blocks.count * blocks.size
        stride = self._stride(probed // min(max(blocks.count // 32, 32), _PILOT_SAMPLES), 4 * blocks.size)
        pilot = self._blocks(
            Probe(Order.SURVEY, blocks.probe.block_log, blocks.probe.everywhere, 1, 0, stride)
        )
        # A survey passes over gaps of less than half a stride.
        if pilot.count * stride < probed or not self._affords(pilot):
            return True
        yield pilot
        return self._is_paid_for(blocks, expected=probed * self._share_found(pilot.spans))

    def _share_found(self, samples: list[Span]) -> float:
        """Samples that the compressor would find by itself, such as padding, say nothing."""
        hits = [span for span in samples if next(self.layout.pieces(*span))[2] != GAP]
        tried = hits[:: len(hits) // 64 + 1]
        stale = len(hits) * sum(self._occurs_earlier(*span) for span in tried) / max(len(tried), 1)
        return (len(hits) - stale) / (len(samples) - stale + 1)

    def _occurs_earlier(self, start: int, stop: int) -> bool:
        data, half = self._reader.read(max(start - (64 << 10), 0), stop), (stop - start) // 2
        return data[-2 * half : -half] in data[: -half - 1] and data[-half:] in data[:-1]

    def _refine(self) -> Iterator[Blocks]:
        """Probe ever finer blocks: all over the gaps while that pays, then in short gaps and at the edges."""
        layout = self.layout
        may_be_copy = self._may_be_copy()
        depth = min(self._findings.stride, self._findings.reach) if self._findings else self._long_gap
        if not (may_be_copy or (self._findings and self._findings.everywhere)):
            depth = min(depth, self._unused())
        typical = min(layout.missing // max(layout.gap_count, 1), depth if self._findings else 8 * depth)
        log = min((typical * 3 // 2).bit_length() - 1, self._class + 2 * self._now.step_log - 2)
        while log > _finest_log(self._worth()):
            if log <= _COARSE_LOG + 1 and not self._findings and self._looks_rewritten():
                yield from self._survey(1 << log + _PATIENCE_LOG)
            left = max(log - _finest_log(self._worth()), 1)
            step = ceil(left / ceil(left / self._now.step_log))
            log -= step
            edge_log = max(step, min((depth >> log).bit_length(), 7))
            narrow = Probe(Order.REFINE, min(log, MAX_BLOCK_LOG), False, step + _PATIENCE_LOG, edge_log)
            wide = self._widened(narrow, may_be_copy)
            blocks = self._blocks(wide or narrow)
            if wide and self._affords(blocks) and not self._is_paid_for(blocks, expected=0):
                blocks = self._blocks(wide if (yield from self._pilot(blocks)) else narrow)
            if not self._affords(blocks):
                self.wants_slices = self._is_cramped(blocks)
                blocks = self._blocks(narrow)
                if self.wants_slices or not self._affords(blocks):
                    return
            yield blocks
            if self._findings and layout.missing == layout.size:
                return
            depth, may_be_copy = 0, False

    def _widened(self, narrow: Probe, may_be_copy: bool) -> Probe | None:
        """The probe that takes in long gaps too, if that is likely to pay."""
        if may_be_copy:
            return replace(narrow, everywhere=True, reach_log=ANY_LENGTH)
        if self._chance() * self._worth() * 2**narrow.block_log < _LEAST_SAVING:
            return None
        if not self._findings:
            return replace(narrow, reach_log=ANY_LENGTH)
        reach_log = min((self._findings.reach >> narrow.block_log).bit_length(), ANY_LENGTH - 1)
        return replace(
            narrow, everywhere=self._findings.everywhere, reach_log=max(reach_log, narrow.reach_log)
        )

    def _is_cramped(self, blocks: Blocks) -> bool:
        layout = self.layout
        return (
            blocks.count > self._now.room.most(blocks.probe, layout)
            and not isinstance(self._reader.content, Slice)
            and (layout.size > self._tuning.slice_bytes or blocks.count <= self._tuning.file_blocks)
            and layout.missing * self._chance() >= max(layout.size, self._tuning.slice_bytes // 4) // 8
            and self._is_paid_for(blocks)
        )

    def _may_be_copy(self) -> bool:
        """Whether the gaps may come from where the usual search does not look, and a full pass is cheap."""
        missing, unused = self.layout.missing, self._unused()
        return (
            not self._findings
            and missing >= max(_LATE_SURVEY_FROM, self._basis_size // 512)
            and (self.repetitive or not missing // 2 <= unused <= 64 * missing)
        )

    def _looks_rewritten(self) -> bool:
        missing = self.layout.missing
        return missing >= max(_LATE_SURVEY_FROM, self.layout.size * 7 // 8) and self._unused() >= missing // 2

    def _bytes_in_gaps_over(self, length: int) -> int:
        return sum(stop - start for start, stop in self.layout.gaps() if stop - start > length)

    def _unused(self) -> int:
        """About how much of the basis is left to match. Repeats can use the same bytes again."""
        layout = self.layout
        return max(
            self._basis_size - (layout.size - layout.missing), layout.missing if self.repetitive else 0
        )

    def _worth(self) -> float:
        return self._findings.worth if self._findings else _USUAL_WORTH

    def _chance(self) -> float:
        """The share of the missing bytes that is probably somewhere in the basis."""
        missing = max(self.layout.missing, 1)
        if self._findings:
            return max(1 - self._findings.new_bytes / missing, 0)
        return _USUAL_CHANCE * min(self._unused() / missing, 1)

    def _blocks(self, probe: Probe) -> Blocks:
        return Blocks(probe, self.layout, self._basis_size, self._now.seed, self._tuning)

    def _affords(self, blocks: Blocks, times: int = 1) -> bool:
        fits = 0 < blocks.count <= self._now.room.most(blocks.probe, self.layout)
        return fits and self._is_paid_for(blocks, times)

    def _is_paid_for(self, blocks: Blocks, times: int = 1, expected: float | None = None) -> bool:
        """`expected` is how many more bytes will be found; by default, what the survey promised."""
        total = self._file.wire_bytes + blocks.hash_bytes + blocks.count // 4
        if expected is None:
            expected = self.layout.missing * self._chance() if self._findings else 0
        return self._ledger.affords(times * total, expected)


def _finest_log(worth: float) -> int:
    """Smaller blocks would hold so little information that they match by chance, and save nothing."""
    return min(max(int(_LEAST_BLOCK_WORTH / worth).bit_length(), 5), 12)
