import errno
import os
import shutil
import socket
import subprocess
import time
from contextlib import closing

import pytest

from syncd.storage import Changed, EntryKind, Missing, Options, Permanent, Transient
from syncd.storage.conformance.helpers import (
    MTIME_NS,
    assert_current,
    content_of,
    listings,
    names,
    put,
    staged,
)
from syncd_plugins.local import LocalStorage, entries, syscalls
from syncd_plugins.local.listing import list_in_python
from tests.plugins.local.helpers import failing, open_descriptors, unconnected


def test_aliases_share_a_location_and_a_nested_root_extends_it(tmp_path):
    (tmp_path / "a b").mkdir()
    (tmp_path / "alias").symlink_to("a b")
    urls = [f"{tmp_path}/a b/", f"{tmp_path}/alias", f"file://{tmp_path}/a%20b", f"{tmp_path}/alias/inner"]
    *same, inner = (LocalStorage(url, Options(), tmp_path).location for url in urls)
    assert set(same) == {inner.removesuffix("/inner")}


def test_connecting_leaves_no_trace(storage, root):
    assert list(root.iterdir()) == []


def test_an_absent_root_is_not_made(tmp_path):
    for arguments in ({}, {"create": True, "read_only": True}):
        with pytest.raises(Transient, match="No such file"):
            unconnected(tmp_path).connect(**arguments)
    assert list(tmp_path.iterdir()) == []


def test_read_only_writes_nothing_and_remembers_the_last_probe(root, monkeypatch):
    storage = unconnected(root.parent)
    with monkeypatch.context() as patch:
        patch.setattr("os.symlink", failing(errno.EPERM))
        patch.setattr("os.fchmod", lambda *_: None)
        storage.connect()
    os.utime(root, ns=(0, 0))
    storage = unconnected(root.parent)
    storage.connect(read_only=True)
    assert (storage.capabilities.symlinks, storage.capabilities.modes) == (False, False)
    with pytest.raises(Permanent, match="reading only"):
        storage.stage("draft")
    assert (storage.drafts(), root.stat().st_mtime_ns) == ({}, 0)


@pytest.mark.parametrize("precision", [100, 10**9, 2 * 10**9])
def test_a_coarse_mtime_is_noticed(root, monkeypatch, precision):
    utime = os.utime
    monkeypatch.setattr("os.utime", lambda file, ns: utime(file, ns=tuple(t - t % precision for t in ns)))
    storage = unconnected(root.parent)
    storage.connect()
    assert storage.capabilities.mtime_precision_ns == precision


@pytest.mark.parametrize("fate", ["deleted", "renamed", "swapped"])
def test_a_lost_root_is_never_taken_for_deletions(storage, root, fate):
    put(storage, b"file")
    if fate == "deleted":
        shutil.rmtree(root)
    else:
        root.rename(root.with_name("away"))
    if fate == "swapped":
        root.mkdir()
    for look in (lambda: storage.stat(b""), lambda: storage.stat(b"absent"), lambda: listings(storage)):
        with pytest.raises(Transient):
            look()
    assert root.exists() == (fate == "swapped")


@pytest.mark.parametrize("path", [b"../outside", b"/etc", b"a//b", b"a/./b", b"a/", b"a\0b", b".."])
def test_a_path_that_leaves_the_root_is_refused(storage, root, path):
    for attempt in (
        storage.stat,
        storage.open,
        lambda _: listings(storage, path),
        lambda _: put(storage, path),
    ):
        with pytest.raises(Permanent, match="not a path inside"):
            attempt(path)
    with pytest.raises(Permanent):
        storage.stage("../draft")
    assert sorted(os.listdir(root.parent)) == ["root"]


@pytest.mark.parametrize("linked", [".syncd", ".syncd/staging", ".syncd/history"])
def test_private_directories_are_not_reached_through_a_link(storage, root, tmp_path, linked):
    outside = tmp_path / "outside"
    outside.mkdir()
    (root / linked).parent.mkdir(exist_ok=True)
    (root / linked).symlink_to(outside)
    with pytest.raises(Changed):
        put(storage, b".syncd/history/file")
    assert list(outside.iterdir()) == []


def test_a_directory_swapped_for_a_link_is_not_followed(storage, root, tmp_path):
    storage.make_directory(b"directory", 0o755)
    put(storage, b"directory/first")
    (root / "directory").rename(tmp_path / "outside")
    (root / "directory").symlink_to(tmp_path / "outside")
    with pytest.raises(Changed):
        put(storage, b"directory/second")
    assert os.listdir(tmp_path / "outside") == ["first"]


def test_special_files_are_listed_but_never_opened(storage, root, monkeypatch):
    os.mkfifo(root / "fifo")
    monkeypatch.chdir(root)
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind("socket")
    assert names(storage) == {b"": {b"fifo", b"socket"}}
    monkeypatch.setattr("os.open", failing(errno.EIO))
    for name in (b"fifo", b"socket"):
        assert storage.stat(name).kind is EntryKind.SPECIAL
        with pytest.raises(Changed):
            storage.open(name)


def test_nesting_past_the_longest_path_works(storage, root):
    descriptor = os.open(root, os.O_RDONLY)
    for _ in range(1500):
        os.mkdir("dd", dir_fd=descriptor)
        descriptor, above = os.open("dd", os.O_RDONLY, dir_fd=descriptor), descriptor
        os.close(above)
    os.close(descriptor)
    bottom = b"/".join([b"dd"] * 1500)
    try:
        entry = put(storage, bottom + b"/file")
        storage.flush()
        found = listings(storage)
        assert len(found) == 1501
        assert found[bottom].stamps == {b"file": entry.stamp}
    finally:
        # pytest's own clean-up recurses.
        subprocess.run(["rm", "-rf", root / "dd"], check=True)


