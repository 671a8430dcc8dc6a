"""Gathering a batch's content in drafts. Nothing leaves here unless its BLAKE3 is the one announced."""

from contextlib import suppress
from itertools import compress

from blake3 import blake3
from xxhash import xxh3_64_hexdigest

from syncd.delta import Sink
from syncd.errors import SyncdError
from syncd.model.plan import LARGE_FILE
from syncd.model.record import Record
from syncd.replica.batch import Batch, Job, remember_draft
from syncd.replica.contents import RELEASE_STEP, IndexedFile
from syncd.replica.hashing import READ_SIZE, Hashing
from syncd.replica.in_bulk import AT_ONCE, FEWEST, SMALL_FILE
from syncd.replica.replica import Replica
from syncd.storage import Changed, Draft, Missing, Permanent, SmallFile, Transient

_WORTH_RESUMING = 64 << 10
_TOO_SMALL_TO_BLAME = 64 << 10
_WORTH_SPARING_THE_CACHE = 256 << 20
_WRITTEN_BACK_WITHIN = 64 << 20
_KEEP_DRAFTS_NS = 7 * 86_400 * 10**9


class GaveUp(SyncdError):
    """A file cannot be stored. The exchange ends, to spare its bytes, and another may start."""


def draft_name(path: bytes, record: Record) -> str:
    """The same for the same content at the same path, so that a later exchange finds what an earlier left."""
    return f"{xxh3_64_hexdigest(path)}-{xxh3_64_hexdigest(record.content)}"


def tidy_drafts(replica: Replica) -> None:
    """Drop the drafts that nothing is waiting for, and remember the others."""
    with replica.lock, replica.db.lock:
        if replica.claimed:
            return
        wanted = replica.inbox.has_work()
        replica.drafts.clear()
        for name, written_ns in replica.storage.drafts().items():
            if wanted and replica.settings.clock() - written_ns < _KEEP_DRAFTS_NS:
                remember_draft(replica, name)
            else:
                with suppress(Permanent):
                    replica.storage.discard(name)


