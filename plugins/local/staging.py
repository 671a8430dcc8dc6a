"""Drafts: plain files in `.syncd/staging/`, one rename away from their place."""

import os
import stat
from collections.abc import Iterator
from contextlib import suppress

from syncd.storage import PRIVATE, Draft, Permanent, StorageError
from syncd.storage.paths import shown
from syncd_plugins.local import syscalls
from syncd_plugins.local.flusher import Flusher
from syncd_plugins.local.reader import read_range
from syncd_plugins.local.root import ABSENT, Handle, Root

STAGING = PRIVATE + b"/staging"
IN_STAGING = STAGING + b"/"

_CREATE = os.O_RDWR | os.O_CREAT | os.O_EXCL
# Most files end with this mode, which saves a chmod. The directory keeps other users out meanwhile.
_USUAL_MODE = 0o644
_BLOCK = 4096
_ZEROS = bytes(_BLOCK)
_WRITEBACK_STEP = 8 << 20
_DRAIN_STEP = 64 << 20
_LONGEST_WRITE = 128 << 10
"""A longer one asks for large folios. In a virtual machine, 1 MiB writes took up to 5 times as long."""


class Staging:
    def __init__(self, root: Root, flusher: Flusher) -> None:
        self.root = root
        self.flusher = flusher
        self.modes = True
        self.finished: dict[bytes, os.stat_result] = {}
        self._handle: Handle | None = None

    def handle(self) -> Handle:
        handle = self._handle
        if handle is None:
            handle = self._handle = Handle(self.root.make_private_directory(STAGING))
            self.flusher.changed(b"", PRIVATE)
        return handle

    def release(self) -> None:
        """Find the directory anew next time: it may have been moved or removed."""
        self._handle = None

    def release_if_moved(self) -> None:
        handle = self._handle
        with suppress(OSError):
            if handle is None or os.path.samestat(os.fstat(handle.descriptor), self.root.status(STAGING)):
                return
        self.release()

    def start(self, name: bytes) -> "LocalDraft":
        handle = self.handle()
        try:
            descriptor = os.open(name, _CREATE, _USUAL_MODE, dir_fd=handle.descriptor)
        except (FileExistsError, FileNotFoundError):
            handle = self._clear(name)
            descriptor = os.open(name, _CREATE, _USUAL_MODE, dir_fd=handle.descriptor)
        return LocalDraft(self, name, descriptor, 0)

    def resume(self, name: bytes) -> "LocalDraft":
        handle = self.handle()
        self.finished.pop(name, None)
        with suppress(FileNotFoundError, PermissionError):
            status = os.lstat(name, dir_fd=handle.descriptor)
            # A second link means that a crash cut a publish short, and that this is a user's file by now.
            if stat.S_ISREG(status.st_mode) and status.st_nlink == 1:
                descriptor = os.open(name, os.O_RDWR | os.O_NOFOLLOW, dir_fd=handle.descriptor)
                return LocalDraft(self, name, descriptor, status.st_size)
        return self.start(name)

    def link(self, name: bytes, target: bytes, mtime_ns: int) -> None:
        if not target or 0 in target:
            raise Permanent(f"a symlink cannot point to '{shown(target) if target else ''}'")
        handle = self.handle()
        try:
            os.symlink(target, name, dir_fd=handle.descriptor)
        except (FileExistsError, FileNotFoundError):
            handle = self._clear(name)
            os.symlink(target, name, dir_fd=handle.descriptor)
        os.utime(name, ns=(mtime_ns, mtime_ns), dir_fd=handle.descriptor, follow_symlinks=False)
        self.flusher.changed(STAGING)

    def note_finished(self, name: bytes, status: os.stat_result) -> None:
        self.finished[name] = status
        self.flusher.changed(STAGING, file=IN_STAGING + name)

    def note_published(self, name: bytes, path: bytes) -> None:
        self.finished.pop(name, None)
        self.flusher.moved(IN_STAGING + name, path)

    def held(self) -> dict[str, int]:
        try:
            descriptor = self.root.open_readable(STAGING)
        except OSError as error:
            if error.errno in ABSENT:
                return {}
            raise
        try:
            times = {}
            for name in os.listdir(descriptor):
                if name.isascii() and name.replace("-", "0").isalnum():
                    with suppress(FileNotFoundError):
                        # Not the mtime, which `finish` sets back.
                        times[name] = os.lstat(name, dir_fd=descriptor).st_ctime_ns
            return times
        finally:
            os.close(descriptor)

    def discard(self, name: bytes) -> None:
        self.finished.pop(name, None)
        with suppress(FileNotFoundError):
            descriptor = self.root.directory(STAGING)
            try:
                os.unlink(name, dir_fd=descriptor)
            finally:
                os.close(descriptor)
            self.flusher.removed(IN_STAGING + name)

    def _clear(self, name: bytes) -> Handle:
        self.release()
        self.discard(name)
        return self.handle()


