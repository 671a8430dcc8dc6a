"""IBLT chunking: a string as the set of its pairs of consecutive chunks.

Chunks are longer than the longest repeat, so each is unique and has one successor. The set of pairs thus
fixes the order. An IBLT finds the pairs that only one party has, each party sends the chunks that the other
lacks, and following the pairs from START to END rebuilds the string.
"""

from dataclasses import dataclass

from syncd.strings._karp_rabin import KarpRabin, chunk
from syncd.strings.dialogue import Dialogue, Guess
from syncd.strings.iblt import CellFormat, FixedTable
from syncd.strings.party import Party

_START, _END = 0, 1
_CELL_CHECK_BYTES = 4


def checksum_bytes(chunks: int) -> int:
    """Enough that two of so many chunks collide less than once in a hundred tries."""
    return min((2 * chunks.bit_length() + 6 + 7) // 8, 8)


@dataclass(frozen=True)
class _Rule:
    """How both parties cut. `window` is the paper's s and w."""

    window: int
    width: int
    seed: int

    def sentinel(self, value: int) -> bytes:
        return value.to_bytes(self.width, "little")


class _Chunks:
    """A string's chunks, numbered from 1. Numbers 0 and `count` + 1 are the empty START and END."""

    def __init__(self, data: bytes, rule: _Rule) -> None:
        # Two chunkings take about (s / 2^b)^2 chunks to fall back into step, so 2^b stays near s.
        cut_bits = max(rule.window.bit_length() - 1, 4)
        self._ends, checksums = chunk(KarpRabin(data, rule.seed), rule.window, cut_bits, rule.width)
        self.count = len(self._ends)
        self._ends.insert(0, 0)
        self._ends.append(len(data))
        self._data, self._width = data, rule.width
        self._checksums = rule.sentinel(_START) + checksums + rule.sentinel(_END)

    def checksum(self, number: int) -> bytes:
        return self._checksums[number * self._width : (number + 1) * self._width]

    def pair(self, number: int) -> bytes:
        """The key of a chunk and its successor."""
        return self._checksums[number * self._width : (number + 2) * self._width]

    def pairs(self) -> bytes:
        """All keys: those of the even chunks lie back to back already, and so do those of the odd ones."""
        runs = (self._checksums, self._checksums[self._width :])
        return b"".join(run[: len(run) - len(run) % (2 * self._width)] for run in runs)

    def after(self, first: int, last: int) -> bytes:
        """The bytes of the chunks after `first`, up to and with `last`."""
        return self._data[self._ends[first] : self._ends[last]]


def reconcile(dialogue: Dialogue, seed: int, *, k: int | None) -> Party[Guess | None]:
    """None means that sending the strings is cheaper."""
    window = max(dialogue.ours.repeat, dialogue.theirs.repeat) + 1
    rule = _Rule(window, checksum_bytes((dialogue.ours.length + dialogue.theirs.length) // window), seed)
    chunks = _Chunks(dialogue.data, rule)
    difference = yield from _find_difference(dialogue, chunks.pairs(), rule, k or 1)
    if difference is None:
        return None
    only_ours = [number for number in range(chunks.count + 1) if chunks.pair(number) in difference]
    difference -= {chunks.pair(number) for number in only_ours}
    successors = {key[: rule.width]: key[rule.width :] for key in sorted(difference)}

    # A chunk that both have, after different predecessors, is the second of a differing pair on each side.
    they_have = set(successors.values())
    contents = {chunks.checksum(number + 1): chunks.after(number, number + 1) for number in only_ours}
    lacking = b"".join(content for checksum, content in contents.items() if checksum not in they_have)
    # A cut depends on its own chunk alone, so cutting again separates them and no lengths are sent.
    received = _Chunks((yield from dialogue.trade_symbols(lacking)), rule)
    for number in range(min(received.count, len(successors))):
        contents[received.checksum(number + 1)] = received.after(number, number + 1)

    # Popped, so that a peer cannot make one chunk fill the memory by naming it often.
    links = {first: (second, contents.pop(second, b"")) for first, second in successors.items()}
    for before, stop in zip([-1, *only_ours], [*only_ours, chunks.count + 1], strict=True):
        if before + 1 < stop:
            links[chunks.checksum(before + 1)] = (chunks.checksum(stop), chunks.after(before + 1, stop))
    return Guess(_chain(links, rule.sentinel(_START)))


def _find_difference(dialogue: Dialogue, keys: bytes, rule: _Rule, bound: int) -> Party[set[bytes] | None]:
    """Alice sends the theorem's table (c = 4) for ever larger bounds. Bob peels, and tells her the keys."""
    fmt = CellFormat(2 * rule.width, _CELL_CHECK_BYTES, rule.seed)
    while dialogue.affords(4 * bound * dialogue.log_n * fmt.cell_bytes):
        table = FixedTable(fmt, rows=2 * dialogue.log_n, columns=2 * bound)
        found = yield from (_offer if dialogue.is_alice else _peel)(dialogue, table, keys)
        if found is not None:
            return {found[at : at + fmt.key_bytes] for at in range(0, len(found), fmt.key_bytes)}
        bound *= 2
    return None


def _offer(dialogue: Dialogue, table: FixedTable, keys: bytes) -> Party[bytes | None]:
    yield from dialogue.say(table.encode(keys))
    if not (yield from dialogue.hear_flag()):
        return None
    count = yield from dialogue.hear_count(table.rows * table.columns)
    return (yield from dialogue.hear(count * table.fmt.key_bytes))


def _peel(dialogue: Dialogue, table: FixedTable, keys: bytes) -> Party[bytes | None]:
    found = table.difference((yield from dialogue.hear(table.size)), table.encode(keys))
    yield from dialogue.say_flag(found is not None)
    if found is not None:
        yield from dialogue.say_count(len(found) // table.fmt.key_bytes)
        yield from dialogue.say(found)
    return found


def _chain(links: dict[bytes, tuple[bytes, bytes]], checksum: bytes) -> bytes:
    """Each link is used once, so colliding checksums give a wrong string and never a loop."""
    parts = []
    while checksum in links:
        checksum, content = links.pop(checksum)
        parts.append(content)
    return b"".join(parts)
