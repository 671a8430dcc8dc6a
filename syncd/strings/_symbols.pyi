def distinct(data: bytes) -> bytes:
    """The byte values that occur, in order."""

def pack(data: bytes, codes: bytes, width: int) -> bytes:
    """`codes[byte]` for each byte, in `width` bits, least significant bit first."""

def unpack(packed: bytes, symbols: bytes, width: int, count: int) -> bytes:
    """`symbols[code]` for each of the first `count` codes of `width` bits."""
