"""The storage contract on a local directory. This module reads; `changes` writes."""

import errno
import os
import stat
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TypeVar
from urllib.parse import quote, unquote

from syncd.storage import (
    PRIVATE,
    Changed,
    Draft,
    Entry,
    Hint,
    Listing,
    Missing,
    Options,
    Permanent,
    Reader,
    SmallFile,
    Storage,
    Transient,
    WatchListener,
)
from syncd.storage.paths import draft_name, join, shown, split
from syncd_plugins.local import bulk
from syncd_plugins.local.changes import Changes
from syncd_plugins.local.entries import directory_entry, entry_of
from syncd_plugins.local.flusher import Flusher
from syncd_plugins.local.listing import list_directory
from syncd_plugins.local.loans import Loans
from syncd_plugins.local.probe import USUAL, capabilities_of
from syncd_plugins.local.reader import LocalReader
from syncd_plugins.local.root import Root
from syncd_plugins.local.staging import STAGING, Staging
from syncd_plugins.local.watching import Watcher, start_watching

T = TypeVar("T")


class LocalStorage(Storage):
    def __init__(self, url: str, options: Options, scratch: Path) -> None:
        self._root = Root(_path_of(url))
        self._scratch = scratch
        self._read_only = False
        self._flusher = flusher = Flusher(self._root)
        self._staging = Staging(self._root, flusher)
        self._loans = Loans(self._root, flusher)
        self._changes = Changes(self._staging, self._loans)
        self._watcher: Watcher | None = None
        self._listener: WatchListener | None = None
        self.capabilities = USUAL
        self.location = "file://" + quote(os.fsencode(os.path.realpath(self._root.path)).rstrip(b"/"))

    def connect(self, *, create: bool = False, read_only: bool = False) -> None:
        same_root = self._root.open(create and not read_only)
        self._staging.release()
        self._read_only = read_only
        self.capabilities = capabilities_of(self._root, self._scratch, read_only)
        self._staging.modes = self.capabilities.modes
        try:
            self._loans.recover(read_only)
        except OSError as error:
            raise self._root.failure(error, PRIVATE, Transient) from error
        self._flusher.untouched = True
        if not same_root and (listener := self._listener):
            self.watch(listener)
            listener.changed(b"", Hint.TREE)

    def close(self) -> None:
        self._unwatch()
        with suppress(OSError, Transient):
            self._loans.close()
        self._root.close()
        self._staging.release()
        self._staging.finished.clear()

    def stat(self, path: bytes) -> Entry:
        modes = self.capabilities.modes
        if not path:
            status = self._root.check()
            self._staging.release_if_moved()
            return directory_entry(status, self._loans.true_mode(path, status), modes)
        parent, name = split(path)
        try:
            directory = self._root.directory(parent)
            try:
                status = os.lstat(name, dir_fd=directory)
                while stat.S_ISLNK(status.st_mode):
                    if (target := _link_text(directory, name)) is not None:
                        return entry_of(status, modes, target)
                    status = os.lstat(name, dir_fd=directory)
            finally:
                os.close(directory)
        except OSError as error:
            raise self._root.failure(error, path) from error
        if stat.S_ISDIR(status.st_mode):
            return directory_entry(status, self._loans.true_mode(path, status), modes)
        return entry_of(status, modes)

    def walk(self, top: bytes, descend: Callable[[bytes], bool]) -> Iterator[Listing]:
        if top:
            split(top)
        pending = [top]
        while pending:
            directory = pending.pop()
            try:
                stamps, below = self._list(directory)
            except OSError as error:
                failure = self._root.failure(error, directory)
                if isinstance(failure, Transient) or (directory == top and isinstance(failure, Missing)):
                    raise failure from error
                yield Listing(directory, {}, failure)
                continue
            if directory == top:
                # A deleted root lists as empty.
                self._root.check()
            yield Listing(directory, stamps)
            pending.extend(filter(descend, below))

    def open(self, path: bytes) -> Reader:
        try:
            return LocalReader(self._root, path, self.capabilities.modes)
        except OSError as error:
            raise self._root.failure(error, path) from error

    def stage(self, name: str, *, resume: bool = False) -> Draft:
        start = self._staging.resume if resume else self._staging.start
        return self._alter((STAGING,), start, draft_name(name))

    def stage_link(self, name: str, target: bytes, mtime_ns: int) -> None:
        if not self.capabilities.symlinks:
            raise Permanent(f"the file system of {self._root.path} cannot hold symlinks")
        self._alter((STAGING,), self._staging.link, draft_name(name), target, mtime_ns)

    def drafts(self) -> dict[str, int]:
        try:
            return self._staging.held()
        except OSError as error:
            raise self._root.failure(error, STAGING) from error

    def discard(self, name: str) -> None:
        self._alter((STAGING,), self._staging.discard, draft_name(name))

    def publish(self, name: str, path: bytes, expect: bytes | None, keep: bytes | None = None) -> Entry:
        return self._alter((path,), self._changes.publish, draft_name(name), path, expect, keep)

    def make_directory(self, path: bytes, mode: int) -> Entry:
        return self._alter((path,), self._changes.make_directory, path, mode)

    def set_metadata(self, path: bytes, expect: bytes, mode: int, mtime_ns: int) -> Entry:
        return self._alter((path,), self._changes.set_metadata, path, expect, mode, mtime_ns)

    def move(self, source: bytes, target: bytes, expect: bytes) -> Entry:
        return self._alter((source, target), self._changes.move, source, target, expect)

    def remove(self, path: bytes, expect: bytes) -> None:
        self._alter((path,), self._changes.remove, path, expect)

    def flush(self) -> None:
        try:
            self._loans.flush()
        except OSError as error:
            raise Transient(f"cannot flush {self._root.path}: {error.strerror}") from error

    def watch(self, listener: WatchListener) -> None:
        self._unwatch()
        self._watcher = start_watching(self._root, listener)
        self._listener = listener

    def read_many(self, paths: Sequence[bytes], largest: int) -> list[tuple[Entry, bytes] | None]:
        return bulk.read_many(self._root, paths, largest, self.capabilities.modes)

    def stage_many(self, files: Sequence[SmallFile]) -> list[bool]:
        with suppress(OSError):
            if self.capabilities.modes and not self._read_only:
                return bulk.stage_many(self._staging, files)
        return super().stage_many(files)

    def publish_many(self, targets: Sequence[tuple[str, bytes]]) -> list[Entry | None]:
        with suppress(OSError):
            if not self._read_only:
                return bulk.publish_many(self._staging, targets)
        return super().publish_many(targets)

    def _unwatch(self) -> None:
        watcher, self._watcher, self._listener = self._watcher, None, None
        if watcher is not None:
            watcher.stop()

    def _list(self, directory: bytes) -> tuple[dict[bytes, bytes], list[bytes]]:
        """The stamp of each name, and the paths of the directories among them."""
        descriptor = self._root.open_readable(directory)
        try:
            stamps, names = list_directory(descriptor)
        finally:
            os.close(descriptor)
        if not directory:
            stamps.pop(PRIVATE, None)
        below = {name: join(directory, name) for name in names if name in stamps}
        if self._loans.ever:
            for name, path in below.items():
                with suppress(Missing, Permanent):
                    stamps[name] = self.stat(path).stamp
        return stamps, list(below.values())

    def _alter(self, paths: tuple[bytes, ...], change: Callable[..., T], *arguments: object) -> T:
        """Make a change to `paths`; if it is refused, once more with permissions on loan."""
        if self._read_only:
            raise Permanent(f"{self._root.path} is open for reading only")
        try:
            try:
                return change(*arguments)
            except PermissionError as error:
                if error.errno != errno.EACCES:
                    raise
            with self._loans.lend(paths):
                return change(*arguments)
        except OSError as error:
            self._staging.release_if_moved()
            raise self._root.failure(error, paths[0], Changed) from error
        except OverflowError as error:
            raise Permanent(f"{shown(paths[0])}: the modification time is out of range") from error


def _path_of(url: str) -> str:
    path = url
    if url[:7].lower() == "file://":
        path = unquote(url[7:].removeprefix("localhost"), errors="surrogateescape")
    if not os.path.isabs(path) or "\0" in path:
        raise ValueError(f"{url!r} is not an absolute path: write /directory or file:///directory")
    return path


def _link_text(directory: int, name: bytes) -> bytes | None:
    """None if it is no longer a link."""
    try:
        return os.readlink(name, dir_fd=directory)
    except OSError as error:
        if error.errno != errno.EINVAL:
            raise
        return None
