from itertools import pairwise

import pytest
from xxhash import xxh3_64_digest

from syncd.delta import ChunkLister, Method, Tuning
from syncd.delta.chunks import list_chunks, size_class
from syncd.delta.reading import LastRead, Reader
from syncd.strings._gear import Cutter
from tests.delta.harness import Memory, transfer
from tests.delta.samples import edited, noise

OLD = noise(2_000_000)
NEW = edited(OLD, 2)


def packed(data, step=1 << 20, size=None):
    lister = ChunkLister(size or len(data))
    for at in range(0, len(data), step):
        lister.update(memoryview(data)[at : at + step])
    return lister.finish()


@pytest.mark.parametrize("step", [1, 1000, 4096, 1 << 20])
def test_a_list_holds_each_chunk_s_end_and_checksum(step):
    data = OLD[:20_000] + bytes(9000) + OLD[:9000]
    content = Memory(data, packed(data, step))
    chunks = list_chunks(Reader(content, LastRead()), len(data))
    assert content.reads == 0
    assert list(chunks.ends) == [*Cutter(12).cuts(data), len(data)]
    assert chunks.sums == b"".join(xxh3_64_digest(data[a:b]) for a, b in pairwise([0, *chunks.ends]))


def test_the_stored_format_never_changes():
    assert packed(b"abc").hex() == "010c0300000000000000030000000000000078af5f94892f39504557558dcfa6bc69"


def test_files_near_a_power_of_two_share_a_size_class():
    sizes = [0, 1 << 27, (1 << 30) - 1, (1 << 30) + 1, 10 << 30]
    assert [size_class(size) for size in sizes] == [12, 12, 15, 15, 18]


def test_with_saved_lists_the_sender_reads_only_around_the_edits():
    new = Memory(NEW, packed(NEW))
    assert transfer([(Memory(OLD, packed(OLD)), new)], tuning=Tuning(hold_file=0)).files == [NEW]
    assert new.bytes_read < len(NEW) / 4


@pytest.mark.parametrize(
    "saved",
    [
        b"",
        b"junk",
        packed(OLD)[:-9],
        packed(OLD).replace(b"\0\0\0", b"\0\1\0"),
        packed(OLD[1:]),
        packed(OLD, size=1 << 33),
    ],
    ids=["empty", "junk", "cut short", "damaged", "other size", "other class"],
)
def test_an_unfit_list_is_made_again(saved):
    result = transfer([(Memory(OLD, saved), NEW)])
    assert result.files == [NEW]
    assert Method.IBLT in result.outcomes[0].methods
    assert result.wire_bytes == transfer([(OLD, NEW)]).wire_bytes
