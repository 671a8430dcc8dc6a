"""The numbers that both sides of a transfer must agree on."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    """Hash widths and budgets. Only tests change them."""

    piece_bytes: int = 1 << 20
