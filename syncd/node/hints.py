"""When to act on what the watcher says. A lone save goes at once; only bursts and busy paths wait."""

import threading
from collections.abc import Callable
from dataclasses import dataclass, field

from syncd.storage import Hint

MOST_PATHS = 50_000
"""Past this, a rescan is cheaper than the list."""

_LONE = 3
_QUIET_LONE, _QUIET_BURST, _LONGEST_BURST = 0.002, 0.05, 0.5
_QUIET_DELETING, _LONGEST_DELETING = 0.25, 5.0
"""A deletion waits for the other half of a save or a move, and for the end of an `rm -r` of the root."""
_QUIET_WRITING, _LONGEST_WRITING = 1.0, 10.0
_QUIET_ECHOES = 1.5
_BUSY_WITHIN, _FREE_REPEATS, _LONGEST_BACKOFF = 0.3, 3, 2.0


@dataclass
class Burst:
    paths: set[bytes] = field(default_factory=set)
    trees: set[bytes] = field(default_factory=set)
    first: float = 0
    last: float = 0
    departures: int = 0
    """Less arrivals: a rename has one of each."""

    def __bool__(self) -> bool:
        return bool(self.paths or self.trees)

    @property
    def due(self) -> float:
        if self.departures > 0:
            return min(self.last + _QUIET_DELETING, self.first + _LONGEST_DELETING)
        quiet = _QUIET_LONE if len(self.paths) <= _LONE and not self.trees else _QUIET_BURST
        return min(self.last + quiet, self.first + _LONGEST_BURST)


class Hints:
    """Thread-safe. `wake` is called when the next time to act may have come closer."""

    def __init__(self, clock: Callable[[], float], wake: Callable[[], None]) -> None:
        self._clock, self._wake = clock, wake
        self._lock = threading.Lock()
        self._burst = Burst()
        self._later: dict[bytes, tuple[float, float]] = {}
        """For each path: when it is due, and the latest that may become."""
        self._recent: dict[bytes, tuple[float, int]] = {}
        """When each path was last acted on, and how many times running it came straight back."""

    def __bool__(self) -> bool:
        return bool(self._burst or self._later)

    def add(self, path: bytes, hint: Hint) -> None:
        with self._lock:
            now, burst = self._clock(), self._burst
            if hint is Hint.WRITING:
                news = path not in self._later
                latest = now + _LONGEST_WRITING if news else self._later[path][1]
                self._later[path] = min(now + _QUIET_WRITING, latest), latest
                news = news and len(self._later) == 1
            elif hint is Hint.DONE and (due := self._backoff_until(path)) > now:
                self._later[path], news = (due, due), True
            else:
                news = len(burst.paths) + len(burst.trees) <= _LONE
                burst.first, burst.last = burst.first if burst else now, now
                burst.departures += 1 if hint is Hint.GONE else -1
                (burst.trees if hint is Hint.TREE else burst.paths).add(path)
                self._later.pop(path, None)
            if len(burst.paths) + len(burst.trees) + len(self._later) > MOST_PATHS:
                self._burst, self._later = Burst(set(), {b""}, burst.first or now, now), {}
        if news:
            self._wake()

    def postpone(self, path: bytes, seconds: float) -> None:
        """Look at `path` again in a while, and no sooner however much it is written."""
        with self._lock:
            due = self._clock() + seconds
            if len(self._later) < MOST_PATHS:
                self._later[path] = due, due
        self._wake()

    def take(self) -> tuple[Burst, float | None]:
        """What is due, and the seconds until more will be."""
        with self._lock:
            now, taken = self._clock(), Burst()
            if self._burst and self._burst.due <= now:
                taken, self._burst = self._burst, Burst()
            ripe = [path for path, (due, _) in self._later.items() if due <= now]
            for path in ripe:
                del self._later[path]
            taken.paths.update(ripe)
            self._remember(taken.paths, now)
            dues = [due for due, _ in self._later.values()] + ([self._burst.due] if self._burst else [])
            return taken, min(dues) - now if dues else None

    def _backoff_until(self, path: bytes) -> float:
        acted, repeats = self._recent.get(path, (0.0, 0))
        return acted + _backoff(repeats)

    def _remember(self, paths: set[bytes], now: float) -> None:
        if paths:
            self._recent = {
                path: (acted, repeats)
                for path, (acted, repeats) in self._recent.items()
                if now - acted < _BUSY_WITHIN + _backoff(repeats)
            }
        for path in paths if len(paths) <= 256 else ():
            self._recent[path] = now, self._recent[path][1] + 1 if path in self._recent else 0


class Echoes:
    """Events at paths that a large batch has just written. Nearly all are its own, so they wait until the
    transfer is over. A user's edit among them is safe meanwhile: nothing replaces a file that has changed."""

    def __init__(self, clock: Callable[[], float]) -> None:
        self._clock = clock
        self._lock = threading.Lock()
        self._burst = Burst()
        self._latest_batch: object = None

    def add(self, path: bytes, hint: Hint, latest_batch: object) -> None:
        with self._lock:
            burst = self._burst
            if latest_batch is not self._latest_batch:  # Only the transfer can prolong the wait.
                self._latest_batch, burst.last = latest_batch, self._clock()
            if len(burst.paths) + len(burst.trees) > MOST_PATHS // 5:
                burst.paths, burst.trees = set(), {b""}
            elif b"" not in burst.trees:
                (burst.trees if hint is Hint.TREE else burst.paths).add(path)

    @property
    def have_died_down(self) -> bool:
        return bool(self._burst) and self._clock() - self._burst.last > _QUIET_ECHOES

    def take(self, files_in_folder: int) -> Burst:
        with self._lock:
            burst, self._burst = self._burst, Burst()
        # A listing costs a tenth as much for each file as looking at it by name.
        return Burst(trees={b""}) if 10 * len(burst.paths) > files_in_folder else burst


def _backoff(repeats: int) -> float:
    if repeats < _FREE_REPEATS:
        return 0.0
    return min(0.1 * 2.0 ** min(repeats - _FREE_REPEATS, 8), _LONGEST_BACKOFF)
