"""Batches that overlap."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from syncd.exchange.receiver import receive_folder
from syncd.exchange.sender import send_folder
from syncd.exchange.session import Session
from syncd.model.merge import Policy
from syncd.replica import intake
from syncd.replica.inbox import State
from syncd.storage import Transient
from syncd.strings.party import converse
from tests.field.conftest import sites  # noqa: F401
from tests.field.helpers import in_sync, noise, put_all
from tests.support.devices import PATIENCE
from tests.support.replicas import assert_settled, sync

FILES = {f"{number}": noise(5000, number) for number in range(8)}


@pytest.fixture
def pair(sites, monkeypatch):  # noqa: F811
    monkeypatch.setattr(intake, "BATCH_FILES", 2)
    return sites()


def send(a, b, on_sent=lambda changes: None):
    b.scan()
    with ThreadPoolExecutor(1) as executor:
        sender = send_folder(a.replica, a.replica.ledgers["b"], Session(on_sent=on_sent))
        receiver = receive_folder(b.replica, b.replica.ledgers["a"], Session(executor=executor))
        try:
            return converse(sender, receiver).first
        finally:
            receiver.close()


def before_publishing(site, action):
    site.open()
    publish = site.storage.publish
    site.storage.publish = lambda name, path, *rest: action(path) or publish(name, path, *rest)


def test_a_batch_is_fetched_before_the_last_is_applied_and_no_content_comes_twice(pair):
    a, b = pair
    put_all(a, files := FILES | {"2": FILES["0"]})
    served, second_batch = [], threading.Event()

    def before(path):
        if path == b"0":
            assert second_batch.wait(PATIENCE)

    a.scan()
    a.storage.before = lambda operation, path: path == b"3" and second_batch.set()
    before_publishing(b, before)
    assert send(a, b, served.extend).files == len(files)
    assert len(served) == len(files) - 1
    assert_settled(a, b, files=files)


def test_a_failure_in_the_background_ends_the_exchange_and_frees_every_path(pair):
    a, b = pair
    put_all(a, FILES)
    a.scan()

    def before(path):
        if path == b"3":
            raise Transient("the disk has gone")

    before_publishing(b, before)
    with pytest.raises(Transient):
        send(a, b)
    assert (sorted(b.files()), b.replica.claimed) == (["0", "1", "2"], set())
    del b.storage.publish
    sync(a, b)
    assert_settled(a, b, files=FILES)


def test_a_ticket_is_not_parked_as_ignored_by_rules_that_have_changed_since(pair):
    a, b = pair
    a.put("f", b"f")
    a.scan(), b.scan()
    replica, ledger = b.replica, b.replica.ledgers["a"]
    intake.note(replica, ledger, [a.replica.index.row(b"f").record], Policy.MERGE)
    ledger.horizon = replica.inbox.last_id()
    with intake.next_batch(replica, ledger, Policy.MERGE) as batch:
        batch.park(batch.tickets[0], State.IGNORED)
        b.put(".syncdignore", b"other")
        b.scan()
        batch.write_verdicts()
    assert replica.inbox.backlog(ledger.number).ready == 1


def test_equal_files_are_all_moved_and_none_counts_as_deleted(sites, monkeypatch):  # noqa: F811
    monkeypatch.setattr(intake, "BATCH_FILES", 10)
    a, b = in_sync(sites(b={"delete_guard_files": 5}), {f"d/{number}": b"same" for number in range(30)})
    (a.root / "d").rename(a.root / "e")
    a.scan()
    assert send(a, b).held == 0
    assert_settled(a, b)
