"""The mass-delete guard: too many deletions in a short time wait for a user's approval."""

from syncd.replica.database import Database
from syncd.replica.settings import Settings


class DeleteGuard:
    def __init__(self, db: Database, settings: Settings) -> None:
        self._db, self._settings = db, settings
        self._recent = db.get("deletions", dict[int, int]) or {}
        """How many files were deleted unasked, by second. A restart does not clear it."""

    def allows(self, waiting: int, files: int) -> bool:
        """Whether `waiting` more may go, of the `files` that the folder has now."""
        recent = sum(self._in_window().values())
        total = recent + waiting
        fraction = self._settings.delete_guard_fraction
        return total <= self._settings.delete_guard_files or total <= fraction * (files + recent)

    def count(self, deleted: int) -> None:
        if deleted:
            recent, second = self._in_window(), self._settings.clock() // 10**9
            recent[second] = recent.get(second, 0) + deleted
            self._store(recent)

    def reset(self) -> None:
        self._store({})

    def _in_window(self) -> dict[int, int]:
        now, span = self._settings.clock() // 10**9, self._settings.delete_guard_minutes * 60
        return {second: count for second, count in self._recent.items() if abs(now - second) < span}

    def _store(self, recent: dict[int, int]) -> None:
        self._recent = recent
        self._db.set("deletions", recent)
