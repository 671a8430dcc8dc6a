import os
from itertools import chain, repeat

import pytest

from syncd.storage import Permanent, SmallFile
from syncd.storage.conformance.helpers import MTIME_NS, assert_current, staged
from tests.plugins.local.helpers import open_descriptors


@pytest.mark.parametrize("mtime_ns", [MTIME_NS, -MTIME_NS, 0])
def test_ordinary_files_take_every_shortcut(storage, root, mtime_ns):
    (root / "d").mkdir()
    files = [SmallFile(f"n{size}", memoryview(b"x" * size), 0o4751, mtime_ns) for size in (0, 1, 9000)]
    paths = [b"d/" + file.name.encode() for file in files]
    storage.discard(staged(storage, b""))
    descriptors = open_descriptors()
    assert storage.stage_many(files) == [True] * 3
    entries = storage.publish_many([(file.name, path) for file, path in zip(files, paths, strict=True)])
    found = storage.read_many(paths, 9000)
    assert open_descriptors() == descriptors
    for file, path, entry, (read, content) in zip(files, paths, entries, found, strict=True):
        assert_current(storage, path, entry)
        assert (read.stamp, read.mtime_ns, content) == (entry.stamp, mtime_ns, file.content)
        assert (root / path.decode()).stat().st_mode & 0o7777 == 0o751


def test_no_link_is_followed_and_no_special_file_opened(storage, root, tmp_path):
    (outside := tmp_path / "outside").mkdir()
    (outside / "secret").write_text("secret")
    (root / "way").symlink_to(outside)
    (root / "link").symlink_to(outside / "secret")
    os.mkfifo(root / "fifo")
    assert storage.read_many([b"way/secret", b"link", b"fifo"], 100) == [None] * 3
    assert (
        storage.publish_many([(staged(storage, b""), path) for path in (b"way/new", b"link")]) == [None] * 2
    )
    assert os.listdir(outside) == ["secret"]


@pytest.mark.parametrize("path", [b"../outside", b"/etc/passwd", b"a\0b"])
def test_a_path_that_leaves_the_folder_is_refused(storage, path):
    with pytest.raises(Permanent):
        storage.read_many([path], 100)
    with pytest.raises(Permanent):
        storage.publish_many([(staged(storage, b""), path)])


def test_an_earlier_draft_and_a_file_with_a_hole_are_passed_over(storage, root):
    earlier = staged(storage, b"earlier")
    files = [SmallFile(earlier, b"later", 0o644, 0), SmallFile("holed", b"x" * 4096 + bytes(4096), 0o644, 0)]
    assert storage.stage_many(files) == [False, False]
    assert [path.read_bytes() for path in (root / ".syncd/staging").iterdir()] == [b"earlier"]


def test_a_read_only_storage_takes_no_shortcut(storage, root):
    name = staged(storage, b"")
    storage.connect(read_only=True)
    assert storage.stage_many([SmallFile("new", b"", 0o644, 0)]) == [False]
    assert storage.publish_many([(name, b"file")]) == [None]
    assert list(storage.drafts()) == [name]


def test_a_file_that_was_just_written_is_fresh_however_long_its_group_takes(storage, root, monkeypatch):
    (root / "file").write_text("new")
    written = (root / "file").stat().st_ctime_ns
    clock = chain([written], repeat(written + 60 * 10**9))
    monkeypatch.setattr("time.time_ns", lambda: next(clock))
    [(entry, _)] = storage.read_many([b"file"], 100)
    assert entry.fresh
