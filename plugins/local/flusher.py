"""What has been changed since the last flush, and the cheapest way to make it last."""

import errno
import os
import threading
from contextlib import suppress

from syncd.storage import Changed, Transient
from syncd_plugins.local import syscalls
from syncd_plugins.local.reader import open_regular
from syncd_plugins.local.root import Root

# Each fsync waits for the disk once. syncfs waits once in all, but for other programs' writes too.
_MOST_FSYNCS = 24


class Flusher:
    def __init__(self, root: Root) -> None:
        self._root = root
        self._lock = threading.Lock()
        self._flushing = threading.Lock()
        self._files: set[bytes] = set()
        self._directories: set[bytes] = set()
        self._drainer: threading.Thread | None = None
        self._drain_failure: OSError | None = None
        self.everything = False
        """Too much has changed to keep a list."""
        self.untouched = False
        """Nothing has changed since connecting, so a flush is for what an earlier process left."""

    def changed(self, *directories: bytes, file: bytes | None = None) -> None:
        """Call after the change, so that a flush under way cannot claim it too early."""
        self.untouched = False
        if self.everything:
            return
        with self._lock:
            self._directories.update(directories)
            if file is not None:
                self._files.add(file)
            if len(self._files) + len(self._directories) > _MOST_FSYNCS:
                self.everything = True

    def moved(self, source: bytes, target: bytes) -> None:
        if self.everything:
            return
        with self._lock:
            if source in self._files:
                self._files.remove(source)
                self._files.add(target)
        self.changed(source.rpartition(b"/")[0], target.rpartition(b"/")[0])

    def removed(self, path: bytes) -> None:
        with self._lock:
            self._files.discard(path)
            self._directories.discard(path)
        self.changed(path.rpartition(b"/")[0])

    def drain_device(self, directory: bytes) -> None:
        """Have the device empty its own write cache in the background, unless it is at that already.

        An fsync of any directory asks for that. One of the file being written would too, but would use up
        the report of a failed write, which the kernel gives only once.
        """
        with self._lock:
            if not (self._drainer and self._drainer.is_alive()):
                self._drainer = threading.Thread(target=self._drain, args=(directory,), name="syncd-drain")
                self._drainer.start()

    def flush(self) -> None:
        with self._flushing:
            failure, self._drain_failure = self._drain_failure, None
            if failure:
                self.everything = True
                raise failure
            with self._lock:
                files, directories, everything = self._files, self._directories, self.everything
                self._files, self._directories, self.everything = set(), set(), False
                everything, self.untouched = everything or self.untouched, False
            try:
                if everything or not self._flush_each(files, directories):
                    self._flush_all()
            except BaseException:
                self.everything = True
                raise

    def _drain(self, directory: bytes) -> None:
        with self._flushing, suppress(Transient):  # The root may have been closed meanwhile.
            try:
                self._flush_each(set(), {directory})
            except OSError as error:
                self._drain_failure = error

    def _flush_each(self, files: set[bytes], directories: set[bytes]) -> bool:
        """False if one has been moved or cannot be opened."""
        for path in (*files, *directories):
            try:
                if path in files:
                    descriptor, _ = open_regular(self._root, path)
                else:
                    descriptor = self._root.open_readable(path)
            except (OSError, Changed):
                return False
            try:
                os.fsync(descriptor)
            except OSError as error:
                if error.errno not in syscalls.UNSUPPORTED:
                    raise
                return False
            finally:
                os.close(descriptor)
        return True

    def _flush_all(self) -> None:
        handle = self._root.handle()
        try:
            syscalls.sync_file_system(handle.descriptor)
        except OSError as error:
            if error.errno != errno.ENOSYS:
                raise
            os.sync()
