"""Both parties of a transfer, joined in memory."""

from contextlib import suppress
from dataclasses import dataclass

from syncd.delta import Tuning, Unreadable, Wanted, receive, send
from syncd.delta.wire import Writer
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


class Collector:
    def __init__(self, index, write_order):
        self.data, self._index, self.write_order = bytearray(), index, write_order

    def write(self, data):
        assert len(data) <= 1 << 20
        self.data += data
        self.write_order.append(self._index)


@dataclass
class Result:
    files: list
    outcomes: list
    wire_bytes: int
    round_trips: int
    write_order: list


def content(data):
    return Memory(data) if isinstance(data, bytes) else data


def parties(pairs, *, seed=1, rate=None, tuning=None, missing_size=100):
    """The receiver and the sender of (old, new) pairs, each bytes, a `Memory` or None; and the sinks."""
    tuning, write_order = tuning or Tuning(), []
    sources = [content(new) for _, new in pairs]
    wanted = [
        Wanted(source.size if source else missing_size, content(old), Collector(index, write_order))
        for index, ((old, _), source) in enumerate(zip(pairs, sources, strict=True))
    ]
    return (
        receive(wanted, seed=seed, tuning=tuning),
        send(sources, seed=seed, link_rate=lambda: rate, tuning=tuning),
        [file.sink for file in wanted],
    )


def transfer(pairs, *, agree=True, **options):
    receiver, sender, sinks = parties(pairs, **options)
    talk = converse(receiver, sender)
    assert not agree or talk.first == talk.second
    files = [bytes(sink.data) for sink in sinks]
    return Result(files, talk.first, talk.bits // 8, talk.round_trips, sinks[0].write_order if sinks else [])


def play(party, messages):
    """Give a party these messages whenever it listens. Returns what it said."""
    messages, said, heard = iter(messages), [], None
    with suppress(StopIteration):
        while True:
            message = party.send(heard)
            heard = next(messages, None) if message is None else said.append(message)
    return said


def message(*fields):
    out = Writer()
    for field in fields:
        out.number(field) if isinstance(field, int) else out.extend(field)
    return bytes(out)
