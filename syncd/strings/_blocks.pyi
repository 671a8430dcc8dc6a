from collections.abc import Iterator

def matched_runs(
    spans: list[tuple[int, int]], size: int, marks: bytes | bytearray, shifts: memoryview | None
) -> Iterator[tuple[int, int, int]]:
    """Start, stop and shift of each run of blocks that are marked "1" and have one shift (0 if None)."""

class Blocks:
    """The spans, each cut into blocks of `size` bytes. A span's last block has 0.5 to 1.5 times that."""

    def digests(self) -> bytes:
        """Eight bytes for each block: zeros until it has been hashed or found."""

class Hasher(Blocks):
    def __init__(self, spans: list[tuple[int, int]], size: int, bits: int, seed: int) -> None: ...
    def wanted(self, most: int) -> tuple[int, int] | None:
        """The range to feed next, of about `most` bytes at most. None once all blocks are hashed."""

    def feed(self, data: bytes, origin: int) -> None:
        """Hash the next blocks, as far as they lie in `data`, which starts at the file's offset `origin`."""

    def short_hashes(self) -> bytes:
        """`bits` bits for each block, packed from the lowest bit of the first byte on."""

class Finder(Blocks):
    """Looks for blocks in another file. A block's shift is its offset there, less its own offset."""

    def __init__(
        self, spans: list[tuple[int, int]], size: int, bits: int, seed: int, short_hashes: bytes
    ) -> None: ...
    def follow(self, data: bytes, origin: int, index: int, shift: int, forward: bool) -> None:
        """Try block `index` at this shift, then its neighbours in one direction for as long as they match."""

    def index_pairs(self) -> bool:
        """Prepare to scan for pairs of neighbours that are both still missing. False if there are none."""

    def scan(self, data: bytes, origin: int, start: int, stop: int) -> None:
        """Look for those pairs at every offset of a range, and follow each both ways."""

    def marks(self) -> bytes:
        """For each block, "1" if it was found and "0" if not."""

    def shifts(self) -> bytes:
        """For each block, its shift as a native 64-bit integer."""
