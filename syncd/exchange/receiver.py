"""The side of an exchange that decides. It notes the sender's records, then works through its inbox."""

from collections import Counter
from collections.abc import Callable
from functools import partial

from syncd.delta import Method
from syncd.exchange.messages import (
    LONGEST_REASON,
    MOST_CELLS,
    MOST_CHANGES,
    MOST_PROBLEMS,
    Applied,
    Cells,
    Done,
    Message,
    MoreCells,
    Offer,
    Records,
    WantAll,
    WantLog,
    expect,
    pack,
)
from syncd.exchange.packing import unpack_records
from syncd.exchange.pipeline import work_through
from syncd.exchange.session import Session, exclusively
from syncd.model.merge import Policy
from syncd.model.record import Record
from syncd.replica.batch import Change
from syncd.replica.intake import disown, express_batch, forecast, next_batch, note
from syncd.replica.ledger import Ledger
from syncd.replica.replica import Replica
from syncd.replica.spool import Spool
from syncd.strings.party import Party, ProtocolError

_FIRST_CELLS = 16


def receive_folder(replica: Replica, ledger: Ledger, session: Session) -> Party[Done]:
    """Listens first, and speaks last."""
    offer = yield from expect(Offer)
    policy = replica.policy(offer.receives)
    session.foretells, session.heard_part = offer.dry_run or session.dry_run, offer.partial
    if session.foretells:
        done = yield from _foretell(replica, offer, policy, session)
    else:
        with exclusively(ledger.listening):
            noted = yield from _hear_out(replica, ledger, offer, policy)
        session.on_noted()
        done = yield from _work_through(replica, ledger, offer, policy, session, noted)
    yield pack(done)
    return done


def _hear_out(replica: Replica, ledger: Ledger, offer: Offer, policy: Policy) -> Party[range]:
    """Get every record that differs into the inbox. Returns the ids that they were given."""
    inbox, agreement, doubts = replica.inbox, ledger.agreement, ledger.doubts
    ledger.wants_offer = False
    if offer.since != agreement.received_digest:
        ledger.dispute()
    if agreement.their_replica not in (None, offer.replica):
        _start_afresh(replica, ledger, offer, policy)
    first_id = inbox.last_id() + 1

    def take(records: list[Record], last: bool) -> None:
        with replica.lock, replica.db.transaction():
            note(replica, ledger, records, policy)
            if last:
                ledger.received(offer.replica, offer.digest if ledger.doubts == doubts else None)
                ledger.horizon = inbox.last_id()
                if replica.me.joining:
                    replica.me.joining = False
                    replica.save_self()

    in_step = offer.since is not None and offer.since == agreement.received_digest
    if in_step and offer.records is not None:
        take(unpack_records(offer.records), True)
    elif replica.index.sketch().digest == offer.digest:
        take([], True)
    elif in_step and ledger.changes_from_elsewhere <= offer.backlog // 2:
        yield pack(WantLog())
        yield from _hear_records((yield from expect(Records)), take)
    else:
        # There is no agreement, or other peers have probably brought much of this log already.
        yield from _reconcile(replica, inbox.parked_keys(ledger.number), take)
    return range(first_id, ledger.horizon + 1)


def _start_afresh(replica: Replica, ledger: Ledger, offer: Offer, policy: Policy) -> None:
    """The peer has a new index, which does not stand by what the old one said."""
    with replica.lock, replica.db.transaction():
        replica.inbox.clear(ledger.number)
        ledger.received(offer.replica, None)
        if policy is Policy.FOLLOW:
            disown(replica)


def _reconcile(
    replica: Replica, parked_keys: bytes, take: Callable[[list[Record], bool], None]
) -> Party[None]:
    sketch = replica.index.sketch(parked_keys)
    yield pack(Cells(sketch.count, sketch.take(_FIRST_CELLS)) if sketch.count else WantAll())
    while isinstance(message := (yield from expect(Message)), MoreCells):
        if sketch.position + message.count > MOST_CELLS:
            raise ProtocolError(f"a sketch has at most {MOST_CELLS} cells")
        yield pack(Cells(sketch.count, sketch.take(message.count)))
    if not isinstance(message, Records):
        raise ProtocolError(f"did not expect {type(message).__name__}")
    del sketch
    yield from _hear_records(message, take)


def _hear_records(message: Records, take: Callable[[list[Record], bool], None]) -> Party[None]:
    take(unpack_records(message.packed), message.last)
    while not message.last:
        message = yield from expect(Records)
        take(unpack_records(message.packed), message.last)


def _work_through(
    replica: Replica, ledger: Ledger, offer: Offer, policy: Policy, session: Session, noted: range
) -> Party[Done]:
    done, methods = Done(), Counter[Method]()

    def report(changes: list[Change]) -> Party[None]:
        done.files += sum(not change.is_directory for change in changes)
        done.size += sum(change.size for change in changes)
        methods.update(method for change in changes for method in change.methods)
        return _itemize(changes, offer)

    express = partial(express_batch, replica, ledger, policy, offer.urgent)
    # One exchange drains the inbox. A later one takes only its own small news, which so skips the queue.
    if ledger.draining.acquire(blocking=False):
        try:
            backlog = replica.inbox.backlog(ledger.number)
            session.files_left, session.bytes_left = backlog.ready, backlog.size
            yield from work_through(lambda: express() or next_batch(replica, ledger, policy), session, report)
        finally:
            ledger.draining.release()
    else:
        yield from work_through(lambda: express(noted), session, report)
    backlog = replica.inbox.backlog(ledger.number)
    done.methods, done.has_news = dict(methods), ledger.has_news
    done.waiting, done.held, done.stuck = backlog.ready, backlog.held, backlog.stuck
    if backlog.stuck:
        problems = replica.inbox.problems(ledger.number, MOST_PROBLEMS)
        done.problems = tuple((path, reason[-LONGEST_REASON:]) for path, reason in problems)
    return done


def _foretell(replica: Replica, offer: Offer, policy: Policy, session: Session) -> Party[Done]:
    changes, done = Spool(Change), Done()

    def take(records: list[Record], last: bool) -> None:
        for change in forecast(replica, records, policy):
            changes.append(change)
            done.files += not change.is_directory
            done.size = min(done.size + change.size, 2**63 - 1)

    if replica.index.sketch().digest != offer.digest:
        yield from _reconcile(replica, b"", take)
    for page in changes.pages():
        if session.dry_run:
            session.on_changes(page)
        yield from _itemize(page, offer)
    return done


def _itemize(changes: list[Change], offer: Offer) -> Party[None]:
    for start in range(0, len(changes) if offer.itemize else 0, MOST_CHANGES):
        yield pack(Applied(changes[start : start + MOST_CHANGES]))
