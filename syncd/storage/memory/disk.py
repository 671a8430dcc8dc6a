"""A file system in two copies: what programs see, and what a power cut would leave.

Between them lies a log of steps. A step either changes names, atomically, or changes one inode. A change of
names needs the earlier steps that touched those names or the directories above them, and nothing else: in
particular, not the content of the file that it renames.
"""

import random
import unicodedata
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from itertools import count
from typing import NamedTuple

from syncd.storage.contract import Capabilities, EntryKind
from syncd.storage.errors import Missing
from syncd.storage.paths import join, shown

ROOT = 0
DRAFTS = 1
"""A directory that no path leads to."""

Slot = tuple[int, bytes]
"""A directory's inode, and a name in it as the file system compares it."""


@dataclass(frozen=True)
class Node:
    kind: EntryKind
    content: bytes = b""
    mode: int = 0o755
    mtime_ns: int = 0
    version: int = 0
    written_ns: int = 0


class Link(NamedTuple):
    name: bytes
    inode: int
    version: int
    """A rename changes a file's stamp, as it changes a ctime."""


@dataclass(eq=False)
class _Step:
    links: dict[Slot, Link | None] = field(default_factory=dict)
    node: tuple[int, Node] | None = None
    needs: list["_Step"] = field(default_factory=list)
    durable: bool = False


@dataclass
class _State:
    nodes: dict[int, Node]
    directories: dict[int, dict[bytes, Link]]

    def apply(self, step: _Step) -> None:
        if step.node:
            self.nodes[step.node[0]] = step.node[1]
        for (directory, key), link in step.links.items():
            names = self.directories.setdefault(directory, {})
            if link is None:
                names.pop(key, None)
            else:
                names[key] = link

    def copy(self) -> "_State":
        return _State(dict(self.nodes), {inode: dict(names) for inode, names in self.directories.items()})


class Disk:
    def __init__(self, capabilities: Capabilities, clock: Callable[[], int]) -> None:
        self.capabilities = capabilities
        self.clock = clock
        self._numbers = count(DRAFTS + 1)
        self._seen = _State(dict.fromkeys((ROOT, DRAFTS), Node(EntryKind.DIRECTORY)), {})
        self._safe = self._seen.copy()
        self._log: list[_Step] = []
        self._last_step: dict[Slot, _Step] = {}

    def node(self, inode: int) -> Node:
        return self._seen.nodes[inode]

    def children(self, directory: int) -> list[Link]:
        return sorted(self._seen.directories.get(directory, {}).values())

    def at(self, slot: Slot) -> Link | None:
        return self._seen.directories.get(slot[0], {}).get(slot[1])

    def route(self, path: bytes) -> list[Slot]:
        """The slots from the root to `path`. The last may be empty; the others hold directories."""
        slots: list[Slot] = []
        directory = ROOT
        for name in path.split(b"/"):
            if slots:
                link = self.at(slots[-1])
                if link is None or self.node(link.inode).kind is not EntryKind.DIRECTORY:
                    raise Missing(f"{shown(path)}: no such file or directory")
                directory = link.inode
            slots.append((directory, self._key(name)))
        return slots

    def find(self, path: bytes) -> Link | None:
        try:
            return self.at(self.route(path)[-1]) if path else Link(b"", ROOT, 0)
        except Missing:
            return None

    def tree(self, top: bytes, inode: int) -> Iterator[tuple[bytes, Link]]:
        pending = [(top, inode)]
        while pending:
            directory, inode = pending.pop()
            for link in self.children(inode):
                yield join(directory, link.name), link
                pending.append((join(directory, link.name), link.inode))

    def allocate(self, node: Node) -> int:
        """A new inode. Nothing leads to it yet, so it may as well be durable."""
        inode = next(self._numbers)
        self._seen.nodes[inode] = self._safe.nodes[inode] = self._written(node)
        return inode

    def update(self, inode: int, node: Node, durable: bool = False) -> None:
        self._take(_Step(node=(inode, self._written(node)), durable=durable))

    def relink(self, names: dict[bytes, int | None], drafts: dict[bytes, int | None] | None = None) -> None:
        """In one atomic step, point each path and each draft's name at an inode or at nothing."""
        step = _Step()
        routes = [(self.route(path), path.rpartition(b"/")[2], inode) for path, inode in names.items()]
        routes += [([(DRAFTS, name)], name, inode) for name, inode in (drafts or {}).items()]
        for route, name, inode in routes:
            step.needs += self._steps_at(route)
            if (old := self.at(route[-1])) and self.node(old.inode).kind is EntryKind.DIRECTORY:
                step.needs += [last for slot, last in self._last_step.items() if slot[0] == old.inode]
            step.links[route[-1]] = None if inode is None else Link(name, inode, next(self._numbers))
        self._last_step.update(dict.fromkeys(step.links, step))
        self._take(step)

    def flush_names(self, path: bytes) -> None:
        """Make `path` lead, after any crash, to where it leads now."""
        pending = self._steps_at(self.route(path))
        while pending:
            step = pending.pop()
            if not step.durable:
                step.durable = True
                pending += step.needs

    def flush(self) -> None:
        for step in self._log:
            self._safe.apply(step)
        self._log.clear()
        self._last_step.clear()

    def crash(self, rng: random.Random) -> None:
        survival = rng.choice((0.0, 0.5, 0.9, 1.0))
        survivors: set[_Step] = set()
        flushed_content: dict[int, bytes] = {}
        for step in self._log:
            if step.durable or (rng.random() < survival and survivors.issuperset(step.needs)):
                survivors.add(step)
                if step.node and step.durable:
                    flushed_content.pop(step.node[0], None)
                elif step.node:
                    flushed_content.setdefault(step.node[0], self._safe.nodes[step.node[0]].content)
                self._safe.apply(step)
        for inode, flushed in flushed_content.items():
            self._perhaps_tear(inode, flushed, rng)
        self._log.clear()
        self._last_step.clear()
        self._seen = self._safe.copy()

    def _perhaps_tear(self, inode: int, flushed: bytes, rng: random.Random) -> None:
        """A file's metadata can reach the disk ahead of its content."""
        node = self._safe.nodes[inode]
        if node.content != flushed and rng.random() < 0.5:
            shortest = len(flushed) if node.content.startswith(flushed) else 0
            content = node.content[: rng.randint(shortest, len(node.content))]
            self._safe.nodes[inode] = replace(node, content=content, version=next(self._numbers))

    def _steps_at(self, route: list[Slot]) -> list[_Step]:
        return [self._last_step[slot] for slot in route if slot in self._last_step]

    def _take(self, step: _Step) -> None:
        self._seen.apply(step)
        self._log.append(step)

    def _written(self, node: Node) -> Node:
        mtime_ns = node.mtime_ns - node.mtime_ns % self.capabilities.mtime_precision_ns
        version = next(self._numbers)
        return Node(node.kind, node.content, node.mode & 0o777, mtime_ns, version, self.clock())

    def _key(self, name: bytes) -> bytes:
        if not self.capabilities.folds_names:
            return name
        text = unicodedata.normalize("NFD", name.decode(errors="surrogateescape")).casefold()
        return text.encode(errors="surrogateescape")
