"""Running the exchanges of one folder, in one direction, with one peer or mirror."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from contextlib import suppress

from syncd.errors import SyncdError
from syncd.exchange.messages import Busy
from syncd.net.wire import LinkError, Refused, Status
from syncd.node.waiting import until_one_ends
from syncd.replica.gate import Unavailable
from syncd.replica.staging import GaveUp

log = logging.getLogger("syncd")

_HEAD_START = 0.25
"""How long an exchange runs before a second may start beside it. Less would only split up bursts."""
_LONGEST_RETRY = 300.0


def is_passing(error: Exception) -> bool:
    """Whether simply trying again is the answer."""
    if isinstance(error, Refused):
        return error.status in (Status.BUSY, Status.NO_SUCH_EXCHANGE, Status.TOO_MANY)
    return isinstance(error, Busy | GaveUp)


def is_absence(error: Exception) -> bool:
    """Whether a folder is away on one side, which will speak up when it is back."""
    if isinstance(error, Refused):
        return error.status in (Status.UNAVAILABLE, Status.NOT_FOUND)
    return isinstance(error, Unavailable)


class Lane:
    """Two exchanges may run at once, so that a small save can pass a long transfer."""

    def __init__(self, label: str, exchange: Callable[[Callable[[], None]], Awaitable[object]]) -> None:
        """`exchange` is given a function to call, from any thread, once its offer has been heard out."""
        self._label, self._exchange = label, exchange
        self._wanted, self._offering = asyncio.Event(), asyncio.Lock()
        self._delay = 0.0
        self._last_error = ""

    def request(self) -> None:
        self._wanted.set()

    @property
    def is_requested(self) -> bool:
        return self._wanted.is_set()

    async def run(self) -> None:
        """Until cancelled, or until the link breaks."""
        await until_one_ends(self._work(), self._work())

    async def _work(self) -> None:
        while True:
            attempt = None
            try:
                async with self._offering:
                    await self._wanted.wait()
                    if self._delay:
                        await asyncio.sleep(self._delay)
                    self._wanted.clear()
                    noted = asyncio.Event()
                    attempt = asyncio.create_task(self._attempt(noted))
                    await asyncio.wait([attempt], timeout=_HEAD_START)
                    await noted.wait()
                await attempt
            finally:
                if attempt and attempt.cancel():
                    await asyncio.gather(attempt, return_exceptions=True)

    async def _attempt(self, noted: asyncio.Event) -> None:
        loop = asyncio.get_running_loop()

        def on_noted() -> None:
            with suppress(RuntimeError):  # The loop has closed.
                loop.call_soon_threadsafe(noted.set)

        try:
            await self._exchange(on_noted)
            self._delay, self._last_error = 0, ""
        except LinkError:
            raise
        except Exception as error:
            self._failed(error)
        finally:
            noted.set()

    def _failed(self, error: Exception) -> None:
        if is_passing(error):
            self._delay = min(max(2 * self._delay, 0.05), 5)
            self.request()
            return
        if str(error) != self._last_error and not isinstance(error, Unavailable):
            log.warning("%s: %s", self._label, error, exc_info=not isinstance(error, SyncdError))
        self._last_error = str(error)
        if not is_absence(error):
            self._delay = min(max(2 * self._delay, 1), _LONGEST_RETRY)
            self.request()
