"""Drafts, written to `.syncd/staging/` on the server while the caller goes on.

No call here waits for the server, except to resume, or when too much is on its way. A failure shows at a
later write, at `flush`, and when that draft is published.
"""

import asyncio
import contextlib
import threading
import time
from collections import deque
from collections.abc import Coroutine
from concurrent.futures import Future
from typing import Any, TypeVar

import asyncssh
from asyncssh import SFTPAttrs, SFTPClientFile

from syncd.storage import PRIVATE, Changed, Draft, EntryKind, Permanent, StorageError, Transient
from syncd.storage.paths import draft_name
from syncd_plugins.sftp.background import Background, outcome
from syncd_plugins.sftp.changes import Changes
from syncd_plugins.sftp.directories import Directories
from syncd_plugins.sftp.entries import kind_of
from syncd_plugins.sftp.reader import read_range
from syncd_plugins.sftp.remote import ABSENT, Remote

T = TypeVar("T")

STAGING = PRIVATE + b"/staging"
_PIECE_SIZE = 255 << 10
"""The most that OpenSSH takes in one request."""
_PIECES_AT_ONCE = 64
_PRIVATE_FILE = SFTPAttrs(permissions=0o600)
_CREATE = asyncssh.FXF_READ | asyncssh.FXF_WRITE | asyncssh.FXF_CREAT | asyncssh.FXF_EXCL


def _draft_path(name: str) -> bytes:
    return STAGING + b"/" + draft_name(name)


class Staging:
    def __init__(
        self, background: Background, remote: Remote, directories: Directories, changes: Changes
    ) -> None:
        self.background = background
        self.remote = remote
        self.changes = changes
        self._directories = directories
        self._room = threading.Semaphore(_PIECES_AT_ONCE)
        self._latest: dict[str, Future[Any]] = {}
        """The last step begun on each draft. For a finished one, its result is the draft's attributes."""
        self._unflushed: deque[tuple[str, Future[Any]]] = deque()

    def stage(self, name: str, *, resume: bool) -> Draft:
        opening = self.send(self._open(name, self._latest.get(name), resume=resume))
        self._latest[name] = opening
        return RemoteDraft(self, name, opening, outcome(opening)[1] if resume else 0)

    def stage_link(self, name: str, target: bytes, mtime_ns: int) -> None:
        if not self.remote.features.symlinks:
            raise Permanent(f"{self.remote.address.server} cannot hold symbolic links")
        if not 0 < len(target) < 4096:
            raise Permanent("a link's target must have 1 to 4095 bytes")
        self.conclude(name, self._link(name, self._latest.get(name), target, mtime_ns))

    def send(self, step: Coroutine[Any, Any, T]) -> Future[T]:
        """Begin a step. Whatever stops a draft from being written stops them all, so it is an outage."""
        self._room.acquire()
        future = self.background.start(b"", step)
        future.add_done_callback(lambda _: self._room.release())
        return future

    def conclude(self, name: str, step: Coroutine[Any, Any, SFTPAttrs]) -> None:
        self._latest[name] = future = self.send(step)
        self._unflushed.append((name, future))

    def finished(self, name: str) -> tuple[bytes, SFTPAttrs]:
        """The path and attributes of a draft, once all of it is on the server."""
        latest = self._latest.get(name)
        if latest is None:
            attrs = self.background.run(b"", self.remote.look(_draft_path(name)))[1]
        else:
            attrs = outcome(latest)
        if not isinstance(attrs, SFTPAttrs):
            raise Changed(f"there is no finished draft {name}")
        return _draft_path(name), attrs

    def forget(self, name: str) -> None:
        self._latest.pop(name, None)

    def discard(self, name: str) -> None:
        outcome(self.send(self._clear(name, self._latest.get(name))))
        self.forget(name)

    def times(self) -> dict[str, int]:
        return outcome(self.send(self._times(list(self._latest.values()))))

    def flush(self) -> None:
        """Wait for all finished drafts, and raise the first failure among them."""
        failure = None
        with contextlib.suppress(IndexError):
            while True:
                name, finishing = self._unflushed.popleft()
                try:
                    # One that was discarded or begun again no longer matters.
                    if self._latest.get(name) is finishing:
                        outcome(finishing)
                except StorageError as error:
                    failure = failure or error
        if failure:
            raise failure

    async def prepare(self) -> None:
        if not await self.remote.is_real_directory(STAGING):
            try:
                await self._directories.require_parent(_draft_path("any"))
            except Changed as error:
                raise Transient(f"cannot stage files on {self.remote.address.server}: {error}") from None
        self._directories.touched(STAGING)

    async def _open(
        self, name: str, earlier: Future[Any] | None, *, resume: bool
    ) -> tuple[SFTPClientFile, int]:
        """The open draft and its size."""
        sftp, full = self.remote.sftp, self.remote.full(_draft_path(name))
        await _ended(earlier)
        await self.prepare()
        if (
            resume
            and (held := await self.remote.lstat(_draft_path(name)))
            and kind_of(held) is EntryKind.FILE
        ):
            if self.remote.features.modes:
                await sftp.setstat(full, _PRIVATE_FILE)
            return await sftp.open(
                full, asyncssh.FXF_READ | asyncssh.FXF_WRITE, encoding=None
            ), held.size or 0
        # An exclusive open follows no link.
        with contextlib.suppress(asyncssh.SFTPFailure, asyncssh.SFTPFileAlreadyExists):
            return await sftp.open(full, _CREATE, _PRIVATE_FILE, encoding=None), 0
        await self._clear(name, None)
        return await sftp.open(full, _CREATE, _PRIVATE_FILE, encoding=None), 0

    async def _link(self, name: str, earlier: Future[Any] | None, target: bytes, mtime_ns: int) -> SFTPAttrs:
        full = self.remote.full(_draft_path(name))
        await self.prepare()
        await self._clear(name, earlier)
        await self.remote.sftp.symlink(target, full)
        await self.changes.set_link_mtime(_draft_path(name), mtime_ns)
        return await self.remote.sftp.lstat(full)

    async def _clear(self, name: str, earlier: Future[Any] | None) -> None:
        await _ended(earlier)
        if await self.remote.is_real_directory(STAGING):
            with contextlib.suppress(*ABSENT):
                await self.remote.sftp.remove(self.remote.full(_draft_path(name)))

    async def _times(self, steps: list[Future[Any]]) -> dict[str, int]:
        for step in steps:
            await _ended(step)
        times = {}
        if await self.remote.is_real_directory(STAGING):
            with contextlib.suppress(*ABSENT):
                async for name, attrs in self.remote.children(STAGING):
                    if name.replace(b"-", b"").isalnum():
                        times[name.decode()] = self._last_written(attrs)
        return times

    def _last_written(self, attrs: SFTPAttrs) -> int:
        """A finished draft has its file's mtime, and the time of finishing as its atime."""
        by_mtime = (attrs.mtime or 0) - self.remote.features.clock_lead
        now = time.time()
        return int(min(now, max(attrs.atime or 0, by_mtime if by_mtime < now + 2 else 0)) * 10**9)


