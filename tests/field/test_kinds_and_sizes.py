"""Files and directories that are not of the usual kind, mode, size or depth."""

import os
import shutil
import socket
import stat
import subprocess
from contextlib import chdir

import pytest

from syncd.model.paths import MAX_PATH
from syncd.replica import index, spool
from syncd.replica.intake import BATCH_FILES
from syncd.replica.scanner import scan
from tests.field.helpers import descend, in_sync, noise, numbered, put_all
from tests.support.replicas import DAY, assert_quiet, assert_settled, sync

MIB = 1 << 20


def set_modes(site, mode, directories=("d/inner", "d")):
    for directory in directories:
        (site.root / directory).chmod(mode)


def test_a_read_only_directory_arrives_changes_and_goes_with_no_other_mode_replicated(unprivileged_sites):
    assert os.geteuid() != 0
    a, b = unprivileged_sites()
    put_all(a, {"d/edited": b"first", "d/doomed": b"doomed", "d/inner/renamed": b"renamed"})
    (a.root / "d/edited").chmod(0o444)
    set_modes(a, 0o555)
    changes = sync(a, b).changes
    assert b.tree()["d"] == b.tree()["d/inner"] == ("directory", 0o555)
    assert_settled(a, b)

    set_modes(a, 0o755)
    a.delete("d/doomed", "d/edited")
    a.put("d/edited", b"second")
    (a.root / "d/inner/renamed").rename(a.root / "d/moved")
    a.put("d/inner/new/file", b"new")
    set_modes(a, 0o555)
    changes += sync(a, b).changes
    assert b.tree()["d"] == b.tree()["d/inner"] == ("directory", 0o555)
    assert "metadata" not in {change.verb for change in changes}
    assert_settled(a, b, files={"d/edited": b"second", "d/moved": b"renamed", "d/inner/new/file": b"new"})

    set_modes(a, 0o755)
    shutil.rmtree(a.root / "d")
    sync(a, b)
    assert b.tree() == {}
    assert_settled(a, b)


def test_a_kill_while_a_read_only_directory_is_being_filled_replicates_no_other_mode(unprivileged_sites):
    a, b = unprivileged_sites()
    a.put("d/first", b"first")
    set_modes(a, 0o555, ["d"])
    sync(a, b)
    set_modes(a, 0o755, ["d"])
    a.put("d/second", b"second")
    set_modes(a, 0o555, ["d"])
    a.scan()
    a.stop()
    b.stop()

    if (child := os.fork()) == 0:
        try:
            rename = b.storage.publish
            b.storage.publish = lambda *arguments: (rename(*arguments), os._exit(0))
            a.send(b)
        finally:
            os._exit(1)
    assert os.waitpid(child, 0)[1] == 0
    sync(b, a)
    assert a.tree()["d"] == ("directory", 0o555)
    assert_settled(a, b, files={"d/first": b"first", "d/second": b"second"})


def test_a_conflict_in_a_read_only_directory_keeps_both(unprivileged_sites):
    a, b = unprivileged_sites()
    a.put("d/file", b"first")
    set_modes(a, 0o555, ["d"])
    sync(a, b)
    a.put("d/file", b"by a")
    b.put("d/file", b"by b")
    sync(a, b)
    assert sorted(a.files().values()) == [b"by a", b"by b"]
    assert a.tree()["d"] == ("directory", 0o555)
    assert_settled(a, b)


def test_a_read_only_directory_gives_way_to_a_file_and_its_new_child_survives(unprivileged_sites):
    a, b = in_sync(unprivileged_sites(), {"d/inner/old": b"old"})
    shutil.rmtree(a.root / "d")
    a.put("d", b"now a file")
    b.put("d/inner/child", b"child")
    set_modes(b, 0o555)
    sync(a, b)
    assert sorted(a.files().values()) == [b"child", b"now a file"]
    assert_settled(a, b)


