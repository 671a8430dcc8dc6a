"""The person who works in a `MemoryStorage`, behind the core's back."""

import threading
from dataclasses import replace
from typing import NamedTuple

from syncd.storage.contract import EntryKind, Hint, WatchListener
from syncd.storage.errors import Changed, Missing, Permanent
from syncd.storage.memory.disk import ROOT, Disk, Link, Node
from syncd.storage.paths import is_private, lineage, shown, split


class Item(NamedTuple):
    kind: EntryKind
    content: bytes
    """A file's bytes or a link's text."""
    mode: int | None
    mtime_ns: int


class User:
    """Each action makes missing directories on its way, and raises a `StorageError` if it is impossible.

    With `durable=False` it can be lost in a crash, until the storage is next flushed.
    """

    def __init__(self, disk: Disk, lock: "threading.RLock") -> None:
        self._disk = disk
        self._lock = lock
        self.listener: WatchListener | None = None

    def write(
        self,
        path: bytes,
        content: bytes,
        *,
        mode: int | None = None,
        mtime_ns: int | None = None,
        durable: bool = True,
    ) -> None:
        """Overwrite a file in place, or make one in place of a link or of nothing."""
        with self._lock:
            link = self._disk.find(path)
            if link and self._disk.node(link.inode).kind is EntryKind.FILE:
                inode = link.inode
            else:
                inode = self._create(path, Node(EntryKind.FILE, mode=0o644, mtime_ns=self._disk.clock()))
            mode = self._disk.node(inode).mode if mode is None else mode
            mtime_ns = self._disk.clock() if mtime_ns is None else mtime_ns
            self._disk.update(inode, Node(EntryKind.FILE, content, mode, mtime_ns), durable)
            self._done(path, Hint.DONE, durable)

    def mkdir(self, path: bytes, mode: int = 0o755, *, durable: bool = True) -> None:
        """Make a directory in place of a file, a link or nothing. One that is there already stays."""
        with self._lock:
            if not self._is_directory(path):
                self._create(path, Node(EntryKind.DIRECTORY, mode=mode))
            self._done(path, Hint.TREE, durable)

    def symlink(self, path: bytes, target: bytes, *, durable: bool = True) -> None:
        if not self._disk.capabilities.symlinks:
            raise Permanent("this storage cannot hold symlinks")
        with self._lock:
            self._create(path, Node(EntryKind.SYMLINK, target, mtime_ns=self._disk.clock()))
            self._done(path, Hint.DONE, durable)

    def special(self, path: bytes, *, durable: bool = True) -> None:
        """Make something like a FIFO."""
        with self._lock:
            self._create(path, Node(EntryKind.SPECIAL))
            self._done(path, Hint.DONE, durable)

    def delete(self, path: bytes, *, durable: bool = True) -> None:
        """Remove anything, a whole tree included."""
        with self._lock:
            self._existing(path)
            self._disk.relink({path: None})
            self._done(path, Hint.GONE, durable)

    def rename(self, source: bytes, target: bytes, *, durable: bool = True) -> None:
        """Move anything, a whole tree included, in place of a file, a link or nothing."""
        with self._lock:
            link = self._existing(source)
            if any(self._disk.find(above) == link for above in lineage(target)[:-1]):
                raise Changed(f"{shown(source)} cannot be moved into itself")
            if self._disk.find(target) != link:
                self._make_way(target)
            self._disk.relink({source: None} | {target: link.inode})
            self._done(source, Hint.GONE, durable)
            self._done(target, Hint.TREE if self._is_directory(target) else Hint.DONE, durable)

    def chmod(self, path: bytes, mode: int, *, durable: bool = True) -> None:
        with self._lock:
            inode = self._existing(path).inode
            self._disk.update(inode, replace(self._disk.node(inode), mode=mode), durable)
            self._done(path, Hint.DONE, durable)

    def read(self, path: bytes) -> bytes:
        with self._lock:
            return self._disk.node(self._existing(path).inode).content

    def snapshot(self, *, private: bool = False) -> dict[bytes, Item]:
        """Every path and what it holds, in order; those in `.syncd` only if `private`."""
        with self._lock:
            return {
                path: item_of(self._disk, link)
                for path, link in sorted(self._disk.tree(b"", ROOT))
                if private or not is_private(path)
            }

    def notify(self, path: bytes, hint: Hint) -> None:
        if self.listener and not is_private(path):
            self.listener.changed(path, hint)

    def _done(self, path: bytes, hint: Hint, durable: bool) -> None:
        if durable:
            self._disk.flush_names(path)
        self.notify(path, hint)

    def _existing(self, path: bytes) -> Link:
        split(path)
        link = self._disk.find(path)
        if link is None:
            raise Missing(f"{shown(path)}: no such file or directory")
        return link

    def _is_directory(self, path: bytes) -> bool:
        link = self._disk.find(path)
        return link is not None and self._disk.node(link.inode).kind is EntryKind.DIRECTORY

    def _make_way(self, path: bytes) -> None:
        if self._is_directory(path):
            raise Changed(f"{shown(path)} is a directory")
        for directory in lineage(split(path)[0]):
            if self._disk.find(directory) is None:
                self._disk.relink({directory: self._disk.allocate(Node(EntryKind.DIRECTORY))})
                self.notify(directory, Hint.TREE)
        self._disk.route(path)

    def _create(self, path: bytes, node: Node) -> int:
        self._make_way(path)
        inode = self._disk.allocate(node)
        self._disk.relink({path: inode})
        return inode


def item_of(disk: Disk, link: Link) -> Item:
    node = disk.node(link.inode)
    has_mode = disk.capabilities.modes and node.kind is not EntryKind.SYMLINK
    return Item(node.kind, node.content, node.mode if has_mode else None, node.mtime_ns)
