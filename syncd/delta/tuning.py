"""The numbers that both sides of a transfer must agree on."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    """Hash widths and budgets. The defaults are the protocol: only tests change them."""

    pair_bytes: int = 4
    """The key of a pair of units in the sketch."""
    cell_check_bytes: int = 2
    locator_bytes: int = 3
    """Names the first unit of a run."""
    run_check_bytes: int = 3
    slide_hash_bytes: int = 3
    spare_bits: int = 10
    """What two neighbouring short hashes hold beyond log2(search space). May be negative."""
    group_blocks: int = 16
    """Matched blocks that share one check, and are given up together if it fails."""
    group_check_bytes: int = 2

    sketch_from: int = 256 << 10
    """Smaller files skip the sketch."""
    allowance: int = 2048
    """Bytes that the search in one file may cost before it has saved anything."""
    piece_bytes: int = 1 << 20
    """Literal bytes in one message."""
    hold_file: int = 4 << 20
    hold_total: int = 24 << 20
    """Files up to `hold_file` are read once and kept in memory, until they add up to this."""
    group_chunks: int = 1 << 18
    """A batch with more chunks than this to sketch moves in several groups, one after another."""
    file_blocks: int = 1 << 18
    round_blocks: int = 1 << 19
    """Blocks probed in one round: of one file, and of all."""
    slice_bytes: int = 16 << 20
    """A postponed file moves in slices of this size."""

    @property
    def cell_bytes(self) -> int:
        return self.pair_bytes + self.cell_check_bytes


DEFAULT_TUNING = Tuning()

MAX_ROUND_TRIPS = 24
"""For one group of files."""
MAX_SLIDE_SEGMENTS = 1 << 12
MAX_FILE_GAPS = 1 << 16
MAX_GROUP_GAPS = 1 << 18
"""Nothing more is probed once a file, or a group, has this many gaps."""
