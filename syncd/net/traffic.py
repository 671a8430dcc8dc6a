"""What has passed between this device and one peer, and how fast their link is."""

from dataclasses import dataclass

_ENOUGH_TO_MEASURE = 16 << 20
"""Socket buffers swallow the first megabytes of a turn at memory speed."""


@dataclass(slots=True)
class Traffic:
    sent: int = 0
    received: int = 0
    """TCP payload: TLS and HTTP included."""
    round_trips: int = 0
    _written: float = 0
    _seconds: float = 0

    @property
    def counts(self) -> tuple[int, int, int]:
        return self.sent, self.received, self.round_trips

    @property
    def rate(self) -> float | None:
        """Bytes per second that the link takes, once enough has been written to tell."""
        if self._written < _ENOUGH_TO_MEASURE:
            return None
        return self._written / max(self._seconds, 1e-6)

    def wrote(self, size: int, seconds: float) -> None:
        """One write of a long turn took that long to be accepted. Old writes fade."""
        keep = 0.5 if self._written > 4 * _ENOUGH_TO_MEASURE else 1
        self._written, self._seconds = self._written * keep + size, self._seconds * keep + seconds
