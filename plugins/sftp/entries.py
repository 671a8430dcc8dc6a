"""What a server's attributes mean. SFTP 3 has no inode, no ctime, and 32 bits of whole seconds."""

import time

from asyncssh import SFTPAttrs
from asyncssh.constants import FILEXFER_TYPE_DIRECTORY, FILEXFER_TYPE_REGULAR, FILEXFER_TYPE_SYMLINK

from syncd.storage import EntryKind

_KINDS = {
    FILEXFER_TYPE_REGULAR: EntryKind.FILE,
    FILEXFER_TYPE_DIRECTORY: EntryKind.DIRECTORY,
    FILEXFER_TYPE_SYMLINK: EntryKind.SYMLINK,
}


def kind_of(attrs: SFTPAttrs | None) -> EntryKind | None:
    return None if attrs is None else _KINDS.get(attrs.type, EntryKind.SPECIAL)


def mode_of(attrs: SFTPAttrs) -> int:
    return (attrs.permissions or 0) & 0o777


def stamp_of(attrs: SFTPAttrs) -> bytes:
    match kind_of(attrs):
        case EntryKind.FILE:
            return b"f%x.%x.%o" % (attrs.size or 0, attrs.mtime or 0, mode_of(attrs))
        case EntryKind.DIRECTORY:
            return b"d%o" % mode_of(attrs)
        case EntryKind.SYMLINK:
            return b"l%x.%x" % (attrs.size or 0, attrs.mtime or 0)
        case _:
            return b"s"


def is_directory_stamp(stamp: bytes) -> bool:
    return stamp.startswith(b"d")


def with_mtime(mtime_ns: int, mode: int | None = None) -> SFTPAttrs:
    """The two times can only be set together."""
    mtime = min(max(mtime_ns // 10**9, 0), 2**32 - 1)
    return SFTPAttrs(permissions=mode, atime=int(time.time()), mtime=mtime)
