"""Both parties of a transfer, joined in memory."""

from dataclasses import dataclass

from syncd.delta import Tuning, Unreadable, Wanted, receive, send
from syncd.strings.party import converse


class Memory:
    """Content that fails after `reads_left` reads."""

    def __init__(self, data, chunks=None, reads_left=float("inf")):
        self.data, self.size, self.chunks, self.reads_left = data, len(data), chunks, reads_left
        self.bytes_read = self.reads = 0

    def read(self, offset, size):
        assert 0 <= offset <= offset + size <= self.size
        if self.reads >= self.reads_left:
            raise Unreadable("the file changed")
        self.reads += 1
        self.bytes_read += size
        return self.data[offset : offset + size]

    def saved_chunks(self):
        return self.chunks


class Collector(bytearray):
    def write(self, data):
        assert len(data) <= 4 << 20
        self.extend(data)


@dataclass
class Result:
    files: list
    outcomes: list
    wire_bytes: int
    round_trips: int


def content(data):
    return Memory(data) if isinstance(data, bytes) else data


def transfer(pairs, *, seed=1, rate=None, tuning=None):
    """Move each (old, new) pair. Either may be bytes, a `Memory` or None."""
    tuning = tuning or Tuning()
    sources = [content(new) for _, new in pairs]
    wanted = [
        Wanted(source.size if source else 100, content(old), Collector())
        for (old, _), source in zip(pairs, sources, strict=True)
    ]
    talk = converse(
        receive(wanted, seed=seed, tuning=tuning),
        send(sources, seed=seed, link_rate=lambda: rate, tuning=tuning),
    )
    assert talk.first == talk.second
    return Result([bytes(file.sink) for file in wanted], talk.first, talk.bits // 8, talk.round_trips)
