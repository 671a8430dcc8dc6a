"""What a storage plugin provides.

Paths are bytes, relative to the root, joined by `/`, with no empty, `.` or `..` part; the root is `b""`.
`.syncd/` belongs to the core, which keeps `marker` and `history/` there. A plugin may keep what it needs
under any other name in it.

Obligations on every operation:

- It blocks until done, and is safe to call from several threads at once.
- It raises only the four errors of `syncd.storage.errors`.
- It never follows a symlink, in any part of a path, and never opens a special file.
- `expect` is the stamp that the caller last saw, or None for "nothing is there". If the path holds anything
  else, or is absent against expectation, it raises `Changed` and alters nothing.
- Missing directories above a target under `.syncd/` are made on the way. Elsewhere the core makes them first.
- What it writes may be lost in a crash until `flush` returns.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from pathlib import Path
from typing import ClassVar, Protocol

import msgspec
from pydantic import BaseModel, ConfigDict

from syncd.storage.errors import StorageError

PRIVATE = b".syncd"


class EntryKind(Enum):
    FILE = auto()
    DIRECTORY = auto()
    SYMLINK = auto()
    SPECIAL = auto()


class Entry(msgspec.Struct, frozen=True, gc=False):
    """What one path holds."""

    kind: EntryKind
    stamp: bytes
    """Short, opaque, never empty, and the same from every operation. It changes whenever the kind, content,
    mode or mtime does. A directory's stamp does not change with its children or its mtime. A storage that
    cannot show some kind of change must say so in its documentation."""
    size: int = 0
    mtime_ns: int = 0
    mode: int | None = None
    """Permission bits, 0o777 at most; None where none is known."""
    target: bytes = b""
    """A symlink's text."""
    fresh: bool = False
    """The stamp is so recent that another write could leave it the same."""


class Listing(msgspec.Struct, frozen=True, gc=False):
    """One directory: the stamp of each name in it, or why it could not be read."""

    directory: bytes
    stamps: dict[bytes, bytes]
    error: StorageError | None = None


class SmallFile(msgspec.Struct, frozen=True, gc=False):
    """A whole draft, for `stage_many`."""

    name: str
    content: bytes | memoryview
    mode: int
    mtime_ns: int


@dataclass(frozen=True)
class Capabilities:
    watching: bool = False
    symlinks: bool = False
    modes: bool = False
    mtime_precision_ns: int = 1
    folds_names: bool = False
    """Names that differ only by case or Unicode form are one name."""
    atomic_replace: bool = True
    """`publish` over a file never shows a gap."""
    server_side_move: bool = True
    """`move` carries no content through this machine."""
    concurrency: int = 1
    """How many operations are worth running at once. Above 1, each is taken to cost a round trip."""


class Reader(ABC):
    """One open regular file."""

    entry: Entry
    """The file as it was when opened."""

    @abstractmethod
    def read(self, offset: int, size: int) -> bytes:
        """That range, shorter only at the end of the file. May raise `Changed`."""

    @abstractmethod
    def unchanged(self) -> bool:
        """Whether all that was read belongs to `entry`."""

    @abstractmethod
    def close(self) -> None: ...

    def release(self, offset: int, size: int) -> None:  # noqa: B027
        """A hint that this range will not be read again soon, and need not be cached. Never raises."""


class Draft(ABC):
    """A file being written out of sight, front to back, in bounded memory. One thread uses it at a time."""

    size: int
    """Bytes held so far: more than 0 at the start only when resumed."""

    @abstractmethod
    def read(self, offset: int, size: int) -> bytes:
        """A range of what a resumed draft already holds."""

    @abstractmethod
    def write(self, data: bytes | memoryview) -> None:
        """Append. `data` may be reused once this returns."""

    @abstractmethod
    def finish(self, mode: int, mtime_ns: int) -> None:
        """Close the draft, ready for `publish`."""

    @abstractmethod
    def close(self) -> None:
        """Let go of an unfinished draft, keeping its bytes for a resume if possible. Never raises."""

    def release(self, offset: int, size: int) -> None:  # noqa: B027
        """As for a `Reader`."""


class Hint(Enum):
    """What a watcher knows about a path."""

    WRITING = auto()
    """It is being written, and more is likely to follow."""
    DONE = auto()
    """It was closed after writing, moved into place, or given new metadata."""
    GONE = auto()
    """It was removed or moved away."""
    TREE = auto()
    """Anything at or below it may have changed. For the root: events were lost."""


class WatchListener(Protocol):
    """Called from any thread; returns at once."""

    def changed(self, path: bytes, hint: Hint) -> None: ...

    def degraded(self, reason: str) -> None:
        """Changes can no longer all be reported, so the core must poll."""


class Options(BaseModel):
    """Base of a plugin's `[storage.SCHEME]` table."""

    model_config = ConfigDict(extra="forbid", frozen=True, hide_input_in_errors=True, defer_build=True)


