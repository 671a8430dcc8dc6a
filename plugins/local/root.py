"""The way from the root to any path, through no symlink and no mount point.

Nothing is cached: a path is resolved anew for each operation, so a directory that was renamed or swapped
for a link cannot be reached by mistake. With `openat2` that is one system call at any depth.
"""

import errno
import os
from collections.abc import Callable
from contextlib import suppress

from syncd.storage import PRIVATE, Changed, Missing, NoRoot, Permanent, StorageError, Transient
from syncd.storage.paths import shown
from syncd_plugins.local import syscalls

ABSENT = frozenset({errno.ENOENT, errno.ENOTDIR, errno.ELOOP})
_OCCUPIED = frozenset({errno.EEXIST, errno.ENOTEMPTY, errno.EISDIR})
_ONE_PATH = frozenset(
    {
        errno.EACCES,
        errno.EAGAIN,
        errno.EBUSY,
        errno.EFBIG,
        errno.EILSEQ,
        errno.EINVAL,
        errno.EMLINK,
        errno.ENAMETOOLONG,
        errno.ENOTSUP,
        errno.ENXIO,
        errno.EOVERFLOW,
        errno.EPERM,
        errno.ETXTBSY,
    }
)
_PATH_MAX = 4096


class Handle:
    """A descriptor shared between threads.

    It closes when its last user lets go, so its number cannot come to mean another file in mid-operation.
    """

    def __init__(self, descriptor: int) -> None:
        self.descriptor = descriptor

    def __del__(self, close: Callable[[int], None] = os.close) -> None:
        close(self.descriptor)


class Root:
    def __init__(self, path: str) -> None:
        self.path = path
        self._handle: Handle | None = None
        self._resolves_at_once = False

    def open(self, create: bool) -> bool:
        """Whether it is the directory that was open already."""
        before = self._handle
        try:
            if create:
                os.makedirs(self.path, exist_ok=True)
            handle = Handle(os.open(self.path, os.O_RDONLY | os.O_DIRECTORY))
        except OSError as error:
            self.close()
            raise self._unreachable(error) from error
        # An old kernel or a system call filter refuses openat2.
        with suppress(OSError):
            os.close(syscalls.open_without_links(handle.descriptor, b"."))
            self._resolves_at_once = True
        self._handle = handle
        with suppress(OSError):
            return before is not None and os.path.sameopenfile(before.descriptor, handle.descriptor)
        return False

    def close(self) -> None:
        self._handle = None

    def handle(self) -> Handle:
        handle = self._handle
        if handle is None:
            raise Transient(f"{self.path} is not connected")
        return handle

    def check(self) -> os.stat_result:
        """The root's status, if its path still leads to the directory that was opened."""
        handle = self.handle()
        try:
            status = os.stat(self.path)
            if os.path.samestat(status, os.fstat(handle.descriptor)):
                return status
        except OSError as error:
            raise self._unreachable(error) from error
        raise Transient(f"{self.path} is no longer the same directory: it was replaced or mounted over")

    def directory(self, path: bytes) -> int:
        """A new descriptor of that directory, good as a `dir_fd`."""
        handle = self.handle()
        if self._resolves_at_once and len(path) < _PATH_MAX:
            return syscalls.open_without_links(handle.descriptor, path or b".")
        return _step_down(handle, path, make=False)

    def make_private_directory(self, path: bytes) -> int:
        """Like `directory`, making what is missing, for its owner alone."""
        try:
            return self.directory(path)
        except FileNotFoundError:
            return _step_down(self.handle(), path, make=True)

    def open_readable(self, directory: bytes) -> int:
        """A new descriptor of that directory, good for listing and flushing."""
        handle = self.handle()
        if self._resolves_at_once and len(directory) < _PATH_MAX:
            return syscalls.open_without_links(handle.descriptor, directory or b".", syscalls.TO_READ)
        descriptor = self.directory(directory)
        try:
            return os.open(b".", os.O_RDONLY | os.O_DIRECTORY, dir_fd=descriptor)
        finally:
            os.close(descriptor)

    def status(self, path: bytes) -> os.stat_result:
        parent, _, name = path.rpartition(b"/")
        descriptor = self.directory(parent)
        try:
            return os.lstat(name or b".", dir_fd=descriptor)
        finally:
            os.close(descriptor)

    def failure(self, error: OSError, path: bytes, absent: type[StorageError] = Missing) -> StorageError:
        """The class and words for `error`. Nothing is blamed on one path while the root is in doubt."""
        try:
            self.check()
        except Transient as lost:
            return lost
        message = f"{shown(path)}: {error.strerror}"
        if error.errno in ABSENT:
            return absent(f"{shown(path)}: no such file or directory")
        if error.errno in _OCCUPIED:
            return Changed(message)
        if error.errno == errno.EXDEV:
            return Permanent(
                f"{shown(path)} is on another file system than {shown(PRIVATE)}: "
                "ignore that mount, and sync it as a folder of its own"
            )
        if error.errno in _ONE_PATH:
            return Permanent(message)
        return Transient(f"{self.path}: {message}")

    def _unreachable(self, error: OSError) -> Transient:
        kind = NoRoot if error.errno == errno.ENOENT else Transient
        return kind(f"cannot reach {self.path}: {error.strerror}")


def _step_down(root: Handle, path: bytes, make: bool) -> int:
    descriptor = os.dup(root.descriptor)
    for name in path.split(b"/") if path else ():
        above = descriptor
        try:
            if make:
                with suppress(FileExistsError):
                    os.mkdir(name, 0o700, dir_fd=above)
            descriptor = os.open(name, syscalls.TRAVERSE, dir_fd=above)
        finally:
            os.close(above)
    if os.fstat(descriptor).st_dev != os.fstat(root.descriptor).st_dev:
        os.close(descriptor)
        raise OSError(errno.EXDEV, os.strerror(errno.EXDEV))
    return descriptor
