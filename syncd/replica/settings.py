"""What a replica is told about itself."""

import random
import time
from collections.abc import Callable
from dataclasses import dataclass, field

from syncd.model.mode import Mode


@dataclass(frozen=True)
class Settings:
    label: str
    """Its name in the log."""
    location: str
    """Its root, as the config names it."""
    device: str
    mode: Mode = Mode.TWO_WAY
    peers: tuple[str, ...] = ()
    mirrors: tuple[str, ...] = ()
    """Partners too, but ones that only take."""
    is_mirror: bool = False
    ignore: tuple[str, ...] = ()
    gitignore: bool = False
    history_days: float = 30
    history_max_size: int = 2 << 30
    delete_guard_files: int = 100
    delete_guard_fraction: float = 0.1
    delete_guard_minutes: float = 10
    read_only: bool = False
    """Write nothing to the storage: for dry runs, on a copy of the index."""
    clock: Callable[[], int] = field(default=time.time_ns, compare=False)
    rng: random.Random = field(default_factory=random.SystemRandom, compare=False)
