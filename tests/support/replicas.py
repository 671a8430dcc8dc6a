"""Real replicas in the test's own process. Nothing runs by itself, so a test chooses the order of events."""

import os
import random
import time
from collections import Counter
from dataclasses import dataclass, field, replace
from itertools import count, permutations

from syncd.exchange.receiver import receive_folder
from syncd.exchange.sender import send_folder
from syncd.exchange.session import Session
from syncd.replica.intake import is_due
from syncd.replica.replica import Replica
from syncd.replica.scanner import scan_all
from syncd.replica.settings import Settings
from syncd.storage import EntryKind, Options
from syncd.strings.party import converse
from syncd_plugins.local import LocalStorage
from tests.support.devices import snapshot

SECOND = 10**9
DAY = 86_400 * SECOND
_TICK = 1000
_MOST_PASSES = 6
_QUIET_EXCHANGE_BYTES = 100


class ObservedStorage(LocalStorage):
    """Counts the content that is read and written. `before` is called ahead of each read and write."""

    def __init__(self, root, scratch):
        super().__init__(str(root), Options(), scratch)
        self.bytes_read, self.bytes_written = Counter(), 0
        self.before = None

    def open(self, path):
        reader = super().open(path)

        def read(offset, size):
            self._about_to("read", path)
            self.bytes_read[path] += len(data := reader.read(offset, size))
            return data

        return _Overlay(reader, read=read)

    def stage(self, name, *, resume=False):
        draft = super().stage(name, resume=resume)

        def write(data):
            self._about_to("write", name.encode())
            draft.write(data)
            self.bytes_written += len(data)

        return draft if name == "marker" else _Overlay(draft, write=write)

    def read_many(self, paths, largest):
        found = []
        for path in paths:
            self._about_to("read", path)
            found += super().read_many([path], largest)
            self.bytes_read[path] += len(found[-1][1]) if found[-1] else 0
        return found

    def stage_many(self, files):
        made = []
        for file in files:
            self._about_to("write", file.name.encode())
            made += super().stage_many([file])
            self.bytes_written += len(file.content) * made[-1]
        return made

    def _about_to(self, operation, path):
        if self.before:
            self.before(operation, path)


class _Overlay:
    def __init__(self, inner, **methods):
        self.__dict__.update(methods, _inner=inner)

    def __getattr__(self, name):
        return getattr(self._inner, name)


@dataclass
class Cost:
    wire_bytes: int = 0
    changes: list = field(default_factory=list)
    """What was done at the receivers."""
    served: list = field(default_factory=list)
    """The files that content was sent for."""


class Site:
    """One replica on a directory, with its user. Its clock all but stands still, so
    that no retry comes due just because the machine is slow. `ahead` moves it, in nanoseconds."""

    def __init__(self, home, peers, **settings):
        self.home, self.name = home, home.name
        self.root, self.state = home / "folder", home / "state"
        self.index_path = self.state / "f.db"
        self.state.mkdir(parents=True)
        self.ahead, ticks = 0, count(time.time_ns(), _TICK)
        self.settings = Settings(
            *(self.name, str(self.root), self.name),
            peers=tuple(peers),
            clock=lambda: next(ticks) + self.ahead,
            rng=random.Random(self.name),
            **settings,
        )
        self.replica = None
        self.storage = self._make_storage()

    def _make_storage(self):
        self.root.mkdir()
        return ObservedStorage(self.root, self.state / "scratch")

    def open(self):
        if self.replica is None:
            self.replica = Replica.open(self.index_path, self.storage, self.settings)
            self.replica.db.query("PRAGMA synchronous = OFF")  # Only a real power cut could tell.
        return self.replica

    def stop(self, *, healthy=True):
        """Unhealthy, it does nothing on its way out, as if it were killed. The next scan starts it again."""
        replica, self.replica = self.replica, None
        if replica:
            replica.close(healthy=healthy)

    def reconfigure(self, **settings):
        self.stop()
        self.settings = replace(self.settings, **settings)

    def scan(self):
        return scan_all(self.open())

    def parties(self, receiver, cost):
        """The two sides of an exchange from here to `receiver`, which add what they do to `cost`."""
        ours, theirs = self.open(), receiver.open()
        return (
            send_folder(ours, ours.ledgers[receiver.name], Session(on_sent=cost.served.extend)),
            receive_folder(theirs, theirs.ledgers[self.name], Session(on_changes=cost.changes.extend)),
        )

    def send(self, receiver, cost=None):
        """One exchange, with no scan before it."""
        cost = cost or Cost()
        transcript = converse(*self.parties(receiver, cost))
        cost.wire_bytes += transcript.bytes_from_first + transcript.bytes_from_second
        return cost

    @property
    def problems(self):
        """The reason for each path, whether a scan or a peer's record ran into it."""
        parked = (self.replica.inbox.problems(one.number, 1000) for one in self.replica.ledgers.values())
        return dict(self.replica.problems.items()) | {path: why for some in parked for path, why in some}

    @property
    def notices(self):
        return dict(self.replica.notices.items())

    @property
    def held(self):
        return self.replica.inbox.count_held()

    def history(self, top=b""):
        """The path and content of each version, newest first."""
        return [(one.path, self.get(os.fsdecode(one.location))) for one in self.open().history.versions(top)]

    def put(self, path, content, mtime_ns=None):
        target = self.root / path
        target.parent.mkdir(parents=True, exist_ok=True)
        target.write_bytes(content)
        if mtime_ns is not None:
            os.utime(target, ns=(mtime_ns, mtime_ns))
        return target

    def get(self, path):
        return (self.root / path).read_bytes()

    def delete(self, *paths):
        for path in paths:
            (self.root / path).unlink()

    def tree(self):
        return snapshot(self.root)

    def files(self):
        return {path: item[1] for path, item in self.tree().items() if item[0] == "file"}


