"""The ignore rules in force: the config's patterns, and the rule files as they were last read."""

from collections.abc import Callable

import msgspec
from xxhash import xxh3_128_digest

from syncd.model.conflict import MARK, parse_conflict
from syncd.model.paths import is_private, name_of, parent_of
from syncd.replica.database import Database
from syncd.replica.ignore import MAX_FILE_SIZE, IgnoreRules
from syncd.replica.settings import Settings
from syncd.storage import Changed, Missing, Storage


class Rules:
    def __init__(
        self, db: Database, storage: Storage, settings: Settings, deleted_by_peer: Callable[[bytes], bool]
    ) -> None:
        self._db, self._storage, self._settings = db, storage, settings
        self._deleted_by_peer = deleted_by_peer
        self._rules = IgnoreRules(settings.ignore, settings.gitignore)
        self.file_names = self._rules.file_names
        self._stamps: dict[bytes, bytes] = {}
        self._digests: dict[bytes, bytes] = {}
        self.revision = 0
        """Grows whenever a rule file's content changes."""
        for path, stamp, content in db.query("SELECT path, stamp, content FROM rules"):
            if self.is_rule_file(path):
                self._load(path, stamp, content)
        self.enforced = db.get("rules", bytes)
        """The signature of the rules that the index and the inbox have been checked against."""
        self.signature = self._sign()

    @property
    def paths(self) -> list[bytes]:
        with self._db.lock:
            return list(self._stamps)

    @property
    def problems(self) -> list[tuple[bytes, str]]:
        with self._db.lock:
            return sorted(self._rules.problems.items())

    def is_rule_file(self, path: bytes) -> bool:
        return name_of(path) in self.file_names

    def ignores(self, path: bytes, is_directory: bool) -> bool:
        """A conflict copy goes wherever its original does."""
        if not self._rules.ignores(path, is_directory):
            return False
        copy = parse_conflict(path) if MARK in path else None
        return copy is None or self._rules.ignores(copy[0], is_directory)

    def excludes(self, path: bytes, is_directory: bool) -> bool:
        return self.ignores(path, is_directory) or is_private(path)

    def refresh(self, path: bytes, stamp: bytes | None = None) -> None:
        """Read the rule file at `path`, unless it is known to have `stamp`. One that cannot be read keeps
        its old rules, and raises `Permanent`."""
        if stamp is not None and self._stamps.get(path) == stamp:
            return
        try:
            reader = self._storage.open(path)
        except (Missing, Changed):
            # Otherwise a peer that renames a project would set its secrets and build products loose.
            if path in self._stamps and not self._deleted_by_peer(parent_of(path)):
                self._drop(path)
            return
        try:
            content = reader.read(0, min(reader.entry.size, MAX_FILE_SIZE + 1))
        except (Missing, Changed):
            return  # It is being rewritten, and its next event brings us back.
        finally:
            reader.close()
        with self._db.lock:
            stamp = b"" if reader.entry.fresh else reader.entry.stamp
            self._db.insert("rules", [(path, stamp, content)])
            if self._load(path, stamp, content):
                self._revised()

    def mark_enforced(self, signature: bytes) -> None:
        self._db.set("rules", signature)
        self.enforced = signature

    def _load(self, path: bytes, stamp: bytes, content: bytes) -> bool:
        digest, before = xxh3_128_digest(content), self._digests.get(path)
        self._stamps[path], self._digests[path] = stamp, digest
        if digest != before:
            self._rules.load(path, content)
        return digest != before

    def _drop(self, path: bytes) -> None:
        with self._db.lock:
            if self._stamps.pop(path, None) is not None:
                del self._digests[path]
                self._db.query("DELETE FROM rules WHERE path = ?", path)
                self._rules.load(path, None)
                self._revised()

    def _revised(self) -> None:
        self.revision += 1
        self.signature = self._sign()

    def _sign(self) -> bytes:
        return xxh3_128_digest(msgspec.msgpack.encode((self._settings.ignore, sorted(self._digests.items()))))
