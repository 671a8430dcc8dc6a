"""Giving staged content its name, in the one order that survives a crash at any point:

    flush the drafts, check each target, rename (the old file going to history), flush, commit the index.

Before the rename a crash leaves the old file; after it, the new one and its record in the inbox.
"""

from collections.abc import Callable, Iterator
from itertools import count, groupby

from msgspec.structs import replace

from syncd.model.conflict import conflict_path
from syncd.model.paths import ancestors_of, parent_of
from syncd.model.plan import Action, Phase
from syncd.model.record import Kind, Row
from syncd.replica.batch import Batch, Change, Job, change_for
from syncd.replica.hashing import digest
from syncd.replica.in_bulk import FEWEST
from syncd.replica.inbox import State
from syncd.replica.intake import forget_unobtainable
from syncd.replica.planner import awaits_deletions
from syncd.replica.recorder import mode_to_revive, revived
from syncd.replica.scanner import scan
from syncd.replica.trees import empty_into
from syncd.storage import Changed, Entry, Missing, Permanent

_BULK = 128
LEFTOVER_NOTICE = "deleted on a peer, but kept here for the ignored or special files in it"


def apply_batch(batch: Batch) -> list[Change]:
    """Apply the jobs that have what they need. The batch's verdicts are written, whatever happens."""
    return _Applier(batch).run()


