"""Conflict copies: `NAME.conflict-DEVICE-HASH.EXT`, the same on every replica that makes one."""

import re
from collections.abc import Callable
from itertools import count

import msgspec
from xxhash import xxh3_64_hexdigest

from syncd.model import vector as vectors
from syncd.model.paths import MAX_NAME, MAX_PATH, child_of, name_of, parent_of
from syncd.model.record import Kind, Record, Row
from syncd.model.vector import Order

MARK = b".conflict-"

_LONGEST_DEVICE = 24
_LONGEST_EXTENSION = 32
_COPY_NAME = re.compile(rb"(.*)\.conflict-([A-Za-z0-9_-]+)-[0-9a-f]{8}(\.[^.]*)?", re.DOTALL)


def conflict_path(loser: Record, attempt: int = 0) -> bytes:
    """Where `loser` is kept. Later attempts are for when something else has that name."""
    directory, name = parent_of(loser.path), name_of(loser.path)
    stem, dot, extension = name.rpartition(b".")
    if not stem or loser.kind is Kind.DIRECTORY or len(extension) > _LONGEST_EXTENSION:
        stem, dot, extension = name, b"", b""
    device = re.sub(r"[^A-Za-z0-9_-]", "_", loser.author)[:_LONGEST_DEVICE] or "unknown"
    digest = xxh3_64_hexdigest(name + b"/" + loser.content, seed=attempt)[:8]
    ending = MARK + f"{device}-{digest}".encode() + dot + extension
    while len(directory) + 1 + len(ending) > MAX_PATH:
        directory = parent_of(directory)
    room = min(MAX_NAME, MAX_PATH - len(directory) - 1) - len(ending)
    return child_of(directory, _shortened(stem, room) + ending)


def conflict_copy(loser: Record, attempt: int = 0) -> Record:
    """The vector derives from the loser's, so deleting the copy of one version never covers a later one."""
    vector = vectors.derived(loser.path, loser.content, loser.vector)
    return msgspec.structs.replace(loser, path=conflict_path(loser, attempt), vector=vector)


def has_been_copied(record: Record, row_at: Callable[[bytes], Row | None]) -> bool:
    """Whether this very version has lost a conflict and was given a copy, which may have gone since."""
    for attempt in count():
        copy = conflict_copy(record, attempt)
        row = row_at(copy.path)
        if row is None or row.record is None:
            return False
        if vectors.compare(row.record.vector, copy.vector) in (Order.EQUAL, Order.NEWER):
            return True
    raise AssertionError("count() never ends")


def parse_conflict(path: bytes) -> tuple[bytes, str] | None:
    """The original's path and the device, if `path` is a conflict copy. A shortened name stays short."""
    match = _COPY_NAME.fullmatch(name_of(path))
    if match is None:
        return None
    return child_of(parent_of(path), match[1] + (match[3] or b"")), match[2].decode()


def _shortened(stem: bytes, room: int) -> bytes:
    """Cut between UTF-8 characters, since some storages take nothing else."""
    while 0 < room < len(stem) and stem[room] & 0xC0 == 0x80:
        room -= 1
    return stem[:room]
