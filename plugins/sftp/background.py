"""An event loop on a thread of its own: asyncssh is asynchronous, and the contract blocks."""

import asyncio
import threading
from collections.abc import Coroutine
from concurrent.futures import CancelledError, Future
from typing import Any, TypeVar

from syncd.storage import Transient
from syncd_plugins.sftp.remote import Remote

T = TypeVar("T")
_CLOSED = "the SFTP connection was closed"


class Background:
    def __init__(self, remote: Remote) -> None:
        self._remote = remote
        self._loop = asyncio.new_event_loop()
        self._lock = threading.Lock()
        self._stopped = False
        self._thread = threading.Thread(target=self._loop.run_forever, name="sftp", daemon=True)
        self._thread.start()

    def start(self, path: bytes, work: Coroutine[Any, Any, T]) -> Future[T]:
        """`path` is what a failure of `work` is about. One about the root is an outage."""
        with self._lock:
            if not self._stopped:
                return asyncio.run_coroutine_threadsafe(self._remote.guarded(path, work), self._loop)
        work.close()
        refused: Future[T] = Future()
        refused.set_exception(Transient(_CLOSED))
        return refused

    def run(self, path: bytes, work: Coroutine[Any, Any, T]) -> T:
        return outcome(self.start(path, work))

    def stop(self) -> None:
        """Whoever still waits for some work gets `Transient`."""
        with self._lock:
            self._stopped = True
        asyncio.run_coroutine_threadsafe(_cancel_the_rest(), self._loop).result()
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()


def outcome(future: Future[T]) -> T:
    try:
        return future.result()
    except CancelledError:
        raise Transient(_CLOSED) from None


async def _cancel_the_rest() -> None:
    while tasks := asyncio.all_tasks() - {asyncio.current_task()}:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
