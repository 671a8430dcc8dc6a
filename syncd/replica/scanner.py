"""Bringing the index up to date with the storage."""

from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import chain

from syncd.model.merge import Policy
from syncd.model.paths import ancestors_of
from syncd.model.plan import LARGE_FILE, plan
from syncd.model.record import Kind
from syncd.replica.examine import Examiner, Sighting, Skipped
from syncd.replica.inbox import State
from syncd.replica.recorder import ends_directory, record_sightings, revive_emptied
from syncd.replica.replica import LONE, Replica
from syncd.replica.spool import Spool
from syncd.replica.survey import Survey, TooMuch
from syncd.storage import Entry, EntryKind, Missing, Permanent

_COMMIT_AFTER_BYTES = 1 << 30
_MOST_IN_A_QUICK_SCAN = 2000
_NOT_WORTH_A_BASIS = 4096


@dataclass
class Unfinished:
    """What a scan left for another."""

    paths: set[bytes] = field(default_factory=set)
    trees: set[bytes] = field(default_factory=set)
    busy: set[bytes] = field(default_factory=set)
    """Files that changed while they were read."""


def scan(
    replica: Replica, paths: Collection[bytes] = (), trees: Collection[bytes] = (), *, quick: bool = False
) -> Unfinished:
    """Look at `paths`, and at all within `trees`. A quick scan leaves large files and trees unfinished."""
    if replica.marker.rootless:
        return Unfinished()
    with replica.db.lock:
        replica.scans_begun += 1
        replica.scans_running += 1
    try:
        return _Scan(replica, quick).run(paths, trees)
    except TooMuch:
        left = Unfinished()
        if replica.rules.signature == replica.rules.enforced:  # New rules make any scan a whole one.
            with suppress(TooMuch):
                left = _Scan(replica, quick).run(_saves_beside(replica, paths, trees), ())
        return Unfinished({*paths, *left.paths}, {*trees, *left.trees})
    finally:
        with replica.db.lock:
            replica.scans_running -= 1


def scan_all(replica: Replica) -> Unfinished:
    return scan(replica, trees=[b""])


def _saves_beside(replica: Replica, paths: Collection[bytes], trees: Collection[bytes]) -> list[bytes]:
    """The few files saved just as a large tree came or went.

    What has gone waits, since it may be in that tree. So does a new name that may be its other half.
    """

    def stat(path: bytes) -> Entry | None:
        with suppress(Missing, Permanent):
            return replica.storage.stat(path)
        return None

    beside = [path for path in paths if not any(ancestor in trees for ancestor in ancestors_of(path))]
    if len(beside) > LONE:
        return []
    found = {path: stat(path) for path in beside}
    known = {path for path, row in replica.index.rows({*beside, *trees}).items() if row.present}
    has_lost = any(stat(path) is None for path in known)
    return [
        path
        for path, entry in found.items()
        if entry and entry.kind is EntryKind.FILE
        if path in known or not has_lost or entry.size <= _NOT_WORTH_A_BASIS
    ]


class _Scan:
    def __init__(self, replica: Replica, quick: bool) -> None:
        self._replica, self._quick = replica, quick
        self._alone_as = replica.scans_begun if replica.scans_running == 1 else None
        self._unfinished = Unfinished()
        self._outdated: list[bytes] = []

    def run(self, paths: Collection[bytes], trees: Collection[bytes]) -> Unfinished:
        replica, rules = self._replica, self._replica.rules
        replica.marker.verify()
        revision = rules.revision
        survey = Survey(replica, paths, trees, _MOST_IN_A_QUICK_SCAN if self._quick else None)
        if rules.revision != revision or (rules.signature != rules.enforced and b"" not in trees):
            # New rules may uncover or hide anything, and may have been read too late for this survey.
            trees = [b""]
            survey = Survey(replica, (), trees)
        if rules.signature != rules.enforced:
            _enforce_rules(replica)
        for path, reason in rules.problems:
            replica.problems.add(path, reason)
        if self._quick and max(survey.missing_sizes, default=0) >= LARGE_FILE:
            # It may be a rename, and peers must hear of both halves at once.
            return Unfinished(set(paths), set(trees))
        self._record(survey)
        if self._outdated:
            outdated, self._outdated = self._outdated, []
            self._record(Survey(replica, outdated, ()))
            self._unfinished.busy.update(self._outdated)
        if survey.emptied:
            revive_emptied(replica, survey.emptied)
        for path in self._unfinished.busy:
            replica.on_suspect(path)
        if replica.me.seeding and b"" in trees and not self._unfinished.paths:
            with replica.lock:
                replica.me.seeding = False
                replica.save_self()
        return self._unfinished

    def _record(self, survey: Survey) -> None:
        """Deletions go in last, and at one stroke with whatever may be their other half: a peer that hears
        of both can move a file instead of fetching it, and knows that a replaced directory is empty."""
        last, batch, replacements, size = Spool(Sighting), [], [], 0
        for seen in self._sightings(survey.suspects.pages()):
            if ends_directory(seen):
                replacements.append(seen)
                continue
            if _belongs_with_deletions(seen, survey.missing_sizes):
                last.append(seen)
                continue
            batch.append(seen)
            size += seen.found.size if seen.found else 0
            if len(batch) >= 2048 or size >= _COMMIT_AFTER_BYTES:
                self._commit(batch)
                self._replica.on_recorded()
                batch, size = [], 0
        for seen in chain(self._sightings(survey.missing.pages()), replacements):
            last.append(seen)
        with self._replica.lock:
            self._commit(batch)
            for page in last.pages():
                self._commit(page)

    def _sightings(self, pages: Iterable[list[bytes]]) -> Iterator[Sighting]:
        replica = self._replica
        examiner = Examiner(replica, LARGE_FILE if self._quick else None)
        for page in pages:
            with replica.lock:
                rows = replica.index.rows(page)
            for path, result in zip(page, examiner.examine_all(page, rows), strict=True):
                if isinstance(result, Sighting):
                    yield result
                elif result is Skipped.TOO_LARGE:
                    self._unfinished.paths.add(path)
                elif result is Skipped.BUSY:
                    self._unfinished.busy.add(path)

    def _commit(self, sightings: list[Sighting]) -> None:
        if sightings:
            with self._replica.lock:
                alone = self._replica.scans_begun == self._alone_as
                self._outdated += record_sightings(self._replica, sightings, recheck=not alone)


def _belongs_with_deletions(seen: Sighting, missing_sizes: set[int]) -> bool:
    return seen.found is None or (seen.found.kind is not Kind.DIRECTORY and seen.found.size in missing_sizes)


def _enforce_rules(replica: Replica) -> None:
    """Forget what is now ignored, and take up what no longer is. Neither deletes anything, anywhere."""
    rules, inbox, index = replica.rules, replica.inbox, replica.index
    with replica.lock, replica.db.transaction():
        signature, records = rules.signature, index.totals.records
        for page in index.everything():
            tracked = [row for row in page if row.stamp is not None or row.drift]
            ignored = [row for row in tracked if rules.ignores(row.path, row.holds_directory)]
            replica.commit([(row, None) for row in ignored])
        if index.totals.records != records:
            replica.doubt_peers()
        for tickets in inbox.in_state(State.IGNORED):
            for ticket in tickets:
                record = ticket.record
                if not rules.ignores(record.path, record.kind is Kind.DIRECTORY):
                    inbox.add(ticket.peer, [(record, plan(record, None, Policy.PICK, index.row))])
        rules.mark_enforced(signature)
