"""The operations that alter the tree. Each checks what it expects first, and raises OSError as it comes."""

import os
import stat

from syncd.storage import Changed, Entry
from syncd.storage.paths import is_private, lineage, shown, split
from syncd_plugins.local import renames
from syncd_plugins.local.entries import directory_stamp, entry_of, moved_entry, stamp_of
from syncd_plugins.local.loans import Loans
from syncd_plugins.local.metadata import pinned, set_directory_mode
from syncd_plugins.local.renames import Place, status_at
from syncd_plugins.local.staging import IN_STAGING, Staging


class Changes:
    def __init__(self, staging: Staging, loans: Loans) -> None:
        self._staging = staging
        self._root = staging.root
        self._flusher = staging.flusher
        self._loans = loans

    def publish(self, name: bytes, path: bytes, expect: bytes | None, keep: bytes | None) -> Entry:
        handle = self._staging.handle()
        draft = (handle.descriptor, name)
        drafted = self._staging.finished.get(name) or status_at(draft)
        link = _link_text(draft, drafted)
        target = self._place(path, make=True)
        try:
            if expect is None:
                renames.rename_to_unused(draft, target)
            else:
                self._replace(draft, target, path, expect, keep)
            self._staging.note_published(name, path)
            return self._arrived(target, drafted, link)
        finally:
            os.close(target[0])

    def make_directory(self, path: bytes, mode: int) -> Entry:
        parent, name = self._place(path, make=True)
        try:
            os.mkdir(name, mode & 0o777, dir_fd=parent)
            status = os.lstat(name, dir_fd=parent)
            if status.st_mode & 0o777 != mode & 0o777 and self._staging.modes:
                with pinned(parent, name) as (directory, status):
                    if stat.S_ISDIR(status.st_mode):
                        set_directory_mode(directory, status, mode)
                        status = os.stat(directory)
        finally:
            os.close(parent)
        self._flusher.changed(path.rpartition(b"/")[0], path)
        if not stat.S_ISDIR(status.st_mode):
            raise _changed(path)
        return entry_of(status, self._staging.modes)

    def set_metadata(self, path: bytes, expect: bytes, mode: int, mtime_ns: int) -> Entry:
        modes = self._staging.modes
        place = parent, name = self._place(path)
        try:
            status = self._expected(place, path, expect)
            if stat.S_ISLNK(status.st_mode):
                link = _link_text(place, status)
                os.utime(name, ns=(status.st_atime_ns, mtime_ns), dir_fd=parent, follow_symlinks=False)
                self._flusher.changed(path.rpartition(b"/")[0])
                return entry_of(status_at(place), modes, link)
            with pinned(parent, name) as (file, found):
                if stat.S_ISDIR(found.st_mode) and os.path.samestat(found, status):
                    with self._loans.settled():
                        if modes:
                            set_directory_mode(file, os.stat(file), mode)
                        self._flusher.changed(path)
                        return entry_of(os.stat(file), modes)
                if stamp_of(found) != expect or not stat.S_ISREG(found.st_mode):
                    raise _changed(path)
                if modes and found.st_mode & 0o777 != mode & 0o777:
                    os.chmod(file, mode & 0o777)
                if found.st_mtime_ns != mtime_ns:
                    os.utime(file, ns=(found.st_atime_ns, mtime_ns))
                self._flusher.changed(file=path)
                # The new mtime could hide a write of this very instant, so the entry comes out fresh.
                return entry_of(os.stat(file), modes)
        finally:
            os.close(parent)

    def move(self, source_path: bytes, target_path: bytes, expect: bytes) -> Entry:
        source = self._place(source_path)
        try:
            status = self._expected_leaf(source, source_path, expect)
            link = _link_text(source, status)
            target = self._place(target_path, make=True)
            try:
                if not renames.move(source, target, status):
                    raise _changed(source_path)
                self._flusher.moved(source_path, target_path)
                return self._arrived(target, status, link)
            finally:
                os.close(target[0])
        finally:
            os.close(source[0])

    def remove(self, path: bytes, expect: bytes) -> None:
        place = parent, name = self._place(path)
        try:
            status = self._expected(place, path, expect)
            if stat.S_ISDIR(status.st_mode):
                os.rmdir(name, dir_fd=parent)
            elif is_private(path):
                # No user writes here, and pruning history must work on a full disk.
                os.unlink(name, dir_fd=parent)
            else:
                handle = self._staging.handle()
                aside = _aside_name()
                if not renames.move(place, (handle.descriptor, aside), status):
                    raise _changed(path)
                os.unlink(aside, dir_fd=handle.descriptor)
        finally:
            os.close(parent)
        self._flusher.removed(path)

    def _replace(self, draft: Place, target: Place, path: bytes, expect: bytes, keep: bytes | None) -> None:
        status = self._expected_leaf(target, path, expect)
        kept_path = keep or IN_STAGING + _aside_name()
        kept = self._place(kept_path, make=True)
        try:
            if not renames.replace(draft, target, kept, status):
                raise _changed(path)
            self._flusher.moved(path, kept_path)
            if keep is None:
                os.unlink(kept[1], dir_fd=kept[0])
                self._flusher.removed(kept_path)
        finally:
            os.close(kept[0])

    def _place(self, path: bytes, make: bool = False) -> Place:
        """The caller closes the descriptor."""
        parent, name = split(path)
        try:
            return self._root.directory(parent), name
        except FileNotFoundError:
            if not (make and is_private(parent)):
                raise
        descriptor = self._root.make_private_directory(parent)
        self._flusher.changed(*lineage(parent))
        return descriptor, name

    def _expected(self, place: Place, path: bytes, expect: bytes) -> os.stat_result:
        status = status_at(place)
        if stat.S_ISDIR(status.st_mode):
            stamp = directory_stamp(status.st_ino, self._loans.true_mode(path, status))
        else:
            stamp = stamp_of(status)
        if stamp != expect:
            raise _changed(path)
        return status

    def _expected_leaf(self, place: Place, path: bytes, expect: bytes) -> os.stat_result:
        status = self._expected(place, path, expect)
        if not (stat.S_ISREG(status.st_mode) or stat.S_ISLNK(status.st_mode)):
            raise Changed(f"{shown(path)} is not a file or a symlink")
        return status

    def _arrived(self, place: Place, before: os.stat_result, link: bytes) -> Entry:
        try:
            after = os.lstat(place[1], dir_fd=place[0])
        except OSError:
            after = before
        return moved_entry(before, after, self._staging.modes, link)


def _link_text(place: Place, status: os.stat_result) -> bytes:
    return os.readlink(place[1], dir_fd=place[0]) if stat.S_ISLNK(status.st_mode) else b""


def _aside_name() -> bytes:
    """For a file on its way out. After a crash it is a draft that nobody resumes, and expires as one."""
    return b"aside-" + os.urandom(8).hex().encode()


def _changed(path: bytes) -> Changed:
    return Changed(f"{shown(path)} has changed since it was last seen")
