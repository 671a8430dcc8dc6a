"""What the distance protocols share: the opening descriptions, messages of known size, and the budget.

After the opening, both parties know the size of every message before it is sent. So messages need no
framing, a party always knows whose turn it is, and any other size is refused.
"""

import struct
from dataclasses import dataclass

from blake3 import blake3

from syncd.strings import _symbols
from syncd.strings.party import Party, ProtocolError, T, listen

MAX_LENGTH = 64 << 20
"""The longest string, in bytes. A party needs 8 to 12 bytes of memory for each."""

PIECE_BYTES = 1 << 20
_PROFILE = struct.Struct("<II32s16s")


def digest(data: bytes, seed: int) -> bytes:
    return blake3(data, key=seed.to_bytes(32, "little")).digest(16)


@dataclass(frozen=True)
class Profile:
    """What a party says about its string at the start. `repeat` is 0 if the method does not need it."""

    length: int
    repeat: int
    alphabet: bytes
    digest: bytes

    @classmethod
    def of(cls, data: bytes, seed: int, repeat: int) -> "Profile":
        return cls(len(data), repeat, _symbols.distinct(data), digest(data, seed))

    @classmethod
    def decode(cls, message: bytes) -> "Profile":
        if len(message) != _PROFILE.size:
            raise ProtocolError("the other side's description of its string has the wrong size")
        length, repeat, bitmap, checksum = _PROFILE.unpack(message)
        if length > MAX_LENGTH:
            raise ProtocolError(f"the other side's string has {length:,} bytes; the limit is {MAX_LENGTH:,}")
        alphabet = bytes(byte for byte in range(256) if bitmap[byte // 8] >> byte % 8 & 1)
        if repeat > length or not min(length, 1) <= len(alphabet) <= length:
            raise ProtocolError("the other side's description fits no string")
        return cls(length, repeat, alphabet, checksum)

    def encode(self) -> bytes:
        bitmap = sum(1 << byte for byte in self.alphabet).to_bytes(32, "little")
        return _PROFILE.pack(self.length, self.repeat, bitmap, self.digest)

    @property
    def symbol_bits(self) -> int:
        return max(len(self.alphabet) - 1, 1).bit_length()

    def packed_size(self, symbols: int) -> int:
        return (symbols * self.symbol_bits + 7) // 8


@dataclass
class Dialogue:
    """One party's end of an exchange. `spent` counts the bytes of both, so it is equal on both sides."""

    is_alice: bool
    data: bytes
    ours: Profile
    theirs: Profile
    spent: int = 0

    @property
    def log_n(self) -> int:
        """The paper's log n, rounded up."""
        return (max(self.ours.length, self.theirs.length, 2) - 1).bit_length()

    def affords(self, size: int) -> bool:
        """Whether `size` more bytes would keep the total within the cost of sending both strings."""
        return self.spent + size <= sum(side.packed_size(side.length) for side in (self.ours, self.theirs))

    def say(self, data: bytes) -> Party[None]:
        self.spent += len(data)
        for start in range(0, len(data), PIECE_BYTES):
            yield data[start : start + PIECE_BYTES]

    def hear(self, size: int) -> Party[bytes]:
        self.spent += size
        pieces = []
        for start in range(0, size, PIECE_BYTES):
            piece, expected = (yield from listen()), min(size - start, PIECE_BYTES)
            if len(piece) != expected:
                raise ProtocolError(f"expected a message of {expected} bytes, but got {len(piece)}")
            pieces.append(piece)
        return b"".join(pieces)

    def say_flag(self, flag: bool) -> Party[None]:
        yield from self.say(bytes([flag]))

    def hear_flag(self) -> Party[bool]:
        (flag,) = yield from self.hear(1)
        if flag > 1:
            raise ProtocolError(f"expected 0 or 1, but got {flag}")
        return flag == 1

    def say_count(self, count: int) -> Party[None]:
        yield from self.say(count.to_bytes(4, "little"))

    def hear_count(self, most: int) -> Party[int]:
        count = int.from_bytes((yield from self.hear(4)), "little")
        if count > most:
            raise ProtocolError(f"the other side announced {count:,} items, where at most {most:,} fit")
        return count

    def in_turn(self, speaking: Party[None], hearing: Party[T]) -> Party[T]:
        """Speak and hear, Alice first."""
        if self.is_alice:
            yield from speaking
            return (yield from hearing)
        heard = yield from hearing
        yield from speaking
        return heard

    def trade_symbols(self, symbols: bytes) -> Party[bytes]:
        """Give some symbols of our string for some of theirs."""
        return self.in_turn(self._say_symbols(symbols), self._hear_symbols())

    def _say_symbols(self, symbols: bytes) -> Party[None]:
        codes = bytes.maketrans(self.ours.alphabet, bytes(range(len(self.ours.alphabet))))
        yield from self.say_count(len(symbols))
        yield from self.say(_symbols.pack(symbols, codes, self.ours.symbol_bits))

    def _hear_symbols(self) -> Party[bytes]:
        count = yield from self.hear_count(self.theirs.length)
        packed = yield from self.hear(self.theirs.packed_size(count))
        return _symbols.unpack(packed, self.theirs.alphabet.ljust(256), self.theirs.symbol_bits, count)


@dataclass(frozen=True)
class Guess:
    """What a protocol made of the other's string, before it is verified, and the distance if it found one."""

    other: bytes
    distance: int | None = None
