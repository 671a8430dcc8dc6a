"""What has passed between this device and one peer, and how fast their link is."""

import time
from dataclasses import dataclass

ENOUGH_TO_MEASURE = 16 << 20
"""Socket buffers swallow the first megabytes of a turn at memory speed."""
_PROOF_LASTS_SECONDS = 30


@dataclass(slots=True)
class Traffic:
    sent: int = 0
    received: int = 0
    """TCP payload: TLS and HTTP included."""
    round_trips: int = 0
    _written: float = 0
    _seconds: float = 0
    _proven: float = 0
    _proven_at: float = 0

    @property
    def counts(self) -> tuple[int, int, int]:
        return self.sent, self.received, self.round_trips

    @property
    def rate(self) -> float | None:
        """Bytes per second that the link takes, once enough has been written to tell."""
        if self._written < ENOUGH_TO_MEASURE:
            return None
        return max(self._written / max(self._seconds, 1e-6), self._recently_proven())

    def wrote(self, size: int, seconds: float) -> None:
        """One write of a long turn took that long to be accepted. Old writes fade."""
        keep = 0.5 if self._written > 4 * ENOUGH_TO_MEASURE else 1
        self._written, self._seconds = self._written * keep + size, self._seconds * keep + seconds

    def sustained(self, size: int, seconds: float) -> None:
        """So much went out in so long. When writes are slower later, the peer is busy, not the link."""
        if (rate := size / max(seconds, 1e-6)) >= self._recently_proven():
            self._proven, self._proven_at = rate, time.monotonic()

    def _recently_proven(self) -> float:
        return self._proven if time.monotonic() - self._proven_at < _PROOF_LASTS_SECONDS else 0