def test_the_compiled_listing_agrees_with_the_plain_one(root):
    compiled = pytest.importorskip("syncd_plugins.local._listing").list_compiled
    for index in range(509):
        (root / str(index)).write_bytes(b"x" * (index % 3))
    os.utime(root / "1", ns=(0, -(10**18) + 1))
    os.utime(root / "2", ns=(0, 330 * 365 * 86400 * 10**9))
    (root / ("d" * 255)).mkdir()
    (root / os.fsdecode(b"link\xff")).symlink_to("nowhere")
    os.mkfifo(root / "fifo")
    descriptor = os.open(root, os.O_RDONLY)
    expected = list_in_python(descriptor)
    assert compiled(descriptor) == expected
    os.close(descriptor)
    assert (len(expected[0]), expected[1]) == (512, [b"d" * 255])


@pytest.mark.parametrize("mtime_ns", [-(10**17), 330 * 365 * 86400 * 10**9, 2**80])
def test_far_off_mtimes_are_stable(storage, mtime_ns):
    entry = storage.publish(staged(storage, b"", mtime_ns=mtime_ns), b"file", None)
    assert not entry.fresh
    assert_current(storage, b"file", entry)


def test_only_a_stamp_that_a_write_could_repeat_is_fresh(storage, root, monkeypatch):
    monkeypatch.setattr(entries, "_TICK_NS", 3600 * 10**9)
    monkeypatch.setattr(entries, "_COARSE_TICK_NS", 3600 * 10**9)
    assert not put(storage, b"old").fresh
    assert storage.stat(b"old").fresh
    assert storage.publish(staged(storage, b"", mtime_ns=time.time_ns()), b"new", None).fresh
    later = time.time_ns() + 7200 * 10**9
    monkeypatch.setattr(entries.time, "time_ns", lambda: later)
    assert not storage.stat(b"new").fresh


def test_an_edit_in_place_shows_to_a_reader(storage, root):
    put(storage, b"file")
    with closing(storage.open(b"file")) as reader:
        (root / "file").write_bytes(b"longer")
        assert not reader.unchanged()


@pytest.mark.parametrize("step", [1 << 20, 100_003])
def test_zeros_become_holes(storage, root, step):
    content = bytes(3 << 20) + b"data" + bytes(3 << 20) + b"\0\1" * 5000 + bytes(3 << 20)
    draft = storage.stage("sparse")
    for offset in range(0, len(content), step):
        draft.write(content[offset : offset + step])
    draft.finish(0o644, MTIME_NS)
    storage.publish("sparse", b"file", None)
    identical = content_of(storage, b"file") == content
    assert identical
    assert (root / "file").stat().st_blocks * 512 <= 256 << 10


def test_a_draft_resumes_with_all_it_held(storage):
    draft = storage.stage("draft")
    draft.write(b"data" + bytes(20_000))
    draft.close()
    with closing(storage.stage("draft", resume=True)) as draft:
        assert draft.size == 20_004


def test_staging_is_made_again_when_a_user_removes_it(storage, root):
    put(storage, b"first")
    shutil.rmtree(root / ".syncd")
    put(storage, b"second")
    assert names(storage) == {b"": {b"first", b"second"}}


def test_a_directory_keeps_the_setgid_bit_that_it_inherits(storage, root):
    root.chmod(0o2775)
    entry = storage.make_directory(b"shared", 0o777)
    storage.set_metadata(b"shared", entry.stamp, 0o4770, 0)
    assert (root / "shared").stat().st_mode & 0o7777 == 0o2770


@pytest.mark.parametrize(
    ("code", "expected"),
    [
        *((code, Transient) for code in (errno.ENOSPC, errno.EDQUOT, errno.EIO, errno.EROFS, errno.EMFILE)),
        *((code, Permanent) for code in (errno.EACCES, errno.EPERM, errno.EFBIG, errno.EXDEV)),
    ],
)
def test_errors_are_classed_and_leave_nothing_under_the_real_name(storage, monkeypatch, code, expected):
    name = staged(storage, b"whole")
    monkeypatch.setattr("os.pwrite", failing(code))
    monkeypatch.setattr(syscalls, "rename", failing(code))
    with closing(storage.stage("draft")) as draft, pytest.raises(expected):
        draft.write(b"bytes")
    with pytest.raises(expected):
        storage.publish(name, b"file", None)
    with pytest.raises(Missing):
        storage.stat(b"file")


def test_a_message_shows_any_name_on_one_line(storage):
    with pytest.raises(Missing) as raised:
        storage.stat(b"a\nb\x1b\xff")
    assert str(raised.value) == r"a\nb\x1b\xff: no such file or directory"


def test_no_descriptor_is_left_open(root):
    before = open_descriptors()
    with closing(unconnected(root.parent)) as storage:
        storage.connect()
        entry = put(storage, b"file", b"new", put(storage, b"file").stamp)
        with pytest.raises(Changed):
            storage.move(b"file", b"absent/file", entry.stamp)
        storage.remove(b"file", storage.set_metadata(b"file", entry.stamp, 0o600, 0).stamp)
        listings(storage)
        storage.flush()
    assert open_descriptors() <= before
