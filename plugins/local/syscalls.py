"""Linux system calls that `os` lacks. Elsewhere each fails with ENOSYS, and its caller has another way."""

import ctypes
import errno
import os
import struct
import sys
from collections.abc import Callable
from contextlib import suppress

NOREPLACE = 1
EXCHANGE = 2
UNSUPPORTED = frozenset({errno.ENOSYS, errno.EINVAL, errno.ENOTSUP})

# O_PATH needs no permission to list the directory.
TRAVERSE = getattr(os, "O_PATH", os.O_RDONLY) | os.O_DIRECTORY | os.O_NOFOLLOW | os.O_CLOEXEC

_RESOLVE_NO_XDEV, _RESOLVE_NO_SYMLINKS = 0x01, 0x04
_RESOLVE = _RESOLVE_NO_XDEV | _RESOLVE_NO_SYMLINKS
_SYNC_FILE_RANGE_WRITE = 2
_OPENAT2 = ctypes.c_long(437)
TO_TRAVERSE = struct.pack("QQQ", TRAVERSE, 0, _RESOLVE)
TO_READ = struct.pack("QQQ", os.O_RDONLY | os.O_DIRECTORY | os.O_CLOEXEC, 0, _RESOLVE)
_OPEN_HOW_SIZE = ctypes.c_size_t(len(TO_READ))

_libc = ctypes.CDLL(None, use_errno=True) if sys.platform == "linux" else None


def _absent(*_arguments: object) -> int:
    ctypes.set_errno(errno.ENOSYS)
    return -1


def _function(name: str) -> Callable[..., int]:
    return getattr(_libc, name, _absent)


_syscall = _function("syscall")
_renameat2 = _function("renameat2")
_syncfs = _function("syncfs")
_sync_file_range = _function("sync_file_range")


def _last_error() -> OSError:
    code = ctypes.get_errno()
    return OSError(code, os.strerror(code))


def open_without_links(start: int, path: bytes, how: bytes = TO_TRAVERSE) -> int:
    """The directory `path`, with the kernel refusing a symlink or a mount point at every step."""
    descriptor = _syscall(_OPENAT2, start, path, how, _OPEN_HOW_SIZE)
    if descriptor < 0:
        raise _last_error()
    return descriptor


def rename(source_directory: int, source: bytes, target_directory: int, target: bytes, flags: int) -> None:
    if _renameat2(source_directory, source, target_directory, target, flags):
        raise _last_error()


def sync_file_system(descriptor: int) -> None:
    if _syncfs(descriptor):
        raise _last_error()


def drop_from_cache(descriptor: int, offset: int, size: int) -> None:
    """Only a hint. Pages that are not on the disk yet stay."""
    with suppress(AttributeError, OSError):
        os.posix_fadvise(descriptor, offset, size, os.POSIX_FADV_DONTNEED)


def start_writeback(descriptor: int, offset: int, size: int) -> None:
    """Only a hint: whatever goes wrong is reported by the flush."""
    _sync_file_range(descriptor, ctypes.c_int64(offset), ctypes.c_int64(size), _SYNC_FILE_RANGE_WRITE)
