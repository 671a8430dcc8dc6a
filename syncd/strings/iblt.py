"""Invertible Bloom lookup tables: finding how two sets differ, at a cost that follows the difference.

A cell is the XOR of some keys, then the XOR of their checksums. XOR two parties' cells and the keys they
share cancel. A cell left with one key is *pure*: the key is read off and taken out of its other cells, which
makes more cells pure. That is *peeling*.

In the rateless table (Yang, Gilad and Alizadeh, 2024) a key lands in cell i with probability about
1 / (1 + i/2), so cells can be streamed until they peel. In the fixed table it lands in one cell of each row.

A short checksum lets a cell of several keys pass for pure. The false key is then one more difference, which
a later cell gives up and so cancels. Each cell may give up one key only, so peeling always ends. `done`
can be wrong about as often as one checksum collides, mostly within the first few cells: verify the result.

Keys have one width and are packed back to back, as are cells. A key given twice cancels itself.
"""

from array import array
from collections import Counter
from dataclasses import dataclass

from syncd.strings._iblt import MAX_CELLS, Code
from syncd.strings.party import ProtocolError

_CURSOR_BYTES = array("I").itemsize


@dataclass(frozen=True)
class CellFormat:
    """What both parties must agree on. Only the low 64 bits of the seed count."""

    key_bytes: int
    check_bytes: int
    seed: int = 0

    def __post_init__(self) -> None:
        if not (1 <= self.key_bytes <= 16 and 1 <= self.check_bytes <= 8):
            raise ValueError("a cell has 1 to 16 bytes of key and 1 to 8 of checksum")

    @property
    def cell_bytes(self) -> int:
        return self.key_bytes + self.check_bytes


def _code(fmt: CellFormat, rows: int = 0, columns: int = 0) -> Code:
    return Code(fmt.key_bytes, fmt.check_bytes, fmt.seed % 2**64, rows, columns)


def _count_keys(fmt: CellFormat, keys: bytes) -> int:
    count, ragged = divmod(len(keys), fmt.key_bytes)
    if ragged:
        raise ValueError(f"{len(keys)} bytes are not a whole number of {fmt.key_bytes}-byte keys")
    return count


def _grown(capacity: int, needed: int) -> int:
    """Growing costs a pass over the keys, so it is done in doublings, however few cells are asked for."""
    return min(max(needed, 2 * capacity), MAX_CELLS)


def toggle(fmt: CellFormat, cells: bytearray, keys: bytes) -> None:
    """XOR keys into, or out of, the first cells of a rateless table."""
    _count_keys(fmt, keys)
    _code(fmt).toggle(cells, keys)


class RatelessEncoder:
    """The endless sequence of cells of a set of keys. `position` is how many have been taken."""

    def __init__(self, fmt: CellFormat, keys: bytes) -> None:
        self.position = 0
        self._code = _code(fmt)
        self._width = fmt.cell_bytes
        self._keys = bytes(keys)
        self._cursors = array("I", [0]) * _count_keys(fmt, keys)
        self._cells = bytearray()

    def take(self, count: int) -> bytes:
        """The next `count` cells."""
        start, stop = self.position, self.position + count
        if not start <= stop <= MAX_CELLS:
            raise ValueError(f"cannot take {count} cells after {start}: a table has at most {MAX_CELLS}")
        capacity = len(self._cells) // self._width
        if stop > capacity:
            self._cells += bytes((_grown(capacity, stop) - capacity) * self._width)
            self._code.extend(self._cells, self._keys, self._cursors)
        self.position = stop
        return bytes(memoryview(self._cells)[start * self._width : stop * self._width])


