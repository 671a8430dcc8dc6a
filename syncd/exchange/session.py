"""What one side of an exchange is given by whoever runs it, and shows to whoever watches it."""

from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import dataclass, field
from threading import Lock

from syncd.delta import Tuning
from syncd.exchange.messages import Busy
from syncd.replica.batch import Change


def _nothing(*_: object) -> None:
    pass


@dataclass(eq=False)
class Session:
    itemize: bool = False
    """For a sender: have the receiver list its changes, for `on_changes`."""
    dry_run: bool = False
    foretells: bool = False
    """Set by the exchange: either side asked for a dry run."""
    heard_part: bool = False
    """Set by the exchange: the sender has not finished its first scan."""
    sender_is_near: bool = False
    """For a receiver: the sender is a disk of this machine, so content held here saves nothing."""
    link_rate: Callable[[], float | None] = lambda: None
    executor: Executor | None = None
    """For a receiver: where to apply one batch while it fetches the next."""
    tuning: Tuning = field(default_factory=Tuning)
    on_noted: Callable[[], None] = _nothing
    """The offer has been heard out, and the next may start."""
    on_changes: Callable[[list[Change]], None] = _nothing
    """Changes at the receiver."""
    on_sent: Callable[[list[Change]], None] = _nothing
    """Files that a sender has served."""

    files_left: int = 0
    bytes_left: int = 0
    """As of the start of the present batch."""
    files_done: int = 0
    bytes_done: int = 0
    sent_whole: int = 0
    current: bytes = b""
    """The first file of the present batch."""
    bytes_in_batch: Callable[[], int] = lambda: 0

    def advance(self, files: int, size: int) -> None:
        self.bytes_in_batch = lambda: 0
        self.files_done, self.files_left = self.files_done + files, max(self.files_left - files, 0)
        self.bytes_done, self.bytes_left = self.bytes_done + size, max(self.bytes_left - size, 0)


@contextmanager
def exclusively(lock: Lock) -> Iterator[None]:
    """Of two offers at once, the older one's record could overwrite the newer one's."""
    if not lock.acquire(blocking=False):
        raise Busy("another offer is under way")
    try:
        yield
    finally:
        lock.release()
