"""Permission loans: how a user other than root changes what is in a read-only directory.

The owner's bits are added for the length of one operation. Before that, the true mode is flushed to
`.syncd/loans`, so that the next start can undo a loan that a crash left behind. Each record there is an inode
number, a mode and a path, parted by spaces and ended by NUL. The journal goes once the modes are flushed.
"""

import os
import stat
import threading
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress

from syncd.storage import PRIVATE, Changed, Permanent
from syncd.storage.paths import lineage, split
from syncd_plugins.local.flusher import Flusher
from syncd_plugins.local.metadata import pinned
from syncd_plugins.local.reader import open_regular, read_range
from syncd_plugins.local.root import ABSENT, Root

_JOURNAL = b"loans"
_APPEND = os.O_WRONLY | os.O_CREAT | os.O_APPEND | os.O_NOFOLLOW | os.O_NONBLOCK


class Loans:
    def __init__(self, root: Root, flusher: Flusher) -> None:
        self._root = root
        self._flusher = flusher
        self._lock = threading.RLock()
        self._journalled: set[tuple[int, int, bytes]] = set()
        self._unreturned: dict[int, int] = {}
        self._count = 0
        self.ever = False
        """Until this is set, every directory's mode is its own."""

    def recover(self, read_only: bool) -> None:
        """Undo what a crash left behind or, when nothing may be written, only hide it."""
        with self._lock:
            records = self._read_journal()
            self._unreturned = {inode: mode for inode, mode, _ in records}
            self._journalled = set()
            self.ever |= bool(records)
            if read_only or not records:
                return
            # Deepest first, while the way to it is still open.
            for inode, _, path in sorted(records, key=lambda record: record[2], reverse=True):
                try:
                    with self._pinned(path) as (directory, status):
                        if status.st_ino == inode and self._true_mode(status) != status.st_mode:
                            os.chmod(directory, stat.S_IMODE(self._unreturned[inode]))
                            self._flusher.changed(path)
                        if status.st_ino == inode:
                            self._unreturned.pop(inode, None)
                except OSError as error:
                    if error.errno not in ABSENT and not isinstance(error, PermissionError):
                        raise
            self._journalled = set(records)
            self.flush()

    def true_mode(self, path: bytes, status: os.stat_result) -> int:
        """The mode of a directory whose `status` may have been taken during a loan."""
        if not self.ever:
            return status.st_mode
        with self._lock:
            try:
                settled = self._root.status(path)
            except OSError:
                return status.st_mode
            return self._true_mode(settled if os.path.samestat(settled, status) else status)

    @contextmanager
    def settled(self) -> Iterator[None]:
        """Keep other threads' loans out."""
        with self._lock:
            yield

    @contextmanager
    def lend(self, paths: Iterable[bytes]) -> Iterator[None]:
        """Open the way to each of `paths`, and let its directory be written."""
        with self._lock, ExitStack() as returns:
            self.ever = True
            self._count += 1
            for path in paths:
                *above, parent = lineage(path.rpartition(b"/")[0])
                with suppress(FileNotFoundError):
                    for directory in above:
                        self._lend(directory, stat.S_IXUSR, returns)
                    self._lend(parent, stat.S_IXUSR | stat.S_IWUSR, returns)
            yield

    def flush(self) -> None:
        """Flush the storage, then drop the journal if no loan was made meanwhile."""
        with self._lock:
            count = self._count
        self._flusher.flush()
        with self._lock:
            if self._journalled and count == self._count:
                self._journalled.clear()
                with suppress(FileNotFoundError), self._private() as private:
                    os.unlink(_JOURNAL, dir_fd=private)
                    os.fsync(private)

    def close(self) -> None:
        """A journal left lying could make the next start take a user's `chmod u+w` for a loan."""
        if self._journalled:
            self.flush()

    def _true_mode(self, status: os.stat_result) -> int:
        mode = self._unreturned.get(status.st_ino)
        return mode if mode is not None and status.st_mode == mode | stat.S_IRWXU else status.st_mode

    def _lend(self, path: bytes, needed: int, returns: ExitStack) -> None:
        status = self._root.status(path)
        if status.st_mode & needed == needed or status.st_uid != os.geteuid():
            return
        directory, status = returns.enter_context(self._pinned(path))
        if stat.S_ISDIR(status.st_mode):
            self._record(status.st_ino, status.st_mode, path)
            os.chmod(directory, stat.S_IMODE(status.st_mode) | stat.S_IRWXU)
            returns.callback(self._give_back, directory, status.st_mode, path)

    def _give_back(self, directory: int | str, mode: int, path: bytes) -> None:
        # A mode that the user has set meanwhile stays.
        if os.stat(directory).st_mode == mode | stat.S_IRWXU:
            os.chmod(directory, stat.S_IMODE(mode))
        self._flusher.changed(path)

    def _record(self, inode: int, mode: int, path: bytes) -> None:
        if (inode, mode, path) in self._journalled:
            return
        with self._private() as private:
            with open(os.open(_JOURNAL, _APPEND, 0o600, dir_fd=private), "ab") as journal:
                # The leading NUL ends any record that a full disk cut short.
                journal.write(b"\0%d %d %b\0" % (inode, mode, path))
                journal.flush()
                os.fsync(journal.fileno())
            if not self._journalled:
                os.fsync(private)
        self._journalled.add((inode, mode, path))

    def _read_journal(self) -> list[tuple[int, int, bytes]]:
        try:
            descriptor, status = open_regular(self._root, PRIVATE + b"/" + _JOURNAL)
        except (FileNotFoundError, NotADirectoryError, PermissionError, Changed):
            return []
        try:
            lines = read_range(descriptor, 0, status.st_size).split(b"\0")[:-1]
        finally:
            os.close(descriptor)
        records = []
        for line in lines:
            with suppress(ValueError, Permanent):
                inode, mode, path = line.split(b" ", 2)
                if path:
                    split(path)
                records.append((int(inode), int(mode), path))
        return records

    @contextmanager
    def _pinned(self, path: bytes) -> Iterator[tuple[int | str, os.stat_result]]:
        parent, _, name = path.rpartition(b"/")
        descriptor = self._root.directory(parent)
        try:
            with pinned(descriptor, name or b".") as found:
                yield found
        finally:
            os.close(descriptor)

    @contextmanager
    def _private(self) -> Iterator[int]:
        os.close(self._root.make_private_directory(PRIVATE))
        descriptor = self._root.open_readable(PRIVATE)
        try:
            yield descriptor
        finally:
            os.close(descriptor)
