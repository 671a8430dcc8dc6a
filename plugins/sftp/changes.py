"""The operations that change the folder. Each looks, then acts one round trip later."""

import contextlib
import time
from collections.abc import AsyncIterator

import asyncssh
from asyncssh import SFTPAttrs

from syncd.storage import Changed, Entry, EntryKind
from syncd.storage.paths import shown
from syncd_plugins.sftp.directories import Directories
from syncd_plugins.sftp.entries import kind_of, stamp_of, with_mtime
from syncd_plugins.sftp.remote import REFUSED, Remote

_MOVABLE = (EntryKind.FILE, EntryKind.SYMLINK)


class Changes:
    def __init__(self, remote: Remote, directories: Directories) -> None:
        self._remote = remote
        self._directories = directories

    async def publish(
        self, draft: bytes, attrs: SFTPAttrs, path: bytes, expect: bytes | None, keep: bytes | None
    ) -> Entry:
        remote = self._remote
        asked = time.time()
        target = await remote.link_target(draft, attrs)
        if expect is None:
            await self._require_vacancy(path)
            await self._rename(draft, path)
        else:
            if keep is not None and not (await remote.look(keep))[0]:
                await self._directories.require_parent(keep)
            if stamp_of(attrs) == expect:
                attrs = await self._round_up(draft, attrs)
            old = await self._expected(path, expect, *_MOVABLE)
            if remote.features.posix_rename and (keep is None or await self._twin(path, old, keep)):
                await self._replace(draft, path, expect, keep)
            else:
                await self._replace_with_gap(draft, path, keep)
        return remote.entry(attrs, asked, target)

    async def make_directory(self, path: bytes, mode: int) -> Entry:
        remote, full = self._remote, self._remote.full(path)
        wanted = SFTPAttrs(permissions=mode & 0o777)
        await self._require_vacancy(path)
        async with self._lost_race_is_changed(path):
            await self._directories.change(lambda: remote.sftp.mkdir(full, wanted), path)
        return await self._set_directory_mode(path, await remote.sftp.lstat(full), mode)

    async def set_metadata(self, path: bytes, expect: bytes, mode: int, mtime_ns: int) -> Entry:
        remote, full = self._remote, self._remote.full(path)
        asked = time.time()
        before = await self._expected(path, expect, *_MOVABLE, EntryKind.DIRECTORY)
        if kind_of(before) is EntryKind.DIRECTORY:
            async with self._directories.mode_lock:
                return await self._set_directory_mode(path, before, mode)
        if kind_of(before) is EntryKind.SYMLINK:
            await self.set_link_mtime(path, mtime_ns)
        else:
            await remote.sftp.setstat(full, self.settable(mode, mtime_ns))
            await self._flush_file(full)
        after = await remote.sftp.lstat(full)
        # If somebody wrote to it meanwhile, the result must not vouch for their content.
        after.type, after.size = before.type, before.size
        return remote.entry(after, asked, await remote.link_target(path, after))

    async def move(self, source: bytes, target: bytes, expect: bytes) -> Entry:
        asked = time.time()
        await self._require_vacancy(target)
        attrs = await self._expected(source, expect, *_MOVABLE)
        link_target = await self._remote.link_target(source, attrs)
        await self._rename(source, target)
        return self._remote.entry(attrs, asked, link_target)

    async def remove(self, path: bytes, expect: bytes) -> None:
        remote, full = self._remote, self._remote.full(path)
        attrs = await self._expected(path, expect, *_MOVABLE, EntryKind.DIRECTORY)
        if kind_of(attrs) is not EntryKind.DIRECTORY:
            await self._directories.change(lambda: remote.sftp.remove(full), path)
            return
        try:
            await self._directories.change(lambda: remote.sftp.rmdir(full), path)
        except (asyncssh.SFTPFailure, asyncssh.SFTPDirNotEmpty):
            if (await remote.listing(path)).stamps:
                raise Changed(f"the directory {shown(path)} is not empty") from None
            raise

    def settable(self, mode: int, mtime_ns: int) -> SFTPAttrs:
        features = self._remote.features
        permissions = mode & 0o777 if features.modes else None
        return with_mtime(mtime_ns, permissions) if features.mtimes else SFTPAttrs(permissions=permissions)

    async def set_link_mtime(self, path: bytes, mtime_ns: int) -> None:
        with contextlib.suppress(*REFUSED):  # OpenSSH can since 8.0
            await self._remote.sftp.setstat(
                self._remote.full(path), with_mtime(mtime_ns), follow_symlinks=False
            )

    async def _expected(self, path: bytes, expect: bytes, *kinds: EntryKind) -> SFTPAttrs:
        _, attrs = await self._remote.look(path)
        if attrs is None:
            await self._remote.require_root()
        if attrs is None or kind_of(attrs) not in kinds or stamp_of(attrs) != expect:
            raise Changed(f"{shown(path)} was changed on the server")
        return attrs

    async def _require_vacancy(self, path: bytes) -> None:
        has_parent, attrs = await self._remote.look(path)
        if attrs is not None:
            raise _taken(path)
        if not has_parent:
            await self._directories.require_parent(path)

    @contextlib.asynccontextmanager
    async def _lost_race_is_changed(self, path: bytes) -> AsyncIterator[None]:
        try:
            yield
        except (asyncssh.SFTPFailure, asyncssh.SFTPFileAlreadyExists):
            if await self._remote.lstat(path) is not None:
                raise _taken(path) from None
            raise

    async def _rename(self, source: bytes, target: bytes) -> None:
        """SFTP's own rename, which never replaces anything."""
        remote = self._remote
        async with self._lost_race_is_changed(target):
            await self._directories.change(
                lambda: remote.sftp.rename(remote.full(source), remote.full(target)), source, target
            )

    async def _round_up(self, draft: bytes, attrs: SFTPAttrs) -> SFTPAttrs:
        """With the size and second of the file that it replaces, no client could see that it is new."""
        later = ((attrs.mtime or 0) + 1) * 10**9
        if kind_of(attrs) is EntryKind.SYMLINK:
            await self.set_link_mtime(draft, later)
        elif self._remote.features.mtimes:
            await self._remote.sftp.setstat(self._remote.full(draft), with_mtime(later))
        return await self._remote.sftp.lstat(self._remote.full(draft))

    async def _twin(self, path: bytes, attrs: SFTPAttrs, keep: bytes) -> bool:
        """Try to show at `keep` what is at `path`, without taking it from there."""
        remote, sftp = self._remote, self._remote.sftp
        try:
            if kind_of(attrs) is EntryKind.SYMLINK:
                # Some systems would make a hard link to what it points at.
                target = await remote.link_target(path, attrs)
                await self._directories.change(lambda: sftp.symlink(target, remote.full(keep)), keep)
                await self.set_link_mtime(keep, (attrs.mtime or 0) * 10**9)
            elif remote.features.hard_links:
                await self._directories.change(lambda: sftp.link(remote.full(path), remote.full(keep)), keep)
            else:
                return False
        except REFUSED:
            # An attempt that an outage cut short may have made it already.
            kept = await remote.lstat(keep)
            return kept is not None and stamp_of(kept) == stamp_of(attrs)
        return True

    async def _replace(self, draft: bytes, path: bytes, expect: bytes, keep: bytes | None) -> None:
        remote = self._remote
        try:
            if keep is not None:
                await self._expected(path, expect, *_MOVABLE)
            await self._directories.change(
                lambda: remote.sftp.posix_rename(remote.full(draft), remote.full(path)), path
            )
        except (Changed, *REFUSED):
            if keep is not None:
                await remote.sftp.remove(remote.full(keep))
            raise

    async def _replace_with_gap(self, draft: bytes, path: bytes, keep: bytes | None) -> None:
        remote = self._remote
        aside = keep or draft + b".replaced"
        await self._rename(path, aside)
        try:
            await self._rename(draft, path)
        except BaseException:
            with contextlib.suppress(Exception):
                await self._rename(aside, path)
            raise
        if keep is None:
            await remote.sftp.remove(remote.full(aside))

    async def _set_directory_mode(self, path: bytes, attrs: SFTPAttrs, mode: int) -> Entry:
        # An inherited setgid bit is the server's affair, and stays.
        wanted = (attrs.permissions or 0) & ~0o777 | mode & 0o777
        if self._remote.features.modes and wanted != attrs.permissions:
            await self._remote.sftp.chmod(self._remote.full(path), wanted & 0o7777)
            self._directories.touched(path)
            attrs.permissions = wanted
        return self._remote.entry(attrs, time.time())

    async def _flush_file(self, full: bytes) -> None:
        if self._remote.features.fsync:
            with contextlib.suppress(*REFUSED):  # its mode may forbid reading
                async with self._remote.sftp.open(full, "rb") as file:
                    await file.fsync()


def _taken(path: bytes) -> Changed:
    return Changed(f"{shown(path)} already exists on the server")