class _Peeler:
    """The XOR of two tables, less the keys found so far. Those are also taken out of cells yet to come."""

    def __init__(self, fmt: CellFormat, code: Code) -> None:
        self.cells = 0
        self._fmt = fmt
        self._code = code
        self._found = self._occupied = self._arrived_empty = 0
        self._table, self._flags, self._keys = bytearray(), bytearray(), bytearray()
        self._queue, self._cursors = array("I"), array("I")

    @property
    def done(self) -> bool:
        """Whether the keys found account for every cell so far."""
        return self.cells > 0 and self._occupied == 0

    def add(self, theirs: bytes, ours: bytes) -> None:
        """Take the next run of cells of both sides, and peel."""
        count, ragged = divmod(len(theirs), self._fmt.cell_bytes)
        if ragged or len(theirs) != len(ours):
            raise ProtocolError(
                f"expected {len(ours)} bytes of {self._fmt.cell_bytes}-byte cells, but got {len(theirs)}"
            )
        start, stop = self.cells, self.cells + count
        if stop > MAX_CELLS:
            raise ProtocolError(f"a table has at most {MAX_CELLS} cells")
        self._reserve(stop)
        arriving = memoryview(self._table)[start * self._fmt.cell_bytes :]
        self._arrived_empty += self._code.absorb(arriving, theirs, ours)
        scratch = (
            self._queue,
            memoryview(self._cursors)[self._found :],
            memoryview(self._keys)[self._found * self._fmt.key_bytes :],
        )
        found, occupied = self._code.peel(self._table, self._flags, start, stop, scratch)
        self.cells = stop
        self._found += found
        self._occupied += occupied

    def keys(self) -> bytes:
        """The keys that only one side has. Until `done`, some are missing and a few may be false."""
        packed, width = self._packed_keys(), self._fmt.key_bytes
        times = Counter(packed[at : at + width] for at in range(0, len(packed), width))
        return b"".join(key for key, count in times.items() if count % 2)

    def _packed_keys(self) -> bytes:
        return bytes(memoryview(self._keys)[: self._found * self._fmt.key_bytes])

    def _reserve(self, cells: int) -> None:
        capacity = len(self._flags)
        if cells <= capacity:
            return
        more = _grown(capacity, cells) - capacity
        self._table += bytes(more * self._fmt.cell_bytes)
        self._flags += bytes(more)
        self._keys += bytes(more * self._fmt.key_bytes)
        self._queue.frombytes(bytes(more * _CURSOR_BYTES))
        self._cursors.frombytes(bytes(more * _CURSOR_BYTES))
        self._code.extend(self._table, self._packed_keys(), self._cursors)


class RatelessDecoder(_Peeler):
    """Peels two parties' rateless cells as they arrive. `cells` is how many have."""

    def __init__(self, fmt: CellFormat) -> None:
        super().__init__(fmt, _code(fmt))

    def estimate(self) -> int | None:
        """About how many keys differ in all, judged by how many cells were equal on both sides.

        None while too few were, which means that the difference is probably larger than `cells`. It uses
        floating point, so two machines may not agree on it.
        """
        if self.done:
            return len(self.keys()) // self._fmt.key_bytes
        if self._arrived_empty < 3:
            return None
        low, high = max(self._found, 1), 8 * self.cells
        while low < high:
            middle = (low + high) // 2
            if _expected_empty(self.cells, middle) > self._arrived_empty:
                low = middle + 1
            else:
                high = middle
        return low


def _expected_empty(cells: int, keys: int) -> float:
    samples = min(cells, 64)
    indices = ((sample + 0.5) * cells / samples for sample in range(samples))
    return sum((index / (index + 2)) ** keys for index in indices) * cells / samples


@dataclass(frozen=True)
class FixedTable:
    """A table of `rows` x `columns` cells, with one hash function for each row."""

    fmt: CellFormat
    rows: int
    columns: int

    def __post_init__(self) -> None:
        if self.rows < 1 or not 1 <= self.rows * self.columns <= MAX_CELLS:
            raise ValueError(f"a table has 1 to {MAX_CELLS} cells")

    @property
    def size(self) -> int:
        """In bytes."""
        return self.rows * self.columns * self.fmt.cell_bytes

    def encode(self, keys: bytes) -> bytes:
        _count_keys(self.fmt, keys)
        cells = bytearray(self.size)
        _code(self.fmt, self.rows, self.columns).toggle(cells, keys)
        return bytes(cells)

    def difference(self, theirs: bytes, ours: bytes) -> bytes | None:
        """The keys that only one side has, or None if the tables are too full to peel."""
        if len(theirs) != self.size:
            raise ProtocolError(f"expected a table of {self.size} bytes, but got {len(theirs)}")
        peeler = _Peeler(self.fmt, _code(self.fmt, self.rows, self.columns))
        peeler.add(theirs, ours)
        return peeler.keys() if peeler.done else None
