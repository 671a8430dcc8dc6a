"""`make_directory`, `set_metadata`, `move` and `remove`."""

from collections.abc import Callable
from contextlib import suppress

import pytest

from syncd.storage.conformance.helpers import (
    KEEP,
    MTIME_NS,
    Connected,
    assert_absent,
    assert_current,
    assert_mode,
    assert_mtime,
    content_of,
    listings,
    names,
    needs,
    put,
    put_link,
    staged,
    stale_stamp,
)
from syncd.storage.contract import EntryKind, Storage
from syncd.storage.errors import Changed, Missing

_LATER_NS = MTIME_NS + 10**12

_CHANGES: dict[str, Callable[[Storage, bytes, bytes], object]] = {
    "set_metadata": lambda storage, path, expect: storage.set_metadata(path, expect, 0o600, _LATER_NS),
    "move": lambda storage, path, expect: storage.move(path, b"moved", expect),
    "remove": lambda storage, path, expect: storage.remove(path, expect),
}


class Changing(Connected):
    def test_a_directory_gets_its_exact_mode(self, storage: Storage) -> None:
        entry = storage.make_directory(b"directory", 0o772)
        assert entry.kind is EntryKind.DIRECTORY
        assert_mode(storage, entry, 0o772)
        assert_current(storage, b"directory", entry)

    def test_a_directory_is_made_only_where_nothing_is(self, storage: Storage) -> None:
        entries = {b"directory": storage.make_directory(b"directory", 0o755), b"file": put(storage, b"file")}
        for path, entry in entries.items():
            with pytest.raises(Changed):
                storage.make_directory(path, 0o700)
            assert_current(storage, path, entry)

    def test_a_read_only_directory_can_be_filled_and_emptied(self, storage: Storage) -> None:
        directory = storage.make_directory(b"locked", 0o555)
        inner = storage.make_directory(b"locked/inner", 0o555)
        file = put(storage, b"locked/a")
        file = storage.publish(staged(storage, b"newer"), b"locked/a", file.stamp, KEEP)
        file = storage.move(b"locked/a", b"locked/inner/b", file.stamp)
        assert content_of(storage, b"locked/inner/b") == b"newer"
        assert_current(storage, b"locked/inner", inner)
        storage.remove(b"locked/inner/b", file.stamp)
        storage.remove(b"locked/inner", inner.stamp)
        assert_mode(storage, directory, 0o555)
        assert_current(storage, b"locked", directory)

    def test_a_file_takes_new_metadata(self, storage: Storage) -> None:
        old = put(storage, b"file")
        new = storage.set_metadata(b"file", old.stamp, 0o400, _LATER_NS)
        assert new.stamp != old.stamp
        assert_mode(storage, new, 0o400)
        assert_mtime(storage, storage.stat(b"file"), _LATER_NS)
        assert_current(storage, b"file", new)
        assert content_of(storage, b"file") == b"old"

    @pytest.mark.parametrize("path", [b"file", b"directory"])
    def test_a_new_mode_is_a_new_stamp(self, storage: Storage, path: bytes) -> None:
        needs(storage, "modes")
        old = put(storage, path) if path == b"file" else storage.make_directory(path, 0o755)
        new = storage.set_metadata(path, old.stamp, 0o700, old.mtime_ns)
        assert (new.kind, new.mode) == (old.kind, 0o700)
        assert new.stamp != old.stamp
        assert_current(storage, path, new)

    def test_a_file_moves_with_its_metadata(self, storage: Storage) -> None:
        storage.make_directory(b"directory", 0o755)
        entry = storage.publish(staged(storage, b"content", 0o640), b"source", None)
        source = b"source"
        for target in (b"directory/target", KEEP, b"restored"):
            entry = storage.move(source, target, entry.stamp)
            assert_absent(storage, source)
            assert_current(storage, target, entry)
            assert_mode(storage, entry, 0o640)
            assert_mtime(storage, entry, MTIME_NS)
            source = target
        assert content_of(storage, b"restored") == b"content"
        assert names(storage) == {b"": {b"directory", b"restored"}, b"directory": set()}

    @pytest.mark.parametrize("target", [b"file", b"directory"])
    def test_a_move_replaces_nothing(self, storage: Storage, target: bytes) -> None:
        storage.make_directory(b"directory", 0o755)
        put(storage, b"file", b"in the way")
        source = put(storage, b"source")
        before = listings(storage)
        with pytest.raises(Changed):
            storage.move(b"source", target, source.stamp)
        assert listings(storage) == before

    def test_a_directory_is_removed_only_when_empty(self, storage: Storage) -> None:
        directory = storage.make_directory(b"directory", 0o755)
        file = put(storage, b"directory/file")
        with pytest.raises(Changed):
            storage.remove(b"directory", directory.stamp)
        storage.remove(b"directory/file", file.stamp)
        assert_current(storage, b"directory", directory)
        storage.remove(b"directory", directory.stamp)
        assert names(storage) == {b"": set()}
        assert storage.drafts() == {}

    @pytest.mark.parametrize("change", _CHANGES)
    def test_a_stale_stamp_alters_nothing(self, storage: Storage, change: str) -> None:
        stale = stale_stamp(storage, b"file")
        before = listings(storage)
        for path in (b"file", b"absent"):
            with pytest.raises(Changed):
                _CHANGES[change](storage, path, stale)
        assert listings(storage) == before

    @pytest.mark.parametrize("change", _CHANGES)
    def test_changing_a_link_leaves_its_target_alone(self, storage: Storage, change: str) -> None:
        needs(storage, "symlinks")
        file = put(storage, b"file")
        _CHANGES[change](storage, b"link", put_link(storage, b"link", b"file").stamp)
        assert_current(storage, b"file", file)
        assert_mtime(storage, storage.stat(b"file"), MTIME_NS)
        links = [storage.stat(name).target for name in names(storage)[b""] - {b"file"}]
        assert links == ([] if change == "remove" else [b"file"])

    def test_nothing_is_written_through_a_link(self, storage: Storage) -> None:
        needs(storage, "symlinks")
        storage.make_directory(b"real", 0o755)
        stamp = put(storage, b"real/file").stamp
        other = put(storage, b"other").stamp
        put_link(storage, b"link", b"real")
        before = listings(storage, b"real")
        for change in _CHANGES.values():
            with pytest.raises(Changed):
                change(storage, b"link/file", stamp)
        # A store without real directories may well hold these beside the link.
        with suppress(Changed, Missing):
            put(storage, b"link/new")
        with suppress(Changed, Missing):
            storage.make_directory(b"link/directory", 0o755)
        with suppress(Changed, Missing):
            storage.move(b"other", b"link/moved", other)
        assert listings(storage, b"real") == before
