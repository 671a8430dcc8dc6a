"""The first step of a scan: which paths may have changed. It compares stamps, and reads no content."""

from collections.abc import Collection, Iterable
from contextlib import suppress

from syncd.model.paths import MAX_PATH, ancestors_of, child_of, folded, name_of, parent_of
from syncd.model.record import Kind, Row
from syncd.replica.replica import Replica
from syncd.replica.spool import Spool
from syncd.storage import Entry, EntryKind, Listing, Missing, Permanent


class TooMuch(Exception):
    pass


class Spelling:
    """On storage that folds names, `stat` finds README under the name readme. Only a listing can tell."""

    def __init__(self, replica: Replica) -> None:
        self._storage = replica.storage
        self._folds = replica.storage.capabilities.folds_names
        self._listed: dict[bytes, tuple[set[bytes], set[str]]] = {}

    def check(self, path: bytes) -> None:
        """Raise `Missing` if some part of `path` exists only under another spelling."""
        if not self._folds:
            return
        for part in (path, *ancestors_of(path)):
            exact, loose = self._names_in(parent_of(part))
            if name_of(part) not in exact and folded(name_of(part)) in loose:
                raise Missing("only another spelling of it is there")

    def _names_in(self, directory: bytes) -> tuple[set[bytes], set[str]]:
        if directory not in self._listed:
            if len(self._listed) > 64:
                self._listed.clear()
            listings = self._storage.walk(directory, lambda _: False)
            names = {name for found in listings if found.directory == directory for name in found.stamps}
            self._listed[directory] = names, {folded(name) for name in names}
        return self._listed[directory]


