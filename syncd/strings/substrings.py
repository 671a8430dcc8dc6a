"""What one party can work out about its own string."""

from syncd.strings import _repeat
from syncd.strings._karp_rabin import KarpRabin

__all__ = ["KarpRabin", "longest_repeat"]


def longest_repeat(data: bytes) -> int:
    """The length of the longest substring that occurs twice. The occurrences may overlap."""
    if not data:
        return 0
    from pydivsufsort import divsufsort  # imports numpy, which is slow

    return _repeat.longest(data, memoryview(divsufsort(data)))
