"""The storage contract on a simulated disk."""

import random
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import count
from pathlib import Path

from syncd.storage.contract import (
    PRIVATE,
    Capabilities,
    Draft,
    Entry,
    EntryKind,
    Hint,
    Listing,
    Options,
    Reader,
    Storage,
    WatchListener,
)
from syncd.storage.errors import Changed, Missing, Permanent, Transient
from syncd.storage.memory.disk import DRAFTS, Disk, Link, Node
from syncd.storage.memory.user import User, item_of
from syncd.storage.paths import draft_name, is_private, join, lineage, shown, split

LIKE_A_DISK = Capabilities(symlinks=True, modes=True)
_NAME_MAX = 255


class MemoryStorage(Storage):
    """A storage that does the same on every run: it reads no clock and draws no random number of its own.

        storage = MemoryStorage(capabilities=Capabilities(folds_names=True), clock=lambda: now_ns)
        storage.connect()
        storage.user.write(b"docs/a", b"text", durable=False)
        storage.crash(random.Random(seed))
        storage.connect()

    `capabilities` are obeyed: names fold, mtimes round down, links are refused, modes are not shown. With
    `watching`, every change calls the listener before it returns. `clock` gives nanoseconds since 1970; the
    default counts its own calls. Stamps never repeat, so no entry is `fresh`.

    `user` edits and inspects the tree from outside, connected or not: see `User`.

    `before`, if set, is called with each operation's name and path just before it acts. The names are those
    of the methods, with `read` and `unchanged` for a reader, `write` and `finish` for a draft, and `walk`
    once for each directory. A draft's operations pass its name as the path, except for `publish`. The hook
    may act as the user, call `crash`, or raise; if it raises, the operation does nothing. A `Permanent`
    raised for `walk` becomes that listing's error.

    `crash` is a power cut. Then every operation is `Transient` until `connect`, and for ever on the readers
    and drafts that were open. For a killed process, which loses no writes, just `close` and `connect`.
    """

    def __init__(
        self,
        url: str = "memory://",
        options: Options | None = None,
        scratch: Path | None = None,
        *,
        capabilities: Capabilities = LIKE_A_DISK,
        clock: Callable[[], int] | None = None,
    ) -> None:
        self.location = url
        self.capabilities = capabilities
        self.before: Callable[[str, bytes], None] | None = None
        self._lock = threading.RLock()
        self._disk = Disk(capabilities, clock or count(10**18, 10**6).__next__)
        self._connected = False
        self._read_only = False
        self._life = 0
        self.user = User(self._disk, self._lock)

    def crash(self, rng: random.Random) -> None:
        """Lose a random part of what was not flushed.

        Any rename may be lost, along with what depended on it, but none is half done. A file's content may be
        lost or cut short, even where its rename survives.
        """
        with self._lock:
            self._disk.crash(rng)
            self.close()

    def connect(self, *, create: bool = False, read_only: bool = False) -> None:
        if self.before:
            self.before("connect", b"")
        self._connected = True
        self._read_only = read_only

    def close(self) -> None:
        self._connected = False
        self._life += 1
        self.user.listener = None

    def stat(self, path: bytes) -> Entry:
        with self._operation("stat", path):
            return self._entry(self._existing(path))

    def walk(self, top: bytes, descend: Callable[[bytes], bool]) -> Iterator[Listing]:
        pending = [top]
        while pending:
            directory = pending.pop()
            try:
                entries = self._list(directory)
            except (Missing, Permanent) as error:
                if directory == top and isinstance(error, Missing):
                    raise
                yield Listing(directory, {}, error)
                continue
            yield Listing(directory, {name: entry.stamp for name, entry in entries.items()})
            below = [name for name, entry in entries.items() if entry.kind is EntryKind.DIRECTORY]
            pending.extend(filter(descend, (join(directory, name) for name in below)))

    def open(self, path: bytes) -> Reader:
        with self._operation("open", path):
            link = self._existing(path)
            if self._disk.node(link.inode).kind is not EntryKind.FILE:
                raise Changed(f"{shown(path)} is not a regular file")
            return _MemoryReader(self, path, link)

    def stage(self, name: str, *, resume: bool = False) -> Draft:
        key = draft_name(name)
        with self._operation("stage", key, writes=True):
            link = self._disk.at((DRAFTS, key))
            if resume and link and self._disk.node(link.inode).kind is EntryKind.FILE:
                return _MemoryDraft(self, key, link.inode)
            inode = self._disk.allocate(Node(EntryKind.FILE, mode=0o600, mtime_ns=self._disk.clock()))
            self._disk.relink({}, {key: inode})
            return _MemoryDraft(self, key, inode)

    def stage_link(self, name: str, target: bytes, mtime_ns: int) -> None:
        key = draft_name(name)
        with self._operation("stage_link", key, writes=True):
            if not self.capabilities.symlinks:
                raise Permanent("this storage cannot hold symlinks")
            node = Node(EntryKind.SYMLINK, target, mtime_ns=mtime_ns)
            self._disk.relink({}, {key: self._disk.allocate(node)})

    def drafts(self) -> dict[str, int]:
        with self._operation("drafts", b""):
            links = self._disk.children(DRAFTS)
            return {link.name.decode(): self._disk.node(link.inode).written_ns for link in links}

    def discard(self, name: str) -> None:
        key = draft_name(name)
        with self._operation("discard", key, writes=True):
            self._disk.relink({}, {key: None})

    def publish(self, name: str, path: bytes, expect: bytes | None, keep: bytes | None = None) -> Entry:
        key = draft_name(name)
        with self._operation("publish", path, writes=True):
            draft = self._disk.at((DRAFTS, key))
            if draft is None:
                raise Changed(f"the draft for {shown(path)} is gone")
            names: dict[bytes, int | None] = {path: draft.inode}
            if expect is None:
                self._make_way(path)
            else:
                old = self._expected_leaf(path, expect)
                if keep is not None:
                    self._make_way(keep)
                    names[keep] = old.inode
            self._disk.relink(names, {key: None})
            return self._done(path)

    def make_directory(self, path: bytes, mode: int) -> Entry:
        with self._operation("make_directory", path, writes=True):
            self._make_way(path)
            self._disk.relink({path: self._disk.allocate(Node(EntryKind.DIRECTORY, mode=mode))})
            return self._done(path)

    def set_metadata(self, path: bytes, expect: bytes, mode: int, mtime_ns: int) -> Entry:
        with self._operation("set_metadata", path, writes=True):
            inode = self._expected(path, expect).inode
            node = self._disk.node(inode)
            mtime_ns = node.mtime_ns if node.kind is EntryKind.DIRECTORY else mtime_ns
            self._disk.update(inode, replace(node, mode=mode, mtime_ns=mtime_ns))
            return self._done(path)

    def move(self, source: bytes, target: bytes, expect: bytes) -> Entry:
        with self._operation("move", source, writes=True):
            link = self._expected_leaf(source, expect)
            self._make_way(target)
            self._disk.relink({source: None, target: link.inode})
            self.user.notify(source, Hint.GONE)
            return self._done(target)

    def remove(self, path: bytes, expect: bytes) -> None:
        with self._operation("remove", path, writes=True):
            if self._disk.children(self._expected(path, expect).inode):
                raise Changed(f"{shown(path)} is not empty")
            self._disk.relink({path: None})
            self.user.notify(path, Hint.GONE)

    def flush(self) -> None:
        with self._operation("flush", b""):
            self._disk.flush()

    def watch(self, listener: WatchListener) -> None:
        self.user.listener = listener

    @contextmanager
    def _operation(
        self, name: str, path: bytes, writes: bool = False, life: int | None = None
    ) -> Iterator[None]:
        if self.before:
            self.before(name, path)
        with self._lock:
            if not self._connected or life not in (None, self._life):
                raise Transient(f"{self.location} is not connected")
            if writes and self._read_only:
                raise Permanent(f"{self.location} is open for reading only")
            if path or writes:
                split(path)
            yield

    def _list(self, directory: bytes) -> dict[bytes, Entry]:
        with self._operation("walk", directory):
            inode = self._existing(directory).inode
            if self._disk.node(inode).kind is not EntryKind.DIRECTORY:
                raise Missing(f"{shown(directory)}: no such directory")
            links = self._disk.children(inode)
            return {link.name: self._entry(link) for link in links if directory or link.name != PRIVATE}

    def _entry(self, link: Link) -> Entry:
        kind, content, mode, mtime_ns = item_of(self._disk, link)
        if kind is EntryKind.DIRECTORY:
            return Entry(kind, b"d%d.%o" % (link.inode, mode or 0), 0, mtime_ns, mode)
        stamp = b"f%d.%d" % (self._disk.node(link.inode).version, link.version)
        return Entry(kind, stamp, len(content), mtime_ns, mode, content if kind is EntryKind.SYMLINK else b"")

    def _done(self, path: bytes) -> Entry:
        entry = self._entry(self._existing(path))
        self.user.notify(path, Hint.DONE)
        return entry

    def _existing(self, path: bytes) -> Link:
        link = self._disk.find(path)
        if link is None:
            raise Missing(f"{shown(path)}: no such file or directory")
        return link

    def _expected(self, path: bytes, expect: bytes) -> Link:
        link = self._disk.find(path)
        if link is None or self._entry(link).stamp != expect:
            raise Changed(f"{shown(path)} has changed since it was last seen")
        return link

    def _expected_leaf(self, path: bytes, expect: bytes) -> Link:
        link = self._expected(path, expect)
        if self._disk.node(link.inode).kind not in (EntryKind.FILE, EntryKind.SYMLINK):
            raise Changed(f"{shown(path)} is not a file or a symlink")
        return link

    def _make_way(self, path: bytes) -> None:
        """Check that `path` is free and has a directory to be in."""
        parent, _ = split(path)
        if max(map(len, path.split(b"/"))) > _NAME_MAX:
            raise Permanent(f"{shown(path)}: the name is too long")
        try:
            for directory in lineage(parent) if is_private(path) else ():
                if self._disk.find(directory) is None:
                    self._disk.relink({directory: self._disk.allocate(Node(EntryKind.DIRECTORY, mode=0o700))})
            taken = self._disk.at(self._disk.route(path)[-1])
        except Missing as error:
            raise Changed(str(error)) from error
        if taken:
            raise Changed(f"{shown(path)} exists")


