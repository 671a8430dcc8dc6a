"""Keeping a replica's index up to date while the daemon runs.

There are two loops. One takes the watcher's hints and stays quick. The other has all that may take long:
large files, large trees, rescans and upkeep. So a small save never waits behind a disk image.
"""

import asyncio
import logging
import time
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

from syncd.node.hints import Echoes, Hints
from syncd.node.waiting import sleep_unless, until_one_ends
from syncd.replica import upkeep
from syncd.replica.repairs import refetch_drifted
from syncd.replica.replica import Replica
from syncd.replica.scanner import Unfinished, scan
from syncd.storage import Hint

T = TypeVar("T")

log = logging.getLogger("syncd")

TICK_SECONDS = 2.0
_TIDY_SECONDS = 60.0
_REST_PER_SECOND_OF_WORK = 4


class Watching:
    """A `WatchListener`, made in the thread that opens the replica."""

    def __init__(
        self,
        replica: Replica,
        loop: asyncio.AbstractEventLoop,
        rescan_seconds: float,
        on_change: Callable[[], None],
    ) -> None:
        self._replica, self._loop, self._on_change = replica, loop, on_change
        self._rescan_seconds = rescan_seconds
        self._hinted, self._queued = asyncio.Event(), asyncio.Event()
        self._hints = Hints(time.monotonic, self._wake)
        self._echoes = Echoes(time.monotonic)
        self._slow = Unfinished()
        self._scans = 0
        self.polling_because: str | None = None
        replica.on_suspect = lambda path: self._hints.postpone(path, 1)
        if replica.storage.capabilities.watching:
            replica.storage.watch(self)

    @property
    def is_behind(self) -> bool:
        return bool(self._hints or self._scans or self._slow.paths or self._slow.trees)

    def changed(self, path: bytes, hint: Hint) -> None:
        batches = tuple(self._replica.written_in_bulk)
        if any(path in paths for paths in batches):
            self._echoes.add(path, hint, batches[-1])
            return
        # An ignored directory's own events still count: it may have taken the place of a file.
        parent = path.rpartition(b"/")[0]
        if not (parent and self._replica.rules.ignores(parent, True)):
            self._hints.add(path, hint)

    def degraded(self, reason: str) -> None:
        if self.polling_because is None:
            label, seconds = self._replica.settings.label, self._replica.storage.poll_seconds
            log.warning("%s: %s. Looking for changes every %g s instead", label, reason, seconds)
        self.polling_because = reason
        self._hints.add(b"", Hint.TREE)

    def on_recorded(self) -> None:
        """Peers hear of a long scan as it goes, so that no offer is long enough to hold up a small save."""
        with suppress(RuntimeError):  # The loop has closed.
            self._loop.call_soon_threadsafe(self._on_change)

    async def run(self) -> None:
        await until_one_ends(self._follow_hints(), self._do_slow_work(), self._tick())

    def _wake(self) -> None:
        with suppress(RuntimeError):  # The loop has closed.
            self._loop.call_soon_threadsafe(self._hinted.set)

    async def _follow_hints(self) -> None:
        while True:
            burst, seconds = self._hints.take()
            if not burst:
                await sleep_unless(self._hinted, seconds)
            elif b"" in burst.trees:
                self._queue(Unfinished(trees={b""}))
            else:
                self._queue(await self._scan(burst.paths, burst.trees, quick=True))

    def _queue(self, work: Unfinished) -> None:
        if work.paths or work.trees:
            self._slow.paths |= work.paths
            self._slow.trees |= work.trees
            self._queued.set()

    async def _do_slow_work(self) -> None:
        rescanned = tidied = time.monotonic()
        while True:
            await sleep_unless(self._queued, min(TICK_SECONDS, self._interval))
            work, self._slow = self._slow, Unfinished()
            if self._echoes.have_died_down:
                self._replica.written_in_bulk.clear()
                echoes = self._echoes.take(self._replica.index.totals.files)
                work.paths |= echoes.paths
                work.trees |= echoes.trees
            if time.monotonic() - rescanned >= self._interval:
                work.trees = {b""}
            if work.paths or work.trees:
                await self._scan(work.paths, work.trees, quick=False)
                rescanned = time.monotonic() if b"" in work.trees else rescanned
            elif self._replica.history.needs_pruning:
                await self._in_thread(upkeep.prune_history)
            if time.monotonic() - tidied >= _TIDY_SECONDS:
                await self._in_thread(upkeep.tidy)
                tidied = time.monotonic()

    @property
    def _interval(self) -> float:
        storage = self._replica.storage
        is_watched = storage.capabilities.watching and self.polling_because is None
        if is_watched or self._replica.settings.is_mirror:  # Nobody else is meant to write to a mirror.
            return self._rescan_seconds
        return min(self._rescan_seconds, storage.poll_seconds)

    async def _tick(self) -> None:
        """A lost root raises no event, and neither does a retry that has come due."""
        while True:
            await asyncio.sleep(TICK_SECONDS)
            if self._replica.storage.capabilities.concurrency == 1:
                await self._in_thread(upkeep.check_root)
            self._on_change()

    async def _scan(self, paths: set[bytes], trees: set[bytes], *, quick: bool) -> Unfinished:
        def work(replica: Replica) -> Unfinished:
            unfinished = scan(replica, paths, trees, quick=quick)
            if replica.settings.is_mirror:
                refetch_drifted(replica)
            return unfinished

        self._scans, started = self._scans + 1, time.monotonic()
        try:
            unfinished = await self._in_thread(work)
        finally:
            self._scans -= 1
        for path in unfinished.busy:
            self._hints.postpone(path, min(1 + _REST_PER_SECOND_OF_WORK * (time.monotonic() - started), 60))
        self._on_change()
        return unfinished

    async def _in_thread(self, work: Callable[[Replica], T]) -> T:
        def guarded() -> T:
            with self._replica.gate.entered():
                return work(self._replica)

        return await asyncio.to_thread(guarded)
