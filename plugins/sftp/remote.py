"""The connection, and looking at paths through it. All of this runs on the background loop.

SFTP has no `O_NOFOLLOW` and no directory handles to work from. So every operation first proves that no link
is on the way to its path; one put there in the round trip that follows cannot be seen.
"""

import asyncio
import contextlib
import posixpath
import time
from collections.abc import AsyncIterator, Awaitable
from dataclasses import dataclass
from typing import TypeVar

import asyncssh
from asyncssh import SFTPAttrs, SFTPClient

from syncd.storage import (
    Changed,
    Entry,
    EntryKind,
    Listing,
    Missing,
    NoRoot,
    Permanent,
    StorageError,
    Transient,
)
from syncd.storage.paths import join, lineage, shown, split
from syncd_plugins.sftp.entries import kind_of, mode_of, stamp_of
from syncd_plugins.sftp.login import log_in, reason
from syncd_plugins.sftp.options import Address, SftpOptions

T = TypeVar("T")

ABSENT = (asyncssh.SFTPNoSuchFile, asyncssh.SFTPNoSuchPath, asyncssh.SFTPNotADirectory)
REFUSED = (asyncssh.SFTPFailure, asyncssh.SFTPOpUnsupported, asyncssh.SFTPPermissionDenied)
_DISCONNECTED = (asyncssh.SFTPConnectionLost, asyncssh.SFTPNoConnection)
_MAX_PATH_BYTES = 4095
_FRESH_SECONDS = 3
"""One second of rounding, one of doubt about the server's clock, and one to spare."""
_NEARLY_FULL = 1 << 20


@dataclass
class Features:
    """Taken for granted until probed."""

    posix_rename: bool = True
    hard_links: bool = True
    symlinks: bool = True
    modes: bool = True
    mtimes: bool = True
    fsync: bool = True
    folds_names: bool = False
    clock_lead: float = 0.0
    """Seconds by which the server's clock is ahead of this machine's."""


def parent_of(path: bytes) -> bytes:
    return path.rpartition(b"/")[0]


