import os
import shutil
import stat
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from syncd.storage import Permanent
from syncd.storage.conformance.helpers import assert_current, listings, put
from syncd_plugins.local import syscalls
from tests.plugins.local.helpers import unconnected


@pytest.fixture
def root(unprivileged):
    (unprivileged / "root").mkdir()
    return unprivileged / "root"


def mode_of(path):
    return stat.S_IMODE(path.stat().st_mode)


@pytest.mark.parametrize("mode", [0o555, 0o500, 0o444, 0o000])
def test_a_directory_is_filled_whatever_its_mode(storage, root, mode):
    storage.make_directory(b"a", mode)
    storage.make_directory(b"a/b", mode)
    put(storage, b"a/b/file")
    storage.flush()
    for directory in (root / "a", root / "a/b"):
        assert mode_of(directory) == mode
        directory.chmod(0o700)
    assert (root / "a/b/file").read_bytes() == b"old"
    assert not (root / ".syncd/loans").exists()


def test_a_loan_never_shows_to_another_thread(storage):
    entry = storage.make_directory(b"locked", 0o555)
    with ThreadPoolExecutor(1) as pool:
        filling = pool.submit(lambda: [put(storage, b"locked/%d" % index) for index in range(150)])
        while not filling.done():
            assert_current(storage, b"locked", entry)
        assert len(filling.result()) == 150


def test_a_loan_that_a_crash_left_is_hidden_and_then_undone(storage, root, monkeypatch):
    entry = storage.make_directory(b"locked", 0o555)
    journal = root / ".syncd/loans"
    rename = syscalls.rename

    def save_the_journal(*arguments):
        rename(*arguments)
        assert mode_of(root / "locked") == 0o755
        shutil.copy(journal, root.parent / "journal")

    monkeypatch.setattr(syscalls, "rename", save_the_journal)
    put(storage, b"locked/file")
    storage.close()
    # Back to how things stood in mid-loan, with a record that was cut short.
    (root / "locked").chmod(0o755)
    journal.write_bytes((root.parent / "journal").read_bytes() + b"\x0012 1")

    for read_only, on_disk in ((True, 0o755), (False, 0o555)):
        with closing(unconnected(root.parent)) as restarted:
            restarted.connect(read_only=read_only)
            assert_current(restarted, b"locked", entry)
            assert (mode_of(root / "locked"), journal.exists()) == (on_disk, read_only)


def test_a_users_chmod_after_a_clean_stop_is_no_loan(storage, root):
    storage.make_directory(b"locked", 0o555)
    put(storage, b"locked/file")
    storage.close()
    (root / "locked").chmod(0o755)
    storage.connect()
    assert storage.stat(b"locked").mode == 0o755


@pytest.mark.parametrize("mode", [0o000, 0o444])
def test_an_unreadable_directory_is_an_error_and_not_empty(storage, root, mode):
    (root / "secret").mkdir()
    (root / "secret/file").touch()
    (root / "secret").chmod(mode)
    errors = {listing.directory: type(listing.error) for listing in storage.walk(b"", bool)}
    assert errors == {b"": type(None), b"secret": Permanent}
    with pytest.raises(Permanent, match="Permission denied"):
        storage.stat(b"secret/file")


def test_an_unreadable_file_still_takes_a_new_mode(storage, root):
    (root / "file").touch(0)
    with pytest.raises(Permanent):
        storage.open(b"file")
    storage.set_metadata(b"file", listings(storage)[b""].stamps[b"file"], 0o644, 0)
    assert os.stat(root / "file").st_mode & 0o777 == 0o644