class _Applier:
    def __init__(self, batch: Batch) -> None:
        self._batch, self._replica, self._storage = batch, batch.replica, batch.replica.storage
        self._shelf = b""
        self._verbatim: list[tuple[Row | None, Row]] = []
        self._derived: list[tuple[Row | None, Row]] = []
        self._changes: list[Change] = []
        self._chunk_lists: dict[bytes, bytes] = {}
        self._gone: set[bytes] = set()
        self._unmade: set[bytes] = set()
        self._leftovers: set[bytes] = set()
        self._unasked_deletions: list[bytes] = []
        self._trees_to_scan: set[bytes] = set()

    def run(self) -> list[Change]:
        batch, replica = self._batch, self._replica
        jobs = [job for job in batch.jobs if not job.needs_content and self._is_as_hashed(job)]
        unserved = [job for job in batch.jobs if job.needs_content]
        if any(job.draft for job in jobs):
            self._storage.flush()
        with replica.lock:
            self._shelf = replica.history.new_shelf()
            replica.tick()
            try:
                self._change_storage(self._still_as_planned(jobs))
            finally:
                # What was done before a failure must reach the index too, but only once it is durable.
                self._storage.flush()
                self._commit()
            forget_unobtainable(batch, unserved)
        self._look_again()
        return self._changes

    def _is_as_hashed(self, job: Job) -> bool:
        """A stamp that was fresh at its scan cannot show a second write in the same tick. The content can."""
        row = (job.source or job).step.before
        if not (row and row.racy and row.present and row.present.kind is Kind.FILE):
            return True
        try:
            reader = self._storage.open(row.path)
            try:
                if digest(reader, self._replica.gate)[0] == row.present.content:
                    return True
            finally:
                reader.close()
        except (Missing, Changed, Permanent):
            pass
        self._batch.look_again(job, "it keeps changing here", row.path)
        return False

    def _still_as_planned(self, jobs: list[Job]) -> list[Job]:
        """The others stay ready, and are planned again."""
        if jobs:
            self._replica.marker.verify()
        involved = [part for job in jobs for part in (job, job.source) if part]
        rows = self._replica.index.rows(part.path for part in involved)
        stale = {part for part in involved if rows.get(part.path) != part.step.before}
        return [job for job in jobs if job not in stale and job.source not in stale]

    def _change_storage(self, jobs: list[Job]) -> None:
        if len(jobs) >= _BULK:
            paths = frozenset(part.path for job in jobs for part in (job, job.source) if part)
            self._replica.written_in_bulk.append(paths)
        tickets = [part.ticket for job in jobs for part in (job, job.source) if part]
        latest = self._replica.inbox.journal(tickets)
        self._revive_parents([job for job in jobs if job.ticket.id in latest])
        by_action: dict[Action, list[Job]] = {action: [] for action in Action}
        for job in jobs:
            by_action[job.step.action].append(job)
        self._each(self._note, by_action[Action.NOTE])
        for level in _by_depth(by_action[Action.MAKE_DIRECTORY]):
            self._each(self._make_directory, level)
        self._each(self._retouch, by_action[Action.RETOUCH])
        self._each(self._write, self._write_new_files(by_action[Action.WRITE]))
        self._each(self._delete, by_action[Action.DELETE])
        for level in reversed(list(_by_depth(by_action[Action.REMOVE_DIRECTORY]))):
            self._each(self._remove_directory, level)

    def _each(self, act: Callable[[Job], None], jobs: list[Job]) -> None:
        def attempt(job: Job) -> None:
            if (
                self._unmade
                and job.step.record.kind is not Kind.DELETED
                and parent_of(job.path) in self._unmade
            ):
                self._batch.look_again(job, "its directory could not be made", parent_of(job.path))
            else:
                try:
                    return act(job)
                except (Changed, Missing):
                    paths = [job.path, job.source.path] if job.source else [job.path]
                    self._batch.look_again(job, self._what_is_in_the_way(), *paths)
                except Permanent as error:
                    self._batch.fail(job, str(error))
            if job.step.action is Action.MAKE_DIRECTORY:
                self._unmade.add(job.path)
            return None

        for _ in self._replica.map(attempt, jobs):
            pass

    def _what_is_in_the_way(self) -> str:
        if self._storage.capabilities.folds_names:
            return (
                "it clashes with a name that differs only by case or Unicode form, or it keeps changing here"
            )
        return "something that is not synced has its name here, or it keeps changing here"

    def _revive_parents(self, jobs: list[Job]) -> None:
        """A file that outlives the deletion of its directory brings the directory back."""
        index = self._replica.index
        made = {job.path for job in jobs if job.step.record.kind is Kind.DIRECTORY}
        parents = (
            {parent_of(job.path) for job in jobs if job.step.record.kind is not Kind.DELETED} - made - {b""}
        )
        rows = index.rows(parents)
        absent = {path for path in parents if not (path in rows and rows[path].is_directory)}
        chain = {above for path in absent for above in (path, *ancestors_of(path))}
        rows = index.rows(chain)
        for path in sorted(chain):
            row = rows.get(path)
            if row and row.is_directory:
                continue
            try:
                if row is None or row.present or path in made or parent_of(path) in self._unmade:
                    raise Changed("it is no directory")
                stamp = row.stamp or self._storage.make_directory(path, mode_to_revive(row)).stamp
                self._derived.append((row, revived(self._replica, row, stamp)))
            except (Changed, Missing, Permanent):
                self._unmade.add(path)

    def _note(self, job: Job) -> None:
        before, record = job.step.before, job.step.record
        if job.step.saves_loser and self._storage.stat(job.path).stamp != _stamp(job):
            raise Changed("the copy that was to stand for the loser is no longer as it was scanned")
        if before is None:
            self._done(job, Row(job.path, record))
        else:
            stays_extra = record.kind is Kind.DELETED and before.is_extra
            self._done(job, replace(before, record=record, drift=before.drift if stays_extra else None))

    def _make_directory(self, job: Job) -> None:
        if job.step.before and job.step.before.present:
            self._put_away(job.step.before)
        self._holds(job, self._storage.make_directory(job.path, job.step.record.mode))

    def _retouch(self, job: Job) -> None:
        record = job.step.record
        self._holds(job, self._storage.set_metadata(job.path, _stamp(job), record.mode, record.mtime_ns))

    def _write_new_files(self, jobs: list[Job]) -> list[Job]:
        """As many as the storage takes in bulk. Returns the others."""
        new = {
            job: (job.draft, job.path)
            for job in jobs
            if job.draft and not (job.step.before and job.step.before.stamp)
        }
        if len(new) < FEWEST or self._unmade:
            return jobs
        entries = zip(new, self._storage.publish_many(list(new.values())), strict=True)
        written = {job: entry for job, entry in entries if entry}
        for job, entry in written.items():
            self._published(job, entry)
        return [job for job in jobs if job not in written]

    def _write(self, job: Job) -> None:
        if job.source:
            self._move(job, job.source)
            return
        assert job.draft is not None
        before, expect, keep = job.step.before, None, None
        if job.step.phase is Phase.DIRECTORY_REPLACEMENTS:
            if not self._clear_directory(job):
                return
        elif before and before.present:
            expect, keep = before.stamp, self._place_in_history(before)
        self._published(job, self._storage.publish(job.draft, job.path, expect, keep))

    def _published(self, job: Job, entry: Entry) -> None:
        job.draft = None
        self._holds(job, entry)
        if job.chunk_list:
            self._chunk_lists[job.step.record.content] = job.chunk_list

    def _move(self, job: Job, source: Job) -> None:
        record = job.step.record
        entry = self._storage.move(source.path, job.path, _stamp(source))
        self._record(source, Row(source.path, source.step.record))
        if record.kind is Kind.FILE and (entry.mode, entry.mtime_ns) != (record.mode, record.mtime_ns):
            entry = self._storage.set_metadata(job.path, entry.stamp, record.mode, record.mtime_ns)
        self._holds(job, entry)

    def _delete(self, job: Job) -> None:
        assert job.step.before is not None
        self._put_away(job.step.before)
        if not job.ticket.approved:
            self._unasked_deletions.append(job.path)
        self._done(job, Row(job.path, job.step.record))

    def _remove_directory(self, job: Job) -> None:
        before, tombstone = job.step.before, job.step.record
        assert before is not None and before.present is not None
        children = [row for row in self._replica.index.children(job.path) if row.path not in self._gone]
        survivors = [row.path for row in children if row.present and row.path not in self._leftovers]
        if awaits_deletions(self._batch, survivors):
            self._batch.park(job.ticket, State.BLOCKED)
        elif survivors and self._replica.settings.mode.announces:
            self._record(job, replace(before, record=self._replica.edited(before.present, tombstone)))
        elif survivors:
            self._record(job, replace(before, record=tombstone, drift=before.present))
        else:
            try:
                self._storage.remove(job.path, _stamp(job))
                self._done(job, Row(job.path, tombstone))
            except Changed:
                # If what is in it turns out to be synced, the scan brings the directory back.
                self._record(job, Row(job.path, tombstone, before.stamp))
                self._leftovers.add(job.path)
                self._trees_to_scan.add(job.path)

    def _clear_directory(self, job: Job) -> bool:
        """Remove the directory in a file's way. If anything survives in it, move that out, and go again."""
        before, replica = job.step.before, self._replica
        assert before is not None
        if not any(replica.index.children(job.path)):
            try:
                self._storage.remove(job.path, _stamp(job))
                return True
            except Changed:
                pass
        if self._storage.stat(job.path).stamp != before.stamp:
            raise Changed("it is no longer the directory that was scanned")
        self._trees_to_scan.add(job.path)
        if replica.settings.mode.announces:
            self._trees_to_scan.add(refuge := self._refuge_for(job))
            empty_into(self._storage, job.path, refuge, replica.rules.ignores)
        else:
            replica.history.grew(empty_into(self._storage, job.path, self._shelf + b"/" + job.path))
        self._batch.look_again(job, "the directory in its way keeps filling up")
        return False

    def _refuge_for(self, job: Job) -> bytes:
        directory = job.step.before and job.step.before.record
        author = directory.author if directory else self._replica.settings.device
        name_giver = replace(job.step.record, kind=Kind.DIRECTORY, author=author)
        paths = (conflict_path(name_giver, attempt) for attempt in count())
        return next(path for path in paths if not ((row := self._replica.index.row(path)) and row.stamp))

    def _put_away(self, row: Row) -> None:
        assert row.stamp is not None
        if keep := self._place_in_history(row):
            self._storage.move(row.path, keep, row.stamp)
        else:
            self._storage.remove(row.path, row.stamp)

    def _place_in_history(self, row: Row) -> bytes | None:
        if not self._replica.settings.history_days:
            return None
        location = self._shelf + b"/" + row.path
        if row.present:
            self._replica.history.takes(row.present, location)
        return location

    def _holds(self, job: Job, entry: Entry) -> None:
        self._done(job, Row(job.path, job.step.record, entry.stamp, entry.fresh))

    def _done(self, job: Job, row: Row) -> None:
        self._record(job, row)
        if change := change_for(job.step, job):
            self._changes.append(change)

    def _record(self, job: Job, row: Row) -> None:
        (self._verbatim if row.record is job.ticket.record else self._derived).append((job.step.before, row))
        if row.stamp is None:
            self._gone.add(row.path)
        if not job.step.saves_loser:
            self._batch.settled.append(job.ticket)

    def _commit(self) -> None:
        replica, totals = self._replica, self._replica.index.totals
        with replica.db.transaction():
            self._batch.write_verdicts()
            head = totals.head
            replica.commit(self._verbatim)
            if totals.head != head:
                self._batch.ledger.supplied(head, totals.head)
            replica.commit(self._derived)
            for content, chunk_list in self._chunk_lists.items():
                replica.index.save_chunk_list(content, chunk_list)
            replica.guard.count(len(self._unasked_deletions))
        self._batch.keep_drafts()

    def _look_again(self) -> None:
        replica = self._replica
        touched = {row.path for _, row in self._verbatim + self._derived}
        rule_files = set(filter(replica.rules.is_rule_file, touched))
        rule_files.update(path for path in replica.rules.paths if parent_of(path) in touched)
        if self._batch.suspects or rule_files or self._trees_to_scan:
            scan(replica, self._batch.suspects | rule_files, self._trees_to_scan)
        for row in replica.index.rows(self._leftovers).values():
            if row.is_leftover and parent_of(row.path) not in self._leftovers:
                replica.notices.add(row.path, LEFTOVER_NOTICE)


def _stamp(job: Job) -> bytes:
    assert job.step.before is not None and job.step.before.stamp is not None
    return job.step.before.stamp


def _by_depth(jobs: list[Job]) -> Iterator[list[Job]]:
    def depth(job: Job) -> int:
        return job.path.count(b"/")

    return (list(level) for _, level in groupby(sorted(jobs, key=depth), depth))
