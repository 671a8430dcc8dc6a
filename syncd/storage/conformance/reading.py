"""Connecting, `stat`, `walk`, `open` and `watch`."""

import queue
from contextlib import closing

import pytest

from syncd.storage.conformance.helpers import (
    Connected,
    assert_absent,
    assert_current,
    content_of,
    listings,
    names,
    needs,
    put,
    put_link,
    staged,
)
from syncd.storage.contract import EntryKind, Hint, Storage
from syncd.storage.errors import Changed, Missing, Permanent


class Reading(Connected):
    def test_a_new_root_is_an_empty_directory(self, storage: Storage) -> None:
        assert storage.stat(b"").kind is EntryKind.DIRECTORY
        assert names(storage) == {b"": set()}
        assert storage.drafts() == {}
        assert "://" in storage.location

    def test_everything_outlasts_the_connection(self, storage: Storage) -> None:
        directory = storage.make_directory(b"empty", 0o755)
        file = put(storage, b"file")
        storage.flush()
        storage.close()
        storage.connect(read_only=True)
        assert_current(storage, b"empty", directory)
        assert_current(storage, b"file", file)
        assert content_of(storage, b"file") == b"old"

    def test_connecting_again_is_harmless(self, storage: Storage) -> None:
        entry = put(storage, b"file")
        storage.connect()
        assert_current(storage, b"file", entry)

    @pytest.mark.parametrize("path", [b"absent", b"absent/below", b"file/below", b"fil", b".syncd/marker"])
    def test_what_is_not_there_is_missing(self, storage: Storage, path: bytes) -> None:
        put(storage, b"file")
        assert_absent(storage, path)
        with pytest.raises(Missing):
            storage.open(path)
        with pytest.raises(Missing):
            listings(storage, path)

    def test_walk_lists_each_directory_once(self, storage: Storage) -> None:
        for path in (b"a", b"a/b", b"a/empty", b"a-b"):
            storage.make_directory(path, 0o755)
        for path in (b"top", b"a/b/deep", b"a-b/other", b"a.txt"):
            put(storage, path)
        below_a = {b"a": {b"b", b"empty"}, b"a/b": {b"deep"}, b"a/empty": set()}
        assert names(storage, b"a") == below_a
        assert names(storage) == {b"": {b"a", b"a-b", b"a.txt", b"top"}, b"a-b": {b"other"}, **below_a}

    def test_walk_asks_about_a_directory_after_listing_its_parent(self, storage: Storage) -> None:
        for path in (b"wanted", b"wanted/inner", b"declined", b"declined/inner"):
            storage.make_directory(path, 0o755)
        listed: set[bytes] = set()
        asked: set[bytes] = set()

        def descend(path: bytes) -> bool:
            assert path.rpartition(b"/")[0] in listed
            asked.add(path)
            return path != b"declined"

        for listing in storage.walk(b"", descend):
            listed.add(listing.directory)
        declined = set() if asked else {b"declined", b"declined/inner"}
        assert listed == {b"", b"wanted", b"wanted/inner", *declined}

    def test_the_private_directory_is_walked_only_on_request(self, storage: Storage) -> None:
        staged(storage, b"a draft")
        entry = put(storage, b".syncd/history/a/b")
        assert names(storage) == {b"": set()}
        assert names(storage, b".syncd/history") == {b".syncd/history": {b"a"}, b".syncd/history/a": {b"b"}}
        assert_current(storage, b".syncd/history/a/b", entry)

    def test_a_directory_keeps_its_stamp_as_it_fills(self, storage: Storage) -> None:
        entry = storage.make_directory(b"directory", 0o755)
        put(storage, b"directory/file")
        storage.make_directory(b"directory/inner", 0o755)
        assert_current(storage, b"directory", entry)

    def test_ranges_are_short_only_at_the_end(self, storage: Storage) -> None:
        entry = put(storage, b"file", b"0123456789")
        with closing(storage.open(b"file")) as reader:
            assert (reader.entry.stamp, reader.entry.size) == (entry.stamp, 10)
            ranges = [(7, 2), (0, 3), (8, 100), (10, 1), (50, 1), (3, 0)]
            assert [reader.read(*each) for each in ranges] == [b"78", b"012", b"89", b"", b"", b""]
            assert reader.unchanged()

    def test_a_reader_never_passes_off_a_newer_file(self, storage: Storage) -> None:
        entry = put(storage, b"file", b"old content")
        with closing(storage.open(b"file")) as reader:
            start = reader.read(0, 4)
            put(storage, b"file", b"something newer", entry.stamp)
            try:
                content = start + reader.read(4, 7)
            except Changed:
                return
            assert content == b"old content" or not reader.unchanged()

    def test_a_directory_cannot_be_opened(self, storage: Storage) -> None:
        storage.make_directory(b"directory", 0o755)
        with pytest.raises(Changed):
            storage.open(b"directory")

    def test_nothing_is_read_through_a_link(self, storage: Storage) -> None:
        needs(storage, "symlinks")
        storage.make_directory(b"real", 0o755)
        put(storage, b"real/file")
        put_link(storage, b"to-directory", b"real")
        put_link(storage, b"to-file", b"real/file")
        assert set(names(storage)) == {b"", b"real"}
        assert_absent(storage, b"to-directory/file")
        with pytest.raises(Missing):
            storage.open(b"to-directory/file")
        with pytest.raises(Missing):
            listings(storage, b"to-directory")
        with pytest.raises(Changed):
            storage.open(b"to-file")

    @pytest.mark.parametrize(
        "name", [b"caf\xe9", b"two\nlines", " é #?%41+&\\*".encode(), b"n" * 255, b"n" * 2000], ids=range(5)
    )
    def test_an_odd_name_is_kept_exactly_or_refused(self, storage: Storage, name: bytes) -> None:
        try:
            entry = put(storage, name)
        except Permanent:
            assert names(storage) == {b"": set()}
        else:
            assert names(storage) == {b"": {name}}
            assert_current(storage, name, entry)
            assert content_of(storage, name) == b"old"

    def test_names_fold_as_declared(self, storage: Storage) -> None:
        put(storage, b"Name", b"first")
        if storage.capabilities.folds_names:
            with pytest.raises(Changed):
                put(storage, b"name", b"second")
        else:
            put(storage, b"name", b"second")
            assert content_of(storage, b"name") == b"second"
        assert content_of(storage, b"Name") == b"first"

    def test_a_watcher_reports_changes_but_not_private_ones(self, storage: Storage) -> None:
        needs(storage, "watching")
        storage.make_directory(b"directory", 0o755)
        reports: queue.SimpleQueue[bytes] = queue.SimpleQueue()

        class Listener:
            def changed(self, path: bytes, hint: Hint) -> None:
                reports.put(path)

            def degraded(self, reason: str) -> None:
                reports.put(b"directory/file")

        storage.watch(Listener())
        put(storage, b".syncd/history/file")
        put(storage, b"directory/file")
        while (path := reports.get(timeout=30)) != b"directory/file":
            assert not path.startswith(b".syncd")