def test_a_directory_with_more_files_than_any_page_or_batch_is_copied_renamed_and_emptied(sites):
    count = int(os.environ.get("SYNCD_TEST_FILES", max(BATCH_FILES, 2 * index.PAGE, 2 * spool.PAGE) + 50))
    a, b = in_sync(sites(b={"delete_guard_fraction": 1}), numbered(count))
    assert_quiet(a, b)

    (a.root / "d").rename(a.root / "e")
    assert sync(a, b).served == []
    assert (os.listdir(b.root / ".syncd").count("history"), len(os.listdir(b.root / "e"))) == (0, count)

    shutil.rmtree(a.root / "e")
    sync(a, b)
    assert_settled(a, b, files={})


@pytest.fixture
def deep_sites(sites):
    a, b = sites()
    yield a, b
    # `shutil.rmtree`, and so pytest's own tidying, recurses.
    subprocess.run(["rm", "-rf", a.root, b.root], check=True)


def test_fifteen_hundred_levels_of_nesting_arrive_and_go(deep_sites):
    a, b = deep_sites
    os.close(descend(a.root, "d", 1500, make=True))
    (a.root / (path := "d/" * 1500 + "file")).write_bytes(b"deep")
    sync(a, b)
    assert b.get(path) == b"deep"
    assert_quiet(a, b)

    subprocess.run(["rm", "-r", a.root / "d"], check=True)
    sync(a, b)
    assert [version.path.decode() for version in b.replica.history.versions()] == [path]
    assert_settled(a, b, files={})


def test_a_path_past_the_limit_is_refused_by_name_and_the_rest_arrives(deep_sites):
    a, b = deep_sites
    name, levels = "n" * 200, MAX_PATH // 201
    fits = "f" * (MAX_PATH - 201 * levels)
    bottom = descend(a.root, name, levels, make=True)
    for file in (fits, fits + "+"):
        os.close(os.open(file, os.O_CREAT, dir_fd=bottom))
    os.close(descend(f"/proc/self/fd/{bottom}", name, 3, make=True))
    os.close(bottom)
    sync(a, b)

    bottom = descend(b.root, name, levels)
    assert os.listdir(bottom) == [fits]
    os.close(bottom)
    assert {os.path.basename(path).decode(): why for path, why in a.problems.items()} == dict.fromkeys(
        (fits + "+", name), f"the path is longer than {MAX_PATH} bytes"
    )
    assert b.problems == {}
    assert_quiet(a, b)


def allocated(path):
    return path.stat().st_blocks * 512


def write_at(path, offset, data):
    with open(path, "r+b") as file:
        file.seek(offset)
        file.write(data)


@pytest.mark.parametrize(
    "islands",
    [(), (0,), (5 * MIB + 123,), (0, 3 * MIB - 1, 12 * MIB - 5000)],
    ids=["all hole", "trailing hole", "holes at both ends", "holes within"],
)
def test_holes_stay_holes_through_a_transfer_an_edit_and_a_copy(sites, islands):
    a, b = sites()
    os.truncate(sparse := a.put("sparse", b""), 12 * MIB)
    for offset in islands:
        write_at(sparse, offset, noise(5000, offset))
    cost = sync(a, b)
    assert allocated(b.root / "sparse") < MIB
    assert b.get("sparse") == a.get("sparse")

    write_at(sparse, 7 * MIB + 1, b"edit")
    sync(a, b)
    shutil.copy(sparse, a.root / "copy")
    sync(a, b)
    assert allocated(b.root / "sparse") < MIB > allocated(b.root / "copy")
    assert cost.wire_bytes < 50_000
    assert_settled(a, b)


@pytest.mark.parametrize("size", [1, 4096, 65_537, 5 * MIB + 1])
def test_a_file_of_zeros_arrives_at_its_exact_length(sites, size):
    a, b = in_sync(sites(), {"zeros": bytes(size)})
    for changed in (size + 1, size - 1):
        a.put("zeros", bytes(changed))
        assert sync(a, b).wire_bytes < 5000
        assert_settled(a, b, files={"zeros": bytes(changed)})


