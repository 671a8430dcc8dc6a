"""Peers' records that have been seen and not yet applied: the queue of work, and what is parked beside it.

It is also the journal. After a crash between a rename and the index commit, the scan finds the record here
and knows the file for a peer's version, not a new edit.
"""

from collections.abc import Collection, Iterable, Iterator, Sequence
from enum import IntEnum
from itertools import islice
from typing import Any

import msgspec

from syncd.model.plan import Action, Phase, Step
from syncd.model.record import Record
from syncd.replica.database import Database

FIRST_RETRY_SECONDS = 2
LONGEST_RETRY_SECONDS = 3600

_COLUMNS = "id, peer, record, phase, approved, tries, reason IS NOT NULL"
_PAGE = 2048
_encode = msgspec.msgpack.Encoder().encode


class State(IntEnum):
    READY = 0
    HELD = 1
    """A deletion that waits for a user's approval."""
    BLOCKED = 2
    """Something is in its way. It is tried again when the tree changes shape, and from time to time."""
    FAILED = 3
    IGNORED = 4


class Ticket(msgspec.Struct, frozen=True, gc=False):
    """One row. A newer record for its path gets a new id, so a verdict on an old ticket changes nothing."""

    id: int
    peer: int
    record: Record
    phase: int
    approved: bool
    tries: int
    reported: bool


class Backlog(msgspec.Struct):
    ready: int = 0
    size: int = 0
    held: int = 0
    stuck: int = 0


def _deletes(step: Step) -> bytes | None:
    present = step.before.present if step.before and step.action is Action.DELETE else None
    return present.fingerprint if present else None


