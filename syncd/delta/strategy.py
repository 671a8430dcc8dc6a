"""The sender's decisions: what to probe next, and when a search stops paying.

None of this is protocol. A block's hash costs about two bytes, and finding the block saves what its bytes
would cost compressed. So the finer the blocks, the likelier a match must be.
"""

from collections.abc import Iterator
from dataclasses import replace

from syncd.delta.chunks import size_class
from syncd.delta.compression import quick_size
from syncd.delta.files import File
from syncd.delta.layout import GAP, Layout, Span
from syncd.delta.probes import ANY_LENGTH, MAX_BLOCK_LOG, MIN_SLIDE_LOG, Blocks, Order, Probe, Room
from syncd.delta.reading import Reader
from syncd.delta.tuning import Tuning

_BLOCK_COST = 2.25
"""Bytes for a block's hash, mark and share of a check, about."""
_USUAL_WORTH = 0.3
"""Compressed bytes per byte, where it is not measured."""
_USUAL_CHANCE = 0.35
"""The share of a gap that can be found in a basis, where it is not surveyed."""
_MARGIN = 2.5
"""How many times its cost a match must save: bytes that match would have compressed better than most."""
_LEAST_MISSING = 500
"""Fewer missing bytes than this, in a whole group, cost less than another round trip."""
_SURVEY_FROM = 256 << 10
_SLIDE_STEP_LOG = 4
PATIENCE = 2
FINEST = 4.0
EVERYWHERE = 0


class Round:
    """What the files of a group share in one round."""

    def __init__(self, room: Room, seed: int, layouts: list[Layout], rounds_left: int) -> None:
        self.room, self.seed = room, seed
        self.worthwhile = rounds_left > 0 and sum(layout.missing for layout in layouts) >= _LEAST_MISSING
        # A round trip costs as much as some 75 blocks, so few gaps are cut into many blocks each.
        gaps = sum(layout.gap_count for layout in layouts)
        self.step_log = 5 if gaps <= 2 else 4 if gaps <= 6 else 3 if gaps <= 40 else 2