class MemorySite(Site):
    """For what a disk cannot be made to do."""

    def __init__(self, home, peers, storage, restarts=True, **settings):
        """One that never `restarts` has its index in memory too, which is much quicker."""
        self._given = storage
        super().__init__(home, peers, **settings)
        self.index_path = self.index_path if restarts else None

    def _make_storage(self):
        return self._given

    def put(self, path, content, mtime_ns=None):
        self.storage.user.write(os.fsencode(path), content, mtime_ns=mtime_ns)

    def get(self, path):
        return self.storage.user.read(os.fsencode(path))

    def delete(self, *paths):
        for path in paths:
            self.storage.user.delete(os.fsencode(path))

    def tree(self):
        def described(item):
            if item.kind is EntryKind.FILE:
                return "file", item.content, item.mode
            if item.kind is EntryKind.SYMLINK:
                return "link", os.fsdecode(item.content)
            return "directory", item.mode

        return {os.fsdecode(path): described(item) for path, item in self.storage.user.snapshot().items()}


def _links(sites):
    return [(one, other) for one, other in permutations(sites, 2) if other.settings.mode.receives]


def _needs_exchange(sender, receiver):
    ours, theirs = sender.replica, receiver.replica
    return ours.ledgers[receiver.name].has_news or is_due(theirs, theirs.ledgers[sender.name])


def _heads(sites):
    return [site.open().index.totals.head for site in sites]


def one_pass(*sites, cost=None):
    """Each scans, and then each sends to each."""
    cost = cost or Cost()
    for site in sites:
        site.scan()
    for sender, receiver in _links(sites):
        sender.send(receiver, cost)
    return cost


def sync(*sites):
    """Passes for as long as daemons would go on: until nobody has news for anybody."""
    cost = Cost()
    for _ in range(_MOST_PASSES):
        one_pass(*sites, cost=cost)
        if not any(_needs_exchange(*link) for link in _links(sites)):
            return cost
    raise AssertionError(f"there is still news after {_MOST_PASSES} passes: {cost.changes[-5:]}")


def assert_quiet(*sites):
    """Another pass changes no index and no file, and its exchanges carry nothing but standing problems."""
    heads = _heads(sites)
    cost = one_pass(*sites)
    assert (cost.changes, cost.served) == ([], [])
    assert _heads(sites) == heads
    problems = sum(len(path) + len(why) for site in sites for path, why in site.problems.items())
    assert cost.wire_bytes <= (_QUIET_EXCHANGE_BYTES + problems) * len(_links(sites))


def assert_settled(*sites, files=None):
    """All are equal, hold `files` if that is given, and have no problem; and another pass moves nothing."""
    first, *others = (site.tree() for site in sites)
    for other in others:
        assert other == first
    if files is not None:
        assert sites[0].files() == files
    assert_quiet(*sites)
    for site in sites:
        assert site.problems == {}
        assert not site.replica.inbox.has_work()