class Inbox:
    def __init__(self, db: Database) -> None:
        self._db = db
        self._overtaken = db.get("overtaken", list[Record]) or []

    def add(self, peer: int, planned: Iterable[tuple[Record, Step]], ignored: Iterable[Record] = ()) -> None:
        rows: list[tuple[object, ...]] = [
            (peer, record.path, _encode(record), record.size, 0, int(step.phase), _deletes(step))
            for record, step in planned
        ]
        rows += [(peer, record.path, _encode(record), 0, State.IGNORED, 0, None) for record in ignored]
        self._db.insert("inbox (peer, path, record, size, state, phase, deletes)", rows)

    def withdraw(self, peer: int, paths: Sequence[bytes]) -> None:
        self._db.query_in("DELETE FROM inbox WHERE peer = ? AND path IN ({})", paths, peer)

    def clear(self, peer: int) -> None:
        self._db.query("DELETE FROM inbox WHERE state IN (0, 1, 2, 3, 4) AND peer = ?", peer)

    def last_id(self) -> int:
        return self._db.value("SELECT seq FROM sqlite_sequence WHERE name = 'inbox'") or 0

    def ready(
        self, peer: int, phase: Phase, horizon: int, limit: int, but: Collection[bytes] = ()
    ) -> list[Ticket]:
        """Directories come before their children, and after them when they are being removed."""
        order = "DESC" if phase is Phase.DIRECTORY_REMOVALS else "ASC"
        found = self._db.query(
            f"SELECT path, {_COLUMNS} FROM inbox WHERE state = 0 AND peer = ? AND phase = ? AND +id <= ? "
            f"ORDER BY path {order} LIMIT ?",
            *(peer, phase, horizon, limit + len(but)),
        )
        return self._first(found, limit, but)

    def ready_phases(self, peer: int) -> list[Phase]:
        found = self._db.query_in(
            "WITH phases(one) AS (VALUES {}) SELECT one FROM phases WHERE EXISTS "
            f"(SELECT 1 FROM inbox WHERE state = 0 AND peer = {peer:d} AND phase = one)",
            list(Phase),
        )
        return sorted(Phase(phase) for (phase,) in found)

    def ready_between(self, peer: int, after: int, until: int) -> list[Ticket]:
        return self._tickets(
            "id > ? AND id <= ? AND +state = 0 AND +peer = ? ORDER BY +path", after, until, peer
        )

    def ready_files_at(self, peer: int, paths: Sequence[bytes]) -> list[Ticket]:
        condition = f"+state = 0 AND +peer = {peer:d} AND +phase = {Phase.SMALL_FILES:d} AND path IN ({{}})"
        return list(
            map(self._ticket, self._db.query_in(f"SELECT {_COLUMNS} FROM inbox WHERE {condition}", paths))
        )

    def at(self, paths: Sequence[bytes]) -> list[Ticket]:
        """From any peer, in any state but ignored."""
        sql = f"SELECT {_COLUMNS} FROM inbox WHERE +state != {State.IGNORED:d} AND path IN ({{}})"
        return [self._ticket(columns) for columns in self._db.query_in(sql, paths)]

    def journal(self, tickets: Sequence[Ticket]) -> set[int]:
        """These are about to be applied. Keep a note of any whose row a later offer has taken meanwhile.
        Returns the ids of the others."""
        sql = "SELECT id FROM inbox WHERE id IN ({})"
        kept = {number for (number,) in self._db.query_in(sql, [ticket.id for ticket in tickets])}
        overtaken = [ticket.record for ticket in tickets if ticket.id not in kept]
        if overtaken != self._overtaken:
            self._overtaken = overtaken
            self._db.set("overtaken", overtaken)
        return kept

    def awaited(self, paths: Sequence[bytes]) -> dict[bytes, list[Record]]:
        """The versions that a batch may have put at these paths, and then not lived to tell the index."""
        awaited: dict[bytes, list[Record]] = {}
        for record in (*(ticket.record for ticket in self.at(paths)), *self._overtaken):
            awaited.setdefault(record.path, []).append(record)
        return awaited

    @property
    def may_be_half_applied(self) -> bool:
        return bool(self._overtaken or self._db.value("SELECT 1 FROM inbox WHERE state = 0 LIMIT 1"))

    def deleting(self, peer: int, fingerprint: bytes, limit: int, but: Collection[bytes]) -> list[Ticket]:
        found = self._db.query(
            f"SELECT path, {_COLUMNS} FROM inbox WHERE deletes = ? AND +peer = ? LIMIT ?",
            *(fingerprint, peer, limit + len(but)),
        )
        return self._first(found, limit, but)

    def in_state(self, state: State) -> Iterator[list[Ticket]]:
        after, until = 0, self.last_id()
        condition = f"id > ? AND id <= ? AND +state = ? ORDER BY id LIMIT {_PAGE}"
        while page := self._tickets(condition, after, until, state):
            yield page
            after = page[-1].id

    def parked_keys(self, peer: int) -> bytes:
        keys, after = bytearray(), 0
        while page := self._tickets(f"id > ? AND +peer = ? ORDER BY id LIMIT {_PAGE}", after, peer):
            keys += b"".join(ticket.record.key for ticket in page)
            after = page[-1].id
        return bytes(keys)

    def settle(self, tickets: Iterable[Ticket]) -> None:
        self._db.query_in("DELETE FROM inbox WHERE id IN ({})", [ticket.id for ticket in tickets])

    def postpone(self, ticket: Ticket, step: Step) -> None:
        """Move a ticket to the later phase that it turned out to belong to."""
        self._db.query(
            "UPDATE inbox SET phase = ?, deletes = ? WHERE id = ?", step.phase, _deletes(step), ticket.id
        )

    def park(self, ticket: Ticket, state: State, reason: str | None, now_ns: int) -> None:
        """With no reason there is nothing to report: the ticket only waits for other work."""
        if state in (State.BLOCKED, State.FAILED):
            self._put_off("id = ?", (ticket.id,), state, reason, now_ns)
        else:
            sql = "UPDATE inbox SET state = ?, reason = NULL, retry_at = NULL, tries = tries + 1 WHERE id = ?"
            self._db.query(sql, state, ticket.id)

    def fail_from_size(self, peer: int, size: int, reason: str, now_ns: int) -> None:
        """Park all that is ready to be written and has that size or more."""
        condition = "state = 0 AND peer = ? AND phase IN (?, ?) AND size >= ?"
        self._put_off(
            condition, (peer, Phase.SMALL_FILES, Phase.LARGE_FILES, size), State.FAILED, reason, now_ns
        )

    def wake(self, *states: State) -> None:
        self._wake("state IN ({})", states)

    def wake_paths(self, paths: Sequence[bytes]) -> None:
        """What was decided about these paths no longer holds, since they have changed here."""
        if self._db.value("SELECT 1 FROM inbox WHERE state IN (1, 2, 3) LIMIT 1"):
            self._wake("+state IN (1, 2, 3) AND path IN ({})", paths)

    def wake_due(self, now_ns: int) -> None:
        # The second bound frees what was parked before the clock was set back.
        latest = now_ns + LONGEST_RETRY_SECONDS * 10**9
        self._db.query("UPDATE inbox SET state = 0, retry_at = NULL WHERE retry_at <= ?", now_ns)
        self._db.query("UPDATE inbox SET state = 0, retry_at = NULL WHERE retry_at > ?", latest)

    def hold_deletions(self, peer: int) -> None:
        self._db.query(
            "UPDATE inbox SET state = ? WHERE state = 0 AND peer = ? AND phase = ? AND NOT approved",
            *(State.HELD, peer, Phase.DELETIONS),
        )

    def approve(self) -> None:
        self._db.query("UPDATE inbox SET state = 0, approved = 1 WHERE state = ?", State.HELD)

    def count_deletions(self, peer: int) -> int:
        """Those that are ready and have no approval."""
        sql = "SELECT count(*) FROM inbox WHERE state = 0 AND peer = ? AND phase = ? AND NOT approved"
        return int(self._db.value(sql, peer, Phase.DELETIONS))

    def count_held(self) -> int:
        return int(self._db.value("SELECT count(DISTINCT path) FROM inbox WHERE state = ?", State.HELD))

    def held(self, limit: int) -> list[bytes]:
        sql = "SELECT DISTINCT path FROM inbox WHERE state = ? LIMIT ?"
        return [path for (path,) in self._db.query(sql, State.HELD, limit)]

    def has_work(self) -> bool:
        return bool(self._db.value("SELECT 1 FROM inbox WHERE state IN (0, 1, 2, 3) LIMIT 1"))

    def backlog(self, peer: int) -> Backlog:
        backlog = Backlog()
        for state, count, size in self._db.query(
            "SELECT state, count(*), total(size) FROM inbox "
            "WHERE state IN (0, 1, 2, 3) AND peer = ? GROUP BY state",
            peer,
        ):
            if state == State.READY:
                backlog.ready, backlog.size = count, min(int(size), 2**63 - 1)
            elif state == State.HELD:
                backlog.held = count
            else:
                backlog.stuck += count
        return backlog

    def problems(self, peer: int, limit: int) -> list[tuple[bytes, str]]:
        sql = "SELECT path, reason FROM inbox WHERE state IN (2, 3) AND peer = ? AND reason NOT NULL LIMIT ?"
        return self._db.query(sql, peer, limit)

    def _put_off(
        self, condition: str, values: Sequence[object], state: State, reason: str | None, now_ns: int
    ) -> None:
        first = FIRST_RETRY_SECONDS * (1 if reason else 30)
        wait = f"min({first} << min(tries, 16), {LONGEST_RETRY_SECONDS}) * {10**9}"
        self._db.query(
            f"UPDATE inbox SET state = ?, reason = ?, retry_at = ? + {wait}, tries = tries + 1 "
            f"WHERE {condition}",
            *(state, reason, now_ns, *values),
        )

    def _wake(self, condition: str, among: Sequence[object]) -> None:
        self._db.query_in(f"UPDATE inbox SET state = 0, retry_at = NULL WHERE {condition}", among)

    def _first(self, found: list[Any], limit: int, but: Collection[bytes]) -> list[Ticket]:
        wanted = (columns for path, *columns in found if path not in but)
        return [self._ticket(columns) for columns in islice(wanted, limit)]

    def _tickets(self, condition: str, *values: object) -> list[Ticket]:
        found = self._db.query(f"SELECT {_COLUMNS} FROM inbox WHERE {condition}", *values)
        return [self._ticket(columns) for columns in found]

    def _ticket(self, columns: Sequence[Any]) -> Ticket:
        number, peer, packed, phase, approved, tries, reported = columns
        return Ticket(
            number, peer, self._db.decode(packed, Record), phase, bool(approved), tries, bool(reported)
        )
