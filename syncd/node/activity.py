"""What has been going on: running totals, the latest changes, and traffic over time. Thread-safe."""

import logging
import threading
import time
from collections import Counter, defaultdict, deque
from collections.abc import Callable

from syncd.exchange.messages import Done
from syncd.net.traffic import Traffic
from syncd.node.reports import ChangeReport, Direction, Totals, TrafficSample
from syncd.replica.batch import Change
from syncd.text import human_bytes, show

log = logging.getLogger("syncd")

RECENT_CHANGES = 200
SAMPLE_SECONDS = 10
SAMPLES_KEPT = 8640

_LOGGED_ONE_BY_ONE = 5


class Activity:
    """It outlives a reload of the config."""

    def __init__(self, *, logs: bool = True) -> None:
        self.traffic: defaultdict[str, Traffic] = defaultdict(Traffic)
        """By peer ID."""
        self.listeners: list[Callable[[list[ChangeReport]], None]] = []
        """Told of every change, here or at a partner, from any thread."""
        self._logs = logs
        self._lock = threading.Lock()
        self._totals: defaultdict[str, Totals] = defaultdict(Totals)
        self._recent: deque[ChangeReport] = deque(maxlen=RECENT_CHANGES)
        self._samples: deque[TrafficSample] = deque(maxlen=SAMPLES_KEPT)
        self._sampled = (0, 0)

    def totals(self, folders: list[str] | None = None) -> Totals:
        with self._lock:
            parts = [totals for name, totals in self._totals.items() if folders is None or name in folders]
            methods = sum((Counter(part.methods) for part in parts), Counter[str]())
            files, size = sum(p.files_changed for p in parts), sum(p.bytes_changed for p in parts)
            return Totals(files, size, dict(methods))

    def recent(self) -> list[ChangeReport]:
        """Newest first."""
        with self._lock:
            return list(reversed(self._recent))

    def samples(self) -> list[TrafficSample]:
        """The last day or more, oldest first. Stretches without traffic are left out."""
        with self._lock:
            self._sample(0)
            return list(self._samples)

    def finished(self, folder: str, done: Done, *, with_peer: bool) -> None:
        with self._lock:
            totals = self._totals[folder]
            totals.files_changed += done.files
            totals.bytes_changed += done.size
            for method, count in done.methods.items():
                totals.methods[str(method)] = totals.methods.get(method, 0) + count
            self._sample(done.size if with_peer else 0)

    def announce(self, folder: str, partner: str, direction: Direction, changes: list[Change]) -> None:
        for listener in list(self.listeners):
            listener(_reports(folder, partner, direction, changes))

    def remember(self, folder: str, partner: str, direction: Direction, changes: list[Change]) -> None:
        files = [change for change in changes if not change.is_directory]
        reports = _reports(folder, partner, direction, files[-RECENT_CHANGES:])
        with self._lock:
            self._recent.extend(reports)
            self._sample(0)
        if not (self._logs and files):
            return
        towards = f"{'from' if direction == 'in' else 'to'} {partner}"
        for change in [change for change in files if change.verb == "conflict"][:_LOGGED_ONE_BY_ONE]:
            log.warning("%s: edited on both sides; one version is kept as %s", folder, show(change.path))
        if len(files) > _LOGGED_ONE_BY_ONE:
            counts = Counter(change.verb for change in files)
            summary = ", ".join(f"{count} {verb}" for verb, count in counts.items())
            log.info("%s: %s: %s%s", folder, towards, summary, _cost(files))
        else:
            for change in files:
                log.info("%s: %s: %s %s%s", folder, towards, change.verb, show(change.path), _cost([change]))

    def _sample(self, changed: int) -> None:
        peers = list(self.traffic.values())
        now = sum(traffic.sent for traffic in peers), sum(traffic.received for traffic in peers)
        if now == self._sampled and not changed:
            return
        start = time.time() // SAMPLE_SECONDS * SAMPLE_SECONDS
        if not self._samples or self._samples[-1].time != start:
            self._samples.append(TrafficSample(start))
        sample = self._samples[-1]
        sample.bytes_sent += now[0] - self._sampled[0]
        sample.bytes_received += now[1] - self._sampled[1]
        sample.bytes_changed += changed
        self._sampled = now


def _reports(folder: str, partner: str, direction: Direction, changes: list[Change]) -> list[ChangeReport]:
    now = time.time()
    return [
        ChangeReport(
            *(now, folder, partner, direction, show(change.path), change.verb, change.is_directory),
            *(change.size, [str(method) for method in change.methods], change.wire_bytes),
        )
        for change in changes
    ]


def _cost(changes: list[Change]) -> str:
    size, wire = sum(change.size for change in changes), sum(change.wire_bytes for change in changes)
    return f" ({human_bytes(size)}, {human_bytes(wire)} on the wire)" if size else ""
