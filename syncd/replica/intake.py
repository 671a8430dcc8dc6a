"""Into the inbox, and out of it again in batches."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate

from msgspec.structs import replace

from syncd.model import vector
from syncd.model.merge import Policy
from syncd.model.paths import parent_of
from syncd.model.plan import Action, Phase, Step, plan
from syncd.model.record import Kind, Record, Row
from syncd.replica.batch import Batch, Change, Job, change_for
from syncd.replica.inbox import State, Ticket
from syncd.replica.ledger import Ledger
from syncd.replica.replica import Replica

BATCH_FILES = 4096
BATCH_BYTES = 256 << 20
TOO_MANY_EDITORS = f"more than {vector.LONGEST} replicas have edited it"

_REMOVALS = (Phase.DELETIONS, Phase.DIRECTORY_REMOVALS)
_EXPRESS_FILES = 256
_EXPRESS_FILE_SIZE = 1 << 20


def note(replica: Replica, ledger: Ledger, records: Iterable[Record], policy: Policy) -> None:
    """Queue those of a peer's records that call for something. Each replaces the last for its path."""
    with replica.lock, replica.db.transaction():
        needed, ignored, needless, kept = [], [], [], []
        for record, step in _planned(replica, records, policy):
            if step is None:
                ignored.append(record)
            elif step.action is Action.NOTHING:
                needless.append(record.path)
            elif step.before and _would_delete_on_joining(replica, step):
                kept.append((step.before, record))
                needless.append(record.path)
            else:
                needed.append((record, step))
        replica.inbox.withdraw(ledger.number, needless)
        replica.inbox.add(ledger.number, needed, ignored)
        keep_despite(replica, kept)


def forecast(replica: Replica, records: Iterable[Record], policy: Policy) -> list[Change]:
    """What noting and applying these records would do. Nothing is written."""
    steps = (step for _, step in _planned(replica, records, policy) if step)
    changes = (change_for(step) for step in steps if not _would_delete_on_joining(replica, step))
    return [change for change in changes if change]


def keep_despite(replica: Replica, deletions: Iterable[tuple[Row, Record]]) -> None:
    """Outrank each tombstone with the version held here, which so goes back to the peers that deleted it."""
    replica.tick()
    replica.commit(
        [
            (row, replace(row, record=replica.edited(row.record, row.record, tombstone)))
            for row, tombstone in deletions
            if row.record
        ]
    )


def disown(replica: Replica) -> None:
    """A follower's source has a new index, which knows nothing of what the old one deleted since. All that is
    here counts as extra until the source names it again, which moves no content."""
    with replica.lock, replica.db.transaction():
        for page in replica.index.everything():
            replica.commit(
                [(row, replace(row, record=None, drift=row.present) if row.present else None) for row in page]
            )


def forget_unobtainable(batch: Batch, unserved: list[Job]) -> None:
    """A receive-only replica has asked for a version back, and no peer has it. It stops announcing that."""
    replica = batch.replica
    for job in unserved if batch.policy is Policy.PICK else ():
        row = job.step.before
        if not (row and row.drift and job.step.record is row.record):
            continue
        if row == replica.index.row(row.path) and not replica.inbox.at([row.path]):
            with replica.db.transaction():
                replica.commit([(row, replace(row, record=None) if row.present else None)])
                replica.doubt_peers()


def _planned(
    replica: Replica, records: Iterable[Record], policy: Policy
) -> Iterator[tuple[Record, Step | None]]:
    """Each record with its step, or None if it is ignored here."""
    by_path = {record.path: record for record in records}
    rows = replica.index.rows(by_path)
    for path, record in by_path.items():
        row = rows.get(path)
        if is_ignored(replica, record, row):
            yield record, None
        else:
            step = plan(record, row, policy, replica.index.row)
            # Hearing again of a version that a receive-only folder has edited is no reason to undo the edit.
            if row and (step.record is row.record or _was_rejected(replica, record, row)):
                step = Step(Action.NOTHING, row.record or record, row)
            yield record, step


def _was_rejected(replica: Replica, record: Record, row: Row) -> bool:
    """A follower takes whatever its source holds, but for a deletion that its user has turned down."""
    if record.kind is not Kind.DELETED or row.record is None:
        return False
    is_ours = any(editor in (replica.me.id, replica.me.editor) for editor, _ in row.record.vector)
    return is_ours and vector.compare(row.record.vector, record.vector) is vector.Order.NEWER


def is_ignored(replica: Replica, record: Record, row: Row | None) -> bool:
    if len(record.vector) > vector.LONGEST:
        replica.problems.add(record.path, TOO_MANY_EDITORS)
        return True
    if record.kind is not Kind.DELETED:
        return replica.rules.ignores(record.path, record.kind is Kind.DIRECTORY)
    return bool(row and row.present and replica.rules.ignores(row.path, row.is_directory))


def _would_delete_on_joining(replica: Replica, step: Step) -> bool:
    deletes = step.action in (Action.DELETE, Action.REMOVE_DIRECTORY)
    return deletes and replica.me.joining and replica.settings.mode.announces


