"""The state of one folder on one storage, for as long as both are healthy."""

import logging
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TypeVar

import msgspec

from syncd.errors import SyncdError
from syncd.model import vector as vectors
from syncd.model.merge import Policy
from syncd.model.record import Kind, Record, Row
from syncd.replica.database import Database, IndexDamaged, set_aside
from syncd.replica.gate import Gate
from syncd.replica.guard import DeleteGuard
from syncd.replica.history import History
from syncd.replica.inbox import Inbox, State
from syncd.replica.index import Index
from syncd.replica.ledger import Ledger
from syncd.replica.marker import IndexOutdated, Marker
from syncd.replica.remarks import Remarks
from syncd.replica.rules import Rules
from syncd.replica.settings import Settings
from syncd.storage import Storage, StorageError, Transient

T = TypeVar("T")
R = TypeVar("R")

log = logging.getLogger("syncd")

LONE = 16
"""Up to this many changes at once are a user's saves, and go ahead of any bulk."""
_CROWDED = 24
"""A file system that numbers its inodes anew at each mount must not grow a vector without end."""


class Self(msgspec.Struct):
    """A new index is a new replica, so that nothing it does can pass for something older."""

    id: int
    counter: int = 0
    seeding: bool = True
    """No scan of the whole folder has finished yet."""
    joining: bool = True
    """No peer's offer has been heard out yet."""
    editor: int | None = None
    """Stands for `id` in vectors once the folder has been copied or restored, index and all: new edits must
    not outrank those that were made after the backup."""