class RemoteDraft(Draft):
    def __init__(
        self, staging: Staging, name: str, opening: Future[tuple[SFTPClientFile, int]], size: int
    ) -> None:
        self.size = size
        self._staging = staging
        self._name = name
        self._opening = opening
        self._unsent = bytearray()
        self._writes: deque[Future[None]] = deque()
        self._closed = False

    def read(self, offset: int, size: int) -> bytes:
        file, held = outcome(self._opening)
        return outcome(self._staging.send(read_range(file, offset, min(size, held - offset))))

    def write(self, data: bytes | memoryview) -> None:
        rest = memoryview(data)
        while rest:
            while self._writes and self._writes[0].done():
                outcome(self._writes[0])  # a failed one stays, so that the draft can never be finished
                self._writes.popleft()
            taken = min(len(rest), _PIECE_SIZE - len(self._unsent))
            self._unsent += rest[:taken]
            self.size += taken
            rest = rest[taken:]
            if len(self._unsent) == _PIECE_SIZE:
                self._writes.append(self._staging.send(self._write(*self._take_unsent())))

    def finish(self, mode: int, mtime_ns: int) -> None:
        self._closed = True
        wanted = self._staging.changes.settable(mode, mtime_ns)
        self._staging.conclude(self._name, self._finish(wanted))

    def close(self) -> None:
        if not self._closed:
            self._closed = True
            with contextlib.suppress(StorageError):
                outcome(self._staging.send(self._let_go()))

    def _take_unsent(self) -> tuple[bytes, int]:
        data = bytes(self._unsent)
        self._unsent.clear()
        return data, self.size - len(data)

    async def _write(self, data: bytes, offset: int) -> None:
        file, _ = await _result(self._opening)
        await file.write(data, offset)

    async def _write_the_rest(self) -> None:
        for write in self._writes:
            await _ended(write)
        for write in self._writes:
            outcome(write)
        if self._unsent:
            await self._write(*self._take_unsent())

    async def _finish(self, wanted: SFTPAttrs) -> SFTPAttrs:
        file, _ = await _result(self._opening)
        async with file:
            await self._write_the_rest()
            # A server handles the requests on one file in order.
            requests = (
                [file.setstat(wanted)] if wanted.permissions is not None or wanted.mtime is not None else []
            )
            if self._staging.remote.features.fsync:
                requests.append(file.fsync())
            _, attrs = await asyncio.gather(asyncio.gather(*requests), file.stat())
        if attrs.size != self.size:
            raise Transient(f"{self._staging.remote.address.server} did not store all of a file")
        return attrs

    async def _let_go(self) -> None:
        file, _ = await _result(self._opening)
        async with file:
            await self._write_the_rest()


async def _result(step: Future[T]) -> T:
    return outcome(step) if step.done() else await asyncio.wrap_future(step)


async def _ended(step: Future[Any] | None) -> None:
    if step is not None:
        with contextlib.suppress(StorageError):
            await _result(step)
