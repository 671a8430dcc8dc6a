"""Drafts and `publish`."""

import random
from concurrent.futures import ThreadPoolExecutor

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
    names,
    needs,
    put,
    put_link,
    staged,
    stale_stamp,
)
from syncd.storage.contract import EntryKind, Storage
from syncd.storage.errors import Changed, Missing


class Writing(Connected):
    @pytest.mark.parametrize("content", [b"", b"some bytes"], ids=["empty", "small"])
    def test_a_file_arrives_with_its_metadata(self, storage: Storage, content: bytes) -> None:
        name = staged(storage, content, 0o750)
        assert names(storage) == {b"": set()}
        published = storage.publish(name, b"file", None)
        for entry in (published, storage.stat(b"file")):
            assert (entry.kind, entry.size) == (EntryKind.FILE, len(content))
            assert_mode(storage, entry, 0o750)
            assert_mtime(storage, entry, MTIME_NS)
        assert_current(storage, b"file", published)
        assert content_of(storage, b"file") == content
        assert name not in storage.drafts()

    def test_a_large_file_arrives_from_a_reused_buffer(self, storage: Storage) -> None:
        rng = random.Random(1)
        size = 1_500_001
        pieces = [bytes(size) if index % 3 == 2 else rng.randbytes(size) for index in range(12)]
        buffer = bytearray(size)
        draft = storage.stage("large")
        for piece in pieces:
            buffer[:] = piece
            draft.write(memoryview(buffer))
        buffer[:] = b"x" * size
        assert draft.size == len(pieces) * size
        draft.finish(0o644, MTIME_NS)
        storage.publish("large", b"file", None)
        identical = content_of(storage, b"file") == b"".join(pieces)
        assert identical

    def test_only_permission_bits_are_applied(self, storage: Storage) -> None:
        needs(storage, "modes")
        assert storage.publish(staged(storage, b"", 0o6755), b"file", None).mode == 0o755

    def test_a_draft_is_listed_until_discarded(self, storage: Storage) -> None:
        name = staged(storage, b"bytes", mtime_ns=10**9)
        storage.flush()
        assert list(storage.drafts()) == [name]
        assert storage.drafts()[name] > 10**10, "that is the file's mtime, not when the draft was written"
        storage.discard(name)
        storage.discard(name)
        assert storage.drafts() == {}

    def test_a_draft_resumes_from_a_prefix_of_what_it_held(self, storage: Storage) -> None:
        content = random.Random(2).randbytes(100_000)
        draft = storage.stage("resumed")
        draft.write(content[:60_000])
        draft.close()
        storage.close()
        storage.connect()
        draft = storage.stage("resumed", resume=True)
        held = draft.size
        assert held <= 60_000
        if held:
            assert draft.read(0, held) == content[:held]
        draft.write(content[held:])
        draft.finish(0o644, MTIME_NS)
        storage.publish("resumed", b"file", None)
        assert content_of(storage, b"file") == content

    def test_a_draft_starts_empty_unless_there_is_one_to_resume(self, storage: Storage) -> None:
        draft = storage.stage("draft", resume=True)
        assert draft.size == 0
        draft.write(b"the first attempt")
        draft.close()
        draft = storage.stage("draft")
        assert draft.size == 0
        draft.write(b"second")
        draft.finish(0o644, MTIME_NS)
        storage.publish("draft", b"file", None)
        assert content_of(storage, b"file") == b"second"

    def test_what_is_replaced_is_kept_with_its_metadata(self, storage: Storage) -> None:
        old = storage.publish(staged(storage, b"old", 0o600, MTIME_NS - 10**12), b"file", None)
        new = storage.publish(staged(storage, b"the new"), b"file", old.stamp, KEEP)
        assert new.stamp != old.stamp
        assert_current(storage, b"file", new)
        assert (content_of(storage, b"file"), content_of(storage, KEEP)) == (b"the new", b"old")
        assert_mode(storage, storage.stat(KEEP), 0o600)
        assert_mtime(storage, storage.stat(KEEP), MTIME_NS - 10**12)
        assert storage.drafts() == {}

    def test_nothing_is_kept_when_nothing_is_replaced(self, storage: Storage) -> None:
        storage.publish(staged(storage, b"new"), b"file", None, KEEP)
        assert_absent(storage, KEEP)

    def test_an_edit_that_keeps_size_and_mtime_shows(self, storage: Storage) -> None:
        old = put(storage, b"file", b"aaa")
        new = put(storage, b"file", b"bbb", old.stamp)
        assert new.stamp != old.stamp or old.fresh

    @pytest.mark.parametrize("expects_a_file", [False, True])
    def test_an_unexpected_file_is_not_replaced(self, storage: Storage, expects_a_file: bool) -> None:
        stale = stale_stamp(storage, b"file")
        before = storage.stat(b"file")
        name = staged(storage, b"incoming")
        with pytest.raises(Changed):
            storage.publish(name, b"file", stale if expects_a_file else None, KEEP)
        assert_current(storage, b"file", before)
        assert_absent(storage, KEEP)
        storage.publish(name, b"elsewhere", None)
        assert (content_of(storage, b"file"), content_of(storage, b"elsewhere")) == (b"newer", b"incoming")

    def test_an_expected_file_that_is_gone_is_changed(self, storage: Storage) -> None:
        stamp = put(storage, b"file").stamp
        storage.remove(b"file", stamp)
        with pytest.raises(Changed):
            put(storage, b"file", b"incoming", stamp)
        assert_absent(storage, b"file")

    def test_a_directory_is_never_replaced(self, storage: Storage) -> None:
        entry = storage.make_directory(b"directory", 0o755)
        for expect in (None, entry.stamp):
            with pytest.raises(Changed):
                put(storage, b"directory", b"incoming", expect)
        assert_current(storage, b"directory", entry)

    def test_a_link_holds_any_text(self, storage: Storage) -> None:
        needs(storage, "symlinks")
        target = "../../nowhere/é ?".encode()
        entry = put_link(storage, b"link", target)
        assert (entry.kind, entry.target) == (EntryKind.SYMLINK, target)
        assert_current(storage, b"link", entry)

    def test_links_and_files_replace_each_other(self, storage: Storage) -> None:
        needs(storage, "symlinks")
        put(storage, b"bystander", b"untouched")
        link = put_link(storage, b"path", b"bystander", put(storage, b"path").stamp)
        storage.publish(staged(storage, b"a file again"), b"path", link.stamp, KEEP)
        assert content_of(storage, b"path") == b"a file again"
        assert content_of(storage, b"bystander") == b"untouched"
        assert storage.stat(KEEP).target == b"bystander"

    def test_a_replaced_file_never_shows_a_gap_or_a_part(self, storage: Storage) -> None:
        needs(storage, "atomic_replace")
        versions = [bytes([index]) * (1000 + index) for index in range(1, 9)]
        entry = put(storage, b"file", versions[0])

        def replace_again_and_again(stamp: bytes) -> None:
            for index, content in enumerate(versions[1:]):
                stamp = storage.publish(staged(storage, content), b"file", stamp, KEEP + b"%d" % index).stamp

        with ThreadPoolExecutor(1) as pool:
            writer = pool.submit(replace_again_and_again, entry.stamp)
            while not writer.done():
                try:
                    assert storage.stat(b"file").size in map(len, versions)
                except Missing:
                    pytest.fail("the file was absent for a moment")
            writer.result()
        assert content_of(storage, b"file") == versions[-1]

    def test_threads_work_side_by_side(self, storage: Storage) -> None:
        paths = [b".syncd/history/shared/%d" % index for index in range(16)]

        def round_trip(path: bytes) -> bytes:
            put(storage, path, path)
            return content_of(storage, path)

        with ThreadPoolExecutor(8) as pool:
            assert list(pool.map(round_trip, paths)) == paths
