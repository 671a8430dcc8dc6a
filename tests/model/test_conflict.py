import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from syncd.model.conflict import conflict_copy, conflict_path, parse_conflict
from syncd.model.paths import MAX_NAME, MAX_PATH, name_of, parent_of
from syncd.model.record import fault_in_record
from syncd.model.vector import Order, compare
from tests.model.samples import directory, file


@pytest.mark.parametrize(
    ("loser", "expected"),
    [
        (file(b"x", path=b"notes.txt"), b"notes.conflict-ann-HASH.txt"),
        (file(b"x", path=b"d.old/Makefile"), b"d.old/Makefile.conflict-ann-HASH"),
        (file(b"x", path=b"a.tar.gz"), b"a.tar.conflict-ann-HASH.gz"),
        (file(b"x", path=b".bashrc"), b".bashrc.conflict-ann-HASH"),
        (file(b"x", path=b"a."), b"a.conflict-ann-HASH."),
        (file(b"x", path=b"\xff\n.txt"), b"\xff\n.conflict-ann-HASH.txt"),
        (file(b"x", path=b"a." + b"e" * 33), b"a." + b"e" * 33 + b".conflict-ann-HASH"),
        (directory(path=b"v1.2"), b"v1.2.conflict-ann-HASH"),
    ],
)
def test_names(loser, expected):
    path = conflict_path(loser)
    assert re.sub(rb"-[0-9a-f]{8}", b"-HASH", path) == expected
    assert parse_conflict(path) == (loser.path, "ann")


@pytest.mark.parametrize(("author", "shown"), [("../é x", "_____x"), ("", "unknown"), ("n" * 99, "n" * 24)])
def test_any_author_makes_a_plain_name(author, shown):
    assert parse_conflict(conflict_path(file(b"x", author=author))) == (b"f.txt", shown)


@pytest.mark.parametrize("path", [b"a.txt", b"a.conflict-ann.txt", b"a.conflict-ann-12345678/b"])
def test_other_names_are_not_copies(path):
    assert parse_conflict(path) is None


def test_the_copy_depends_on_the_version_and_not_on_its_mtime():
    copy = conflict_copy(file(b"x", 1))
    assert conflict_copy(file(b"x", 1, mtime=5)).key == copy.key
    assert conflict_path(file(b"y", 1)) != copy.path != conflict_path(file(b"x", 1), attempt=1)
    assert compare(conflict_copy(file(b"x", 2)).vector, copy.vector) is Order.CONCURRENT


@pytest.mark.parametrize("letter", ["n", "é", "語", "😀"])
def test_names_of_255_bytes_keep_their_extension_and_whole_letters_and_stay_apart(letter):
    stem = (letter * (250 // len(letter.encode()))).encode().ljust(250, b"n")
    first, second = (conflict_path(file(b"x", path=stem + end)) for end in (b"1.txt", b"2.txt"))
    assert first != second
    assert MAX_NAME - 4 < len(first) <= MAX_NAME
    assert re.fullmatch(rf"{letter}+\.conflict-ann-[0-9a-f]{{8}}\.txt", first.decode())


def test_a_path_of_the_greatest_length_has_a_copy_that_fits():
    path = (b"d" * 199 + b"/") * 20 + b"n" * 92 + b".txt"
    assert len(path) == len(conflict_path(file(b"x", path=path))) == MAX_PATH


_names = (
    st.lists(st.sampled_from("ab.é語😀 "), min_size=1)
    .map("".join)
    .flatmap(
        lambda text: st.integers(1, MAX_NAME).map(
            lambda size: (text * size).encode()[:size].decode(errors="ignore")
        )
    )
)


@given(
    _names.filter(lambda name: name not in ("", ".", "..")),
    st.sampled_from(["", "ann", "é/" * 40]),
    st.integers(0, 3),
)
def test_a_copy_and_a_copy_of_it_are_valid_neighbours(name, author, attempt):
    loser = file(b"x", 1, path=b"d/" + name.encode(), author=author)
    for _ in range(2):
        copy = conflict_copy(loser, attempt)
        assert fault_in_record(copy) is None
        assert copy.same_content(loser)
        assert copy.path != loser.path
        assert parent_of(copy.path) == b"d"
        assert len(name_of(copy.path).decode().encode()) <= MAX_NAME
        assert parse_conflict(copy.path)
        loser = copy
