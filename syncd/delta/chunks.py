"""A file's chunk list."""

SAVE_CHUNKS_FROM = 4 << 20
"""A smaller file is chunked again faster than its list is stored and fetched."""


class ChunkLister:
    """Makes the chunk list of a file of `size` bytes, which are given in order."""

    def __init__(self, size: int) -> None:
        self._size = size

    def update(self, data: bytes | bytearray | memoryview) -> None:
        """No step uses chunks yet."""

    def finish(self) -> bytes:
        return b""