class Survey:
    def __init__(
        self, replica: Replica, paths: Collection[bytes], trees: Collection[bytes], most: int | None = None
    ) -> None:
        """Look at each of `paths`, and at all at or below each of `trees`. Past `most` finds: `TooMuch`."""
        self.suspects = Spool(bytes)
        """New or changed, each directory before what is in it."""
        self.missing = Spool(bytes)
        """Not seen, each directory after what was in it. That is not yet proof of absence."""
        self.missing_sizes: set[int] = set()
        self.emptied: list[bytes] = []
        """Directories that a peer deleted, and that no longer hold what kept them here."""
        self._replica, self._rules = replica, replica.rules
        self._most = most
        self._spelling = Spelling(replica)
        self._covered: set[bytes] = set()
        self._rule_files_seen: set[bytes] = set()
        if b"" in trees:
            self._walk(b"")
        else:
            self._look_at({*paths, *trees}, set(trees))
        self._recheck_rule_files()

    def _look_at(self, paths: set[bytes], trees: set[bytes]) -> None:
        replica = self._replica
        named = set(paths)
        # A path is only as real as the directories above it.
        for path in list(paths):
            for ancestor in ancestors_of(path):
                if ancestor in paths:
                    break
                paths.add(ancestor)
        # An unreadable directory does not change by being looked at, but its problem needs a listing to end.
        trees |= {path for path, _ in replica.problems.items() if path in paths}
        replica.problems.drop(paths.__contains__)
        replica.notices.drop(named.__contains__)
        with replica.lock:
            rows = replica.index.rows(paths)
        for path in sorted(filter(self._rules.is_rule_file, paths)):
            self._refresh_rules(path, None)
        for path in sorted(paths):
            replica.gate.check()
            if self._is_covered(parent_of(path)) or self._is_excluded(path):
                continue
            row = rows.get(path)
            try:
                entry = self._stat(path)
            except Permanent as error:
                replica.problems.add(path, str(error))
                continue
            if entry is None:
                if row and row.stamp is not None:
                    self._lost(row)
                continue
            differs = row is None or row.racy or row.stamp != entry.stamp
            if differs:
                self._note(self.suspects, path)
            if entry.kind is not EntryKind.DIRECTORY:
                if differs and row:
                    self._lost_below(row)
            elif (differs or path in trees) and self._descends(path):
                self._walk(path)

    def _walk(self, top: bytes) -> None:
        self._covered.add(top)
        for remarks in (self._replica.problems, self._replica.notices):
            remarks.drop(lambda path: not top or path.startswith(top + b"/"))
        with suppress(Missing):  # Gone since its event. Another event is on its way.
            for listing in self._replica.storage.walk(top, self._descends):
                self._replica.gate.check()
                if listing.directory == top or self._descends(listing.directory):
                    self._compare(listing)

    def _compare(self, listing: Listing) -> None:
        directory, stamps = listing.directory, listing.stamps
        if listing.error is not None:
            if not isinstance(listing.error, Missing):
                self._replica.problems.add(directory, str(listing.error))
            return
        for name in self._rules.file_names:
            if name in stamps:
                self._refresh_rules(child_of(directory, name), stamps[name])
        if not stamps and (row := self._replica.index.row(directory)) and row.is_leftover:
            self.emptied.append(directory)
        known = self._replica.index.stamps(directory)
        if known == stamps:
            return
        changed = []
        for name in sorted(stamps):
            if known.get(name) != stamps[name]:
                path = child_of(directory, name)
                if not self._is_excluded(path):
                    self._note(self.suspects, path)
                    if name in known:
                        changed.append(path)
        for row in self._rows(changed):
            if row.holds_directory:
                with suppress(Permanent):
                    entry = self._stat(row.path)
                    if entry is None or entry.kind is not EntryKind.DIRECTORY:
                        self._lost_below(row)
        unlisted = [child_of(directory, name) for name in sorted(known.keys() - stamps.keys())]
        for row in self._rows(unlisted):
            self._lost(row)
        for row in self._rows(unlisted[:1]):
            with suppress(Permanent):
                if (entry := self._stat(row.path)) and entry.stamp == row.stamp:
                    self._replica.problems.add(directory, "its listing leaves out names that are still there")

    def _rows(self, paths: list[bytes]) -> Iterable[Row]:
        for start in range(0, len(paths), 2048):
            yield from self._replica.index.rows(paths[start : start + 2048]).values()

    def _lost(self, row: Row) -> None:
        self._lost_below(row)
        self._note_missing(row)

    def _lost_below(self, row: Row) -> None:
        if row.holds_directory:
            self._covered.add(row.path)
            for inside in self._replica.index.below(row.path):
                self._note_missing(inside)

    def _note(self, finds: Spool[bytes], path: bytes) -> None:
        if self._most is not None and len(finds) >= self._most:
            raise TooMuch
        finds.append(path)

    def _note_missing(self, row: Row) -> None:
        self._note(self.missing, row.path)
        if (present := row.present) and present.kind is not Kind.DIRECTORY:
            self.missing_sizes.add(present.size)

    def _stat(self, path: bytes) -> Entry | None:
        try:
            self._spelling.check(path)
            return self._replica.storage.stat(path)
        except Missing:
            return None

    def _descends(self, directory: bytes) -> bool:
        return len(directory) <= MAX_PATH and not self._rules.excludes(directory, True)

    def _is_excluded(self, path: bytes) -> bool:
        """Whatever its kind turns out to be."""
        return self._rules.excludes(path, False) and self._rules.excludes(path, True)

    def _is_covered(self, path: bytes) -> bool:
        covered = self._covered
        return b"" in covered or path in covered or any(up in covered for up in ancestors_of(path))

    def _refresh_rules(self, path: bytes, stamp: bytes | None) -> None:
        self._rule_files_seen.add(path)
        try:
            self._rules.refresh(path, stamp)
        except Permanent as error:
            self._replica.problems.add(path, f"its rules were not read: {error}")

    def _recheck_rule_files(self) -> None:
        for path in self._rules.paths if self._covered else ():
            if path not in self._rule_files_seen and self._is_covered(path):
                self._refresh_rules(path, None)
