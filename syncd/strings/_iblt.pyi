from array import array
from typing import TypeAlias

_Bytes: TypeAlias = bytes | bytearray | memoryview

MAX_CELLS: int

class Code:
    def __init__(self, key_bytes: int, check_bytes: int, seed: int, rows: int, columns: int) -> None: ...
    def toggle(self, cells: bytearray, keys: _Bytes) -> None:
        """XOR each key into all of its cells."""

    def extend(self, cells: bytearray, keys: _Bytes, cursors: array[int]) -> None:
        """XOR each key into its cells from its cursor on, and move the cursor past the table."""

    def absorb(self, cells: memoryview, theirs: _Bytes, ours: _Bytes) -> int:
        """XOR both runs into the start of `cells`. Returns how many of their cells were equal."""

    def peel(
        self,
        cells: bytearray,
        flags: bytearray,
        start: int,
        stop: int,
        scratch: tuple[array[int], memoryview, memoryview],
    ) -> tuple[int, int]:
        """Peel the first `stop` cells, of which those from `start` on are new.

        `scratch` is a work queue, then room for the cursors and for the keys that are found. Returns the
        number of keys found, and the change in the number of cells that are not empty.
        """
