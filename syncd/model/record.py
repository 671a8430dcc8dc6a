"""One version of one path, and what a replica knows about that path."""

from enum import IntEnum

import msgspec
from xxhash import xxh3_64_digest

from syncd.model import vector as vectors
from syncd.model.paths import MAX_PATH, fault_in
from syncd.model.vector import Vector

HASH_BYTES = 32
FINGERPRINT_BYTES = 8
MAX_SIZE = 2**50
MAX_AUTHOR = 255
EARLIEST_MTIME, LATEST_MTIME = -(2**63), 2**64 - 1
"""The years 1677 to 2554, in nanoseconds: the range of a MessagePack integer."""

_encode = msgspec.msgpack.Encoder().encode


class Kind(IntEnum):
    DELETED = 0
    FILE = 1
    SYMLINK = 2
    DIRECTORY = 3


class Record(msgspec.Struct, frozen=True, array_like=True, gc=False):
    path: bytes
    kind: Kind
    size: int = 0
    mtime_ns: int = 0
    mode: int = 0
    """A deleted directory keeps its mode, in case a surviving child brings it back."""
    content: bytes = b""
    """A file's BLAKE3, or a link's target."""
    vector: Vector = ()
    author: str = ""

    @property
    def key(self) -> bytes:
        """What the IBLT holds. It leaves out the mtime, so that separate copies of one tree agree."""
        return xxh3_64_digest(_encode((self.path, self.kind, self.mode, self.content, self.vector)))

    @property
    def has_content(self) -> bool:
        return self.kind is Kind.FILE or self.kind is Kind.SYMLINK

    @property
    def fingerprint(self) -> bytes | None:
        """A short name for the content, to look it up by."""
        if self.kind is Kind.FILE:
            return self.content[:FINGERPRINT_BYTES]
        return xxh3_64_digest(self.content) if self.kind is Kind.SYMLINK else None

    def same_content(self, other: "Record") -> bool:
        # The size too: content that is already here is not fetched, so nothing else would check it.
        return self.kind is other.kind and self.content == other.content and self.size == other.size

    def with_vector(self, vector: Vector) -> "Record":
        return msgspec.structs.replace(self, vector=vector)


def seed_vector(kind: Kind, content: bytes) -> Vector:
    """For what a first scan finds: replicas that start with the same file start with the same version."""
    return vectors.derived(kind, content)


def fault_in_record(record: Record) -> str | None:
    """Why no replica could have made `record`, or None."""
    if fault := fault_in(record.path):
        return fault
    if not 0 <= record.mode <= 0o777:
        return "the mode has more than permission bits"
    if not vectors.is_well_formed(record.vector):
        return "the version vector is malformed"
    if len(record.author) > MAX_AUTHOR:
        return f"the author is longer than {MAX_AUTHOR} characters"
    if record.kind is Kind.FILE:
        valid = len(record.content) == HASH_BYTES and 0 <= record.size <= MAX_SIZE
    elif record.kind is Kind.SYMLINK:
        valid = 0 < len(record.content) <= MAX_PATH and b"\0" not in record.content and not record.size
    else:
        valid = not record.content and not record.size
    return None if valid else f"the size or content is impossible for a {record.kind.name.lower()} record"


class Row(msgspec.Struct, frozen=True, gc=False):
    """What one replica knows about one path."""

    path: bytes
    record: Record | None
    """The version that peers are told of."""
    stamp: bytes | None = None
    """The storage's stamp, None where nothing is. A deleted directory has one while ignored files keep it."""
    racy: bool = False
    """The stamp was too fresh to vouch for the content."""
    drift: Record | None = None
    """What the storage holds instead of `record`: a receive-only replica's own, unannounced change."""
    seq: int = 0
    """Its place in the replica's log. The index assigns it."""

    @property
    def present(self) -> Record | None:
        """What the storage holds, if anything that is tracked."""
        record = self.drift or self.record
        return None if record is None or record.kind is Kind.DELETED else record

    @property
    def is_directory(self) -> bool:
        present = self.present
        return present is not None and present.kind is Kind.DIRECTORY

    @property
    def is_leftover(self) -> bool:
        """A deleted directory that could not be removed."""
        return self.stamp is not None and self.present is None

    @property
    def holds_directory(self) -> bool:
        return self.is_directory or self.is_leftover

    @property
    def is_extra(self) -> bool:
        """Something that a receive-only replica holds and its peers do not."""
        return self.drift is not None and (self.record is None or self.record.kind is Kind.DELETED)
