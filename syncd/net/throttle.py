"""The bandwidth limit."""

import asyncio
import time
from collections.abc import Iterator

_CREDIT_SECONDS = 0.1


class Throttle:
    """One direction, shared by all peers."""

    def __init__(self, rate: int | None) -> None:
        self.rate = rate
        self._free_at = 0.0

    def pieces(self, data: bytes) -> Iterator[bytes]:
        """Small enough that the flow is smooth, and that one transfer cannot keep another waiting long."""
        step = len(data) if self.rate is None else max(self.rate // 20, 512)
        for start in range(0, len(data), step or 1):
            yield data[start : start + step]

    async def spend(self, size: int) -> None:
        if self.rate is not None:
            now = time.monotonic()
            # A little credit makes up for sleeps that run over.
            self._free_at = max(self._free_at, now - _CREDIT_SECONDS) + size / self.rate
            if self._free_at > now:
                await asyncio.sleep(self._free_at - now)
