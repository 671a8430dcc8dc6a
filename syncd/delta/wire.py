"""The fields that messages are made of. Whatever is read is checked."""

from collections.abc import Iterable

from syncd.strings.party import ProtocolError

MAX_SIZE = 1 << 56


class Writer(bytearray):
    def number(self, value: int) -> None:
        """Seven bits a byte, lowest first; the top bit says that more follow."""
        while value > 127:
            self.append(value & 127 | 128)
            value >>= 7
        self.append(value)

    def indices(self, ascending: Iterable[int]) -> None:
        """The step up from the index before (at first, from -1) for each, then 0."""
        previous = -1
        for index in ascending:
            self.number(index - previous)
            previous = index
        self.append(0)


class Fields:
    """Reads one message, front to back."""

    __slots__ = ("_message", "position")

    def __init__(self, message: bytes) -> None:
        self._message = message
        self.position = 0

    def byte(self) -> int:
        if self.position >= len(self._message):
            raise ProtocolError("a message ends too early")
        self.position += 1
        return self._message[self.position - 1]

    def take(self, count: int) -> bytes:
        start = self.position
        self.position += count
        if self.position > len(self._message):
            raise ProtocolError("a message ends too early")
        return self._message[start : self.position]

    def rest(self) -> memoryview:
        return memoryview(self._message)[self.position :]

    def number(self, low: int, high: int, what: str) -> int:
        value = 0
        for shift in range(0, 63, 7):
            byte = self.byte()
            value |= (byte & 127) << shift
            if byte < 128:
                if not low <= value <= high:
                    raise ProtocolError(f"{what} is {value}, but must be from {low} to {high}")
                return value
        raise ProtocolError(f"{what} is longer than nine bytes")

    def indices(self, count: int, what: str) -> list[int]:
        """Ascending indices into `count` things."""
        indices, index = [], -1
        while step := self.number(0, count - 1 - index, f"the step to the next {what}"):
            index += step
            indices.append(index)
        return indices

    def end(self) -> None:
        if self.position != len(self._message):
            raise ProtocolError(f"a message has {len(self._message) - self.position} bytes too many")
