"""Reading the files of a group in few calls and little memory."""

from collections.abc import Iterator

from syncd.delta.ports import Content, Unreadable

STEP = 1 << 20
"""Long ranges are read in steps of this size."""
_PAGE = 32 << 10
"""Short ranges are read as whole pages."""


class LastRead:
    """The latest read of any file in a group. Small ranges mostly come in order: it serves the next few."""

    __slots__ = ("content", "data", "start")

    def __init__(self) -> None:
        self.content: Content | None = None
        self.data = b""
        self.start = 0


class Reader:
    """One file's bytes. Any method may raise `Unreadable`, except after `hold`."""

    __slots__ = ("_held", "_last", "content", "size")

    def __init__(self, content: Content, last: LastRead) -> None:
        self.content = content
        self.size = content.size
        self._last = last
        self._held: bytes | None = None

    def hold(self) -> None:
        self._held = self._fetch(0, self.size)

    def view(self, start: int, stop: int) -> tuple[bytes, int]:
        """Bytes that include the range, and the offset of the first."""
        if self._held is not None:
            return self._held, 0
        last = self._last
        if last.content is not self.content or start < last.start or stop > last.start + len(last.data):
            if stop - start < _PAGE:
                start, stop = start - start % _PAGE, min(stop - stop % -_PAGE, self.size)
            last.data = self._fetch(start, stop)
            last.content, last.start = self.content, start
        return last.data, last.start

    def read(self, start: int, stop: int) -> bytes:
        data, origin = self.view(start, stop)
        return data[start - origin : stop - origin]

    def steps(self, start: int, stop: int) -> Iterator[bytes]:
        for at in range(start, stop, STEP):
            yield self.read(at, min(at + STEP, stop))

    def _fetch(self, start: int, stop: int) -> bytes:
        data = bytes(self.content.read(start, stop - start)) if stop > start else b""
        if len(data) != stop - start:
            raise Unreadable(f"got {len(data)} bytes at offset {start}, not {stop - start}")
        return data