def near_identical_blocks(size, block_size):
    block = noise(block_size - 4)
    return b"".join(block + number.to_bytes(4) for number in range(size // block_size))


def identical_blocks(size, block_size):
    return noise(block_size) * (size // block_size)


@pytest.mark.parametrize("block_size", [512, 65_536])
@pytest.mark.parametrize("blocks", [near_identical_blocks, identical_blocks])
def test_editing_a_file_of_near_identical_blocks_reads_it_a_fixed_number_of_times(sites, blocks, block_size):
    times_read = []
    for size in (2 * MIB, 16 * MIB):
        a, b = in_sync(sites(), {"file": (content := blocks(size, block_size))})
        edited = bytearray(content)
        for eighth in range(7, 0, -1):
            edited[eighth * size // 8 + 77 : eighth * size // 8 + 78] = b"edit %d" % eighth
        a.put("file", edited)
        a.scan()
        for site in (a, b):
            site.storage.bytes_read.clear()
        cost = a.send(b)
        times_read.append(sum(site.storage.bytes_read[b"file"] for site in (a, b)) / size)
        assert cost.wire_bytes < 30_000
        assert_settled(a, b, files={"file": edited})
    assert max(times_read) < 8


def make_fifo(path):
    os.mkfifo(path)


def make_socket(path):
    with chdir(path.parent), socket.socket(socket.AF_UNIX) as listener:  # The full path may be too long.
        listener.bind(path.name)


def make_device(path):
    try:
        os.mknod(path, stat.S_IFCHR | 0o600, os.stat(os.devnull).st_rdev)
    except PermissionError:
        pytest.skip("only root can make a device")


each_special = pytest.mark.parametrize("make", [make_fifo, make_socket, make_device])


@each_special
def test_a_special_file_is_skipped_with_a_notice_and_never_opened(sites, monkeypatch, make):
    a, b = sites()
    a.put("plain", b"plain")
    make(a.root / "special")
    opened, real_open = [], os.open

    def observed_open(path, flags, *arguments, **keywords):
        descriptor = real_open(path, flags, *arguments, **keywords)
        if not flags & os.O_PATH:
            opened.append(stat.S_IFMT(os.fstat(descriptor).st_mode))
        return descriptor

    monkeypatch.setattr(os, "open", observed_open)
    sync(a, b)
    scan(a.replica, [b"special"])
    assert set(opened) == {stat.S_IFREG, stat.S_IFDIR}
    assert "skipped" in a.notices[b"special"]
    assert not os.path.lexists(b.root / "special")
    assert_quiet(a, b)

    a.delete("special")
    scan(a.replica, [b"special"])
    assert a.notices == {}
    assert_settled(a, b, files={"plain": b"plain"})


@each_special
def test_a_special_file_in_the_way_is_reported_and_left_alone(sites, make):
    a, b = in_sync(sites(), {})
    make(b.root / "name")
    a.put("name", b"content")
    sync(a, b)
    assert b.problems.keys() == {b"name"}
    assert (a.files(), b.files()) == ({"name": b"content"}, {})
    assert_quiet(a, b)

    b.delete("name")
    b.ahead += DAY
    sync(a, b)
    assert_settled(a, b, files={"name": b"content"})


def test_a_file_that_becomes_a_fifo_after_its_scan_does_not_block_the_sender(sites):
    a, b = sites()
    put_all(a, {"name": b"content", "plain": b"plain"})
    a.scan()
    a.delete("name")
    make_fifo(a.root / "name")
    a.send(b)
    sync(a, b)
    assert_settled(a, b, files={"plain": b"plain"})


def test_hard_links_sync_as_separate_files(sites):
    a, b = sites()
    os.link(a.put("one", b"first"), a.root / "two")
    sync(a, b)
    assert (b.root / "one").stat().st_nlink == (b.root / "two").stat().st_nlink == 1

    a.put("one", b"through one name")
    sync(a, b)
    assert_settled(a, b, files=dict.fromkeys(("one", "two"), b"through one name"))

    b.put("two", b"only two")
    sync(a, b)
    assert_settled(a, b, files={"one": b"through one name", "two": b"only two"})


def test_many_hard_links_to_one_file_are_all_replaced_or_deleted(sites):
    a, b = sites()
    a.put("0", b"first")
    for number in range(1, 12):
        os.link(a.root / "0", a.root / str(number))
    sync(a, b)
    b.delete(*map(str, range(6)))
    put_all(b, edited := {str(number): b"edit %d" % number for number in range(6, 12)})
    sync(a, b)
    assert_settled(a, b, files=edited)
