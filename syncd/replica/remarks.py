"""What scans have had to say about single paths. Each remark is logged once, and lasts while it is true."""

import logging
import threading
from collections.abc import Callable

from syncd.text import show

MOST_REMARKS = 1000

log = logging.getLogger("syncd")


class Remarks:
    def __init__(self, label: str, level: int) -> None:
        self._label, self._level = label, level
        self._lock = threading.Lock()
        self._current: dict[bytes, str] = {}
        self._logged: set[tuple[bytes, str]] = set()

    def add(self, path: bytes, reason: str) -> None:
        with self._lock:
            if len(self._current) >= MOST_REMARKS:
                return
            self._current[path] = reason
            if (path, reason) in self._logged:
                return
            if len(self._logged) >= 4 * MOST_REMARKS:
                self._logged.clear()
            self._logged.add((path, reason))
        log.log(self._level, "%s: %s: %s", self._label, show(path) or ".", reason)

    def drop(self, covered: Callable[[bytes], bool]) -> None:
        """Forget those about paths that are being looked at again."""
        with self._lock:
            self._current = {path: reason for path, reason in self._current.items() if not covered(path)}

    def items(self) -> list[tuple[bytes, str]]:
        with self._lock:
            return sorted(self._current.items())
