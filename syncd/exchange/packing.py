"""Records on the wire. Like fields go together, in order of path, which is what lets zstd shrink them."""

import sys
from collections.abc import Iterable, Iterator
from typing import Annotated, TypeAlias, TypeVar

import msgspec

from syncd.model.record import Kind, Record, fault_in_record, seed_vector
from syncd.model.vector import Vector
from syncd.strings.party import ProtocolError
from syncd.text import show

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

MOST_RECORDS = 4096
MOST_UNPACKED = 4 << 20

_PLAIN, _COMPRESSED = b"\0", b"\1"
_WINDOW_LOG = 23

T = TypeVar("T")
_Column: TypeAlias = Annotated[list[T], msgspec.Meta(max_length=MOST_RECORDS)]


class _Columns(msgspec.Struct, array_like=True, gc=False):
    paths: _Column[bytes]
    kinds: _Column[Kind]
    sizes: _Column[int]
    mtimes: _Column[int]
    modes: _Column[int]
    authors: _Column[str]
    vectors: _Column[Vector]
    """Empty for the vector that a first scan derives from the content."""
    contents: _Column[bytes]


def pack_records(records: Iterable[Record]) -> Iterator[bytes]:
    """As one block, or as several where one would be too large."""
    parts = [sorted(records, key=lambda record: record.path)]
    while parts:
        part = parts.pop()
        plain = msgspec.msgpack.encode(_columns_of(part))
        if len(part) > 1 and (len(part) > MOST_RECORDS or len(plain) > MOST_UNPACKED):
            parts += [part[len(part) // 2 :], part[: len(part) // 2]]
            continue
        compressed = zstd.compress(plain, 12 if len(plain) < 64 << 10 else 5)
        yield _COMPRESSED + compressed if len(compressed) < len(plain) else _PLAIN + plain


def unpack_records(packed: bytes) -> list[Record]:
    """Every record is checked: nothing past this point needs to doubt a path."""
    if not packed:
        return []
    try:
        columns = msgspec.msgpack.decode(_expanded(packed), type=_Columns)
        records = [
            Record(path, kind, size, mtime, mode, content, vector or seed_vector(kind, content), author)
            for path, kind, size, mtime, mode, author, vector, content in zip(
                *msgspec.structs.astuple(columns), strict=True
            )
        ]
    except (ValueError, msgspec.DecodeError, RecursionError, zstd.ZstdError) as error:
        raise ProtocolError(f"malformed records: {error!s:.200}") from None
    for record in records:
        if fault := fault_in_record(record):
            raise ProtocolError(f"refused the record for '{show(record.path[:200])}': {fault}")
    return records


def _columns_of(records: list[Record]) -> _Columns:
    return _Columns(
        [record.path for record in records],
        [record.kind for record in records],
        [record.size for record in records],
        [record.mtime_ns for record in records],
        [record.mode for record in records],
        [record.author for record in records],
        [
            () if record.vector == seed_vector(record.kind, record.content) else record.vector
            for record in records
        ],
        [record.content for record in records],
    )


def _expanded(packed: bytes) -> bytes:
    plain = packed[1:]
    if packed[:1] == _COMPRESSED:
        decompressor = zstd.ZstdDecompressor(
            options={zstd.DecompressionParameter.window_log_max: _WINDOW_LOG}
        )
        plain = decompressor.decompress(plain, MOST_UNPACKED + 1)
        if not decompressor.eof and len(plain) <= MOST_UNPACKED:
            raise ValueError("the block is cut short")
    elif packed[:1] != _PLAIN:
        raise ValueError("the block is of an unknown kind")
    if len(plain) > MOST_UNPACKED:
        raise ValueError(f"the block holds more than {MOST_UNPACKED} bytes")
    return plain
