"""What a transfer needs from its caller, and what it reports back."""

from dataclasses import dataclass
from enum import StrEnum
from typing import Protocol

from syncd.errors import SyncdError


class Unreadable(SyncdError):
    """A file changed or failed while it was read. Only that file drops out of its batch."""


class Content(Protocol):
    """A file's bytes, read by range."""

    @property
    def size(self) -> int: ...

    def read(self, offset: int, size: int) -> bytes:
        """Exactly that range, which must lie within the file, or `Unreadable`."""

    def saved_chunks(self) -> bytes | None:
        """The packed chunk list that a `ChunkLister` made of these bytes, if one was kept."""


class Sink(Protocol):
    """Takes a rebuilt file front to back. It checks the result itself, and has no failures of its own."""

    def write(self, data: bytes | memoryview) -> None: ...


@dataclass(slots=True)
class Wanted:
    """One file as the receiver sees it."""

    size: int
    basis: Content | None
    sink: Sink


class Method(StrEnum):
    IBLT = "iblt"
    SLIDE = "slide"
    REFINE = "refine"
    WHOLE = "whole"
    LOCAL = "local"


@dataclass(slots=True)
class Outcome:
    """How one file went.

    Both sides report the same, unless the basis fails while the file is written: the sender has spoken last
    by then, so only the receiver knows.
    """

    complete: bool
    """All its bytes were produced. Only the caller's whole-file hash says that they are the right ones."""
    methods: tuple[Method, ...]
    wire_bytes: int
    """Its share of the batch's messages, both ways; an estimate where files share a compressed stream."""
