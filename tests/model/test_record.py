import pytest
from msgspec.structs import replace

from syncd.model.conflict import conflict_copy
from syncd.model.paths import MAX_PATH, ancestors_of, fault_in, is_within
from syncd.model.record import Kind, fault_in_record, seed_vector
from tests.model.samples import directory, file, link, tombstone, vector

FILE = file(b"x", 1, 2)


def test_golden_values_that_every_release_must_derive_alike():
    assert FILE.key.hex() == "6e60f2afc60718a9"
    assert link(b"x", 1).key.hex() == "35141019dcb98114"
    assert directory(1).key.hex() == "8c0f8cd23eadfdf6"
    assert tombstone(2**63 - 1).key.hex() == "184c5617e73782f3"
    assert seed_vector(Kind.FILE, FILE.content) == ((3224563392310660204, 1),)
    assert seed_vector(Kind.DIRECTORY, b"") == ((6052569091377186185, 1),)
    copy = conflict_copy(FILE)
    assert (copy.path, copy.vector) == (b"f.conflict-ann-0c0eb38d.txt", ((2350696888647403077, 1),))


@pytest.mark.parametrize(
    ("field", "value", "counts"),
    [
        ("path", b"g", True),
        ("kind", Kind.SYMLINK, True),
        ("mode", 0o600, True),
        ("content", bytes(32), True),
        ("vector", vector(1, 3), True),
        ("mtime_ns", 5, False),
        ("author", "bob", False),
    ],
)
def test_what_the_key_covers(field, value, counts):
    assert (replace(FILE, **{field: value}).key != FILE.key) == counts


@pytest.mark.parametrize("record", [FILE, link(b"../x", 1), directory(1), tombstone(1)])
def test_sound_records(record):
    assert fault_in_record(record) is None


@pytest.mark.parametrize(
    ("record", "cause"),
    [
        (replace(FILE, path=b"../x"), "relative"),
        (replace(FILE, mode=0o4755), "mode"),
        (replace(FILE, vector=()), "vector"),
        (replace(FILE, author="n" * 256), "author"),
        (replace(FILE, size=-1), "file"),
        (replace(FILE, content=b"short"), "file"),
        (link(b"", 1), "symlink"),
        (link(b"a\0b", 1), "symlink"),
        (replace(directory(1), size=1), "directory"),
        (replace(tombstone(1), content=b"x"), "deleted"),
    ],
)
def test_impossible_records(record, cause):
    assert cause in fault_in_record(record)


@pytest.mark.parametrize(
    "path", [b"a", b"...", b"a/..b", b".syncdignore", b"\xff\n", b"n" * MAX_PATH], ids=len
)
def test_sound_paths(path):
    assert fault_in(path) is None


@pytest.mark.parametrize(
    "path",
    [
        *(b"", b"/a", b"a/", b"a//b", b".", b"a/../b", b"a\0", b"n" * (MAX_PATH + 1)),
        *(b".syncd", b"a/.SyncD/b", ".syn\u200dcd".encode(), ".\u017fyncd".encode()),
    ],
    ids=lambda path: repr(path[:20]),
)
def test_refused_paths(path):
    assert fault_in(path)


def test_containment_goes_by_whole_names():
    assert list(ancestors_of(b"a/b/c")) == [b"a/b", b"a"]
    assert [is_within(path, b"a") for path in (b"a", b"a/b", b"ab", b"")] == [True, True, False, False]
    assert is_within(b"a", b"")
