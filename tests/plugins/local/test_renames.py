"""A user's write, or a crash, at the worst moment of a change."""

import errno
import os

import pytest

from syncd.storage import Changed
from syncd.storage.conformance.helpers import KEEP, put, staged
from syncd_plugins.local import syscalls
from tests.plugins.local.helpers import failing


class Crash(BaseException):
    pass


def around_renames(monkeypatch, act):
    """Call `act` before and after each rename, with a count of those moments."""
    rename = syscalls.rename
    moments = iter(range(100))

    def interrupted(*arguments):
        act(next(moments))
        rename(*arguments)
        act(next(moments))

    monkeypatch.setattr(syscalls, "rename", interrupted)


def contents(root):
    return {path.read_bytes() for path in root.rglob("*") if path.is_file()}


def edit_in_place(path, content):
    path.write_bytes(content)


def save_by_rename(path, content):
    path.with_name("temporary").write_bytes(content)
    path.with_name("temporary").rename(path)


@pytest.mark.parametrize("save", [edit_in_place, save_by_rename])
@pytest.mark.parametrize("change", ["replace", "replace and drop", "move", "remove"])
def test_a_save_after_the_check_stays_under_its_name(storage, root, monkeypatch, save, change):
    stamp = put(storage, b"file").stamp
    name = staged(storage, b"incoming")
    around_renames(monkeypatch, lambda moment: moment == 0 and save(root / "file", b"the user's"))
    with pytest.raises(Changed):
        if change == "move":
            storage.move(b"file", KEEP, stamp)
        elif change == "remove":
            storage.remove(b"file", stamp)
        else:
            storage.publish(name, b"file", stamp, KEEP if change == "replace" else None)
    assert (root / "file").read_bytes() == b"the user's"
    assert not (root / KEEP.decode()).exists()
    assert list(storage.drafts()) == [name]


def test_a_second_save_during_the_undoing_is_kept_too(storage, root, monkeypatch):
    stamp = put(storage, b"file").stamp
    name = staged(storage, b"incoming")
    saves = {2: b"first save", 3: b"second save"}
    around_renames(
        monkeypatch, lambda moment: moment in saves and save_by_rename(root / "file", saves[moment])
    )
    with pytest.raises(Changed):
        storage.publish(name, b"file", stamp, KEEP)
    assert contents(root) == set(saves.values())


def test_a_save_just_after_publishing_is_not_taken_for_the_draft(storage, root, monkeypatch):
    name = staged(storage, b"incoming")
    around_renames(monkeypatch, lambda moment: moment == 1 and edit_in_place(root / "file", b"the user's"))
    entry = storage.publish(name, b"file", None)
    assert entry.size == len(b"incoming")
    assert entry.stamp != storage.stat(b"file").stamp


@pytest.mark.parametrize("at", range(4))
def test_a_crash_leaves_the_old_file_at_one_of_its_two_paths(storage, root, monkeypatch, at):
    def crash(moment):
        if moment == at:
            raise Crash

    stamp = put(storage, b"file").stamp
    name = staged(storage, b"incoming")
    around_renames(monkeypatch, crash)
    with pytest.raises(Crash):
        storage.publish(name, b"file", stamp, KEEP)
    content = (root / "file").read_bytes()
    assert content == b"old" or (content, (root / KEEP.decode()).read_bytes()) == (b"incoming", b"old")


def test_without_exchange_a_save_during_the_backup_is_noticed(storage, root, monkeypatch):
    stamp = put(storage, b"file").stamp
    name = staged(storage, b"incoming")
    link = os.link

    def link_then_save(source, *arguments, **keywords):
        link(source, *arguments, **keywords)
        if source == b"file":
            save_by_rename(root / "file", b"the user's")

    monkeypatch.setattr(syscalls, "rename", failing(errno.EINVAL))
    monkeypatch.setattr("os.link", link_then_save)
    with pytest.raises(Changed):
        storage.publish(name, b"file", stamp, KEEP)
    assert (root / "file").read_bytes() == b"the user's"


def test_a_draft_that_is_also_a_users_file_is_not_resumed(storage, root):
    name = staged(storage, b"published")
    os.link(root / ".syncd/staging" / name, root / "file")
    draft = storage.stage(name, resume=True)
    draft.write(b"more")
    draft.close()
    assert (root / "file").read_bytes() == b"published"