class Storage(ABC):
    """One root. Registered in the `syncd.storage` entry point group under its URL scheme."""

    options_model: ClassVar[type[Options]] = Options

    capabilities: Capabilities
    """Set by `__init__`, and final once `connect` has returned. `connect` does not change `concurrency`."""

    location: str
    """The root as a URL without secrets, aliases resolved. A root inside another extends it by `/...`."""

    poll_seconds: float = 30.0
    """How often to look for changes when not watching."""

    @abstractmethod
    def __init__(self, url: str, options: Options, scratch: Path) -> None:
        """Check `url`, raising `ValueError` with the fix if it is wrong. Touch nothing yet.

        `url` is as the user wrote it, or an absolute path for the `file` plugin. `scratch` is a local
        directory for this root alone, which lasts across restarts; make it if you need it.
        """

    @abstractmethod
    def connect(self, *, create: bool = False, read_only: bool = False) -> None:
        """Reach the root, making it only if `create`. With `read_only`, write nothing, not even a probe.

        Called before anything else, and again after a `Transient` error. An absent root is `NoRoot`.
        """

    @abstractmethod
    def close(self) -> None:
        """Stop watching and release everything. `connect` may follow."""

    @abstractmethod
    def stat(self, path: bytes) -> Entry:
        """What `path` holds. `stat(b"")` raises `Transient` if the root is gone, or known to be another."""

    @abstractmethod
    def walk(self, top: bytes, descend: Callable[[bytes], bool]) -> Iterator[Listing]:
        """List `top` and each directory below it, once each, without recursion. Absent `top`: `Missing`.

        Either yield each directory before asking `descend` about the ones in it, and skip those it
        declines; or ignore `descend` and yield all in any order. Walking the root leaves out `.syncd`.
        """

    @abstractmethod
    def open(self, path: bytes) -> Reader:
        """Open a regular file. Any other kind is `Changed`."""

    @abstractmethod
    def stage(self, name: str, *, resume: bool = False) -> Draft:
        """Start the draft `name` (letters, digits and `-`), empty unless `resume` finds one to go on with."""

    @abstractmethod
    def stage_link(self, name: str, target: bytes, mtime_ns: int) -> None:
        """Make a finished draft that is a symlink."""

    @abstractmethod
    def drafts(self) -> dict[str, int]:
        """The drafts that are held, each with the time it was last written, in nanoseconds since 1970."""

    @abstractmethod
    def discard(self, name: str) -> None:
        """Drop a draft, if there is one."""

    @abstractmethod
    def publish(self, name: str, path: bytes, expect: bytes | None, keep: bytes | None = None) -> Entry:
        """Put a finished draft at `path`, whole or not at all, in place of a file, a link or nothing.

        What it replaces ends up at `keep`, an unused path under `.syncd/`, and is at one of the two paths
        at every moment. The result describes the draft as published, never a later writer's file.
        """

    @abstractmethod
    def make_directory(self, path: bytes, mode: int) -> Entry:
        """Make one directory where nothing is. The core can fill it whatever its mode."""

    @abstractmethod
    def set_metadata(self, path: bytes, expect: bytes, mode: int, mtime_ns: int) -> Entry:
        """Set a file's mode and mtime, a directory's mode, or a link's mtime."""

    @abstractmethod
    def move(self, source: bytes, target: bytes, expect: bytes) -> Entry:
        """Move a file or link, with its metadata, to where nothing is."""

    @abstractmethod
    def remove(self, path: bytes, expect: bytes) -> None:
        """Remove a file, a link or an empty directory. A directory that holds anything is `Changed`."""

    @abstractmethod
    def flush(self) -> None:
        """Make every change so far survive a crash, and the content of every finished draft that is then
        published. A draft that is not may come back unfinished, or not at all.

        Straight after `connect`, it covers what an earlier process left unflushed, if the storage can.
        """

    def watch(self, listener: WatchListener) -> None:
        """Report changes outside `.syncd/` from now until `close`. Called only if `watching` is declared."""
        raise NotImplementedError

    # Optional shortcuts for many small files. Each may pass over any of them, for any reason, leaving it as
    # it was. The core then takes that file through the operations above, which say what is wrong. So for
    # well-formed names and paths, these raise nothing but `Transient`.

    def read_many(self, paths: Sequence[bytes], largest: int) -> list[tuple[Entry, bytes] | None]:
        """Each regular file of at most `largest` bytes, with all the content that belongs to its entry."""
        return [None] * len(paths)

    def stage_many(self, files: Sequence[SmallFile]) -> list[bool]:
        """Make finished drafts, and say which were made."""
        return [False] * len(files)

    def publish_many(self, targets: Sequence[tuple[str, bytes]]) -> list[Entry | None]:
        """`publish` each draft at its path, where nothing is expected."""
        return [None] * len(targets)