def is_due(replica: Replica, ledger: Ledger) -> bool:
    """Whether an exchange with this peer, were one to start now, would have something to apply."""
    if not replica.settings.mode.receives or ledger.listening.locked():
        return False
    if ledger.wants_offer:
        return True
    with replica.db.lock:
        return not ledger.draining.locked() and bool(_next_tickets(replica, ledger, 2**63 - 1, 1))


def next_batch(replica: Replica, ledger: Ledger, policy: Policy) -> Batch | None:
    with replica.db.lock:
        tickets = _next_tickets(replica, ledger, ledger.horizon, BATCH_FILES)
        if tickets and tickets[0].phase == Phase.DIRECTORIES and _pays_for_empty_directories(replica):
            tickets = _with_their_files(replica, ledger, tickets)
        sizes = accumulate(ticket.record.size for ticket in tickets)
        count = max(sum(size <= BATCH_BYTES for size in sizes), 1)
        if not tickets:
            return None
        batch = Batch(replica, ledger, policy, tickets[:count])
        batch.has_sequel = count < len(tickets) or count == BATCH_FILES
        return batch


def _pays_for_empty_directories(replica: Replica) -> bool:
    """In an object store, a directory that is still empty at the flush needs an object of its own."""
    return replica.storage.capabilities.concurrency > 1


def _with_their_files(replica: Replica, ledger: Ledger, directories: list[Ticket]) -> list[Ticket]:
    """In order of path, so that no file comes before its directory, wherever the batch ends."""
    if replica.claimed:
        return directories
    files = replica.inbox.ready(ledger.number, Phase.SMALL_FILES, ledger.horizon, BATCH_FILES)
    return sorted(directories + files, key=lambda ticket: ticket.record.path)[:BATCH_FILES]


def approved_batch(replica: Replica, ledger: Ledger) -> Batch | None:
    """Approved deletions, and then the directories that they have emptied. No content is needed for these."""
    with replica.db.lock:
        if replica.reshaped:
            replica.reshaped = False
            replica.inbox.wake(State.BLOCKED)
        for phase in _REMOVALS:
            approved = _approved(replica, ledger, phase)
            if tickets := [ticket for ticket in approved if ticket.record.path not in replica.claimed]:
                return Batch(replica, ledger, replica.policy(source_receives=True), tickets)
    return None


def has_approved(replica: Replica, ledger: Ledger) -> bool:
    """Whether anything that `approved_batch` gives out is left, perhaps in the hands of an exchange."""
    with replica.lock, replica.db.lock:
        return replica.reshaped or any(_approved(replica, ledger, phase) for phase in _REMOVALS)


def _approved(replica: Replica, ledger: Ledger, phase: Phase) -> list[Ticket]:
    return [
        ticket
        for ticket in replica.inbox.ready(ledger.number, phase, 2**63 - 1, BATCH_FILES)
        if ticket.record.kind is Kind.DELETED and (ticket.approved or phase is Phase.DIRECTORY_REMOVALS)
    ]


def express_batch(
    replica: Replica, ledger: Ledger, policy: Policy, urgent: Sequence[bytes], ids: range = range(0)
) -> Batch | None:
    """Small things that skip the queue: all of an offer's `ids` if they are few, else its `urgent` ones."""
    with replica.db.lock:
        if 0 < len(ids) <= _EXPRESS_FILES:
            tickets = replica.inbox.ready_between(ledger.number, ids.start - 1, ids.stop - 1)
        else:
            # One that waits for its directory must keep its turn, or a move's source would be deleted first.
            tickets = [
                ticket
                for ticket in replica.inbox.ready_files_at(ledger.number, urgent)
                if _is_directory(replica, parent_of(ticket.record.path))
            ]
        phase = min((ticket.phase for ticket in tickets), default=None)
        tickets = [
            ticket
            for ticket in tickets
            if ticket.phase == phase
            and ticket.record.size <= _EXPRESS_FILE_SIZE
            and ticket.record.path not in replica.claimed
        ]
        return Batch(replica, ledger, policy, tickets) if tickets else None


def _is_directory(replica: Replica, path: bytes) -> bool:
    return not path or bool((row := replica.index.row(path)) and row.is_directory)


def _next_tickets(replica: Replica, ledger: Ledger, horizon: int, limit: int) -> list[Ticket]:
    inbox, claimed = replica.inbox, replica.claimed
    inbox.wake_due(replica.settings.clock())
    phases = inbox.ready_phases(ledger.number)
    if replica.reshaped and not phases:
        replica.reshaped = False
        inbox.wake(State.BLOCKED)
        phases = inbox.ready_phases(ledger.number)
    behind_another = False
    for phase in phases:
        if behind_another and phase is not Phase.LARGE_FILES:
            break
        if tickets := inbox.ready(ledger.number, phase, horizon, limit, but=claimed):
            return tickets
        behind_another = behind_another or bool(inbox.ready(ledger.number, phase, horizon, 1))
    return []
