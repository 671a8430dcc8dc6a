"""Reading one regular file."""

import os
import stat

from syncd.storage import Changed, Entry, Reader
from syncd.storage.paths import shown, split
from syncd_plugins.local import syscalls
from syncd_plugins.local.entries import entry_of, stamp_of
from syncd_plugins.local.root import Root

# Should a FIFO or terminal take the file's place between lstat and open, these make opening it harmless.
READ = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK | os.O_NOCTTY


def read_range(descriptor: int, offset: int, size: int) -> bytes:
    data = os.pread(descriptor, size, offset)
    while len(data) < size and (more := os.pread(descriptor, size - len(data), offset + len(data))):
        data += more
    return data


def open_regular(root: Root, path: bytes) -> tuple[int, os.stat_result]:
    parent, name = split(path)
    directory = root.directory(parent)
    try:
        if stat.S_ISREG(os.lstat(name, dir_fd=directory).st_mode):
            descriptor = os.open(name, READ, dir_fd=directory)
            try:
                status = os.fstat(descriptor)
            except OSError:
                os.close(descriptor)
                raise
            if stat.S_ISREG(status.st_mode):
                return descriptor, status
            os.close(descriptor)
    finally:
        os.close(directory)
    raise Changed(f"{shown(path)} is not a regular file")


class LocalReader(Reader):
    entry: Entry

    def __init__(self, root: Root, path: bytes, modes: bool) -> None:
        self._root = root
        self._path = path
        self._descriptor, status = open_regular(root, path)
        self.entry = entry_of(status, modes)

    def read(self, offset: int, size: int) -> bytes:
        # Asking for no more than there is saves a second call to find the end, and a needless buffer.
        size = min(size, self.entry.size - offset)
        try:
            return read_range(self._descriptor, offset, size) if size > 0 else b""
        except OSError as error:
            raise self._root.failure(error, self._path, Changed) from error

    def unchanged(self) -> bool:
        try:
            return stamp_of(os.fstat(self._descriptor)) == self.entry.stamp
        except OSError as error:
            raise self._root.failure(error, self._path, Changed) from error

    def release(self, offset: int, size: int) -> None:
        syscalls.drop_from_cache(self._descriptor, offset, size)

    def close(self) -> None:
        descriptor, self._descriptor = self._descriptor, -1
        if descriptor >= 0:
            os.close(descriptor)
