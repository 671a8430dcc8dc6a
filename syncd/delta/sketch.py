"""Finding the long runs that two versions share, by reconciling their pairs of consecutive units.

The receiver streams IBLT cells. The sender peels them, learns which of its own pairs the receiver lacks, and
chains the others into runs. The receiver finds each run by its first unit, and checks it.
"""

from array import array
from bisect import bisect_left
from collections import Counter
from collections.abc import Iterator
from itertools import pairwise

from xxhash import xxh3_64_digest

from syncd.delta.chunks import SUM_BYTES, Chunks, size_class
from syncd.delta.layout import Piece, Span
from syncd.delta.tuning import Tuning
from syncd.delta.wire import Fields, Writer
from syncd.strings.iblt import CellFormat, RatelessDecoder, RatelessEncoder

FIRST_CELLS = 18
"""Nearly always enough for one edit, which changes about four pairs."""
_TALLIES = 64
_MAX_BASIS_CHUNKS = 1 << 17
_OVERLONG_CHUNKS = 16
"""Content without repeats has a chunk this many times the average with probability e^-61."""
_MAX_CANDIDATES = 4
_MAX_REQUESTS = 6


def chunks_to_sketch(size: int, basis_size: int, tuning: Tuning) -> int:
    """About how many chunks the larger version has, or 0 if this file skips the sketch."""
    small, large = sorted((size, basis_size))
    chunks = (large >> size_class(size)) + 1
    return chunks if small >= tuning.sketch_from and chunks <= _MAX_BASIS_CHUNKS else 0


class Units:
    """A file's chunks, with each that occurred before joined to the one in front. So all units differ."""

    def __init__(self, chunks: Chunks, seed: int, tuning: Tuning) -> None:
        each = array("Q", chunks.sums)
        firsts = sorted(dict(zip(reversed(each), range(len(each) - 1, -1, -1), strict=True)).values())
        edges = [*firsts, len(each)]
        sums = chunks.sums
        self.count = len(firsts)
        self.bounds = array("q", [0, *(chunks.ends[edge - 1] for edge in edges[1:])])
        self.sums = b"".join(
            [
                xxh3_64_digest(sums[SUM_BYTES * first : SUM_BYTES * past], seed)
                for first, past in pairwise(edges)
            ]
        )
        self.format = CellFormat(tuning.pair_bytes, tuning.cell_check_bytes, seed)
        self._tuning = tuning

    def pair_keys(self) -> bytes:
        """Key i stands for units i - 1 and i. Zeros stand for the file's start and its end."""
        padded, width = bytes(SUM_BYTES) + self.sums + bytes(SUM_BYTES), self.format.key_bytes
        starts = range(0, len(padded) - SUM_BYTES, SUM_BYTES)
        return b"".join([xxh3_64_digest(padded[at : at + 2 * SUM_BYTES])[:width] for at in starts])

    def locator(self, unit: int) -> bytes:
        return self.sums[SUM_BYTES * unit : SUM_BYTES * unit + self._tuning.locator_bytes]

    def check(self, first: int, past: int) -> bytes:
        sums = memoryview(self.sums)[SUM_BYTES * first : SUM_BYTES * past]
        return xxh3_64_digest(sums)[: self._tuning.run_check_bytes]


def _tally(keys: bytes, width: int) -> bytes:
    counts = [0] * _TALLIES
    for byte, count in Counter(keys[::width]).items():
        counts[byte % _TALLIES] += count
    return bytes(count % 256 for count in counts)


def _most_cells(units: int) -> int:
    """Past this, probing the whole file costs less."""
    return 64 + units // 2


