"""The server's disk as others see and change it, outages, and lesser servers."""

import os
import random
import stat
import time
from contextlib import closing

import asyncssh
import pytest

from syncd.storage import Changed, EntryKind, Permanent, Transient
from syncd.storage.conformance.helpers import (
    KEEP,
    MTIME_NS,
    assert_absent,
    assert_current,
    content_of,
    listings,
    put,
    put_link,
    staged,
)
from tests.support.sftp_server import SftpServer

LARGE = random.Random(1).randbytes(3_000_000)


def test_a_file_is_a_plain_file_on_the_server(storage, root):
    storage.publish(staged(storage, b"text", 0o640), b"caf\xe9", None)
    put_link(storage, b"link", b"../elsewhere")
    storage.flush()
    file = root / os.fsdecode(b"caf\xe9")
    assert (file.read_bytes(), file.stat().st_mode, file.stat().st_mtime) == (
        b"text",
        0o100640,
        MTIME_NS // 10**9,
    )
    assert os.readlink(root / "link") == "../elsewhere"
    assert os.listdir(root / ".syncd/staging") == []


def test_only_a_stamp_of_about_now_is_fresh(storage, root):
    (root / "file").write_bytes(b"theirs")
    before = time.time()
    os.utime(root / "file")
    assert storage.stat(b"file").fresh or time.time() > before + 1  # unless this test was held up
    for offset in (-60, 86_400):
        os.utime(root / "file", (0, time.time() + offset))
        assert not storage.stat(b"file").fresh


@pytest.mark.parametrize(("mtime_ns", "stored"), [(-(10**18), 0), (10**19, (2**32 - 1) * 10**9)])
def test_an_mtime_out_of_range_is_clamped(storage, mtime_ns, stored):
    entry = storage.publish(staged(storage, b"", mtime_ns=mtime_ns), b"file", None)
    assert entry.mtime_ns == stored
    assert_current(storage, b"file", entry)


def test_a_special_file_is_never_opened(storage, root):
    os.mkfifo(root / "pipe")
    assert storage.stat(b"pipe").kind is EntryKind.SPECIAL
    with pytest.raises(Changed):
        storage.open(b"pipe")


@pytest.mark.parametrize("private", [".syncd/staging", ".syncd/history"])
def test_a_link_in_the_private_directory_is_not_followed(storage, root, private):
    entry = put(storage, b"file")
    outside = root.parent / "outside"
    outside.mkdir()
    outside.chmod(0o777)
    if (root / private).exists():
        (root / private).rmdir()
    (root / private).symlink_to(outside)
    with pytest.raises((Changed, Transient), match="not a directory"):
        storage.publish(staged(storage, b"new"), b"file", entry.stamp, KEEP)
    assert (os.listdir(outside), content_of(storage, b"file")) == ([], b"old")


def test_a_link_in_place_of_a_draft_is_not_followed(storage, root):
    put(storage, b"file")
    (root / ".syncd/staging/draft").symlink_to(root / "file")
    draft = storage.stage("draft", resume=True)
    draft.write(b"new")
    draft.finish(0o644, MTIME_NS)
    storage.publish("draft", b"other", None)
    assert (content_of(storage, b"file"), content_of(storage, b"other")) == (b"old", b"new")


def test_an_unreadable_directory_is_a_problem_and_no_deletion(storage, root):
    storage.make_directory(b"closed", 0o755)
    put(storage, b"closed/file")
    (root / "closed").chmod(0)
    errors = {listing.directory: type(listing.error) for listing in storage.walk(b"", lambda _: True)}
    assert errors == {b"": type(None), b"closed": Permanent}
    with pytest.raises(Permanent, match="Permission denied"):
        storage.stat(b"closed/file")
    (root / "closed").chmod(0o755)


def test_a_read_only_directory_left_open_by_an_outage_gets_its_mode_back(
    storage, new_storage, server, root, monkeypatch
):
    entry = storage.make_directory(b"locked", 0o555)
    chmod = asyncssh.SFTPClient.chmod

    async def chmod_then_outage(*arguments):
        await chmod(*arguments)
        server.restart()

    with monkeypatch.context() as patch:
        patch.setattr(asyncssh.SFTPClient, "chmod", chmod_then_outage)
        with pytest.raises(Transient):
            put(storage, b"locked/file")
    assert stat.S_IMODE((root / "locked").stat().st_mode) == 0o755
    restarted = new_storage()
    restarted.connect(read_only=True)
    assert_current(restarted, b"locked", entry)
    restarted.connect()
    assert stat.S_IMODE((root / "locked").stat().st_mode) == 0o555


def test_a_reader_notices_a_write_in_place(storage, root):
    put(storage, b"file", LARGE)
    with closing(storage.open(b"file")) as reader:
        rng = random.Random(2)
        for at, size in ((rng.randrange(len(LARGE)), rng.randrange(600_000)) for _ in range(4)):
            identical = reader.read(at, size) == LARGE[at : at + size]
            assert identical
        assert reader.unchanged()
        os.truncate(root / "file", 10)
        assert not reader.unchanged()


