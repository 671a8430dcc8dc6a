"""What a replica and one peer know each other to have seen."""

import threading

import msgspec

from syncd.replica.database import Database
from syncd.replica.index import Index

_MOST_ECHOES = 64


class Agreement(msgspec.Struct):
    """The part that survives a restart. If the two sides' digests disagree, a full exchange repairs it."""

    sent_seq: int = 0
    sent_digest: bytes | None = None
    """The peer has seen all our records as they stood at this point of the log, with this digest."""
    their_replica: int | None = None
    received_digest: bytes | None = None
    """We have seen all of the peer's records as they stood with this digest."""
    received_at: int = 0
    """Our own log's end at that time, plus what the peer's records have added to it since."""
    echoes: list[tuple[int, int]] = []
    """Stretches of the log past `sent_seq` that hold the peer's own records."""
    relies_on_peer: bool = False
    """We have taken it that the peer still has what it supplied."""


class Ledger:
    def __init__(self, db: Database, index: Index, peer: str) -> None:
        self.peer = peer
        self._db, self._index = db, index
        db.query("INSERT OR IGNORE INTO peers (id) VALUES (?)", peer)
        [(number, packed)] = db.query("SELECT number, agreement FROM peers WHERE id = ?", peer)
        self.number: int = number
        self.agreement = db.decode(packed, Agreement) if packed else Agreement()
        self.offered = self.agreement.sent_seq
        """How far an offer under way reaches."""
        self.horizon = 0
        """The last inbox row of the last complete offer. Half an offer may hold half a rename."""
        self.doubts = 0
        """How often what was received has been put in doubt."""
        self.wants_offer = False
        self.offering, self.listening, self.draining = threading.Lock(), threading.Lock(), threading.Lock()
        self.disputes = 0
        """How often what was sent has been put in doubt."""

    def unsent(self, until: int) -> list[tuple[int, int]]:
        """The (after, until) stretches of the log that the peer neither acknowledged nor itself supplied."""
        return self._stretches(self.agreement.sent_seq, until)

    @property
    def has_news(self) -> bool:
        return bool(self._stretches(self.offered, self._index.totals.head))

    @property
    def changes_from_elsewhere(self) -> int:
        """About how many records came from anywhere but this peer since its last offer."""
        return self._index.totals.head - self.agreement.received_at

    def supplied(self, after: int, until: int) -> None:
        """That stretch of the log holds the peer's own records, so they need not go back to it."""
        with self._db.lock:
            agreement = self.agreement
            agreement.received_at += until - after
            echoes = agreement.echoes[-_MOST_ECHOES:]
            if echoes and echoes[-1][1] == after:
                after = echoes.pop()[0]
            agreement.echoes, agreement.relies_on_peer = [*echoes, (after, until)], True
            self._save()

    def dispute(self) -> None:
        """The peer does not recall its last offer. It may have an older index, without what it supplied."""
        with self._db.lock:
            agreement = self.agreement
            if agreement.relies_on_peer:
                self.disputes, self.offered = self.disputes + 1, 0
                agreement.sent_seq, agreement.sent_digest = 0, None
                agreement.echoes, agreement.relies_on_peer = [], False
                self._save()

    def acknowledged(self, seq: int, digest: bytes, disputes: int) -> None:
        """`disputes` is the count as it stood when the offer was made."""
        with self._db.lock:
            agreement = self.agreement
            if disputes == self.disputes and (seq, digest) != (agreement.sent_seq, agreement.sent_digest):
                agreement.echoes = [echo for echo in agreement.echoes if echo[1] > seq]
                agreement.sent_seq, agreement.sent_digest = seq, digest
                self._save()

    def received(self, replica: int, digest: bytes | None) -> None:
        with self._db.lock:
            before = msgspec.structs.astuple(self.agreement)
            self.agreement.their_replica, self.agreement.received_digest = replica, digest
            self.agreement.received_at = self._index.totals.head
            if msgspec.structs.astuple(self.agreement) != before:
                self._save()

    def doubt(self) -> None:
        """Records were forgotten, so the peer may have some that we once passed over and now need."""
        with self._db.lock:
            self.doubts += 1
            self.wants_offer = True
            self.agreement.received_digest = None
            self._save()

    def _stretches(self, after: int, until: int) -> list[tuple[int, int]]:
        stretches = []
        for start, stop in [*self.agreement.echoes, (until, until)]:
            if after < min(start, until):
                stretches.append((after, min(start, until)))
            after = max(after, stop)
        return stretches

    def _save(self) -> None:
        packed = msgspec.msgpack.encode(self.agreement)
        self._db.query("UPDATE peers SET agreement = ? WHERE number = ?", packed, self.number)
