from array import array

class KarpRabin:
    """Hashes of the substrings of `data`, modulo 2^61 - 1, in a base drawn from the seed's low 64 bits."""

    def __init__(self, data: bytes, seed: int) -> None: ...
    @property
    def length(self) -> int: ...
    def hash(self, start: int, stop: int) -> int:
        """The hash of `data[start:stop]`, in constant time."""

def chunk(hashes: KarpRabin, window: int, cut_bits: int, checksum_bytes: int) -> tuple[array[int], bytes]:
    """Cut after each window whose hash has `cut_bits` zero bits, once a chunk is a window long.

    Returns where the chunks end, and their little-endian checksums back to back. No checksum is 0 or 1.
    """
