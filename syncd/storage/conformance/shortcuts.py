"""The optional operations on many small files. Whatever one passes over must be as it was."""

import pytest

from syncd.storage.conformance.helpers import (
    MTIME_NS,
    Connected,
    assert_current,
    assert_mode,
    assert_mtime,
    content_of,
    put,
    staged,
)
from syncd.storage.contract import SmallFile, Storage


def _needs(storage: Storage, shortcut: str) -> None:
    if getattr(type(storage), shortcut) is getattr(Storage, shortcut):
        pytest.skip(f"{shortcut} is not provided")


class Shortcuts(Connected):
    def test_only_small_regular_files_are_read_together(self, storage: Storage) -> None:
        _needs(storage, "read_many")
        contents = {b"empty": b"", b"small": b"12345"}
        stamps = {path: put(storage, path, content).stamp for path, content in contents.items()}
        put(storage, b"large", b"123456")
        storage.make_directory(b"directory", 0o755)
        found = storage.read_many([b"large", b"directory", b"absent", b"small/below", *contents], 5)
        assert found[:4] == [None] * 4
        for path, one in zip(contents, found[4:], strict=True):
            assert one is None or (one[0].stamp, one[1]) == (stamps[path], contents[path])

    def test_drafts_that_are_staged_together_are_like_any_other(self, storage: Storage) -> None:
        _needs(storage, "stage_many")
        files = [SmallFile(f"draft-{mode}", b"%o" % mode, mode, MTIME_NS) for mode in (0o644, 0o700)]
        for file, is_made in zip(files, storage.stage_many(files), strict=True):
            assert (file.name in storage.drafts()) == is_made
            if is_made:
                entry = storage.publish(file.name, path := file.name.encode(), None)
                assert_mode(storage, entry, file.mode)
                assert_mtime(storage, entry, MTIME_NS)
                assert content_of(storage, path) == file.content

    def test_drafts_that_are_published_together_replace_nothing(self, storage: Storage) -> None:
        _needs(storage, "publish_many")
        put(storage, b"taken", b"old")
        targets = [(staged(storage, path), path) for path in (b"taken", b"absent/below", b"free")]
        *refused, entry = storage.publish_many(targets)
        assert refused == [None, None]
        assert content_of(storage, b"taken") == b"old"
        assert storage.drafts().keys() == {name for name, _ in targets[: 2 if entry else 3]}
        if entry:
            assert_current(storage, b"free", entry)
            assert content_of(storage, b"free") == b"free"