class BasisSketch:
    """The receiver's part."""

    def __init__(self, units: Units, size: int, tuning: Tuning) -> None:
        keys = units.pair_keys()
        self._units, self._size, self._tuning = units, size, tuning
        self._tally = _tally(keys, tuning.pair_bytes)
        self._encoder = RatelessEncoder(units.format, keys)

    def open(self, out: Writer) -> None:
        out.number(self._units.count)
        out += self._tally + self._encoder.take(FIRST_CELLS)

    def answer_request(self, fields: Fields, out: Writer) -> None:
        left = _most_cells(self._units.count) - self._encoder.position
        out += self._encoder.take(fields.number(1, left, "the number of cells asked for"))

    def answer_runs(self, fields: Fields, out: Writer) -> tuple[list[Piece], list[Span]]:
        """Every run as a piece, and those of them that are not in the basis after all."""
        units, tuning = self._units, self._tuning
        runs, stop = [], 0
        for _ in range(fields.number(0, _most_cells(units.count), "the number of runs")):
            start = stop + fields.number(0, self._size - stop, "the gap before a run")
            stop = start + fields.number(1, self._size - start, "the length of a run")
            runs.append((start, stop, fields.take(tuning.locator_bytes), fields.take(tuning.run_check_bytes)))
        candidates: dict[bytes, list[int]] = {locator: [] for _, _, locator, _ in runs}
        for unit in range(units.count):
            if (same := candidates.get(units.locator(unit))) is not None and len(same) < _MAX_CANDIDATES:
                same.append(unit)
        pieces, refused = [], []
        for index, (start, stop, locator, check) in enumerate(runs):
            found = [first for first in candidates[locator] if self._is_run(first, stop - start, check)]
            pieces.append((start, stop, units.bounds[found[0]] - start if found else 0))
            if not found:
                refused.append(index)
        out.indices(refused)
        return pieces, [pieces[index][:2] for index in refused]

    def _is_run(self, first: int, length: int, check: bytes) -> bool:
        bounds = self._units.bounds
        past = bisect_left(bounds, bounds[first] + length)
        return (
            past < len(bounds)
            and bounds[past] == bounds[first] + length
            and self._units.check(first, past) == check
        )


class NewSketch:
    """The sender's part."""

    def __init__(self, units: Units, opening: tuple[int, bytes, bytes]) -> None:
        basis_units, tally, cells = opening
        self._units = units
        self._keys = units.pair_keys()
        self._encoder = RatelessEncoder(units.format, self._keys)
        self._decoder = RatelessDecoder(units.format)
        self._most_cells = _most_cells(min(units.count, basis_units))
        self._requests = 0
        ours = _tally(self._keys, units.format.key_bytes)
        self._estimate = _estimate_difference(ours, tally, units.count - basis_units)
        self.add(cells)

    @staticmethod
    def read_opening(fields: Fields, tuning: Tuning) -> tuple[int, bytes, bytes]:
        return (
            fields.number(1, 4 * _MAX_BASIS_CHUNKS, "the number of units"),
            fields.take(_TALLIES),
            fields.take(FIRST_CELLS * tuning.cell_bytes),
        )

    def add(self, cells: bytes) -> None:
        self._decoder.add(cells, self._encoder.take(len(cells) // self._units.format.cell_bytes))

    def cells_to_request(self) -> int:
        """0 once the sketch has peeled, or is not worth more."""
        have = self._decoder.cells
        if self._decoder.done or self._requests == _MAX_REQUESTS or 1.4 * self._estimate > self._most_cells:
            return 0
        self._requests += 1
        wanted = max(int(1.55 * self._estimate) + 24, have + have // 4 + 32)
        return min(wanted, self._most_cells) - have

    def write_runs(self, out: Writer) -> list[Piece]:
        units, pieces, stop = self._units, [], 0
        runs = list(self._chains())[: self._most_cells] if self._decoder.done else []
        out.number(len(runs))
        for first, past in runs:
            out.number(units.bounds[first] - stop)
            stop = units.bounds[past]
            out.number(stop - units.bounds[first])
            out += units.locator(first) + units.check(first, past)
            pieces.append((units.bounds[first], stop, 0))
        return pieces

    def has_overlong_unit(self, gaps: list[Span]) -> bool:
        bounds = self._units.bounds
        limit = _OVERLONG_CHUNKS << size_class(bounds[-1])
        return any(
            high - low >= limit
            for start, stop in gaps
            for low, high in pairwise(bounds[bisect_left(bounds, start) : bisect_left(bounds, stop) + 1])
        )

    def _chains(self) -> Iterator[Span]:
        """Ranges of units that are linked by pairs which the receiver has too."""
        keys, width, differing = self._keys, self._units.format.key_bytes, self._decoder.keys()
        unshared = {differing[at : at + width] for at in range(0, len(differing), width)}
        breaks = [at // width for at in range(0, len(keys), width) if keys[at : at + width] in unshared]
        count = self._units.count
        for before, after in pairwise([-1, *breaks, count + 1]):
            if after - before > 1:
                yield max(before, 0), min(after, count)


def _estimate_difference(ours: bytes, theirs: bytes, surplus: int) -> int:
    """Each unshared key moves one tally up or down, so their number is the tallies' squared deviation."""
    mean = surplus // _TALLIES
    deviations = [(our - their - mean + 128) % 256 - 128 for our, their in zip(ours, theirs, strict=True)]
    return max(sum(deviation * deviation for deviation in deviations), abs(surplus))
