from array import array

from syncd.strings._karp_rabin import KarpRabin

class Wave:
    """The slides of the wave after `previous` (empty for wave 0), searched for in step. One thread each."""

    def __init__(
        self,
        own: KarpRabin,
        own_is_x: bool,
        other_length: int,
        previous: array[int],
        noisy: bool,
        hash_bits: int,
        salt: int,
    ) -> None: ...
    @property
    def rows(self) -> array[int]:
        """Once nothing is pending, the furthest row on diagonals -h to h; -1 outside the matrix."""

    @property
    def pending(self) -> int:
        """How many slides need another comparison."""

    @property
    def pending_bits(self) -> int:
        """The size of those comparisons' hashes."""

    def hashes(self) -> bytes:
        """This party's hash for each pending comparison."""

    def compare(self, theirs: bytes) -> bytes:
        """One bit for each pending comparison: whether the other party's hash equals this one's."""

    def advance(self, answers: bytes) -> None:
        """Learn from those bits, and plan the next comparisons."""
