"""One folder with one peer or mirror: making the parties of their exchanges, and how the last ones went."""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, NamedTuple

from syncd.exchange.messages import Done, Problem
from syncd.exchange.receiver import receive_folder
from syncd.exchange.sender import send_folder
from syncd.exchange.session import Session
from syncd.node.process import appliers
from syncd.node.reports import Direction, Transfer
from syncd.replica.batch import Change
from syncd.replica.replica import Replica
from syncd.strings.party import Party
from syncd.text import show

if TYPE_CHECKING:
    from syncd.node.folder import Folder


class _Start(NamedTuple):
    direction: Direction
    time: float
    traffic: tuple[int, int, int]


class Pairing:
    def __init__(self, folder: "Folder", key: str, name: str, *, is_mirror: bool = False) -> None:
        """`key` is what the folder's index knows the partner by."""
        self.folder, self.key, self.name, self.is_mirror = folder, key, name, is_mirror
        self.delivered: Done | None = None
        """What the partner said at the end of our last offer."""
        self.heard = False
        """Whether an offer of the partner's has been worked through."""
        self.refusal: str | None = None
        self.partner_receives = self.is_shared = True
        self.partner_was_empty = False
        """Then it need not wait for the end of our first scan: no record can be one that it has already."""
        self.unscanned: tuple[Problem, ...] = ()
        """What the partner could not take in, at the last rescan that we asked for."""
        self.rescans_asked = self.rescans_told = self.rescans_done = 0
        """Of a partner that dials us."""
        self.request_send: Callable[[], None] = lambda: None
        self.request_receive: Callable[[], None] = lambda: None
        self.completed: dict[Direction, float] = {"in": 0, "out": 0}
        """The latest start of an exchange that ran to its end, on the monotonic clock."""
        self._running: dict[Session, _Start] = {}
        self._sent_while_seeding = 0
        """The exchanges that keep up with a first scan are one job, as far as compression goes."""
        self._loop = asyncio.get_running_loop()

    @property
    def is_busy(self) -> bool:
        return bool(self._running)

    @property
    def has_news(self) -> bool:
        keeper = self.folder.keeper
        replica = keeper.replica or (keeper.seeding if self.partner_was_empty else None)
        return bool(replica and self.partner_receives and replica.ledgers[self.key].has_news)

    @property
    def lacks_something(self) -> bool:
        """Unlike `has_news`, this counts what an exchange under way has offered and not had acknowledged."""
        replica = self.folder.keeper.replica
        if replica is None or not self.partner_receives:
            return False
        return bool(replica.ledgers[self.key].unsent(replica.index.totals.head))

    @property
    def traffic_at_starts(self) -> list[tuple[int, int, int]]:
        """The peer's counts as each exchange that is under way began."""
        return [start.traffic for start in list(self._running.values())]

    async def source(self) -> Replica:
        """The replica, as soon as this partner may be sent something from it."""
        keeper = self.folder.keeper
        return (self.partner_was_empty and await keeper.while_seeding()) or await keeper.ready()

    def transfers(self) -> list[Transfer]:
        return [
            Transfer(
                *(self.folder.name, self.name, direction, started, show(session.current)),
                *(session.files_done, session.files_done + session.files_left),
                session.bytes_done + min(session.bytes_in_batch(), session.bytes_left),
                session.bytes_done + session.bytes_left,
            )
            for session, (direction, started, _) in list(self._running.items())
            if session.current
        ]

    def sender(self, replica: Replica, session: Session) -> Party[Done]:
        activity, folder = self.folder.activity, self.folder.name
        session.sent_whole = self._sent_while_seeding
        session.itemize = bool(activity.listeners) and not self.is_mirror
        session.on_changes = lambda changes: activity.announce(folder, self.name, "out", changes)
        if not self.is_mirror:
            session.on_sent = lambda changes: activity.remember(folder, self.name, "out", changes)
        return self._tracked(
            "out", session, replica, send_folder(replica, replica.ledgers[self.key], session)
        )

    def receiver(self, replica: Replica, session: Session) -> Party[Done]:
        def on_changes(changes: list[Change]) -> None:
            self.folder.activity.announce(self.folder.name, self.name, "in", changes)
            if not session.dry_run:
                self.folder.activity.remember(self.folder.name, self.name, "in", changes)
                self._on_loop(self.folder.applied, changes)

        session.on_changes, session.executor = on_changes, appliers
        return self._tracked(
            "in", session, replica, receive_folder(replica, replica.ledgers[self.key], session)
        )

    def _tracked(
        self, direction: Direction, session: Session, replica: Replica, party: Party[Done]
    ) -> Party[Done]:
        started, is_seeding = time.monotonic(), replica.me.seeding
        traffic = (0, 0, 0) if self.is_mirror else self.folder.activity.traffic[self.key].counts
        self._running[session] = _Start(direction, time.time(), traffic)
        try:
            done = yield from self.folder.keeper.guard(replica, party)
            if not session.foretells:
                self.folder.activity.finished(self.folder.name, done, with_peer=not self.is_mirror)
                self.refusal, self.completed[direction] = None, max(started, self.completed[direction])
                if direction == "out":
                    self.delivered = done
                    self._sent_while_seeding = session.sent_whole if is_seeding else 0
                else:
                    self.heard = not session.heard_part
            return done
        finally:
            del self._running[session]
            self._on_loop(self.folder.stir)

    def _on_loop(self, callback: Callable[..., None], *arguments: object) -> None:
        with suppress(RuntimeError):  # The loop has closed.
            self._loop.call_soon_threadsafe(callback, *arguments)