class LocalDraft(Draft):
    def __init__(self, staging: Staging, name: bytes, descriptor: int, size: int) -> None:
        self._staging = staging
        self._name = name
        self._descriptor = descriptor
        self._written_back = self._drained = size
        self.size = size

    def read(self, offset: int, size: int) -> bytes:
        try:
            return read_range(self._descriptor, offset, max(0, min(size, self.size - offset)))
        except OSError as error:
            raise self._failure(error) from error

    def write(self, data: bytes | memoryview) -> None:
        try:
            if len(data) < _BLOCK:
                self._write_at(self.size, data)
            else:
                self._write_leaving_holes(memoryview(data))
        except OSError as error:
            raise self._failure(error) from error
        self.size += len(data)
        if self.size - self._written_back >= _WRITEBACK_STEP:
            # The disk works while more arrives, which leaves the flush little to wait for.
            end = self.size - self.size % _WRITEBACK_STEP
            syscalls.start_writeback(self._descriptor, self._written_back, end - self._written_back)
            self._written_back = end
            if end - self._drained >= _DRAIN_STEP:
                self._staging.flusher.drain_device(STAGING)
                self._drained = end

    def finish(self, mode: int, mtime_ns: int) -> None:
        staging = self._staging
        descriptor, self._descriptor = self._descriptor, -1
        try:
            try:
                os.utime(descriptor, ns=(mtime_ns, mtime_ns))
                status = os.fstat(descriptor)
                if status.st_mode & 0o7777 != mode & 0o777 and staging.modes:
                    os.fchmod(descriptor, mode & 0o777)
                    status = os.fstat(descriptor)
            finally:
                os.close(descriptor)
        except OSError as error:
            raise self._failure(error) from error
        except OverflowError as error:
            raise Permanent(f"the modification time {mtime_ns} is out of range") from error
        staging.note_finished(self._name, status)

    def release(self, offset: int, size: int) -> None:
        syscalls.drop_from_cache(self._descriptor, offset, size)

    def close(self) -> None:
        descriptor, self._descriptor = self._descriptor, -1
        if descriptor >= 0:
            with suppress(OSError):
                os.close(descriptor)

    def _write_at(self, offset: int, data: bytes | memoryview) -> None:
        done = 0
        while done < len(data):
            done += os.pwrite(self._descriptor, data[done : done + _LONGEST_WRITE], offset + done)

    def _write_leaving_holes(self, data: memoryview) -> None:
        position = 0
        for start, end in _zero_blocks(data, -self.size % _BLOCK):
            if start > position:
                self._write_at(self.size + position, data[position:start])
            position = end
        if position < len(data):
            self._write_at(self.size + position, data[position:])
        else:
            os.ftruncate(self._descriptor, self.size + position)

    def _failure(self, error: OSError) -> StorageError:
        return self._staging.root.failure(error, IN_STAGING + self._name, Permanent)


def _zero_blocks(data: memoryview, first_boundary: int) -> Iterator[tuple[int, int]]:
    """The disk blocks, or their parts at either end of `data`, that hold only zeros."""
    if first_boundary and _ZEROS.startswith(data[:first_boundary]):
        yield 0, first_boundary
    # One byte of each block rules out nearly all of them.
    samples = data[first_boundary::_BLOCK].tobytes()
    block = samples.find(0)
    while block >= 0:
        start = first_boundary + block * _BLOCK
        if _ZEROS.startswith(data[start : start + _BLOCK]):
            yield start, min(start + _BLOCK, len(data))
        block = samples.find(0, block + 1)
