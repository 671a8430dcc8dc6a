"""Faults that seeds have found, each cut down to a case that does not depend on a seed."""

import random

import pytest

from syncd.model.mode import Mode
from syncd.replica import spool
from syncd.replica.inbox import State
from syncd.replica.repairs import revert
from syncd.replica.scanner import scan
from syncd.storage import Transient
from syncd.storage.memory import MemoryStorage
from tests.support.replicas import MemorySite, assert_settled, sync


class Died(BaseException):
    pass


class LosesAll(random.Random):
    def choice(self, survival_rates):
        return 0


@pytest.fixture
def pair(tmp_path):
    sites = [MemorySite(tmp_path / name, peer, MemoryStorage()) for name, peer in ("ab", "ba")]
    yield sites
    for site in sites:
        site.stop(healthy=False)


def just_before(site, operation, action, path=None, skip=0):
    """Once only."""
    skips = iter(range(skip))

    def hook(*call):
        if call[0] == operation and path in (None, call[1]) and next(skips, None) is None:
            site.storage.before = None
            action()

    site.storage.before = hook


def kill(site):
    site.stop(healthy=False)
    raise Died


def send_and_kill(sender, receiver, operation, skip=0):
    sender.scan()
    just_before(receiver, operation, lambda: kill(receiver), skip=skip)
    with pytest.raises((Died, Transient)):
        sender.send(receiver)


def test_a_power_cut_after_a_restart_does_not_delete_what_the_killed_daemon_received(pair):
    a, b = pair
    sync(a, b)
    a.put("f", b"new")
    send_and_kill(a, b, "flush", skip=1)
    b.scan()
    b.storage.crash(LosesAll())
    b.stop(healthy=False)
    sync(a, b)
    assert_settled(a, b, files={"f": b"new"})


@pytest.mark.parametrize(
    ("old", "new", "operation"), [("p/f", "p", "publish"), ("p", "p/f", "make_directory")]
)
def test_a_crash_within_a_change_of_type_is_no_edit(pair, old, new, operation):
    a, b = pair
    a.put(old, b"old")
    sync(a, b)
    a.delete("p")
    a.put(new, b"new")
    send_and_kill(a, b, operation)
    b.scan()
    a.send(b)
    assert b.files() == {new: b"new"}
    a.delete("p")
    a.put("p", b"last")
    sync(a, b)
    assert_settled(a, b, files={"p": b"last"})


def test_a_version_that_a_later_offer_overtook_is_no_edit_after_a_crash(pair):
    a, b = pair
    sync(a, b)
    a.put("f", b"first")

    def overtake():
        a.put("f", b"second")
        a.scan()
        a.send(b)
        just_before(b, "flush", lambda: kill(b))

    a.scan()
    just_before(b, "flush", overtake)
    with pytest.raises((Died, Transient)):
        a.send(b)
    assert b.files() == {"f": b"first"}
    sync(a, b)
    assert_settled(a, b, files={"f": b"second"})


def test_a_file_deleted_while_on_its_way_does_not_bring_its_directory_back(pair):
    a, b = pair
    a.put("d/old", b"old")
    sync(a, b)
    a.put("d/new", b"new")

    def overtake():
        a.delete("d")
        a.scan()
        a.send(b)

    a.scan()
    b.delete("d")
    b.scan()
    just_before(b, "flush", overtake)
    a.send(b)
    sync(a, b)
    assert a.tree() == b.tree() == {}


def test_no_file_is_indexed_below_a_directory_that_could_not_be_examined(pair):
    a, b = pair
    a.put("p", b"file")
    sync(a, b)
    a.delete("p")
    a.put("p/f", b"inside")

    def fail():
        raise Transient("a bad sector")

    just_before(a, "open", fail, b"p")
    a.scan()
    a.delete("p")
    sync(a, b)
    assert_settled(a, b, files={})


