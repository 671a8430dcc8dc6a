"""Stamps and entries, from what `lstat` says."""

import os
import stat
import struct
import time

from syncd.storage import Entry, EntryKind

_KINDS = {stat.S_IFREG: EntryKind.FILE, stat.S_IFDIR: EntryKind.DIRECTORY, stat.S_IFLNK: EntryKind.SYMLINK}
_pack_file = struct.Struct("<HQQQQ").pack
_pack_directory = struct.Struct("<HQ").pack
_LOW_64 = 2**64 - 1

_SECOND = 10**9
# The kernel stamps files from a clock that ticks at least every 10 ms.
_TICK_NS = 25_000_000
# A time with no fraction suggests a file system that keeps none. FAT counts in steps of two seconds.
_COARSE_TICK_NS = 2 * _SECOND + _TICK_NS


def stamp_of(status: os.stat_result) -> bytes:
    mode = status.st_mode
    if stat.S_ISDIR(mode):
        return directory_stamp(status.st_ino, mode)
    return _pack_file(
        mode, status.st_ino, status.st_size, status.st_mtime_ns & _LOW_64, status.st_ctime_ns & _LOW_64
    )


def directory_stamp(inode: int, mode: int) -> bytes:
    return _pack_directory(mode, inode)


def same_but_for_ctime(before: os.stat_result, after: os.stat_result) -> bool:
    """Whether a file came through a rename untouched. The rename itself moves the ctime."""
    return (
        before.st_mtime_ns == after.st_mtime_ns
        and before.st_size == after.st_size
        and before.st_ino == after.st_ino
        and before.st_mode == after.st_mode
    )


def is_recent(time_ns: int, since_ns: int | None = None) -> bool:
    """Whether a write made now, or at any moment from `since_ns` on, could be given that same time."""
    now, tick = time.time_ns(), _TICK_NS if time_ns % _SECOND else _COARSE_TICK_NS
    return (since_ns or now) - tick < time_ns < now + tick


def entry_of(
    status: os.stat_result,
    modes: bool,
    target: bytes = b"",
    *,
    ours: bool = False,
    since_ns: int | None = None,
) -> Entry:
    """`ours`: the recent ctime is our own doing, so only a recent mtime could hide a later write.
    `since_ns`: the status was taken a while ago, but not before then."""
    mode = status.st_mode
    mtime_ns = status.st_mtime_ns
    kind = _KINDS.get(stat.S_IFMT(mode), EntryKind.SPECIAL)
    if kind is EntryKind.FILE:
        fresh = is_recent(mtime_ns, since_ns) or (not ours and is_recent(status.st_ctime_ns, since_ns))
        return Entry(
            kind, stamp_of(status), status.st_size, mtime_ns, mode & 0o777 if modes else None, b"", fresh
        )
    if kind is EntryKind.SYMLINK:
        # A link that is made again at once may get the same inode.
        return Entry(kind, stamp_of(status), len(target), mtime_ns, None, target, is_recent(mtime_ns))
    return Entry(kind, stamp_of(status), 0, mtime_ns, mode & 0o777 if modes else None)


def moved_entry(
    before: os.stat_result,
    after: os.stat_result,
    modes: bool,
    target: bytes = b"",
    since_ns: int | None = None,
) -> Entry:
    """If someone has been at the file already, its old stamp makes the next scan see a change."""
    status = after if same_but_for_ctime(before, after) else before
    return entry_of(status, modes, target, ours=True, since_ns=since_ns)


def directory_entry(status: os.stat_result, mode: int, modes: bool) -> Entry:
    """A directory whose true mode is `mode`, whatever `status` says."""
    stamp = directory_stamp(status.st_ino, mode)
    return Entry(EntryKind.DIRECTORY, stamp, 0, status.st_mtime_ns, mode & 0o777 if modes else None)
