"""Keeping one replica open: it halts when its storage or index fails, and resumes by itself."""

import asyncio
import logging
from collections.abc import Callable, Coroutine
from contextlib import closing
from enum import StrEnum
from pathlib import Path
from typing import Any, Concatenate, ParamSpec, TypeVar

from syncd.errors import SyncdError
from syncd.node.waiting import sleep_unless, until_one_ends
from syncd.node.watching import Watching
from syncd.replica import inbox, upkeep
from syncd.replica.database import IndexDamaged, set_aside
from syncd.replica.gate import Unavailable
from syncd.replica.repairs import refetch_drifted
from syncd.replica.replica import Replica
from syncd.replica.scanner import scan_all
from syncd.replica.settings import Settings
from syncd.replica.staging import tidy_drafts
from syncd.storage import Storage, Transient
from syncd.strings.party import Party

T = TypeVar("T")
P = ParamSpec("P")

log = logging.getLogger("syncd")

_FIRST_RETRY, _LONGEST_RETRY = 1.0, 15.0


class State(StrEnum):
    SCANNING = "scanning"
    READY = "ready"
    HALTED = "halted"
    PAUSED = "paused"


class Keeper:
    def __init__(
        self,
        settings: Settings,
        index_path: Path,
        make_storage: Callable[[], Storage],
        rescan_seconds: float,
        on_change: Callable[[], None],
        on_ready: Callable[[], None],
    ) -> None:
        self.settings, self.index_path = settings, index_path
        self.state, self.reason = State.SCANNING, ""
        self.replica: Replica | None = None
        """Set from the end of its first scan until it stops."""
        self.seeding: Replica | None = None
        """Set while a new index is being filled, from its first records on."""
        self.watching: Watching | None = None
        self._make_storage, self._rescan_seconds = make_storage, rescan_seconds
        self._on_change, self._on_ready = on_change, on_ready
        self._loop = asyncio.get_running_loop()
        self._opened: Replica | None = None
        self._live = self._paused = self._starts_afresh = False
        self._failure: Exception | None = None
        self._settled, self._interrupted, self._retry = asyncio.Event(), asyncio.Event(), asyncio.Event()
        self._sown = asyncio.Event()
        self._closing: asyncio.Future[None] | None = None

    @property
    def absence(self) -> str:
        """Why there is no replica."""
        return f"{self.settings.label} is {self.state}" + (self.reason and f": {self.reason}")

    def run(self) -> Coroutine[Any, Any, None]:
        """Keep the replica open and its index up to date, until cancelled."""
        self._live = True
        return self._run()

    async def _run(self) -> None:
        delay = _FIRST_RETRY
        while True:
            self._retry.clear()
            try:
                await self.open()
                if self.watching and self.replica:
                    started = self._loop.time()
                    await until_one_ends(self.watching.run(), self._interrupted.wait())
                    delay = _FIRST_RETRY if self._loop.time() - started > 60 else delay
            except Exception as error:
                self._fail(self._opened, error)
            finally:
                await self.close()
            await sleep_unless(self._retry, None if self._paused else delay)
            delay = min(2 * delay, _LONGEST_RETRY)

    async def ensure_open(self) -> None:
        """For a command without a daemon, which opens only what it needs."""
        if not (self._live or self._opened or self.state is State.HALTED):
            await self.open()

    async def open(self) -> None:
        """Open the replica and scan it. If that fails it is halted, with its reason."""
        self._interrupted.clear()
        self._failure = None
        if self._paused:
            self._become(State.PAUSED)
            return
        opening = asyncio.ensure_future(asyncio.to_thread(self._open_and_scan))
        try:
            replica = await asyncio.shield(opening)
        except asyncio.CancelledError:
            self._interrupted.set()
            if self._opened:
                self._opened.gate.refuse()
            await asyncio.gather(opening, return_exceptions=True)
            raise
        except Exception as error:
            self._fail(self._opened, error)
            return
        finally:
            self.seeding = None
            self._sown.clear()
        if not self._interrupted.is_set():
            self.replica = replica
            self._become(State.READY)
            self._on_ready()

    async def close(self) -> None:
        replica, self._opened, self.replica, self.watching = self._opened, None, None, None
        if replica:
            self._closing = asyncio.ensure_future(asyncio.to_thread(self._close, replica, self._failure))
        if self._closing:
            await asyncio.shield(self._closing)

    async def ready(self, *, retry: bool = False) -> Replica:
        """Wait out a first scan. With `retry`, a halted replica is tried again at once."""
        if retry and self._live and self.state is State.HALTED:
            self._settled.clear()
            self._retry.set()
        await self._settled.wait()
        if self.replica is None:
            raise Unavailable(self.absence)
        return self.replica

    async def while_seeding(self) -> Replica | None:
        if not self._settled.is_set():
            await until_one_ends(self._settled.wait(), self._sown.wait())
        return self.seeding

    async def call(self, work: Callable[Concatenate[Replica, P], T], *args: P.args, **kwargs: P.kwargs) -> T:
        """Run blocking work on the replica."""
        replica = await self.ready()

        def guarded() -> T:
            with replica.gate.entered():
                return work(replica, *args, **kwargs)

        try:
            return await asyncio.to_thread(guarded)
        except Transient as error:
            self._fail(replica, error)
            raise

    async def retry_and_rescan(self, *, rescan: bool = True) -> None:
        """What a user who asks for a pass expects: nothing is left waiting for its timer."""
        await self.ready(retry=True)
        await self.call(lambda replica: replica.inbox.wake(inbox.State.BLOCKED, inbox.State.FAILED))
        if rescan:
            await self.call(_scan_and_heal)
        self._on_change()

    def guard(self, replica: Replica, party: Party[T]) -> Party[T]:
        """`party`, ending when the replica stops, and halting the replica if its storage fails."""
        heard = None
        with closing(party):
            while True:
                try:
                    with replica.gate.entered():
                        said = party.send(heard)
                except StopIteration as stop:
                    result: T = stop.value
                    return result
                except Transient as error:
                    self._loop.call_soon_threadsafe(self._fail, replica, error)
                    raise Unavailable(f"{self.settings.label} is halted: {error}") from error
                heard = yield said

    def pause(self, paused: bool) -> None:
        if paused != self._paused:
            self._paused = paused
            self._restart()

    async def reset(self) -> None:
        """Start a new index on whatever is at the root now."""
        self._starts_afresh = True
        self._restart()
        if not self._live:
            await self.close()
            await self.open()
        await self.ready()

    def _restart(self) -> None:
        self._interrupt()
        self._settled.clear()
        self.state, self.reason = State.SCANNING, ""
        if self._paused:
            self._become(State.PAUSED)
        self._retry.set()

    def _interrupt(self) -> None:
        if self._opened:
            self._opened.gate.refuse()
        self.replica = self.seeding = None
        self._interrupted.set()

    def _open_and_scan(self) -> Replica:
        if self._starts_afresh:
            set_aside(self.index_path)
            self._starts_afresh = False
        self._opened = replica = Replica.open(self.index_path, self._make_storage(), self.settings)
        if self._interrupted.is_set():
            return replica
        with replica.gate.entered():
            if self._live:  # Before the scan, so that nothing falls between the two.
                self.watching = Watching(replica, self._loop, self._rescan_seconds, self._on_change)
            if not self.settings.read_only:
                tidy_drafts(replica)
            if replica.me.seeding and self.settings.mode.announces and not self.settings.read_only:
                replica.on_recorded = lambda: self._loop.call_soon_threadsafe(self._has_sown, replica)
            _scan_and_heal(replica)
            replica.on_recorded = self.watching.on_recorded if self.watching else lambda: None
        return replica

    def _has_sown(self, replica: Replica) -> None:
        if not self._interrupted.is_set():
            self.seeding = replica
            self._sown.set()
            self._on_change()

    def _close(self, replica: Replica, failure: Exception | None) -> None:
        if failure is None and not (self._live or self.settings.read_only):
            upkeep.before_leaving(replica)
        replica.close(healthy=failure is None)
        if isinstance(failure, IndexDamaged):
            self._starts_afresh = True

    def _fail(self, replica: Replica | None, error: Exception) -> None:
        if replica is not self._opened or self._interrupted.is_set():
            return
        self._failure = error
        self._interrupt()
        if isinstance(error, SyncdError):
            self._become(State.HALTED, str(error))
        else:
            log.error("%s: an internal error", self.settings.label, exc_info=error)
            self._become(State.HALTED, f"an internal error: {error!r}")

    def _become(self, state: State, reason: str = "") -> None:
        label = self.settings.label
        if self._live and (state, reason) != (self.state, self.reason):
            if state is State.HALTED:
                log.error("%s: halted: %s", label, reason)
            elif self.replica:
                files = self.replica.index.totals.files
                log.info("%s: %s at %s, with %d files", label, state, self.settings.location, files)
            else:
                log.info("%s: %s", label, state)
        self.state, self.reason = state, reason
        self._settled.set()


def _scan_and_heal(replica: Replica) -> None:
    for path in scan_all(replica).busy:
        replica.problems.add(path, "it keeps changing while it is read")
    if replica.settings.is_mirror and not replica.settings.read_only:
        refetch_drifted(replica)