class Remote:
    def __init__(self, address: Address, options: SftpOptions) -> None:
        self.address = address
        self.root = b""
        """Absolute, with links resolved, once connected."""
        self.features = Features()
        self.true_modes: dict[bytes, int] = {}
        """Of read-only directories, while they are opened for a change."""
        self._options = options
        self._connection: asyncssh.SSHClientConnection | None = None
        self._sftp: SFTPClient | None = None

    @property
    def sftp(self) -> SFTPClient:
        if self._sftp is None:
            raise Transient(f"{self.address.server} is not connected")
        return self._sftp

    async def connect(self, *, create: bool) -> bool:
        """Return whether that took a new connection. One that still works is kept: others are using it."""
        anew = not await self._answers()
        if anew:
            await self.disconnect()
            self._connection = await log_in(self.address, self._options)
            try:
                self._sftp = await self._connection.start_sftp_client(path_encoding=None)
            except asyncssh.Error as error:
                raise Transient(f"{self.address.server} does not serve SFTP: {reason(error)}") from None
        directory = self.address.directory
        try:
            if create and not await self.sftp.exists(directory):
                await self.sftp.makedirs(directory, exist_ok=True)
            root = await self.sftp.realpath(directory)
        except ABSENT:
            raise self._no_root() from None
        assert isinstance(root, bytes)
        self.root = root
        await self.require_root()
        return anew

    async def disconnect(self) -> None:
        connection, self._connection, self._sftp = self._connection, None, None
        if connection is not None:
            connection.abort()
            await connection.wait_closed()

    def full(self, path: bytes) -> bytes:
        full = posixpath.join(self.root, *split(path)) if path else self.root
        # A server hangs up on a packet that is too large.
        if len(full) > _MAX_PATH_BYTES:
            raise Permanent(f"a path on an SFTP server can have at most {_MAX_PATH_BYTES} bytes")
        return full

    async def guarded(self, path: bytes, work: Awaitable[T]) -> T:
        """Await `work`, turning its failure into one of the contract's."""
        try:
            return await work
        except (asyncssh.Error, OSError) as error:
            raise await self._meaning(path, error) from None

    async def require_root(self) -> SFTPAttrs:
        attrs = await self.guarded(b"", self.lstat(b""))
        if attrs is None or kind_of(attrs) is not EntryKind.DIRECTORY:
            raise self._no_root()
        return attrs

    async def lstat(self, path: bytes) -> SFTPAttrs | None:
        """Links above `path` are followed: see `look`."""
        try:
            return self._unmasked(path, await self.sftp.lstat(self.full(path)))
        except ABSENT:
            return None

    async def is_real_directory(self, path: bytes) -> bool:
        """Whether `path` is a directory with no link on the way. A yes takes one round trip."""
        with contextlib.suppress(*ABSENT, *REFUSED):
            resolved, attrs = await asyncio.gather(self.sftp.realpath(self.full(path)), self.lstat(path))
            if resolved == self.full(path) and kind_of(attrs) is EntryKind.DIRECTORY:
                return True
        await self.require_root()
        for step in lineage(path)[1:]:
            if kind_of(await self.lstat(step)) is not EntryKind.DIRECTORY:
                return False
        return True

    async def look(self, path: bytes) -> tuple[bool, SFTPAttrs | None]:
        """Whether the parent is a real directory, and what is at `path` if so."""
        if not path:
            return True, await self.require_root()
        reachable, attrs = await asyncio.gather(
            self.is_real_directory(split(path)[0]), self.lstat(path), return_exceptions=True
        )
        if isinstance(reachable, BaseException):
            raise reachable
        if not reachable:
            return False, None
        if isinstance(attrs, BaseException):
            raise attrs
        return True, attrs

    async def existing(self, path: bytes) -> SFTPAttrs:
        _, attrs = await self.look(path)
        if attrs is None:
            await self.require_root()
            raise Missing(f"{shown(path)} does not exist")
        return attrs

    async def stat(self, path: bytes) -> Entry:
        asked = time.time()
        attrs = await self.existing(path)
        return self.entry(attrs, asked, await self.link_target(path, attrs))

    async def link_target(self, path: bytes, attrs: SFTPAttrs) -> bytes:
        return await self.sftp.readlink(self.full(path)) if kind_of(attrs) is EntryKind.SYMLINK else b""

    def entry(self, attrs: SFTPAttrs, asked: float, target: bytes = b"") -> Entry:
        """`asked` is a time before `attrs` were last known to hold."""
        kind, mtime = kind_of(attrs), attrs.mtime or 0
        assert kind is not None
        has_content = kind in (EntryKind.FILE, EntryKind.SYMLINK)
        written = mtime - self.features.clock_lead
        return Entry(
            kind,
            stamp_of(attrs),
            size=(attrs.size or 0) if has_content else 0,
            mtime_ns=mtime * 10**9,
            mode=mode_of(attrs) if self.features.modes and kind is not EntryKind.SYMLINK else None,
            target=target,
            fresh=has_content and asked - _FRESH_SECONDS <= written <= time.time() + _FRESH_SECONDS,
        )

    async def children(self, path: bytes) -> AsyncIterator[tuple[bytes, SFTPAttrs]]:
        async for item in self.sftp.scandir(self.full(path)):
            name = item.filename
            assert isinstance(name, bytes)
            if not name or b"/" in name or b"\0" in name:
                raise Permanent(f"the server lists {shown(name)} in {shown(path)}, which is no file's name")
            if name not in (b".", b".."):
                yield (
                    name,
                    self._unmasked(join(path, name), item.attrs) if self.true_modes else item.attrs,
                )

    async def listing(self, path: bytes) -> Listing:
        if not await self.is_real_directory(path):
            await self.require_root()
            raise Missing(f"there is no directory {shown(path)}")
        return Listing(path, {name: stamp_of(attrs) async for name, attrs in self.children(path)})

    def _unmasked(self, path: bytes, attrs: SFTPAttrs) -> SFTPAttrs:
        if path in self.true_modes and kind_of(attrs) is EntryKind.DIRECTORY:
            attrs.permissions = self.true_modes[path]
        return attrs

    async def _answers(self) -> bool:
        try:
            await self.sftp.realpath(b".")
        except (Transient, asyncssh.Error, OSError):
            return False
        return True

    def _no_root(self) -> Transient:
        return NoRoot(f"there is no directory {self.address.url(self.address.directory)}")

    async def _meaning(self, path: bytes, error: Exception) -> StorageError:
        server = self.address.server
        if isinstance(error, _DISCONNECTED) or not isinstance(error, asyncssh.SFTPError):
            return Transient(f"lost the connection to {server}: {reason(error)}")
        if await self._disk_is_full(error):
            return Transient(f"the disk of {server} is full")
        if not path:
            return Transient(f"cannot use {self.address.url(self.address.directory)}: {reason(error)}")
        if isinstance(error, ABSENT):
            await self.require_root()
            return Changed(f"{shown(path)} was moved or removed meanwhile")
        if isinstance(error, asyncssh.SFTPBadMessage):  # OpenSSH's word for ENAMETOOLONG
            return Permanent(f"{server} cannot hold the name {shown(path)}: it is too long or not allowed")
        return Permanent(f"{server} refuses {shown(path)}: {reason(error)}")

    async def _disk_is_full(self, error: Exception) -> bool:
        """SFTP 3 has one code for this and many other failures."""
        if isinstance(error, asyncssh.SFTPFailure):
            with contextlib.suppress(asyncssh.Error, OSError):
                disk = await self.sftp.statvfs(self.root)
                return (
                    disk.blocks > 0 and disk.bavail * disk.frsize < _NEARLY_FULL
                ) or disk.files > disk.favail == 0
        return isinstance(error, (asyncssh.SFTPNoSpaceOnFilesystem, asyncssh.SFTPQuotaExceeded))
