"""A file's BLAKE3 and chunk list, made in one pass over its bytes."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor

from blake3 import blake3

from syncd.delta import SAVE_CHUNKS_FROM, ChunkLister
from syncd.replica.gate import Gate
from syncd.storage import Changed, Reader

READ_SIZE = 2 << 20
_CHECK_EVERY = 32 * READ_SIZE
_WORTH_A_SECOND_THREAD = 4 << 20
_MOST_WAITING = 4


class Hashing:
    """A large file is hashed by a second thread, which chunks it too if the first has to write it."""

    def __init__(self, size: int, *, beside_writing: bool = False) -> None:
        self._hasher = blake3()
        self._lister = ChunkLister(size) if size >= SAVE_CHUNKS_FROM else None
        self._beside_writing = beside_writing
        self._thread = _SecondThread() if size >= _WORTH_A_SECOND_THREAD else None

    def update(self, data: bytes | memoryview) -> None:
        if self._thread is None:
            self._hash_and_chunk(data)
        elif self._beside_writing:
            self._thread.give(self._hash_and_chunk, data)
        else:
            self._thread.give(self._hasher.update, data)
            if self._lister:
                self._lister.update(data)

    def finish(self) -> tuple[bytes, bytes | None]:
        """The hash, and the chunk list if that is worth keeping."""
        if self._thread:
            self._thread.finish()
        return self._hasher.digest(), self._lister.finish() if self._lister else None

    def _hash_and_chunk(self, data: bytes | memoryview) -> None:
        self._hasher.update(data)
        if self._lister:
            self._lister.update(data)


class _SecondThread:
    """It works in order, starts with its first piece, and also ends when it is let go of."""

    def __init__(self) -> None:
        self._executor = ThreadPoolExecutor(1, "syncd-hash")
        self._waiting: deque[Future[object]] = deque()

    def give(self, work: Callable[[bytes | memoryview], object], data: bytes | memoryview) -> None:
        if len(self._waiting) >= _MOST_WAITING:
            self._waiting.popleft().result()
        self._waiting.append(self._executor.submit(work, data))

    def finish(self) -> None:
        while self._waiting:
            self._waiting.popleft().result()
        self._executor.shutdown(wait=False)


def digest(reader: Reader, gate: Gate) -> tuple[bytes, bytes | None]:
    """`Hashing.finish` for a whole file. Raises `Changed` for a moving one."""
    size = reader.entry.size
    hashing = Hashing(size)
    for offset in range(0, size, READ_SIZE):
        gate.check()
        wanted = min(READ_SIZE, size - offset)
        piece = reader.read(offset, wanted)
        if len(piece) != wanted or (offset and offset % _CHECK_EVERY == 0 and not reader.unchanged()):
            raise Changed("it changed while it was read")
        hashing.update(piece)
    if not reader.unchanged():
        raise Changed("it changed while it was read")
    return hashing.finish()