class Replica:
    def __init__(self, db: Database, storage: Storage, settings: Settings) -> None:
        self.db, self.storage, self.settings = db, storage, settings
        self.lock = threading.RLock()
        self.gate = Gate(settings.label)
        self.marker = Marker(db, storage, settings)
        self.marker.attach()
        with db.transaction():
            self.me = db.get("self", Self) or Self(settings.rng.getrandbits(63))
            self.index, self.inbox = Index(db), Inbox(db)
            self.ledgers = {peer: Ledger(db, self.index, peer) for peer in settings.peers + settings.mirrors}
            if self.marker.take_copy():
                self.me.editor = settings.rng.getrandbits(63)
            self._drop_former_peers()
            self.inbox.wake(State.BLOCKED, State.FAILED)
            if settings.mode.announces:
                self._forget_drift()
            self.save_self()
        if self.inbox.may_be_half_applied and not settings.read_only:
            storage.flush()  # The scan must not index what a killed daemon wrote, and a power cut could undo.
        self.rules = Rules(db, storage, settings, self._is_deleted_by_peer)
        self.history = History(storage, settings, self.gate)
        self.guard = DeleteGuard(db, settings)
        self.problems = Remarks(settings.label, logging.WARNING)
        self.notices = Remarks(settings.label, logging.INFO)
        self.claimed: set[bytes] = set()
        """Paths that some batch is working on. Guarded by `db.lock`."""
        self.drafts: dict[str, str] = {}
        """Drafts that outlived their batch, by their path's part of the name."""
        self.scans_running = self.scans_begun = 0
        self.reshaped = False
        """Something has gone or changed kind since blocked records were last tried."""
        self.lone_saves: deque[tuple[int, bytes]] = deque(maxlen=LONE)
        """The latest files that changed outside any bulk, each with the log's end then. Guarded by `lock`."""
        self.written_in_bulk: deque[frozenset[bytes]] = deque(maxlen=2)
        """The paths of the last large batches, whose events the watcher is about to report."""
        self.on_suspect: Callable[[bytes], None] = lambda path: None
        """Told of a path that turned out not to be what the index says."""
        self.on_recorded: Callable[[], object] = lambda: None
        """Told when a long scan has committed some of what it found, and goes on."""
        self._pool: ThreadPoolExecutor | None = None
        if storage.capabilities.concurrency > 1:
            self._pool = ThreadPoolExecutor(storage.capabilities.concurrency, "syncd-storage")

    @classmethod
    def open(cls, index_path: Path | None, storage: Storage, settings: Settings) -> "Replica":
        """An index that is damaged or out of date is set aside. A new one never deletes anything."""
        try:
            return cls._open(index_path, storage, settings)
        except (IndexDamaged, IndexOutdated) as cause:
            if index_path is None:
                raise
            aside = set_aside(index_path)
            log.warning("%s: %s. Rebuilding the index; the old one is %s", settings.label, cause, aside)
            return cls._open(index_path, storage, settings)

    @classmethod
    def _open(cls, index_path: Path | None, storage: Storage, settings: Settings) -> "Replica":
        with ExitStack() as undo:
            db = Database(index_path)
            undo.callback(db.close)
            undo.callback(storage.close)
            replica = cls(db, storage, settings)
            undo.pop_all()
        return replica

    def close(self, *, healthy: bool = True) -> None:
        self.gate.shut()
        if healthy:
            with suppress(SyncdError):
                self.marker.advance(self.index.totals.head)
        if self._pool:
            self._pool.shutdown()
        self.storage.close()
        self.db.close()

    def policy(self, source_receives: bool) -> Policy:
        if self.settings.mode.announces:
            return Policy.MERGE
        follows = self.settings.is_mirror or (len(self.settings.peers) == 1 and not source_receives)
        return Policy.FOLLOW if follows else Policy.PICK

    def edited(self, record: Record, *seen: Record | None) -> Record:
        """`record` as an edit made here, in knowledge of all of `seen`."""
        vector: vectors.Vector = ()
        for earlier in filter(None, seen):
            vector = vectors.join(vector, earlier.vector)
        editor = self.me.editor
        if editor is None or (len(vector) >= _CROWDED and editor not in dict(vector)):
            editor = self.me.id
        vector = vectors.bump(vector, editor, self.me.counter)
        return msgspec.structs.replace(record, vector=vector, author=self.settings.device)

    def tick(self) -> None:
        """Move the counter on, once for each batch of edits."""
        self.me.counter = max(self.me.counter + 1, self.settings.clock() // 10**6)

    def commit(self, changes: Sequence[tuple[Row | None, Row | None]]) -> None:
        """Write rows to the index, and wake the parked records that they bear on."""
        if not changes:
            return
        with self.db.transaction():
            self.index.write(changes)
            self.save_self()
            altered = [(old, new) for old, new in changes if new and (not old or old.present != new.present)]
            if len(changes) <= LONE:
                saved = [new.path for old, new in altered if self._is_a_plain_save(old, new)]
                self.lone_saves.extend((self.index.totals.head, path) for path in saved)
            self.inbox.wake_paths([new.path for _, new in altered])
            self.reshaped = self.reshaped or any(_reshapes(old, new) for old, new in altered)

    def save_self(self) -> None:
        self.db.set("self", self.me)

    def doubt_peers(self) -> None:
        for ledger in self.ledgers.values():
            ledger.doubt()

    def raise_if_outage(self, error: StorageError) -> None:
        """A disk that fails to read one file while its root is sound has a bad sector, not an outage."""
        if isinstance(error, Transient):
            if self.storage.capabilities.concurrency > 1:
                raise error
            self.marker.verify()

    def map(self, work: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
        """In order, and several at a time where each costs a round trip to the storage."""
        if self._pool is None:
            return map(work, items)
        futures = [self._pool.submit(work, item) for item in items]
        unfinished = wait(futures, return_when=FIRST_EXCEPTION).not_done
        # Nothing may still be running when the caller moves on.
        wait([future for future in unfinished if not future.cancel()])
        return (future.result() for future in futures)

    def _is_a_plain_save(self, old: Row | None, new: Row) -> bool:
        """Not so if the old content lives on, as in a log's rotation: a peer has yet to copy it from here."""
        replaced = old and old.record and old.record.fingerprint
        return bool(
            new.record and new.record.has_content and not (replaced and self.index.holders([replaced]))
        )

    def _is_deleted_by_peer(self, directory: bytes) -> bool:
        """And still here: its turn has not come, or ignored files keep it."""
        with self.db.lock:
            row, tickets = self.index.row(directory), self.inbox.at([directory])
        if row and row.is_directory:
            return any(ticket.record.kind is not Kind.DIRECTORY for ticket in tickets)
        return row is not None and row.is_leftover

    def _forget_drift(self) -> None:
        """The folder was receive-only. Its edits now count as new files, and what it lacks comes back."""
        for page in self.index.adrift():
            self.index.write((row, None) for row in page)
            self.doubt_peers()

    def _drop_former_peers(self) -> None:
        for number, peer in self.db.query("SELECT number, id FROM peers"):
            if peer not in self.ledgers:
                self.inbox.clear(number)
                self.db.query("DELETE FROM peers WHERE number = ?", number)


def _reshapes(old: Row | None, new: Row) -> bool:
    was = old.present.kind if old and old.present else None
    now = new.present.kind if new.present else None
    return was is not now and (was is not None or now is Kind.DIRECTORY)