class Arrival:
    """One file on its way into a draft: the `Sink` of a transfer. It finishes itself at its last byte."""

    def __init__(self, batch: Batch, job: Job) -> None:
        self.job = job
        self.size = job.step.record.size
        self.written = 0
        self.failed = False
        """The storage will not take this file, and the batch has been told."""
        self.replaces: IndexedFile | None = None
        """The old version at its path, while that is its basis."""
        self._batch, self._replica = batch, batch.replica
        self.name = draft_name(job.ticket.record.path, job.step.record)
        self._hashing: Hashing | None = None
        self._released = 0
        self._draft: Draft | None = None

    def resume(self) -> None:
        """Go on from what an earlier exchange staged, if anything."""
        earlier = self._replica.drafts.pop(self.name.partition("-")[0], None)
        if earlier is not None:
            with suppress(Permanent, Missing, Changed):
                if earlier == self.name:
                    self._take_over()
                else:
                    self._replica.storage.discard(earlier)
        if not self.size:
            self.write(b"")

    def write(self, data: bytes | memoryview) -> None:
        self._replica.gate.check()
        if self.failed or self.job.draft:
            return
        try:
            self._draft = draft = self._draft or self._replica.storage.stage(self.name)
            self._hash(data)
            draft.write(data)
            self.written += len(data)
            if self.size >= _WORTH_SPARING_THE_CACHE:
                self._spare_the_cache(draft)
            if self.written >= self.size:
                self._finish(draft)
        except (Permanent, Missing, Changed) as error:
            self._give_up(str(error))
        except Transient as error:
            is_remote = self._replica.storage.capabilities.concurrency > 1
            if self.size < (LARGE_FILE if is_remote else _TOO_SMALL_TO_BLAME):
                raise
            # If the root is still there, the trouble is this file's: it does not fit, nor would a larger one.
            self._replica.marker.verify()
            self._give_up(str(error))
            self._batch.write_verdicts()
            now = self._replica.settings.clock()
            self._replica.inbox.fail_from_size(self._batch.ledger.number, self.size, str(error), now)
            raise GaveUp(str(error)) from error

    def start_over(self) -> None:
        self._let_go()
        self._hashing = None
        self.written = self._released = 0

    def close(self) -> None:
        """Keep what is staged for another exchange."""
        if self._draft:
            self._let_go()
            remember_draft(self._replica, self.name)

    def _take_over(self) -> None:
        self._draft = draft = self._replica.storage.stage(self.name, resume=True)
        try:
            if min(self.size, _WORTH_RESUMING) <= draft.size <= self.size:
                for offset in range(0, draft.size, READ_SIZE):
                    self._replica.gate.check()
                    self._hash(draft.read(offset, min(READ_SIZE, draft.size - offset)))
                self.written = draft.size
                if self.written == self.size:
                    self._finish(draft)
        finally:
            if not (self.job.draft or 0 < self.written < self.size):
                self.start_over()

    def _hash(self, data: bytes | memoryview) -> None:
        self._hashing = self._hashing or Hashing(self.size, beside_writing=True)
        self._hashing.update(data)

    def _finish(self, draft: Draft) -> None:
        record, hashing, self._hashing = self.job.step.record, self._hashing or Hashing(0), None
        content, chunk_list = hashing.finish()
        if self.written == self.size and content == record.content:
            draft.finish(record.mode, record.mtime_ns)
            self._draft, self.job.draft, self.job.chunk_list = None, self.name, chunk_list
        else:
            self._discard()

    def _spare_the_cache(self, draft: Draft) -> None:
        """A very large file takes the place of its old version in the page cache, or else passes through a
        window of it. It so evicts nothing else, and reused pages are up to five times as quick to fill."""
        if self.replaces:
            self.replaces.release_latest_read()
        elif (behind := self.written - _WRITTEN_BACK_WITHIN - self._released) >= RELEASE_STEP:
            draft.release(self._released, RELEASE_STEP * (behind // RELEASE_STEP))
            self._released += RELEASE_STEP * (behind // RELEASE_STEP)

    def _give_up(self, reason: str) -> None:
        self.failed = True
        self._batch.fail(self.job, reason)
        self._discard()

    def _discard(self) -> None:
        self._let_go()
        with suppress(Permanent):
            self._replica.storage.discard(self.name)

    def _let_go(self) -> None:
        if self._draft:
            self._draft.close()
            self._draft = None


class SmallArrivals:
    """Gathers small files that arrive in one piece, and stages them together."""

    def __init__(self, batch: Batch) -> None:
        self._replica, self._is_worth_it = batch.replica, len(batch.jobs) >= FEWEST
        self._waiting: list[tuple[Arrival, bytes | memoryview]] = []

    def sink_for(self, arrival: Arrival) -> Sink:
        return _SmallSink(self, arrival) if self._is_worth_it and arrival.size <= SMALL_FILE else arrival

    def add(self, arrival: Arrival, content: bytes | memoryview) -> None:
        self._waiting.append((arrival, content))
        if len(self._waiting) >= AT_ONCE:
            self.stage()

    def stage(self) -> None:
        self._replica.gate.check()
        waiting, self._waiting = self._waiting, []
        sound = {
            arrival: SmallFile(arrival.name, content, record.mode, record.mtime_ns)
            for arrival, content in waiting
            if blake3(content).digest() == (record := arrival.job.step.record).content
        }
        made = self._replica.storage.stage_many(list(sound.values())) if sound else []
        for arrival in compress(sound, made):
            arrival.written, arrival.job.draft = arrival.size, arrival.name
        for arrival, content in waiting:
            if not arrival.job.draft:
                arrival.write(content)


class _SmallSink:
    def __init__(self, others: SmallArrivals, arrival: Arrival) -> None:
        self._others, self._arrival = others, arrival

    def write(self, data: bytes | memoryview) -> None:
        if len(data) == self._arrival.size:
            self._others.add(self._arrival, data)
        else:
            self._arrival.write(data)