class Strategy:
    def __init__(self, file: File, reader: Reader, layout: Layout, basis_size: int, tuning: Tuning) -> None:
        self.repetitive = False
        """A gap has content without short unique substrings."""
        self._file, self._reader, self._layout = file, reader, layout
        self._basis_size, self._tuning = basis_size, tuning
        self._steps: Iterator[Blocks] | None = None
        self._now: Round
        self._worth: float | None = None
        self._new_bytes: float | None = None  # how many will stay missing, by the survey

    def next_blocks(self, now: Round) -> Blocks | None:
        """What to probe now that the last matches are in the layout. None ends the search."""
        self._now = now
        self._steps = self._steps or self._search()
        return next(self._steps, None) if now.worthwhile and self._layout.missing else None

    def start_over(self) -> None:
        self._steps = self._new_bytes = None

    def _search(self) -> Iterator[Blocks]:
        if self.repetitive:
            yield from self._slide()
        long_gap = 12 << size_class(self._layout.size)
        long_gaps = [(start, stop) for start, stop in self._layout.gaps() if stop - start > long_gap]
        if sum(stop - start for start, stop in long_gaps) >= _SURVEY_FROM:
            yield from self._survey_and_refine(long_gap)
        else:
            yield from self._refine(long_gap, None)

    def _slide(self) -> Iterator[Blocks]:
        log = max(stop - start for start, stop in self._layout.gaps()).bit_length() - 1 - _SLIDE_STEP_LOG
        while log >= max(size_class(self._layout.size), MIN_SLIDE_LOG):
            blocks = self._blocks(Probe(Order.SLIDE, log))
            # Half of what can be afforded is left for refining.
            if not self._affords(blocks, 2):
                return
            yield blocks
            log -= _SLIDE_STEP_LOG

    def _survey_and_refine(self, long_gap: int) -> Iterator[Blocks]:
        """Sample the long gaps. Hits cut those that are worth refining into short ones."""
        layout, worth = self._layout, self._measure_worth()
        # Two blocks hold some 12 bytes of information or more, so that they do not match by chance.
        log = min(max(int(6 / worth).bit_length(), 5), 12)
        reach_log = min(max((long_gap >> log).bit_length() - 1, 0), ANY_LENGTH - 1)
        surveyed = sum(stop - start for start, stop in layout.gaps() if stop - start > 1 << log + reach_log)
        samples = min(160 + int(worth * surveyed / 5000), 2048)
        stride = max(surveyed // samples, 32 << log, layout.missing >> 14)
        everywhere = self._basis_size <= 64 * surveyed
        blocks = self._blocks(Probe(Order.SURVEY, log, everywhere, reach_log, stride=stride))
        chance = 0.0
        if self._affords(blocks):
            spans = blocks.spans
            yield blocks
            chance = self._share_found(spans)
        self._new_bytes = (1 - chance) * surveyed
        reach = max(long_gap, int(stride * min(6 / chance, 16))) if chance else long_gap
        yield from self._refine(min(stride, reach), reach, everywhere and chance > 0)

    def _share_found(self, samples: list[Span]) -> float:
        """Samples that the compressor would find by itself, such as padding, say nothing."""
        hits = [span for span in samples if next(self._layout.pieces(*span))[2] != GAP]
        tried = hits[:: len(hits) // 64 + 1]
        stale = len(hits) * sum(self._occurs_earlier(*span) for span in tried) / max(len(tried), 1)
        return (len(hits) - stale) / (len(samples) - stale + 1)

    def _occurs_earlier(self, start: int, stop: int) -> bool:
        data, half = self._reader.read(max(start - (64 << 10), 0), stop), (stop - start) // 2
        return data[-2 * half : -half] in data[: -half - 1] and data[-half:] in data[:-1]

    def _refine(self, edge: int, reach: int | None, everywhere: bool = False) -> Iterator[Blocks]:
        """Probe ever finer blocks: all over the gaps up to `reach` while that pays, then only in short ones."""
        layout = self._layout
        finest = max(int(FINEST / (self._worth or _USUAL_WORTH)).bit_length(), 4)
        depth = edge if everywhere else min(edge, self._unused())
        typical = min(layout.missing // max(layout.gap_count, 1), depth)
        log, fruitless = min((typical * 3 // 2).bit_length() - 1, size_class(layout.size) + 2), 0
        while log > finest:
            step = -((finest - log) // -((finest - log) // self._now.step_log))
            log -= step
            edge_log = max(step, min((depth >> log).bit_length(), 7))
            narrow = Probe(Order.REFINE, min(log, MAX_BLOCK_LOG), False, step + PATIENCE, edge_log)
            blocks = None
            saving = self._chance() / 2**fruitless * (self._worth or _USUAL_WORTH) * 2**log
            if saving >= _MARGIN * _BLOCK_COST:
                reach_log = ANY_LENGTH if reach is None else min((reach >> log).bit_length(), ANY_LENGTH - 1)
                blocks = self._blocks(
                    replace(
                        narrow,
                        everywhere=everywhere or self._basis_size < EVERYWHERE,
                        reach_log=max(reach_log, narrow.reach_log),
                    )
                )
            if not (blocks and self._affords(blocks)):
                blocks = self._blocks(narrow)
                if not self._affords(blocks):
                    return
            yield blocks
            depth = 0
            if layout.missing == layout.size:
                if self._new_bytes is not None:
                    return
                fruitless += log <= 9

    def _unused(self) -> int:
        return max(self._basis_size - (self._layout.size - self._layout.missing), 0)

    def _chance(self) -> float:
        """The share of the missing bytes that is probably somewhere in the basis."""
        missing = max(self._layout.missing, 1)
        if self._new_bytes is not None:
            return max(1 - self._new_bytes / missing, 0)
        return _USUAL_CHANCE * min(self._unused() / missing, 1)

    def _blocks(self, probe: Probe) -> Blocks:
        return Blocks(probe, self._layout, self._basis_size, self._now.seed, self._tuning)

    def _affords(self, blocks: Blocks, times: int = 1) -> bool:
        """A search may spend its allowance, 0.4% of the compressed gaps, and what it saves."""
        layout = self._layout
        if not 0 < blocks.count <= self._now.room.most(blocks.probe, layout):
            return False
        debt = (
            times * (self._file.wire_bytes + blocks.hash_bytes + blocks.count // 4) - self._tuning.allowance
        )
        if debt <= 0:
            return True
        expected = layout.missing * self._chance() if self._new_bytes is not None else 0
        saved = layout.size - layout.missing + expected
        return debt <= self._measure_worth() * (0.7 * saved + 0.004 * layout.missing)

    def _measure_worth(self) -> float:
        """Compress eight stretches of the gaps, of up to 128 KiB each."""
        if self._worth is None:
            period = max(self._layout.missing // 8, 128 << 10)
            sample, passed = [], 0
            for start, stop in self._layout.gaps():
                for begin in range(passed - passed % period, passed + stop - start, period):
                    low, high = max(begin - passed, 0), min(begin + (128 << 10) - passed, stop - start)
                    if low < high:
                        sample.append(self._reader.read(start + low, start + high))
                passed += stop - start
            data = b"".join(sample)
            self._worth = min(quick_size(data) / max(len(data), 1), 1)
        return self._worth