def test_a_directory_that_goes_during_a_scan_takes_its_files_along(pair):
    a, b = pair
    a.put("d/f", b"inside")
    sync(a, b)
    a.storage.user.chmod(b"d", 0o700)
    just_before(a, "stat", lambda: a.delete("d"), b"d", skip=1)
    scan(a.replica, [b"d"])
    assert a.files() == {}
    sync(a, b)
    assert_settled(a, b, files={})


def test_a_crash_while_a_large_deletion_is_recorded_forgets_none_of_it(pair, monkeypatch):
    a, b = pair
    for name in ("d/1", "d/2", "d/e/3", "d/e/4"):
        a.put(name, name.encode())
    sync(a, b)
    a.delete("d")
    monkeypatch.setattr(spool, "PAGE", 2)
    commit = a.replica.commit

    def die_at_the_next_page(changes):
        commit(changes)
        just_before(a, "stat", lambda: kill(a))

    monkeypatch.setattr(a.replica, "commit", die_at_the_next_page)
    with pytest.raises(Died):
        a.scan()
    sync(a, b)
    assert_settled(a, b, files={})


def test_reverting_forgets_a_version_that_no_peer_has_any_more(pair):
    a, b = pair
    b.reconfigure(mode=Mode.RECEIVE_ONLY)
    a.put("f", b"gone everywhere")
    sync(a, b)
    a.stop()
    a.index_path.unlink()
    for site in pair:
        site.delete("f")
    sync(a, b)
    revert(b.replica)
    a.send(b)
    a.replica.inbox.wake(State.FAILED)
    sync(a, b)
    assert b.replica.index.count_adrift() == 0
    assert_settled(a, b, files={})


def conflict_up_to_the_replacement(a, b, then):
    """The version at `b` loses, and `then` is given its copy's name while the winner is on its way."""
    sync(a, b)
    b.put("f", b"loser", mtime_ns=1)
    a.put("f", b"winner", mtime_ns=2)
    a.scan(), b.scan()
    just_before(b, "publish", lambda: then(copy_at(b)), b"f")
    a.send(b)


def copy_at(site):
    [copy] = site.files().keys() - {"f"}
    return copy.encode()


def test_a_copy_that_is_renamed_over_the_loser_does_not_give_the_loser_up(pair):
    a, b = pair
    conflict_up_to_the_replacement(a, b, lambda copy: b.storage.user.rename(copy, b"f"))
    sync(a, b)
    assert_settled(a, b, files={"f": b"winner", copy_at(b).decode(): b"loser"})


def test_a_copy_that_is_deleted_as_a_duplicate_of_the_loser_is_made_again(pair):
    a, b = pair

    def delete_and_die(copy):
        b.delete(copy)
        kill(b)

    with pytest.raises((Died, Transient)):
        conflict_up_to_the_replacement(a, b, delete_and_die)
    sync(a, b)
    assert_settled(a, b, files={"f": b"winner", copy_at(b).decode(): b"loser"})


def test_a_copy_that_has_gone_unnoticed_does_not_stand_for_a_new_loser(pair):
    a, b = pair
    conflict_up_to_the_replacement(a, b, lambda copy: None)
    b.storage.user.rename(copy_at(b), b"f")
    a.put("f", b"winner again", mtime_ns=3)
    a.scan()
    a.send(b)
    sync(a, b)
    assert_settled(a, b, files={"f": b"winner again", copy_at(b).decode(): b"loser"})


def test_a_deleted_directory_that_its_user_has_emptied_is_a_directory_again(pair):
    a, b = pair
    b.reconfigure(ignore=("*.log",))
    a.put("d/e/f", b"synced")
    sync(a, b)
    b.put("d/e/own.log", b"ignored")
    a.delete("d")
    sync(a, b)
    assert b.files() == {"d/e/own.log": b"ignored"}
    b.delete("d/e/own.log")
    sync(a, b)
    assert a.tree().keys() == {"d", "d/e"}
    assert_settled(a, b, files={})