class _MemoryReader(Reader):
    """Like a descriptor, it follows the inode: an edit in place shows in what is read."""

    def __init__(self, storage: MemoryStorage, path: bytes, link: Link) -> None:
        self._storage = storage
        self._life = storage._life
        self._path = path
        self._link = link
        self.entry = storage._entry(link)

    def read(self, offset: int, size: int) -> bytes:
        with self._storage._operation("read", self._path, life=self._life):
            return self._storage._disk.node(self._link.inode).content[offset : offset + size]

    def unchanged(self) -> bool:
        with self._storage._operation("unchanged", self._path, life=self._life):
            return self._storage._entry(self._link).stamp == self.entry.stamp

    def close(self) -> None:
        """Nothing is held."""


class _MemoryDraft(Draft):
    def __init__(self, storage: MemoryStorage, name: bytes, inode: int) -> None:
        self._storage = storage
        self._disk = storage._disk
        self._life = storage._life
        self._name = name
        self._inode = inode
        self.size = len(self._disk.node(inode).content)

    def read(self, offset: int, size: int) -> bytes:
        with self._storage._operation("read", self._name, life=self._life):
            return self._disk.node(self._inode).content[offset : offset + size]

    def write(self, data: bytes | memoryview) -> None:
        with self._storage._operation("write", self._name, life=self._life):
            node = self._disk.node(self._inode)
            self._disk.update(self._inode, replace(node, content=node.content + data))
            self.size += len(data)

    def finish(self, mode: int, mtime_ns: int) -> None:
        with self._storage._operation("finish", self._name, life=self._life):
            self._disk.update(
                self._inode, replace(self._disk.node(self._inode), mode=mode, mtime_ns=mtime_ns)
            )

    def close(self) -> None:
        """Its bytes are on the disk already."""
