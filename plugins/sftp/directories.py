"""Changing what is in directories: opening read-only ones for it, and flushing them afterwards."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable
from pathlib import Path

import asyncssh
import msgspec
from asyncssh import SFTPAttrs

from syncd.storage import Changed, EntryKind, Transient
from syncd.storage.paths import is_private, lineage, shown
from syncd_plugins.sftp.entries import kind_of
from syncd_plugins.sftp.remote import ABSENT, REFUSED, Remote, parent_of

_OWNER = 0o700
_FLUSHES_AT_ONCE = 32


class Directories:
    def __init__(self, remote: Remote, scratch: Path) -> None:
        self.mode_lock = asyncio.Lock()
        """Held while any directory has a mode that is not its own."""
        self._remote = remote
        self._journal = scratch / "true-modes"
        self._unflushed: set[bytes] = set()

    async def change(self, request: Callable[[], Awaitable[None]], *paths: bytes) -> None:
        """Make a request that adds or removes the names `paths`."""
        parents = {parent_of(path) for path in paths}
        try:
            await request()
        except asyncssh.SFTPPermissionDenied:
            async with self.mode_lock:
                try:
                    for parent in parents:
                        await self._open_up(parent)
                    await request()
                finally:
                    await self.restore_modes()
        finally:
            self._unflushed |= parents

    async def require_parent(self, path: bytes) -> None:
        """Under `.syncd/`, what is missing is made."""
        if not is_private(parent_of(path)):
            raise Changed(f"{shown(parent_of(path))} is not a directory")
        for step in lineage(parent_of(path))[1:]:
            await self._make_private(step)

    def touched(self, directory: bytes) -> None:
        self._unflushed.add(directory)

    def recall_modes(self) -> None:
        """Learn of directories that a crash left open, so that their temporary mode is never reported."""
        with contextlib.suppress(FileNotFoundError, msgspec.DecodeError):
            self._remote.true_modes |= msgspec.msgpack.decode(
                self._journal.read_bytes(), type=dict[bytes, int]
            )

    async def restore_modes(self) -> None:
        remote = self._remote
        if not remote.true_modes:
            return
        for path, mode in list(remote.true_modes.items()):
            with contextlib.suppress(*ABSENT, *REFUSED):
                if await remote.is_real_directory(path):
                    now = (await remote.sftp.lstat(remote.full(path))).permissions or 0
                    if now & 0o7777 == mode | _OWNER:
                        await remote.sftp.chmod(remote.full(path), mode)
            del remote.true_modes[path]
        self._record()

    async def flush(self) -> None:
        directories, self._unflushed = list(self._unflushed), set()
        if not self._remote.features.fsync:
            return
        try:
            for start in range(0, len(directories), _FLUSHES_AT_ONCE):
                await asyncio.gather(*map(self._flush_one, directories[start : start + _FLUSHES_AT_ONCE]))
        except BaseException:
            self._unflushed.update(directories)
            raise

    async def _flush_one(self, path: bytes) -> None:
        remote = self._remote
        # OpenSSH opens a directory like a file. Other servers do not, and offer no other way.
        with contextlib.suppress(*ABSENT, *REFUSED):
            if kind_of((await remote.look(path))[1]) is EntryKind.DIRECTORY:
                async with remote.sftp.open(remote.full(path), "rb") as directory:
                    await directory.fsync()

    async def _make_private(self, path: bytes) -> None:
        remote = self._remote
        attrs = await remote.lstat(path)
        if attrs is None:
            try:
                await self.change(
                    lambda: remote.sftp.mkdir(remote.full(path), SFTPAttrs(permissions=_OWNER)), path
                )
                return
            except asyncssh.SFTPFailure:
                attrs = await remote.lstat(path)  # another thread may have made it
                if attrs is None:
                    raise
        if kind_of(attrs) is not EntryKind.DIRECTORY:
            raise Changed(f"{shown(path)} is not a directory")

    async def _open_up(self, path: bytes) -> None:
        remote = self._remote
        attrs = await remote.lstat(path)
        if attrs is not None and kind_of(attrs) is EntryKind.DIRECTORY:
            mode = (attrs.permissions or 0) & 0o7777
            if mode & _OWNER != _OWNER:
                remote.true_modes[path] = mode
                self._record()
                await remote.sftp.chmod(remote.full(path), mode | _OWNER)

    def _record(self) -> None:
        try:
            self._journal.parent.mkdir(0o700, parents=True, exist_ok=True)
            self._journal.write_bytes(msgspec.msgpack.encode(self._remote.true_modes))
        except OSError as error:
            raise Transient(f"cannot write {self._journal}: {error.strerror}") from None