def test_a_root_is_named_with_its_links_resolved(new_storage, server, root):
    root.mkdir()
    (root.parent / "alias").symlink_to(root)
    storage = new_storage(server.url(root.parent / "alias"))
    storage.connect(read_only=True)
    assert (storage.location, os.listdir(root)) == (server.url(root), [])


def every_operation(storage, stamp):
    return [
        lambda: storage.stat(b""),
        lambda: storage.stat(b"file"),
        lambda: storage.open(b"file"),
        lambda: listings(storage),
        lambda: put(storage, b"other"),
        lambda: storage.make_directory(b"directory", 0o755),
        lambda: storage.move(b"file", KEEP, stamp),
        lambda: storage.remove(b"file", stamp),
        storage.connect,
    ]


def test_a_vanished_root_is_an_outage_and_is_not_made_again(storage, root):
    entry = put(storage, b"file")
    root.rename(root.parent / "away")
    for operation in every_operation(storage, entry.stamp):
        with pytest.raises(Transient, match="there is no directory"):
            operation()
    assert not root.exists()
    (root.parent / "away").rename(root)
    storage.connect()
    assert_current(storage, b"file", entry)


def test_a_transfer_cut_by_an_outage_resumes(storage, server, root):
    entry = put(storage, b"file")
    draft = storage.stage("large")
    draft.write(LARGE[:1_000_000])
    draft.close()
    draft = storage.stage("large", resume=True)
    server.kill()
    try:
        with pytest.raises(Transient):
            draft.write(LARGE[1_000_000:])
            draft.finish(0o644, MTIME_NS)
            storage.flush()
        draft.close()
        for operation in every_operation(storage, entry.stamp):
            with pytest.raises(Transient, match=r"lost the connection|cannot reach"):
                operation()
    finally:
        server.start()
    storage.connect()
    with pytest.raises((Changed, Transient)):
        storage.publish("large", b"large", None)
    assert_absent(storage, b"large")
    draft = storage.stage("large", resume=True)
    assert draft.size == 1_000_000
    draft.write(LARGE[draft.size :])
    draft.finish(0o644, MTIME_NS)
    storage.publish("large", b"large", None)
    identical = (root / "large").read_bytes() == LARGE
    assert identical


def test_a_write_that_fails_in_the_background_is_never_published(storage, monkeypatch):
    async def disk_full(*_):
        raise asyncssh.SFTPNoSpaceOnFilesystem("No space left on device")

    monkeypatch.setattr(asyncssh.SFTPClientFile, "write", disk_full)
    name = staged(storage, b"content")
    for operation in (storage.flush, lambda: storage.publish(name, b"file", None)):
        with pytest.raises(Transient, match="is full"):
            operation()
    assert_absent(storage, b"file")


def test_a_draft_lost_in_an_outage_does_not_fail_the_next_attempt(storage, server):
    server.restart()
    storage.stage_link("link", b"lost", MTIME_NS)
    with pytest.raises(Transient):
        storage.publish("link", b"link", None)
    storage.connect()
    storage.stage_link("link", b"again", MTIME_NS)
    storage.flush()
    assert storage.publish("link", b"link", None).target == b"again"


def test_a_finished_read_only_draft_resumes(storage, new_storage):
    name = staged(storage, b"content", 0o444)
    storage.close()
    restarted = new_storage()
    restarted.connect()
    draft = restarted.stage(name, resume=True)
    assert draft.read(0, 100) == b"content"
    draft.finish(0o444, MTIME_NS)
    assert restarted.publish(name, b"file", None).mode == 0o444


@pytest.mark.parametrize(
    "kind",
    [{"openssh": False}, {"refuse": ["posix-rename", "hardlink", "fsync", "lsetstat", "statvfs"]}],
    ids=str,
)
def test_other_servers(new_storage, kind):
    with SftpServer(**kind) as server:
        storage = new_storage(server.url(server.new_root()), **server.options)
        storage.connect(create=True)
        assert storage.capabilities.atomic_replace == (not server.refused)
        storage.make_directory(b"directory", 0o750)
        link = put_link(storage, b"link", b"directory")
        first = put(storage, b"directory/file", b"first")
        assert_absent(storage, b"link/file")
        second = storage.publish(staged(storage, b"second"), b"directory/file", first.stamp, KEEP)
        assert_current(
            storage, b"directory/file", put(storage, b"directory/file", b"the third", second.stamp)
        )
        assert storage.move(b"link", b"moved", link.stamp).target == b"directory"
        storage.flush()
        assert (content_of(storage, KEEP), content_of(storage, b"directory/file")) == (b"first", b"the third")
        assert storage.drafts() == {}


def test_a_path_that_leaves_the_root_is_refused(storage):
    for path in (b"../outside", b"/outside", b"a/../../outside", b"a//b", b"a\0b"):
        for operation in (storage.stat, storage.open, lambda path: put(storage, path)):
            with pytest.raises(Permanent, match="not a path inside"):
                operation(path)
