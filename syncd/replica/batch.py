"""Inbox tickets that are worked on together, and what becomes of each."""

import logging
from dataclasses import dataclass
from types import TracebackType
from typing import Annotated, Literal, TypeAlias

import msgspec

from syncd.delta import Method
from syncd.model.merge import Policy
from syncd.model.plan import Action, Step
from syncd.model.record import Kind, Row
from syncd.replica.inbox import State, Ticket
from syncd.replica.ledger import Ledger
from syncd.replica.replica import Replica
from syncd.text import show

log = logging.getLogger("syncd")

_QUICK_RETRIES = 2
_MOST_LOGGED = 20

_Count: TypeAlias = Annotated[int, msgspec.Meta(ge=0)]
Verb: TypeAlias = Literal["created", "updated", "deleted", "moved", "metadata", "conflict", "sent"]
"""A sender knows only that a file was fetched from it: that is "sent"."""


class Change(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """Something that was done to a replica, or in a dry run would be."""

    path: bytes
    verb: Verb
    is_directory: bool
    size: _Count = 0
    methods: Annotated[tuple[Method, ...], msgspec.Meta(max_length=8)] = ()
    wire_bytes: _Count = 0


@dataclass(slots=True, eq=False)
class Job:
    ticket: Ticket
    step: Step
    source: "Job | None" = None
    """The deletion of a file that has the wanted content, and can be moved instead."""
    copy_of: Row | None = None
    basis: Row | None = None
    draft: str | None = None
    """Set once the content is staged and verified."""
    chunk_list: bytes | None = None
    methods: tuple[Method, ...] = ()
    wire_bytes: int = 0

    @property
    def path(self) -> bytes:
        return self.step.record.path

    @property
    def needs_content(self) -> bool:
        return self.step.action is Action.WRITE and self.draft is None and self.source is None

    @property
    def peer_has_content(self) -> bool:
        """False when our own version lost a conflict and is being copied."""
        return self.step.record.same_content(self.ticket.record)


def change_for(step: Step, job: Job | None = None) -> Change | None:
    record, present = step.record, step.before.present if step.before else None
    verb: Verb
    if step.action in (Action.NOTHING, Action.NOTE):
        return None
    if record.kind is Kind.DELETED:
        return Change(record.path, "deleted", step.action is Action.REMOVE_DIRECTORY)
    if step.action is Action.RETOUCH:
        return Change(record.path, "metadata", record.kind is Kind.DIRECTORY)
    if step.saves_loser:
        verb = "conflict"
    elif job and job.source:
        verb = "moved"
    else:
        verb = "updated" if present else "created"
    methods, wire_bytes = (job.methods, job.wire_bytes) if job else ((), 0)
    return Change(record.path, verb, record.kind is Kind.DIRECTORY, record.size, methods, wire_bytes)


def remember_draft(replica: Replica, name: str) -> None:
    replica.drafts[name.partition("-")[0]] = name


class Batch:
    """Holds its paths against other batches until it is left. A ticket that gets no verdict stays ready."""

    def __init__(self, replica: Replica, ledger: Ledger, policy: Policy, tickets: list[Ticket]) -> None:
        self.replica, self.ledger, self.policy, self.tickets = replica, ledger, policy, tickets
        self.has_sequel = False
        """It is as large as a batch may be."""
        self.jobs: list[Job] = []
        self.suspects: set[bytes] = set()
        """Where the storage did not hold what the index said."""
        self.settled: list[Ticket] = []
        self._postponed: list[tuple[Ticket, Step]] = []
        self._parked: list[tuple[Ticket, State, str | None]] = []
        self._rules_revision = replica.rules.revision
        self._claimed = {ticket.record.path for ticket in tickets}
        replica.claimed |= self._claimed

    def __enter__(self) -> "Batch":
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: TracebackType | None) -> None:
        with self.replica.db.lock:
            self.replica.claimed -= self._claimed
            self._claimed = set()

    def claim(self, path: bytes) -> bool:
        with self.replica.db.lock:
            if path in self.replica.claimed:
                return False
            self.replica.claimed.add(path)
            self._claimed.add(path)
            return True

    def keep_drafts(self) -> None:
        """What was staged and not published waits for another exchange."""
        for job in self.jobs:
            if job.draft:
                remember_draft(self.replica, job.draft)

    def postpone(self, ticket: Ticket, step: Step) -> None:
        self._postponed.append((ticket, step))

    def park(self, ticket: Ticket, state: State, reason: str | None = None) -> None:
        self._parked.append((ticket, state, reason))

    def fail(self, job: Job, reason: str) -> None:
        self.park(job.ticket, State.FAILED, reason)

    def look_again(self, job: Job, reason: str, *paths: bytes) -> None:
        """Scan `paths` and plan anew. If that does not help, `reason` becomes a reported problem."""
        self.suspects.update(paths)
        self.park(job.ticket, State.READY, reason)

    def write_verdicts(self) -> None:
        replica, inbox = self.replica, self.replica.inbox
        # Replacing one hard link changes the stamps of the others, so patience lasts while any job gets done.
        for at, (ticket, state, reason) in enumerate(() if self.settled else self._parked):
            if state is State.READY and ticket.tries >= _QUICK_RETRIES:
                self._parked[at] = ticket, State.BLOCKED, reason
        with replica.db.transaction():
            inbox.settle(self.settled)
            for ticket, step in self._postponed:
                inbox.postpone(ticket, step)
            for ticket, state, reason in self._parked:
                # Another batch may have brought a rule file since, which found this ticket still ready.
                if state is not State.IGNORED or replica.rules.revision == self._rules_revision:
                    inbox.park(ticket, state, reason, replica.settings.clock())
        news = [
            (ticket, reason)
            for ticket, state, reason in self._parked
            if reason and state is not State.READY and not ticket.reported
        ]
        for ticket, reason in news[:_MOST_LOGGED]:
            log.warning("%s: %s: %s", replica.settings.label, show(ticket.record.path), reason)
        self.settled, self._postponed, self._parked = [], [], []
