"""One daemon's life: it starts, halts, is killed and loses power, and keeps only its disk and its index."""

import random
import sqlite3
from contextlib import closing, contextmanager

from syncd.replica.database import set_aside
from syncd.replica.gate import Unavailable
from syncd.replica.replica import Replica
from syncd.replica.scanner import scan, scan_all
from syncd.replica.settings import Settings
from syncd.replica.staging import tidy_drafts
from syncd.storage import Transient
from syncd.storage.memory import MemoryStorage

_HOUR = 3600 * 10**9
_START_UP_NS = 10**9


class Machine:
    def __init__(self, world, name, mode, peers, **settings):
        self.world, self.name, self.mode, self.peers = world, name, mode, peers
        self.skew_ns = world.rng.choice((0, 0, 0, _HOUR, -_HOUR))
        self.storage = MemoryStorage(clock=self.clock)
        self.storage.before = self._before
        self.settings = Settings(
            *(name, "memory://", name, mode, peers),
            clock=self.clock,
            rng=random.Random(world.rng.getrandbits(64)),
            **settings,
        )
        self.replica = None
        self.is_ready = False
        """Its first scan is over, so peers may talk to it."""
        self.has_forgotten = False
        self.hints = set()
        """What a watcher would have reported."""
        self._index_path = world.directory / f"{name}.db"
        self._backup = None
        self._was_struck = self._was_restored = False

    def clock(self):
        return self.world.tick() + self.skew_ns

    def say(self, what):
        self.world.say(f"{self.name}: {what}")

    def tree(self):
        return self.storage.user.snapshot()

    @property
    def admits_another_thread(self):
        """Whether the code that is running here holds no lock, so that other work could overtake it."""
        replica = self.replica
        return self.is_ready and not any(
            lock._is_owned() for lock in (replica.lock, replica.db.lock, replica.marker._lock)
        )

    @contextmanager
    def working(self):
        """As in the daemon, an outage halts the replica. Nothing else may."""
        try:
            yield self.replica
        except (Transient, Unavailable) as error:
            if not self._was_struck:
                raise
            if self.replica:
                self.say(f"halts: {error}")
                self._drop()

    def start(self):
        if self.replica:
            return
        self.say("starts")
        self.world.tick(_START_UP_NS)
        self._was_struck = False
        with self.working():
            self.replica = replica = self._open()
            replica.on_suspect = self.hints.add
            self._watch_commits(replica.db)
            tidy_drafts(replica)
            scan_all(replica)
            if self.replica:
                self.is_ready = True
                self.world.network.greet(self)

    def _open(self):
        was_restored, self._was_restored = self._was_restored, False
        try:
            return Replica.open(self._index_path, self.storage, self.settings)
        except Transient as error:
            if not (was_restored and "another folder" in str(error)):
                raise
        self.say("is reset, since the backup is of an index that another has replaced since")
        set_aside(self._index_path)
        return Replica.open(self._index_path, self.storage, self.settings)

    def scan(self, paths=(), trees=()):
        self.say(f"scans {sorted(paths)} and the trees {sorted(trees)}")
        with self.working() as replica:
            scan(replica, paths, trees)

    def follow_hints(self):
        hints = set(self.hints)
        self.hints.clear()
        self.scan(trees=hints)

    def do(self, work):
        self.say(work.__name__)
        with self.working() as replica:
            return work(replica)

    def stop(self):
        self.say("stops")
        self._drop(healthy=True)

    def kill(self):
        self.say("is killed")
        self._drop()

    def lose_power(self):
        self.say("loses power")
        self.storage.crash(self.world.rng)
        self._drop()
        self.world.witness.check_whole(self.name, self.tree())

    def fail_once(self):
        self._was_struck = True
        self.say("has an outage")
        raise Transient("an outage")

    def back_up_index(self):
        if self._index_path.exists():
            self.say("backs up its index")
            with closing(sqlite3.connect(self._index_path)) as index:
                self._backup = index.serialize()

    def lose_index(self):
        self.kill()
        self.say("loses its index")
        self._index_path.unlink(missing_ok=True)
        self._forgot()

    def restore_index(self):
        if self._backup:
            self.kill()
            self.say("restores its index")
            self._index_path.write_bytes(self._backup)
            self._was_restored = True
            self._forgot()

    def _forgot(self):
        self.has_forgotten = True
        self.world.witness.expect_returns()

    def _before(self, operation, path):
        self.world.interfere(self, operation, path)

    def _watch_commits(self, db):
        """So that a machine can also die between two commits that no storage operation separates."""
        query = db.query

        def watched(sql, *values):
            if sql == "COMMIT":
                self._before("commit", b"")
            return query(sql, *values)

        db.query = watched

    def _drop(self, healthy=False):
        """Code that is still running on the old replica finds its storage and its index closed."""
        replica, self.replica, self.is_ready = self.replica, None, False
        self._was_struck = True
        if replica:
            replica.gate.shut = replica.gate.refuse  # Whoever is inside is this very thread.
            replica.close(healthy=healthy)
        self.storage.close()
